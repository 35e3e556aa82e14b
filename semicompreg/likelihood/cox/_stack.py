"""The units' cumulative hazards as a linear function of the jumps."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from semicompreg._util._threads import in_threads
from semicompreg._util._types import Floats, Ints
from semicompreg.likelihood._paths import Link, Paths, Spells
from semicompreg.likelihood.cox._jumps import JumpMembers, JumpTally
from semicompreg.likelihood.cox._risks import Pool, Risks, pool_of

#: Threads share the terms in parts of at least this many. Each part costs a vector of all the
#: jumps, so their number is limited.
_PART, _MOST_PARTS = 50_000, 4


class JumpBaseline(NamedTuple):
    """One unspecified baseline: its parameters and its jumps, and the spells at risk of it."""

    transition: int
    where: Ints
    jumps: slice
    pool: Pool
    #: For each spell: how many members it stands for, and its term.
    copies: Floats
    term: Ints
    #: The weighted sums over its events of their covariates, and of their offsets.
    observed: Floats
    offset: float

    @property
    def is_timed(self) -> bool:
        return bool(len(self.pool.functions))

    @property
    def terms(self) -> Link:
        return Link(self.term)

    def spells_of(self, terms: slice) -> slice:
        return slice(*self.term.searchsorted(np.array([terms.start, terms.stop], self.term.dtype)))


class Stack:
    """A *term* is one log M(m, A): of a unit's whole history, or less that of its past.

    The paths of both kinds are stacked, and those of one term are consecutive.
    """

    def __init__(self, members: JumpMembers) -> None:
        subject = members.observed.unit
        if members.given is not None:
            subject = np.concatenate([subject, members.given.unit])
        is_past = np.arange(len(subject)) >= len(members.observed.unit)
        unit = members.unit[subject].astype(np.int32)
        opens_term = (np.diff(unit, prepend=-1) != 0) | np.diff(is_past, prepend=False)
        #: For each path: how many members it stands for, and its term.
        self.copies = _chosen(members.copies, subject)
        self.term = np.cumsum(opens_term, dtype=np.int32) - 1
        paths = _stacked(members.observed, members.given, self.term)
        #: For each term: its unit, sign, weight and number of events.
        self.unit = unit[opens_term]
        self.sign = np.where(is_past[opens_term], np.int8(-1), np.int8(1))
        self.weights = self.sign * members.weights[self.unit]
        self.scale = float(np.abs(self.weights).mean())
        self.count = np.bincount(self.term, self.copies * paths.count).round().astype(np.int32)

        self.baselines: list[JumpBaseline] = []
        masses = []
        n_jumps = 0
        for k, group in members.pools.items():
            pool, where = pool_of(paths, group)
            spells, events = pool.spells.path, pool.events.path
            jumps = slice(n_jumps, n_jumps + len(pool.sets.times))
            n_jumps = jumps.stop
            of_events = members.weights[unit[events]] * self.copies[events]
            self.baselines.append(
                JumpBaseline(
                    transition=k,
                    where=where,
                    jumps=jumps,
                    pool=pool,
                    copies=_chosen(self.copies, spells),
                    term=spells if opens_term.all() else self.term[spells],
                    observed=pool.at_events @ of_events,
                    offset=float(np.sum(of_events * pool.events.offset)),
                )
            )
            masses.append(pool.sets.at_events(of_events))
        #: The weighted number of events at each jump.
        self.mass = np.concatenate(masses)
        #: All but the spells of the unspecified baselines.
        self.others = paths.without(members.unspecified, events=False)
        count = int(np.clip(len(self.unit) // _PART, 1, _MOST_PARTS))
        cuts = np.linspace(0, len(self.unit), count + 1).astype(int).tolist()
        #: The terms of each part.
        self.parts = [slice(first, last) for first, last in pairwise(cuts)]
        self._sparsity = list(in_threads(partial(_sparsity, self.baselines), self.parts))

    @cached_property
    def events(self) -> JumpTally:
        tallies = []
        for baseline in self.baselines:
            path = baseline.pool.events.path
            jump = baseline.pool.sets.slot + baseline.jumps.start
            tallies.append(
                JumpTally(unit=self.unit[self.term[path]], copies=self.copies[path], jump=jump)
            )
        return JumpTally.joined(tallies)

    def exposure(self, risks: Sequence[Risks]) -> "JumpExposure":
        """The terms' exposure to the jumps, at these relative risks of each baseline's spells."""
        pairs = list(zip(self.baselines, risks, strict=True))

        def matrix(part: int) -> sparse.csr_array:
            spell, sign, column, row_starts = self._sparsity[part]
            by_baseline = []
            for baseline, risk in pairs:
                inside = baseline.spells_of(self.parts[part])
                by_baseline.append(risk.fixed[inside] * baseline.copies[inside])
            data = np.concatenate(by_baseline).take(spell)
            data *= sign
            shape = len(row_starts) - 1, len(self.mass)
            return sparse.csr_array((data, column, row_starts), shape=shape)

        matrices = in_threads(matrix, range(len(self.parts)))
        return JumpExposure(
            parts=[
                ExposurePart(terms, ends, transposed=ends.T)
                for terms, ends in zip(self.parts, matrices, strict=True)
            ],
            baselines=[baseline.jumps for baseline in self.baselines],
            timed=[
                (baseline, baseline.terms, risk) for baseline, risk in pairs if baseline.is_timed
            ],
        )


class ExposurePart(NamedTuple):
    """Some terms, and the matrix that takes running sums of the jumps to their hazards."""

    terms: slice
    ends: sparse.csr_array
    transposed: sparse.csc_array


class JumpExposure(NamedTuple):
    """Terms x jumps: the relative risk at which each term meets each jump. It is never formed.

    A spell's cumulative hazard is a difference of two running sums of the jumps, so the matrix
    that acts on those sums has two entries for each spell.
    """

    parts: list[ExposurePart]
    baselines: list[slice]
    #: Where the risk changes with time, the matrix has no entries, and these stand in.
    timed: list[tuple[JumpBaseline, Link, Risks]]

    def _running_sums(self, jumps: Floats) -> Floats:
        running = np.empty_like(jumps)
        for of_baseline in self.baselines:
            np.add.accumulate(jumps[of_baseline], out=running[of_baseline])
        return running

    def _risk_set_sums(self, of_part: Callable[[ExposurePart], Floats]) -> Floats:
        """The sum over each risk set, of the values that the function gives each part's terms."""
        by_part = in_threads(lambda part: part.transposed @ of_part(part), self.parts)
        totals = next(by_part)
        for more in by_part:
            totals += more
        for of_baseline in self.baselines:
            backwards = totals[of_baseline][::-1]
            np.add.accumulate(backwards, out=backwards)
        return totals

    def of_terms(self, jumps: Floats) -> Floats:
        """Each term's cumulative hazard, from jumps that are along the first axis."""
        running = self._running_sums(jumps)
        totals = np.empty((self.parts[-1].terms.stop, *jumps.shape[1:]))

        def fill(part: ExposurePart) -> None:
            totals[part.terms] = part.ends @ running

        list(in_threads(fill, self.parts))
        for baseline, terms, risks in self.timed:
            terms.add(totals.T, risks.over(jumps[baseline.jumps]).T * baseline.copies)
        return totals

    def at_jumps(self, values: Floats) -> Floats:
        """The transposed product: a sum over each risk set."""
        totals = self._risk_set_sums(lambda part: values[part.terms])
        for baseline, _, risks in self.timed:
            totals[baseline.jumps] = risks.at_risk((values[baseline.term].T * baseline.copies).T)
        return totals

    def through_terms(self, jumps: Floats, weights: Callable[[slice], Floats]) -> Floats:
        """``at_jumps(weights * of_terms(jumps))``, with each part's terms kept in one thread.

        ``weights`` gives those of some terms, so that no array has those of all.
        """
        if self.timed:
            return self.at_jumps(weights(slice(None)) * self.of_terms(jumps))
        running = self._running_sums(jumps)

        def weighted(part: ExposurePart) -> Floats:
            of_terms = part.ends @ running
            of_terms *= weights(part.terms)
            return of_terms

        return self._risk_set_sums(weighted)


