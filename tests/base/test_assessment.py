"""Scores against counts in cohorts that are neither censored nor truncated."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ENGINES,
    LY,
    SPELL,
    VISITS,
    WEIBULL,
    as_spells,
    at_visits,
    cohort,
    constant_rates,
    expected_warnings,
    fit,
    read,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import semicompreg as sc
from semicompreg.sklearn import IllnessDeathEstimator

PLAIN = {"frailty": None, "baseline": "exponential"}


def lives(n, seed=0):
    """Each one's time of illness, which may be infinite, and of death."""
    rng = np.random.default_rng(seed)
    x, z, u = rng.normal(size=n).round(1), rng.binomial(1, 0.5, n), rng.gamma(1, 1, n)
    ill, dead, stay = (
        s * rng.exponential(size=n) / (u * np.exp(b * x)) for s, b in ((5, 0.8), (9, 0.4), (2, 0.5))
    )
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "ill": np.where(ill < dead, ill, np.inf),
            "dead": np.where(ill < dead, ill + stay, dead),
        }
    )


def observed(people, entry=0.0, end=1e3):
    last = np.minimum(people.dead, end)
    data = people.assign(
        L=entry,
        Y1=np.minimum(people.ill, last),
        d1=1 * (people.ill < last),
        Y2=last,
        d2=1 * (people.dead < end),
    )
    return data.query("L < Y2").drop(columns=["ill", "dead"])


def outcome(people, event, time):
    ill, dead = people.ill <= time, people.dead <= time
    return {
        "illness": ill,
        "death": dead,
        "ill": ill & ~dead,
        "healthy": ~ill & ~dead,
        "death_after_illness": ill & dead,
    }[event].to_numpy()


def risks(fitted, people, event, time, **history):
    which = "state_probabilities" if event in ("ill", "healthy") else "cumulative_incidence"
    return fitted.predict(people, time, which, **history)[event].to_numpy()


@pytest.fixture(scope="module")
def fitted():
    return fit(observed(lives(800, 9), end=12))


@pytest.mark.parametrize("event", ["illness", "death", "ill", "healthy", "death_after_illness"])
def test_complete_data_by_hand(fitted, event):
    people = lives(300)
    people[["ill", "dead"]] = np.ceil(people[["ill", "dead"]] * 4) / 4 + [0, 0.01]
    got = fitted.assess(observed(people), times=4, event=event).loc[4]
    y, risk = outcome(people, event, 4), risks(fitted, people, event, 4)
    assert got.brier == pytest.approx(np.mean((y - risk) ** 2))
    assert got.scaled_brier == pytest.approx(1 - got.brier / y.var())
    assert (got.observed, got.predicted) == pytest.approx((y.mean(), risk.mean()))
    right = (np.sign(risk[:, None] - risk) + 1) / 2
    assert got.auc == pytest.approx(right[y][:, ~y].mean())
    when = np.where(y, people.ill if event == "illness" else people.dead, np.inf)
    if event in ("ill", "healthy"):
        assert np.isnan(got.concordance)
    else:
        assert got.concordance == pytest.approx(right[when[:, None] < when].mean())
    grid = np.linspace(0, 4, 25)[1:]
    each = [
        np.mean((outcome(people, event, t) - risks(fitted, people, event, t)) ** 2) for t in grid
    ]
    assert got.integrated_brier == pytest.approx(np.mean(each) - each[-1] / 48)


def test_the_values_of_riskregression():
    data = read("colon_years")
    found = fit(
        data, "lev5fu + node4 + age", "Surv3(Y1, d1, Y2, d2)", baseline="exponential", frailty=None
    ).assess(times=[2, 5])
    np.testing.assert_allclose(found.brier, [0.23312296, 0.22855275], atol=2e-6)
    np.testing.assert_allclose(found.auc, [0.67340512, 0.66007253], atol=2e-6)
    np.testing.assert_allclose(
        found.observed, [0.174497 + 0.211022, 0.079905 + 0.406076], atol=1e-5
    )


