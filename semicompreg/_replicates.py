"""Running seeded replicates through joblib, with a progress bar."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from tqdm.auto import tqdm

from semicompreg._machine import blockwise

Task = Callable[[np.random.Generator], Any]


def check_nrep(nrep: Any) -> None:
    if not isinstance(nrep, Integral) or nrep < 2:
        raise ValueError(f"nrep must be a whole number of 2 or more; got {nrep!r}.")


def root_seed(rng: Any) -> int:
    return int(np.random.default_rng(rng).integers(2**63))


def replicate(
    task: Task, seed: int, numbers: Sequence[int], n_jobs: int | None, progress: bool | None
) -> Iterator[tuple[int, Any]]:
    """Each number with its result, in order. Its random stream depends on it and the seed alone."""
    size = min(max(len(numbers) // (4 * effective_n_jobs(n_jobs)), 1), 25)
    batches = Parallel(n_jobs, return_as="generator")(
        delayed(_batch)(task, seed, numbers[first : first + size])
        for first in range(0, len(numbers), size)
    )
    with tqdm(
        total=len(numbers), unit="fit", disable=None if progress is None else not progress
    ) as bar:
        for batch in batches:
            bar.update(len(batch))
            yield from batch


def _batch(task: Task, seed: int, numbers: Sequence[int]) -> list[tuple[int, Any]]:
    with blockwise():
        streams = (np.random.SeedSequence(seed, spawn_key=(number,)) for number in numbers)
        return list(zip(numbers, (task(np.random.default_rng(s)) for s in streams), strict=True))
