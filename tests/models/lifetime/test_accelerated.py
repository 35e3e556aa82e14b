"""Accelerated failure times. R's values are from flexsurv 2.3.2."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    LY,
    SPELL,
    VISITS,
    Y,
    as_spells,
    assert_derivatives,
    at_visits,
    cohort,
    expected_warnings,
    read,
    text,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import semicompreg as sc
from semicompreg.hazards.accelerated._log_gamma import LogGamma
from semicompreg.hazards.accelerated._standard import Normal

DISTRIBUTIONS = ["weibull", "lognormal", "loglogistic", "gamma", "gengamma"]
COLON = "Surv3(Y1, d1, Y2, d2) ~ lev5fu + node4"


def model_of(data, distribution, right="x + z", response=LY, **options):
    options = {"clock": "markov", "baseline": sc.AFT(distribution)} | options
    return sc.IllnessDeath.from_formula(f"{response} ~ {right}", data, **options)


def some_params(model, q=-0.7):
    values = {"Intercept": 1.8, "log_sigma": -0.2, "Q": q, "x": 0.3, "z": -0.4, "log_theta": -0.5}
    names = model.exog_names
    stems = [name.split(".")[-1].split("[")[0] for name in names]
    return pd.Series([values[stem] + 0.02 * j for j, stem in enumerate(stems)], names)


def time_of(distribution, params, name, people):
    """SciPy's distribution of one transition's time."""
    sigma = np.exp(params[f"{name}.log_sigma"])
    scale = np.exp(
        params[f"{name}.Intercept"] + sum(params[f"{name}.{c}"] * people[c] for c in "xz")
    )
    if distribution in ("gamma", "gengamma"):
        q = params.get(f"{name}.Q", sigma)
        return stats.gengamma(a=q**-2, c=q / sigma, scale=scale * abs(q) ** (2 * sigma / q))
    family = {"weibull": stats.weibull_min, "lognormal": stats.lognorm, "loglogistic": stats.fisk}
    return family[distribution](sigma if distribution == "lognormal" else 1 / sigma, scale=scale)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_the_likelihood_is_that_of_scipys_distributions_under_a_gamma_frailty(distribution):
    data = cohort(60)
    model = model_of(data, distribution)
    params = some_params(model)
    one, two, three = (time_of(distribution, params, name, data) for name in ("h1", "h2", "h3"))
    theta, events = np.exp(params["log_theta"]), data.d1 + data.d2
    hazards = data.d1 * (one.logpdf(data.Y1) - one.logsf(data.Y1))
    for time, died in ((two, data.d2 * (1 - data.d1)), (three, data.d2 * data.d1)):
        hazards += died * (time.logpdf(data.Y2) - time.logsf(data.Y2))
    total = three.logsf(data.Y1) - three.logsf(data.Y2) - one.logsf(data.Y1) - two.logsf(data.Y1)
    at_entry = -one.logsf(data.L) - two.logsf(data.L)
    moments = (events == 2) * np.log1p(theta) - (1 / theta + events) * np.log1p(theta * total)
    right = hazards + moments + np.log1p(theta * at_entry) / theta
    assert_allclose(model.loglikeobs(params), right, atol=1e-9)


@pytest.mark.parametrize(
    ("distribution", "q", "right"),
    [
        *((distribution, -0.7, "x + z") for distribution in DISTRIBUTIONS),
        ("gengamma", -0.04, "x + offset(z)"),
        ("gengamma", 1.5, "x + strata(z)"),
    ],
)
def test_its_derivatives_are_those_of_differences(distribution, q, right):
    model = model_of(cohort(40), distribution, right)
    params = some_params(model, q).to_numpy()
    if distribution not in ("gamma", "gengamma"):
        return assert_derivatives(model, params)
    steps = 1e-3 * np.eye(len(params))
    for exact, function in ((model.score, model.loglike), (model.hessian, model.score)):
        slopes = [(function(params + step) - function(params - step)) / 2e-3 for step in steps]
        assert_allclose(exact(params), slopes, 1e-4, 1e-4)


@pytest.mark.parametrize("q", [-8, -1.2, -2e-3, -5e-4, 0, 5e-4, 2e-3, 0.3, 1, 8])
def test_the_log_gamma_keeps_its_digits_near_the_normal_and_in_the_far_tails(q):
    def half_deviance(v):
        return (np.expm1(min(q * v, 600)) - q * v) / q**2 if q else v * v / 2

    def beyond(w, side):
        """The log of the density's integral on one side of w, where it only falls."""
        fall = max(abs(np.expm1(q * w) / q if q else w), 1 / max(abs(q), 1))

        def relative(u):
            return np.exp(half_deviance(w) - half_deviance(w + side * u / fall))

        area = integrate.quad(relative, 0, 60, points=[0.01, 0.1, 1], epsabs=0, epsrel=1e-9)[0]
        return np.log(area / fall) - half_deviance(w)

    whole = np.logaddexp(beyond(0, -1), beyond(0, 1))
    w = np.array([-120 if q > 1 else -2, -0.3, 0.2, 0.5, 2, 40 if q < 0.1 else 12 / q])
    right = [
        whole - beyond(v, 1) if v > 0 else -np.log1p(-np.exp(beyond(v, -1) - whole)) for v in w
    ]
    assert_allclose(LogGamma().cumulative(w, q), right, 1e-7, 1e-10)


