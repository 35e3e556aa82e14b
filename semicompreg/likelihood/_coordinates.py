"""The map between the parameters that users see and those that the optimiser moves.

Working parameters belong to centred, orthonormal covariates and to times near the data. So the
unit of time, the origin of a covariate and its scale have no bearing on the search.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from types import MappingProxyType

import numpy as np

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Derivatives, Floats, Quadratic
from semicompreg.frailties._base import Frailty
from semicompreg.likelihood._blocks import (
    FRAILTY_BLOCK,
    SUBJECT,
    THETA,
    THETA_BLOCK,
    FreeParameter,
    with_theta,
)
from semicompreg.likelihood._transition import Transition

#: ``log_theta`` where theta is 0. It is finite so that products with the parameters stay finite.
LOG_ZERO = -50.0
#: With more parameters than this in a transition, it takes this many events in each to rule out
#: other maxima in the baselines.
_WIDE = 40
_MANY_EVENTS = 100


class Coordinates:
    #: Whether the last working parameter is log(1 + theta).
    can_hold_theta = True
    #: Loadings, or a second variance. They stay in the model at theta = 0.
    frailty_parameters: Sequence[FreeParameter] = ()
    #: The blocks that belong neither to a transition nor to the frailty, by name.
    other_blocks: Mapping[str, Sequence[FreeParameter]] = MappingProxyType({})

    def __init__(
        self,
        transitions: Sequence[Transition],
        frailty: Frailty | None,
        frailty_parameters: Sequence[FreeParameter] = (),
        other_blocks: Mapping[str, Sequence[FreeParameter]] | None = None,
    ) -> None:
        self.transitions = transitions
        self.frailty = frailty
        self.frailty_parameters = frailty_parameters
        self.other_blocks = other_blocks or {}
        self.names: list[str] = []
        #: Each transition's parameters, and the baseline's among them.
        self.slices: list[slice] = []
        self._baselines: list[slice] = []
        extra = [parameter.name for parameter in self.free_parameters]
        if frailty is not None:
            extra.append("log_theta")
        #: From working parameters to the baselines' at covariates of 0, and the coefficients.
        self._uncentre = np.eye(sum(transition.size for transition in transitions) + len(extra))
        for transition in transitions:
            first = len(self.names)
            size = len(transition.hazard.names)
            self.names += transition.baseline_names + transition.coefficient_names
            self.slices.append(slice(first, len(self.names)))
            self._baselines.append(slice(first, first + size))
            centre, rotation = transition.whitening[:2]
            block = self._uncentre[self.slices[-1], self.slices[-1]]
            block[size:, size:] = rotation
            block[:size, size:] = -np.outer(transition.hazard.level, centre @ rotation)
        self.names += extra
        for transition, baseline in zip(transitions, self._baselines, strict=True):
            if transition.source is not None:  # its ratio is at covariates of 0 in both
                k = transition.source[0]
                centre, rotation = transitions[k].whitening[:2]
                self._uncentre[baseline.start, self._coefficients(k)] = centre @ rotation
        self._check_names()

    @property
    def free_parameters(self) -> list[FreeParameter]:
        """The parameters between the transitions' and theta, in order."""
        others = [parameter for block in self.other_blocks.values() for parameter in block]
        return [*others, *self.frailty_parameters]

    @cached_property
    def blocks(self) -> dict[str, slice]:
        """Where each block is. The frailty's two are always listed, and may be empty."""
        names = [transition.name for transition in self.transitions]
        blocks = dict(zip(names, self.slices, strict=True))
        first = self.slices[-1].stop
        for name, parameters in self.other_blocks.items():
            blocks[name] = slice(first, first + len(parameters))
            first += len(parameters)
        theta = self.names.index("log_theta") if "log_theta" in self.names else len(self.names)
        blocks[FRAILTY_BLOCK] = slice(first, theta)
        blocks[THETA_BLOCK] = slice(theta, len(self.names))
        return blocks

    def _coefficients(self, which: int) -> slice:
        """Where one transition's coefficients are."""
        return slice(self._baselines[which].stop, self.slices[which].stop)

    def _check_names(self) -> None:
        for name, count in Counter(self.names).items():
            if count > 1:
                raise DataError(f"{name} names both a baseline parameter and a column. Rename it.")

    @property
    def variances(self) -> list[int]:
        """The places of the working parameters that are log(1 + theta)."""
        names = ("log_theta", SUBJECT) if self.can_hold_theta else ()
        return [j for j, name in enumerate(self.names) if name in names]

    @property
    def loadings(self) -> list[str]:
        return [
            parameter.name
            for parameter in self.frailty_parameters
            if parameter.distribution is None
        ]

    def to_user(self, working: Floats) -> Derivatives:
        values = self._uncentre @ working
        jacobian = np.eye(len(values))
        pieces = [
            (where, transition.hazard.to_user(values[where]))
            for transition, where in zip(self.transitions, self._baselines, strict=True)
        ]
        pieces += [(slice(j, j + 1), _log_theta(values[j])) for j in self.variances]
        for where, piece in pieces:
            values[where], jacobian[where, where] = piece.value, piece.jacobian

        def curvature(weights: Floats) -> Floats:
            inner = np.zeros_like(jacobian)
            for where, piece in pieces:
                inner[where, where] = piece.curvature(weights[where])
            return self._uncentre.T @ inner @ self._uncentre

        return Derivatives(values, self._uncentre.T @ jacobian, curvature)

    def to_working(self, params: Floats) -> Floats:
        working = np.array(params, dtype=float)
        with np.errstate(all="ignore"):
            for transition, where, base in zip(
                self.transitions, self.slices, self._baselines, strict=True
            ):
                hazard = transition.hazard
                centre, rotation = transition.whitening[:2]
                slopes = working[base.stop : where.stop]
                working[base] = hazard.to_working(working[base]) + hazard.level * (centre @ slopes)
                slopes[:] = _inverse(rotation.T).T @ slopes
                if transition.source is not None:
                    k = transition.source[0]
                    theirs = np.asarray(params)[self._coefficients(k)]
                    working[base] -= self.transitions[k].whitening.centre @ theirs
            working[self.variances] = np.logaddexp(0.0, working[self.variances])
        return working

    def pull_back(self, working: Floats) -> Floats:
        """The matrix that turns a gradient in working parameters into one in the user's."""
        return _inverse(self.to_user(working).jacobian)

    def in_user_terms(self, working: Floats, point: Quadratic) -> Quadratic:
        back = self.pull_back(working)
        gradient = back @ point.gradient
        hessian = back @ (point.hessian - self.to_user(working).curvature(gradient)) @ back.T
        return Quadratic(point.value, gradient, (hessian + hessian.T) / 2)

    def start(self) -> Floats:
        """Constant hazards at the crude rates, without theta."""
        working = np.append(
            np.zeros(self.slices[-1].stop), [parameter.start for parameter in self.free_parameters]
        )
        for transition, where in zip(self.transitions, self._baselines, strict=True):
            rate = _usual_rate(transition)
            if transition.source is not None:
                rate /= _usual_rate(self.transitions[transition.source[0]])
            working[where] = transition.hazard.constant(rate)
        return working

    @property
    def theta_grid(self) -> Floats:
        """Values of the last working parameter, from its least to its greatest, for a profile."""
        assert self.frailty is not None
        return np.log1p(
            [0, 0.05, 0.15, 0.35, 0.6, 1, 1.6, 3, 6, 12, 30, 100, self.frailty.max_theta]
        )

    @property
    def null_ends(self) -> tuple[int, ...]:
        """The ends of theta's range, -1 and 1, at which the model has no frailty."""
        return (-1,)

    def may_have_other_maxima(self, infinite: bool) -> bool:
        """Whether there may well be other maxima, beside one with or without infinite estimates."""
        if self._has_only_sparse_levels:  # given theta, each level has one best effect
            return False
        sparse = any(t.events < 5 * t.free_size for t in self.transitions)
        return sparse or (infinite and self.frailty is not None)

    @property
    def _has_only_sparse_levels(self) -> bool:
        """Whether there are very many coefficients, and plenty of events for the baselines."""
        is_wide = any(t.free_size > _WIDE for t in self.transitions)
        return is_wide and all(t.events >= _MANY_EVENTS for t in self.transitions)

    def are_empty_levels(self, flat: Floats) -> bool:
        """Whether these flat directions are only those of a wide factor's levels without events."""
        if not self._has_only_sparse_levels:
            return False
        is_coefficient = np.zeros(len(flat), dtype=bool)
        for k in range(len(self.transitions)):
            is_coefficient[self._coefficients(k)] = True
        return bool((np.linalg.norm(flat[~is_coefficient], axis=1) < 0.5).all())

    def rivals(self, working: Floats, which: int) -> list[Floats]:
        """The point with one transition's baseline changed to each of its rival starts.

        The first transition also has the rival starts of the frailty's further parameters.
        """
        where = self._baselines[which]
        starts = [
            np.concatenate([working[: where.start], rival, working[where.stop :]])
            for rival in self.transitions[which].hazard.rivals(working[where])
        ]
        if which or not self.frailty_parameters:
            return starts
        block = self.blocks[FRAILTY_BLOCK]
        if not self.loadings:
            larger = working.copy()
            larger[block.start] = np.log1p(5)
            return [*starts, larger]
        if self.frailty is None:
            return starts
        signs = tuple(-1 if loading < 0 else 1 for loading in working[block])
        theta = max(working[THETA], np.log1p(0.2))
        for others in product((1, -1), repeat=len(signs)):
            if others != signs:
                starts.append(with_theta(np.append(working[: block.start], others), theta))
        return starts

    def run_off(self, working: Floats) -> list[str]:
        """The frailty's parameters that stand at a bound which takes the place of infinity."""
        ends = {parameter.name: parameter.upper for parameter in self.frailty_parameters}
        if self.can_hold_theta and self.frailty is not None:
            ends["log_theta"] = np.log1p(self.frailty.max_theta)
        return [
            name for name, end in ends.items() if abs(working[self.names.index(name)]) > end - 1e-4
        ]

    def added(self, which: int) -> slice:
        """The working parameters of one transition's additive effects. They are 0 together."""
        stop = self.slices[which].stop
        return slice(stop - self.transitions[which].design.n_added, stop)

    def constraints(self) -> tuple[Floats, Floats, tuple[str, ...]]:
        """Rows, limits and names, such that ``rows @ working >= limits``."""
        size = len(self.names)
        rows, limits, names = [], [], []
        for transition, where in zip(self.transitions, self._baselines, strict=True):
            baseline_rows, baseline_limits = transition.hazard.constraints()
            rows.append(baseline_rows @ np.eye(size)[where])
            limits.append(baseline_limits)
            names += [transition.form.constraint_name(transition.name)] * len(baseline_limits)
        for j, parameter in enumerate(self.free_parameters, self.slices[-1].stop):
            for sign, limit in ((1.0, parameter.lower), (-1.0, -parameter.upper)):
                if np.isfinite(limit):
                    rows.append(sign * np.eye(size)[[j]])
                    limits.append(np.array([limit]))
                    names.append(parameter.name)
        if self.frailty is not None:
            rows.append(np.outer([1.0, -1.0], np.eye(size)[THETA]))
            limits.append(np.array([0.0, -np.log1p(self.frailty.max_theta)]))
            names += ["log_theta"] * 2
        return np.vstack(rows), np.concatenate(limits), tuple(names)


