"""A transition's hazard for many rows, as a few functions of time and each row's coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from semicompreg._util._ranges import runs_of_equals
from semicompreg._util._types import Floats, Ints
from semicompreg.data.life_tables._rates import PopulationRates
from semicompreg.hazards._base import Hazard
from semicompreg.hazards._cox import Stepped, Steps
from semicompreg.prediction._bundle import Bundle
from semicompreg.prediction._onset import OnsetEffect

#: Far past the data a hazard overflows. By then no one is left, so it is capped here.
_HUGE = 1e200
#: The step of a forward difference in a curve's parameter. It is short for the sake of the
#: truncation error, and rounding then leaves nine digits.
NUDGE = 2.0**-22
CurveTimes = Floats | float


@dataclass(frozen=True)
class Curve:
    """The hazard of row i at time t is ``coefficients[i] @ rate(t)``.

    Times are on the transition's own clock. ``entered`` is when its source state was entered.
    """

    hazard: Hazard
    #: The parameters of the hazard, and then any of ``onset()``.
    params: Floats
    #: Rows x 1: the linear predictor, at the usual onset.
    linear: Floats
    #: Rows x 1: the additive part. Rows x 0 where there is none.
    added: Floats
    #: Rows x covariate patterns: each row's shares, where the hazard has several shapes.
    mix: Floats | None = None
    #: The effect of ``onset()``, and each row's pattern of the variables that it interacts with.
    onset: OnsetEffect | None = None
    pattern: Ints | None = None
    #: Whether each row has its own time of entering, so that ``ratio_at`` applies the onset.
    by_row: bool = False
    #: The times since the origin within which these covariates hold, and whether the clock resets.
    period: tuple[float, float, bool] | None = None
    #: The rates of a life table for the same rows. They are no part of ``rate``.
    population: PopulationRates | None = None

    @cached_property
    def _patterns(self) -> tuple[Ints, Ints] | None:
        if self.pattern is None or self.by_row:
            return None
        return np.unique(self.pattern, return_inverse=True)

    @property
    def coefficients(self) -> Floats:
        """Rows x functions of time."""
        ratios = np.exp(self.linear) * (1.0 if self.mix is None else self.mix)
        if self._patterns is not None:
            patterns, place = self._patterns
            ratios = (np.eye(len(patterns))[place, :, None] * ratios[:, None]).reshape(
                len(ratios), -1
            )
        return np.hstack([ratios, self.added])

    @property
    def shares_of_shapes(self) -> Floats | None:
        """Rows that are equal in this differ only in ``linear`` and ``added``."""
        return self.mix

    @property
    def steps(self) -> Steps | None:
        stepped = isinstance(self.hazard, Stepped | Bundle) and self.hazard.has_jumps
        return self.hazard.steps if stepped else None  # type: ignore[attr-defined]

    @property
    def hazard_params(self) -> Floats:
        return self.params[: len(self.hazard.level)]

    def ratio_at(self, rows: Ints, entered: Floats) -> Floats:
        """What these rows' hazards are multiplied by, if each entered the state at its own time."""
        if self.onset is None or self.pattern is None:
            return np.ones(len(rows))
        changes = self.onset.of_each(self.pattern[rows], np.nan_to_num(entered))
        return np.exp(changes @ self.params[len(self.hazard.level) :])

    def factors(self, entered: CurveTimes | None, size: int) -> Floats | None:
        """Onset patterns x times: the hazard ratios of ``onset()``, or None if none apply."""
        if self.onset is None or self._patterns is None:
            return None
        if entered is None:
            return np.ones((len(self._patterns[0]), size))
        onsets, repeats = runs_of_equals(np.atleast_1d(np.asarray(entered, float)))
        changes = self.onset.of_all(self._patterns[0], onsets)
        log = np.minimum(changes @ self.params[len(self.hazard.level) :], 200)
        return np.broadcast_to(np.exp(log).repeat(repeats, axis=1), (len(log), size))

    def _completed(self, shapes: Floats, entered: CurveTimes | None, unit: Floats) -> Floats:
        """The functions of time: the shapes for each onset pattern, then ``unit`` if additive."""
        factors = self.factors(entered, shapes.shape[1])
        shapes = shapes if factors is None else np.concatenate(factors[:, None] * shapes)
        return np.vstack([shapes, unit]) if self.added.shape[1] else shapes

    def within(
        self, start: CurveTimes, stop: CurveTimes, entered: CurveTimes | None
    ) -> list[Floats]:
        """The starts and the stops of the part of each span that lies in the period."""
        if self.period is not None:
            zero = entered if self.period[2] and entered is not None else 0.0
            start = np.maximum(start, self.period[0] - zero)
            stop = np.minimum(stop, self.period[1] - zero)
        # ``entered`` only lends its shape.
        zeros = np.zeros(np.broadcast(start, stop, 0.0 if entered is None else entered).shape or 1)
        return [start + zeros, stop + zeros]

    def rate(self, times: Floats, entered: CurveTimes | None = None) -> Floats:
        """Functions x times: the hazard's functions of time. At 0 it is the limit from above."""
        tiny = 1e-300
        params = self.hazard_params
        log_rate = self.hazard.log_rates(params, np.maximum(times, tiny))
        if (times <= 0).any():
            near, nearer = self.hazard.log_rates(params, np.array([1e-150, tiny])).T
            change = np.nan_to_num(nearer - near)
            limit = np.where(np.abs(change) < 1e-6, 0.0, np.copysign(np.inf, change))
            log_rate[:, times <= 0] += limit[:, None]
        rate = np.exp(log_rate)
        rate = np.where((times > 0) & ~(rate < _HUGE), _HUGE, rate)
        if self.period is not None:
            first, last = self.within(-np.inf, np.inf, entered)
            rate = np.where((first < times) & (times <= last), rate, 0.0)
        return self._completed(rate, entered, np.ones(len(times)))

    def _integrals(self, start: Floats, stop: Floats) -> Floats:
        values = self.hazard.integrals(self.hazard_params, start, stop)
        return np.maximum(np.fmin(values, _HUGE), 0.0)  # an overflow may have given NaN

    def cumulative(
        self, start: CurveTimes, stop: CurveTimes, entered: CurveTimes | None = None
    ) -> Floats:
        """Functions x spans: the integral of ``rate`` from each start to its stop."""
        start, stop = self.within(start, stop, entered)
        nonempty = stop > start
        if len(stop) and nonempty.all():
            total = self._integrals(start, stop)
        else:
            total = np.zeros((1 if self.mix is None else self.mix.shape[1], len(stop)))
            if nonempty.any():
                total[:, nonempty] = self._integrals(start[nonempty], stop[nonempty])
        return self._completed(total, entered, np.maximum(stop - start, 0.0))

    @property
    def functions_key(self) -> tuple[bytes, bytes]:
        """Equal for those rows of one predictor's curve that have the same functions of time."""
        patterns = np.empty(0) if self._patterns is None else self._patterns[0]
        return self.params.tobytes(), patterns.tobytes()

    def nudged(self) -> list[Self]:
        """The curve with each of its parameters in turn raised by ``NUDGE``."""
        return [
            replace(self, params=params)
            for params in self.params + NUDGE * np.eye(len(self.params))
        ]

    def scaled(self, factors: Floats) -> Self:
        """The curve with each row's hazard multiplied by its factor."""
        factors = factors[:, None]
        return replace(self, linear=self.linear + np.log(factors), added=self.added * factors)

    def take(self, rows: Ints | slice) -> Self:
        return replace(
            self,
            linear=self.linear[rows],
            added=self.added[rows],
            mix=None if self.mix is None else self.mix[rows],
            pattern=None if self.pattern is None else self.pattern[rows],
            population=None if self.population is None else self.population.take(rows),
        )


