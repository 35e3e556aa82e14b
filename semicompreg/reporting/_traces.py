"""Plots of the chains of a sampler."""

import pandas as pd

from semicompreg.reporting._canvas import AxesLike, Figure, colour
from semicompreg.reporting._curves import PlotCurve, PlotPanel, draw_panels

_MOST_PANELS = 12


def plot_chains(trace: pd.DataFrame, xlabel: str, ax: AxesLike) -> Figure:
    """Plot a panel for each column of ``trace``, which is indexed by (chain, step)."""
    panels = []
    note = "Each line is one chain."
    for name, column in trace.iloc[:, :_MOST_PANELS].items():
        curves = []
        for j, (_, chain) in enumerate(column.groupby(level=0)):
            steps = chain.index.get_level_values(1).to_numpy()
            style = {"color": colour(j), "linewidth": 0.7, "alpha": 0.8}
            curves.append(PlotCurve(steps, chain.to_numpy(), options=style))
        panels.append(PlotPanel(title=str(name), xlabel=xlabel, ylabel="", curves=curves))
    if len(panels) < trace.shape[1]:
        note += f" These are the first {len(panels)} of {trace.shape[1]} quantities."
    return draw_panels(panels, ax, note=note)
