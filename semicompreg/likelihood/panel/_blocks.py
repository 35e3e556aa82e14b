"""The likelihood of some subjects' chains, with a frailty for each subject or with none."""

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
    """Each ``subject``, in order, with a ``chain`` of theirs. Without a frailty, they may share."""
    subjects = _Subjects(chains, subject, chain)
    if frailty is None:
        return subjects
    return IntegratedBlock(
        subjects.present, frailty, lambda params: [_Given(subjects, params)], subjects.noise
    )


class _Subjects:
    def __init__(self, chains: Chains, subject: Ints, chain: Ints) -> None:
        self.chains = chains
        self.present, local = np.unique(subject, return_inverse=True)
        self.units, self._link = Link(self.present), Link(local)
        self._back, self.of_chain = np.argsort(chains.order)[chain], 0 * chains.order
        self.of_chain[self._back] = local

    def summed(self, values: Floats) -> Floats:
        """From chains to subjects."""
        return self._link.totals(values.take(self._back, axis=-1), len(self.present))

    def placing(self, size: int) -> Floats:
        """From the intensities' parameters to the model's, of which they may share some."""
        return np.eye(size)[:, self.chains.where]

    def values(self, params: Floats) -> Floats:
        return self.summed(Products(self.chains, self.chains.doses(params)).values)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        products = Products(self.chains, self.chains.doses(params))
        scores = products.derivatives(np.zeros(len(self.of_chain)))[0]
        return self.summed(products.values), self.placing(len(params)) @ self.summed(scores)

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        doses = self.chains.doses(params)
        weights = np.bincount(self._back, self._link.spread(weights))
        products, placing = Products(self.chains, doses), self.placing(len(params))
        scores, curvature = products.derivatives(weights)
        hessian = placing @ curvature.hessian(self.chains, doses) @ placing.T
        value, noise = (
            float(own @ weights) for own in (products.values, self.chains.rounding(doses.value))
        )
        return Quadratic(value, placing @ (scores @ weights), hessian, noise)

    def noise(self, params: Floats, weights: Floats) -> float:
        return float(self.summed(self.chains.rounding(self.chains.doses(params).value)) @ weights)


class _Given:
    """The subjects' likelihoods as functions of z = log u, at one value of the parameters."""

    def __init__(self, subjects: _Subjects, params: Floats) -> None:
        self._subjects, self._doses = subjects, subjects.chains.doses(params)
        self._placing = subjects.placing(len(params))

    def _batches(self, nodes: Ints) -> list[Ints]:
        steps = len(nodes) * len(self._subjects.chains.chain)
        return np.array_split(nodes, min(-(-steps // _TOGETHER), len(nodes)))

    def _spread(self, values: Floats) -> Floats:
        """From nodes x subjects to the chains, each repeated for the nodes."""
        return values.T[self._subjects.of_chain].ravel()

    def _summed(self, values: Floats, nodes: int) -> Floats:
        """And back, with the nodes first."""
        return self._subjects.summed(
            np.moveaxis(values.reshape(*values.shape[:-1], -1, nodes), -1, 0)
        )

    def _at(self, z: Floats, slopes: bool) -> Products:
        value, jacobian, curvature = self._doses
        jacobian = np.repeat(jacobian, len(z), axis=1) if slopes else jacobian
        doses = Derivatives(np.repeat(value, len(z), axis=1), jacobian, curvature)
        return Products(self._subjects.chains.repeated(len(z)), doses, self._spread(np.exp(z)))

    def log_value(self, z: Floats) -> Floats:
        """Far in the tails a probability may underflow, or the doses be too large to have one."""
        if np.isnan(self._doses.value).any():
            return np.full(z.shape, np.nan)
        rows = np.atleast_2d(z)
        values = np.concatenate(
            [
                self._summed(self._at(rows[own], False).values, len(own))
                for own in self._batches(np.arange(len(rows)))
            ]
        )
        return np.where(np.isnan(values), -np.inf, values).reshape(z.shape)

    def expected(self, z: Floats) -> Floats:
        """The m and the A of the u^m exp(-u A) that has the same slope and bend here."""
        below, here, above = self.log_value(z + _STEP * np.arange(-1.0, 2.0)[:, None])
        load = np.maximum(2 * here - below - above, 0.0) / _STEP**2
        count = (above - below) / (2 * _STEP) + load
        lost = ~np.isfinite(count)  # as if under a large hazard, which sends the search down
        return np.array([np.where(lost, 0.0, count), np.where(lost, 700.0, load) * np.exp(-z)])

    def derivatives(self, z: Floats, mass: Floats) -> tuple[Floats, Floats]:
        subjects, counts = self._subjects, mass > _NEGLIGIBLE * mass.sum(axis=0)
        counts[mass.argmax(axis=0), np.arange(z.shape[1])] = True
        safe = np.take_along_axis(z, mass.argmax(axis=0)[None], axis=0)[0]
        scores = np.zeros((len(z), len(self._placing), z.shape[1]))

        def at(nodes: Ints) -> Curvature:
            products = self._at(np.where(counts[nodes], z[nodes], safe), True)
            own, found = products.derivatives(self._spread(mass[nodes] * counts[nodes]))
            scores[nodes] = self._placing @ self._summed(own, len(nodes))
            first, second = (
                own.reshape(*own.shape[:-1], -1, len(nodes)) @ np.ones(len(nodes))
                for own in found[:2]
            )
            return Curvature(first, second, found.across)

        batches = self._batches(np.flatnonzero(counts.any(axis=1)))
        hessian = reduce(Curvature.plus, map(at, batches)).hessian(subjects.chains, self._doses)
        return scores, self._placing @ hessian @ self._placing.T
