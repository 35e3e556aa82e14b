"""Onsets seen at visits, drop-out, and frailties that groups share."""

import pickle

import brute_force
import numpy as np
import pandas as pd
import pytest
from helpers import (
    BASELINES,
    FRAILTIES,
    VISITS,
    assert_same_fit,
    at_visits,
    cohort,
    differences,
    expected_warnings,
    fit,
    model,
    plausible,
    read,
    text,
    weibull_dropout,
)
from scipy.special import betaln
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg import (
    BoundaryWarning,
    DataError,
    DataWarning,
    DropoutIllnessDeath,
    IllnessDeath,
    Surv3Interval,
    TieWarning,
)
from semicompreg.continuous import _hazard_fitter
from semicompreg.likelihood import _onsets, _shared

PAQUID = "Surv3Interval(e, l, r, dementia, t, death)"
EXACT = cohort(200, seed=3, prevalent=True)
EXACT.loc[::4, "L"] = 0.0
MIXED = pd.concat([at_visits(EXACT[:170]), EXACT[170:].assign(a=EXACT.Y1, b=EXACT.Y1)])
MIXED = MIXED.assign(site=MIXED.index % 67, lost=(MIXED.d1 == 0) & (MIXED.Y2 - MIXED.a > 0.7))
MIXED.loc[MIXED.lost & (MIXED.a == 0), "a"] = 0.1
CLOCKS = ["semi-markov", "markov"]
VARIANTS = [
    *(
        {"baseline": b, "clock": CLOCKS[j % 2]}
        for j, b in enumerate([*BASELINES, *BASELINES[-2::-1]])
    ),
    *({"frailty": law, "clock": clock} for law in FRAILTIES for clock in CLOCKS),
    {"frailty_at": "entry", "clock": "markov"},
    {"additive": "z", "frailty": "lognormal"},
    {"additive": "z", "clock": "markov", "baseline": "piecewise", "groups": "site"},
    *({"groups": "site", "frailty": law} for law in FRAILTIES),
    {"groups": "site", "frailty_at": "entry", "clock": "markov"},
    *({"interval_method": "weighted", "frailty": law, "clock": "markov"} for law in FRAILTIES[:2]),
    {"interval_method": "weighted", "groups": "site"},
    *({"lost": "lost", "frailty": law} for law in FRAILTIES[::3]),
    {"lost": "lost", "additive": "z", "groups": "site", "frailty_at": "entry"},
    {"lost": "lost", "interval_method": "weighted", "baseline": "gompertz"},
]


def build(data=MIXED, right="x", **options):
    kind = DropoutIllnessDeath if options.keys() & {"lost", "lost_after"} else IllnessDeath
    options = {"frailty_at": "origin", "baseline": "weibull"} | options
    if kind is DropoutIllnessDeath:
        options = {"unseen_illness": False} | options
    else:
        options = {"clock": "semi-markov"} | options
    with expected_warnings():
        return kind.from_formula(f"{VISITS} ~ {right}", data, **options)


