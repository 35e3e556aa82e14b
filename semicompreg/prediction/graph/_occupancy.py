"""State probabilities and expected times on a mesh, with the frailty integrated out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.prediction._curves import Curve
from semicompreg.prediction.graph._flows import EXPECTED_TIMES, PROBABILITIES, OpenMoves
from semicompreg.prediction.graph._frailty_nodes import Mixture, frailty_nodes
from semicompreg.prediction.graph._mesh import Flow, MeshSolver, allowance, fit_solver
from semicompreg.prediction.graph._past import Past, Route


def hazard_ahead(curves: list[Curve], end: float) -> Floats:
    """For each row, the most cumulative hazard that it can meet by ``end``, at a frailty of 1."""
    unlimited = (replace(curve, period=None) for curve in curves)
    return np.sum(
        [curve.coefficients @ curve.cumulative(0.0, end)[:, 0] for curve in unlimited], axis=0
    )


class FrailtyKnowledge(NamedTuple):
    """What is known of the frailty: its value, or else its distribution and the history."""

    frailty: float | None
    distribution: Frailty | None
    past: Past

    def mixture(self, curves: list[Curve], theta: float, end: float, fineness: int = 1) -> Mixture:
        """The frailty's distribution given the history but for its route, for use to ``end``."""
        if self.is_certain(theta):
            return Mixture.at(self.frailty or 1.0, len(curves[0].linear))
        return self.nodes(theta, self.past.cumulative(curves), hazard_ahead(curves, end), fineness)

    def is_certain(self, theta: float) -> bool:
        return self.distribution is None or self.frailty is not None or theta <= 0

    def nodes(self, theta: float, past: Floats, ahead: Floats, fineness: int) -> Mixture:
        """That mixture for an uncertain frailty, from each row's cumulative hazards."""
        assert self.distribution is not None
        return frailty_nodes(
            self.distribution,
            theta,
            moves=self.past.moves,
            past=past,
            ahead=ahead,
            fineness=fineness,
        )


class Occupancy:
    """The occupation of states for any rows, by meshes and a frailty rule chosen on the probes."""

    def __init__(
        self,
        open_moves: OpenMoves,
        person: FrailtyKnowledge,
        start: float,
        times: Floats,
        probes: list[Curve],
        theta: float,
    ) -> None:
        self._person = person
        self._end = times[-1]
        self._spans = times - start
        self._fineness = 1
        self._values: Floats
        self._route: tuple[Route, MeshSolver] | None = None
        error = self._fit(open_moves, probes, theta)
        while len(self._mixture(probes, theta, 1).weights.T) > 1:
            # Cycles make the flow swing with the frailty, which can take more nodes.
            finer = self._solver(probes, self._mixture(probes, theta, 2 * self._fineness)).values
            change = np.abs(finer - self._values)
            allowed = allowance(finer, self._spans)
            in_vain = self._fineness == 4 or (error > allowed).any()
            if in_vain or not (change > np.maximum(0.1 * allowed, error)).any():
                error += 3 * change
                break
            self._fineness *= 2
            self._values = finer
        most = np.array([np.ones(len(times)), self._spans])[:, None, :, None]
        error = np.where(error < most, error, most)
        missed = ~(error <= allowance(self._values, self._spans))
        #: Bounds on the errors of the probabilities and of the times, or 0 within the targets.
        self.errors = error.max(axis=(1, 2, 3)) * missed.any(axis=(1, 2, 3))

    def _fit(self, open_moves: OpenMoves, probes: list[Curve], theta: float) -> Floats:
        """Choose the solvers, and return a bound on the error of each of the probes' values."""
        mixture = self._mixture(probes, theta, 1)
        route = self._person.past.route
        weight_error = 0.0
        if route is not None and len(mixture.weights.T) > 1:
            solver, coarse_weights = _fit_route(route, probes, mixture)
            self._route = route, solver
            mixture = _given_route(route, solver, probes, mixture)
            weight_error = np.abs(coarse_weights - mixture.weights).sum(axis=1)[:, None, None]
        self._solver, flow, error = fit_solver(open_moves, self._spans, probes, mixture)
        self._values = flow.values
        return error + 2 * weight_error * np.abs(flow.values)

    def _mixture(self, curves: list[Curve], theta: float, fineness: int) -> Mixture:
        mixture = self._person.mixture(curves, theta, self._end, fineness)
        return mixture if self._route is None else _given_route(*self._route, curves, mixture)

    def __call__(self, curves: list[Curve], theta: float) -> Floats:
        """Probabilities and expected times, as 2 x rows x times x states."""
        values = self._solver(curves, self._mixture(curves, theta, self._fineness)).values
        values = np.maximum(values, 0.0)
        values[PROBABILITIES] /= values[PROBABILITIES].sum(axis=-1, keepdims=True)
        values[EXPECTED_TIMES] = np.minimum(values[EXPECTED_TIMES], self._spans[:, None])
        return values

    def with_slopes(self, curves: list[Curve], theta: float) -> Floats:
        """The same with a last axis: the values, then the derivatives by each curve in turn."""
        mixture = self._person.mixture(curves, theta, self._end, self._fineness)
        by_past = -mixture.frailties[..., None] * self._person.past.slopes(curves)[:, None]
        weight_slopes = by_past
        if self._route is not None:
            route, solver = self._route
            likelihood = _likelihood(route, solver.with_slopes(curves, mixture, by_past))
            mixture = mixture.given(likelihood[..., 0])
            weight_slopes = by_past + likelihood[..., 1:] / np.maximum(likelihood[..., :1], 1e-100)
        # The weights always sum to 1.
        weight_slopes -= np.einsum("rn,rnp->rp", mixture.weights, weight_slopes)[:, None]
        return self._solver.with_slopes(curves, mixture, weight_slopes).values


def _likelihood(route: Route, flow: Flow) -> Floats:
    """The likelihood of the route, for each row at each of the frailty's nodes."""
    return (flow.last_entry_rates if route.arrives else flow.last_probabilities)[:, :, route.state]


def _given_route(
    route: Route, solver: MeshSolver, curves: list[Curve], mixture: Mixture
) -> Mixture:
    """The mixture, updated by the likelihood of the route."""
    return mixture.given(_likelihood(route, solver(curves, mixture)))


def _fit_route(route: Route, probes: list[Curve], mixture: Mixture) -> tuple[MeshSolver, Floats]:
    """A solver for the route's likelihood, and the weights that a coarser one gives."""
    times = np.array([route.duration])
    flow = fit_solver(route.open_moves, times, probes, mixture)[1]
    chance = flow.values[PROBABILITIES, :, 0, route.state]
    if not (chance > 1e-12).all():
        raise ValueError(
            "The fitted model gives almost no chance of being in this state at start, so the "
            "distribution of the frailty there cannot be found. Pass frailty=, such as frailty=1.0."
        )
    scale = np.minimum(10 * chance, 1.0)
    coarse = fit_solver(route.open_moves, times, probes, mixture, scale=scale)[0]
    for _ in range(3):
        # The likelihood is read at the end, so the last panels are the ones to shorten.
        mesh = coarse.mesh
        mesh = np.union1d(mesh, ((mesh[:-1] + mesh[1:]) / 2)[-40:])
        solver = MeshSolver(
            route.open_moves, times, mesh, probes, mixture, fineness=2 * coarse.fineness
        )
        weights = _given_route(route, coarse, probes, mixture).weights
        better = _given_route(route, solver, probes, mixture).weights
        if np.abs(weights - better).sum(axis=1).max() < 2e-5:
            break
        coarse = solver
    return solver, weights
