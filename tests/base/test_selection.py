"""Regularised fits against their conditions for a minimum, from the public score."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import (
    SPELL,
    VISITS,
    as_spells,
    at_visits,
    cohort,
    constant_rates,
    expected_warnings,
    model,
    text,
)
from scipy.optimize import lsq_linear

import semicompreg as sc

RIGHT = "x + z + g + n0 + n1 + n2"


def noisy(n=400, count=3, seed=0):
    noise = np.random.default_rng(seed).normal(size=(n, count)) * (1 + np.arange(count))
    return pd.concat([cohort(n, seed), pd.DataFrame(noise).add_prefix("n")], axis=1)


def assert_optimal(built, found, data, weight=1.0, scad=False, exempt=(), total=None):
    """The score must be a subgradient of the penalty. With fusion that is a bounded system."""
    slope = pd.Series(built.score(found.params), found.params.index) / (total or built.nobs)
    columns = pd.get_dummies(data, columns=["g"], prefix_sep="[T.").rename(
        columns=lambda c: c + "]" * ("[" in c)
    )
    names, alpha = found.params.index.str.split(".", n=1), found.alpha
    for term in found.selected.index:
        own = [c for c in dict.fromkeys(n[-1] for n in names) if c.partition("[")[0] == term]
        root = np.linalg.cholesky(
            np.atleast_2d(np.cov(columns[own].astype(float).T, ddof=0, aweights=data.get("w")))
        )
        keys = [[f"{t}.{c}" for c in own] for t in found.selected if f"{t}.{own[0]}" in slope]
        values = np.array([root.T @ found.params[key] for key in keys])
        pulls = (
            np.array([np.linalg.solve(root, slope[key]) for key in keys])
            - alpha * (1 - weight) * values
        )
        slope = slope.drop(np.ravel(keys))
        level = alpha * weight * np.sqrt(len(own))
        if found.fusion:
            rows = np.vstack(
                [level * np.eye(3), alpha * found.fusion * (np.eye(3) - np.roll(np.eye(3), 1, 1))]
            )
            signs = np.sign((rows @ values[:, 0]).round(12))
            bounds = np.where(signs == 0, -1, signs) - 1e-12, np.where(signs == 0, 1, signs) + 1e-12
            assert np.abs(lsq_linear(rows.T, pulls[:, 0], bounds, tol=1e-14).fun).max() < 2e-6
            continue
        for value, pull in zip(values, pulls, strict=True):
            size = np.linalg.norm(value)
            held = np.clip((3.7 * level - size) / 2.7, 0, level) if scad else level
            if size:
                np.testing.assert_allclose(pull, held * value / size, atol=2e-6)
            else:
                assert np.linalg.norm(pull) <= level + 2e-6
    assert found.converged
    assert all(f"h1.{name}" in slope for name in exempt)
    assert slope.abs().max() < 5e-6 if len(slope) else True


@pytest.mark.parametrize("alpha", [0.06, 0.015])
@pytest.mark.parametrize(
    ("weight", "penalty"),
    [(1, "elastic_net"), (0.4, "elastic_net"), (0, "elastic_net"), (1, "scad")],
)
def test_the_conditions_for_a_minimum(alpha, weight, penalty):
    data = noisy()
    found = (built := model(data, RIGHT)).fit_regularized(alpha, weight, penalty=penalty)
    assert_optimal(built, found, data, weight, penalty == "scad")
    assert found.llf == pytest.approx(built.loglike(found.params), abs=1e-4)
    assert 0 < found.selected.to_numpy().sum() < 18 or not weight


@pytest.mark.parametrize("fusion", [0.3, 1.5])
@pytest.mark.slow
def test_fusion(fusion):
    data = noisy()
    found = (built := model(data, "x + z + n0 + n1")).fit_regularized(0.01, fusion=fusion)
    assert_optimal(built, found, data)
    distinct = {value for key, value in found.params.items() if value and "log" not in key}
    assert found.edf == 7 + len(distinct)
    two = built.fit_regularized(1e-4, fusion=1e4, fuse=["h2", "h3"], exempt=["z", "n0", "n1"])
    np.testing.assert_allclose(two.params, built.fit_constrained("h2.x = h3.x").params, atol=5e-3)
    assert two.params["h2.x"] == two.params["h3.x"]


@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "cox"},
        {"baseline": "cox", "frailty": None},
        {"baseline": "royston-parmar", "frailty": "inverse-gaussian"},
        {"response": VISITS, "frailty": None},
        {"groups": "team", "frailty_at": "entry"},
        {"weights": "w"},
        {"freq_weights": "w"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_with_other_options(options):
    data = noisy().assign(team=np.arange(400) // 4)
    data = data.assign(w=1 + data.d1) if "w" in options.values() else data
    built = model(at_visits(data) if "response" in options else data, RIGHT, **options)
    found = built.fit_regularized(0.03, exempt="z")
    assert_optimal(built, found, data, exempt=["z"], total=data.w.sum() if "w" in data else None)


def test_other_models():
    data = noisy()
    spells = constant_rates(f"{SPELL} ~ {RIGHT}", as_spells(data), id="id", baseline="weibull")
    first, second = (
        spells.fit_regularized(0.03),
        model(data, RIGHT, frailty=None, clock="markov").fit_regularized(0.03),
    )
    np.testing.assert_allclose(np.sort(first.params), np.sort(second.params), atol=1e-5)
    discrete = sc.LongitudinalBivariate.from_formula(
        "Surv3(Y1, d1, Y2, d2) ~ x + z + n0", data, partition=[0, 3, 6, 9]
    )
    found = discrete.fit_regularized(0.03, exempt="ill")
    assert_optimal(discrete, found, data)


@pytest.mark.slow
def test_more_covariates_than_events():
    data = noisy(100, 60)
    built = model(data, "x + " + " + ".join(f"n{j}" for j in range(60)), frailty=None)
    assert max(data.d1.sum(), (data.d2 > data.d1).sum()) < 61
    found = built.fit_regularized(n_alphas=15)
    assert found.path.converged.all()
    assert_optimal(built, found.at(0), data)
    assert found.selected.to_numpy().sum() < 10


def test_the_ends_of_the_path():
    data = noisy()
    built = model(data, RIGHT)
    found = built.fit_regularized(n_alphas=8)
    assert (
        found.path.terms[0]
        == 0
        < built.fit_regularized(0.99 * found.path.alpha[0]).selected.to_numpy().sum()
    )
    assert found.path.llf[0] == pytest.approx(model(data, "1").fit().llf, abs=1e-5)
    np.testing.assert_allclose(built.fit_regularized(0).params, built.fit().params, atol=1e-4)
    assert found.alpha == found.path.alpha[found.path.bic.idxmin()]
    assert (found.params.filter(like="h1.g") != 0).nunique() == 1


def test_units_and_reference_levels_do_not_matter():
    data = noisy()
    other = data.assign(x=1000 * data.x + 5, g=pd.Categorical(data.g, list("bca")))
    first, second = (model(own, RIGHT).fit_regularized(0.02) for own in (data, other))
    np.testing.assert_allclose(first.predict(times=4), second.predict(times=4), atol=1e-5)


@pytest.mark.parametrize("baseline", ["weibull", "cox"])
def test_cross_validation_by_hand(baseline):
    data = noisy(300).assign(half=np.arange(300) % 2)
    options = {"frailty": None, "baseline": baseline}
    built = model(data, "x + z + n0", **options)
    found = built.fit_regularized([0, 0.05], criterion="cv", folds=2, groups="half")
    right = 0.0
    for half in (0, 1):
        train = model(data[data.half == half], "x + z + n0", **options).fit()
        right -= 2 * (built.loglike(train.params) - train.llf)
    assert found.path.cv[1] == pytest.approx(right, abs=1e-2)
    assert found.alpha == found.path.alpha[found.path.cv.idxmin()]


def test_it_predicts_and_saves_but_does_not_test():
    data = noisy()
    built = model(data, RIGHT, baseline="cox", frailty=None)
    found = built.fit_regularized(n_alphas=6)
    np.testing.assert_allclose(
        found.predict(data[:3], 4), built.predict(found.params, data[:3], times=4)
    )
    for name in ("bse", "pvalues", "conf_int", "get_prediction"):
        with pytest.raises(AttributeError, match="do not hold"):
            getattr(found, name)
    assert "std err" not in text(found)
    assert len(found.plot_path().axes) == 4
    for remove_data in (False, True):
        found.save(file := io.BytesIO(), remove_data)
        loaded = sc.load(io.BytesIO(file.getvalue()))
        assert text(loaded) == text(found)
        pooling = 0.01 if remove_data else 0  # a Cox baseline is then saved in coarser steps
        expected = found.predict(data[:3], 4)
        np.testing.assert_allclose(loaded.predict(data[:3], 4), expected, atol=pooling)


def test_smooth_terms_keep_their_own_penalty():
    built = model(noisy(), "s(x) + z + n0", baseline="smooth", frailty=None)
    with pytest.raises(ValueError, match=r"Add 's\(x\)' to exempt"):
        built.fit_regularized()
    found, null = (
        built.fit_regularized(n_alphas=4, exempt="x"),
        model(noisy(), "s(x)", baseline="smooth", frailty=None).fit(),
    )
    assert found.path.df[0] == pytest.approx(null.edf, abs=0.02)
    assert found.path.llf[0] == pytest.approx(null.llf, abs=0.02)


def test_refusals():
    data = noisy(200).assign(w=2.0)
    built = model(data)
    for call, message in [
        (lambda: built.fit_regularized(-1), "alpha must be"),
        (lambda: built.fit_regularized(L1_wt=2), "L1_wt"),
        (lambda: built.fit_regularized(exempt="X"), "Did you mean 'x'"),
        (lambda: built.fit_regularized(exempt=["x", "z"]), "no term to penalise"),
        (lambda: built.fit_regularized(criterion="cv", folds=1), "folds must be"),
        (lambda: built.fit_regularized(groups="g"), "criterion='cv'"),
        (lambda: model(data, weights="w").fit_regularized(), "sampling weights"),
        (lambda: model(data, "x", additive="z").fit_regularized(), "additive"),
        (lambda: model(data, "x | z | n0").fit_regularized(fusion=1), "share"),
    ]:
        with pytest.raises(ValueError, match=message), expected_warnings():
            call()


@pytest.mark.parametrize("folds", [0, 1, 2.5])
def test_folds_are_checked_where_rows_have_frequencies(data, folds):
    built = model(data.assign(n=1 + data.z), frailty=None, freq_weights="n")
    with pytest.raises(ValueError, match="folds must be a whole number from 2"):
        built.fit_regularized(criterion="cv", folds=folds, n_alphas=2)


def test_fusion_of_no_transitions_is_refused(data):
    with pytest.raises(ValueError, match="fuse is empty"):
        model(data).fit_regularized(0.01, fusion=5, fuse=[])


def test_a_path_is_drawn_where_no_penalty_is_chosen(data):
    figure = model(data, frailty=None).fit_regularized([0.1, 0.01, 0]).at(0).plot_path()
    assert figure.get_suptitle() == "The chosen penalty is 0."
    assert figure.axes[0].get_xlim() == (0.1, 0.01)


def test_another_point_of_a_path_keeps_its_criterion(data):
    found = model(data, frailty=None).fit_regularized([0.1, 0.01], criterion="aic").at(0.1)
    assert found.plot_path().axes[-1].get_title() == "AIC"
    assert "Chosen by: you" in " ".join(text(found).split())


def test_a_penalty_for_each_parameter_is_not_searched(data):
    built = model(data, frailty=None, baseline="exponential")
    names = built.exog_names
    for alpha in (
        [10.0 * name.endswith(".z") for name in names],
        np.linspace(0, 1, len(names)),
        [0, 1, 0, 1, 0, 1],
        pd.Series({"h1.x": 0.0, "h1.z": 1.0}),
    ):
        with pytest.raises(ValueError, match="a penalty for each parameter"):
            built.fit_regularized(alpha)


def test_a_penalty_does_not_depend_on_the_scale_of_the_weights(data):
    options = {"frailty": None, "baseline": "exponential"}
    models = [model(data, weights=scale * (1 + data.z), **options) for scale in (1.0, 100.0)]
    np.testing.assert_allclose(*(each.fit_regularized(0.03).params for each in models), atol=1e-5)
