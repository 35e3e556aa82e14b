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
    #: Those that have no gaps, as predictors.
    complete: Floats
    incomplete: Sequence[Variable]

    @property
    def acts(self) -> bool:
        """Whether the variables enter the likelihood of these people."""
        return bool(np.isfinite(self.acts_from).any())

    def predictors(self, values: Mapping[str, Floats], without: str | None = None) -> Floats:
        """The stage's variables, which are 0 for other people."""
        columns = [v.as_predictors(values[v.name]) for v in self.incomplete if v.name != without]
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

    ``states`` has those in which each covariate acts, and the other variables are auxiliary.
    ``at_entry`` has predictors for the time and state of entry, and ``last_values`` for where any
    covariates that change ended.
    """
    size = courses.size
    everyone, never = np.ones(size, dtype=bool), np.full(size, np.inf)

    def stage(names: Sequence[str], who: Mask, acts_from: Floats, outcomes: Floats) -> Stage:
        columns = [as_predictors(complete[name]) for name in names if name in complete]
        columns += [_normal_scores(complete[name], who) for name in names if name in complete]
        variables = [incomplete[name] for name in names if name in incomplete]
        return Stage(
            who, acts_from, outcomes, np.hstack([np.empty((size, 0)), *columns]), variables
        )

    def differs(name: str, who: Mask) -> bool:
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

    first = stage(baseline, everyone, np.zeros(size), np.empty((size, 0)))
    stages, unused = [first._replace(complete=np.hstack([at_entry, first.complete]))], []
    all_outcomes = np.hstack([courses.summaries(), last_values])
    times = {acting: courses.time_to_reach(acting) for acting in later}
    for acting in sorted(later, key=lambda acting: np.isinf(times[acting]).sum()):
        reached, waits = np.isfinite(times[acting]), times[acting]
        stages.append(stage(later[acting], reached, waits, courses.summaries(until=waits)))
        # Of those who never got there, a value is like an auxiliary one, unless it is a mere code.
        if names := [name for name in later[acting] if differs(name, ~reached)]:
            unused.append(stage(names, ~reached, never, all_outcomes))
    stages += unused
    if auxiliary := [name for name in (*complete, *incomplete) if name not in states]:
        stages.append(stage(auxiliary, everyone, never, all_outcomes))
    return stages


class Evidence(NamedTuple):
    """What a later stage says of a variable."""

    #: The owners whom it concerns.
    owners: Mask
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


def _has_room(variable: Variable, who: Mask, predictors: Floats) -> bool:
    """Whether enough of these people's values are known for a regression on the predictors."""
    known = len(np.unique(variable.owner[who & ~variable.gaps]))
    return known > 0 and known >= int(np.count_nonzero(np.ptp(predictors[who], axis=0))) + _SPARE


def conditional(
    stages: Sequence[Stage],
    position: int,
    variable: Variable,
    values: Mapping[str, Floats],
    weights: Floats,
) -> Conditional:
    """For a variable of the stage at this position, from regressions under these weights."""
    name, stage = variable.name, stages[position]

    def fitted(predictors: Floats, who: Mask) -> Regression:
        return variable.fitted(values[name], predictors, weights * who)

    known = np.hstack(
        [_known_before(stages, position, values, name), stage.predictors(values, name)]
    )
    prior, evidence, richest = fitted(known, stage.who), [], known
    for later in range(position + 1, len(stages) if stage.acts else 0):
        who = stage.who & stages[later].who
        before = _known_before(stages, later, values, name)
        after = np.hstack([before, stages[later].predictors(values, name)])
        if _has_room(variable, who, after):
            owners = np.bincount(variable.owner, who) > 0
            evidence.append(Evidence(owners, fitted(before, who), fitted(after, who)))
            richest = after
    return Conditional(prior, evidence, fitted(richest, stage.who) if evidence else prior)


def refuse_too_few(stages: Sequence[Stage], has_auxiliary: bool) -> None:
    """Refuse a variable of entry whose regression has about as many predictors as known values."""
    values = {v.name: v.start for stage in stages for v in stage.incomplete}
    position = len(stages) - 1 if has_auxiliary else 0
    for variable in stages[0].incomplete:
        before = _known_before(stages, position, values, variable.name)
        predictors = np.hstack([before, stages[position].predictors(values, variable.name)])
        if variable.missing.any() and not _has_room(variable, stages[0].who, predictors):
            unit = "clusters" if variable.describes_clusters else "subjects"
            raise DataError(
                f"{variable.name} is known for only {np.sum(~variable.missing):,} {unit}, which "
                "is too few to learn how it goes with the other variables. Use fewer covariates "
                "or auxiliary columns, or fit the complete cases."
            )
