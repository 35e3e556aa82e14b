"""Notes on what was done to the data, as values that are worded only when they are shown.

A note is fixed text with some typed parts in it::

    Note("Left out ", Count(3, "row", "index 4, 17, 22"), " with a weight of 0.")

No code reads the words. The partitions of a Dask frame add up their notes by the counts, and a fit
without its rows drops the labels. A sentence with no count and no label may be a plain string.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from enum import Enum

from semicompreg._util._types import Saved


class NoteKind(Enum):
    """The notes that code must tell from the rest. The values are saved in files."""

    OTHER = "other"
    #: Rows, or some of their time, were left out.
    LEFT_OUT = "left out"
    #: Subjects who were ill at entry are kept in the fit.
    PREVALENT_KEPT = "prevalent kept"


@dataclass(frozen=True)
class Count:
    """A number of rows or subjects, which may come with the labels of the first few."""

    number: float
    #: In the singular. Without one, the number stands alone.
    noun: str = ""
    labels: str = ""

    def __str__(self) -> str:
        """The number and its noun. Only a ``Note`` shows the labels, so no f-string leaks them."""
        if not self.noun:
            return f"{self.number:,.0f}"
        plural = "" if self.number == 1 else "s"
        return f"{self.number:,.0f} {self.noun}{plural}"


@dataclass(frozen=True)
class RowsByColumn:
    """A number of rows for each of some columns, as in "age in 3 rows, sex in 1 row"."""

    counts: tuple[tuple[str, int], ...]

    def __str__(self) -> str:
        return ", ".join(f"{name} in {Count(rows, 'row')}" for name, rows in self.counts)


@dataclass(frozen=True)
class Aside:
    """Words in brackets, such as examples, in which the partitions of one data set may differ."""

    text: str

    def __str__(self) -> str:
        return f"({self.text})"


@dataclass(frozen=True, init=False)
class Note:
    """Fixed text and typed parts. ``str`` words it, with any labels."""

    parts: tuple["NotePart", ...]
    kind: NoteKind

    def __init__(self, *parts: "NotePart", kind: NoteKind = NoteKind.OTHER) -> None:
        object.__setattr__(self, "parts", parts)
        object.__setattr__(self, "kind", kind)

    @classmethod
    def joined(cls, parts: Iterable["NotePart"], separator: str = " ") -> "Note":
        separated = [piece for part in parts for piece in (separator, part)]
        return cls(*separated[1:])

    def __str__(self) -> str:
        return "".join(
            f"{part} ({part.labels})" if isinstance(part, Count) and part.labels else str(part)
            for part in self.parts
        )


NotePart = str | Count | RowsByColumn | Aside | Note
#: An entry in a list of notes, or what a warning or an error says.
Message = str | Note


def is_of_kind(message: Message, kind: NoteKind) -> bool:
    return isinstance(message, Note) and message.kind is kind


def without_labels(message: Message) -> Message:
    """The message with its counts of rows or subjects, but nothing that says who they are."""
    if isinstance(message, str):
        return message
    parts = list(message.parts)
    for j, part in enumerate(parts):
        if isinstance(part, Count):
            parts[j] = replace(part, labels="")
        elif isinstance(part, Note):
            parts[j] = without_labels(part)
    return Note(*parts, kind=message.kind)


# Adding up the notes of several partitions.


def added_up(messages: Iterable[Message]) -> list[Message]:
    """One message for all those that differ only in their values, with the sums of the counts."""
    totals: dict[object, Message] = {}
    for message in messages:
        form = form_of(message)
        total = totals.get(form)
        if isinstance(total, Note) and isinstance(message, Note):
            totals[form] = _sum_of_notes(total, message)
        else:
            totals[form] = message
    return list(totals.values())


def form_of(part: NotePart) -> object:
    """A key that is the same for messages that differ only in their values."""
    if isinstance(part, Note):
        return part.kind, tuple(map(form_of, part.parts))
    if isinstance(part, Count):
        return Count, part.noun
    return part if isinstance(part, str) else type(part)


def _sum_of_notes(first: Note, second: Note) -> Note:
    return Note(*map(_sum_of_parts, first.parts, second.parts), kind=first.kind)


def _sum_of_parts(first: NotePart, second: NotePart) -> NotePart:
    """The sum of two parts of one form. Of labels and asides, the fuller is kept."""
    match first, second:
        case Note(), Note():
            return _sum_of_notes(first, second)
        case Count(), Count():
            labels = max(first.labels, second.labels, key=len)
            return Count(first.number + second.number, first.noun, labels)
        case RowsByColumn(), RowsByColumn():
            rows = Counter(dict(first.counts)) + Counter(dict(second.counts))
            return RowsByColumn(tuple(rows.items()))
        case Aside(), Aside():
            return Aside(max(first.text, second.text, key=len))
    return first


# Notes in saved fits.


def saved_notes(messages: Iterable[Message]) -> list[str | Saved]:
    """The notes as built-in values."""
    return [_saved_part(message) for message in messages]


def restored_notes(saved: Sequence[str | Saved]) -> list[Message]:
    """The inverse of ``saved_notes``."""
    return [note if isinstance(note, str) else _restored_note(note) for note in saved]


def _saved_part(part: NotePart) -> str | Saved:
    if isinstance(part, str):
        return part
    if isinstance(part, Note):
        return {"kind": part.kind.value, "parts": [_saved_part(inner) for inner in part.parts]}
    return asdict(part)


def _restored_note(saved: Saved) -> Note:
    return Note(*map(_restored_part, saved["parts"]), kind=NoteKind(saved["kind"]))


def _restored_part(saved: str | Saved) -> NotePart:
    if isinstance(saved, str):
        return saved
    if "parts" in saved:
        return _restored_note(saved)
    if "number" in saved:
        return Count(**saved)
    return RowsByColumn(**saved) if "counts" in saved else Aside(**saved)
