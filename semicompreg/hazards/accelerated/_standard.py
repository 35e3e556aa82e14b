"""The distributions of W, as a log hazard and a cumulative hazard with their derivatives."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from semicompreg._util._types import Floats

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
#: Between these, the log of the normal survival keeps thirteen digits.
_LOWER_TAIL, _UPPER_TAIL = -3.0, 6.0


class InShape(NamedTuple):
    """Derivatives in the shape Q: the first, the second, and that in both Q and w."""

    first: Floats
    second: Floats
    with_w: Floats


class InW(NamedTuple):
    """A function of w with its first two derivatives, and any in the shape."""

    value: Floats
    first: Floats
    second: Floats
    shape: InShape | None = None


class Standard(ABC):
    """Only the log-gamma distribution uses the ``shape``."""

    @abstractmethod
    def log_hazard(self, w: Floats, shape: float) -> Floats: ...

    @abstractmethod
    def cumulative(self, w: Floats, shape: float) -> Floats: ...

    @abstractmethod
    def log_hazard_slopes(self, w: Floats, shape: float) -> InW: ...

    @abstractmethod
    def cumulative_slopes(self, w: Floats, shape: float) -> InW: ...


class ExtremeValue(Standard):
    def log_hazard(self, w: Floats, shape: float) -> Floats:
        return w

    def cumulative(self, w: Floats, shape: float) -> Floats:
        return np.exp(w)

    def log_hazard_slopes(self, w: Floats, shape: float) -> InW:
        return InW(w, np.ones_like(w), np.zeros_like(w))

    def cumulative_slopes(self, w: Floats, shape: float) -> InW:
        value = np.exp(w)
        return InW(value, value, value)


class Logistic(Standard):
    def log_hazard(self, w: Floats, shape: float) -> Floats:
        return -self.cumulative(-w, shape)

    def cumulative(self, w: Floats, shape: float) -> Floats:
        return np.maximum(w, 0.0) + np.log1p(np.exp(-np.abs(w)))

    def log_hazard_slopes(self, w: Floats, shape: float) -> InW:
        value, first, second, _ = self.cumulative_slopes(-w, shape)
        return InW(-value, first, -second)

    def cumulative_slopes(self, w: Floats, shape: float) -> InW:
        value = self.cumulative(w, shape)
        hazard = np.exp(w - value)
        return InW(value, hazard, hazard * (1 - hazard))


class Normal(Standard):
    """The plain distribution function is over twice as fast as those that the tails need."""

    def log_hazard(self, w: Floats, shape: float) -> Floats:
        near = np.minimum(w, _UPPER_TAIL)
        values = -np.log(special.ndtr(-near)) - near * near / 2 - LOG_ROOT_TWO_PI
        far = w > _UPPER_TAIL
        values[far] = np.log(np.sqrt(2 / np.pi) / special.erfcx(w[far] / np.sqrt(2)))
        return values

    def cumulative(self, w: Floats, shape: float) -> Floats:
        values = -np.log(special.ndtr(-np.minimum(w, _UPPER_TAIL)))
        far = (w < _LOWER_TAIL) | (w > _UPPER_TAIL)
        values[far] = -special.log_ndtr(-w[far])
        return values

    def log_hazard_slopes(self, w: Floats, shape: float) -> InW:
        value = self.log_hazard(w, shape)
        hazard = np.exp(value)
        first = hazard - w
        return InW(value, first, hazard * first - 1)

    def cumulative_slopes(self, w: Floats, shape: float) -> InW:
        value = self.cumulative(w, shape)
        hazard = np.exp(value - w * w / 2 - LOG_ROOT_TWO_PI)
        return InW(value, hazard, hazard * (hazard - w))
