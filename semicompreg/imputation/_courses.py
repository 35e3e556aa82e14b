"""Each person's course through the states, in one form for every model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.responses._histories import Histories
from semicompreg.data.samples._recurrent_sample import RecurrentSample
from semicompreg.data.samples._sample import Sample
from semicompreg.fitter._fitter import Fitter
from semicompreg.imputation._covariate_models import standardised
from semicompreg.likelihood._equation import Equation

_HEALTHY, _ILL, _DEAD, _LOST = range(4)
#: Where there is one illness, the state that each transition leaves.
_SOURCES = (_HEALTHY, _HEALTHY, _ILL, _HEALTHY, _LOST)


def person_of_rows(sample: Sample) -> Ints:
    """The person of each row. Without groups, that is the unit of the likelihood."""
    return sample.person_of_row if sample.has_groups else sample.unit_of_row


@dataclass(frozen=True)
class Courses:
    """Stays in a state, in order of person and time. ``target`` is -1 where no move was seen."""

    person: Ints
    start: Floats
    stop: Floats
    state: Ints
    target: Ints

    @classmethod
    def of(cls, sample: Sample) -> Self:
        histories = sample.people.histories
        if isinstance(histories, Histories):
            person, start, stop, state, target = _illness_stays(histories)
        else:
            person = person_of_rows(sample)
            start, stop = histories.entry, histories.exit
            state, target = histories.source, histories.target
        if isinstance(sample, RecurrentSample):  # its events are moves, though to the same state
            target = np.where(target >= 0, target + 1, -1)
        order = np.lexsort((stop, start, person))
        return cls(
            person=person[order],
            start=start[order],
            stop=stop[order],
            state=state[order],
            target=target[order],
        )

    @property
    def size(self) -> int:
        """The number of people."""
        return int(self.person[-1]) + 1

    @cached_property
    def entry(self) -> Floats:
        return self.start[np.searchsorted(self.person, np.arange(self.size))]

    @cached_property
    def exit(self) -> Floats:
        return self.stop[np.searchsorted(self.person, np.arange(self.size), side="right") - 1]

    def time_to_reach(self, states: frozenset[int]) -> Floats:
        """For each person, the time from entry until they are in one of these; or infinity."""
        inside = np.isin(self.state, list(states))
        times = np.full(self.size, np.inf)
        np.minimum.at(times, self.person[inside], self.start[inside])
        return times - self.entry

    def summaries(self, until: Floats | None = None) -> Floats:
        """Predictors by person: the number of each move, and the time in each state with its root.

        ``until`` gives each person's time from entry at which to stop counting.
        """
        counted: Mask = np.ones(len(self.person), dtype=bool)
        if until is not None:
            counted = self.start - self.entry[self.person] < until[self.person]
        columns = []
        for state in np.unique(self.state):
            stays = counted & (self.state == state)
            time = np.bincount(self.person, stays * (self.stop - self.start))
            columns += [time, np.sqrt(time)]
            for target in np.setdiff1d(self.target[stays], [-1, state]):
                columns.append(np.bincount(self.person, stays & (self.target == target)))
        return standardised(np.column_stack(columns))


def _illness_stays(histories: Histories) -> list[np.ndarray]:
    """The columns of ``Courses``, with each unseen onset at the middle of its interval."""
    exact = histories.as_if_exact()
    person = np.arange(len(histories.entry))
    moves = histories.ill | histories.lost
    last_target = np.where(histories.dead, _DEAD, -1)
    next_state = np.where(histories.lost, _LOST, _ILL)
    moved_at = np.where(
        histories.prevalent, histories.entry, np.maximum(exact.last_healthy, histories.entry)
    )
    healthy = (
        person,
        histories.entry,
        np.where(moves, moved_at, histories.exit),
        np.full(len(person), _HEALTHY),
        np.where(moves, next_state, last_target),
    )
    later = person, moved_at, histories.exit, next_state, last_target
    return [
        np.append(first_stay[~histories.prevalent], second_stay[moves])
        for first_stay, second_stay in zip(healthy, later, strict=True)
    ]


def states_using(name: str, fitter: Fitter[Equation]) -> frozenset[int]:
    """The states in which the variable acts on what happens next."""
    sample = fitter.spec.rows
    status = fitter.attributes.get("ill_name")
    if status is not None:  # in discrete time
        terms = [
            used
            for transition in fitter.spec.transitions
            for used in transition.design.term_variables().values()
        ]
        only_ill = all(status in used for used in terms if name in used)
        return frozenset([_ILL] if only_ill else [_HEALTHY, _ILL])
    sources: tuple[int, ...] = _SOURCES
    if not isinstance(sample.histories, Histories):
        sources = tuple(source for source, _ in fitter.graph.pairs)
    return frozenset(sources[k] for k, part in enumerate(sample.parts) if name in part.frame)
