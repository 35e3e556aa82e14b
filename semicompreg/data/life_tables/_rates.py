"""The death rate that a life table gives each of some rows, as a function of the study's time."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import pdtr

from semicompreg._util._exceptions import DataError, DataWarning, ExtrapolationWarning, warn
from semicompreg._util._notes import Count, Message, Note
from semicompreg._util._types import Floats, Ints, Mask, Rows, Saved
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.life_tables._reading import Cells
from semicompreg.data.registry._dates import OLDEST

#: In years. A time this soon after a birthday or a New Year is on it, but for rounding.
_INSTANT = 1e-7
#: Rates that are carried on for more years than this are a guess.
_STALE = 15
#: It matters if this share of the expected deaths lies beyond the table's last age.
_MUCH_BEYOND = 0.05
#: In years. Follow-up that is all shorter than this may be years that were read as days.
_BRIEF = 0.25
#: A cumulative hazard that fewer than 1 in 100 people live through.
_UNLIKELY = 5.0
#: One that fewer than 1 in 10 million do.
_UNLIVED = 16.0
#: Deaths that are surely below the first share of the table's are suspect, and those that are also
#: below the second are refused. Cohorts of healthy volunteers have about half.
_FEW_DEATHS, _TOO_FEW_DEATHS = 0.25, 0.1
#: "Surely" is with a Poisson tail below this.
_SURE = 1e-6
#: The inverse of a cumulative hazard is sought within this many years.
_HORIZON = 1024.0


@dataclass(frozen=True, eq=False)
class PopulationRates:
    """Times and rates are in the response's unit.

    An array of times has these rows along its first axis, or a first axis of length 1.
    """

    cells: Cells
    #: The length of the response's unit of time, in years.
    unit: float
    #: Each row's group in the table, and its age and its date at time 0, in years.
    group: Ints
    age: Floats
    year: Floats

    def __len__(self) -> int:
        return len(self.group)

    def take(self, rows: Rows) -> Self:
        return replace(self, group=self.group[rows], age=self.age[rows], year=self.year[rows])

    def state(self) -> Saved:
        """What belongs to the rows. The rest is the table's."""
        return {"group": self.group, "age": self.age, "year": self.year}

    def _beside(self, times: Floats) -> tuple[Ints, Floats, Floats]:
        """The group, the age and the date, shaped to broadcast against the times."""
        shape = (-1,) + (1,) * (times.ndim - 1)
        return self.group.reshape(shape), self.age.reshape(shape), self.year.reshape(shape)

    def rate(self, times: Floats | float) -> Floats:
        """The rate just before each time, or just after time 0."""
        years = np.asarray(times) * self.unit
        group, age, year = self._beside(years)
        years = np.maximum(years - _INSTANT, _INSTANT)
        return self.cells.grid.rate(group, age + years, year + years) * self.unit

    def since_birth(self, times: Floats | float) -> Floats:
        """The cumulative hazard up to each time. Only its differences mean anything."""
        years = np.asarray(times) * self.unit
        group, age, year = self._beside(years)
        return self.cells.grid.since_birth(group, year - age, age + years)

    def cumulative(self, start: Floats | float, stop: Floats | float) -> Floats:
        """The exact integral of the rate from each start to each stop."""
        first, last = self.since_birth(start), self.since_birth(stop)
        depth = max(first.ndim, last.ndim)
        first, last = (v.reshape(v.shape + (1,) * (depth - v.ndim)) for v in (first, last))
        return last - first

    def time_of(self, start: Floats | float, cumulative: Floats) -> Floats:
        """When each row's integral from its start reaches that value; infinite if it never does."""
        target = self.since_birth(start) + cumulative
        low, step = np.zeros(len(self)) + start, _HORIZON / self.unit
        is_reached = self.since_birth(low + step) >= target
        for _ in range(48):
            step /= 2
            low += step * (self.since_birth(low + step) < target)
        return np.where(is_reached, low + step, np.inf)

    def first_changes(self) -> Floats:
        """Rows x 2: the times of the first birthday and New Year. Each recurs every 1 / unit."""
        return (1 - np.column_stack([self.age, self.year]) % 1) / self.unit

    def check_start(self, start: Floats | float, index: pd.Index) -> None:
        """Refuse time that comes before the table's first age or year."""
        years = np.asarray(start) * self.unit + _INSTANT
        for key, values, first in (
            ("age", self.age, self.cells.ages[0]),
            ("year", self.year, self.cells.years[0]),
        ):
            refuse_rows(
                values + years < first,
                index,
                f"Follow-up begins before the life table's first {key}, {first:g},",
                f"Check {key}=, which is the {key} at time 0, or extend the table.",
            )

    def check_follow_up(self, start: Floats, stop: Floats, index: pd.Index) -> list[Message]:
        """Refuse observed follow-up that does not fit the table, and note any that outlasts it."""
        oldest = self.age + stop * self.unit
        refuse_rows(
            oldest > OLDEST,
            index,
            f"By the life table, the age at exit is above {OLDEST}, and up to {oldest.max():.0f},",
            "If the times are not in years, give LifeTable unit='days' or unit='months'. If they "
            "are ages, give it age=0, and the date of birth as year=.",
        )
        self.check_start(start, index)
        self._warn_of_another_unit(start, stop)
        self._warn_of_short_table(start, stop)
        return self.notes(stop)

    def check_deaths(
        self, start: Floats, stop: Floats, dead: Mask, counts: Floats, weights: Floats
    ) -> None:
        """Refuse deaths that are far fewer than the table's. ``weights`` include the ``counts``.

        Months that are read as years divide their ratio by more than 12. No ratio is too high to
        be true, so the opposite mistake cannot be told from a lethal disease.
        """
        deaths, expected = float(weights @ dead), weights @ self.cumulative(start, stop)
        heaviest = np.max(weights / counts)
        if pdtr(deaths / heaviest, _FEW_DEATHS * expected / heaviest) > _SURE:
            return
        message = (
            f"The data have {Count(deaths, 'death')} where the life table expects {expected:,.0f}. "
            "Check LifeTable's unit=, that its age= is the age at time 0, and that the response "
            "has the deaths of all causes. If the cohort is so healthy, lower the table's rates."
        )
        if deaths < _TOO_FEW_DEATHS * expected:
            raise DataError(message)
        warn(message, DataWarning)

    def _warn_of_another_unit(self, start: Floats, stop: Floats) -> None:
        """Warn of follow-up that is possible, but more likely to have been misread."""
        overrun = self.year + stop * self.unit - self.cells.years[1]
        unlikely = np.sum(self.cumulative(start, stop) > _UNLIKELY)
        if unlikely > 3 + 0.05 * len(self):
            warn(
                f"{unlikely:,} rows outlive 99% of their like in the life table. Check LifeTable's "
                "unit=, and that its age= is the age at time 0.",
                DataWarning,
            )
        elif self.unit < 1 and stop.max() * self.unit < _BRIEF and (stop % 1).any():
            warn(
                f"By the life table, all follow-up ends within {stop.max() * self.unit:.2g} years. "
                "If the times are in years, leave out LifeTable's unit=.",
                DataWarning,
            )
        elif np.mean(overrun > _STALE) > 0.1:
            warn(
                f"Follow-up goes on for up to {overrun.max():.0f} years after the life table ends, "
                f"in {self.cells.years[1] - 1:g}. Check LifeTable's unit=, and that its year= is "
                "the date at time 0, or use a later table.",
                ExtrapolationWarning,
            )

    def _warn_of_short_table(self, start: Floats, stop: Floats) -> None:
        """Warn if many of the expected deaths are at ages that the table does not reach."""
        end = self.cells.ages[1]
        has_one_age = self.cells.grid.last_age == self.cells.ages[0]
        if has_one_age or not (self.age + stop * self.unit > end).any():
            return
        passes = np.clip((end - self.age) / self.unit, start, stop)
        beyond, whole = self.cumulative(passes, stop).sum(), self.cumulative(start, stop).sum()
        if beyond > _MUCH_BEYOND * whole:
            warn(
                f"The life table's last age is {end - 1:g}, and {beyond / whole:.0%} of the "
                "expected deaths come after it. Its last rate holds there, which is probably too "
                "low. Use a table that goes on, or that ends in an open band such as 85+.",
                ExtrapolationWarning,
            )

    def _ends(self) -> list[tuple[str, Floats]]:
        """For the last age and the last year: a sentence on it, and when each row passes it."""
        return [
            (
                f"The life table's last {key} is {end - 1:g}. Its rates hold beyond it",
                (end + _INSTANT - values) / self.unit,
            )
            for key, values, end in (
                ("age", self.age, self.cells.ages[1]),
                ("year", self.year, self.cells.years[1]),
            )
        ]

    def notes(self, stop: Floats | float) -> list[Message]:
        """Which of the table's ends the rows pass by these times, and how many do."""
        counts = [(text, int(np.sum(passing < stop))) for text, passing in self._ends()]
        return [Note(f"{text} in ", Count(count, "row"), ".") for text, count in counts if count]

    def notes_ahead(self, start: float, stop: float) -> list[str]:
        """Which of the table's ends anyone who is alive at ``start`` may pass by ``stop``."""
        notes = []
        for text, passing in self._ends():
            rows = np.flatnonzero(passing < stop)
            until_then = self.take(rows).cumulative(start, np.maximum(passing[rows], start))
            if (until_then < _UNLIVED).any():
                notes.append(f"{text}.")
        return notes
