"""One pass over the terms in blocks, for the sums that ``_bands.py`` needs.

No array has both the terms and the parameters, so the memory does not grow with their product.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from semicompreg._util._products import inner_products
from semicompreg._util._threads import in_threads
from semicompreg._util._types import Floats, Ints
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._paths import Link
from semicompreg.likelihood.cox._bands import BandedSystem
from semicompreg.likelihood.cox._jump_problem import JumpProblem, Trial

#: The spells in a block.
_SPELLS = 50_000
#: Above this share of entries, a product is quicker with the zeros than without.
_DENSE = 0.08


class BandedSums(NamedTuple):
    """What the slopes of A add to the derivatives at fixed jumps, and the parts of K and B."""

    gradient: Floats
    hessian: Floats
    coupling: Floats
    cross: Floats


class BandedPass:
    """The sums at the best jumps, ``here``."""

    def __init__(self, jumps: JumpProblem, here: Trial, system: BandedSystem) -> None:
        self._jumps, self._here, self._system = jumps, here, system

    def sums(self, other_slopes: Floats | None) -> BandedSums:
        """``other_slopes`` are the derivatives of A in any baselines that have parameters."""
        stack = self._jumps.stack
        n_terms = len(stack.unit)
        n_spells = sum(len(baseline.term) for baseline in stack.baselines)
        size = n_terms // (n_spells // _SPELLS + 1) + 1
        blocks = [slice(first, min(first + size, n_terms)) for first in range(0, n_terms, size)]
        by_block = in_threads(lambda terms: self._of_block(terms, other_slopes), blocks)
        totals = next(by_block)
        for sums in by_block:
            for total, of_block in zip(totals, sums, strict=True):
                total += of_block
        return totals

    def _of_block(self, terms: slice, other_slopes: Floats | None) -> BandedSums:
        jumps, here, system = self._jumps, self._here, self._system
        size, n_edges = len(jumps.params), system.edges[-1].stop
        weights = jumps.stack.weights[terms]
        by_a, by_a_a = weights * here.by_a[terms], weights * here.by_a_a[terms]
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        cross = np.zeros((n_edges, size))
        slopes = np.zeros((size, len(weights)))
        has_slopes = np.arange(size) == size - 1
        if other_slopes is not None:
            slopes += other_slopes[:, terms]
            has_slopes[:] = True
        exposures = []
        for baseline, risk, running, edges in zip(
            jumps.stack.baselines, jumps.risks, system.running, system.edges, strict=True
        ):
            spells, where, sets = baseline.spells_of(terms), baseline.where, baseline.pool.sets
            if spells.start == spells.stop:
                continue
            term = baseline.term[spells].astype(int) - terms.start
            exposure = running.of_spells(
                sets.first[spells], sets.last[spells], risk.fixed[spells] * baseline.copies[spells]
            )
            exposures.append((edges, _by_term(exposure, term, len(weights))))
            if len(where):
                x = baseline.pool.spells.covariates_of(spells)
                of_spells, spell_weights = x * (exposure @ running.at_edges), by_a.take(term)
                has_slopes[where] = True
                link = Link(term)
                for j, of_column in zip(where, of_spells, strict=True):
                    link.add(slopes[j], of_column)
                weighted = x * spell_weights
                gradient[where] += of_spells @ spell_weights
                hessian[np.ix_(where, where)] += inner_products(weighted, of_spells)
                cross[edges, where] += exposure.T @ np.ascontiguousarray(weighted.T)

        # Histories up to entry seldom have an illness, so whole blocks lack its parameters.
        used = np.flatnonzero(has_slopes)
        if len(used) < size:
            slopes = slopes[used]
        weighted = slopes * by_a_a
        weighted[THETA] = np.exp(jumps.params[THETA]) * weights * here.by_a_theta[terms]
        products = inner_products(weighted, slopes)
        products[:, THETA] = products[THETA]
        hessian[np.ix_(used, used)] += products
        by_term = np.ascontiguousarray(weighted.T)
        for edges, exposure in exposures:
            cross[edges, used] += exposure.T @ by_term
        return BandedSums(
            gradient=gradient,
            hessian=hessian,
            coupling=_coupling(exposures, by_a_a, n_edges),
            cross=cross,
        )


def _by_term(of_spells: sparse.csr_array, term: Ints, n_terms: int) -> sparse.csr_array:
    """The matrix with the rows of each term's spells joined into one."""
    first_spell = np.append(0, np.cumsum(np.bincount(term, minlength=n_terms)))
    entries = of_spells.data, of_spells.indices, of_spells.indptr.take(first_spell)
    return sparse.csr_array(entries, shape=(n_terms, of_spells.shape[1]))


def _coupling(
    exposures: list[tuple[slice, sparse.csr_array]], weights: Floats, n_edges: int
) -> Floats:
    """E' diag(weights) E, where E has the ``exposures`` in these columns."""
    if sum(exposure.nnz for _, exposure in exposures) > _DENSE * len(weights) * n_edges:
        dense = np.zeros((len(weights), n_edges))
        for edges, exposure in exposures:
            dense[:, edges] = exposure.toarray()
        return (dense.T * weights) @ dense
    coupling = np.zeros((n_edges, n_edges))
    for j, (edges, exposure) in enumerate(exposures):
        weighted = exposure.tocsc()
        weighted.data *= weights.take(weighted.indices)
        for other_edges, other in exposures[: j + 1]:
            block = (weighted.T @ other).toarray()
            coupling[edges, other_edges], coupling[other_edges, edges] = block, block.T
    return coupling
