"""A right-hand side that has been fitted to data, and can be applied to new data."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, IncompleteDataError
from semicompreg._util._types import Floats, Frame, Mask, Saved
from semicompreg.data.formula._context import (
    Context,
    memory_from_state,
    memory_state,
    opened_memory,
)
from semicompreg.data.formula._engines import Encoded, Engine, parse
from semicompreg.data.formula._factors import Factors, Value
from semicompreg.data.formula._smooth import SMOOTH
from semicompreg.data.formula._specials import ONSET, time_names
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
    #: Which of ``strata()``, ``offset()``, ``tv()`` and ``onset()`` it has.
    specials: tuple[str, ...] = ()
    #: For each term in ``tv()``, its options. The term "tv(x)" has a copy of the columns of x for
    #: each function of time. After all the named columns come any offset, and any stratum's code.
    timed: dict[str, Saved] = field(default_factory=dict)
    #: The value of ``onset()`` where none is given, and the range that it is clipped to.
    onsets: tuple[float, float, float] | None = None

    #: How many of the last columns enter the hazard additively.
    n_added = 0

    @classmethod
    def empty(cls) -> Self:
        return cls(
            right="1",
            engine="formulaic",
            source=0,
            variables={},
            context=Context(),
            memory={},
            levels={},
            entangled=[],
            names=[],
            terms={},
            codings={},
        )

    def parsed(self) -> Engine:
        return parse(self.engine, self.right, self.variables, self.specials)

    @property
    def strata(self) -> list[Hashable]:
        """The labels of the strata, of which there are none without ``strata()``."""
        if "strata" not in self.specials:
            return []
        (factor,) = self.parsed().aside["strata"]
        return self.levels[factor]

    @cached_property
    def smooth_terms(self) -> dict[str, list[int]]:
        """For each term with ``s()``, those of its columns whose coefficients are penalised."""
        smooths = {name for name, learnt in self.memory.items() if SMOOTH in learnt}
        if not smooths:
            return {}
        penalised = {}
        for term in self.parsed().terms:
            text = ":".join(term)
            in_term = smooths.intersection(term)
            if len(in_term) > 1:
                raise DataError(f"{text} has two smooth factors. Use bs() or cr() for one of them.")
            if in_term:
                straight_line = f"{in_term.pop()}[0]"
                columns = self.terms[text]
                penalised[text] = [j for j in columns if straight_line not in self.names[j]]
        return penalised

    def term_variables(self) -> dict[str, set[str]]:
        """The columns of the data that each term reads."""
        engine = self.parsed()
        variables = {}
        for term in engine.terms:
            names = {name for factor in term for name in engine.factors[factor].names}
            variables[":".join(term)] = names & self.variables.keys()
        return variables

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
        engine = self.parsed()
        columns = {
            name: tidy(self.column(table, name), name, "text" if labels else "computed", [])
            for name, labels in self.variables.items()
        }
        _refuse_missing(missing_by_column(columns, engine.uses), table.index)
        factors = Factors(engine, self.context.objects(), table.columns)
        values = {}
        for name, learnt in self.memory.items():
            memory = opened_memory(name, learnt)
            saved_keys = set(memory)
            values[name] = factors.evaluate(
                name, columns, table.index, memory, notes=[], levels=self.levels.get(name)
            )
            if memory.keys() != saved_keys:  # A transform has learnt afresh, from the new data.
                raise DataError(
                    f"This version of {self.engine} cannot read what {name} learnt. Refit."
                )
        _refuse_missing({name: value.missing for name, value in values.items()}, table.index)
        for name, value in values.items():
            if value.levels is not None and name not in self.levels:
                raise DataError(f"{name} was a number in the fit, but now holds labels.")
        encoded = encode(engine, values, len(table.index))
        if len(encoded.names) != len(self.names) - len(self.time_columns):
            raise DataError(f"The new data give the columns {encoded.names}, not {self.names}.")
        return with_specials(encoded, engine, values, self.timed).matrix

    def column(self, table: Table, name: str) -> pd.Series:
        """A variable from new data. The onset has a default, and is kept within its range."""
        if name != ONSET or self.onsets is None:
            return table[name]
        usual, lowest, highest = self.onsets
        onsets = table[name] if name in table.columns else pd.Series(usual, table.index)
        return onsets.clip(lowest, highest)

    @property
    def width(self) -> int:
        """The number of columns of its matrix, with those of any offset and stratum."""
        return len(self.names) + len({"offset", "strata"}.intersection(self.specials))

    @property
    def time_columns(self) -> list[int]:
        return [j for term in self.timed for j in self.terms[f"tv({term})"]]

    def state(self) -> Saved:
        state = {member.name: getattr(self, member.name) for member in fields(self)}
        return {**state, "context": self.context.state(), "memory": memory_state(self.memory)}

    @classmethod
    def from_state(cls, state: Saved) -> Self:
        context = Context.from_state(state["context"])
        memory = memory_from_state(state["memory"])
        return cls(**{**state, "context": context, "memory": memory})


def _refuse_missing(missing: Mapping[str, Mask], index: pd.Index) -> None:
    for name, mask in missing.items():
        cure = "Fill in or drop these rows."
        refuse_rows(mask, index, f"{name} is missing", cure, IncompleteDataError)


def with_specials(
    encoded: Encoded, engine: Engine, values: Mapping[str, Value], timed: Mapping[str, Saved]
) -> Encoded:
    """The design, followed by the copies of columns for ``tv()``, the offset and the stratum."""
    matrix = encoded.matrix
    names = list(encoded.names)
    terms = dict(encoded.terms)
    extra = []
    for term, timing in timed.items():
        first = len(names)
        copied = []
        for time in time_names(timing):
            copied += terms[term]
            names += [f"{names[j]}:{time}" for j in terms[term]]
        terms[f"tv({term})"] = list(range(first, len(names)))
        extra.append(matrix[:, copied])
    if engine.aside["offset"]:
        extra.append(np.sum([values[name].numbers for name in engine.aside["offset"]], axis=0))
    extra += [values[name].numbers for name in engine.aside["strata"]]
    return Encoded(np.hstack([matrix, *extra]) if extra else matrix, names, terms)


def encode(engine: Engine, values: Mapping[str, Value], rows: int) -> Encoded:
    """The columns of the engine's terms, from the values of its factors."""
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