def support_points(data):
    left = data.query("d1 == 1 and L <= a < b")
    while len(left):
        yield left.b.min()
        left = left[left.a >= left.b.min()]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_agrees_with_double_integration(options):
    built = build(**options)
    params = plausible(built)
    points = list(support_points(MIXED)) if options.get("interval_method") else None
    found = built.loglikeobs(params)
    kinds = [MIXED.a < MIXED.L, MIXED.a == MIXED.b, MIXED.a == 0, "d1", "d2", "lost"]
    chosen = MIXED.groupby(kinds).head(1)
    units = MIXED.site if "groups" in options else MIXED.index
    step = 6 if "groups" in options or options.get("baseline") == "bspline" else 2
    for unit in units[chosen.index][VARIANTS.index(options) % step :: step]:
        expected = brute_force.visits_loglike(built, params, MIXED[units == unit], points)
        assert found[unit] == pytest.approx(expected, abs=2e-7), unit
    assert found.sum() == pytest.approx(built.loglike(params), rel=1e-12)


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_derivatives(options):
    built = build(**options, freq_weights=MIXED.index % 3 + 1, weights=MIXED.site % 2 + 0.5)
    params = plausible(built)
    moves = np.random.default_rng(0).normal(size=(len(params), 3)) / 10
    for exact, function in ((built.score_obs, built.loglikeobs), (built.hessian, built.score)):
        numeric = differences(lambda t, f=function: f(params + moves @ t), np.zeros(3))
        np.testing.assert_allclose(exact(params) @ moves, numeric, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(built.score(params), built.score_obs(params).sum(axis=0), atol=1e-7)


@pytest.mark.parametrize("shape", [0.35, 3.0])
def test_singular_hazards_at_both_ends_of_an_interval(shape):
    """With one shape and no frailty, dying at t after an unseen onset is a convolution."""
    data = MIXED.copy()
    data.loc[0, ["L", "a", "d1", "d2"]] = [0, 0, 0, 1]
    built = build(data, "1", frailty=None)
    tiny = -30.0
    params = np.array([tiny, np.log(shape), -90, 0, tiny, np.log(shape)])

    expected = (
        2 * (tiny + np.log(shape)) + betaln(shape, shape) + (2 * shape - 1) * np.log(data.Y2[0])
    )
    assert built.loglikeobs(params)[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("clock", CLOCKS)
def test_fit_tends_to_the_exact_one_as_intervals_shrink(data, clock):
    exact = fit(data, clock=clock)
    same = data.assign(a=data.Y1, b=data.Y1)
    assert_same_fit(fit(same, response=VISITS, clock=clock), exact, 1e-9)
    gaps = []
    for width in (1e-1, 1e-2, 1e-4):
        seen = data.assign(a=np.maximum(data.Y1 - width, data.L), b=data.Y1)
        gaps.append(np.abs(fit(seen, response=VISITS, clock=clock).params - exact.params).max())
    assert gaps[0] > 3 * gaps[1] > 30 * gaps[2] and gaps[2] < 1e-3


@pytest.mark.slow
def test_recovers_the_truth_where_imputation_does_not():
    seen = at_visits(cohort(2500, seed=1), gap=2.5)
    truth = pd.Series(
        {"h1.x": 0.5, "h3.x": -0.3, "h1.log_alpha": np.log(1.4), "h2.log_alpha": np.log(1.6)}
    )
    right = "x + z + g | x + z | x + g"
    result, imputed = (build(seen, right, interval_method=m).fit() for m in ("exact", "right"))
    assert (abs(result.params - truth) / result.bse).max() < 3
    assert (abs(imputed.params - truth) / imputed.bse).max() > 4


def test_illness_follow_up_that_ends_early_in_surv3(data):
    data["Y1"] = np.where((data.d1 == 1) | (data.index % 4 > 0), data.Y1, (data.L + data.Y2) / 2)
    result = fit(data)
    ignored = np.where(data.d1 == 1, data.Y1.astype(str), "never")
    assert_same_fit(result, fit(data.assign(a=data.Y1, b=ignored), response=VISITS))
    assert "may have fallen ill unseen" in text(result)


@pytest.mark.parametrize(("method", "share"), [("right", 1), ("midpoint", 0.5)])
def test_imputation(method, share):
    seen = at_visits(cohort())
    onset = np.where(seen.d1 == 1, seen.a + share * (seen.b - seen.a), seen.a)
    assert_same_fit(build(seen, interval_method=method).fit(), fit(seen.assign(Y1=onset), "x"))


def test_a_diagnosis_at_death_is_a_tie_only_if_it_is_taken_as_the_onset():
    seen = at_visits(cohort()).round(2)
    row = seen.query("d1 == 1 and d2 == 1").index[0]
    seen = seen.query("a < Y2").copy()
    seen.loc[row, "b"] = seen.Y2[row]
    seen = seen[(seen.b != seen.Y2) | (seen.index == row)]
    assert fit(seen, response=VISITS).converged
    for method in ("right", "weighted"):
        with pytest.warns(TieWarning, match="1 row"):
            assert np.isfinite(fit(seen, response=VISITS, frailty=None, interval_method=method).llf)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"L": 0, "a": 3, "b": 2, "d1": 1, "Y2": 4}, "a is later than b.*out of order"),
        ({"L": 0, "a": 1, "b": 5, "d1": 1, "Y2": 4}, "b is later than Y2"),
        ({"L": 0, "a": 5, "d1": 0, "Y2": 4}, "a is later than Y2"),
        ({"L": 2, "a": 1, "b": 3, "d1": 1, "Y2": 4}, "a is earlier than L.*set a to L"),
        ({"L": 2, "a": 1, "d1": 0, "Y2": 4}, "a is earlier than L"),
    ],
)
def test_visits_out_of_order(change, message):
    data = MIXED.copy()
    data.loc[7, list(change)] = list(change.values())
    with pytest.raises(DataError, match=message) as caught:
        build(data)
    assert "1 row (index 7)" in str(caught.value)


