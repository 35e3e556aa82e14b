"""The translations of docs/from-r.md that are easy to get wrong, against R's own values.

Each docstring has the call, with survival 3.5, msm 1.7, glmnet 4.1 and SmoothHazard 2025.07.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import expected_warnings, read

import semicompreg as sc

COLON = "Surv3(rtime, recur, dtime, death)"


@pytest.fixture(scope="module")
def colon():
    """The 922 patients without a recurrence on the last day."""
    return sc.datasets.load_colon().query("recur == 0 or rtime < dtime")


@pytest.fixture(scope="module")
def mgus2():
    return sc.MultiState.from_formula(
        "Surv(futime, death) ~ age + sex", sc.datasets.load_mgus2(), baseline="cox"
    )


def oedema(right):
    """msm(state ~ years, id, qmatrix = Q, deathexact = 4, censor = 99, censor.states = 1:3)."""
    visits = sc.datasets.load_pbc()
    ends = visits.drop_duplicates("id")
    seen = visits.assign(state=visits.edema.map({0: 1, 0.5: 2, 1: 3}))
    ended = ends.assign(day=ends.futime, state=ends.status.map({0: 99, 1: 99, 2: 4}))
    rows = pd.concat([seen, ended], ignore_index=True)
    rows = rows.assign(years=rows.day / 365.25, old=1 * (rows.age > 55))
    return sc.MultiState.from_formula(
        f"Panel(years, state) ~ {right}",
        rows,
        id="id",
        transitions={1: [2, 4], 2: [1, 3, 4], 3: [2, 4]},
        exact=4,
        censored={99: [1, 2, 3]},
        baseline="exponential",
    ).fit()


@pytest.fixture(scope="module")
def panel():
    return oedema("1")


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
def test_a_natural_spline(colon, engine):
    """coxph(Surv(rtime, recur) ~ ns(nodes, 3))."""
    data = colon.dropna(subset="nodes")
    knots = data.nodes.quantile([1 / 3, 2 / 3])  # noqa: F841 (the formula reads it)
    formula = "Surv(rtime, recur) ~ cr(nodes, knots=knots, constraints='center')"
    fit = sc.MultiState.from_formula(formula, data, baseline="cox", engine=engine).fit()
    ratios = fit.effect_curve("nodes", [4, 10, 20], reference=1).estimate
    np.testing.assert_allclose(ratios, [1.7405086, 3.5225955, 5.1082872], rtol=1e-5)


def test_the_total_length_of_stay(panel):
    """totlos.msm(fit, tot = 10), totlos.msm(fit) and totlos.msm(fit, 2, fromt = 2, tot = 10)."""
    with pytest.warns(sc.ExtrapolationWarning):
        found = panel.predict(times=[10, np.inf], which="time_in_state", state=1, average=True)
    right = [[5.8249108, 1.4068249, 0.5211478, 2.2471165], [10.189291, 2.944347, 1.246734, np.inf]]
    np.testing.assert_allclose(found, right, rtol=1e-4)
    found = panel.predict(times=[2, 10], which="time_in_state", state=2, average=True)
    right = [2.1493111, 1.2249527, 0.6890736, 3.9366626]
    np.testing.assert_allclose(found.diff().iloc[1], right, rtol=1e-4)


def test_the_probability_of_passage(panel):
    """ppass.msm(fit, tot = 5)[2, ]."""
    found = panel.predict(times=5, which="cumulative_incidence", state=2, average=True)
    np.testing.assert_allclose(found[[1, 3, 4]], [[0.4515034, 0.5102231, 0.4623704]], rtol=1e-4)


def test_the_observed_prevalence(panel):
    """prevalence.msm(fit, times = c(2, 6, 10)), its counts and its percentages at 10."""
    counts = panel.prevalence([2, 6, 10], nrep=2).observed.unstack()
    assert counts.to_numpy().tolist() == [[220, 46, 12, 33], [117, 33, 16, 98], [37, 6, 8, 131]]
    percentages = 100 * counts.div(counts.sum(axis=1), axis=0)
    np.testing.assert_allclose(percentages.loc[10], [20.32967, 3.296703, 4.395604, 71.97802], 1e-6)


def test_msm_takes_the_covariates_at_their_means():
    """qmatrix.msm(fit), with covariates = 0 too, and pmatrix.msm(fit, 5)[1, ]."""
    fit, means = oedema("old"), {"old": 0.3105398}
    np.testing.assert_allclose(fit.intensities(exog=means).rate[:2], [0.1569797, 0.0211807], 1e-4)
    np.testing.assert_allclose(fit.intensities().rate[:2], [0.1463718, 0.0159053], rtol=1e-4)
    right = [0.54628957, 0.16431113, 0.06827467, 0.22112464]
    np.testing.assert_allclose(fit.transition_matrix(means, stop=5).loc[1], right, rtol=1e-4)


def test_life_expectancy_runs_to_the_end_of_the_data():
    """predict(idm(...), s = 70, t = 80, lifeExpect = TRUE), which ignores t."""
    data = read("paq1000")
    formula = "Surv3Interval(e, l, r, dementia, t, death) ~ certif"
    with expected_warnings():
        fit = sc.IllnessDeath.from_formula(
            formula, data, baseline="weibull", clock="markov", frailty=None
        ).fit()
    found = fit.predict({"certif": 1}, data.t.max(), "life_expectancy", start=70)
    np.testing.assert_allclose(found, [[13.9649552, 1.3842793, 15.3492345]], rtol=1e-5)


def test_glmnets_penalty(colon):
    """glmnet(family = "cox") of h1 at lambda = 0.02.

    For h3 it is fitted to the 461 who fell ill, with lambda = 0.02 * 922 / 461, the columns scaled
    over all 922, and standardize = FALSE.
    """
    formula = f"{COLON} ~ sex + age + obstruct + node4 + extent"
    model = sc.IllnessDeath.from_formula(formula, colon, baseline=sc.Cox("breslow"), frailty=None)
    first, _, third = model.fit_regularized(alpha=0.02).params.to_numpy().reshape(3, -1)
    np.testing.assert_allclose(first, [0, -0.0005438, 0.1379574, 0.7753219, 0.4218599], atol=1e-5)
    np.testing.assert_allclose(third, [0.056502, 0.005776, 0.105434, 0.436079, 0.040029], atol=1e-4)


def test_basehaz_is_centred(mgus2):
    """basehaz(fit) at time 60, and with centered = FALSE."""
    people = {"age": [sc.datasets.load_mgus2().age.mean(), 0], "sex": ["F", "F"]}
    found = mgus2.fit().predict(people, 60, "cumulative_hazard")
    np.testing.assert_allclose(found.to_numpy().ravel(), [0.28630675, 0.0037336944], rtol=1e-5)


def test_clusters_have_no_correction_in_coxph(mgus2):
    """coxph(Surv(futime, death) ~ age + sex, cluster = dxyr)."""
    fit = mgus2.fit(cov_type="cluster", cov_kwds={"groups": "dxyr", "use_correction": False})
    np.testing.assert_allclose(fit.bse, [0.0030042823, 0.0539934007], rtol=1e-5)


def test_a_frailty_has_breslows_ties(colon):
    """coxph(... + strata(transition) + frailty(id), ties = "breslow") on stacked rows."""
    fit = sc.IllnessDeath.from_formula(f"{COLON} ~ node4", colon, baseline="cox").fit()
    right = [1.4212930, 1.2543194, 1.0985543, 1.6203259]
    np.testing.assert_allclose([*fit.params[:3], fit.theta], right, rtol=1e-4)
