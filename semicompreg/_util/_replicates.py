"""Running seeded replicates through joblib, with a progress bar."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from semicompreg._util._exceptions import check_whole
from semicompreg._util._machine import blockwise, open_start_method
from semicompreg._util._plain import staying_in_memory
from semicompreg._util._progress import progress_bar, showing_progress
from semicompreg._util._types import Seed

T = TypeVar("T")
Task = Callable[[np.random.Generator], Any]
_NumberedTask = Callable[[int], Any]
MAX_REPLICATES = 100_000
MAX_PROCESSES = 1000


def check_nrep(nrep: object) -> None:
    check_whole("nrep", nrep, 2, MAX_REPLICATES)


def root_seed(rng: Seed) -> int:
    return int(np.random.default_rng(rng).integers(2**63))


def replicate(
    task: Task, seed: int, numbers: Sequence[int], n_jobs: int | None, progress: bool | None
) -> Iterator[tuple[int, Any]]:
    """Each number with its result, in order. Its random stream depends on it and the seed alone."""
    return _run_numbered(partial(_with_stream, task, seed), numbers, n_jobs, progress)


def replicate_each(
    task: Callable[[Any], T], items: Sequence[object], n_jobs: int | None, progress: bool | None
) -> list[T]:
    """The task's result for each item, for work that is not random, such as fitting to folds."""
    numbered = _run_numbered(partial(_on_item, task, items), range(len(items)), n_jobs, progress)
    return [result for _, result in numbered]


def _with_stream(task: Task, seed: int, number: int) -> object:
    return task(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))))


def _on_item(task: Callable[[Any], T], items: Sequence[object], number: int) -> T:
    return task(items[number])


def _run_numbered(
    task: _NumberedTask, numbers: Sequence[int], n_jobs: int | None, progress: bool | None
) -> Iterator[tuple[int, Any]]:
    """Each number with the task's result for it, in order. Workers get the numbers in batches."""
    if n_jobs is not None and n_jobs > MAX_PROCESSES:
        raise ValueError(
            f"n_jobs must be at most {MAX_PROCESSES:,}; got {n_jobs:,}. With -1 there is one for "
            "each core."
        )
    size = min(max(len(numbers) // (4 * effective_n_jobs(n_jobs)), 1), 25)
    batches = [numbers[first : first + size] for first in range(0, len(numbers), size)]
    with progress_bar(progress, "fit", len(numbers)) as advance, open_start_method():
        for done in _run_batches(_Parcel(task), batches, n_jobs):
            advance(len(done.contents))
            yield from done.contents


@dataclass
class _Parcel(Generic[T]):
    """What goes to a worker or comes back. Unlike a saved fit, it keeps all user functions."""

    contents: T

    @cached_property
    def _pickled(self) -> bytes:
        with staying_in_memory():
            return cloudpickle.dumps(self.contents)

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return _opened, (self._pickled,)


def _opened(pickled: bytes) -> _Parcel[object]:
    return _Parcel(cloudpickle.loads(pickled))


#: The numbers of some replicates, each with its result.
_Done = _Parcel[list[tuple[int, Any]]]


def _run_batches(
    task: _Parcel[_NumberedTask], batches: list[Sequence[int]], n_jobs: int | None
) -> Iterator[_Done]:
    if get_active_backend()[0].supports_return_generator:
        calls = (delayed(_batch)(task, batch) for batch in batches)
        yield from Parallel(n_jobs, return_as="generator")(calls)
        return
    # The multiprocessing backend returns only whole lists.
    step = 2 * effective_n_jobs(n_jobs)
    with Parallel(n_jobs) as parallel:
        for first in range(0, len(batches), step):
            some = batches[first : first + step]
            yield from parallel(delayed(_batch)(task, batch) for batch in some)


def _batch(task: _Parcel[_NumberedTask], numbers: Sequence[int]) -> _Done:
    with blockwise(), showing_progress("", shown=False):  # the replicates have one bar
        return _Parcel([(number, task.contents(number)) for number in numbers])
