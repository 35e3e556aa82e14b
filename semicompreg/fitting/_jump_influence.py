"""Finding the errors of a fit's Cox baselines from its rows.

Baselines that no independent unit links, such as those of different strata, are in different
*families*. Their errors are independent, so one solve serves a band of every family at once,
and it needs only the units of the families that are asked about.
"""

from collections.abc import Collection, Mapping
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from semicompreg._util._machine import blockwise
from semicompreg._util._times import just_before
from semicompreg._util._types import Floats, Ints
from semicompreg.fitting._covariance import Covariance
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._jump_errors import (
    BandErrors,
    BandMoments,
    BaselinePair,
    ByBaseline,
    ClusterErrors,
    Edges,
    JumpErrors,
    bands_of_joined,
    count_runs,
    mean_within,
    places_of_runs,
)
from semicompreg.fitting._problem import Problem
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood._transition import Transition
from semicompreg.likelihood.cox._jumps import JumpBlock, JumpInfluence
from semicompreg.likelihood.cox._risk_sets import sum_by

#: Jumps times bands that are worked on at once.
_CELLS = 4_000_000
_FEW_CLUSTERS = 300
#: The share of a move in the parameters over which the jumps' slope is taken.
_NUDGE = 1e-3
#: In a family with more bands than this, a file keeps the covariance only of the baselines that
#: one row can have together. That of them all would grow as the data squared.
_MOST_SAVED_BANDS = 800


