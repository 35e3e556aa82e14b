"""What the labels of a status column mean. Every response and every builder asks here.

A word in ``WORDS`` has one meaning wherever it stands. Any other label may be a kind of event, such
as a cause of death, or a way of being alive that we do not know. It is taken as an event only if
the rest of the column shows that it lists kinds of event. All else is refused, with the argument
that settles it. docs/data.md shows these words and rules.
"""

import re
import unicodedata
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NoReturn

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, DataWarning, warn
from semicompreg._util._notes import (
    Count,
    Message,
    Note,
)
from semicompreg._util._plain import label as plain_label
from semicompreg._util._types import Floats
from semicompreg.data.frames._cells import MISSING_CODE, clean_cells, to_number
from semicompreg.data.frames._rows import counted, first_few, refuse_rows
from semicompreg.data.frames._text import clean_label, look_alikes


class Meaning(Enum):
    YES = auto()
    NO = auto()
    DEAD = auto()
    ALIVE = auto()
    #: Censored for whatever reason, so that the column's other labels are events.
    CENSORED = auto()
    #: Censored for one reason, so that other labels may be other reasons.
    LEFT = auto()
    UNKNOWN = auto()
    BLANK = auto()


#: Case, spaces and punctuation do not count.
WORDS = {
    Meaning.YES: ("yes", "true"),
    Meaning.NO: ("no", "false"),
    Meaning.DEAD: ("dead", "death", "died", "deceased"),
    Meaning.ALIVE: ("alive", "living"),
    Meaning.CENSORED: (
        "censored",
        "censor",
        "censoring",
        "cens",
        "right censored",
        "no event",
        "event free",
        "none",
    ),
    Meaning.LEFT: (
        "lost",
        "lost to follow-up",
        "ltfu",
        "emigrated",
        "end of study",
        "end of follow-up",
    ),
    Meaning.UNKNOWN: ("unknown", "unk", "missing", "?"),
    Meaning.BLANK: ("NA", "N/A", "NaN", "null"),
}
_NO_EVENT = (Meaning.NO, Meaning.ALIVE, Meaning.CENSORED, Meaning.LEFT)
#: The initials of yes and no, and of true and false.
_INITIALS = ({"y": Meaning.YES, "n": Meaning.NO}, {"t": Meaning.YES, "f": Meaning.NO})
#: A longer label with one of these in it, such as "alive with disease", may well be no event.
_DOUBTFUL = re.compile(
    r"\b(no|not|alive|living|surviv\w*|cens|censor\w*|cnsr|lost|unknown|missing)\b"
    r"|\b(study|follow ?up|observation)\b"
)
_MOST_VALUES = 10
#: In a column with such a name, 1 often means that there was no event.
_BACKWARDS = ("cnsr", "censored", "censor", "cens", "alive")
#: If this share of a column is empty, that may be how it says that nothing happened.
MANY_BLANKS = 0.2


def _words(label: Hashable) -> list[str]:
    return re.findall(r"[^\W_]+|\?", unicodedata.normalize("NFKC", str(label)).casefold())


_MEANINGS = {"".join(_words(word)): meaning for meaning, words in WORDS.items() for word in words}


