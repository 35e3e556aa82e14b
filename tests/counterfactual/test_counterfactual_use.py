"""The estimands that come from a fit: every kind of fit and of results, refusals, and display."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import CONSTANT, LY, SPELL, WEIBULL, Y, as_spells, cohort, expected_warnings

import semicompreg as sc

CALLS = {
    "survivor_effect": {},
    "principal_strata": {"horizon": 5},
    "separable_effects": {},
    "correlation": {},
}
IN_BOTH_ARMS = ["survivor_effect", "principal_strata"]


def ask(fit, name, treatment="z", **asked):
    return getattr(fit, name)(treatment, **{"times": 3, **CALLS[name], **asked})


def numbers(table):
    columns = ["estimate", "se"] if "se" in table else ["difference", "difference_se"]
    return table[columns].to_numpy()


def fit_of(right="z", data=None, response=Y, **options):
    data, formula = cohort(late=False) if data is None else data, f"{response} ~ {right}"
    with expected_warnings():
        return sc.IllnessDeath.from_formula(formula, data, **WEIBULL | options).fit()


@pytest.fixture(scope="module")
def fit():
    return fit_of("z + g")


# Kinds of results


@pytest.mark.parametrize("name", CALLS)
def test_imputations_are_pooled_by_rubins_rules(name):
    data = cohort(late=False)
    fits = [fit_of(data=data.assign(z=data.z ^ (data.index % 9 == j))) for j in range(2)]
    each = np.array([numbers(ask(one, name)) for one in fits])
    variance = (each[..., 1] ** 2).mean(axis=0) + 1.5 * each[..., 0].var(axis=0, ddof=1)
    right = np.column_stack([each[..., 0].mean(axis=0), np.sqrt(variance)])
    np.testing.assert_allclose(numbers(ask(sc.pool(fits), name)), right, 1e-9)


def test_a_posteriors_mode_has_probabilities_for_tests(fit):
    result = ask(fit.model.fit_map(), "survivor_effect")
    assert "p_positive" in result and "pvalue" not in result
    np.testing.assert_allclose(numbers(result), numbers(ask(fit, "survivor_effect")), atol=0.01)


@pytest.mark.slow
def test_a_posterior_has_the_quantiles_of_its_draws():
    pytest.importorskip("nutpie")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of so few draws
        posterior = fit_of().model.fit_mcmc(rng=1, draws=12, tune=100, chains=1, n_jobs=1)
    for name in CALLS:
        result = ask(posterior, name, exog={})
        right = posterior.estimate(lambda fit, name=name: numbers(ask(fit, name, exog={}))[:, 0])
        columns = result.columns[2:6] if "difference" in result else result.columns
        np.testing.assert_allclose(result[columns], right, atol=2e-6)


def test_a_fit_without_its_rows_answers_for_exog(fit):
    file, people = io.BytesIO(), {"g": ["a", "c"]}
    fit.save(file, remove_data=True)
    bare = sc.load(io.BytesIO(file.getvalue()))
    for name in CALLS:
        right = ask(fit, name, exog=people)
        np.testing.assert_allclose(ask(bare, name, exog=people), right, 1e-6)
        with pytest.raises(ValueError, match="exog="):
            ask(bare, name)


# Kinds of fits


@pytest.mark.slow
def test_counted_rows_give_what_repeated_rows_do():
    data = cohort(200, late=False).assign(count=lambda data: 1 + data.index % 3)
    counted = fit_of("z + g", data, freq_weights="count")
    repeated = fit_of("z + g", data.loc[data.index.repeat(data["count"])].reset_index())
    for name in CALLS:
        np.testing.assert_allclose(numbers(ask(counted, name)), numbers(ask(repeated, name)), 1e-4)


@pytest.mark.slow
def test_the_unit_of_time_changes_nothing(fit):
    data = cohort(late=False)
    days = {name: pd.to_timedelta(100 * data[name], "D") for name in ("Y1", "Y2")}
    other = fit_of("z + g", data.assign(**days))
    for name in CALLS:
        asked = {"times": pd.Timedelta(days=300)}
        asked |= {"horizon": pd.Timedelta(days=500)} if CALLS[name] else {}
        found = numbers(ask(other, name, **asked))
        np.testing.assert_allclose(found, numbers(ask(fit, name)), atol=1e-6)


def test_without_a_frailty_the_correlation_changes_nothing():
    result = ask(fit_of(frailty=None), "survivor_effect", start=1)
    assert np.ptp(result.difference) < 1e-12
    assert "no frailty" in result.assumptions[-1]
    assert "free of illness at time 1" in result.estimand


def test_a_treatment_that_is_only_in_h1_has_no_direct_effect_on_death():
    result = ask(fit_of("z | 1 | 1"), "separable_effects")
    assert numbers(result)[0].tolist() == [0, 0]
    assert any("healthy to dead or ill to dead" in text for text in result.assumptions)


def test_each_arm_may_have_its_own_cox_baselines():
    fit = fit_of("strata(z)", cohort(150, late=False), baseline="cox", frailty=None)
    states = fit.predict({"z": [1, 0]}, 3)
    result = ask(fit, "survivor_effect", correlation=1)
    np.testing.assert_allclose(result.iloc[0, :2], states.ill / (states.ill + states.healthy))
    for name in ("survivor_effect", "separable_effects", "correlation"):
        with pytest.warns(sc.ExtrapolationWarning, match="NaN"):
            early, late = np.split(numbers(ask(fit, name, times=[3, 50])), 2)
        assert np.isfinite(early).all() and np.isnan(late).all()
    with pytest.raises(ValueError, match="horizon=inf does not go with baseline='cox'"):
        ask(fit, "principal_strata", horizon=np.inf)


def test_the_ends_of_time_are_exact(fit):
    strata = ask(fit, "principal_strata", times=[0, 5], correlation=0.5)
    assert not numbers(strata)[:4].any()
    assert strata.scenario.tolist()[:4] == [0, 0, 0, 1]
    assert ask(fit, "correlation", times=0).estimate.isna().all()


def test_many_times_are_those_of_each_alone(fit):
    times = np.linspace(6, 0.2, 27)
    whole = ask(fit, "survivor_effect", times=times, correlation=1, exog={"g": "a"})
    ends = ask(fit, "survivor_effect", times=times[[0, -1]], correlation=1, exog={"g": "a"})
    assert whole.index.get_level_values("time").tolist() == times.tolist()
    np.testing.assert_allclose(numbers(whole)[[0, -1]], numbers(ends), 1e-4)


@pytest.mark.slow
def test_an_infinite_variance_and_a_life_without_end_are_refused():
    fit = fit_of(data=cohort(late=False, theta=8))
    assert fit.theta > 5
    with pytest.warns(sc.ExtrapolationWarning):
        with pytest.raises(ValueError, match="variance of a whole lifetime is infinite"):
            ask(fit, "correlation", times=np.inf)
        with pytest.raises(ValueError, match="horizon=inf needs everyone"):
            ask(fit, "principal_strata", horizon=np.inf)


def _with_a_table():
    table = pd.DataFrame({"age": np.arange(111), "year": 2000, "rate": 0.01})
    data = cohort(late=False).assign(age=50.0, year=2000.0)
    return fit_of(data=data, expected=sc.LifeTable(table, age="age", year="year"))


def _additive():
    formula, data = f"{Y} ~ z", cohort(late=False)
    with expected_warnings():
        return sc.AdditiveIllnessDeath.from_formula(formula, data, **CONSTANT).fit()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        pytest.param(lambda: fit_of("z + x", loadings=True), "loadings=", marks=pytest.mark.slow),
        (lambda: fit_of(cure="z", frailty=None), "cure="),
        (lambda: fit_of("1", additive="z", frailty=None), "additive effects"),
        (_additive, "additive effects"),
        (_with_a_table, "a model with expected="),
    ],
)
def test_other_kinds_of_hazard_have_separable_effects_and_no_strata(build, words):
    fit = build()
    exog = {"x": 0.5, "age": 50, "year": 2000}
    for name in IN_BOTH_ARMS:
        with pytest.raises(ValueError, match=f"{name} does not go with {words}"):
            ask(fit, name)
    total = fit.compare_scenarios({"z": 1}, {"z": 0}, exog, times=3, which="cumulative_incidence")
    result = ask(fit, "separable_effects", exog=exog)
    np.testing.assert_allclose(numbers(result)[2], numbers(total)[3], 1e-6)
    if "expected" in words:
        with pytest.raises(ValueError, match=f"correlation does not go with {words}"):
            ask(fit, "correlation")
        return
    # The moments follow from the chance of being healthy at one time and alive at another.
    exog, step = exog | {"z": 1}, 0.25
    grid = np.arange(step / 2, 3, step)
    states = fit.predict(exog, grid)
    free, alive = states.healthy.to_numpy(), (states.healthy + states.ill).to_numpy()
    both = np.repeat(free[:, None], len(grid), axis=1)
    for j, time in enumerate(grid):
        both[j, j:] *= fit.predict(exog, grid[j:], "survival", start=time).alive.to_numpy()
    variances = [
        (np.minimum.outer(curve, curve) - np.outer(curve, curve)).sum() for curve in (free, alive)
    ]
    right = (both - np.outer(free, alive)).sum() / np.sqrt(np.prod(variances))
    found = fit.correlation(exog=exog, times=3).estimate.item()
    assert found == pytest.approx(right, abs=0.005)


def test_other_models_are_refused_by_name():
    data = cohort(150, late=False)
    lost = data.assign(lost=1 * ((data.d1 == 0) & (data.index % 3 == 0)))
    lost["Y1"] = lost.Y1.mask(lost.lost == 1, lost.Y1 / 2)
    options = {"baseline": "exponential", "frailty": None, "lost": "lost"}
    with expected_warnings():
        models = [
            sc.MultiState.from_formula(f"{SPELL} ~ z", as_spells(data), id="id", **CONSTANT),
            sc.FineGray.from_formula(f"{Y} ~ z", data),
            sc.DropoutIllnessDeath.from_formula(f"{Y} ~ z | z | z | 1 | 1", lost, **options),
        ]
        fits = [model.fit() for model in models]
    for fit, words in zip(fits, ["a multi-state"] * 2 + ["the model of drop-out"], strict=True):
        for name in CALLS:
            with pytest.raises(ValueError, match=f"{name} does not go with {words}"):
                ask(fit, name)


def test_changing_covariates_and_a_selected_start_are_refused():
    data = cohort().assign(id=lambda data: data.index)
    first = data[["id"]].assign(time=0, dose=0)
    doses = pd.concat([first, first.assign(time=4, dose=data.x)])
    changing = fit_of("z + dose", data, LY, id="id", time_varying=doses)
    late = fit_of("z", data, LY)
    for name in [*IN_BOTH_ARMS, "separable_effects"]:
        with pytest.raises(ValueError, match=f"{name} does not go with time_varying="):
            ask(changing, name, exog={"dose": 0})
        with pytest.raises(ValueError, match=f"{name} does not go with start=.*frailty_at='entry'"):
            ask(late, name, start=1)
    assert ask(late, "correlation", start=1).estimate.between(0, 1).all()


@pytest.mark.slow
def test_a_dask_frame_is_refused(fit):
    frame = pytest.importorskip("dask.dataframe").from_pandas(cohort(20), npartitions=2)
    with pytest.raises(ValueError, match="survivor_effect does not go with a Dask frame"):
        ask(fit, "survivor_effect", exog=frame)


# Arguments


def test_the_reference_is_the_models():
    data = cohort(late=False).assign(arm=lambda data: data.z.map({0: "usual", 1: "new"}))
    right = numbers(ask(fit_of(), "survivor_effect"))
    chosen = fit_of("C(arm, contr.treatment('usual'))", data)
    np.testing.assert_allclose(numbers(ask(chosen, "survivor_effect", "arm")), right, 1e-4)
    plain = fit_of("arm", data)
    assert "arm = usual against new" in ask(plain, "survivor_effect", "arm").estimand
    for arms in ({"treated": "new"}, {"reference": "usual"}):
        found = numbers(ask(plain, "survivor_effect", "arm", **arms))
        np.testing.assert_allclose(found, right, 1e-4)


@pytest.mark.parametrize(
    ("name", "asked", "words"),
    [
        ("survivor_effect", {"treatment": "zz"}, "does not use 'zz'"),
        ("survivor_effect", {"treatment": {"z": 1}}, "name of one of the model's variables"),
        ("survivor_effect", {"treatment": "g"}, "Say which to compare with 'a', as treated="),
        ("survivor_effect", {"treatment": "g", "treated": "d"}, "'d'"),
        ("survivor_effect", {"reference": 2}, "reference must be one of .*got 2"),
        ("survivor_effect", {"treated": 1, "reference": 1}, "both 1"),
        ("survivor_effect", {"treated": "0", "reference": 0}, "both 0"),
        ("survivor_effect", {"treated": 2, "reference": 1}, "treated must be one of .*got 2"),
        ("survivor_effect", {"treated": [0, 1]}, "one value of z"),
        ("survivor_effect", {"times": None}, "times= is required"),
        ("survivor_effect", {"times": np.inf}, "must be finite"),
        ("survivor_effect", {"alpha": 5}, "alpha"),
        ("survivor_effect", {"start": "L"}, "start must be one"),
        ("survivor_effect", {"correlation": np.linspace(0, 1, 50)}, "the limit is 21"),
        *(
            ("survivor_effect", {"correlation": value}, "from 0 to 1")
            for value in (-0.1, 1.1, np.nan, True, "0.5", [])
        ),
        ("principal_strata", {"horizon": None}, "horizon= is required"),
        ("principal_strata", {"horizon": 2}, "must not be after horizon=2"),
        ("principal_strata", {"horizon": np.nan}, "one time after 0"),
        ("separable_effects", {"event": "ill"}, "event"),
        ("separable_effects", {"deaths": 1}, "deaths"),
    ],
)
def test_a_wrong_argument_is_named(fit, name, asked, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ask(fit, name, **asked)


def test_an_arm_may_be_spelt_as_text(fit):
    right = numbers(ask(fit, "survivor_effect", treated=0, reference=1))
    for arms in ({"treated": "0"}, {"reference": "1"}, {"treated": " 0.0"}):
        np.testing.assert_allclose(numbers(ask(fit, "survivor_effect", **arms)), right)


def test_a_column_of_several_arrays_is_no_treatment():
    data = cohort(late=False)
    arrays = {"h1": data[["z", "x"]].to_numpy(), "h3": data[["x", "z"]].to_numpy()}
    response = sc.Surv3(data.Y1, data.d1, data.Y2, data.d2)
    with expected_warnings():
        fit = sc.IllnessDeath(response, arrays, **WEIBULL).fit()
    with pytest.raises(ValueError, match="x1 is not one variable"):
        ask(fit, "separable_effects", "x1", treated=1, reference=0)


def test_a_measurement_needs_its_two_values():
    fit = fit_of("x")
    with pytest.raises(ValueError, match="two values of x"):
        ask(fit, "separable_effects", "x")
    with pytest.raises(ValueError, match="set it in the rows of exog="):
        ask(fit, "correlation", "x")
    result = ask(fit, "separable_effects", "x", treated=1.5, reference=-1)
    assert "x = 1.5 against -1" in result.estimand


# Display


def test_death_and_the_assumptions_stay_in_sight():
    fit = fit_of().set_labels(states={"ill": "<b>relapse"}, terms={"z": "$arm"})
    result = ask(fit, "survivor_effect")
    death = f"{result.beside['death'].difference.item():.4f}".rstrip("0")
    copied = pickle.loads(pickle.dumps(result))
    for frame in (result, result.round(2), result[["difference"]], copied):
        shown = " ".join(repr(frame).split())
        assert shown.startswith("The effect of $arm = 1 against 0 on the risk of <b>relapse")
        assert "on the risk of death, in everyone" in shown and death in shown
        assert all(text in shown for text in result.assumptions)
    page = result._repr_html_()
    assert "&lt;b&gt;relapse" in page and "<b>" not in page and "in everyone" in page
    assert "on the risk of death" in repr(ask(fit, "separable_effects", event="illness"))
    assert len(pd.concat([result, ask(fit, "survivor_effect", times=4)])) == 6


def test_separable_effects_are_shown_whole(fit, monkeypatch):
    result = ask(fit, "separable_effects", times=[1, 3], deaths="reference")
    monkeypatch.setenv("COLUMNS", "60")
    with pd.option_context("display.max_columns", 0):
        assert repr(result).split().count("difference") == 2
    assert "directly (through the hazards of death) and" in result.estimand
    assert "with the hazards of death as for z = 0." in repr(result)
    figure = result.plot()
    figure.canvas.draw()
    axis = figure.axes[0]
    leftmost = axis.lines[0].get_transform().transform(axis.lines[0].get_xydata())[0, 0]
    assert leftmost - axis.get_window_extent().x0 > 5 * figure.dpi / 72
    pytest.importorskip("jinja2")
    assert r"difference\_se" in result.beside["illness"].to_latex()


def test_the_plots_show_the_range_and_death(fit):
    result = ask(fit, "survivor_effect", times=[4, 1, 2, 3])
    illness, death = result.plot().axes
    assert death.get_title() == "death, in everyone"
    drawn = [line.get_ydata() for line in illness.lines if line.get_label() in ("0", "0.5", "1")]
    np.testing.assert_allclose(np.transpose(drawn), result.difference.unstack().sort_index())
    (band,) = illness.collections
    heights, span = band.get_paths()[0].vertices[:, 1], result.beside["range"]
    assert (heights.min(), heights.max()) == (span.ci_lower.min(), span.ci_upper.max())

    at_one_time = ask(fit, "principal_strata").plot("ratio").axes
    assert [axis.get_xlabel() for axis in at_one_time] == ["Correlation of the frailties"] * 3
    separable = ask(fit, "separable_effects")
    assert [axis.get_title() for axis in separable.plot().axes] == ["death", "illness"]
    with pytest.raises(ValueError, match="leave out over="):
        separable.plot(over="correlation")
    assert ask(fit, "correlation").plot().axes[0].get_ylabel() == "Correlation (95% CI)"
