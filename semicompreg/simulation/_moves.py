"""Moving subjects between states, by inverting the cumulative hazards that the fits use."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.inference._lives import Arrow
from semicompreg.prediction._curves import Curve

#: For one subject, and for all who are drawn at once.
_MAX_MOVES, _MAX_IN_ALL = 10_000, 20_000_000


class DrawnMoves(NamedTuple):
    who: Ints
    time: Floats
    source: Ints
    target: Ints

    def first_into(self, size: int, *states: int) -> Floats:
        """Each subject's time of reaching one of the states; infinite if never."""
        times, own = np.full(size, np.inf), np.isin(self.target, states)
        np.minimum.at(times, self.who[own], self.time[own])
        return times


def run(
    arrows: Sequence[Arrow],
    curves: Sequence[Curve],
    weights: Sequence[Floats],
    state: Ints,
    since: Floats,
    start: Floats,
    end: Floats,
    rng: np.random.Generator,
) -> DrawnMoves:
    """Every move in (start, end]. ``state`` and ``since`` are brought up to its end."""
    now, who = start.astype(float), np.arange(len(start))
    found = [DrawnMoves(who[:0], now[:0], state[:0], state[:0])]
    total = 0
    for _ in range(_MAX_MOVES):
        when, target = end[who].astype(float), np.full(len(who), -1)
        for arrow in arrows:
            own = np.flatnonzero((state[who] == arrow.source) & (when > now[who]))
            rows = who[own]
            zero = since[rows] * arrow.resets if arrow.resets else 0.0
            curve, dose = curves[arrow.curve], rng.exponential(size=len(own))
            risks = weights[arrow.curve][rows] * curve.ratio_at(rows, since[rows])[:, None]
            time = zero + _invert(curve, risks, now[rows] - zero, when[own] - zero, dose)
            moved = np.isfinite(time)
            # A very large hazard must not round a stay down to nothing.
            later = np.maximum(time, now[rows] * (1 + 1e-9))
            when[own[moved]] = later[moved].clip(max=end[rows[moved]])
            target[own[moved]] = arrow.target
        who, when, target = (values[target >= 0] for values in (who, when, target))
        if not len(who):
            return DrawnMoves(*map(np.concatenate, zip(*found, strict=True)))
        if (total := total + len(who)) > _MAX_IN_ALL:
            raise ValueError(
                f"The subjects move more than {_MAX_IN_ALL:,} times in all. Check the rates' unit."
            )
        found.append(DrawnMoves(who, when, state[who], target))
        state[who], since[who], now[who] = target, when, when
    raise ValueError(f"Some subjects move more than {_MAX_MOVES:,} times. Check the rates' unit.")


def _invert(curve: Curve, weights: Floats, start: Floats, end: Floats, dose: Floats) -> Floats:
    """When the cumulative hazard from ``start`` reaches ``dose``; infinite if not by ``end``."""

    def total(rows: Ints, wait: Floats) -> Floats:
        return np.einsum(
            "ij,ji->i", weights[rows], curve.cumulative(start[rows], start[rows] + wait)
        )

    def hazard(rows: Ints, times: Floats) -> Floats:
        rate = np.einsum("ij,ji->i", weights[rows], curve.rate(times))
        if (rate * (end - start)[rows] < -1e-6).any():
            raise ValueError(
                "The additive effects make a hazard negative, so nothing can be drawn."
            )
        return rate

    times, rows = np.full(len(start), np.inf), np.arange(len(start))
    if not len(rows):
        return times
    for ends in (start * (1 + 1e-8), end) if curve.added.size else ():
        hazard(rows, ends)
    rows = rows[total(rows, end - start) >= dose]
    # Newton's method on the logarithms, which is exact for a power of time, within a bracket.
    high = (end - start)[rows]
    low, wait = 0 * high, high / 2
    for step in range(200):
        if not len(rows):
            break
        value = total(rows, wait)
        rate = hazard(rows, start[rows] + wait)
        low = np.where(value < dose[rows], wait, low)
        high = np.where(value < dose[rows], high, wait)
        times[rows] = start[rows] + wait
        better = wait * (dose[rows] / value) ** (value / (rate * wait))
        wait = np.where((low < better) & (better < high) & (step % 8 < 7), better, (low + high) / 2)
        left = (np.abs(value / dose[rows] - 1) > 1e-10) & (high - low > 1e-13 * times[rows])
        rows, low, high, wait = (values[left] for values in (rows, low, high, wait))
    return times
