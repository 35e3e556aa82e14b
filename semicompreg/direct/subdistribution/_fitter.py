"""The fitter of a partial likelihood on the risk sets that keep those who have left."""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semicompreg._util._exceptions import DataError
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Ints, Saved
from semicompreg.continuous._anonymous import choose_runs, coarsened
from semicompreg.data.formula._covariates import Part
from semicompreg.data.formula._rank import describe_dependence
from semicompreg.data.samples._units import Units
from semicompreg.direct._fitter import DirectFitter
from semicompreg.direct.subdistribution._block import SubdistributionBlock
from semicompreg.direct.subdistribution._risk_sets import SubjectRows
from semicompreg.fitter._row_counts import RowCounts
from semicompreg.fitting._covariance import Covariance, Estimator
from semicompreg.fitting._joined_jumps import JumpEvents
from semicompreg.fitting._jump_errors import Edges
from semicompreg.fitting._problem import Problem
from semicompreg.hazards._cox import Cox, Steps, StepsKey
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Likelihood
from semicompreg.likelihood._paths import Events, Spells
from semicompreg.likelihood._tally import Tally
from semicompreg.likelihood._transition import Transition
from semicompreg.nonparametric._small_strata import lacking_terms


@dataclass(frozen=True)
class Subdistribution(Transition):
    """The rate of events in those risk sets. It is the only one, so its terms keep their names."""

    @property
    def prefix(self) -> str:
        return ""

    def describe_baseline(self) -> str:
        strata = f", in {len(self.strata):,} strata" if self.strata else ""
        return f"unspecified, with Breslow's rule for ties{strata}"


def place_equation(
    name: str, part: Part, rows: SubjectRows, events: Events, counts: Floats
) -> Subdistribution:
    everyone = np.arange(len(counts))
    spells = Spells(everyone, everyone, rows.entry, rows.exit)
    tally = Tally.of(part, spells, events, counts, everyone, unseen=False)
    equation = Subdistribution.place(name, "subdistribution", Cox("breslow"), part.design, tally)
    names = part.design.names
    if problem := describe_dependence(equation.whitening, names, np.ones(len(names), dtype=bool)):
        raise DataError(f"{problem} among those at risk. Remove the term, or use subset=.")
    return equation


class SubdistributionFitter(DirectFitter[Subdistribution]):
    @classmethod
    def read_equation(cls, saved: Saved) -> tuple[Subdistribution, Coordinates]:
        equation = Subdistribution.from_state(saved)
        return equation, Coordinates([equation], None)

    @cached_property
    @abstractmethod
    def rows(self) -> SubjectRows: ...

    @property
    def with_event(self) -> Ints:
        return self.block.sets.plain.with_event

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
            events=self.block.observed,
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
