"""Smooth hazards with a gamma frailty and no covariates, which spread events within a unit."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints

#: The precision of the prior for the intercept, the power of time, and each of the bends.
_PRECISION = np.array([1e-4, 2.0, 4.0, 4.0, 0.25])
#: The precision of the prior for the logarithm of theta.
_LOG_THETA_PRECISION = 0.25
_LOG_THETA_LIMITS = (-6.0, 2.5)


class ClockedStays(NamedTuple):
    """Stays in a state, with their times on the clock of the hazards."""

    subject: Ints
    start: Floats
    stop: Floats
    source: Ints
    #: The number of the transition that ends each, or -1.
    transition: Ints
    #: The subject's earlier moves.
    position: Ints


class RoughHazards:
    """Functions of time in units, which are constant in many narrow bands.

    Each log hazard is linear in log time, as Weibull's is, with terms that bend it later on.
    """

    def __init__(self, sources: Ints, longest: float, resets: bool) -> None:
        """``sources`` has the state that each transition leaves.

        If the clock ``resets``, time counts from the entry into each state.
        """
        self.sources = sources
        self.resets = resets
        near_zero = np.geomspace(1e-6, longest, 90)[:-1]
        self.edges = np.union1d(near_zero, np.linspace(0, longest, 40))
        self._widths = np.diff(self.edges)
        middle = self.edges[:-1] + self._widths / 2
        bends = [np.log1p(middle / 4), np.log1p(middle / 16), middle / longest]
        self._basis = np.column_stack([np.ones(len(middle)), np.log(middle), *bends])
        self._precision = np.append(np.tile(_PRECISION, len(sources)), _LOG_THETA_PRECISION)
        start = np.zeros((len(sources), len(_PRECISION)))
        start[:, 0] = -np.log(longest)
        self._move_to(np.append(start, -1.0))

    def _move_to(self, point: Floats) -> None:
        point[-1] = np.clip(point[-1], *_LOG_THETA_LIMITS)
        self._point = point
        self.theta = float(np.exp(point[-1]))
        coefficients = point[:-1].reshape(len(self.sources), -1)
        self._log_rates = np.clip(coefficients @ self._basis.T, -18, 18)
        self._cumulative = np.zeros((len(self.sources), len(self.edges)))
        self._cumulative[:, 1:] = np.cumsum(np.exp(self._log_rates) * self._widths, axis=1)

    def of_move(self, transition: int) -> Floats:
        """The transition's cumulative hazard at the edges. Censoring, -1, has a constant hazard."""
        return self.edges if transition < 0 else self._cumulative[transition]

    def of_leaving(self, state: int) -> Floats:
        """The cumulative hazard at the edges of all the moves out of a state."""
        return self._cumulative[self.sources == state].sum(axis=0)

    def at(self, cumulative: Floats, times: Floats) -> Floats:
        """A cumulative hazard at these times, from its values at the edges."""
        return np.interp(times, self.edges, cumulative)

    def _locate(self, times: Floats) -> tuple[Ints, Floats]:
        """The band of each time, and how far into it."""
        band = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self._widths) - 1)
        return band, times - self.edges[band]

    def improve(self, stays: ClockedStays, weight: float, steps: int) -> float:
        """Take Newton steps for these stays, each of which stands for ``weight``.

        It returns the log posterior.
        """
        likelihood = _Likelihood(self, stays)
        value = 0.0
        for _ in range(steps):
            before = self._point
            value, score, information = likelihood.derivatives()
            value = weight * value - self._precision @ before**2 / 2
            eigenvalues, axes = np.linalg.eigh(weight * information + np.diag(self._precision))
            gradient = weight * score - self._precision * before
            step = axes @ (gradient @ axes / np.abs(eigenvalues))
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


class _Endpoints(NamedTuple):
    """The stops (sign +1) and the starts (sign -1) of the stays in one state."""

    subject: Ints
    sign: Floats
    band: Ints
    #: The time since the start of the band.
    into: Floats


