"""A population's life table, and how the rows of some data are matched to it."""

import re
from collections.abc import Callable
from datetime import date
from numbers import Real
from typing import Literal, Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, IncompleteDataError, check_choice
from semicompreg._util._types import Floats, Frame, Ints, Saved
from semicompreg.data.frames._cells import clean_cells, to_number
from semicompreg.data.frames._columns import holds_time_differences, read_numbers
from semicompreg.data.frames._rows import first_few, refuse_rows
from semicompreg.data.life_tables._grid import RateGrid
from semicompreg.data.life_tables._rates import PopulationRates
from semicompreg.data.life_tables._reading import YEARS, Cells, read_cells, read_words
from semicompreg.data.registry._dates import DAYS_IN_YEAR, NUMBERS_TO_DATES, OLDEST, Dates

TimeUnit = Literal["years", "months", "weeks", "days"]
#: The length of each in years.
IN_YEARS = {"years": 1.0, "months": 1 / 12, "weeks": 7 / DAYS_IN_YEAR, "days": 1 / DAYS_IN_YEAR}
#: From a column's name to its values on the rows in question.
ColumnReader = Callable[[str], pd.Series]


class LifeTable:
    """A population's mortality by age, calendar year and any further keys, for ``expected=``.

    Parameters
    ----------
    table : data frame
        A row for each cell, with the columns ``age``, ``year`` and each further key, and either
        ``rate``, the deaths per person-year, or ``q``, the probability of dying within the band of
        age. An age or a year is where its band begins, or a label such as "60-64" or "85+". The
        names may have capitals, and the values may be called ``mx`` and ``qx``.
    age : str or float
        The data's column with the age in years at time 0, or one age for all. Where the times are
        themselves ages, it is 0.
    year : str, float or date, optional
        The data's column with the date at time 0, or one date for all. A number is a decimal year,
        so 1990 is 1 January 1990. A table of one year does not need it.
    unit : {"years", "months", "weeks", "days"}, optional
        The unit of the response's times. By default years, unless they are time differences.
    **keys : str
        For each further column of the table, the data's column, as in ``sex="gender"``.

    Notes
    -----
    Someone's rate changes at each birthday and each New Year. A death on such a day takes the rate
    just before it. Ages and dates are taken as exact, so add 0.5 to those in completed years.

    Beyond the last age or year the last cell holds, with a note. A label that the table lacks is an
    error, and so is follow-up before its first age or year, or beyond the age of 125. So are deaths
    under a tenth of the table's, beyond chance. No check can find every wrong `unit`, so each
    result says how it read the times.

    Examples
    --------
    >>> from semicompreg import LifeTable, datasets
    >>> LifeTable(datasets.load_us_life_table(), age="age", year="dxyr", sex="sex", unit="months")
    <LifeTable of ages 0 to 109 and years 1940 to 2014: age='age', year='dxyr', sex='sex'>
    """

    def __init__(
        self,
        table: Frame,
        *,
        age: str | float = "age",
        year: str | float | date | None = None,
        unit: TimeUnit | None = None,
        **keys: str,
    ) -> None:
        check_choice("unit", unit, [*IN_YEARS, None])
        if isinstance(year, date) or re.fullmatch(r"\d{4}-\d\d-\d\d", str(year)):
            year = float(_decimal_years(pd.Series([year]), "year")[0])
        for name, value in (("age", age), ("year", 0 if year is None else year)):
            if not isinstance(value, str | Real):
                raise TypeError(
                    f"{name} must be the name of a column of the data, or one number for all; got "
                    f"{type(value).__name__}."
                )
        for name, column in keys.items():
            if not isinstance(column, str):
                raise TypeError(
                    f"{name} must be the name of a column of the data; got {type(column).__name__}."
                    " For one value for all, keep those rows of the table."
                )
        self._age = age if isinstance(age, str) else float(age)
        self._year = year if year is None or isinstance(year, str) else float(year)
        self._unit, self._keys = unit, keys
        self._cells = read_cells(table, list(keys), by_year=year is not None)

    def __repr__(self) -> str:
        ages, years = self._cells.ages, self._cells.years
        last = f"{ages[1] - 1:g}" if ages[1] < np.inf else f"{self._cells.grid.last_age}+"
        span = f"ages {ages[0]:g} to {last}"
        matched = {"age": self._age}
        if self._year is not None:
            span += f" and years {self._cells.grid.first_year} to {years[1] - 1:g}"
            matched["year"] = self._year
        keys = ", ".join(f"{key}={value!r}" for key, value in (matched | self._keys).items())
        return f"<LifeTable of {span}: {keys}>"

    @property
    def columns(self) -> list[str]:
        """The columns that the data, or the rows of a prediction, must have."""
        given = [self._age, self._year, *self._keys.values()]
        return list(dict.fromkeys(name for name in given if isinstance(name, str)))

    def _state(self) -> Saved:
        """The table as plain values. It holds nothing of any subject."""
        grid, groups, ages, years = self._cells
        return {
            "rates": grid.rates,
            "first_year": grid.first_year,
            "groups": groups,
            "ages": ages,
            "years": years,
            "age": self._age,
            "year": self._year,
            "unit": self._unit,
            "keys": self._keys,
        }

    @classmethod
    def _from_state(cls, state: Saved) -> Self:
        table = cls.__new__(cls)
        table._age, table._year = state["age"], state["year"]
        table._unit, table._keys = state["unit"], state["keys"]
        table._cells = Cells(
            grid=RateGrid(state["rates"], state["first_year"]),
            groups=state["groups"],
            ages=state["ages"],
            years=state["years"],
        )
        return table

    def _years_in_unit(self, time_unit: str | None) -> float:
        return IN_YEARS[self._unit_of(time_unit)]

    def _unit_of(self, time_unit: str | None) -> str:
        """The name of the response's unit. ``time_unit`` is "days" for time differences."""
        if time_unit and self._unit not in (None, time_unit):
            raise DataError(
                f"The life table has unit={self._unit!r}, but the response's times are time "
                f"differences, which are read as {time_unit}. Leave out unit=."
            )
        return time_unit or self._unit or "years"

    def _rates_of(
        self, column: ColumnReader, index: pd.Index, time_unit: str | None
    ) -> PopulationRates:
        """Match the rows with these labels to the table."""
        return PopulationRates(
            cells=self._cells,
            unit=self._years_in_unit(time_unit),
            group=self._groups_of(column, index),
            age=self._ages_of(column, index),
            year=self._years_of(column, index),
        )

    def _ages_of(self, column: ColumnReader, index: pd.Index) -> Floats:
        name = self._age if isinstance(self._age, str) else "age"
        if isinstance(self._age, str):
            values = column(name)
            ages = read_numbers(values, name, [])
            if holds_time_differences(values):
                ages = ages / DAYS_IN_YEAR
        else:
            ages = np.full(len(index), self._age)
        _refuse_missing(np.isnan(ages), index, name)
        refuse_rows(
            (ages < 0) | (ages > OLDEST),
            index,
            f"{name}, the life table's age, is not from 0 to {OLDEST}",
            "Give the age at time 0 in years, whatever the unit of the response.",
        )
        return ages

    def _years_of(self, column: ColumnReader, index: pd.Index) -> Floats:
        if self._year is None:
            return np.zeros(len(index))
        name = self._year if isinstance(self._year, str) else "year"
        if isinstance(self._year, str):
            years = _decimal_years(column(name), name)
        else:
            years = np.full(len(index), self._year)
        _refuse_missing(np.isnan(years), index, name)
        refuse_rows(
            (years < YEARS[0]) | (years > YEARS[1]),
            index,
            f"{name}, the life table's year, is neither a calendar year nor a date",
            f"If these numbers stand for dates: {NUMBERS_TO_DATES}",
        )
        return years

    def _groups_of(self, column: ColumnReader, index: pd.Index) -> Ints:
        groups = self._cells.groups
        if not self._keys:
            return np.zeros(len(index), dtype=int)
        of_rows, of_groups = np.zeros(len(index), dtype=int), np.zeros(len(groups), dtype=int)
        for j, (key, name) in enumerate(self._keys.items()):
            codes, words = read_words(column(name), name)
            _refuse_missing(codes < 0, index, name)
            in_table, known = pd.factorize(pd.Index([labels[j] for labels in groups]))
            places = known.get_indexer(words)
            unknown = [word for word, place in zip(words, places, strict=True) if place < 0]
            refuse_rows(
                places[codes] < 0,
                index,
                f"{name} has labels that the life table's {key} lacks ({first_few(unknown)})",
                f"The table has {first_few(known)}. Recode one or the other.",
            )
            of_rows = of_rows * len(known) + places[codes]
            of_groups = of_groups * len(known) + in_table
        group: Ints = pd.Index(of_groups).get_indexer(of_rows)
        problem = f"The life table lacks the combination of {' and '.join(self._keys)} that is"
        refuse_rows(group < 0, index, problem, "Add it to the table.")
        return group


def read_expected(expected: object) -> LifeTable:
    """The value of ``expected=``, which must be a ``LifeTable``."""
    if not isinstance(expected, LifeTable):
        raise TypeError(
            "expected must be a LifeTable, as in LifeTable(table, age='age', year='year', "
            f"sex='sex'); got {type(expected).__name__}."
        )
    return expected


def _refuse_missing(is_missing: np.ndarray, index: pd.Index, name: str) -> None:
    problem = f"{name}, which the life table needs, is missing"
    refuse_rows(is_missing, index, problem, "Fill it in, or drop these rows.", IncompleteDataError)


def _decimal_years(column: pd.Series, name: str) -> Floats:
    """Numbers as they are, and dates as their year plus the share of it that has passed."""
    column = clean_cells(column, name, [])
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    first = column.dropna()[:1].tolist()
    if not first or not np.isnan(to_number(str(first[0]))):
        return read_numbers(column, name, [])
    days = Dates.parse(column, name).written
    year = np.floor(np.nan_to_num(days)).astype(int).astype("datetime64[D]").astype("datetime64[Y]")
    begins, ends = (y.astype("datetime64[D]").astype(int) for y in (year, year + 1))
    return 1970 + year.astype(int) + (days - begins) / (ends - begins)
