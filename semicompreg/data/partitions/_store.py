"""Running a function on every partition, on a cluster or on Dask's local scheduler.

Dask is imported only here, and only once it is in use.
"""

import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import cloudpickle
import numpy as np
import pandas as pd

from semicompreg._util._exceptions import CollectedWarning, DataError, collecting, merged_error
from semicompreg._util._machine import KEEPING_MEMORY, blockwise
from semicompreg._util._progress import progress_bar
from semicompreg._util._threads import limited_to
from semicompreg._util._types import Frame
from semicompreg.data.frames._columns import tidy
from semicompreg.data.frames._ids import as_word
from semicompreg.data.frames._lazy import joined_categories

T = TypeVar("T")
U = TypeVar("U")
#: Whether each pass has a progress bar. None means one that is slow.
SHOW_PROGRESS: ContextVar[bool | None] = ContextVar("shown", default=None)
_KEY = "_semicompreg_key"


class WorkerReply(NamedTuple, Generic[T]):
    value: T
    #: The warnings that the work would have given.
    warnings: list[CollectedWarning]


class _Task:
    """A function in a form that Dask does not look into. None stands for a partition of no use."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function

    def __call__(self, partition: object) -> object:
        if partition is None or isinstance(partition, DataError):
            return partition
        try:
            with blockwise(), KEEPING_MEMORY, limited_to(1), collecting() as warnings:
                return WorkerReply(self._function(partition), warnings)
        except DataError as error:
            return error


class _Folder:
    """A temporary folder, which is removed with its last user or when Python ends."""

    def __init__(self, parent: str | None) -> None:
        self.name = tempfile.mkdtemp(prefix="semicompreg-", dir=parent)
        weakref.finalize(self, shutil.rmtree, self.name, ignore_errors=True)


def _with_known_categories(frame: Frame) -> Frame:
    """The frame with all its categories known to Dask.

    A shuffle can drop those that it does not know, and so make a factor a number.
    """
    import dask

    names = [name for name, dtype in frame.dtypes.items() if dtype == "category"]
    unknown = [name for name in names if not frame[name].cat.known]
    if not unknown:
        return frame
    heads = dask.compute(*(part.head(0) for part in frame[unknown].to_delayed()))
    for name in unknown:
        levels = joined_categories([head[name].cat.categories for head in heads])
        frame = frame.assign(**{name: frame[name].cat.set_categories(levels)})
    return frame


def _unless_empty(frame: pd.DataFrame) -> pd.DataFrame | None:
    return frame.drop(columns=_KEY, errors="ignore") if len(frame) else None


def current_client() -> Any:
    """The cluster that Dask would use, if there is one."""
    from dask.base import get_scheduler

    return getattr(get_scheduler(), "__self__", None)


class Store(Generic[T]):
    """A value for each partition that has rows, which is computed when it is needed."""

    def __init__(self, items: Sequence[Any], folder: object = None) -> None:
        self._items = items
        #: Any files live as long as a store that reads them.
        self._folder = folder

    @classmethod
    def of(cls, frame: Frame, together: str | None = None) -> "Store[pd.DataFrame]":
        """The partitions of a frame. Equal values of the column ``together`` share one."""
        from dask import delayed

        if together is not None and frame.npartitions > 1:
            frame = _with_known_categories(frame)
            keys = frame[together]
            if not pd.api.types.is_numeric_dtype(keys.dtype):
                keys = keys.map_partitions(label_keys, meta=(together, "uint64"))
            frame = frame.assign(**{_KEY: keys}).shuffle(_KEY)
        return Store([delayed(_unless_empty)(part) for part in frame.to_delayed()])

    def then(self, function: Callable[[T], U | None]) -> "Store[U]":
        """A store of the function's values. Where it gives None, the partition is left out."""
        return Store(self._apply(partial(_step, _Task(function))), self._folder)

    def _apply(self, function: Callable[..., object]) -> list[Any]:
        from dask import delayed

        task = delayed(function, name=f"semicompreg-{uuid.uuid4().hex}", traverse=False)
        return [task(partition) for partition in self._items]

    def kept(self) -> "Store[T]":
        """The store with its values computed once, and held by a cluster or else in files."""
        import dask

        if current_client() is not None:
            return Store(dask.persist(*self._items))
        folder = _Folder(dask.config.get("temporary-directory", None))
        paths = _compute(self._apply(partial(_write, folder.name)), "Reading")
        return Store([dask.delayed(_read)(path) for path in paths], folder)

    def each(self, function: Callable[[T], U], title: str) -> list[WorkerReply[U]]:
        """Each partition's reply, in order. An error is raised with its count over them all."""
        replies = _compute(self._apply(_Task(function)), title)
        errors = [reply for reply in replies if isinstance(reply, DataError)]
        if errors:
            raise merged_error(errors)
        return [reply for reply in replies if reply is not None]

    def values(self, function: Callable[[T], U], title: str) -> list[U]:
        return [reply.value for reply in self.each(function, title)]

    def as_frame(self, function: Callable[[T], pd.DataFrame], like: pd.DataFrame) -> Frame:
        import dask.dataframe

        parts = self._apply(partial(_frame_or_raise, _Task(function), like.iloc[:0], self._folder))
        return dask.dataframe.from_delayed(parts, like.iloc[:0], verify_meta=False)


def _step(task: _Task, partition: object) -> object:
    reply = task(partition)
    return reply.value if isinstance(reply, WorkerReply) else reply


def _frame_or_raise(
    task: _Task, empty: pd.DataFrame, folder: object, partition: object
) -> pd.DataFrame:
    frame = _step(task, partition)
    if isinstance(frame, DataError):
        raise type(frame)(f"In one partition: {frame}")
    return empty if frame is None else frame


def label_keys(column: pd.Series) -> pd.Series:
    """A number for each label, whichever others are in its partition and whatever their type."""
    codes, distinct = pd.factorize(tidy(column, str(column.name), "text", []))
    words = np.array([*map(as_word, distinct.tolist()), ""], dtype=object)
    return pd.Series(pd.util.hash_array(words, categorize=False)[codes], column.index)


def _write(folder: str, partition: object) -> str:
    path = Path(folder, uuid.uuid4().hex)
    with path.open("wb") as file:
        cloudpickle.dump(partition, file, protocol=5)
    return str(path)


def _read(path: str) -> object:
    with open(path, "rb") as file:
        return pickle.load(file)


def _compute(tasks: list[Any], title: str) -> list[Any]:
    import dask
    from dask.callbacks import Callback

    with progress_bar(SHOW_PROGRESS.get(), " partitions", len(tasks), title) as advance:
        if (client := current_client()) is None:
            keys = {task.key for task in tasks}
            count = Callback(posttask=lambda key, *_: advance(key in keys))
            with blockwise():
                return list(dask.compute(*tasks, callbacks=[count._callback]))
        from distributed import as_completed

        futures = client.compute(tasks)
        for _ in as_completed(futures, loop=client.loop):
            advance(1)
        return client.gather(futures)


def first_rows(frame: Frame) -> pd.DataFrame:
    """The first row of the first partition that has any."""
    for j in range(frame.npartitions):
        if len(head := frame.partitions[j].map_partitions(pd.DataFrame.head, 1).compute()):
            return head
    raise DataError("The Dask frame has no rows.")
