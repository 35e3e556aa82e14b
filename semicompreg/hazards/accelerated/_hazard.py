"""The hazard of an accelerated failure time, at any shift of its log time.

Covariates shift the log time, and so do not multiply the hazard. The working parameters are the
intercept less the log of a typical time, log sigma, and any Q.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from semicompreg._util._types import Derivatives, Evaluator, Floats
from semicompreg.hazards._base import Hazard, Window, no_curvature
from semicompreg.hazards.accelerated._standard import InW, Standard


class ByRow(NamedTuple):
    """A value for each row, with its derivatives in that row's own parameters."""

    value: Floats
    #: Parameters x rows.
    first: Floats
    #: The second derivatives of each pair of parameters i <= j. They are found only if needed.
    second: Callable[[], dict[tuple[int, int], Floats]]

    def less(self, other: "ByRow", rows: Floats | slice) -> "ByRow":
        """These values, with the other's taken from some of the rows. It overwrites them."""

        def second() -> dict[tuple[int, int], Floats]:
            pairs = self.second()
            for pair, values in other.second().items():
                pairs[pair][rows] -= values
            return pairs

        value = self.value.copy()  # which may be one array with its own derivative
        value[rows] -= other.value
        self.first[:, rows] -= other.first
        return ByRow(value, self.first, second)

    def summed(self, weights: Floats) -> tuple[Floats, Floats]:
        """The weighted sum of the Hessians; and their first rows, each times its weight."""
        size = len(self.first)
        total, with_location = np.empty((size, size)), np.empty((size, len(weights)))
        for (i, j), values in self.second().items():
            if i == 0:
                total[i, j] = np.multiply(values, weights, out=with_location[j]).sum()
            else:
                total[i, j] = values @ weights
            total[j, i] = total[i, j]
        return total, with_location


#: From the working parameters and each row's shift of the log time.
Shifted = Callable[[Floats, Floats | float], ByRow]


