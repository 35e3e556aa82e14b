"""Panels of curves with their bands, which most of the plots are made of."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.reporting._canvas import (
    GREY,
    MARKERS,
    Axes,
    AxesLike,
    Figure,
    add_legend,
    add_note,
    canvas,
    colour,
    dashes,
    few_ticks,
    font_points,
    grid_columns,
    is_one_axes,
    legend_width,
    plain,
    ratio_scale,
    text_width,
    write_outside,
)

#: "dots" are joined by a line and have a band; "points" stand alone, with error bars.
CurveStyle = Literal["line", "step", "dots", "points", "scatter"]


class PlotCurve(NamedTuple):
    x: Floats
    value: Floats
    #: The limits of its band. By default it has none.
    lower: Floats = np.array([np.nan])
    upper: Floats = np.array([np.nan])
    label: str = ""
    #: Its place among the colours and dashes.
    style: int = 0
    shape: CurveStyle = "line"
    #: From times to the numbers at risk.
    at_risk: Callable[[Floats], Floats] | None = None
    #: For matplotlib's ``plot``. They override the style.
    options: Mapping[str, Any] | None = None
    #: Its label before the panels were merged.
    group: str = ""
    #: The times at which to put a tick on it.
    marks: Floats | None = None


class PlotPanel(NamedTuple):
    title: str
    xlabel: str
    ylabel: str
    curves: Sequence[PlotCurve]
    #: Where to draw the line of no effect.
    null: float | None = None
    log: bool = False
    ylim: tuple[float | None, float | None] | None = None
    #: Names for the positions 0, 1, ... of the horizontal axis.
    categories: Sequence[str] | None = None
    risk_heading: str = "Number at risk"


def draw_panels(
    panels: Sequence[PlotPanel],
    ax: AxesLike,
    *,
    legend: str = "",
    note: str = "",
    legend_each: bool = False,
    overlay: bool = True,
) -> Figure:
    """Each panel on its own Axes, or all on the caller's one. ``legend`` is the legend's title."""
    if overlay and is_one_axes(ax) and len(panels) > 1:
        panels = [_merged(panels)]
        legend = ""
    size, margin = _figure_size(panels, legend=legend, note=note, legend_each=legend_each)
    columns = grid_columns(len(panels), 2 if legend_each else 3)
    figure, axes = canvas(ax, len(panels), size, overlay=overlay, columns=columns, margin=margin)
    at_risk = [[curve.at_risk for curve in panel.curves] for panel in panels]
    for j, (panel, axis) in enumerate(zip(panels, axes, strict=True)):
        _draw_panel(axis, panel, title_width=60 if len(panels) == 1 else 36)
        risk_rows = _risk_rows(panel)
        repeated_below = ax is None and at_risk[j] in at_risk[j + columns :: columns]
        if risk_rows and not repeated_below:
            _write_numbers_at_risk(axis, risk_rows, panel.risk_heading)
    if legend_each:
        for axis in axes:
            add_legend([axis], legend)
    else:
        add_legend(axes, legend)
    add_note(axes, note, own_figure=ax is None)
    return figure


def _figure_size(
    panels: Sequence[PlotPanel], *, legend: str, note: str, legend_each: bool
) -> tuple[tuple[float, float], tuple[float, float]]:
    """The width and height of each panel, and those of the figure's margin, in inches."""
    curves = [curve for panel in panels for curve in panel.curves]
    labels = list(dict.fromkeys(plain(curve.label, 40) for curve in curves if curve.label))
    risk_rows = max(len(_risk_rows(panel)) for panel in panels)
    risk_height = (risk_rows + 1.6) * 1.3 * font_points("small") / 72 if risk_rows else 0.0
    risk_width = text_width([curve.label for curve in _risk_rows(panels[0])], "small") / 72
    margin_width = margin_height = 0.0
    if len(panels) == 1:
        width = 5.4 + risk_width
        height = 3.8 + risk_height
        margin_width = legend_width(labels)
    elif legend_each:
        width = 3.7 + legend_width(labels[:16])
        height = 3.0
    else:
        width = 3.6 + max(risk_width - 0.3, 0)
        height = 3.0
        legend_title = 0.3 if legend else 0.0
        margin_height = risk_height + legend_title + 0.25 * math.ceil(len(labels) / 3)
    height += max(map(_extra_height, panels))
    if note:
        margin_height += 0.25
    return (width, height), (margin_width, margin_height)


