"""Hazards that the frailty multiplies by powers of itself.

Given z = log u, a path's log-likelihood is log w + sum_k (m_k l_k z - A_k exp(l_k z)). With
loadings, k runs over the transitions, and l_2 and l_3 come just before the last parameter. Without
them there is one k for all the transitions. The first l is always 1.

That is linear in a few functions of z, and so is its score. So the derivatives of the integral need
only the posterior means and covariances of those functions, however many parameters there are. On
nodes that the units have in common, the integrands and those moments are two matrix products.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._products import inner_products
from semicompreg._util._types import Floats, Ints
from semicompreg.frailties._base import LogDensity
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._frailty_integral import Integrated
from semicompreg.likelihood._frailty_rule import Quadrature, Rule, sums_over_nodes
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood._members import Members
from semicompreg.likelihood._paths import Paths
from semicompreg.likelihood._terms import Evaluated, Siblings, Terms

#: Far down the tail, a negative loading would overflow. No mass is left there.
_LARGEST = 200.0


class PoweredTerms(NamedTuple):
    """Some paths' events, and their spells apart for each power of the frailty."""

    events: Terms
    spells: list[Terms]
    #: For each power: the parameters of its cumulative hazard, and each path's number of events.
    places: list[Ints]
    moves: Floats

    @classmethod
    def of(cls, paths: Paths, intensities: Sequence[Intensity], alike: list[list[int]]) -> Self:
        """``alike`` lists the transitions that have each power."""
        transitions = set(range(len(intensities)))
        no_events = replace(paths, events=paths.without(transitions, events=True).events)
        spells, places, moves = [], [], []
        for chosen in alike:
            others = transitions - set(chosen)
            spells.append(Terms(no_events.without(others, events=True), intensities))
            of_each = [np.r_[intensities[k].places] for k in chosen]
            places.append(np.unique(np.concatenate(of_each)).astype(int))
            of_events = np.concatenate([paths.events[k].path for k in chosen])
            moves.append(np.bincount(of_events, minlength=len(paths.unit)).astype(float))
        moves[0] = paths.count - sum(moves[1:])  # with an onset before entry
        return cls(
            events=Terms(paths.without(transitions, events=False), intensities),
            spells=spells,
            places=places,
            moves=np.array(moves),
        )


class Powered:
    """``PoweredTerms`` at one value of the parameters."""

    def __init__(self, terms: PoweredTerms, params: Floats) -> None:
        self.events = Evaluated(terms.events, params)
        self._spells = [Evaluated(spells, params) for spells in terms.spells]
        self.places, self.moves = terms.places, terms.moves
        self.loadings = np.append(1.0, params[-len(terms.spells) : THETA])
        #: By power, the place of its loading among the parameters. The first has none.
        self.free = {k: len(params) - 1 - len(terms.spells) + k for k in range(1, len(self.places))}
        self.log_w = self.events.log_w()
        #: Powers x paths.
        self.cumulative = np.array([spells.cumulative for spells in self._spells])

    def factors(self, z: Floats) -> Floats:
        """Each power of the frailty, along a new first axis."""
        return np.exp(np.minimum(np.multiply.outer(self.loadings, z), _LARGEST))

    def slopes(self) -> list[Floats]:
        """For each power, the derivatives of A in the parameters at its ``places``."""
        pairs = zip(self._spells, self.places, strict=True)
        return [spells.cumulative_slopes()[places] for spells, places in pairs]

    def hessian(
        self, slopes: list[Floats], weights: Floats, tilted: Floats, by_z: Floats, by_z_z: Floats
    ) -> Floats:
        """The sum of the paths' Hessians given z, under some weights of the nodes and paths.

        Each path has the sum of its ``weights``, and of them times each power of the frailty
        (``tilted``). For the free loadings, ``by_z`` and ``by_z_z`` have a further z and z^2.
        """
        total = self.events.combine(weights, weights).hessian
        for k, spells in enumerate(self._spells):
            total -= spells.combine(weights, tilted[k]).hessian
        for k, place in self.free.items():
            cross = slopes[k] @ by_z[k - 1]
            total[place, self.places[k]] -= cross
            total[self.places[k], place] -= cross
            total[place, place] -= self.cumulative[k] @ by_z_z[k - 1]
        return total


class Layers(NamedTuple):
    """How paths multiply out to the *terms* that are integrated, and those add up to the units."""

    #: From the paths' values to the terms' sums, and from the terms' weights to the paths'.
    to_terms: Callable[[Floats], Floats]
    to_paths: Callable[[Floats], Floats]
    terms: Siblings

    @classmethod
    def of(cls, members: Members) -> Self | None:
        """The layers of these members. None if a group is a product of sums, and so has none."""
        if members.are_alone:
            return cls(to_terms=np.asarray, to_paths=np.asarray, terms=members.siblings)
        if members.siblings.several:
            return None
        return cls(
            to_terms=members.by_group,
            to_paths=lambda weights: members.of_path.spread(weights) * members.power,
            terms=Siblings(np.arange(members.groups)),
        )


