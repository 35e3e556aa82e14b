"""The uncertainty of Cox baselines, in a form whose size does not grow as the jumps squared.

The covariance of the log jumps is a diagonal, which is rough, plus a part that changes slowly with
time. The diagonal is kept whole. The rest is kept exactly for a few dozen *bands* of consecutive
jumps, and taken as even within each. The sandwich of a few clusters is rough everywhere, but has a
low rank, so it is kept whole.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from semicompreg._machine import blockwise
from semicompreg._types import Floats, Ints
from semicompreg.fitting._covariance import Covariance
from semicompreg.fitting._problem import Problem
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood.cox._jumps import JumpInfluence, Tally
from semicompreg.likelihood.cox._risk_sets import sum_by

#: Where the jumps are few, more bands are needed and they cost little.
_BANDS, _FEWER_BANDS, _FEW = 50, 20, 2000
#: Jumps times bands that are worked on at once.
_CELLS = 4_000_000
_FEW_CLUSTERS = 300
#: The covariance of the runs is dense.
MOST_RUNS = 6000


def bands_of(count: int) -> Ints:
    """Where each band of so many jumps begins. They are short at the ends, where few are seen."""
    bands = _BANDS if count < _FEW else _FEWER_BANDS
    ends = 2 ** np.arange(int(np.log2(max(count / bands, 1))) + 1)
    even = np.linspace(0, count, bands + 1).round().astype(int)
    return np.unique(np.concatenate([even, ends, count - ends]))


def _means(steps: Mapping[StepsKey, Steps], runs: Mapping[StepsKey, Ints]) -> sparse.csr_array:
    """Runs x jumps: from changes in the log jumps to the relative change in each run's sum."""
    sizes = np.concatenate([own.sizes for own in steps.values()])
    starts = np.append(0, np.cumsum(np.concatenate([np.diff(runs[k]) for k in steps])))
    totals = np.repeat(np.add.reduceat(sizes, starts[:-1]), np.diff(starts))
    return sparse.csr_array((sizes / totals, np.arange(len(sizes)), starts))


class _Sandwich(NamedTuple):
    """Independent terms x units, and those terms' influences on the working parameters."""

    totals: sparse.csc_array
    on_params: Floats


