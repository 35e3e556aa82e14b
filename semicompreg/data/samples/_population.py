"""Matching a sample to the life table of ``expected=``."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._notes import Message
from semicompreg.data.life_tables._matching import (
    Expected,
    MatchedRows,
    death_states,
    death_transitions,
)
from semicompreg.data.life_tables._rates import PopulationRates
from semicompreg.data.life_tables._table import LifeTable, read_expected
from semicompreg.data.responses._histories import Histories
from semicompreg.data.samples._sample import Sample

S = TypeVar("S", bound=Sample)


def rates_of_sample(
    sample: Sample, table: LifeTable, graph: StateGraph | None
) -> tuple[PopulationRates, list[Message]]:
    """Each row's rates; and a note on the unit of time, then any on the table's ends.

    The deaths are checked against the table if a ``graph`` says which states are death.
    """
    people = sample.people
    if read_expected(table).columns and not len(people.table.columns):
        raise TypeError(
            f"expected= reads the columns {table.columns} of the data, so it needs a formula and a "
            "data frame, and not arrays."
        )
    rates = table._rates_of(lambda name: people.column(name, name), people.index, sample.time_unit)
    seen = people.histories
    ends = rates.check_follow_up(seen.entry, seen.exit, people.index)
    if graph is not None:
        dead = (
            seen.dead if isinstance(seen, Histories) else np.isin(seen.target, death_states(graph))
        )
        rates.check_deaths(seen.entry, seen.exit, dead, people.counts, people.total_weights)
    years = people.counts @ (seen.exit - seen.entry) * rates.unit / people.nobs
    unit = (
        f"Times are read as {table._unit_of(sample.time_unit)}, so the mean follow-up is "
        f"{years:.3g} years."
    )
    return rates.take(sample.person_of_row), [unit, *ends]


def with_life_table(sample: S, table: LifeTable | None, graph: StateGraph) -> S:
    """The sample of a model in which death has this table's hazard, plus an excess."""
    if table is None:
        return sample
    rates, notes = rates_of_sample(sample, table, graph)
    matched = MatchedRows(Expected(table, death_transitions(graph)), rates)
    return replace(sample, matched=matched, notes=[*sample.notes, *notes])
