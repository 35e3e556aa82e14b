"""Progress bars that leave the process as they found it.

By default one appears on a terminal or in a notebook, once its work has taken a few seconds.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

#: The seconds after which a bar appears by default.
DELAY = 2.0
#: Advances the bar of the call that the user made.
_ADVANCE: ContextVar[Callable[[int], object] | None] = ContextVar("advance", default=None)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    stream = sys.stderr
    return stream is not None and (stream.isatty() or "ipykernel" in type(stream).__module__)


@contextmanager
def progress_bar(
    shown: bool | None, unit: str, total: int | None = None, title: str | None = None
) -> Iterator[Callable[[int], object]]:
    """A function that advances the bar. Only one that was asked for stays when its work is done."""
    if not (_is_watched() if shown is None else shown):
        yield lambda steps: None
        return
    began, done, bar = time.monotonic(), 0, None

    def advance(steps: int) -> None:
        nonlocal done, bar
        if bar is not None:
            bar.update(steps)
            return
        done += steps
        if shown or time.monotonic() - began >= DELAY:
            from tqdm import tqdm

            class Bar(tqdm):
                # tqdm's own lock fixes the start method of multiprocessing, and its monitor is a
                # thread that never ends.
                _lock = threading.RLock()
                monitor_interval = 0

            # Steps differ in length, so the clock is read at each.
            options = {"desc": title, "total": total, "unit": unit, "initial": done, "miniters": 1}
            bar = closing.enter_context(Bar(leave=bool(shown), **options))

    with ExitStack() as closing:
        if shown:
            advance(0)
        yield advance


@contextmanager
def showing_progress(title: str, shown: bool | None = None) -> Iterator[None]:
    """Count each ``step_done`` within it on a bar, unless it is part of a longer call."""
    if _ADVANCE.get() is not None and not shown:
        yield
        return
    with progress_bar(shown, " steps", title=title) as advance:
        token = _ADVANCE.set(advance)
        try:
            yield
        finally:
            _ADVANCE.reset(token)


def step_done() -> None:
    """Mark the end of a piece of work, such as a pass over the data or a block of predictions."""
    advance = _ADVANCE.get()
    if advance is not None:
        advance(1)
