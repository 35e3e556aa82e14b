"""How the best jumps move with the other parameters, where the jumps are very many.

In the notation of ``_frail.py``, X = K^-1 B changes slowly from one jump to the next. So it is
taken as constant within each of a few hundred *bands* of consecutive jumps. K and B then shrink to
small dense matrices, which one pass over the terms gives. The error in B'X is of the second order
in the bands' lengths, so bands of twice the length remove it by Richardson's extrapolation. The
same extrapolation from those and from bands of four times the length shows what is left in doubt.

A move of the bands changes a running sum of the jumps linearly between the bands' edges. So each
end of a spell meets just two of the running sums at those edges, and the pass works with them.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from semicompreg._util._types import Floats, Ints
from semicompreg.likelihood.cox._stack import JumpBaseline

#: The even bands of all the baselines and strata together, and the fewest and most for each.
_EVEN, _FEWEST_EVEN, _MOST_EVEN = 900, 60, 160
#: K is dense, so more bands than this would take longer than they save.
_MOST_BANDS = 2500
#: Nor do they save time with fewer jumps in each, on average, than this.
_SHORTEST = 15
#: Towards each end, where few are at risk, a band is shorter than its neighbour by this factor.
_TAPER = 1.1
#: The largest share of the profile's curvature in any direction that may be in doubt.
_TRUSTED = 2e-4


class JumpSlopes(NamedTuple):
    """X, as bands x parameters, with the number of jumps in each band."""

    of_bands: Floats
    lengths: Ints

    def times(self, move: Floats) -> Floats:
        """How each log jump follows this move of the parameters."""
        return np.repeat(self.of_bands @ move, self.lengths)

    def against(self, score: Floats) -> Floats:
        """The score of the log jumps, times X."""
        return np.add.reduceat(score, np.cumsum(self.lengths) - self.lengths) @ self.of_bands

    def of_jumps(self, columns: slice) -> Floats:
        return np.repeat(self.of_bands[:, columns], self.lengths, axis=0)


class Bands(NamedTuple):
    """Runs of consecutive jumps, each within one stratum of one baseline."""

    #: Each band's first jump and its number of jumps.
    starts: Ints
    lengths: Ints
    #: The first band of each pair of neighbours, and then the first pair of each pair of those.
    pairings: tuple[Ints, Ints]
    #: The bands of each baseline.
    baselines: list[slice]

    @classmethod
    def of(cls, baselines: Sequence[JumpBaseline]) -> Self | None:
        """The bands of these baselines, or None where they would not help."""
        if any(baseline.is_timed or not len(baseline.pool.sets.times) for baseline in baselines):
            return None
        firsts = [
            baseline.jumps.start + np.flatnonzero(np.diff(baseline.pool.sets.stratum, prepend=-1))
            for baseline in baselines
        ]
        n_jumps = baselines[-1].jumps.stop
        strata = np.concatenate(firsts)
        if _FEWEST_EVEN * len(strata) > min(_MOST_BANDS, n_jumps / _SHORTEST):
            return None
        even = int(np.clip(_EVEN // len(strata), _FEWEST_EVEN, _MOST_EVEN))
        counts = np.diff(strata, append=n_jumps)
        starts = np.concatenate(
            [first + _edges(count, even)[:-1] for first, count in zip(strata, counts, strict=True)]
        )
        if len(starts) > min(_MOST_BANDS, n_jumps / _SHORTEST):
            return None
        pairs = _pairs(starts, n_jumps, strata)
        return cls(
            starts=starts,
            lengths=np.diff(starts, append=n_jumps),
            pairings=(pairs, _pairs(starts[pairs], n_jumps, strata)),
            baselines=[
                slice(*np.searchsorted(starts, [baseline.jumps.start, baseline.jumps.stop]))
                for baseline in baselines
            ],
        )


def _edges(count: int, even: int) -> Ints:
    """The edges of the bands of so many jumps: about ``even`` of one length, and shorter ends."""
    length = max(count / even, 1.0)
    tapered = np.cumsum(_TAPER ** np.arange(np.log(length) / np.log(_TAPER)))
    ends = np.append(0.0, tapered[tapered < count / 2])
    middle = np.linspace(ends[-1], count - ends[-1], int((count - 2 * ends[-1]) / length) + 2)
    return np.unique(np.concatenate([ends, middle, count - ends]).round().astype(int))


def _pairs(starts: Ints, n_jumps: int, strata: Ints) -> Ints:
    """The first band of each pair. ``strata`` has the first jump of each, which no pair spans."""
    # A band of one jump has no error, so it is paired with none.
    alone = np.diff(starts, append=n_jumps) == 1
    opens = np.isin(starts, strata) | alone | np.roll(alone, 1)
    return np.flatnonzero(opens | (np.arange(len(starts)) % 2 == 0))


class RunningSums:
    """One baseline's running sums of its jumps, in terms of those at the edges of its bands."""

    def __init__(self, sizes: Floats, lengths: Ints) -> None:
        #: Each band's sum of its jumps.
        self.totals = np.add.reduceat(sizes, np.cumsum(lengths) - lengths)
        self.at_edges = np.append(0.0, np.cumsum(self.totals))
        #: After each number of jumps: the number of whole bands, plus the share of the next.
        self._position = np.append(0.0, np.cumsum(sizes / np.repeat(self.totals, lengths)))

    def of_spells(self, first: Ints, last: Ints, risks: Floats) -> sparse.csr_array:
        """Spells x edges: from the running sums at the edges to the spells' cumulative hazards."""
        ends = [(last, risks)]
        if first.any():
            ends.append((first, -risks))
        data = np.empty((len(risks), len(ends), 2))
        edges = np.empty(data.shape, dtype=np.int32)
        for j, (reached, signed) in enumerate(ends):
            position = self._position.take(reached)
            band = position.astype(np.int32).clip(0, len(self.totals) - 1)
            data[:, j, 1] = later = signed * (position - band)
            data[:, j, 0] = signed - later
            edges[:, j, 0] = band
            edges[:, j, 1] = band + 1
        row_starts = np.arange(0, data.size + 1, 2 * len(ends), dtype=np.int32)
        shape = len(risks), len(self.at_edges)
        return sparse.csr_array((data.ravel(), edges.ravel(), row_starts), shape=shape)


