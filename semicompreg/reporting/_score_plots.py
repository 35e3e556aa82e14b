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
    ylabel, panels = f"Observed risk ({percent(alpha)} CI)", []
    for time, own in table.groupby("time", sort=False):
        top = min(1.05 * np.nanmax(own[["predicted", "observed", "ci_upper"]].to_numpy()), 1.0)
        ends = np.array([0.0, top])
        points = PlotCurve(*own[["predicted", "observed", "ci_lower", "ci_upper"]].to_numpy().T)
        diagonal = PlotCurve(ends, ends, options={"color": GREY, "linewidth": 0.8, "zorder": 1})
        # The middle one of three is not moved sideways.
        curves = [diagonal, points._replace(shape="points"), diagonal]
        title = f"{captions.clock(None)}: {time:g}"
        panels.append(PlotPanel(title, "Predicted risk", ylabel, curves, ylim=(0, top)))
    return draw_panels(panels, ax, note=f"The event is {event}.", overlay=False)


def plot_scores(
    table: pd.DataFrame, event: str, captions: Captions, alpha: float, label: str, ax: AxesLike
) -> Figure:
    panels = []
    for score, title in (("brier", "Brier score"), ("auc", "AUC")):
        own = table.xs(score, level="score").sort_index()
        value, lower, upper = own[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
        curve = PlotCurve(own.index.to_numpy(), value, lower, upper, label, lines_drawn(ax), "dots")
        panels.append(
            PlotPanel("", captions.clock(None), f"{title} ({percent(alpha)} CI)", [curve])
        )
    note = "" if lines_drawn(ax) else f"The event is {event}."
    return draw_panels(panels, ax, note=note, overlay=False)
