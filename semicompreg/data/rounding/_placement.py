"""Giving each rounded time a place within its unit.

Each time is a quantile of its distribution given the subject's earlier times and the unit of their
next, under a model without covariates. That model is learnt from the placed times, in turn.
Subjects with the same record take quantiles that are evenly spread, so nothing is random.
"""

from dataclasses import dataclass, replace

import numpy as np

from semicompreg._util._types import Floats, Ints, Rows
from semicompreg.data.rounding._courses import RecordedStays
from semicompreg.data.rounding._rough_hazards import ClockedStays, RoughHazards

#: The pieces of a unit, in each of which the chance of the rest of the record is taken as constant.
_PIECES = 8
_ROUNDS = 10
#: The hazards are learnt from about this many subjects, at even steps through the sorted records.
_LEARNERS = 3000
#: Multiples of these are evenly spread modulo 1, singly and together.
_STEPS = np.array([(5**0.5 - 1) / 2, 2**0.5 - 1, (13**0.5 - 3) / 2, 3**0.5 - 1, 7**0.5 - 2])
#: No time is nearer than this share of its room to either end, so none comes to be tied.
_MARGIN = 1e-5


@dataclass(frozen=True)
class RoundedStays(RecordedStays):
    """Times are in units, and each that is not fixed lies between ``earliest`` and ``latest``."""

    #: Where time 0 is, since units may count from entry.
    origin: Floats
    #: The number of the transition, or -1.
    kind: Ints
    #: The share of those followed at ``earliest`` who are censored by ``latest``, if this stay
    #: ends the subject's course with an event. It would not have been seen after a censoring.
    fading: Floats
    #: The recorded length of a stay that was itself rounded up, and otherwise 0.
    length: Floats
    #: The subject's place among all, in an order that puts equal records together.
    rank: Ints