class CumulativeHazards:
    """A curve's cumulative hazards over some spans, and their derivatives in its baseline."""

    def __init__(
        self, curve: Curve, start: CurveTimes, stop: CurveTimes, entered: CurveTimes | None = None
    ) -> None:
        self._curve, self._entered = curve, entered
        self.coefficients = curve.coefficients
        self._start, self._stop = curve.within(start, stop, entered)
        #: Functions x spans.
        self.basis = curve.cumulative(start, stop, entered)

    @cached_property
    def value(self) -> Floats:
        """Rows x spans."""
        return np.maximum(self.coefficients @ self.basis, 0.0)

    @cached_property
    def jacobians(self) -> list[tuple[int, slice, Floats]]:
        """Each function, some of the parameters, and its derivatives as spans x those."""
        curve = self._curve
        nonempty = self._stop > self._start
        if not nonempty.any():
            return []
        factors = curve.factors(self._entered, len(nonempty))
        start, stop = self._start[nonempty], self._stop[nonempty]
        jacobians = []
        for shape, place, jacobian in curve.hazard.jacobians(curve.hazard_params, start, stop):
            slopes = jacobian.T
            if not nonempty.all():
                slopes = np.zeros((len(nonempty), len(jacobian)))
                slopes[nonempty] = jacobian.T
            if factors is None:
                jacobians.append((shape, place, slopes))
                continue
            n_shapes = len(self.basis) // len(factors)
            for pattern, factor in enumerate(factors):
                jacobians.append((pattern * n_shapes + shape, place, slopes * factor[:, None]))
        return jacobians

    def pull(self, slopes: Floats, coefficients: Floats | None = None) -> Floats:
        """Derivatives in the curve's parameters, by the chain rule.

        ``slopes`` is rows x ... x spans: derivatives in the cumulative hazards of the first spans.
        """
        coefficients = self.coefficients if coefficients is None else coefficients
        result = np.zeros((*slopes.shape[:-1], len(self._curve.params)))
        for function, place, jacobian in self.jacobians:
            rows = np.flatnonzero(coefficients[:, function])
            part = slopes[rows] @ jacobian[: slopes.shape[-1]]
            result[rows, ..., place] += (part.T * coefficients[rows, function]).T
        return result
