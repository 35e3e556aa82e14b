"""The fitter of a regression on a risk. It has no likelihood, so its errors are sandwiches."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from semicompreg._compatibility import Feature, check_together
from semicompreg._states import StateGraph
from semicompreg._util._exceptions import BoundaryWarning, warn
from semicompreg._util._types import Floats, Ints, Saved
from semicompreg.data.samples._roles import Roles
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._spell_sample import SpellSample
from semicompreg.data.samples._units import Units
from semicompreg.direct._subjects import FollowedSubjects
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitting._boundaries import fate, levels_without_events
from semicompreg.fitting._covariance import Estimator
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import SearchResult
from semicompreg.fitting._specification import E, Specification
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._penalty import Penalty


class DirectFitter(Fitter[E]):
    default_cov_type = "HC0"

    def __init__(
        self, spec: Specification[E], graph: StateGraph, options: Saved, groups: Ints | None
    ) -> None:
        """``groups`` numbers the subjects who are censored alike, while the rows are kept."""
        super().__init__(replace(spec, estimating_equations=True))
        self._graph = graph
        self.options = options
        self.censoring_groups = groups

    @classmethod
    @abstractmethod
    def read_equation(cls, saved: Saved) -> tuple[E, Coordinates]: ...

    @classmethod
    def load(cls, state: Saved) -> Self:
        equation, coordinates = cls.read_equation(state["transitions"][0])
        graph = StateGraph.of(*state["graph"]) if state["graph"] else None
        kind = SpellSample if graph else Sample
        spec = Specification.from_state(state, [equation], coordinates, kind)
        options = {k: v for k, v in state["options"].items() if k not in ("formula", "engine")}
        groups = state["censoring groups"] if state["sample"] else None
        return cls(spec, graph or StateGraph.of_illness_and_death(), options, groups)

    def state(self) -> Saved:
        graph = self.graph
        states = None if graph.is_illness_and_death else (list(graph.states), list(graph.pairs))
        return super().state() | {"graph": states, "censoring groups": self.censoring_groups}

    @property
    def attributes(self) -> Saved:
        return self.options

    @property
    def graph(self) -> StateGraph:
        return self._graph

    @property
    def equation(self) -> E:
        return self.spec.transitions[0]

    @property
    def subjects(self) -> FollowedSubjects:
        return FollowedSubjects(self.spec.rows, self.graph)

    @cached_property
    def matrix(self) -> Floats:
        """The design, with a row for each subject."""
        sample = self.spec.rows
        return sample.parts[0].matrix[sample.first_rows]

    @property
    @abstractmethod
    def with_event(self) -> Ints:
        """The subjects who were seen to have the event."""

    @cached_property
    def penalties(self) -> list[Penalty]:
        return []

    @cached_property
    def fingerprint(self) -> str:
        return self.spec.rows.digest(self.spec.rows.total_weights)

    def problem_at(self, working: Floats) -> tuple[Problem, Floats]:
        return self.unpenalised, working

    def estimator(self, cov_type: str | None, cov_kwds: Mapping[str, object] | None) -> Estimator:
        if str(cov_type).lower() == "nonrobust":
            check_together({Feature.NONROBUST, *self.features})
        return super().estimator(cov_type, cov_kwds)

    def lacking_terms(self, residuals: Floats, units: Units) -> Floats:
        """Rows whose products complete a sandwich of the subjects' residuals; by default none."""
        return residuals[:0]

    def afresh(self, sample: Sample) -> Self:
        """The same subjects with other covariates. Nothing else draws a sample for these models."""
        spec = replace(self.spec, sample=sample)
        return type(self)(spec, self.graph, self.options, self.censoring_groups)

    def why_not_nested(self, restricted: Self) -> str | None:
        return "they have no likelihood"

    def find_roles(self, arguments: Sequence[str] | None) -> Roles:
        return self.subjects.roles(arguments)

    def _empty_levels(self) -> str:
        empty = levels_without_events(self.equation, self.matrix, self.with_event)
        return f"There are no events where {' or '.join(empty)}" if empty else ""

    def report_boundaries(self, estimate: Estimate) -> list[str]:
        fates = [
            f"{name} {fate(limit)}"
            for name, limit in estimate.limits.items()
            if not np.isfinite(limit)
        ]
        if not fates:
            return []
        cause = self._empty_levels() or "There are too few events for the covariates"
        sentence = (
            f"{cause}: {', '.join(fates)}. These have no standard error. Merge levels, or use "
            "fewer terms."
        )
        warn(sentence, BoundaryWarning)
        return [sentence]

    def explain_failure(self, found: SearchResult) -> str:
        cause = self._empty_levels() or "The equations seem to have no finite solution"
        return f"{cause}. Merge levels, or use fewer terms."
