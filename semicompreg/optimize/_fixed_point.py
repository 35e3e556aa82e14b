"""Speeding up a slow ascent such as EM, from its own steps alone.

Each cycle tries the squared extrapolation of Varadhan and Roland, which follows the slowest
direction, and then Anderson's, which follows several. Either is kept only if the value rises.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from semicompreg._util._types import Floats, Objective


def accelerate(
    step: Callable[[Floats], Floats],
    objective: Objective,
    restore: Callable[[Floats], Floats | None],
    x: Floats,
) -> Iterator[Floats]:
    """The point after each cycle. ``restore`` finds a feasible point nearby."""
    history: deque[tuple[Floats, Floats]] = deque(maxlen=len(x) + 4)

    def advance(point: Floats) -> Floats:
        history.append((point, step(point)))
        return history[-1][1]

    def first_better(trials: Iterable[Floats], best: Floats) -> Floats:
        """The first trial that, after one more step, is as good as ``best``; or else ``best``."""
        least = objective(best).value
        for trial in map(restore, trials):
            if trial is not None and objective(trial).value > -np.inf:
                trial = advance(trial)
                if objective(trial).value >= least - 1e-14 * abs(least):
                    return trial
        return best

    while True:
        once = advance(x)
        twice = advance(once)
        first = once - x
        second = twice - 2 * once + x
        speed = max(float(np.linalg.norm(first)), 1e-150)
        bend = max(float(np.linalg.norm(second)), 1e-150)
        lengths = min(speed / bend, 1 / speed) / 4.0 ** np.arange(3)
        trials = [x + 2 * length * first + length**2 * second for length in lengths[lengths > 1.5]]
        x = first_better(trials, twice)

        before, after = np.array(history).transpose(1, 2, 0)
        residuals = after - before
        shares = np.linalg.lstsq(np.diff(residuals), residuals[:, -1], rcond=1e-11)[0]
        move = after[:, -1] - np.diff(after) @ shares - x
        move /= max(float(np.linalg.norm(move)), 1.0)
        x = first_better([x + move, x + move / 4], x)
        yield x
