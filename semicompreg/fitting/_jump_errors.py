"""The uncertainty of Cox baselines, in a form whose size does not grow as the jumps squared.

The covariance of the log jumps is a diagonal, which is rough, plus a part that changes slowly with
time. The diagonal is kept whole. The rest is kept exactly for a few dozen *bands* of consecutive
jumps, and taken as even within each. The sandwich of a few clusters is rough everywhere, but has a
low rank, so it is kept whole.

A prediction depends on *runs* of consecutive jumps, which divide the bands. Runs and bands are both
given by their edges: the position of the first jump of each, and then the number of jumps.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from semicompreg._util._types import Floats, Ints, Saved
from semicompreg.fitting._spread_steps import PARTS
from semicompreg.hazards._cox import Steps, StepsKey

#: Where the jumps are few, more bands are needed and they cost little.
_BANDS, _FEWER_BANDS = 50, 20
_FEW_JUMPS = 2000
#: The covariance of the runs is dense.
MOST_RUNS = 6000

Edges = Mapping[StepsKey, Ints]
ByBaseline = dict[StepsKey, Floats]
#: Two baselines, the lower key first.
BaselinePair = tuple[StepsKey, StepsKey]


def bands_of(count: int) -> Ints:
    """The edges of the bands of so many jumps. They are short at the ends, where few are seen."""
    bands = _BANDS if count < _FEW_JUMPS else _FEWER_BANDS
    ends = 2 ** np.arange(int(np.log2(max(count / bands, 1))) + 1)
    even = np.linspace(0, count, bands + 1).round().astype(int)
    return np.unique(np.concatenate([even, ends, count - ends]))


def mean_within(sizes: Floats, edges: Ints) -> sparse.csr_array:
    """Runs x jumps: from changes in the log jumps to the relative change in each run's sum."""
    totals = np.repeat(np.add.reduceat(sizes, edges[:-1]), np.diff(edges))
    return sparse.csr_array((sizes / totals, np.arange(len(sizes)), edges))


def places_of_runs(runs: Edges) -> dict[StepsKey, slice]:
    """Where each baseline's runs are, when those of all the baselines follow one another."""
    ends = np.cumsum([0, *(len(edges) - 1 for edges in runs.values())])
    return {key: slice(ends[j], ends[j + 1]) for j, key in enumerate(runs)}


def common_runs(all_runs: Sequence[Edges]) -> dict[StepsKey, Ints]:
    """For each baseline, the coarsest runs that divide those in all of these sets."""
    keys = dict.fromkeys(key for runs in all_runs for key in runs)
    return {
        key: np.unique(np.concatenate([runs[key] for runs in all_runs if key in runs]))
        for key in keys
    }


def shares_of_runs(steps: Mapping[StepsKey, Steps], coarse: Edges, fine: Edges) -> sparse.csr_array:
    """Coarse runs x the fine runs that divide them: the share that each has of the hazard."""
    rows, columns = places_of_runs(coarse), places_of_runs(fine)
    shares = sparse.lil_array((count_runs(coarse), count_runs(fine)))
    for key, edges in coarse.items():
        sizes = np.add.reduceat(steps[key].sizes, fine[key][:-1])
        shares[rows[key], columns[key]] = mean_within(sizes, np.searchsorted(fine[key], edges))
    return shares.tocsr()


def count_runs(runs: Edges) -> int:
    return sum(len(edges) - 1 for edges in runs.values())


class RunErrors(NamedTuple):
    """Each run's log sum changes by ``slopes`` times the working parameters, and by an error."""

    slopes: Floats
    #: The covariance of those errors: among themselves, and with the working parameters. It is
    #: NaN between two baselines for which it was not kept.
    among: Floats
    cross: Floats

    def joint(self, covariance: Floats) -> Floats:
        """The covariance of the working parameters, which is given, followed by the runs."""
        with_params = self.slopes @ covariance + self.cross
        among = self.among + with_params @ self.slopes.T + self.slopes @ self.cross.T
        return np.block([[covariance, with_params.T], [with_params, among]])

    def combined(self, shares: sparse.csr_array) -> "RunErrors":
        """The errors of longer runs, in each of which these have such shares."""
        return RunErrors(
            slopes=shares @ self.slopes,
            among=shares @ (shares @ self.among).T,
            cross=shares @ self.cross,
        )


class BandErrors(NamedTuple):
    """The fields of ``RunErrors`` for the bands, by baseline."""

    slopes: ByBaseline
    cross: ByBaseline
    #: The diagonal for each log jump, and the covariance of two baselines' bands less that.
    variances: ByBaseline
    smooth: dict[BaselinePair, Floats]
    #: A number for each baseline. Those that differ in it have independent errors.
    family: dict[StepsKey, int]

    def of_runs(self, steps: Mapping[StepsKey, Steps], runs: Edges) -> RunErrors:
        return self.within({key: bands_of(len(steps[key].times)) for key in runs}, steps, runs)

    def within(self, bands: Edges, steps: Mapping[StepsKey, Steps], runs: Edges) -> RunErrors:
        """The errors of runs that divide the bands, where those have these edges."""
        places = places_of_runs(runs)
        band = {
            key: np.searchsorted(bands[key], edges[:-1], side="right") - 1
            for key, edges in runs.items()
        }
        family = np.concatenate([np.full(len(band[key]), self.family[key]) for key in runs])
        among = np.where(family[:, None] == family, np.nan, 0.0)
        for (first, second), covariance in self.smooth.items():
            if first in runs and second in runs:
                block = covariance[np.ix_(band[first], band[second])]
                among[places[first], places[second]] = block
                among[places[second], places[first]] = block.T
        rough = [
            mean_within(steps[key].sizes, edges).power(2) @ self.variances[key]
            for key, edges in runs.items()
        ]
        among[np.diag_indices_from(among)] += np.concatenate(rough)
        return RunErrors(
            slopes=np.vstack([self.slopes[key][band[key]] for key in runs]),
            among=among,
            cross=np.vstack([self.cross[key][band[key]] for key in runs]),
        )

    def in_other_parameters(self, change: Floats) -> Self:
        """The errors in terms of parameters w, where the present ones move by ``change @ w``."""
        back = np.linalg.inv(change).T
        return self._replace(
            slopes={key: slopes @ change for key, slopes in self.slopes.items()},
            cross={key: cross @ back for key, cross in self.cross.items()},
        )


