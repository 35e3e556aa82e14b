"""Moving subjects between states, by inverting the cumulative hazards that the fits use."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.inference._lives import Arrow
from semicompreg.prediction._curves import Curve

#: The most moves of one subject.
_MAX_MOVES = 10_000
#: The most moves of all who are drawn at once.
_MAX_IN_ALL = 20_000_000


class DrawnMoves(NamedTuple):
    who: Ints
    time: Floats
    source: Ints
    target: Ints

    @classmethod
    def joined(cls, batches: Sequence["DrawnMoves"]) -> Self:
        """The moves of all the batches, in their order."""
        return cls(*(np.concatenate(columns) for columns in zip(*batches, strict=True)))

    def first_into(self, size: int, *states: int) -> Floats:
        """Each subject's time of reaching one of the states; infinite if never."""
        times = np.full(size, np.inf)
        arrivals = np.isin(self.target, states)
        np.minimum.at(times, self.who[arrivals], self.time[arrivals])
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
    """Draw every move in (start, end].

    ``state`` and ``since``, the time at which it was entered, are updated in place.
    """
    now = start.astype(float)
    who = np.arange(len(start))
    # An empty first entry gives the result its types if no one moves.
    moves = [DrawnMoves(who=who[:0], time=now[:0], source=state[:0], target=state[:0])]
    total = 0
    for _ in range(_MAX_MOVES):
        # Each arrow draws a time, and the earliest is the next move.
        when = end[who].astype(float)
        target = np.full(len(who), -1)
        for arrow in arrows:
            at_risk = np.flatnonzero((state[who] == arrow.source) & (when > now[who]))
            rows = who[at_risk]
            origin = since[rows] if arrow.resets else 0.0
            curve = curves[arrow.curve]
            threshold = rng.exponential(size=len(at_risk))
            risks = weights[arrow.curve][rows] * curve.ratio_at(rows, since[rows])[:, None]
            time = origin + _invert(
                curve,
                risks,
                start=now[rows] - origin,
                end=when[at_risk] - origin,
                threshold=threshold,
            )
            moved = np.isfinite(time)
            # A very large hazard must not round a stay down to nothing.
            later = np.maximum(time, now[rows] * (1 + 1e-9))
            when[at_risk[moved]] = later[moved].clip(max=end[rows[moved]])
            target[at_risk[moved]] = arrow.target
        moving = target >= 0
        who, when, target = who[moving], when[moving], target[moving]
        if not len(who):
            return DrawnMoves.joined(moves)
        total += len(who)
        if total > _MAX_IN_ALL:
            raise ValueError(
                f"The subjects move more than {_MAX_IN_ALL:,} times in all. Check the rates' unit."
            )
        moves.append(DrawnMoves(who=who, time=when, source=state[who], target=target))
        state[who] = target
        since[who] = when
        now[who] = when
    raise ValueError(f"Some subjects move more than {_MAX_MOVES:,} times. Check the rates' unit.")


def _invert(curve: Curve, weights: Floats, start: Floats, end: Floats, threshold: Floats) -> Floats:
    """When the cumulative hazard from ``start`` reaches ``threshold``; infinite after ``end``."""

    def cumulative(rows: Ints, wait: Floats) -> Floats:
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

    times = np.full(len(start), np.inf)
    rows = np.arange(len(start))
    if not len(rows):
        return times
    if curve.added.size:
        # These calls only check that the hazard is not negative at either end.
        hazard(rows, start * (1 + 1e-8))
        hazard(rows, end)
    rows = rows[cumulative(rows, end - start) >= threshold]
    # Newton's method on the logarithms, which is exact for a power of time, within a bracket.
    high = (end - start)[rows]
    low = 0 * high
    wait = high / 2
    for step in range(200):
        if not len(rows):
            break
        value = cumulative(rows, wait)
        rate = hazard(rows, start[rows] + wait)
        low = np.where(value < threshold[rows], wait, low)
        high = np.where(value < threshold[rows], high, wait)
        times[rows] = start[rows] + wait
        newton = wait * (threshold[rows] / value) ** (value / (rate * wait))
        # Every eighth step bisects, so that the bracket is sure to shrink.
        use_newton = (low < newton) & (newton < high) & (step % 8 < 7)
        wait = np.where(use_newton, newton, (low + high) / 2)
        unsettled = (np.abs(value / threshold[rows] - 1) > 1e-10) & (
            high - low > 1e-13 * times[rows]
        )
        rows, low, high, wait = (values[unsettled] for values in (rows, low, high, wait))
    return times
