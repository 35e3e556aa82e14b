"""The integrals of splines over many spans, and the union of many spells."""

import numpy as np
import pytest
from helpers import differences
from scipy.integrate import quad

from semicompreg.hazards._bspline import SplineHazard
from semicompreg.hazards._follow_up import FollowUp
from semicompreg.hazards._smooth import SmoothHazard

KNOTS = np.array([0.5, 0.7, 2.0, 3.5, 9.0])
START = np.array([0, 0, 0, 0, 0, 0.1, 0.1, 0.6, 2.0, 3.0, 8.0, 9.5])
STOP = np.array([0.2, 0.5, 1.3, 9.0, 12.0, 0.3, 4.0, 0.61, 3.5, 8.2, 11.0, 10.0])
HAZARDS = {
    **{f"degree {degree}": SplineHazard(KNOTS, degree) for degree in (0, 1, 3, 8)},
    "smooth": SmoothHazard(KNOTS, first_slope=np.linspace(0.05, -0.05, 7)),
}


@pytest.mark.parametrize("name", HAZARDS)
@pytest.mark.parametrize("swing", [0.2, 1.3, 5.0])
def test_integrals_agree_with_adaptive_quadrature(name, swing):
    hazard = HAZARDS[name]
    params = swing * (-1.0) ** np.arange(len(hazard.names))

    def rate(time):
        return np.exp(hazard.log_rates(params, np.array([time]))[0, 0])

    expected = [
        quad(rate, a, b, points=KNOTS[(a < KNOTS) & (b > KNOTS)], epsabs=0, epsrel=1e-12)[0]
        for a, b in zip(START, STOP, strict=True)
    ]
    tolerance = {"rtol": 1e-10, "atol": 1e-13 * max(expected)}
    np.testing.assert_allclose(hazard.over(START, STOP)(params).value, expected, **tolerance)
    np.testing.assert_allclose(hazard.integral(params, START, STOP), expected, **tolerance)
    assert hazard.integral(params, np.zeros(1), np.array([np.inf])) == np.inf


@pytest.mark.parametrize("name", HAZARDS)
@pytest.mark.parametrize("spans", [slice(5), slice(5, None), slice(None)])
def test_their_derivatives_agree_with_differences(name, spans):
    evaluate = HAZARDS[name].over(START[spans], STOP[spans])
    rng = np.random.default_rng(0)
    params, weights = rng.normal(0, 0.4, len(HAZARDS[name].names)), rng.normal(size=12)[spans]
    found = evaluate(params)
    slopes = differences(lambda point: evaluate(point).value, params)
    np.testing.assert_allclose(found.jacobian.T, slopes, atol=1e-9)
    bends = differences(lambda point: evaluate(point).jacobian @ weights, params)
    np.testing.assert_allclose(found.curvature(weights), bends, atol=1e-9)


@pytest.mark.parametrize("length", [0.001, 0.02, 1.0])
def test_the_union_of_many_spells_has_the_gaps_that_no_spell_covers(length):
    rng = np.random.default_rng(0)
    starts = rng.exponential(3, 5000)
    stops = starts + length * rng.random(5000)
    union = FollowUp.covering(starts, stops)
    is_first = ~((starts[:, None] > starts) & (starts[:, None] <= stops)).any(axis=1)
    is_last = ~((stops[:, None] >= starts) & (stops[:, None] < stops)).any(axis=1)
    assert len(union.starts) > 1
    np.testing.assert_array_equal(union.starts, np.sort(starts[is_first]))
    np.testing.assert_array_equal(union.stops, np.sort(stops[is_last]))
