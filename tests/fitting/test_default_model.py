"""The default baseline and clock give the right numbers, and all that a Weibull fit gives."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import (
    LY,
    SPELL,
    Y,
    as_spells,
    assert_same_fit,
    cohort,
    differences,
    expected_warnings,
    read,
    text,
)
from scipy.integrate import quad, simpson
from scipy.special import ndtri_exp

import semicompreg as sc
from semicompreg.hazards._smooth import TrendingHazard


def default(data, right="x", response=LY, **options):
    return sc.IllnessDeath.from_formula(f"{response} ~ {right}", data, **options).fit()


def observed(illness, death, later, end, entry=0.0, **columns):
    death = np.where(illness < death, later, death)
    end = np.minimum(death, end)
    times = {"L": entry, "Y1": np.minimum(illness, end), "d1": illness < end, "Y2": end}
    return pd.DataFrame(times | {"d2": death == end} | columns).query("L < Y1")


def ageing(n, seed=0, theta=0.0, on_illness=0.0, entry=20.0, years=12.0, x=None):
    """Gompertz hazards on the Markov clock. The exposure x acts on the illness alone."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(0, entry, n)
    x = rng.binomial(1, 0.5, n) if x is None else x(entry, rng)
    frailty = rng.gamma(1 / theta, theta, n) if theta else 1.0

    def after(time, rate):
        return 10 * np.log(np.exp(time / 10) + rng.exponential(size=n) / (10 * frailty * rate))

    illness = after(0.0, 0.01 * np.exp(on_illness * x))
    return observed(illness, after(0.0, 0.01), after(illness, 0.03), entry + years, entry, x=x)


def constant(n, seed, rates=(1.0, 0.5, 5.0)):
    rng = np.random.default_rng(seed)
    frailty, x = rng.gamma(1, 1, n), rng.binomial(1, 0.5, n)
    illness, death, stay = rng.exponential(size=(3, n)) / np.outer(rates, frailty)
    illness /= np.exp(0.5 * x)
    return observed(illness, death, illness + stay, 3.0, x=x)


@pytest.fixture(scope="module")
def usual():
    return default(cohort(500), "x + z")