class _Likelihood:
    """The log likelihood of some stays, at the present parameters of the hazards."""

    def __init__(self, hazards: RoughHazards, stays: ClockedStays) -> None:
        self._hazards = hazards
        self._n_subjects = int(stays.subject.max()) + 1
        moved = stays.transition >= 0
        n_bands = len(hazards._widths)
        self._moves = np.bincount(stays.subject, moved, self._n_subjects)
        #: How many subjects had a first move, a second, and so on.
        self._ordinals = np.bincount(stays.position[moved])
        band, _ = hazards._locate(stays.stop[moved])
        cells = stays.transition[moved] * n_bands + band
        #: The events of each transition in each band.
        self._events = np.bincount(cells, minlength=len(hazards.sources) * n_bands)
        self._events = self._events.reshape(-1, n_bands)
        self._endpoints: dict[int, _Endpoints] = {}
        for state in np.unique(hazards.sources):
            inside = stays.source == state
            times = np.append(stays.stop[inside], stays.start[inside])
            after_zero = times > 0
            band, into = hazards._locate(times[after_zero])
            self._endpoints[state] = _Endpoints(
                subject=np.tile(stays.subject[inside], 2)[after_zero],
                sign=np.repeat([1.0, -1.0], inside.sum())[after_zero],
                band=band,
                into=into,
            )

    def _integral(self, state: int, rates: Floats) -> Floats:
        """Each subject's integral, over their stays in the state, of a rate for each band."""
        subject, sign, band, into = self._endpoints[state]
        whole = rates * self._hazards._widths
        values = (np.cumsum(whole) - whole)[band] + rates[band] * into
        return np.bincount(subject, sign * values, self._n_subjects)

    def _exposure(self, state: int, weights: Floats) -> Floats:
        """The time spent in the state in each band, with these weights for the subjects."""
        subject, sign, band, into = self._endpoints[state]
        widths = self._hazards._widths
        weights = sign * weights[subject]
        beyond = weights.sum() - np.cumsum(np.bincount(band, weights, len(widths)))
        return beyond * widths + np.bincount(band, weights * into, len(widths))

    def _total_hazards(self) -> Floats:
        """Each subject's cumulative hazard, over all their stays and all transitions."""
        rates = np.exp(self._hazards._log_rates)
        sources = self._hazards.sources
        by_state = [
            self._integral(state, rates[sources == state].sum(axis=0)) for state in self._endpoints
        ]
        return np.maximum(np.sum(by_state, axis=0), 0)

    def _frailty_term(self, theta: float, total: Floats) -> float:
        """The sum over subjects of log E[u ** moves * exp(-u * total)] for a gamma frailty u."""
        earlier = self._ordinals @ np.log1p(theta * np.arange(len(self._ordinals)))
        return float(earlier - (1 / theta + self._moves) @ np.log1p(theta * total))

    def value(self) -> float:
        hazards = self._hazards
        at_events = float((self._events * hazards._log_rates).sum())
        return at_events + self._frailty_term(hazards.theta, self._total_hazards())

    def derivatives(self) -> tuple[float, Floats, Floats]:
        """The value, the score and the information."""
        hazards = self._hazards
        theta = hazards.theta
        basis = hazards._basis
        size = len(hazards._point)
        total = self._total_hazards()
        mean_frailty = (1 + theta * self._moves) / (1 + theta * total)
        score = np.zeros(size)
        information = np.zeros((size, size))
        slopes = np.zeros((size - 1, self._n_subjects))
        for k, state in enumerate(hazards.sources):
            block = slice(k * basis.shape[1], (k + 1) * basis.shape[1])
            rates = np.exp(hazards._log_rates[k])
            expected = self._exposure(state, mean_frailty) * rates
            score[block] = (self._events[k] - expected) @ basis
            information[block, block] = (basis.T * expected) @ basis
            slopes[block] = [self._integral(state, rates * column) for column in basis.T]
        information[:-1, :-1] -= (slopes * theta * mean_frailty / (1 + theta * total)) @ slopes.T
        cross = slopes @ (theta * (self._moves - total) / (1 + theta * total) ** 2)
        information[-1, :-1] = information[:-1, -1] = cross
        # Log theta has central differences.
        step = 1e-2
        below = self._frailty_term(theta * np.exp(-step), total)
        here = self._frailty_term(theta, total)
        above = self._frailty_term(theta * np.exp(step), total)
        score[-1] = (above - below) / (2 * step)
        information[-1, -1] = (2 * here - above - below) / step**2
        return float((self._events * hazards._log_rates).sum()) + here, score, information