@pytest.mark.parametrize("event", ["illness", "death", "ill"])
@pytest.mark.parametrize("start", [0, 1])
def test_late_entry_and_censoring_give_the_scores_of_the_whole_cohort(fitted, event, start):
    people, rng = lives(30_000), np.random.default_rng(1)
    entry = np.maximum(rng.uniform(-1, 4, len(people)), 0)
    seen = observed(people, entry, entry + rng.uniform(1, 6, len(people)))
    asked = {"times": [3, 6], "event": event, "start": start}
    got = fitted.assess(seen, **asked).summary_frame(nrep=12)
    right = fitted.assess(observed(people), **asked).stack()
    assert len(seen) < 0.9 * len(people)
    assert ((got.estimate - right.rename_axis(got.index.names)) / got.se).abs().max() < 4.5
    assert got.se.max() < 0.025


def test_censoring_that_depends_on_a_covariate(fitted):
    people = lives(20_000).assign(high=lambda d: d.x > 0)
    seen = observed(people, end=np.random.default_rng(1).exponential(np.where(people.high, 3, 30)))
    right = fitted.assess(observed(people), times=4).observed[4]
    assert fitted.assess(seen, times=4, by="high").observed[4] == pytest.approx(right, abs=0.012)
    assert fitted.assess(seen, times=4).observed[4] == pytest.approx(right, abs=0.012)
    assert fitted.assess(seen, times=4, censoring="marginal").observed[4] < right - 0.02


def test_a_landmark_among_the_ill_and_each_subjects_own_entry(fitted):
    people = lives(200)
    there = people.query("ill <= 2 < dead")
    risk = risks(fitted, there, "death", 5, start=2, state="ill", onset="ill")
    got = fitted.assess(observed(people), times=5, event="death", start=2, state="ill")
    assert got.brier[5] == pytest.approx(np.mean((risk - (there.dead <= 5)) ** 2))
    there = people.assign(L=1.0 * people.z).query("L < ill and L < dead")
    risk = risks(fitted, there, "illness", 3, start="L", relative=True)
    got = fitted.assess(observed(people, 1.0 * people.z), times=3, start="entry")
    assert got.brier[3] == pytest.approx(np.mean((risk - (there.ill <= there.L + 3)) ** 2))


@pytest.mark.slow
def test_errors_and_differences(fitted):
    people = lives(1500)
    data, other = observed(people), fit(observed(lives(500), end=12), "z")
    first, second = (own.assess(data, times=4) for own in (fitted, other))
    losses = [
        (outcome(people, "illness", 4) - risks(own, people, "illness", 4)) ** 2
        for own in (fitted, other)
    ]
    error = first.summary_frame().se[4, "brier"]
    assert error == pytest.approx(losses[0].std() / np.sqrt(1500), rel=0.12)
    row = first.difference(second).loc[4, "brier"]
    assert row.difference == pytest.approx(np.mean(losses[0] - losses[1]))
    assert row.se == pytest.approx(np.std(losses[0] - losses[1]) / np.sqrt(1500), rel=0.12)
    copies = pd.concat([data] * 4).reset_index()
    assert fitted.assess(copies, times=4, cluster="index").summary_frame().se[
        4, "brier"
    ] == pytest.approx(error, rel=0.01)
    counted = (
        fitted.assess(data.assign(n=4), times=4, freq_weights="n").summary_frame().se[4, "brier"]
    )
    assert counted == pytest.approx(error / 2, rel=0.15)
    with pytest.raises(ValueError, match="same subjects"):
        first.difference(other.assess(data[1:], times=4))