class PoweredIntegrand:
    """The ``Integrand`` of units that are sums of terms, each with the form of one path."""

    def __init__(self, paths: Powered, layers: Layers) -> None:
        self._paths, self._layers, self._terms = paths, layers, layers.terms
        self._log_w = layers.to_terms(paths.log_w)
        self._moves = layers.to_terms(paths.moves)
        self._cumulative = layers.to_terms(paths.cumulative)
        #: The log integrand is these rows times the weight of a node, 1, z and the powers.
        self._coefficients = np.vstack(
            [
                np.ones_like(self._log_w),
                self._log_w,
                paths.loadings @ self._moves,
                -self._cumulative,
            ]
        )
        self._zero = self._terms.mix(self._log_w - self._cumulative.sum(axis=0))
        #: Each unit's mean m and A for each power, which are enough to place its nodes.
        self._typical = self._terms.sum(np.array([self._moves, self._cumulative]) * self._zero[1])

    def expected(self, z: Floats) -> Floats:
        """The m and the A at which u^m exp(-u A) has about this slope and curvature at z."""
        loadings = self._paths.loadings
        moves, cumulative = self._typical
        cumulative = cumulative * self._paths.factors(z)
        bend = loadings**2 @ cumulative
        return np.array([loadings @ (moves - cumulative) + bend, bend * np.exp(-z)])

    def largest(self) -> float:
        return np.abs(self.expected(np.zeros(len(self._terms.units)))).max()

    def _of_terms(self, values: Floats) -> Floats:
        """Values at the units' nodes as those at the terms'. Common nodes stay one column."""
        return values if values.shape[1] == 1 else self._terms.spread(values)

    def _log_integrand(self, z: Floats, log_weight: Floats) -> Floats:
        functions = np.array([log_weight, np.ones_like(z), z, *self._paths.factors(z)])
        if z.shape[1] == 1:
            return functions[:, :, 0].T @ self._coefficients
        return np.einsum("fqi,fi->qi", self._terms.spread(functions), self._coefficients)

    def rule(self, log_prior: Callable[[Floats], Floats], mode: Floats, curvature: Floats) -> Rule:
        quadrature = Quadrature(self._log_integrand, log_prior, self._terms)
        return quadrature.on_common_nodes(mode, curvature)

    def at_zero(self) -> Rule:
        value, share = self._zero
        return Rule(z=np.zeros((1, 1)), density=share[None], total=np.ones_like(value), value=value)

    def mass(self, rule: Rule) -> Floats:
        return self._terms.sum(rule.density) / rule.total

    def _moments(self, rule: Rule, prior: LogDensity) -> tuple[Floats, Floats, Floats, Floats]:
        """Each term's share of its unit, and the posterior moments of the functions of z.

        The functions are the powers; for the free loadings z times each power, and z; and last the
        prior's score. The results are the shares, the means, the means of the products, and the
        mean of the prior's second derivative.
        """
        z = self._of_terms(rule.z)
        functions = list(self._paths.factors(z))
        if self._paths.free:
            functions += [z * functions[k] for k in self._paths.free] + [z]
        functions.append(self._of_terms(prior.by_theta))
        count = len(functions)
        products = (f * g for f, g in combinations_with_replacement(functions, 2))
        singles = [np.ones_like(z), self._of_terms(prior.by_theta_theta), *functions]
        sums = sums_over_nodes(chain(singles, products), rule.density)
        share = sums[0] / self._terms.spread(rule.total)
        sums[1:] *= 1 / np.maximum(sums[0], 1e-300)  # at z = 0 a share can underflow
        pair = np.empty((count, count), dtype=int)
        first, second = np.triu_indices(count)
        pair[first, second] = pair[second, first] = len(singles) + np.arange(len(first))
        return share, sums[2 : len(singles)], sums[pair], sums[1]

    def _score_parts(self, slopes: list[Floats], size: int) -> list[tuple[Ints, Floats]]:
        """For each function of z: the parameters whose scores have it, and its coefficients."""
        paths, free = self._paths, self._paths.free
        parts = [
            (places, -self._layers.to_terms(of_power))
            for places, of_power in zip(paths.places, slopes, strict=True)
        ]
        if free:
            parts += [(np.array([place]), -self._cumulative[[k]]) for k, place in free.items()]
            parts.append((np.array(list(free.values())), self._moves[1:]))
        parts.append((np.array([size - 1]), np.ones((1, len(self._log_w)))))
        return parts

    def derivatives(self, rule: Rule, prior: LogDensity, weights: Floats) -> Integrated:
        paths, terms, to_paths = self._paths, self._terms, self._layers.to_paths
        share, means, products, prior_curvature = self._moments(rule, prior)
        weights = share * terms.spread(weights)
        powers = len(paths.loadings)
        with_z = np.arange(powers, 2 * powers - 1)
        slopes = paths.slopes()
        hessian = paths.hessian(
            slopes,
            weights=to_paths(weights),
            tilted=to_paths(means[:powers] * weights),
            by_z=to_paths(means[with_z] * weights),
            by_z_z=to_paths(products[with_z, -2] * weights),
        )
        scores = self._layers.to_terms(paths.events.log_w_slopes())
        parts = self._score_parts(slopes, len(scores))
        for f, (places, rows) in enumerate(parts):
            scores[places] += rows * means[f]
            for g, (other_places, other_rows) in enumerate(parts[: f + 1]):
                covariance = (products[f, g] - means[f] * means[g]) * weights
                block = inner_products(rows * covariance, other_rows)
                hessian[places[:, None], other_places] += block
                if g < f:
                    hessian[other_places[:, None], places] += block.T
        score = scores
        if terms.several:
            score = terms.sum(scores * share)
            hessian += terms.scatter(scores, share, weights)
        by_theta_theta = terms.sum(share * (prior_curvature + products[-1, -1])) - score[THETA] ** 2
        return Integrated(score=score, hessian=hessian, by_theta_theta=by_theta_theta)
