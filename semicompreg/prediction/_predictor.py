"""Running a forecast over many rows in blocks, and differentiating it."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from semicompreg._exceptions import DataError
from semicompreg._types import Floats, Ints, Rows
from semicompreg.hazards._base import Hazard
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.prediction._curves import Curve

#: Rows times times in one block.
_CELLS = 50_000
STEP = 1e-4
_PROBES = 48

#: Each quantity, as rows x times.
Columns = dict[Hashable, Floats]
#: From each transition's curve and the frailty variance to the quantities.
Evaluate = Callable[[list[Curve], float], Columns]
#: From the same to their derivatives in each curve's parameters, which make a last axis.
Differentiate = Callable[[list[Curve], float], list[Floats]]


class Block(NamedTuple):
    """Rows x times x quantities, and optionally the same x working parameters."""

    rows: slice
    names: list[Hashable]
    values: Floats
    gradient: Floats | None


class Predictor:
    """The distinct rows of some designs, at one value of the working parameters."""

    def __init__(
        self,
        coordinates: Coordinates,
        working: Floats,
        matrices: list[Floats],
        estimated: Mapping[int, Hazard] | None = None,
    ) -> None:
        """``estimated`` has a hazard in place of each unspecified baseline.

        Their parameters are 0, and in a gradient they follow the working ones.
        """
        self._coordinates, self.estimated = coordinates, estimated or {}
        first, self.inverse = _distinct(np.hstack(list({id(m): m for m in matrices}.values())))
        self.size = len(first)
        self._designs: list[tuple[Floats, Floats, float]] = []
        self.curves: list[Curve] = []
        self._size = len(working)
        self._place(working, [matrix[first] for matrix in matrices])

    def _place(self, working: Floats, matrices: list[Floats]) -> None:
        coordinates = self._coordinates
        for k, (transition, where, matrix) in enumerate(
            zip(coordinates.transitions, coordinates.slices, matrices, strict=True)
        ):
            own, split = working[where], len(transition.hazard.names)
            design, added = np.split(transition.whitened(matrix), [len(transition.ratio_names)])
            slopes, excess = np.split(own[split:], [len(design)])
            self._designs.append((design, added, transition.rate))
            excess = (excess @ added)[:, None][:, : len(added)]
            hazard = self.estimated.get(k, transition.hazard)
            params = 0 * hazard.level if k in self.estimated else own[:split]
            self.curves.append(Curve(hazard, params, (slopes @ design)[:, None], excess))
        if any((np.abs(curve.linear) > 500).any() for curve in self.curves):
            raise DataError("A hazard ratio overflows for these covariates. Check their units.")
        theta = 0.0 if coordinates.frailty is None else float(np.expm1(working[-1]))
        self.theta: Any = theta if theta > 1e-20 else 0.0

    def curves_of(self, rows: Rows) -> list[Curve]:
        """For these of the rows that it was given."""
        return [curve.take(self.inverse[rows]) for curve in self.curves]

    def probes(self) -> list[Curve]:
        """Rows that stand for all: the most extreme, and one in each cell of a lattice of risks."""
        if self.size <= _PROBES:
            return self.curves
        linear = np.hstack([curve.linear for curve in self.curves])
        added = [c.added / rate for c, (_, _, rate) in zip(self.curves, self._designs, strict=True)]
        linear = np.hstack([linear, *(np.arcsinh(values) for values in added)])
        leaving = np.logaddexp.reduce(linear[:, :2], axis=1)
        scores = np.column_stack([linear, linear - np.roll(linear, 1, axis=1), leaving])
        width = 1.0
        while len(cells := _distinct(np.floor((linear - linear.min(axis=0)) / width))[0]) > _PROBES:
            width *= 1.25
        rows = np.unique(np.concatenate([cells, scores.argmin(axis=0), scores.argmax(axis=0)]))
        return [curve.take(rows) for curve in self.curves]

    def blocks(
        self, evaluate: Evaluate, times: int, gradient: bool, exact: Differentiate | None = None
    ) -> Iterator[Block]:
        width = self._size + sum(len(own.names) for own in self.estimated.values())
        cells = _CELLS // (1 + width // 20 * gradient)
        size = min(max(cells // times, 1), 2000 if exact is None else 100)
        for first in range(0, self.size, size):
            rows = slice(first, first + size)
            curves = [curve.take(rows) for curve in self.curves]
            columns = evaluate(curves, self.theta)
            slopes = self._gradient(evaluate, curves, rows, exact) if gradient else None
            yield Block(rows, list(columns), stack(columns), slopes)

    def _slope(
        self, evaluate: Evaluate, curves: list[Curve], k: int, field: str, direction: Floats | float
    ) -> Floats:
        moves = (getattr(curves[k], field) + h * direction for h in (STEP, -STEP))
        moved = ([*curves[:k], replace(curves[k], **{field: m}), *curves[k + 1 :]] for m in moves)
        up, down = (stack(evaluate(own, self.theta)) for own in moved)
        return (up - down) / (2 * STEP)

    def _gradient(
        self, evaluate: Evaluate, curves: list[Curve], rows: slice, exact: Differentiate | None
    ) -> Floats:
        """By central differences, but for what is ``exact``.

        All of a transition's coefficients act through its linear predictor, and a shift of that is
        a shift of the baseline's level.
        """
        slope = partial(self._slope, evaluate, curves)
        of_baselines = exact(curves, self.theta) if exact else []
        slopes: list[Floats] = []
        for k, (curve, (design, added, rate)) in enumerate(zip(curves, self._designs, strict=True)):
            if exact is None:
                units = np.eye(len(curve.params))
                of_baselines.append(np.stack([slope(k, "params", own) for own in units], axis=-1))
            level = np.flatnonzero(curve.hazard.level)
            by_linear = of_baselines[k][..., level] @ curve.hazard.level[level]
            slopes += [] if k in self.estimated else [of_baselines[k]]
            slopes.append(by_linear[..., None] * design.T[rows, None, None])
            if len(added):
                slopes.append(slope(k, "added", rate)[..., None] / rate * added.T[rows, None, None])
        if self._coordinates.frailty is not None:
            low, high = np.maximum(np.log1p(self.theta) + np.array([-STEP, STEP]), 0.0)
            down, up = (
                stack(evaluate(curves, np.expm1(x) * (self.theta > 0))) for x in (low, high)
            )
            slopes.append((up - down)[..., None] / (high - low))
        return np.concatenate(slopes + [of_baselines[k] for k in self.estimated], axis=-1)


def stack(columns: Columns) -> Floats:
    return np.stack(list(columns.values()), axis=-1)


def _distinct(matrix: Floats) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and each row's set."""
    if not matrix.size:
        return np.zeros(1, dtype=int), np.zeros(len(matrix), dtype=int)
    keys = np.ascontiguousarray(matrix).view(f"V{matrix.itemsize * matrix.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
