"""Whether a prediction uses a parametric hazard where no one was at risk of it."""

from collections.abc import Iterator, Sequence

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._exceptions import ExtrapolationWarning, warn
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._reach import Reach
from semicompreg.prediction.graph._flows import PROBABILITIES, OpenMoves
from semicompreg.prediction.graph._frailty_nodes import Mixture
from semicompreg.prediction.graph._mesh import MeshSolver, first_mesh
from semicompreg.prediction.graph._stepped import roughly_continuous

#: The share of a transition's window, and of the probability, that may lie outside in silence.
MARGIN = 0.05


def extrapolations_on_the_way(
    reach: Sequence[Reach],
    graph: StateGraph,
    history: tuple[int, float, float],
    end: float,
    curves: list[Curve],
    mixture: Mixture,
) -> Iterator[str]:
    """Each extrapolation that enough people would meet, in words.

    ``history`` is the state, the start, and when the state was entered.
    """
    state, start, since = history

    def chance(open_moves: OpenMoves, where: int, span: float) -> float:
        """The rough probability of being in a state after some time, as the mean over the rows."""
        if span <= 0:
            return float(where == open_moves.state)
        times = np.array([span])
        solver = MeshSolver(
            open_moves, times, first_mesh(open_moves, curves, times), curves, mixture
        )
        return float(solver(curves, mixture).values[PROBABILITIES, :, 0, where].mean())

    def reaching(where: int, time: float) -> float:
        """The rough probability of having reached a state by this time."""
        closed = OpenMoves.of(graph, state, start, since, absorbing=where)
        return chance(closed, where, time - start) if closed.moves else 1.0

    def staying(where: int, entered: float, span: float) -> float:
        """The mean probability of staying for ``span`` more in a state that was entered then."""
        if span <= 0:
            return 1.0
        risks = mixture.risks(curves)
        total = np.zeros(mixture.weights.size)
        for k in graph.exits(where):
            clock = start - entered if graph.resets[k] else start
            total += risks[k] @ curves[k].cumulative(clock, clock + span)[:, 0]
        return float(mixture.weights.ravel() @ np.exp(-total)) / len(mixture.weights)

    open_moves = OpenMoves.of(graph, state, start, since)
    for k, source, _, resets, clock in open_moves.moves:
        name, first, last = reach[k]
        margin = MARGIN * abs(last - first)
        early = first - margin - clock
        late = last + margin - start
        if resets and source != state:
            if first > margin and reaching(source, end) > MARGIN:
                yield f"no one is at risk of {name} in the first {first:g} of a stay"
        elif early > 0 and reaching(source, min(start + early, end)) > MARGIN:
            of_clock = " in the state" if resets else ""
            yield (
                f"no one is at risk of {name} before {first:g}{of_clock}, and the "
                f"prediction has start={start:g}"
            )
        if not resets:
            if end - start <= late:
                continue
            share = chance(open_moves, source, late) if late > 0 else reaching(source, end)
            if share > MARGIN:
                yield (
                    f"no one is at risk of {name} after {last:g}, and the prediction runs to "
                    f"{end:g}"
                )
            continue
        longest = last * (1 + 1e-9)
        share = 0.0
        if source == state and end - since > longest:
            share = staying(state, since, longest - clock)
        if source in open_moves.entered and end - start > longest:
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


def extrapolations_at_the_start(
    reach: Sequence[Reach],
    graph: StateGraph,
    history: tuple[int, float, float],
    end: float,
    curves: Sequence[Curve],
) -> Iterator[str]:
    """The extrapolation, if many would leave the starting state before anyone was seen in it.

    That time can be a tiny share of the follow-up and still decide the answer, since a hazard
    that is continued back to time 0 may be very steep there. So what counts is its excess over
    its level at the first time at risk.
    """
    state, start, since = history
    for k in graph.exits(state):
        clock = start - since if graph.resets[k] else start
        stop = min(reach[k].first, clock + end - start)
        if stop <= clock:
            continue
        curve = roughly_continuous(curves[k])
        level = curve.rate(np.array([reach[k].first])) * (stop - clock)
        beyond_level = curve.coefficients @ (curve.cumulative(clock, stop) - level)[:, 0]
        if np.mean(-np.expm1(-beyond_level.clip(0))) > MARGIN:
            of_clock = " in the state" if graph.resets[k] else ""
            yield (
                f"no one is at risk of {reach[k].name} before {reach[k].first:g}{of_clock}, and "
                f"the prediction from {graph.states[state]!r} has start={start:g}. Give a time "
                "at which people are in that state"
            )


def extrapolations_in_range(
    reach: Sequence[Reach], graph: StateGraph, start: float, end: float, last: float, rates: bool
) -> Iterator[str]:
    """The extrapolation, if any, that the range of the data shows without the parameters.

    ``rates`` says that every transition's hazard is reported.
    """
    if all(np.isinf(covered.last) for covered in reach):
        return
    firsts_since_origin = []
    for covered, (source, _), resets in zip(reach, graph.pairs, graph.resets, strict=True):
        if not (resets and graph.sources(source)):
            firsts_since_origin.append(covered.first)
    first = min(firsts_since_origin, default=0.0)
    if end > last * (1 + 1e-9) or (rates and first - start > MARGIN * (last - first)):
        yield (
            f"the data run from {first:g} to {last:g}, and the prediction from start={start:g} "
            f"to {end:g}"
        )


def extrapolations_of_rates(reach: Sequence[Reach], ends: Sequence[float]) -> Iterator[str]:
    """The extrapolations if each transition's hazard is reported up to its end, on its clock."""
    for (name, first, last), end in zip(reach, ends, strict=False):
        if end > last + MARGIN * (last - first):
            yield f"no one is at risk of {name} after {last:g}, and its hazard is given to {end:g}"


def warn_of_extrapolation(gaps: Iterator[str]) -> bool:
    """Warn of the first extrapolation, and return whether there is one."""
    gap = next(gaps, None)
    if gap is not None:
        warn(f"This extrapolates the baseline hazards: {gap}.", ExtrapolationWarning)
    return gap is not None
