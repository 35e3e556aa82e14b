"""The plot of one covariate's effect against a reference value."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._curves import CurveStyle, PlotCurve, PlotPanel, draw_panels, log_limits
from semicompreg.reporting._effects import Measure
from semicompreg.reporting._labels import Labels
from semicompreg.reporting._numbers import percent


def plot_effect(
    frame: pd.DataFrame,
    captions: Mapping[str, str],
    measures: Mapping[str, Measure],
    labels: Labels,
    *,
    categorical: bool,
    alpha: float,
    ax: AxesLike,
) -> Figure:
    """The frame's index is (transition, the variables that are set, the covariate)."""
    _, *others, variable = frame.index.names
    values = list(frame.index.get_level_values(-1).unique())
    x = np.arange(len(values)) if categorical else np.array(values, dtype=float)
    names = [labels.level(variable, value) for value in values] if categorical else None
    shape: CurveStyle = "points" if categorical or len(x) == 1 else "line"
    panels = []
    keys = [frame.index.get_level_values(0), frame["measure"].to_numpy()]
    for (transition, name), own in frame.groupby(keys, sort=False):
        blocks = own[["estimate", "ci_lower", "ci_upper"]].to_numpy().reshape(-1, len(x), 3)
        alike = len(blocks) > 1 and np.allclose(blocks, blocks[0], equal_nan=True)
        curves = []
        for j, block in enumerate(blocks[:1] if alike else blocks):
            text = "any" if alike else labels.group(others, own.index[j * len(x)][1:-1])
            curve = PlotCurve(np.sort(x), *block[np.argsort(x)].T)
            curves.append(curve._replace(label=text, style=len(blocks) * alike + j, shape=shape))
        measure = measures[name]
        ratio = measure.per is None
        ylabel = f"{name[0].upper()}{name[1:]} ({percent(alpha)} CI)"
        limits = log_limits(curves, 1.0) if ratio else None
        caption, xlabel = captions[transition], labels.term(variable)
        panels.append(
            PlotPanel(caption, xlabel, ylabel, curves, measure.null, ratio, limits, names)
        )
    legend = labels.legend(others, [curve.label for own in panels for curve in own.curves])
    note = f"Compared with {labels.setting(variable, frame['reference'].iloc[0])}."
    return draw_panels(panels, ax, legend=legend, note=note)
