"""Predictions where the frailty has loadings, or a subject's own frailty beside it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semicompreg._states import H1
from semicompreg._util._types import Floats
from semicompreg.frailties._compound import Compound
from semicompreg.likelihood._blocks import FRAILTY_BLOCK
from semicompreg.models.illness_death._transitions import ROUTES
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import STEP, CovariateRows, Evaluate, Predictor, stack
from semicompreg.prediction._quadrature import ByRows
from semicompreg.prediction.three_states._process import Exposure, History, Process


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


class CompoundProcess(Process):
    """A process that keeps the events and the cumulative hazards of the transitions apart."""

    def __init__(
        self,
        curves: list[Curve],
        compound: Compound,
        *,
        markov: bool,
        history: History,
        last_time: float,
    ) -> None:
        super().__init__(
            curves,
            distribution=None,
            theta=0.0,
            markov=markov,
            history=history,
            last_time=last_time,
        )
        self._compound = replace(compound, given=history.frailty)

    @property
    def is_conditional(self) -> bool:
        return False

    def _cumulative_hazards(self, exposure: Exposure, rows: slice) -> Floats:
        """The cumulative hazards at a frailty of 1, as transitions x rows x nodes."""
        _, first_basis = exposure[0]
        shape = len(ROUTES), len(self._coefficients[H1][rows]), first_basis.shape[1]
        cumulative = np.zeros(shape)
        for k, basis in exposure:
            cumulative[k] += self._coefficients[k][rows] @ basis
        return cumulative

    def _log_chance(self, exposure: Exposure, events: Sequence[int], ill: bool) -> ByRows:
        """The log ratio of moments, with a further event in each transition of ``events``."""
        onsets, past_exposure = self._past_exposure(ill)
        past_moves = np.array([onsets, 0, 0])
        past = self._cumulative_hazards(past_exposure, slice(None))
        known = self._compound.log_moment(past_moves, past)
        moves = past_moves + np.bincount(np.array(events, dtype=int), minlength=len(ROUTES))

        def log_chance(rows: slice) -> Floats:
            cumulative = self._cumulative_hazards(exposure, rows) + past[:, rows]
            return self._compound.log_moment(moves, cumulative) - known[rows]

        return log_chance

    def _log_ratio(self, exposure: Exposure, events: int, ill: bool = False) -> ByRows:
        return self._log_chance(exposure, [H1] * events, ill)

    def _density(self, k: int, times: Floats, exposure: Exposure) -> ByRows:
        rate = self._rate(k, times)
        log_chance = self._log_chance(exposure, [k], ill=False)
        return lambda rows: rate(rows) * np.exp(log_chance(rows))

    def _marginal(
        self, k: int, rate: ByRows, exposure: Exposure, *, events: int, ill: bool
    ) -> ByRows:
        onsets = [H1] * events
        with_event = self._log_chance(exposure, [*onsets, k], ill)
        without = self._log_chance(exposure, onsets, ill)
        return lambda rows: rate(rows) * np.exp(with_event(rows) - without(rows))
