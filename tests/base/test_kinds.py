"""Every kind of results of every model has the usual fit's members, or refuses them by name."""

import inspect
import io

import numpy as np
import pandas as pd
import pytest
from helpers import LY, SPELL, as_spells, cohort, expected_warnings
from recurrences import RECURRENT, recurrences

import semicompreg as sc
from semicompreg.base._derived_results import DerivedResults

MODELS = {name: found for name, found in vars(sc).items() if hasattr(found, "from_formula")}
#: What each model needs beside a formula. A new model fails here until it is listed.
OPTIONS = {
    "IllnessDeath": {"baseline": "weibull", "clock": "markov"},
    "DropoutIllnessDeath": {"baseline": "exponential", "lost": "lost", "frailty": None},
    "AdditiveIllnessDeath": {"baseline": "exponential", "clock": "markov", "frailty": None},
    "MultiState": {"baseline": "exponential", "clock": "markov", "id": "id"},
    "LongitudinalBivariate": {"partition": [0, 3, 6, 9], "rule": "nearest"},
    "RecurrentEvents": {"baseline": "weibull", "clock": "markov", "id": "id"},
    "FineGray": {},
    "GhoshLin": {"id": "id"},
    "PseudoRegression": {"times": [3, 6]},
}
KINDS = {
    "PooledResults": lambda build: sc.pool([build(seed).fit() for seed in (1, 2, 3)]),
    "PosteriorResults": lambda build: build(0).fit_map(),
    "RegularizedResults": lambda build: build(0).fit_regularized(0.001),
}
REFUSED = {("AdditiveIllnessDeath", "RegularizedResults"): "fit_regularized does not go with addit"}
REFUSED |= {
    (name, kind): "that has no likelihood"
    for name in ("FineGray", "GhoshLin", "PseudoRegression")
    for kind in ("PosteriorResults", "RegularizedResults")
}
EVERYWHERE = ["params", "converged", "nobs", "model", "predict", "summary", "tidy", "set_labels"]
EVERYWHERE += ["assess", "save", "load", "remove_data"]
WITH_ERRORS = ["bse", "conf_int", "cov_params", "get_prediction", "compare_scenarios", "estimate"]
WITH_ERRORS += ["draw", "effects_table", "excess_risks", "survival_quantiles", "plot_hazards"]


def data_of(name, seed=0):
    """The seed stands for an imputation of x."""
    recurs = name in ("RecurrentEvents", "GhoshLin")
    data = recurrences(150) if recurs else cohort(300, theta=0.3, late=False)
    noise = np.random.default_rng(seed).random(len(data)) < 0.1 * bool(seed)
    if name == "GhoshLin":
        noise = noise[data.id.factorize()[0]]
    data["x"] = 1.0 * ((data.x > 0) ^ noise)
    if name == "DropoutIllnessDeath":
        data["lost"] = 1 * ((data.d1 == 0) & (data.index % 3 == 0))
        data["Y1"] = data.Y1.mask(data.lost == 1, data.Y1 / 2)
    return as_spells(data) if name == "MultiState" else data


def builder(name):
    responses = {"MultiState": SPELL, "RecurrentEvents": RECURRENT, "GhoshLin": RECURRENT}
    formula = f"{responses.get(name, LY)} ~ x"
    if name == "DropoutIllnessDeath":
        formula += " | x | x | 1 | 1"
    return lambda seed: MODELS[name].from_formula(formula, data_of(name, seed), **OPTIONS[name])


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def usual(name):
    with expected_warnings():
        return builder(name)(0).fit()


@pytest.fixture(scope="module", params=KINDS)
def derived(request, name):
    if refusal := REFUSED.get((name, request.param)):
        with pytest.raises(ValueError, match=refusal):
            KINDS[request.param](builder(name))
        pytest.skip("this model has no such results")
    with expected_warnings():
        return KINDS[request.param](builder(name))


def test_every_kind_is_listed():
    assert {kind.__name__ for kind in DerivedResults.__subclasses__()} == set(KINDS)


