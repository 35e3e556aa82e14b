"""Two settings of the process that matter to arithmetic on many small blocks."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _prepare() -> ThreadpoolController:
    # glibc hands freed memory back to the system unless it has seen a large block freed. Each
    # evaluation would then fault its temporaries in again, which takes a third of the time.
    np.empty(30 << 20, dtype=np.uint8)
    return ThreadpoolController()


@contextmanager
def blockwise() -> Iterator[None]:
    """One BLAS thread, and no floating-point warnings: callers check for NaN themselves.

    The products are too small for threads to pay, and one thread gives the same rounding in any
    number of processes.
    """
    with _prepare().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield
