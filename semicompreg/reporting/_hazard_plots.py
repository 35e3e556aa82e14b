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
    """One transition's hazard or cumulative hazard. The curve's label names the transition."""

    curve: PlotCurve
    clock: str
    source: str
    cumulative: bool = False

    @classmethod
    def of(
        cls, name: str, times: Floats, values: Floats, captions: Captions, cumulative: bool = False
    ) -> Self:
        """The curve of a transition. The rows of ``values`` are the estimate and its limits."""
        value, lower, upper = values
        source = captions.labels.state(captions.routes[name][0])
        shape: CurveStyle = "step" if cumulative else "line"
        label = f"{captions.name(name)}, excess" if name in captions.excess else captions.name(name)
        curve = PlotCurve(times, value, lower, upper, label=label, shape=shape)
        return cls(curve, clock=captions.clock(name), source=source, cumulative=cumulative)


def plot_hazards(
    hazards: Sequence[HazardCurve], captions: Captions, alpha: float, ax: AxesLike
) -> Figure:
    """Plot each hazard in a panel of its own, on a linear scale."""
    panels = []
    for j, (curve, clock, _, cumulative) in enumerate(hazards):
        measure = "Cumulative hazard" if cumulative else captions.with_unit("Hazard")
        ylabel = f"{measure} ({percent(alpha)} CI)"
        options = {"linestyle": "-"} if ax is None else {}
        curves = [curve._replace(label="", style=j, options=options)]
        top = linear_top(curves, hazards=not cumulative)
        panels.append(
            PlotPanel(title=curve.label, xlabel=clock, ylabel=ylabel, curves=curves, ylim=(0, top))
        )
    return draw_panels(panels, ax, note=captions.note)


def plot_intensities(
    hazards: Sequence[HazardCurve], captions: Captions, alpha: float, ax: AxesLike
) -> Figure:
    """Plot the hazards together on a logarithmic scale, which has no place for one of 0."""
    curves = [hazard.curve._replace(style=j) for j, hazard in enumerate(hazards)]
    limits = _limits(curves)
    floor = limits[0] if limits else 0.0
    note = captions.note
    if any((curve.value <= 1e-6 * floor).any() for curve in curves):
        note = f"{note} A hazard at or near 0 is below the axis.".strip()
    crowded = ax is None and len(hazards) > _CROWD
    by_title: dict[str, list[HazardCurve]] = {}
    for hazard, curve in zip(hazards, curves, strict=True):
        visible = _masked(curve, shown=(curve.value > 1e-6 * floor) | (curve.upper > floor))
        title = f"From {hazard.source}" if crowded else ""
        by_title.setdefault(title, []).append(hazard._replace(curve=visible))
    ylabel = f"{captions.with_unit('Intensity')} ({percent(alpha)} CI)"
    panels = []
    for title, members in by_title.items():
        if len({hazard.clock for hazard in members}) == 1:
            clock = members[0].clock
            shown = [hazard.curve for hazard in members]
        else:
            clock = "Each transition's own clock"
            shown = [
                hazard.curve._replace(label=f"{hazard.curve.label} ({hazard.clock})")
                for hazard in members
            ]
        panels.append(
            PlotPanel(title=title, xlabel=clock, ylabel=ylabel, curves=shown, log=True, ylim=limits)
        )
    return draw_panels(panels, ax, note=note, legend_each=True)


def _limits(curves: Sequence[PlotCurve]) -> tuple[float, float] | None:
    """The limits of the logarithmic axis.

    A hazard that falls towards 0 leaves the axis, three decades below its own usual level.
    """
    trimmed = [
        _masked(curve, curve.value > np.quantile(curve.value[curve.lower > 0], 0.9) / 1000)
        for curve in curves
        if (curve.lower > 0).any()
    ]
    return log_limits(trimmed) if trimmed else None


def _masked(curve: PlotCurve, shown: Mask) -> PlotCurve:
    """The curve, with NaN wherever it is not ``shown`` or not above 0."""
    shown = shown & (curve.value > 0)
    value, lower, upper = (
        np.where(shown, numbers, np.nan) for numbers in (curve.value, curve.lower, curve.upper)
    )
    return curve._replace(value=value, lower=lower, upper=upper)


def plot_trends(
    trends: Sequence[pd.DataFrame],
    captions: Captions,
    label: str | None,
    alpha: float,
    ax: AxesLike,
) -> Figure:
    """Plot by interval the probability of illness, that of death, and their odds ratio."""
    illness, death = captions.name("illness"), captions.name("death")
    titles = [illness, f"{death}, if {captions.name('healthy')}", "both in one interval"]
    style = lines_drawn(ax)
    panels = []
    for j, (title, trend) in enumerate(zip(titles, trends, strict=True)):
        curve = PlotCurve(
            x=trend.stop.to_numpy(),
            value=trend.estimate.where(trend.ci_lower.notna()).to_numpy(),
            lower=trend.ci_lower.to_numpy(),
            upper=trend.ci_upper.to_numpy(),
            label=label or "",
            style=style,
            shape="dots",
        )
        panel = PlotPanel(
            title=title,
            xlabel=f"{captions.labels.clock()}\n(end of the interval)",
            ylabel=f"Probability ({percent(alpha)} CI)",
            curves=[curve],
            ylim=(0, None),
        )
        if j == 2:
            panel = panel._replace(
                ylabel=f"Odds ratio ({percent(alpha)} CI)",
                null=1.0,
                log=True,
                ylim=log_limits([curve], null=1.0),
            )
        panels.append(panel)
    return draw_panels(panels, ax, note=captions.note)
