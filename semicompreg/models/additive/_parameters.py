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
from semicompreg.hazards._base import linear, nonnegative_hazard
from semicompreg.likelihood._blocks import THETA, with_theta
from semicompreg.likelihood._coordinates import AffineCoordinates
from semicompreg.likelihood._transition import Transition
from semicompreg.optimize._constraints import Family, lowest

#: The search keeps log theta within this of 0. A vanished frailty is reported at twice that.
LOG_RANGE = 25.0
#: The place of the frailty's log mean, where that is estimated.
LOG_MEAN = THETA - 1


@dataclass(frozen=True)
class AdditiveTransition(Transition):
    """A transition whose hazard is a piecewise constant rate plus the covariates' excess risks."""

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
        """Rows x working parameters: the cumulative hazard of these spells is linear in them."""
        pieces = self.hazard.over(start, stop)(0 * self.hazard.level).jacobian
        return self.rate * np.vstack([pieces, self.whitened(matrix) * (stop - start)]).T


class Mixing(NamedTuple):
    """The additive frailty's distribution: ``mean`` times a gamma with mean 1, variance theta."""

    mean: float
    theta: float

    def mean_after(self, time: Floats) -> Floats:
        """The mean among those who had no event in this much time at risk."""
        return self.mean / (1 + self.theta * self.mean * time)


class AdditiveCoordinates(AffineCoordinates):
    """Hazards in units of their crude rates; then any log mean of the frailty, and log theta."""

    transitions: Sequence[AdditiveTransition]

    def __init__(
        self, transitions: Sequence[AdditiveTransition], frailty: Frailty | None, mean: float | None
    ) -> None:
        self.transitions = transitions
        self.frailty = frailty
        self._mean = mean
        self.names = []
        self.slices = []
        blocks, starts = [], []
        for transition in transitions:
            first = len(self.names)
            self.names += transition.baseline_names + transition.coefficient_names
            self.slices.append(slice(first, len(self.names)))
            pieces = len(transition.baseline_names)
            centre, rotation = transition.whitening[:2]
            block = transition.rate * block_diag(np.eye(pieces), rotation)
            block[:pieces, pieces:] = -transition.rate * centre @ rotation
            blocks.append(block)
            starts.append(np.pad(np.ones(pieces), (0, len(centre))))

        self.estimates_mean = frailty is not None and mean is None
        frailty_names = []
        if self.estimates_mean:
            frailty_names.append("log_frailty_mean")
        if frailty is not None:
            frailty_names.append("log_theta")
        self.names += frailty_names
        #: How many of the last parameters are the frailty's.
        self.frailty_size = len(frailty_names)
        start = np.concatenate([*starts, np.zeros(self.frailty_size)])
        self._set(block_diag(*blocks, np.eye(self.frailty_size)), start)
        #: The frailty adds to every hazard, so the least of them sets its scale.
        self.unit = min(transition.rate for transition in transitions)
        if self.estimates_mean:
            self._offset[LOG_MEAN] = np.log(self.unit)

    def mixing(self, working: Floats) -> Mixing | None:
        """The frailty's distribution; None without a frailty, or where it has vanished."""
        if self.frailty is None or working[THETA] > 1.5 * LOG_RANGE:
            return None
        if self._mean is not None:
            return Mixing(self._mean, np.exp(working[THETA]))
        if working[LOG_MEAN] < -1.5 * LOG_RANGE:
            return None
        return Mixing(self.unit * np.exp(working[LOG_MEAN]), np.exp(working[THETA]))

    @property
    def theta_grid(self) -> Floats:
        inner = [-7, -4.5, -3, -2, -1.3, -0.6, 0, 0.7, 1.4, 2.1, 3, 4, 5.5, 7]
        return np.array([-LOG_RANGE, *inner, LOG_RANGE])

    @property
    def null_ends(self) -> tuple[int, ...]:
        """The ends of theta's range where the frailty vanishes: both, if its mean can run to 0."""
        return (-1, 1) if self.estimates_mean else (1,)

    def vanished(self, working: Floats) -> Floats:
        """A point without frailty, as one of these coordinates."""
        if self.estimates_mean:
            return with_theta(np.append(working, -2 * LOG_RANGE), 0.0)
        return with_theta(working, 2 * LOG_RANGE)

    def constraints(self) -> tuple[Floats, Floats, tuple[str, ...]]:
        if self.frailty is None:
            return super().constraints()
        rows = np.outer([1.0, -1.0], np.eye(len(self.names))[THETA])
        return rows, np.full(2, -LOG_RANGE), ("log_theta", "log_theta")


def floors(coordinates: AdditiveCoordinates, matrices: list[Floats]) -> list[Family]:
    """Each hazard less the frailty is at least 0, for every subject in every interval."""
    families = []
    for transition, where, matrix in zip(
        coordinates.transitions, coordinates.slices, matrices, strict=True
    ):
        covariates = transition.whitened(matrix[~lacking(matrix)])
        if len(covariates) < 2:
            # With one covariate, only its extremes can bind.
            covariates = np.column_stack([covariates.min(axis=1), covariates.max(axis=1)])
        else:
            covariates = covariates.compress(~pd.DataFrame(covariates.T).duplicated(), axis=1)
        families.append(
            Family(nonnegative_hazard(transition.name), where, partial(_lowest, covariates))
        )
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
