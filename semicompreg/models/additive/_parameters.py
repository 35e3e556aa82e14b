"""The parameters of the additive model, and the constraints on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from semicompreg._util._types import Evaluator, Floats
from semicompreg.data.samples._gaps import lacking
from semicompreg.frailties._base import Frailty
from semicompreg.hazards._base import linear
from semicompreg.likelihood._coordinates import AffineCoordinates
from semicompreg.likelihood._transition import Transition
from semicompreg.optimize._constraints import Family, lowest

#: The search keeps log theta within this of 0. A vanished frailty is reported at twice that.
LOG_RANGE = 25.0


@dataclass(frozen=True)
class AdditiveTransition(Transition):
    """Its hazard is a piecewise constant rate plus the covariates' excess risks."""

    @property
    def baseline_names(self) -> list[str]:
        return [f"{self.name}.rate_{j + 1}" for j in range(len(self.hazard.names))]

    @property
    def ratio_names(self) -> list[str]:
        return []

    def features(self, matrix: Floats, times: Floats) -> Floats:
        """Rows x working parameters: the hazard at these times is linear in them."""
        pieces = self.hazard.at(times)(self.hazard.level).jacobian
        return self.rate * np.vstack([pieces, self.whitened(matrix)]).T

    def integrals(self, matrix: Floats, start: Floats, stop: Floats) -> Floats:
        """The same for the cumulative hazard."""
        pieces = self.hazard.over(start, stop)(0 * self.hazard.level).jacobian
        return self.rate * np.vstack([pieces, self.whitened(matrix) * (stop - start)]).T


class Mixing(NamedTuple):
    """The law of the additive frailty: ``mean`` times a gamma with mean 1 and this variance."""

    mean: float
    theta: float


class AdditiveCoordinates(AffineCoordinates):
    """Hazards in units of their crude rates; then any log mean of the frailty, and log theta."""

    transitions: Sequence[AdditiveTransition]

    def __init__(
        self, transitions: Sequence[AdditiveTransition], frailty: Frailty | None, mean: float | None
    ) -> None:
        self.transitions, self.frailty, self._mean = transitions, frailty, mean
        self.names, self.slices = [], []
        blocks, starts = [], []
        for transition in transitions:
            first, size = len(self.names), len(transition.baseline_names)
            self.names += transition.baseline_names + transition.coefficient_names
            self.slices.append(slice(first, len(self.names)))
            centre, rotation = transition.whitening[:2]
            blocks.append(transition.rate * block_diag(np.eye(size), rotation))
            blocks[-1][:size, size:] = -transition.rate * centre @ rotation
            starts.append(np.pad(np.ones(size), (0, len(centre))))
        self.estimates_mean = frailty is not None and mean is None
        own = ["log_frailty_mean"] * self.estimates_mean + ["log_theta"] * (frailty is not None)
        #: How many of the last parameters are the frailty's.
        self.extra = len(own)
        self.names += own
        start = np.concatenate([*starts, np.zeros(len(own))])
        self._set(block_diag(*blocks, np.eye(len(own))), start)
        #: The frailty adds to every hazard, so the least of them sets its scale.
        self.unit = min(transition.rate for transition in transitions)
        if self.estimates_mean:
            self._offset[-2] = np.log(self.unit)

    def mixing(self, working: Floats) -> Mixing | None:
        """None without frailty, or where it has vanished."""
        if self.frailty is None or working[-1] > 1.5 * LOG_RANGE:
            return None
        if self._mean is not None:
            return Mixing(self._mean, np.exp(working[-1]))
        if working[-2] < -1.5 * LOG_RANGE:
            return None
        return Mixing(self.unit * np.exp(working[-2]), np.exp(working[-1]))

    @property
    def theta_grid(self) -> Floats:
        inner = [-7, -4.5, -3, -2, -1.3, -0.6, 0, 0.7, 1.4, 2.1, 3, 4, 5.5, 7]
        return np.array([-LOG_RANGE, *inner, LOG_RANGE])

    @property
    def null_ends(self) -> tuple[int, ...]:
        """With a mean that can run to 0, the frailty vanishes at any theta."""
        return (-1, 1) if self.estimates_mean else (1,)

    def vanished(self, working: Floats) -> Floats:
        """A point without frailty, as one of these coordinates."""
        return np.append(working, [-2 * LOG_RANGE, 0.0] if self.estimates_mean else 2 * LOG_RANGE)

    def constraints(self) -> tuple[Floats, Floats, tuple[str, ...]]:
        if self.frailty is None:
            return super().constraints()
        rows = np.outer([1.0, -1.0], np.eye(len(self.names))[-1])
        return rows, np.full(2, -LOG_RANGE), ("log_theta", "log_theta")


def floors(coordinates: AdditiveCoordinates, matrices: list[Floats]) -> list[Family]:
    """Each hazard less the frailty is at least 0, for every subject in every interval."""
    families = []
    for t, where, matrix in zip(coordinates.transitions, coordinates.slices, matrices, strict=True):
        covariates = t.whitened(matrix[~lacking(matrix)])
        if len(covariates) < 2:
            covariates = np.column_stack([covariates.min(axis=1), covariates.max(axis=1)])
        else:
            covariates = covariates.compress(~pd.DataFrame(covariates.T).duplicated(), axis=1)
        families.append(Family(f"{t.name}.hazard >= 0", where, partial(_lowest, covariates)))
    return families


def _lowest(covariates: Floats, working: Floats) -> Evaluator:
    """The hazards that are nearest to 0 at these parameters."""
    rates, slopes = np.split(working, [len(working) - len(covariates)])
    excess = slopes @ covariates
    near = ~(excess > excess.min() + 0.5)
    covariates = covariates.compress(near, axis=1)
    shown = covariates[:, lowest(excess[near], covariates)]
    pieces = np.repeat(np.eye(len(rates)), shown.shape[1], axis=1)
    return linear(np.vstack([pieces, np.tile(shown, len(rates))]))