def arguments(method):
    """Those that can be given by position, and those that only go by name, with the defaults."""
    found = inspect.signature(method).parameters.values()
    return (
        [(p.name, p.default) for p in found if p.kind is p.POSITIONAL_OR_KEYWORD],
        {p.name: p.default for p in found if p.kind is p.KEYWORD_ONLY},
        any(p.kind is p.VAR_KEYWORD for p in found),
    )


def test_each_member_takes_the_same_arguments_or_is_refused_by_name(usual, derived):
    compared = 0
    for member in dir(usual):
        if member.startswith("_"):
            continue
        if member not in dir(derived):
            with pytest.raises(AttributeError, match=f" fit has no {member}[.,] "):
                getattr(derived, member)
        elif inspect.isroutine(inspect.getattr_static(usual, member)):
            by_position, by_name, _ = arguments(getattr(usual, member))
            theirs, named, takes_any = arguments(getattr(derived, member))
            assert theirs == by_position, member
            for keyword, default in by_name.items():
                assert named[keyword] == default if keyword in named else takes_any, member
            compared += 1
    assert compared >= 8


def test_the_main_members_are_never_refused(usual, derived):
    assert derived.predict({"x": 1}, [3]).columns.equals(usual.predict({"x": 1}, [3]).columns)
    needed = EVERYWHERE if isinstance(derived, sc.RegularizedResults) else EVERYWHERE + WITH_ERRORS
    assert not [member for member in needed if member not in dir(derived)]
    assert set(EVERYWHERE) <= set(dir(usual))
    assert list(derived.tidy().index) == list(usual.tidy().index)


def test_it_predicts_the_same_without_its_rows_and_from_a_file(derived):
    file, before = io.BytesIO(), derived.predict({"x": 1}, [3])
    with expected_warnings():
        derived.save(file, remove_data=True)
    assert derived.model.endog is not None
    loaded = type(derived).load(io.BytesIO(file.getvalue()))
    assert loaded.model.endog is None
    # Without its rows, a step function pools neighbouring events, so that no date can be read.
    # A mean count may move by one pooled step, of five events among 150 subjects.
    pooling = {sc.FineGray: 0.01, sc.GhoshLin: 5 / 150}.get(type(derived.model), 1e-8)
    pd.testing.assert_frame_equal(loaded.predict({"x": 1}, [3]), before, atol=pooling)
    with pytest.raises(TypeError, match=type(derived).__name__):
        sc.IllnessDeathResults.load(io.BytesIO(file.getvalue()))


def test_a_function_has_the_errors_of_the_prediction(usual, derived):
    if isinstance(derived, sc.RegularizedResults):
        with pytest.raises(AttributeError, match="chosen the terms"):
            derived.estimate(len)
        derived = usual
    found = derived.estimate(lambda fit: fit.predict({"x": 1}, [3]))
    right = derived.get_prediction({"x": 1}, [3]).summary_frame()
    assert found.index.equals(right.index)
    np.testing.assert_allclose(found[["estimate", "se"]], right[["predicted", "se"]], 1e-3, 1e-6)


@pytest.mark.parametrize("kind", ["PooledResults", "PosteriorResults"])
def test_the_tables_from_each_state_are_the_results_own_predictions(kind):
    with expected_warnings():
        results = KINDS[kind](builder("MultiState"))
        discrete = KINDS[kind](builder("LongitudinalBivariate"))
    person, asked = {"x": 1}, {"start": 1, "state": "ill"}
    matrix = results.transition_matrix(person, start=1, stop=3)
    np.testing.assert_allclose(matrix.loc[["ill"]], results.predict(person, 3, **asked))
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    stays = results.mean_stays(person, start=1, times=5)
    right = results.get_prediction(person, 5, "stay", **asked).summary_frame()
    np.testing.assert_allclose(stays.loc[["ill"]], right)
    with pytest.raises(ValueError, match="has no mean_stays"):
        discrete.mean_stays(person)