class ClusterErrors(NamedTuple):
    """Each cluster's own influence on each jump, from which single rows can be worked out."""

    #: Jumps x parameters, jumps x clusters, and clusters x parameters.
    slopes: ByBaseline
    on_jumps: ByBaseline
    on_params: Floats

    @property
    def variances(self) -> ByBaseline:
        return {key: (moves**2).sum(axis=1) for key, moves in self.on_jumps.items()}

    def of_runs(self, steps: Mapping[StepsKey, Steps], runs: Edges) -> RunErrors:
        means = {key: mean_within(steps[key].sizes, edges) for key, edges in runs.items()}
        moves = np.vstack([means[key] @ self.on_jumps[key] for key in runs])
        return RunErrors(
            slopes=np.vstack([means[key] @ self.slopes[key] for key in runs]),
            among=moves @ moves.T,
            cross=moves @ self.on_params,
        )


class SpreadErrors(NamedTuple):
    """The errors of baselines whose pooled steps are spread out in parts."""

    #: Those of the pooled steps, taken as single jumps.
    pooled: BandErrors
    #: The position of each step's first part, and then the number of parts.
    parts: Edges
    #: How many tenths of its step each part is.
    tenths: Mapping[StepsKey, Ints]

    @property
    def slopes(self) -> ByBaseline:
        return self.pooled.slopes

    @property
    def variances(self) -> ByBaseline:
        return {key: self._variances_of(key) for key in self.parts}

    def _variances_of(self, key: StepsKey) -> Floats:
        """A step's parts vary independently, by as much as gives the step its own variance."""
        variances = np.repeat(self.pooled.variances[key], np.diff(self.parts[key]))
        return variances * PARTS / self.tenths[key]

    def of_runs(self, steps: Mapping[StepsKey, Steps], runs: Edges) -> RunErrors:
        bands = bands_of_joined({key: self.parts[key] for key in runs})
        fine = common_runs([runs, bands])
        of_parts = self.pooled._replace(variances={key: self._variances_of(key) for key in runs})
        return of_parts.within(bands, steps, fine).combined(shares_of_runs(steps, runs, fine))


JumpErrors = BandErrors | ClusterErrors | SpreadErrors


def read_jump_errors(kept: Saved) -> JumpErrors:
    """The errors that a saved fit kept, by cluster or by band."""
    if "parts" in kept:
        return SpreadErrors(BandErrors(**kept["pooled"]), kept["parts"], kept["tenths"])
    return ClusterErrors(**kept) if "on_jumps" in kept else BandErrors(**kept)


class BandMoments(NamedTuple):
    """The slopes and covariances of some bands, with the diagonal still in ``covariance``."""

    slopes: ByBaseline
    cross: ByBaseline
    variances: ByBaseline
    covariance: dict[BaselinePair, Floats]
    family: dict[StepsKey, int]

    def as_errors(self, steps: Mapping[StepsKey, Steps], joined: Edges) -> BandErrors:
        """The errors of baselines in which each run of ``joined`` is one jump."""
        variances = {}
        smooth = dict(self.covariance)
        for key, bands in bands_of_joined(joined).items():
            sizes, rough = steps[key].sizes, self.variances[key]
            variances[key] = mean_within(sizes, joined[key]).power(2) @ rough
            within = smooth[key, key]
            diagonal = mean_within(sizes, bands).power(2) @ rough
            smooth[key, key] = (within + within.T) / 2 - np.diag(diagonal)
        return BandErrors(
            slopes=self.slopes,
            cross=self.cross,
            variances=variances,
            smooth=smooth,
            family=self.family,
        )


def bands_of_joined(joined: Edges) -> dict[StepsKey, Ints]:
    """The bands of baselines in which each of these runs is one jump, among the original jumps."""
    return {key: edges[bands_of(len(edges) - 1)] for key, edges in joined.items()}


def joined_errors(errors: JumpErrors, steps: Mapping[StepsKey, Steps], joined: Edges) -> BandErrors:
    """``errors``, converted for baselines in which each run of ``joined`` is one jump."""
    bands = bands_of_joined(joined)
    fine = common_runs([bands, {key: bands_of(len(steps[key].times)) for key in bands}])
    slopes, among, cross = errors.of_runs(steps, fine).combined(shares_of_runs(steps, bands, fine))
    places = places_of_runs(bands)
    moments = BandMoments(
        slopes={key: slopes[place] for key, place in places.items()},
        cross={key: cross[place] for key, place in places.items()},
        variances=errors.variances,
        covariance={(a, b): among[places[a], places[b]] for a in bands for b in bands if a <= b},
        family=dict.fromkeys(bands, 0),
    )
    return moments.as_errors(steps, joined)
