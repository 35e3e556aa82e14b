"""Progress bars that leave the process as they found it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    shown: bool | None,
    unit: str,
    total: int | None = None,
    title: str | None = None,
    leave: bool = True,
) -> Iterator[Callable[[int], object]]:
    """A function that advances the bar. With ``shown=None`` it appears only on a terminal."""
    if shown is not None and not shown:
        yield lambda steps: None
        return
    from tqdm.auto import tqdm  # in a notebook without widgets, importing it warns

    class Bar(tqdm):
        # tqdm's own lock fixes the start method of multiprocessing, and its monitor is a thread
        # that never ends.
        _lock = threading.RLock()
        monitor_interval = 0

    with Bar(
        desc=title, total=total, unit=unit, leave=leave, disable=None if shown is None else False
    ) as bar:
        yield bar.update
