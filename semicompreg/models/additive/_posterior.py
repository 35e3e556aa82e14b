"""The posterior of each subject's additive frailty, by Gauss-Laguerre quadrature.

It is a gamma density times a polynomial, so a rule for that gamma is exact for its moments. No such
rule integrates log u well. Its first terms in Laguerre polynomials stand in for it, and have the
same integrals against polynomials of low degree.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from semicompreg._util._types import Floats
from semicompreg.models.additive._parameters import Mixing

_NODES = 8
_TERMS = np.arange(1, 4)


class FrailtyPosterior(NamedTuple):
    """A quadrature rule for each subject's frailty. The arrays are nodes x subjects."""

    nodes: Floats
    weights: Floats
    #: What stands in for log u, and for its square.
    log: Floats
    log_squared: Floats
    #: Each subject's log-likelihood, without the cumulative hazard of the rates and covariates.
    log_total: Floats

    @classmethod
    def of(cls, hazards: list[Floats], time: Floats, distribution: Mixing) -> Self:
        shape = 1 / distribution.theta
        j = np.arange(_NODES)
        # By Golub and Welsch, since SciPy's weights overflow for a small theta.
        roots, axes = linalg.eigh_tridiagonal(2 * j + shape, np.sqrt(j * (j + shape - 1))[1:])
        scale = 1 / (time + shape / distribution.mean)
        nodes = np.outer(roots, scale)
        weights = np.repeat(axes[0][:, None] ** 2, len(time), axis=1)
        for hazard in hazards:
            weights *= hazard + nodes
        total = weights.sum(axis=0)

        terms = special.eval_genlaguerre(_TERMS[:, None], shape - 1, roots)
        terms *= special.beta(_TERMS, shape)[:, None]
        centre = special.digamma(shape)
        harmonic = np.cumsum(1 / _TERMS) - 1 / _TERMS
        log = (centre - terms.sum(axis=0))[:, None]
        squared = centre**2 + special.polygamma(1, shape) - 2 * (centre - harmonic) @ terms
        shift = np.log(scale)
        return cls(
            nodes=nodes,
            weights=weights / total,
            log=log + shift,
            log_squared=squared[:, None] + 2 * log * shift + shift**2,
            log_total=np.log(total)
            - shape * np.log1p(distribution.theta * distribution.mean * time),
        )

    def mean(self, values: Floats) -> Floats:
        return np.einsum("ij,ij->j", self.weights, values)
