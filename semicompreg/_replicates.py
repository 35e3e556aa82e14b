"""Running seeded replicates through joblib, with a progress bar."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from joblib.parallel import get_active_backend

from semicompreg._exceptions import check_whole
from semicompreg._machine import blockwise, open_start_method
from semicompreg._progress import progress_bar
from semicompreg._types import Seed

T = TypeVar("T")
Task = Callable[[np.random.Generator], Any]


def check_nrep(nrep: object) -> None:
    check_whole("nrep", nrep, 2)


def root_seed(rng: Seed) -> int:
    return int(np.random.default_rng(rng).integers(2**63))


def replicate(
    task: Task, seed: int, numbers: Sequence[int], n_jobs: int | None, progress: bool | None
) -> Iterator[tuple[int, Any]]:
    """Each number with its result, in order. Its random stream depends on it and the seed alone."""
    size = min(max(len(numbers) // (4 * effective_n_jobs(n_jobs)), 1), 25)
    batches = [numbers[first : first + size] for first in range(0, len(numbers), size)]
    with progress_bar(progress, "fit", len(numbers)) as advance, open_start_method():
        for batch in _run(task, seed, batches, n_jobs):
            advance(len(batch))
            yield from batch


def replicate_each(
    task: Callable[[Any], T], items: Sequence[object], n_jobs: int | None, progress: bool | None
) -> list[T]:
    """For work that is not random, such as the folds of a cross-validation."""
    numbered = replicate(partial(_on_item, task, items), 0, range(len(items)), n_jobs, progress)
    return [own for _, own in numbered]


def _on_item(task: Callable[[Any], T], items: Sequence[object], rng: np.random.Generator) -> T:
    return task(items[rng.bit_generator.seed_seq.spawn_key[0]])  # type: ignore[attr-defined]


def _run(
    task: Task, seed: int, batches: list[Sequence[int]], n_jobs: int | None
) -> Iterator[list[tuple[int, Any]]]:
    if get_active_backend()[0].supports_return_generator:
        calls = (delayed(_batch)(task, seed, batch) for batch in batches)
        yield from Parallel(n_jobs, return_as="generator")(calls)
        return
    # The multiprocessing backend returns only whole lists, and cannot send a lambda by itself.
    wrapped, step = wrap_non_picklable_objects(task), 2 * effective_n_jobs(n_jobs)
    with Parallel(n_jobs) as parallel:
        for first in range(0, len(batches), step):
            own = batches[first : first + step]
            yield from parallel(delayed(_batch)(wrapped, seed, batch) for batch in own)


def _batch(task: Task, seed: int, numbers: Sequence[int]) -> list[tuple[int, Any]]:
    with blockwise():
        streams = (np.random.SeedSequence(seed, spawn_key=(number,)) for number in numbers)
        return list(zip(numbers, (task(np.random.default_rng(s)) for s in streams), strict=True))
