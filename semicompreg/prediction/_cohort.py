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
    """The variance that the units' moves add to each answer.

    ``moves`` is units x answers, and ``slopes`` is answers x parameters.
    """
    squares = np.einsum("ij,ij->j", moves, moves)
    if with_estimates is None:
        return squares
    return squares + 2 * np.einsum("ij,ji->i", slopes, with_estimates(moves))


def moves_of_mean(
    addends: Sequence[Addend], totals: sparse.csr_array
) -> Iterator[tuple[slice, Floats]]:
    """How each unit moves the mean, as units x answers, for one slice of the answers at a time.

    ``totals`` is units x subjects, and holds their weights.
    """
    distances = [_distances(addend) for addend in addends]
    factors = [_finite(addend.factor).ravel() for addend in addends]
    subjects = np.arange(totals.shape[1])
    by_distinct_row = [
        totals @ sparse.csr_array((np.ones(len(subjects)), (subjects, addend.job.inverse)))
        for addend in addends
    ]
    cell = np.arange(len(factors[0])) % addends[0].mean.size
    width = max(_CELLS // len(subjects), 1)
    for first in range(0, len(cell), width):
        answers = slice(first, first + width)
        terms = [
            weights @ distance[:, cell[answers]] * factor[answers]
            for weights, distance, factor in zip(by_distinct_row, distances, factors, strict=True)
        ]
        yield answers, sum(terms[1:], terms[0])


def _distances(addend: Addend) -> Floats:
    """Distinct rows x answers: how far each row's answer is from the mean."""
    job = addend.job
    distances = np.zeros((job.inverse.max() + 1, *addend.mean.shape))
    with quietly(), np.errstate(invalid="ignore"):  # the mean has given the warnings
        for block in job.blocks(False):
            distances[block.rows] = _finite(block.values[:, job.time_order] - addend.mean)
    return distances.reshape(len(distances), -1)


def _finite(values: Floats) -> Floats:
    """The values, with 0 for those that are not finite.

    Those belong to rows without weight, or to answers that have no error anyway.
    """
    return np.where(np.isfinite(values), values, 0.0)
