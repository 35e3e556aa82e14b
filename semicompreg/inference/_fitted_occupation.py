"""The fitted model's counterpart of the Aalen-Johansen estimate.

With late entry, changing covariates or mixed starting states, the mean of the subjects'
predictions is not what Aalen-Johansen estimates. This takes instead, at each time, the mean fitted
hazard of those then at risk, given their own past, and product-integrates that.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import expm

from semicompreg._util._machine import blockwise
from semicompreg._util._progress import step_done
from semicompreg._util._times import just_after
from semicompreg._util._types import Floats, Ints, Rows
from semicompreg.data.samples._units import Units
from semicompreg.inference._lives import Arrow, FrailtyGiven, Lives
from semicompreg.prediction._curves import Curve

_STEPS = 100


class _Hazards:
    """The hazards, without the frailty, over parts of the stays."""

    def __init__(self, lives: Lives, curves: Sequence[Curve]) -> None:
        self._lives, self.curves = lives, curves
        self._coefficients = [curve.coefficients for curve in curves]
        self._ratios = [curve.ratio_at(lives.row, lives.spells.since) for curve in curves]

    def coefficients_of(self, arrow: Arrow, stays: Ints) -> Floats:
        """Stays x the curve's functions of time."""
        coefficients = self._coefficients[arrow.curve][self._lives.row[stays]]
        return coefficients * self._ratios[arrow.curve][stays, None]

    def _summed(self, arrow: Arrow, stays: Ints, basis: Floats) -> Floats:
        """Each stay's hazard, from its row's coefficients and its column of ``basis``."""
        return np.einsum("ij,ji->i", self.coefficients_of(arrow, stays), basis)

    def _zero(self, arrow: Arrow, stays: Ints) -> Floats | float:
        """The time at which the transition's clock is 0 in each stay."""
        return self._lives.spells.since[stays] if arrow.resets else 0.0

    def at(self, arrow: Arrow, stays: Ints, times: Floats) -> Floats:
        rate = self.curves[arrow.curve].rate(times - self._zero(arrow, stays))
        return self._summed(arrow, stays, rate)

    def over(self, arrow: Arrow, stays: Ints, start: Floats, stop: Floats) -> Floats:
        """The cumulative hazard of each of these stays, from its start to its stop."""
        zero = self._zero(arrow, stays)
        start, stop = np.maximum(start - zero, 0.0), stop - zero
        return self._summed(arrow, stays, self.curves[arrow.curve].cumulative(start, stop))


class _Running:
    """One transition's cumulative hazard in each stay, as time moves on from step to step."""

    def __init__(
        self, hazards: _Hazards, lives: Lives, arrow: Arrow, stays: Ints, start: float
    ) -> None:
        self._curve = hazards.curves[arrow.curve]
        self._coefficients = hazards.coefficients_of(arrow, stays)
        self._since = lives.spells.since[stays] if arrow.resets else None
        entry, self._exit = lives.spells.entry[stays], lives.spells.exit[stays]
        # A hazard may be enormous before anyone is at risk, so it is counted from then on.
        self._first = max(self._clock(entry, slice(None)).min(initial=np.inf), 0.0)
        self._so_far = self._until(np.clip(start, entry, self._exit), slice(None))
        self._at_exit = self._until(self._exit, slice(None))

    def _clock(self, times: Floats, stays: Rows) -> Floats:
        return times if self._since is None else times - self._since[stays]

    def _until(self, times: Floats, stays: Rows) -> Floats:
        basis = self._curve.cumulative(self._first, self._clock(times, stays))
        if basis.shape[1] == 1:
            return self._coefficients[stays] @ basis[:, 0]
        return np.einsum("ij,ji->i", self._coefficients[stays], basis)

    def advance(self, stays: Ints, time: float) -> Floats:
        """The increments up to a time, of the stays at these places, which have begun by then."""
        now = np.where(
            self._exit[stays] <= time, self._at_exit[stays], self._until(np.array([time]), stays)
        )
        increments = now - self._so_far[stays]
        self._so_far[stays] = now
        return increments


def totals_by_transition(lives: Lives, curves: Sequence[Curve]) -> tuple[Ints, Floats]:
    """Each subject's moves and cumulative hazards, as transitions x subjects."""
    spells = lives.spells
    hazards = _Hazards(lives, curves)
    moves, totals = np.zeros((2, len(curves), lives.subject.max() + 1))
    for arrow in lives.arrows:
        stays = np.flatnonzero(spells.source == arrow.source)
        cumulative = hazards.over(arrow, stays, spells.entry[stays], spells.exit[stays])
        np.add.at(totals[arrow.curve], lives.subject[stays], cumulative)
        np.add.at(moves[arrow.curve], lives.subject[stays], spells.target[stays] == arrow.target)
    return moves.astype(int), totals


def _earlier(values: Floats, subject: Ints) -> Floats:
    """For each stay, the sum over that subject's stays before it."""
    previous = pd.Series(values).groupby(subject).shift(fill_value=0)
    return previous.groupby(subject).cumsum(skipna=False).to_numpy(copy=True)


