"""From the subjects to the first event of each, and to the partial likelihood."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from semicompreg._states import DEAD_WITHOUT_ILLNESS, HEALTHY, ILL
from semicompreg._util._exceptions import DataError
from semicompreg._util._machine import blockwise
from semicompreg.data.formula._covariates import Part
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.samples._inputs import Source
from semicompreg.direct._subjects import FollowedSubjects, choose_event, note_on_censoring
from semicompreg.direct.subdistribution._fitter import SubdistributionFitter, place_equation
from semicompreg.direct.subdistribution._groups import LeavingWords, censoring_groups
from semicompreg.direct.subdistribution._risk_sets import CompetingRows
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._paths import Events
from semicompreg.nonparametric._observed import By
from semicompreg.nonparametric._unseen import while_known

_WORDS = LeavingWords(leaves="has an event", left="had an event", quantity="cumulative incidence")
_OTHER_EVENTS = (
    " Those are the first events. For a later one, use PseudoRegression. Death from any cause has "
    "no competing event, so give it a Cox model of Surv(time, death)."
)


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


class FineGrayFitter(SubdistributionFitter):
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
        if not rows.has_event.any():
            raise DataError(
                f"No one has the event {str(event)!r}. Check event=, start= and the coding."
            )
        with_event = np.flatnonzero(rows.has_event)
        events = Events(with_event, with_event, rows.exit[with_event])
        equation = place_equation(str(event), Part(design, frame, matrix), rows, events, counts)
        rows = replace(
            rows, stratum=equation.strata_of_rows(matrix), group=subjects.codes_of(censoring_by)
        )
        covariates = subjects.covariates() if censoring == "covariates" else []
        groups = censoring_groups(
            rows, sample.unit_weights, counts, covariates, last=events.time.max(), words=_WORDS
        )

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

    @cached_property
    def rows(self) -> CompetingRows:
        rows = follow(self.subjects, self.options["event"], self.options["start"])
        assert self.censoring_groups is not None
        stratum = self.equation.strata_of_rows(self.matrix)
        return replace(rows, stratum=stratum, group=self.censoring_groups)
