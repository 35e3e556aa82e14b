"""The order in which the variables come to be known, and what each says of the earlier ones.

A covariate of the ill, such as the stage at relapse, comes after the illness. An auxiliary column
is no part of the model, so it may tell of the outcome, and it comes last of all. Neither can be
a plain predictor of a missing x, or the outcome would count twice. Each multiplies the likelihood
by its own density given the past instead. As a function of x, that density is proportional to

    p(x | the past, the new variables) / p(x | the past)

so two regressions of x give it, whatever kind of variable the new ones are.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.imputation._courses import Courses
from semicompreg.imputation._covariate_models import (
    Regression,
    Variable,
    as_predictors,
    is_number,
)

#: A regression needs this many more people, or clusters, than it has predictors.
_SPARE = 5
_FEW_VALUES = 10


class Stage(NamedTuple):
    """Variables that some people come to have at one point. The arrays are by person."""

    who: Mask
    #: The time from entry at which they begin to act; infinite if they never do.
    acts_from: Floats
    #: Summaries of the outcomes that come before them.
    outcomes: Floats
    #: The variables that have no gaps, as predictors.
    complete: Floats
    incomplete: Sequence[Variable]

    @property
    def acts(self) -> bool:
        """Whether the variables enter the likelihood of these people."""
        return bool(np.isfinite(self.acts_from).any())

    def predictors(self, values: Mapping[str, Floats], without: str | None = None) -> Floats:
        """The stage's variables, which are 0 for other people."""
        columns = [
            variable.as_predictors(values[variable.name])
            for variable in self.incomplete
            if variable.name != without
        ]
        return np.hstack([self.complete, *columns]) * self.who[:, None]


def _normal_scores(column: pd.Series, who: Mask) -> Floats:
    """A second predictor for a measurement, which is linear in x however skewed its own scale is.

    It has no columns for a variable with few values.
    """
    if not is_number(column) or column[who].nunique() <= _FEW_VALUES:
        return np.empty((len(column), 0))
    ranks = column.where(who).rank().to_numpy(dtype=float, na_value=np.nan)
    return np.nan_to_num(ndtri(ranks / (np.count_nonzero(~np.isnan(ranks)) + 1)))[:, None]


def plan_stages(
    courses: Courses,
    at_entry: Floats,
    complete: Mapping[str, pd.Series],
    incomplete: Mapping[str, Variable],
    states: Mapping[str, frozenset[int]],
    last_values: Floats,
) -> list[Stage]:
    """The stages in order, of which the first is entry.

    ``states`` has the states in which each covariate acts. The other variables are auxiliary.
    ``at_entry`` has predictors for the time and state of entry, and ``last_values`` for where any
    covariates that change ended.
    """
    size = courses.size
    everyone = np.ones(size, dtype=bool)
    never = np.full(size, np.inf)

    def stage(names: Sequence[str], who: Mask, acts_from: Floats, outcomes: Floats) -> Stage:
        columns = [as_predictors(complete[name]) for name in names if name in complete]
        columns += [_normal_scores(complete[name], who) for name in names if name in complete]
        return Stage(
            who=who,
            acts_from=acts_from,
            outcomes=outcomes,
            complete=np.hstack([np.empty((size, 0)), *columns]),
            incomplete=[incomplete[name] for name in names if name in incomplete],
        )

    def differs(name: str, who: Mask) -> bool:
        """Whether these people have more than one known value of the variable."""
        if name in complete:
            return complete[name][who].nunique() > 1
        variable = incomplete[name]
        return len(np.unique(variable.start[variable.owner[who & ~variable.gaps]])) > 1

    baseline: list[str] = []
    later: dict[frozenset[int], list[str]] = {}
    for name, acting in states.items():
        waits = courses.time_to_reach(acting)
        of_clusters = name in incomplete and incomplete[name].describes_clusters
        if ((waits > 0) & (waits < np.inf)).any() and not of_clusters:
            later.setdefault(acting, []).append(name)
        else:
            baseline.append(name)

    first = stage(baseline, who=everyone, acts_from=np.zeros(size), outcomes=np.empty((size, 0)))
    stages = [first._replace(complete=np.hstack([at_entry, first.complete]))]
    never_acting = []
    all_outcomes = np.hstack([courses.summaries(), last_values])
    times = {acting: courses.time_to_reach(acting) for acting in later}
    # The states that more people reach come first.
    for acting in sorted(later, key=lambda acting: np.isinf(times[acting]).sum()):
        waits = times[acting]
        reached = np.isfinite(waits)
        outcomes = courses.summaries(until=waits)
        stages.append(stage(later[acting], who=reached, acts_from=waits, outcomes=outcomes))
        # Of those who never got there, a value is like an auxiliary one, unless it is a mere code.
        names = [name for name in later[acting] if differs(name, ~reached)]
        if names:
            never_acting.append(stage(names, who=~reached, acts_from=never, outcomes=all_outcomes))
    stages += never_acting
    auxiliary = [name for name in (*complete, *incomplete) if name not in states]
    if auxiliary:
        stages.append(stage(auxiliary, who=everyone, acts_from=never, outcomes=all_outcomes))
    return stages


