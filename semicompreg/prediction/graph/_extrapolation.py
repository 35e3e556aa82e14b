"""Whether a prediction uses a parametric hazard where no one was at risk of it."""

from collections.abc import Iterator, Sequence

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._exceptions import ExtrapolationWarning, warn
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._reach import Reach
from semicompreg.prediction.graph._flows import Course
from semicompreg.prediction.graph._frailty_nodes import Mixture
from semicompreg.prediction.graph._mesh import MeshSolver, first_mesh

#: The share of a transition's window, and of the probability, that may lie outside in silence.
MARGIN = 0.05


def gaps_on_the_way(
    reach: Sequence[Reach],
    graph: StateGraph,
    history: tuple[int, float, float],
    end: float,
    curves: list[Curve],
    mixture: Mixture,
) -> Iterator[str]:
    """Each gap in words. ``history`` is the state, the start, and when the state was entered."""
    state, start, since = history

    def chance(course: Course, where: int, span: float) -> float:
        """Of being in a state after some time, roughly, as the mean over the rows."""
        if span <= 0:
            return float(where == course.state)
        times = np.array([span])
        solver = MeshSolver(course, times, first_mesh(course, curves, times), curves, mixture)
        return float(solver(curves, mixture).values[0, :, 0, where].mean())

    def reaching(where: int, time: float) -> float:
        closed = Course.of(graph, state, start, since, where)
        return chance(closed, where, time - start) if closed.moves else 1.0

    def staying(where: int, entered: float, span: float) -> float:
        if span <= 0:
            return 1.0
        total = sum(
            risk @ curves[k].cumulative(clock, clock + span)[:, 0]
            for k, risk in enumerate(mixture.risks(curves))
            if graph.pairs[k][0] == where
            for clock in [start - entered * graph.resets[k]]
        )
        return float(mixture.weights.ravel() @ np.exp(-total)) / len(mixture.weights)

    course = Course.of(graph, state, start, since)
    for k, source, _, resets, clock in course.moves:
        name, first, last = reach[k]
        margin = MARGIN * abs(last - first)
        early, late = first - margin - clock, last + margin - start
        if resets and source != state:
            if first > margin and reaching(source, end) > MARGIN:
                yield f"no one is at risk of {name} in the first {first:g} of a stay"
        elif early > 0 and reaching(source, min(start + early, end)) > MARGIN:
            yield (
                f"no one is at risk of {name} before {first:g}{' in the state' * resets}, and the "
                f"prediction has start={start:g}"
            )
        if not resets:
            if end - start <= late:
                continue
            if (chance(course, source, late) if late > 0 else reaching(source, end)) > MARGIN:
                yield (
                    f"no one is at risk of {name} after {last:g}, and the prediction runs to "
                    f"{end:g}"
                )
            continue
        longest = last * (1 + 1e-9)
        share = staying(state, since, longest - clock) * (source == state and end - since > longest)
        if source in course.entered and end - start > longest:
            outlasting = staying(source, start, longest)
            if outlasting > MARGIN and source != state:
                share += outlasting * reaching(source, end - longest)
            elif outlasting > MARGIN:  # those who leave the first state in time to come back
                share += outlasting * (1 - staying(state, since, end - longest - start))
        if share > MARGIN:
            yield (
                f"no one at risk of {name} was followed for more than {last:g} after entering the "
                f"state, and the prediction to {end:g} needs longer stays"
            )


def gaps_in_range(
    reach: Sequence[Reach], graph: StateGraph, start: float, end: float, last: float, rates: bool
) -> Iterator[str]:
    """Those that need no parameters. ``rates`` says that every transition's hazard is reported."""
    if all(np.isinf(each.last) for each in reach):
        return
    moves = zip(reach, graph.pairs, graph.resets, strict=True)
    on_time = [
        each for each, (source, _), resets in moves if not (resets and graph.sources(source))
    ]
    first = min((each.first for each in on_time), default=0.0)
    if end > last * (1 + 1e-9) or (rates and first - start > MARGIN * (last - first)):
        yield (
            f"the data run from {first:g} to {last:g}, and the prediction from start={start:g} "
            f"to {end:g}"
        )


def gaps_of_rates(reach: Sequence[Reach], ends: Sequence[float]) -> Iterator[str]:
    """Where each transition's own hazard is reported up to one of these times on its clock."""
    for (name, first, last), end in zip(reach, ends, strict=False):
        if end > last + MARGIN * (last - first):
            yield f"no one is at risk of {name} after {last:g}, and its hazard is given to {end:g}"


def warn_of_gaps(gaps: Iterator[str]) -> bool:
    """Warn of the first, and return whether there is one."""
    gap = next(gaps, None)
    if gap is not None:
        warn(f"This extrapolates the baseline hazards: {gap}.", ExtrapolationWarning)
    return gap is not None
