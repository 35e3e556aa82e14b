"""From the subjects to the first event of each, and to the partial likelihood."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from semicompreg._states import DEAD_WITHOUT_ILLNESS, HEALTHY, ILL
from semicompreg._util._exceptions import DataError
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Ints, Saved
from semicompreg.continuous._anonymous import choose_runs, coarsened
from semicompreg.data.formula._covariates import Part
from semicompreg.data.formula._rank import describe_dependence
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.samples._inputs import Source
from semicompreg.data.samples._units import Units
from semicompreg.direct._fitter import DirectFitter
from semicompreg.direct._subjects import FollowedSubjects, choose_event, note_on_censoring
from semicompreg.direct.subdistribution._block import SubdistributionBlock
from semicompreg.direct.subdistribution._groups import censoring_groups
from semicompreg.direct.subdistribution._risk_sets import CompetingRows
from semicompreg.fitter._row_counts import RowCounts
from semicompreg.fitting._covariance import Covariance, Estimator
from semicompreg.fitting._joined_jumps import JumpEvents
from semicompreg.fitting._jump_errors import Edges
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._specification import Specification
from semicompreg.hazards._cox import Cox, Steps, StepsKey
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Likelihood
from semicompreg.likelihood._paths import Events, Spells
from semicompreg.likelihood._tally import Tally
from semicompreg.likelihood._transition import Transition
from semicompreg.nonparametric._observed import By
from semicompreg.nonparametric._small_strata import lacking_terms
from semicompreg.nonparametric._unseen import while_known

_OTHER_EVENTS = (
    " Those are the first events. For a later one, use PseudoRegression. Death from any cause has "
    "no competing event, so give it a Cox model of Surv(time, death)."
)


@dataclass(frozen=True)
class Subdistribution(Transition):
    """The event's subdistribution hazard. It is the only one, so its terms keep their names."""

    @property
    def prefix(self) -> str:
        return ""

    def describe_baseline(self) -> str:
        strata = f", in {len(self.strata):,} strata" if self.strata else ""
        return f"unspecified, with Breslow's rule for ties{strata}"


def first_events(subjects: FollowedSubjects) -> tuple[int, dict[Hashable, int]]:
    """The state that everyone starts in, and by each event's name the state that it leads to."""
    graph = subjects.graph
    if graph.is_illness_and_death:
        return HEALTHY, {"illness": ILL, "death_without_illness": DEAD_WITHOUT_ILLNESS}
    first = graph.default_state
    if first is None or graph.sources(first):
        raise DataError(
            "FineGray needs one first state, to which no one returns. Give each subject's first "
            "event, as Surv(time, event)."
        )
    targets = [graph.pairs[k][1] for k in graph.exits(first)]
    return first, {graph.states[target]: target for target in targets}


def follow(subjects: FollowedSubjects, event: Hashable, start: float) -> CompetingRows:
    """Each subject's time in the first state after the start. It is empty for some."""
    first, targets = first_events(subjects)
    seen = while_known(subjects.observed())
    stays = seen.stays.take((seen.stays.source == first) & (seen.stays.stop > start))
    person, size = seen.person[stays.subject], len(subjects.sample.unit_labels)
    begins = np.maximum(stays.start, start)
    entry, exit_ = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(entry, person, begins)
    np.maximum.at(exit_, person, stays.stop)
    if not subjects.is_one_row_each:
        followed = np.bincount(person, stays.stop - begins, size)
        has_gap = followed < (exit_ - entry) - 1e-9 * exit_.clip(0)
        refuse_rows(
            has_gap[seen.person],
            subjects.sample.index,
            "Follow-up has a gap before the first event",
            "End it there, or use a model of the hazards.",
        )
    has_event = np.bincount(person, stays.target == targets[event], size) > 0
    has_any = np.bincount(person, stays.target >= 0, size) > 0
    nowhere = np.zeros(size, dtype=np.intp)
    return CompetingRows(entry, exit_, has_event, has_any & ~has_event, nowhere, nowhere)


def _place(name: str, part: Part, rows: CompetingRows, counts: Floats) -> Subdistribution:
    everyone, with_event = np.arange(len(counts)), np.flatnonzero(rows.has_event)
    if not len(with_event):
        raise DataError(f"No one has the event {name!r}. Check event=, start= and the coding.")
    spells = Spells(everyone, everyone, rows.entry, rows.exit)
    events = Events(with_event, with_event, rows.exit[with_event])
    tally = Tally.of(part, spells, events, counts, everyone, unseen=False)
    equation = Subdistribution.place(name, "subdistribution", Cox("breslow"), part.design, tally)
    names = part.design.names
    if problem := describe_dependence(equation.whitening, names, np.ones(len(names), dtype=bool)):
        raise DataError(f"{problem} among those at risk. Remove the term, or use subset=.")
    return equation