class Evidence(NamedTuple):
    """What a later stage says of a variable."""

    #: The owners whom it concerns.
    owners: Mask
    #: The variable's regressions without that stage's variables, and with them.
    before: Regression
    after: Regression


class Conditional(NamedTuple):
    """A variable's distribution given all that is known, apart from the model's likelihood."""

    prior: Regression
    evidence: Sequence[Evidence]
    #: The regression that values are drawn from. ``log_weight`` corrects it.
    proposal: Regression

    def log_weight(self, values: Floats, who: Ints) -> Floats:
        """The logarithm of the distribution over the proposal, at these owners' values."""
        weight = self.prior.log_density(values, who) - self.proposal.log_density(values, who)
        for owners, before, after in self.evidence:
            weight += owners[who] * (
                after.log_density(values, who) - before.log_density(values, who)
            )
        return weight


def _known_before(
    stages: Sequence[Stage], position: int, values: Mapping[str, Floats], without: str
) -> Floats:
    """A constant, the earlier stages' variables, and the outcomes that precede this stage."""
    earlier = stages[:position]
    columns = [np.ones((len(stages[0].who), 1)), stages[position].outcomes]
    columns += [stage.predictors(values, without) for stage in earlier]
    columns += [stage.who[:, None] for stage in earlier if not stage.who.all()]
    return np.hstack(columns)


def _has_enough_known(variable: Variable, who: Mask, predictors: Floats) -> bool:
    """Whether enough of these people's values are known for a regression on the predictors."""
    known = len(np.unique(variable.owner[who & ~variable.gaps]))
    if not known:
        return False
    varying = int(np.count_nonzero(np.ptp(predictors[who], axis=0)))
    return known >= varying + _SPARE


def conditional(
    stages: Sequence[Stage],
    position: int,
    variable: Variable,
    values: Mapping[str, Floats],
    weights: Floats,
) -> Conditional:
    """The distribution of a variable of the stage at ``position``, under these weights."""
    name = variable.name
    stage = stages[position]

    def fitted(predictors: Floats, who: Mask) -> Regression:
        return variable.fitted(values[name], predictors, weights * who)

    known = np.hstack(
        [_known_before(stages, position, values, name), stage.predictors(values, name)]
    )
    prior = fitted(known, stage.who)
    if not stage.acts:
        return Conditional(prior=prior, evidence=[], proposal=prior)
    evidence = []
    richest = known
    for later in range(position + 1, len(stages)):
        who = stage.who & stages[later].who
        before = _known_before(stages, later, values, name)
        after = np.hstack([before, stages[later].predictors(values, name)])
        if _has_enough_known(variable, who, after):
            owners = np.bincount(variable.owner, who) > 0
            evidence.append(Evidence(owners, before=fitted(before, who), after=fitted(after, who)))
            richest = after
    proposal = fitted(richest, stage.who) if evidence else prior
    return Conditional(prior=prior, evidence=evidence, proposal=proposal)


def refuse_too_few(stages: Sequence[Stage], has_auxiliary: bool) -> None:
    """Refuse a variable of entry whose regression has about as many predictors as known values."""
    values = {variable.name: variable.start for stage in stages for variable in stage.incomplete}
    position = len(stages) - 1 if has_auxiliary else 0
    for variable in stages[0].incomplete:
        before = _known_before(stages, position, values, variable.name)
        predictors = np.hstack([before, stages[position].predictors(values, variable.name)])
        if variable.missing.any() and not _has_enough_known(variable, stages[0].who, predictors):
            unit = "clusters" if variable.describes_clusters else "subjects"
            raise DataError(
                f"{variable.name} is known for only {np.sum(~variable.missing):,} {unit}, which "
                "is too few to learn how it goes with the other variables. Use fewer covariates "
                "or auxiliary columns, or fit the complete cases."
            )
