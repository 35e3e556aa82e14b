"""Chains with one exponential, and perhaps an exact entry after it, at many values of a frailty.

With R the shifted generator over its total, the chain's likelihood at the frailty u is
exp(-x) times the sum of v R^n b x^n / n!, where x is u times the total. Only x depends on u. So
the powers of R, and their derivatives, are found once and serve every node.

The last two axes of the arrays are the nodes and the chains.
"""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.likelihood.panel._exponential import exponentials, in_runs, product, terms_for
from semicompreg.likelihood.panel._products import Curvature, StepHazards
from semicompreg.likelihood.panel._slopes import slopes_of

#: Beyond these x, squaring is quicker than the series, for a value and for its derivatives.
_LONG_VALUE, _LONG_SLOPES = 24.0, 60.0
#: What the series may leave out of the mean of a derivative, over a subject's posterior.
_ERROR = 1e-11
#: The transitions x states x chains that are differentiated together, to fit the cache.
_TOGETHER = 12_000


class _NodeSlopes(NamedTuple):
    """The derivatives of v E b in the cumulative hazards and in b, each over v E b."""

    #: Transitions x nodes x chains, and states x nodes x chains.
    by_hazard: Floats
    by_end: Floats
    #: Second derivatives, summed over the nodes with their weights. In a hazard and in b, as
    #: transitions x states x chains; and as in ``Slopes``.
    by_both: Floats
    half_second: Floats


