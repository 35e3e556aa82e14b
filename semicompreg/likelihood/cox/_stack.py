"""The units' cumulative hazards as a linear function of the jumps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from semicompreg._util._types import Floats, Ints
from semicompreg.likelihood._paths import Link, Paths, Spells
from semicompreg.likelihood.cox._jumps import JumpMembers, JumpTally
from semicompreg.likelihood.cox._risks import Pool, Risks, pool_of


class JumpBaseline(NamedTuple):
    """One unspecified baseline: its parameters and its jumps, and the spells at risk of it."""

    transition: int
    where: Ints
    jumps: slice
    pool: Pool
    #: For each spell: how many members it stands for, and its term, as an array and as a link.
    copies: Floats
    term: Ints
    terms: Link

    @property
    def is_timed(self) -> bool:
        return bool(len(self.pool.functions))


class Stack:
    """A *term* is one log M(m, A): of a unit's whole history, or less that of its past.

    The paths of both kinds are stacked, and those of one term are consecutive.
    """

    def __init__(self, members: JumpMembers) -> None:
        subject = members.observed.unit
        if members.given is not None:
            subject = np.concatenate([subject, members.given.unit])
        is_past = np.arange(len(subject)) >= len(members.observed.unit)
        unit = members.unit[subject]
        opens_term = (np.diff(unit, prepend=-1) != 0) | np.diff(is_past, prepend=False)
        #: For each path: how many members it stands for, and its term.
        self.copies = members.copies[subject]
        self.term = np.cumsum(opens_term) - 1
        paths = _stacked(members.observed, members.given, self.term)
        #: For each term: its unit, sign, weight and number of events.
        self.unit = unit[opens_term]
        self.sign = np.where(is_past[opens_term], -1, 1)
        self.weights = self.sign * members.weights[self.unit]
        self.count = np.bincount(self.term, self.copies * paths.count).round().astype(int)

        self.baselines: list[JumpBaseline] = []
        tallies = []
        n_jumps = 0
        for k, group in members.pools.items():
            pool, where = pool_of(paths, group)
            spells, events = pool.spells.path, pool.events.path
            jumps = slice(n_jumps, n_jumps + len(pool.sets.times))
            n_jumps = jumps.stop
            term = self.term[spells]
            self.baselines.append(
                JumpBaseline(
                    transition=k,
                    where=where,
                    jumps=jumps,
                    pool=pool,
                    copies=self.copies[spells],
                    term=term,
                    terms=Link(term),
                )
            )
            tallies.append(
                JumpTally(
                    unit=unit[events], copies=self.copies[events], jump=pool.sets.slot + jumps.start
                )
            )
        self.events = JumpTally.joined(tallies)
        #: The weighted number of events at each jump.
        self.mass = np.bincount(
            self.events.jump, members.weights[self.events.unit] * self.events.copies, n_jumps
        )
        #: All but the spells of the unspecified baselines.
        self.others = paths.without(members.unspecified, events=False)
        self._sparsity = _sparsity(self.baselines, len(self.unit))

    def exposure(self, risks: Sequence[Risks]) -> "JumpExposure":
        """The terms' exposure to the jumps, at these relative risks of each baseline's spells."""
        spell, sign, column, row_starts = self._sparsity
        pairs = list(zip(self.baselines, risks, strict=True))
        data = np.concatenate([risk.fixed * baseline.copies for baseline, risk in pairs])[spell]
        data *= sign
        matrix = sparse.csr_array(
            (data, column, row_starts), shape=(len(self.unit), len(self.mass))
        )
        return JumpExposure(
            ends=matrix,
            transposed=matrix.T,
            baselines=[baseline.jumps for baseline in self.baselines],
            timed=[(baseline, risk) for baseline, risk in pairs if baseline.is_timed],
        )


class JumpExposure(NamedTuple):
    """Terms x jumps: the relative risk at which each term meets each jump. It is never formed.

    A spell's cumulative hazard is a difference of two running sums of the jumps, so the matrix
    that acts on those sums has two entries for each spell.
    """

    ends: sparse.csr_array
    transposed: sparse.csc_array
    baselines: list[slice]
    #: Where the risk changes with time, the matrix has no entries, and these stand in.
    timed: list[tuple[JumpBaseline, Risks]]

    def of_terms(self, jumps: Floats) -> Floats:
        """Each term's cumulative hazard, from jumps that are along the first axis."""
        running = np.empty_like(jumps)
        for of_baseline in self.baselines:
            np.add.accumulate(jumps[of_baseline], out=running[of_baseline])
        totals = self.ends @ running
        for baseline, risks in self.timed:
            baseline.terms.add(totals.T, risks.over(jumps[baseline.jumps]).T * baseline.copies)
        return totals

    def at_jumps(self, values: Floats) -> Floats:
        """The transposed product: a sum over each risk set."""
        totals = self.transposed @ values
        for of_baseline in self.baselines:
            backwards = totals[of_baseline][::-1]
            np.add.accumulate(backwards, out=backwards)
        for baseline, risks in self.timed:
            totals[baseline.jumps] = risks.at_risk((values[baseline.term].T * baseline.copies).T)
        return totals


def _stacked(observed: Paths, given: Paths | None, term: Ints) -> Paths:
    """The observed paths and then those of the past, which have no events, with terms as units."""
    if given is None:
        return Paths(
            unit=term, count=observed.count, spells=observed.spells, events=observed.events
        )
    spells = []
    for whole, past in zip(observed.spells, given.spells, strict=True):
        shifted = past._replace(path=past.path + len(observed.unit))
        spells.append(
            Spells._make(np.concatenate(pair) for pair in zip(whole, shifted, strict=True))
        )
    count = np.concatenate([observed.count, given.count])
    return Paths(unit=term, count=count, spells=tuple(spells), events=observed.events)


class _Sparsity(NamedTuple):
    """Where ``JumpExposure.ends`` has entries, which is the same at any parameters."""

    #: For each entry, in the order of the terms.
    spell: Ints
    sign: Ints
    column: Ints
    #: The first entry of each term, and then the number of entries.
    row_starts: Ints


def _sparsity(baselines: Sequence[JumpBaseline], n_terms: int) -> _Sparsity:
    terms, spells, columns, signs = [], [], [], []
    earlier_spells = 0
    for baseline in baselines:
        sets = baseline.pool.sets
        for sign, reached in ((1, sets.last), (-1, sets.first)):
            if baseline.is_timed:
                spell = np.empty(0, dtype=int)
            else:
                spell = np.flatnonzero((reached > 0) & (sets.last > sets.first))
            terms.append(baseline.term[spell].astype(np.int32))
            spells.append((spell + earlier_spells).astype(np.int32))
            columns.append((reached[spell] - 1 + baseline.jumps.start).astype(np.int32))
            signs.append(np.full(len(spell), sign, np.int8))
        earlier_spells += len(baseline.term)
    term = np.concatenate(terms)
    order = np.argsort(term, kind="stable")
    row_starts = np.append(0, np.cumsum(np.bincount(term, minlength=n_terms)))
    return _Sparsity(
        spell=np.concatenate(spells)[order],
        sign=np.concatenate(signs)[order],
        column=np.concatenate(columns)[order],
        row_starts=row_starts.astype(np.int32),
    )
