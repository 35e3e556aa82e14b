"""Predictions where the frailty has loadings, or a subject's own frailty beside it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semicompreg._states import H1
from semicompreg._util._types import Floats
from semicompreg.frailties._compound import Compound
from semicompreg.models.illness_death._transitions import ROUTES
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._quadrature import ByRows
from semicompreg.prediction.three_states._process import Exposure, History, Process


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
