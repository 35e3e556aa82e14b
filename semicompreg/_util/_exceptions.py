"""The package's errors and warnings."""

import inspect
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from numbers import Integral
from types import FrameType

from statsmodels.tools.sm_exceptions import MissingDataError

from semicompreg._util._notes import Message, Note, added_up, form_of


class DataError(ValueError):
    """The data or the formula cannot be used as given."""

    #: The message as a value, if it counts rows.
    _note: Note | None = None
    #: The notes on rows that were left out, which the message gives as a possible cause.
    _losses: Sequence[Message] = ()
    #: The name of the column, if the fault is that the data have none of that name.
    _absent_column: Hashable = None


class IncompleteDataError(DataError, MissingDataError):
    """Values are missing where none may be; also caught as statsmodels' error for that."""


class NoRowsError(DataError):
    """Nothing is left to use. In one partition of many, that is no fault."""

    def __init__(self, message: str, notes: Sequence[Message] = ()) -> None:
        super().__init__(message)
        self.notes = notes


def data_error(note: Note, kind: type[DataError] = DataError) -> DataError:
    """The error that words this note, and keeps it so that partitions can add up their counts."""
    error = kind(str(note))
    error._note = note
    return error


def add_losses(error: DataError, losses: Sequence[Message]) -> None:
    """End the error's message with those of these notes on lost rows that it does not yet have."""
    known = [*error._losses, *(error.notes if isinstance(error, NoRowsError) else ())]
    new = [note for note in losses if note not in known]
    if new:
        error._note = _note_of(error)
        error._losses = [*error._losses, *new]
        error.args = (f"{error} This may follow from the rows lost earlier. {Note.joined(new)}",)


def merged_error(errors: Sequence[DataError]) -> DataError:
    """The first of the partitions' errors, with the counts of all that are like it."""
    form = form_of(_note_of(errors[0]))
    alike = [error for error in errors if form_of(_note_of(error)) == form]
    merged = data_error(Note(*added_up(map(_note_of, alike))), type(errors[0]))
    merged._absent_column = errors[0]._absent_column
    add_losses(merged, added_up(note for error in alike for note in error._losses))
    return merged


def _note_of(error: DataError) -> Note:
    return error._note or Note(str(error))


class DataWarning(UserWarning):
    """The data were used in a way that the analyst should know about."""


class TieWarning(DataWarning):
    """Times that coincide were moved apart."""


class BoundaryWarning(UserWarning):
    """An estimate is infinite, or the data do not determine it."""


class ExtrapolationWarning(UserWarning):
    """A prediction reaches times at which the data have no one at risk."""


#: A warning's message and category.
CollectedWarning = tuple[Message, type[Warning]]
#: The packages whose frames lie between the user's call and a warning.
_INSIDE = ("semicompreg", "contextlib", "functools")
_QUIET = ContextVar("quiet", default=False)
#: Within ``WarnOnce``, the categories of the warnings that have been given.
_GIVEN: ContextVar[set[type[Warning]] | None] = ContextVar("given", default=None)
_COLLECTED: ContextVar[list[CollectedWarning] | None] = ContextVar("collected", default=None)


def warn(message: Message, category: type[Warning]) -> None:
    """Warn at the line of the user's code, however deep in the package the call is."""
    if _QUIET.get():
        return
    given = _GIVEN.get()
    if given is not None:
        if category in given:
            return
        given.add(category)
    collected = _COLLECTED.get()
    if collected is not None:
        collected.append((message, category))
        return
    frame = inspect.currentframe()
    level = 1
    while frame and _package_of(frame) in _INSIDE:
        frame = frame.f_back
        level += 1
    warnings.warn(str(message), category, stacklevel=level)


def _package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def public_caller() -> str:
    """The name of the function or property of ours that the user's code called."""
    frame = inspect.currentframe()
    caller = "This"
    while frame and _package_of(frame) in _INSIDE:
        function = frame.f_code.co_name
        if _package_of(frame) == "semicompreg" and not function.startswith(("_", "<")):
            caller = function
        frame = frame.f_back
    return caller


class WarnOnce:
    """Within it, however often it is entered, each kind of warning of ours is given once."""

    def __init__(self) -> None:
        outer = _GIVEN.get()  # one inside another shares its record
        self._given = set() if outer is None else outer

    def __enter__(self) -> None:
        self._token = _GIVEN.set(self._given)

    def __exit__(self, *_: object) -> None:
        _GIVEN.reset(self._token)


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back our own warnings in this thread, without touching the process's filters."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


@contextmanager
def collecting() -> Iterator[list[CollectedWarning]]:
    """Keep our own warnings in a list, to be given later or sent back by a worker."""
    collected: list[CollectedWarning] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


class Default(str):
    """An option's default, which can be told from the same text given by the user."""


def check_choice(option: str, value: object, choices: Iterable[str | None]) -> None:
    """Refuse a value that is not one of the choices."""
    choices = list(choices)
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{option} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_whole(option: str, value: object, least: int, most: int | None = None) -> None:
    """Refuse anything but a whole number in the range."""
    if not isinstance(value, Integral) or int(value) < least or int(value) > (most or int(value)):
        allowed = f"of {least} or more" if most is None else f"from {least} to {most}"
        raise ValueError(f"{option} must be a whole number {allowed}; got {value!r}.")


def read_flag(option: str, value: object) -> bool:
    """Refuse anything but true or false, since the text "no" would count as true."""
    if value not in (True, False):
        raise ValueError(f"{option} must be True or False; got {value!r}.")
    return bool(value)


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, as 0.05 is for 95%; got {alpha!r}.")


def suggest(name: str, known: Iterable[object], cutoff: float = 0.6) -> str:
    """A sentence that offers the known name closest to a misspelt one, if any is close."""
    spellings = {str(other).casefold(): other for other in known}
    close = get_close_matches(name.casefold(), spellings, 1, cutoff)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""