class OneStep:
    """Such chains at one value of the parameters. Those that end in an entry come first."""

    def __init__(self, hazards: StepHazards) -> None:
        self.hazards = hazards
        chains = self._chains = hazards.chains
        flows = self._flows = chains.places[0]
        self._entered = slice(0, len(chains.entries))
        self._generators = hazards.generators.take(flows)
        total = self._generators.total
        self._ratios = self._generators.shifted / np.where(total > 0, total, 1.0)
        #: The total, or 0 if the chain stays in one state, when the series has only one term.
        self._length = np.where(chains.mixes[flows], total, 0.0)
        #: b, which for an entry has the hazards of that entry.
        self._end = chains.fits[:, flows].copy()
        self._end[:, self._entered] *= hazards.jumps.sum(axis=1)
        #: v R^n b / n! as far as it has been needed, and v R^n / n! for the next n.
        self._coefficients: list[Floats] = []
        self._row = chains.first

    def _extend(self, terms: int) -> None:
        while len(self._coefficients) < terms:
            self._coefficients.append(np.einsum("sn,sn->n", self._row, self._end))
            self._row = np.einsum("sn,stn->tn", self._row, self._ratios) / len(self._coefficients)

    def values(self, u: Floats) -> Floats:
        """The log-likelihoods under these frailties."""
        x = u * self._length
        long = ~(x <= _LONG_VALUE)
        x[long] = 0.0
        terms = np.array([terms_for(largest, len(self._end)) for largest in x.max(axis=1)])
        self._extend(terms.max())
        # Horner's rule, in which the nodes that need a term are always the first few.
        order = np.argsort(-terms)
        x, sums = x[order], np.zeros(x.shape)
        for n in reversed(range(terms.max())):
            needing = sums[: np.count_nonzero(terms > n)]
            needing *= x[: len(needing)]
            needing += self._coefficients[n]
        values = np.log(sums[np.argsort(order)]) - u * self._generators.total
        if long.any():
            chain = np.nonzero(long)[1]
            matrices = exponentials(self._generators.take(chain).times(u[long][None]))
            rows = np.einsum("rn,rsn->sn", self._chains.first.take(chain, axis=1), matrices)
            values[long] = np.log(np.einsum("sn,sn->n", rows, self._end.take(chain, axis=1)))
        values[:, self._entered] += np.log(u[:, self._entered])
        return values

    def derivatives(self, u: Floats, weights: Floats) -> tuple[Floats, Curvature]:
        """The scores with the parameters first, and the Hessians under the weights."""
        chains, entered = self._chains, self._entered
        owner, source = chains.owner, chains.moves.source
        by_hazard, by_end, by_both, half_second = self._slopes(u, weights)
        jacobian = self.hazards.cumulative.jacobian
        of_flows, of_entries = jacobian[:, self._flows], jacobian[:, self._flows.stop :]
        fits = chains.fits[:, entered]
        by_entry = (by_end[..., entered] * fits[:, None])[source]

        scores = by_hazard[owner] * of_flows[:, None]
        scores[..., entered] += by_entry[owner] * of_entries[:, None]
        moved = (by_both[..., entered] * fits)[owner] * of_flows[:, None, entered]
        pulled = chains.moves.sides[0][owner, :, None] * of_entries[:, None]
        across = moved.reshape(len(owner), -1) @ pulled.reshape(len(owner), -1).T
        flat = scores.reshape(len(owner), -1)
        first = [
            np.einsum("kqn,qn->kn", by_hazard, weights),
            np.einsum("kqn,qn->kn", by_entry, weights[:, entered]),
        ]
        return scores, Curvature(
            first=np.concatenate(first, axis=1),
            half_second=np.pad(half_second, [(0, 0), (0, 0), (0, entered.stop)]),
            across=across + across.T - (flat * weights.ravel()) @ flat.T,
        )

    def _slopes(self, u: Floats, weights: Floats) -> _NodeSlopes:
        """Chains that need about as many terms are taken together."""
        x = u * self._length
        # A node with little weight needs few digits. The bound on Poisson's tail is Bernstein's.
        share = np.nan_to_num(weights / weights.sum(axis=0), nan=1.0)
        depth = np.log(np.maximum(share / _ERROR, 10.0))
        terms = (x + np.minimum(depth / 3, 3 * np.cbrt(x)) + np.sqrt(2 * depth * x)).max(axis=0)
        long = ~(x.max(axis=0) <= _LONG_SLOPES)
        order = np.flatnonzero(~long)[np.argsort(terms[~long])]
        moves = self._chains.moves
        parts = []
        for run in in_runs(len(order), _TOGETHER // (len(moves.source) * moves.size)):
            chosen = order[run]
            count = int(terms[chosen[-1]]) + moves.size + 2
            parts.append(self._by_series(chosen, u[:, chosen], weights[:, chosen], count))
        if long.any():
            parts.append(self._by_matrices(np.flatnonzero(long), u[:, long], weights[:, long]))
        back = np.argsort(np.append(order, np.flatnonzero(long)))
        return _NodeSlopes._make(
            np.concatenate(pieces, axis=-1).take(back, axis=-1)
            for pieces in zip(*parts, strict=True)
        )

    def _by_series(self, chosen: Ints, u: Floats, weights: Floats, terms: int) -> _NodeSlopes:
        moves = self._chains.moves
        left, right = moves.sides
        ratios, end = self._ratios.take(chosen, axis=2), self._end.take(chosen, axis=1)
        x = np.multiply(u, self._generators.total[chosen], order="C")
        # For each n: x^n / n!, v R^n, and the derivative of v R^(n + 1) as R moves along each G_k.
        poisson = np.ones((terms, *x.shape))
        rows = np.empty((terms, *end.shape))
        rows[0] = self._chains.first[:, chosen]
        for n in range(1, terms):
            np.multiply(poisson[n - 1], x, out=poisson[n])
            poisson[n] /= n
            np.einsum("sn,stn->tn", rows[n - 1], ratios, out=rows[n])
        generators = np.einsum("kr,ks->ksr", left, right).reshape(-1, moves.size)
        tangents = (generators @ rows).reshape(terms, len(left), *end.shape)
        for n in range(1, terms):
            tangents[n] += product(tangents[n - 1], ratios)

        by_end = np.einsum("iqn,isn->sqn", poisson, rows)
        likelihood = np.einsum("sqn,sn->qn", by_end, end)
        once = u / likelihood
        counts = np.arange(1.0, terms + 1)[:, None]
        at_end = np.einsum("iksn,isn->ikn", tangents, end / counts[:, None])
        of_first = np.einsum("iqn,qn->in", poisson, weights * once) / counts
        of_second = np.einsum("iqn,qn->in", poisson, weights * once * u) / (counts * (counts + 1))
        # What each tangent goes on to add after a second move, by Horner's rule.
        ahead = of_second[:, None] * end
        for n in reversed(range(terms - 1)):
            ahead[n] += np.einsum("rsn,sn->rn", ratios, ahead[n + 1])
        gains = right @ ahead
        seconds = [
            np.einsum("ikn,in->kn", tangents[:, :, source], gains[:, k])
            for k, source in enumerate(moves.source)
        ]
        return _NodeSlopes(
            by_hazard=np.einsum("iqn,ikn->kqn", poisson, at_end) * once,
            by_end=by_end / likelihood,
            by_both=np.einsum("iksn,in->ksn", tangents, of_first),
            half_second=np.array(seconds),
        )

    def _by_matrices(self, chosen: Ints, u: Floats, weights: Floats) -> _NodeSlopes:
        generators = self._generators.take(chosen).times(u)
        v = np.tile(self._chains.first[:, chosen], len(u))
        b = np.tile(self._end[:, chosen], len(u))
        by_end = np.einsum("rn,rsn->sn", v, exponentials(generators))
        likelihood = np.einsum("sn,sn->n", by_end, b)
        slopes = slopes_of(self._chains.moves, generators, v / likelihood, b)

        def by_node(values: Floats) -> Floats:
            return values.reshape(*values.shape[:-1], *u.shape)

        return _NodeSlopes(
            by_hazard=by_node(slopes.first) * u,
            by_end=by_node(by_end / likelihood),
            by_both=(by_node(slopes.forward) * (weights * u)).sum(axis=-2),
            half_second=(by_node(slopes.half_second) * (weights * u**2)).sum(axis=-2),
        )
