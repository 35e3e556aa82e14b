"""What the outcome's model expects of some subjects, with exact derivatives.

The g-formula starts each subject with a mass of 1, and lets it flow out by the model's hazards. The
doubly robust estimate is the same flow, for the mass that the weighted data do not account for: 1,
less the subject's weight for as long as they are followed. So a censored subject hands their weight
back to the model. That is the usual augmentation by the censoring martingale, but it never divides
by a chance of survival, which may be 0.

Arrays have the subjects on their last axis. The outcomes are the exits by each cause.
"""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats

_TINY = 1e-200


class FlowSlopes(NamedTuple):
    #: Causes x cells x outcomes: the derivatives of a weighted sum in the baselines' hazards.
    by_hazard: Floats
    #: Causes x outcomes x subjects: those of each subject's value in their linear predictors.
    by_predictor: Floats


class ExpectedFlow:
    """Subjects of one stratum."""

    def __init__(self, hazard: Floats, steps: Floats, worth: Floats, risk: Floats) -> None:
        """``hazard`` and ``worth`` are causes x cells, and ``risk`` is causes x subjects."""
        self._hazard, self._worth, self._risk = hazard, worth, risk
        total = np.maximum(hazard.T @ risk, _TINY)
        # A product over a cell's jumps, which is exact where they are equal or there is only one.
        each = np.minimum(total / steps[:, None], 1 - 1e-15)
        leaving = -np.expm1(steps[:, None] * np.log1p(-each))
        self._staying = 1 - leaving
        self._staying_slope = np.where(each < 1 - 1e-15, self._staying / (each - 1), 0.0)
        self._per_hazard = leaving / total
        #: Cells x causes x subjects: each cause's share of the exits, times what it is worth.
        self._gain = (hazard * worth).T[:, :, None] * risk / total[:, None]
        #: Cells, and then the end, x outcomes x subjects: what is expected from there on.
        self.ahead = np.zeros((len(steps) + 1, *risk.shape))
        np.multiply(self._gain, leaving[:, None], out=self.ahead[:-1])
        for j in reversed(range(len(steps) - 1)):
            self.ahead[j] += self._staying[j] * self.ahead[j + 1]

    def slopes(self, added: Floats, weights: Floats) -> FlowSlopes:
        """The derivatives of what is expected of the mass that is ``added`` before each cell."""
        mass = added.copy()
        for j in range(1, len(mass)):
            mass[j] += self._staying[j - 1] * mass[j - 1]
        # A hazard acts through the total of the causes, and directly on its own outcome.
        by_total = self._staying_slope[:, None] * (self.ahead[1:] - self._gain)
        by_total -= self._per_hazard[:, None] * self._gain
        by_total *= mass[:, None]
        direct = mass * self._per_hazard
        weighted = self._risk * weights
        cells, causes, subjects = by_total.shape
        by_hazard = (weighted @ by_total.reshape(-1, subjects).T).reshape(causes, cells, causes)
        by_predictor = self._hazard @ by_total.reshape(cells, causes * subjects)
        by_predictor = by_predictor.reshape(causes, causes, subjects)
        same = np.arange(causes)
        by_hazard[same, :, same] += self._worth * (weighted @ direct.T)
        by_predictor[same, same] += (self._hazard * self._worth) @ direct
        return FlowSlopes(by_hazard, by_predictor * self._risk[:, None])
