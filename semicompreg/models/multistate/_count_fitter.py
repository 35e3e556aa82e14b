"""The fitter of a table of events and exposure, which comes without its subjects."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Frame, Ints, Quadratic, Saved
from semicompreg.continuous._action import FrailtyAction
from semicompreg.data.formula._context import caller_namespace
from semicompreg.data.formula._covariates import Covariates, Part
from semicompreg.data.formula._parsing import split_parts
from semicompreg.data.formula._rank import describe_dependence, whiten
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._status import means_censoring
from semicompreg.data.frames._table import Table
from semicompreg.data.samples._inputs import Source
from semicompreg.data.samples._sequence import read_transitions
from semicompreg.fitting._boundaries import describe_empty_levels
from semicompreg.fitting._limits import check_parameters
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Likelihood
from semicompreg.likelihood._paths import Link
from semicompreg.models.multistate._cells import CellBlock
from semicompreg.models.multistate._counts import read_counts
from semicompreg.models.multistate._fitter import MultiStateFitter
from semicompreg.models.multistate._structure import SpellStructure, name_routes


class CountedRows(NamedTuple):
    """One transition's rows of a table that has covariates."""

    band: Ints
    events: Floats
    exposure: Floats
    matrix: Floats


class _PoissonBlock:
    """Every transition's rows, each of which is a unit."""

    def __init__(self, fitter: "CountFitter", rows: list[CountedRows]) -> None:
        self._rows = rows
        self._slices = fitter.spec.coordinates.slices
        #: For each transition, the working parameters x rows.
        self._designs = [
            np.vstack([np.eye(len(t.baseline_names))[:, part.band], t.whitened(part.matrix)])
            for t, part in zip(fitter.spec.transitions, rows, strict=True)
        ]
        self.size = sum(len(part.band) for part in rows)
        self.units = Link(np.arange(self.size))

    def _terms(self, params: Floats) -> list[tuple[slice, Floats, Floats, Floats, Floats]]:
        """For each transition: its parameters, design, values, residuals and expected events."""
        terms = []
        for where, design, part in zip(self._slices, self._designs, self._rows, strict=True):
            linear = params[where] @ design
            expected = np.exp(linear) * part.exposure
            values = part.events * linear - expected
            terms.append((where, design, values, part.events - expected, expected))
        return terms

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        values, scores = [], []
        for where, design, of_rows, residuals, _ in self._terms(params):
            values.append(of_rows)
            scores.append(np.zeros((len(params), len(of_rows))))
            scores[-1][where] = design * residuals
        return np.concatenate(values), np.hstack(scores)

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        value, gradient, hessian = 0.0, np.zeros(len(params)), np.zeros((len(params), len(params)))
        by_transition = np.split(weights, np.cumsum([len(part.band) for part in self._rows]))
        for terms, weight in zip(self._terms(params), by_transition, strict=False):
            where, design, values, residuals, expected = terms
            value += float(weight @ values)
            gradient[where] = design @ (weight * residuals)
            hessian[where, where] = -(design * (weight * expected)) @ design.T
        return Quadratic(value, gradient, hessian)


def _design(right: str, table: Table, rows: Ints) -> Part:
    """The design of these rows of the table."""
    side = Covariates(right, table, "formulaic", caller_namespace(None))
    used = np.isin(np.arange(len(table.index)), rows)
    cure = "Fill it in. An unknown value may be a level of its own."
    for name, missing in side.missing.items():
        refuse_rows(missing & used, table.index, f"{name} is missing", cure)
    for name, missing in side.evaluate(used, used).items():
        refuse_rows(missing, table.index[rows], f"{name} is missing", cure)
    part = side.finish()
    if part.design.specials or part.design.smooth_terms:
        special = (*part.design.specials, "s")[0]
        raise DataError(f"{special}() does not go with from_counts. Use plain terms, or bs().")
    return part


class CountFitter(MultiStateFitter):
    #: With covariates, and until the data are removed.
    rows: list[CountedRows] | None = None

    @classmethod
    def of(cls, data: Frame, formula: str | None) -> Self:
        table = Table(data)
        counts = read_counts(table, may_repeat=formula is not None)
        sources = {source for source, _ in counts}
        ends = dict.fromkeys(b for _, b in counts if means_censoring(b) and b not in sources)
        counts = {pair: read for pair, read in counts.items() if pair[1] not in ends}
        notes = [f"The counts of {end!r} were read as censoring, and left out." for end in ends]
        states = list(dict.fromkeys(state for pair in counts for state in pair))
        pairs = read_transitions(counts.keys(), states)
        routes = name_routes(states, pairs)
        structure = SpellStructure(
            frailty=None,
            frailty_at="entry",
            last_time=max(read.totals.edges[-1] for read in counts.values()),
            states=states,
            pairs=pairs,
            routes=routes,
            resets=[False] * len(pairs),
            size=0,
        )
        cells = {name: read.totals for name, read in zip(routes, counts.values(), strict=True)}
        transitions = [cells[name].transition(name, route) for name, route in routes.items()]
        identity: list[object] = [
            (pair, read.events.sum(), round(read.exposure.sum(), 6))
            for pair, read in counts.items()
        ]
        rows = []
        if formula is not None:
            sides = split_parts(formula.strip().removeprefix("~"), list(routes))
            for k, (right, read) in enumerate(zip(sides, counts.values(), strict=True)):
                design, _, matrix = _design(right, table, read.rows)
                whitening = whiten(matrix[read.exposure > 0])
                transitions[k] = replace(transitions[k], design=design, whitening=whitening)
                names = transitions[k].coefficient_names
                if problem := describe_dependence(whitening, names, np.ones(len(names), bool)):
                    raise DataError(f"{problem} in the rows that have exposure. Remove the term.")
                rows.append(CountedRows(read.band, read.events, read.exposure, matrix))
        check_parameters(transitions)
        spec = Specification(
            transitions,
            Coordinates(transitions, None),
            sample=None,
            source=Source("counts", "formulaic", "events and exposure"),
            nobs=int(sum(transition.events for transition in transitions)),
            weighted=False,
            notes=notes,
        )
        fitter = cls(spec, structure, FrailtyAction())
        fitter.cells = cells
        fitter.rows = rows if spec.n_coefficients else None
        fitter.fingerprint = repr(identity)
        return fitter

    @classmethod
    def load(cls, state: Saved) -> Self:
        fitter = super().load(state)
        if state.get("counted rows"):
            fitter.rows = [CountedRows(*part) for part in state["counted rows"]]
        return fitter

    def state(self) -> Saved:
        return super().state() | {"counted rows": [tuple(part) for part in self.rows or []]}

    def state_without_rows(self) -> Saved:
        return super().state_without_rows() | {"counted rows": None}

    @property
    def holds_rows(self) -> bool:
        return self.rows is not None

    @cached_property
    def unpenalised(self) -> Problem:
        block: CellBlock | _PoissonBlock
        if self.rows is not None:
            block = _PoissonBlock(self, self.rows)
            size = block.size
        elif self.spec.n_coefficients:
            raise self.spec.without_rows()
        else:
            block = CellBlock(list(self.cells.values()))
            size = len(self.spec.coordinates.names)
        likelihood = Likelihood(lambda keep: [(1.0, block)])
        return self.under_constraints(Problem(self.spec.coordinates, likelihood, np.ones(size)))

    def empty_levels(self, k: int) -> str | None:
        if self.rows is None:
            return None
        rows = self.rows[k]
        return describe_empty_levels(
            self.spec.transitions[k], rows.matrix, np.flatnonzero(rows.events)
        )
