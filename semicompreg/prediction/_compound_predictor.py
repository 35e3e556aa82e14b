"""Rows' hazards beside a frailty that has loadings, or a subject's own frailty within it."""

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._compound import Compound
from semicompreg.likelihood._blocks import FRAILTY_BLOCK
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import STEP, CovariateRows, Evaluate, Predictor, stack


class CompoundPredictor(Predictor):
    """A predictor whose ``theta`` is the whole ``Compound``."""

    def _place(self, working: Floats, rows: CovariateRows) -> None:
        super()._place(working, rows)
        #: The working values of the loadings or the subjects' variance, and then of theta.
        self._frailty_params = working[self._coordinates.blocks[FRAILTY_BLOCK].start :]
        self.theta = self._compound(self._frailty_params)

    def _compound(self, frailty_params: Floats) -> Compound:
        assert self._coordinates.frailty is not None
        of_subjects = self._coordinates.frailty_parameters[0].distribution
        return Compound.at(self._coordinates.frailty, of_subjects, frailty_params)

    def _by_frailty(self, evaluate: Evaluate, curves: list[Curve]) -> Floats:
        """The derivatives in the frailty's parameters, by differences, on a last axis.

        The step down stops where a variance is 0. A variance that is 0 already is taken as known.
        """
        first = self._coordinates.blocks[FRAILTY_BLOCK].start
        params = self._frailty_params
        slopes = []
        for j, step in enumerate(STEP * np.eye(len(params))):
            is_variance = first + j in self._coordinates.variances
            room = min(params[j] / STEP, 1.0) if is_variance else 1.0
            if room > 1e-16:
                up = stack(evaluate(curves, self._compound(params + step)))
                down = stack(evaluate(curves, self._compound(params - room * step)))
                slopes.append((up - down) / (STEP * (1 + room)))
            else:
                slopes.append(np.zeros_like(stack(evaluate(curves, self.theta))))
        return np.stack(slopes, axis=-1)
