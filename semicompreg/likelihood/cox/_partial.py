"""Cox's partial likelihood, with Efron's or Breslow's rule for ties."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._ranges import ranges
from semicompreg._util._types import Floats, Ints, Quadratic
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood._intensity import RelativeRisk
from semicompreg.likelihood.cox._jumps import JumpBlock, JumpInfluence, JumpMembers, JumpTally
from semicompreg.likelihood.cox._risk_sets import sum_by
from semicompreg.likelihood.cox._risks import Pool, Risks, pool_of


class Sums(NamedTuple):
    """A partial likelihood at one value of its coefficients."""

    #: The logarithm of the factor that was taken out of all the risks.
    shift: float
    spells: Risks
    #: Events x (the relative risk, and then that times each covariate).
    events: Floats
    #: The same, weighted and summed over each risk set and over its events.
    at_risk: Floats
    at_events: Floats
    #: At each time, with a share f of its events' risk removed and D remaining, the sum over its
    #: events of log D, and of 1/D, f/D, 1/D^2, f/D^2 and f^2/D^2.
    logs: Floats
    inverse: Floats

    @property
    def expected(self) -> Floats:
        """Times x columns: the events' covariates, as the risk set predicts their sum."""
        one, f = self.inverse[:2, :, None]
        return self.at_risk[:, 1:] * one - self.at_events[:, 1:] * f


