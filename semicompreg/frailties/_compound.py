"""A frailty with loadings, or a group's beside a subject's, after the fit.

Histories are counted by transition: ``moves`` and ``cumulative`` have the events and the cumulative
hazards of each along their first axis. Expectations use an even grid of z = log u.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from semicompreg._util._types import Floats, Ints
from semicompreg.frailties._base import Frailty
from semicompreg.frailties._sampling import draw_frailties

#: The grid reaches out until the log density is this far below its peak.
_DEPTH = 36.0
_MOST_NODES = 20_000
#: Nodes times histories in one block, which fits the cache.
_CELLS = 1 << 17
#: The values of log A at which log M is tabulated.
_TABLE = np.arange(-40, 60, 0.05)


class _Posterior(NamedTuple):
    """The distribution of z for some whole units, given their subjects' histories."""

    subjects: Ints
    #: For each of those subjects, the column of its unit in ``mass``.
    column: Ints
    z: Floats
    #: Nodes x units.
    mass: Floats


@dataclass(frozen=True)
class Compound:
    """A frailty u that each transition raises to a power, or that multiplies each subject's."""

    distribution: Frailty
    theta: float
    #: The power of u in each transition.
    loadings: tuple[float, ...]
    subject: Frailty | None = None
    theta_subject: float = 0.0
    #: The value of u, if it is known. A subject's own frailty stays unknown.
    given: float | None = None

    @classmethod
    def at(cls, distribution: Frailty, subject: Frailty | None, tail: Floats) -> Self:
        """The frailty at ``tail``, the working parameters that follow the transitions'."""
        theta = _variance(tail[-1])
        if subject is None:
            return cls(distribution, theta, loadings=(1.0, *tail[:-1].tolist()))
        return cls(
            distribution,
            theta,
            loadings=(1.0, 1.0, 1.0),
            subject=subject,
            theta_subject=_variance(tail[-2]),
        )

    @property
    def _is_nested(self) -> bool:
        return self.subject is not None and self.theta_subject > 0

    def _grid(self, events: float, fineness: int = 1) -> tuple[Floats, Floats]:
        """Values of z and their log weights, fine enough for a history with so many events."""
        if self.given is not None or self.theta < 1e-12:
            return np.log([self.given or 1.0]), np.zeros(1)
        steepest = np.abs(self.loadings).max()
        step = 1 / np.sqrt(1.2 / self.theta + steepest**2 * (4 + 1.2 * events)) / fineness
        ends = []
        for side in (-1, 1):
            z = side * step * np.arange(_MOST_NODES * fineness)
            with np.errstate(all="ignore"):
                log = self.distribution.log_density(z, self.theta).value
            # Many events draw the frailty up, and a long life without them draws it down.
            allowance = 3 * steepest * np.minimum(z, 10) if side > 0 else 0.0
            far = log < log[0] - _DEPTH - allowance
            if not far.any():
                raise ValueError(
                    f"With theta = {self.theta:.3g} and these loadings, the frailty is too widely "
                    "spread to integrate over. Use fit_map(), or frailty='lognormal'."
                )
            ends.append(side * int(far.argmax()))
        z = step * np.arange(ends[0], ends[1] + 1)
        log = self.distribution.log_density(z, self.theta).value
        return z, log - np.logaddexp.reduce(log)

    def _factors(self, z: Floats) -> Floats:
        """What the frailty multiplies each hazard by, as nodes x transitions."""
        return np.exp(np.clip(np.outer(z, self.loadings), -200, 200))

    def _given_z(self, z: Floats, moves: Ints, cumulative: Floats) -> Floats:
        """Nodes x histories: the log-likelihood, less the hazards at the events."""
        with np.errstate(over="ignore"):
            total = np.minimum(self._factors(z) @ cumulative, 1e300)
        events = np.outer(z, np.array(self.loadings) @ moves)
        if self.subject is None or not self._is_nested:
            return events - total
        counts = np.broadcast_to(moves.sum(axis=0), cumulative.shape[1])
        for count in np.unique(counts).tolist():
            chosen = counts == count
            total[:, chosen] = self.subject.log_value(count, total[:, chosen], self.theta_subject)
        return events + total

    def log_moment(self, moves: Ints, cumulative: Floats) -> Floats:
        """log E[prod_k u_k**m_k exp(-u_k A_k)], for one vector of m and many vectors of A."""
        flat = cumulative.reshape(len(cumulative), -1)
        if self.subject is None or flat.shape[1] < len(_TABLE) // 8:
            return self._summed(moves, flat).reshape(cumulative.shape[1:])
        with np.errstate(divide="ignore"):
            position = np.log(flat.sum(axis=0))
        value = _tabulated(self, int(moves.sum()))(position.clip(_TABLE[0], _TABLE[-1]))
        beyond = position > _TABLE[-1]
        value[beyond] = self._summed(moves, flat[:, beyond])
        return value.reshape(cumulative.shape[1:])

    def _summed(self, moves: Ints, cumulative: Floats) -> Floats:
        """``log_moment`` as a sum over the grid, for each column of cumulative hazards."""
        z, log_weights = _cached_grid(self)
        value = np.empty(cumulative.shape[1])
        size = _CELLS // len(z) + 1
        for first in range(0, len(value), size):
            log = self._given_z(z, moves[:, None], cumulative[:, first : first + size])
            log += log_weights[:, None]
            peak = log.max(axis=0)
            log -= peak
            np.exp(np.maximum(log, -50.0, out=log), out=log)
            value[first : first + size] = peak + np.log(log.sum(axis=0))
        return value

    def _posteriors(
        self, moves: Ints, cumulative: Floats, unit: Ints, copies: Floats, fineness: int
    ) -> Iterator[_Posterior]:
        """The posterior distributions of z, for a block of units at a time."""
        events = np.bincount(unit, copies * (moves + cumulative).sum(axis=0)).max()
        most = np.bincount(unit, copies * np.maximum(moves.sum(axis=0), 3)).max()
        z, log_weights = self._grid(min(events, most), fineness)
        order = np.argsort(unit, kind="stable")
        size = 8 * _CELLS // len(z) + 1
        cuts = np.unique(np.searchsorted(unit[order], unit[order][::size]))
        for subjects in np.split(order, cuts[1:]):
            _, starts, column = np.unique(unit[subjects], return_index=True, return_inverse=True)
            by_subject = (
                self._given_z(z, moves[:, subjects], cumulative[:, subjects]) * copies[subjects]
            )
            log = log_weights[:, None] + np.add.reduceat(by_subject, starts, axis=1)
            yield _Posterior(subjects, column, z, softmax(log, axis=0))

    def means(self, moves: Ints, cumulative: Floats, unit: Ints, copies: Floats) -> Floats:
        """The posterior mean of what multiplies each hazard, as transitions x subjects."""
        means = np.empty(cumulative.shape)
        for subjects, column, z, mass in self._posteriors(
            moves, cumulative, unit, copies, fineness=1
        ):
            # Given z, the mean is the ratio of the likelihoods with and without one more event.
            as_seen = self._given_z(z, moves[:, subjects], cumulative[:, subjects])
            for k, event in enumerate(np.eye(len(moves), dtype=int)):
                one_more = self._given_z(
                    z, moves[:, subjects] + event[:, None], cumulative[:, subjects]
                )
                means[k, subjects] = (
                    np.exp(np.minimum(one_more - as_seen, 200)) * mass[:, column]
                ).sum(axis=0)
        return means

    def draw(self, moves: Ints, cumulative: Floats, unit: Ints, rng: np.random.Generator) -> Floats:
        """A posterior draw of what multiplies each hazard, as subjects x transitions."""
        if cumulative.any():
            drawn = np.zeros(len(unit))
            posteriors = self._posteriors(moves, cumulative, unit, np.ones(len(unit)), fineness=4)
            for subjects, column, z, mass in posteriors:
                node = (mass.cumsum(axis=0)[:-1] < rng.random(mass.shape[1])).sum(axis=0)
                jitter = np.ptp(z[:2]) * rng.uniform(-0.5, 0.5, len(node))
                drawn[subjects] = (z[node] + jitter)[column]
        else:
            zeros = np.zeros(unit.max() + 1)
            of_units = draw_frailties(
                self.distribution, self.theta, count=zeros, cumulative=zeros, rng=rng
            )
            drawn = np.log(of_units + 1e-300)[unit]
        factors = self._factors(drawn)
        of_subjects = draw_frailties(
            self.subject,
            self.theta_subject,
            count=moves.sum(axis=0),
            cumulative=(factors.T * cumulative).sum(axis=0),
            rng=rng,
        )
        return factors * of_subjects[:, None]


def _variance(working: float) -> float:
    """theta, from the working parameter log(1 + theta)."""
    return 0.0 if working <= 1e-20 else float(np.expm1(working))


@lru_cache(maxsize=64)
def _cached_grid(compound: Compound) -> tuple[Floats, Floats]:
    return compound._grid(events=3)


@lru_cache(maxsize=64)
def _tabulated(compound: Compound, count: int) -> CubicSpline:
    """log M as a spline in log A. Without loadings, only the totals of m and of A matter."""
    first = np.eye(len(compound.loadings), dtype=int)[0]
    return CubicSpline(_TABLE, compound._summed(count * first, np.outer(first, np.exp(_TABLE))))
