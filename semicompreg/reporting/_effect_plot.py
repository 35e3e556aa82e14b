"""The plot of one covariate's effect against a reference value."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats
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
    """Plot a frame whose index is (transition, the variables that are set, the covariate)."""
    _, *others, variable = frame.index.names
    values = list(frame.index.get_level_values(-1).unique())
    x = np.arange(len(values)) if categorical else np.array(values, dtype=float)
    names = [labels.level(variable, value) for value in values] if categorical else None
    shape: CurveStyle = "points" if categorical or len(x) == 1 else "line"
    panels = []
    keys = [frame.index.get_level_values(0), frame["measure"].to_numpy()]
    for (transition, name), rows in frame.groupby(keys, sort=False):
        # There is a block for each setting of the other variables.
        blocks = rows[["estimate", "ci_lower", "ci_upper"]].to_numpy().reshape(-1, len(x), 3)
        if len(blocks) > 1 and np.allclose(blocks, blocks[0], equal_nan=True):
            # One curve serves them all, in a style that no setting has.
            curves = [_sorted_curve(x, blocks[0], label="any", style=len(blocks), shape=shape)]
        else:
            curves = []
            for j, block in enumerate(blocks):
                setting = labels.group(others, rows.index[j * len(x)][1:-1])
                curves.append(_sorted_curve(x, block, label=setting, style=j, shape=shape))
        measure = measures[name]
        is_ratio = measure.per is None
        panels.append(
            PlotPanel(
                title=captions[transition],
                xlabel=labels.term(variable),
                ylabel=f"{name[0].upper()}{name[1:]} ({percent(alpha)} CI)",
                curves=curves,
                null=measure.null,
                log=is_ratio,
                ylim=log_limits(curves, null=1.0) if is_ratio else None,
                categories=names,
            )
        )
    legend = labels.legend(others, [curve.label for panel in panels for curve in panel.curves])
    note = f"Compared with {labels.setting(variable, frame['reference'].iloc[0])}."
    return draw_panels(panels, ax, legend=legend, note=note)


def _sorted_curve(x: Floats, block: Floats, label: str, style: int, shape: CurveStyle) -> PlotCurve:
    """The curve of a block whose columns are the estimate and its limits, in the order of x."""
    order = np.argsort(x)
    value, lower, upper = block[order].T
    return PlotCurve(x[order], value, lower, upper, label=label, style=style, shape=shape)
