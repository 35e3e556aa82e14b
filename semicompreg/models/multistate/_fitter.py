"""The fitter of hazards, with the events and exposure of each band beside it.

Without covariates or a frailty those counts give the estimates in closed form, and need no rows.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from semicompreg._util._exceptions import BoundaryWarning, warn
from semicompreg._util._types import Floats, Frame, Params, Saved
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._structure import Level, Structure
from semicompreg.data.frames._status import means_censoring
from semicompreg.data.samples._inputs import Source
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._sequence import read_transitions
from semicompreg.fitter._fitter import RunSearch
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._limits import MAX_LEVEL, QUADRATURE_ERROR, check_parameters
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import SearchResult
from semicompreg.fitting._specification import Specification
from semicompreg.hazards._base import Baselines
from semicompreg.likelihood._blocks import with_theta
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Likelihood
from semicompreg.likelihood._paths import Events, Spells
from semicompreg.models.multistate._cells import (
    BandCounts,
    CellBlock,
    closed_form,
    describe_empty_bands,
)
from semicompreg.models.multistate._counts import read_counts
from semicompreg.models.multistate._structure import (
    SpellStructure,
    TransitionKey,
    name_of,
    name_routes,
)
from semicompreg.models.multistate.visits._action import VisitAction, finer_levels, rough_problem
from semicompreg.models.multistate.visits._identification import describe_unidentified
from semicompreg.models.multistate.visits._structure import VisitStructure


def action_of(kind: type[Structure]) -> FrailtyAction:
    return FrailtyAction() if kind.has_paths else VisitAction()


class MultiStateFitter(HazardFitter):
    structure: SpellStructure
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
        if isinstance(structure, VisitStructure):
            transitions = structure.with_windows_after_zero(sample, fitter.spec.transitions)
            fitter._use_transitions(transitions)
        return fitter

    @classmethod
    def of_counts(cls, table: Frame) -> Self:
        counts = read_counts(table)
        sources = {source for source, _ in counts}
        ends = dict.fromkeys(b for _, b in counts if means_censoring(b) and b not in sources)
        counts = {pair: bands for pair, bands in counts.items() if pair[1] not in ends}
        notes = [f"The counts of {end!r} were read as censoring, and left out." for end in ends]
        states = list(dict.fromkeys(state for pair in counts for state in pair))
        pairs = read_transitions(counts.keys(), states)
        routes = name_routes(states, pairs)
        structure = SpellStructure(
            frailty=None,
            frailty_at="entry",
            last_time=max(edges[-1] for edges, _, _ in counts.values()),
            states=states,
            pairs=pairs,
            routes=routes,
            resets=[False] * len(pairs),
            size=0,
        )
        cells = {
            name: BandCounts(*bands) for name, bands in zip(routes, counts.values(), strict=True)
        }
        transitions = [cells[name].transition(name, route) for name, route in routes.items()]
        check_parameters(transitions)
        total = int(sum(transition.events for transition in transitions))
        spec = Specification(
            transitions,
            Coordinates(transitions, None),
            sample=None,
            source=Source("counts", "formulaic", "events and exposure"),
            nobs=total,
            weighted=False,
            notes=notes,
        )
        fitter = cls(spec, structure, FrailtyAction())
        totals = [
            (pair, events.sum(), round(exposure.sum(), 6))
            for pair, (_, events, exposure) in counts.items()
        ]
        fitter.cells = cells
        fitter.fingerprint = repr(totals)
        return fitter

    @classmethod
    def load(cls, state: Saved) -> Self:
        options = state["options"]
        kind = VisitStructure if "_exact" in options else SpellStructure
        fitter = cls.from_state(state, kind, action_of(kind))
        bands = zip(options["_routes"], options["_bands"], strict=True)
        fitter.cells = {name: BandCounts(*counts) for name, counts in bands if counts}
        if state.get("exposure") is not None:
            fitter.weighted_exposure = state["exposure"]
        return fitter

    def state(self) -> Saved:
        state = super().state()
        state["options"]["_bands"] = [tuple(self.cells.get(name, ())) for name in self.spec.routes]
        return state | {"exposure": self.weighted_exposure if self.spec.weighted else None}

    @cached_property
    def cells(self) -> dict[str, BandCounts]:
        """The counts of each transition that is constant in bands, without sampling weights."""
        return self._count(weighted=False)

    @cached_property
    def weighted_exposure(self) -> dict[str, Floats] | None:
        """Each band's time at risk under the sampling weights; None if it is no longer known."""
        if not self.spec.has_data:
            return None
        return {name: counts.exposure for name, counts in self._count(weighted=True).items()}

    def exposure(self, name: str) -> Floats:
        """Each band's time at risk in the population that the sample stands for."""
        if not self.spec.weighted:
            return self.cells[name].exposure
        if self.weighted_exposure is None:
            raise ValueError("This fit was saved without its weighted time at risk. Fit it again.")
        return self.weighted_exposure[name]

    def counts_time_in_state(self, name: str) -> bool:
        """Whether the transition's clock restarts. It cannot in a state that no move leads into."""
        return self.structure.clocks.get(list(self.structure.routes).index(name), False)

    def _count(self, weighted: bool) -> dict[str, BandCounts]:
        transitions = enumerate(self.spec.transitions)
        banded = {k: t for k, t in transitions if t.hazard.stepwise and t.is_plain}
        if not banded:
            return {}
        if self.remote:
            parts = self.remote.each(
                self, lambda part: cast(MultiStateFitter, part)._count(weighted), "Counting"
            )
            return {name: BandCounts.merged([part[name] for part in parts]) for name in parts[0]}
        paths, sample = self.observed, self.spec.rows
        weights = sample.total_weights if weighted else sample.counts
        return {
            t.name: BandCounts.tally(t.hazard.breaks, paths.spells[k], paths.events[k], weights)
            for k, t in banded.items()
        }

    def cells_by_stratum(self, k: int, weighted: bool) -> list[BandCounts]:
        """The counts of transition ``k`` in each of its strata, or in all if it has none.

        Unlike ``cells`` they are not saved, since a stratum may be very small. So they need rows.
        """
        if self.remote:
            parts = self.remote.each(
                self,
                lambda part: cast(MultiStateFitter, part).cells_by_stratum(k, weighted),
                "Counting",
            )
            return [BandCounts.merged(list(stratum)) for stratum in zip(*parts, strict=True)]
        sample, transition = self.spec.rows, self.spec.transitions[k]
        weights = sample.total_weights if weighted else sample.counts
        spells, events = self.observed.spells[k], self.observed.events[k]
        codes = transition.stratum_of(self.matrices[k])
        if codes is None:
            return [BandCounts.tally(transition.form.breaks, spells, events, weights)]
        by_stratum = []
        for code in range(len(transition.strata)):
            in_stratum = Spells(*(column[codes[spells.row] == code] for column in spells))
            ended = Events(*(column[codes[events.row] == code] for column in events))
            by_stratum.append(BandCounts.tally(transition.form.breaks, in_stratum, ended, weights))
        return by_stratum

    @property
    def is_closed_form(self) -> bool:
        return self.has_only_rates and self.structure.has_paths

    @property
    def has_only_rates(self) -> bool:
        plain = not (self.spec.n_coefficients or self.spec.distribution or self.spec.constraints)
        return plain and all(t.hazard.stepwise and t.offset is None for t in self.spec.transitions)

    def closed_form(self) -> Estimate | None:
        """The estimate from the counts alone, if they give it."""
        # The counts that outlive the rows have no sampling weights.
        if not self.is_closed_form or (self.spec.weighted and not self.spec.has_data):
            return None
        cells = self._count(weighted=True) if self.spec.weighted else self.cells
        return closed_form(list(cells.values()), self.spec.coordinates.names)

    def report_boundaries(self, estimate: Estimate) -> list[str]:
        if isinstance(self.structure, VisitStructure):
            sentences, rest = describe_unidentified(estimate, self.spec.transitions)
            if sentences:
                if rest.limits.keys() <= {"log_theta"}:  # otherwise the next warning offers them
                    sentences += self.offer_priors()
                warn(" ".join(sentences), BoundaryWarning)
            return sentences + super().report_boundaries(rest)
        if not self.is_closed_form:
            return super().report_boundaries(estimate)
        return describe_empty_bands(estimate)

    @cached_property
    def unpenalised(self) -> Problem:
        if self.structure.size:
            return super().unpenalised
        block = CellBlock(list(self.cells.values()))
        coordinates = self.spec.coordinates
        likelihood = Likelihood(lambda keep: [(1.0, block)])
        return self.under_constraints(
            Problem(coordinates, likelihood, np.ones(len(coordinates.names)))
        )

    @property
    def _has_mesh(self) -> bool:
        """Whether states are seen at visits, between which the intensities change."""
        return not self.structure.has_paths and self.structure.is_approximate(self.spec)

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
        is_surveyed = start is not None and start is self.smoothing.start
        self._stand_in = self._rough_problem().penalised(self.share)
        try:
            near = run(start, self.survey if is_surveyed else None)
        finally:
            self._stand_in = None
        if not near.best.converged:
            return super().maximize(run, start)
        top = near.best.x
        if len(top) < len(self.spec.coordinates.names):  # the maximum has no frailty
            top = with_theta(top, 0.0)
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

    def why_not_nested(self, restricted: Self) -> str | None:
        spec, structure = restricted.spec, restricted.structure
        names = list(spec.routes)
        if set(names) == set(self.spec.routes):
            # Transitions are compared by position, so the restricted model's are put in this order.
            order = [names.index(name) for name in self.spec.routes]
            sample = spec.sample
            if sample is not None:
                sample = replace(sample, parts=[sample.parts[k] for k in order])
            transitions = [spec.transitions[k] for k in order]
            restricted = copy.copy(restricted)
            restricted.spec = replace(spec, transitions=transitions, sample=sample)
            restricted.structure = replace(structure, resets=[structure.resets[k] for k in order])
        return super().why_not_nested(restricted)

    def transition_named(self, key: object) -> str:
        return name_of(cast(TransitionKey, key), self.spec.routes)

    def as_reported(self, estimate: Estimate) -> Floats:
        """The parameters, with NaN for a band without exposure."""
        unknown = np.isnan(estimate.at_limits(self.spec.coordinates.names)) & self.is_closed_form
        return np.where(unknown, np.nan, estimate.params)

    def working(self, params: Params, name: str = "params") -> Floats:
        """The working parameters. A band without exposure may be NaN, as it changes nothing."""
        size = len(self.spec.coordinates.names)
        if self.is_closed_form and not isinstance(params, Mapping) and np.shape(params) == (size,):
            params = params.fillna(0.0) if hasattr(params, "fillna") else np.nan_to_num(params)
        return super().working(params, name)