def test_the_normal_keeps_its_digits_in_both_tails():
    w = np.linspace(-37, 60, 971)
    cumulative = -special.log_ndtr(-w)
    np.testing.assert_allclose(Normal().cumulative(w, 0.0), cumulative, rtol=1e-12)
    log_hazard = stats.norm.logpdf(w) + cumulative
    np.testing.assert_allclose(Normal().log_hazard(w, 0.0), log_hazard, atol=1e-11)


def test_the_generalised_gamma_is_flexsurvs_and_holds_the_others():
    formula, data = "Surv(Y1, d1) ~ lev5fu + node4", read("colon_years")
    fit, normal = (
        sc.MultiState.from_formula(formula, data, baseline=name).fit()
        for name in ("gengamma", "lognormal")
    )
    right = [0.9822073029, 0.5745719809, -1.227953907, 0.6607557801, -1.114136909]
    assert_allclose(fit.params.iloc[[0, 3, 4, 1, 2]], right, 1e-6)
    test = fit.compare_lr_test(normal)
    assert (test.statistic, test.df) == (pytest.approx(2 * (1265.161676 - 1247.577437)), 1)
    logistic = sc.MultiState.from_formula(formula, data, baseline="loglogistic").fit()
    with pytest.raises(ValueError, match="no special case"):
        fit.compare_lr_test(logistic)


@pytest.mark.parametrize(
    ("distribution", "llf"),
    [("weibull", -3687.9779), ("lognormal", -3755.3961), ("loglogistic", -3780.8541)],
)
def test_the_maximum_is_found_on_the_scale_of_age(distribution, llf, mgus2):
    with expected_warnings():
        fit = model_of(mgus2, distribution, "male", frailty=None).fit()
    assert fit.converged and fit.llf == pytest.approx(llf, abs=2e-4)


def test_a_weibull_time_ratio_is_a_hazard_ratio_in_other_words_even_with_unseen_onsets():
    data, person = at_visits(cohort(250)), {"x": [-1, 2], "z": 1}
    times, hazards = (
        model_of(data, "weibull", response=VISITS, baseline=baseline).fit()
        for baseline in (sc.AFT("weibull"), "weibull")
    )
    assert times.llf == pytest.approx(hazards.llf, abs=1e-5)
    sigma = np.exp(times.params["h1.log_sigma"])
    assert -times.params["h1.x"] / sigma == pytest.approx(hazards.params["h1.x"], abs=1e-4)
    for asked in ({"exog": person}, {"average": True, "start": 1}):
        one, other = (fit.get_prediction(times=[2, 6], **asked) for fit in (times, hazards))
        assert_allclose(one.summary_frame(), other.summary_frame(), atol=2e-4)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_many_rows_have_the_predictions_of_each_alone(distribution):
    model = model_of(cohort(60), distribution, frailty=None)
    params = some_params(model)
    people = pd.DataFrame({"x": np.linspace(-8, 8, 300), "z": 0})
    found = model.predict(params, people, times=[4.0]).healthy
    right = np.prod([time_of(distribution, params, h, people).sf(4) for h in ("h1", "h2")], axis=0)
    assert_allclose(found, right, atol=1e-6)