class TestBaseline:
    KNOTS = np.array([0.2, 0.7, 1.5, 2.5, 4.0, 6.0, 8.0, 10.0])

    def coefficients(self, hazard, log_hazard):
        times = np.geomspace(0.2, 10, 300)
        basis = hazard.at(times)(np.zeros(10)).jacobian
        return np.linalg.lstsq(basis.T, log_hazard(times), rcond=None)[0]

    @pytest.mark.parametrize(("b", "c"), [(0.7, 0.0), (0.0, 0.2), (-0.5, 0.1)])
    def test_its_family_has_no_penalty_and_goes_on_beyond_the_data(self, b, c):
        hazard = TrendingHazard(self.KNOTS)
        params = self.coefficients(hazard, lambda t: -2 + b * np.log(t) + c * t)
        assert np.abs(hazard.roughness @ params).max() < 2e-3
        later = np.array([10.5, 20, 45])
        found = hazard.at(later)(params).value
        np.testing.assert_allclose(found, -2 + b * np.log(later) + c * later, atol=0.01)
        hump = self.coefficients(hazard, lambda t: -(np.log(t) ** 2))
        assert np.abs(hazard.roughness @ hump).max() > 0.1

    def test_a_falling_trend_goes_on_as_a_power_of_time(self):
        hazard = TrendingHazard(self.KNOTS)
        params = self.coefficients(hazard, lambda t: np.log(t) - 0.05 * t)
        later = np.array([20, 1e4])
        right = np.log(10) - 0.5 + 0.5 * np.log(later / 10)
        np.testing.assert_allclose(hazard.log_rates(params, later)[0], right, atol=0.01)

    @pytest.mark.parametrize("c", [-0.01, 0, 0.01])
    def test_a_steep_fall_goes_on_as_a_gentle_one(self, c):
        hazard = TrendingHazard(self.KNOTS)
        params = self.coefficients(hazard, lambda t: -1.5 * np.log(t) + c * t)
        later = np.array([40, 1e3])
        right = -1.5 * np.log(10) + 10 * c - 0.5 * np.log(later / 10)
        np.testing.assert_allclose(hazard.at(later)(params).value, right, atol=0.01)

    def test_a_steep_fall_leaves_no_one_alive_for_ever(self):
        data = read("ebmt4").rename(columns={"rel.s": "d1", "srv.s": "d2"})
        with expected_warnings():
            result = default(data, "1", "Surv3(rel, d1, srv, d2)", frailty=None)
        with pytest.warns(sc.ExtrapolationWarning):
            years = result.predict({}, which="life_expectancy", state="ill", start=365)
        assert 0 < years.total.item() < 50 * 365

    @pytest.mark.parametrize(("slope", "seen"), [(-0.1, True), (0.05, True), (-0.02, False)])
    def test_its_integrals_and_their_derivatives(self, slope, seen):
        hazard, rng = TrendingHazard(self.KNOTS, seen_from_zero=seen), np.random.default_rng(0)
        params = self.coefficients(hazard, lambda t: slope * t - 4) + rng.normal(0, 0.02, 10)
        weights, times = rng.normal(size=7), np.array([0.01, 3, 20, 90])
        np.testing.assert_allclose(
            hazard.log_rates(params, times)[0], hazard.at(times)(params).value
        )
        start, stop = np.array([0, 3, 9, 12, 30.0]), np.array([5, 14, 10, 20, 80.0])
        start, stop = np.append(start, [0, 1e-3]), np.append(stop, [0.02, 0.6])
        value = hazard.over(start, stop)(params).value
        np.testing.assert_allclose(hazard.integral(params, start, stop), value, rtol=1e-10)

        def rate(time):
            return np.exp(hazard.at(np.array([time]))(params).value[0])

        right = [
            quad(rate, a, b, points=hazard.breaks[(hazard.breaks > a) & (hazard.breaks < b)])[0]
            for a, b in zip(start, stop, strict=True)
        ]
        over = hazard.over(start, stop)
        found = over(params)
        np.testing.assert_allclose(found.value, right, rtol=1e-7)
        slopes = differences(lambda p: over(p).value, params)
        np.testing.assert_allclose(found.jacobian.T, slopes, atol=1e-7)
        bends = differences(lambda p: over(p).jacobian @ weights, params)
        np.testing.assert_allclose(found.curvature(weights), bends, atol=1e-6)

    def test_a_hump_invents_no_frailty(self):
        rng, n = np.random.default_rng(0), 8000
        x = rng.binomial(1, 0.5, n)
        illness = np.exp(1.6 - 0.9 * ndtri_exp(-rng.exponential(size=n) / 2**x))
        later = illness + rng.lognormal(0.7, 0.9, n)
        data = observed(illness, rng.exponential(30, n), later, 10, x=x)
        result = default(data)
        assert result.theta < 0.15 < 0.3 < default(data, baseline="weibull").theta
        assert result.params["h1.x"] == pytest.approx(np.log(2), abs=0.1)

    def test_ageing_is_followed_within_the_data_and_beyond(self):
        result = default(ageing(8000, entry=10, years=8), "1", frailty=None)
        assert result.predict(times=[10]).healthy.iloc[0] == pytest.approx(
            np.exp(-0.2 * np.expm1(1)), abs=0.02
        )
        with pytest.warns(sc.ExtrapolationWarning):
            later = result.get_prediction(times=[25])
        error = later.predicted.healthy.iloc[0] - np.exp(-0.2 * np.expm1(2.5))
        assert abs(error) < 2.5 * later.se.healthy.iloc[0] < 0.1

    @pytest.mark.slow
    def test_ageing_hides_no_frailty(self):
        cohorts = [ageing(4000, seed, theta=1, on_illness=0.5) for seed in range(10)]
        assert np.mean([default(d, clock="markov").theta for d in cohorts]) == pytest.approx(
            1, abs=0.4
        )

    def test_age_does_not_confound_a_multi_state_model(self):
        data = ageing(6000, x=lambda entry, rng: 1 * (rng.random(len(entry)) < entry / 20))
        result = sc.MultiState.from_formula(f"{SPELL} ~ x", as_spells(data), id="id").fit()
        assert abs(result.tvalues["healthy_to_dead.x"]) < 2.5

    @pytest.mark.parametrize("frailty", [None, "gamma"])
    def test_constant_intensities_can_be_tested(self, frailty):
        def pvalue(data, transition=None):
            options = {"id": "id", "frailty": frailty}
            result = sc.MultiState.from_formula(f"{SPELL} ~ x", as_spells(data), **options).fit()
            return result.test_constant_intensities(transition).pvalue

        with expected_warnings():
            assert pvalue(ageing(1500), "healthy_to_dead") < 1e-6
            assert (pvalue(constant(1500, 0).assign(L=0.0)) > 0.05) == bool(frailty)

    def test_a_transition_with_few_events_is_weibull(self):
        data = cohort(60, theta=0, late=False)
        dead = data.index[(data.d1 == 0) & (data.d2 == 1)]
        data.loc[dead[3:], "d2"] = 0
        with expected_warnings():
            result = default(data, "1", Y)
        forms = result.model.baselines
        assert result.converged and forms["h2"] == sc.Weibull() != forms["h1"]

    @pytest.mark.parametrize("seed", [4, 8, 15, 24])
    def test_the_hazard_before_everyones_entry_does_not_explode(self, seed):
        """The spline's own slope at its first knot gave effects of up to 17 in such cohorts."""
        rng = np.random.default_rng(seed)
        frailty, x = rng.gamma(1, 1, 1500), rng.binomial(1, 0.5, 1500)
        illness, death, stay = (
            scale * (rng.exponential(size=1500) / (frailty * np.exp(effect * x))) ** (1 / shape)
            for scale, shape, effect in ((6, 0.8, 0.5), (10, 1.2, -0.3), (3, 1, 0.2))
        )
        entry = rng.uniform(0.2, 3, 1500)
        data = observed(illness, death, illness + stay, entry + 8, entry, x=x).head(400)
        result = default(data, clock="semi-markov")
        assert result.params["h1.x"] == pytest.approx(0.5, abs=1) and result.bse["h1.x"] < 1.5
        with expected_warnings():
            healthy = result.get_prediction({"x": 0}, 3).summary_frame().iloc[0]
        assert healthy.ci_lower < 1 / (1 + 0.5**0.8 + 0.3**1.2) < healthy.ci_upper < 0.95

    def test_a_level_without_events_is_a_boundary(self):
        data = cohort(400, seed=6).assign(k=lambda d: 1 * ((d.d1 == 0) & (d.index % 2 == 0)))
        with pytest.warns(sc.BoundaryWarning):
            assert "h1.k" in default(data, "k | 1 | 1").at_boundary

    def test_it_keeps_some_freedom_where_the_data_show_no_bend(self, usual):
        assert (usual.smooth_terms().edf > 3.3).all()

    def test_life_expectancy_is_the_integral_of_survival(self, usual):
        times, person = np.linspace(0, 8, 401) ** 2 / 8, {"x": 0, "z": 1}
        alive = usual.predict(person, times, "survival").alive
        years = usual.predict(person, 8, "life_expectancy").total.item()
        assert years == pytest.approx(simpson(alive, x=times), abs=1e-6)

    def test_a_small_stratum_has_no_trend(self):
        data = cohort(400).assign(site=lambda d: d.index < 8)
        built = sc.IllnessDeath.from_formula(f"{LY} ~ strata(site) | 1 | 1", data, clock="markov")
        assert [form.trend for form in built.baselines.values()] == [False, True, True]

    def test_the_summary_has_no_spline_coefficients(self, usual):
        assert "spline_" not in text(usual) and "Baseline: smooth" in text(usual)


