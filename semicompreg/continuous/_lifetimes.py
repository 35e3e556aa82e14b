"""What a discount or a life table adds to a request for predictions from a model of hazards."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import cast

import pandas as pd

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Column
from semicompreg.continuous._structure import Structure
from semicompreg.data.life_tables._rates import PopulationRates
from semicompreg.data.life_tables._table import IN_YEARS, LifeTable, TimeUnit
from semicompreg.data.registry._dates import OLDEST
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._transition import Transition
from semicompreg.prediction._estimands import RelativeSurvival
from semicompreg.prediction._population import Changes, Population
from semicompreg.prediction._question import Question
from semicompreg.prediction._request import Request
from semicompreg.prediction._valuation import common_unit, refuse_unless_years
from semicompreg.prediction.lifetime._questions import (
    DiscountedQuestion,
    ExcessQuestion,
    FlooredQuestion,
)


def _table_of_fit(spec: Specification[Transition]) -> LifeTable | None:
    return None if spec.expected is None else spec.expected.table


def table_in_use(spec: Specification[Transition], request: Request) -> LifeTable | None:
    """The life table of a request: the one that it names, or else any that the fit has."""
    of_fit = _table_of_fit(spec)
    if isinstance(request.estimand, RelativeSurvival):
        if of_fit is None or request.expected is not None:
            raise ValueError(
                "which='relative_survival' leaves the population's mortality out. It needs a model "
                "that was built with expected=, and takes no table itself."
            )
        return None
    if request.expected is None:
        return of_fit
    if of_fit is None:
        spec.check_allows(Feature.FLOOR)
    return request.expected


def with_unit(spec: Specification[Transition], structure: Structure, request: Request) -> Request:
    """The request with the unit of time, which a discount or a life table needs."""
    tables = {"the model's life table": _table_of_fit(spec), "the life table": request.expected}
    units = {"the response's time differences": spec.time_unit, "unit=": request.unit}
    for source, table in tables.items():
        if table is not None:
            is_fitted = table is not request.expected
            units[source] = table._unit or (spec.time_unit or "years" if is_fitted else None)
    unit = common_unit(units)
    if unit is None and (request.discount or request.expected is not None):
        resets = structure.all_clocks
        firsts = [t.window.first for k, t in enumerate(spec.transitions) if not resets.get(k)]
        refuse_unless_years(min(firsts, default=0.0), structure.last_time)
    unit = unit or "years"
    if request.expected is not None and (years := structure.last_time * IN_YEARS[unit]) > OLDEST:
        raise ValueError(
            f"With times in {unit}, the fit's follow-up runs to {years:,.0f} years, which no one "
            "lives. Correct unit=."
        )
    return request._replace(unit=cast(TimeUnit, unit))


def lifetime_notes(
    structure: Structure,
    request: Request,
    questions: Sequence[Question],
    populations: Sequence[PopulationRates | None],
) -> list[str]:
    """How a discount or a life table reads the times, and which of the table's ends are passed.

    Each question has the rates of its own rows, or None without a table.
    """
    ends = [
        note
        for question, rates in zip(questions, populations, strict=True)
        if rates is not None
        for note in rates.notes_ahead(question.start, question.times.max())
    ]
    if not request.discount and all(rates is None for rates in populations):
        return []
    years = structure.last_time * IN_YEARS[request.unit or "years"]
    unit = f"Times are read as {request.unit}, so the fit's follow-up ends at {years:.3g} years."
    return [unit, *sorted(set(ends))]


def rates_of_rows(
    table: LifeTable, population: Population, request: Request, changes: Changes
) -> PopulationRates:
    """The table's rates for these rows, with the columns that a scenario sets for everyone."""
    if changing := [name for name in request.path or {} if name in table.columns]:
        raise ValueError(
            f"path= cannot change {changing[0]}, which the life table reads at time 0. Set it to "
            "one value."
        )

    # A fit that was saved has its rows' places in its table, but not the columns that gave them.
    matched = population.sample and population.sample.matched
    known = matched.take(population.rows).columns() if matched else {}

    def column(name: str) -> pd.Series:
        if name not in changes:
            if name in known and request.expected is None:
                return pd.Series(known[name], population.index)
            if not population.has_column(name):
                raise DataError(
                    f"The life table needs the column {name!r}, which the rows to predict for "
                    "lack. Give exog= rows that have it."
                )
            return population.column(name, "expected")
        if pd.api.types.is_list_like(changes[name]):
            return population.column(cast(Column, changes[name]), name)
        return pd.Series([changes[name]] * len(population.index), population.index)

    return table._rates_of(column, population.index, request.unit)


def of_covariates(
    spec: Specification[Transition], table: LifeTable | None, changes: Changes
) -> Mapping[str, object]:
    """The changes but for those to columns that only the life table reads."""
    if table is None:
        return changes
    variables = {name for transition in spec.transitions for name in transition.design.variables}
    only_keys = set(table.columns) - variables
    return {name: value for name, value in changes.items() if name not in only_keys}


def over_a_lifetime(
    question: Question,
    spec: Specification[Transition],
    structure: Structure,
    request: Request,
    population: PopulationRates | None,
) -> Question:
    """The question with its discount, and with the rates of any life table."""
    if population is None:
        return DiscountedQuestion(question) if request.discount else question
    if spec.expected is None:
        return FlooredQuestion(question, population, structure.graph)
    onset = float(request.onset) if isinstance(request.onset, Real) else question.start
    return ExcessQuestion(question, population, structure.graph, spec.expected.deaths, onset)
