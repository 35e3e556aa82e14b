"""Plots that set a fit against its data."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats
from semicompreg.reporting._canvas import GREY, AxesLike, Figure, colour, is_one_axes
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._curves import PlotCurve, PlotPanel, draw_panels
from semicompreg.reporting._numbers import p_statement, percent
from semicompreg.reporting._over_time import MAX_CURVES


def _draw_pairs(panels: Sequence[PlotPanel], ax: AxesLike, ylabel: str, note: str) -> Figure:
    """Draw panels that each have two curves for a state: the observed, and then the fitted.

    On one Axes the states are told apart by colour, and get the ``ylabel`` and the ``note``.
    """
    together = is_one_axes(ax)
    styled = []
    for j, panel in enumerate(panels):
        observed, fitted = panel.curves
        if together:
            observed = observed._replace(label="")
            fitted = fitted._replace(label=panel.title)
        thin = {"color": colour(j) if together else GREY, "linestyle": "-", "linewidth": 1}
        bold = {"color": colour(j if together else 0), "linestyle": "--", "linewidth": 2}
        curves = [observed._replace(options=thin), fitted._replace(options=bold)]
        styled.append(panel._replace(curves=curves, ylim=(0, None)))
    if not together:
        return draw_panels(styled, ax)
    curves = [curve for panel in styled for curve in panel.curves]
    return draw_panels([styled[0]._replace(title="", ylabel=ylabel, curves=curves)], ax, note=note)


def plot_fit(
    observed: tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame],
    by_group: Sequence[pd.DataFrame],
    captions: Captions,
    alpha: float,
    ax: AxesLike,
    estimator: str = "Aalen-Johansen",
) -> Figure:
    """Plot each state's fitted probability against its estimate without a model.

    ``observed`` has that estimate and its two limits, for one group after another. ``by_group`` has
    what is fitted in each. All the frames have a column for each state.
    """
    estimator = f"{estimator} ({percent(alpha)} CI)"
    captions = replace(captions, measure="Probability")
    if observed[0].index.nlevels > 1:
        return _plot_fit_by_group(observed, by_group, captions, estimator, ax)
    (fitted,) = by_group
    times = observed[0].index.to_numpy()
    panels = []
    for name in fitted:
        value, lower, upper = (frame[name].to_numpy() for frame in observed)
        curves = [
            PlotCurve(times, value, lower, upper, label=estimator, shape="step"),
            PlotCurve(fitted.index.to_numpy(), fitted[name].to_numpy(), label="Fitted"),
        ]
        panels.append(
            PlotPanel(
                title=captions.name(name),
                xlabel=captions.labels.clock(),
                ylabel=captions.of_quantity(name).measure,
                curves=curves,
            )
        )
    note = f"Dashes are fitted, and steps are {estimator}."
    return _draw_pairs(panels, ax, ylabel="" if captions.measures else "Probability", note=note)


def _plot_fit_by_group(
    observed: tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame],
    by_group: Sequence[pd.DataFrame],
    captions: Captions,
    estimator: str,
    ax: AxesLike,
) -> Figure:
    index, labels = observed[0].index, captions.labels
    if len(by_group) > MAX_CURVES // 2:
        raise ValueError(f"by= makes {len(by_group)} groups, and the limit is {MAX_CURVES // 2}.")
    size = len(index) // len(by_group)
    times = index.get_level_values(-1).to_numpy()[:size]
    texts = [labels.group(index.names[:-1], key[:-1]) for key in index[::size]]
    panels = []
    for name in by_group[0]:
        curves = []
        for j, fitted in enumerate(by_group):
            rows = slice(j * size, (j + 1) * size)
            value, lower, upper = (frame[name].to_numpy()[rows] for frame in observed)
            thin = {"color": colour(j), "linestyle": "-", "linewidth": 1}
            bold = thin | {"linestyle": "--", "linewidth": 2}
            curves += [
                PlotCurve(times, value, lower, upper, shape="step", options=thin),
                PlotCurve(
                    fitted.index.to_numpy(), fitted[name].to_numpy(), label=texts[j], options=bold
                ),
            ]
        ylabel = captions.of_quantity(name).measure
        panels.append(
            PlotPanel(captions.name(name), labels.clock(), ylabel, curves, ylim=(0, None))
        )
    note = f"Dashes are fitted, and steps are {estimator}."
    legend = labels.legend(index.names[:-1], texts)
    return draw_panels(panels, ax, legend=legend, note=note, overlay=False)


def plot_prevalence(
    table: pd.DataFrame, final: Sequence[Hashable], captions: Captions, alpha: float, ax: AxesLike
) -> Figure:
    """Plot each state's observed and expected share, from a table by time and state.

    A share is not drawn where hardly anyone is followed.
    """
    expected_label = f"Expected ({percent(alpha)} range)"
    panels = []
    for state, rows in table.groupby(level="state", sort=False):
        times = rows.index.get_level_values("time").to_numpy()
        among = rows.among.to_numpy()
        shares = rows[["observed_share", "expected_share", "lower", "upper"]].to_numpy().T
        if state in final and not is_one_axes(ax):
            # A share of all who entered would fall as more people enter.
            ylabel = "Number who have reached it"
            values = shares * among
        else:
            ylabel = "Share of those still followed"
            values = np.where(among >= 0.03 * among.max(), shares, np.nan)
        observed, expected, lower, upper = values
        curves = [
            PlotCurve(times, observed, label="Observed"),
            PlotCurve(times, expected, lower, upper, label=expected_label),
        ]
        panels.append(
            PlotPanel(
                title=captions.name(state),
                xlabel=captions.labels.clock(),
                ylabel=ylabel,
                curves=curves,
            )
        )
    note = "Dashes are expected, and thin lines are observed."
    return _draw_pairs(panels, ax, ylabel="Share", note=note)


class Residuals(NamedTuple):
    """One coefficient's scaled Schoenfeld residuals."""

    title: str
    clock: str
    times: Floats
    values: Floats
    #: Their trend, its margin of error and their mean; None if they are not all finite.
    trend: tuple[Floats, Floats, float] | None
    #: The p-value of the test of its term, or NaN.
    pvalue: float


def plot_schoenfeld(residuals: Sequence[Residuals], alpha: float, ax: AxesLike) -> Figure:
    panels = []
    for coefficient in residuals:
        times = coefficient.times
        curves = [PlotCurve(times, coefficient.values, shape="scatter")]
        if coefficient.trend is not None:
            trend, margin, mean = coefficient.trend
            label = f"Trend ({percent(alpha)} CI)"
            constant = np.full(len(trend), mean)
            curves += [
                PlotCurve(times, trend, lower=trend - margin, upper=trend + margin, label=label),
                PlotCurve(times, constant, label="Constant effect", style=3, options={"ls": "--"}),
            ]
        title = coefficient.title
        if not np.isnan(coefficient.pvalue):
            title += f"\nTest of the term: {p_statement(coefficient.pvalue)}"
        panels.append(
            PlotPanel(
                title=title, xlabel=coefficient.clock, ylabel="Log hazard ratio", curves=curves
            )
        )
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
    cutoff = -critical / 2
    panel = PlotPanel(
        title=f"{percent(alpha)} interval: {limits[0]:.3g} to {limits[1]:.3g}",
        xlabel=name,
        ylabel="Profile log-likelihood, minus its maximum",
        curves=[PlotCurve(values, -deviances / 2)],
        null=cutoff,
        ylim=(2.2 * cutoff, -0.1 * cutoff),
    )
    return draw_panels([panel], ax)
