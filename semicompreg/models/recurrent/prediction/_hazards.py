"""The cumulative hazards of events or of death over some spans, for a few rows at a time."""

from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.models.recurrent._transitions import OF_DEATH, OF_EVENTS, ROUTES
from semicompreg.prediction._curves import CumulativeHazards, Curve


class HazardSpans:
    """Where covariates change, there is a pair of curves for each period, and they are summed."""

    def __init__(self, curves: list[Curve], transition: int, start: Floats, stop: Floats) -> None:
        ends = np.cumsum([0, *(len(curve.params) for curve in curves)])
        self.n_parameters = int(ends[-1])
        #: Each period's cumulative hazards, and the place of its curve's parameters among all.
        self.periods = [
            (CumulativeHazards(curves[j], start, stop), slice(ends[j], ends[j + 1]))
            for j in range(transition, len(curves), len(ROUTES))
        ]
        #: Rows x spans, at a frailty of 1.
        self.value: Floats = np.sum([hazards.value for hazards, _ in self.periods], axis=0)

    @classmethod
    def of_events(cls, curves: list[Curve], start: Floats, stop: Floats) -> Self:
        return cls(curves, OF_EVENTS, start, stop)

    @classmethod
    def of_death(cls, curves: list[Curve], start: Floats, stop: Floats) -> Self:
        return cls(curves, OF_DEATH, start, stop)

    def of_rows(self, rows: slice) -> "Exposure":
        return Exposure(self, rows)


class Exposure(NamedTuple):
    """The cumulative hazards of some of the rows."""

    spans: HazardSpans
    rows: slice

    @property
    def value(self) -> Floats:
        return self.spans.value[self.rows]

    def slopes(self) -> Floats:
        """Rows x spans x the parameters of each curve in turn."""
        slopes = np.zeros((*self.value.shape, self.spans.n_parameters))
        for hazards, columns in self.spans.periods:
            of_curve = slopes[..., columns]
            for function, place, jacobian in hazards.jacobians:
                risks = hazards.coefficients[self.rows, function]
                of_curve[..., place] += np.multiply.outer(risks, jacobian)
        return slopes


def running_total(increments: Floats, axis: int) -> Floats:
    """From the increments in some cells to the totals at their edges, of which the first is 0."""
    padding = [(0, 0)] * increments.ndim
    padding[axis] = (1, 0)
    return np.pad(np.cumsum(increments, axis=axis), padding)
