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
    """Plot the groups in order, with a panel for each column in ``titles``.

    The table also has the limits of each, in columns that end in ``_lower`` and ``_upper``.
    """
    table = table.sort_values("frailty")
    named = len(table) <= _NAMED
    height = max(1.3 + 0.19 * len(table), 2.6) if named else 6.0
    width = 3.3 if len(titles) > 1 else 5.5
    figure, axes = canvas(ax, len(titles), (width, height), overlay=False)
    ranks = np.arange(1, len(table) + 1)
    for axis, (name, title) in zip(axes, titles.items(), strict=True):
        mean = 1.0 if name == "frailty" else float(np.average(table[name], weights=table.subjects))
        axis.axvline(mean, color=GREY, linestyle=":", linewidth=1)
        lower, upper = table[f"{name}_lower"], table[f"{name}_upper"]
        axis.hlines(ranks, lower, upper, color=colour(0), linewidth=1.2 if named else 0.4)
        axis.plot(table[name], ranks, "o", color=colour(0), markersize=4 if named else 1.5)
        axis.set(xlabel=plain(title, 36), ylim=(len(table) + 0.7, 0.3))
        if name == "frailty":
            ratio_scale(axis, "x")
        if named:
            axis.set_yticks(ranks, [plain(label) for label in table.index])
        axis.tick_params(labelleft=axis is axes[0])
    axes[0].set_ylabel(plain(table.index.name or "Group") if named else "Rank")
    note = f"Lines are {percent(alpha)} intervals. The least frail group is at the top."
    if len(titles) > 1:
        note += " Dotted lines mark the mean risks."
    add_note(axes, note, own_figure=ax is None)
    return figure
