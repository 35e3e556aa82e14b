"""Giving each rounded time a place within its unit.

Each time is a quantile of its distribution given the subject's earlier times and the unit of their
next, under a model without covariates. Fitting that model and placing the times alternate.
Subjects with the same record take quantiles that are evenly spread, so nothing is random.
"""

from dataclasses import dataclass, replace

import numpy as np

from semicompreg._util._types import Floats, Ints, Rows
from semicompreg.data.rounding._rough_hazards import ClockedStays, RoughHazards
from semicompreg.data.rounding._stays import RecordedStays

#: The pieces of a unit, in each of which the chance of the rest of the record is taken as constant.
_PIECES = 8
_ROUNDS = 10
#: The hazards are fitted to about this many subjects, at even steps through the sorted records.
_SUBJECTS_FITTED = 3000
#: Multiples of these are evenly spread modulo 1, singly and together.
_IRRATIONALS = np.array([(5**0.5 - 1) / 2, 2**0.5 - 1, (13**0.5 - 3) / 2, 3**0.5 - 1, 7**0.5 - 2])
#: No time is nearer than this share of its room to either end, so none comes to be tied.
_MARGIN = 1e-5


@dataclass(frozen=True)
class RoundedStays(RecordedStays):
    """Times are in units, and each that is not fixed lies between ``earliest`` and ``latest``."""

    #: Where time 0 is, since units may count from entry.
    origin: Floats
    #: The number of the transition, or -1.
    transition: Ints
    #: The share of those followed at ``earliest`` who are censored by ``latest``, if this stay
    #: ends the subject's follow-up with an event. It would not have been seen after a censoring.
    censored_share: Floats
    #: The recorded length of a stay that was itself rounded up, and otherwise 0.
    length: Floats
    #: The subject's place among all, in an order that puts equal records together.
    rank: Ints


