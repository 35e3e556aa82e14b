"""The notes that record which rows were left out."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from semicompreg._util._exceptions import DataError, add_losses
from semicompreg._util._notes import Message, Note, NoteKind, NotePart, is_of_kind


def left_out(*parts: NotePart) -> Note:
    """The note that some rows were left out. The parts say which, and why."""
    return Note("Left out ", *parts, kind=NoteKind.LEFT_OUT)


def losses_among(notes: Sequence[Message]) -> list[Message]:
    return [note for note in notes if is_of_kind(note, NoteKind.LEFT_OUT)]


@contextmanager
def naming_losses(notes: Sequence[Message]) -> Iterator[None]:
    """An error about the rows that remain also says which were lost, as that may be its cause."""
    try:
        yield
    except DataError as error:
        add_losses(error, losses_among(notes))
        raise
