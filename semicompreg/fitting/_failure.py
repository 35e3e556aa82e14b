"""Saying why a search found no maximum, from where it was heading."""

from collections.abc import Sequence

import numpy as np

from semicompreg.data.frames._rows import counted
from semicompreg.fitting._search import SearchResult
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._transition import Transition

#: A working parameter this far from its start is on its way to infinity.
_FAR = 8.0


def _running_away(coordinates: Coordinates, found: SearchResult) -> list[bool]:
    """For each transition, whether the search ended absurdly far from where it began."""
    start = coordinates.start()
    return [
        not np.abs(found.best.x[block] - start[block]).max(initial=0) < _FAR
        for block in coordinates.slices
    ]


def describe_early_stop(coordinates: Coordinates, found: SearchResult, maxiter: int) -> str | None:
    """The advice for a search that merely ran out of steps, or None if more was wrong."""
    if found.best.iterations < maxiter or any(_running_away(coordinates, found)):
        return None
    return "It reached maxiter. Raise that, or try a simpler baseline or fewer terms."


def describe_failure(
    coordinates: Coordinates, found: SearchResult, empty: list[str], origin: list[str]
) -> str:
    """The likely reason that the search failed, and what to try.

    ``empty`` has sentences on levels without events, and ``origin`` any on a far origin.
    """
    far = _running_away(coordinates, found)
    suspects = [
        transition for transition, away in zip(coordinates.transitions, far, strict=True) if away
    ]
    sparse = _sparse(suspects or coordinates.transitions)
    facts = [_counts(sparse)] if sparse else []
    facts += empty
    if found.null is not None and found.null.converged:
        facts += origin
        cause = (
            "With the frailty the likelihood keeps rising, as the hazards grow extreme and the "
            "frailty offsets them. The fit converges with frailty=None."
        )
    elif sparse:
        has_shape = any(len(transition.baseline_names) > 1 for transition in sparse)
        simpler = "the exponential baseline or " if has_shape else ""
        cause = (
            "With so few events the likelihood can rise without limit, as the hazard forms spikes "
            f"at them. Use {simpler}fewer terms there."
        )
    elif any(
        transition.ratio_names and transition.excess_names
        for transition in suspects or coordinates.transitions
    ):
        cause = (
            "An additive effect seems to cancel the rest of a hazard, so that the data cannot tell "
            "them apart. Move the term out of additive=, or try a simpler baseline."
        )
    else:
        where = f" in {suspects[0].title}" if suspects else ""
        cause = (
            f"The likelihood seems to rise without limit{where}, as it can where many events share "
            "one time or a covariate orders them perfectly. Try a simpler baseline or fewer terms."
        )
    return " ".join([*facts, cause])


def _sparse(transitions: Sequence[Transition]) -> list[Transition]:
    return [
        transition for transition in transitions if transition.events < 3 * transition.free_size
    ]


def _counts(transitions: list[Transition]) -> str:
    phrases = []
    for transition in transitions:
        events = counted(transition.events, "event")
        parameters = counted(transition.free_size, "parameter")
        phrases.append(f"{transition.title} has {events} for {parameters}")
    return "; ".join(phrases) + "."


def few_events(transitions: Sequence[Transition]) -> list[str]:
    """Any note on transitions with few events, for a fit that did converge."""
    sparse = _sparse(transitions)
    if not sparse:
        return []
    return [
        f"{_counts(sparse)} With so few, Wald intervals are rough, and the likelihood can have "
        "higher maxima than the search found."
    ]


def far_origin(transition: Transition, frailty_at: str) -> list[str]:
    window = transition.window
    if frailty_at == "origin" and transition.has_jumps and window.first > 0:
        return [
            f"No one is observed before time {window.first:.4g}, and a Cox baseline counts the "
            "hazard until then as 0. So theta is that of the people who are healthy at that time."
        ]
    if frailty_at == "entry" or window.first < 0.1 * window.last:
        return []
    return [
        f"No one is observed before time {window.first:.4g}, so theta at the origin rests on "
        "hazards extrapolated back to 0. A later origin, or frailty_at='entry', avoids that."
    ]
