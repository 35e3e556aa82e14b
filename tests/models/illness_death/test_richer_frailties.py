"""Loadings and nested frailties, against adaptive quadrature and numerical differences."""

import copy
import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hard_cases import fixed_batches
from helpers import expected_warnings, read, text, weibull_model
from scipy import integrate, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import semicompreg as sc
from semicompreg.likelihood import _frailty_rule
from semicompreg.likelihood._terms import Siblings

RATES = {"h1.log_rate": -1.6, "h2.log_rate": -2.2, "h3.log_rate": -1.2, "h1.x": 0.5}
LOADED = RATES | {"h2.loading": -0.6, "h3.loading": 1.5, "log_theta": -0.3}
NESTED = RATES | {"log_theta_subject": -0.2, "log_theta": -0.7}
KINDS = {
    "loadings": (LOADED, {"loadings": True}),
    "loadings of groups": (LOADED, {"loadings": True, "groups": "team"}),
    "nested": (NESTED, {"subject_frailty": "gamma", "groups": "team"}),
}
LAWS = {
    "gamma": lambda theta: stats.gamma(1 / theta, scale=theta),
    "lognormal": lambda theta: stats.lognorm(np.sqrt(theta)),
    "inverse-gaussian": lambda theta: stats.invgauss(theta, scale=1 / theta),
}


def cohort(kind, n, teams=4, frailty="lognormal", rng=0, truth=None, **options):
    params, of_kind = KINDS[kind]
    return sc.simulate_illness_death(
        n,
        truth or params,
        lambda rng, size: {"x": rng.integers(2, size=size), "team": rng.integers(teams, size=size)},
        baseline="exponential",
        frailty=frailty,
        end=8,
        rng=rng,
        **{key: value for key, value in of_kind.items() if key != "loadings"} | options,
    )


def model_of(kind, data, response="Surv3(L, Y1, d1, Y2, d2)", **options):
    usual = {"baseline": "exponential", "frailty": "lognormal", "frailty_at": "origin"}
    formula = f"{response} ~ x | 1 | 1"
    return weibull_model(formula, data, **usual | KINDS[kind][1] | options)


@cache
def fitted(kind):
    return model_of(kind, cohort(kind, 600, teams=30)).fit()


def expectation(function, law, theta):
    z = np.linspace(-45, 8, 2651)
    return integrate.trapezoid(function(np.exp(z)) * LAWS[law](theta).pdf(np.exp(z)) * np.exp(z), z)


def given_u(params, x, moves, times):
    """A history's likelihood as a function of u. ``times`` are those spent healthy and ill."""
    rates = np.exp([params[f"h{k}.log_rate"] + params["h1.x"] * x * (k == 1) for k in (1, 2, 3)])
    powers = np.array([params.get(f"h{k}.loading", 1.0) for k in (1, 2, 3)])
    shape = np.exp(-params.get("log_theta_subject", np.nan))

    def likelihood(u):
        hazards = rates * np.asarray(u)[..., None] ** powers
        dose, events = hazards @ [times[0], *times], (hazards**moves).prod(axis=-1)
        if np.isnan(shape):
            return events * np.exp(-dose)
        count = sum(moves)
        return (
            events
            * special.poch(shape, count)
            / shape**count
            / (1 + dose / shape) ** (shape + count)
        )

    return likelihood


