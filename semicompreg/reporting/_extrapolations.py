"""Several fits' curves beyond the data, over the curve that was observed."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from semicompreg.reporting._canvas import GREY, AxesLike, Figure
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._curves import PlotCurve, PlotPanel, draw_panels


class Extrapolations(NamedTuple):
    """Those of one group. Every frame is by time, with a column for each quantity."""

    group: str
    #: The estimate without a model, and its two limits.
    observed: Sequence[pd.DataFrame]
    fitted: Mapping[str, pd.DataFrame]


def plot_extrapolations(
    groups: Sequence[Extrapolations], captions: Captions, styles: Mapping[str, int], ax: AxesLike
) -> Figure:
    panels = []
    for quantity in groups[0].observed[0]:
        for group, observed, fitted in groups:
            value, lower, upper = (frame[quantity].to_numpy() for frame in observed)
            times = observed[0].index.to_numpy()
            grey = {"color": GREY, "linestyle": "-", "linewidth": 2, "zorder": 3}
            curves = [
                PlotCurve(times, value, lower, upper, label="observed", shape="step", options=grey)
            ]
            curves += [
                PlotCurve(
                    frame.index.to_numpy(),
                    frame[quantity].to_numpy(),
                    label=name,
                    style=styles[name],
                )
                for name, frame in fitted.items()
            ]
            title = ", ".join(filter(None, [captions.name(quantity), group]))
            panels.append(
                PlotPanel(title, captions.labels.clock(), "Probability", curves, ylim=(0, 1.02))
            )
    note = f"The band is a 95% CI. The fits are listed from the lowest AIC. {captions.note}".strip()
    return draw_panels(panels, ax, note=note, overlay=False)
