"""Shapes of paths that exact illness-death data do not produce."""

import numpy as np
import pytest
from brute_force import frailty_rule
from helpers import FRAILTIES, differences

from semicompreg.frailties._base import make_frailty
from semicompreg.hazards._base import Window
from semicompreg.hazards._weibull import WeibullHazard
from semicompreg.likelihood import _engine
from semicompreg.likelihood._intensity import Common, Proportional
from semicompreg.likelihood._paths import Events, Paths, Spells

X = np.array([0.3, -1.0, 0.8, 0.1])
# Unit 0 has one path over two rows; unit 1 has three paths; unit 2 has two events on one path.
UNIT, LOG_WEIGHT = np.array([0, 1, 1, 1, 2]), np.log([1, 0.2, 0.5, 1, 1])
SPELLS = [
    (0, 0, 0, 1),
    (0, 1, 1, 2.5),
    (1, 2, 0, 1),
    (2, 2, 0, 2),
    (3, 2, 0, 3),
    (4, 3, 1, 2),
    (4, 0, 0, 4),
]
EVENTS = [(0, 1, 2.5), (1, 2, 1.0), (2, 2, 2.0), (4, 3, 2.0), (4, 0, 4.0)]
WEIGHTS = np.array([1.0, 2.0, 0.5])


@pytest.mark.parametrize("block", [2, 100])
@pytest.mark.parametrize("law", FRAILTIES)
def test_sums_over_paths_rows_and_members(law, block, monkeypatch):
    monkeypatch.setattr(_engine, "BLOCK", block)
    spells, events = (map(np.array, zip(*rows, strict=True)) for rows in (SPELLS, EVENTS))
    paths = Paths(
        UNIT, np.array([1, 1, 1, 0, 2]), (Spells(*spells),), (Events(*events),), LOG_WEIGHT
    )
    intensity = Proportional(Common(WeibullHazard(Window(0, 4, 1))), X[None])
    likelihood = _engine.Likelihood(_engine.independent([intensity], make_frailty(law), paths))
    alpha, kappa, beta, theta = 1.3, 0.4, 0.5, 0.7
    params = np.array([np.log(kappa * alpha), np.log(alpha), beta, np.log1p(theta)])[
        : 3 + bool(law)
    ]

    u, mass = frailty_rule(law, theta)
    given_u = np.exp(LOG_WEIGHT)[:, None] * np.ones(len(u))
    for path, row, start, stop in SPELLS:
        given_u[path] *= np.exp(-u * kappa * np.exp(beta * X[row]) * (stop**alpha - start**alpha))
    for path, row, time in EVENTS:
        given_u[path] *= u * kappa * alpha * time ** (alpha - 1) * np.exp(beta * X[row])
    expected = WEIGHTS * np.log(np.bincount(UNIT, given_u @ mass))

    values, scores = likelihood.by_unit(params, WEIGHTS)
    total = likelihood.total(params, WEIGHTS)
    np.testing.assert_allclose(values, expected, rtol=1e-10)
    assert total.value == pytest.approx(expected.sum(), rel=1e-10)
    numeric = differences(lambda p: likelihood.by_unit(p, WEIGHTS)[0], params)
    np.testing.assert_allclose(scores, numeric, atol=1e-8)
    np.testing.assert_allclose(total.gradient, numeric.sum(axis=0), atol=1e-8)
    numeric = differences(lambda p: likelihood.total(p, WEIGHTS).gradient, params)
    np.testing.assert_allclose(total.hessian, numeric, atol=1e-7)
