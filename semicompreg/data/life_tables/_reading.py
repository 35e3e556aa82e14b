"""From a life table as it is published to a grid of yearly rates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, DataWarning, warn
from semicompreg._util._types import Floats, Frame, Ints
from semicompreg.data.frames._columns import read_numbers, tidy
from semicompreg.data.frames._ids import as_word
from semicompreg.data.frames._rows import first_few, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.life_tables._bands import YearBands, read_bands
from semicompreg.data.life_tables._grid import RateGrid
from semicompreg.data.registry._dates import DAYS_IN_YEAR, OLDEST

#: Calendar years outside these are codes, or counts of days.
YEARS = (1500, 2300)
#: The usual names of the values, best first, and whether each is a "rate" or a probability, "q".
_VALUES = {"rate": "rate", "mx": "rate", "q": "q", "qx": "q"}
#: A table that closes before this age leaves many deaths with no rate.
_CLOSES = 95
#: No population's yearly death rate is above this up to age 80, even if it is multiplied a little.
_HIGHEST = 1.5
#: Nor is it below this at 80. The logarithm of that bound falls by this for each year younger.
_LOWEST_AT_80, _AGEING = 0.02, 0.11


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
    columns = _by_plain_name(table, keys)
    for name in ["age", *keys]:
        if name not in columns:
            raise DataError(
                f"The life table has no column {name!r}. It has {first_few(table.columns, 8)}."
            )
    if not len(table.index):
        raise DataError("The life table has no rows.")
    of_age = _bands_of(table[columns["age"]], "age", (0, OLDEST + 25))
    of_year = YearBands(np.zeros(1, dtype=int), np.full(1, np.nan), np.zeros_like(of_age.of_row))
    if "year" in columns:
        of_year = _bands_of(table[columns["year"]], "year", YEARS)
    elif by_year:
        raise DataError("The life table has no column 'year'. Add it, or leave out year=.")
    ages, years = of_age.starts, of_year.starts
    if len(years) > 1 and not by_year:
        raise DataError(
            f"The life table has the years {years[0]} to {years[-1]}. Give year=, the data's "
            "column with the date at time 0, or keep one year of the table."
        )
    group, groups = _groups(table, [columns[key] for key in keys])
    place = group, of_age.of_row, of_year.of_row
    shape = len(groups), len(ages), len(years)
    _refuse_repeats(table, np.ravel_multi_index(place, shape), list(columns.values()))
    column, name = _column_of_values(table, columns)
    values = np.full(shape, np.nan)
    values[place] = _read_values(column, name)
    if np.isnan(values).any():
        g, a, y = np.argwhere(np.isnan(values))[0]
        cell = [f"age {ages[a]}", *(f"{k} {v!r}" for k, v in zip(keys, groups[g], strict=True))]
        if "year" in columns:
            cell.append(f"year {years[y]}")
        raise DataError(
            f"The life table lacks {np.isnan(values).sum():,} of its cells, such as that of "
            f"{', '.join(cell)}. Fill them in, or keep the ages and years that all groups have."
        )
    if name == "q":
        of_age, values = _rates_from_probabilities(of_age, values)
        ages = of_age.starts
    elif len(ages) > 1 and (values[:, -1] == 1).all() and (values[:, :-1] < 1).all():
        raise DataError(
            "The life table's rate is exactly 1 at its last age, as a probability of dying is. If "
            "it is one, name the column 'q'. Otherwise leave out that age."
        )
    _check_scale(of_age, values, name)
    by_age = np.maximum(np.searchsorted(ages, np.arange(ages[-1] + 1), "right") - 1, 0)
    by_date = np.searchsorted(years, np.arange(years[0], years[-1] + 1), "right") - 1
    return Cells(
        grid=RateGrid(np.ascontiguousarray(values[:, by_age][:, :, by_date]), int(years[0])),
        groups=groups,
        ages=(float(ages[0]), of_age.end),
        years=_span(of_year) if by_year else (-np.inf, np.inf),
    )


def _by_plain_name(table: Table, keys: Sequence[str]) -> dict[str, str]:
    """The table's own name for each column that we know. Its case does not matter."""
    by_lower_case = {str(column).strip().lower(): column for column in table.columns}
    found = {}
    for name in ["age", "year", *_VALUES, *keys]:
        if name in table.columns:
            found[name] = name
        elif name.lower() in by_lower_case:
            found[name] = by_lower_case[name.lower()]
    return found