class JumpInfluences:
    """How the jumps respond to the data, at the estimates."""

    @blockwise()
    def __init__(self, fit: Fit, problem: Problem, point: Floats) -> None:
        """``point`` is the estimate in ``problem``, which leaves out theta where that is 0."""
        self._fit = fit
        self._steps = fit.estimate.steps
        block = problem.likelihood.jumps
        assert block is not None
        self._every_jump = {
            key: np.arange(len(steps.times) + 1) for key, steps in self._steps.items()
        }
        self._places = places_of_runs(self._every_jump)
        back = fit.spec.coordinates.pull_back(fit.spec.working(fit.estimate.params))
        self._block, self._point = block, point
        self._influence = block.influence(point)
        self._weights = problem.weights
        self._slopes = np.pad(self._influence.slopes, ((0, 0), (0, len(back) - len(point))))
        #: For a sandwich: independent terms x units, and those terms' influences on the parameters.
        self._totals: sparse.csc_array | None = None
        if fit.covariance.kind != "nonrobust":
            counts = fit.spec.rows.unit_counts
            self._totals = _independent_terms(problem.weights, counts, fit.covariance)
            scores = problem.likelihood.by_unit(point, np.ones(len(counts)))[1]
            bread = back.T @ fit.estimate.covariance @ back
            self._on_params = (self._totals @ scores) @ bread[: len(point)]
        #: For a jackknife: jumps x clusters, which takes the place of the clusters' influences.
        self._left_out: Floats | None = None
        if (moves := fit.covariance.moves) is not None:
            moves = moves @ back
            shrink = np.sqrt(1 - 1 / len(moves))
            self._on_params = shrink * moves
            self._left_out = shrink * self._without_each(block, point, moves[:, : len(point)])

    def _without_each(self, block: JumpBlock, point: Floats, moves: Floats) -> Floats:
        """The share of each jump that goes with each cluster, beyond what the slopes give."""
        clusters = self._fit.covariance.clusters
        shares = []
        for cluster, move in enumerate(moves):
            rest = block.under(self._weights * (clusters != cluster))
            here, near = (self._relative(rest.steps(point - step * move)) for step in (0.0, _NUDGE))
            shares.append(1 - here - (near - here) / _NUDGE - self._influence.slopes @ move)
        # A cluster that is alone at risk has no influence, and leaves nothing to compare with.
        return np.where(np.abs(self._by_linear_terms()) > 1e-9, np.transpose(shares), 0.0)

    def _relative(self, steps: Mapping[StepsKey, Steps]) -> Floats:
        """Jumps at some of the fit's times, over the fit's own."""
        ratios = np.zeros(len(self._slopes))
        for key, jumps in steps.items():
            at = np.searchsorted(self._steps[key].times, just_before(jumps.times))
            np.add.at(ratios[self._places[key]], at, jumps.sizes / self._steps[key].sizes[at])
        return ratios

    @blockwise()
    def for_predictions(self, keys: Collection[StepsKey]) -> JumpErrors:
        """The errors of at least these baselines."""
        clusters = self._fit.covariance.n_clusters or np.inf
        small = clusters <= _FEW_CLUSTERS and clusters * len(self._slopes) <= _CELLS
        if small or self._left_out is not None:
            return self._by_cluster()
        every_jump = {key: self._every_jump[key] for key in keys}
        return self._in_bands(every_jump, most_bands=np.inf)

    @blockwise()
    def for_saving(self, joined: Edges) -> BandErrors:
        """The errors of baselines in which each run of ``joined`` is one jump."""
        return self._in_bands(joined, most_bands=_MOST_SAVED_BANDS)

    @blockwise()
    def covariance_with(self, runs: Edges, terms: Floats) -> Floats:
        """The covariance of the working parameters, then the runs, with each column of terms."""
        assert self._totals is not None
        with_params = self._on_params.T @ terms
        if self._left_out is None:
            with_jumps = self._influence.by_jump(self._totals.T @ terms)
        else:
            with_jumps = self._left_out @ terms
        whole = self._split(with_jumps + self._slopes @ with_params)
        means = (mean_within(self._steps[k].sizes, edges) @ whole[k] for k, edges in runs.items())
        return np.vstack([with_params, *means])

    def _split(self, values: Floats) -> ByBaseline:
        return {key: values[place] for key, place in self._places.items()}

    def _by_linear_terms(self) -> Floats:
        """Jumps x independent terms: the influence of each, with the parameters fixed."""
        assert self._totals is not None
        totals = self._totals.tocsr()
        width = max(_CELLS // totals.shape[1], 1)
        blocks = (totals[j : j + width].T.toarray() for j in range(0, totals.shape[0], width))
        return np.hstack(list(map(self._influence.by_jump, blocks)))

    def _by_cluster(self) -> ClusterErrors:
        on_jumps = self._by_linear_terms() if self._left_out is None else self._left_out
        return ClusterErrors(
            slopes=self._split(self._slopes),
            on_jumps=self._split(on_jumps),
            on_params=self._on_params,
        )

    def _in_bands(self, joined: Edges, most_bands: float) -> BandErrors:
        bands = bands_of_joined(joined)
        means = {key: mean_within(self._steps[key].sizes, edges) for key, edges in bands.items()}
        family, family_of_term = self._families()
        members: dict[int, dict[StepsKey, Ints]] = {}
        for key in sorted(bands):
            members.setdefault(family[key], {})[key] = bands[key]
        # The column of each band. Every family begins at the first.
        columns: dict[StepsKey, slice] = {}
        for baselines in members.values():
            columns |= places_of_runs(baselines)
        responses = self._responses(means, columns, *self._within(members, family, family_of_term))

        covariance: dict[BaselinePair, Floats] = {}
        cross = {key: np.zeros((means[key].shape[0], self._slopes.shape[1])) for key in bands}
        together = self._pairs_in_rows() if np.isfinite(most_bands) else set()
        for number, baselines in members.items():
            pairs = list(combinations_with_replacement(baselines, 2))
            if count_runs(baselines) > most_bands:
                pairs = [pair for pair in pairs if pair in together]
            if self._totals is None:
                rows = places_of_runs(bands)
                covariance |= {(a, b): responses[rows[a], columns[b]].copy() for a, b in pairs}
            else:
                terms = np.flatnonzero(family_of_term == number)
                moves = {key: responses[terms, columns[key]] for key in baselines}
                covariance |= {(a, b): moves[a].T @ moves[b] for a, b in pairs}
                cross |= {key: moves[key].T @ self._on_params[terms] for key in baselines}
        moments = BandMoments(
            slopes={key: means[key] @ self._slopes[self._places[key]] for key in bands},
            cross=cross,
            variances=self._split(self._variances()),
            covariance=covariance,
            family={key: family[key] for key in bands},
        )
        return moments.as_errors(self._steps, joined)

    def _within(
        self, wanted: Collection[int], family: dict[StepsKey, int], family_of_term: Ints
    ) -> tuple[JumpInfluence, dict[StepsKey, slice]]:
        """The influence within at least the ``wanted`` families, and its baselines' places."""
        keep = np.isin(family_of_term, list(wanted))
        if 2 * keep.sum() >= len(keep) or self._left_out is not None:
            return self._influence, self._places
        clusters = self._fit.covariance.clusters
        if clusters is not None:
            keep = keep[clusters]
        influence = self._block.under(self._weights * keep).influence(self._point)
        every_jump = {key: j for key, j in self._every_jump.items() if family[key] in wanted}
        # Times that differ only by rounding can be one jump among all the units, and two in these.
        if len(influence.variances) != count_runs(every_jump):
            return self._influence, self._places
        return influence, places_of_runs(every_jump)

    def _responses(
        self,
        means: dict[StepsKey, sparse.csr_array],
        columns: dict[StepsKey, slice],
        influence: JumpInfluence,
        places: dict[StepsKey, slice],
    ) -> Floats:
        """For each column: its covariance with each band, or else each independent term's part."""
        n_jumps = len(influence.variances)
        count = max(column.stop for column in columns.values())
        # Jumps x columns, which has one entry for each jump that is wanted.
        jumps = np.concatenate([np.r_[places[key]] for key in means])
        entries = [means[key].tocoo() for key in means]
        column = np.concatenate(
            [entry.row + columns[key].start for key, entry in zip(means, entries, strict=True)]
        )
        shares = np.concatenate([entry.data for entry in entries])
        wanted = sparse.csc_array((shares, (jumps, column)), shape=(n_jumps, count))

        if self._left_out is not None:
            return (wanted.T @ self._left_out).T
        width = max(_CELLS // max(n_jumps, len(self._weights)), 1)
        parts = []
        for first in range(0, count, width):
            combinations = wanted[:, first : first + width].toarray()
            moves = influence.covariance(combinations)
            if self._totals is None:
                moves *= self._fit.covariance.correction
                parts.append(np.vstack([means[key] @ moves[places[key]] for key in means]))
            else:
                parts.append(self._totals @ influence.by_unit(combinations, moves))
        return np.hstack(parts)

    def _variances(self) -> Floats:
        """The variance of each log jump, were it alone unknown; for a sandwich, from its events."""
        if self._totals is None:
            return self._influence.variances * self._fit.covariance.correction
        events = self._influence.events
        size = len(self._slopes)
        counts = sparse.csc_array(
            (events.copies, (events.unit, events.jump)), shape=(len(self._weights), size)
        )
        mass = sum_by(events.jump, events.copies * self._weights[events.unit], size)
        return (self._totals @ counts).power(2).sum(axis=0) / mass**2

    def _baselines_of_rows(self) -> Ints:
        """Rows x Cox transitions: the position of the baseline that each has, or -1 for none."""
        spec = self._fit.spec
        columns = []
        position = {key: j for j, key in enumerate(self._steps)}
        for k, (transition, matrix) in enumerate(
            zip(spec.transitions, spec.rows.matrices, strict=True)
        ):
            if isinstance(transition, Transition) and transition.has_jumps:
                strata = range(max(len(transition.strata), 1))
                owner = transition.owner(k)
                of_stratum = np.array([position.get((owner, code), -1) for code in strata])
                columns.append(of_stratum[transition.strata_of_rows(matrix)])
        return np.column_stack(columns)

    def _pairs_in_rows(self) -> set[BaselinePair]:
        """The pairs of baselines that some row has together."""
        keys = list(self._steps)
        pairs: set[BaselinePair] = set()
        for row in np.unique(self._baselines_of_rows(), axis=0):
            of_row = sorted(keys[j] for j in row if j >= 0)
            pairs.update(combinations_with_replacement(of_row, 2))
        return pairs

    def _families(self) -> tuple[dict[StepsKey, int], Ints]:
        """The family of each baseline, and of each independent term."""
        spec = self._fit.spec
        count = len(self._steps)
        if self._totals is None and spec.distribution is None:
            return {key: j for j, key in enumerate(self._steps)}, np.empty(0, dtype=int)
        term = spec.rows.unit_of_row
        clusters = self._fit.covariance.clusters
        if clusters is not None:
            term = clusters[term]
        baselines = self._baselines_of_rows()
        row, transition = np.nonzero(baselines >= 0)
        size = terms_end = count + int(term.max()) + 1
        ends = np.array([baselines[row, transition], count + term[row]])
        if (ties := self._block.ties) is not None:
            size += int(ties.max()) + 1
            ends = np.hstack([ends, [count + term, terms_end + ties[spec.rows.unit_of_row]]])
        links = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
        labels = connected_components(links, directed=False)[1][:terms_end]
        return dict(zip(self._steps, labels[:count].tolist(), strict=True)), labels[count:]


def _independent_terms(weights: Floats, counts: Floats, covariance: Covariance) -> sparse.csc_array:
    """From the units' influences to independent terms whose squares sum to a variance."""
    clusters = covariance.clusters
    column_starts = np.arange(len(weights) + 1)
    if clusters is None:
        return sparse.csc_array((weights / np.sqrt(counts), column_starts[:-1], column_starts))
    return sparse.csc_array((weights * np.sqrt(covariance.correction), clusters, column_starts))
