"""Accrual, an analysis after so many events, and the size of a trial."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import semicompreg as sc

TRUTH = {"h1.log_rate": -1.5, "h2.log_rate": -3.0, "h3.log_rate": -1.0}


def trial(n=300, truth=TRUTH, **design):
    arms = pd.DataFrame({"arm": [0, 1]})
    return sc.simulate_illness_death(n, truth, arms, baseline="exponential", frailty=None, **design)


def test_everyone_starts_at_zero_and_is_censored_on_one_date():
    data = trial(accrual=2, analysis_time=3, rng=1)
    assert (data.L == 0).all() and stats.kstest(data.joined / 2, "uniform").pvalue > 0.001
    np.testing.assert_allclose((data.joined + data.Y2)[data.d2 == 0], 3)


@pytest.mark.parametrize("kind", [None, "illness", "death"])
def test_the_analysis_is_on_the_day_of_the_last_wanted_event(kind):
    data = trial(accrual=6, analysis_events={kind: 60} if kind else 60, rng=2)
    events = {None: data.d1 | data.d2, "illness": data.d1, "death": data.d2}[kind]
    dates = data.joined + (data.Y2 if kind == "death" else data.Y1)
    assert events.sum() == 60 and len(data) < 300
    assert dates[events == 1].max() == pytest.approx(data.attrs["analysis_time"])
    assert (data.joined + data.Y2).max() == pytest.approx(data.attrs["analysis_time"])


def test_spells_are_cut_on_that_day_too():
    truth = {"well_to_ill.log_rate": -1.0, "ill_to_dead.log_rate": -1.0}
    moves = [("well", "ill"), ("ill", "dead")]
    data = sc.simulate_multistate(
        200, truth, moves, baseline="exponential", accrual=3, analysis_events={"dead": 40}, rng=1
    )
    assert (data.to_state == "dead").sum() == 40
    assert (data.joined + data.stop).max() == pytest.approx(data.attrs["analysis_time"])


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"accrual": 2, "end": 5}, "needs analysis_time"),
        ({"accrual": 4, "analysis_time": 3}, "after the end of the accrual"),
        ({"analysis_events": 250, "follow_up": 0.5}, "of the 250 analysis_events happen"),
        ({"analysis_events": 50, "visits": 1}, "does not go with visits"),
    ],
)
def test_a_design_that_cannot_be_run_is_refused(design, message):
    with pytest.raises(ValueError, match=message):
        trial(rng=1, **design)


def test_the_size_is_that_of_the_formula_for_a_z_test():
    def generate(rng, size):
        return rng.normal(0.1, 1, size)

    def test(values):
        pvalue = 2 * stats.norm.sf(abs(values.sum()) / np.sqrt(len(values)))
        return pd.DataFrame({"pvalue": [pvalue]}, ["mean"])

    found = sc.sample_size(generate, test, "mean", 0.9, nrep=300, first=50, rng=1)
    assert found.lower < (1.96 + 1.2816) ** 2 / 0.01 < found.upper < 1.5 * found.lower


@pytest.mark.slow
def test_the_events_for_a_log_rank_test_are_those_of_schoenfelds_formula():
    truth = TRUTH | {"h1.arm": np.log(0.6)}

    def generate(rng, events):
        return trial(2 * events, truth, accrual=1, analysis_events={"illness": events}, rng=rng)

    def test(data):
        return sc.logrank_test("Surv3(Y1, d1, Y2, d2) ~ arm", data)

    found = sc.sample_size(generate, test, "h1", nrep=400, rng=1)
    assert found.lower < 4 * (1.96 + 0.8416) ** 2 / np.log(0.6) ** 2 < found.upper