def of_group(params, rows, at_entry=False):
    members = []
    for row in rows.itertuples():
        early = row.d1 * (row.Y1 <= row.L)
        moves = [row.d1, row.d2 * (1 - row.d1), row.d2 * row.d1]
        moves, end = ([early, 0, 0], row.L) if at_entry else (moves, row.Y2)
        members.append(
            given_u(params, row.x, np.array(moves), (min(row.Y1, end), max(end - row.Y1, 0)))
        )
    return lambda u: np.prod([member(u) for member in members], axis=0)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_is_the_integral_with_late_entry(kind, law):
    entry = {"entry": lambda rng, size: rng.uniform(0, 2, size), "prevalent": True}
    data, params = cohort(kind, 30, frailty=law, **entry), KINDS[kind][0]
    theta, expected = np.exp(params["log_theta"]), []
    for _, rows in data.groupby(KINDS[kind][1].get("groups", "id")):
        whole, past = (
            expectation(of_group(params, rows, past_only), law, theta)
            for past_only in (False, True)
        )
        expected.append(np.log(whole / past))
    with pytest.warns(sc.DataWarning, match="prevalent"):
        model = model_of(kind, data, frailty=law)
    np.testing.assert_allclose(model.loglikeobs(params), expected, atol=2e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_the_derivatives_are_exact_with_unseen_onsets(kind):
    data = cohort(kind, 60, visits=1.5, entry=lambda rng, size: rng.uniform(0, 1, size))
    response = "Surv3Interval(L, last_healthy, first_ill, d1, Y2, d2)"
    model = model_of(
        kind, data, response, baseline={"h1": "weibull", "h2": "exponential", "h3": "h2"}
    )
    point = np.linspace(-1, 0.4, len(model.exog_names))
    steps = 1e-5 * np.eye(len(point))
    for function, slope in ((model.loglike, model.score), (model.score, model.hessian)):
        numeric = [(function(point + step) - function(point - step)) / 2e-5 for step in steps]
        np.testing.assert_allclose(slope(point), numeric, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(model.score_obs(point).sum(axis=0), model.score(point), rtol=1e-9)


@pytest.mark.parametrize("law", ["gamma", "lognormal"])
@pytest.mark.parametrize("kind", ["loadings", "nested"])
def test_predictions_are_the_integrals(kind, law):
    model, params = model_of(kind, cohort(kind, 200), frailty=law), KINDS[kind][0]
    theta = np.exp(params["log_theta"])

    def mean(moves, *times):
        return expectation(given_u(params, 1, np.array(moves), times), law, theta)

    found = model.predict(params, {"x": 1}, times=5, start=1).iloc[0]
    onsets, weights = special.roots_sh_legendre(12)
    ill = 4 * weights @ [mean([1, 0, 0], t, 5 - t) for t in 1 + 4 * onsets]
    dead = 4 * weights @ [mean([0, 1, 0], t, 0) for t in 1 + 4 * onsets]
    expected = np.array([mean([0, 0, 0], 5, 0), ill, dead]) / mean([0, 0, 0], 1, 0)
    np.testing.assert_allclose(found.iloc[:3], expected, atol=2e-6)
    history = {"start": 3, "state": "ill", "onset": 2}
    hazard = model.predict(params, {"x": 1}, times=5, which="hazard", **history).h3
    np.testing.assert_allclose(hazard, mean([1, 0, 1], 2, 3) / mean([1, 0, 0], 2, 3), rtol=1e-6)
    known = model.predict(params, {"x": 1}, times=5, frailty=2.0).healthy
    np.testing.assert_allclose(known, given_u(params, 1, np.zeros(3), (5, 0))(2.0))


@pytest.mark.parametrize("kind", ["loadings of groups", "nested"])
def test_a_fit_finds_the_truth_and_is_saved_whole(kind):
    fit, file = fitted(kind), io.BytesIO()
    assert ((fit.params - pd.Series(KINDS[kind][0])) / fit.bse).abs().max() < 3.5
    assert fit.resid_martingale.sum().abs().max() < 1e-4  # which is the score of each level
    fit.save(file, remove_data=True)
    loaded = sc.load(io.BytesIO(file.getvalue()))
    assert text(loaded) == text(fit)
    assert (loaded.model.loadings, loaded.model.subject_frailty) == (
        kind != "nested",
        "gamma" if kind == "nested" else None,
    )
    pd.testing.assert_frame_equal(*(twin.predict({"x": 1}, 3) for twin in (loaded, fit)))
    assert fit.params.index[-2].removeprefix("log_theta_") in str(fit.effects_table())


def test_equal_loadings_are_the_usual_model():
    fit = fitted("loadings of groups")
    usual = model_of(
        "loadings of groups", cohort("loadings of groups", 600, 30), loadings=False
    ).fit()
    assert fit.test_loadings() == pytest.approx(fit.compare_lr_test(usual))
    assert fit.test_loadings().pvalue < 1e-6
    assert "Weakly" not in text(fit)
    assert fit.model.fit_constrained("h2.loading = h3.loading").test_loadings().df == 1
    with pytest.raises(ValueError, match="rule out equal"):
        fit.model.fit_constrained("h3.loading = 0").test_loadings()
    with pytest.raises(ValueError, match="no free loadings"):
        usual.test_loadings()


def test_loadings_that_are_weak_or_meaningless_are_said_to_be():
    fit = model_of("loadings", cohort("loadings", 300, rng=2)).fit()
    assert "Weakly determined" in " ".join(fit._notes)
    with pytest.raises(ValueError, match="without loadings"):
        fit.test_frailty()
    twins = pd.concat(
        [cohort("loadings", 40, frailty=None, truth=RATES).assign(team=j) for j in range(5)]
    )
    fit = model_of("loadings of groups", twins.reset_index()).fit()
    assert fit.theta == 0 and fit.at_boundary == ["h2.loading", "h3.loading", "log_theta"]
    assert "no meaning" in text(fit) and fit.get_prediction({"x": 1}, 3).se.notna().all(axis=None)


def test_each_variance_has_its_test_and_its_profile():
    fit, data = fitted("nested"), cohort("nested", 600, teams=30)
    subjects = model_of("nested", data, frailty="gamma", subject_frailty=None, groups=None).fit()
    assert fit.test_frailty().statistic == pytest.approx(2 * (fit.llf - subjects.llf))
    test = fit.compare_lr_test(model_of("nested", data, subject_frailty=None).fit())
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic, 1, 30 - 2) / 2)
    limit = fit.profile_conf_int("log_theta_subject")[1]
    held = fit.model.fit_constrained(f"log_theta_subject = {limit}")
    assert 2 * (fit.llf - held.llf) == pytest.approx(stats.f.isf(0.05, 1, 30 - 2), abs=0.01)
    ratio = fit.explanatory_hazard_ratio({"x": 0}, 4, onset=1).predicted
    np.testing.assert_allclose(ratio, np.exp(fit.params["h3.log_rate"] - fit.params["h2.log_rate"]))


