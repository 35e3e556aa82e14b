"""The fitter of states that are seen at visits. It searches on a rough mesh first."""

from typing import Self

import numpy as np

from semicompreg._util._exceptions import BoundaryWarning, warn
from semicompreg._util._types import Floats
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._structure import Level, Structure
from semicompreg.data.samples._inputs import Source
from semicompreg.data.samples._sample import Sample
from semicompreg.fitter._fitter import RunSearch
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._limits import MAX_LEVEL, QUADRATURE_ERROR
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import SearchResult
from semicompreg.hazards._base import Baselines
from semicompreg.models.multistate._fitter import MultiStateFitter
from semicompreg.models.multistate.visits._action import VisitAction, finer_levels, rough_problem
from semicompreg.models.multistate.visits._identification import describe_unidentified
from semicompreg.models.multistate.visits._structure import VisitStructure


class VisitFitter(MultiStateFitter):
    structure: VisitStructure
    structure_type = VisitStructure
    action_type = VisitAction
    #: While a search is finding its way, the cheaper problem that it is given.
    _stand_in: Problem | None = None

    @classmethod
    def place(
        cls,
        sample: Sample,
        source: Source,
        structure: Structure,
        action: FrailtyAction,
        baseline: Baselines,
    ) -> Self:
        fitter = super().place(sample, source, structure, action, baseline)
        placed = fitter.spec.transitions
        fitter._use_transitions(fitter.structure.with_windows_after_zero(sample, placed))
        return fitter

    @property
    def is_closed_form(self) -> bool:
        return False

    def report_boundaries(self, estimate: Estimate) -> list[str]:
        sentences, rest = describe_unidentified(estimate, self.spec.transitions)
        if sentences:
            if rest.limits.keys() <= {"log_theta"}:  # otherwise the next warning offers them
                sentences += self.offer_priors()
            warn(" ".join(sentences), BoundaryWarning)
        return sentences + super().report_boundaries(rest)

    @property
    def _has_mesh(self) -> bool:
        """Whether the intensities change between visits."""
        return self.structure.is_approximate(self.spec)

    def _rough_problem(self) -> Problem:
        return self.under_constraints(rough_problem(self.spec, self.structure))

    def _coarse(self) -> Problem | None:
        return self._rough_problem() if self._has_mesh else None

    @property
    def problem(self) -> Problem:
        return self._stand_in or super().problem

    def maximize(self, run: RunSearch, start: Floats | None) -> tuple[SearchResult, list[str]]:
        """With a mesh, the highest peak is sought on the rough one and climbed on the true one."""
        if not self._has_mesh:
            return super().maximize(run, start)
        self._stand_in = self._rough_problem().penalised(self.share)
        try:
            near = run(start, self._survey_from(start))
        finally:
            self._stand_in = None
        if not near.best.converged:
            return super().maximize(run, start)
        top = self._top_of(near)
        if any(t.form.has_gentle_breaks for t in self.spec.transitions):
            # A curve that bends needs shorter steps, so no search is spent on the first mesh.
            level = self._finer(top)[1]
            if level is not None and np.max(level) <= MAX_LEVEL:
                self.level = level
                del self.unpenalised

        def go_on(first: Floats | None, earlier: SearchResult | None) -> SearchResult:
            earlier = earlier or near
            if self.spec.distribution is None and not earlier.best.flat.size:
                # With this start in hand, large data need no search of a subsample for one.
                earlier = earlier._replace(null_start=earlier.best.x)
            return run(first, earlier)

        found, doubts = super().maximize(go_on, top)
        if not self._is_near(found.best.at.value, near.best.at.value):
            return super().maximize(run, start)
        found = found._replace(
            iterations=near.iterations + found.iterations,
            evaluations=near.evaluations + found.evaluations,
        )
        return found, doubts

    def _finer(self, working: Floats) -> tuple[float, Level | None]:
        """At visits the order of the error is known, so the steps may be halved twice at once."""
        if not self._has_mesh:
            return super()._finer(working)
        scale = self.unpenalised.scale
        errors = self.quadrature_errors(working) / scale
        allowed = QUADRATURE_ERROR * max(len(errors), 1000)
        if not errors.sum() > allowed:
            return errors.sum(), None
        level = self.level + finer_levels(errors, allowed)[self.spec.rows.unit_of_row]
        # What is left below the limit is used before the fit gives up.
        capped = np.minimum(level, MAX_LEVEL)
        return errors.sum(), capped if (capped > self.level).any() else level
