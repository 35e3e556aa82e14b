"""Plots of these estimands, over time or over the correlation of the frailties."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats
from semicompreg.reporting._canvas import GREY, AxesLike, Figure
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._curves import CurveStyle, PlotCurve, PlotPanel, draw_panels, log_limits
from semicompreg.reporting._labels import value_text
from semicompreg.reporting._numbers import percent
from semicompreg.reporting._over_time import MAX_CURVES, shape_for

_CORRELATION = "Correlation of the frailties"


class EstimandPanel(NamedTuple):
    title: str
    #: Indexed by time, and by any one level whose labels name the curves.
    table: pd.DataFrame


def plot_estimand(
    panels: Sequence[EstimandPanel],
    captions: Captions,
    *,
    measure: str,
    over: str | None,
    alpha: float,
    note: str,
    ax: AxesLike,
) -> Figure:
    first = panels[0].table
    if "difference" in first:
        columns = [measure, f"{measure}_lower", f"{measure}_upper"]
        measured = f"Risk {measure}"
        null = 1.0 if measure == "ratio" else 0.0
    elif measure == "ratio":
        raise ValueError("measure='ratio' is for the effect of a treatment.")
    else:
        columns, measured, null = ["estimate", "ci_lower", "ci_upper"], "Correlation", None
    times = first.index.get_level_values("time")
    if not np.isfinite(times).any():
        raise ValueError("There is no finite time to plot.")
    has_correlations = "correlation" in first.index.names
    if over == "correlation" and not has_correlations:
        raise ValueError("These estimates do not depend on a correlation, so leave out over=.")
    if over is None and has_correlations and times.nunique() == 1 < len(first.index.unique()):
        over = "correlation"
    if over == "correlation" and times.nunique() > MAX_CURVES:
        raise ValueError(f"That would be a curve for each time, and the limit is {MAX_CURVES}.")

    drawn = []
    for title, table in panels:
        table = table.loc[np.isfinite(table.index.get_level_values("time")), columns]
        if over == "correlation":
            correlations = first.index.unique("correlation").to_numpy(dtype=float)
            curves = _over_correlations(table, correlations)
        else:
            curves = _over_time(table, captions)
        drawn.append(
            PlotPanel(
                title=title,
                xlabel=_CORRELATION if over == "correlation" else captions.clock(None),
                ylabel=f"{measured} ({percent(alpha)} CI)",
                curves=curves,
                null=null,
                log=measure == "ratio",
                ylim=log_limits(curves, 1.0) if measure == "ratio" else None,
            )
        )
    legend = ""
    if has_correlations:
        legend = captions.clock(None) if over == "correlation" else _CORRELATION
    return draw_panels(drawn, ax, legend=legend, note=note)


def _over_correlations(table: pd.DataFrame, correlations: Floats) -> list[PlotCurve]:
    """A curve for each time. An estimate that has no correlation is level."""
    curves = []
    table = table[~table.index.duplicated()]
    for style, (time, rows) in enumerate(table.groupby(level="time")):
        value, lower, upper = np.broadcast_to(rows.to_numpy().T, (3, len(correlations)))
        shape: CurveStyle = "dots" if len(correlations) > 1 else "points"
        label = value_text(time)
        curves.append(PlotCurve(correlations, value, lower, upper, label, style, shape))
    return curves


def _over_time(table: pd.DataFrame, captions: Captions) -> list[PlotCurve]:
    def curve(rows: pd.DataFrame, label: str, style: int) -> PlotCurve:
        times = rows.index.get_level_values("time").to_numpy(dtype=float)
        order = np.argsort(times)
        value, lower, upper = rows.to_numpy()[order].T
        shape = shape_for(times, captions.shape)
        return PlotCurve(times[order], value, lower, upper, label, style, shape)

    if table.index.nlevels == 1:
        return [curve(table, label="", style=0)._replace(options={"color": "black"})]
    labels = table.index.get_level_values(1)
    curves = [
        curve(table[labels == label], value_text(label), style)
        for style, label in enumerate(labels.unique())
    ]
    if labels.name != "correlation" or len(curves) == 1 or curves[0].shape == "points":
        return curves
    # The correlations' own bands would lie on top of each other, so one band holds them all.
    band = PlotCurve(
        x=curves[0].x,
        value=np.full(len(curves[0].x), np.nan),
        lower=np.min([each.lower for each in curves], axis=0),
        upper=np.max([each.upper for each in curves], axis=0),
        shape=curves[0].shape,
        options={"color": GREY},
    )
    no_band = np.full(len(band.x), np.nan)
    lines = [each._replace(lower=no_band, upper=no_band) for each in curves]
    return [band, *lines]
