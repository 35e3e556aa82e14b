"""Ticks for ratios. Import this module only when a plot is drawn, as it needs matplotlib."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import Locator, MaxNLocator

from semicompreg._util._types import Floats


def tick_text(value: float) -> str:
    return f"{value:.9f}".rstrip("0") if 0.99e-6 < value < 1e-4 else f"{value:g}"


class RatioLocator(Locator):
    """The finest set of round numbers whose labels stay apart on a logarithmic axis."""

    def __call__(self) -> list[float]:
        assert isinstance(self.axis, Axis)
        low, high = sorted(self.axis.get_view_interval())
        if not 0 < low < high:
            return []
        horizontal = isinstance(self.axis, XAxis)
        # Lengths are in heights of the font. matplotlib's tick space counts three of them for each
        # label on a horizontal axis, and two on a vertical one.
        length = max(self.axis.get_tick_space(), 1) * (3 if horizontal else 2)
        for candidates in _candidates(low, high):
            ticks = candidates[(candidates >= low) & (candidates <= high)]
            sizes = np.array([0.64 * len(tick_text(tick)) if horizontal else 1.2 for tick in ticks])
            gaps = length * np.diff(np.log(ticks)) / np.log(high / low)
            if len(ticks) <= 9 and (gaps > (sizes[1:] + sizes[:-1]) / 2 + 0.8).all():
                break
        return [float(tick) for tick in ticks]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        low, high = sorted([v0, v1])
        if not 0 < high < np.inf:
            return 0.5, 2.0
        if not low > 0:
            low = high / 100
        if high / low < 1 + 1e-9:
            return low / 2, high * 2
        return low, high


def _candidates(low: float, high: float) -> Iterator[Floats]:
    """Sets of round numbers that cover the range, from the finest to the coarsest."""
    if high / low < 3:
        for count in (6, 4, 3):
            yield np.round(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high), 14)
    powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    if high / low < 8:
        yield np.outer(10.0**powers, [1, 1.5, 2, 3, 5, 7]).ravel()
    yield np.outer(10.0**powers, [1, 2, 5]).ravel()
    yield np.outer(10.0**powers, [1, 3]).ravel()
    for step in range(1, len(powers) + 1):
        yield 10.0 ** powers[powers % step == 0]
