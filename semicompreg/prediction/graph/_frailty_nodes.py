"""A rule for integrating over the frailty, given how many moves were made and at what hazard."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.prediction._curves import Curve


class Mixture(NamedTuple):
    """Values of the frailty and their weights, as rows x nodes. Each row's weights sum to 1."""

    frailties: Floats
    weights: Floats

    @classmethod
    def at(cls, frailty: float, rows: int) -> "Mixture":
        return cls(np.full((rows, 1), frailty), np.ones((rows, 1)))

    def risks(self, curves: list[Curve]) -> list[Floats]:
        """Each transition's coefficients, with a row for each row and node."""
        u = self.frailties[..., None]
        return [(curve.coefficients[:, None] * u).reshape(u.size, -1) for curve in curves]

    def given(self, likelihood: Floats) -> "Mixture":
        """The mixture after Bayes' rule, with this likelihood at each node."""
        weights = self.weights * np.maximum(likelihood, 1e-300)
        return Mixture(self.frailties, weights / weights.sum(axis=1, keepdims=True))


def frailty_nodes(
    distribution: Frailty, theta: float, moves: int, past: Floats, ahead: Floats, fineness: int
) -> Mixture:
    """A trapezoid rule in log u for the density times u**moves exp(-u past), about each row's mean.

    ``ahead`` is the most cumulative hazard to come. Little depends on u once it is below the
    inverse of that, and from there the steps grow ever longer.
    """
    log_next_moment = distribution.log_moment(np.full(len(past), moves + 1), past, theta).value
    log_moment = distribution.log_moment(np.full(len(past), moves), past, theta).value
    centre = log_next_moment - log_moment
    curvature = past * np.exp(centre) - distribution.log_density(centre, theta).by_z_z
    step = 1 / np.sqrt(1.2 * curvature + 4)[:, None]
    depth = np.log1p(np.exp(centre) * ahead.clip(0.0, 1e40))[:, None]
    bend = np.minimum(depth / step, 200) + 8
    t = np.arange(-(int(bend.max()) + 100) * fineness, 80 * fineness) / fineness
    stretch = np.exp(-(t + bend) / 3)
    shift = (t - 3 * stretch) * step
    z = centre[:, None] + shift
    log_mass = distribution.log_density(z, theta).value + moves * z - past[:, None] * np.exp(z)
    log_mass = np.nan_to_num(log_mass + np.log1p(stretch), nan=-np.inf)
    log_mass -= log_mass.max(axis=1, keepdims=True)
    # A stay lasts as 1 / u, and a rare path of three moves is as likely as u**3.
    gain = np.maximum(np.minimum(-shift, np.minimum(depth, 16)), 3 * shift)
    kept = (log_mass + gain > -27).any(axis=0)
    mass = np.exp(log_mass[:, kept])
    return Mixture(np.exp(z[:, kept]), mass / mass.sum(axis=1, keepdims=True))
