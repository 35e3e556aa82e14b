"""State probabilities and expected times along one course, with the frailty integrated out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.prediction._curves import Curve
from semicompreg.prediction.graph._flows import Course
from semicompreg.prediction.graph._frailty_nodes import Mixture, frailty_nodes
from semicompreg.prediction.graph._mesh import MeshSolver, allowance, fit_solver
from semicompreg.prediction.graph._past import Past, Route


class Person(NamedTuple):
    """What is known of the frailty: its value, or else its distribution and the history."""

    frailty: float | None
    distribution: Frailty | None
    past: Past

    def mixture(self, curves: list[Curve], theta: float, end: float, fineness: int = 1) -> Mixture:
        """Given the history apart from its route, for a prediction up to ``end``."""
        if self.distribution is None or self.frailty is not None or theta <= 0:
            return Mixture.at(self.frailty or 1.0, len(curves[0].linear))
        whole = (replace(curve, period=None) for curve in curves)
        ahead = np.sum([c.coefficients @ c.cumulative(0.0, end)[:, 0] for c in whole], axis=0)
        past = self.past.cumulative(curves)
        return frailty_nodes(self.distribution, theta, self.past.moves, past, ahead, fineness)


class Occupancy:
    """Its meshes and its rule for the frailty are chosen on the probes, and then serve any rows."""

    def __init__(
        self,
        course: Course,
        person: Person,
        start: float,
        times: Floats,
        probes: list[Curve],
        theta: float,
    ) -> None:
        self._person, self._end, self._spans = person, times[-1], times - start
        self._fineness = 1
        self._values: Floats
        self._route: tuple[Route, MeshSolver] | None = None
        slack = self._fit(course, probes, theta)
        while len(self._mixture(probes, theta, 1).weights.T) > 1:
            # Cycles make the flow swing with the frailty, which can take more nodes.
            finer = self._solver(probes, self._mixture(probes, theta, 2 * self._fineness)).values
            change = np.abs(finer - self._values)
            allowed = allowance(finer, self._spans)
            in_vain = self._fineness == 4 or (slack > allowed).any()
            if in_vain or not (change > np.maximum(0.1 * allowed, slack)).any():
                slack += 3 * change
                break
            self._fineness, self._values = 2 * self._fineness, finer
        most = np.array([np.ones(len(times)), self._spans])[:, None, :, None]
        slack = np.where(slack < most, slack, most)
        missed = ~(slack <= allowance(self._values, self._spans))
        #: Bounds on the errors of the probabilities and of the times, or 0 within the targets.
        self.errors = slack.max(axis=(1, 2, 3)) * missed.any(axis=(1, 2, 3))

    def _fit(self, course: Course, probes: list[Curve], theta: float) -> Floats:
        mixture, route, doubt = self._mixture(probes, theta, 1), self._person.past.route, 0.0
        if route is not None and len(mixture.weights.T) > 1:
            solver, weights = _fit_route(route, probes, mixture)
            self._route, mixture = (route, solver), _given(route, solver, probes, mixture)
            doubt = np.abs(weights - mixture.weights).sum(axis=1)[:, None, None]
        self._solver, flow, slack = fit_solver(course, self._spans, probes, mixture)
        self._values = flow.values
        return slack + 2 * doubt * np.abs(flow.values)

    def _mixture(self, curves: list[Curve], theta: float, fineness: int) -> Mixture:
        mixture = self._person.mixture(curves, theta, self._end, fineness)
        return mixture if self._route is None else _given(*self._route, curves, mixture)

    def __call__(self, curves: list[Curve], theta: float) -> Floats:
        """Probabilities and expected times, as 2 x rows x times x states."""
        values = self._solver(curves, self._mixture(curves, theta, self._fineness)).values
        values = np.maximum(values, 0.0)
        values[0] /= values[0].sum(axis=-1, keepdims=True)
        values[1] = np.minimum(values[1], self._spans[:, None])
        return values


def _given(route: Route, solver: MeshSolver, curves: list[Curve], mixture: Mixture) -> Mixture:
    return mixture.given(solver(curves, mixture).last[int(route.arrives), ..., route.state])


def _fit_route(route: Route, probes: list[Curve], mixture: Mixture) -> tuple[MeshSolver, Floats]:
    """A solver for the route's likelihood, and the weights that a coarser one gives."""
    times = np.array([route.duration])
    chance = fit_solver(route.course, times, probes, mixture)[1].values[0, :, 0, route.state]
    if not (chance > 1e-12).all():
        raise ValueError(
            "The fitted model gives almost no chance of being in this state at start, so the "
            "distribution of the frailty there cannot be found. Pass frailty=, such as frailty=1.0."
        )
    coarse = fit_solver(route.course, times, probes, mixture, np.minimum(10 * chance, 1.0))[0]
    for _ in range(3):
        # The likelihood is read at the end, so the last panels are the ones to shorten.
        mesh = coarse.mesh
        mesh = np.union1d(mesh, ((mesh[:-1] + mesh[1:]) / 2)[-40:])
        solver = MeshSolver(route.course, times, mesh, probes, mixture, 2 * coarse.fineness)
        weights, better = (_given(route, s, probes, mixture).weights for s in (coarse, solver))
        if np.abs(weights - better).sum(axis=1).max() < 2e-5:
            break
        coarse = solver
    return solver, weights
