"""The one clock on which all the times of a registry's tables are read."""

from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats
from semicompreg.data.frames._columns import holds_time_differences, read_numbers
from semicompreg.data.frames._precision import is_single, snapped
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.registry._dates import DAYS_IN_YEAR, NUMBERS_TO_DATES, Dates, has_offset
from semicompreg.data.responses._response import SINGLE_PRECISION_NOISE


class NumberClock:
    """Times are numbers in the user's unit, or time differences, which are read as days."""

    def __init__(self, end: pd.Series, unit: float) -> None:
        self._end_is_difference = holds_time_differences(end)
        self._numbers_are_days = 365 <= unit <= 366
        self.counts_days = self._end_is_difference or self._numbers_are_days
        self._is_single_precision = is_single(end)

    def read(self, column: pd.Series, name: str) -> Floats:
        if column.dtype.kind == "M" or pd.api.types.infer_dtype(column) in ("date", "datetime"):
            raise DataError(f"{name} holds dates, so give birth=, the date that time counts from.")
        times = read_numbers(column, name, [])
        refuse_rows(np.isinf(times), column.index, f"{name} is infinite", "Correct these rows.")
        self.check_unit(column, times, name)
        return times

    def check_unit(self, column: pd.Series, times: Floats, name: str) -> None:
        """Refuse time differences beside numbers that may not be days."""
        self._is_single_precision |= is_single(column)
        mixed = holds_time_differences(column) != self._end_is_difference
        if mixed and not self._numbers_are_days and np.nan_to_num(times).any():
            raise DataError(
                f"Of {name} and the end of follow-up, one holds time differences, and the other "
                "numbers of an unknown unit. Convert one, as with .dt.days."
            )

    def snap(self, times: Floats, to: Floats) -> Floats:
        """The times, made equal to ``to`` where the coarsest column read cannot separate them."""
        if self._is_single_precision:
            return snapped(times, to, SINGLE_PRECISION_NOISE)
        return times


class DateClock:
    """Times are dates, which are read as days in one zone, so that instants can be compared."""

    counts_days = True

    def __init__(
        self, zone: tzinfo | None, *, assumes_zone: bool, local_column: str | None = None
    ) -> None:
        self._zone = zone
        #: Whether a time of day without a zone is taken to be in ours, and not refused.
        self._assumes_zone = assumes_zone
        #: The name of a column that is known to have times of day without a zone.
        self._local_column = local_column

    @classmethod
    def for_tables(cls, columns: Collection[Dates], birth: Dates) -> Self:
        """The clock for the columns of dates of a table of people, among which is ``birth``."""
        zone = _first_zone(columns)
        if (instant := birth.first_instant) is not None:
            # Time counts from an instant, so a change to summer time must not add an hour.
            zone = timezone(instant.utcoffset())
        local_column = next((dates.name for dates in columns if dates.has_local_times), None)
        return cls(zone, assumes_zone=False, local_column=local_column)

    @classmethod
    def for_window(cls, window: Iterable[object], columns: Sequence[Dates]) -> Self:
        """The clock in the zone of a study's window, or else of the first column that has one.

        Text gives only offsets from UTC. If those could all be of one place, in summer and in
        winter, its times are that place's calendar and are read as written.
        """
        for end in window:
            moment = pd.to_datetime(end, errors="coerce") if has_offset(end) else end
            if (zone := getattr(moment, "tzinfo", None)) is not None:
                return cls(zone, assumes_zone=True)
        zone = _first_zone(dates for dates in columns if not dates.were_text)
        if zone is None and _span_several_zones(columns):
            zone = _first_zone(columns)
        return cls(zone, assumes_zone=True)

    def read(self, column: pd.Series, name: str) -> Floats:
        return self.days(parse_dates(column, name))

    def snap(self, times: Floats, to: Floats) -> Floats:
        """The times unchanged, since dates are exact."""
        return times

    def days(self, dates: Dates) -> Floats:
        """The dates as days since 1970 on this clock."""
        local_column = dates.name if dates.has_local_times else self._local_column
        any_zone = (dates.zone or self._zone) is not None
        if local_column is not None and any_zone and not self._assumes_zone:
            raise DataError(
                f"{local_column} has times of day without a time zone, and other times have one, "
                "so their order is not known. Give it its zone, with .dt.tz_localize()."
            )
        return dates.days_in(self._zone)


def _first_zone(columns: Iterable[Dates]) -> tzinfo | None:
    return next((dates.zone for dates in columns if dates.zone is not None), None)


def _span_several_zones(columns: Iterable[Dates]) -> bool:
    """Whether the offsets from UTC differ by more than the hour of summer time."""
    minutes: set[float] = set()
    for dates in columns:
        offsets = (dates.written - dates.days_in(UTC))[dates.zoned]
        minutes.update(np.unique(np.round(offsets * 24 * 60)))
    return bool(minutes) and max(minutes) - min(minutes) > 60


def parse_dates(column: pd.Series, name: str) -> Dates:
    if pd.api.types.is_numeric_dtype(column.dtype) and column.notna().any():
        raise DataError(
            f"{name} holds numbers, but with birth= every time is a date. {NUMBERS_TO_DATES}"
        )
    return Dates.parse(column, name)


def read_unit(unit: float | None, for_dates: bool) -> float:
    """The number that times are divided by."""
    if unit is None:
        return DAYS_IN_YEAR if for_dates else 1.0
    if isinstance(unit, np.timedelta64) or not isinstance(unit, Real):
        raise TypeError(f"unit must be a number, such as 365.25 for days to years; got {unit!r}.")
    if not 0 < float(unit) < np.inf:
        raise ValueError(f"unit must be above 0; got {unit!r}.")
    return float(unit)


def read_duration(value: object, name: str, counts_days: bool) -> float:
    """A number as it is, and a time difference as days if the other times are known to be so."""
    if isinstance(value, timedelta | np.timedelta64):
        if not counts_days:
            raise TypeError(
                f"{name} is a time difference, but the other times are numbers of an unknown "
                "unit. Give it as a number in that unit."
            )
        return float(pd.Timedelta(value) / pd.Timedelta(days=1))
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, in the tables' unit or for dates in days.")
    return float(value)
