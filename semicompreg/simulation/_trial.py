"""Subjects who join a trial over time, and an analysis on a date or after so many events."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_choice, check_whole
from semicompreg._util._types import Floats

#: A number of first events, or ``{kind: number}``.
EventCount = int | Mapping[Any, int] | None
#: The column with each subject's date of joining, in time since the trial opened.
JOINED = "joined"


def read_event_count(given: EventCount, n: int) -> tuple[Hashable, int]:
    """The kind of event, which is None for each subject's first, and their number."""
    kind, count = None, given
    if isinstance(given, Mapping):
        if len(given) != 1:
            raise ValueError("analysis_events must be a number, or one such as {'death': 300}.")
        ((kind, count),) = given.items()
    check_whole("analysis_events", count, 1, n)
    return kind, int(count)  # type: ignore[arg-type]


def _entries(frame: pd.DataFrame) -> pd.Series:
    return frame["L"] if "Y2" in frame else frame.groupby("id")["start"].transform("min")


def _dates(frame: pd.DataFrame, times: pd.Series) -> pd.Series:
    return frame[JOINED] + (times - _entries(frame))


def dates_of_events(frame: pd.DataFrame, kind: Hashable) -> Floats:
    """In order, the date of each subject's first event of this kind."""
    if "Y2" in frame:
        check_choice("The kind in analysis_events", kind, [None, "illness", "death"])
        onset = frame["Y1" if "Y1" in frame else "first_ill"]
        illness = onset.where((frame["d1"] == 1) & (onset > frame["L"]))
        death = frame["Y2"].where(frame["d2"] == 1)
        by_kind: dict[Hashable, pd.Series] = {"illness": illness, "death": death}
        times = by_kind.get(kind, illness.fillna(death))
    else:
        moves = frame["to_state"].notna() if kind is None else frame["to_state"] == kind
        times = frame["stop"].where(moves)
    return np.sort(_dates(frame, times).groupby(frame["id"]).min().dropna().to_numpy())


def as_known_on(frame: pd.DataFrame, date: float) -> pd.DataFrame:
    """The data as they stand on that date, without those who have yet to join."""
    frame = frame[frame[JOINED] < date].reset_index(drop=True)
    end = _entries(frame) + (date - frame[JOINED])

    def is_later(name: str) -> pd.Series:
        return _dates(frame, frame[name]) > date

    if "Y2" not in frame:
        cut = {"stop": frame["stop"].mask(is_later("stop"), end)}
        cut["to_state"] = frame["to_state"].mask(is_later("stop"), None)
        return frame.assign(**cut)[_dates(frame, frame["start"]) < date].reset_index(drop=True)
    healthy = "Y1" if "Y1" in frame else "last_healthy"
    cut = {name: frame[name].mask(is_later(name), end) for name in (healthy, "Y2")}
    for name, time in (("d1", healthy), ("lost", healthy), ("d2", "Y2")):
        if name in frame and (name != "lost" or healthy == "last_healthy"):
            cut[name] = frame[name].mask(is_later(time), 0)
    if healthy == "last_healthy":
        cut["first_ill"] = frame["first_ill"].mask(is_later(healthy))
    return frame.assign(**cut)
