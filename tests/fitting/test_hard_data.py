"""A quick slice of the battery in benchmarks, and the cases in which it found faults."""

import numpy as np
import pytest
from hard_cases import FLEXIBLE, LIFETIME, OTHER_LIMIT, RECURRENT, SOUND, Hump, judge, make
from hard_counts import METHODS, SOUND_COUNTS, judge_count
from helpers import Y, cohort, expected_warnings, model, text
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import semicompreg as sc
from semicompreg.fitting import _search
from semicompreg.frailties._lognormal import LogNormal
from semicompreg.optimize._constraints import lowest

pytestmark = pytest.mark.filterwarnings("ignore::semicompreg.DataWarning")


@pytest.mark.parametrize(
    "seed",
    [
        *range(8, 22),
        *(FLEXIBLE + j for j in (8, 9, 11, 12, 13, 14)),
        *range(LIFETIME + 1, LIFETIME + 10),
        *range(RECURRENT + 4, RECURRENT + 10),
    ],
)
@pytest.mark.slow
def test_a_slice_ends_soundly(seed):
    assert judge(seed).end in SOUND


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(RECURRENT + 1, RECURRENT + 7))
@pytest.mark.slow
def test_the_counts_of_a_slice_end_soundly(seed, method):
    assert judge_count(method, make(seed).data) in SOUND_COUNTS


@pytest.mark.parametrize(
    ("seed", "end"),
    [
        pytest.param(27, "a reported boundary", id="unseen illness and a frailty that vanishes"),
        pytest.param(184, "no maximum, with the cause", id="a spike that hides other curvatures"),
        pytest.param(844, "a reported boundary", id="separation by a narrow gap"),
        pytest.param(1742, "a reported boundary", id="a spline that hardly rises"),
    ],
)
def test_known_cases(seed, end):
    assert judge(seed).end == end


@pytest.mark.parametrize("seed", [445, 793, 1145])
def test_sparse_data_need_the_scattered_starts(seed, monkeypatch):
    assert judge(seed).end in ("a maximum", "a reported boundary")
    monkeypatch.setattr(_search, "SCATTER", ())
    assert judge(seed).end in ("FAULT: a higher maximum", OTHER_LIMIT)


@pytest.mark.parametrize(
    ("seed", "cause"),
    [
        (207, r"h3 \(ill to dead\) has 3 events for 4 parameters.*exponential baseline"),
        (575, "No one is observed before.*converges with frailty=None"),
        (117, "has 0 cases for the 3 parameters of the odds ratio"),
    ],
)
def test_a_failure_names_its_cause(seed, cause):
    with pytest.warns(ConvergenceWarning, match=cause):
        assert not make(seed).model().fit().converged


@pytest.mark.parametrize("seed", [1824, 3063, 3164])
def test_a_failed_fit_s_results_raise_no_numpy_warning(seed):
    result = make(seed).model().fit(warn_convergence=False)
    assert "NOT CONVERGED" in text(result)
    assert len(result.wald_test_terms().table) and len(result.resid_martingale)
    assert len(result.t_test(np.eye(len(result.params))).effect) == len(result.params)


def test_the_summary_says_when_events_are_few():
    with expected_warnings():
        assert "h5 (lost to dead) has 4 events for 4 parameters" in text(make(138).model().fit())


def test_unseen_cases_count_in_the_scaling_of_h3():
    """x varies by 1e-4 among the diagnosed, and by 1 among those who may have been ill."""
    case = next(
        case
        for case in map(make, range(2, 400, 8))
        if case.data.query("d1 == 1").x.std() < 1e-3 < 0.1 < case.data.x.std()
        and len(case.data) > 100
    )
    built = case.model()
    assert (
        np.abs(built._fitter.spec.transitions[2].whitened(built.exog)[:, case.data.lost == 1]).max()
        < 10
    )


def test_a_cumulative_hazard_that_rounds_below_zero_gains_nothing():
    moment = LogNormal().log_moment(np.zeros(2, dtype=int), np.array([-1e-11, 0.0]), 30.0)
    np.testing.assert_allclose(moment.value, 0, atol=1e-9)


def test_a_large_family_of_constraints_shows_its_least_and_both_ends():
    slopes = np.random.default_rng(0).normal(size=(2, 50_000))
    values = 1e-6 * slopes[0] * slopes[1]
    ends = {values.argmin(), *slopes.argmin(axis=1), *slopes.argmax(axis=1)}
    assert ends <= set(lowest(values, slopes))


@pytest.mark.slow
def test_smooth_baselines_without_a_maximum_give_way_to_weibull_ones():
    case = make(15)
    with expected_warnings():
        built = case._replace(
            options=case.options | {"baseline": "smooth", "clock": "auto"}
        ).model()
        result = built.fit()
    assert set(built.baselines.values()) == {sc.Weibull()}
    assert result.converged and "so Weibull ones were fitted" in text(result)
    assert result.llf > -402  # on the other clock, the highest peak is at -402.09


def test_a_custom_start_that_suits_years_serves_for_seconds():
    data = cohort(150, late=False)
    seconds = data.assign(Y1=3e7 * data.Y1, Y2=3e7 * data.Y2)
    by_year, by_second = (
        model(
            frame, "z", Y, baseline={"h1": Hump(), "h2": "weibull", "h3": "weibull"}, frailty=None
        ).fit()
        for frame in (data, seconds)
    )
    shift = by_second.params["h1.log_peak"] - by_year.params["h1.log_peak"]
    assert shift == pytest.approx(np.log(3e7), abs=1e-4)