def place(stays: RoundedStays) -> Floats:
    """A time within its interval for the end of each stay, in units."""
    moved = stays.transition >= 0
    sources = np.zeros(stays.transition.max() + 1, dtype=int)
    sources[stays.transition[moved]] = stays.source[moved]
    longest = float((stays.latest - stays.origin).max()) + 1
    stride = int(stays.rank.max()) // _SUBJECTS_FITTED + 1
    sample = stays.take(stays.rank % stride == stride // 2)
    sample = replace(sample, rank=sample.rank // stride)
    # In this order, sums do not depend on that of the rows.
    sample = sample.take(np.argsort(sample.rank, kind="stable"))
    groups = _similar_stays(sample)

    def fit(hazards: RoughHazards, rounds: int, steps: int) -> float:
        """Place the sample and improve the hazards, in turn. Return the last log posterior."""
        log_posterior = 0.0
        for _ in range(rounds):
            times = _quantiles(sample, groups, hazards)
            began = np.where(sample.first, sample.entry, np.roll(times, 1))
            zero = _clock_zero(sample, slice(None), began, hazards)
            clocked = ClockedStays(
                subject=sample.rank,
                start=began - zero,
                stop=times - zero,
                source=sample.source,
                transition=sample.transition,
                position=sample.position,
            )
            log_posterior = hazards.improve(clocked, weight=stride, steps=steps)
        return log_posterior

    candidates = [RoughHazards(sources, longest, resets=True)]
    if not sample.first.all():
        candidates.append(RoughHazards(sources, longest, resets=False))
    hazards = max(candidates, key=lambda candidate: fit(candidate, rounds=2, steps=4))
    fit(hazards, rounds=_ROUNDS, steps=1)
    return _quantiles(stays, _similar_stays(stays), hazards)


def _clock_zero(stays: RoundedStays, rows: Rows, began: Floats, hazards: RoughHazards) -> Floats:
    """The time 0 of the hazards' clock, for stays that ``began`` at these times."""
    if hazards.resets:
        return np.where(stays.first[rows], stays.since[rows], began)
    return stays.origin[rows]


def _limits_of_end(stays: RoundedStays, rows: Ints, began: Floats) -> tuple[Floats, Floats]:
    """The earliest and the latest end of stays that ``began`` at these times."""
    length = stays.length[rows]
    low = np.maximum(stays.earliest[rows], began + np.maximum(length - 1, 0))
    high = np.where(length > 0, np.maximum(began + length, low + _MARGIN), stays.latest[rows])
    return low, high


def _similar_stays(stays: RoundedStays) -> list[Ints]:
    """Groups of stays with the same position, move and next move. The first stays come first."""
    following = np.where(stays.last, -2, np.roll(stays.transition, -1))
    next_fixed = ~stays.last & np.roll(stays.fixed, -1)
    keys = np.array(
        [next_fixed, following, stays.fixed, stays.transition, stays.source, stays.position]
    )
    order = np.lexsort(keys)
    return np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1)


def _quantiles(stays: RoundedStays, groups: list[Ints], hazards: RoughHazards) -> Floats:
    """The end of each stay: a quantile of its distribution in its interval, unless it is fixed."""
    times = stays.time.copy()
    # The subject's cumulative hazard since entry, at the end of each stay.
    cumulative = np.zeros(len(times))
    for rows in groups:
        example = rows[0]  # A group shares its position, its state and its move.
        position = stays.position[example]
        began = times[rows - 1] if position else stays.entry[rows]
        zero = _clock_zero(stays, rows, began, hazards)
        leaving = hazards.of_leaving(stays.source[example])
        offset = (cumulative[rows - 1] if position else 0.0) - hazards.at(leaving, began - zero)
        if not stays.fixed[example]:
            low, high = _limits_of_end(stays, rows, began)
            move = hazards.of_move(stays.transition[example])
            by_low = hazards.at(move, low - zero)
            # The pieces hold equal shares of the move's own hazard, however steep that is.
            piece = (hazards.at(move, high - zero) - by_low) / _PIECES
            middles = by_low + piece * (np.arange(_PIECES) + 0.5)[:, None]
            middles = np.interp(middles, move, hazards.edges)
            totals = offset + hazards.at(leaving, middles)
            log_weights = _log_chance(
                stays, rows, times=zero + middles, totals=totals, hazards=hazards
            )
            share = (0.5 + (stays.rank[rows] + 1) * _IRRATIONALS[position % len(_IRRATIONALS)]) % 1
            by_quantile = by_low + piece * _pieces_below(log_weights, share)
            quantile = np.interp(by_quantile, move, hazards.edges)
            margin = _MARGIN * (high - low)
            times[rows] = np.clip(zero + quantile, low + margin, high - margin)
        cumulative[rows] = offset + hazards.at(leaving, times[rows] - zero)
    return times


def _pieces_below(log_weights: Floats, share: Floats) -> Floats:
    """The quantiles, in pieces, of distributions that are uniform within each piece."""
    weights = np.exp(np.maximum(log_weights - log_weights.max(axis=0), -200))
    sums = np.cumsum(weights, axis=0)
    return np.clip((share * sums[-1] - sums + weights) / weights, 0, 1).sum(axis=0)


def _log_chance(
    stays: RoundedStays, rows: Ints, times: Floats, totals: Floats, hazards: RoughHazards
) -> Floats:
    """The log chance of each record up to the end of the next stay, if this one ends at ``times``.

    ``totals`` is the cumulative hazard by then. Constants and the move's hazard are left out.
    """
    example = rows[0]
    theta = hazards.theta
    power = 1 / theta + stays.position[example] + (stays.transition[example] >= 0)
    if stays.last[example]:
        return _log_uncensored(stays, rows, times) - power * np.log1p(theta * totals)

    next_rows = rows + 1
    next_example = example + 1
    power += stays.transition[next_example] >= 0
    zero = _clock_zero(stays, next_rows, times, hazards)
    leaving = hazards.of_leaving(stays.source[next_example])
    low, high = _limits_of_end(stays, next_rows, times)
    by_low = hazards.at(leaving, low - zero)
    totals = totals + by_low - hazards.at(leaving, times - zero)
    log_until_low = -power * np.log1p(theta * totals)
    if stays.fixed[next_example]:
        return log_until_low

    # The mean over the next unit of (1 + theta * total) ** -power, as a share of its first value.
    rise = theta * (hazards.at(leaving, high - zero) - by_low) / (1 + theta * totals) + 1e-12
    mean = -np.expm1((1 - power) * np.log1p(rise)) / ((power - 1) * rise)
    move = hazards.of_move(stays.transition[next_example])
    chance = mean * (hazards.at(move, high - zero) - hazards.at(move, low - zero))
    # Any further move in the same unit needs room too.
    after_next = np.minimum(next_rows + 1, len(stays.time) - 1)
    crowded = ~stays.last[next_rows] & (stays.latest[after_next] == stays.latest[rows])
    chance *= np.where(crowded, high - times, 1.0)
    log_uncensored = _log_uncensored(stays, next_rows, (low + high) / 2)
    return log_until_low + np.log(np.maximum(chance, 1e-300)) + log_uncensored


def _log_uncensored(stays: RoundedStays, rows: Ints, times: Floats) -> Floats:
    """The log chance of not being censored from the start of each interval until ``times``."""
    low, high = stays.earliest[rows], stays.latest[rows]
    elapsed = np.clip((times - low) / (high - low), 0, 1 - 1e-9)
    return np.log1p(-stays.censored_share[rows] * elapsed)
