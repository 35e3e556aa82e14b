"""Quadrature rules that are fitted to a few rows and then serve them all.

Rows differ only by their risks, so a rule that is accurate for a spread of rows is accurate
between them. Sharing nodes turns the work for many rows into matrix products.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.likelihood._onsets import cut_into_panels, unit_rule

#: The relative error allowed in each integral.
TOLERANCE = 2e-8
#: After Gauss' rule, tanh-sinh rules with these steps are tried.
_STEPS = (1 / 4, 1 / 6, 1 / 9, 1 / 16, 1 / 32, 1 / 64, 1 / 128)
#: Rows times nodes in one chunk.
_CELLS = 1 << 16


class Nodes(NamedTuple):
    integral: Ints
    at: Floats
    #: The distance to the integral's upper limit, without the rounding of a subtraction.
    to_end: Floats
    weight: Floats

    def without(self, panels: Mask) -> "Nodes":
        """The nodes but for those of the marked panels, where each panel has as many."""
        return Nodes(*(values.reshape(len(panels), -1)[~panels].ravel() for values in self))


#: From a slice of the rows to their values at some nodes or times.
ByRows = Callable[[slice], Floats]


class QuadratureRule(NamedTuple):
    nodes: Nodes
    size: int
    #: The largest error left where even the finest rule fell short.
    error: float

    def integrate(self, integrand: ByRows, rows: int) -> Floats:
        """Rows x integrals, in chunks that fit the cache."""
        out = np.zeros((rows, self.size))
        starts = np.flatnonzero(np.diff(self.nodes.integral, prepend=-1))
        present = self.nodes.integral[starts]
        if not len(present):
            return out
        chunk = _CELLS // len(self.nodes.at) + 1
        for first in range(0, rows, chunk):
            part = slice(first, first + chunk)
            terms = integrand(part) * self.nodes.weight
            out[part, present] = np.add.reduceat(terms, starts, axis=1)
        return out


@cache
def _unit_rule(step: float) -> tuple[Floats, ...]:
    """Nodes on (0, 1), their distances from 1, and their weights.

    Only the lower end can hold an unbounded singularity, so the upper needs fewer nodes.
    """
    rule = unit_rule(6, step) if step else unit_rule(8)
    return tuple(values[(rule[0] > 1e-170) & (rule[1] > 1e-19)] for values in rule)


@cache
def _rule_with_ends() -> tuple[Floats, ...]:
    """Lobatto's rule, like ``_unit_rule``. Its nodes at the ends see what Gauss' rule may miss."""
    polynomial = legendre.Legendre.basis(9)
    nodes = np.r_[-1, np.sort(polynomial.deriv().roots().real), 1]
    inside = ((1 + nodes) / 2).clip(1e-14, 1 - 1e-14)
    return inside, 1 - inside, 1 / (90 * polynomial(nodes) ** 2)


def fit_rule(
    integrand: Callable[[Nodes], Floats],
    lower: Floats,
    upper: Floats,
    breaks: Floats,
    floor: Callable[[Floats], Floats],
) -> QuadratureRule:
    """A rule for the integrals from each lower to each upper limit.

    ``integrand`` gives probes x nodes. ``breaks`` are the points where it is not smooth, for all
    integrals or for each. ``floor`` maps probes x integrals to the scale of the error allowed.
    """
    owner, left, right = cut_into_panels(lower, upper, breaks)
    if not len(owner):
        return QuadratureRule(Nodes(owner, left, left, left), len(lower), 0.0)

    def attempt(rule: tuple[Floats, ...], panels: Ints) -> tuple[Nodes, Floats]:
        """One rule's nodes on these panels, and its terms as probes x panels x nodes."""
        x, to_one, weights = rule
        width = (right - left)[panels, None]
        nodes = Nodes(
            integral=np.repeat(owner[panels], len(x)),
            at=np.minimum(left[panels, None] + width * x, right[panels, None]).ravel(),
            to_end=((upper[owner] - right)[panels, None] + width * to_one).ravel(),
            weight=(width * weights).ravel(),
        )
        return nodes, (integrand(nodes) * nodes.weight).reshape(-1, len(panels), len(x))

    panels = np.arange(len(owner))
    chosen = []
    error = 0.0
    nodes, terms = attempt(_unit_rule(0.0), panels)
    best = terms.sum(axis=2)

    def allowed_in(panels: Ints) -> Floats:
        totals = np.array([np.bincount(owner, row, len(lower)) for row in best])
        return TOLERANCE * floor(totals)[:, owner[panels]]

    def keep(nodes: Nodes, terms: Floats, allowed: Floats, done: Mask) -> None:
        matters = ~(np.abs(terms) <= 1e-3 * allowed[:, :, None]).all(axis=0)
        chosen.append([values[(matters & done[:, None]).ravel()] for values in nodes])

    # Most panels need only Gauss' rule, which a few more nodes show. At the start of all there
    # may be a singularity, so the check there is always by the tanh-sinh rule.
    later = np.flatnonzero(left > lower.min())
    if len(later):
        allowed = allowed_in(panels)
        miss = np.abs(attempt(_rule_with_ends(), later)[1].sum(axis=2) - best[:, later])
        done = np.zeros(len(panels), dtype=bool)
        done[later] = (miss <= allowed[:, later] / 2).all(axis=0)
        keep(nodes, terms, allowed, done)
        panels, nodes, terms = panels[~done], nodes.without(done), terms[:, ~done]
    for step in _STEPS:
        if not len(panels):
            break
        finer_nodes, finer = attempt(_unit_rule(step), panels)
        best[:, panels] = finer.sum(axis=2)
        allowed = allowed_in(panels)
        miss = np.abs(terms.sum(axis=2) - best[:, panels])
        done = ~(miss > allowed).any(axis=0)
        if step == _STEPS[-1]:
            error = float((miss / np.maximum(best[:, panels], 1.0)).max())
            nodes, terms = finer_nodes, finer
            done = np.ones_like(done)
        keep(nodes, terms, allowed, done)
        panels, nodes, terms = panels[~done], finer_nodes.without(done), finer[:, ~done]
    merged = [np.concatenate(parts) for parts in zip(*chosen, strict=True)]
    order = np.argsort(merged[0], kind="stable")
    return QuadratureRule(Nodes(*(values[order] for values in merged)), len(lower), error)
