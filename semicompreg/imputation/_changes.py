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
    log_chances,
    normal_log_density,
)
from semicompreg.imputation._stages import Stage
from semicompreg.likelihood._equation import Equation

#: The most intervals. A large cohort gets fewer, so as to have about this many person-intervals.
_INTERVALS, _ROWS = 20, 1_000_000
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
    longest = (courses.exit - courses.entry).max()
    return ((times - courses.entry[person]) / longest).round(_DECIMALS)


def _as_periods(courses: Courses, person: Ints, begins: Floats) -> Periods:
    """From rows in order of person and time."""
    opens = np.diff(person, prepend=-1) != 0
    return Periods(person, np.where(opens, ALWAYS, _since_entry(courses, person, begins).clip(0)))


def read_records(fitter: Fitter[Equation], courses: Courses) -> ChangingRecords:
    sample = fitter.spec.rows
    person, rows = person_of_rows(sample), np.arange(len(sample.rows))
    if isinstance(sample, PeriodSample):
        begins = sample.periods.begins
    elif (intervals := getattr(sample, "intervals", None)) is not None:  # in discrete time
        person, rows = intervals.subject, intervals.record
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


class _Rows(NamedTuple):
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


def _person_intervals(courses: Courses, records: ChangingRecords, change_times: Floats) -> _Rows:
    """Changes at a few common times, as at visits, are read at those very times."""
    count = int(np.clip(_ROWS // courses.size, 5, _INTERVALS))
    starts = ends = np.unique(change_times)
    if len(starts) > count:
        levels = np.arange(count) / count
        starts = np.unique(np.quantile(change_times, levels, method="lower"))
        ends = np.append(starts[1:] - 0.1 ** (_DECIMALS + 1), change_times.max())
    followed = _since_entry(courses, np.arange(courses.size), courses.exit)
    person, interval = np.nonzero(followed[:, None] > starts)
    start, end = starts[interval], np.minimum(ends[interval], followed[person])
    width = (ends - starts)[interval]
    share = np.divide(end - start, width, out=np.ones(len(person)), where=width > 0)
    stays = _as_periods(courses, courses.person, courses.start)
    first_state = pd.Series(courses.state[stays.at(person, start)], dtype=object)
    return _Rows(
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
        """The variables that act by then, as predictors."""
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
        weights, spread = weights[self.person], None
        if self.outcome.dtype.kind == "i":
            slopes = fit_logistic(self.outcome, self.outcome.max() + 1, predictors, weights)
        else:
            slopes, spread = fit_linear(self.outcome, predictors, weights)
            spread = max(spread, 1e-3)  # the past determines a covariate such as the current age
        of_history, of_variables = np.split(slopes, [self.history.shape[1]])
        return FittedChange(self, self.history @ of_history, of_variables, spread)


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
            each = log_chances(linear)[np.arange(len(linear)), change.outcome]
        else:
            each = normal_log_density(change.outcome, linear, self.spread)
        return np.bincount(change.person, each, len(stages[0].who))


def plan_changes(courses: Courses, records: ChangingRecords) -> list[Change]:
    """The regressions of all the covariates that change."""
    return [change for name in records.frame for change in _changes_of(name, courses, records)]


def _changes_of(name: str, courses: Courses, records: ChangingRecords) -> Iterator[Change]:
    """In each state: for a few values, the next one; otherwise whether it changes, and to what."""
    column, periods = records.frame[name], records.periods
    codes, levels = pd.factorize(column, use_na_sentinel=False)
    changed = (codes != np.roll(codes, 1)) & (periods.begins != ALWAYS)
    if not changed.any():
        return
    rows = _person_intervals(courses, records, periods.begins[changed])
    history = np.hstack([rows.context, *_past_values(name, records, rows)])
    before, after = codes[rows.before], codes[rows.after]
    for state in np.unique(rows.state):
        in_state = rows.state == state
        if len(levels) <= _FEW_VALUES:
            for level in range(len(levels)):
                yield from _regression(rows, history, after, in_state & (before == level))
            continue
        yield from _regression(rows, history, 1 * (after != before), in_state)
        if is_number(column):
            known = column.notna().to_numpy()[rows.after]
            numbers = as_predictors(column)[rows.after, 0]
            yield from _regression(rows, history, numbers, in_state & known & (after != before))


def _past_values(name: str, records: ChangingRecords, rows: _Rows) -> Iterator[Floats]:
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
    rows: _Rows, history: Floats, outcome: np.ndarray, chosen: np.ndarray
) -> Iterator[Change]:
    """One for the chosen rows, less the intervals in which all have the same outcome; or none."""
    kept = np.flatnonzero(chosen)
    kinds = pd.Series(outcome[kept]).groupby(rows.interval[kept]).transform("nunique")
    kept = kept[kinds.to_numpy() > 1]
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