@given(st.sampled_from(DISTRIBUTIONS[:3]), st.floats(0.01, 400))
def test_the_unit_of_time_moves_only_the_intercepts(distribution, unit):
    data = cohort(150, late=False)
    scaled = data.assign(Y1=data.Y1 * unit, Y2=data.Y2 * unit)
    one, other = (model_of(rows, distribution, frailty=None).fit() for rows in (data, scaled))
    shift = np.log(unit) * one.params.index.str.endswith("Intercept")
    assert_allclose([other.params, other.bse], [one.params + shift, one.bse], 1e-5, 1e-6)


def test_time_ratios_are_never_called_hazard_ratios():
    baseline = {"h1": "lognormal", "h2": "weibull", "h3": "loglogistic"}
    fit = model_of(cohort(200), "weibull", "x", baseline=baseline).fit()
    assert list(fit.time_ratios().index) == ["h1.x", "h3.x"]
    assert list(fit.hazard_ratios().index) == ["h2.x"]
    headings = fit.effects_table().to_frame().columns.get_level_values(-1)
    assert [heading[:2] for heading in headings] == ["TR", "HR", "TR"]
    assert "TR is the time ratio" in text(fit)
    assert list(fit.test_proportional_hazards().residuals) == ["h2"]
    pooled = sc.pool([fit, fit])
    assert_allclose(pooled.time_ratios().time_ratio, np.exp(fit.params[["h1.x", "h3.x"]]))
    with pytest.raises(ValueError, match="Use time_ratios"):
        model_of(cohort(200), "lognormal").fit().hazard_ratios()


def test_a_q_that_the_data_do_not_determine_is_reported():
    data = read("colon_years").assign(died=lambda rows: rows.d2 * (1 - rows.d1))
    model = sc.MultiState.from_formula("Surv(Y1, died) ~ lev5fu + node4", data, baseline="gengamma")
    with pytest.warns(sc.BoundaryWarning, match=r"do not determine .*\.Q"):
        assert model.fit().llf == pytest.approx(-209.636, abs=1e-3)


def test_a_gamma_shape_that_runs_off_stops_at_its_bound_and_spares_the_other_errors():
    """From a late entry, a gamma hazard can fall as fast as Pareto's only with a shape below 0."""
    rng = np.random.default_rng(1)
    to_b, to_c = 1 + rng.pareto(1.0, 150), 1 + rng.gamma(4, 1, 150)
    data = pd.DataFrame({"L": 1, "Y": np.minimum(to_b, to_c), "start": "a"})
    data["to"] = np.where(to_b < to_c, "b", "c")
    options = {"baseline": "gamma", "transitions": {"a": ["b", "c"]}}
    model = sc.MultiState.from_formula("Spell(L, Y, start, to) ~ 1", data, **options)
    with pytest.warns(sc.BoundaryWarning, match="a_to_b.log_sigma: the fit stopped at its bound"):
        fit = model.fit()
    assert fit.at_boundary == ["a_to_b.log_sigma"]
    alone = sc.MultiState.from_formula("Surv(L, Y, to == 'c') ~ 1", data, baseline="gamma").fit()
    assert_allclose(fit.bse.filter(like="a_to_c"), alone.bse, 1e-4)


def test_a_covariate_may_change_at_a_move_but_not_during_a_stay():
    spells = as_spells(cohort(150))
    options = {"id": "id", "baseline": "lognormal", "clock": "markov"}
    spells["v"] = spells.x + spells.start
    assert sc.MultiState.from_formula(f"{SPELL} ~ v", spells, **options).fit().converged
    pieces = sc.split_spells(spells, [3]).assign(v=lambda rows: rows.x + rows.start)
    with pytest.raises(ValueError, match="changes during a stay"):
        sc.MultiState.from_formula(f"{SPELL} ~ v", pieces, **options)
    whole, split = (
        sc.MultiState.from_formula(f"{SPELL} ~ x", rows, **options).fit()
        for rows in (spells, pieces)
    )
    assert_allclose(split.params, whole.params, 1e-6)


