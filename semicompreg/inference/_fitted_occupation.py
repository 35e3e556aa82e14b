"""The fitted model's twin of the Aalen-Johansen estimate.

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
from semicompreg._util._types import Floats, Ints
from semicompreg.data.samples._units import Units
from semicompreg.inference._lives import Arrow, FrailtyGiven, Lives
from semicompreg.prediction._curves import Curve

_STEPS = 100


class _Hazards:
    """The hazards, without the frailty, over parts of the stays."""

    def __init__(self, lives: Lives, curves: Sequence[Curve]) -> None:
        self._lives, self._curves = lives, curves
        self._coefficients = [curve.coefficients for curve in curves]
        self._ratios = [curve.ratio_at(lives.row, lives.spells.since) for curve in curves]

    def _summed(self, arrow: Arrow, stays: Ints, basis: Floats) -> Floats:
        own = self._coefficients[arrow.curve][self._lives.row[stays]]
        return np.einsum("ij,ji->i", own, basis) * self._ratios[arrow.curve][stays]

    def _zero(self, arrow: Arrow, stays: Ints) -> Floats | float:
        return self._lives.spells.since[stays] if arrow.resets else 0.0

    def at(self, arrow: Arrow, stays: Ints, times: Floats) -> Floats:
        rate = self._curves[arrow.curve].rate(times - self._zero(arrow, stays))
        return self._summed(arrow, stays, rate)

    def over(self, arrow: Arrow, stays: Ints, start: Floats, stop: Floats) -> Floats:
        zero = self._zero(arrow, stays)
        start, stop = np.maximum(start - zero, 0.0), stop - zero
        # Most stays span a whole step, and on the origin's clock one integral serves them all.
        alike = (start == start.min(initial=np.inf)) & (stop == stop.max(initial=0.0))
        own = ~alike
        own[alike.argmax() if len(own) else slice(0)] = True
        position = np.cumsum(own) - 1
        position[alike] = position[alike][:1]
        basis = self._curves[arrow.curve].cumulative(start[own], stop[own])
        return self._summed(arrow, stays, basis[:, position])


def totals_by_transition(lives: Lives, curves: Sequence[Curve]) -> tuple[Ints, Floats]:
    """Each subject's moves and cumulative hazards, as transitions x subjects."""
    spells, hazards = lives.spells, _Hazards(lives, curves)
    moves, doses = np.zeros((2, len(curves), lives.subject.max() + 1))
    for arrow in lives.arrows:
        own = np.flatnonzero(spells.source == arrow.source)
        dose = hazards.over(arrow, own, spells.entry[own], spells.exit[own])
        np.add.at(doses[arrow.curve], lives.subject[own], dose)
        np.add.at(moves[arrow.curve], lives.subject[own], spells.target[own] == arrow.target)
    return moves.astype(int), doses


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
    """Times x states, from the ``initial`` probabilities at ``start``.

    ``curves`` are by row, and so is the number of ``members`` of its unit that a row stands for.
    ``stay_weights`` are any that the estimate gives to the stays, beyond those of their rows.
    """
    spells, hazards, size = lives.spells, _Hazards(lives, curves), len(lives.names)
    whole, so_far, at_move = np.zeros((3, len(lives.row)))
    for arrow in lives.arrows:
        own = np.flatnonzero(spells.source == arrow.source)
        first, last = spells.entry[own], spells.exit[own]
        for total, stop in ((whole, last), (so_far, np.clip(start, first, last))):
            total[own] += frailty.exposure(hazards.over(arrow, own, first, stop), stop - first)
        moved = own[spells.target[own] == arrow.target]
        at_move[moved] = hazards.at(arrow, moved, spells.exit[moved])
    exposure = so_far + _earlier(whole, lives.subject)
    moves, at_move = (_earlier(own, lives.subject) for own in (1 * (spells.target >= 0), at_move))
    # A group that enters whole is as frail as all its members' pasts say, and not only one's own.
    unit, member = units.likelihood_unit[lives.row], members[lives.row]

    def of_others(values: Floats) -> Floats:
        past = values * ~lives.observed
        own = np.bincount(lives.subject, past)[lives.subject]
        return np.bincount(unit, past * member)[unit] - own

    exposure += of_others(whole)
    moves += np.round(of_others(spells.target >= 0)).astype(int)

    end, moved_at = min(times.max(), spells.exit.max()), spells.exit[spells.target >= 0]
    busy = np.quantile(moved_at, np.linspace(0, 1, _STEPS))
    even = np.linspace(start, end, _STEPS)
    grid = np.unique(np.concatenate([even, busy, times]).clip(start, end))
    by_state = {a.source: np.flatnonzero(spells.source == a.source) for a in lives.arrows}
    weights = units.weights[lives.row] * lives.observed * stay_weights
    probabilities = [initial]
    for low, high in pairwise(grid):
        expected, at_risk = np.zeros((size, size)), np.zeros(size)
        for state, stays in by_state.items():
            own = stays[(spells.entry[stays] < high) & (spells.exit[stays] > low)]
            first, last = np.maximum(spells.entry[own], low), np.minimum(spells.exit[own], high)
            exits = [arrow for arrow in lives.arrows if arrow.source == state]
            doses = {arrow: hazards.over(arrow, own, first, last) for arrow in exits}
            added = sum(frailty.exposure(dose, last - first) for dose in doses.values())
            mean = frailty.mean(moves[own], exposure[own] + added / 2, at_move[own])
            exposure[own] += added
            weight, source = weights[own], lives.shown[state]
            at_risk[source] += weight @ (last - first)
            for arrow, dose in doses.items():
                events = weight @ frailty.expected(dose, last - first, mean)
                expected[source, lives.shown[arrow.target]] += events
        rates = expected / np.maximum(at_risk, 1e-300)[:, None]
        generator = rates - np.diag(rates.sum(axis=1))
        probabilities.append(probabilities[-1] @ expm(generator * (high - low)))
    result = np.array(probabilities)[np.searchsorted(grid, times.clip(start, end))]
    return np.where((times > end * (1 + 1e-12))[:, None], np.nan, result)
