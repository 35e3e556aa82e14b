"""Predictions where the frailty has loadings, or a subject's own frailty beside it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._compound import Compound
from semicompreg.likelihood._blocks import FRAILTY_BLOCK
from semicompreg.models.illness_death._process import Exposure, History, Process
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import STEP, CovariateRows, Evaluate, Predictor, stack
from semicompreg.prediction._quadrature import ByRows


class CompoundPredictor(Predictor):
    """Its ``theta`` is the whole ``Compound``."""

    def _place(self, working: Floats, rows: CovariateRows) -> None:
        super()._place(working, rows)
        self._tail = working[self._coordinates.blocks[FRAILTY_BLOCK].start :]
        self.theta = self._compound(self._tail)

    def _compound(self, tail: Floats) -> Compound:
        assert self._coordinates.frailty is not None
        return Compound.at(
            self._coordinates.frailty, self._coordinates.frailty_parameters[0].distribution, tail
        )

    def _by_frailty(self, evaluate: Evaluate, curves: list[Curve], total: Floats) -> None:
        """A variance that is 0 is taken as known."""
        first = self._coordinates.blocks[FRAILTY_BLOCK].start
        for j, move in enumerate(STEP * np.eye(len(self._tail))):
            room = (
                min(self._tail[j] / STEP, 1.0) if first + j in self._coordinates.variances else 1.0
            )
            if room > 1e-16:
                up, down = (
                    stack(evaluate(curves, self._compound(self._tail + h * move)))
                    for h in (1, -room)
                )
                total[..., first + j] = (up - down) / (STEP * (1 + room))


class CompoundProcess(Process):
    """It matters which transitions a history's events and cumulative hazards belong to."""

    def __init__(
        self, curves: list[Curve], compound: Compound, markov: bool, history: History, reach: float
    ) -> None:
        super().__init__(curves, None, 0.0, markov, history, reach)
        self._compound = replace(compound, given=history.frailty)

    @property
    def is_conditional(self) -> bool:
        return False

    def _doses(self, exposure: Exposure, rows: slice) -> Floats:
        doses = np.zeros((3, *self._coefficients[0][rows].shape[:1], exposure[0][1].shape[1]))
        for k, basis in exposure:
            doses[k] += self._coefficients[k][rows] @ basis
        return doses

    def _log_chance(self, exposure: Exposure, events: Sequence[int], ill: bool) -> ByRows:
        """With a further event in each of these transitions."""
        count, spells = self.history._replace(ill=ill).past(self.markov, self.exits)
        earlier = [(k, self.curves[k].cumulative(a, b, self.history.onset)) for k, a, b in spells]
        moves, past = np.array([count, 0, 0]), self._doses(earlier, slice(None))
        known = self._compound.log_moment(moves, past)
        moves = moves + np.bincount(np.array(events, dtype=int), minlength=3)
        return lambda rows: (
            self._compound.log_moment(moves, self._doses(exposure, rows) + past[:, rows])
            - known[rows]
        )

    def _log_ratio(self, exposure: Exposure, events: int, ill: bool = False) -> ByRows:
        return self._log_chance(exposure, [0] * events, ill)

    def _density(self, k: int, times: Floats, exposure: Exposure) -> ByRows:
        rate, log_chance = self._rate(k, times), self._log_chance(exposure, [k], False)
        return lambda rows: rate(rows) * np.exp(log_chance(rows))

    def _marginal(self, k: int, rate: ByRows, exposure: Exposure, events: int, ill: bool) -> ByRows:
        more, same = (self._log_chance(exposure, [0] * events + own, ill) for own in ([k], []))
        return lambda rows: rate(rows) * np.exp(more(rows) - same(rows))
