"""The likelihood of recurrent events, its inputs, and what is done with a fit."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import assert_derivatives, assert_same_fit, expected_warnings, read, text
from hypothesis import given
from hypothesis import strategies as st
from recurrences import RECURRENT, TRUTH, log_likelihoods, recurrences

import semicompreg as sc

DATA = recurrences(150)
PLAIN = {"id": "id", "baseline": "weibull", "clock": "markov"}


def build(data=DATA, right="z + x", **options):
    return sc.RecurrentEvents.from_formula(f"{RECURRENT} ~ {right}", data, **PLAIN | options)


@pytest.fixture(scope="module")
def usual():
    return build().fit()


def untidy_rows(data):
    """With gaps, a covariate that changes, and deaths at the time of an event."""
    data = data.copy()
    later = data.id.duplicated()
    data.loc[later & (data.index % 4 == 0), "start"] += 0.1 * (data.stop - data.start)
    data["x"] += 0.3 * later * np.cos(data.index)
    data.loc[(data.death == 1) & (data.id % 2 == 0), "event"] = 1
    return data


class TestLikelihood:
    @pytest.mark.parametrize(
        ("frailty", "loading", "theta", "clock", "frailty_at"),
        [
            ("gamma", None, 0.8, "markov", "origin"),
            ("gamma", None, 0.8, "markov", "entry"),
            ("gamma", 0.4, 0.8, "markov", "origin"),
            ("gamma", -0.7, 0.02, "semi-markov", "origin"),
            ("gamma", 2.5, 12.0, "markov", "origin"),
            ("gamma", 0.2, 40.0, "semi-markov", "origin"),
            ("lognormal", None, 2.0, "semi-markov", "origin"),
            ("lognormal", 1.6, 0.8, "markov", "origin"),
            ("inverse-gaussian", None, 3.0, "markov", "origin"),
            (None, None, 1.0, "semi-markov", "origin"),
        ],
    )
    def test_it_equals_quadrature(self, frailty, loading, theta, clock, frailty_at):
        data = untidy_rows(recurrences(30, late=clock == "markov"))
        params = TRUTH | {"log_theta": np.log(theta), "death.loading": loading or 1.0}
        built = build(
            data, frailty=frailty, loadings=bool(loading), clock=clock, frailty_at=frailty_at
        )
        given = pd.Series(params)[built.exog_names]
        right = log_likelihoods(
            params, data, frailty, gap_time=clock != "markov", from_origin=frailty_at == "origin"
        )
        np.testing.assert_allclose(built.loglikeobs(given), right, atol=1e-6)

    @pytest.mark.parametrize("options", [{}, {"loadings": True}, {"frailty": "lognormal"}])
    def test_its_derivatives(self, options):
        built = build(untidy_rows(recurrences(30, late=True)), **options)
        assert_derivatives(built, pd.Series(TRUTH | {"death.loading": 0.6})[built.exog_names])

    @pytest.mark.parametrize("frailty", ["gamma", "lognormal", "inverse-gaussian"])
    @pytest.mark.parametrize("loadings", [False, True])
    def test_hundreds_of_events_in_one_subject(self, frailty, loadings):
        params = TRUTH | {"event.log_kappa": 4.0, "death.loading": 0.5 if loadings else 1.0}
        data = recurrences(12, params=params)
        assert data.groupby("id").event.sum().max() > 200
        built = build(data, frailty=frailty, loadings=loadings)
        found = built.loglikeobs(pd.Series(params)[built.exog_names])
        np.testing.assert_allclose(found, log_likelihoods(params, data, frailty), atol=1e-6)

    def test_the_bladder_trial_by_direct_maximisation(self):
        data = sc.datasets.load_bladder()
        data["thiotepa"] = 1 * (data.treatment == "thiotepa")
        fit = build(data, "thiotepa + number", rounding="exact", loadings=True).fit()
        assert fit.llf == pytest.approx(-867.881622, abs=1e-5)
        names = ["event.thiotepa", "death.thiotepa", "log_theta", "death.loading"]
        np.testing.assert_allclose(fit.params[names], [-0.59006, 0.32261, 0.09955, 0.19454], 1e-3)
        np.testing.assert_allclose(fit.bse[names], [0.30076, 0.39618, 0.26307, 0.26455], 1e-3)
        equal = build(data, "thiotepa + number", rounding="exact").fit()
        assert equal.llf == pytest.approx(-870.4578476, abs=1e-5)
        assert fit.test_loadings().statistic == pytest.approx(2 * (fit.llf - equal.llf), 1e-5)

    def test_without_a_frailty_it_is_coxph_clustered_by_subject(self):
        right = "chemo + female + dukesC + dukesD"
        fit = build(read("readmission"), right, baseline="cox", frailty=None, clock="auto").fit()
        assert fit.model.clock == "markov"
        np.testing.assert_allclose(fit.params[:2], [-0.2669829284, -0.4994465971], 1e-6)
        np.testing.assert_allclose(fit.bse[:2], [0.1666546668, 0.1685033326], 1e-5)

    def test_a_cox_fit_is_the_limit_of_fine_bands(self):
        data = recurrences(400, seed=3)
        cox = build(data, baseline="cox").fit()
        with expected_warnings():
            banded = build(data, baseline=sc.Piecewise(30)).fit()
        np.testing.assert_allclose(cox.params, banded.params[cox.params.index], atol=0.02)
        np.testing.assert_allclose(cox.bse, banded.bse[cox.params.index], rtol=0.02)

    @pytest.mark.parametrize("gap_time", [False, True])
    def test_the_default_finds_the_clock(self, gap_time):
        data = recurrences(400, gap_time=gap_time)
        fit = sc.RecurrentEvents.from_formula(f"{RECURRENT} ~ z + x", data, id="id").fit()
        assert fit.model.clock == ("semi-markov" if gap_time else "markov")
        assert (abs(fit.params - pd.Series(TRUTH)) / fit.bse).max() < 3
        assert "was chosen, as its AIC" in text(fit)


class TestRows:
    @given(st.integers(0, 1000))
    def test_their_order_and_where_they_are_cut_change_nothing(self, usual, seed):
        rng = np.random.default_rng(seed)
        cut = DATA.start + rng.uniform(0.1, 0.9, len(DATA)) * (DATA.stop - DATA.start)
        parts = DATA.assign(stop=cut, event=0, death=0), DATA.assign(start=cut)
        data = pd.concat(parts).sample(frac=1, random_state=seed)
        assert build(data).loglike(usual.params) == pytest.approx(usual.llf)

    @pytest.mark.parametrize("clock", ["markov", "semi-markov"])
    def test_an_ending_in_an_empty_row_of_its_own(self, clock):
        data = untidy_rows(DATA)
        deaths = data[data.death == 1]
        apart = pd.concat([deaths.assign(start=deaths.stop, event=0), data.assign(death=0)])
        fit = build(apart, clock=clock).fit()
        assert_same_fit(fit, build(data, clock=clock).fit())
        assert "left out" not in text(fit).lower()

    def test_two_events_at_one_time_both_count(self):
        again = DATA[DATA.event == 1].iloc[:5]
        with pytest.warns(sc.TieWarning, match="for 2 subjects|for [3-5] subjects"):
            fit = build(pd.concat([DATA, again.assign(start=again.stop)])).fit()
        assert f"{DATA.event.sum() + 5} events" in text(fit)

    def test_words_and_text_give_the_same_fit(self, usual):
        data = DATA.assign(
            event=DATA.event.map({0: "no", 1: "Yes "}),
            death=DATA.death.astype("boolean"),
            id=DATA.id.map("p{:03}".format),
            stop=DATA.stop.map(repr),
        )
        assert_same_fit(build(data).fit(), usual)

    def test_arrays_give_the_same_fit(self, usual):
        response = sc.Recurrent(DATA.start, DATA.stop, DATA.event, DATA.death)
        options = PLAIN | {"id": DATA.id}
        assert_same_fit(sc.RecurrentEvents(response, DATA[["z", "x"]], **options).fit(), usual)

    @pytest.mark.parametrize("frailty", ["gamma", None])
    def test_frequencies_are_copies_of_subjects(self, frailty):
        twice = pd.concat([DATA, DATA[DATA.id % 3 == 0].assign(id=lambda d: d.id + 1000)])
        counted = build(DATA, freq_weights=1 + (DATA.id % 3 == 0), frailty=frailty)
        assert_same_fit(counted.fit(), build(twice, frailty=frailty).fit())

    def test_an_incomplete_row_ends_the_follow_up_of_a_frailty(self):
        row = DATA.index[DATA.id.duplicated() & (DATA.event == 1)][0]
        gappy = DATA.assign(x=DATA.x.mask(DATA.index == row))
        later = (DATA.id == DATA.id[row]) & (DATA.index >= row)
        assert_same_fit(build(gappy).fit(), build(DATA[~later]).fit())
        alone = build(DATA.drop(index=row), frailty=None)
        assert_same_fit(build(gappy, frailty=None).fit(), alone.fit())

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            (lambda d: pd.concat([d, d[d.id == 7]]), r"Rows overlap for 1 subject \(7\)"),
            (lambda d: d.assign(start=0.0, stop=d.stop - d.start), "not from the last event"),
            (lambda d: d.assign(death=d.groupby("id").death.transform("max")), "row after death"),
            (lambda d: d.assign(start=d.start.mask(d.death == 1, d.stop)), "follows a gap"),
            (lambda d: d.assign(event=d.event + 2 * d.death), "event must be 0/1"),
            (lambda d: d.assign(death=d.death.replace(0, np.nan)), "fill it with 0"),
            (lambda d: d.assign(start=d.stop, stop=d.start), "start is later than stop"),
            (lambda d: d.assign(death=0), "No row ends in death"),
        ],
    )
    def test_bad_rows_are_named(self, change, message):
        with pytest.raises(sc.DataError, match=message):
            build(change(DATA))

    def test_what_is_needed_is_asked_for(self):
        with pytest.raises(sc.DataError, match="needs id="):
            build(id=None)
        late = recurrences(late=True)
        with pytest.raises(sc.DataError, match="time since the last event is not known"):
            build(late, clock="semi-markov")
        assert build(late, clock="auto").clock == "markov"
        with pytest.raises(sc.DataError, match="goes to the models of recurrent events"):
            sc.MultiState.from_formula(f"{RECURRENT} ~ z", DATA)

    def test_long_gaps_warn_where_there_is_a_frailty(self):
        data = DATA.assign(start=DATA.start.mask(DATA.start > 0, (DATA.start + DATA.stop) / 2))
        with pytest.warns(sc.DataWarning, match="as long as the time at risk"):
            build(data)
        assert "has a gap" in text(build(data, frailty=None).fit())

    def test_hospital_stays_must_be_named_before_events_are_predicted(self, usual):
        stay = 0.02 * (DATA.stop - DATA.start) * (DATA.start > 0)
        data, person = DATA.assign(start=DATA.start + stay), {"z": 0, "x": 0}
        with pytest.raises(ValueError, match="gaps='event_free'"):
            build(data).fit().predict(person, 3)
        assert_same_fit(build(data, gaps="event_free").fit(), usual)
        unseen = build(data, gaps="unobserved").fit().predict(person, 3)
        assert unseen.events.item() > usual.predict(person, 3).events.item()

    def test_those_censored_at_entry_are_kept_if_others_die_there(self):
        at_once = pd.DataFrame({"id": [900, 901], "death": [1, 0]})
        data = pd.concat([DATA, at_once.assign(start=0.0, stop=0.0, event=0, z=1, x=0.0)])
        with pytest.warns(sc.TieWarning):
            assert build(data, tie_shift=0.01).nobs == 152

    def test_an_accelerated_time_needs_covariates_that_stay_through_the_events(self):
        data = DATA.assign(x=DATA.x + np.cos(DATA.start))
        with pytest.raises(ValueError, match=r"failure time of death .* covariate that changes"):
            build(data, baseline="lognormal", clock="semi-markov")
        assert build(data, "x | z", baseline="lognormal", clock="semi-markov").fit().converged
        assert build(DATA, "s(x)", baseline="lognormal").fit().converged

    def test_a_count_of_earlier_events_is_fitted_but_not_held_fixed(self):
        data = DATA.assign(order=DATA.groupby("id").cumcount().clip(upper=2))
        fit = build(data, "z + strata(order) | z", frailty=None, baseline="cox").fit()
        with pytest.raises(ValueError, match="order changes with the number of events"):
            fit.predict({"z": 1, "order": 0}, [2])
        with pytest.raises(ValueError, match="order changes with the number of events"):
            fit.simulate(rng=0)


class TestFits:
    @pytest.mark.parametrize(("loading", "how"), [(0.0, "less"), (2.5, "more")])
    def test_a_wrong_loading_is_found(self, usual, loading, how):
        data = recurrences(700, params=TRUTH | {"death.loading": loading})
        assert f"acts {how} strongly on death" in text(build(data).fit())
        assert "strongly on death" not in text(usual)

    def test_the_score_test_of_the_loading_is_near_the_likelihood_ratio(self):
        data = recurrences(1500, params=TRUTH | {"death.loading": 0.75})
        score = build(data).fit().check().table.statistic["loading", "death"]
        ratio = build(data, loadings=True).fit().test_loadings().statistic
        assert score == pytest.approx(ratio, rel=0.25) and ratio > 2

    @pytest.mark.parametrize(
        ("made", "options"),
        [
            ({"late": True}, {}),
            ({"gap_time": True}, {"clock": "semi-markov"}),
            ({"params": TRUTH | {"death.loading": 0.2}}, {"loadings": True}),
        ],
    )
    def test_a_true_model_lies_on_the_observed_curves(self, made, options):
        fit = build(recurrences(2500, **made), **options).fit()
        figure = fit.plot_fit([2, 5], start=0, by="z")
        observed = fit.mean_events([2, 5], by="z")
        for axes, name in zip(figure.axes, ["events", "alive"], strict=True):
            drawn = [line.get_ydata() for line in axes.lines if line.get_linestyle() == "--"]
            distance = np.concatenate(drawn) - observed.predicted[name]
            assert (abs(distance) < 2.5 * observed.se[name]).all()

    def test_the_mean_number_goes_by_the_label_of_the_event(self):
        fit = build(recurrences(100), baseline="weibull", clock="markov").fit()
        figure = fit.set_labels(terms={"event": "Admissions"}).plot_fit([2, 5])
        assert figure.axes[0].get_title() == "Admissions"

    @pytest.mark.parametrize("loadings", [False, True])
    def test_frailties_and_residuals(self, loadings):
        data = recurrences(150, params=TRUTH | {"event.log_kappa": 1.5})
        fit = build(data, loadings=loadings).fit()
        np.testing.assert_allclose(fit.resid_martingale.sum(), 0, atol=1e-3)
        frailty = fit.predict_frailty()
        assert frailty.mean() == pytest.approx(1, abs=1e-4)
        assert frailty.index.name == "id"

    @pytest.mark.parametrize("options", [{"loadings": True}, {"baseline": "cox", "frailty": None}])
    def test_it_is_saved_whole(self, options):
        fit, file = build(**options).fit(), io.BytesIO()
        fit.save(file)
        loaded = sc.load(io.BytesIO(file.getvalue()))
        assert text(loaded) == text(fit)
        assert_same_fit(loaded.model.fit(), fit)

    @pytest.mark.parametrize("clock", ["markov", "semi-markov"])
    def test_the_generator_and_replicas_give_back_the_parameters(self, clock):
        truth = TRUTH | {"death.loading": 0.5}

        def people(rng, size):
            return {"z": rng.integers(2, size=size), "x": rng.normal(size=size)}

        entry = (lambda rng, size: rng.uniform(0, 4, size)) if clock == "markov" else 0.0
        data = sc.simulate_recurrent(3000, truth, people, clock=clock, entry=entry, end=7, rng=0)
        assert data.id.nunique() == 3000
        fit = build(data, clock=clock, loadings=True).fit()
        assert (abs(fit.params - pd.Series(truth)) / fit.bse).max() < 3.5
        again = build(fit.simulate(rng=1), clock=clock, loadings=True).fit()
        assert (abs(again.params - fit.params) / fit.bse).max() < 3.5

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("kind", "frailty"), [("resample", "gamma"), ("parametric", "gamma"), ("resample", None)]
    )
    def test_the_bootstrap_has_about_the_same_errors(self, kind, frailty):
        fit = build(recurrences(400), frailty=frailty).fit()
        drawn = fit.bootstrap(150, kind=kind, rng=0)
        np.testing.assert_allclose(drawn.bse, fit.bse, rtol=0.25)

    @pytest.mark.parametrize(
        "call",
        [
            lambda fit: fit.compare_lr_test(build(right="z", frailty=None).fit()),
            lambda fit: fit.profile_conf_int("event.z"),
            lambda fit: fit.bootstrap(5, kind="parametric"),
            lambda fit: fit.model.fit_map(),
            lambda fit: fit.predict({"z": 0, "x": 0}, 3, start=1, past_events=2),
            lambda fit: fit.predict({"z": 0, "x": 0}, 3, "event_free_survival"),
        ],
    )
    def test_what_takes_the_events_as_independent_needs_a_frailty(self, call):
        with pytest.raises(ValueError, match="would take one person's events as independent"):
            call(build(frailty=None).fit())

    def test_subgroups_have_their_own_fits_and_each_ratio_its_name(self):
        data = DATA.assign(high=DATA.x > 0)
        found = sc.subgroup_effects(f"{RECURRENT} ~ z", data, by="high", id="id")
        alone = build(data[data.high], "z", baseline="cox", frailty=None).fit().hazard_ratios()
        np.testing.assert_allclose(found.xs("True", level="level").estimate, alone.hazard_ratio)
        assert "RR, rate ratio; HR, hazard ratio" in str(found.table())

    def test_the_frailty_can_be_tested_against_the_fit_without_it(self, usual):
        test = usual.compare_lr_test(build(frailty=None).fit())
        assert test.statistic == pytest.approx(usual.test_frailty().statistic)

    @pytest.mark.parametrize(
        "call",
        [
            lambda fit: fit.plot_states(),
            lambda fit: fit.mean_stays(),
            lambda fit: fit.assess(times=2),
            lambda fit: sc.compare_distributions(
                fit.model.formula, DATA, "weibull", id="id"
            ).plot(),
            lambda fit: fit.predict(which="life_expectancy"),
            lambda fit: fit.predict(times=3, which="life_expectancy", discount=0.03),
            lambda fit: build(right="z + onset()"),
            lambda fit: build(baseline={"death": "event"}),
        ],
    )
    def test_refusals(self, usual, call):
        with pytest.raises(ValueError, match="does not go with a model of recurrent events"):
            call(usual)


def test_gap_time_is_not_chosen_where_most_gaps_are_recorded_as_0():
    exact = recurrences(250, params=TRUTH | {"event.log_kappa": 1.2, "event.log_alpha": 0.0})
    yearly = exact.assign(start=np.ceil(exact.start), stop=np.ceil(exact.stop))
    with expected_warnings():
        with pytest.raises(sc.DataError, match="Give clock='markov'"):
            build(yearly, clock="auto", baseline="smooth")
        fit = build(yearly, baseline="smooth").fit()
    right = build(exact, baseline="smooth").fit()
    assert abs(fit.params["log_theta"] - right.params["log_theta"]) < right.bse["log_theta"]