def test_prevalent_case_with_an_unknown_onset():
    with pytest.raises(DataError, match="onset of an illness before entry is not known"):
        build(frailty_at="entry")
    prevalent = MIXED.b <= MIXED.L
    blank, zero = (build(MIXED.assign(a=MIXED.a.mask(prevalent, value))) for value in (np.nan, 0.0))
    assert blank.nobs == len(MIXED) and blank.loglike(plausible(zero)) == zero.loglike(
        plausible(zero)
    )


def test_coarse_quadrature_is_refined_or_reported(monkeypatch):
    expected = build(clock="markov").fit()
    monkeypatch.setattr(_onsets, "ORDER", 1)
    assert_same_fit(build(clock="markov").fit(), expected, 1e-4)
    monkeypatch.setattr(_hazard_fitter, "MAX_LEVEL", 0)
    with pytest.warns(ConvergenceWarning, match="integrals over unseen times"):
        build(clock="markov").fit()


def test_methods_that_need_exact_times_say_so():
    result = build().fit()
    for call in (
        result.test_proportional_hazards,
        lambda: result.resid_martingale,
    ):
        with pytest.warns(DataWarning, match="needs exact times"):
            call()


def test_arrays():
    columns = MIXED[["L", "a", "b", "d1", "Y2", "d2"]].to_numpy().T
    with expected_warnings():
        built = DropoutIllnessDeath(
            Surv3Interval(*columns),
            MIXED.x,
            lost=MIXED.lost.to_numpy(),
            additive=MIXED.z.to_numpy(),
            unseen_illness=False,
            baseline="weibull",
        )
    expected = build(lost="lost", additive="z")
    params = plausible(expected).to_numpy()
    assert built.loglike(params) == expected.loglike(params) and "h5.add.z1" in built.exog_names
    found = built.predict(params, [0.5, 1], times=3)
    pd.testing.assert_frame_equal(found, expected.predict(params, {"x": 0.5, "z": 1}, times=3))


