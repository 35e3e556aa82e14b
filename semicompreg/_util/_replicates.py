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
from semicompreg._util._progress import progress_bar
from semicompreg._util._types import Seed

T = TypeVar("T")
Task = Callable[[np.random.Generator], Any]
MAX_REPLICATES, MAX_PROCESSES = 100_000, 1000


def check_nrep(nrep: object) -> None:
    check_whole("nrep", nrep, 2, MAX_REPLICATES)


def root_seed(rng: Seed) -> int:
    return int(np.random.default_rng(rng).integers(2**63))


def replicate(
    task: Task, seed: int, numbers: Sequence[int], n_jobs: int | None, progress: bool | None
) -> Iterator[tuple[int, Any]]:
    """Each number with its result, in order. Its random stream depends on it and the seed alone."""
    if n_jobs is not None and n_jobs > MAX_PROCESSES:
        raise ValueError(
            f"n_jobs must be at most {MAX_PROCESSES:,}; got {n_jobs:,}. With -1 there is one for "
            "each core."
        )
    size = min(max(len(numbers) // (4 * effective_n_jobs(n_jobs)), 1), 25)
    batches = [numbers[first : first + size] for first in range(0, len(numbers), size)]
    with progress_bar(progress, "fit", len(numbers)) as advance, open_start_method():
        for done in _run(_Parcel(task), seed, batches, n_jobs):
            advance(len(done.contents))
            yield from done.contents


def replicate_each(
    task: Callable[[Any], T], items: Sequence[object], n_jobs: int | None, progress: bool | None
) -> list[T]:
    """For work that is not random, such as the folds of a cross-validation."""
    numbered = replicate(partial(_on_item, task, items), 0, range(len(items)), n_jobs, progress)
    return [own for _, own in numbered]


def _on_item(task: Callable[[Any], T], items: Sequence[object], rng: np.random.Generator) -> T:
    return task(items[rng.bit_generator.seed_seq.spawn_key[0]])  # type: ignore[attr-defined]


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


def _run(
    task: _Parcel[Task], seed: int, batches: list[Sequence[int]], n_jobs: int | None
) -> Iterator[_Done]:
    if get_active_backend()[0].supports_return_generator:
        calls = (delayed(_batch)(task, seed, batch) for batch in batches)
        yield from Parallel(n_jobs, return_as="generator")(calls)
        return
    # The multiprocessing backend returns only whole lists.
    step = 2 * effective_n_jobs(n_jobs)
    with Parallel(n_jobs) as parallel:
        for first in range(0, len(batches), step):
            some = batches[first : first + step]
            yield from parallel(delayed(_batch)(task, seed, batch) for batch in some)


def _batch(task: _Parcel[Task], seed: int, numbers: Sequence[int]) -> _Done:
    with blockwise():
        streams = (np.random.SeedSequence(seed, spawn_key=(number,)) for number in numbers)
        results = [task.contents(np.random.default_rng(stream)) for stream in streams]
    return _Parcel(list(zip(numbers, results, strict=True)))
