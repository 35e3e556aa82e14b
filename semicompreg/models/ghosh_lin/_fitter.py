"""From rows of recurrent events to the risk sets that keep the dead, and to a model of death."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._exceptions import DataError
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Ints, Saved
from semicompreg.data.formula._covariates import Part
from semicompreg.data.samples._followed_counts import EVENT_FREE_GAPS, in_order, prepare_counts
from semicompreg.data.samples._inputs import Inputs, Source
from semicompreg.data.samples._roles import (
    Roles,
    find_roles,
    outcome_variables,
    variables_of,
    varying_within,
)
from semicompreg.data.samples._spell_sample import SpellSample
from semicompreg.direct._subjects import FollowedSubjects, note_on_censoring
from semicompreg.direct.subdistribution._fitter import SubdistributionFitter, place_equation
from semicompreg.direct.subdistribution._groups import LeavingWords, censoring_groups
from semicompreg.direct.subdistribution._risk_sets import CompetingRows
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._paths import Events
from semicompreg.models.ghosh_lin._rows import RecurringRows
from semicompreg.nonparametric._observed import By
from semicompreg.nonparametric._reading import row_options

_WORDS = LeavingWords(leaves="dies", left="died", quantity="mean number of events")
#: With a bias of this many standard errors, a 95% interval covers 93%.
_MATERIAL = 0.4


def read_counted_subjects(inputs: Inputs, options: Saved) -> FollowedSubjects:
    """Subjects with fixed covariates and weights, whose follow-up has no gap."""
    for special in inputs.covariates[0].specials:
        if special != "strata":
            raise DataError(
                f"{special}() does not go with GhoshLin. It is for a model of the hazards, such "
                "as RecurrentEvents."
            )
    sample = prepare_counts(inputs, id=options["id"], gaps=options["gaps"], **row_options(options))
    if sample.parts[0].design.smooth_terms:
        raise DataError(
            "s() does not go with GhoshLin, since its penalty is chosen by a likelihood. Use a "
            "spline without one, such as cr(x, df=3, constraints='center')."
        )
    sample.unit_weights  # noqa: B018 (refuses weights that change)
    if varying := varying_within(sample.recorded, sample.subject_of_row):
        raise DataError(
            f"{', '.join(varying)} changes along a subject's rows, but the dead stay in these risk "
            "sets, and have no later values. Use the values at the start, or RecurrentEvents."
        )
    sequence = in_order(sample)
    sequence.refuse(
        sequence.gaps,
        "Follow-up has a gap",
        f"GhoshLin needs it to be unbroken. {EVENT_FREE_GAPS} Otherwise end follow-up at the "
        "first, or use RecurrentEvents.",
    )
    return FollowedSubjects(sample, StateGraph.of(["alive", "dead"], [(0, 1)]))


def _follow(subjects: FollowedSubjects, start: float) -> RecurringRows:
    assert isinstance(subjects.sample, SpellSample)
    return RecurringRows.after(start, subjects.sample)


def _censored_alike(subjects: FollowedSubjects, rows: RecurringRows, by_covariates: bool) -> Ints:
    deaths = rows.of_deaths()
    return censoring_groups(
        replace(deaths, has_event=deaths.has_competing, has_competing=deaths.has_event),
        subjects.sample.unit_weights,
        subjects.sample.unit_counts,
        covariates=subjects.covariates() if by_covariates else [],
        last=rows.times.max(),
        words=_WORDS,
    )


class GhoshLinFitter(SubdistributionFitter):
    @classmethod
    @blockwise()
    def place(
        cls,
        subjects: FollowedSubjects,
        source: Source,
        *,
        start: float,
        censoring: str,
        censoring_by: By,
    ) -> "GhoshLinFitter":
        rows = _follow(subjects, start)
        is_at_risk = rows.exit > rows.entry
        if not is_at_risk.all():
            subjects = subjects.only(is_at_risk, f"who are not followed after {start:g}", False)
            rows = rows.take(is_at_risk)
        if not len(rows.who):
            raise DataError("No one has an event. Check start= and the coding.")
        sample = subjects.sample
        (design, frame, matrix), counts = sample.parts[0], sample.unit_counts
        matrix = matrix[sample.first_rows]
        events = Events(rows.who, rows.who, rows.times)
        equation = place_equation("events", Part(design, frame, matrix), rows, events, counts)
        rows = replace(
            rows, stratum=equation.strata_of_rows(matrix), group=subjects.codes_of(censoring_by)
        )
        spec = Specification.of([equation], Coordinates([equation], None), sample, source)
        options = {
            "event": "events",
            "which": "events",
            "start": start,
            "state": "alive",
            "_deaths": float(counts @ rows.has_competing),
            "_late": float(counts @ (rows.entry > start)),
        }

        def weighted(censoring: str) -> GhoshLinFitter:
            groups = _censored_alike(subjects, rows, by_covariates=censoring == "covariates")
            fitter = cls(spec, subjects.graph, options | {"censoring": censoring}, groups)
            fitter.matrix, fitter.rows = matrix, replace(rows, group=groups)
            return fitter

        if censoring == "auto":
            fitter, notes = _choose_weights(weighted("marginal"), weighted("covariates"))
        else:
            fitter, notes = weighted(censoring), []
        if rows.has_competing.any():
            spec.notes.extend(note_on_censoring(fitter.rows.group, "The weights after death"))
        spec.notes.extend(notes)
        return fitter

    @cached_property
    def rows(self) -> RecurringRows:
        assert self.censoring_groups is not None
        return replace(
            _follow(self.subjects, self.options["start"]),
            stratum=self.equation.strata_of_rows(self.matrix),
            group=self.censoring_groups,
        )

    def find_roles(self, arguments: Sequence[str] | None) -> Roles:
        sample, rows = self.spec.rows, self.rows
        frames = [sample.parts[0].frame.iloc[sample.first_rows]]
        named = outcome_variables(arguments, [1], variables_of(frames)) if arguments else set()
        counts = 1.0 * np.bincount(rows.who, minlength=len(rows.exit))
        outcomes = [rows.exit, 1.0 * rows.has_competing, counts]
        return find_roles(frames, {}, outcomes, named, rows.entry)

    @property
    def settled_options(self) -> Saved:
        return super().settled_options | {"censoring": self.options["censoring"]}

    def of_deaths(self) -> "DeathFitter":
        """Cox's model of death, with the same subjects, terms and strata."""
        spec = replace(self.spec, constraints=None)
        fitter = DeathFitter(spec, self.graph, self.options, self.censoring_groups)
        fitter.matrix, fitter.rows = self.matrix, self.rows.of_deaths()
        return fitter


