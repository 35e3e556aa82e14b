"""Imputation that is compatible with the fitted model (Bartlett et al. 2015).

Each iteration draws the parameters given the completed data, and then each missing value from its
covariate model times its own unit's likelihood, by Metropolis steps that propose from the former.
The parameters are drawn by refitting under random weights (Newton and Raftery 1994), which also
holds at a boundary, with sampling weights and with clusters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._types import Floats, Ints
from semicompreg.base._method import Method
from semicompreg.base.imputation._covariate_models import Proposer, Variable
from semicompreg.data.formula._covariates import Part
from semicompreg.data.samples._sample import Sample
from semicompreg.likelihood._equation import Equation
from semicompreg.optimize._newton import is_finite

#: Metropolis steps for each value in each iteration.
_STEPS = 3
#: A last Newton step this short is taken on trust. The draws' own spread is far above its error.
_SETTLED = 0.15


class State(NamedTuple):
    #: Each incomplete variable, for every person.
    values: Mapping[str, Floats]
    sample: Sample
    working: Floats


def person_of_rows(sample: Sample) -> Ints:
    """Without groups, the unit of the likelihood is the person."""
    return sample.person_of_row if sample.has_groups else sample.unit_of_row


@dataclass(frozen=True)
class Chain:
    #: Its likelihood must have a term for each unit.
    method: Method[Equation]
    variables: Sequence[Variable]
    #: By person: a constant and the complete variables.
    predictors: Floats
    #: Each unit's cluster, if there are any.
    clusters: Ints | None

    @cached_property
    def _owners(self) -> list[Ints]:
        """For each part, the person of each of its rows."""
        sample = self.method.setup.rows
        person = np.full(len(sample.table.index), -1)
        person[sample.rows] = person_of_rows(sample)
        return [person[sample.table.index.get_indexer(part.frame.index)] for part in sample.parts]

    @cached_property
    def _units(self) -> Ints:
        sample, units = self.method.setup.rows, np.empty(len(self.predictors), dtype=int)
        units[person_of_rows(sample)] = sample.unit_of_row
        return units

    def changed(self, sample: Sample, variable: Variable, values: Floats, who: Ints) -> Sample:
        """With these people's designs made again from the variable's values."""
        chosen, parts = np.zeros(len(values), dtype=bool), {}
        chosen[who] = True
        for part, owner in zip(sample.parts, self._owners, strict=True):
            if id(part) in parts or variable.name not in part.frame:
                continue
            frame, matrix = part.frame.copy(deep=False), part.matrix.copy()
            frame[variable.name] = variable.shown(values[owner])
            if len(rows := np.flatnonzero(chosen[owner] & ~np.isnan(matrix.sum(axis=1)))):
                matrix[rows] = part.design.apply(frame.iloc[rows])
            parts[id(part)] = Part(part.design, frame, matrix)
        return replace(sample, parts=[parts.get(id(part), part) for part in sample.parts])

    def run(
        self, state: State, iterations: int, rng: np.random.Generator
    ) -> tuple[State, pd.DataFrame]:
        trace = []
        for _ in range(iterations):
            state = self._iterate(state, rng)
            params = self.method.setup.coordinates.to_user(state.working).value
            means = {
                k: v
                for own in self.variables
                for k, v in own.describe(state.values[own.name]).items()
            }
            trace.append(means | {name: params[j] for name, j in self._followed.items()})
        return state, pd.DataFrame(trace, pd.RangeIndex(1, iterations + 1, name="iteration"))

    @cached_property
    def _followed(self) -> dict[str, int]:
        """The coefficients of the terms that use an incomplete variable."""
        setup, incomplete = self.method.setup, {own.name for own in self.variables}
        names = [
            t.coefficient_names[j]
            for t in setup.transitions
            for term, used in t.design.term_variables().items()
            for j in t.design.terms.get(term, [])
            if used & incomplete
        ]
        return {name: setup.coordinates.names.index(name) for name in names}

    def _iterate(self, state: State, rng: np.random.Generator) -> State:
        problem = self.method.on(state.sample).problem
        chance = rng.exponential(size=len(problem.weights))
        weights = problem.weights * (chance if self.clusters is None else chance[self.clusters])
        drawn = problem.reweighted(weights).climb(
            state.working, 30, tolerance=1e-3, settled=_SETTLED
        )
        state = state._replace(
            working=drawn.x if drawn.converged and is_finite(drawn.at) else state.working
        )
        for variable in self.variables:
            others = [
                own.as_predictors(state.values[own.name])
                for own in self.variables
                if own is not variable
            ]
            predictors = np.hstack([self.predictors, *others])
            propose = variable.fitted(state.values[variable.name], predictors, weights[self._units])
            # The members of a group share a likelihood, so they take turns.
            missing = np.flatnonzero(variable.missing)
            turn = pd.Series(missing).groupby(self._units[missing]).cumcount().to_numpy()
            for j in range(turn.max() + 1):
                state = self._update(state, variable, missing[turn == j], propose, rng)
        return state

    def _update(
        self,
        state: State,
        variable: Variable,
        who: Ints,
        propose: Proposer,
        rng: np.random.Generator,
    ) -> State:
        values, (lowest, highest) = state.values[variable.name].copy(), variable.bounds
        used = any(variable.name in part.frame for part in state.sample.parts)
        now = self._loglike(state.sample, state.working, who) if used else np.zeros(len(who))
        for _ in range(_STEPS if used else 1):
            drawn, trial = propose(who, rng), values.copy()
            trial[who] = np.where((lowest <= drawn) & (drawn <= highest), drawn, values[who])
            sample = self.changed(state.sample, variable, trial, who)
            then = self._loglike(sample, state.working, who) if used else now
            accepted = np.log(rng.random(len(who))) < then - np.nan_to_num(now, nan=-np.inf)
            values[who[accepted]], now = trial[who[accepted]], np.where(accepted, then, now)
        sample = self.changed(state.sample, variable, values, who)
        return State({**state.values, variable.name: values}, sample, state.working)

    def _loglike(self, sample: Sample, working: Floats, who: Ints) -> Floats:
        """Of these people's units."""
        problem, point = self.method.on(sample).problem_at(working)
        keep = np.zeros(len(problem.weights), dtype=bool)
        keep[self._units[who]] = True
        return problem.likelihood.restricted(keep).values(point, len(keep))[self._units[who]]