def _extra_height(panel: PlotPanel) -> float:
    """The inches that long titles and upright names of categories take from a panel."""
    lines = sum(plain(text, 36).count("\n") for text in (panel.title, panel.xlabel))
    names, upright = _category_names(panel)
    names_height = text_width(names) if upright else 0.0
    return (1.2 * font_points() * lines + names_height) / 72


def _category_names(panel: PlotPanel) -> tuple[list[str], bool]:
    """The names of the categories, and whether they are too wide to stand side by side."""
    names = [plain(name, 14) for name in panel.categories or ()]
    return names, text_width(names) * len(names) > 170


def _merged(panels: Sequence[PlotPanel]) -> PlotPanel:
    """One panel with all the curves, whose labels say what the panels' titles and axes did."""
    first = panels[0]
    if len({(panel.log, panel.null) for panel in panels}) > 1:
        raise ValueError(f"These curves are on different scales, so ax must be {len(panels)} Axes.")
    measures_differ = len({panel.ylabel for panel in panels}) > 1
    curves: list[PlotCurve] = []
    for panel in panels:
        differences = []
        if panel.xlabel != first.xlabel:
            differences.append(panel.xlabel)
        if measures_differ:
            differences.append(panel.ylabel)
        aside = ", ".join(filter(None, differences))
        for curve in panel.curves:
            label = ": ".join(filter(None, [panel.title, curve.label]))
            if aside:
                label += f" ({aside})"
            curves.append(curve._replace(label=label, style=len(curves), group=curve.label))
    lows, highs = zip(*(panel.ylim or (None, None) for panel in panels), strict=True)
    ylim = (None if None in lows else min(lows), None if None in highs else max(highs))
    ylabel = "Estimate" if measures_differ else first.ylabel
    return first._replace(title="", ylabel=ylabel, curves=curves, ylim=ylim)


def _draw_panel(axis: Axes, panel: PlotPanel, title_width: int) -> None:
    earlier_ylim = axis.get_ylim() if axis.has_data() else None
    if panel.log:
        ratio_scale(axis, "y")
    count = len(panel.curves)
    for j, curve in enumerate(panel.curves):
        shift = min(7, 30 / count) * (j - count / 2 + 0.5)
        _draw_curve(axis, curve, opacity=0.2 if count < 4 else 0.12, shift=shift)
    if panel.null is not None:
        axis.axhline(panel.null, color=GREY, linewidth=0.8, zorder=0)
    axis.set_xlabel(plain(panel.xlabel, title_width + 4))
    axis.set_ylabel(plain(panel.ylabel, 44 if title_width > 40 else 30))
    if panel.title:
        axis.set_title(plain(panel.title, title_width), fontsize="medium")
    if panel.ylim is not None:
        axis.autoscale(axis="y")
        low, high = axis.set_ylim(*panel.ylim)
        if earlier_ylim is not None:
            axis.set_ylim(min(low, earlier_ylim[0]), max(high, earlier_ylim[1]))
    if panel.categories is None:
        few_ticks(axis)
        if count > 1 and all(curve.shape == "points" for curve in panel.curves):
            axis.margins(x=0.12)  # The limits do not allow for the bars' shifts.
    else:
        names, upright = _category_names(panel)
        axis.set_xticks(range(len(names)), names, rotation=90 if upright else 0)
        axis.set_xlim(-0.5, len(names) - 0.5)