class AffineCoordinates(Coordinates):
    """For models whose parameters are linear in the working ones."""

    can_hold_theta = False

    def _set(self, matrix: Floats, start: Floats) -> None:
        self._uncentre = matrix
        self._start = start
        self._offset = np.zeros(len(start))
        self._check_names()

    def to_user(self, working: Floats) -> Derivatives:
        matrix = self._uncentre
        return Derivatives(matrix @ working + self._offset, matrix.T, lambda weights: 0 * matrix)

    def to_working(self, params: Floats) -> Floats:
        return self.pull_back(params).T @ (params - self._offset)

    def start(self) -> Floats:
        return self._start.copy()

    def constraints(self) -> tuple[Floats, Floats, tuple[str, ...]]:
        return np.empty((0, len(self.names))), np.empty(0), ()


def _usual_rate(transition: Transition) -> float:
    offset = np.clip(transition.offset or 0.0, -300, 300)
    return transition.rate * float(np.exp(offset if transition.is_accelerated else -offset))


def _log_theta(working: float) -> Derivatives:
    theta = max(np.expm1(working), np.exp(LOG_ZERO))
    slope = 1 + 1 / theta
    return Derivatives(
        np.log([theta]), np.array([[slope]]), lambda weights: np.diag(-weights * slope / theta)
    )


def _inverse(matrix: Floats) -> Floats:
    """The inverse of a matrix whose columns differ widely in scale; NaN where it has none."""
    with np.errstate(all="ignore"):
        scale = np.abs(matrix).max(axis=0, initial=0.0)
        try:
            return np.linalg.inv(matrix / scale) / scale[:, None]
        except np.linalg.LinAlgError:
            return np.full_like(matrix, np.nan)
