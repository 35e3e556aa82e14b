"""Running a forecast over many rows in blocks, and differentiating it."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Ints
from semicompreg.hazards._base import Hazard
from semicompreg.hazards._cox import StepsKey
from semicompreg.likelihood._assembly import places_of, working_covariates
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.prediction._bundle import Bundle, patterns_of
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._linearised import Linearised
from semicompreg.prediction._onset import OnsetEffect, onset_patterns

#: Rows times times in one block.
_CELLS = 50_000
STEP = 1e-4
_PROBES = 48

#: Each quantity, as rows x times.
Columns = dict[Hashable, Floats]
#: From each transition's curve and the frailty variance to the quantities.
Evaluate = Callable[[list[Curve], Any], Columns]
#: From the same to their derivatives in each curve's baseline. Its parameters make a last axis.
Differentiate = Callable[[list[Curve], float], list[Floats]]


class AnswerBlock(NamedTuple):
    """Rows x times x quantities, and optionally the same x working parameters."""

    rows: slice
    names: list[Hashable]
    values: Floats
    gradient: Floats | None
    #: Like the values: above 0 where one rests on time at which no one was at risk.
    unfounded: Floats | None = None


class CovariateRows(NamedTuple):
    """The covariates of some rows, for each transition in each period in turn."""

    matrices: list[Floats]
    #: The variables, where a transition has ``onset()``; they need not have its column.
    frames: Sequence[pd.DataFrame | None] = ()
    #: The times at which the covariates change.
    changes: Sequence[float] = ()

    def take(self, rows: Ints) -> "CovariateRows":
        frames = [own if own is None else own.iloc[rows] for own in self.frames]
        return CovariateRows([own[rows] for own in self.matrices], frames, self.changes)


class CurveDependence(NamedTuple):
    """How a curve depends on the parameters of a gradient."""

    #: Where the parameters of its hazard are, and how many of those are the baseline's.
    places: Ints
    baseline: int
    #: The covariates of its linear predictor and of its additive part, as columns x rows.
    design: Floats
    added: Floats
    static: Ints
    rate: float
    #: Where the transition's coefficients are, which those of ``onset()`` are combinations of.
    coefficients: slice


class Predictor:
    """The distinct rows of some designs, at one value of the working parameters."""

    def __init__(
        self,
        coordinates: Coordinates,
        working: Floats,
        rows: CovariateRows,
        estimated: Mapping[StepsKey, Hazard] | None = None,
        resets: Collection[int] = (),
    ) -> None:
        """``estimated`` has a hazard in place of each unspecified baseline.

        Their parameters are 0, and in a gradient they follow the working ones. The transitions
        that count time from entering their state, ``resets``, are needed where covariates change.
        """
        self._coordinates, self.estimated, self._resets = coordinates, estimated or {}, resets
        pairs = enumerate(zip(cycle(coordinates.transitions), rows.frames))
        patterns = {j: onset_patterns(t, own) for j, (t, own) in pairs if own is not None}
        columns = [*{id(m): m for m in rows.matrices}.values(), *patterns.values()]
        first, self.inverse = _distinct(np.column_stack(columns))
        self._patterns = {j: own[first] for j, own in patterns.items()}
        ends = np.cumsum([len(working), *(len(own.level) for own in self.estimated.values())])
        self._jumps = {key: np.arange(*ends[j : j + 2]) for j, key in enumerate(self.estimated)}
        self.size, self._size = len(first), int(ends[-1])
        self._links: list[CurveDependence] = []
        self.curves: list[Curve] = []
        self._place(working, rows.take(first))

    def _place(self, working: Floats, rows: CovariateRows) -> None:
        coordinates, edges = self._coordinates, [-np.inf, *rows.changes, np.inf]
        values = np.pad(working, (0, self._size - len(working)))
        for j, matrix in enumerate(rows.matrices):
            period, k = divmod(j, len(coordinates.transitions))
            curve, links = self._curve(k, matrix, values)
            if rows.frames and (frame := rows.frames[j]) is not None:
                effect = OnsetEffect(coordinates.transitions[k], frame, self._patterns[j])
                params = np.append(curve.params, effect.chain @ working[links.coefficients])
                curve = replace(curve, params=params, onset=effect, pattern=self._patterns[j])
            if rows.changes:
                curve = replace(curve, period=(edges[period], edges[period + 1], k in self._resets))
            self.curves.append(curve)
            self._links.append(links)
        if any((np.abs(curve.linear) > 500).any() for curve in self.curves):
            raise DataError("A hazard ratio overflows for these covariates. Check their units.")
        theta = 0.0 if coordinates.frailty is None else float(np.expm1(working[-1]))
        self.theta: Any = theta if theta > 1e-20 else 0.0

    def _curve(self, k: int, matrix: Floats, values: Floats) -> tuple[Curve, CurveDependence]:
        transition = self._coordinates.transitions[k]
        places = places_of(self._coordinates.transitions)[k]
        covariates, offset = working_covariates(transition, matrix), transition.offset_of(matrix)
        design, added = np.split(covariates, [len(covariates) - transition.design.n_added])
        slopes, excess = np.split(values[places.static], [len(design)])
        stratum, timed, mix = np.zeros(1, dtype=int), np.empty((1, 0)), None
        owner, size = transition.owner(k), len(transition.form.names)
        no_steps = transition.has_jumps and (owner, 0) not in self.estimated
        if transition.strata or transition.timing.terms or no_steps:
            stratum, timed, mix = patterns_of(transition, matrix)
        baselines, own = {}, [np.empty(0, dtype=int)]
        for code in np.unique(stratum).tolist():
            if not transition.has_jumps:
                baselines[code] = transition.form
                own.append(places.baseline[code * size : (code + 1) * size])
            elif (owner, code) in self.estimated:
                baselines[code] = self.estimated[owner, code]
                own.append(self._jumps[owner, code])
        hazard = baselines[0] if mix is None else Bundle(transition, stratum, timed, baselines)
        where, stop = np.concatenate([*own, places.timed]), self._coordinates.slices[k].stop
        linear = slopes @ design + (0.0 if offset is None else offset)
        additive = (excess @ added)[:, None][:, : len(added)]
        curve = Curve(hazard, values[where], linear[:, None], additive, mix)
        coefficients = slice(stop - len(transition.design.names), stop)
        rest = design, added, places.static, transition.rate, coefficients
        return curve, CurveDependence(where, len(where) - len(places.timed), *rest)

    def curves_of(self, rows: Ints | slice) -> list[Curve]:
        """For these of the rows that it was given, each to be followed at its own times."""
        return [replace(curve.take(self.inverse[rows]), by_row=True) for curve in self.curves]

    def probes(self) -> list[Curve]:
        """Rows that stand for all: the most extreme, and one in each cell of a lattice of risks."""
        if self.size <= _PROBES:
            return self.curves
        linear = np.hstack([curve.linear for curve in self.curves])
        added = [c.added / own.rate for c, own in zip(self.curves, self._links, strict=True)]
        # Rows of other shapes must be told apart, however alike their risks.
        shapes = [c.mix.argmax(axis=1) for c in self.curves if c.mix is not None]
        shapes += [np.minimum(own, _PROBES) for own in self._patterns.values()]
        linear = np.column_stack([linear, *map(np.arcsinh, added), *shapes])
        leaving = np.logaddexp.reduce(linear[:, :2], axis=1)
        scores = np.column_stack([linear, linear - np.roll(linear, 1, axis=1), leaving])
        width = 1.0
        while len(cells := _distinct(np.floor((linear - linear.min(axis=0)) / width))[0]) > _PROBES:
            width *= 1.25
        rows = np.unique(np.concatenate([cells, scores.argmin(axis=0), scores.argmax(axis=0)]))
        return [curve.take(rows) for curve in self.curves]

    def blocks(
        self, evaluate: Evaluate, times: int, gradient: bool, exact: Differentiate | None = None
    ) -> Iterator[AnswerBlock]:
        cells = _CELLS // (1 + self._size // 20 * gradient)
        many = any(own.max() > _PROBES for own in self._patterns.values())
        size = min(max(cells // times, 1), 100 if exact or many else 2000)
        for first in range(0, self.size, size):
            rows = slice(first, first + size)
            curves = [curve.take(rows) for curve in self.curves]
            columns = evaluate(curves, self.theta)
            slopes = self._gradient(evaluate, curves, rows, exact) if gradient else None
            yield AnswerBlock(rows, list(columns), stack(columns), slopes)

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
        curves = [
            replace(own, hazard=Linearised(own.hazard, own.own_params, links.baseline))
            if own.hazard.is_costly and own.steps is None
            else own
            for own, links in zip(curves, self._links, strict=True)
        ]
        slope = partial(self._slope, evaluate, curves)
        known, total = exact(curves, self.theta) if exact else None, None
        for k, (curve, links) in enumerate(zip(curves, self._links, strict=True)):
            units, count = np.eye(len(curve.params)), len(links.places)
            first = 0 if known is None else links.baseline
            own = [slope(k, "params", unit) for unit in units[first:]]
            if known is None and not own:  # a stratum without events has no hazard
                continue
            slopes = np.stack(own, axis=-1) if known is None else known[k]
            if known is not None and own:
                slopes[..., first:] = np.stack(own, axis=-1)
            total = np.zeros((*slopes.shape[:-1], self._size)) if total is None else total
            total[..., links.places] += slopes[..., :count]
            level, split = np.flatnonzero(curve.hazard.level), len(links.design)
            by_linear = (slopes[..., level] @ curve.hazard.level[level])[..., None]
            total[..., links.static[:split]] += by_linear * links.design.T[rows, None, None]
            if len(links.added):
                by_added = slope(k, "added", links.rate)[..., None] / links.rate
                total[..., links.static[split:]] += by_added * links.added.T[rows, None, None]
            if curve.onset is not None:
                total[..., links.coefficients] += slopes[..., count:] @ curve.onset.chain
        if total is None:
            total = np.zeros((*stack(evaluate(curves, self.theta)).shape, self._size))
        if self._coordinates.frailty is not None:
            self._by_frailty(evaluate, curves, total)
        return total

    def _by_frailty(self, evaluate: Evaluate, curves: list[Curve], total: Floats) -> None:
        low, high = np.maximum(np.log1p(self.theta) + np.array([-STEP, STEP]), 0.0)
        down, up = (stack(evaluate(curves, np.expm1(x) * (self.theta > 0))) for x in (low, high))
        total[..., len(self._coordinates.names) - 1] = (up - down) / (high - low)


def stack(columns: Columns) -> Floats:
    return np.stack(list(columns.values()), axis=-1)


def _distinct(matrix: Floats) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and each row's set."""
    if not matrix.size:
        return np.zeros(1, dtype=int), np.zeros(len(matrix), dtype=int)
    keys = np.ascontiguousarray(matrix).view(f"V{matrix.itemsize * matrix.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