@fixed_batches
def test_a_subject_variance_of_0_is_the_model_of_groups():
    truth = NESTED | {"log_theta_subject": -30}
    data = cohort("nested", 300, teams=15, truth=truth, rng=3)
    fit, usual = (model_of("nested", data, subject_frailty=name).fit() for name in ("gamma", None))
    assert fit.at_boundary == ["log_theta_subject"] and "subjects' frailty is 0" in text(fit)
    assert fit.params["log_theta_subject"] == -50
    found, expected = (twin.get_prediction({"x": 1}, 3).summary_frame() for twin in (fit, usual))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)
    lower, upper = fit.profile_conf_int("log_theta_subject")
    assert lower == -np.inf and -4 < upper < 0


def test_groups_have_the_quantiles_and_risks_of_their_posterior():
    """With every parameter fixed, only each group's own uncertainty is left."""
    data, theta = cohort("nested", 60), np.exp(NESTED["log_theta"])
    fit = model_of("nested", data).fit_constrained([f"{k} = {v}" for k, v in NESTED.items()])
    table = fit.rank_groups(4, nrep=100)
    likelihood = of_group(NESTED, data[data.team == 2])
    team = table.loc[2]
    total = expectation(likelihood, "lognormal", theta)
    mean = expectation(lambda u: u * likelihood(u), "lognormal", theta) / total
    assert team.frailty == pytest.approx(mean)
    below = expectation(lambda u: (u < team.frailty_upper) * likelihood(u), "lognormal", theta)
    assert below / total == pytest.approx(0.975, abs=0.01)
    risks = fit.predict(None, 4, "cumulative_incidence", average=True, frailty=team.frailty_upper)
    assert team.death_upper == pytest.approx(risks.death.iloc[0], abs=1e-3)
    assert table["rank"][table.frailty.idxmax()] == 4 and table.subjects.sum() == 60
    names = [label.get_text() for label in fit.plot_groups(nrep=20).axes[0].get_yticklabels()]
    assert names == list(table.sort_values("frailty").index.astype(str))


