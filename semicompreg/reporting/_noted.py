"""A data frame that shows some notes with its numbers."""

import html
from collections.abc import Sequence
from typing import Any

import pandas as pd

from semicompreg.reporting._notebook import without_mathematics
from semicompreg.reporting._text_frame import escaped_latex

#: pandas' own limit outside a terminal.
_MOST_COLUMNS = 20


class NotedFrame(pd.DataFrame):
    """A DataFrame that prints the sentences in its ``attrs["notes"]`` below itself."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        """The notes stay in sight when the frame is rounded, or some of it is chosen."""
        return NotedFrame if notes_of(self) else pd.DataFrame

    def __repr__(self) -> str:
        return "\n".join([unabridged(self), *notes_of(self)])

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """As pandas', but with the labels escaped. It writes the table without the notes."""
        return escaped_latex(pd.DataFrame(self), buf, options)

    def _repr_html_(self) -> str | None:
        table: str | None = super()._repr_html_()
        if table is None or not notes_of(self):
            return table
        return table + without_mathematics(f"<p>{html.escape(' '.join(notes_of(self)))}</p>")


def unabridged(frame: pd.DataFrame) -> str:
    """The frame as text. To fit a terminal, pandas would drop the estimates in the middle."""
    limit = pd.get_option("display.max_columns")
    with pd.option_context("display.max_columns", _MOST_COLUMNS if limit == 0 else limit):
        return repr(pd.DataFrame(frame))


def notes_of(frame: pd.DataFrame) -> list[str]:
    return list(frame.attrs.get("notes", []))


def with_notes(frame: pd.DataFrame, notes: Sequence[str]) -> pd.DataFrame:
    """The frame with each of these notes once; or the frame as it is, if there are none."""
    if not notes:
        return frame
    noted = NotedFrame(frame)
    noted.attrs["notes"] = list(dict.fromkeys(notes))
    return noted
