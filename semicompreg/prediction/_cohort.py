"""What a mean over the fit's own subjects owes to their being a sample.

Each independent unit moves the mean by its members' distances from it. Under a sandwich the same
unit also moves the parameters, and the two moves are correlated. Under the model they are not,
since a score has mean 0 whatever the covariates.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from semicompreg._util._exceptions import quietly
from semicompreg._util._types import Column, Floats
from semicompreg.data.samples._units import Units
from semicompreg.prediction._covariance import Addend

#: Units times answers that are worked on at once.
_CELLS = 4_000_000


class SampledCohort(NamedTuple):
    """The subjects of a fit whose rows are in memory."""

    units: Units
    #: For a sandwich: from units x answers, to their covariances with the entries of a gradient.
    with_estimates: Callable[[Floats], Floats] | None

    def variance(
        self, addends: Sequence[Addend], weights: Column | None, gradient: Floats
    ) -> Floats:
        shares = addends[0].job.population.weights(weights)
        assert shares is not None
        totals = self.units._replace(weights=shares / shares.sum()).totals(np.arange(len(shares)))
        slopes = gradient.reshape(-1, gradient.shape[-1])
        variance = np.zeros(len(slopes))
        for answers, moves in moves_of_mean(addends, totals):
            variance[answers] = added_variance(moves, self.with_estimates, slopes[answers])
        return variance.reshape(gradient.shape[:-1])


def added_variance(
    moves: Floats, with_estimates: Callable[[Floats], Floats] | None, slopes: Floats
) -> Floats:
    """From units x answers, and answers x parameters."""
    squares = np.einsum("ij,ij->j", moves, moves)
    if with_estimates is None:
        return squares
    return squares + 2 * np.einsum("ij,ji->i", slopes, with_estimates(moves))


def moves_of_mean(
    addends: Sequence[Addend], totals: sparse.csr_array
) -> Iterator[tuple[slice, Floats]]:
    """Units x some answers at a time. ``totals`` is units x subjects, and holds their weights."""
    distances = [_distances(own) for own in addends]
    factors = [_finite(own.factor).ravel() for own in addends]
    each = np.arange(totals.shape[1])
    by_distinct = [
        totals @ sparse.csr_array((np.ones(len(each)), (each, own.job.inverse))) for own in addends
    ]
    cell = np.arange(len(factors[0])) % addends[0].mean.size
    width = max(_CELLS // len(each), 1)
    for first in range(0, len(cell), width):
        answers = slice(first, first + width)
        parts = zip(by_distinct, distances, factors, strict=True)
        terms = [rows @ own[:, cell[answers]] * f[answers] for rows, own, f in parts]
        yield answers, sum(terms[1:], terms[0])


def _distances(addend: Addend) -> Floats:
    """Distinct rows x answers."""
    job = addend.job
    found = np.zeros((job.inverse.max() + 1, *addend.mean.shape))
    with quietly(), np.errstate(invalid="ignore"):  # the mean has given the warnings
        for block in job.blocks(False):
            found[block.rows] = _finite(block.values[:, job.time_order] - addend.mean)
    return found.reshape(len(found), -1)


def _finite(values: Floats) -> Floats:
    """The others belong to rows without weight, or to answers that have no error anyway."""
    return np.where(np.isfinite(values), values, 0.0)
