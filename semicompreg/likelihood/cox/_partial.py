"""Cox's partial likelihood, with Efron's or Breslow's rule for ties."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from semicompreg._util._ranges import ranges
from semicompreg._util._types import Floats, Ints, Quadratic
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood._intensity import RelativeRisk
from semicompreg.likelihood.cox._jumps import JumpInfluence, JumpMembers, JumpTally, MemberBlock
from semicompreg.likelihood.cox._risk_sets import sum_by
from semicompreg.likelihood.cox._risks import Pool, Risks, pool_of


class Sums(NamedTuple):
    """A partial likelihood at one value of its coefficients."""

    #: The logarithm of the factor that was taken out of all the risks.
    shift: float
    spells: Risks
    #: Events x (the relative risk, and then that times each covariate).
    events: Floats
    #: Times x those columns: their weighted sums over each risk set, and over its events.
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
    """The partial likelihood of the transitions that have one baseline."""

    def __init__(self, pool: Pool, of_spells: Floats, of_events: Floats, tied: Ints | None) -> None:
        """``of_spells`` and ``of_events`` are weights.

        ``tied`` is the number of events that Efron's rule counts at each time; None for Breslow's.
        """
        self.pool = pool
        self.sets = pool.sets
        self.of_spells = of_spells
        self.of_events = of_events
        self._x = pool.at_events.T
        self.mass = self.sets.at_events(of_events)
        self.observed = self.sets.at_events(self._x * of_events[:, None])
        tied = np.ones(len(self.mass), dtype=int) if tied is None else tied
        # Efron's rule has a term for each tied event, with a share of the tied risk removed.
        self._time, earlier = ranges(0, tied)
        self._removed = earlier / tied[self._time]
        self._share = (self.mass / tied)[self._time]

    def sums(self, beta: Floats) -> Sums:
        linear = self._x @ beta + self.pool.events.offset
        shift = float(linear.max(initial=0.0))
        spells = self.pool.risks(beta, shift)
        events = np.empty((len(linear), len(beta) + 1))
        events[:, 0] = np.exp(linear - shift)
        np.multiply(self._x, events[:, :1], out=events[:, 1:])
        at_risk = np.column_stack(
            [spells.at_risk(self.of_spells), spells.slopes_at_risk(self.of_spells)]
        )
        at_events = self.sets.at_events(events * self.of_events[:, None])
        f, share = self._removed, self._share
        remaining = at_risk[self._time, 0] - f * at_events[self._time, 0]
        once = share / remaining
        twice = once / remaining
        terms = [share * np.log(remaining), once, f * once, twice, f * twice, f * f * twice]
        if len(remaining) > len(self.mass):
            terms = [np.bincount(self._time, term) for term in terms]
        return Sums(
            shift=shift,
            spells=spells,
            events=events,
            at_risk=at_risk,
            at_events=at_events,
            logs=terms[0],
            inverse=np.array(terms[1:]),
        )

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
        sums = self.sums(beta)
        observed = self.observed.sum(axis=0)
        known = np.sum(self.of_events * (self.pool.events.offset - sums.shift))
        value = float(observed @ beta + known - sums.logs.sum())
        score = observed - sums.expected.sum(axis=0)
        return Quadratic(value, score, -self.information(sums), noise=1e-15 * abs(value))

    def expected_events(self, sums: Sums) -> tuple[Floats, Floats]:
        """The events expected of each spell, and what Efron's rule takes off for each event."""
        one, f = sums.inverse[:2]
        return sums.spells.over(one), sums.events[:, 0] * f[self.sets.slot]

    def event_influence(self, sums: Sums) -> Floats:
        """Events x 1: the derivative of each event's log jump in that event's weight."""
        one, _, _, f_square, _ = sums.inverse[..., None]
        slot = self.sets.slot
        return 1 / self.mass[slot, None] + sums.events[:, :1] * (f_square / one)[slot]

    def residuals(self, sums: Sums, g: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """Each spell's part in the score of x * g, and each event's, for each unit of weight."""
        one, f, square, f_square, ff_square = (sums.inverse * g)[..., None]
        slot = self.sets.slot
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
        """Each unit's total of the values, along the first axis."""
        return sum_by(self.unit, (values.T * self.copies).T, self.size)


class _Part(NamedTuple):
    """One baseline's partial likelihood, with the places of its coefficients and its units."""

    where: Ints
    likelihood: PartialLikelihood
    spells: _Owners
    events: _Owners


class PartialBlock(MemberBlock):
    """Without a frailty, each transition stands alone and its best jumps have a closed form."""

    def __init__(self, members: JumpMembers) -> None:
        super().__init__(members)
        self._parts = {k: self._part(group) for k, group in members.pools.items()}

    def _owners(self, path: Ints) -> _Owners:
        members = self.members
        subject = members.observed.unit[path]
        return _Owners(members.unit[subject], members.copies[subject], len(members.weights))

    def _part(self, group: dict[int, RelativeRisk]) -> _Part:
        members = self.members
        pool, where = pool_of(members.observed, group)
        spells, events = self._owners(pool.spells.path), self._owners(pool.events.path)
        tied = None
        if any(risk.jumps.efron for risk in group.values()):
            tied = pool.sets.at_events(members.counts[events.unit] * events.copies).astype(int)
        likelihood = PartialLikelihood(
            pool,
            of_spells=members.weights[spells.unit] * spells.copies,
            of_events=members.weights[events.unit] * events.copies,
            tied=tied,
        )
        return _Part(where, likelihood, spells, events)

    def efron_corrections(self, params: Floats) -> dict[int, Floats]:
        """By baseline, what Efron's rule takes from the cumulative hazard of each event's spell."""
        efron_corrections = {}
        for k, part in self._parts.items():
            sums = part.likelihood.sums(params[part.where])
            efron_corrections[k] = part.likelihood.expected_events(sums)[1]
        return efron_corrections

    def whole(self, params: Floats, rough: bool) -> Quadratic:
        value = 0.0
        gradient, hessian = np.zeros(len(params)), np.zeros((len(params), len(params)))
        for part in self._parts.values():
            objective = part.likelihood.objective(params[part.where])
            value += objective.value
            gradient[part.where] = objective.gradient
            hessian[np.ix_(part.where, part.where)] = objective.hessian
        return Quadratic(value, gradient, hessian)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        values = np.zeros(len(self.members.weights))
        scores = 0 * np.outer(params, self.members.counts)
        for where, likelihood, spells, events in self._parts.values():
            sums = likelihood.sums(params[where])
            expected, removed = likelihood.expected_events(sums)
            of_spells, of_events = likelihood.residuals(sums)
            at_events = (
                np.log(sums.events[:, 0]) - (sums.logs / likelihood.mass)[likelihood.sets.slot]
            )
            values += events.sum(at_events + 1 + removed) - spells.sum(expected)
            scores[where] = (spells.sum(of_spells) + events.sum(of_events)).T
        return values, scores

    def steps(self, params: Floats) -> dict[StepsKey, Steps]:
        steps: dict[StepsKey, Steps] = {}
        for k, part in self._parts.items():
            sums = part.likelihood.sums(params[part.where])
            steps |= part.likelihood.sets.steps(k, sums.inverse[0] * np.exp(-sums.shift))
        return steps

    def influence(self, params: Floats) -> JumpInfluence:
        parts = list(self._parts.values())
        all_sums = [part.likelihood.sums(params[part.where]) for part in parts]
        ends = np.cumsum([0, *(len(part.likelihood.mass) for part in parts)])
        places = [slice(first, last) for first, last in pairwise(ends)]
        slopes = np.zeros((ends[-1], len(params)))
        variances = np.zeros(ends[-1])
        tallies = []
        for part, sums, place in zip(parts, all_sums, places, strict=True):
            one, _, square, f_square, _ = sums.inverse[..., None]
            falls = sums.at_risk[:, 1:] * square - sums.at_events[:, 1:] * f_square
            slopes[place, part.where] = -falls / one
            variances[place] = (square / one**2)[:, 0]
            jump = part.likelihood.sets.slot + place.start
            tallies.append(JumpTally(part.events.unit, part.events.copies, jump))

        def by_unit(combinations: Floats, _: Floats) -> Floats:
            total = np.zeros((len(self.members.weights), combinations.shape[1]))
            for part, sums, place in zip(parts, all_sums, places, strict=True):
                one, _, square, _, _ = sums.inverse[..., None]
                weights = combinations[place]
                lost = sums.spells.over(weights * square / one)
                gained = weights[part.likelihood.sets.slot] * part.likelihood.event_influence(sums)
                total += part.events.sum(gained) - part.spells.sum(lost)
            return total

        def by_jump(changes: Floats) -> Floats:
            by_baseline = []
            for part, sums in zip(parts, all_sums, strict=True):
                one, _, square, _, _ = sums.inverse[..., None]
                of_spells = changes[part.spells.unit] * part.spells.copies[:, None]
                of_events = changes[part.events.unit] * part.events.copies[:, None]
                lost = sums.spells.at_risk(of_spells) * square / one
                gained = part.likelihood.sets.at_events(
                    of_events * part.likelihood.event_influence(sums)
                )
                by_baseline.append(gained - lost)
            return np.vstack(by_baseline)

        return JumpInfluence(
            slopes=slopes,
            variances=variances,
            events=JumpTally.joined(tallies),
            covariance=lambda combinations: variances[:, None] * combinations,
            by_unit=by_unit,
            by_jump=by_jump,
        )
