"""A frame of estimates that says what they are and what they assume, and has their plot."""

import html
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.plotting import PlotAccessor

from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Floats
from semicompreg.counterfactual._plots import EstimandPanel, plot_estimand
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._notebook import as_html, without_mathematics
from semicompreg.reporting._noted import NotedFrame, notes_of, unabridged, with_notes

_WIDTH = 96
#: The columns of a comparison that are printed beside another table.
_IN_BRIEF = ["scenario", "reference", "difference", "difference_lower", "difference_upper"]


class SideTable(NamedTuple):
    title: str
    table: pd.DataFrame

    @property
    def in_brief(self) -> pd.DataFrame:
        return self.table[_IN_BRIEF] if "difference" in self.table else self.table


class EstimandStatement(NamedTuple):
    estimand: str
    assumptions: Sequence[str]
    beside: Mapping[str, SideTable]


class StatedFrame(NotedFrame):
    """A DataFrame that prints its estimand, some tables beside it, and its assumptions."""

    _metadata = ["_statement"]  # noqa: RUF012
    _statement: EstimandStatement | None = None

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        """All that stays in sight when the frame is rounded, or some of it is chosen."""
        return StatedFrame

    @property
    def estimand(self) -> str:
        """What is estimated, in one sentence."""
        return self._statement.estimand if self._statement else ""

    @property
    def assumptions(self) -> list[str]:
        return list(self._statement.assumptions) if self._statement else []

    @property
    def beside(self) -> dict[str, pd.DataFrame]:
        """The tables that are printed with it, by name."""
        tables = self._statement.beside if self._statement else {}
        return {name: with_notes(side.table, [side.title]) for name, side in tables.items()}

    def __repr__(self) -> str:
        if self._statement is None:
            return super().__repr__()
        parts = [f"{textwrap.fill(self.estimand, _WIDTH)}\n{super().__repr__()}"]
        with pd.option_context("display.precision", 4):
            for side in self._statement.beside.values():
                parts.append(f"{textwrap.fill(side.title, _WIDTH)}\n{unabridged(side.in_brief)}")
        items = [
            textwrap.fill(text, _WIDTH, initial_indent="- ", subsequent_indent="  ")
            for text in self.assumptions
        ]
        return "\n\n".join([*parts, "\n".join(["Assumptions", *items])])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        if table is None or self._statement is None:
            return table
        opening = without_mathematics(f"<p><strong>{html.escape(self.estimand)}</strong></p>")
        sides = [as_html(side.title, side.in_brief) for side in self._statement.beside.values()]
        assumed = as_html("Assumptions", pd.DataFrame(), self.assumptions)
        return "\n".join([opening, table, *sides, assumed])


class StatedPlot(PlotAccessor):
    """Call it to draw the estimates. pandas' own plots, such as ``plot.bar()``, still work."""

    def __call__(
        self,
        measure: Literal["difference", "ratio"] = "difference",
        *,
        over: Literal["time", "correlation"] | None = None,
        ax: AxesLike = None,
        **pandas_options: Any,
    ) -> Figure:
        """The estimates with their intervals, and the effect on the other event beside them.

        Parameters
        ----------
        measure : {"difference", "ratio"}
            For an effect of a treatment.
        over : {"time", "correlation"}, optional
            The horizontal axis. By default it is time, unless one time has several correlations.
        ax : Axes or a sequence of them, optional
            One for each panel, or one for all.
        """
        frame = self._parent
        if pandas_options:
            if measure != "difference" or over is not None:
                raise TypeError(f"plot() got unexpected arguments {sorted(pandas_options)}.")
            return pd.DataFrame(frame).plot(ax=ax, **pandas_options)
        check_choice("measure", measure, ["difference", "ratio"])
        check_choice("over", over, [None, "time", "correlation"])
        return plot_estimand(
            frame._panels,
            frame._captions,
            measure=measure,
            over=over,
            alpha=frame._alpha,
            note=" ".join([frame.estimand, *notes_of(frame)]),
            ax=ax,
        )


class StatedEstimates(StatedFrame):
    """The whole of such a frame, whose ``plot()`` draws it. A part has pandas' own plot."""

    _metadata = ["_statement", "_panels", "_captions", "_alpha"]  # noqa: RUF012

    @classmethod
    def _of(
        cls,
        table: pd.DataFrame,
        statement: EstimandStatement,
        panels: Sequence[EstimandPanel],
        captions: Captions,
        alpha: float,
    ) -> Self:
        stated = cls(table.copy())
        stated.attrs = dict(table.attrs)
        stated._statement, stated._panels = statement, panels
        stated._captions, stated._alpha = captions, alpha
        return stated

    @property
    def plot(self) -> StatedPlot:
        """``plot(measure="difference" or "ratio", over=None, ax=None)`` gives a figure."""
        return StatedPlot(self)


def rows_of(table: pd.DataFrame, level: str, label: Hashable) -> pd.DataFrame:
    """A plain frame of the rows that have this label, without its level."""
    chosen = np.array([other == label for other in table.index.get_level_values(level)])
    rows = pd.DataFrame(table)[chosen].droplevel(level)
    rows.attrs = {}
    return rows


def range_of(table: pd.DataFrame) -> pd.DataFrame:
    """The least and the greatest difference over the correlations, and the outermost limits."""
    count = table.index.get_level_values("correlation").nunique()

    def by_correlation(column: str) -> Floats:
        return np.reshape(table[column].to_numpy(), (-1, count))

    columns = {
        "lowest": by_correlation("difference").min(axis=1),
        "highest": by_correlation("difference").max(axis=1),
        "ci_lower": by_correlation("difference_lower").min(axis=1),
        "ci_upper": by_correlation("difference_upper").max(axis=1),
    }
    return pd.DataFrame(columns, table.index.droplevel("correlation")[::count])
