"""Estimates under a life table over time, for each group, as a result that plots itself."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semicompreg._util._exceptions import DataError, ExtrapolationWarning, warn
from semicompreg._util._notes import Message
from semicompreg._util._types import Floats, Times
from semicompreg.data.frames._rows import counted
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.data.life_tables._rates import PopulationRates
from semicompreg.data.registry._dates import OLDEST
from semicompreg.data.samples._sample import Sample
from semicompreg.nonparametric._by_group import GroupEstimates, joined_groups, times_or_events
from semicompreg.nonparametric._observed import Observed
from semicompreg.nonparametric.relative._cohort import FollowedRows
from semicompreg.nonparametric.relative._expected import Curves, ederer_survival, lost_years
from semicompreg.nonparametric.relative._pohar_perme import pohar_perme
from semicompreg.prediction._prediction import Prediction
from semicompreg.prediction._request import read_time
from semicompreg.reporting._captions import RiskSet

_DEFAULT_TIMES = 101


class _Differences(Prediction):
    """Estimates that may be negative, so that their intervals are symmetric."""

    def _limits(self, margin: Floats) -> tuple[Floats, Floats]:
        values = self.predicted.to_numpy()
        return values - margin, values + margin


class CurveMethod(NamedTuple):
    estimate: Callable[[FollowedRows, float, Floats], Curves]
    #: Each one's name, and its title in a plot. One that is alone goes by the measure.
    columns: dict[Hashable, str]
    measure: str
    #: Whether it is of those who are under observation at the start, and no later entrants.
    is_landmark: bool
    uses_deaths: bool = True
    ceiling: float = np.inf
    result_type: type[Prediction] = Prediction


NET_SURVIVAL = CurveMethod(pohar_perme, {"net_survival": ""}, "Net survival", is_landmark=False)
EXPECTED_SURVIVAL = CurveMethod(
    ederer_survival,
    {"expected_survival": ""},
    "Expected survival",
    is_landmark=True,
    uses_deaths=False,
    ceiling=1.0,
)
YEARS_LOST = CurveMethod(
    lost_years,
    {"expected": "expected", "observed": "observed", "lost": "lost"},
    "Years",
    is_landmark=True,
    result_type=_Differences,
)


def curves_by_group(
    method: CurveMethod,
    sample: Sample,
    seen: Observed,
    rates: PopulationRates,
    times: Times | None,
    start: float,
) -> Prediction:
    seen.require_fixed_groups()
    start = read_time(in_time_unit(start, "start", seen.time_unit), "start")
    if method.is_landmark:
        seen = _those_there_at(seen, start)
    used = np.unique(seen.stays.subject[seen.stays.stop > start])
    if not len(used):
        raise DataError(f"No one is followed after start={start:g}.")
    rates.take(used).check_start(start, sample.index[used])
    grid = _read_times(times, seen, start, rates.unit)
    distinct, order = np.unique(grid, return_inverse=True)
    groups = []
    for key, everyone in FollowedRows.by_group(seen, rates):
        cohort = everyone.since(start)
        values = errors = np.full((len(distinct), len(method.columns)), np.nan)
        if len(cohort.row):
            values, errors = method.estimate(cohort, start, distinct)
        at_risk = RiskSet(cohort.entry, cohort.exit, cohort.counts, start)
        risks = dict.fromkeys(method.columns, at_risk)
        groups.append(GroupEstimates(key, values[order], errors[order], risks))  # type: ignore[arg-type]
        _warn_if_unknown(values, distinct, cohort, asked=times is not None)
    # A landmark's expected survival runs on after each subject's exit.
    reach = (
        grid.max() if method.is_landmark else np.minimum(sample.histories.exit[used], grid.max())
    )
    notes: list[Message] = rates.take(used).notes(reach)
    captions = replace(
        seen.captions,
        routes={},
        quantities=method.columns,
        measure=method.measure,
        every_step=times is None,
    )
    ceiling = np.full(len(grid), method.ceiling)
    result = joined_groups(method.result_type, seen, groups, grid, ceiling, captions)
    if method.is_landmark:  # what the table expects does not rest on who is still at risk
        result._captions = replace(result._captions, at_risk=())
    result.notes = list(map(str, notes))
    return result


def _those_there_at(seen: Observed, start: float) -> Observed:
    """The stays of the subjects who are under observation just after the start."""
    stays, person = seen.stays, seen.person[seen.stays.subject]
    is_there = np.isin(person, person[(stays.start <= start) & (start < stays.stop)])
    if start == 0 and not is_there.all():
        late = counted(len(np.unique(person[~is_there])), "subject")
        raise DataError(
            f"This estimate follows one cohort from time 0, but {late} enter later. Give start=, "
            "for those who are under observation then. smr() and net_survival() take late entry."
        )
    return seen.take(is_there)


def _read_times(times: Times | None, seen: Observed, start: float, unit: float) -> Floats:
    if times is None:
        return np.linspace(start, seen.stays.stop.max(), _DEFAULT_TIMES)
    grid = times_or_events(times, seen, seen.stays, start)
    if grid.max() * unit > OLDEST:
        raise ValueError(
            f"times go up to {grid.max() * unit:,.0f} years. Give them in the response's unit."
        )
    return grid


def _warn_if_unknown(values: Floats, times: Floats, cohort: FollowedRows, asked: bool) -> None:
    """By default the times run past the end of some groups' follow-up, which is no surprise."""
    unknown = times[np.isnan(values).any(axis=1)]
    last = cohort.exit.max(initial=-np.inf)
    if (unknown <= last).any():
        warn(
            f"The estimate is NaN at {unknown[0]:g}, since no one is at risk for part of the time "
            "before it. Give a later start=.",
            ExtrapolationWarning,
        )
    elif len(unknown) and asked:
        warn(
            f"The estimate is NaN from {unknown[0]:g}, which is after the end of follow-up. Give "
            "earlier times, or predict from a model with expected=.",
            ExtrapolationWarning,
        )
