"""The units' cumulative hazards as a linear function of the jumps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from semicompreg._util._types import Floats, Ints
from semicompreg.likelihood._paths import Events, Link, Paths, Spells
from semicompreg.likelihood.cox._jumps import JumpMembers, JumpTally
from semicompreg.likelihood.cox._risks import Pool, Risks, pool_of


class JumpBaseline(NamedTuple):
    """One unspecified baseline: its parameters and its jumps, and the spells at risk of it."""

    transition: int
    where: Ints
    jumps: slice
    pool: Pool
    #: Each spell's members, and its term.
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
        sets = [own for own in (members.observed, members.given) if own is not None]
        subject = np.concatenate([own.unit for own in sets])
        past = np.arange(len(subject)) >= len(members.observed.unit)
        unit, self.copies = members.unit[subject], members.copies[subject]
        new = (np.diff(unit, prepend=-1) != 0) | np.diff(past, prepend=False)
        #: For each path its term, and for each term its unit, sign, weight and number of events.
        self.term, self.unit, self.sign = np.cumsum(new) - 1, unit[new], np.where(past[new], -1, 1)
        self.weights = self.sign * members.weights[self.unit]
        paths = _stacked(sets, self.term)
        self.count = np.bincount(self.term, self.copies * paths.count).round().astype(int)

        self.baselines: list[JumpBaseline] = []
        tallies, first = [], 0
        for k, group in members.pools.items():
            pool, where = pool_of(paths, group)
            spells, events, own = pool.spells.path, pool.events.path, pool.sets
            term, jumps = self.term[spells], slice(first, first + len(own.times))
            self.baselines.append(
                JumpBaseline(k, where, jumps, pool, self.copies[spells], term, Link(term))
            )
            tallies.append((unit[events], self.copies[events], own.slot + first))
            first = jumps.stop
        self.events = JumpTally(*map(np.concatenate, zip(*tallies, strict=True)))
        #: The weighted number of events at each jump.
        self.mass = np.bincount(
            self.events.jump, members.weights[self.events.unit] * self.events.copies, first
        )
        #: All but the spells of the unspecified baselines.
        self.others = paths.without(members.unspecified, events=False)
        self._pattern = _pattern(self.baselines, len(self.unit))

    def exposure(self, risks: Sequence[Risks]) -> "JumpExposure":
        """At these relative risks of each baseline's spells."""
        spell, sign, columns, starts = self._pattern
        pairs = list(zip(self.baselines, risks, strict=True))
        entries = (
            np.concatenate([risk.fixed * own.copies for own, risk in pairs])[spell] * sign,
            columns,
            starts,
        )
        matrix = sparse.csr_array(entries, shape=(len(self.unit), len(self.mass)))
        return JumpExposure(
            matrix,
            matrix.T,
            [own.jumps for own in self.baselines],
            [p for p in pairs if p[0].is_timed],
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
        running = np.empty_like(jumps)
        for own in self.baselines:
            np.add.accumulate(jumps[own], out=running[own])
        totals = self.ends @ running
        for baseline, risks in self.timed:
            baseline.terms.add(totals.T, risks.over(jumps[baseline.jumps]).T * baseline.copies)
        return totals

    def at_jumps(self, values: Floats) -> Floats:
        """The transposed product: a sum over each risk set."""
        totals = self.transposed @ values
        for own in self.baselines:
            backwards = totals[own][::-1]
            np.add.accumulate(backwards, out=backwards)
        for baseline, risks in self.timed:
            totals[baseline.jumps] = risks.at_risk((values[baseline.term].T * baseline.copies).T)
        return totals


def _stacked(sets: Sequence[Paths], unit: Ints) -> Paths:
    """Those of the past have no events of their own."""
    (observed, *rest), count = sets, np.concatenate([own.count for own in sets])
    spells: Sequence[Spells] = observed.spells
    for given in rest:
        shifted = (own._replace(path=own.path + len(observed.unit)) for own in given.spells)
        spells = [
            Spells(*map(np.concatenate, zip(*pair, strict=True)))
            for pair in zip(spells, shifted, strict=True)
        ]
    events: tuple[Events, ...] = observed.events
    return Paths(unit, count, tuple(spells), events)


def _pattern(baselines: Sequence[JumpBaseline], terms: int) -> tuple[Ints, Floats, Ints, Ints]:
    """Each entry's spell, sign and column, in the order of the terms; and where those begin."""
    parts, before = [], 0
    for own in baselines:
        sets = own.pool.sets
        for sign, reached in ((1, sets.last), (-1, sets.first)):
            spell = np.flatnonzero((reached > 0) & (sets.last > sets.first) & (not own.is_timed))
            columns = own.term[spell], spell + before, reached[spell] - 1 + own.jumps.start
            parts.append(
                (*(c.astype(np.int32) for c in columns), np.full(len(spell), sign, np.int8))
            )
        before += len(own.term)
    term, spell, column, signs = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(term, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(term, minlength=terms)))
    return spell[order], signs[order], column[order], starts.astype(np.int32)
