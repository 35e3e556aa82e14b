"""The plot of a path of penalties."""

import numpy as np
import pandas as pd

from semicompreg.reporting._canvas import GREY, AxesLike, Figure, given_axes, ratio_scale
from semicompreg.reporting._curves import PlotCurve, PlotPanel, draw_panels

_NAMED = 10


def plot_path(
    sizes: pd.DataFrame, path: pd.DataFrame, criterion: str, chosen: int, ax: AxesLike
) -> Figure:
    """``sizes`` has the columns (transition, term). The largest at the chosen row are named.

    A penalty of 0 has no place on the axis and no row here, so the smallest then stands for it.
    """
    alphas, marked = path.alpha.to_numpy(), chosen in path.index
    row = sizes.loc[chosen if marked else path.alpha.idxmin()]
    largest = row.abs().groupby(level=1, sort=False).max().nlargest(_NAMED)
    named, panels, axis = list(largest.index[largest > 0]), [], "Penalty, alpha"
    faint = {"color": GREY, "alpha": 0.35, "linewidth": 0.7, "zorder": 1}
    for title in sizes.columns.unique(0):
        each = {term: PlotCurve(alphas, values.to_numpy()) for term, values in sizes[title].items()}
        curves = [each[t]._replace(label=str(t), style=j) for j, t in enumerate(named) if t in each]
        curves += [each[t]._replace(options=faint) for t in each if t not in named]
        panels.append(PlotPanel(title, axis, "Standardised coefficient", curves, null=0.0))
    score = (path[criterion] - path[criterion].min()).to_numpy()
    error = path.cv_se.to_numpy() if criterion == "cv" else np.nan
    name = "Cross-validated deviance" if criterion == "cv" else criterion.upper()
    curve = PlotCurve(alphas, score, score - error, score + error, options={"color": "black"})
    panels.append(PlotPanel(name, axis, "Excess over the least", [curve]))
    note = "The dotted line marks the chosen penalty." if marked else "The chosen penalty is 0."
    figure = draw_panels(panels, ax, note=note, overlay=False)
    for own in given_axes(ax) or figure.axes:
        ratio_scale(own, "x")
        if marked:
            own.axvline(path.alpha[chosen], color="black", linestyle=":", linewidth=1)
        own.set_xlim(alphas.max(), alphas.min())
    return figure
