"""The flow of probability through any graph of states, over a grid of time.

Each solver takes rows that are each at one frailty, and returns rows x grid points x states twice:
the probabilities, and the expected times so far. Both have errors of second order in the step.
"""

from typing import NamedTuple

import numpy as np

from semicompreg._types import Floats
from semicompreg.inference.prediction._curves import Curve


class Graph(NamedTuple):
    size: int
    pairs: list[tuple[int, int]]
    #: For each transition, whether its time is that since entering the state.
    resets: list[bool]


def markov_flow(
    graph: Graph, curves: list[Curve], risks: list[Floats], grid: Floats, state: int
) -> tuple[Floats, Floats]:
    """A product of matrix exponentials, which is exact where the intensities are constant."""
    rows, size = len(risks[0]), graph.size
    generator = np.zeros((len(grid) - 1, rows, size, size))
    for (source, target), curve, risk in zip(graph.pairs, curves, risks, strict=True):
        amount = np.minimum(risk @ curve.cumulative(grid[:-1], grid[1:]), 1e15).T
        generator[:, :, source, target] += amount
        generator[:, :, source, source] -= amount
    # Scaling and squaring, for exp(G) and the mean of exp(s G) over s in (0, 1).
    squarings = max(int(np.ceil(np.log2(np.abs(generator).max(initial=1e-300)))) + 4, 0)
    generator /= 2.0**squarings
    mean = np.eye(size) + generator / 9
    for order in range(8, 1, -1):
        mean = np.eye(size) + generator @ mean / order
    change = generator @ mean  # exp(G) - I, whose small entries keep their digits
    for _ in range(squarings):
        mean += mean @ change / 2
        change = 2 * change + change @ change
    probability, time = np.zeros((2, len(grid), rows, 1, size))
    probability[0, :, 0, state] = 1.0
    for j, width in enumerate(np.diff(grid)):
        probability[j + 1] = probability[j] + probability[j] @ change[j]
        time[j + 1] = time[j] + width * (probability[j] @ mean[j])
    return probability[:, :, 0].transpose(1, 0, 2), time[:, :, 0].transpose(1, 0, 2)


def renewal_flow(
    graph: Graph, curves: list[Curve], risks: list[Floats], grid: Floats, state: int, since: float
) -> tuple[Floats, Floats]:
    """Cohorts by their step of entry into each state, with each cohort placed at its midpoint."""
    rows, steps = len(risks[0]), len(grid) - 1
    entered = np.append(since, (grid[:-1] + grid[1:]) / 2)
    step, cohort = np.tril_indices(steps, 1, steps + 1)
    begin, end = np.maximum(grid[step], entered[cohort]), grid[step + 1]
    amounts = []
    for curve, reset in zip(curves, graph.resets, strict=True):
        shift = entered[cohort] * reset
        amounts.append(
            np.split(
                curve.cumulative(begin - shift, end - shift),
                np.cumsum(np.arange(2, steps + 1)),
                axis=1,
            )
        )
    exits = [[k for k, pair in enumerate(graph.pairs) if pair[0] == s] for s in range(graph.size)]
    mass = np.zeros((graph.size, rows, steps + 1))
    mass[state, :, 0] = 1.0
    probability = np.zeros((rows, steps + 1, graph.size))
    probability[:, 0, state] = 1.0
    for j in range(steps):
        arriving = np.zeros((rows, graph.size))
        onward = np.zeros((rows, graph.size, graph.size))  # of those who arrive within this step
        staying = np.ones((rows, graph.size))
        for source, own in enumerate(exits):
            if not own:
                continue
            parts = [risks[k] @ amounts[k][j] for k in own]
            total = np.sum(parts, axis=0) + 1e-300
            leaves = -np.expm1(-total)
            for k, part in zip(own, parts, strict=True):
                share = leaves * (part / total)
                arriving[:, graph.pairs[k][1]] += (mass[source, :, : j + 1] * share[:, :-1]).sum(
                    axis=1
                )
                onward[:, graph.pairs[k][1], source] += share[:, -1]
            mass[source, :, : j + 1] *= 1 - leaves[:, :-1]
            staying[:, source] = 1 - leaves[:, -1]
        arrived = np.linalg.solve(np.eye(graph.size) - onward * (1 - 1e-15), arriving[..., None])[
            ..., 0
        ]
        mass[:, :, j + 1] = (arrived * staying).T
        probability[:, j + 1] = mass.sum(axis=2).T
    areas = (probability[:, 1:] + probability[:, :-1]) * np.diff(grid)[:, None] / 2
    return probability, np.cumsum(np.pad(areas, ((0, 0), (1, 0), (0, 0))), axis=1)