@pytest.mark.parametrize("kind", ["loadings of groups", "nested"])
def test_what_is_not_defined_is_refused_by_name(kind):
    fit, option = fitted(kind), next(iter(KINDS[kind][1]))
    data = cohort(kind, 100)
    for call in (
        fit.kendall_tau,
        fit.plot_fit,
        lambda: fit.predict({}, 3, path={"x": {0: 0, 1: 1}}),
        lambda: model_of(kind, data, interval_method="weighted"),
        lambda: model_of(kind, data, loadings=True, subject_frailty="gamma"),
    ):
        with pytest.raises(ValueError, match=option):
            call()
    with pytest.raises(ValueError, match="needs a model with groups="):
        model_of("loadings", data, loadings=False).fit().rank_groups()


@pytest.mark.slow
def test_a_second_peak_is_found_named_and_spanned():
    """These centres differ in each transition apart, so either sign of a loading fits as well."""
    formula, data = "Surv3(time1, event1, time2, event2) ~ x1 + x2 + x3", read("scr")
    options = {"frailty": "lognormal", "groups": "cluster"}
    model = weibull_model(formula, data[data.cluster > 25], loadings=True, **options)
    with pytest.warns(sc.BoundaryWarning, match="second peak, at h2.loading = 0.6"):
        fit = model.fit()
    lower, upper = fit.profile_conf_int("h2.loading")
    assert lower < fit.params["h2.loading"] < 0 and upper > 0.65
    few = data[data.cluster <= 8]
    mode = weibull_model(formula, few, loadings=True, **options).fit_map()
    assert mode.params["h2.loading"] < -0.5


@pytest.mark.slow
@fixed_batches
def test_each_true_peak_is_named_and_a_ridge_is_not():
    ridge, three = (
        model_of(
            "loadings",
            cohort("loadings", 300, rng=rng, truth=LOADED | {"log_theta": -1.5}),
            baseline="weibull",
        )
        for rng in (20, 12)
    )
    assert "second peak" not in text(ridge.fit())
    with pytest.warns(sc.BoundaryWarning, match="h2.loading = 1.3.* Another is at theta = 0, "):
        three.fit()


def test_groups_that_differ_in_each_transition_apart_are_reported_everywhere():
    formula, data = "Surv3(time1, event1, time2, event2) ~ x1 + x2 + x3", read("scr")
    options, words = {"frailty": "lognormal", "groups": "cluster"}, "frailty does not capture"
    model = weibull_model(formula, data[data.cluster <= 8], **options)
    fit = model.fit()
    assert words in text(fit) and words in text(model.fit_map())
    assert fit.check().table.adjusted["groups"].min() < 1e-3
    with pytest.warns(sc.DataWarning, match=words):
        fit.rank_groups(nrep=10)
    assert fitted("nested").check().table.pvalue["groups"].min() > 0.05


@pytest.mark.slow
def test_a_second_peak_outlasts_finer_integrals_and_is_sought_by_a_later_fit(monkeypatch):
    formula, data = "Surv3(time1, event1, time2, event2) ~ x1 + x2 + x3", read("scr")
    options = {"frailty": "lognormal", "groups": "cluster", "loadings": True}
    model = weibull_model(formula, data[data.cluster > 25], **options)
    method = model._fitter
    monkeypatch.setattr(type(method.structure), "is_approximate", lambda *_: True)
    monkeypatch.setattr(method, "_finer", lambda top: (1.0, None if method.level else 1))
    start = None
    for _ in range(2):
        with pytest.warns(sc.BoundaryWarning, match="second peak, at h2.loading = 0.6"):
            start = model.fit(start).params
        assert method.level == 1


@pytest.mark.parametrize("rng", range(3))
@pytest.mark.slow
def test_loadings_that_are_both_negative_are_found(rng):
    """From loadings of 1, the way to these leads through infinity."""
    truth = RATES | {"h2.loading": -2, "h3.loading": -1.5, "log_theta": -2}
    model = model_of(
        "loadings of groups", cohort("loadings of groups", 800, 20, rng=rng, truth=truth)
    )
    for fit in (model.fit(), model.fit_map()):
        assert (fit.params[["h2.loading", "h3.loading"]] < 0).all()


