"""The plot of a path of penalties."""

import numpy as np
import pandas as pd

from semicompreg.reporting._canvas import GREY, AxesLike, Figure, ratio_scale
from semicompreg.reporting._curves import Curve, Panel, draw_panels

_NAMED = 10


def plot_path(
    sizes: pd.DataFrame, path: pd.DataFrame, criterion: str, chosen: int, ax: AxesLike
) -> Figure:
    """``sizes`` has the columns (transition, term). The largest at the chosen row are named."""
    alphas, none = path.alpha.to_numpy(), np.full(len(path), np.nan)
    largest = sizes.loc[chosen].abs().groupby(level=1, sort=False).max().nlargest(_NAMED)
    named, panels, axis = list(largest.index[largest > 0]), [], "Penalty, alpha"
    faint = {"color": GREY, "alpha": 0.35, "linewidth": 0.7, "zorder": 1}
    for title in sizes.columns.unique(0):
        own = sizes[title]
        curves = [
            Curve(alphas, own[term].to_numpy(), none, none, str(term), named.index(term))
            if term in named
            else Curve(alphas, own[term].to_numpy(), none, none, options=faint)
            for term in [*(t for t in named if t in own), *(t for t in own if t not in named)]
        ]
        panels.append(Panel(title, axis, "Standardised coefficient", curves, null=0.0))
    score = (path[criterion] - path[criterion].min()).to_numpy()
    error = path.cv_se.to_numpy() if criterion == "cv" else none
    name = "Cross-validated deviance" if criterion == "cv" else criterion.upper()
    curve = Curve(alphas, score, score - error, score + error, options={"color": "black"})
    panels.append(Panel(name, axis, "Excess over the least", [curve]))
    figure = draw_panels(
        panels, ax, note="The dotted line marks the chosen penalty.", overlay=False
    )
    for own in figure.axes if ax is None else np.ravel(np.asarray(ax, dtype=object)):
        ratio_scale(own, "x")
        own.axvline(path.alpha[chosen], color="black", linestyle=":", linewidth=1)
        own.set_xlim(alphas.max(), alphas.min())
    return figure