class JumpErrors(NamedTuple):
    """Each band's sum changes by ``slopes`` times the working parameters, and by its own error."""

    slopes: Floats
    #: Of those own errors: among themselves less the diagonal's part, and with the parameters.
    smooth: Floats
    cross: Floats
    #: The diagonal, for each log jump.
    variances: Floats

    @classmethod
    def of(
        cls,
        steps: Mapping[StepsKey, Steps],
        own: JumpInfluence,
        weights: Floats,
        sandwich: _Sandwich | None,
    ) -> Self:
        means = _means(steps, {k: bands_of(len(s.times)) for k, s in steps.items()})
        width, parts = max(_CELLS // means.shape[1], 1), []
        for first in range(0, means.shape[0], width):
            columns = means[first : first + width].T.toarray()
            moves = own.covariance(columns)
            parts.append(
                sandwich.totals @ own.by_unit(columns, moves) if sandwich else means @ moves
            )
        whole, variances = np.hstack(parts), own.variances
        cross = np.zeros((means.shape[0], own.slopes.shape[1]))
        if sandwich:
            cross = whole.T @ sandwich.on_params
            whole, variances = whole.T @ whole, _scatter(own.events, sandwich.totals, weights)
        smooth = (whole + whole.T) / 2 - np.diag(means.power(2) @ variances)
        return cls(means @ own.slopes, smooth, cross, variances)

    def joined(
        self, steps: Mapping[StepsKey, Steps], runs: Mapping[StepsKey, Ints], covariance: Floats
    ) -> tuple[Floats, Floats]:
        """The joint covariance of the working parameters and of runs that divide the bands.

        It also gives the runs' slopes in the parameters.
        """
        band, before = [], 0
        for k, own in steps.items():
            bands = bands_of(len(own.times))
            band.append(before + np.searchsorted(bands, runs[k][:-1], side="right") - 1)
            before += len(bands) - 1
        which = np.concatenate(band)
        slopes, cross = self.slopes[which], self.cross[which]
        own_errors = self.smooth[np.ix_(which, which)]
        own_errors += np.diag(_means(steps, runs).power(2) @ self.variances)
        return _joint(covariance, slopes, own_errors, cross), slopes


class ClusterErrors(NamedTuple):
    """The same, from each cluster's own influence."""

    #: Jumps x parameters, jumps x clusters, and clusters x parameters.
    slopes: Floats
    on_jumps: Floats
    on_params: Floats

    @classmethod
    def of(cls, own: JumpInfluence, sandwich: _Sandwich) -> Self:
        totals = sandwich.totals.tocsr()
        width = max(_CELLS // totals.shape[1], 1)
        blocks = (totals[j : j + width].T.toarray() for j in range(0, totals.shape[0], width))
        return cls(own.slopes, np.hstack(list(map(own.by_jump, blocks))), sandwich.on_params)

    def joined(
        self, steps: Mapping[StepsKey, Steps], runs: Mapping[StepsKey, Ints], covariance: Floats
    ) -> tuple[Floats, Floats]:
        means = _means(steps, runs)
        slopes, own = means @ self.slopes, means @ self.on_jumps
        return _joint(covariance, slopes, own @ own.T, own @ self.on_params), slopes


def _joint(covariance: Floats, slopes: Floats, own_errors: Floats, cross: Floats) -> Floats:
    with_params = slopes @ covariance + cross
    among = own_errors + with_params @ slopes.T + slopes @ cross.T
    return np.block([[covariance, with_params.T], [with_params, among]])


@blockwise()
def jump_errors(
    problem: Problem, working: Floats, bread: Floats, covariance: Covariance, counts: Floats
) -> JumpErrors | ClusterErrors:
    """``bread`` is the inverse information of the working parameters, and may have one more."""
    block, sandwich = problem.likelihood.jumps, None
    assert block is not None
    own = block.influence(working)
    own = own._replace(slopes=np.pad(own.slopes, ((0, 0), (0, len(bread) - len(working)))))
    if covariance.kind != "nonrobust":
        totals = _totals(problem.weights, counts, covariance)
        scores = problem.likelihood.by_unit(working, np.ones(len(counts)))[1]
        sandwich = _Sandwich(totals, (totals @ scores) @ bread[: len(working)])
        clusters = covariance.n_clusters or np.inf
        if clusters <= _FEW_CLUSTERS and clusters * len(own.variances) <= _CELLS:
            return ClusterErrors.of(own, sandwich)
    return JumpErrors.of(block.steps(working), own, problem.weights, sandwich)


def read_jump_errors(kept: Sequence[Floats]) -> JumpErrors | ClusterErrors:
    """From the fields of either."""
    return (JumpErrors if len(kept) == len(JumpErrors._fields) else ClusterErrors)._make(kept)


def _totals(weights: Floats, counts: Floats, covariance: Covariance) -> sparse.csc_array:
    """From the units' influences to independent terms whose squares sum to a variance."""
    clusters, each = covariance.clusters, np.arange(len(weights) + 1)
    if clusters is None:
        return sparse.csc_array((weights / np.sqrt(counts), each[:-1], each))
    return sparse.csc_array((weights * np.sqrt(covariance.correction), clusters, each))


def _scatter(events: Tally, totals: sparse.csc_array, weights: Floats) -> Floats:
    """The robust variance of each log jump, from the events at it."""
    size = int(events.jump.max()) + 1
    counts = sparse.csc_array((events.copies, (events.unit, events.jump)), (len(weights), size))
    mass = sum_by(events.jump, events.copies * weights[events.unit], size)
    return (totals @ counts).power(2).sum(axis=0) / mass**2