@fixed_batches
def test_a_frailty_that_spares_the_illness_has_infinite_loadings():
    truth = RATES | {"h2.loading": 50, "h3.loading": 50, "log_theta": -8}
    model = model_of("loadings of groups", cohort("loadings of groups", 600, 20, truth=truth))
    with pytest.warns(sc.BoundaryWarning, match="hardly acts on h1"):
        fit = model.fit()
    assert fit.at_boundary == ["h2.loading", "h3.loading"]
    with pytest.raises(ValueError, match="fit_map"):
        fit.rank_groups()
    with expected_warnings():
        path = model.fit_regularized([0, 1e-3])
    assert "run to infinity: h2.loading" in text(path)
    with pytest.warns(sc.BoundaryWarning, match="run to infinity: h2.loading"):
        assert "which are no estimates" in text(path.at(1e-3))


def test_a_path_changes_to_the_peak_that_its_covariates_raise():
    """Without w, which says how often a team falls ill, the loadings have other signs."""
    truth = RATES | {"h2.loading": -2, "h3.loading": 1.5, "log_theta": -2}
    data = cohort("loadings of groups", 300, 15, rng=4, truth=truth)
    model = weibull_model(
        "Surv3(Y1, d1, Y2, d2) ~ x + w | 1 | 1",
        data.assign(w=data.groupby("team").d1.transform("mean")),
        baseline="exponential",
        frailty="lognormal",
        groups="team",
        loadings=True,
    )
    with expected_warnings():
        fit, path = model.fit(), model.fit_regularized([1e-3, 1e-4, 0])
    assert path.at(0).llf == pytest.approx(fit.llf, abs=1e-5)
    # At each penalty the other parameters are at a maximum, and it is on the fit's peak.
    free = ~fit.params.index.isin(["h1.x", "h1.w"])
    for params, reach in zip(path.path_params.to_numpy(), (0.05, 0.005, 1e-5), strict=True):
        assert np.abs(model.score(params) * fit.bse)[free].max() < 1e-4
        assert np.abs((params - fit.params) / fit.bse).max() < reach


def test_a_rule_whose_halves_agree_by_chance_is_refined():
    """A peak midway between two nodes gives the odd and the even ones exactly the same integral."""
    for step, is_enough in ((1.0, False), (0.1, True)):
        z = step * (np.arange(-100, 100)[:, None] + 0.5)
        density = stats.norm(scale=0.4).pdf(z).clip(1e-300)
        assert density[::2].sum() == pytest.approx(density[1::2].sum(), rel=1e-12)
        assert (abs(step * density.sum() - 1) < 1e-6) == is_enough
        assert _frailty_rule._compare_halves(z, density, Siblings(np.arange(1)))[1] != is_enough


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("h2", "h3", "log_theta"), [(-6, 8, -3), (0.2, -0.1, 1), (1, 10, -0.5)])
def test_steep_loadings_and_broad_frailties_are_integrated(law, h2, h3, log_theta):
    data = cohort("loadings", 12).assign(L=0.0)
    params = RATES | {"h2.loading": h2, "h3.loading": h3, "log_theta": log_theta}
    z = np.linspace(-70, 15, 8501)
    density = LAWS[law](np.exp(log_theta)).pdf(np.exp(z)) * np.exp(z)
    with np.errstate(over="ignore", invalid="ignore"):
        given = [of_group(params, rows)(np.exp(z)) for _, rows in data.groupby("id")]
    expected = np.log(integrate.trapezoid(np.nan_to_num(given) * density, z))
    model = model_of("loadings", data, frailty=law)
    np.testing.assert_allclose(model.loglikeobs(params), expected, atol=1e-6)