class AcceleratedHazard(Hazard):
    singular = True

    def __init__(self, standard: Standard, window: Window) -> None:
        self.standard = standard
        self.names = ["Intercept", "log_sigma"]
        self.level = np.array([1.0, 0.0])
        self._origin = float(np.log(window.typical))
        self._is_truncated = window.first > 0

    def shape(self, params: Floats) -> float:
        return 0.0

    def width(self, params: Floats) -> float:
        """A shift of the log time over which the hazard changes about e-fold."""
        return float(np.exp(params[1]) / max(abs(self.shape(params)), 1.0))

    def _standardised(self, params: Floats, shift: Floats | float, log_times: Floats) -> Floats:
        return (log_times - (shift + (params[0] + self._origin))) * np.exp(-params[1])

    def _chained(self, params: Floats, w: Floats, of_w: InW) -> ByRow:
        """From the derivatives in w and Q to those in the parameters."""
        scale = np.exp(-params[1])
        first = [-scale * of_w.first, -w * of_w.first]
        if of_w.shape is not None:
            first.append(of_w.shape.first)

        def second() -> dict[tuple[int, int], Floats]:
            bend = of_w.second * w + of_w.first
            pairs = {(0, 0): scale**2 * of_w.second, (0, 1): scale * bend, (1, 1): w * bend}
            if of_w.shape is not None:
                pairs[0, 2] = -scale * of_w.shape.with_w
                pairs[1, 2] = -w * of_w.shape.with_w
                pairs[2, 2] = of_w.shape.second
            return pairs

        return ByRow(of_w.value, np.array(first), second)

    def shifted_at(self, times: Floats) -> Shifted:
        """The log hazard."""
        log_times = np.log(times)

        def evaluate(params: Floats, shift: Floats | float) -> ByRow:
            w = self._standardised(params, shift, log_times)
            found = self._chained(params, w, self.standard.log_hazard_slopes(w, self.shape(params)))
            found.first[1] -= 1.0
            return found._replace(value=found.value - log_times - params[1])

        return evaluate

    def shifted_over(self, start: Floats, stop: Floats) -> Shifted:
        """The cumulative hazard over each (start, stop]."""
        late = slice(None) if (start > 0).all() else np.flatnonzero(start > 0)
        lower, upper = np.log(start[late]), np.log(stop)

        def until(params: Floats, shift: Floats | float, log_times: Floats) -> ByRow:
            w = self._standardised(params, shift, log_times)
            return self._chained(params, w, self.standard.cumulative_slopes(w, self.shape(params)))

        def evaluate(params: Floats, shift: Floats | float) -> ByRow:
            whole = until(params, shift, upper)
            if not len(lower):
                return whole
            of_late = shift[late] if isinstance(shift, np.ndarray) else shift
            return whole.less(until(params, of_late, lower), late)

        return evaluate

    def shifted_log_rates(self, params: Floats, shifts: Floats, times: Floats) -> Floats:
        """Shifts x times."""
        log_times = np.log(times)
        w = self._standardised(params, shifts[:, None], log_times)
        return self.standard.log_hazard(w, self.shape(params)) - log_times - params[1]

    def shifted_integrals(
        self, params: Floats, shifts: Floats, start: Floats, stop: Floats
    ) -> Floats:
        """Shifts x spans."""

        def until(times: Floats) -> Floats:
            # The spans of a quadrature rule often share an end.
            distinct = times[:1] if len(times) and (times == times[0]).all() else times
            w = self._standardised(params, shifts[:, None], np.log(distinct))
            return self.standard.cumulative(w, self.shape(params))

        late = start > 0
        total = np.broadcast_to(until(stop), (len(shifts), len(stop))).copy()
        total[:, late] -= until(start[late])
        return total

    def at(self, times: Floats) -> Evaluator:
        return _unshifted(self.shifted_at(times))

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        return _unshifted(self.shifted_over(start, stop))

    def _with_rate(self, log_rate: float, params: Floats) -> Floats:
        """These parameters, with the intercept that gives the typical time this hazard."""
        wanted, shape = log_rate + self._origin + params[1], self.shape(params)

        def gap(w: float) -> float:
            return float(self.standard.log_hazard(np.array([w]), shape)[0].clip(-1e3) - wanted)

        reach = 50.0
        # A logistic hazard has an upper limit.
        w = brentq(gap, -reach, reach, xtol=1e-3) if gap(-reach) < 0 < gap(reach) else 2.0
        return np.append(-w * np.exp(params[1]), params[1:])

    def constant(self, rate: float) -> Floats:
        """A hazard with this rate at the typical time. Far from time 0, sigma must be small."""
        return self._with_rate(np.log(rate), self._shapes(np.log(rate))[0])

    def _shapes(self, log_rate: float) -> list[Floats]:
        """Parameters to start from, but for the intercept. The first are the usual ones."""
        log_sigma = -max(np.log(1.5) + log_rate + self._origin, 0.0)
        return [np.array([0.0, log_sigma + np.log(factor)]) for factor in (1, 0.2, 5)]

    def rivals(self, working: Floats) -> list[Floats]:
        # Where no one is seen from time 0, the data may lie on either side of the hazard's peak.
        if not self._is_truncated:
            return []
        log_rate = self.shifted_log_rates(working, np.zeros(1), np.exp([self._origin])).item()
        return [self._with_rate(log_rate, params) for params in self._shapes(log_rate)[1:]]

    def to_user(self, working: Floats) -> Derivatives:
        size = len(working)
        return Derivatives(working + self._origin * self.level, np.eye(size), no_curvature(size))

    def to_working(self, params: Floats) -> Floats:
        return params - self._origin * self.level


def _unshifted(shifted: Shifted) -> Evaluator:
    def evaluate(params: Floats) -> Derivatives:
        found = shifted(params, 0.0)
        return Derivatives(found.value, found.first, lambda weights: found.summed(weights)[0])

    return evaluate
