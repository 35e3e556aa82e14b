"""From a life table as it is published to a grid of yearly rates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Frame, Ints
from semicompreg.data.frames._columns import read_numbers, tidy
from semicompreg.data.frames._ids import as_word
from semicompreg.data.frames._rows import first_few, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.life_tables._grid import RateGrid
from semicompreg.data.registry._dates import DAYS_IN_YEAR, OLDEST

#: Calendar years outside these are codes, or counts of days.
YEARS = (1500, 2300)
#: Such as 85, 1-4, 85+, [60, 65) or 1990-1994, which begin at their first number.
_BAND = re.compile(r"[\[(]?\s*(\d+(?:\.\d+)?)")
#: No population's yearly death rate at age 80 is outside these.
_AT_80 = (0.02, 0.5)


class Cells(NamedTuple):
    """A table that has been read."""

    grid: RateGrid
    #: For each group of the grid, its label in each further key.
    groups: list[tuple[str, ...]]
    #: The ages and the dates from which, and up to which, the table has rates.
    ages: tuple[float, float]
    years: tuple[float, float]


def read_words(column: pd.Series, name: str) -> tuple[Ints, list[str]]:
    """Each row's position among the labels, or -1 if it has none. 1, 1.0 and "1" are the same."""
    codes, distinct = pd.factorize(tidy(column, name, "text", []))
    return codes, [as_word(label) for label in distinct]


def read_cells(frame: Frame, keys: Sequence[str], by_year: bool) -> Cells:
    """Read and check a table. Unless it is matched ``by_year``, it must have one year at most."""
    table = Table(frame)
    for name in ["age", *keys]:
        if name not in table.columns:
            raise DataError(
                f"The life table has no column {name!r}. It has {first_few(table.columns, 8)}."
            )
    if not len(table.index):
        raise DataError("The life table has no rows.")
    age = _starts(table["age"], "age", (0, OLDEST + 25))
    year = np.zeros(len(age), dtype=int)
    if "year" in table.columns:
        year = _starts(table["year"], "year", YEARS)
    elif by_year:
        raise DataError("The life table has no column 'year'. Add it, or leave out year=.")
    ages, age_row = np.unique(age, return_inverse=True)
    years, year_column = np.unique(year, return_inverse=True)
    if len(years) > 1 and not by_year:
        raise DataError(
            f"The life table has the years {years[0]} to {years[-1]}. Give year=, the data's "
            "column with the date at time 0, or keep one year of the table."
        )
    group, groups = _groups(table, keys)
    place = group, age_row, year_column
    shape = len(groups), len(ages), len(years)
    _refuse_repeats(table, np.ravel_multi_index(place, shape), keys)
    name = _column_of_values(table)
    values = np.full(shape, np.nan)
    values[place] = _read_values(table[name], name)
    if np.isnan(values).any():
        g, a, y = np.argwhere(np.isnan(values))[0]
        cell = [f"age {ages[a]}", *(f"{k} {v!r}" for k, v in zip(keys, groups[g], strict=True))]
        if "year" in table.columns:
            cell.append(f"year {years[y]}")
        raise DataError(
            f"The life table lacks {np.isnan(values).sum():,} of its cells, such as that of "
            f"{', '.join(cell)}. Fill them in, or keep the ages and years that all groups have."
        )
    if name == "q":
        ages, values = _rates_from_probabilities(ages, values)
    _check_scale(ages, values, name)
    by_age = np.maximum(np.searchsorted(ages, np.arange(ages[-1] + 1), "right") - 1, 0)
    by_date = np.searchsorted(years, np.arange(years[0], years[-1] + 1), "right") - 1
    return Cells(
        grid=RateGrid(np.ascontiguousarray(values[:, by_age][:, :, by_date]), int(years[0])),
        groups=groups,
        ages=(float(ages[0]), float(ages[-1] + _widths(ages)[-1])),
        years=_span(years) if by_year else (-np.inf, np.inf),
    )


def _span(years: Ints) -> tuple[float, float]:
    """The dates that the table covers. A table of one year serves for all the earlier ones too."""
    first = float(years[0]) if len(years) > 1 else -np.inf
    return first, float(years[-1] + _widths(years)[-1])


def _widths(starts: Ints) -> Ints:
    """Each band's width. The last is taken to be as wide as the one before it."""
    widths = np.diff(starts)
    return np.append(widths, widths[-1] if len(widths) else 1)