def _draw_curve(axis: Axes, curve: PlotCurve, opacity: float, shift: float) -> None:
    """Draw a curve with its band, or points with their error bars.

    The bars are moved sideways by ``shift`` points, so that none hides another.
    """
    from matplotlib.transforms import ScaledTranslation

    if curve.shape == "scatter":
        axis.scatter(curve.x, curve.value, s=6, color=GREY, alpha=0.4, linewidths=0)
        return
    options: dict[str, Any] = {"color": colour(curve.style), "linestyle": dashes(curve.style)}
    if curve.shape in ("dots", "points"):
        options |= {"marker": MARKERS[curve.style % len(MARKERS)], "markersize": 4}
    if curve.shape == "points":
        options["linestyle"] = "none"
    if curve.shape == "step":
        options["drawstyle"] = "steps-post"
    label = plain(curve.label, 40) or "_nolegend_"
    value, lower, upper = (
        np.where(np.isfinite(numbers), numbers, np.nan)
        for numbers in (curve.value, curve.lower, curve.upper)
    )
    x = curve.x
    if curve.shape == "step":  # The last step must not reach on to the first time with no estimate.
        x = np.append(x[:1], np.where(np.isnan(value[1:]) & ~np.isnan(value[:-1]), x[:-1], x[1:]))
    (line,) = axis.plot(x, value, label=label, **options)
    line.set(**(curve.options or {}))
    if curve.marks is not None and curve.shape != "points":
        _draw_marks(axis, curve.x, value, curve.marks, line.get_color())
    if curve.shape == "points":
        bars = axis.vlines(curve.x, lower, upper, color=line.get_color(), linewidth=1.2)
        sideways = ScaledTranslation(shift / 72, 0, axis.figure.figure.dpi_scale_trans)
        for artist in (line, bars):
            artist.set_transform(axis.transData + sideways)
    elif np.isfinite(lower).any():
        step: Literal["post"] | None = "post" if curve.shape == "step" else None
        axis.fill_between(
            curve.x, lower, upper, step=step, color=line.get_color(), alpha=opacity, linewidth=0
        )


def _draw_marks(axis: Axes, x: Floats, value: Floats, marks: Floats, tint: Any) -> None:
    """Ticks on a step curve. Of those too close to tell apart, one is drawn."""
    marks = marks[(marks >= x[0]) & (marks <= x[-1])]
    marks = marks[np.unique(np.round(1000 * marks / np.ptp(x)), return_index=True)[1]]
    heights = value[np.searchsorted(x, marks, side="right") - 1]
    axis.plot(marks, heights, "|", color=tint, markersize=6, markeredgewidth=0.8)


def _risk_rows(panel: PlotPanel) -> list[PlotCurve]:
    """A curve for each row of numbers at risk. Curves that share a row name it by their group."""
    rows: dict[object, list[PlotCurve]] = {}
    for curve in panel.curves:
        if curve.at_risk is not None:
            rows.setdefault(curve.at_risk, []).append(curve)
    return [
        first._replace(label=first.group) if others else first for first, *others in rows.values()
    ]


def _write_numbers_at_risk(axis: Axes, curves: Sequence[PlotCurve], heading: str) -> None:
    """Rows of counts under the ticks, below the axis's label."""
    first = min(curve.x.min() for curve in curves)
    last = max(curve.x.max() for curve in curves)
    ticks = np.asarray(axis.get_xticks())
    ticks = ticks[(ticks >= first) & (ticks <= last)] if last > first else np.array([first])
    axis.set_xticks(ticks)
    rows = [[f"{n:,.0f}" for n in curve.at_risk(ticks)] for curve in curves if curve.at_risk]
    step = 1.3 * font_points("small")
    top = -(2.5 + 1.2 * len(axis.get_xlabel().split("\n"))) * font_points()
    gap = text_width([row[0] for row in rows if row], "small") / 2 + 2

    write = partial(write_outside, axis, xycoords="axes fraction", fontsize="small", va="top")
    write(heading, at=(0, 0), shift=(0, top), fontweight="bold")
    for j, (curve, row) in enumerate(zip(curves, rows, strict=True), start=1):
        down = top - step * j
        if curve.label:
            write(plain(curve.label), at=(0, 0), shift=(-gap, down), ha="right")
        for tick, count in zip(ticks, row, strict=True):
            write(
                count,
                at=(tick, 0),
                shift=(0, down),
                xycoords=("data", "axes fraction"),
                ha="center",
            )


def log_limits(
    curves: Sequence[PlotCurve], null: float | None = None
) -> tuple[float, float] | None:
    """Limits that show the estimates, and as much of the bands as does not flatten them."""
    precise = [
        curve.value[(curve.lower > 0) & (curve.upper < 1e4 * curve.lower)] for curve in curves
    ]
    values = np.concatenate([*precise, [null or np.nan]])
    values = values[(values > 0) & np.isfinite(values)]
    limits = np.concatenate([values, *(np.append(curve.lower, curve.upper) for curve in curves)])
    limits = limits[limits > 0]
    if not len(values):
        return None
    low, high = max(limits.min(), values.min() / 5), min(limits.max(), values.max() * 5)
    pad = max((high / low) ** 0.04, 1.001)
    return low / pad, high * pad