@blockwise()
def fitted_occupation(
    lives: Lives,
    curves: Sequence[Curve],
    frailty: FrailtyGiven,
    units: Units,
    members: Floats,
    initial: Floats,
    start: float,
    times: Floats,
    stay_weights: Floats | float = 1.0,
) -> Floats:
    """Times x states, from the ``initial`` probabilities at ``start``."""
    grid, increments = mean_fitted_rates(
        lives,
        curves,
        frailty,
        units=units,
        members=members,
        start=start,
        times=times,
        stay_weights=stay_weights,
    )
    probabilities = [initial]
    for moves in increments:
        probabilities.append(probabilities[-1] @ expm(moves - np.diag(moves.sum(axis=1))))
    result = np.array(probabilities)[np.searchsorted(grid, times.clip(start, grid[-1]))]
    return np.where((times > just_after(grid[-1]))[:, None], np.nan, result)


@blockwise()
def mean_fitted_rates(
    lives: Lives,
    curves: Sequence[Curve],
    frailty: FrailtyGiven,
    *,
    units: Units,
    members: Floats,
    start: float,
    times: Floats,
    stay_weights: Floats | float,
) -> tuple[Floats, Floats]:
    """A grid from ``start`` through the times, and the cumulative hazards in each of its steps.

    Those are steps x states x states. The grid stops where the follow-up does.
    ``curves`` are by row, and so is the number of ``members`` of its unit that a row stands for.
    ``stay_weights`` are any that the estimate gives to the stays, beyond those of their rows.
    """
    spells = lives.spells
    hazards = _Hazards(lives, curves)
    size = len(lives.names)
    # For each stay: its whole exposure, that up to ``start``, and the hazard of any last move.
    whole, so_far, at_move = np.zeros((3, len(lives.row)))
    for arrow in lives.arrows:
        stays = np.flatnonzero(spells.source == arrow.source)
        first, last = spells.entry[stays], spells.exit[stays]
        for total, stop in ((whole, last), (so_far, np.clip(start, first, last))):
            total[stays] += frailty.exposure(hazards.over(arrow, stays, first, stop), stop - first)
        moved = stays[spells.target[stays] == arrow.target]
        at_move[moved] = hazards.at(arrow, moved, spells.exit[moved])
    exposure = so_far + _earlier(whole, lives.subject)
    moves = _earlier((spells.target >= 0).astype(int), lives.subject)
    at_move = _earlier(at_move, lives.subject)
    # A group that enters whole is as frail as all its members' pasts say, and not only one's own.
    unit = units.likelihood_unit[lives.row]
    member = members[lives.row]

    def of_others(values: Floats) -> Floats:
        """For each stay, the sum over the stays before entry of the unit's other members."""
        past = values * ~lives.observed
        of_subject = np.bincount(lives.subject, past)[lives.subject]
        return np.bincount(unit, past * member)[unit] - of_subject

    exposure += of_others(whole)
    moves += np.round(of_others(spells.target >= 0)).astype(int)

    weights = units.weights[lives.row] * lives.observed * stay_weights
    end = min(times.max(), spells.exit[weights > 0].max(initial=start))
    moved_at = spells.exit[spells.target >= 0]
    by_events = np.quantile(moved_at, np.linspace(0, 1, _STEPS))
    even = np.linspace(start, end, _STEPS)
    grid = np.unique(np.concatenate([even, by_events, times]).clip(start, end))
    by_state = {
        arrow.source: np.flatnonzero(spells.source == arrow.source) for arrow in lives.arrows
    }
    running = {
        arrow: _Running(hazards, lives, arrow, by_state[arrow.source], start)
        for arrow in lives.arrows
    }
    spans = {state: (spells.entry[stays], spells.exit[stays]) for state, stays in by_state.items()}
    by_step = np.zeros((len(grid) - 1, size, size))
    for step, (low, high) in enumerate(pairwise(grid)):
        expected, at_risk = np.zeros((size, size)), np.zeros(size)
        for state, in_state in by_state.items():
            entry, exit = spans[state]
            places = np.flatnonzero((entry < high) & (exit > low))
            if not len(places):
                continue
            stays = in_state[places]
            first, last = np.maximum(entry[places], low), np.minimum(exit[places], high)
            exits = [arrow for arrow in lives.arrows if arrow.source == state]
            increments = {arrow: running[arrow].advance(places, high) for arrow in exits}
            added = sum(
                frailty.exposure(increment, last - first) for increment in increments.values()
            )
            mean = frailty.mean(moves[stays], exposure[stays] + added / 2, at_move[stays])
            exposure[stays] += added
            weight = weights[stays]
            source = lives.shown[state]
            at_risk[source] += weight @ (last - first)
            for arrow, increment in increments.items():
                events = weight @ frailty.expected(increment, last - first, mean)
                expected[source, lives.shown[arrow.target]] += events
        by_step[step] = (high - low) * expected / np.maximum(at_risk, 1e-300)[:, None]
        step_done()
    return grid, by_step