def _span(years: YearBands) -> tuple[float, float]:
    """The dates that the table covers. A table of one year serves for all the earlier ones too."""
    return float(years.starts[0]) if len(years.starts) > 1 else -np.inf, years.end


def _bands_of(column: pd.Series, name: str, limits: tuple[int, int]) -> YearBands:
    if pd.api.types.is_datetime64_any_dtype(column.dtype):
        column = column.dt.year
    codes, words = read_words(column, name)
    return read_bands(codes, words, column.index, name, limits)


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


def _refuse_repeats(table: Table, cell: Ints, known: Sequence[str]) -> None:
    others = [name for name in table.columns if name not in known]
    cure = "Keep one row for each."
    if others:
        cure = (
            f"If it is also by {first_few(others)}, name the data's column for that key, as in "
            f"{others[0]}={others[0]!r}, or keep the rows of one population."
        )
    is_repeat = pd.Series(cell).duplicated().to_numpy()
    refuse_rows(is_repeat, table.index, "The life table repeats a cell", cure)


def _column_of_values(table: Table, columns: dict[str, str]) -> tuple[pd.Series, str]:
    """The column, and which kind of value it has."""
    for name, kind in _VALUES.items():
        if name in columns:
            return table[columns[name]], kind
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


def _rates_from_probabilities(ages: YearBands, q: Floats) -> tuple[YearBands, Floats]:
    """The ages and their rates. A q of 1 only closes a table, so the age before it holds on."""
    closing = ages.starts[(q == 1).any(axis=(0, 2))]
    if len(closing) and closing[0] < max(_CLOSES, ages.starts[0] + 1):
        raise DataError(
            f"The life table's q is 1 at age {closing[0]}, which gives no rate for that age and "
            "those above it. Give the table's column of rates, often called mx. In an open band "
            "the rate is also 1 over the life expectancy."
        )
    with np.errstate(divide="ignore"):
        rates = -np.log1p(-q) / ages.widths[:, None]
    for row in range(1, len(ages.starts)):
        rates[:, row] = np.where(q[:, row] == 1, rates[:, row - 1], rates[:, row])
    kept = slice(np.flatnonzero((q < 1).any(axis=(0, 2)))[-1] + 1)
    return ages._replace(starts=ages.starts[kept], stated_ends=ages.stated_ends[kept]), rates[
        :, kept
    ]


def _check_scale(bands: YearBands, rates: Floats, name: str) -> None:
    """Refuse human mortality that is plainly not per person-year."""
    ages = bands.starts
    row = max(int(np.searchsorted(ages, 80, "right")) - 1, 0)
    by_age = np.median(rates, axis=(0, 2))[: row + 1]
    if by_age.max() > _HIGHEST:
        raise DataError(
            f"The life table's rate at age {ages[by_age.argmax()]} is {by_age.max():g}, which is "
            "not per person-year. Divide a number per 100, per 1,000 or per 100,000 by that."
        )
    old, lowest = by_age[row], _LOWEST_AT_80 * np.exp(_AGEING * min(ages[row] - 80, 0))
    is_ageing = np.median(rates, axis=(0, 2)).max() > 2 * by_age.min()
    if ages[row] < 40 or old >= lowest or not is_ageing:
        return
    if name == "q" and bands.widths[row] * old >= lowest:
        raise DataError(
            "The life table's q must be the probability of dying within the whole band of age, "
            "but it seems to be that within a year. Give rate = -log(1 - q) in its place."
        )
    found = f"The life table's rate at age {ages[row]} is {old:.2g}"
    if lowest < old * DAYS_IN_YEAR < 50 * lowest:
        raise DataError(
            f"{found}, which seems to be per day. Multiply it by {DAYS_IN_YEAR}, whatever the "
            "unit of the response."
        )
    if old < lowest / 2:
        warn(
            f"{found}, which is far below any population's. It must be of all causes and per "
            "person-year, whatever the unit of the response.",
            DataWarning,
        )
