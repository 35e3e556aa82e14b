"""The fitter of a regression on pseudo-values."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from semicompreg._util._exceptions import DataError, check_choice
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Ints, Mask, Saved
from semicompreg.data.formula._rank import Moments, describe_dependence, whiten
from semicompreg.data.samples._inputs import Source
from semicompreg.direct._fitter import DirectFitter
from semicompreg.direct._subjects import note_on_censoring
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import SearchResult
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Block, Likelihood
from semicompreg.models.pseudo._block import MeanBlock
from semicompreg.models.pseudo._equation import LINKS, MeanCoordinates, MeanEquation
from semicompreg.models.pseudo._outcome import PseudoOutcome
from semicompreg.nonparametric._observed import By
from semicompreg.prediction._estimands import estimand_named

#: FollowedSubjects times times times parameters.
MAX_CELLS = 200_000_000


def _read_link(link: str | None, which: str) -> str:
    if which == "time_in_state":
        check_choice("For a time in a state, link", link, [None, "identity", "log"])
        return link or "identity"
    check_choice("link", link, [None, *LINKS])
    return link or "logit"


class PseudoFitter(DirectFitter[MeanEquation]):
    @classmethod
    @blockwise()
    def place(
        cls,
        outcome: PseudoOutcome,
        source: Source,
        *,
        link: str | None,
        censoring: str,
        censoring_by: By,
    ) -> Self:
        options, times, sample = outcome.options, outcome.times, outcome.subjects.sample
        link = _read_link(link, options["which"])
        design, counts = sample.parts[0].design, sample.unit_counts
        if len(counts) * len(times) * (len(times) + len(design.names)) > MAX_CELLS:
            raise ValueError(
                f"Subjects x times x parameters is above the limit of {MAX_CELLS:,}. Give fewer "
                "times."
            )
        matrix = sample.parts[0].matrix[sample.first_rows]
        whitening = whiten(Moments.of(matrix, None, counts))
        if problem := describe_dependence(whitening, design.names, np.ones(matrix.shape[1], bool)):
            raise DataError(f"{problem} among those who are followed. Remove the term.")
        groups = outcome.censoring_groups(censoring, censoring_by)
        values = outcome.values(groups)
        ceiling = estimand_named(options["which"]).ceiling(times, options["start"])
        if (is_constant := np.ptp(values, axis=0) < 1e-7 * ceiling).any():
            raise DataError(
                f"At time {times[is_constant][0]:g} the quantity is the same for everyone, as it "
                "is before any event. Check event= and the unit of times=."
            )
        event = options["event"]
        equation = MeanEquation(
            name=" or ".join(map(str, event)) if isinstance(event, tuple) else str(event),
            route=options["which"],
            design=design,
            whitening=whitening,
            link_name=link,
            times=times,
            ceiling=ceiling,
            means=np.average(values, axis=0, weights=sample.unit_weights),
            events=float(counts[outcome.with_event].sum()),
            at_risk=float(counts.sum()),
        )
        spec = Specification.of([equation], MeanCoordinates(equation), sample, source)
        spec.notes.extend(note_on_censoring(groups, "The pseudo-values"))
        options = options | {"link": link, "censoring": censoring}
        fitter = cls(spec, outcome.subjects.graph, options, groups)
        fitter.outcome, fitter.values, fitter.matrix = outcome, values, matrix
        return fitter

    @classmethod
    def read_equation(cls, saved: Saved) -> tuple[MeanEquation, Coordinates]:
        equation = MeanEquation.from_state(saved)
        return equation, MeanCoordinates(equation)

    @cached_property
    def outcome(self) -> PseudoOutcome:
        return PseudoOutcome.of(self.subjects, self.options)

    @cached_property
    def values(self) -> Floats:
        """The pseudo-values, as subjects x times."""
        outcome = self.outcome
        assert self.censoring_groups is not None
        return outcome.values(self.censoring_groups)

    @property
    def with_event(self) -> Ints:
        return self.outcome.with_event

    @cached_property
    def block(self) -> MeanBlock:
        return MeanBlock(self.equation, self.values, self.matrix, np.arange(len(self.matrix)))

    @cached_property
    def unpenalised(self) -> Problem:
        whole, equation, values, matrix = self.block, self.equation, self.values, self.matrix

        def layout(keep: Mask | None) -> list[tuple[float, Block]]:
            if keep is None:
                return [(1.0, whole)]
            return [(1.0, MeanBlock(equation, values[keep], matrix[keep], np.flatnonzero(keep)))]

        weights = self.spec.rows.unit_weights
        return self.under_constraints(Problem(self.spec.coordinates, Likelihood(layout), weights))

    def estimate_from(self, problem: Problem, found: SearchResult) -> Estimate:
        """What was maximised is minus a sum of squares, which is not to pass for a likelihood."""
        return replace(super().estimate_from(problem, found), llf=np.nan)
