"""The likelihood of some subjects without a frailty, each of whom is a product of chains."""

import numpy as np

from semicompreg._util._types import Floats, Ints, Quadratic
from semicompreg.likelihood._engine import QuickBlock
from semicompreg.likelihood._paths import Link
from semicompreg.likelihood.panel._chains import Chains
from semicompreg.likelihood.panel._products import Products, StepHazards


class ChainBlock(QuickBlock):
    """The block in which each ``subject``, in order, has a ``chain``, which others may have too."""

    def __init__(self, chains: Chains, subject: Ints, chain: Ints) -> None:
        self._chains = chains
        present, local = np.unique(subject, return_inverse=True)
        self.units = Link(present)
        self._link, self._size = Link(local), len(present)
        #: The position of each given chain in the order that ``chains`` keeps.
        self._position = np.argsort(chains.order)[chain]

    def _summed(self, values: Floats) -> Floats:
        """Each subject's sum of its chains' values, along the last axis."""
        return self._link.totals(values.take(self._position, axis=-1), self._size)

    def values(self, params: Floats) -> Floats:
        return self._summed(Products(StepHazards(self._chains, params)).values()[0])

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        hazards = StepHazards(self._chains, params)
        values, scores = Products(hazards).scores()
        return self._summed(values[0]), hazards.embedding @ self._summed(scores[:, 0])

    def slope(self, params: Floats, weights: Floats) -> tuple[float, Floats]:
        values, scores = self.by_unit(params)
        return float(values @ weights), scores @ weights

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        hazards = StepHazards(self._chains, params)
        weights = np.bincount(self._position, self._link.spread(weights))
        values, scores, curvature = Products(hazards).derivatives(weights[None])
        return Quadratic(
            value=float(values[0] @ weights),
            gradient=hazards.embedding @ (scores[:, 0] @ weights),
            hessian=hazards.hessian(curvature),
            noise=float(hazards.rounding() @ weights),
        )
