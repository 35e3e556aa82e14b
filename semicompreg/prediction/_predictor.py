"""Rows of covariates as curves of their hazards, and the derivatives of answers from those."""

import copy
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import cycle
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._progress import step_done
from semicompreg._util._types import Floats, Ints
from semicompreg.data.life_tables._rates import PopulationRates
from semicompreg.hazards._base import Hazard
from semicompreg.hazards._cox import StepsKey
from semicompreg.hazards.accelerated._hazard import AcceleratedHazard
from semicompreg.likelihood._assembly import Places, places_of, working_covariates
from semicompreg.likelihood._blocks import FRAILTY_BLOCK, THETA
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.prediction._bundle import Bundle, patterns_of
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._landmarks import Landmarks, RowPlaces
from semicompreg.prediction._linearised import Linearised
from semicompreg.prediction._onset import OnsetEffect, onset_patterns
from semicompreg.prediction._shifted import ShiftedCurve

#: The step of a central difference.
STEP = 1e-4
#: About how many rows stand for all when a rule of integration is chosen.
_PROBES = 48

#: Each quantity, as rows x times.
Columns = dict[Hashable, Floats]
#: From each transition's curve and the frailty variance to the quantities.
Evaluate = Callable[[list[Curve], Any], Columns]
#: From the curves and the variance to the derivatives in each curve's baseline, on a last axis.
Differentiate = Callable[[list[Curve], float], list[Floats]]


class CovariateRows(NamedTuple):
    """The covariates of some rows, for each transition in each period in turn."""

    matrices: list[Floats]
    #: The variables, where a transition has ``onset()``; they need not have its column.
    frames: Sequence[pd.DataFrame | None] = ()
    #: The times at which the covariates change.
    changes: Sequence[float] = ()
    #: The rates that a life table gives them.
    population: PopulationRates | None = None

    def take(self, rows: Ints) -> "CovariateRows":
        frames = [None if frame is None else frame.iloc[rows] for frame in self.frames]
        population = None if self.population is None else self.population.take(rows)
        matrices = [matrix[rows] for matrix in self.matrices]
        return CovariateRows(matrices, frames, self.changes, population)


