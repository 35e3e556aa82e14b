"""The likelihood against brute force, and its derivatives against differences."""

import brute_force
import numpy as np
import pandas as pd
import pytest
from helpers import BASELINES, FRAILTIES, cohort, differences, expected_warnings, model, plausible

from semicompreg import BSpline, Piecewise, RoystonParmar
from semicompreg.likelihood import _engine

DATA = cohort(160, seed=3, prevalent=True)
DATA.loc[::4, "L"] = 0.0
FORMS = [
    *BASELINES,
    BSpline([2.0, 4.0], degree=0),
    BSpline(2, degree=1),
    BSpline([2.5], degree=2, bounds=(1, 5)),
    RoystonParmar([2.0, 3.0], bounds=(1, 6)),
    RoystonParmar(0),
    {"h1": Piecewise([3.0]), "h2": "weibull", "h3": "gompertz"},
]
VARIANTS = [
    *((form, "gamma", "semi-markov", "origin") for form in FORMS),
    *((form, None, "markov", "origin") for form in FORMS),
    *(
        ("weibull", law, clock, where)
        for law in FRAILTIES
        for clock in ("markov", "semi-markov")
        for where in ("origin", "entry")
    ),
]


def somewhere(form, law, clock, where, **options):
    """A model, and parameters that are plausible but not its maximum."""
    with expected_warnings():
        built = model(
            DATA,
            "x + z | x | z",
            baseline=form,
            frailty=law,
            clock=clock,
            frailty_at=where,
            **options,
        )
    return built, plausible(built)


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_each_subject_agrees_with_brute_force(variant):
    built, params = somewhere(*variant)
    rows = DATA.groupby([DATA.Y1 < DATA.L, DATA.L > 0, "d1", "d2"]).head(2)
    assert (rows.Y1 < rows.L).sum() >= 2
    found = built.loglikeobs(params)
    np.testing.assert_allclose(
        found[rows.index], brute_force.loglikeobs(built, params, rows), rtol=1e-9, atol=1e-9
    )
    assert found.sum() == pytest.approx(built.loglike(params), rel=1e-12)


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_derivatives(variant):
    built, params = somewhere(*variant, weights=np.linspace(0.5, 2, len(DATA)))
    scores = built.score_obs(params)
    np.testing.assert_allclose(scores, differences(built.loglikeobs, params), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(built.score(params), scores.sum(axis=0), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(
        built.hessian(params), differences(built.score, params), rtol=1e-6, atol=1e-6
    )


def test_blocks_change_nothing(monkeypatch):
    whole, params = somewhere("bspline", "gamma", "semi-markov", "origin")
    expected = whole.hessian(params), whole.score_obs(params)
    monkeypatch.setattr(_engine, "BLOCK", 7)
    split, _ = somewhere("bspline", "gamma", "semi-markov", "origin")
    np.testing.assert_allclose(split.hessian(params), expected[0], atol=1e-10)
    np.testing.assert_allclose(split.score_obs(params), expected[1], atol=1e-12)


@pytest.mark.parametrize(
    ("form", "changes"),
    [
        ("gompertz", {"h1.slope": 0.0, "h2.slope": -3.0, "h3.slope": 1e-9}),
        (BSpline(1), {"h1.spline_1": -150.0, "h3.spline_5": -40.0}),
    ],
)
def test_extreme_shapes_stay_accurate(form, changes):
    built, params = somewhere(form, "gamma", "semi-markov", "origin")
    params.update(pd.Series(changes))
    expected = brute_force.loglikeobs(built, params, DATA.head(25))
    np.testing.assert_allclose(built.loglikeobs(params)[:25], expected, rtol=1e-8, atol=1e-8)


def test_params_are_matched_by_name_and_checked():
    built, params = somewhere("weibull", "gamma", "markov", "entry")
    assert built.loglike(params[::-1]) == built.loglike(params.to_numpy())
    assert built.nloglike(params) == pytest.approx(-built.loglike(params))
    with pytest.raises(ValueError, match="must have 11 values"):
        built.loglike(params.to_numpy()[1:])
    with pytest.raises(ValueError, match="log_theta"):
        built.score(params.drop("log_theta"))
