"""Plots of how good predictions are."""

import numpy as np
import pandas as pd

from semicompreg.reporting._canvas import GREY, AxesLike, Figure, lines_drawn
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._curves import PlotCurve, PlotPanel, draw_panels
from semicompreg.reporting._numbers import percent


def plot_calibration(
    table: pd.DataFrame, event: str, captions: Captions, alpha: float, ax: AxesLike
) -> Figure:
    panels = []
    for time, bins in table.groupby("time", sort=False):
        top = min(1.05 * np.nanmax(bins[["predicted", "observed", "ci_upper"]].to_numpy()), 1.0)
        ends = np.array([0.0, top])
        diagonal = PlotCurve(ends, ends, options={"color": GREY, "linewidth": 0.8, "zorder": 1})
        predicted, observed, lower, upper = (
            bins[["predicted", "observed", "ci_lower", "ci_upper"]].to_numpy().T
        )
        points = PlotCurve(predicted, observed, lower, upper, shape="points")
        panels.append(
            PlotPanel(
                title=f"{captions.clock(None)}: {time:g}",
                xlabel="Predicted risk",
                ylabel=f"Observed risk ({percent(alpha)} CI)",
                # Error bars are moved sideways, except those of the middle one of three curves.
                curves=[diagonal, points, diagonal],
                ylim=(0, top),
            )
        )
    return draw_panels(panels, ax, note=f"The event is {event}.", overlay=False)


def plot_scores(
    table: pd.DataFrame, event: str, captions: Captions, alpha: float, label: str, ax: AxesLike
) -> Figure:
    panels = []
    for score, title in (("brier", "Brier score"), ("auc", "AUC")):
        rows = table.xs(score, level="score").sort_index()
        times = rows.index.to_numpy()
        value, lower, upper = rows[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
        curve = PlotCurve(
            times, value, lower, upper, label=label, style=lines_drawn(ax), shape="dots"
        )
        ylabel = f"{title} ({percent(alpha)} CI)"
        panels.append(
            PlotPanel(title="", xlabel=captions.clock(None), ylabel=ylabel, curves=[curve])
        )
    note = "" if lines_drawn(ax) else f"The event is {event}."
    return draw_panels(panels, ax, note=note, overlay=False)