def test_calibration_is_aalen_johansen_within_groups(fitted):
    data = observed(lives(1000), end=np.random.default_rng(0).uniform(0, 12, 1000))
    found = fitted.assess(data, times=[2, 4])
    table = found.calibration(3, nrep=100).loc[4]
    risk = risks(fitted, data, "illness", 4)
    top = data.iloc[np.argsort(-risk)[: table.subjects[3]]]
    right = sc.aalen_johansen(LY, top, times=4).predicted
    assert table.observed[3] == pytest.approx((right.ill + right.dead_after_illness).item())
    assert table.predicted[3] == pytest.approx(np.sort(risk)[-len(top) :].mean())
    assert ((table.ci_lower < table.observed) & (table.observed < table.ci_upper)).all()
    assert len(found.plot_calibration(3).axes) == len(found.plot_scores().axes) == 2


def test_other_models_agree_with_the_illness_death_model():
    data = cohort(600).assign(L=lambda d: np.maximum(d.L - 1, 0))
    plain, spells = fit(data, frailty=None, clock="markov"), as_spells(data)
    states = constant_rates(f"{SPELL} ~ x + z", spells, id="id", baseline="weibull").fit()
    for event, other in [
        ("death", {"event": "dead"}),
        ("ill", {"event": "ill"}),
        ("illness", {"event": "ill", "ever": True}),
    ]:
        for start in (0, 2):
            right = plain.assess(times=[3, 5], event=event, start=start)
            np.testing.assert_allclose(
                plain.assess(data, times=[3, 5], event=event, start=start), right
            )
            for new in ({}, {"data": spells[::-1], "id": "id"}):
                np.testing.assert_allclose(
                    states.assess(times=[3, 5], start=start, **other | new), right, atol=2e-4
                )
    with pytest.raises(TypeError, match="id="):
        states.assess(spells, times=3, event="dead")
    discrete = sc.LongitudinalBivariate.from_formula(f"{LY} ~ x + z", data, partition=[0, 2, 4, 6])
    with expected_warnings():
        got = discrete.fit().assess(data, times=4)
    np.testing.assert_allclose(
        got[["brier", "auc"]], plain.assess(times=4)[["brier", "auc"]], atol=0.01
    )


def test_cross_validation_by_hand():
    people = lives(400).assign(half=np.arange(400) % 2)
    data = observed(people, end=20)
    got = sc.cross_validate(
        sc.IllnessDeath,
        f"{LY} ~ center(x)",
        data,
        times=4,
        folds=2,
        cluster="half",
        frailty=None,
        **WEIBULL,
    )
    losses = []
    for half, test in people.groupby("half"):
        train = fit(data[data.half != half], "x", frailty=None)
        losses += list((risks(train, test, "illness", 4) - outcome(test, "illness", 4)) ** 2)
    assert got.brier[4] == pytest.approx(np.mean(losses))


@pytest.mark.slow
def test_cross_validation_sees_through_overfitting():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 15))).add_prefix("n")
    spells = as_spells(pd.concat([observed(lives(300), end=10), noise], axis=1))
    formula, asked = f"{SPELL} ~ {' + '.join(noise)}", {"times": 4, "event": "death"}
    apparent = constant_rates(formula, spells, id="id").fit().assess(**asked)
    honest = sc.cross_validate(sc.MultiState, formula, spells, id="id", rng=0, **asked)
    assert honest.auc[4] < 0.56 < 0.6 < apparent.auc[4]
    assert honest.difference(apparent, nrep=20).ci_upper[4, "auc"] < 0


