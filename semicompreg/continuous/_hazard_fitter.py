"""The fitter of every model of hazards. A ``Structure`` and a ``FrailtyAction`` say which."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import ceil
from typing import Self

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._states import StateGraph
from semicompreg._util._exceptions import BoundaryWarning, DataWarning, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Params, Saved
from semicompreg.continuous._accelerated import check_rows, undetermined_shapes
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._anonymous import (
    choose_runs,
    coarsened,
    events_of_jumps,
    rounded,
    with_few_at_risk,
)
from semicompreg.continuous._life_table import why_tables_differ
from semicompreg.continuous._placement import baseline_forms, place_transitions, read_forms, tally
from semicompreg.continuous._slight_excess import simpler_where_slight
from semicompreg.continuous._small_strata import completed_sandwich
from semicompreg.continuous._structure import Level, Structure
from semicompreg.continuous._thin_starts import smooth_where_thin
from semicompreg.continuous.partitioned._interfaces import PartitionedRows
from semicompreg.data.samples._inputs import Source
from semicompreg.data.samples._notes import naming_losses
from semicompreg.data.samples._roles import Roles
from semicompreg.data.samples._sample import Sample
from semicompreg.fitter._fitter import Fitter, RunSearch
from semicompreg.fitter._row_counts import RowCounts
from semicompreg.fitting._boundaries import describe_boundaries, describe_empty_levels
from semicompreg.fitting._covariance import Covariance, Estimator
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._failure import describe_failure, far_origin, few_events
from semicompreg.fitting._joined_jumps import JumpEvents
from semicompreg.fitting._jump_errors import Edges
from semicompreg.fitting._limits import (
    MAX_LEVEL,
    MAX_NODES,
    QUADRATURE_ERROR,
    check_nodes,
)
from semicompreg.fitting._pitfalls import (
    coarse_ties,
    describe_rough_integrals,
    rough_timing,
    runaway_steps,
    thin_risk_sets,
)
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import SearchResult
from semicompreg.fitting._smoothing import Smoothing, survey_penalties
from semicompreg.fitting._specification import Specification
from semicompreg.frailties._base import make_frailty
from semicompreg.hazards._base import Baseline, Baselines, make_baseline
from semicompreg.hazards._cox import Cox, Steps, StepsKey
from semicompreg.hazards._follow_up import joined_follow_up
from semicompreg.hazards._piecewise import Piecewise
from semicompreg.hazards._smooth import Smooth
from semicompreg.inference._likelihood_ratio import paired_designs, why_not_nested
from semicompreg.inference._score_tests import Fitted
from semicompreg.likelihood._assembly import at_onsets
from semicompreg.likelihood._blocks import with_theta
from semicompreg.likelihood._paths import Paths
from semicompreg.likelihood._penalty import Penalty, penalties_of_terms, penalty_on
from semicompreg.likelihood._transition import Transition

#: The error for each subject that coarse integrals may usually have.
_COARSE_ERROR = 1e-3

#: With more, the observed paths are built again when they are needed, which a fit does not do.
_MANY_ROWS = 400_000


class HazardFitter(Fitter[Transition]):
    chosen_penalties: tuple[str, ...] = ("smoothing", "survey")
    #: The search by which the penalties were chosen, if they were chosen on these rows.
    survey: SearchResult | None = None

    def __init__(
        self, spec: Specification[Transition], structure: Structure, action: FrailtyAction
    ) -> None:
        super().__init__(spec)
        self.structure = structure
        self.action = action
        self.search_type = action.search_type
        self.optimizers = action.optimizers
        self.level: Level = 0
        #: Where the rows are, if they are in the partitions of a Dask frame.
        self.remote: PartitionedRows | None = None

    @classmethod
    def place(
        cls,
        sample: Sample,
        source: Source,
        structure: Structure,
        action: FrailtyAction,
        baseline: Baselines,
    ) -> Self:
        """Fit each baseline's knots and each design's scaling to the sample."""
        with blockwise(), naming_losses(sample.notes):
            forms = read_forms(structure, baseline)
            if any(isinstance(form, Cox) for form in forms.values()):
                structure.check_unspecified(sample)
            paths = structure.plain_paths(sample)
            designs = [part.design for part in sample.parts]
            tallies = tally(sample, structure, paths)
            units = float(sample.unit_counts.sum())
            baseline, changes = smooth_where_thin(baseline, structure, tallies, units)
            baseline, simplified = simpler_where_slight(baseline, structure, sample, paths)
            transitions = place_transitions(structure, action, baseline, designs, tallies)
            check_rows(transitions, sample, paths, structure)
            coordinates = action.coordinates(transitions, make_frailty(structure.frailty))
            fitter = cls(
                Specification.of(transitions, coordinates, sample, source), structure, action
            )
            fitter.spec.notes.extend(changes + simplified)
            if len(sample.rows) < _MANY_ROWS:
                fitter.observed = paths
            if not structure.is_separable:
                check_nodes(structure.count_nodes(fitter.spec))
        return fitter

    @classmethod
    def from_state(cls, state: Saved, kind: type[Structure], action: FrailtyAction) -> Self:
        structure = kind.from_options(state["options"])
        transitions = [action.transition_type.from_state(saved) for saved in state["transitions"]]
        coordinates = action.coordinates(transitions, make_frailty(structure.frailty))
        fitter = cls(
            Specification.from_state(state, transitions, coordinates, kind.sample_type),
            structure,
            action,
        )
        fitter.grouping = state["grouping"]
        fitter.level = state["level"] if state["sample"] else 0
        if state["sample"] and transitions[0].followed is None:
            fitter._find_follow_up()
        return fitter.keeping_penalties(state.get("smoothing"))

    def _find_follow_up(self) -> None:
        """Work out each transition's follow-up from the rows, where a saved model lacks it."""
        sample, transitions = self.spec.rows, self.spec.transitions
        tallies = tally(sample, self.structure, self.observed)
        owners = [transition.owner(k) for k, transition in enumerate(transitions)]
        with_follow_up = []
        for transition, owner in zip(transitions, owners, strict=True):
            sharing = [part.followed for j, part in enumerate(tallies) if owners[j] == owner]
            with_follow_up.append(replace(transition, followed=joined_follow_up(sharing)))
        self._use_transitions(with_follow_up)

    def _use_transitions(self, transitions: Sequence[Transition]) -> None:
        coordinates = self.action.coordinates(transitions, self.spec.distribution)
        self.spec = replace(self.spec, transitions=transitions, coordinates=coordinates)

    def runs_to_keep(self, steps: Mapping[StepsKey, Steps]) -> tuple[Edges, set[StepsKey]]:
        transitions, sample = self.spec.transitions, self.spec.sample
        if not steps:
            return {}, set()
        if sample is None:
            events = {key: JumpEvents.one_at_each(len(jumps.times)) for key, jumps in steps.items()}
            thin = set()
        else:
            events = events_of_jumps(transitions, steps, sample, self.observed)
            thin = with_few_at_risk(transitions, sample, self.observed)
        runs = choose_runs(transitions, events)
        return runs, thin | (steps.keys() - runs.keys())

    def coarsen(self, kept: Collection[StepsKey], hidden: Collection[StepsKey]) -> None:
        windows = [t.window for t in self.spec.transitions]
        last = self.structure.last_time
        span = max(window.last - window.first for window in windows) or last
        self._use_transitions(coarsened(self.spec.transitions, kept, hidden))
        self.structure = replace(self.structure, last_time=rounded(last, span, ceil))

    def state(self) -> Saved:
        return {**super().state(), "grouping": self.grouping, "level": self.level}

    def afresh(self, sample: Sample) -> Self:
        return type(self)(
            replace(self.spec, sample=sample, pilot=None), self.structure, self.action
        )

    def with_unit_terms(self) -> Self:
        """Each Cox baseline becomes constant in up to 20 bands, of about 15 events or more."""
        if not self.spec.has_jumps:
            return self
        forms = baseline_forms(self.spec.transitions)
        for t, events in zip(self.spec.transitions, self.observed.events, strict=True):
            count = int(np.clip(len(events.time) // (15 * max(len(t.strata), 1)), 1, 20))
            cuts = np.unique(np.quantile(events.time, np.arange(1, count) / count, method="lower"))
            banded = Piecewise(cuts[cuts < events.time.max()].tolist())
            if t.has_jumps and not t.source:
                forms[t.name] = banded
        return self.with_baselines(forms)

    def bare(self) -> Self:
        """A copy with no rows and no way to them, to be sent to a worker."""
        twin = type(self)(replace(self.spec, sample=None, pilot=None), self.structure, self.action)
        twin.level = self.level if isinstance(self.level, int) else 0
        return twin.keeping_penalties(vars(self).get("smoothing"))

    def in_partition(self, sample: Sample) -> Self:
        """The fitter of one partition's rows. It keeps no chunks, as each pass makes a new one."""
        twin = self.bare()
        twin.spec = replace(twin.spec, sample=sample)
        twin.unpenalised = self.action.problem(twin.spec, self.structure, twin.level, 0)
        return twin

    def read_what_is_saved(self) -> None:
        """Ask a Dask frame's partitions for all that a file holds, since a cluster may close."""
        self.state()

    @property
    def can_read_rows(self) -> bool:
        return self.spec.has_data and not (self.remote and self.remote.is_closed)

    def estimator(self, cov_type: str | None, cov_kwds: Mapping[str, object] | None) -> Estimator:
        if self.remote:
            return self.remote.estimator(self, cov_type, cov_kwds)
        usual = super().estimator(cov_type, cov_kwds)
        if not any(t.has_jumps and t.strata for t in self.spec.transitions):
            return usual

        def completed(bread: Floats, params: Floats) -> Covariance:
            covariance = usual(bread, params)
            if covariance.kind == "nonrobust" or covariance.is_jackknife:
                return covariance
            influences = self.estimating_scores(params) @ bread
            return completed_sandwich(self.spec, self.observed, covariance, influences)

        return completed

    def with_baselines(self, baselines: Baselines) -> Self:
        spec = self.spec
        if spec.constraints:
            raise ValueError("This changes the baselines, so it needs a fit without constraints.")
        twin = self.place(spec.rows, spec.source, self.structure, self.action, baselines)
        twin.spec = replace(twin.spec, notes=spec.notes, roles=spec.roles)
        return twin

    def on_clocks_of(self, other: Self) -> Self:
        """This model on the other's clocks, if the data chose those that differ; else itself."""
        spec = self.spec
        structure = self.structure.with_clocks_of(other.structure)
        moved = [
            t.name
            for k, t in enumerate(spec.transitions)
            if structure.all_clocks.get(k) != self.structure.all_clocks.get(k)
        ]
        if not moved or spec.sample is None or not self.structure.clock_margins.keys() >= {*moved}:
            return self
        forms = baseline_forms(spec.transitions)
        theirs = {t.name: t.baseline for t in other.spec.transitions}
        for t in spec.transitions:
            # Knots follow the clock, and so does whether a Cox baseline is kept.
            kinds = {t.baseline._name, theirs.get(t.name, t.baseline)._name}
            follows = (t.name in moved and len(kinds) == 1) or kinds == {"cox", "smooth"}
            if follows and not t.source:
                forms[t.name] = theirs[t.name]
        return self._placed_again(structure, forms)

    @property
    def is_undecided(self) -> bool:
        return bool(self.structure.close_rivals)

    def on_close_clocks(self) -> list[Self]:
        if self.spec.sample is None:
            return []
        rivals = []
        for name, baseline in self.structure.close_rivals.items():
            forms = baseline_forms(self.spec.transitions)
            if isinstance(forms[name], Baseline):
                forms[name] = make_baseline(**baseline)
            rivals.append(self._placed_again(self.structure.with_other_clock(name), forms))
        return rivals

    def _placed_again(self, structure: Structure, forms: dict[str, Baseline | str]) -> Self:
        spec = self.spec
        structure = replace(structure, close_rivals={})
        twin = self.place(spec.rows, spec.source, structure, self.action, forms)
        return twin.with_only_constraints(spec.constraints) if spec.constraints else twin

    @property
    def settled(self) -> Saved:
        settled = super().settled | {"level": self.level}
        settled.pop("survey", None)  # the other fitter may have other constraints
        return settled

    def check_determined(self) -> None:
        """Refuse loadings that rest on nothing but the freedom of the baselines.

        A subject has at most two events. Without groups, the likelihood then has peaks far from
        the truth whose errors are small. A constraint on a loading supplies what the data lack.
        """
        spec = self.spec
        loadings = np.isin(spec.coordinates.names, spec.coordinates.loadings)
        if not loadings.any() or spec.rows.has_groups:
            return
        if spec.constraints is not None and spec.constraints.rows[:, loadings].any():
            return
        features = {
            Feature.UNGROUPED_LOADINGS: True,
            Feature.SPLINE_BASELINE: any(t.baseline._is_spline for t in spec.transitions),
            Feature.NO_COVARIATES: not spec.n_coefficients,
        }
        check_together(in_use(features))

    @property
    def settled_options(self) -> Saved:
        return {"clock": self.structure.clock_option}

    @property
    def graph(self) -> StateGraph:
        return self.structure.graph

    @property
    def attributes(self) -> Saved:
        return self.structure.options | self.action.options

    @cached_property
    def observed(self) -> Paths:
        return self.structure.plain_paths(self.spec.rows)

    @cached_property
    def matrices(self) -> list[Floats]:
        """The designs, with ``onset()`` as it is in the observed paths."""
        sample = self.spec.rows
        matrices = []
        for k, transition in enumerate(self.spec.transitions):
            part = sample.parts[k]
            matrix = part.matrix
            if transition.design.onsets:
                path, row = self.observed.spells[k][:2]
                onsets = self.structure.entered(sample, k, self.observed, path, row)
                matrix = matrix.copy()
                matrix[row] = at_onsets(transition, part.frame, row, onsets)
            matrices.append(matrix)
        return matrices

    def counts_by_row(self, k: int) -> RowCounts:
        self.check_allows(Feature.COUNTS)
        self.structure.require_paths()
        sample, spells = self.spec.rows, self.observed.spells[k]
        size = len(sample.rows)
        return RowCounts(
            rows=slice(None),
            matrix=self.matrices[k],
            events=1.0 * np.bincount(self.observed.events[k].row, minlength=size),
            time=1.0 * np.bincount(spells.row, spells.stop - spells.start, size),
            counts=sample.counts,
            weights=sample.total_weights,
            person=sample.person_of_row if sample.has_groups else sample.subject_of_row,
        )

    @cached_property
    def grouping(self) -> tuple[int, str] | None:
        """The number of groups and a digest of who is in them; None without groups."""
        if self.spec.sample is None:
            return None
        sample = self.spec.sample.people
        if sample.groups is None or not (sample.has_groups or self.spec.distribution):
            return None
        return len(sample.groups.labels), sample.digest(pd.factorize(sample.groups.codes)[0])

    @cached_property
    def fingerprint(self) -> str:
        people = self.spec.rows.people
        return people.digest(people.total_weights)

    @cached_property
    def unpenalised(self) -> Problem:
        if self.remote:
            return self.under_constraints(self.remote.problem(self))
        return self.under_constraints(self.action.problem(self.spec, self.structure, self.level))

    @cached_property
    def penalties(self) -> list[Penalty]:
        coordinates = self.spec.coordinates
        penalties = []
        for t in self.spec.transitions:
            if isinstance(t.baseline, Smooth) and t.hazard.roughness is not None:
                penalty = penalty_on(
                    f"{t.name}.baseline",
                    names=t.baseline_names,
                    rows=t.hazard.roughness,
                    coordinates=coordinates,
                    given=t.baseline.penalty,
                )
                penalties.append(penalty._replace(prior_power=t.baseline._prior_power))
            penalties += penalties_of_terms(t, coordinates)
        return penalties

    @cached_property
    def smoothing(self) -> Smoothing:
        if not self.penalties:
            return Smoothing(np.empty(0))
        true, coarse = self.unpenalised, self._coarse()
        if coarse is not None:
            smoothing, survey = survey_penalties(coarse, self.penalties, self.spec.census)
            # A search can find a false peak, at a spike that falls between the coarse nodes.
            if survey is not None and self._is_near(
                *(self._log_likelihood(problem, survey.best.x) for problem in (true, coarse))
            ):
                self.survey = survey
                return smoothing
        smoothing, self.survey = survey_penalties(true, self.penalties, self.spec.census)
        return smoothing

    def _log_likelihood(self, problem: Problem, working: Floats) -> float:
        if self.remote:  # the workers give only whole passes
            return problem.objective(working).value
        values = problem.likelihood.values(working, problem.size)
        return float(values @ problem.weights / problem.scale)

    def _is_near(self, value: float, by_coarse_rule: float) -> bool:
        """Whether coarse integrals got the objective about right, and so misled no search."""
        return abs(value - by_coarse_rule) < 1 + _COARSE_ERROR * self.spec.census.units

    def _coarse(self) -> Problem | None:
        """The problem without penalties, if it has integrals that can be coarser for a choice."""
        if not self.structure.coarse_level or not self._is_approximate:
            return None
        twin = copy.copy(self)
        vars(twin).pop("unpenalised", None)
        twin.level = self.structure.coarse_level
        return twin.unpenalised

    @property
    def _is_approximate(self) -> bool:
        """Whether a higher level makes the likelihood more accurate."""
        return self.remote.has_unseen if self.remote else self.structure.is_approximate(self.spec)

    def problem_at(self, working: Floats) -> tuple[Problem, Floats]:
        return self.action.within(self.unpenalised, working)

    def find_roles(self, arguments: Sequence[str] | None) -> Roles:
        return self.structure.roles(self.spec.rows, arguments)

    def start(self, start_params: Params | None) -> Floats | None:
        if start_params is None:
            return super().start(None)
        working = self.working(start_params, "start_params")
        valid = self.action.is_valid_start(self.spec.coordinates, working)
        return super().start(start_params) if valid else None

    def maximize(self, run: RunSearch, start: Floats | None) -> tuple[SearchResult, list[str]]:
        """Search, and again with finer quadrature for as long as that changes the likelihood."""
        found = run(start, self._survey_from(start))
        failures = 0
        while self._is_approximate and np.isfinite(found.best.at.value):
            if not found.best.converged:
                failures += 1
            if failures > 1:  # so the quadrature is not why the search fails
                break
            top = self._top_of(found)
            error, level = self._finer(top)
            if level is None:
                break
            whole = not self.structure.is_separable
            if np.max(level) > MAX_LEVEL or (
                whole and self.structure.count_nodes(self.spec, level) > MAX_NODES
            ):
                return found, [describe_rough_integrals(error)]
            self.level = level
            del self.unpenalised
            found = run(top, found)
        transitions = self.spec.transitions
        if not any(t.timing.terms for t in transitions):
            return found, []
        in_memory = self.pilot if self.remote else self
        return found, rough_timing(transitions, in_memory.matrices, found.best.x)

    def _survey_from(self, start: Floats | None) -> SearchResult | None:
        """The search that chose the penalties, if it is where this start came from."""
        return self.survey if start is not None and start is self.smoothing.start else None

    def _top_of(self, found: SearchResult) -> Floats:
        """All the working parameters at a maximum, which may be that of the fit without frailty."""
        top = found.best.x
        return top if len(top) == len(self.spec.coordinates.names) else with_theta(top, 0.0)

    def _finer(self, working: Floats) -> tuple[float, Level | None]:
        """The error of the quadrature, and the levels to go on with if it is too large."""
        size, scale = self.unpenalised.size, self.unpenalised.scale
        allowed = QUADRATURE_ERROR * max(self.spec.nobs if self.grouping else size, 1000) * scale
        if self.remote:
            by_partition = self.remote.each(
                self, lambda part: part.quadrature_errors(working).sum(), "Integrals"
            )
            error = sum(by_partition)
            return error / scale, self.level + 1 if error > allowed else None
        errors = self.quadrature_errors(working)
        # Those who are left as they are have at most half of what is allowed.
        level = self.level + (errors > allowed / (2 * size))[self.spec.rows.people.unit_of_row]
        return errors.sum() / scale, level if errors.sum() > allowed else None

    def quadrature_errors(self, working: Floats) -> Floats:
        """How far each unit's weighted log-likelihood moves under a rule with twice the nodes."""
        values = []
        finer = self.action.problem(self.spec, self.structure, self.level + 1, 0)
        for problem in (self.unpenalised, finer):
            reduced, point = self.action.within(problem, working)
            values.append(reduced.likelihood.values(point, len(reduced.weights)) * reduced.weights)
        return np.abs(values[0] - values[1])

    def estimate_from(self, problem: Problem, found: SearchResult) -> Estimate:
        return self.with_priors(self.action.estimate(problem, found), problem, found)

    def report_boundaries(self, estimate: Estimate) -> list[str]:
        sentences = describe_boundaries(
            estimate, self.spec.transitions, self.empty_levels, self.spec.is_excess_hazard
        )
        alarming, ordinary = self.action.frailty_boundaries(self.spec, estimate)
        spec = self.spec
        sentences += undetermined_shapes(spec, estimate)
        ties = []
        if spec.has_jumps and spec.distribution:
            alarming = alarming + runaway_steps(spec.transitions, estimate.steps or {})
            counts, units = spec.rows.counts, spec.rows.unit_counts.sum()
            ties = coarse_ties(spec.transitions, self.observed, counts, units)
            events = sum(counts[moves.row].sum() for moves in self.observed.events)
            clocks = self.structure.clocks
            ordinary = ordinary + thin_risk_sets(spec.transitions, clocks, events, units)
        lost = {name for name, limit in estimate.limits.items() if not np.isfinite(limit)}
        lost -= estimate.vanished | {"log_theta", "log_frailty_mean"}
        if lost or estimate.limits.get("log_theta") == np.inf:
            if spec.distribution and not spec.has_jumps:
                alarming = alarming + far_origin(spec.transitions[0], self.structure.frailty_at)
            alarming = alarming + self.offer_priors()
        if sentences + alarming:
            warn(" ".join(sentences + alarming), BoundaryWarning)
        if ties:
            warn(ties[0], DataWarning)
        return sentences + alarming + ties + ordinary + few_events(self.spec.transitions)

    def explain_failure(self, found: SearchResult) -> str:
        origin = far_origin(self.spec.transitions[0], self.structure.frailty_at)
        causes = map(self.empty_levels, range(len(self.spec.transitions)))
        facts = [f"{cause}." for cause in causes if cause]
        if self.spec.expected:
            facts.append("An excess hazard has no shape where smr() finds hardly any excess.")
        return describe_failure(self.spec.coordinates, found, facts, origin)

    def empty_levels(self, k: int) -> str | None:
        """Words for any levels without events in transition k."""
        if self.remote:
            return self.remote.empty_levels(self, k)
        matrix, rows = self.spec.rows.parts[k].matrix, self.observed.events[k].row
        return describe_empty_levels(self.spec.transitions[k], matrix, rows)

    @blockwise()
    def steps(self, working: Floats) -> Mapping[StepsKey, Steps]:
        if not self.spec.has_jumps:
            return {}
        problem, point = self.problem_at(working)
        assert problem.likelihood.jumps is not None
        return problem.likelihood.jumps.steps(point)

    def typical_frailty(self, params: Floats) -> float:
        return self.action.typical_frailty(self.spec.coordinates, self.working(params))

    def posterior_frailty(self, params: Floats) -> tuple[Floats, Floats]:
        """Each unit's mean and variance."""
        problem, point = self.problem_at(self.working(params))
        size = len(problem.weights)
        if problem.coordinates.frailty is None:
            return np.full(size, self.typical_frailty(params)), np.zeros(size)
        return problem.likelihood.posterior_frailty(point, size)

    def for_score_tests(self, estimate: Estimate, most_paths: float = np.inf) -> Fitted:
        """The fit as score tests need it: beyond ``most_paths``, on a random share of the units."""
        self.structure.require_paths()
        if not estimate.converged:
            raise ValueError("A test inside the model needs a fit that converged.")
        problem, working = self.problem_at(self.working(estimate.params))
        sample, distribution = self.spec.rows, problem.coordinates.frailty
        size = len(problem.weights)
        nodes = self.structure.count_nodes(self.spec, self.level)
        subjects = max(size, len(sample.members[0])) if sample.has_groups else size
        chance = most_paths / (subjects + nodes)
        keep = np.random.default_rng(0).random(size) < chance if chance < 1 else None
        check_nodes(int(min(nodes, most_paths)))
        matrices, paths, entered = self.structure.expanded(
            self.spec, self.action.is_frail(distribution), self.level, keep
        )
        return Fitted(
            transitions=list(self.spec.transitions),
            matrices=matrices,
            paths=paths,
            keep=keep,
            weights=problem.weights,
            working=working,
            free=estimate.free_directions[: len(working)],
            entered=entered,
            likelihood=partial(self.action.likelihood, sample, self.structure, distribution),
            share=self.share,
            reads_rows=not self.structure.is_separable,
        )

    def why_not_nested(self, restricted: Self) -> str | None:
        full, small = self.structure, restricted.structure
        smaller = restricted.spec.transitions
        constant = [t.baseline._name == "exponential" and not t.timing.terms for t in smaller]
        reason = self.action.why_not_nested(restricted.action) if small.frailty else None
        if self.spec.coordinates.loadings and not small.frailty:
            return "loadings mean nothing without a frailty, so the test has no known distribution"
        reason = reason or full.why_not_nested(small, constant)
        reason = reason or why_tables_differ(self.spec, restricted.spec)
        if reason:
            return reason
        if small.frailty not in (None, full.frailty):
            return f"their frailties are {full.frailty} and {small.frailty}"
        if small.frailty and restricted.grouping != self.grouping:
            return "their frailties are shared by different groups"
        matrices = paired_designs(self.spec.sample, restricted.spec.sample)
        if full.rounded and matrices is None and self.spec.sample and restricted.spec.sample:
            return "their rounded times were placed differently. Fit both to the same data frame"
        return why_not_nested(self.spec.transitions, smaller, matrices)
