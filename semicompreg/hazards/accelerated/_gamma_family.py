"""The hazards of the gamma and the generalised gamma distributions."""

from collections.abc import Callable

import numpy as np
from scipy import special

from semicompreg._util._types import Derivatives, Floats
from semicompreg.hazards._base import Window
from semicompreg.hazards.accelerated._hazard import AcceleratedHazard, ByRow, Shifted
from semicompreg.hazards.accelerated._log_gamma import LogGamma
from semicompreg.hazards.accelerated._standard import InW

#: The fit stops at this size of Q. Beyond it the distribution hardly changes.
MAX_Q = 8.0


class GammaHazard(AcceleratedHazard):
    """The generalised gamma with Q = sigma, and with the same bound.

    With late entry, sigma can run to infinity. Far out, the differences in Q are only noise.
    """

    def __init__(self, window: Window) -> None:
        super().__init__(LogGamma(), window)

    def shape(self, params: Floats) -> float:
        return float(np.exp(params[1]))

    def _chained(self, params: Floats, w: Floats, of_w: InW) -> ByRow:
        free, q = super()._chained(params, w, of_w), self.shape(params)
        by_location, by_sigma, by_shape = free.first

        def second() -> dict[tuple[int, int], Floats]:
            pairs = free.second()
            twice = pairs[1, 1] + q * (2 * pairs[1, 2] + q * pairs[2, 2] + by_shape)
            return {(0, 0): pairs[0, 0], (0, 1): pairs[0, 1] + q * pairs[0, 2], (1, 1): twice}

        return ByRow(free.value, np.array([by_location, by_sigma + q * by_shape]), second)

    def constraints(self) -> tuple[Floats, Floats]:
        return np.array([[0.0, -1.0]]), np.array([-np.log(MAX_Q)])

    def constraint_name(self, transition: str) -> str:
        return f"{transition}.log_sigma"


class _InUsualTerms(AcceleratedHazard):
    """The generalised gamma in its intercept, log sigma and Q."""

    def __init__(self, window: Window) -> None:
        super().__init__(LogGamma(), window)
        self.names = [*self.names, "Q"]
        self.level = np.array([1.0, 0.0, 0.0])

    def shape(self, params: Floats) -> float:
        return float(params[2])

    def _shapes(self, log_rate: float) -> list[Floats]:
        usual, _, wider = super()._shapes(log_rate)
        return [np.append(usual, 0.5), np.append(wider, 1.0), np.append(usual, -1.0)]


def _log_sd(q: float) -> float:
    """That of W."""
    if abs(q) < 0.1:
        return float(np.log1p(q**2 / 2 + q**4 / 6 - q**8 / 30) / 2)
    return float(np.log(special.zeta(2, q**-2) / q**2) / 2)


def _mean_over_sd(q: float) -> float:
    if abs(q) < 0.1:
        mean = -q / 2 - q**3 / 12 + q**7 / 120
    else:
        mean = (special.digamma(q**-2) + 2 * np.log(abs(q))) / q
    return float(mean * np.exp(-_log_sd(q)))


def _with_slopes(function: Callable[[float], float], q: float) -> Floats:
    """Its value and two derivatives, by five-point differences."""
    step = 2e-3
    values = [function(q + k * step) for k in range(-2, 3)]
    rules = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
    return rules @ values / [1, step, step**2]


def _usual(working: Floats) -> Floats:
    mean, log_sd, q = working
    return np.array([mean - np.exp(log_sd) * _mean_over_sd(q), log_sd - _log_sd(q), q])


def _working(usual: Floats) -> Floats:
    intercept, log_sigma, q = usual
    log_sd = log_sigma + _log_sd(q)
    return np.array([intercept + np.exp(log_sd) * _mean_over_sd(q), log_sd, q])


def _usual_slopes(working: Floats) -> tuple[Floats, Floats]:
    """The derivatives of ``_usual``: working x usual, and working x working x usual."""
    shift = -np.exp(working[1]) * _with_slopes(_mean_over_sd, working[2])
    spread = -_with_slopes(_log_sd, working[2])
    first = np.array([[1, 0, 0], [shift[0], 1, 0], [shift[1], spread[1], 1]])
    second = np.zeros((3, 3, 3))
    second[1:, 1:, 0] = [shift[:2], shift[1:]]
    second[2, 2, 1] = spread[2]
    return first, second


class GeneralisedGammaHazard(AcceleratedHazard):
    """Its working parameters are the mean and the log standard deviation of log T, and Q.

    The likelihood is often nearly flat in Q, along a ridge on which those two hardly change. In the
    usual parameters that ridge is curved, and a search only creeps along it.
    """

    def __init__(self, window: Window) -> None:
        super().__init__(LogGamma(), window)
        self._usual = _InUsualTerms(window)
        self.names, self.level = self._usual.names, self._usual.level

    def width(self, params: Floats) -> float:
        return self._usual.width(_usual(params))

    def _in_working_terms(self, shifted: Shifted) -> Shifted:
        def evaluate(params: Floats, shift: Floats | float) -> ByRow:
            found = shifted(_usual(params), shift)
            slopes, bends = _usual_slopes(params)

            def second() -> dict[tuple[int, int], Floats]:
                usual = found.second()
                i, j = np.transpose(list(usual))
                # Working pairs x usual pairs. A usual pair i < j also stands for its mirror image.
                chain = slopes[i][:, i] * slopes[j][:, j]
                chain += (i < j) * slopes[i][:, j] * slopes[j][:, i]
                values = chain @ np.array(list(usual.values())) + bends[i, j] @ found.first
                return dict(zip(usual, values, strict=True))

            return ByRow(found.value, slopes @ found.first, second)

        return evaluate

    def shifted_at(self, times: Floats) -> Shifted:
        return self._in_working_terms(self._usual.shifted_at(times))

    def shifted_over(self, start: Floats, stop: Floats) -> Shifted:
        return self._in_working_terms(self._usual.shifted_over(start, stop))

    def shifted_log_rates(self, params: Floats, shifts: Floats, times: Floats) -> Floats:
        return self._usual.shifted_log_rates(_usual(params), shifts, times)

    def shifted_integrals(
        self, params: Floats, shifts: Floats, start: Floats, stop: Floats
    ) -> Floats:
        return self._usual.shifted_integrals(_usual(params), shifts, start, stop)

    def constant(self, rate: float) -> Floats:
        return _working(self._usual.constant(rate))

    def rivals(self, working: Floats) -> list[Floats]:
        return list(map(_working, self._usual.rivals(_usual(working))))

    def to_user(self, working: Floats) -> Derivatives:
        slopes, bends = _usual_slopes(working)
        value = self._usual.to_user(_usual(working)).value
        return Derivatives(value, slopes, lambda weights: bends @ weights)

    def to_working(self, params: Floats) -> Floats:
        return _working(self._usual.to_working(params))

    def constraints(self) -> tuple[Floats, Floats]:
        return np.array([[0.0, 0.0, 1.0], [0.0, 0.0, -1.0]]), np.full(2, -MAX_Q)

    def constraint_name(self, transition: str) -> str:
        return f"{transition}.Q"