def test_the_generator_draws_the_distribution():
    params = {"a_to_b.Intercept": 1.0, "a_to_b.log_sigma": -0.5, "a_to_b.x": 0.7}
    data = sc.simulate_multistate(
        1000,
        params,
        [("a", "b")],
        lambda rng, size: {"x": rng.normal(size=size)},
        baseline="lognormal",
        end=1e6,
        rng=1,
    )
    assert stats.kstest((np.log(data.stop) - 1 - 0.7 * data.x) / np.exp(-0.5), "norm").pvalue > 0.01


def test_a_comparison_has_each_fits_aic_and_curve():
    data = read("colon_years")
    found = sc.compare_distributions("Surv(Y1, d1) ~ lev5fu + node4", data)
    assert list(found.table.index[:3]) == ["gompertz", "gengamma", "lognormal"]
    assert found.table.aic["weibull"] == pytest.approx(2 * 1310.261835 + 8)
    axes = found.plot(until=30, by="lev5fu").axes[1]
    drawn = {line.get_label(): line.get_ydata()[-1] for line in axes.lines}
    with pytest.warns(sc.ExtrapolationWarning):
        right = found.fits["gamma"].predict(data[data.lev5fu == 1], 30, "survival", average=True)
    assert np.isclose(list(drawn.values()), right.alive.item(), atol=1e-5).any()


def test_a_comparison_may_use_the_callers_objects():
    data, half = read("colon_years"), 0.5  # noqa: F841
    found = sc.compare_distributions("Surv(Y1, d1) ~ lev5fu + I(half * node4)", data, ["weibull"])
    assert found.table.aic["weibull"] == pytest.approx(2 * 1310.261835 + 8)


def test_a_comparison_keeps_its_colours_and_takes_a_life_table_from_any_frame():
    polars = pytest.importorskip("polars")
    data = sc.datasets.load_mgus2()[:100][["futime", "death", "age", "dxyr"]]
    rates = sc.datasets.load_us_life_table().query("sex == 'F'").drop(columns="sex")
    table, formula = sc.LifeTable(rates, year="dxyr"), "Surv(futime / 12, death) ~ 1"
    frame = polars.DataFrame(data.to_dict("list"))

    def compared(names, rows=frame, **options):
        return sc.compare_distributions(formula, rows, names, rounding="exact", **options)

    def lines(comparison, **asked):
        return {line.get_label(): line for line in comparison.plot(60, **asked).axes[0].lines}

    both = compared(["lognormal", "weibull"])
    floored = lines(both, expected=table)
    for name, fit in both.fits.items():
        assert floored[name].get_color() == lines(compared([name]))[name].get_color()
        with pytest.warns(sc.ExtrapolationWarning):
            right = fit.predict(data, 60, "survival", average=True, expected=table).alive.item()
        assert floored[name].get_ydata()[-1] == pytest.approx(right, abs=1e-4)
    assert lines(both)["lognormal"].get_ydata()[-1] > 0.01 > floored["lognormal"].get_ydata()[-1]
    lazy, eager = (compared(["weibull"], rows, expected=table) for rows in (frame.lazy(), data))
    assert lazy.table.aic.item() == pytest.approx(eager.table.aic.item())


class Power(sc.CustomBaseline):
    parameters = {"log_alpha": 0.0}  # noqa: RUF012

    def log_shape(self, t, log_alpha):
        return (np.exp(log_alpha) - 1) * np.log(t)


class Bent(sc.CustomBaseline):
    parameters = {"a": 0.1, "b": 0.2}  # noqa: RUF012

    def log_shape(self, t, a, b):
        return np.sin(a * t) * np.exp(b)


class Hump(sc.CustomBaseline):
    parameters = {"log_peak": 0.0}  # noqa: RUF012

    def __init__(self, power=1.0):
        self.power = power

    def log_shape(self, t, log_peak):
        return self.power * np.log(t) - t / np.exp(log_peak)


def death_under(baseline, unit=1.0, right="x"):
    formula, data = f"Surv(Y2 * {unit}, d2) ~ {right}", cohort(200, late=False)
    return sc.MultiState.from_formula(formula, data, baseline=baseline).fit()


