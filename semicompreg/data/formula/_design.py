"""A right-hand side that has been fitted to data, and can be applied to new data."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from semicompreg._exceptions import DataError, IncompleteDataError
from semicompreg._types import Floats, Frame, Mask, Saved
from semicompreg.data.formula._context import Context
from semicompreg.data.formula._engines import Encoded, Engine, parse
from semicompreg.data.formula._factors import Factors, Value
from semicompreg.data.formula._smooth import SMOOTH
from semicompreg.data.formula._variables import missing_by_column
from semicompreg.data.frames._columns import tidy
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._table import Table


@dataclass(frozen=True)
class Design:
    """All that is needed to code covariates as the fit did. It holds no rows of data."""

    right: str
    engine: str
    #: Which of the model's arrays it came from; 0 with a formula.
    source: int
    #: The columns of the data that it reads, and whether each held labels.
    variables: dict[str, bool]
    context: Context
    #: For each factor: what its transforms learnt, and its levels if it has any.
    memory: dict[str, Saved]
    levels: dict[str, list[Hashable]]
    #: Factors such as I(x - x.mean()), whose value in one row depends on the other rows.
    entangled: list[str]
    names: list[str]
    terms: dict[str, list[int]]
    #: For each term that is one categorical factor: its columns' values at each level.
    codings: dict[str, Floats]

    @classmethod
    def empty(cls) -> Self:
        return cls("1", "formulaic", 0, {}, Context(), {}, {}, [], [], {}, {})

    @property
    def n_added(self) -> int:
        """How many of the last columns enter the hazard additively."""
        return 0

    @cached_property
    def smooth_terms(self) -> dict[str, list[int]]:
        """For each term with ``s()``, those of its columns whose coefficients are penalised."""
        smooths = {name for name, learnt in self.memory.items() if SMOOTH in learnt}
        found = {}
        for term in parse(self.engine, self.right, self.variables).terms if smooths else []:
            text, own = ":".join(term), smooths.intersection(term)
            if len(own) > 1:
                raise DataError(f"{text} has two smooth factors. Use bs() or cr() for one of them.")
            for name in own:
                found[text] = [j for j in self.terms[text] if f"{name}[0]" not in self.names[j]]
        return found

    def term_variables(self) -> dict[str, set[str]]:
        """The columns of the data that each term reads."""
        engine = parse(self.engine, self.right, self.variables)
        return {
            ":".join(term): {u.name for f in term for u in engine.factors[f].uses}
            & self.variables.keys()
            for term in engine.terms
        }

    def supply(self, objects: Mapping[str, object]) -> None:
        self.context.supply(objects)

    def apply(self, data: Table | Frame) -> Floats:
        """The design matrix of new data."""
        table = data if isinstance(data, Table) else Table(data)
        if self.entangled:
            raise DataError(
                f"{self.entangled[0]} cannot be computed for new data as it was for the fit, "
                "because its value in one row depends on the other rows. Refit with center(), "
                "standardize() or fixed cut points, or store it as a column first."
            )
        engine = parse(self.engine, self.right, self.variables)
        columns = {
            name: tidy(table[name], name, "text" if labels else "computed", [])
            for name, labels in self.variables.items()
        }
        uses = [use for expression in engine.factors.values() for use in expression.uses]
        _refuse_missing(missing_by_column(columns, uses), table.index)
        factors = Factors(engine, self.context.objects(), table.columns)
        values = {}
        for name, learnt in self.memory.items():
            memory = copy.deepcopy(learnt)
            values[name] = factors.evaluate(
                name, columns, table.index, memory, [], self.levels.get(name)
            )
            if memory.keys() != learnt.keys():
                raise DataError(
                    f"This version of {self.engine} cannot read what {name} learnt. Refit."
                )
        _refuse_missing({name: value.missing for name, value in values.items()}, table.index)
        for name, value in values.items():
            if value.levels is not None and name not in self.levels:
                raise DataError(f"{name} was a number in the fit, but now holds labels.")
        encoded = encode(engine, values, len(table.index))
        if len(encoded.names) != len(self.names):
            raise DataError(f"The new data give the columns {encoded.names}, not {self.names}.")
        return encoded.matrix

    def state(self) -> Saved:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        memory = Context()  # a user's own transform may remember objects of any kind
        for name, learnt in self.memory.items():
            memory.add(name, learnt)
        return {**state, "context": self.context.state(), "memory": memory.state()}

    @classmethod
    def from_state(cls, state: Saved) -> Self:
        context, memory = (Context.from_state(state[key]) for key in ("context", "memory"))
        return cls(**{**state, "context": context, "memory": memory.objects()})


def _refuse_missing(missing: Mapping[str, Mask], index: pd.Index) -> None:
    for name, mask in missing.items():
        cure = "Fill in or drop these rows."
        refuse_rows(mask, index, f"{name} is missing", cure, IncompleteDataError)


def encode(engine: Engine, values: Mapping[str, Value], rows: int) -> Encoded:
    if not engine.terms:
        return Encoded(np.empty((rows, 0)), [], {})
    try:
        with np.errstate(all="ignore"):
            return engine.encode({name: value.for_engine for name, value in values.items()}, rows)
    except MemoryError:
        raise
    except Exception as error:  # such as a reference level that does not exist
        factors = ", ".join(name for name, value in values.items() if value.levels is not None)
        raise DataError(f"Cannot code the factors {factors}: {error}") from error
