"""Smooth hazards with a gamma frailty and no covariates, which spread events within a unit."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints

#: The precision of the prior for the intercept, the power of time, and each of the bends.
_PRECISION = np.array([1e-4, 2.0, 4.0, 4.0, 0.25])
#: The same for the logarithm of theta, and the limits of that.
_OF_THETA, _LOG_THETA = 0.25, (-6.0, 2.5)


class ClockedStays(NamedTuple):
    """On the clock of the hazards."""

    subject: Ints
    start: Floats
    stop: Floats
    source: Ints
    #: The number of the transition that ends each, or -1.
    kind: Ints
    #: The subject's earlier moves.
    position: Ints


class RoughHazards:
    """Functions of time in units, which are constant in many narrow bands.

    Each log hazard is linear in log time, as Weibull's is, with terms that bend it later on.
    """

    def __init__(self, sources: Ints, longest: float, resets: bool) -> None:
        """``sources`` has the state that each transition leaves. Time ``resets`` in each state."""
        self.sources, self.resets = sources, resets
        near_zero = np.geomspace(1e-6, longest, 90)[:-1]
        self.edges = np.union1d(near_zero, np.linspace(0, longest, 40))
        self._widths = np.diff(self.edges)
        middle = self.edges[:-1] + self._widths / 2
        bends = [np.log1p(middle / 4), np.log1p(middle / 16), middle / longest]
        self._basis = np.column_stack([np.ones(len(middle)), np.log(middle), *bends])
        self._precision = np.append(np.tile(_PRECISION, len(sources)), _OF_THETA)
        start = np.zeros((len(sources), len(_PRECISION)))
        start[:, 0] = -np.log(longest)
        self._move_to(np.append(start, -1.0))

    def _move_to(self, point: Floats) -> None:
        point[-1] = np.clip(point[-1], *_LOG_THETA)
        self._point, self.theta = point, float(np.exp(point[-1]))
        self._log_rates = np.clip(
            point[:-1].reshape(len(self.sources), -1) @ self._basis.T, -18, 18
        )
        self._cumulative = np.zeros((len(self.sources), len(self.edges)))
        self._cumulative[:, 1:] = np.cumsum(np.exp(self._log_rates) * self._widths, axis=1)

    def of_move(self, kind: int) -> Floats:
        """Its cumulative hazard at the edges. A censoring is equally likely at all times."""
        return self.edges if kind < 0 else self._cumulative[kind]

    def of_leaving(self, state: int) -> Floats:
        return self._cumulative[self.sources == state].sum(axis=0)

    def at(self, table: Floats, times: Floats) -> Floats:
        return np.interp(times, self.edges, table)

    def _locate(self, times: Floats) -> tuple[Ints, Floats]:
        """The band of each time, and how far into it."""
        band = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self._widths) - 1)
        return band, times - self.edges[band]

    def learn(self, stays: ClockedStays, weight: float, steps: int) -> float:
        """Take Newton steps for these stays, each of which stands for ``weight``.

        It returns the log posterior.
        """
        likelihood = _Likelihood(self, stays)
        value = 0.0
        for _ in range(steps):
            before = self._point
            value, score, information = likelihood.derivatives()
            value = weight * value - self._precision @ before**2 / 2
            sizes, axes = np.linalg.eigh(weight * information + np.diag(self._precision))
            step = axes @ ((weight * score - self._precision * before) @ axes / np.abs(sizes))
            step /= max(np.abs(step).max() / 2, 1)
            for _ in range(12):
                self._move_to(before + step)
                reached = weight * likelihood.value() - self._precision @ self._point**2 / 2
                if reached >= value:
                    value = reached
                    break
                step /= 2
            else:
                self._move_to(before)
        return value


class _Likelihood:
    """Of some stays, at the present parameters of the hazards."""

    def __init__(self, hazards: RoughHazards, stays: ClockedStays) -> None:
        self._hazards, self._subjects = hazards, int(stays.subject.max()) + 1
        moved, bands = stays.kind >= 0, len(hazards._widths)
        self._moves = np.bincount(stays.subject, moved, self._subjects)
        #: How many subjects had a first move, a second, and so on.
        self._ordinals = np.bincount(stays.position[moved])
        cells = stays.kind[moved] * bands + hazards._locate(stays.stop[moved])[0]
        self._events = np.bincount(cells, minlength=len(hazards.sources) * bands).reshape(-1, bands)
        #: For each state, the ends of its stays: their subjects, signs, bands and times in those.
        self._ends = {}
        for state in np.unique(hazards.sources):
            inside = stays.source == state
            times = np.append(stays.stop[inside], stays.start[inside])
            who, signs = np.tile(stays.subject[inside], 2), np.repeat([1.0, -1.0], inside.sum())
            some = times > 0
            self._ends[state] = who[some], signs[some], *hazards._locate(times[some])

    def _integral(self, state: int, rates: Floats) -> Floats:
        """For each subject, of a function that is constant in the bands, over their stays."""
        who, signs, band, into = self._ends[state]
        whole = rates * self._hazards._widths
        values = (np.cumsum(whole) - whole)[band] + rates[band] * into
        return np.bincount(who, signs * values, self._subjects)

    def _exposure(self, state: int, weights: Floats) -> Floats:
        """The time in each band, with these weights for the subjects."""
        who, signs, band, into = self._ends[state]
        widths, weights = self._hazards._widths, signs * weights[who]
        beyond = weights.sum() - np.cumsum(np.bincount(band, weights, len(widths)))
        return beyond * widths + np.bincount(band, weights * into, len(widths))

    def _total(self) -> Floats:
        rates, sources = np.exp(self._hazards._log_rates), self._hazards.sources
        found = [self._integral(state, rates[sources == state].sum(axis=0)) for state in self._ends]
        return np.maximum(np.sum(found, axis=0), 0)

    def _of_theta(self, theta: float, total: Floats) -> float:
        earlier = self._ordinals @ np.log1p(theta * np.arange(len(self._ordinals)))
        return float(earlier - (1 / theta + self._moves) @ np.log1p(theta * total))

    def value(self) -> float:
        hazards = self._hazards
        at_events = float((self._events * hazards._log_rates).sum())
        return at_events + self._of_theta(hazards.theta, self._total())

    def derivatives(self) -> tuple[float, Floats, Floats]:
        """The value, the score and the information."""
        hazards, total = self._hazards, self._total()
        theta, basis, size = hazards.theta, hazards._basis, len(hazards._point)
        frailty = (1 + theta * self._moves) / (1 + theta * total)
        score, information = np.zeros(size), np.zeros((size, size))
        slopes = np.zeros((size - 1, self._subjects))
        for k, state in enumerate(hazards.sources):
            place, rates = (
                slice(k * basis.shape[1], (k + 1) * basis.shape[1]),
                np.exp(hazards._log_rates[k]),
            )
            expected = self._exposure(state, frailty) * rates
            score[place] = (self._events[k] - expected) @ basis
            information[place, place] = (basis.T * expected) @ basis
            slopes[place] = [self._integral(state, rates * column) for column in basis.T]
        information[:-1, :-1] -= (slopes * theta * frailty / (1 + theta * total)) @ slopes.T
        cross = slopes @ (theta * (self._moves - total) / (1 + theta * total) ** 2)
        information[-1, :-1] = information[:-1, -1] = cross
        small = 1e-2
        below, here, above = (self._of_theta(theta * np.exp(h), total) for h in (-small, 0, small))
        score[-1] = (above - below) / (2 * small)
        information[-1, -1] = (2 * here - above - below) / small**2
        return float((self._events * hazards._log_rates).sum()) + here, score, information
