"""The likelihood of some subjects' chains, with a frailty for each subject or with none."""

import math
from functools import reduce

import numpy as np

from semicompreg._util._types import Derivatives, Floats, Ints, Quadratic
from semicompreg.frailties._base import Frailty
from semicompreg.likelihood._engine import Block
from semicompreg.likelihood._paths import Link
from semicompreg.likelihood._shared import IntegratedBlock
from semicompreg.likelihood.panel._chains import Chains, Curvature, Products

#: A value of the frailty with less than this share of a subject's posterior has no derivatives.
_NEGLIGIBLE = 1e-11
#: Values of the frailty are taken together, until they have about this many steps.
_TOGETHER = 5000
#: The step in log u from which the centre and the width of the rule are found.
_STEP = 0.02


def block_of(chains: Chains, subject: Ints, chain: Ints, frailty: Frailty | None) -> Block:
    """The block in which each ``subject``, in order, has a ``chain``.

    Without a frailty, several subjects may have the same chain.
    """
    subjects = _Subjects(chains, subject, chain)
    if frailty is None:
        return subjects
    return IntegratedBlock(
        subjects.present, frailty, lambda params: [_Given(subjects, params)], subjects.noise
    )


class _Subjects:
    """The block of some subjects without a frailty, each of whom is a product of chains."""

    def __init__(self, chains: Chains, subject: Ints, chain: Ints) -> None:
        self.chains = chains
        self.present, local = np.unique(subject, return_inverse=True)
        self.units = Link(self.present)
        self._link = Link(local)
        #: The position of each given chain in the order that ``chains`` keeps.
        self._position = np.argsort(chains.order)[chain]
        #: A subject of each chain, in that order.
        self.of_chain = np.zeros_like(chains.order)
        self.of_chain[self._position] = local

    def summed(self, values: Floats) -> Floats:
        """Each subject's sum of its chains' values, along the last axis."""
        return self._link.totals(values.take(self._position, axis=-1), len(self.present))

    def embedding(self, size: int) -> Floats:
        """The matrix that takes the intensities' gradients to the model's ``size`` parameters.

        The intensities may share some parameters.
        """
        return np.eye(size)[:, self.chains.where]

    def values(self, params: Floats) -> Floats:
        return self.summed(Products(self.chains, self.chains.cumulative_hazards(params)).values)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        products = Products(self.chains, self.chains.cumulative_hazards(params))
        scores = products.derivatives(np.zeros(len(self.of_chain)))[0]
        return self.summed(products.values), self.embedding(len(params)) @ self.summed(scores)

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        cumulative = self.chains.cumulative_hazards(params)
        weights = np.bincount(self._position, self._link.spread(weights))
        products = Products(self.chains, cumulative)
        embedding = self.embedding(len(params))
        scores, curvature = products.derivatives(weights)
        hessian = embedding @ curvature.hessian(self.chains, cumulative) @ embedding.T
        value = float(products.values @ weights)
        noise = float(self.chains.rounding(cumulative.value) @ weights)
        return Quadratic(value, embedding @ (scores @ weights), hessian, noise)

    def noise(self, params: Floats, weights: Floats) -> float:
        """The rounding error of the weighted log-likelihood."""
        rounding = self.chains.rounding(self.chains.cumulative_hazards(params).value)
        return float(self.summed(rounding) @ weights)


def _over_nodes(values: Floats, nodes: int) -> Floats:
    """The sum over each step's copies, of which there is one for each node, on the last axis."""
    return values.reshape(*values.shape[:-1], -1, nodes) @ np.ones(nodes)


class _Given:
    """The subjects' likelihoods as functions of z = log u, at one value of the parameters."""

    def __init__(self, subjects: _Subjects, params: Floats) -> None:
        self._subjects = subjects
        self._cumulative = subjects.chains.cumulative_hazards(params)
        self._embedding = subjects.embedding(len(params))

    def _batches(self, nodes: Ints) -> list[Ints]:
        """The nodes, cut into batches that are each computed at once."""
        steps = len(nodes) * len(self._subjects.chains.chain)
        return np.array_split(nodes, min(math.ceil(steps / _TOGETHER), len(nodes)))

    def _spread(self, values: Floats) -> Floats:
        """From nodes x subjects to the chains, each repeated for the nodes."""
        return values.T[self._subjects.of_chain].ravel()

    def _summed(self, values: Floats, nodes: int) -> Floats:
        """From the repeated chains on the last axis, to nodes x any other axes x subjects."""
        by_node = values.reshape(*values.shape[:-1], -1, nodes)
        return self._subjects.summed(np.moveaxis(by_node, -1, 0))

    def _at(self, z: Floats, slopes: bool) -> Products:
        """The chains at each of these rows of z. Only with ``slopes`` have they derivatives."""
        value, jacobian, curvature = self._cumulative
        jacobian = np.repeat(jacobian, len(z), axis=1) if slopes else jacobian
        cumulative = Derivatives(np.repeat(value, len(z), axis=1), jacobian, curvature)
        return Products(self._subjects.chains.repeated(len(z)), cumulative, self._spread(np.exp(z)))

    def log_value(self, z: Floats) -> Floats:
        if np.isnan(self._cumulative.value).any():
            return np.full(z.shape, np.nan)
        rows = np.atleast_2d(z)
        values = np.concatenate(
            [
                self._summed(self._at(rows[nodes], slopes=False).values, len(nodes))
                for nodes in self._batches(np.arange(len(rows)))
            ]
        )
        # Far in the tails a probability may underflow, or the hazards be too large to give one.
        return np.where(np.isnan(values), -np.inf, values).reshape(z.shape)

    def expected(self, z: Floats) -> Floats:
        """The m and the A at which u^m exp(-u A) has this factor's slope and curvature at z."""
        below, here, above = self.log_value(z + _STEP * np.arange(-1.0, 2.0)[:, None])
        curvature = np.maximum(2 * here - below - above, 0.0) / _STEP**2
        count = (above - below) / (2 * _STEP) + curvature
        lost = ~np.isfinite(count)  # as if under a large hazard, which sends the search down
        return np.array([np.where(lost, 0.0, count), np.where(lost, 700.0, curvature) * np.exp(-z)])

    def derivatives(self, z: Floats, mass: Floats) -> tuple[Floats, Floats]:
        peak = mass.argmax(axis=0)
        matters = mass > _NEGLIGIBLE * mass.sum(axis=0)
        matters[peak, np.arange(z.shape[1])] = True
        # A node that does not matter may have no value, so the subject's peak stands in for it.
        z_at_peak = np.take_along_axis(z, peak[None], axis=0)[0]
        scores = np.zeros((len(z), len(self._embedding), z.shape[1]))

        def at(nodes: Ints) -> Curvature:
            """Fill in the scores at these nodes, and return their total curvature."""
            products = self._at(np.where(matters[nodes], z[nodes], z_at_peak), slopes=True)
            weights = self._spread(mass[nodes] * matters[nodes])
            chain_scores, curvature = products.derivatives(weights)
            scores[nodes] = self._embedding @ self._summed(chain_scores, len(nodes))
            return Curvature(
                first=_over_nodes(curvature.first, len(nodes)),
                second=_over_nodes(curvature.second, len(nodes)),
                across=curvature.across,
            )

        batches = self._batches(np.flatnonzero(matters.any(axis=1)))
        total = reduce(Curvature.plus, map(at, batches))
        hessian = total.hessian(self._subjects.chains, self._cumulative)
        return scores, self._embedding @ hessian @ self._embedding.T
