"""The piecewise constant baseline."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semicompreg._util._types import Derivatives, Evaluator, Floats
from semicompreg.hazards._base import Baseline, EventTimes, Hazard, Window, linear
from semicompreg.hazards._knots import (
    NOISE,
    Knots,
    among,
    listing,
    place_knots,
    points_of,
    read_knots,
)


@dataclass(frozen=True)
class Piecewise(Baseline):
    """A hazard that is constant between cuts, with parameters ``log_rate_1``, ``log_rate_2``, ...

    Parameters
    ----------
    cuts : int or sequence of float, default 3
        The interior cuts, or how many to place at equally spaced quantiles of the transition's
        event times. Intervals are (a, b]: an event at a cut falls in the earlier one.
    """

    cuts: Knots = 3

    _name = "piecewise"

    def __post_init__(self) -> None:
        object.__setattr__(self, "cuts", read_knots("cuts", self.cuts))

    def _place(self, events: EventTimes, window: Window) -> Self:
        return replace(self, cuts=place_knots("cuts", self.cuts, events, window[:2]))

    def _hazard(self, window: Window) -> Hazard:
        cuts = points_of(self.cuts)
        return StepHazard(cuts, [f"log_rate_{j + 1}" for j in range(len(cuts) + 1)])

    def _describe(self) -> str:
        return f"piecewise constant; cuts {listing(self.cuts)}"

    def _contains(self, other: Baseline) -> bool:
        if isinstance(other, Piecewise):
            return among(other.cuts, self.cuts)
        return super()._contains(other)


class StepHazard(Hazard):
    """A hazard that is constant between the cuts. Its parameters are the log rates."""

    stepwise = True

    def __init__(self, cuts: Floats, names: list[str]) -> None:
        self.names = names
        self.level = np.ones(len(names))
        self.breaks = cuts
        self._edges = np.concatenate([[0.0], cuts, [np.inf]])

    def at(self, times: Floats) -> Evaluator:
        piece = np.searchsorted(self._edges[1:-1] * (1 + NOISE), times)
        return linear((np.arange(len(self.names))[:, None] == piece).astype(float))

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        lower, upper = self._edges[:-1, None], self._edges[1:, None]
        exposure = np.maximum(np.minimum(stop, upper) - np.maximum(start, lower), 0.0)

        def evaluate(params: Floats) -> Derivatives:
            rates = np.exp(params)
            parts = rates[:, None] * exposure
            return Derivatives(rates @ exposure, parts, lambda weights: np.diag(parts @ weights))

        return evaluate