def _choose_weights(
    marginal: GhoshLinFitter, by_covariates: GhoshLinFitter
) -> tuple[GhoshLinFitter, list[str]]:
    """The published estimator, unless it is materially biased; and any note on that choice."""
    if by_covariates.rows.group.max() <= marginal.rows.group.max():
        return marginal, []
    size = len(marginal.spec.coordinates.names)
    if not size:
        return by_covariates, []
    plain = marginal.refit(np.zeros(size))
    other = by_covariates.refit(plain.params)
    if not (plain.converged and other.converged and np.isfinite(other.covariance).all()):
        return by_covariates, []
    influences = by_covariates.estimating_scores(other.params) @ other.covariance
    errors = np.sqrt(np.sum(influences**2 / marginal.spec.rows.unit_counts[:, None], axis=0))
    shift = np.max(np.abs(plain.params - other.params) / np.where(errors > 1e-10, errors, np.inf))
    if shift > _MATERIAL:
        return by_covariates, []
    return marginal, [
        "Censoring or entry depends on the covariates. The weights ignore that, since allowing for "
        f"it moves no coefficient by over {shift:.2f} standard errors. censoring= changes this."
    ]


class DeathFitter(SubdistributionFitter):
    @cached_property
    def rows(self) -> CompetingRows:
        rows = _follow(self.subjects, self.options["start"])
        return replace(rows, stratum=self.equation.strata_of_rows(self.matrix)).of_deaths()
