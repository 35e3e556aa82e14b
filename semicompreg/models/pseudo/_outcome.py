"""Which quantity is regressed, for whom, and its pseudo-values."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from semicompreg._states import ILL
from semicompreg._util._exceptions import DataError
from semicompreg._util._times import just_after
from semicompreg._util._types import Floats, Ints, Mask, Saved, Times
from semicompreg.assessment._censoring import weighting
from semicompreg.data.frames._rows import listed, refuse_rows
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.data.responses._endings import ends_early
from semicompreg.data.samples._units import Units
from semicompreg.direct._subjects import FollowedSubjects, choose_event
from semicompreg.nonparametric._horizons import Followed
from semicompreg.nonparametric._observed import By, Observed, Stays
from semicompreg.nonparametric._pseudo_values import jackknife_values
from semicompreg.nonparametric._quantities import (
    Occupied,
    SummedStates,
    is_continued,
    opens,
    read_quantities,
)
from semicompreg.prediction._request import read_grid, read_time

MAX_TIMES = 50
#: FollowedSubjects times times.
MAX_VALUES = 20_000_000
#: The share of a cohort that others may stand for, though they are censored differently.
_UNREPRESENTED = 0.05
#: The change from leaving out less than this share of a mean weight would be lost in rounding.
_LEAST_LEFT_OUT = 1e-6


def _summed_states(seen: Observed, options: Saved) -> tuple[SummedStates, Hashable]:
    """The one column that is asked for, of those who are seen at the start; and its event."""
    initial = seen.initial(options["state"])
    parts = read_quantities(seen, options["which"], options["start"], initial, landmark=True)
    if options["which"] in ("state_probabilities", "time_in_state"):
        (part,) = parts
        columns = {"alive": seen.graph.living, **part.columns}
        events = [
            choose_event(event, list(columns)) for event in listed(options["event"]) or [None]
        ]
        states = sorted({state for event in events for state in columns[event]})
        event = events[0] if len(events) == 1 else tuple(events)
        return part.with_columns({event: states}), event
    event = choose_event(options["event"], [label for part in parts for label in part.columns])
    part = next(part for part in parts if event in part.columns)
    return part.with_columns({event: part.columns[event]}), event


def _refuse_unequal_follow_up(seen: Observed, part: SummedStates) -> None:
    if seen.histories is not None and part.moves[ILL].any():
        refuse_rows(
            ends_early(seen.histories),
            seen.index,
            "Follow-up for the illness ends before that for death",
            "The healthy are then censored sooner than the ill, which biases the pseudo-values of "
            "anything that follows the illness. Those of the illness itself, of event-free "
            "survival and of survival from time 0 are valid.",
        )


def _refuse_late_entry(subjects: FollowedSubjects, seen: Observed) -> None:
    is_late = np.zeros(len(seen.person), dtype=bool)
    is_late[seen.stays.subject[opens(seen) & (seen.stays.start > 0)]] = True
    refuse_rows(
        is_late,
        subjects.sample.index,
        "Pseudo-values are not valid with late entry, which there is",
        "Give start=, to use those who are followed at that time, or use FineGray.",
    )


@dataclass(frozen=True)
class PseudoOutcome:
    subjects: FollowedSubjects
    #: The model's ``event``, ``which``, ``times``, ``start`` and ``state``.
    options: Saved
    part: SummedStates

    @classmethod
    def read(
        cls,
        subjects: FollowedSubjects,
        *,
        times: Times,
        event: Any,
        which: Occupied,
        start: float,
        state: Hashable,
    ) -> Self:
        """Check what is asked for, and leave out those who are not followed from the start."""
        unit = subjects.sample.time_unit
        start = read_time(in_time_unit(start, "start", unit), "start")
        grid = np.unique(read_grid(times, start, unlimited=False, time_unit=unit))
        if grid[0] == start:
            raise ValueError(f"times must be after start={start:g}.")
        if len(grid) > MAX_TIMES or len(grid) * subjects.sample.nobs > MAX_VALUES:
            raise ValueError(
                f"times has {len(grid):,} values; the limit is {MAX_TIMES}, and {MAX_VALUES:,} "
                "pseudo-values in all. Five to ten times are enough for a regression."
            )
        if state is None and subjects.graph.is_illness_and_death:
            state = "healthy"
        if pd.api.types.is_list_like(state):
            raise ValueError(f"state must be one state, or 'mix'; got {state!r}.")
        options = {"event": event, "which": which, "start": start, "state": state}
        seen = subjects.observed()
        if start == 0:
            _refuse_late_entry(subjects, seen)
        part, event = _summed_states(seen, options)
        _refuse_unequal_follow_up(seen, part)
        options |= {"event": event, "times": tuple(grid.tolist())}
        outcome = cls(subjects, options, part)
        is_there = np.bincount(outcome.stays.subject, minlength=outcome.size) > 0
        if not is_there.all():
            where = "" if state in (None, "mix") else f" in the state {state!r}"
            reason = f"who are not followed{where} at {start:g}"
            outcome = cls.of(subjects.only(is_there, reason, warns=start == 0), options)
        outcome.refuse_gaps()
        return outcome

    @classmethod
    def of(cls, subjects: FollowedSubjects, options: Saved) -> Self:
        return cls(subjects, options, _summed_states(subjects.observed(), options)[0])

    @property
    def size(self) -> int:
        return len(self.subjects.sample.unit_labels)

    @property
    def times(self) -> Floats:
        return np.array(self.options["times"])

    @cached_property
    def stays(self) -> Stays:
        """The stays, by the subject's number and not their row's."""
        seen = self.part.seen
        return seen.stays._replace(subject=seen.person[seen.stays.subject])

    @cached_property
    def _is_last(self) -> Mask:
        return ~is_continued(self.part.seen)

    def refuse_gaps(self) -> None:
        sample = self.subjects.sample
        has_gap = np.bincount(self.stays.subject, self._is_last) > 1
        refuse_rows(
            has_gap[sample.unit_of_row],
            sample.index,
            "Pseudo-values are not valid with a gap in follow-up, which there is",
            "End those subjects' follow-up at the gap.",
        )

    @property
    def with_event(self) -> Ints:
        """The subjects who are seen to enter or leave the quantity's states by the last time."""
        stays, inside = self.stays, self.part.members[0]
        crosses = (stays.target >= 0) & (inside[stays.source] != inside[stays.target])
        return np.unique(stays.subject[crosses & (stays.stop <= self.times[-1])])

    def censoring_groups(self, censoring: str, by: By) -> Ints:
        """The number of each subject's group, among those that are censored alike."""
        given = self.subjects.codes_of(by)
        if censoring == "marginal":
            return given
        covariates = self.subjects.covariates()
        if not (covariates or np.ptp(self.stays.source)):
            return given
        stays, start, sample = self.stays, self.options["start"], self.subjects.sample
        last, first = stays.take(self._is_last), stays.take(stays.start <= start)
        last, first = (part.take(np.argsort(part.subject)) for part in (last, first))
        state = np.where(last.target >= 0, last.target, last.source)
        is_settled = self.part.moves.sum(axis=1)[state] == 0
        end = last.stop - start
        settles = np.where(is_settled, end, np.inf)
        followed = Followed(
            entry=np.zeros(self.size),
            leaves=settles,
            settles=settles,
            end=end,
            censored=~is_settled,
            stratum=given,
            watched=end,
        )
        covariates += [1.0 * (first.source == state) for state in np.unique(first.source)[1:]]
        units = Units.of_rows(sample).take(sample.first_rows)
        horizons, unrepresented = weighting(followed, units, covariates, self.times - start)
        if unrepresented > _UNREPRESENTED:
            raise DataError(
                "For some values of the covariates, hardly anyone is still followed at time "
                f"{self.times[-1]:g}. Other subjects would stand for about {unrepresented:.0%} of "
                "the cohort, which biases the effects. Give earlier times=."
            )
        return horizons.seen.stratum

    def values(self, groups: Ints) -> Floats:
        """Subjects x times, each from the estimate of the subject's group."""
        sample, times = self.subjects.sample, self.times
        weights = sample.unit_weights
        # With sampling weights, as much of each subject is left out as the lightest one weighs.
        each = weights / sample.unit_counts
        one = float(max(each.min(), _LEAST_LEFT_OUT * np.average(each, weights=sample.unit_counts)))
        values = np.empty((self.size, len(times)))
        of_stays = groups[self.stays.subject]
        for chosen in pd.Series(of_stays).groupby(of_stays).indices.values():
            stays = self.stays.take(chosen)
            members, number = np.unique(stays.subject, return_inverse=True)
            among = ", in some group that is censored alike" if groups.any() else ""
            if weights[members].sum() < 1.5 * one:
                raise DataError(f"There is only one subject{among}, and a jackknife needs more.")
            probabilities, values[members] = jackknife_values(
                stays._replace(subject=number),
                weights[members],
                one,
                self.part.members[0],
                times,
                durations=self.options["which"] == "time_in_state",
            )
            end = stays.stop.max()
            is_unknown = (times > just_after(end)) & (
                probabilities @ self.part.moves.any(axis=1) > 1e-12
            )
            if is_unknown.any():
                raise DataError(
                    f"No one is still followed at time {times[is_unknown][0]:g}{among}: follow-up "
                    f"ends at {end:g}. Give earlier times=."
                )
        return values
