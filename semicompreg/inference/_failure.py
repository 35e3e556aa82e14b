"""Saying why a search found no maximum, from where it was heading."""

from typing import Any

import numpy as np

from semicompreg.data._rows import counted
from semicompreg.hazards._base import Window
from semicompreg.inference._search import Found
from semicompreg.likelihood._coordinates import Coordinates

#: A working parameter this far from its start is on its way to infinity.
_FAR = 8.0
EXHAUSTED = "It reached maxiter. Raise that, or try a simpler baseline or fewer terms."


def running_away(coordinates: Coordinates, found: Found) -> list[bool]:
    """For each transition, whether the search ended absurdly far from where it began."""
    start = coordinates.start()
    return [
        not np.abs(found.best.x[own] - start[own]).max(initial=0) < _FAR
        for own in coordinates.slices
    ]


def describe_failure(
    coordinates: Coordinates, found: Found, exhausted: bool, notes: list[str]
) -> str:
    """``notes`` are what makes the frailty hard to estimate in these data."""
    far = running_away(coordinates, found)
    if exhausted and not any(far):
        return EXHAUSTED
    if found.null is not None and found.null.converged:
        return " ".join(
            [
                "The frailty is the cause, as the fit converges without it. With it the likelihood "
                "keeps rising as the hazards grow extreme and the frailty offsets them.",
                *notes,
                "Use frailty=None, a simpler baseline or fewer terms.",
            ]
        )
    suspects = [t for t, away in zip(coordinates.transitions, far, strict=True) if away]
    sparse = [t for t in suspects or coordinates.transitions if t.events < 3 * _size(t)]
    if not sparse:
        where = "".join(f" in {t.title}" for t in suspects[:1])
        return (
            f"The likelihood seems to rise without limit{where}, as it can where many events share "
            "one time or a covariate orders them perfectly. Try a simpler baseline or fewer terms."
        )
    counts = [
        f"{t.title} has {counted(t.events, 'event')} for {_size(t)} parameters" for t in sparse
    ]
    simpler = "the exponential baseline or " * any(len(t.baseline_names) > 1 for t in sparse)
    return (
        f"{'; '.join(counts)}. With so few the likelihood can rise without limit, as the hazard "
        f"forms spikes at the events. Use {simpler}fewer terms there."
    )


def _size(transition: Any) -> int:
    return len(transition.baseline_names + transition.coefficient_names)


def far_origin(window: Window, frailty_at: str) -> list[str]:
    if frailty_at == "entry" or window.first < 0.1 * window.last:
        return []
    return [
        f"No one is observed before time {window.first:.4g}, so theta at the origin rests on "
        "hazards extrapolated back to 0. A later origin, or frailty_at='entry', avoids that."
    ]
