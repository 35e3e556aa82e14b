"""A population's yearly death rates, in cells of one year of age by one calendar year.

A life runs along a diagonal of these cells. Someone born a fraction f into a year spends 1 - f of
each year of age on that year's diagonal, and f on the next year's. So the running sums along the
diagonals give anyone's cumulative hazard exactly, with no splitting of their time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semicompreg._util._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class RateGrid:
    """Outside the grid, the nearest cell holds."""

    #: Groups x ages from 0 x calendar years. A group is a combination of the further keys.
    rates: Floats
    first_year: int

    @property
    def last_age(self) -> int:
        return self.rates.shape[1] - 1

    @property
    def last_year(self) -> int:
        return self.first_year + self.rates.shape[2] - 1

    def _column(self, year: Floats | Ints) -> Ints:
        return np.clip(year - self.first_year, 0, self.rates.shape[2] - 1).astype(int)

    def rate(self, group: Ints, age: Floats, year: Floats) -> Floats:
        """The rate of the cell that holds each age and date."""
        return self.rates[group, np.clip(age, 0, self.last_age).astype(int), self._column(year)]

    @property
    def _first_cohort(self) -> int:
        """Those born in this year or earlier meet only the first year's rates."""
        return self.first_year - self.last_age - 1

    @cached_property
    def _diagonals(self) -> tuple[Floats, Floats]:
        """The rates, and their sums over earlier ages, as groups x years of birth x ages."""
        ages = np.arange(self.last_age + 1)
        cohorts = np.arange(self._first_cohort, self.last_year + 2)
        rates = np.ascontiguousarray(self.rates[:, ages, self._column(cohorts[:, None] + ages)])
        return rates, np.cumsum(rates, axis=2) - rates

    def since_birth(self, group: Ints, birth: Floats, age: Floats) -> Floats:
        """The cumulative hazard up to each age, of those born on these dates."""
        rates, sums = self._diagonals
        cohort = np.floor(birth)
        late = birth - cohort
        diagonal = (
            np.clip(cohort, self._first_cohort, self.last_year) - self._first_cohort
        ).astype(int)
        within = np.clip(age, 0, self.last_age)
        whole = within.astype(int)
        part = within - whole
        cell = (group * rates.shape[1] + diagonal) * rates.shape[2] + whole
        next_cell = cell + rates.shape[2]
        before_new_year = np.minimum(part, 1 - late)
        total = (1 - late) * sums.take(cell) + late * sums.take(next_cell)
        total += rates.take(cell) * before_new_year
        total += rates.take(next_cell) * (part - before_new_year)
        is_older = np.broadcast_to(age > self.last_age, total.shape)
        if is_older.any():
            group, birth, age = (
                np.broadcast_to(values, total.shape)[is_older] for values in (group, birth, age)
            )
            total[is_older] += self._at_last_age(group, birth + age)
            total[is_older] -= self._at_last_age(group, birth + self.last_age)
        return total

    def _at_last_age(self, group: Ints, date: Floats) -> Floats:
        """The integral of the last age's rate, from the start of the first year to each date."""
        rates = self.rates[:, -1]
        column = self._column(date)
        earlier = (np.cumsum(rates, axis=1) - rates)[group, column]
        rate = rates[group, column]
        return earlier + rate * np.where(rate > 0, date - self.first_year - column, 0.0)