class PartialLikelihood:
    """Of one baseline. ``tied`` is the number of events that Efron's rule counts at each time."""

    def __init__(self, pool: Pool, of_spells: Floats, of_events: Floats, tied: Ints | None) -> None:
        """With the weights of the spells and of the events."""
        self.pool, self.sets, self.of_spells, self.of_events = pool, pool.sets, of_spells, of_events
        self._x = pool.at_events.T
        self.mass = self.sets.at_events(of_events)
        self.observed = self.sets.at_events(self._x * of_events[:, None])
        tied = np.ones(len(self.mass), dtype=int) if tied is None else tied
        self._time, earlier = ranges(0, tied)
        self._removed, self._share = earlier / tied[self._time], (self.mass / tied)[self._time]

    def sums(self, beta: Floats) -> Sums:
        linear = self._x @ beta + self.pool.events.offset
        shift = float(linear.max(initial=0.0))
        spells, events = self.pool.risks(beta, shift), np.empty((len(linear), len(beta) + 1))
        events[:, 0] = np.exp(linear - shift)
        np.multiply(self._x, events[:, :1], out=events[:, 1:])
        at_risk = np.column_stack(
            [spells.at_risk(self.of_spells), spells.slopes_at_risk(self.of_spells)]
        )
        at_events = self.sets.at_events(events * self.of_events[:, None])
        f, share = self._removed, self._share
        left = at_risk[self._time, 0] - f * at_events[self._time, 0]
        once = share / left
        twice = once / left
        terms = share * np.log(left), once, f * once, twice, f * twice, f * f * twice
        if len(left) > len(self.mass):
            terms = tuple(np.bincount(self._time, own) for own in terms)  # type: ignore[assignment]
        return Sums(shift, spells, events, at_risk, at_events, terms[0], np.array(terms[1:]))

    def information(self, sums: Sums, g: Floats | float = 1.0) -> Floats:
        """The sum over event times of g times the covariates' variance in the risk set."""
        one, f, square, f_square, ff_square = sums.inverse * g
        second = sums.spells.curvature(self.of_spells, one)
        second -= (self._x.T * (self.of_events * f[self.sets.slot])) @ sums.events[:, 1:]
        at_risk, at_events = sums.at_risk[:, 1:], sums.at_events[:, 1:]
        cross = (at_risk.T * f_square) @ at_events
        means = (at_risk.T * square) @ at_risk + (at_events.T * ff_square) @ at_events
        return second - means + cross + cross.T

    def objective(self, beta: Floats) -> Quadratic:
        sums, observed = self.sums(beta), self.observed.sum(axis=0)
        known = np.sum(self.of_events * (self.pool.events.offset - sums.shift))
        value = float(observed @ beta + known - sums.logs.sum())
        score = observed - sums.expected.sum(axis=0)
        return Quadratic(value, score, -self.information(sums), 1e-15 * abs(value))

    def doses(self, sums: Sums) -> tuple[Floats, Floats]:
        """The events expected of each spell, and what Efron's rule takes off for each event."""
        one, f = sums.inverse[:2]
        return sums.spells.over(one), sums.events[:, 0] * f[self.sets.slot]

    def residuals(self, sums: Sums, g: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """Each spell's part in the score of x * g, and each event's, for each unit of weight."""
        (one, f, square, f_square, ff_square), slot = (sums.inverse * g)[..., None], self.sets.slot
        at_risk, at_events = sums.at_risk[:, 1:], sums.at_events[:, 1:]
        of_spells = sums.spells.over(at_risk * square - at_events * f_square)
        of_spells -= sums.spells.slopes_over(one[:, 0]).T
        of_events = self._x - (sums.expected / self.mass[:, None])[slot]
        of_events *= np.broadcast_to(g, len(self.mass))[slot, None]
        of_events += sums.events[:, 1:] * f[slot]
        of_events -= sums.events[:, :1] * (at_risk * f_square - at_events * ff_square)[slot]
        return of_spells, of_events


class _Owners(NamedTuple):
    """The unit of each spell or event, and how many of its members that stands for."""

    unit: Ints
    copies: Floats
    size: int

    def sum(self, values: Floats) -> Floats:
        return sum_by(self.unit, (values.T * self.copies).T, self.size)


class _Part(NamedTuple):
    where: Ints
    likelihood: PartialLikelihood
    spells: _Owners
    events: _Owners


class PartialBlock(JumpBlock):
    """Without a frailty, each transition stands alone and its best jumps have a closed form."""

    def __init__(self, members: JumpMembers) -> None:
        super().__init__(members)
        self._parts = {k: self._part(group) for k, group in members.pools.items()}

    def _part(self, group: dict[int, RelativeRisk]) -> _Part:
        members, (pool, where) = self.members, pool_of(self.members.observed, group)
        subjects = (members.observed.unit[own.path] for own in (pool.spells, pool.events))
        spells, events = (
            _Owners(members.unit[own], members.copies[own], len(members.weights))
            for own in subjects
        )
        of_spells, of_events = (members.weights[own.unit] * own.copies for own in (spells, events))
        tied = pool.sets.at_events(members.counts[events.unit] * events.copies).astype(int)
        efron = any(risk.jumps.efron for risk in group.values())
        likelihood = PartialLikelihood(pool, of_spells, of_events, tied if efron else None)
        return _Part(where, likelihood, spells, events)

    def spared(self, params: Floats) -> dict[int, Floats]:
        """What Efron's rule takes from the dose of each event's spell, by baseline."""
        return {
            k: own.doses(own.sums(params[where]))[1]
            for k, (where, own, _, _) in self._parts.items()
        }

    def whole(self, params: Floats, rough: bool) -> Quadratic:
        value, gradient, hessian = 0.0, np.zeros(len(params)), np.zeros((len(params), len(params)))
        for where, likelihood, _, _ in self._parts.values():
            own = likelihood.objective(params[where])
            gradient[where], hessian[np.ix_(where, where)] = own.gradient, own.hessian
            value += own.value
        return Quadratic(value, gradient, hessian)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        values = np.zeros(len(self.members.weights))
        scores = 0 * np.outer(params, self.members.counts)
        for where, own, spells, events in self._parts.values():
            sums = own.sums(params[where])
            (doses, removed), (of_spells, of_events) = own.doses(sums), own.residuals(sums)
            at_events = np.log(sums.events[:, 0]) - (sums.logs / own.mass)[own.sets.slot]
            values += events.sum(at_events + 1 + removed) - spells.sum(doses)
            scores[where] = (spells.sum(of_spells) + events.sum(of_events)).T
        return values, scores

    def steps(self, params: Floats) -> dict[StepsKey, Steps]:
        found: dict[StepsKey, Steps] = {}
        for k, (where, own, _, _) in self._parts.items():
            sums = own.sums(params[where])
            found |= own.sets.steps(k, sums.inverse[0] * np.exp(-sums.shift))
        return found

    def influence(self, params: Floats) -> JumpInfluence:
        parts = list(self._parts.values())
        all_sums = [own.sums(params[where]) for where, own, _, _ in parts]
        ends = np.cumsum([0, *(len(part.likelihood.mass) for part in parts)])
        places = [slice(*ends[j : j + 2]) for j in range(len(parts))]
        slopes, variances = np.zeros((ends[-1], len(params))), np.zeros(ends[-1])
        for part, sums, place in zip(parts, all_sums, places, strict=True):
            one, _, square, f_square, _ = sums.inverse[..., None]
            falls = sums.at_risk[:, 1:] * square - sums.at_events[:, 1:] * f_square
            slopes[place, part.where], variances[place] = -falls / one, (square / one**2)[:, 0]

        def by_unit(combinations: Floats, _: Floats) -> Floats:
            total = np.zeros((len(self.members.weights), combinations.shape[1]))
            for (_, own, spells, events), sums, place in zip(parts, all_sums, places, strict=True):
                (one, _, square, f_square, _), slot = sums.inverse[..., None], own.sets.slot
                weights = combinations[place]
                lost = sums.spells.over(weights * square / one)
                gained = 1 / own.mass[slot, None] + sums.events[:, :1] * (f_square / one)[slot]
                total += events.sum(weights[slot] * gained) - spells.sum(lost)
            return total

        def by_jump(changes: Floats) -> Floats:
            found = []
            for (_, own, spells, events), sums in zip(parts, all_sums, strict=True):
                (one, _, square, f_square, _), slot = sums.inverse[..., None], own.sets.slot
                gained = 1 / own.mass[slot, None] + sums.events[:, :1] * (f_square / one)[slot]
                at_risk, ending = (changes[m.unit] * m.copies[:, None] for m in (spells, events))
                lost = sums.spells.at_risk(at_risk) * square / one
                found.append(own.sets.at_events(ending * gained) - lost)
            return np.vstack(found)

        tallies = [
            (part.events.unit, part.events.copies, part.likelihood.sets.slot + first)
            for part, first in zip(parts, ends, strict=False)
        ]
        events = JumpTally(*map(np.concatenate, zip(*tallies, strict=True)))
        return JumpInfluence(
            slopes, variances, events, lambda c: variances[:, None] * c, by_unit, by_jump
        )
