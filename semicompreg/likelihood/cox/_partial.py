"""Cox's partial likelihood, with Efron's or Breslow's rule for ties."""

from typing import NamedTuple

import numpy as np

from semicompreg._types import Floats, Ints, Quadratic
from semicompreg.hazards._cox import Steps
from semicompreg.likelihood._paths import Events, Spells
from semicompreg.likelihood.cox._jumps import JumpBlock, JumpInfluence, Members, Tally
from semicompreg.likelihood.cox._risk_sets import RiskSets, sum_by


class Rows(NamedTuple):
    """The spells of a transition, or its events."""

    #: Rows x columns.
    covariates: Floats
    weights: Floats
    #: A known part of the log relative risk.
    offset: Floats | float = 0.0


class Sums(NamedTuple):
    """A partial likelihood at one value of its coefficients."""

    #: The logarithm of the factor that was taken out of all the risks.
    shift: float
    #: Of the spells and of the events: the relative risk, and then that times each covariate.
    spells: Floats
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
    """Of one transition. ``tied`` is the number of events that Efron's rule counts at each time."""

    def __init__(self, sets: RiskSets, spells: Rows, events: Rows, tied: Ints | None) -> None:
        self.sets, self.spells, self.events = sets, spells, events
        self.mass = sets.at_events(events.weights)
        self.observed = sets.at_events(events.covariates * events.weights[:, None])
        tied = np.ones(len(self.mass), dtype=int) if tied is None else tied
        self._time = np.repeat(np.arange(len(tied)), tied)
        earlier = np.arange(len(self._time)) - (np.cumsum(tied) - tied)[self._time]
        self._removed, self._share = earlier / tied[self._time], (self.mass / tied)[self._time]

    def sums(self, beta: Floats) -> Sums:
        both = self.spells, self.events
        linear = [own.covariates @ beta + own.offset for own in both]
        shift = float(max(own.max(initial=0.0) for own in linear))
        spells, events = (np.empty((len(own), len(beta) + 1)) for own in linear)
        for moments, own, log_risk in zip((spells, events), both, linear, strict=True):
            moments[:, 0] = np.exp(log_risk - shift)
            np.multiply(own.covariates, moments[:, :1], out=moments[:, 1:])
        at_risk = self.sets.at_risk(spells * self.spells.weights[:, None])
        at_events = self.sets.at_events(events * self.events.weights[:, None])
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
        spells, events = self.spells, self.events
        doses = spells.weights * self.sets.over_spells(one)
        removed = events.weights * f[self.sets.slot]
        second = (spells.covariates.T * doses) @ sums.spells[:, 1:]
        second -= (events.covariates.T * removed) @ sums.events[:, 1:]
        at_risk, at_events = sums.at_risk[:, 1:], sums.at_events[:, 1:]
        cross = (at_risk.T * f_square) @ at_events
        means = (at_risk.T * square) @ at_risk + (at_events.T * ff_square) @ at_events
        return second - means + cross + cross.T

    def objective(self, beta: Floats) -> Quadratic:
        sums, observed = self.sums(beta), self.observed.sum(axis=0)
        known = np.sum(self.events.weights * (self.events.offset - sums.shift))
        value = float(observed @ beta + known - sums.logs.sum())
        score = observed - sums.expected.sum(axis=0)
        return Quadratic(value, score, -self.information(sums), 1e-15 * abs(value))

    def doses(self, sums: Sums) -> tuple[Floats, Floats]:
        """The events expected of each spell, and what Efron's rule takes off for each event."""
        one, f = sums.inverse[:2]
        return sums.spells[:, 0] * self.sets.over_spells(one), sums.events[:, 0] * f[self.sets.slot]

    def residuals(self, sums: Sums, g: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """Each spell's part in the score of x * g, and each event's, for each unit of weight."""
        (one, f, square, f_square, ff_square), slot = (sums.inverse * g)[..., None], self.sets.slot
        at_risk, at_events = sums.at_risk[:, 1:], sums.at_events[:, 1:]
        of_spells = sums.spells[:, :1] * self.sets.over_spells(
            at_risk * square - at_events * f_square
        )
        of_spells -= sums.spells[:, 1:] * self.sets.over_spells(one)
        of_events = self.events.covariates - (sums.expected / self.mass[:, None])[slot]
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
    where: slice
    likelihood: PartialLikelihood
    spells: _Owners
    events: _Owners


class PartialBlock(JumpBlock):
    """Without a frailty, each transition stands alone and its best jumps have a closed form."""

    def __init__(self, members: Members) -> None:
        super().__init__(members)
        self._parts = {k: self._part(k) for k in members.unspecified}

    def _part(self, k: int) -> _Part:
        members, paths = self.members, self.members.observed
        (intensity, where), sets = (
            members.unspecified[k],
            RiskSets(paths.spells[k], paths.events[k]),
        )

        def read(own: Spells | Events) -> tuple[Rows, _Owners]:
            subject = paths.unit[own.path]
            unit, copies = members.unit[subject], members.copies[subject]
            rows = Rows(intensity.covariates_of(own.row).T, members.weights[unit] * copies)
            return rows, _Owners(unit, copies, len(members.weights))

        (spells, of_spells), (events, of_events) = read(paths.spells[k]), read(paths.events[k])
        tied = sets.at_events(members.counts[of_events.unit] * of_events.copies).astype(int)
        likelihood = PartialLikelihood(sets, spells, events, tied if intensity.efron else None)
        return _Part(where, likelihood, of_spells, of_events)

    def whole(self, params: Floats, rough: bool) -> Quadratic:
        value, gradient, hessian = 0.0, np.zeros(len(params)), np.zeros((len(params), len(params)))
        for where, likelihood, _, _ in self._parts.values():
            own, gradient[where], hessian[where, where], _ = likelihood.objective(params[where])
            value += own
        return Quadratic(value, gradient, hessian)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        values, scores = (
            np.zeros(len(self.members.weights)),
            0 * np.outer(params, self.members.counts),
        )
        for where, own, spells, events in self._parts.values():
            sums = own.sums(params[where])
            (doses, removed), (of_spells, of_events) = own.doses(sums), own.residuals(sums)
            at_events = np.log(sums.events[:, 0]) - (sums.logs / own.mass)[own.sets.slot]
            values += events.sum(at_events + 1 + removed) - spells.sum(doses)
            scores[where] = (spells.sum(of_spells) + events.sum(of_events)).T
        return values, scores

    def steps(self, params: Floats) -> dict[int, Steps]:
        found = {}
        for k, (where, own, _, _) in self._parts.items():
            sums = own.sums(params[where])
            found[k] = Steps(own.sets.times, sums.inverse[0] * np.exp(-sums.shift))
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
                lost = sums.spells[:, :1] * own.sets.over_spells(weights * square / one)
                gained = 1 / own.mass[slot, None] + sums.events[:, :1] * (f_square / one)[slot]
                total += events.sum(weights[slot] * gained) - spells.sum(lost)
            return total

        tallies = [
            (part.events.unit, part.events.copies, part.likelihood.sets.slot + first)
            for part, first in zip(parts, ends, strict=False)
        ]
        events = Tally(*map(np.concatenate, zip(*tallies, strict=True)))
        return JumpInfluence(slopes, variances, events, lambda c: variances[:, None] * c, by_unit)
