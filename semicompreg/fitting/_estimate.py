"""A maximum in the user's terms: estimates, their covariance, and what is on a boundary."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Ints, Mask, Saved
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import Search, SearchResult
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood._blocks import SUBJECT, THETA, with_theta
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.optimize._constraints import TIGHT, free_directions
from semicompreg.optimize._newton import Maximum, is_finite

#: A combination is lost if more than this share of it lies along the loose directions.
_LOOSE = 1e-4
#: A flat log(1 + theta) beyond this is on its way to infinity.
_HUGE = 5.0

#: A loading is weakly determined if its standard error is above this share of its size, or of 1.
_WEAK = 0.25


@dataclass(frozen=True)
class Estimate:
    params: Floats
    llf: float
    #: Of the model at theta = 0; None without frailty, NaN if that fit failed.
    null_llf: float | None
    converged: bool
    #: The inverse information within the directions that the data determine. It is finite for
    #: every parameter, but only means something for combinations that are ``estimable``.
    covariance: Floats
    #: Parameters x directions: a unit move in each working parameter, and in each direction that
    #: is loose, because the estimate is infinite, on a bound or not unique along it.
    metric: Floats
    loose: Floats
    #: Where each parameter on a boundary tends: a bound, or NaN if any value does as well.
    limits: dict[str, float]
    #: Constraints that bind, other than the bounds of a single parameter.
    binding: list[str]
    #: What a penalty and the user's constraints take from the number of parameters.
    shrinkage: float = 0
    #: What a penalty takes from ``llf``, which leaves it out. ``null_llf`` has its own taken.
    penalty: float = 0.0
    #: For each penalty that stands for a prior: its value and its curve's effective parameters.
    smooths: dict[str, tuple[float, float]] = field(default_factory=dict)
    #: What those add to the information, and to a sandwich's covariance; None without them.
    prior: Floats | None = None
    prior_spread: Floats | None = None
    #: Each Cox baseline, by its transition and stratum.
    steps: dict[StepsKey, Steps] = field(default_factory=dict)
    #: Where the fit without frailty is still to be made, its start. ``null_llf`` is NaN till then.
    null_start: Floats | None = None
    #: For a Bayesian fit, "mode" or "draws"; and any draws, with a column for each parameter.
    posterior: str | None = None
    draws: Floats | None = None
    #: Whether the chains failed any of their diagnostics.
    poor_chains: bool = False
    #: For a frailty with further parameters: the parameters and the deviance of each other peak.
    peaks: list[tuple[Floats, float]] = field(default_factory=list)

    @classmethod
    def from_search(cls, problem: Problem, found: SearchResult) -> Self:
        best = found.best
        coordinates = problem.coordinates
        size = len(coordinates.names)
        pad = size - len(best.x)  # 1 where the best is the fit without frailty
        working = np.pad(best.x, (0, pad))
        # Rounding can leave a variance just inside its bound of 0.
        working[coordinates.variances] *= working[coordinates.variances] > TIGHT
        curved = np.pad(best.curved, ((0, pad), (0, 0)))
        flat = np.pad(best.flat, ((0, pad), (0, 0)))
        with np.errstate(all="ignore"):
            params, jacobian, _ = coordinates.to_user(working)
        metric = jacobian.T

        covariance = np.full((size, size), np.nan)
        if is_finite(best.at):
            curvatures, axes = np.linalg.eigh(-best.curved.T @ best.at.hessian @ best.curved)
            if (curvatures > 0).all():
                root = metric @ curved @ axes / np.sqrt(curvatures * problem.scale)
                covariance = root @ root.T

        limits = _limits_where_flat(coordinates, working, metric, flat)
        for name in _frailty_on_bounds(coordinates, working, best.binding, theta_is_zero=pad > 0):
            place = coordinates.names.index(name)
            limits[name] = np.inf if working[place] > 1 else -np.inf
            flat = np.column_stack([flat, np.eye(size)[place]])

        constraints = (
            np.empty((0, size))
            if problem.user_constraints is None
            else problem.user_constraints.rows
        )
        lengths = np.linalg.norm(metric, axis=1)
        if len(constraints):
            fixed = np.linalg.norm(metric @ free_directions(constraints), axis=1) < 1e-9 * lengths
            covariance[fixed] = 0.0
            covariance[:, fixed] = 0.0
        reach = np.linalg.norm(metric @ np.hstack([curved, flat, constraints.T]), axis=1)
        for j in np.flatnonzero(reach < 1e-6 * lengths):
            # Constraints hold it in place, as they do an additive effect that cannot be negative.
            is_zero = abs(params[j]) < 1e-6 * abs(metric[j]).max()
            limits[coordinates.names[j]] = 0.0 if is_zero else float(params[j])
            flat = np.column_stack([flat, metric[j] / np.linalg.norm(metric[j])])

        maximised = problem.without_frailty if pad else problem
        jumps = maximised and maximised.likelihood.jumps
        with blockwise():
            steps = jumps.steps(best.x) if jumps else {}
        has_null = found.null is not None or found.null_start is not None
        reports_peaks = coordinates.frailty_parameters and not pad
        penalty = problem.penalty_at(best.x)
        return cls(
            params=params,
            llf=float(best.at.value * problem.scale) + penalty,
            null_llf=_null_llf(found.null, problem) if has_null else None,
            converged=bool(best.converged),
            covariance=covariance,
            metric=metric,
            loose=metric @ flat,
            limits=limits,
            binding=[name for name in best.binding if name not in limits],
            shrinkage=problem.shrinkage(best) + len(constraints),
            penalty=penalty,
            steps=steps,
            null_start=found.null_start,
            peaks=_other_peaks(problem, found) if reports_peaks else [],
        )

    def with_null(self, problem: Problem) -> Self:
        """With the fit without frailty, which the search had left until it was needed."""
        assert self.null_start is not None
        null = Search(problem, maxiter=200).without_frailty(self.null_start)
        return replace(self, null_llf=_null_llf(null, problem), null_start=None)

    @property
    def objective(self) -> float:
        """What was maximised."""
        return self.llf - self.penalty

    @property
    def vanished(self) -> set[str]:
        """The variances that are 0, and the loadings that then have no meaning."""
        zero = {name for name in ("log_theta", SUBJECT) if self.limits.get(name) == -np.inf}
        if "log_theta" not in zero:
            return zero
        undetermined = {name for name, limit in self.limits.items() if np.isnan(limit)}
        return zero | {name for name in undetermined if name.endswith(".loading")}

    @property
    def unbounded(self) -> Floats:
        """The loose directions, less those of the parameters that constraints hold in place."""
        n_pinned = np.isfinite(list(self.limits.values())).sum()
        return self.loose[:, : self.loose.shape[1] - n_pinned]

    @property
    def free_directions(self) -> Floats:
        """Columns: the directions in which the data determine the working parameters."""
        if not self.metric.size:
            return self.metric
        back = np.linalg.inv(self.metric / np.abs(self.metric).max(axis=1, keepdims=True))
        back = back / np.abs(self.metric).max(axis=1)
        variances, axes = np.linalg.eigh(back @ self.covariance @ back.T)
        if not variances.any():
            return axes[:, :0]
        return axes[:, variances > 1e-9 * np.median(variances[variances > 1e-14 * variances.max()])]

    def estimable(self, rows: Floats) -> Mask:
        """Whether each combination of the parameters has a finite estimate with a valid error.

        If a reference level has no events, the other levels' coefficients are infinite but
        their differences are not.
        """
        return self.is_finite(rows) & ~rows[:, self._pinned].any(axis=1)

    def is_finite(self, rows: Floats) -> Mask:
        """Whether each combination of the parameters has a finite estimate, even with no error."""
        with np.errstate(all="ignore"):
            return ~_is_lost(rows @ self.metric, rows @ self.unbounded)

    @property
    def _pinned(self) -> Ints:
        """The positions of the parameters that binding constraints hold in place."""
        # The loose direction of each is its row of the metric.
        directions = self.loose[:, self.unbounded.shape[1] :]
        return (np.abs(directions) / np.linalg.norm(self.metric, axis=1)[:, None]).argmax(axis=0)

    def weakly_determined(self, coordinates: Coordinates) -> list[str]:
        """The loadings that are finite and have large errors."""
        relative_errors = np.sqrt(np.diag(self.covariance).clip(0)) / np.abs(self.params).clip(1)
        return [
            name
            for name in coordinates.loadings
            if relative_errors[coordinates.names.index(name)] > _WEAK and name not in self.limits
        ]

    def at_limits(self, names: list[str]) -> list[float]:
        return [
            self.limits.get(name, value) for name, value in zip(names, self.params, strict=True)
        ]

    def state(self) -> Saved:
        state = {member.name: getattr(self, member.name) for member in fields(self)}
        return state | {"steps": {key: tuple(steps) for key, steps in self.steps.items()}}

    @classmethod
    def from_state(cls, state: Saved) -> Self:
        steps = {key: Steps(*saved) for key, saved in state.get("steps", {}).items()}
        arguments: Saved = {**state, "steps": steps}
        return cls(**arguments)


def _limits_where_flat(
    coordinates: Coordinates, working: Floats, metric: Floats, flat: Floats
) -> dict[str, float]:
    """The limit of each parameter that the flat directions move: infinite, or else NaN."""
    start = with_theta(coordinates.start(), 0.0)[: len(working)]
    travelled = flat @ flat.T @ (working - start)
    limits = {}
    for j in np.flatnonzero(_is_lost(metric, metric @ flat)):
        distance = metric[j] @ travelled / np.linalg.norm(metric[j] @ flat)
        limit = math.copysign(np.inf, distance) if abs(distance) > 1 else np.nan
        limits[coordinates.names[j]] = limit
    # A variance reaches 0 as a bound, so it is flat only when it is large or undetermined.
    if "log_theta" in limits:
        limits["log_theta"] = np.inf if working[THETA] > _HUGE else np.nan
    for parameter in coordinates.frailty_parameters:
        if parameter.distribution and parameter.name in limits:
            value = working[coordinates.names.index(parameter.name)]
            limits[parameter.name] = np.inf if value > _HUGE else np.nan
    return limits


def _frailty_on_bounds(
    coordinates: Coordinates, working: Floats, binding: list[str], theta_is_zero: bool
) -> list[str]:
    """The frailty's parameters that are on a bound, or that run off with one that is."""
    names = ["log_theta"] if theta_is_zero or "log_theta" in binding else []
    loading_binds = not set(coordinates.loadings).isdisjoint(binding)
    for parameter in coordinates.frailty_parameters:
        # As theta falls to 0, the loadings that are not about 0 grow together.
        follows = loading_binds and abs(working[coordinates.names.index(parameter.name)]) > 2
        if parameter.name in binding or follows:
            names.append(parameter.name)
    return names


def _other_peaks(problem: Problem, found: SearchResult) -> list[tuple[Floats, float]]:
    """The parameters and the deviance of each lower peak."""
    return [
        (
            problem.coordinates.to_user(peak.x).value,
            2 * problem.scale * (found.best.at.value - peak.at.value),
        )
        for peak in found.lower_peaks
    ]


def _null_llf(null: Maximum | None, problem: Problem) -> float:
    return null.at.value * problem.scale if null and null.converged else np.nan


def _is_lost(whole: Floats, loose: Floats) -> Mask:
    return np.linalg.norm(loose, axis=1) > _LOOSE * np.linalg.norm(whole, axis=1)
