"""Saving a pass over large data, with the help of a subsample."""

import numpy as np

from semicompreg._util._types import Floats, Objective, Quadratic


def guess_near(origin: Floats, exact: Quadratic, part: Objective) -> tuple[Objective, float]:
    """The quadratic at a point, plus the departure from a quadratic that a subsample shows.

    It comes with the number of units in the whole for each one in the subsample.
    """
    before = part(origin)
    ratio = float(np.trace(exact.hessian) / np.trace(before.hessian))

    def guess(x: Floats) -> Quadratic:
        step = x - origin
        of_part = part(x) if step.any() else before
        whole, quadratic_of_part = exact.moved(step), before.moved(step)
        return Quadratic(
            value=whole.value + ratio * (of_part.value - quadratic_of_part.value),
            gradient=whole.gradient + ratio * (of_part.gradient - quadratic_of_part.gradient),
            hessian=whole.hessian + ratio * (of_part.hessian - quadratic_of_part.hessian),
            noise=exact.noise,
        )

    return guess, ratio


class Shortcut:
    """An objective that is exact, except very near the last point at which it was computed.

    A subsample of m units shows the change to about 1 / sqrt(m) of itself. So within a distance
    of ``error`` * sqrt(m) / 8, the Hessian is off by a share of about ``error``. The 8 allows for
    rare levels, of which the subsample has few events.
    """

    def __init__(self, whole: Objective, part: Objective, size: int, error: float) -> None:
        self._whole = whole
        self._part = part
        self._size = size
        self._error = error
        self._last: tuple[Floats, Quadratic] | None = None

    def __call__(self, x: Floats) -> Quadratic:
        if self._last is not None:
            origin, exact = self._last
            needed = (8 * np.linalg.norm(x - origin) / self._error) ** 2
            if needed < self._size / 10:
                guess, ratio = guess_near(origin, exact, self._part)
                if 0 < needed * ratio < self._size:
                    return guess(x)
        exact = self._whole(x)
        self._last = x, exact
        return exact
