"""Dates as days since 1970 on one clock. A whole number is a date without a time of day."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, tzinfo
from typing import Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Ints, Label, Mask
from semicompreg.data.frames._cells import clean_cells
from semicompreg.data.frames._rows import first_few, refuse_rows
from semicompreg.data.frames._status import is_blank

DAYS_IN_YEAR = 365.25
#: An age in years that no one has reached.
OLDEST = 125
_OFFSET = re.compile(r"(?<=\d)(:\d\d(?:\.\d+)?) ?(?:Z|[-+]\d\d(?::?\d\d){0,2})$")
NUMBERS_TO_DATES = (
    "Convert them with pandas.to_datetime: 20041231 with format='%Y%m%d', and a count of days with "
    "unit='D' and origin='1960-01-01' from SAS and Stata, or origin='1899-12-30' from Excel."
)
#: A year, or a year and a month.
_PARTIAL = r"\d{4}([-/. ]?\d\d?)?"
#: What spreadsheets and databases write for a date that is not known or has not yet come.
_PLACEHOLDERS = ("1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "2099-12-31")
#: A day 0 is no real date if it is this many times as common as any other.
_HEAP = 5


@dataclass(frozen=True)
class Dates:
    """A column of dates, of which some may have a time of day and a zone."""

    name: str
    #: The days as they were written, whatever their zone.
    written: Floats
    #: Which values have a time zone.
    zoned: Mask
    #: The values that have a zone.
    instants: pd.Series

    @classmethod
    def parse(
        cls, column: pd.Series, name: str, open_ended: bool = False, are_bounds: bool = False
    ) -> Self:
        """Read a column of dates or of text in ISO form, and refuse placeholders.

        In an ``open_ended`` column, a date such as 9999-12-31 rightly says "not yet".
        Dates that ``are_bounds``, as those of a window are, may be as early or late as need be.
        """
        column = clean_cells(column, name, [])
        if pd.api.types.is_numeric_dtype(column.dtype) and column.notna().any():
            raise DataError(
                f"{name} holds numbers, not dates. For times, use spells_from_wide. "
                f"{NUMBERS_TO_DATES}"
            )
        if column.dtype.kind == "M":
            written = _days(column)
            zoned = isinstance(column.dtype, pd.DatetimeTZDtype) & ~np.isnan(written)
        else:
            codes, distinct = pd.factorize(column)
            text = [_as_text(value) for value in distinct] + [None]
            written = _parse_text(text, codes, column.index, name)
            zoned = np.array([has_offset(value) for value in text])[codes]
            column = pd.Series(text, dtype=object).iloc[codes].set_axis(column.index)
        if not are_bounds:
            _refuse_placeholders(written, column.index, name, open_ended)
        # A column of midnights holds dates, whatever zone it was stored in.
        zoned &= _has_times(written[zoned])
        return cls(name=name, written=written, zoned=zoned, instants=column[zoned])

    @property
    def first_instant(self) -> pd.Timestamp | None:
        return pd.Timestamp(self.instants.iloc[0]) if len(self.instants) else None

    @property
    def zone(self) -> tzinfo | None:
        return None if self.first_instant is None else self.first_instant.tzinfo

    @property
    def were_text(self) -> bool:
        """Whether they were read as text, which can give an offset from UTC but names no zone."""
        return bool(self.instants.dtype.kind != "M")

    @property
    def has_times(self) -> bool:
        return _has_times(self.written)

    @property
    def has_local_times(self) -> bool:
        """Whether some have a time of day, but no zone."""
        return _has_times(self.written[~self.zoned])

    def days_in(self, zone: tzinfo | None) -> Floats:
        """The days, with instants converted to ``zone``. If that is None, all are as written."""
        days = self.written.copy()
        if zone is not None and self.zoned.any():
            instants = pd.to_datetime(self.instants, format="ISO8601", utc=True)
            days[self.zoned] = _days(instants.dt.tz_convert(zone))
        return days


def _parse_text(text: list[str | None], codes: Ints, index: pd.Index, name: str) -> Floats:
    """Each row's day as it was written. ``text`` has the distinct values."""
    local = pd.Series([value and _OFFSET.sub(r"\1", value) for value in text], dtype=object)

    def refuse(wrong: Mask, problem: str, cure: str) -> None:
        refuse_rows(wrong[codes], index, f"{name} {problem} ({first_few(local[wrong], 3)})", cure)

    refuse(
        local.str.fullmatch(_PARTIAL, na=False).to_numpy(dtype=bool),
        "has a date without its day",
        "Complete such dates first, as with the middle of the month or of the year.",
    )
    # Before version 3, pandas cannot hold the first and the last year of the calendar.
    for year, stand_in in {"0001-": "1753-01-01", "9999-": "2262-01-01"}.items():
        local = local.mask(local.str.startswith(year, na=False), stand_in)
    days = _days(pd.to_datetime(local, format="ISO8601", errors="coerce"))
    refuse(
        np.isnan(days) & local.notna().to_numpy(),
        "is not a date in the form 2004-12-31",
        "Convert it with pandas.to_datetime and its format=, so day and month are not guessed.",
    )
    return days[codes]


