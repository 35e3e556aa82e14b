"""The response of a multi-state model: rows of time spent in a state."""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from semicompreg._exceptions import DataError, DataWarning, warn
from semicompreg._plain import label
from semicompreg._types import Floats, Ints, Mask
from semicompreg.data.frames._cells import to_number
from semicompreg.data.frames._columns import read_times, tidy_states
from semicompreg.data.frames._rows import describe_rows, first_few, listed, refuse_rows
from semicompreg.data.frames._text import clean_label
from semicompreg.data.responses._arrays import RowArrays
from semicompreg.data.responses._response import Response

MAX_STATES = 50
#: Without spaces or punctuation, and in lower case.
_CENSORING = re.compile(
    r"(right|admin|administrative|administratively|alive|aliveor)?(cens|cnsr|censor(ed|ing)?)"
    r"(alive)?|(lost|loss)tofollowup|ltfu|endof(study|followup|observation)|(study|followup)end"
    r"|no(event|transition|change)|none|nan|null|na"
)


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


def state_label(value: object) -> Hashable:
    """A column with gaps holds 2 as 2.0, which must name the same state."""
    value = label(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def state_text(value: object) -> str:
    """The form in which an option's label is matched with the data's."""
    return str(clean_label(state_label(value)))


def means_censoring(state: object) -> bool:
    """Whether the label plainly says that there was no move, and so is not a state."""
    words = re.findall(r"[a-z0-9]+", state.lower()) if isinstance(state, str) else []
    return bool(_CENSORING.fullmatch("".join(words)))


def _as_one_type(labels: list[list[Hashable]]) -> list[list[Hashable]]:
    """A word such as "cens" turns a column of numbered states into text. They stay numbers."""
    every = [state for own in labels for state in own]
    texts: dict[Hashable, float] = {s: to_number(s) for s in every if isinstance(s, str)}
    numbers = {text: state_label(own) for text, own in texts.items() if not np.isnan(own)}
    shared = set(numbers.values()) & set(every) or any(map(means_censoring, texts))
    if len(texts) in (len(set(every)), len(numbers)) or not shared:
        return labels
    return [[numbers.get(state, state) for state in own] for own in labels]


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
        such as "censored", and any code that is given as ``censored=`` to the model.
    """

    _usage = "Spell(start, stop, from_state, to_state)"
    _arguments: ClassVar[tuple[str, ...]] = ("start", "stop", "from_state", "to_state")
    _optional_entry = False

    def _read(self, columns: list[pd.Series], names: list[str]) -> None:
        start, stop = (read_times(columns[j], names[j], self._notes) for j in (0, 1))
        start = self._snap(start, stop)
        cure = f"Check their origin and unit, and that the order is {self._usage}."
        refuse_rows(start > stop, self._index, f"{names[0]} is later than {names[1]}", cure)
        tidied = tidy_states(columns[2:], names[2:], self._notes)
        coded = [pd.factorize(column, sort=True) for column in tidied]
        labels = _as_one_type([list(map(state_label, distinct)) for _, distinct in coded])
        self._states = list(dict.fromkeys(labels[0] + labels[1]))
        if len(self._states) > MAX_STATES:
            raise DataError(
                f"There are {len(self._states):,} states; the limit is {MAX_STATES}. {cure}"
            )
        if len(set(map(str, self._states))) < len(self._states):
            raise DataError(
                f"Some of the states {self._states} differ only in type. Convert the columns."
            )
        source, target = (
            np.array([*map(self._states.index, own), -1])[codes]
            for (codes, _), own in zip(coded, labels, strict=True)
        )
        self._missing = {names[0]: np.isnan(start), names[1]: np.isnan(stop), names[2]: source < 0}
        self._blank = target < 0
        target[target == source] = -1
        self._histories = SpellRows(start, stop, source, target, np.full(len(start), np.nan))

    def _recoded(self, states: list[Hashable], source: Ints, target: Ints) -> Self:
        rows = replace(self._histories, source=source, target=target)
        return self._with(_states=states, _histories=rows)

    def _censored(self, codes: object, named: Collection[Hashable]) -> Self:
        """With these values of ``to_state``, and words for censoring, read as no move.

        A state that is ``named`` as the target of a transition stays one.
        """
        rows, states = self._histories, self._states
        given = set(map(state_text, listed(codes)))
        for code in given & set(map(str, named)):
            raise ValueError(f"{code} is in censored=, and also a target in transitions=.")
        sources, targets = (np.isin(range(len(states)), own) for own in (rows.source, rows.target))
        coded = np.array([str(state) in given for state in states], dtype=bool)
        words = np.array([means_censoring(s) and s not in named for s in states], dtype=bool)
        words &= ~coded & ~sources
        notes = [*self._notes]
        if given and not coded.any():
            warn(
                f"No {self._names[3]} is {', '.join(sorted(given))}, so censored= has no effect. "
                f"Its values are {first_few(np.array(states, dtype=object)[targets], 10)}.",
                DataWarning,
            )
        if words.any():
            notes.append(
                f"In {self._names[3]}, {first_few(np.array(states, dtype=object)[words])} was read "
                "as censoring. To make it a state, list a move into it in transitions=."
            )
        ends = coded | words
        if ends.any() and self._blank.any():
            notes.append(
                f"{self._names[3]} has its own code for censoring, but is empty in "
                f"{describe_rows(self._blank, self._index)}. They were read as no move. If their "
                "outcome is unknown, that makes the rates too low."
            )
        zero = np.array([str(state) == "0" and state not in named for state in states], dtype=bool)
        if (zero & ~sources).any() and not ends.any() and (rows.target >= 0).all():
            notes.append(
                f"No spell is censored, and 0 in {self._names[3]} was read as a state. If it means "
                "censoring, give censored=0. If it is a state, list the moves in transitions=."
            )
            warn(notes[-1], DataWarning)
        kept = sources | ~ends
        number = np.append(np.cumsum(kept) - 1, -1)
        target = np.where(np.append(ends, True)[rows.target], -1, number[rows.target])
        states = [state for state, stays in zip(states, kept, strict=True) if stays]
        return self._with(_notes=notes)._recoded(states, number[rows.source], target)