class TestGroups:
    @pytest.mark.parametrize("theta", [1e-12, 1e-5, 2e-3, 0.7, 30.0])
    @pytest.mark.parametrize("law", FRAILTIES[1:])
    def test_groups_of_one_are_the_closed_form(self, law, theta):
        alone, grouped = build(frailty=law), build(frailty=law, groups=MIXED.index)
        working = alone._fitter.working(plausible(alone))
        working[-1] = np.log1p(theta)
        first, second = (built._fitter.problem.objective(working) for built in (alone, grouped))
        assert second.value == pytest.approx(first.value, abs=1e-6)
        np.testing.assert_allclose(second.gradient, first.gradient, rtol=1e-5, atol=1e-5)
        # Below 1e-4, derivatives in theta are those of a slightly larger one.
        slack = 1e-4 if theta > 1e-4 else 2e-3 * np.abs(first.hessian).max()
        np.testing.assert_allclose(second.hessian, first.hessian, rtol=1e-6, atol=slack)

    def hospitals(self, size=30):
        """Everyone's times are stretched alike by their hospital's frailty."""
        rng = np.random.default_rng(4)
        frailty, site = rng.gamma(2, 0.5, 80), np.repeat(np.arange(80), size)
        ill, dead, sojourn = rng.exponential([[4], [6], [2]], (3, len(site))) / frailty[site]
        end = np.minimum(np.where(ill < dead, ill + sojourn, dead), 8)
        sick = ill < np.minimum(dead, 8)
        columns = {"L": 0, "Y1": np.where(sick, ill, end), "d1": sick, "Y2": end, "d2": end < 8}
        data = pd.DataFrame({**columns, "x": rng.normal(size=len(site)), "site": site})
        return data.sample(frac=1, random_state=0), frailty

    def test_variance_and_frailties_are_recovered(self, monkeypatch):
        data, truth = self.hospitals()
        result = fit(data.assign(site=data.site.map("site {:02}".format)), "x", groups="site")
        assert abs(result.params["log_theta"] - np.log(0.5)) < 2.5 * result.bse["log_theta"]
        frailties = result.predict_frailty()
        assert frailties.index[3] == "site 03" and np.corrcoef(frailties, truth)[0, 1] > 0.95
        assert result.model.score_obs(result.params).shape == (80, 10) and "Groups: 80" in text(
            result
        )
        np.testing.assert_allclose(result.resid_martingale.sum(), 0, atol=1e-5)
        monkeypatch.setattr(_shared, "_BLOCK", 70)
        assert_same_fit(fit(data, "x", groups="site"), result)

    def test_groups_are_the_units_of_errors(self):
        data = self.hospitals(6)[0].sort_values("site")
        grouped = model(data, "x", groups="site", frailty=None).fit(cov_type="HC0")
        options = {"groups": "site", "use_correction": False}
        clustered = model(data, "x", frailty=None).fit(cov_type="cluster", cov_kwds=options)
        assert_same_fit(grouped, clustered)
        np.testing.assert_allclose(
            grouped.bootstrap(5, rng=0).draws, clustered.bootstrap(5, rng=0).draws, atol=1e-6
        )
        with pytest.raises(DataError, match="Clusters must hold whole groups"):
            grouped.model.fit(cov_type="cluster", cov_kwds={"groups": data.index % 9})
        with pytest.raises(DataError, match="weights must be constant within each group"):
            model(data, "x", groups="site", weights="Y2")
        with pytest.raises(ValueError, match="different groups"):
            fit(data, "x", groups="site").compare_lr_test(fit(data, "1"))

    def test_frequencies_and_missing_labels(self):
        data = MIXED.assign(n=MIXED.index % 3 + 1, site=MIXED.site.mask(MIXED.index == 4))
        weighted = build(data, groups="site", freq_weights="n")
        repeated = build(data.loc[data.index.repeat(data.n)].dropna(subset="site"), groups="site")
        params = plausible(repeated)
        np.testing.assert_allclose(
            weighted.loglikeobs(params), repeated.loglikeobs(params), rtol=1e-9
        )


