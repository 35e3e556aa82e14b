"""Each transition's hazard or cumulative hazard at one frailty, which needs no flow of states."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import NUDGE, CumulativeHazards, Curve
from semicompreg.prediction._predictor import Columns


class _Clock(NamedTuple):
    """A transition's own times."""

    name: str
    at_start: float
    times: Floats
    #: When its source is taken to be entered. Before that it has no hazard.
    entered: float


class GraphRates:
    """Where covariates change, a transition has a curve for each period, and they are summed."""

    def __init__(
        self,
        graph: StateGraph,
        start: float,
        entered: Sequence[float],
        times: Floats,
        frailty: float,
    ) -> None:
        self._times, self._frailty = times, frailty
        self._clocks = []
        for name, resets, since in zip(graph.names, graph.resets, entered, strict=True):
            at_start = start - since if resets else start
            clock = np.maximum(at_start + (times - start), 0.0)
            self._clocks.append(_Clock(name, at_start=at_start, times=clock, entered=since))

    def _zeros(self, curves: list[Curve], *further: int) -> Columns:
        """Each transition's column, with NaN where it has no hazard."""
        columns: Columns = {}
        for clock in self._clocks:
            columns[clock.name] = np.zeros((len(curves[0].linear), len(self._times), *further))
            columns[clock.name][:, self._times < clock.entered] = np.nan
        return columns

    def values(self, curves: list[Curve], cumulative: bool) -> Columns:
        columns = self._zeros(curves)
        for clock, curve in zip(cycle(self._clocks), curves):
            if cumulative:
                basis = curve.cumulative(clock.at_start, clock.times, clock.entered)
            else:
                basis = curve.rate(clock.times, clock.entered)
            columns[clock.name] += self._frailty * curve.coefficients @ basis
        return columns

    def derivatives(self, curves: list[Curve], cumulative: bool) -> Columns:
        """The derivatives in each curve's baseline, on a last axis with all their parameters."""
        ends = np.cumsum([len(curve.params) for curve in curves])
        columns = self._zeros(curves, ends[-1])
        of_plain_hazards: dict[str, Floats] = {}
        for clock, curve, end in zip(cycle(self._clocks), curves, ends):
            of_curve = columns[clock.name][..., end - len(curve.params) : end]
            if cumulative:
                spans = CumulativeHazards(curve, clock.at_start, clock.times, clock.entered)
                jacobians = spans.jacobians
            elif curve.mix is not None:
                jacobians = list(_of_rate(curve, clock, _log_slopes(curve, clock)))
            else:  # the same baseline serves every period
                if clock.name not in of_plain_hazards:
                    of_plain_hazards[clock.name] = _log_slopes(curve, clock)
                jacobians = list(_of_rate(curve, clock, of_plain_hazards[clock.name]))
            coefficients = self._frailty * curve.coefficients
            for function, place, jacobian in jacobians:
                of_curve[..., place] += coefficients[:, function, None, None] * jacobian
        return columns


def _log_slopes(curve: Curve, clock: _Clock) -> Floats:
    """Shapes x times x the hazard's parameters: the derivatives of the log hazard."""
    times, params = np.maximum(clock.times, 1e-300), curve.hazard_params
    before = curve.hazard.log_rates(params, times)
    slopes = np.zeros((*before.shape, len(params)))
    for j, moved in enumerate(params + NUDGE * np.eye(len(params))):
        slopes[..., j] = (curve.hazard.log_rates(moved, times) - before) / NUDGE
    return np.where(np.isfinite(before)[..., None], slopes, 0.0)


def _of_rate(
    curve: Curve, clock: _Clock, log_slopes: Floats
) -> Iterator[tuple[int, slice, Floats]]:
    """The derivatives of the curve's ``rate``, like the ``jacobians`` of its cumulative hazards."""
    rates = curve.rate(clock.times, clock.entered)
    multiplied = rates[: len(rates) - curve.added.shape[1]]
    for function, (rate, slopes) in enumerate(zip(multiplied, cycle(log_slopes))):
        yield function, slice(slopes.shape[1]), rate[:, None] * slopes
