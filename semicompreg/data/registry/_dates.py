"""Dates as days since 1970 on one clock. A whole number is a date without a time of day."""

import re
from collections.abc import Iterable, Mapping
from datetime import date, tzinfo

import numpy as np
import pandas as pd

from semicompreg._exceptions import DataError
from semicompreg._types import Floats, Label
from semicompreg.data.frames._cells import MISSING_CODE, clean_cells
from semicompreg.data.frames._rows import refuse_rows

DAYS_IN_YEAR = 365.25
_OFFSET = re.compile(r"(?<=\d)(:\d\d(?:\.\d+)?) ?(?:Z|[-+]\d\d(?::?\d\d){0,2})$")


def common_zone(window: Iterable[object], columns: Iterable[pd.Series]) -> tzinfo | None:
    """The window's time zone, or else that of the first column with a zone and times of day."""
    ends = [pd.to_datetime(end, errors="coerce") if _has_offset(end) else end for end in window]
    zones = [getattr(end, "tzinfo", None) for end in ends]
    for column in columns:
        if isinstance(column.dtype, pd.DatetimeTZDtype) and _has_times(_days(column)):
            zones.append(column.dt.tz)
    return next((zone for zone in zones if zone is not None), None)


def read_days(column: pd.Series, name: str, zone: tzinfo | None = None) -> Floats:
    """Times that have a zone are read in ``zone``. Without one, all are read as written."""
    column = clean_cells(column, name, [])
    if pd.api.types.is_numeric_dtype(column.dtype) and column.notna().any():
        raise DataError(
            f"{name} holds numbers, not dates. For times, use spells_from_wide. Convert the days "
            "of SAS and Stata with pandas.to_datetime(..., unit='D', origin='1960-01-01')."
        )
    if column.dtype.kind == "M":
        written = _days(column)
        zoned = np.full(len(column), isinstance(column.dtype, pd.DatetimeTZDtype))
    else:
        codes, distinct = pd.factorize(column)
        text = [_as_text(value) for value in distinct] + [None]
        local = pd.Series([t and _OFFSET.sub(r"\1", t) for t in text], dtype=object)
        written = _days(pd.to_datetime(local, format="ISO8601", errors="coerce"))[codes]
        refuse_rows(
            np.isnan(written) & local.notna().to_numpy()[codes],
            column.index,
            f"{name} is not a date in the form 2004-12-31",
            "Convert it with pandas.to_datetime and its format=, so day and month are not guessed.",
        )
        zoned = np.array([_has_offset(t) for t in text])[codes]
        column = pd.Series(text, dtype=object).iloc[codes]
    # A column of midnights holds dates, whatever zone it was stored in.
    if zone is None or not _has_times(written[zoned]):
        return written
    instants = pd.to_datetime(column[zoned], format="ISO8601", utc=True)
    written[zoned] = _days(instants.dt.tz_convert(zone))
    return written


def last_moment(days: Floats) -> Floats:
    """A date lasts to the end of its day, and a time of day is itself."""
    return np.where(days == np.floor(days), np.nextafter(days + 1, -np.inf), days)


def in_order(events: Mapping[Label, Floats], starts: list[Floats]) -> dict[Label, Floats]:
    """A date is put no earlier than a start, or a milder event, at some time of that day."""
    ordered: dict[Label, Floats] = {}
    for state, days in events.items():
        ordered[state] = days
        for before in (*starts, *ordered.values()):
            same_day = np.floor(before) == days
            ordered[state] = np.where(same_day, np.fmax(ordered[state], before), ordered[state])
    return ordered


def _as_text(value: object) -> str | None:
    text = value.isoformat() if isinstance(value, date) else str(value)
    return None if MISSING_CODE.fullmatch(text) else text


def _has_offset(value: object) -> bool:
    return isinstance(value, str) and bool(_OFFSET.search(value))


def _has_times(days: Floats) -> bool:
    return bool((days > np.floor(days)).any())


def _days(dates: pd.Series) -> Floats:
    local = dates.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    return (local - np.datetime64("1970-01-01", "us")) / np.timedelta64(1, "D")
