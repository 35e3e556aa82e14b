"""Groups in the order of their frailties, with intervals."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from semicompreg.reporting._canvas import (
    GREY,
    AxesLike,
    Figure,
    add_note,
    canvas,
    colour,
    plain,
    ratio_scale,
)
from semicompreg.reporting._numbers import percent

#: With more groups, their names would not fit.
_NAMED = 60


def plot_ranking(
    table: pd.DataFrame, titles: Mapping[str, str], alpha: float, ax: AxesLike
) -> Figure:
    """A panel for each column in ``titles``. The table also has its ``_lower`` and ``_upper``."""
    table, named = table.sort_values("frailty"), len(table) <= _NAMED
    height = max(1.3 + 0.19 * len(table), 2.6) if named else 6.0
    figure, axes = canvas(ax, len(titles), (3.3 if len(titles) > 1 else 5.5, height), overlay=False)
    place = np.arange(1, len(table) + 1)
    for axis, (name, title) in zip(axes, titles.items(), strict=True):
        usual = 1.0 if name == "frailty" else float(np.average(table[name], weights=table.subjects))
        axis.axvline(usual, color=GREY, linestyle=":", linewidth=1)
        lower, upper = table[f"{name}_lower"], table[f"{name}_upper"]
        axis.hlines(place, lower, upper, color=colour(0), linewidth=1.2 if named else 0.4)
        axis.plot(table[name], place, "o", color=colour(0), markersize=4 if named else 1.5)
        axis.set(xlabel=plain(title, 36), ylim=(len(table) + 0.7, 0.3))
        if name == "frailty":
            ratio_scale(axis, "x")
        if named:
            axis.set_yticks(place, [plain(label) for label in table.index])
        axis.tick_params(labelleft=axis is axes[0])
    axes[0].set_ylabel(plain(table.index.name or "Group") if named else "Rank")
    note = f"Lines are {percent(alpha)} intervals. The least frail group is at the top."
    add_note(axes, note + " Dotted lines mark the mean risks." * (len(titles) > 1), ax is None)
    return figure
