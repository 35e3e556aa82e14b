"""Predictions where the covariates and the frailty add to the hazards."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, cast

import numpy as np

from semicompreg._states import H1
from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.models.additive._parameters import AdditiveCoordinates, Mixing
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
from semicompreg.prediction.three_states._process import Exposure, Process


@dataclass(frozen=True)
class LinearCurve(Curve):
    """A curve whose parameters are the rates themselves, and which always has an additive part."""

    def rate(self, times: Floats, entered: object = None) -> Floats:
        return np.array([self.hazard.at(times)(self.params).value, np.ones(len(times))])

    def cumulative(
        self, start: Floats | float, stop: Floats | float, entered: object = None
    ) -> Floats:
        start, stop = np.broadcast_arrays(np.atleast_1d(start), np.atleast_1d(stop))
        pieces = self.hazard.over(start, stop)(0 * self.params).jacobian
        return np.array([self.params @ pieces, pieces.sum(axis=0)])


class AdditivePredictor(Predictor):
    """A predictor whose ``theta`` is the frailty's whole distribution, or None."""

    _coordinates: AdditiveCoordinates

    def _place(self, working: Floats, rows: CovariateRows) -> None:
        coordinates = self._coordinates
        no_places = np.empty(0, dtype=int)
        for k, transition in enumerate(coordinates.transitions):
            where = coordinates.slices[k]
            covariates = transition.whitened(rows.matrices[k])
            pieces = len(transition.baseline_names)
            rates, effects = np.split(transition.rate * working[where], [pieces])
            excess = (effects @ covariates)[:, None]
            self._dependences.append(
                CurveDependence(
                    places=no_places,
                    baseline=0,
                    design=covariates[:0],
                    added=covariates,
                    static=no_places,
                    rate=transition.rate,
                    coefficients=where,
                )
            )
            self.curves.append(
                LinearCurve(hazard=transition.hazard, params=rates, linear=0 * excess, added=excess)
            )
        self.theta = coordinates.mixing(working)

    def slopes(self, evaluate: Evaluate, exact: Differentiate | None) -> Floats:
        """The derivatives in each transition's rates, and then in the frailty's parameters."""
        curves = self.curves
        slopes = []
        for k, dependence in enumerate(self._dependences):
            moves = dependence.rate * np.eye(len(curves[k].params))
            slopes += [self._slope(evaluate, curves, k, "params", move) for move in moves]
        if self._coordinates.estimates_mean:
            slopes.append(self._by_distribution(evaluate, curves, move=np.array([STEP, 0.0])))
        if self._coordinates.frailty is not None:
            slopes.append(self._by_distribution(evaluate, curves, move=np.array([0.0, STEP])))
        return np.stack(slopes, axis=-1)

    def gradient(self, slopes: Floats) -> Floats:
        parts = []
        for curve, dependence in zip(self.curves, self._dependences, strict=True):
            by_rates, slopes = np.split(slopes, [len(curve.params)], axis=-1)
            # An excess risk acts as the same change in all the rates.
            by_excess = by_rates.sum(axis=-1, keepdims=True)
            parts += [by_rates, by_excess * dependence.added.T[:, None, None]]
        return np.concatenate([*parts, slopes], axis=-1)

    def _by_distribution(self, evaluate: Evaluate, curves: list[Curve], move: Floats) -> Floats:
        """The central difference for a ``move`` of one step in (log mean, log theta)."""

        def moved_by(change: Floats) -> Any:
            if self.theta is None:
                return None
            mean, theta = self.theta * np.exp(change)
            return Mixing(mean, theta)

        up = stack(evaluate(curves, moved_by(move)))
        down = stack(evaluate(curves, moved_by(-move)))
        return (up - down) / (2 * STEP)


class AdditiveProcess(Process):
    """The frailty's distribution depends on the history through the time at risk and the illness.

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
        history = self.history
        time = _time_at_risk(exposure)
        if self.is_conditional:
            frailty = np.full(1, history.frailty or 0.0)
            return lambda rows: -frailty * time, lambda rows: frailty

        onset = history.onset
        past = self._healthy(history.entry, onset if ill else history.start)
        if ill:
            past += self._ill(onset, max(history.entry - onset, 0.0), history.start - onset)
        distribution = cast(Mixing, self._theta)
        theta = distribution.theta
        before = distribution.mean_after(_time_at_risk(past))
        log_ratio = -np.log1p(theta * before * time) / theta
        after = before / (1 + theta * before * time)
        if not (ill and onset >= history.entry):
            return lambda rows: log_ratio, lambda rows: after

        # The onset tilts the distribution by its hazard, g + u.
        at_onset = self._rate(H1, np.array([onset]))(slice(None)).clip(0)
        return (
            lambda rows: log_ratio + np.log((at_onset[rows] + after) / (at_onset[rows] + before)),
            lambda rows: after + theta * after**2 / (at_onset[rows] + after),
        )

    def _log_ratio(self, exposure: Exposure, events: int, ill: bool = False) -> ByRows:
        total = self._total(exposure)
        of_frailty, _ = self._frailty(exposure, ill)
        return lambda rows: of_frailty(rows) - total(rows).clip(0)

    def _density(self, k: int, times: Floats, exposure: Exposure) -> ByRows:
        hazard = self._marginal(k, self._rate(k, times), exposure, events=0, ill=False)
        log_ratio = self._log_ratio(exposure, events=0)
        return lambda rows: hazard(rows) * np.exp(log_ratio(rows))

    def _marginal(
        self, k: int, rate: ByRows, exposure: Exposure, *, events: int, ill: bool
    ) -> ByRows:
        _, mean = self._frailty(exposure, ill)
        return lambda rows: (rate(rows) + mean(rows)).clip(0)

    def conditional_cumulative(self, k: int, times: Floats) -> Floats:
        exposure = [(k, self.curves[k].cumulative(self.history.start, times))]
        return 0.0 - self._log_ratio(exposure, events=0)(slice(None))


def _time_at_risk(exposure: Exposure) -> Any:
    """S, which is the sum of the last basis function of each ``LinearCurve``."""
    return sum(basis[-1] for _, basis in exposure)