def place(cells: RoundedStays) -> Floats:
    """The end of each stay, in units."""
    moved = cells.kind >= 0
    sources = np.zeros(cells.kind.max() + 1, dtype=int)
    sources[cells.kind[moved]] = cells.source[moved]
    longest = float((cells.latest - cells.origin).max()) + 1
    stride = int(cells.rank.max()) // _LEARNERS + 1
    some = cells.take(cells.rank % stride == stride // 2)
    some = replace(some, rank=some.rank // stride)
    # In this order, sums do not depend on that of the rows.
    some = some.take(np.argsort(some.rank, kind="stable"))
    groups = _alike(some)

    def learn(hazards: RoughHazards, rounds: int, steps: int) -> float:
        value = 0.0
        for _ in range(rounds):
            times = _quantiles(some, groups, hazards)
            began = np.where(some.first, some.entry, np.roll(times, 1))
            zero = _zero(some, slice(None), began, hazards)
            stays = ClockedStays(
                some.rank, began - zero, times - zero, some.source, some.kind, some.position
            )
            value = hazards.learn(stays, stride, steps)
        return value

    clocks = [True] if some.first.all() else [True, False]
    candidates = [RoughHazards(sources, longest, resets) for resets in clocks]
    hazards = max(candidates, key=lambda candidate: learn(candidate, rounds=2, steps=4))
    learn(hazards, rounds=_ROUNDS, steps=1)
    return _quantiles(cells, _alike(cells), hazards)


def _zero(cells: RoundedStays, rows: Rows, began: Floats, hazards: RoughHazards) -> Floats:
    """From when the hazards count, in stays that ``began`` then."""
    if hazards.resets:
        return np.where(cells.first[rows], cells.since[rows], began)
    return cells.origin[rows]


def _limits(cells: RoundedStays, rows: Ints, began: Floats) -> tuple[Floats, Floats]:
    """Between when the stays that ``began`` then can have ended."""
    length = cells.length[rows]
    low = np.maximum(cells.earliest[rows], began + np.maximum(length - 1, 0))
    return low, np.where(length > 0, np.maximum(began + length, low + _MARGIN), cells.latest[rows])


def _alike(cells: RoundedStays) -> list[Ints]:
    """Groups of stays with the same position, move and next move. The first stays come first."""
    following = np.where(cells.last, -2, np.roll(cells.kind, -1))
    next_fixed = ~cells.last & np.roll(cells.fixed, -1)
    keys = np.array([next_fixed, following, cells.fixed, cells.kind, cells.source, cells.position])
    order = np.lexsort(keys)
    return np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1)


def _quantiles(cells: RoundedStays, groups: list[Ints], hazards: RoughHazards) -> Floats:
    times = cells.time.copy()
    #: The subject's cumulative hazard since entry, at the end of each stay.
    spent = np.zeros(len(times))
    for rows in groups:
        one, position = rows[0], cells.position[rows[0]]
        began = times[rows - 1] if position else cells.entry[rows]
        zero, leaving = _zero(cells, rows, began, hazards), hazards.of_leaving(cells.source[one])
        earlier = (spent[rows - 1] if position else 0.0) - hazards.at(leaving, began - zero)
        if not cells.fixed[one]:
            low, high = _limits(cells, rows, began)
            move = hazards.of_move(cells.kind[one])
            least = hazards.at(move, low - zero)
            # The pieces hold equal shares of the move's own hazard, however steep that is.
            piece = (hazards.at(move, high - zero) - least) / _PIECES
            middles = least + piece * (np.arange(_PIECES) + 0.5)[:, None]
            middles = np.interp(middles, move, hazards.edges)
            totals = earlier + hazards.at(leaving, middles)
            weights = _log_chance(cells, rows, zero + middles, totals, hazards)
            share = (0.5 + (cells.rank[rows] + 1) * _STEPS[position % len(_STEPS)]) % 1
            found = np.interp(least + piece * _pieces_below(weights, share), move, hazards.edges)
            margin = _MARGIN * (high - low)
            times[rows] = np.clip(zero + found, low + margin, high - margin)
        spent[rows] = earlier + hazards.at(leaving, times[rows] - zero)
    return times


def _pieces_below(log_weights: Floats, share: Floats) -> Floats:
    """The quantiles, in pieces, of distributions that are uniform within each piece."""
    weights = np.exp(np.maximum(log_weights - log_weights.max(axis=0), -200))
    sums = np.cumsum(weights, axis=0)
    return np.clip((share * sums[-1] - sums + weights) / weights, 0, 1).sum(axis=0)


def _log_chance(
    cells: RoundedStays, rows: Ints, times: Floats, totals: Floats, hazards: RoughHazards
) -> Floats:
    """Of each record up to the end of the next stay, if this one ends at these ``times``.

    ``totals`` is the cumulative hazard by then. Constants and the move's hazard are left out.
    """
    one, theta = rows[0], hazards.theta
    power = 1 / theta + cells.position[one] + (cells.kind[one] >= 0)
    if cells.last[one]:
        return _log_followed(cells, rows, times) - power * np.log1p(theta * totals)
    rows, one = rows + 1, one + 1
    power += cells.kind[one] >= 0
    zero, leaving = _zero(cells, rows, times, hazards), hazards.of_leaving(cells.source[one])
    low, high = _limits(cells, rows, times)
    by_low = hazards.at(leaving, low - zero)
    totals = totals + by_low - hazards.at(leaving, times - zero)
    found = -power * np.log1p(theta * totals)
    if cells.fixed[one]:
        return found
    # The mean over the next unit of (1 + theta * total) ** -power, as a share of its first value.
    rise = theta * (hazards.at(leaving, high - zero) - by_low) / (1 + theta * totals) + 1e-12
    mean = -np.expm1((1 - power) * np.log1p(rise)) / ((power - 1) * rise)
    move = hazards.of_move(cells.kind[one])
    chance = mean * (hazards.at(move, high - zero) - hazards.at(move, low - zero))
    # Any further move in the same unit needs room too.
    after = np.minimum(rows + 1, len(cells.time) - 1)
    crowded = ~cells.last[rows] & (cells.latest[after] == cells.latest[rows - 1])
    chance *= np.where(crowded, high - times, 1.0)
    return found + np.log(np.maximum(chance, 1e-300)) + _log_followed(cells, rows, (low + high) / 2)


def _log_followed(cells: RoundedStays, rows: Ints, times: Floats) -> Floats:
    low, high = cells.earliest[rows], cells.latest[rows]
    return np.log1p(-cells.fading[rows] * np.clip((times - low) / (high - low), 0, 1 - 1e-9))
