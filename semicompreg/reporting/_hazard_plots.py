"""Plots of fitted hazards."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats, Mask
from semicompreg.reporting._canvas import AxesLike, Figure, lines_drawn
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._curves import CurveStyle, PlotCurve, PlotPanel, draw_panels, log_limits
from semicompreg.reporting._numbers import percent
from semicompreg.reporting._over_time import linear_top

#: More curves than this are sorted into panels by the state that they leave.
_CROWD = 6


class HazardCurve(NamedTuple):
    """The curve's label names the transition."""

    curve: PlotCurve
    clock: str
    source: str
    cumulative: bool = False

    @classmethod
    def of(
        cls, name: str, times: Floats, values: Floats, captions: Captions, cumulative: bool = False
    ) -> Self:
        """The rows of ``values`` are the estimate and its two limits."""
        value, lower, upper = values
        source = captions.labels.state(captions.routes[name][0])
        shape: CurveStyle = "step" if cumulative else "line"
        curve = PlotCurve(times, value, lower, upper, captions.name(name), shape=shape)
        return cls(curve, captions.clock(name), source, cumulative)


def plot_hazards(
    hazards: Sequence[HazardCurve], captions: Captions, alpha: float, ax: AxesLike
) -> Figure:
    """A panel for each, on a linear scale."""
    panels = []
    for j, (curve, clock, _, cumulative) in enumerate(hazards):
        measure = "Cumulative hazard" if cumulative else captions.with_unit("Hazard")
        ylabel = f"{measure} ({percent(alpha)} CI)"
        options = {"linestyle": "-"} if ax is None else {}
        curves = [curve._replace(label="", style=j, options=options)]
        top = linear_top(curves, hazards=not cumulative)
        panels.append(PlotPanel(curve.label, clock, ylabel, curves, ylim=(0, top)))
    return draw_panels(panels, ax, note=captions.note)


def plot_intensities(
    hazards: Sequence[HazardCurve], captions: Captions, alpha: float, ax: AxesLike
) -> Figure:
    """Together on a logarithmic scale, which has no place for a hazard of 0."""
    curves = [own.curve._replace(style=j) for j, own in enumerate(hazards)]
    limits, note = _limits(curves), captions.note
    floor = limits[0] if limits else 0.0
    if any((own.value <= 1e-6 * floor).any() for own in curves):
        note = f"{note} A hazard at or near 0 is below the axis.".strip()
    curves = [_where(own, (own.value > 1e-6 * floor) | (own.upper > floor)) for own in curves]
    crowded = ax is None and len(hazards) > _CROWD
    ylabel, panels = f"{captions.with_unit('Intensity')} ({percent(alpha)} CI)", []
    for source in dict.fromkeys(own.source * crowded for own in hazards):
        chosen = [j for j, own in enumerate(hazards) if own.source * crowded == source]
        clocks, shown = {hazards[j].clock for j in chosen}, []
        for j in chosen:
            aside = f" ({hazards[j].clock})" if len(clocks) > 1 else ""
            shown.append(curves[j]._replace(label=curves[j].label + aside))
        clock = clocks.pop() if len(clocks) == 1 else "Each transition's own clock"
        title = f"From {source}" * crowded
        panels.append(PlotPanel(title, clock, ylabel, shown, log=True, ylim=limits))
    return draw_panels(panels, ax, note=note, legend_each=True)


def _limits(curves: Sequence[PlotCurve]) -> tuple[float, float] | None:
    """A hazard that falls towards 0 leaves the axis, three decades below its own usual level."""
    trimmed = [
        _where(curve, curve.value > np.quantile(curve.value[curve.lower > 0], 0.9) / 1000)
        for curve in curves
        if (curve.lower > 0).any()
    ]
    return log_limits(trimmed) if trimmed else None


def _where(curve: PlotCurve, shown: Mask) -> PlotCurve:
    shown = shown & (curve.value > 0)
    value, lower, upper = (np.where(shown, own, np.nan) for own in curve[1:4])
    return curve._replace(value=value, lower=lower, upper=upper)


def plot_trends(
    trends: Sequence[pd.DataFrame],
    captions: Captions,
    label: str | None,
    alpha: float,
    ax: AxesLike,
) -> Figure:
    """In each interval: the probability of illness, that of death, and their odds ratio."""
    illness, death = captions.name("illness"), captions.name("death")
    titles = [illness, f"{death}, if {captions.name('healthy')}", "both in one interval"]
    style, panels = lines_drawn(ax), []
    for j, (title, own) in enumerate(zip(titles, trends, strict=True)):
        values = own.estimate.where(own.ci_lower.notna()), own.ci_lower, own.ci_upper
        curve = PlotCurve(own.stop.to_numpy(), *np.array(values))
        curves = [curve._replace(label=label or "", style=style, shape="dots")]
        xlabel = f"{captions.labels.clock()}\n(end of the interval)"
        panel = PlotPanel(
            title, xlabel, f"Probability ({percent(alpha)} CI)", curves, ylim=(0, None)
        )
        if j == 2:
            ylabel, limits = f"Odds ratio ({percent(alpha)} CI)", log_limits(curves, 1.0)
            panel = panel._replace(ylabel=ylabel, null=1.0, log=True, ylim=limits)
        panels.append(panel)
    return draw_panels(panels, ax, note=captions.note)