def test_a_baseline_of_ones_own_is_loaded_with_its_attributes_and_its_own_shape(
    tmp_path, monkeypatch
):
    fit = death_under(Hump(power=2))
    fit.save(tmp_path / "fit")
    log_rate, log_peak, _ = fit.params
    total = integrate.quad(lambda t: t**2 * np.exp(log_rate - t / np.exp(log_peak)), 0, 3)[0]
    monkeypatch.setitem(sc.CustomBaseline._defined, "Hump", [Hump])
    changed = type("Hump", (Hump,), {"log_shape": lambda self, t, log_peak: log_peak * t})
    found = sc.load(tmp_path / "fit").predict({"x": 0}, [3], "survival")
    assert_allclose(found, np.exp(-total), 1e-6)
    monkeypatch.setitem(sc.CustomBaseline._defined, "Hump", [changed])
    with pytest.raises(ValueError, match="the log_shape that it had"):
        sc.load(tmp_path / "fit")


def test_a_baseline_of_ones_own_is_fitted_in_days_from_starting_values_in_years():
    years, days = death_under(Hump()), death_under(Hump(), unit=365.25)
    assert_allclose(days.params, years.params + np.log(365.25) * np.array([-2, 1, 0]), 1e-5)


def test_a_baseline_of_ones_own_is_tested_only_against_what_it_is_known_to_contain():
    hump, constant = death_under(Hump(), right="x + z"), death_under("exponential")
    assert death_under(Power()).compare_lr_test(constant).df == 1
    assert hump.compare_lr_test(death_under(Hump())).df == 1
    for other in (constant, death_under(Hump(power=2))):
        with pytest.raises(ValueError, match="no special case"):
            hump.compare_lr_test(other)


def test_a_baseline_of_ones_own_is_fitted_saved_and_predicted_as_ours_is(tmp_path, monkeypatch):
    data, person = cohort(200), {"x": 1, "z": 0}
    own, ours = (model_of(data, "weibull", baseline=form).fit() for form in (Power(), "weibull"))
    shared = ours.params.index.intersection(own.params.index)
    assert_allclose(
        [own.params[shared], own.bse[shared]], [ours.params[shared], ours.bse[shared]], 1e-4
    )
    own.save(tmp_path / "fit")
    found, right = (fit.get_prediction(person, [3]) for fit in (sc.load(tmp_path / "fit"), ours))
    assert_allclose(found.summary_frame(), right.summary_frame(), atol=1e-5)
    monkeypatch.delitem(sc.CustomBaseline._defined, "Power")
    with pytest.raises(ValueError, match="Define that subclass"):
        sc.load(tmp_path / "fit")


def test_the_hessian_of_a_baseline_of_ones_own_has_its_cross_terms():
    model = sc.MultiState.from_formula("Surv(L, Y2, d2) ~ x", cohort(60), baseline=Bent())
    params, steps = np.array([-2, 0.2, 0.1, 0.3]), 1e-4 * np.eye(4)
    slopes = [(model.score(params + step) - model.score(params - step)) / 2e-4 for step in steps]
    assert_allclose(model.hessian(params), slopes, 1e-4)


def test_what_ever_happens_is_refused_only_where_a_frailty_leaves_many_alive():
    data = cohort(100)
    for distribution, frailty in (("loglogistic", None), ("weibull", "gamma")):
        model = model_of(data, distribution, frailty=frailty)
        with pytest.warns(sc.ExtrapolationWarning):
            ever = model.predict(some_params(model), {"x": 0, "z": 0}, times=np.inf)
        assert ever.iloc[0, 2:].sum() == pytest.approx(1, abs=1e-5)
    model = model_of(data, "loglogistic")
    with pytest.raises(ValueError, match="Give finite times"):
        model.predict(some_params(model), {"x": 0, "z": 0}, times=[1, np.inf])


def test_spells_have_the_extrapolations_of_the_same_people_in_one_row():
    data = cohort(300, late=False)
    options = {"frailty": None, "clock": "markov"}
    wide = sc.compare_distributions(f"{Y} ~ z", data, "weibull", **options)
    long = sc.compare_distributions(f"{SPELL} ~ z", as_spells(data), "weibull", id="id", **options)
    for first, second in zip(wide.plot(by="z").axes, long.plot(by="z").axes, strict=True):
        fitted = [
            next(line for line in axes.lines if len(line.get_ydata()) == 61)
            for axes in (first, second)
        ]
        np.testing.assert_allclose(fitted[0].get_ydata(), fitted[1].get_ydata(), atol=1e-4)