def state_label(value: object) -> Hashable:
    """The label as a built-in value. A column with gaps holds 2 as 2.0, which is the same label."""
    value = plain_label(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def state_text(value: object) -> str:
    """The form in which an option's label is matched with the data's."""
    return str(clean_label(state_label(value)))


def meaning_of(label: Hashable) -> Meaning | None:
    """The meaning of a word in the list, or of true or false. Any other label has None."""
    if not isinstance(label, str | bool):
        return None
    if isinstance(label, str) and MISSING_CODE.fullmatch(label):
        return Meaning.BLANK
    return _MEANINGS.get("".join(_words(label)))


def is_blank(word: str) -> bool:
    """Whether the text is how some program writes an empty cell."""
    return not word or meaning_of(word) is Meaning.BLANK


def means_censoring(label: Hashable) -> bool:
    """Whether the label is a word that says that there was no event."""
    return meaning_of(label) in _NO_EVENT


def means_death(label: Hashable) -> bool:
    """Whether the label begins with a word for death, as "died of cancer" does."""
    first = re.match(r"[^\W\d_]+", str(label))
    return first is not None and meaning_of(first[0]) is Meaning.DEAD


def _number(label: Hashable) -> float:
    """The label's value if it is a number or the text of one, and otherwise NaN."""
    return to_number(str(label))


def _with_counts(counts: Mapping[Hashable, int]) -> Note:
    """Such as "'A' (12 rows), 'D' (30 rows)"."""
    shown = [Note(f"{label!r} (", Count(count, "row"), ")") for label, count in counts.items()]
    if len(shown) > _MOST_VALUES:
        shown[_MOST_VALUES:] = [Note("...")]
    return Note.joined(shown, ", ")


def warn_if_backwards(column: pd.Series, name: str, cure: str | None = None) -> None:
    """Warn of a column of 0 and 1 whose name says that 1 is no event."""
    if name.casefold() not in _BACKWARDS:
        return
    if not any(_as_indicator(label) in (0, 1) for label in column.dropna().unique()):
        return
    if cure is None:
        no, yes = "0", "1"
        if pd.api.types.infer_dtype(column) == "string":
            words = {_as_indicator(label): repr(label) for label in column.dropna().unique()}
            no, yes = words.get(0, no), words.get(1, yes)
        cure = f"If so, write {name} == {no} in its place. If not, write {name} == {yes}."
    warn(
        f"In {name}, 1 or yes was read as the event, but its name suggests the opposite. {cure}",
        DataWarning,
    )


# Columns that only say whether something happened.


def read_events(column: pd.Series, name: str) -> Floats:
    """1 where the event happened, 0 where it did not, and NaN where the cell is empty."""
    column = clean_cells(column, name, [])
    if pd.api.types.is_numeric_dtype(column.dtype):
        events = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        wrong = (events != 0) & (events != 1) & ~np.isnan(events)
    else:
        codes, labels = pd.factorize(column)
        events = np.array([*map(_as_indicator, labels), np.nan])[codes]
        blank = np.array([*(is_blank(str(label)) for label in labels), True])[codes]
        wrong = (events != 0) & (events != 1) & ~blank
    if wrong.any():
        problem = f"{name} must be 0/1, true/false or yes/no, but is something else"
        refuse_rows(wrong, column.index, problem, _how_to_recode(column, name))
    return events


def refuse_blanks_for_no(name: str, blanks: int, events: int) -> None:
    """Refuse many empty cells in a column with no code for "no event", as they may be that code."""
    if events and blanks > 1 and blanks >= MANY_BLANKS * (blanks + events):
        raise DataError(
            f"{name} is empty in {counted(blanks, 'row')}, and an event in all the others. If an "
            "empty cell means no event, fill it with 0. If the outcome is unknown, leave these "
            "rows out."
        )


def _as_indicator(label: Hashable) -> float:
    """1 for a word for yes, 0 for one for no, and otherwise the label as a number or NaN."""
    text = str(label).casefold()
    meaning = meaning_of(text) or (_INITIALS[0] | _INITIALS[1]).get(text)
    if meaning in (Meaning.YES, Meaning.NO):
        return float(meaning is Meaning.YES)
    return _number(label)


def _how_to_recode(column: pd.Series, name: str) -> Message:
    """The labels, and the expression to write. It names a label only if that is certain."""
    counts = {
        state_label(label): int(count)
        for label, count in column.value_counts().items()
        if count and not is_blank(str(label))
    }
    labels = sorted(counts, key=lambda label: (np.nan_to_num(_number(label)), str(label)))
    if len(labels) > _MOST_VALUES:
        return (
            f"Its values are {first_few(labels)}. If it is a time, check the order of the "
            "arguments."
        )
    values = Note("Its values are ", _with_counts({label: counts[label] for label in labels}), ".")
    written = name
    if not name.isidentifier():
        written = f"`{name}`" if name == column.name else f"({name})"
    deaths = [label for label in labels if means_death(label)]
    others = [label for label in labels if label not in deaths and not means_censoring(label)]
    if len(deaths) == 1 and (not others or (len(labels) == 2 and meaning_of(others[0]) is None)):
        return Note(values, f" If {deaths[0]!r} marks the event, write {written} == {deaths[0]!r}.")
    return Note(
        values,
        " Make any that mean an unknown outcome missing. Then, if need be, write "
        f"{written} == <the value that marks the event> in its place.",
    )


# Columns that say which of several things happened.


@dataclass(frozen=True)
class Status:
    """The labels of a column, by what they were found to mean."""

    no_event: list[Hashable]
    events: list[Hashable]
    #: Whether the events say no more than "yes", so that they are all one.
    is_indicator: bool
    #: The words that were taken as events only because of what stands beside them.
    inferred: Sequence[Hashable] = ()


@dataclass(frozen=True)
class StatusColumn:
    """A column's labels, and how the user can say what they mean."""

    name: str
    #: The number of rows that have each label.
    counts: Mapping[Hashable, int]
    #: The labels in ``censored=``, or None if that was not given.
    censored: Sequence[Hashable] | None
    #: The labels that the user has named as events, and the words that ask for that.
    named: Collection[Hashable]
    how_to_name: str
    #: Whether censoring is marked in a way that has no label, such as by empty cells.
    has_unlabelled_censoring: bool = False
    #: Whether the labels are meant as states, among which Y and N are no words.
    are_states: bool = False
    #: Whether every event must be a death.
    of_deaths: bool = False
    #: Whether the caller's ``censored=`` takes one label, and no list.
    takes_one_code: bool = False
    #: Whether the events become one, so that no output would show a label that was misread.
    merges_events: bool = False
    #: Further labels of the column, such as its categories and those outside ``subset=``.
    elsewhere: Collection[Hashable] = ()

    def read(self) -> Status:
        """Which labels are events. Raises a ``DataError`` if that is not certain of them all."""
        censored = set(map(state_text, self.censored or []))
        named = set(map(state_text, self.named))
        if both := censored & named:
            raise ValueError(f"{min(both)} is in censored=, and also a target or a cause.")
        meanings = self._meanings()
        settled = censored | named
        open_labels = [label for label in self.counts if not self._is_among(label, settled)]
        no_event = [label for label in self.counts if self._is_among(label, censored)]
        zeros = [label for label in open_labels if self._is_zero(label)]
        if self.censored is not None and zeros:
            # In a column such as CNSR, 1 means censored, and so 0 is the event.
            if zeros != open_labels or 1 not in map(_as_indicator, self.censored):
                self.refuse(zeros, "which censored= does not list")
            events = [label for label in self.counts if label not in no_event]
            return Status(no_event=no_event, events=events, is_indicator=events == zeros)

        no_event += [
            label for label in open_labels if label in zeros or meanings[label] in _NO_EVENT
        ]
        others = [label for label in open_labels if label not in no_event]
        unknown = [label for label in others if not self._is_known_event(label, meanings)]
        if self._leaves_only_the_living(no_event, unknown, meanings):
            no_event += unknown
            others = [label for label in others if label not in unknown]
            unknown = []
        self._refuse_doubtful(others, meanings)
        events = [label for label in self.counts if label not in no_event]
        affirming = [
            label for label in events if meanings[label] is Meaning.YES or _number(label) == 1
        ]
        if named and unknown and self.of_deaths:
            self.refuse(unknown, "which the causes that were given do not include")
        if (
            censored
            and unknown
            and not any(self._is_among(label, censored) for label in self._labels)
        ):
            self.refuse(unknown, f"and none of the labels in censored={self.censored}")
        if self.censored is None and not named:
            self._refuse_unless_kinds_of_event(unknown, meanings)
        if others and (alike := look_alikes(events)):
            raise DataError(
                f"{self.name} has both {alike[0]!r} and {alike[1]!r}. Give each event one name. "
                f"If they are different events, {self.how_to_name}."
            )
        words = [label for label in unknown if np.isnan(_number(label))]
        return Status(
            no_event=no_event,
            events=events,
            is_indicator=events == affirming,
            inferred=words if self.censored is None else [],
        )

    @property
    def _labels(self) -> list[Hashable]:
        return [*self.counts, *self.elsewhere]

    @staticmethod
    def _is_known_event(label: Hashable, meanings: Mapping[Hashable, Meaning | None]) -> bool:
        return meanings[label] is Meaning.YES or Meaning.DEAD in map(meaning_of, _words(label))

    def _leaves_only_the_living(
        self,
        no_event: list[Hashable],
        unknown: list[Hashable],
        meanings: Mapping[Hashable, Meaning | None],
    ) -> bool:
        """Whether ``causes=`` names one of two labels, so that the other must mean alive."""
        if not self.of_deaths or self.censored is not None or no_event or len(self.counts) != 2:
            return False
        named = set(map(state_text, self.named))
        if not any(self._is_among(label, named) for label in self.counts):
            return False
        return len(unknown) == 1 and meanings[unknown[0]] is not Meaning.UNKNOWN

    @staticmethod
    def _is_among(label: Hashable, texts: Collection[str]) -> bool:
        """Whether the label is one of the texts. Numbers match their text, and true matches 1."""
        number = float(label) if isinstance(label, bool) else _number(label)
        forms = {state_text(label)} if np.isnan(number) else {state_text(label), state_text(number)}
        if number in (0, 1):
            forms.add(str(bool(number)))
        return not forms.isdisjoint(texts)

    def _meanings(self) -> dict[Hashable, Meaning | None]:
        """The meaning of each label.

        Initials may also be those of causes, so they count only alone or as a pair.
        """
        meanings = {label: meaning_of(label) for label in self.counts}
        if self.are_states:
            return meanings
        texts = {label: str(label).casefold() for label in self.counts}
        for pair in _INITIALS:
            present = set(texts.values())
            if present >= pair.keys() or present <= pair.keys():
                meanings |= {label: pair[text] for label, text in texts.items() if text in pair}
        return meanings

    def _refuse_doubtful(
        self, labels: list[Hashable], meanings: Mapping[Hashable, Meaning | None]
    ) -> None:
        """Refuse labels that may mean no event, unless the user named them."""
        numbers = {_number(label) for label in self._labels}
        # States may be numbered in any way.
        codes = [] if self.are_states else [number for number in numbers if number > 0]
        doubtful = []
        for label in labels:
            number = _number(label)
            if np.isnan(number):
                words = " ".join(_words(label))  # A dash alone has none.
                hints = _DOUBTFUL.search(words) and not means_death(label)
                is_doubtful = bool(hints) or not words or meanings[label] is Meaning.UNKNOWN
                is_doubtful |= bool(codes) and not self._is_known_event(label, meanings)
            else:
                is_late = number in (9, 99, 999, 9999) or number > min(codes, default=np.inf)
                stands_apart = is_late and number - 1 not in numbers
                is_doubtful = number < 0 or not number.is_integer() or stands_apart
            if is_doubtful:
                doubtful.append(label)
        if doubtful:
            self.refuse(doubtful, "which may mean censoring or an unknown outcome")

    def _refuse_unless_kinds_of_event(
        self, unknown: list[Hashable], meanings: Mapping[Hashable, Meaning | None]
    ) -> None:
        """Refuse labels that we do not know, unless the column plainly lists kinds of event."""
        present = {*meanings.values(), *map(meaning_of, self.elsewhere)}
        numbers = {_number(label) for label in self._labels}
        # A 1 means yes, unless it is one of several codes.
        is_yes = 0 in numbers or 2 not in numbers
        if all(_number(label) == 1 and is_yes for label in unknown):
            return
        if {Meaning.YES, Meaning.NO} & set(meanings.values()):
            self.refuse(unknown, "beside words for yes or no")
        is_coded = Meaning.CENSORED in present or 0 in numbers or self.has_unlabelled_censoring
        if any(map(means_death, self.counts)) and (self.of_deaths or not is_coded):
            self.refuse(unknown, "beside a word for death")
        if not is_coded and Meaning.ALIVE not in present:
            self.refuse(unknown, "and no code such as 0, 'censored' or 'alive'")
        if self.merges_events:
            self.refuse(unknown, "which may or may not mean death")

    def refuse(self, labels: list[Hashable], why: str) -> NoReturn:
        """Raise the error that names these labels, and the arguments that settle them.

        Its example has no label of unknown meaning, since a wrong one would run if pasted.
        """
        rows = counted(sum(self.counts[label] for label in labels), "row")
        codes = "[...]"
        if all(map(self._is_zero, labels)):
            codes = str([*(self.censored or []), *labels])
        advice = f"List all that mean no event, as in censored={codes}."
        if self.takes_one_code:
            advice = "Name the one that means no event in censored=."
        raise DataError(
            f"{self.name} has {first_few(labels)} in {rows}, {why}, so it is not certain which "
            f"rows are events. Its values are {_with_counts(self.counts)}. {advice} If these are "
            f"events, {self.how_to_name}. If the outcome is unknown, leave these rows out."
        )

    def _is_zero(self, label: Hashable) -> bool:
        return _number(label) == 0 or self._meanings()[label] is Meaning.NO
