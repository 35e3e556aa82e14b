"""Imputation that is compatible with the fitted model (Bartlett et al. 2015).

Each iteration draws the parameters given the completed data, and then each missing value from its
covariate model times its own unit's likelihood, by Metropolis steps that propose from the former.
The parameters are drawn by refitting under random weights (Newton and Raftery 1994), which also
holds at a boundary, with sampling weights and with clusters.

Variables that come after entry add to the likelihood: see ``_stages`` and ``_changes``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats, Ints
from semicompreg.data.formula._covariates import Part
from semicompreg.data.samples._sample import Sample
from semicompreg.fitter._fitter import Fitter
from semicompreg.imputation._changes import Change, FittedChange
from semicompreg.imputation._clusters import tempering
from semicompreg.imputation._courses import person_of_rows
from semicompreg.imputation._covariate_models import Variable
from semicompreg.imputation._stages import Conditional, Stage, conditional
from semicompreg.likelihood._equation import Equation
from semicompreg.optimize._newton import is_finite

#: Metropolis steps for each value in each iteration.
_STEPS = 3
#: The values that are drawn for a cluster in each iteration, of which one is chosen.
_CANDIDATES = 15
#: A last Newton step this short is not checked. The draws' own spread is far above its error.
_SETTLED = 0.15


class State(NamedTuple):
    """Where a chain is: the completed data, and the working parameters."""

    #: Each incomplete variable, for each of its owners.
    values: Mapping[str, Floats]
    sample: Sample
    working: Floats


class _Target(NamedTuple):
    """What one variable is drawn from, for the people of one stage."""

    variable: Variable
    conditional: Conditional
    changes: Sequence[FittedChange]
    #: Whether the variable is in these people's likelihood.
    acts: bool


def people_of_parts(sample: Sample) -> list[Ints]:
    """For each part, the person of each of its rows."""
    person = np.full(len(sample.table.index), -1)
    person[sample.rows] = person_of_rows(sample)
    return [person[sample.table.index.get_indexer(part.frame.index)] for part in sample.parts]


def unit_of_people(sample: Sample) -> Ints:
    """Each person's unit of the likelihood."""
    person = person_of_rows(sample)
    units = np.empty(person.max() + 1, dtype=int)
    units[person] = sample.unit_of_row
    return units