def _chosen(values: Floats, places: Ints) -> Floats:
    """The values at these places. If all are 1, as most frequencies are, they take no memory."""
    return np.broadcast_to(1.0, len(places)) if (values == 1).all() else values[places]


def _stacked(observed: Paths, given: Paths | None, term: Ints) -> Paths:
    """The observed paths and then those of the past, which have no events, with terms as units."""
    if given is None:
        return Paths(
            unit=term, count=observed.count, spells=observed.spells, events=observed.events
        )
    spells = []
    for whole, past in zip(observed.spells, given.spells, strict=True):
        spells.append(
            Spells(
                path=np.concatenate([whole.path, past.path + len(observed.unit)], dtype=np.int32),
                row=np.concatenate([whole.row, past.row], dtype=np.int32),
                start=np.concatenate([whole.start, past.start]),
                stop=np.concatenate([whole.stop, past.stop]),
            )
        )
    count = np.concatenate([observed.count, given.count], dtype=np.int32)
    return Paths(unit=term, count=count, spells=tuple(spells), events=observed.events)


class _Sparsity(NamedTuple):
    """Where ``ExposurePart.ends`` has entries, which is the same at any parameters."""

    #: For each entry, in the order of the terms. The part's spells are numbered by baseline.
    spell: Ints
    sign: Ints
    column: Ints
    #: The first entry of each term, and then the number of entries.
    row_starts: Ints


def _sparsity(baselines: Sequence[JumpBaseline], part: slice) -> _Sparsity:
    terms, spells, columns, signs = [], [], [], []
    earlier_spells = 0
    for baseline in baselines:
        inside = baseline.spells_of(part)
        first, last = baseline.pool.sets.first[inside], baseline.pool.sets.last[inside]
        for sign, reached in ((1, last), (-1, first)):
            if baseline.is_timed:
                spell = np.empty(0, dtype=int)
            else:
                spell = np.flatnonzero((reached > 0) & (last > first))
            terms.append((baseline.term[inside][spell] - part.start).astype(np.int32))
            spells.append((spell + earlier_spells).astype(np.int32))
            columns.append((reached[spell] - 1 + baseline.jumps.start).astype(np.int32))
            signs.append(np.full(len(spell), sign, np.int8))
        earlier_spells += len(last)
    term = np.concatenate(terms)
    order = np.argsort(term, kind="stable")
    row_starts = np.append(0, np.cumsum(np.bincount(term, minlength=part.stop - part.start)))
    return _Sparsity(
        spell=np.concatenate(spells)[order],
        sign=np.concatenate(signs)[order],
        column=np.concatenate(columns)[order],
        row_starts=row_starts.astype(np.int32),
    )
