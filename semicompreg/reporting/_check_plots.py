"""Plots that set a fit against its data."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._types import Floats
from semicompreg.reporting._canvas import GREY, AxesLike, Figure, colour, is_one_axes
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._curves import Curve, Panel, draw_panels
from semicompreg.reporting._numbers import p_statement, percent


def plot_fit(
    observed: tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame],
    fitted: pd.DataFrame,
    captions: Captions,
    alpha: float,
    ax: AxesLike,
) -> Figure:
    """``observed`` is the Aalen-Johansen estimate and its limits. All have a column for a state."""
    together, panels = is_one_axes(ax), []
    at, times = observed[0].index.to_numpy(), fitted.index.to_numpy()
    estimate, none = f"Aalen-Johansen ({percent(alpha)} CI)", np.full(len(times), np.nan)
    for j, name in enumerate(fitted):
        value, lower, upper = (frame[name].to_numpy() for frame in observed)
        thin = {"color": colour(j) if together else GREY, "linestyle": "-", "linewidth": 1}
        bold = {"color": colour(j * together), "linestyle": "--", "linewidth": 2}
        texts = ("", captions.name(name)) if together else (estimate, "Fitted")
        curves = [
            Curve(at, value, lower, upper, texts[0], shape="step", options=thin),
            Curve(times, fitted[name].to_numpy(), none, none, texts[1], options=bold),
        ]
        clock = captions.labels.clock()
        panels.append(Panel(captions.name(name), clock, "Probability", curves, ylim=(0, None)))
    if not together:
        return draw_panels(panels, ax)
    whole = panels[0]._replace(title="", curves=[own for p in panels for own in p.curves])
    return draw_panels([whole], ax, note=f"Dashes are fitted, and steps are {estimate}.")


def plot_prevalence(
    table: pd.DataFrame, final: Sequence[Hashable], captions: Captions, alpha: float, ax: AxesLike
) -> Figure:
    """The table is by time and state, and has each share as observed and as expected.

    A share is not drawn where hardly anyone is followed.
    """
    together, panels = is_one_axes(ax), []
    for j, (state, own) in enumerate(table.groupby(level="state", sort=False)):
        times, name = own.index.get_level_values("time").to_numpy(), captions.name(state)
        shares = own[["observed_share", "expected_share", "lower", "upper"]].to_numpy().T
        counts = state in final and not together  # a share of all who entered falls as more do
        seen, *expected = np.where(own.among >= 0.03 * own.among.max(), shares, np.nan)
        if counts:
            seen, *expected = shares * own.among.to_numpy()
        texts = ("", name) if together else ("Observed", f"Expected ({percent(alpha)} range)")
        thin = {"color": colour(j) if together else GREY, "linestyle": "-", "linewidth": 1}
        bold = {"color": colour(j * together), "linestyle": "--", "linewidth": 2}
        none = np.full(len(times), np.nan)
        curves = [
            Curve(times, seen, none, none, texts[0], options=thin),
            Curve(times, expected[0], expected[1], expected[2], texts[1], options=bold),
        ]
        share = "Number who have reached it" if counts else "Share of those still followed"
        panels.append(Panel(name, captions.labels.clock(), share, curves, ylim=(0, None)))
    if not together:
        return draw_panels(panels, ax)
    curves = [own for panel in panels for own in panel.curves]
    whole = panels[0]._replace(title="", ylabel="Share", curves=curves)
    return draw_panels([whole], ax, note="Dashes are expected, and thin lines are observed.")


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
        none = np.full(len(own.times), np.nan)
        curves = [Curve(own.times, own.values, none, none, shape="scatter")]
        if own.trend is not None:
            trend, margin, mean = own.trend
            text, flat = f"Trend ({percent(alpha)} CI)", np.full(len(trend), mean)
            curves += [
                Curve(own.times, trend, trend - margin, trend + margin, text),
                Curve(own.times, flat, none, none, "Constant effect", 3, options={"ls": "--"}),
            ]
        tested = "" if np.isnan(own.pvalue) else f"\nTest of the term: {p_statement(own.pvalue)}"
        panels.append(Panel(own.title + tested, own.clock, "Log hazard ratio", curves))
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
    cut, none = -critical / 2, np.full(len(values), np.nan)
    title = f"{percent(alpha)} interval: {limits[0]:.3g} to {limits[1]:.3g}"
    curves = [Curve(values, -deviances / 2, none, none)]
    ylabel = "Profile log-likelihood, minus its maximum"
    return draw_panels([Panel(title, name, ylabel, curves, cut, ylim=(2.2 * cut, -0.1 * cut))], ax)