class BandedSystem:
    """K X = B in bands, at jumps of these ``sizes``."""

    def __init__(self, bands: Bands, baselines: Sequence[JumpBaseline], sizes: Floats) -> None:
        self._bands = bands
        self.running = [
            RunningSums(sizes[baseline.jumps], bands.lengths[of_baseline])
            for baseline, of_baseline in zip(baselines, bands.baselines, strict=True)
        ]
        ends = np.cumsum([0, *(len(running.at_edges) for running in self.running)])
        #: The place of each baseline's edges among those of all.
        self.edges = [slice(first, last) for first, last in pairwise(ends)]

    def _by_band(self, by_edge: Floats) -> Floats:
        """Derivatives in the bands' log jumps, from those in the running sums, along axis 0."""
        return np.vstack(
            [
                np.cumsum(by_edge[edges][:0:-1], axis=0)[::-1] * running.totals[:, None]
                for edges, running in zip(self.edges, self.running, strict=True)
            ]
        )

    def profiled(
        self, hessian: Floats, diagonal: Floats, coupling: Floats, cross: Floats, rough: bool
    ) -> tuple[Floats, JumpSlopes] | None:
        """The profile's Hessian and X, from the ``hessian`` at fixed jumps; None if too inexact.

        K is the jumps' ``diagonal`` less the ``coupling``, and B is ``cross``. Those two are in
        terms of the running sums at the bands' edges.
        """
        bands = self._bands
        matrix = -self._by_band(self._by_band(coupling).T)
        matrix[np.diag_indices_from(matrix)] += np.add.reduceat(diagonal, bands.starts)
        known = self._by_band(cross)
        if not np.isfinite(matrix.sum() + known.sum() + hessian.sum()):
            return None
        try:
            slopes = cho_solve(cho_factor(matrix), known)
            gains = [known.T @ slopes]
            for pairs in bands.pairings:
                matrix = np.add.reduceat(np.add.reduceat(matrix, pairs), pairs, axis=1)
                known = np.add.reduceat(known, pairs)
                gains.append(known.T @ cho_solve(cho_factor(matrix), known))
            gain, rougher = ((4 * fine - coarse) / 3 for fine, coarse in pairwise(gains))
            hessian = hessian + gain
            doubt = np.abs(np.linalg.eigvals(np.linalg.solve(hessian, gain - rougher))).max()
        except LinAlgError:
            return None
        if doubt > _TRUSTED and not rough:
            return None
        return hessian, JumpSlopes(slopes, bands.lengths)
