"""Cubic B-splines and the measure of their roughness, for baselines and covariates alike."""

from collections.abc import Callable

import numpy as np
from scipy import interpolate

from semicompreg._util._types import Floats


def cubic_basis(knots: Floats) -> interpolate.BSpline:
    """The B-splines on knots that include both ends. There are two more of them than knots."""
    return interpolate.BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2), 3)


def straight_line(knots: Floats) -> Floats:
    """The coefficients of the function f(x) = x."""
    return np.convolve(np.pad(knots, 2, "edge"), np.ones(3) / 3, "valid")


def points_between(knots: Floats) -> Floats:
    """The knots, and seven evenly spaced points between each two."""
    return np.interp(np.arange(8 * len(knots) - 7) / 8, np.arange(len(knots)), knots)


def coefficients_of(function: Callable[[Floats], Floats], knots: Floats) -> Floats:
    """The coefficients of the spline that is nearest to the function, by least squares."""
    points = points_between(knots)
    return np.linalg.lstsq(cubic_basis(knots)(points), function(points), rcond=None)[0]


def second_differences(knots: Floats) -> Floats:
    """Rows that give the second derivative at each knot, times the square of the spacing there.

    For equally spaced knots they are the second differences of a P-spline's coefficients. Where
    the knots crowd, as the data do, the curve may bend more. Only a straight line makes them all 0.
    """
    return cubic_basis(knots)(knots, nu=2) * np.gradient(knots)[:, None] ** 2


def extended_basis(knots: Floats, x: Floats) -> Floats:
    """The basis at ``x``, points x functions. Beyond the knots each goes on in a line."""
    spline = cubic_basis(knots)
    inside = np.clip(x, knots[0], knots[-1])
    values = spline(inside)
    outside = np.flatnonzero(x != inside)
    values[outside] += (x - inside)[outside, None] * spline(inside[outside], nu=1)
    return values
