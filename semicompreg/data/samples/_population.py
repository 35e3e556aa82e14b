"""Matching a sample to the life table of ``expected=``."""

from dataclasses import replace
from typing import TypeVar

from semicompreg._states import StateGraph
from semicompreg._util._notes import Message
from semicompreg.data.life_tables._matching import Expected, MatchedRows, death_transitions
from semicompreg.data.life_tables._rates import PopulationRates
from semicompreg.data.life_tables._table import LifeTable, read_expected
from semicompreg.data.samples._sample import Sample

S = TypeVar("S", bound=Sample)


def rates_of_sample(sample: Sample, table: LifeTable) -> tuple[PopulationRates, list[Message]]:
    """Each row's rates, and notes on any follow-up that outlasts the table."""
    people = sample.people
    if read_expected(table).columns and not len(people.table.columns):
        raise TypeError(
            f"expected= reads the columns {table.columns} of the data, so it needs a formula and a "
            "data frame, and not arrays."
        )
    rates = table._rates_of(lambda name: people.column(name, name), people.index, sample.time_unit)
    notes = rates.check_follow_up(people.histories.entry, people.histories.exit, people.index)
    return rates.take(sample.person_of_row), notes


def with_life_table(sample: S, table: LifeTable | None, graph: StateGraph) -> S:
    """The sample of a model in which death has this table's hazard, plus an excess."""
    if table is None:
        return sample
    rates, notes = rates_of_sample(sample, table)
    matched = MatchedRows(Expected(table, death_transitions(graph)), rates)
    return replace(sample, matched=matched, notes=[*sample.notes, *notes])
