"""A costly hazard near one value of its parameters, for the differences that give a gradient."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.hazards._base import Hazard

T = TypeVar("T")
#: The most numbers that are kept. Beyond that, what is not yet known is worked out each time.
_KEPT = 8_000_000


class Linearised(Hazard):
    """A hazard whose integrals are linear in the first ``count`` parameters, with the true slopes.

    The same spans recur for every parameter, so each is integrated once.
    """

    def __init__(self, hazard: Hazard, centre: Floats, count: int) -> None:
        self._hazard, self._centre, self._count = hazard, centre, count
        self.level, self.breaks, self.singular = hazard.level, hazard.breaks, hazard.singular
        self._known: dict[tuple[object, ...], object] = {}
        self._size = 0

    def jacobians(
        self, params: Floats, start: Floats, stop: Floats
    ) -> list[tuple[int, slice, Floats]]:
        return self._hazard.jacobians(params, start, stop)

    def _recall(self, function: Callable[..., T], width: int, *times: Floats) -> T:
        """The function at the central parameters, from the cache where it is known."""
        key = function.__name__, *(array.tobytes() for array in times)
        if key in self._known:
            return self._known[key]  # type: ignore[return-value]
        result = function(self._centre, *times)
        if self._size < _KEPT:
            self._known[key] = result
            self._size += (width * len(result) + len(times)) * len(times[0])  # type: ignore[arg-type]
        return result

    def log_rates(self, params: Floats, times: Floats) -> Floats:
        if (params != self._centre).any():
            return self._hazard.log_rates(params, times)
        return self._recall(self._hazard.log_rates, 1, times).copy()

    def integrals(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        hazard = self._hazard
        move = params - self._centre
        if move[self._count :].any() or (move.any() and self._size >= _KEPT):
            return hazard.integrals(params, start, stop)
        integrals = self._recall(hazard.integrals, 1, start, stop).copy()
        if move.any():
            for pattern, place, jacobian in self._recall(
                hazard.jacobians, self._count, start, stop
            ):
                moved = np.flatnonzero(move[place])
                integrals[pattern] += move[place][moved] @ jacobian[moved]
        return integrals