@dataclass(frozen=True)
class ImputationChain:
    #: Its likelihood must have a term for each unit.
    fitter: Fitter[Equation]
    variables: Sequence[Variable]
    stages: Sequence[Stage]
    changes: Sequence[Change]
    #: Each unit's cluster, if there are any.
    clusters: Ints | None

    @cached_property
    def _people(self) -> list[Ints]:
        return people_of_parts(self.fitter.spec.rows)

    @cached_property
    def _units(self) -> Ints:
        return unit_of_people(self.fitter.spec.rows)

    def _with_designs_for(
        self, sample: Sample, variable: Variable, values: Floats, owners: Ints
    ) -> Sample:
        """The sample, with these owners' rows of the designs rebuilt from the variable's values."""
        chosen = np.isin(variable.owner, owners)
        by_person = variable.shown(values)
        # Transitions may share a part, which is then rebuilt only once.
        rebuilt = {}
        for part, person in zip(sample.parts, self._people, strict=True):
            if id(part) in rebuilt or variable.name not in part.frame:
                continue
            frame = part.frame.copy(deep=False)
            frame[variable.name] = by_person[person]
            matrix = part.matrix.copy()
            rows = np.flatnonzero(chosen[person] & ~np.isnan(matrix.sum(axis=1)))
            if len(rows):
                matrix[rows] = part.design.apply(frame.iloc[rows])
            rebuilt[id(part)] = Part(part.design, frame, matrix)
        return replace(sample, parts=[rebuilt.get(id(part), part) for part in sample.parts])

    def completed(self, sample: Sample, values: Mapping[str, Floats]) -> Sample:
        """The sample, with these values in all the gaps."""
        for variable in self.variables:
            owners = variable.owner[variable.gaps]
            sample = self._with_designs_for(sample, variable, values[variable.name], owners)
        return sample

    def run(
        self, state: State, iterations: int, rng: np.random.Generator
    ) -> tuple[State, pd.DataFrame]:
        """The last state, and a trace of the imputed values and their coefficients."""
        trace = []
        for _ in range(iterations):
            state = self._iterate(state, rng)
            params = self.fitter.spec.coordinates.to_user(state.working).value
            row: dict[str, float] = {}
            for variable in self.variables:
                row |= variable.describe(state.values[variable.name])
            row |= {name: params[j] for name, j in self._traced_coefficients.items()}
            trace.append(row)
        return state, pd.DataFrame(trace, pd.RangeIndex(1, iterations + 1, name="iteration"))

    @cached_property
    def _traced_coefficients(self) -> dict[str, int]:
        """The position of each coefficient whose term uses an incomplete variable."""
        spec = self.fitter.spec
        incomplete = {variable.name for variable in self.variables}
        names = []
        for transition in spec.transitions:
            for term, used in transition.design.term_variables().items():
                if used & incomplete:
                    columns = transition.design.terms.get(term, [])
                    names += [transition.coefficient_names[j] for j in columns]
        return {name: spec.coordinates.names.index(name) for name in names}

    def _iterate(self, state: State, rng: np.random.Generator) -> State:
        """Draw the parameters, and then each missing value, stage by stage."""
        problem = self.fitter.on(state.sample).problem
        multipliers = rng.exponential(size=len(problem.weights))
        if self.clusters is not None:
            multipliers = multipliers[self.clusters]
        unit_weights = problem.weights * multipliers
        maximum = problem.reweighted(unit_weights).maximize_from(
            state.working, 30, tolerance=1e-3, settled=_SETTLED
        )
        if maximum.converged and is_finite(maximum.at):
            state = state._replace(working=maximum.x)
        weights = unit_weights[self._units]
        changes = [change.fitted(self.stages, state.values, weights) for change in self.changes]
        for position, stage in enumerate(self.stages):
            for variable in stage.incomplete:
                missing = self._to_impute(variable, stage)
                if not len(missing):
                    continue
                distribution = conditional(self.stages, position, variable, state.values, weights)
                target = _Target(variable, distribution, changes, stage.acts)
                if variable.describes_clusters and stage.acts:
                    state = self._update_clusters(state, target, weights, rng)
                    continue
                # The members of a group share a likelihood, so they take turns.
                units = self._units[missing] if stage.acts else missing
                turn = pd.Series(missing).groupby(units).cumcount().to_numpy()
                for j in range(turn.max() + 1):
                    state = self._update(state, target, missing[turn == j], rng)
        return state

    def _to_impute(self, variable: Variable, stage: Stage) -> Ints:
        """The owners whose value this stage draws.

        A variable's first stage also takes the people who are in none of its stages.
        """
        stages = [other for other in self.stages if any(v is variable for v in other.incomplete)]
        people = stage.who
        if stage is stages[0]:
            people = people | ~np.any([other.who for other in stages], axis=0)
        return np.flatnonzero(variable.missing & (np.bincount(variable.owner, people) > 0))

    def _proposed(
        self, target: _Target, values: Floats, who: Ints, rng: np.random.Generator
    ) -> Floats:
        """The values with a new one for each of these owners, where that is within the bounds."""
        drawn = target.conditional.proposal.draw(who, rng)
        trial = values.copy()
        lowest, highest = target.variable.bounds
        trial[who] = np.where((lowest <= drawn) & (drawn <= highest), drawn, values[who])
        return trial

    def _update(self, state: State, target: _Target, who: Ints, rng: np.random.Generator) -> State:
        """Metropolis steps for people of whom no two share a likelihood."""

        def log_weight(trial: Floats) -> Floats:
            weight = target.conditional.log_weight(trial[who], who)
            if not target.acts:
                return weight
            of_units, of_changes = self._loglike(state, target, trial, who)
            return weight + of_units[self._units[who]] + of_changes[who]

        values = state.values[target.variable.name].copy()
        current = log_weight(values)
        for _ in range(_STEPS):
            trial = self._proposed(target, values, who, rng)
            proposed = log_weight(trial)
            accepted = np.log(rng.random(len(who))) < proposed - np.nan_to_num(current, nan=-np.inf)
            values[who[accepted]] = trial[who[accepted]]
            current = np.where(accepted, proposed, current)
        return self._with_values(state, target.variable, values, who)

    def _update_clusters(
        self, state: State, target: _Target, weights: Floats, rng: np.random.Generator
    ) -> State:
        """Each cluster keeps its value or takes one of several new ones, by their weights.

        A large cluster's likelihood is so sharp that it would turn down most single proposals.
        """
        variable = target.variable
        values = state.values[variable.name]
        clusters = np.arange(len(values))
        cluster_of_unit = np.empty(self._units.max() + 1, dtype=int)
        cluster_of_unit[self._units] = variable.owner
        drawn = [self._proposed(target, values, clusters, rng) for _ in range(_CANDIDATES)]
        candidates = np.array([values, *drawn])
        loglikes = np.empty(candidates.shape)
        for j, trial in enumerate(candidates):
            of_units, of_changes = self._loglike(state, target, trial, clusters)
            loglikes[j] = np.bincount(cluster_of_unit, of_units)
            loglikes[j] += np.bincount(variable.owner, of_changes)
        loglikes = np.where(np.isfinite(loglikes), loglikes, -1e300)
        log_weights = np.array(
            [target.conditional.log_weight(trial, clusters) for trial in candidates]
        )
        power = tempering(
            loglikes,
            log_weights,
            sizes=np.bincount(cluster_of_unit),
            known=~variable.missing,
            weights=np.bincount(variable.owner, weights) / np.bincount(variable.owner),
        )
        # The largest of log weights plus Gumbel noise is a draw in proportion to the weights.
        noisy = power * loglikes + log_weights + rng.gumbel(size=candidates.shape)
        values = np.where(variable.missing, candidates[noisy.argmax(axis=0), clusters], values)
        return self._with_values(state, variable, values, np.flatnonzero(variable.missing))

    def _with_values(self, state: State, variable: Variable, values: Floats, who: Ints) -> State:
        sample = self._with_designs_for(state.sample, variable, values, who)
        return State({**state.values, variable.name: values}, sample, state.working)

    def _loglike(
        self, state: State, target: _Target, trial: Floats, who: Ints
    ) -> tuple[Floats, Floats]:
        """Log-likelihoods with these owners at the trial values.

        The first is the model's, by unit. The second is that of the covariates' changes, by person.
        """
        state = self._with_values(state, target.variable, trial, who)
        problem, point = self.fitter.on(state.sample).problem_at(state.working)
        keep = np.zeros(len(problem.weights), dtype=bool)
        keep[self._units[np.isin(target.variable.owner, who)]] = True
        of_changes = np.zeros(len(self._units))
        for change in target.changes:
            of_changes += change.loglike(self.stages, state.values)
        return problem.likelihood.restricted(keep).values(point, len(keep)), of_changes
