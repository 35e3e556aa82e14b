"""Predictions where the covariates and the frailty add to the hazards."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, cast

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.models.additive._parameters import AdditiveCoordinates, Mixing
from semicompreg.models.illness_death._process import Exposure, Process
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import (
    STEP,
    CovariateRows,
    CurveDependence,
    Differentiate,
    Evaluate,
    Predictor,
    stack,
)
from semicompreg.prediction._quadrature import ByRows
from semicompreg.prediction._request import read_frailty


@dataclass(frozen=True)
class LinearCurve(Curve):
    """Its parameters are the rates themselves, and it always has an additive part."""

    def rate(self, times: Floats, entered: object = None) -> Floats:
        return np.array([self.hazard.at(times)(self.params).value, np.ones(len(times))])

    def cumulative(
        self, start: Floats | float, stop: Floats | float, entered: object = None
    ) -> Floats:
        start, stop = np.broadcast_arrays(np.atleast_1d(start), np.atleast_1d(stop))
        pieces = self.hazard.over(start, stop)(0 * self.params).jacobian
        return np.array([self.params @ pieces, pieces.sum(axis=0)])


class AdditivePredictor(Predictor):
    """Its ``theta`` is the whole law of the frailty, or None."""

    _coordinates: AdditiveCoordinates

    def _place(self, working: Floats, rows: CovariateRows) -> None:
        coordinates, none = self._coordinates, np.empty(0, dtype=int)
        for k, t in enumerate(coordinates.transitions):
            where, covariates = coordinates.slices[k], t.whitened(rows.matrices[k])
            rates, slopes = np.split(t.rate * working[where], [len(t.baseline_names)])
            excess = (slopes @ covariates)[:, None]
            self._links.append(
                CurveDependence(none, 0, covariates[:0], covariates, none, t.rate, where)
            )
            self.curves.append(LinearCurve(t.hazard, rates, 0 * excess, excess))
        self.theta = coordinates.mixing(working)

    def _gradient(
        self, evaluate: Evaluate, curves: list[Curve], rows: slice, exact: Differentiate | None
    ) -> Floats:
        slopes = []
        for k, links in enumerate(self._links):
            moves = links.rate * np.eye(len(curves[k].params))
            own = [self._slope(evaluate, curves, k, "params", move) for move in moves]
            slopes += own + [sum(own) * column[:, None, None] for column in links.added[:, rows]]
        for move in np.eye(2)[2 - self._coordinates.extra :]:
            distributions: list[Any] = [
                self.theta and Mixing(*self.theta * np.exp(h * move)) for h in (STEP, -STEP)
            ]
            up, down = (stack(evaluate(curves, distribution)) for distribution in distributions)
            slopes.append((up - down) / (2 * STEP))
        return np.stack(slopes, axis=-1)


class AdditiveProcess(Process):
    """The frailty's law depends on the history through the time at risk and the illness.

    Its ``theta`` is that of ``AdditivePredictor``.
    """

    @staticmethod
    def read_frailty(frailty: object, distribution: Frailty | None) -> float | None:
        if isinstance(frailty, Real) and frailty == 0:
            return 0.0
        if frailty is not None and distribution is None:
            raise ValueError("frailty= is added to every hazard, and this model has no frailty.")
        return read_frailty(frailty)

    def _frailty(self, exposure: Exposure, ill: bool) -> tuple[ByRows, ByRows]:
        """The log of E[exp(-u S)] given the history, and the mean of u among the survivors."""
        time, distribution = _time(exposure), cast(Mixing, self._theta)
        if self.is_conditional:
            u = np.full(1, self.history.frailty or 0.0)
            return lambda rows: -u * time, lambda rows: u
        start, _, onset, entry, _ = self.history
        past = self._healthy(entry, onset if ill else start)
        past += self._ill(onset, max(entry - onset, 0.0), start - onset) if ill else []
        before = distribution.mean / (1 + distribution.theta * distribution.mean * _time(past))
        log_ratio = -np.log1p(distribution.theta * before * time) / distribution.theta
        after = before / (1 + distribution.theta * before * time)
        if not (ill and onset >= entry):
            return lambda rows: log_ratio, lambda rows: after
        at_onset = self._rate(0, np.array([onset]))(slice(None)).clip(0)
        return (
            lambda rows: log_ratio + np.log((at_onset[rows] + after) / (at_onset[rows] + before)),
            lambda rows: after + distribution.theta * after**2 / (at_onset[rows] + after),
        )

    def _log_ratio(self, exposure: Exposure, events: int, ill: bool = False) -> ByRows:
        total, (frail, _) = self._total(exposure), self._frailty(exposure, ill)
        return lambda rows: frail(rows) - total(rows).clip(0)

    def _density(self, k: int, times: Floats, exposure: Exposure) -> ByRows:
        hazard = self._marginal(k, self._rate(k, times), exposure, 0, False)
        log_ratio = self._log_ratio(exposure, 0)
        return lambda rows: hazard(rows) * np.exp(log_ratio(rows))

    def _marginal(self, k: int, rate: ByRows, exposure: Exposure, events: int, ill: bool) -> ByRows:
        mean = self._frailty(exposure, ill)[1]
        return lambda rows: (rate(rows) + mean(rows)).clip(0)

    def conditional_cumulative(self, k: int, times: Floats) -> Floats:
        exposure = [(k, self.curves[k].cumulative(self.history.start, times))]
        return 0.0 - self._log_ratio(exposure, 0)(slice(None))


def _time(exposure: Exposure) -> Any:
    return sum(basis[-1] for _, basis in exposure)
