"""The plot of a path of penalties."""

import numpy as np
import pandas as pd

from semicompreg.reporting._canvas import GREY, AxesLike, Figure, given_axes, ratio_scale
from semicompreg.reporting._curves import PlotCurve, PlotPanel, draw_panels

#: The most terms that get a colour and a name.
_NAMED = 10


def plot_path(
    sizes: pd.DataFrame, path: pd.DataFrame, criterion: str, chosen: int, ax: AxesLike
) -> Figure:
    """Plot the coefficients and the criterion against the penalty.

    ``sizes`` has the columns (transition, term), and the largest in the ``chosen`` row are named.
    A penalty of 0 has no place on the axis and no row here, so the smallest then stands for it.
    """
    alphas = path.alpha.to_numpy()
    marked = chosen in path.index
    row = sizes.loc[chosen if marked else path.alpha.idxmin()]
    largest = row.abs().groupby(level=1, sort=False).max().nlargest(_NAMED)
    named = list(largest.index[largest > 0])
    xlabel = "Penalty, alpha"
    faint = {"color": GREY, "alpha": 0.35, "linewidth": 0.7, "zorder": 1}
    panels = []
    for title in sizes.columns.unique(0):
        by_term = {term: values.to_numpy() for term, values in sizes[title].items()}
        curves = [
            PlotCurve(alphas, by_term[term], label=str(term), style=j)
            for j, term in enumerate(named)
            if term in by_term
        ]
        curves += [
            PlotCurve(alphas, values, options=faint)
            for term, values in by_term.items()
            if term not in named
        ]
        panels.append(
            PlotPanel(
                title=title,
                xlabel=xlabel,
                ylabel="Standardised coefficient",
                curves=curves,
                null=0.0,
            )
        )
    score = (path[criterion] - path[criterion].min()).to_numpy()
    error = path.cv_se.to_numpy() if criterion == "cv" else np.nan
    name = "Cross-validated deviance" if criterion == "cv" else criterion.upper()
    curve = PlotCurve(
        alphas, score, lower=score - error, upper=score + error, options={"color": "black"}
    )
    panels.append(
        PlotPanel(title=name, xlabel=xlabel, ylabel="Excess over the least", curves=[curve])
    )
    note = "The dotted line marks the chosen penalty." if marked else "The chosen penalty is 0."
    figure = draw_panels(panels, ax, note=note, overlay=False)
    for axis in given_axes(ax) or figure.axes:
        ratio_scale(axis, "x")
        if marked:
            axis.axvline(path.alpha[chosen], color="black", linestyle=":", linewidth=1)
        axis.set_xlim(alphas.max(), alphas.min())
    return figure
