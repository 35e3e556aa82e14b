"""What every frailty distribution provides."""

from abc import ABC, abstractmethod
from functools import cache, lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from semicompreg._util._discovery import named_subclasses
from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Floats, Ints


class LogMoment(NamedTuple):
    """log M(m, A) = log E[u**m exp(-u A)], and its derivatives in A and theta."""

    value: Floats
    by_a: Floats
    by_a_a: Floats
    by_theta: Floats
    by_a_theta: Floats
    by_theta_theta: Floats


class LogDensity(NamedTuple):
    """The log density of z = log u, and its derivatives."""

    value: Floats
    by_z: Floats
    by_z_z: Floats
    by_theta: Floats
    by_theta_theta: Floats

    @classmethod
    def of_deviance(cls, half: Floats, slope: Floats, bend: Floats, theta: float) -> "LogDensity":
        """exp(-half / theta) / sqrt(2 pi theta), given the first two derivatives of ``half``."""
        return cls(
            value=-half / theta - np.log(2 * np.pi * theta) / 2,
            by_z=-slope / theta,
            by_z_z=-bend / theta,
            by_theta=(half / theta - 0.5) / theta,
            by_theta_theta=(0.5 - 2 * half / theta) / theta**2,
        )


class Frailty(ABC):
    """The distribution of the frailty u, a factor of the hazards that is 1 where theta is 0."""

    _name: ClassVar[str]
    title: ClassVar[str]
    #: What theta measures, in words for the summary.
    meaning: ClassVar[str] = "variance of the frailty, whose mean is 1"
    #: The fit stops here, and reports theta as infinite.
    max_theta: ClassVar[float] = 1e12

    @abstractmethod
    def log_moment(self, count: Ints, cumulative: Floats, theta: float) -> LogMoment:
        """log M and its derivatives, for m = ``count`` transitions and cumulative hazard A.

        It must be accurate down to theta = 0 inclusive, where the fit tests the boundary.
        """

    @abstractmethod
    def log_density(self, z: Floats, theta: float) -> LogDensity:
        """The log density of z = log u, for where the frailty is integrated out numerically."""

    def log_value(self, count: int, cumulative: Floats, theta: float) -> Floats:
        """log M alone, for arrays of any shape. Prediction asks for tens of millions.

        This version interpolates a table, to about 1e-10. A closed form should replace it.
        """
        with np.errstate(divide="ignore"):
            position = (np.log(cumulative) - _GRID[0]) / _SPACING
        outside = ~((position >= 0) & (position < len(_GRID) - 1))
        position[outside] = 0.0
        cell = position.astype(np.intp)
        position -= cell
        cubic = _table(type(self), count, theta)
        value = cubic[3].take(cell)
        for power in (2, 1, 0):
            value *= position
            value += cubic[power].take(cell)
        if outside.any():
            far, inverse = np.unique(cumulative[outside], return_inverse=True)
            value[outside] = self.log_moment(np.full(len(far), count), far, theta).value[inverse]
        return value


_SPACING = 0.01
_GRID = np.arange(-45, 45, _SPACING)


@lru_cache(maxsize=64)
def _table(distribution: type[Frailty], count: int, theta: float) -> Floats:
    """Hermite's cubic for log M in each cell of the grid of log A."""
    cumulative = np.exp(_GRID)
    moment = distribution().log_moment(np.full(len(_GRID), count), cumulative, theta)
    rise = np.diff(moment.value)
    slope = moment.by_a * cumulative * _SPACING
    left, right = slope[:-1], slope[1:]
    return np.array([moment.value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


@cache
def _distributions() -> dict[str, type[Frailty]]:
    return named_subclasses(Frailty, __package__)


def make_frailty(name: str | None, option: str = "frailty") -> Frailty | None:
    check_choice(option, name, [None, *sorted(_distributions())])
    return None if name is None else _distributions()[name]()
