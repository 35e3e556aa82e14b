"""The frame that compares two scenarios, and its plot."""

from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pandas.plotting import PlotAccessor

from semicompreg._util._exceptions import check_choice
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._curves import PlotCurve, PlotPanel, draw_panels, log_limits
from semicompreg.reporting._labels import LabelMap
from semicompreg.reporting._noted import NotedFrame, notes_of
from semicompreg.reporting._numbers import percent
from semicompreg.reporting._over_time import Quantities, chosen_quantities, shape_for


class ScenarioPlot(PlotAccessor):
    """Call it to draw the comparison. pandas' own plots, such as ``plot.bar()``, still work."""

    def __call__(
        self,
        quantities: Quantities = None,
        measure: Literal["difference", "ratio"] = "difference",
        *,
        labels: LabelMap | None = None,
        time: str | None = None,
        ax: AxesLike = None,
        **pandas_options: Any,
    ) -> Figure:
        """The difference or the ratio over time, with its band, in a panel for each quantity.

        Parameters
        ----------
        quantities : label or list of labels, optional
            By default all.
        measure : {"difference", "ratio"}
        labels : dict, optional
            Names for the states, such as ``{"ill": "relapse"}``.
        time : str, optional
            The label of the time axis.
        ax : Axes or a sequence of them, optional
            One for each quantity, or one for all.
        """
        if pandas_options:
            if quantities is not None or measure != "difference" or labels or time:
                raise TypeError(f"plot() got unexpected arguments {sorted(pandas_options)}.")
            return pd.DataFrame(self._parent).plot(ax=ax, **pandas_options)
        check_choice("measure", measure, ["difference", "ratio"])
        frame = self._parent
        captions = frame._captions.relabelled(labels, time)
        is_ratio = measure == "ratio"
        if is_ratio:
            compared = f"{captions.measure} ratio"
        else:
            compared = captions.with_unit(f"Difference in {captions.measure.lower()}")
        names = frame.index.get_level_values("quantity")
        panels = []
        for name in chosen_quantities(list(names.unique()), quantities):
            rows = frame[[other == name for other in names]].droplevel("quantity").sort_index()
            rows = rows[np.isfinite(rows.index)]
            value, lower, upper = (
                rows[[measure, f"{measure}_lower", f"{measure}_upper"]].to_numpy().T
            )
            times = rows.index.to_numpy(dtype=float)
            curves = [PlotCurve(times, value, lower, upper, shape=shape_for(times, captions.shape))]
            panel = PlotPanel(
                title=captions.name(name),
                xlabel=captions.clock(name),
                ylabel=f"{compared} ({percent(frame._alpha)} CI)",
                curves=curves,
                null=1.0 if is_ratio else 0.0,
                log=is_ratio,
                ylim=log_limits(curves, 1.0) if is_ratio else None,
            )
            panels.append(panel)
        return draw_panels(panels, ax, note=" ".join([captions.note, *notes_of(frame)]).strip())


class ScenarioComparison(NotedFrame):
    """A DataFrame whose ``plot()`` draws the comparison. A part of it has pandas' own plot."""

    _metadata = ["_captions", "_alpha"]  # noqa: RUF012

    @classmethod
    def _of(cls, frame: pd.DataFrame, captions: Captions, alpha: float) -> Self:
        comparison = cls(frame)
        comparison.attrs = frame.attrs
        comparison._captions, comparison._alpha = captions, alpha
        return comparison

    @property
    def plot(self) -> ScenarioPlot:
        """``plot(quantities=None, measure="difference" or "ratio", ax=None)`` gives a figure."""
        return ScenarioPlot(self)
