"""A frailty with loadings, or a group's beside a subject's, after the fit.

Histories are counted by transition: ``moves`` and ``doses`` have the events and the cumulative
hazards of each along their first axis. Expectations use an even grid of z = log u.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from semicompreg._util._types import Floats, Ints
from semicompreg.frailties._base import Frailty
from semicompreg.frailties._sampling import draw_frailties

#: The grid reaches out until the log density is this far below its peak.
_DEPTH = 36.0
_MOST_NODES, _CELLS = 20_000, 1 << 17
_TABLE = np.arange(-40, 60, 0.05)


@dataclass(frozen=True)
class Compound:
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
        """From the working parameters that follow the transitions'."""
        theta, own = (float(np.expm1(x) * (x > 1e-20)) for x in (tail[-1], tail[-2]))
        if subject is None:
            return cls(distribution, theta, (1.0, *tail[:-1].tolist()))
        return cls(distribution, theta, (1.0, 1.0, 1.0), subject, own)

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
            far = log < log[0] - _DEPTH - max(side, 0) * 3 * steepest * np.minimum(z, 10)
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
        """Nodes x transitions."""
        return np.exp(np.clip(np.outer(z, self.loadings), -200, 200))

    def _given_z(self, z: Floats, moves: Ints, doses: Floats) -> Floats:
        """Nodes x histories: the log-likelihood, less the hazards at the events."""
        with np.errstate(over="ignore"):
            total = np.minimum(self._factors(z) @ doses, 1e300)
        events = np.outer(z, np.array(self.loadings) @ moves)
        if self.subject is None or not self._is_nested:
            return events - total
        counts = np.broadcast_to(moves.sum(axis=0), doses.shape[1])
        for count in np.unique(counts).tolist():
            own = counts == count
            total[:, own] = self.subject.log_value(count, total[:, own], self.theta_subject)
        return events + total

    def log_moment(self, moves: Ints, doses: Floats) -> Floats:
        """log E[prod_k u_k**m_k exp(-u_k A_k)], for one value of ``moves`` and many doses."""
        flat = doses.reshape(len(doses), -1)
        if self.subject is None or flat.shape[1] < len(_TABLE) // 8:
            return self._summed(moves, flat).reshape(doses.shape[1:])
        with np.errstate(divide="ignore"):
            position = np.log(flat.sum(axis=0))
        value = _tabulated(self, int(moves.sum()))(position.clip(_TABLE[0], _TABLE[-1]))
        beyond = position > _TABLE[-1]
        value[beyond] = self._summed(moves, flat[:, beyond])
        return value.reshape(doses.shape[1:])

    def _summed(self, moves: Ints, doses: Floats) -> Floats:
        z, weights = _cached_grid(self)
        value, size = np.empty(doses.shape[1]), _CELLS // len(z) + 1
        for first in range(0, len(value), size):
            log = self._given_z(z, moves[:, None], doses[:, first : first + size])
            log += weights[:, None]
            log -= (peak := log.max(axis=0))
            np.exp(np.maximum(log, -50.0, out=log), out=log)
            value[first : first + size] = peak + np.log(log.sum(axis=0))
        return value

    def _posteriors(
        self, moves: Ints, doses: Floats, unit: Ints, copies: Floats, fineness: int
    ) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
        """Some whole units at a time: their subjects, each one's unit, z, and nodes x units."""
        events = np.bincount(unit, copies * (moves + doses).sum(axis=0)).max()
        z, weights = self._grid(min(events, np.bincount(unit, copies * 3).max()), fineness)
        order = np.argsort(unit, kind="stable")
        cuts = np.unique(np.searchsorted(unit[order], unit[order][:: 8 * _CELLS // len(z) + 1]))
        for who in np.split(order, cuts[1:]):
            _, starts, own = np.unique(unit[who], return_index=True, return_inverse=True)
            each = self._given_z(z, moves[:, who], doses[:, who]) * copies[who]
            log = weights[:, None] + np.add.reduceat(each, starts, axis=1)
            yield who, own, z, softmax(log, axis=0)

    def means(self, moves: Ints, doses: Floats, unit: Ints, copies: Floats) -> Floats:
        """Transitions x subjects: what each hazard is multiplied by, given the unit's histories."""
        found = np.empty(doses.shape)
        for who, own, z, mass in self._posteriors(moves, doses, unit, copies, 1):
            same = self._given_z(z, moves[:, who], doses[:, who])
            for k, one in enumerate(np.eye(len(moves), dtype=int)):
                more = self._given_z(z, moves[:, who] + one[:, None], doses[:, who])
                found[k, who] = (np.exp(np.minimum(more - same, 200)) * mass[:, own]).sum(axis=0)
        return found

    def draw(self, moves: Ints, doses: Floats, unit: Ints, rng: np.random.Generator) -> Floats:
        """Subjects x transitions: a draw of the same."""
        drawn, none = np.zeros(len(unit)), np.zeros(unit.max() + 1)
        if not doses.any():
            drawn = np.log(draw_frailties(self.distribution, self.theta, none, none, rng) + 1e-300)[
                unit
            ]
        else:
            for who, own, z, mass in self._posteriors(moves, doses, unit, np.ones(len(unit)), 4):
                node = (mass.cumsum(axis=0)[:-1] < rng.random(mass.shape[1])).sum(axis=0)
                drawn[who] = (z[node] + np.ptp(z[:2]) * rng.uniform(-0.5, 0.5, len(node)))[own]
        factors = self._factors(drawn)
        past = moves.sum(axis=0), (factors.T * doses).sum(axis=0)
        return factors * draw_frailties(self.subject, self.theta_subject, *past, rng)[:, None]


@lru_cache(maxsize=64)
def _cached_grid(compound: Compound) -> tuple[Floats, Floats]:
    return compound._grid(3)


@lru_cache(maxsize=64)
def _tabulated(compound: Compound, count: int) -> CubicSpline:
    """Without loadings only the totals matter, so log M is a function of log A."""
    first = np.eye(len(compound.loadings), dtype=int)[0]
    return CubicSpline(_TABLE, compound._summed(count * first, np.outer(first, np.exp(_TABLE))))