class TestClock:
    def test_age_is_chosen_where_death_depends_on_age(self):
        result = default(ageing(5000, on_illness=np.log(4), entry=10, years=30))
        assert result.model.clock == "markov" and abs(result.tvalues["h3.x"]) < 2.5

    @pytest.mark.parametrize("baseline", ["smooth", "weibull"])
    def test_it_is_the_fit_with_the_lower_aic_and_the_summary_has_the_margin(self, baseline):
        data = cohort(500)
        chosen = default(data, baseline=baseline)
        better, worse = sorted(
            (default(data, baseline=baseline, clock=c) for c in ("markov", "semi-markov")),
            key=lambda result: result.aic,
        )
        assert chosen.model.clock == better.model.clock
        assert_same_fit(chosen, better)
        assert f"Markov, by {worse.aic - better.aic:.1f}." in text(chosen)
        assert text(copy.deepcopy(chosen)) == text(chosen) and "lower AIC" not in text(better)

    def test_cox_baselines_take_the_clock_of_smooth_ones(self):
        data = ageing(1500, entry=10, years=30)
        result = default(data, baseline="cox", frailty=None)
        assert result.model.clock == "markov" and "a model with smooth baselines" in text(result)
        assert result.model.baselines["h3"] == sc.Cox("efron")

    def test_each_transition_of_a_multi_state_model_has_its_own(self):
        truth = {"a_to_b": (-1, 0), "b_to_c": (-2, 0.7), "c_to_d": (-4, 0.9)}
        params = {f"{move}.log_kappa": pair[0] for move, pair in truth.items()}
        params |= {f"{move}.log_alpha": pair[1] for move, pair in truth.items()}
        clocks = {"a_to_b": "markov", "b_to_c": "semi-markov", "c_to_d": "markov"}
        moves = [tuple(move.split("_to_")) for move in truth]
        rows = sc.simulate_multistate(
            600, params, moves, baseline="weibull", clock=clocks, end=12, rng=0
        )
        build = sc.MultiState.from_formula
        result = build(f"{SPELL} ~ 1", rows, id="id").fit()
        assert result.model.clocks == clocks
        other = build(f"{SPELL} ~ 1", rows, id="id", clock=clocks | {"b_to_c": "markov"}).fit()
        assert f"b_to_c is semi-Markov, by {other.aic - result.aic:,.1f};" in text(result)

    def test_it_is_markov_where_the_time_of_entering_is_unknown(self):
        rows = as_spells(cohort(400, prevalent=True))
        result = sc.MultiState.from_formula(f"{SPELL} ~ x", rows, id="id").fit()
        assert set(result.model.clocks.values()) == {"markov"}
        assert "Only one clock could be fitted" in text(result)

    def test_cuts_that_suit_one_clock_settle_it(self):
        data = cohort(300)
        data[["L", "Y1", "Y2"]] += 50
        result = default(data, baseline={"h3": sc.Piecewise([1, 2])}, frailty=None)
        assert result.model.clock == "semi-markov"

    def test_the_data_warn_once(self):
        data = cohort(200)
        tied = data.index[(data.d1 == 1) & (data.d2 == 1)][:2]
        data.loc[tied, "Y1"] = data.Y2
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            sc.IllnessDeath.from_formula(f"{LY} ~ x", data, baseline="weibull")
        assert [warning.category for warning in said] == [sc.TieWarning]

    def test_folds_keep_it(self):
        data, clocks = constant(300, 0), []

        def fit(model):
            clocks.append(model.clock)
            return model.fit()

        options = {"baseline": "weibull", "frailty": None}
        formula = f"{Y} ~ x"
        sc.cross_validate(sc.IllnessDeath, formula, data, times=1, fit=fit, rng=0, **options)
        assert set(clocks) == {sc.IllnessDeath.from_formula(formula, data, **options).clock}