class TestDropout:
    def test_the_papers_routes(self):
        data = read("paq1000")
        by_rule = weibull_dropout(f"{PAQUID} ~ certif", data, lost_after=4)
        assert by_rule.route_counts.tolist() == [145, 438, 59, 127, 72, 159]
        by_column = weibull_dropout(f"{PAQUID} ~ certif", data, lost="lost")
        np.testing.assert_array_equal(by_rule.endog, by_column.endog)

    @pytest.mark.slow
    def test_the_papers_model_reports_its_boundaries(self):
        built = weibull_dropout(
            f"{PAQUID} ~ certif",
            read("paq1000"),
            lost_after=4,
            unseen_illness=False,
            additive="gender",
            groups="e",
            frailty_at="origin",
        )
        with pytest.warns(BoundaryWarning, match="h4.log_alpha runs to minus infinity"):
            result = built.fit()
        assert result.converged and result.at_boundary == [
            "h4.log_kappa",
            "h4.log_alpha",
            "log_theta",
        ]
        assert built.loglike(result.params) == pytest.approx(result.llf, abs=1e-3)
        assert result.excess_risks().notna().all(axis=None)
        # With h4 infinite at the origin, any frailty there is ruled out at once.
        with pytest.warns(ConvergenceWarning, match="could not be followed to its upper limit"):
            assert "died after being lost 159" in text(result)

    def test_five_right_hand_sides_and_refusals(self):
        names = build(right="x | 1 | 1 | z | x", lost="lost", baseline="exponential").exog_names
        assert [name for name in names if "log" not in name] == ["h1.x", "h4.z", "h5.x"]
        for options, message in [
            ({"right": "x | x | x", "lost": "lost"}, "or 5 separated"),
            ({"lost": "d1"}, "d1 is true for someone diagnosed"),
            ({"lost": "lost", "lost_after": 1}, "either"),
            ({"lost": "lost", "clock": "semi-markov"}, "clock"),
            ({"lost_after": 100}, r"h4 \(healthy to lost\) has no events"),
        ]:
            with pytest.raises(ValueError, match=message):
                build(**options)

    @pytest.mark.parametrize("start", [0, 2])
    def test_predictions_agree_with_simulation(self, start):
        built = build(right="1", lost="lost", frailty="gamma")
        kappa, alpha = np.array([0.1, 0.05, 0.3, 0.2, 0.15]), np.array([1.3, 1.5, 0.8, 0.7, 1.2])
        params = np.log([*np.column_stack([kappa, alpha]).ravel(), 0.8])
        rng = np.random.default_rng(0)
        u = rng.gamma(1 / 0.8, 0.8, 600_000)

        def after(k, time):
            return (time ** alpha[k] + rng.exponential(size=len(u)) / (kappa[k] * u)) ** (
                1 / alpha[k]
            )

        ill, dead, lost = after(0, 0), after(1, 0), after(3, 0)
        chosen = np.minimum.reduce([ill, dead, lost]) > start
        dead = np.where(lost < dead, after(4, lost), dead)
        ever = ill < dead
        ill, dead, ever = ill[chosen], np.where(ever, after(2, ill), dead)[chosen], ever[chosen]
        first, last = np.minimum.reduce([ill, dead, 6 + 0 * ill]), np.minimum(dead, 6)
        outcomes = {
            "state_probabilities": [
                first == 6,
                ever & (ill <= 6) & (dead > 6),
                ~ever & (dead <= 6),
                ever & (dead <= 6),
            ],
            "life_expectancy": [first - start, last - first, last - start],
        }
        for which, draws in outcomes.items():
            found = built.predict(params, {}, times=6, start=start, which=which).iloc[0]
            error = np.std(draws, axis=1) / np.sqrt(len(ill))
            assert (np.abs(found - np.mean(draws, axis=1)) < 4 * error).all(), which
        hazards = built.predict(params, {}, times=3, which="hazard", frailty=1.0).iloc[0]
        np.testing.assert_allclose(hazards, kappa * alpha * 3 ** (alpha - 1))


def test_predictions_of_smoothhazard():
    result = fit(read("paq1000"), "certif + gender", PAQUID, clock="markov", frailty=None)
    request = {"exog": {"certif": 1, "gender": 0}, "times": 85, "start": 70}
    expected = [0.505096, 0.099547, 0.318098, 0.077258]
    np.testing.assert_allclose(result.predict(**request).iloc[0], expected, atol=2e-6)
    years = result.predict(**request, which="time_in_state").healthy.item()
    assert years == pytest.approx(11.868237, abs=1e-5)
    assert result.predict(**request, state="ill").ill.item() == pytest.approx(0.279847, abs=1e-5)


Intervals = Surv3Interval


class SeenAtVisits(Surv3Interval):
    """A user's own name for the response."""


@pytest.mark.parametrize("written", ["qualified", "alias", "subclass"])
def test_an_interval_response_is_recognised_under_any_name(written):
    data = at_visits(cohort(80, seed=5))
    options = {"baseline": "exponential", "frailty": None, "clock": "markov"}
    options["interval_method"] = "midpoint"
    if written == "qualified":
        built = IllnessDeath.from_formula(f"scr.{VISITS} ~ 1", data, **options)
    else:
        kind = SeenAtVisits if written == "subclass" else Intervals
        response = kind(data.L, data.a, data.b, data.d1, data.Y2, data.d2)
        built = IllnessDeath(response, **options)
    result = built.fit()
    for fitted in (result, pickle.loads(pickle.dumps(result))):
        assert {"a", "b"} <= set(fitted.simulate(0))
        with pytest.raises(ValueError, match="only imputes"):
            fitted.aalen_johansen([2])
