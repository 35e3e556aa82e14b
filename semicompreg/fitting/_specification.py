"""A model before it is fitted, as the layers below the models see it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._util._exceptions import IncompleteDataError, public_caller
from semicompreg._util._notes import (
    Message,
    restored_notes,
    saved_notes,
    without_labels,
)
from semicompreg._util._types import Floats, Params, Rows, Saved
from semicompreg.data.formula._joined_design import AdditiveDesign, withholding_objects
from semicompreg.data.frames._lazy import IN_MEMORY
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.life_tables._matching import Expected, MatchedRows
from semicompreg.data.samples._gaps import lacking
from semicompreg.data.samples._inputs import Source
from semicompreg.data.samples._roles import NO_ROLES, Roles, refuse_to_redraw
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._user_constraints import UserConstraints
from semicompreg.frailties._base import Frailty
from semicompreg.likelihood._blocks import SUBJECT
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._equation import Equation

E = TypeVar("E", bound=Equation, covariant=True)


class Census(NamedTuple):
    #: The number of units, with frequencies counted.
    units: float
    #: What a unit of weight is worth: 1, or with sampling weights Kish's factor.
    worth: float
    nobs: int

    @classmethod
    def of(cls, sample: Sample) -> "Census":
        weights, counts = sample.unit_weights, sample.unit_counts
        return cls(
            units=float(counts.sum()),
            worth=float(weights.sum() / (weights**2 / counts).sum()),
            nobs=sample.nobs,
        )


@dataclass(frozen=True)
class Specification(Generic[E]):
    transitions: Sequence[E]
    coordinates: Coordinates
    #: None once the data are removed, and for counts.
    sample: Sample | None
    source: Source
    nobs: int
    #: Whether there are sampling weights.
    weighted: bool
    #: What was left out or changed, for the summary.
    notes: list[Message] | list[str]
    roles: Roles = NO_ROLES
    #: The user's constraints, if the fit has any.
    constraints: UserConstraints | None = None
    #: For a Dask frame: the size of it all, and a random sample that is in memory.
    whole: Census | None = None
    pilot: Sample | None = None
    #: "days" if the response's times were time differences. Numbers have no known unit.
    time_unit: str | None = None
    #: Whether the terms of the likelihood are weighted for censoring.
    censoring_weights: bool = False
    #: Whether what is maximised only stands for some estimating equations.
    estimating_equations: bool = False
    #: Any life table, to whose hazard of death the model's is an excess.
    expected: Expected | None = None
    #: What it has, among those in the table of conflicts, that only its own model knows of.
    features_of_model: frozenset[Feature] = frozenset()

    @classmethod
    def of(
        cls, transitions: Sequence[E], coordinates: Coordinates, sample: Sample, source: Source
    ) -> Self:
        return cls(
            transitions=transitions,
            coordinates=coordinates,
            sample=sample,
            source=source,
            nobs=sample.nobs,
            weighted=sample.weights is not None,
            notes=list(sample.notes),
            time_unit=sample.time_unit,
            expected=sample.matched.expected if sample.matched else None,
        )

    @classmethod
    def from_state(
        cls, state: Saved, transitions: Sequence[E], coordinates: Coordinates, kind: type[Sample]
    ) -> Self:
        designs = [transition.design for transition in transitions]
        sample = state["sample"] and kind.from_state(state["sample"], designs)
        source = Source(state["options"]["formula"], state["options"]["engine"], state["response"])
        notes = restored_notes(state["notes"])
        if sample is None:
            notes = [without_labels(note) for note in notes]
        constraints = state.get("held")
        expected = Expected.from_state(state["expected"]) if "expected" in state else None
        if sample and expected:
            rows = state["sample"]["matched"]
            matched = MatchedRows.from_state(rows, expected, state["time_unit"])
            sample = replace(sample, matched=matched)
        return cls(
            transitions=transitions,
            coordinates=coordinates,
            sample=sample and replace(sample, time_unit=state["time_unit"]),
            source=source,
            nobs=state["nobs"],
            weighted=state["weighted"],
            notes=notes,
            roles=NO_ROLES if state["roles"] is None else Roles(**state["roles"]),
            constraints=constraints and UserConstraints(*constraints),
            time_unit=state["time_unit"],
            expected=expected,
        )

    def state(self) -> Saved:
        transitions = [transition.state() for transition in self.transitions]
        if self.sample is None:
            transitions = [
                saved | {"design": withholding_objects(saved["design"])} for saved in transitions
            ]
        return {
            "transitions": transitions,
            "sample": None if self.sample is None else self.sample.state(),
            "response": self.source.response,
            "nobs": self.nobs,
            "weighted": self.weighted,
            "notes": saved_notes(self.notes),
            "time_unit": self.time_unit,
            "roles": self.roles._asdict(),
            "held": self.constraints and tuple(self.constraints),
        } | ({"expected": self.expected.state()} if self.expected else {})

    def is_excess_hazard(self, transition: str) -> bool:
        """Whether the model's hazard of this transition comes on top of a life table's."""
        return self.expected is not None and transition in self.expected.deaths

    @property
    def rows(self) -> Sample:
        if self.sample is None:
            raise self.without_rows()
        return self.sample

    @property
    def is_pseudo_likelihood(self) -> bool:
        return self.weighted or self.censoring_weights or self.estimating_equations

    @property
    def features(self) -> set[Feature]:
        """What the model has, among those in the table of conflicts."""
        sample = self.sample
        return {*self.features_of_model} | in_use(
            {
                Feature.COX: self.has_jumps,
                Feature.CURE: any(transition.is_of_odds for transition in self.transitions),
                Feature.LOADINGS: self.coordinates.loadings,
                Feature.SUBJECT_FRAILTY: SUBJECT in self.coordinates.names,
                Feature.ADDITIVE_EFFECTS: any(
                    transition.excess_names or isinstance(transition.design, AdditiveDesign)
                    for transition in self.transitions
                ),
                Feature.CONSTRAINTS: self.constraints,
                Feature.DASK: self.whole is not None,
                Feature.SAMPLING_WEIGHTS: self.weighted,
                Feature.CHANGING_WEIGHTS: sample is not None and sample.dependent is not None,
                Feature.FREQUENCY_WEIGHTS: sample is not None and sample.freq_weights is not None,
                Feature.CENSORING_WEIGHTS: self.censoring_weights,
                Feature.DIRECT: self.estimating_equations,
                Feature.EXCESS_HAZARD: self.expected,
            }
        )

    @property
    def known_unit(self) -> str | None:
        """The unit of time, where time differences or the model's life table say what it is."""
        if self.expected is None:
            return self.time_unit
        return self.expected.table._unit_of(self.time_unit)

    def check_allows(self, call: Feature) -> None:
        check_together({call, *self.features})

    def without_rows(self) -> ValueError:
        if self.whole is None:
            return ValueError(
                "This needs the rows of data. A model has none after remove_data(), from_counts(), "
                "or saving a fit to a Dask frame."
            )
        return ValueError(
            f"{public_caller()} needs the rows of data in memory, so it does not go with a Dask "
            f"frame. Use it on a fit to {IN_MEMORY}"
        )

    @property
    def has_data(self) -> bool:
        """Whether the likelihood can be computed from rows, here or in partitions."""
        return self.sample is not None or self.whole is not None

    @property
    def census(self) -> Census:
        return self.whole or Census.of(self.rows)

    @property
    def routes(self) -> dict[str, str]:
        return {transition.name: transition.route for transition in self.transitions}

    @property
    def distribution(self) -> Frailty | None:
        return self.coordinates.frailty

    @property
    def has_jumps(self) -> bool:
        """Whether any baseline is unspecified."""
        return any(transition.has_jumps for transition in self.transitions)

    @property
    def n_coefficients(self) -> int:
        return sum(len(transition.design.names) for transition in self.transitions)

    def terms(self) -> Iterator[tuple[str, str, list[str]]]:
        """Each transition's name with each of its terms, and the term's parameters.

        An effect that changes with time has them all, and "tv(x)" has those of the change alone.
        """
        for transition in self.transitions:
            design = transition.design
            for term, columns in design.terms.items():
                if term in design.timed:
                    columns = columns + design.terms[f"tv({term})"]
                yield transition.name, term, [transition.coefficient_names[j] for j in columns]

    def full_name(self, transition: str, term: str) -> str:
        """A term as the tests name it, such as "h1.sex"."""
        return next(t.prefix for t in self.transitions if t.name == transition) + term

    def working(self, params: Params, name: str = "params") -> Floats:
        names = self.coordinates.names
        if isinstance(params, pd.Series) and params.index.inferred_type == "string":
            params = params.to_dict()
        if isinstance(params, Mapping):
            if params.keys() != set(names):
                different = sorted(map(str, params.keys() ^ set(names)))
                raise ValueError(f"The names in {name} and in the model differ in {different}.")
            params = [params[key] for key in names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(f"{name} must have {len(names)} values, for {', '.join(names)}.")
        return self.coordinates.to_working(values)

    def refuse_lacking(self, cure: str, rows: Rows = slice(None)) -> None:
        for transition, part in zip(self.transitions, self.rows.parts, strict=True):
            unknown = lacking(part.matrix[rows])
            frame = part.frame.iloc[rows]
            names = [str(name) for name, column in frame.items() if column[unknown].hasnans]
            problem = f"{', '.join(names) or 'A term'}, which {transition.title} needs, is missing"
            refuse_rows(unknown, frame.index, problem, cure, IncompleteDataError)

    def check_redraw(self) -> None:
        self.check_allows(Feature.SIMULATE)
        refuse_to_redraw(self.roles)
        self.refuse_lacking("New outcomes could need it there, so none can be drawn.")
