"""The sentences that record which rows were left out."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from semicompreg._util._exceptions import DataError

LEFT_OUT = "Left out "
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ITEM = rf"""(?:{_QUOTED}|[^()'"])"""
_LABELS = re.compile(rf"(\d (?:row|subject)s?) \((?:{_ITEM}|\((?:{_ITEM}|\({_ITEM}*\))*\))*\)")


def without_labels(note: str) -> str:
    """The note with its counts of rows or subjects, but not the lists that say who they are."""
    return _LABELS.sub(r"\1", note)


@contextmanager
def naming_losses(notes: Sequence[str]) -> Iterator[None]:
    """An error about the rows that remain also says which were lost, as that may be its cause."""
    try:
        yield
    except DataError as error:
        lost = [note for note in notes if note.startswith(LEFT_OUT) and note not in str(error)]
        if lost:
            error.args = (f"{error} This may follow from the rows lost earlier. {' '.join(lost)}",)
        raise
