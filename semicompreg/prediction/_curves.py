"""A transition's hazard for many rows, as a few functions of time with a coefficient per row."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from semicompreg._types import Floats, Ints
from semicompreg.hazards._base import Hazard

#: Far past the data a hazard overflows. By then no one is left, so it is held here.
_HUGE = 1e200


@dataclass(frozen=True)
class Curve:
    """The hazard of row i at time t is ``coefficients[i] @ rate(t)``."""

    hazard: Hazard
    params: Floats
    #: Rows x 1: the linear predictor.
    linear: Floats
    #: Rows x 1: the additive part. Rows x 0 where there is none.
    added: Floats

    @property
    def coefficients(self) -> Floats:
        return np.hstack([np.exp(self.linear), self.added])

    def rate(self, times: Floats) -> Floats:
        """At time 0, the limit from above."""
        tiny = 1e-300
        log_rate = self.hazard.at(np.maximum(times, tiny))(self.params).value
        if (times <= 0).any():
            near, nearer = self.hazard.at(np.array([1e-150, tiny]))(self.params).value
            log_rate[times <= 0] += 0 if abs(nearer - near) < 1e-6 else (nearer - near) * np.inf
        rate = np.exp(log_rate)
        return self._with_added(
            np.where((times > 0) & ~(rate < _HUGE), _HUGE, rate), np.ones(len(times))
        )

    def cumulative(self, start: Floats | float, stop: Floats | float) -> Floats:
        start, stop = np.broadcast_arrays(np.atleast_1d(start), np.atleast_1d(stop))
        total, some = np.zeros(len(stop)), stop > start
        if some.any():
            values = self.hazard.integral(self.params, start[some], stop[some])
            total[some] = np.where(values < _HUGE, np.maximum(values, 0.0), _HUGE)
        return self._with_added(total, np.maximum(stop - start, 0.0))

    def _with_added(self, baseline: Floats, unit: Floats) -> Floats:
        return np.array([baseline, unit]) if self.added.shape[1] else baseline[None]

    def take(self, rows: Ints | slice) -> Self:
        return replace(self, linear=self.linear[rows], added=self.added[rows])


class Doses:
    """A curve's cumulative hazards over some spans, and their derivatives in its parameters."""

    def __init__(self, curve: Curve, start: Floats | float, stop: Floats | float) -> None:
        self._curve, self.risk = curve, np.exp(curve.linear)
        self._start, self._stop = np.broadcast_arrays(np.atleast_1d(start), np.atleast_1d(stop))
        #: At a relative risk of 1.
        self.baseline = curve.cumulative(self._start, self._stop)[0]

    @cached_property
    def value(self) -> Floats:
        """Rows x spans."""
        return self.risk * self.baseline

    @cached_property
    def jacobian(self) -> Floats:
        """Spans x parameters, at a relative risk of 1."""
        hazard, params, some = self._curve.hazard, self._curve.params, self._stop > self._start
        slopes = np.zeros((len(some), len(params)))
        if some.any():
            slopes[some] = hazard.over(self._start[some], self._stop[some])(params).jacobian.T
        return slopes

    def pull(self, slopes: Floats) -> Floats:
        """From derivatives in the first doses, as rows x spans, to rows x parameters."""
        return self.risk * (slopes @ self.jacobian[: slopes.shape[1]])
