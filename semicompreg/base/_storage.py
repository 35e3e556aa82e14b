"""Saving models and fits as versioned plain data.

A pickle of ours names one function, ``semicompreg._restore``, and gives it built-in values.
It names no other module or class, of this package or of NumPy, pandas or statsmodels, so any of
them can be rearranged without stranding a file, and ``read`` can refuse every other name.

To change what is stored: raise ``FORMAT``, add a step to ``MIGRATIONS``, and keep the old
fixture in the tests beside a new one.
"""

import hashlib
import os
import pickle
import shutil
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from statsmodels.iolib.openfile import get_file_obj

from semicompreg._util._plain import from_plain, staying_in_memory, to_plain
from semicompreg._util._types import Saved
from semicompreg._version import __version__
from semicompreg.base._migrations import MIGRATIONS

FORMAT = 3
File = str | os.PathLike[str] | IO[bytes]

#: Each class that can be saved, by a name that must never change. It has ``__getstate__``, which
#: gives plain values, arrays and frames, and ``__setstate__``.
_KINDS: dict[str, type] = {}
T = TypeVar("T", bound=type)
Loaded = TypeVar("Loaded")
_DAMAGED = "This file is damaged or cut short, or is not a fit that semicompreg saved"


def saved_as(kind: str) -> Callable[[T], T]:
    """A decorator that registers a class under the name that saved files give it."""

    def register(cls: T) -> T:
        _KINDS[kind] = cls
        return cls

    return register


def kind_of(stored: object) -> str:
    """The name that it is saved under. A user's subclass has that of the class it extends."""
    return next(kind for cls in type(stored).__mro__ for kind in _KINDS if _KINDS[kind] is cls)


def pack(stored: object) -> Saved:
    return {"kind": kind_of(stored), "state": stored.__getstate__()}


def unpack(packed: Saved) -> Any:
    stored: Any = object.__new__(_KINDS[packed["kind"]])
    stored.__setstate__(packed["state"])
    return stored


def reduce(stored: object) -> tuple[Callable[[Saved], object], tuple[Saved]]:
    """For ``__reduce__``."""
    saved = {"format": FORMAT, "version": __version__, **to_plain(pack(stored))}
    return _restore, (saved | {"checksum": _checksum(saved)},)


def duplicate(stored: object, memo: object = None) -> Any:
    """For ``__copy__`` and ``__deepcopy__``: a copy with all of the formula's functions."""
    with staying_in_memory():
        return unpack(from_plain(to_plain(pack(stored))))


def _checksum(saved: Saved) -> str:
    """A digest of the contents, which is the same under every version of Python."""
    digest = hashlib.sha256()

    def add(value: object) -> None:
        if isinstance(value, bytes):
            digest.update(value)
        elif isinstance(value, dict):
            add(list(value.items()))
        elif isinstance(value, list | tuple):
            for element in value:
                add(element)
        else:
            digest.update(ascii(value).encode())
        digest.update(b",")

    add([saved["format"], saved["kind"], saved["state"]])
    return digest.hexdigest()


class NewerFormatError(ValueError):
    """The file needs a later release."""


def _restore(saved: Saved) -> object:
    has_checksum = saved["format"] > 2 or "checksum" in saved
    if has_checksum and saved["format"] <= FORMAT and saved["checksum"] != _checksum(saved):
        raise pickle.UnpicklingError("its contents do not match their checksum")
    if saved["format"] > FORMAT or saved["kind"] not in _KINDS:
        raise NewerFormatError(
            f"This file was saved by semicompreg {saved['version']} in format {saved['format']}. "
            f"Version {__version__} reads formats up to {FORMAT}: upgrade to load it."
        )
    packed = from_plain(saved)
    for old in range(saved["format"], FORMAT):
        packed = MIGRATIONS[old](packed)
    return unpack(packed)


_restore.__module__ = "semicompreg"


def write(stored: object, target: File) -> None:
    """Save to a path or a binary file. A path gets the whole new file, or keeps its old one."""
    data = pickle.dumps(stored, protocol=4)
    if isinstance(target, str | os.PathLike) and _is_file_or_absent(Path(target)):
        _replace_file(Path(target).resolve(), data)
    else:
        with get_file_obj(target, "wb") as file:
            file.write(data)


def _is_file_or_absent(path: Path) -> bool:
    """False for a pipe or a device, which must be written to and not replaced."""
    return path.is_file() or not path.exists()


def _replace_file(path: Path, data: bytes) -> None:
    if path.exists():
        path.open("r+b").close()  # a file that is write-protected stays as it is
    # In a private folder beside it, so that no one else can read the draft and the move is atomic.
    with tempfile.TemporaryDirectory(prefix=".saving-", dir=path.parent) as folder:
        draft = Path(folder, path.name)
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)


class _Contents(NamedTuple):
    """What a file gives to ``_restore``."""

    saved: Saved


class _Reader(pickle.Unpickler):
    """It imports nothing and runs nothing, whatever the file names."""

    def find_class(self, module: str, name: str) -> Callable[[Saved], _Contents]:
        if (module, name) != ("semicompreg", "_restore"):
            raise pickle.UnpicklingError(f"it names {module}.{name}, which no saved fit does")
        return lambda saved: _Contents(saved)


def read(source: File) -> object:
    with get_file_obj(source, "rb") as file:
        try:
            contents = _Reader(file).load()
            if not isinstance(contents, _Contents):
                raise pickle.UnpicklingError(f"it holds a {type(contents).__name__}")
            return _restore(contents.saved)
        except (OSError, NewerFormatError):
            raise
        except Exception as error:  # damage can show as almost any error
            reason = error if isinstance(error, pickle.UnpicklingError) else repr(error)
            raise ValueError(f"{_DAMAGED} ({reason}).") from error


def load(fname: File, context: Mapping[str, object] | None = None) -> Any:
    """Read a fit that ``save`` wrote. This runs no code, but predicting runs the file's formula.

    ``context`` supplies functions that the formula calls, where the saved ones cannot be run.
    """
    results = read(fname)
    if not hasattr(results, "_supply"):
        raise TypeError(f"The file holds a {type(results).__name__}, not a fit of this kind.")
    results._supply(context or {})
    return results


def load_as(kind: type[Loaded], fname: File, context: Mapping[str, object] | None) -> Loaded:
    results = load(fname, context)
    if not isinstance(results, kind):
        raise TypeError(f"The file holds a {type(results).__name__}, not a fit of this kind.")
    return results