class CurveDependence(NamedTuple):
    """How a curve depends on the parameters of a gradient."""

    #: Where the parameters of its hazard are, and how many of those are the baseline's.
    places: Ints
    baseline: int
    #: The covariates of its linear predictor and of its additive part, as columns x rows.
    design: Floats
    added: Floats
    #: Where the coefficients of both are.
    static: Ints
    #: The transition's crude rate, which scales the step in an additive effect.
    rate: float
    #: Where the transition's coefficients are, which those of ``onset()`` are combinations of.
    coefficients: slice

    def take(self, rows: Ints) -> "CurveDependence":
        return self._replace(design=self.design[:, rows], added=self.added[:, rows])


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
        self._coordinates, self._resets = coordinates, resets
        self.estimated = estimated or {}
        patterns = {}
        for j, (transition, frame) in enumerate(zip(cycle(coordinates.transitions), rows.frames)):
            if frame is not None:
                patterns[j] = onset_patterns(transition, frame)
        matrices = {id(matrix): matrix for matrix in rows.matrices}  # transitions may share one
        keys = [] if rows.population is None else rows.population.state().values()
        columns = [*matrices.values(), *patterns.values(), *keys]
        first, self.inverse = _distinct(np.column_stack(columns))
        self._patterns = {j: pattern[first] for j, pattern in patterns.items()}
        ends = np.cumsum([len(working), *(len(hazard.level) for hazard in self.estimated.values())])
        self._jumps = {key: np.arange(ends[j], ends[j + 1]) for j, key in enumerate(self.estimated)}
        #: The number of distinct rows.
        self.size = len(first)
        #: The length of a gradient.
        self.n_parameters = int(ends[-1])
        self._dependences: list[CurveDependence] = []
        self.curves: list[Curve] = []
        self._place(working, rows.take(first))

    def take(self, rows: Ints) -> Self:
        """The predictor of some of the distinct rows."""
        part = copy.copy(self)
        for name in ("probes", "landmarks"):
            vars(part).pop(name, None)
        part.size, part.inverse = len(rows), np.arange(len(rows))
        part.curves = [curve.take(rows) for curve in self.curves]
        part._dependences = [dependence.take(rows) for dependence in self._dependences]
        part._patterns = {j: pattern[rows] for j, pattern in self._patterns.items()}
        return part

    @cached_property
    def _places(self) -> Sequence[Places]:
        return places_of(self._coordinates.transitions)

    def _place(self, working: Floats, rows: CovariateRows) -> None:
        """Set the curves, their dependence on the parameters, and theta."""
        coordinates = self._coordinates
        edges = [-np.inf, *rows.changes, np.inf]
        values = np.pad(working, (0, self.n_parameters - len(working)))
        for j, matrix in enumerate(rows.matrices):
            period, k = divmod(j, len(coordinates.transitions))
            curve, dependence = self._curve(k, matrix, values)
            if rows.frames and (frame := rows.frames[j]) is not None:
                effect = OnsetEffect(coordinates.transitions[k], frame, self._patterns[j])
                params = np.append(curve.params, effect.chain @ working[dependence.coefficients])
                curve = replace(curve, params=params, onset=effect, pattern=self._patterns[j])
            if rows.changes:
                curve = replace(curve, period=(edges[period], edges[period + 1], k in self._resets))
            if rows.population is not None:
                curve = replace(curve, population=rows.population)
            self.curves.append(curve)
            self._dependences.append(dependence)
        if any((np.abs(curve.linear) > 500).any() for curve in self.curves):
            raise DataError("A hazard ratio overflows for these covariates. Check their units.")
        theta = 0.0 if coordinates.frailty is None else float(np.expm1(working[THETA]))
        self.theta: Any = theta if theta > 1e-20 else 0.0

    def _curve(self, k: int, matrix: Floats, values: Floats) -> tuple[Curve, CurveDependence]:
        """Transition k's curve for these rows, and how it depends on the parameters."""
        transition = self._coordinates.transitions[k]
        places = self._places[k]
        covariates = working_covariates(transition, matrix)
        offset = transition.offset_of(matrix)
        design, added = np.split(covariates, [len(covariates) - transition.design.n_added])
        slopes, excess = np.split(values[places.static], [len(design)])

        owner = transition.owner(k)
        no_steps = transition.has_jumps and (owner, 0) not in self.estimated
        mix = None
        if transition.strata or transition.timing.terms or no_steps:
            stratum, timed, mix = patterns_of(transition, matrix)
        else:
            stratum = np.zeros(1, dtype=int)
            timed = np.empty((1, 0))
        size = len(transition.form.names)
        baselines = {}
        baseline_places = [np.empty(0, dtype=int)]
        for code in np.unique(stratum).tolist():
            if not transition.has_jumps:
                baselines[code] = transition.form
                baseline_places.append(places.baseline[code * size : (code + 1) * size])
            elif (owner, code) in self.estimated:
                baselines[code] = self.estimated[owner, code]
                baseline_places.append(self._jumps[owner, code])
        hazard_places = np.concatenate([*baseline_places, places.timed])

        linear = slopes @ design + (0.0 if offset is None else offset)
        additive = (excess @ added)[:, None] if len(added) else np.empty((len(linear), 0))
        params = values[hazard_places]
        curve: Curve
        if isinstance(transition.form, AcceleratedHazard):
            curve = ShiftedCurve.of(
                transition.form, params, linear, transition.strata_of_rows(matrix)
            )
        else:
            hazard = baselines[0] if mix is None else Bundle(transition, stratum, timed, baselines)
            curve = Curve(hazard, params=params, linear=linear[:, None], added=additive, mix=mix)
        stop = self._coordinates.slices[k].stop
        dependence = CurveDependence(
            places=hazard_places,
            baseline=len(hazard_places) - len(places.timed),
            design=design,
            added=added,
            static=places.static,
            rate=transition.rate,
            coefficients=slice(stop - len(transition.design.names), stop),
        )
        return curve, dependence

    def curves_of(self, rows: Ints | slice) -> list[Curve]:
        """The curves of some of the rows that were given, each to be followed at its own times."""
        return [replace(curve.take(self.inverse[rows]), by_row=True) for curve in self.curves]

    @property
    def has_many_patterns(self) -> bool:
        return any(pattern.max() > _PROBES for pattern in self._patterns.values())

    def _additive_parts(self) -> list[Floats]:
        """Each curve's additive part, as a multiple of its transition's crude rate."""
        pairs = zip(self.curves, self._dependences, strict=True)
        return [curve.added / dependence.rate for curve, dependence in pairs]

    def _shares_of_shapes(self) -> list[Floats]:
        return [shares for curve in self.curves if (shares := curve.shares_of_shapes) is not None]

    @cached_property
    def landmarks(self) -> Landmarks:
        return Landmarks(self.places())

    def places(self) -> RowPlaces:
        """Rows are in one group if their hazards have the same shapes."""
        coordinates = np.hstack([*(curve.linear for curve in self.curves), *self._additive_parts()])
        shapes = self._shares_of_shapes()
        shapes += [pattern[:, None] for pattern in self._patterns.values()]
        if (population := self.curves[0].population) is not None:
            coordinates = np.hstack([coordinates, _like_log_hazards(population)])
            shapes.append(population.group[:, None])
        return RowPlaces(coordinates, _distinct(np.hstack([np.empty((self.size, 0)), *shapes]))[1])

    @cached_property
    def probes(self) -> list[Curve]:
        """Rows that stand for all: the most extreme, and one in each cell of a lattice of risks."""
        if self.size <= _PROBES:
            return self.curves
        linear = np.hstack([curve.linear for curve in self.curves])
        # Rows of other shapes must be told apart, however alike their risks.
        shapes = [shares.argmax(axis=1) for shares in self._shares_of_shapes()]
        shapes += [np.minimum(pattern, _PROBES) for pattern in self._patterns.values()]
        linear = np.column_stack([linear, *map(np.arcsinh, self._additive_parts()), *shapes])
        if (population := self.curves[0].population) is not None:
            linear = np.hstack([linear, _like_log_hazards(population)])
        leaving = np.logaddexp.reduce(linear[:, :2], axis=1)
        scores = np.column_stack([linear, linear - np.roll(linear, 1, axis=1), leaving])
        width = 1.0
        while len(cells := _distinct(np.floor((linear - linear.min(axis=0)) / width))[0]) > _PROBES:
            width *= 1.25
        rows = np.unique(np.concatenate([cells, scores.argmin(axis=0), scores.argmax(axis=0)]))
        return [curve.take(rows) for curve in self.curves]

    def _slope(
        self, evaluate: Evaluate, curves: list[Curve], k: int, field: str, direction: Floats | float
    ) -> Floats:
        """The central difference of the answers as one field of curve k moves in a direction."""

        def answers_at(step: float) -> Floats:
            moved = list(curves)
            moved[k] = replace(curves[k], **{field: getattr(curves[k], field) + step * direction})
            return stack(evaluate(moved, self.theta))

        step_done()
        return (answers_at(STEP) - answers_at(-STEP)) / (2 * STEP)

    def slopes(self, evaluate: Evaluate, exact: Differentiate | None) -> Floats:
        """The answers' derivatives in each curve's parameters and additive part, and the frailty's.

        They are on a last axis, and are central differences but for what is ``exact``. Like the
        answers, they depend on a row only through its place.
        """
        curves = [
            _linearised_if_costly(curve, dependence.baseline)
            for curve, dependence in zip(self.curves, self._dependences, strict=True)
        ]
        slope = partial(self._slope, evaluate, curves)
        known = exact(curves, self.theta) if exact else None
        slopes = []
        for k, (curve, dependence) in enumerate(zip(curves, self._dependences, strict=True)):
            units = np.eye(len(curve.params))
            if known is not None:
                slopes.append(known[k][..., : dependence.baseline])
                units = units[dependence.baseline :]
            slopes += [slope(k, "params", unit)[..., None] for unit in units]
            if len(dependence.added):
                slopes.append(slope(k, "added", dependence.rate)[..., None] / dependence.rate)
        if self._coordinates.frailty is not None:
            slopes.append(self._by_frailty(evaluate, curves))
        if not slopes:  # no stratum has a hazard
            return np.empty((*stack(evaluate(curves, self.theta)).shape, 0))
        return np.concatenate(slopes, axis=-1)

    def gradient(self, slopes: Floats) -> Floats:
        """The derivatives in the working parameters, from the ``slopes``.

        All of a transition's coefficients act through its linear predictor, and a shift of that is
        a shift of the baseline's level.
        """
        total = np.zeros((*slopes.shape[:-1], self.n_parameters))
        for curve, dependence in zip(self.curves, self._dependences, strict=True):
            by_params, slopes = np.split(slopes, [len(curve.params)], axis=-1)
            count = len(dependence.places)
            total[..., dependence.places] += by_params[..., :count]
            level = np.flatnonzero(curve.hazard.level)
            multiplying, adding = np.split(dependence.static, [len(dependence.design)])
            by_linear = (by_params[..., level] @ curve.hazard.level[level])[..., None]
            total[..., multiplying] += by_linear * dependence.design.T[:, None, None]
            if len(adding):
                by_added, slopes = np.split(slopes, [1], axis=-1)
                total[..., adding] += by_added * dependence.added.T[:, None, None]
            if curve.onset is not None:
                total[..., dependence.coefficients] += by_params[..., count:] @ curve.onset.chain
        if self._coordinates.frailty is not None:
            end = len(self._coordinates.names)
            total[..., self._coordinates.blocks[FRAILTY_BLOCK].start : end] = slopes
        return total

    def summed_gradient(self, terms: Floats, weights: Floats) -> Floats:
        """The sum of the rows' gradients, if their slopes are ``weights @ terms``.

        A gradient is linear in the covariates, so each term acts as one row at their mean.
        """
        totals = weights.sum(axis=0)
        totals[totals == 0] = 1e-30
        means = copy.copy(self)
        means._dependences = [
            dependence._replace(
                design=dependence.design @ weights / totals,
                added=dependence.added @ weights / totals,
            )
            for dependence in self._dependences
        ]
        return np.tensordot(totals, means.gradient(terms), 1)

    def _by_frailty(self, evaluate: Evaluate, curves: list[Curve]) -> Floats:
        """The derivative in log(1 + theta), on a last axis. It is 0 where theta is."""
        low, high = np.maximum(np.log1p(self.theta) + np.array([-STEP, STEP]), 0.0)
        thetas = (np.expm1(low), np.expm1(high)) if self.theta > 0 else (0.0, 0.0)
        down, up = (stack(evaluate(curves, theta)) for theta in thetas)
        return (up - down)[..., None] / (high - low)


def _like_log_hazards(population: PopulationRates) -> Floats:
    """Rows x 2: the age and the date, in about the steps that change a log death rate by 1."""
    return np.column_stack([population.age / 11, population.year / 80])


def _linearised_if_costly(curve: Curve, n_baseline: int) -> Curve:
    if curve.hazard.is_costly and curve.steps is None:
        return replace(curve, hazard=Linearised(curve.hazard, curve.hazard_params, n_baseline))
    return curve


def stack(columns: Columns) -> Floats:
    return np.stack(list(columns.values()), axis=-1)


def _distinct(matrix: Floats) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and each row's set."""
    if not matrix.size:
        return np.zeros(1, dtype=int), np.zeros(len(matrix), dtype=int)
    keys = np.ascontiguousarray(matrix).view(f"V{matrix.itemsize * matrix.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]
