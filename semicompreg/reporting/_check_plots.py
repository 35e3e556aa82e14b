"""Plots that set a fit against its data."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats
from semicompreg.reporting._canvas import GREY, AxesLike, Figure, colour, is_one_axes
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._curves import PlotCurve, PlotPanel, draw_panels
from semicompreg.reporting._numbers import p_statement, percent


def _draw_pairs(panels: Sequence[PlotPanel], ax: AxesLike, ylabel: str, note: str) -> Figure:
    """Each panel has what was seen of a state, and then what the model gives.

    On one Axes they are told apart by colour, and need the ``ylabel`` and the ``note``.
    """
    together, styled = is_one_axes(ax), []
    for j, panel in enumerate(panels):
        seen, fitted = panel.curves
        if together:
            seen, fitted = seen._replace(label=""), fitted._replace(label=panel.title)
        thin = {"color": colour(j) if together else GREY, "linestyle": "-", "linewidth": 1}
        bold = {"color": colour(j * together), "linestyle": "--", "linewidth": 2}
        curves = [seen._replace(options=thin), fitted._replace(options=bold)]
        styled.append(panel._replace(curves=curves, ylim=(0, None)))
    if not together:
        return draw_panels(styled, ax)
    curves = [own for panel in styled for own in panel.curves]
    return draw_panels([styled[0]._replace(title="", ylabel=ylabel, curves=curves)], ax, note=note)


def plot_fit(
    observed: tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame],
    fitted: pd.DataFrame,
    captions: Captions,
    alpha: float,
    ax: AxesLike,
) -> Figure:
    """``observed`` is the Aalen-Johansen estimate and its limits. All have a column for a state."""
    estimate, panels = f"Aalen-Johansen ({percent(alpha)} CI)", []
    for name in fitted:
        value, lower, upper = (frame[name].to_numpy() for frame in observed)
        seen = PlotCurve(observed[0].index.to_numpy(), value, lower, upper, estimate, shape="step")
        curves = [seen, PlotCurve(fitted.index.to_numpy(), fitted[name].to_numpy(), label="Fitted")]
        panels.append(
            PlotPanel(captions.name(name), captions.labels.clock(), "Probability", curves)
        )
    return _draw_pairs(panels, ax, "Probability", f"Dashes are fitted, and steps are {estimate}.")


def plot_prevalence(
    table: pd.DataFrame, final: Sequence[Hashable], captions: Captions, alpha: float, ax: AxesLike
) -> Figure:
    """The table is by time and state, and has each share as observed and as expected.

    A share is not drawn where hardly anyone is followed.
    """
    expected, panels = f"Expected ({percent(alpha)} range)", []
    for state, own in table.groupby(level="state", sort=False):
        times, among = own.index.get_level_values("time").to_numpy(), own.among.to_numpy()
        shares = own[["observed_share", "expected_share", "lower", "upper"]].to_numpy().T
        if state in final and not is_one_axes(ax):  # a share of all who entered falls as more do
            ylabel, values = "Number who have reached it", shares * among
        else:
            ylabel = "Share of those still followed"
            values = np.where(among >= 0.03 * among.max(), shares, np.nan)
        seen, mean, lower, upper = values
        curves = [
            PlotCurve(times, seen, label="Observed"),
            PlotCurve(times, mean, lower, upper, expected),
        ]
        panels.append(PlotPanel(captions.name(state), captions.labels.clock(), ylabel, curves))
    return _draw_pairs(panels, ax, "Share", "Dashes are expected, and thin lines are observed.")


class Residuals(NamedTuple):
    """One coefficient's scaled Schoenfeld residuals."""

    title: str
    clock: str
    times: Floats
    values: Floats
    #: Their trend, its margin of error and their mean; None if they are not all finite.
    trend: tuple[Floats, Floats, float] | None
    #: Of the test of its term, or NaN.
    pvalue: float


def plot_schoenfeld(residuals: Sequence[Residuals], alpha: float, ax: AxesLike) -> Figure:
    panels = []
    for own in residuals:
        curves = [PlotCurve(own.times, own.values, shape="scatter")]
        if own.trend is not None:
            trend, margin, mean = own.trend
            text, flat = f"Trend ({percent(alpha)} CI)", np.full(len(trend), mean)
            curves += [
                PlotCurve(own.times, trend, trend - margin, trend + margin, text),
                PlotCurve(own.times, flat, label="Constant effect", style=3, options={"ls": "--"}),
            ]
        tested = "" if np.isnan(own.pvalue) else f"\nTest of the term: {p_statement(own.pvalue)}"
        panels.append(PlotPanel(own.title + tested, own.clock, "Log hazard ratio", curves))
    return draw_panels(panels, ax, overlay=False)


def plot_profile(
    values: Floats,
    deviances: Floats,
    critical: float,
    limits: Floats,
    name: str,
    alpha: float,
    ax: AxesLike,
) -> Figure:
    cut, curves = -critical / 2, [PlotCurve(values, -deviances / 2)]
    title = f"{percent(alpha)} interval: {limits[0]:.3g} to {limits[1]:.3g}"
    ylabel = "Profile log-likelihood, minus its maximum"
    return draw_panels(
        [PlotPanel(title, name, ylabel, curves, cut, ylim=(2.2 * cut, -0.1 * cut))], ax
    )