class TestAnUndecidedClock:
    """Constant hazards fit both clocks."""

    OPTIONS = {"baseline": "weibull", "response": Y}  # noqa: RUF012

    @pytest.mark.filterwarnings("ignore:The likelihood takes subjects as independent")
    @pytest.mark.parametrize(
        "errors", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}]
    )
    def test_theta_has_the_hull_of_the_intervals_and_the_weaker_test(self, errors):
        data = constant(300, 1).assign(site=lambda d: d.index % 12)
        chosen, *both = (
            sc.IllnessDeath.from_formula(f"{Y} ~ x", data, baseline="weibull", clock=c).fit(
                **errors
            )
            for c in ("auto", "markov", "semi-markov")
        )
        limits = np.array([each.profile_conf_int("theta") for each in both])
        hull = limits[:, 0].min(), limits[:, 1].max()
        assert np.ptp(limits, axis=0).min() > 0.01
        assert chosen.profile_conf_int("theta") == pytest.approx(hull, abs=1e-4)
        assert chosen.test_frailty().pvalue == pytest.approx(
            max(each.test_frailty().pvalue for each in both), rel=1e-3
        )
        chosen.remove_data()
        np.testing.assert_allclose(np.exp(chosen.conf_int().loc["log_theta"]), hull, atol=1e-4)
        assert "do not rule out the other clock" in text(chosen)
        assert "rule out" not in text(both[0])

    def test_a_clear_choice_stands_alone(self):
        result = default(ageing(3000, years=25), baseline="gompertz")
        assert "rule out" not in text(result)

    def test_pooling_refits_those_that_chose_otherwise(self):
        cohorts = [constant(300, seed).head(290) for seed in range(7)]
        fits = [default(data, **self.OPTIONS) for data in cohorts]
        clocks = [each.model.clock for each in fits]
        usual = max(clocks, key=clocks.count)
        assert len(set(clocks)) == 2
        right = sc.pool([default(data, clock=usual, **self.OPTIONS) for data in cohorts])
        np.testing.assert_allclose(sc.pool(fits).params, right.params, atol=1e-5)


