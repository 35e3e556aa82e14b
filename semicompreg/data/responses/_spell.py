"""The response of a multi-state model: rows of time spent in a state."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, DataWarning, warn
from semicompreg._util._notes import (
    Count,
    Note,
)
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._cells import to_number
from semicompreg.data.frames._columns import declared_labels, read_times, tidy_states
from semicompreg.data.frames._rows import first_few, listed, refuse_rows
from semicompreg.data.frames._status import (
    MANY_BLANKS,
    Status,
    StatusColumn,
    is_blank,
    meaning_of,
    means_censoring,
    state_label,
    state_text,
)
from semicompreg.data.responses._arrays import RowArrays
from semicompreg.data.responses._response import Response

MAX_STATES = 50
#: Spells count as marking their censoring if this share of them ends in no move, and ``to_state``
#: is known to hold states. Fewer may be cells that were left empty by mistake.
FEW_BLANKS = 0.02


def blanks_are_censoring(
    share: float, sources: Collection[Hashable], targets: Collection[Hashable]
) -> bool:
    """Whether so many spells without a move show that the labels of ``to_state`` are moves.

    A column that shares no label with ``from_state`` may be a status with gaps, so it needs more.
    """
    holds_states = not set(sources).isdisjoint(targets)
    return share >= (FEW_BLANKS if holds_states else MANY_BLANKS)


@dataclass(frozen=True)
class SpellRows(RowArrays):
    """Time in the state ``source``, ending in a move to ``target``, or censored if that is -1."""

    entry: Floats
    exit: Floats
    source: Ints
    target: Ints
    #: When the subject came into the state; NaN where that is not known.
    since: Floats

    def as_array(self) -> Floats:
        return np.array([self.entry, self.exit, self.source, self.target], dtype=float).T

    @property
    def uninformative(self) -> Mask:
        return (self.exit == self.entry) & (self.target < 0)


def _as_one_type(labels: list[list[Hashable]]) -> list[list[Hashable]]:
    """The labels of each column, with numbered states as numbers in all of them.

    A word such as "cens" turns a column of numbered states into text.
    """
    every = [state for column in labels for state in column]
    texts = {state for state in every if isinstance(state, str)}
    numbers: dict[Hashable, Hashable] = {
        text: state_label(to_number(text)) for text in texts if not np.isnan(to_number(text))
    }
    shared = set(numbers.values()) & set(every) or any(map(meaning_of, texts))
    if len(texts) in (len(set(every)), len(numbers)) or not shared:
        return labels
    return [[numbers.get(state, state) for state in column] for column in labels]


class Spell(Response):
    """``Spell(start, stop, from_state, to_state)``: time spent in one state.

    Parameters
    ----------
    start, stop : array_like
        The spell is (start, stop], in time since the origin.
    from_state : array_like
        The state throughout the spell. Labels may be of any type.
    to_state : array_like
        The state entered at `stop`. A value that is missing, or equal to `from_state`, means that
        the spell ended without a move: by censoring, or to let a covariate change. So does a word
        such as "censored" or "alive", and any code that is given as ``censored=`` to the model.
    """

    _usage = "Spell(start, stop, from_state, to_state)"
    _arguments: ClassVar[tuple[str, ...]] = ("start", "stop", "from_state", "to_state")
    _optional_entry = False
    #: Where each row stands for several, as those that are sent by Dask partitions do: how many.
    _row_counts: Ints | None = None

    def _read(self, columns: list[pd.Series], names: list[str]) -> None:
        start, stop = (read_times(columns[j], names[j], self._notes) for j in (0, 1))
        start = self._snap(start, stop)
        cure = f"Check their origin and unit, and that the order is {self._usage}."
        refuse_rows(start > stop, self._index, f"{names[0]} is later than {names[1]}", cure)
        tidied = tidy_states(columns[2:], names[2:], self._notes)
        coded = [pd.factorize(column, sort=True) for column in tidied]
        labels = _as_one_type([list(map(state_label, distinct)) for _, distinct in coded])
        # Text such as NA is an empty cell, unless it is a state that someone is in.
        targets = [label for label in labels[1] if label in labels[0] or not is_blank(str(label))]
        self._states = list(dict.fromkeys(labels[0] + targets))
        if len(self._states) > MAX_STATES:
            raise DataError(
                f"There are {len(self._states):,} states; the limit is {MAX_STATES}. {cure}"
            )
        if len(set(map(str, self._states))) < len(self._states):
            raise DataError(
                f"Some of the states {self._states} differ only in type. Convert the columns."
            )
        numbers = {state: j for j, state in enumerate(self._states)}
        source, target = (
            np.array([*(numbers.get(state, -1) for state in states), -1])[codes]
            for (codes, _), states in zip(coded, labels, strict=True)
        )
        self._missing = {names[0]: np.isnan(start), names[1]: np.isnan(stop), names[2]: source < 0}
        self._blank = target < 0
        self._stays = (target == source) & ~self._blank
        target[self._stays] = -1
        self._histories = SpellRows(
            entry=start, exit=stop, source=source, target=target, since=np.full(len(start), np.nan)
        )

    def _recoded(self, states: list[Hashable], source: Ints, target: Ints) -> Self:
        rows = replace(self._histories, source=source, target=target)
        return self._with(_states=states, _histories=rows)

    def _count(self, rows: Mask) -> int:
        """How many rows of the data these stand for."""
        return int(rows.sum() if self._row_counts is None else self._row_counts[rows].sum())

    def _status_column(self, codes: object, named: Collection[Hashable]) -> StatusColumn:
        """The labels of ``to_state`` that may be no states, since no spell is spent in them."""
        rows = self._histories
        sources = np.flatnonzero(np.bincount(rows.source + 1)[1:])
        counts = np.bincount(rows.target + 1, self._row_counts, len(self._states) + 1)
        endings = {
            state: int(counts[j + 1])
            for j, state in enumerate(self._states)
            if counts[j + 1] and j not in sources
        }
        targets = [self._states[j] for j in sources if counts[j + 1]]
        targets += [self._states[j] for j in np.unique(rows.source[self._stays])]
        elsewhere = [*targets, *declared_labels(self._given[-1]), *self._outside_subset]
        return StatusColumn(
            name=self._names[3],
            counts=endings,
            censored=None if codes is None else listed(codes),
            named=named,
            how_to_name="list the moves into them in transitions=",
            has_unlabelled_censoring=blanks_are_censoring(
                share=counts[0] / max(counts.sum(), 1),
                sources=[self._states[j] for j in sources],
                targets=elsewhere,
            ),
            elsewhere=self._beyond_states(elsewhere, [self._states[j] for j in sources], codes),
            are_states=True,
        )

    @staticmethod
    def _beyond_states(
        labels: list[Hashable], sources: list[Hashable], codes: object
    ) -> list[Hashable]:
        """The labels less the states, as one called 0 or "alive" is no code unless given as one."""
        return labels if codes is not None else [label for label in labels if label not in sources]

    def _read_status(self, codes: object, named: Collection[Hashable]) -> Status:
        """What the labels of ``to_state`` mean, given ``censored=`` and the ``named`` targets."""
        column = self._status_column(codes, named)
        # States may be numbered from 0, and the user may have meant this 0 as one.
        zeros = [state for state in column.counts if state_text(state) == "0"]
        if zeros and codes is None and "0" not in map(state_text, named):
            column.refuse(zeros, "which may be a state or a code for censoring")
        if len(column.counts) == 1:  # Were the only ending no move, there would be nothing to fit.
            column = replace(column, has_unlabelled_censoring=True)
        status = column.read()
        # Where no label means censoring, all are plainly states, and need no note.
        return status if status.no_event else replace(status, inferred=())

    def _censored(self, codes: object, named: Collection[Hashable]) -> Self:
        """The response with these values of ``to_state``, and words for censoring, read as no move.

        A state that is ``named`` as the target of a transition stays one.
        """
        return self._without(self._read_status(codes, named), codes)

    def _without(self, status: Status, codes: object) -> Self:
        """The response with no move where ``to_state`` means no event or is one of ``codes``."""
        rows = self._histories
        states = self._states
        no_event = status.no_event
        given = set(map(state_text, listed(codes)))
        ends = np.array([state in no_event or str(state) in given for state in states], dtype=bool)
        end_labels = [state for state, is_end in zip(states, ends, strict=True) if is_end]
        words = [
            state for state in end_labels if means_censoring(state) and str(state) not in given
        ]
        notes = [*self._notes]
        occurs = not given.isdisjoint(map(state_text, self._outside_subset))
        if given and len(end_labels) == len(words) and not occurs:
            targets = [states[j] for j in np.unique(rows.target) if j >= 0]
            warn(
                f"No {self._names[3]} is {', '.join(sorted(given))}, so censored= has no effect. "
                f"Its values are {first_few(targets, 10)}.",
                DataWarning,
            )
        if words:
            notes.append(
                f"In {self._names[3]}, {first_few(words)} was read as censoring. To make it a "
                "state, list a move into it in transitions=."
            )
        if status.inferred:
            notes.append(
                f"In {self._names[3]}, these were read as events: "
                f"{first_few(status.inferred, MAX_STATES)}. List any that are not in censored=."
            )
        if end_labels and self._blank.any():
            notes.append(
                Note(
                    f"{self._names[3]} has its own code for censoring, but is empty in ",
                    Count(self._count(self._blank), "row"),
                    ". They were read as no move. If their outcome is unknown, that makes the "
                    "rates too low.",
                )
            )
        if self._stays.any() and (end_labels or self._blank.any()):
            notes.append(
                Note(
                    f"{self._names[3]} equals {self._names[2]} in ",
                    Count(self._count(self._stays), "row"),
                    ". They were read as no move. If they are events that recur, use "
                    "Recurrent(start, stop, event, death).",
                )
            )
        kept = np.isin(range(len(states)), rows.source) | ~ends
        number = np.append(np.cumsum(kept) - 1, -1)
        target = np.where(np.append(ends, True)[rows.target], -1, number[rows.target])
        states = [state for state, stays in zip(states, kept, strict=True) if stays]
        return self._with(_notes=notes)._recoded(states, number[rows.source], target)
