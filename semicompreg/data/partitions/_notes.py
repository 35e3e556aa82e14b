"""Putting together what was said of each partition, with the counts of the whole data."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from semicompreg._util._exceptions import DataError
from semicompreg.data.frames._rows import counted
from semicompreg.data.samples._notes import without_labels

_COUNT = re.compile(r"(?<![\w.])(\d[\d,]*) (row|subject)s?\b")
_GAPS = re.compile(r"(.*with missing values: )(.*)\.")
_GAP = re.compile(r"(.+?) in (\d[\d,]*) rows?(?:, |$)")


def _number(text: str) -> int:
    return int(text.replace(",", ""))


def _kind(note: str) -> str:
    """What is left without counts, labels, lists of columns and asides."""
    return re.sub(r" \([^()]*\)", "", _COUNT.sub(r"# \2", _GAPS.sub(r"\1", note)))


def _summed(notes: Sequence[str]) -> str:
    """Of one kind. The longest has every aside that any has."""
    gaps: Counter[str] = Counter()
    if _GAPS.fullmatch(notes[0]):
        for note in notes:
            for name, count in _GAP.findall(_GAPS.sub(r"\2", note)):
                gaps[name] += _number(count)
        notes = [_GAPS.sub(r"\1", note) for note in notes]
    counts = [[_number(count) for count, _ in _COUNT.findall(note)] for note in notes]
    totals = iter([sum(own) for own in zip(*counts, strict=False)])
    text = _COUNT.sub(lambda found: counted(next(totals), found[2]), max(notes, key=len))
    where = ", ".join(f"{name} in {counted(count, 'row')}" for name, count in gaps.items())
    return f"{text}{where}." if gaps else text


def merged_notes(notes: Iterable[str]) -> list[str]:
    """Each kind once. Index labels are left out, since partitions often repeat them."""
    kinds: dict[str, list[str]] = {}
    for note in map(without_labels, notes):
        kinds.setdefault(_kind(note), []).append(note)
    return [_summed(own) for own in kinds.values()]


def merged_error(errors: Sequence[DataError]) -> DataError:
    """The first, with the count of all that are like it, and the labels from one partition."""
    kind = _kind(without_labels(str(errors[0])))
    alike = [own for own in map(str, errors) if _kind(without_labels(own)) == kind]
    return type(errors[0])(_summed(alike))
