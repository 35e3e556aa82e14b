"""A trapezoid rule in z = log u, which is centred, scaled, extended and refined for the data.

Arrays over z have the nodes on their first axis. Their second has the units, or the *terms* where
each unit's integrand is a sum of several. Nodes that all the units have in common are one column.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.likelihood._terms import Siblings

#: The rule reaches out until the log integrand is this far below its peak.
_DEPTH = 30.0
#: An exponential that underflows is slow. This is negligible even times the largest of moments.
_FLOOR = -600.0
#: Halving the step at least squares the error, so a rule with every other node must be this good.
_AGREEMENT = 3e-4
#: The points of the first rule, in widths from the centre.
_FIRST, _LAST = -10, 13
#: The most nodes that the rule may have before its step is halved, and after.
_LONGEST, _MOST_NODES = 1200, 2400
#: Units share their nodes if that lengthens the first rule by no more than this many.
_MOST_ADDED = 500


class Rule(NamedTuple):
    """The distribution of each unit's z, given its data."""

    z: Floats
    #: Nodes x terms, in proportion to the probabilities within each unit.
    density: Floats
    #: Each unit's sum of ``density``.
    total: Floats
    #: Each unit's log-likelihood, which is NaN if the rule did not converge.
    value: Floats


def sums_over_nodes(functions: Iterable[Floats], density: Floats) -> Floats:
    """Functions x terms: the sum over the nodes of each function times the density."""
    functions = iter(functions)
    first = next(functions)
    if first.shape[1] == 1:
        return np.hstack([first, *functions]).T @ density
    sums = [np.einsum("qi,qi->i", first, density)]
    sums += [np.einsum("qi,qi->i", function, density) for function in functions]
    return np.array(sums)


class Quadrature(NamedTuple):
    """The integrals over z of some units' likelihoods, times the density of z."""

    #: From z, and the log of the weight of each node, to each term's log integrand.
    log_integrand: Callable[[Floats, Floats], Floats]
    log_prior: Callable[[Floats], Floats]
    terms: Siblings

    def on_own_nodes(self, mode: Floats, curvature: Floats) -> Rule:
        """The rule in which each unit has its own centre and step.

        ``mode`` may have several rows, and the rule then spans them all.
        """
        modes, width = np.atleast_2d(mode), _width(curvature)
        span = np.nan_to_num(np.ptp(modes, axis=0) / width).max()
        return self._fitted(modes.min(axis=0), width, last=_LAST + round(min(span, _LONGEST)))

    def on_common_nodes(self, mode: Floats, curvature: Floats) -> Rule:
        """One rule for all the units, with the shortest of their steps.

        Where the units differ too much for that, each has its own.
        """
        widths, spread = _width(curvature), 1 / np.sqrt(curvature)
        width = widths.min(keepdims=True)
        # Steps grow below the centre, so only a broad integrand may have its mode there.
        centre = (mode + 2 * (spread - spread.min())).min(keepdims=True)
        last = np.ceil(((mode + _LAST * widths).max() - centre) / width).item()
        if last <= _LAST + _MOST_ADDED:
            return self._fitted(centre, width, last=max(int(last), _LAST))
        return self.on_own_nodes(mode, curvature)

    def _fitted(self, centre: Floats, width: Floats, last: int) -> Rule:
        def nodes(t: Floats) -> tuple[Floats, Floats]:
            """z at these points of the rule, and its derivative in them.

            Steps in z are even near the mode, and ever longer down the slow tail towards u = 0.
            """
            stretch = np.exp(-(t[:, None] + 12) / 5)
            return centre + width * (t[:, None] - 5 * stretch), width * (1 + stretch)

        def log_at(t: Floats) -> Floats:
            z, slope = nodes(t)
            return self.log_integrand(z, self.log_prior(z) + np.log(slope))

        t, log, peak = self._extended(log_at, np.arange(_FIRST, last + 1.0))
        reaches = len(t) < _LONGEST
        # Halve the step until every other node gives the same integral and the same mean.
        step = 1.0
        while True:
            z = nodes(t)[0]
            density = log - self.terms.spread(peak)
            np.exp(np.maximum(density, _FLOOR, out=density), out=density)
            total, disagree = _compare_halves(z, density, self.terms)
            if not disagree or not reaches or 2 * len(t) > _MOST_NODES:
                break
            step /= 2
            between = log_at(t[1:] - step)
            peak = np.fmax(peak, self._peak(between))
            t, log = _interleaved(t, t[1:] - step), _interleaved(log, between)
        # A rule that does not converge gives no value, so the fit cannot end there.
        value = peak + np.log(total * step) if reaches and not disagree else np.nan * peak
        return Rule(z=z, density=density, total=total, value=value)

    def _peak(self, log: Floats) -> Floats:
        """The log of each unit's sum of its terms' largest integrands."""
        return self.terms.mix(log.max(axis=0))[0]

    def _extended(
        self, log_at: Callable[[Floats], Floats], t: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The points, the log integrands and their peaks, once those are negligible at each end."""
        pieces = [log_at(t)]
        peak = self._peak(pieces[0])
        while len(t) < _LONGEST and (self._peak(pieces[0][:1]) > peak - _DEPTH).any():
            more = t[0] - np.arange(4, 0, -1)
            t = np.append(more, t)
            pieces.insert(0, log_at(more))
            peak = np.fmax(peak, self._peak(pieces[0]))
        while len(t) < _LONGEST and (self._peak(pieces[-1][-1:]) > peak - _DEPTH).any():
            more = t[-1] + 1 + np.arange(max(len(t) // 8, 4))
            t = np.append(t, more)
            pieces.append(log_at(more))
            peak = np.fmax(peak, self._peak(pieces[-1]))
        return t, pieces[0] if len(pieces) == 1 else np.concatenate(pieces), peak


def _width(curvature: Floats) -> Floats:
    """A step that resolves both a peak of this curvature and the cliff of exp(-A u)."""
    return 1 / np.sqrt(2 * curvature + 11)


def _compare_halves(z: Floats, density: Floats, terms: Siblings) -> tuple[Floats, bool]:
    """Each unit's total, and whether the odd and even nodes give any another integral or mean.

    The integrals alone can agree by chance, where the integrand has a cliff between two nodes.
    """
    halves = []
    for nodes in (slice(0, None, 2), slice(1, None, 2)):
        places = z[nodes] if z.shape[1] == 1 else terms.spread(z[nodes])
        halves.append(terms.sum(sums_over_nodes([np.ones_like(places), places], density[nodes])))
    total, moment = halves[0] + halves[1]
    gap, gap_of_moment = (halves[0] - halves[1]) / total
    tilt = gap_of_moment - gap * moment / total
    return total, bool(((np.abs(gap) > _AGREEMENT) | (np.abs(tilt) > 10 * _AGREEMENT)).any())


def _interleaved(outer: Floats, between: Floats) -> Floats:
    """The rows of ``outer``, with one of ``between`` after each but the last."""
    both = np.empty((len(outer) + len(between), *outer.shape[1:]))
    both[::2], both[1::2] = outer, between
    return both