def test_refusals(fitted):
    data = observed(lives(200), end=6)
    visits = fit(at_visits(cohort(200)), "x", baseline="exponential", response=VISITS, frailty=None)
    assert 0 < visits.assess(times=3, event="death", start="entry").brier[3] < 0.25
    for call, message in [
        (lambda: fitted.assess(data, times=8), "No one is still followed at time"),
        (lambda: fitted.assess(data, times=0), "after start"),
        (lambda: fitted.assess(data, times=3, event="Ill "), "event must be one of"),
        (lambda: fitted.assess(data, times=3, start=1, state="ill"), "certain or impossible"),
        (
            lambda: fitted.assess(observed(lives(200), 2.0), times=4),
            "No one is followed before time 2",
        ),
        (lambda: visits.assess(times=3, start="entry"), "exact times"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_scikit_learn():
    data = observed(lives(400), end=12)
    X, y = data[["x", "z"]], data[["Y1", "d1", "Y2", "d2"]]
    own, right = (
        IllnessDeathEstimator(4, frailty=None).fit(X, y),
        fit(data, frailty=None, baseline="smooth", clock="auto"),
    )
    np.testing.assert_allclose(own.predict(X), risks(right, data, "illness", 4))
    assert own.score(X, y.to_numpy()) == pytest.approx(-right.assess(times=4).brier[4])
    grid = {"illnessdeathestimator__alpha": [0.01, 1.0]}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), own), grid, cv=2, error_score="raise"
    ).fit(X, y)
    assert search.best_params_ == {"illnessdeathestimator__alpha": 0.01}


def test_new_data_may_lack_one_of_the_causes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"time": rng.exponential(5, 400), "cause": rng.integers(3, size=400)})
    data["x"] = rng.normal(size=400)
    fit, some = (
        constant_rates("Surv(time, cause) ~ x", data).fit(),
        data[data.cause != 2],
    )
    right = sc.aalen_johansen("Surv(time, cause) ~ 1", some, times=3).predicted["event"]
    assert fit.assess(some, times=3, event=1).observed.to_numpy() == pytest.approx(right.to_numpy())


def test_text_does_not_pass_for_true_in_cross_validation(data):
    with pytest.raises(ValueError, match="ever must be True or False"):
        sc.cross_validate(sc.IllnessDeath, f"{LY} ~ x", data, times=3, ever="no")


def test_groups_of_censoring_may_be_values(fitted):
    data = observed(lives(300), end=np.random.default_rng(1).uniform(0, 12, 300))
    crossed = partial(sc.cross_validate, sc.IllnessDeath, f"{LY} ~ x", folds=2, rng=1, **PLAIN)
    for score in (fitted.assess, crossed):
        by_name, by_values, plain = (score(data, times=4, by=by) for by in ("z", data.z, None))
        assert by_name.brier[4] == by_values.brier[4] != plain.brier[4]


def scans_stop(people, rng, entry=0.0):
    """Death is followed for 3 to 12 years, and the illness for a time that is often shorter."""
    data = observed(people, entry, entry + rng.uniform(3, 12, len(people)))
    last_scan = data.L + rng.uniform(0, 7, len(data))
    return data.assign(Y1=np.minimum(data.Y1, last_scan), d1=data.d1 * (last_scan >= data.Y1))


@pytest.mark.parametrize(
    ("event", "start", "late"),
    [
        ("illness", 0, False),
        ("ill", 0, False),
        ("death", 1, False),
        pytest.param("death_after_illness", 0, False, marks=pytest.mark.slow),
        pytest.param("death", 0, True, marks=pytest.mark.slow),
    ],
)
def test_time_after_the_last_scan_is_unknown(fitted, event, start, late):
    people, rng = lives(20_000), np.random.default_rng(1)
    entry = np.maximum(rng.uniform(-1, 2, len(people)), 0) * late
    asked, scores = {"times": 4, "event": event, "start": start}, ["observed", "brier", "auc"]
    with expected_warnings():
        got = fitted.assess(scans_stop(people, rng, entry), **asked)[scores]
    np.testing.assert_allclose(got, fitted.assess(observed(people), **asked)[scores], atol=0.015)


def test_cross_validation_when_scans_stop():
    people = lives(3000)
    data, options = scans_stop(people, np.random.default_rng(1)), {"folds": 2, "rng": 1, **PLAIN}
    got = sc.cross_validate(sc.IllnessDeath, f"{LY} ~ x", data, times=4, **options)
    assert got.observed[4] == pytest.approx((people.ill <= 4).mean(), abs=0.025)


