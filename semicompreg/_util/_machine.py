"""Settings of the whole process, which are changed for a while and then put back."""

import ctypes
import multiprocessing
import os
import platform
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


class _Shared:
    """A change of a setting, which the first thread to enter makes and the last to leave undoes.

    If each saved and restored the setting for itself, one could save another's change and so
    leave it in place.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[object]]) -> None:
        self._change = change
        self._undo = ExitStack()
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@cache
def _thread_controller() -> ThreadpoolController:
    # glibc hands freed memory back to the system unless it has seen a large block freed. Each
    # evaluation would then fault its temporaries in again, which takes a third of the time.
    np.empty(30 << 20, dtype=np.uint8)
    return ThreadpoolController()


@contextmanager
def _untrimmed() -> Iterator[None]:
    """Let glibc keep freed memory for reuse.

    Dask's workers tell it to hand back every freed array, which makes a pass much slower.
    """
    given = [os.environ.get(f"MALLOC_{name}_THRESHOLD_", "") for name in ("TRIM", "MMAP")]
    if not given[0].isdigit() or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    options = (-1, -3)  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
    for option, value in zip(options, (256 << 20, 32 << 20), strict=True):
        libc.mallopt(option, value)
    try:
        yield
    finally:
        for option, text in zip(options, given, strict=True):
            libc.mallopt(option, int(text) if text.isdigit() else 128 << 10)
        libc.malloc_trim(0)


KEEPING_MEMORY = _Shared(_untrimmed)
_ONE_THREAD = _Shared(lambda: _thread_controller().limit(limits=1, user_api="blas"))
#: For running the user's own functions, whose warnings may come from any library.
NO_WARNINGS = _Shared(lambda: warnings.catch_warnings(action="ignore"))


@contextmanager
def blockwise() -> Iterator[None]:
    """One BLAS thread, and no floating-point warnings: callers check for NaN themselves.

    The products are too small for threads to pay, and one thread gives the same rounding in any
    number of processes.
    """
    with _ONE_THREAD, np.errstate(all="ignore"):
        yield


@contextmanager
def open_start_method() -> Iterator[None]:
    """Leave multiprocessing's start method unset if it was.

    joblib sets it even for one worker, and the user could then no longer choose it.
    """
    settled = multiprocessing.get_start_method(allow_none=True)
    try:
        yield
    finally:
        if settled is None:
            multiprocessing.set_start_method(None, force=True)
