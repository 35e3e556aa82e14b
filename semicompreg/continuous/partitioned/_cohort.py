"""What a mean over the subjects of a Dask frame owes to their being a sample."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from semicompreg._util._exceptions import NoRowsError
from semicompreg._util._types import Column, Floats
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous.partitioned._interfaces import Prepared
from semicompreg.continuous.partitioned._predicting import PartitionedJob
from semicompreg.continuous.partitioned._remote import cluster_keys
from semicompreg.data.samples._units import jackknife_factors
from semicompreg.fitting._covariance import Covariance
from semicompreg.fitting._estimate import Estimate
from semicompreg.prediction._cohort import added_variance, moves_of_mean
from semicompreg.prediction._covariance import Addend
from semicompreg.prediction._job import Job

#: An addend whose job is still to be made from a partition.
Deferred = tuple[Callable[[Any], Job], Floats, Floats]


class _Terms(NamedTuple):
    """For each unit or cluster: its weight, and its moves of the sums and the estimates."""

    sizes: Floats
    moves: Floats
    on_params: Floats

    def sums(self, slopes: Floats) -> tuple[float, Floats, Floats]:
        """The weight, the moves' squares, and twice their products with the estimates' moves."""
        squares = added_variance(self.moves, None, slopes)
        both = added_variance(self.moves, partial(np.matmul, self.on_params.T), slopes)
        return float(self.sizes.sum()), squares, both - squares


class PartitionedCohort(NamedTuple):
    bare: HazardFitter
    estimate: Estimate
    covariance: Covariance

    def variance(
        self, addends: Sequence[Addend], weights: Column | None, gradient: Floats
    ) -> Floats:
        jobs = [addend.job for addend in addends if isinstance(addend.job, PartitionedJob)]
        deferred = [
            (job.job_of, addend.mean, addend.factor)
            for job, addend in zip(jobs, addends, strict=True)
        ]
        store = jobs[0].store([weights, self.covariance.column])
        slopes = gradient.reshape(-1, gradient.shape[-1])
        if self.covariance.df is None:
            sums = store.values(partial(self._sums, deferred, weights, slopes), "Errors")
        else:
            keyed = store.values(partial(self._keyed, deferred, weights), "Errors")
            sums = [self._joined(keyed).sums(slopes)]
        total, squares, products = (np.sum(parts, axis=0) for parts in zip(*sums, strict=True))
        return (squares / total**2 + products / total).reshape(gradient.shape[:-1])

    @property
    def _back(self) -> Floats:
        return self.bare.spec.coordinates.pull_back(self.bare.working(self.estimate.params))

    def _terms(
        self, deferred: list[Deferred], weights: Column | None, partition: Prepared
    ) -> _Terms:
        """The terms of each unit of the likelihood in one partition."""
        sample = partition.sample
        addends = [Addend(job_of(partition), mean, factor) for job_of, mean, factor in deferred]
        unit = sample.unit_of_row[sample.first_rows]
        count = len(sample.unit_counts)
        try:
            shares = addends[0].job.population.weights(weights)
        except NoRowsError:
            shares = np.zeros(len(unit))
        totals = sparse.csr_array((shares, (unit, np.arange(len(unit)))), (count, len(unit)))
        moves = np.hstack([block for _, block in moves_of_mean(addends, totals)])
        on_params = np.zeros((count, len(self.estimate.params)))
        if self.covariance.kind != "nonrobust":
            scores = self.bare.in_partition(sample).estimating_scores(self.estimate.params)
            on_params = scores @ self.estimate.covariance @ self._back
        return _Terms(totals.sum(axis=1), moves, on_params)

    def _sums(
        self, deferred: list[Deferred], weights: Column | None, slopes: Floats, partition: Prepared
    ) -> tuple[float, Floats, Floats]:
        """``_Terms.sums`` over the independent subjects of one partition."""
        terms = self._terms(deferred, weights, partition)
        sample = partition.sample
        if sample.dependent is not None:
            return _Terms(*(_by(sample.dependent.codes, values) for values in terms)).sums(slopes)
        root = np.sqrt(sample.unit_counts)[:, None]
        return _Terms(terms.sizes, terms.moves / root, terms.on_params / root).sums(slopes)

    def _keyed(
        self, deferred: list[Deferred], weights: Column | None, partition: Prepared
    ) -> list[Floats]:
        """The keys of one partition's clusters, and then their terms."""
        keys = cluster_keys(partition.sample, self.covariance.column)
        return [
            np.unique(keys),
            *(_by(keys, values) for values in self._terms(deferred, weights, partition)),
        ]

    def _joined(self, keyed: list[list[Floats]]) -> _Terms:
        """Each cluster's terms over all partitions, in the order of the keys, as in a jackknife."""
        keys, *parts = map(np.concatenate, zip(*keyed, strict=True))
        sizes, moves, on_params = (_by(keys, values) for values in parts)
        covariance = self.covariance
        root = np.sqrt(covariance.correction)
        if covariance.few is None:
            return _Terms(sizes, root * moves, root * on_params)
        if covariance.moves is not None:
            on_params = np.sqrt(1 - 1 / len(sizes)) * covariance.moves @ self._back
        return _Terms(sizes, jackknife_factors(sizes)[:, None] * moves, on_params)


def _by(keys: Any, values: Floats) -> Floats:
    """The sums of the rows of ``values`` for each key, in the order of the keys."""
    totals = pd.DataFrame(values).groupby(keys).sum().to_numpy()
    return totals.reshape(-1, *values.shape[1:])