def _starts(column: pd.Series, name: str, limits: tuple[int, int]) -> Ints:
    """The whole year at which each row's band begins."""
    if pd.api.types.is_datetime64_any_dtype(column.dtype):
        column = column.dt.year
    codes, words = read_words(column, name)
    starts = np.array([*map(_start_of_band, words), np.nan])[codes]
    is_valid = (starts == np.round(starts)) & (limits[0] <= starts) & (starts <= limits[1])
    refuse_rows(
        ~is_valid,
        column.index,
        f"The life table's {name} is not a whole number of years from {limits[0]} to {limits[1]}",
        "Give the year at which each band begins, as a number or as a label such as 60-64 or 85+.",
    )
    return starts.astype(int)


def _start_of_band(word: str) -> float:
    if word.startswith("<"):
        return 0.0
    match = _BAND.match(word)
    return float(match[1]) if match else np.nan


def _groups(table: Table, keys: Sequence[str]) -> tuple[Ints, list[tuple[str, ...]]]:
    """Each row's combination of the further keys, and the labels of each combination."""
    group = np.zeros(len(table.index), dtype=int)
    read = []
    for key in keys:
        codes, words = read_words(table[key], key)
        refuse_rows(codes < 0, table.index, f"The life table's {key} is missing", "Fill it in.")
        group = pd.factorize(group * len(words) + codes)[0]
        read.append((codes, words))
    firsts = np.unique(group, return_index=True)[1]
    return group, [tuple(words[codes[row]] for codes, words in read) for row in firsts]


def _refuse_repeats(table: Table, cell: Ints, keys: Sequence[str]) -> None:
    others = [name for name in table.columns if name not in ("age", "year", "rate", "q", *keys)]
    cure = "Keep one row for each."
    if others:
        cure = (
            f"If it is also by {first_few(others)}, name the data's column for that key, as in "
            f"{others[0]}={others[0]!r}, or keep the rows of one population."
        )
    is_repeat = pd.Series(cell).duplicated().to_numpy()
    refuse_rows(is_repeat, table.index, "The life table repeats a cell", cure)


def _column_of_values(table: Table) -> str:
    for name in ("rate", "q"):
        if name in table.columns:
            return name
    raise DataError(
        "The life table needs a column 'rate', of deaths per person-year, or 'q', the probability "
        f"of dying within each band of age. It has {first_few(table.columns, 8)}. Rename one."
    )


def _read_values(column: pd.Series, name: str) -> Floats:
    values = read_numbers(column, f"The life table's {name}", [])
    if name == "q":
        problem, is_wrong = "is not from 0 to 1", (values < 0) | (values > 1)
    else:
        problem, is_wrong = "is negative or infinite", (values < 0) | np.isinf(values)
    cure = "Correct it, and divide a number per 1,000 or per 100,000 by that."
    refuse_rows(is_wrong, column.index, f"The life table's {name} {problem}", cure)
    return values


def _rates_from_probabilities(ages: Ints, q: Floats) -> tuple[Ints, Floats]:
    """The ages and their rates. A q of 1 only closes a table, so the age before it holds on."""
    if (q[:, 0] == 1).any():
        raise DataError("The life table's q is 1 at its first age, so it gives no rate.")
    with np.errstate(divide="ignore"):
        rates = -np.log1p(-q) / _widths(ages)[:, None]
    for row in range(1, len(ages)):
        rates[:, row] = np.where(q[:, row] == 1, rates[:, row - 1], rates[:, row])
    count = np.flatnonzero((q < 1).any(axis=(0, 2)))[-1] + 1
    return ages[:count], rates[:, :count]


def _check_scale(ages: Ints, rates: Floats, name: str) -> None:
    """Refuse human mortality that is plainly not per person-year."""
    row = np.searchsorted(ages, 80, "right") - 1
    if row < 1:
        return
    by_age = np.median(rates, axis=(0, 2))
    old = by_age[row]
    if old > 10 * _AT_80[1]:
        raise DataError(
            f"The life table's rate at age {ages[row]} is {old:g}, which is not per person-year. "
            "Divide a number per 1,000 or per 100,000 by that."
        )
    if ages[row] < 75 or old >= _AT_80[0] or old < 2 * by_age[:row].min():
        return
    if name == "q" and _widths(ages)[row] * old >= _AT_80[0]:
        raise DataError(
            "The life table's q must be the probability of dying within the whole band of age, "
            "but it seems to be that within a year. Give rate = -log(1 - q) in its place."
        )
    if _AT_80[0] < old * DAYS_IN_YEAR < _AT_80[1]:
        raise DataError(
            f"The life table's rate at age {ages[row]} is {old:.2g}, which seems to be per day. "
            f"Multiply it by {DAYS_IN_YEAR}, whatever the unit of the response."
        )