def test_a_last_visit_is_not_taken_for_the_end_of_scans(fitted):
    data = observed(lives(2000), end=8)
    data["Y1"] = data.Y1.where(data.d1 == 1, np.floor(data.Y2))
    with pytest.raises(sc.DataError, match="last visit"):
        fitted.assess(data, times=4)


def test_a_risk_that_is_unknown_is_not_scored():
    data = observed(lives(400), end=np.where(lives(400).z, 2.0, 12.0))
    stepped = fit(data, "x + strata(z)", baseline="cox", frailty=None)
    with (
        pytest.warns(sc.ExtrapolationWarning),
        pytest.raises(sc.DataError, match=f"no risk for {data.z.sum()} subjects"),
    ):
        stepped.assess(times=8)


def test_an_integrated_score_does_not_depend_on_later_times(fitted):
    data = observed(lives(300) ** [1, 1, 3, 3])
    with warnings.catch_warnings(action="ignore", category=sc.ExtrapolationWarning):
        alone, beside = (fitted.assess(data, times=times) for times in (1, [1, 30]))
    assert beside.integrated_brier[1] == pytest.approx(alone.integrated_brier[1], rel=0.005)


def held_out_brier(data, right, **options):
    options = {"times": 4, "folds": 2, "rng": 1, **PLAIN, **options}
    return sc.cross_validate(sc.IllnessDeath, f"{LY} ~ {right} | 1 | 1", data, **options).brier[4]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_spline_is_scored_beyond_the_range_of_a_fold(engine):
    data = observed(lives(400), end=12).assign(x=lambda d: d.x + d.index / 1e4)
    bounded = f"bs(x, df=3, lower_bound={data.x.min()}, upper_bound={data.x.max()})"
    right = held_out_brier(data, bounded)
    assert held_out_brier(data, "bs(x, df=3)", engine=engine) == pytest.approx(right, abs=0.001)


@pytest.mark.parametrize("term", ["rare", "`is rare`", "x:rare", "C(rare)", "site"])
def test_what_only_one_subject_has_hardly_moves_the_score(term):
    data = observed(lives(300), end=12).assign(rare=lambda d: 1 * (d.index == 7))
    data = data.assign(site=np.where(data.rare, "c", np.where(data.z, "a", "b")))
    data["is rare"] = data.rare
    lasso = {"fit": lambda model: model.fit_regularized(alpha=0.03)}
    with pytest.warns(sc.DataWarning, match="only one value of|only in 1 held-out subject"):
        got = held_out_brier(data, f"x + {term}", **lasso)
    assert got == pytest.approx(held_out_brier(data, "x", **lasso), abs=0.003)


def test_the_estimator_gives_a_constant_column_no_effect_under_a_penalty():
    data = observed(lives(200), end=12).assign(flag=0)
    estimator, y = IllnessDeathEstimator(4, alpha=0.02, **PLAIN), data[["Y1", "d1", "Y2", "d2"]]
    right = estimator.fit(data[["x"]], y).predict(data[["x"]])
    got = estimator.fit(data[["x", "flag"]], y).predict(data[["x", "flag"]].assign(flag=1))
    np.testing.assert_allclose(got, right)


def test_a_landmark_uses_each_subjects_own_entry_where_the_frailty_begins_there():
    data = cohort(400)
    result = fit(data, "x", frailty_at="entry")
    for state, there in (
        ("healthy", (data.L <= 3) & (data.Y1 > 3)),
        ("ill", (data.d1 == 1) & (data.Y1 <= 3) & (data.Y2 > 3)),
    ):
        rows, history = data[there], {"start": 3, "state": state}
        onset = {"onset": "Y1"} if state == "ill" else {}
        own = 1 - result.predict(rows, 6, "survival", entry="L", **history, **onset).alive.mean()
        fresh = 1 - result.predict(rows, 6, "survival", **history, **onset).alive.mean()
        scores = result.assess(rows, times=6, event="death", **history).summary_frame(nrep=10)
        assert scores.estimate[6, "predicted"] == pytest.approx(own, abs=1e-3)
        assert abs(fresh - own) > 0.01