@pytest.mark.parametrize("kind", ["loadings", "loadings of groups"])
@pytest.mark.parametrize("visits", [None, 1.5])
def test_common_nodes_give_the_same_as_each_unit_s_own(kind, visits, monkeypatch):
    data = cohort(kind, 40, teams=12, visits=visits)
    ends = "last_healthy, first_ill, d1, Y2, d2"
    model = model_of(kind, data, f"Surv3Interval({ends})" if visits else "Surv3(Y1, d1, Y2, d2)")
    functions = model.loglikeobs, model.score_obs, model.hessian
    common = [function(LOADED) for function in functions]
    monkeypatch.setattr(_frailty_rule, "_MOST_ADDED", -np.inf)
    for function, expected in zip(functions, common, strict=True):
        np.testing.assert_allclose(function(LOADED), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_derivatives_are_exact_with_exact_times(kind):
    model = model_of(kind, cohort(kind, 60, teams=20), "Surv3(Y1, d1, Y2, d2)")
    point = np.linspace(-1, 0.4, len(model.exog_names))
    steps = 1e-5 * np.eye(len(point))
    for function, slope in ((model.loglike, model.score), (model.score, model.hessian)):
        numeric = [(function(point + step) - function(point - step)) / 2e-5 for step in steps]
        np.testing.assert_allclose(slope(point), numeric, rtol=1e-5, atol=1e-5)


def test_lone_subjects_loadings_are_refused_where_the_data_cannot_settle_them():
    data = cohort("loadings", 150)
    with pytest.raises(ValueError, match="no groups= does not go with a smooth or other spline"):
        model_of("loadings", data, baseline={"h1": "weibull", "h2": "bspline"}).fit()
    bare = weibull_model(
        "Surv3(L, Y1, d1, Y2, d2) ~ 1", data, baseline="exponential", loadings=True
    )
    with pytest.raises(ValueError, match="no groups= does not go with a formula without cov"):
        bare.fit()
    with expected_warnings():
        assert bare.fit_constrained("h2.loading = 1, h3.loading = 1").converged
        with pytest.warns(ConvergenceWarning, match="second peak"):
            assert bare.fit_map().converged


@pytest.mark.slow
def test_weak_loadings_of_lone_subjects_have_profile_intervals_in_every_table():
    fit = fitted("loadings")
    names = ["h2.loading", "h3.loading"]
    profiles = [fit.profile_conf_int(name) for name in names]
    assert not np.allclose(profiles[0], fit.t_test("h2.loading").conf_int()[0], atol=0.05)
    np.testing.assert_allclose(fit.conf_int().loc[names], profiles)
    tidy = fit.tidy().loc[names]
    np.testing.assert_allclose(tidy[["ci_lower", "ci_upper"]], profiles)
    assert set(tidy.interval) == {"profile"}
    assert "profile-likelihood intervals" in " ".join(str(fit.summary()).split())
    assert f"{profiles[1][1]:.2f}" in " ".join(fit.effects_table().notes)
    bare = copy.copy(fit)
    bare.remove_data()
    np.testing.assert_allclose(pickle.loads(pickle.dumps(bare)).conf_int().loc[names], profiles)


def test_a_group_with_two_peaks_far_apart_has_both_integrated(monkeypatch):
    """Many deaths without a diagnosis: at a low frailty direct, and at a high one after illness."""
    rows = [(1.0, 1.5, 1, 3.0, 0), *[(0.0, np.nan, 0, 1.0, 1)] * 60]
    data = pd.DataFrame(rows, columns=["a", "b", "d1", "Y2", "d2"]).assign(team=0)
    data = pd.concat([data, data.assign(team=1, Y2=data.Y2 + 0.1)], ignore_index=True)
    data.loc[0, "d2"] = 1
    options = {"baseline": "exponential", "frailty": "lognormal", "groups": "team"}
    options |= {"rounding": "exact"}
    model = weibull_model("Surv3Interval(a, b, d1, Y2, d2) ~ 1", data, loadings=True, **options)
    params = {"h1.log_rate": -1, "h2.log_rate": -6.0, "h3.log_rate": -3, "log_theta": 1.0}
    params |= {"h2.loading": -2.0, "h3.loading": 1.0}
    found = model.loglikeobs(params)
    monkeypatch.setattr(_frailty_rule, "_DEPTH", 500.0)
    np.testing.assert_allclose(found, model.loglikeobs(params), atol=1e-6)
