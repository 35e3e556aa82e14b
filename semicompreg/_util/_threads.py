"""Sharing the blocks of one pass among the cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from numbers import Integral
from typing import TypeVar

import numpy as np
from joblib import cpu_count
from joblib.parallel import get_active_backend

from semicompreg._util._machine import blockwise

T = TypeVar("T")
U = TypeVar("U")
_JOBS: ContextVar[int | None] = ContextVar("n_jobs", default=None)
_cores = cache(cpu_count)


@contextmanager
def limited_to(n_jobs: int | None) -> Iterator[None]:
    """Limit the threads of the passes made within it.

    As in joblib, -1 is every core and -2 all but one. None leaves any limit as it is.
    """
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or not n_jobs):
        raise ValueError(f"n_jobs must be None, or a whole number other than 0; got {n_jobs!r}.")
    token = _JOBS.set(_JOBS.get() if n_jobs is None else int(n_jobs))
    try:
        yield
    finally:
        _JOBS.reset(token)


def thread_count() -> int:
    """Every core, unless the user, the environment or a parallel loop around us says otherwise."""
    backend, configured = get_active_backend()
    asked = _JOBS.get() or (1 if backend.nesting_level else configured)
    if asked:
        return asked if asked > 0 else max(_cores() + 1 + asked, 1)
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return min(_cores(), max(int(allowed), 1)) if allowed.isdigit() else _cores()


def in_threads(function: Callable[[T], U], blocks: Sequence[T]) -> Iterator[U]:
    """The results in order, so that their sum is the same for any number of threads."""
    count = min(thread_count(), len(blocks)) if len(blocks) > 1 else 1
    if count < 2:
        yield from map(function, blocks)
        return

    def in_one_thread(block: T) -> U:
        with np.errstate(all="ignore"), limited_to(1):
            return function(block)

    pool = ThreadPoolExecutor(count)
    try:
        with blockwise():
            yield from pool.map(in_one_thread, blocks)
    finally:
        pool.shutdown(cancel_futures=True)
