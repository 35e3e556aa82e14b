"""A data frame that shows some notes with its numbers."""

import html
from collections.abc import Sequence

import pandas as pd

from semicompreg.reporting._notebook import without_mathematics


class NotedFrame(pd.DataFrame):
    """A DataFrame that prints the sentences in its ``attrs["notes"]`` below itself."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        """The notes stay in sight when the frame is rounded, or some of it is chosen."""
        return NotedFrame if notes_of(self) else pd.DataFrame

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *notes_of(self)])

    def _repr_html_(self) -> str | None:
        table: str | None = super()._repr_html_()
        if table is None or not notes_of(self):
            return table
        return table + without_mathematics(f"<p>{html.escape(' '.join(notes_of(self)))}</p>")


def notes_of(frame: pd.DataFrame) -> list[str]:
    return list(frame.attrs.get("notes", []))


def with_notes(frame: pd.DataFrame, notes: Sequence[str]) -> pd.DataFrame:
    """The frame with each of these notes once; or the frame as it is, if there are none."""
    if not notes:
        return frame
    noted = NotedFrame(frame)
    noted.attrs["notes"] = list(dict.fromkeys(notes))
    return noted
