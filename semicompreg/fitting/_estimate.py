"""A maximum in the user's terms: estimates, their covariance, and what is on a boundary."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Ints, Mask, Saved
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import Found, Search
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood._blocks import SUBJECT
from semicompreg.optimize._constraints import TIGHT, free_directions
from semicompreg.optimize._newton import Maximum, is_finite

#: A combination is lost if more than this share of it lies along the loose directions.
_LOOSE = 1e-4
#: A flat log(1 + theta) beyond this is on its way to infinity.
_HUGE = 5.0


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
    #: For a frailty with companions: the parameters and the deviance of each other peak.
    peaks: list[tuple[Floats, float]] = field(default_factory=list)

    @classmethod
    def from_search(cls, problem: Problem, found: Found) -> Self:
        best, coordinates = found.best, problem.coordinates
        size = len(coordinates.names)
        pad = size - len(best.x)  # 1 where the best is the fit without frailty
        working = np.pad(best.x, (0, pad))
        # Rounding can leave a variance just inside its bound of 0.
        working[coordinates.variances] *= working[coordinates.variances] > TIGHT
        curved, flat = (np.pad(axes, ((0, pad), (0, 0))) for axes in (best.curved, best.flat))
        with np.errstate(all="ignore"):
            params, jacobian, _ = coordinates.to_user(working)
        metric = jacobian.T

        covariance = np.full((size, size), np.nan)
        if is_finite(best.at):
            curvatures, axes = np.linalg.eigh(-best.curved.T @ best.at.hessian @ best.curved)
            if (curvatures > 0).all():
                root = metric @ curved @ axes / np.sqrt(curvatures * problem.scale)
                covariance = root @ root.T

        binding, limits = best.binding, {}
        travelled = flat @ flat.T @ (working - np.pad(coordinates.start(), (0, 1))[:size])
        lost = _is_lost(metric, metric @ flat)
        for j in np.flatnonzero(lost):
            distance = metric[j] @ travelled / np.linalg.norm(metric[j] @ flat)
            limits[coordinates.names[j]] = (
                math.copysign(np.inf, distance) if abs(distance) > 1 else np.nan
            )
        if "log_theta" in limits:  # it reaches 0 as a bound, so it is flat only when large or lost
            limits["log_theta"] = np.inf if working[-1] > _HUGE else np.nan
        if pad or "log_theta" in binding:
            limits["log_theta"] = np.inf if working[-1] > 1 else -np.inf
            flat = np.column_stack([flat, np.eye(size)[-1]])
        for place, (name, *_, distribution) in enumerate(
            coordinates.frailty_parameters, size - 1 - len(coordinates.frailty_parameters)
        ):
            if distribution and name in limits:
                limits[name] = np.inf if working[place] > _HUGE else np.nan
            # As theta falls to 0, the loadings that are not about 0 grow together.
            follows = abs(working[place]) > 2 and not set(coordinates.loadings).isdisjoint(binding)
            if name in binding or follows:
                limits[name] = np.inf if working[place] > 1 else -np.inf
                flat = np.column_stack([flat, np.eye(size)[place]])
        held = np.empty((0, size)) if problem.held is None else problem.held.rows
        lengths = np.linalg.norm(metric, axis=1)
        fixed = np.linalg.norm(metric @ free_directions(held), axis=1) < 1e-9 * lengths
        covariance[fixed], covariance[:, fixed] = 0.0, 0.0
        reach = np.linalg.norm(metric @ np.hstack([curved, flat, held.T]), axis=1)
        for j in np.flatnonzero(reach < 1e-6 * lengths):
            # Constraints hold it in place, as they do an additive effect that cannot be negative.
            limits[coordinates.names[j]] = (
                0.0 if abs(params[j]) < 1e-6 * abs(metric[j]).max() else float(params[j])
            )
            flat = np.column_stack([flat, metric[j] / np.linalg.norm(metric[j])])
        null, own = found.null, problem.without_frailty if pad else problem
        jumps = own and own.likelihood.jumps
        with blockwise():
            steps = jumps.steps(best.x) if jumps else {}
        return cls(
            params,
            float(best.at.value * problem.scale) + problem.penalty_at(best.x),
            None if null is None and found.null_start is None else _value(null, problem),
            bool(best.converged),
            covariance,
            metric,
            metric @ flat,
            limits,
            [name for name in binding if name not in limits],
            problem.shrinkage(best) + len(held),
            problem.penalty_at(best.x),
            steps=steps,
            null_start=found.null_start,
            peaks=_other_peaks(problem, found)
            if coordinates.frailty_parameters and not pad
            else [],
        )

    def with_null(self, problem: Problem) -> Self:
        assert self.null_start is not None
        null = Search(problem, 200).without_frailty(self.null_start)
        return replace(self, null_llf=_value(null, problem), null_start=None)

    @property
    def objective(self) -> float:
        """What was maximised."""
        return self.llf - self.penalty

    @property
    def vanished(self) -> set[str]:
        """The variances that are 0, and the loadings that then have no meaning."""
        found = {name for name in ("log_theta", SUBJECT) if self.limits.get(name) == -np.inf}
        idle = {n for n, own in self.limits.items() if n.endswith(".loading") and np.isnan(own)}
        return found | idle if "log_theta" in found else found

    @property
    def unbounded(self) -> Floats:
        """The loose directions, less those of the parameters that constraints hold in place."""
        held = np.isfinite(list(self.limits.values())).sum()
        return self.loose[:, : self.loose.shape[1] - held]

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
        return self.is_finite(rows) & ~rows[:, self._held].any(axis=1)

    def is_finite(self, rows: Floats) -> Mask:
        """The same for the estimate alone. A parameter that constraints hold has one."""
        with np.errstate(all="ignore"):
            return ~_is_lost(rows @ self.metric, rows @ self.unbounded)

    @property
    def _held(self) -> Ints:
        """Each has a loose direction, which is its own row of the metric."""
        directions = self.loose[:, self.unbounded.shape[1] :]
        return (np.abs(directions) / np.linalg.norm(self.metric, axis=1)[:, None]).argmax(axis=0)

    def at_limits(self, names: list[str]) -> list[float]:
        return [self.limits.get(*pair) for pair in zip(names, self.params, strict=True)]

    def state(self) -> Saved:
        state = {own.name: getattr(self, own.name) for own in fields(self)}
        return state | {"steps": {k: tuple(own) for k, own in self.steps.items()}}

    @classmethod
    def from_state(cls, state: Saved) -> Self:
        steps = {k: Steps(*own) for k, own in state.get("steps", {}).items()}
        fields: Saved = {**state, "steps": steps}
        return cls(**fields)


def _other_peaks(problem: Problem, found: Found) -> list[tuple[Floats, float]]:
    return [
        (
            problem.coordinates.to_user(own.x).value,
            2 * problem.scale * (found.best.at.value - own.at.value),
        )
        for own in found.lower_peaks
    ]


def _value(null: Maximum | None, problem: Problem) -> float:
    return null.at.value * problem.scale if null and null.converged else np.nan


def _is_lost(whole: Floats, loose: Floats) -> Mask:
    return np.linalg.norm(loose, axis=1) > _LOOSE * np.linalg.norm(whole, axis=1)