def _refuse_placeholders(days: Floats, index: pd.Index, name: str, open_ended: bool) -> None:
    whole = np.floor(days)
    is_placeholder = (whole < _day("1678-01-01")) | (whole >= _day("2262-01-01"))
    for placeholder in map(_day, _PLACEHOLDERS):
        marked = whole == placeholder
        # It is a real date if there are others around it, as among those born in 1900.
        if marked.any() and not (np.abs(whole[~marked] - placeholder) < DAYS_IN_YEAR).any():
            is_placeholder |= marked
    if open_ended:
        is_placeholder &= whole < 0
    refuse_rows(
        is_placeholder,
        index,
        f"{name} has a placeholder, such as 1900-01-01 or 9999-12-31,",
        "Give the real date. For an end of follow-up that is still open, give the last date that "
        "the data cover. For an event that did not happen, leave the date or the row out.",
    )


def refuse_day_zero(days: Floats, index: pd.Index, name: str) -> None:
    """Refuse events that are heaped on the day from which SAS and Stata, or R, count.

    Follow-up may well begin on such a day, so this is for the dates of events alone.
    """
    for zero in ("1960-01-01", "1970-01-01"):
        marked = np.floor(days) == _day(zero)
        if marked.sum() <= _HEAP:
            continue
        others = np.floor(days[~marked & ~np.isnan(days)])
        commonest = np.unique(others, return_counts=True)[1].max(initial=1)
        if marked.sum() > _HEAP * commonest:
            refuse_rows(
                marked,
                index,
                f"{name} has the placeholder {zero}, which is day 0 in some programs,",
                "For an event that did not happen, leave the date or the row out. If it happened "
                "before follow-up, give another early date.",
            )


def _day(text: str) -> float:
    return float(np.datetime64(text, "D").astype(int))


def last_moment(days: Floats) -> Floats:
    """The end of the day for each date. A value with a time of day stays as it is."""
    return np.where(days == np.floor(days), np.nextafter(days + 1, -np.inf), days)


def order_within_days(events: Mapping[Label, Floats], starts: list[Floats]) -> dict[Label, Floats]:
    """The events, with each bare date moved up to any start or milder event timed on that day."""
    ordered: dict[Label, Floats] = {}
    for state, days in events.items():
        ordered[state] = days
        for before in (*starts, *ordered.values()):
            same_day = np.floor(before) == days
            ordered[state] = np.where(same_day, np.fmax(ordered[state], before), ordered[state])
    return ordered


def _as_text(value: object) -> str | None:
    text = value.isoformat() if isinstance(value, date) else str(value)
    return None if is_blank(text) or text in ("NaT", "None") else text


def has_offset(value: object) -> bool:
    """Whether this is text that ends in an offset from UTC, such as Z or +02:00."""
    return isinstance(value, str) and bool(_OFFSET.search(value))


def _has_times(days: Floats) -> bool:
    return bool((days > np.floor(days)).any())


def _days(dates: pd.Series) -> Floats:
    local = dates.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    return (local - np.datetime64("1970-01-01", "us")) / np.timedelta64(1, "D")
