"""Rows of follow-up that have been matched to a life table, and the deaths that it explains."""

from typing import NamedTuple, Self

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._exceptions import DataError
from semicompreg._util._types import ArrayLike, Rows, Saved
from semicompreg.data.frames._rows import first_few
from semicompreg.data.frames._status import means_death
from semicompreg.data.life_tables._rates import PopulationRates
from semicompreg.data.life_tables._table import LifeTable


class Expected(NamedTuple):
    """What ``expected=`` adds to a model. It holds nothing of any subject."""

    table: LifeTable
    #: The transitions whose hazard is the table's plus an excess: one out of each living state.
    deaths: tuple[str, ...]

    def state(self) -> Saved:
        return {"table": self.table._state(), "deaths": self.deaths}

    @classmethod
    def from_state(cls, state: Saved) -> Self:
        return cls(LifeTable._from_state(state["table"]), tuple(state["deaths"]))

    def is_same(self, other: "Expected") -> bool:
        mine, theirs = self.table._state(), other.table._state()
        return bool(np.array_equal(mine.pop("rates"), theirs.pop("rates"))) and mine == theirs


class MatchedRows(NamedTuple):
    """A sample's rows in the life table of its model."""

    expected: Expected
    rates: PopulationRates

    def take(self, rows: Rows) -> Self:
        return self._replace(rates=self.rates.take(rows))

    @classmethod
    def from_state(cls, state: Saved, expected: Expected, time_unit: str | None) -> Self:
        table = expected.table
        return cls(
            expected, PopulationRates(table._cells, table._years_in_unit(time_unit), **state)
        )

    def columns(self) -> dict[str, ArrayLike]:
        """Values of the table's columns in the data that give these rows' rates."""
        table, rates = self.expected.table, self.rates
        labels = np.array(rates.cells.groups, dtype=object)[rates.group]
        columns: dict[str, ArrayLike] = dict(zip(table._keys.values(), labels.T, strict=True))
        for name, values in ((table._age, rates.age), (table._year, rates.year)):
            if isinstance(name, str):
                columns[name] = values
        return columns


def death_states(graph: StateGraph) -> list[int]:
    """The final states whose labels begin with a word for death, or else the only final state."""
    final = np.flatnonzero(graph.final).tolist()
    named = [state for state in final if means_death(graph.states[state])]
    if not named and len(final) != 1:
        raise DataError(
            "expected= needs to know which state is death. The states that no one leaves are: "
            f"{first_few([graph.states[state] for state in final]) or 'none'}. Label it 'dead'."
        )
    return named or final


def death_transitions(graph: StateGraph) -> tuple[str, ...]:
    """The names of the transitions into death, of which each living state must have one."""
    dead = death_states(graph)
    deaths = []
    for state in graph.living:
        names = [graph.names[k] for k in graph.exits(state) if graph.pairs[k][1] in dead]
        if not names:
            raise DataError(
                f"With expected=, everyone can die, but {graph.states[state]!r} has no transition "
                "to death. Add one with transitions=."
            )
        if len(names) > 1:
            raise DataError(
                f"A life table has the deaths of all causes, which {' and '.join(names)} divide "
                "between them. With expected=, join those into one state of death."
            )
        deaths += names
    return tuple(deaths)
