"""The likelihood in discrete time, with its penalties."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature, in_use
from semicompreg._util._exceptions import BoundaryWarning, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Saved
from semicompreg.data.frames._rows import band_labels
from semicompreg.data.samples._inputs import Source
from semicompreg.data.samples._notes import naming_losses
from semicompreg.data.samples._roles import (
    Roles,
    history_roles,
    varying_within,
)
from semicompreg.data.samples._sample import Sample
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._penalty_grid import PenaltySearch
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import SearchResult
from semicompreg.fitting._smoothing import Smoothing, choose_penalties
from semicompreg.fitting._specification import Specification
from semicompreg.hazards._cox import StepsKey
from semicompreg.inference._likelihood_ratio import spanned
from semicompreg.likelihood._engine import Likelihood
from semicompreg.likelihood._penalty import Penalty, penalties_of_terms
from semicompreg.models.longitudinal._censoring import (
    describe_unreached,
    with_censoring_weights,
    with_partial_weights,
)
from semicompreg.models.longitudinal._design_effects import mean_design_effect
from semicompreg.models.longitudinal._empty_cells import (
    describe_empty_cells,
    describe_thin_table,
    undetermined,
)
from semicompreg.models.longitudinal._sample import IntervalSample
from semicompreg.models.longitudinal.likelihood._blocks import (
    PartPredictor,
    ceilings,
    layout,
    predictors,
)
from semicompreg.models.longitudinal.likelihood._placement import place
from semicompreg.models.longitudinal.likelihood._submodel import LinearCoordinates, Submodel
from semicompreg.models.longitudinal.likelihood._trends import Trend


class DiscreteOptions(NamedTuple):
    """The options that outlive the data."""

    partition: tuple[float, ...]
    #: For entry and for censoring.
    rule: tuple[str, str]
    ill_name: str
    #: Each part's, or NaN where the marginal likelihood chooses it. None where the AIC chooses all.
    penalties: Floats | None
    grid: Floats | None


#: The names under which a plan's fields are saved. The model shows those without an underscore.
_SAVED = ("partition", "rule", "ill_name", "_given", "_grid")


class DiscreteFitter(Fitter[Submodel]):
    chosen_penalties = ("smoothing", "search")

    def __init__(self, spec: Specification[Submodel], plan: DiscreteOptions, cells: Floats) -> None:
        """``cells`` has each interval's table of counts."""
        if spec.sample is not None:
            rows = cast(IntervalSample, spec.sample).intervals
            spec = replace(spec, censoring_weights=rows.has_weights)
        super().__init__(spec)
        self.plan = plan
        self.cells = cells
        self.edges = np.array(plan.partition)
        self.coordinates = cast(LinearCoordinates, spec.coordinates)
        self.penalised = plan.penalties is None or bool((plan.penalties > 0).any())
        self.default_cov_type = "HC0" if self.penalised or spec.censoring_weights else None

    @classmethod
    def place(
        cls,
        sample: IntervalSample,
        source: Source,
        plan: DiscreteOptions,
        trends: list[Trend],
        links: list[str],
    ) -> Self:
        with blockwise(), naming_losses(sample.notes):
            sample = cls.weigh(sample, plan)
            edges = np.array(plan.partition)
            sample = replace(sample, notes=sample.notes + describe_unreached(sample, edges))
            cells = sample.intervals.cells(sample.counts, len(edges) - 1)
            parts = place(sample, cells, trends, [*links, "logit"])
            planned = _planned(parts, plan.penalties, len(cells))
            spec = Specification.of(
                parts, _coordinates(parts, planned, sample.nobs), sample, source
            )
        if plan.penalties is not None:
            plan = plan._replace(penalties=planned)
        return cls(spec, plan, cells)

    @staticmethod
    def weigh(sample: IntervalSample, plan: DiscreteOptions) -> IntervalSample:
        if plan.rule[1] != "weighted":
            return sample
        return with_censoring_weights(sample, np.array(plan.partition))

    @classmethod
    def load(cls, state: Saved) -> Self:
        options = state["options"]
        parts = [Submodel.from_state(saved) for saved in state["transitions"]]
        plan = DiscreteOptions._make(map(options.get, _SAVED))
        planned = _planned(parts, plan.penalties, len(options["_cells"]))
        coordinates = _coordinates(parts, planned, state["nobs"])
        spec = Specification.from_state(state, parts, coordinates, IntervalSample)
        spec = replace(spec, censoring_weights=options.get("_censoring_weights", False))
        fitter = cls(spec, plan, options["_cells"])
        if state["search"] is not None:
            fitter.search = state["search"]
        return fitter.keeping_penalties(state.get("smoothing"))

    def state(self) -> Saved:
        return {**super().state(), "search": vars(self).get("search")}

    def coarsen(self, kept: Collection[StepsKey], hidden: Collection[StepsKey]) -> None:
        """Text that a formula only computes with may be a name, so no example of it is kept."""
        parts = []
        for part in self.spec.transitions:
            levels = {level for factor in part.design.levels.values() for level in factor}
            typical = {
                name: value
                for name, value in part.typical.items()
                if value in levels or not isinstance(value, str)
            }
            parts.append(replace(part, typical=typical))
        self.spec = replace(self.spec, transitions=parts)

    def afresh(self, sample: Sample) -> Self:
        sample = self.weigh(cast(IntervalSample, sample), self.plan)
        cells = sample.intervals.cells(sample.counts, len(self.cells))
        return type(self)(replace(self.spec, sample=sample), self.plan, cells)

    def with_unit_terms(self) -> Self:
        """Censoring weights rest on other subjects, so they are no part of one's own likelihood."""
        if self.plan.rule[1] != "weighted":
            return self
        return cast(Self, _OwnTerms(self.spec, self.plan, self.cells).afresh(self.sample))

    @property
    def features(self) -> set[Feature]:
        bounded = self.spec.sample is not None and len(self.unpenalised.families)
        return super().features | in_use({Feature.LOG_LINK: bounded})

    @property
    def attributes(self) -> Saved:
        options = dict(zip(_SAVED, self.plan, strict=True))
        return options | {"_cells": self.cells, "_censoring_weights": self.spec.censoring_weights}

    @property
    def sample(self) -> IntervalSample:
        return cast(IntervalSample, self.spec.rows)

    def find_roles(self, arguments: Sequence[str] | None) -> Roles:
        sample, death = self.sample, self.spec.transitions[1].design
        frames = [p.frame.iloc[sample.first_records] for p in sample.parts]
        frames[1] = frames[1].drop(columns=self.plan.ill_name)
        roles = history_roles(frames, sample.histories, arguments, [1])
        # The time of onset is known only to the ill, so each term that has it must have the status.
        terms = death.term_variables().values()
        without_status = [used for used in terms if self.plan.ill_name not in used]
        early = [name for name in roles.onset if any(name in used for used in without_status)]
        onset = {name: places for name, places in roles.onset.items() if name not in early}
        records = [
            p.frame.iloc[sample.intervals.record][p.frame.columns.intersection(sample.varying)]
            for p in sample.parts
        ]
        varying = varying_within(records, sample.intervals.subject)
        return Roles(list(dict.fromkeys(roles.outcome + early)), onset, varying)

    @property
    def unseen(self) -> Floats:
        return self.sample.intervals.unseen(self.sample.histories, self.edges)

    @property
    def linear(self) -> list[PartPredictor]:
        return predictors(self.coordinates, [part.matrix for part in self.sample.parts])

    @cached_property
    def unpenalised(self) -> Problem:
        rows, unseen, linear = self.sample.intervals, self.unseen, self.linear
        likelihood = Likelihood(layout(rows, unseen, linear, self.coordinates))
        families = ceilings(rows, unseen, linear, self.coordinates)
        weights = self.sample.unit_weights
        return self.under_constraints(Problem(self.coordinates, likelihood, weights, families))

    @cached_property
    def penalties(self) -> list[Penalty]:
        """One for each part's baseline, even if it is 0, and then those of the terms."""
        coordinates, parts = self.coordinates, self.spec.transitions
        penalties = []
        given = self.plan.penalties
        for j, (part, rough) in enumerate(zip(parts, coordinates.roughness, strict=True)):
            rows = np.zeros((len(rough), len(coordinates.names)))
            rows[:, coordinates.slices[j]] = np.diag(np.sqrt(rough))
            # A value of None is still to be chosen: by the AIC, or by the marginal likelihood.
            is_prior = given is not None and bool(np.isnan(given[j]))
            if given is None:
                value = None if rough.any() else 0.0
            else:
                value = None if is_prior else given[j]
            penalties.append(
                Penalty(
                    f"{part.name}.baseline",
                    names=part.baseline_names,
                    rows=rows[rough > 0],
                    given=value,
                    is_prior=is_prior,
                )
            )
        for part in parts:
            penalties += penalties_of_terms(part, coordinates)
        return penalties

    @cached_property
    def search(self) -> tuple[pd.DataFrame, Floats]:
        """The AIC's search as a table, with a column for each penalty; and the best parameters."""
        penalties = self.penalties
        values = np.zeros(len(penalties))
        if len(penalties) > 3:
            values = choose_penalties(self.unpenalised, penalties, self.spec.census).values
        values[:3] = [np.nan if penalty.given is None else 0.0 for penalty in penalties[:3]]
        search = PenaltySearch(
            self.unpenalised,
            penalties,
            values,
            self.spec.nobs,
            self.plan.grid,
            cost=mean_design_effect(self.sample),
        )
        tried, table, start = search.run()
        names = [*self.spec.routes, *(penalty.name for penalty in penalties[3:])]
        return pd.DataFrame(tried, columns=names).join(table), start

    @cached_property
    def smoothing(self) -> Smoothing:
        if self.plan.penalties is None:
            table, start = self.search
            return Smoothing(table.iloc[0, : len(self.penalties)].to_numpy(float), start)
        if all(penalty.given is not None for penalty in self.penalties):
            return Smoothing(self.plan.penalties)
        return super().smoothing

    def problem_at(self, working: Floats) -> tuple[Problem, Floats]:
        return self.unpenalised, working

    def estimate_from(self, problem: Problem, found: SearchResult) -> Estimate:
        estimate = super().estimate_from(problem, found)
        limits = estimate.limits | undetermined(estimate, self.spec.transitions[2], self.cells)
        return replace(estimate, limits=limits)

    def report_boundaries(self, estimate: Estimate) -> list[str]:
        parts = self.spec.transitions
        labels = band_labels(self.edges)
        sentences = describe_empty_cells(estimate, parts, self.sample, self.cells, labels)
        if sentences:
            sentences += self.offer_priors()
            warn(" ".join(sentences), BoundaryWarning)
        return sentences

    def explain_failure(self, found: SearchResult) -> str:
        return describe_thin_table(self.spec.transitions[2], self.cells)

    @cached_property
    def fingerprint(self) -> str:
        rows = self.sample.intervals
        extra = self.sample.total_weights, np.bincount(rows.subject, rows.weight).round(9)
        return self.sample.digest(np.column_stack(extra)) + str(self.plan.partition)

    def why_not_nested(self, restricted: Self) -> str | None:
        if restricted.smoothing.values.any():
            return "the restricted fit is penalised"
        samples = self.spec.sample, restricted.spec.sample
        responses = [sample.histories.as_array() for sample in samples if sample]
        for j, big in enumerate(self.spec.transitions):
            small = restricted.spec.transitions[j]
            if big.link_name != small.link_name:
                return "their links differ"
            within = spanned(big.baseline.basis[:, 1:], small.baseline.basis[:, 1:])
            if not all(within) or (small.is_modelled and not big.is_modelled):
                return f"the baseline of {big.name} is no special case of the full model's"
            inside = [name in big.design.names for name in small.design.names]
            if len(responses) == 2 and np.array_equal(*responses):
                inside = spanned(self.by_person_interval(j), restricted.by_person_interval(j))
            if not all(inside):
                lacking = small.coefficient_names[inside.index(False)]
                return f"the full model does not contain {lacking}"
        return None

    def by_person_interval(self, which: int) -> Floats:
        rows, parts = self.sample.intervals.counted, self.sample.parts
        records = rows.design_rows(len(parts[0].matrix)) if which == 1 else rows.record
        return parts[which].matrix[records]


class _OwnTerms(DiscreteFitter):
    """A fitter in which no weight rests on other subjects. Imputations are drawn from it."""

    @staticmethod
    def weigh(sample: IntervalSample, plan: DiscreteOptions) -> IntervalSample:
        return with_partial_weights(sample, np.array(plan.partition))


def _coordinates(parts: list[Submodel], planned: Floats, nobs: int) -> LinearCoordinates:
    return LinearCoordinates(parts, np.nan_to_num(planned, nan=1.0) / nobs)


def _planned(parts: list[Submodel], given: Floats | None, intervals: int) -> Floats:
    """Each part's penalty; 1 for any that the AIC is to choose."""
    rough = np.array([len(part.baseline.differences) > 0 for part in parts])
    planned = np.where(rough, 1.0 if given is None else given, 0.0)
    if not rough.any() and (given is None or (given > 0).any()):
        raise ValueError("A penalty needs a PSpline, or three unstructured intervals or more.")
    for part, penalty in zip(parts, planned, strict=True):
        if not penalty and len(part.baseline.names) > intervals:
            raise ValueError(
                f"The baseline of {part.title} has more terms than the {intervals} "
                "intervals. Lower its df, or give it a penalty."
            )
    return planned
