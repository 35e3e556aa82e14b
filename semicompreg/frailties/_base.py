"""What every frailty distribution provides."""

from abc import ABC, abstractmethod
from functools import cache, lru_cache
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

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
_GRID = np.arange(-4500, 4500) * _SPACING
_COARSER = 8
#: From a rise over (0, 1) and the first and the second derivatives at 0 and 1, to powers 0 to 5.
_QUINTIC = np.array(
    [
        [0, 0, 0, 10, -15, 6],
        [0, 1, 0, -6, 8, -3],
        [0, 0, 0, -4, 7, -3],
        [0, 0, 0.5, -1.5, 1.5, -0.5],
        [0, 0, 0, 0.5, -1, 0.5],
    ]
)


@lru_cache(maxsize=64)
def _table(distribution: type[Frailty], count: int, theta: float) -> Floats:
    """Hermite's cubic for log M in each cell of the grid of log A.

    Each theta needs its own table. So log M is worked out at every ``_COARSER``-th point only, and
    Hermite's quintic gives it and its slope between those, as accurately as the cubics need.
    """
    width = _COARSER * _SPACING
    cumulative = np.exp(_GRID[0] + width * np.arange(len(_GRID) // _COARSER + 1))
    moment = distribution().log_moment(np.full(len(cumulative), count), cumulative, theta)
    first = moment.by_a * cumulative * width
    second = moment.by_a_a * (cumulative * width) ** 2 + first * width
    # In each coarse cell: the rise to its end, and the two derivatives at either end.
    known = np.column_stack([np.diff(moment.value), first[:-1], first[1:], second[:-1], second[1:]])
    quintics = known @ _QUINTIC
    places = np.arange(_COARSER + 1) / _COARSER
    rises = polynomial.polyval(places, quintics.T)
    slopes = polynomial.polyval(places, polynomial.polyder(quintics.T)) / _COARSER
    rise, left, right = np.diff(rises).ravel(), slopes[:, :-1].ravel(), slopes[:, 1:].ravel()
    value = (moment.value[:-1, None] + rises[:, :-1]).ravel()
    return np.array([value, left, 3 * rise - 2 * left - right, left + right - 2 * rise])


@cache
def _distributions() -> dict[str, type[Frailty]]:
    return named_subclasses(Frailty, __package__)


def make_frailty(name: str | None, option: str = "frailty") -> Frailty | None:
    check_choice(option, name, [None, *sorted(_distributions())])
    return None if name is None else _distributions()[name]()