class TestLikelihoodRatio:
    @pytest.mark.parametrize("spells", [False, True])
    def test_rounded_times_are_the_same_whoever_leaves_out_the_incomplete_rows(self, spells):
        data = cohort(400, late=False)
        data[["Y1", "Y2"]] = np.ceil(4 * data[["Y1", "Y2"]])
        data.loc[::30, "z"] = np.nan
        kind, response, options = sc.IllnessDeath, Y, {"baseline": "weibull", "frailty": None}
        if spells:
            data, kind, response = as_spells(data), sc.MultiState, SPELL
            options["id"] = "id"
        with expected_warnings():
            larger = kind.from_formula(f"{response} ~ x + z", data, **options).fit()
            smaller, same = (
                kind.from_formula(f"{response} ~ {right}", data.dropna(subset="z"), **options).fit()
                for right in ("x", "x + z")
            )
        assert "spread within" in text(larger) and larger.llf == pytest.approx(same.llf, abs=1e-7)
        assert larger.compare_lr_test(smaller).df == 3

    def test_it_is_near_walds_test_with_or_without_the_rows(self, usual):
        smaller = default(cohort(500), "x")
        test = usual.compare_lr_test(smaller)
        wald = usual.wald_test("h1.z = 0, h2.z = 0, h3.z = 0", scalar=True).statistic
        assert test.df == 3 and test.statistic == pytest.approx(wald, rel=0.05)
        smaller.remove_data()
        assert usual.compare_lr_test(smaller).statistic == pytest.approx(test.statistic, abs=0.02)

    def test_few_events_bring_bartletts_factor_only_beside_a_smooth_fits_frailty(self):
        data = cohort(150)
        held = {"baseline": sc.Smooth(penalty=10.0), "clock": "markov"}
        for options, corrected in (
            (held, True),
            (held | {"frailty": None}, False),
            (held | {"baseline": "weibull"}, False),
        ):
            full, small = (default(data, terms, **options) for terms in ("x + z", "z"))
            twice_the_gain = 2 * (full._estimate.objective - small._estimate.objective)
            factor = 1 + (full.edf - 1.5) / (data.d1.sum() + data.d2.sum()) if corrected else 1
            statistic = full.compare_lr_test(small).statistic
            assert statistic == pytest.approx(twice_the_gain / factor, rel=1e-4)

    def test_it_is_the_test_of_frailty_and_agrees_with_the_profile(self, usual):
        plain = default(cohort(500), "x + z", frailty=None)
        assert usual.compare_lr_test(plain) == pytest.approx(usual.test_frailty(), abs=1e-4)
        limit = usual.profile_conf_int("h1.x")[0]
        held = usual.model.fit_constrained(f"h1.x = {limit}")
        assert usual.compare_lr_test(held).pvalue == pytest.approx(0.05, abs=1e-4)

    def test_a_smaller_fit_that_chose_the_other_clock_is_moved(self):
        data = ageing(800, on_illness=2.0, entry=10, years=30)
        full = default(data, clock="semi-markov", frailty=None)
        chosen, same = (default(data, "1", clock=c, frailty=None) for c in ("auto", "semi-markov"))
        assert chosen.model.clock == "markov"
        assert full.compare_lr_test(chosen) == pytest.approx(full.compare_lr_test(same))
        with pytest.raises(ValueError, match="clock"):
            full.compare_lr_test(default(data, "1", clock="markov", frailty=None))

    def test_fits_that_differ_in_a_penalised_curve_are_refused(self, usual):
        with pytest.raises(ValueError, match=r"penalised curve h1\.baseline"):
            usual.compare_lr_test(default(cohort(500), "x", baseline="weibull"))


class TestCoxWithAFrailtyOnTheMarkovClock:
    def test_the_baselines_are_smooth_unless_they_are_named(self):
        data = constant(300, 0)
        result = default(data, baseline="cox", clock="markov")
        assert {type(form) for form in result.model.baselines.values()} == {sc.Smooth}
        assert "replaced by smooth ones, since on the Markov clock in h3" in text(result)
        named = default(data, baseline=dict.fromkeys(["h1", "h2", "h3"], "cox"), clock="markov")
        assert isinstance(named.model.baselines["h3"], sc.Cox)

    @pytest.mark.slow
    def test_theta_is_not_biased(self):
        fits = [default(constant(1000, seed), baseline="cox", clock="markov") for seed in range(16)]
        assert np.mean([result.theta for result in fits]) == pytest.approx(1, abs=0.35)
