"""The uncertainty of Cox baselines, in a form whose size does not grow as the jumps squared.

The covariance of the log jumps is a diagonal, which is rough, plus a part that changes slowly with
time. The diagonal is kept whole. The rest is kept exactly for a few dozen *bands* of consecutive
jumps, and taken as even within each.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from semicompreg._machine import blockwise
from semicompreg._types import Floats, Ints
from semicompreg.fitting._covariance import Covariance
from semicompreg.fitting._problem import Problem
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood.cox._jumps import Tally
from semicompreg.likelihood.cox._risk_sets import sum_by

#: Where the jumps are few, more bands are needed and they cost little.
_BANDS, _FEWER_BANDS, _FEW = 50, 20, 2000
#: Jumps times bands that are worked on at once.
_CELLS = 4_000_000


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


class JumpErrors(NamedTuple):
    """Each band's sum changes by ``slopes`` times the working parameters, and by its own error."""

    slopes: Floats
    #: Of those own errors: among themselves less the diagonal's part, and with the parameters.
    smooth: Floats
    cross: Floats
    #: The diagonal, for each log jump.
    variances: Floats

    @classmethod
    @blockwise()
    def of(
        cls,
        problem: Problem,
        working: Floats,
        bread: Floats,
        covariance: Covariance,
        counts: Floats,
    ) -> Self:
        """``bread`` is the inverse information of the working parameters, and may have one more."""
        block, pad = problem.likelihood.jumps, len(bread) - len(working)
        assert block is not None
        steps, own = block.steps(working), block.influence(working)
        means = _means(steps, {k: bands_of(len(s.times)) for k, s in steps.items()})
        robust, width = covariance.kind != "nonrobust", max(_CELLS // means.shape[1], 1)
        totals = _totals(problem.weights, counts, covariance)
        parts = []
        for first in range(0, means.shape[0], width):
            columns = means[first : first + width].T.toarray()
            moves = own.covariance(columns)
            parts.append(totals @ own.by_unit(columns, moves) if robust else means @ moves)
        whole, variances = np.hstack(parts), own.variances
        cross = np.zeros((means.shape[0], len(bread)))
        if robust:
            scores = problem.likelihood.by_unit(working, np.ones(len(counts)))[1]
            cross = whole.T @ (totals @ scores) @ bread[: len(working)]
            whole, variances = whole.T @ whole, _scatter(own.events, totals, problem.weights)
        smooth = (whole + whole.T) / 2 - np.diag(means.power(2) @ variances)
        return cls(np.pad(means @ own.slopes, ((0, 0), (0, pad))), smooth, cross, variances)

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
        with_params = slopes @ covariance + cross
        among = own_errors + with_params @ slopes.T + slopes @ cross.T
        return np.block([[covariance, with_params.T], [with_params, among]]), slopes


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
