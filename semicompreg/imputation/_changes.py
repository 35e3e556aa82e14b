"""What the changes of a covariate, such as a treatment, say of the values that are missing.

If the sicker are treated sooner, being treated tells of a missing severity, and imputations that
ignore this leave the treatment confounded. So follow-up is cut into intervals, and the value at the
end of each has a regression on what was known at its start. The product of these densities
multiplies the likelihood, which takes the covariate as given.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats, Ints
from semicompreg.data.samples._period_sample import PeriodSample
from semicompreg.data.samples._periods import ALWAYS, Periods
from semicompreg.fitter._fitter import Fitter
from semicompreg.imputation._courses import Courses, person_of_rows
from semicompreg.imputation._covariate_models import as_predictors, is_number, standardised
from semicompreg.imputation._regressions import (
    fit_linear,
    fit_logistic,
    log_probabilities,
    normal_log_density,
)
from semicompreg.imputation._stages import Stage
from semicompreg.likelihood._equation import Equation

_MAX_INTERVALS = 20
#: A large cohort gets fewer intervals, so as to have about this many person-intervals.
_MAX_ROWS = 1_000_000
#: With at most this many values, a covariate has a regression for each value that it changes from.
_FEW_VALUES = 10
#: A regression needs this many rows whose outcome is not the most common one.
_FEW_CHANGES = 10
#: Times are shares of the longest follow-up, rounded to this many decimals.
_DECIMALS = 9


class ChangingRecords(NamedTuple):
    """The covariates that change, with a row for each period of a person in which none does."""

    #: In shares of the longest follow-up, from each person's entry.
    periods: Periods
    frame: pd.DataFrame

    def last_values(self) -> Floats:
        """Predictors by person, from the last row of each."""
        last = np.flatnonzero(np.diff(self.periods.subject, append=-1))
        columns = [as_predictors(column.iloc[last]) for _, column in self.frame.items()]
        return np.hstack([np.empty((len(last), 0)), *columns])


def _since_entry(courses: Courses, person: Ints, times: Floats) -> Floats:
    """Times since these people's entry, as shares of the longest follow-up."""
    longest = (courses.exit - courses.entry).max()
    return ((times - courses.entry[person]) / longest).round(_DECIMALS)


def _as_periods(courses: Courses, person: Ints, begins: Floats) -> Periods:
    """Periods from the times at which rows begin, which are in order of person and time."""
    is_first = np.diff(person, prepend=-1) != 0
    return Periods(
        person, np.where(is_first, ALWAYS, _since_entry(courses, person, begins).clip(0))
    )


def read_records(fitter: Fitter[Equation], courses: Courses) -> ChangingRecords:
    """The values of the covariates that change, from a sample of any model."""
    sample = fitter.spec.rows
    person = person_of_rows(sample)
    rows = np.arange(len(sample.rows))
    if isinstance(sample, PeriodSample):
        begins = sample.periods.begins
    elif (intervals := getattr(sample, "intervals", None)) is not None:  # in discrete time
        person = intervals.subject
        rows = intervals.record
        begins = np.asarray(fitter.attributes["partition"])[intervals.interval]
    else:
        begins = sample.histories.entry
    order = np.lexsort((begins, person))
    columns = {
        name: frame[name].array[rows[order]]
        for frame in sample.recorded
        for name in fitter.spec.roles.varying
        if name in frame
    }
    return ChangingRecords(
        _as_periods(courses, person[order], begins[order]), pd.DataFrame(columns)
    )


class _PersonIntervals(NamedTuple):
    """Person-intervals, for one covariate."""

    person: Ints
    interval: Ints
    #: The time from entry at which the new value is read, in the data's unit.
    time: Floats
    #: The records that hold at the interval's start, and at its end or the person's exit.
    before: Ints
    after: Ints
    #: The state at that end, and predictors for the state at the start and the time followed.
    state: Ints
    context: Floats