class FineGrayFitter(DirectFitter[Subdistribution]):
    @classmethod
    @blockwise()
    def place(
        cls,
        subjects: FollowedSubjects,
        source: Source,
        *,
        event: Hashable,
        start: float,
        censoring: str,
        censoring_by: By,
    ) -> Self:
        first, targets = first_events(subjects)
        event = choose_event(event, list(targets), _OTHER_EVENTS)
        rows = follow(subjects, event, start)
        is_at_risk = rows.exit > rows.entry
        if not is_at_risk.all():
            reason = f"who are not followed free of any event after {start:g}"
            subjects = subjects.only(is_at_risk, reason, warns=start == 0)
            rows = rows.take(is_at_risk)
        sample = subjects.sample
        (design, frame, matrix), counts = sample.parts[0], sample.unit_counts
        matrix = matrix[sample.first_rows]
        equation = _place(str(event), Part(design, frame, matrix), rows, counts)
        rows = replace(
            rows, stratum=equation.strata_of_rows(matrix), group=subjects.codes_of(censoring_by)
        )
        covariates = subjects.covariates() if censoring == "covariates" else []
        groups = censoring_groups(rows, sample.unit_weights, counts, covariates)

        spec = Specification.of([equation], Coordinates([equation], None), sample, source)
        if rows.has_competing.any():
            spec.notes.extend(note_on_censoring(groups, "The weights after a competing event"))
        options = {
            "event": event,
            "which": "cumulative_incidence",
            "start": start,
            "state": subjects.graph.states[first],
            "censoring": censoring,
            "_competing": float(counts @ rows.has_competing),
            "_late": float(counts @ (rows.entry > start)),
        }
        fitter = cls(spec, subjects.graph, options, groups)
        fitter.matrix, fitter.rows = matrix, replace(rows, group=groups)
        return fitter

    @classmethod
    def read_equation(cls, saved: Saved) -> tuple[Subdistribution, Coordinates]:
        equation = Subdistribution.from_state(saved)
        return equation, Coordinates([equation], None)

    @cached_property
    def rows(self) -> CompetingRows:
        rows = follow(self.subjects, self.options["event"], self.options["start"])
        assert self.censoring_groups is not None
        stratum = self.equation.strata_of_rows(self.matrix)
        return replace(rows, stratum=stratum, group=self.censoring_groups)

    @property
    def with_event(self) -> Ints:
        return np.flatnonzero(self.rows.has_event)

    @cached_property
    def block(self) -> SubdistributionBlock:
        covariates = self.equation.whitened(self.matrix)
        return SubdistributionBlock(self.rows, covariates, self.spec.rows.unit_weights)

    @cached_property
    def unpenalised(self) -> Problem:
        block = self.block
        likelihood = Likelihood(lambda keep: [(1.0, block if keep is None else block.among(keep))])
        return self.under_constraints(Problem(self.spec.coordinates, likelihood, block.weights))

    def lacking_terms(self, residuals: Floats, units: Units) -> Floats:
        sets = self.block.sets
        at_risk = sets.at_risk(units.counts)
        return lacking_terms(residuals, self.rows.stratum, units, sets.plain, at_risk)

    def estimator(self, cov_type: str | None, cov_kwds: Mapping[str, object] | None) -> Estimator:
        """The sandwich, with what it lacks in small strata. A jackknife lacks nothing."""
        sandwich = super().estimator(cov_type, cov_kwds)
        if not self.equation.strata:
            return sandwich

        def completed(bread: Floats, params: Floats) -> Covariance:
            covariance, sample = sandwich(bread, params), self.spec.rows
            if covariance.is_jackknife:
                return covariance
            units = Units.of_rows(sample, covariance.clusters).take(sample.first_rows)
            influences = self.estimating_scores(params) @ bread / units.weights[:, None]
            terms = self.lacking_terms(influences, units)
            return covariance._replace(matrix=covariance.matrix + terms.T @ terms)

        return completed

    @blockwise()
    def steps(self, working: Floats) -> Mapping[StepsKey, Steps]:
        return self.block.steps(working)

    def counts_by_row(self, k: int) -> RowCounts:
        rows, sample = self.rows, self.spec.rows
        return RowCounts(
            rows=sample.first_rows,
            matrix=self.matrix,
            events=1.0 * rows.has_event,
            time=rows.exit - rows.entry,
            counts=sample.unit_counts,
            weights=sample.unit_weights,
            person=np.arange(len(rows.exit)),
        )

    def runs_to_keep(self, steps: Mapping[StepsKey, Steps]) -> tuple[Edges, set[StepsKey]]:
        plain, people = self.block.sets.plain, self.with_event
        counts = self.spec.rows.unit_counts[people]
        jump = plain.slot - np.searchsorted(plain.stratum, plain.stratum)[plain.slot]
        order = np.argsort(plain.slot, kind="stable")
        strata, firsts = np.unique(plain.stratum[plain.slot[order]], return_index=True)
        events = {
            (0, code): JumpEvents(jump[chosen], people[chosen], counts[chosen])
            for code, chosen in zip(strata.tolist(), np.split(order, firsts[1:]), strict=True)
        }
        runs = choose_runs(self.spec.transitions, events)
        # The follow-up of a stratum without events could be one person's too.
        every = {(0, code) for code in self.equation.follow_up}
        return runs, every - runs.keys()

    def coarsen(self, kept: Collection[StepsKey], hidden: Collection[StepsKey]) -> None:
        (equation,) = coarsened(self.spec.transitions, kept, hidden)
        assert isinstance(equation, Subdistribution)
        self.spec = replace(self.spec, transitions=[equation])