def _person_intervals(
    courses: Courses, records: ChangingRecords, change_times: Floats
) -> _PersonIntervals:
    """Follow-up cut into intervals that hold about equal numbers of changes.

    Changes at a few common times, as at visits, are read at those very times.
    """
    count = int(np.clip(_MAX_ROWS // courses.size, 5, _MAX_INTERVALS))
    starts = ends = np.unique(change_times)
    if len(starts) > count:
        levels = np.arange(count) / count
        starts = np.unique(np.quantile(change_times, levels, method="lower"))
        ends = np.append(starts[1:] - 0.1 ** (_DECIMALS + 1), change_times.max())
    followed = _since_entry(courses, np.arange(courses.size), courses.exit)
    person, interval = np.nonzero(followed[:, None] > starts)
    start = starts[interval]
    end = np.minimum(ends[interval], followed[person])
    width = (ends - starts)[interval]
    share = np.divide(end - start, width, out=np.ones(len(person)), where=width > 0)
    stays = _as_periods(courses, courses.person, courses.start)
    first_state = pd.Series(courses.state[stays.at(person, start)], dtype=object)
    return _PersonIntervals(
        person=person,
        interval=interval,
        time=(end + 0.1**_DECIMALS) * (courses.exit - courses.entry).max(),
        before=records.periods.at(person, start),
        after=records.periods.after(person, end),
        state=courses.state[stays.after(person, end)],
        context=np.column_stack([as_predictors(first_state), share, np.log(share + 1e-6)]),
    )


@dataclass(frozen=True)
class Change:
    """One regression of new values on the past. The arrays are by person-interval."""

    person: Ints
    time: Floats
    #: Codes from 0 for a logistic regression, or numbers for a linear one.
    outcome: np.ndarray
    #: The predictors that are not among the stages' variables, with a constant for each interval.
    history: Floats

    def known(self, stages: Sequence[Stage], values: Mapping[str, Floats]) -> Floats:
        """The predictors of the stages' variables, which are 0 until they begin to act."""
        columns = []
        for stage in stages:
            if stage.acts:
                acting = stage.acts_from[self.person] <= self.time
                columns.append(stage.predictors(values)[self.person] * acting[:, None])
        return np.hstack(columns)

    def fitted(
        self, stages: Sequence[Stage], values: Mapping[str, Floats], weights: Floats
    ) -> "FittedChange":
        predictors = np.hstack([self.history, self.known(stages, values)])
        weights = weights[self.person]
        spread = None
        if self.outcome.dtype.kind == "i":
            slopes = fit_logistic(self.outcome, self.outcome.max() + 1, predictors, weights)
        else:
            slopes, spread = fit_linear(self.outcome, predictors, weights)
            spread = max(spread, 1e-3)  # the past determines a covariate such as the current age
        of_history, of_variables = np.split(slopes, [self.history.shape[1]])
        offset = self.history @ of_history
        return FittedChange(change=self, offset=offset, slopes=of_variables, spread=spread)


class FittedChange(NamedTuple):
    change: Change
    #: The history's part of the linear predictor, and the slopes of the stages' variables.
    offset: Floats
    slopes: Floats
    #: None for a logistic regression.
    spread: float | None

    def loglike(self, stages: Sequence[Stage], values: Mapping[str, Floats]) -> Floats:
        """The log density of each person's new values, given these values of the variables."""
        change = self.change
        linear = self.offset + change.known(stages, values) @ self.slopes
        if self.spread is None:
            log_density = log_probabilities(linear)[np.arange(len(linear)), change.outcome]
        else:
            log_density = normal_log_density(change.outcome, linear, self.spread)
        return np.bincount(change.person, log_density, len(stages[0].who))


def plan_changes(courses: Courses, records: ChangingRecords) -> list[Change]:
    """The regressions of all the covariates that change."""
    return [change for name in records.frame for change in _changes_of(name, courses, records)]


def _changes_of(name: str, courses: Courses, records: ChangingRecords) -> Iterator[Change]:
    """The regressions of one covariate's changes, in each state.

    With few values, there is one of the next value for each present value. Otherwise there is one
    of whether it changes and, for a number, one of its new value.
    """
    column = records.frame[name]
    periods = records.periods
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    changed = (codes != np.roll(codes, 1)) & (periods.begins != ALWAYS)
    if not changed.any():
        return
    rows = _person_intervals(courses, records, periods.begins[changed])
    history = np.hstack([rows.context, *_past_values(name, records, rows)])
    before, after = codes[rows.before], codes[rows.after]
    differs = after != before
    for state in np.unique(rows.state):
        in_state = rows.state == state
        if len(levels) <= _FEW_VALUES:
            for level in range(len(levels)):
                chosen = in_state & (before == level)
                yield from _regression(rows, history, outcome=after, chosen=chosen)
            continue
        yield from _regression(rows, history, outcome=differs.astype(int), chosen=in_state)
        if is_number(column):
            known = column.notna().to_numpy()[rows.after]
            numbers = as_predictors(column)[rows.after, 0]
            chosen = in_state & known & differs
            yield from _regression(rows, history, outcome=numbers, chosen=chosen)


def _past_values(name: str, records: ChangingRecords, rows: _PersonIntervals) -> Iterator[Floats]:
    """Each covariate's latest value, and its mean so far, which stands for a lasting level.

    Covariates may change together, so those that are listed before this one give their new values.
    """
    listed_before = True
    for other, column in records.frame.items():
        listed_before = listed_before and other != name
        coded = as_predictors(column)
        person = records.periods.subject
        totals = pd.DataFrame(coded).groupby(person).cumsum().to_numpy()
        counts = np.arange(len(person)) - np.searchsorted(person, person) + 1
        yield coded[rows.before]
        yield (totals / counts[:, None])[rows.before]
        if listed_before:
            yield coded[rows.after]


def _regression(
    rows: _PersonIntervals, history: Floats, outcome: np.ndarray, chosen: np.ndarray
) -> Iterator[Change]:
    """The regression for the chosen rows, or nothing if too few outcomes differ.

    An interval in which all have the same outcome is left out.
    """
    kept = np.flatnonzero(chosen)
    distinct_outcomes = pd.Series(outcome[kept]).groupby(rows.interval[kept]).transform("nunique")
    kept = kept[distinct_outcomes.to_numpy() > 1]
    _, codes, counts = np.unique(outcome[kept], return_inverse=True, return_counts=True)
    if len(kept) - counts.max(initial=0) < _FEW_CHANGES:
        return
    constants = rows.interval[kept, None] == np.unique(rows.interval[kept])
    yield Change(
        person=rows.person[kept],
        time=rows.time[kept],
        outcome=codes if outcome.dtype.kind == "i" else outcome[kept],
        history=np.column_stack([np.ones(len(kept)), constants, standardised(history[kept])]),
    )
