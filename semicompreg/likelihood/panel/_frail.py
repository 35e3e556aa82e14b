"""The likelihood of some subjects' chains, with a frailty for each subject."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from scipy import sparse

from semicompreg._util._types import Floats, Ints, Quadratic
from semicompreg.frailties._base import Frailty, LogDensity
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._engine import QuickBlock
from semicompreg.likelihood._frailty_integral import FrailtyIntegral, Integrated
from semicompreg.likelihood._frailty_rule import Quadrature, Rule
from semicompreg.likelihood._terms import Siblings
from semicompreg.likelihood.panel._chains import Chains, ChainSteps
from semicompreg.likelihood.panel._few_nodes import SPURIOUS_GAIN, FewNodes, few_nodes
from semicompreg.likelihood.panel._one_step import OneStep
from semicompreg.likelihood.panel._products import AnySteps, StepHazards

#: A value of the frailty with less than this share of a subject's posterior has no derivatives.
_NEGLIGIBLE = 1e-13
#: The step in log u from which the centre and the width of the rule are found.
_STEP = 0.02
#: Within this distance in log u, they need not be found again.
_NEAR = 1.5


class FrailChainBlock(FrailtyIntegral, QuickBlock):
    """The block of these steps, whose chains each have a ``subject``, in order."""

    def __init__(
        self,
        steps: ChainSteps,
        subject: Ints,
        build: Callable[[ChainSteps], Chains],
        frailty: Frailty,
    ) -> None:
        present, local = np.unique(subject, return_inverse=True)
        flows = np.bincount(steps.chain, ~steps.enters)
        entries = np.bincount(steps.chain, steps.enters)
        ends_in_entry = steps.enters[np.diff(steps.chain, append=-1) != 0]
        is_short = (flows == 1) & (entries == ends_in_entry)
        parts = []
        for method, chosen in ((OneStep, is_short), (AnySteps, ~is_short)):
            if chosen.any():
                chains = build(steps.of_chains(chosen))
                parts.append(_Part(method, chains, subject=local[chosen], subjects=len(present)))
        super().__init__(present, frailty, partial(_Given, parts, len(present)))
        self._parts = parts

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        noise = SPURIOUS_GAIN * weights.sum()
        for part in self._parts:
            noise += StepHazards(part.chains, params).rounding() @ part.spread(weights)
        return super().total(params, weights)._replace(noise=float(noise))

    def slope(self, params: Floats, weights: Floats) -> tuple[float, Floats]:
        values, scores = self.by_unit(params)
        return float(values @ weights), scores @ weights

    def values(self, params: Floats) -> Floats:
        _, theta, rule = self._posterior(params)
        # A negligible theta has no rule of its own, and its values rest on derivatives.
        return rule.value if theta == np.expm1(params[THETA]) else self.by_unit(params)[0]


class _Part:
    """The chains that one method computes."""

    def __init__(
        self, method: type[OneStep | AnySteps], chains: Chains, subject: Ints, subjects: int
    ) -> None:
        self.method, self.chains = method, chains
        #: The subject of each chain, in the order that ``chains`` keeps.
        self.subject = subject[chains.order]
        ones, columns = np.ones(len(subject)), np.arange(len(subject))
        self._sums = sparse.csr_array((ones, (self.subject, columns)), (subjects, len(subject)))

    def spread(self, values: Floats) -> Floats:
        """Each chain's copy of its subject's value, along the last axis."""
        return values.take(self.subject, axis=-1)

    def summed(self, values: Floats) -> Floats:
        """Each subject's sum of its chains' values, along the last axis."""
        totals = self._sums @ values.reshape(-1, len(self.subject)).T
        return totals.T.reshape(*values.shape[:-1], -1)


class _Given:
    """The ``Integrand``: the subjects' likelihoods as functions of z = log u."""

    def __init__(self, parts: Sequence[_Part], subjects: int, params: Floats) -> None:
        self._parts = [(part, part.method(StepHazards(part.chains, params))) for part in parts]
        self._subjects, self._size = subjects, len(params)
        self._is_lost = any(np.isnan(at.hazards.cumulative.value).any() for _, at in self._parts)
        #: The log-likelihoods at each of the rule's nodes, under that node's bytes.
        self._known: dict[bytes, Floats] = {}
        #: The latest z at which ``expected`` was worked out, and what it was.
        self._latest: tuple[Floats, Floats] | None = None

    def _log_values(self, z: Floats) -> Floats:
        """Nodes x subjects: the log-likelihoods."""
        if self._is_lost:
            return np.full(z.shape, np.nan)
        u = np.exp(z)
        of_parts = [part.summed(at.values(part.spread(u))) for part, at in self._parts]
        values = reduce(np.add, of_parts)
        # Far in the tails a chance may underflow, or the hazards be too large to give one.
        values[np.isnan(values)] = -np.inf
        return values

    def expected(self, z: Floats) -> Floats:
        """The m and the A at which u^m exp(-u A) has the likelihood's slope and bend near z."""
        if self._latest is not None and (np.abs(z - self._latest[0]) < _NEAR).all():
            return self._latest[1]
        below, here, above = self._log_values(z + _STEP * np.arange(-1.0, 2.0)[:, None])
        curvature = np.maximum(2 * here - below - above, 0.0) / _STEP**2
        count = (above - below) / (2 * _STEP) + curvature
        lost = ~np.isfinite(count)  # as if under a large hazard, which sends the search down
        cumulative = np.where(lost, 700.0, curvature) * np.exp(-z)
        self._latest = z.copy(), np.array([np.where(lost, 0.0, count), cumulative])
        return self._latest[1]

    def largest(self) -> float:
        return np.abs(self.expected(np.zeros(self._subjects))).max()

    def rule(self, log_prior: Callable[[Floats], Floats], mode: Floats, curvature: Floats) -> Rule:
        def log_integrand(z: Floats, log_weight: Floats) -> Floats:
            values = self._log_values(z)
            self._known.update(zip((node.tobytes() for node in z), values, strict=True))
            return values + log_weight

        subjects = Siblings(np.arange(self._subjects))
        return Quadrature(log_integrand, log_prior, subjects).on_own_nodes(mode, curvature)

    def at_zero(self) -> Rule:
        z = np.zeros((1, self._subjects))
        ones = np.ones_like(z)
        return Rule(z=z, density=ones, total=ones[0], value=self._log_values(z)[0])

    def mass(self, rule: Rule) -> Floats:
        return rule.density / rule.total

    def derivatives(self, rule: Rule, prior: LogDensity, weights: Floats) -> Integrated:
        mass = self.mass(rule)
        if np.isnan(mass + rule.value).any():
            nothing = np.full((self._size, self._subjects), np.nan)
            return Integrated(nothing, np.full((self._size, self._size), np.nan), nothing[0])
        by_theta = np.einsum("ag,ag->g", prior.by_theta, mass)
        apart = prior.by_theta - by_theta
        by_theta_theta = np.einsum("ag,ag->g", prior.by_theta_theta + apart**2, mass)
        z, share, for_theta = self._nodes(rule.z, mass, apart)
        scores, hessian = self._at_each(z, share * weights)
        score = np.einsum("qpg,qg->pg", scores, share)
        scores -= score
        across = np.einsum("qpg,qg->p", scores, for_theta * weights)
        scores *= np.sqrt(share * weights)[:, None]
        for of_node in scores:
            hessian += of_node @ of_node.T
        hessian[THETA] = hessian[:, THETA] = across
        score[THETA] = by_theta
        return Integrated(score=score, hessian=hessian, by_theta_theta=by_theta_theta)

    def _nodes(self, z: Floats, mass: Floats, factor: Floats) -> FewNodes:
        """The nodes at which the derivatives are taken, which are as few as will serve."""
        matters = mass > _NEGLIGIBLE
        share = mass * matters
        # A node that does not matter may have no value, so the subject's peak stands in for it.
        safe = np.where(matters, z, np.take_along_axis(z, mass.argmax(axis=0)[None], axis=0))
        if len(z) > 1:
            values = np.array([self._known[node.tobytes()] for node in z])
            # Near 0 the likelihood is a power of u, which adds nothing to the score.
            power = np.nan_to_num((values[1] - values[0]) / (z[1] - z[0]), posinf=0.0).round()
            few = few_nodes(
                safe,
                share,
                values=np.where(matters, values - power * z, 0.0),
                function=lambda nodes: self._log_values(nodes) - power * nodes,
                factor=factor,
            )
            if few is not None:
                return few
        needed = matters.any(axis=1)
        return FewNodes(safe[needed], share[needed], (share * factor)[needed])

    def _at_each(self, z: Floats, mass: Floats) -> tuple[Floats, Floats]:
        """The scores at every one of these nodes, and the Hessians summed with ``mass``."""
        scores = np.zeros((len(z), self._size, z.shape[1]))
        hessian = np.zeros((self._size, self._size))
        for part, at in self._parts:
            of_chains, curvature = at.derivatives(part.spread(np.exp(z)), part.spread(mass))
            scores += at.hazards.embedding @ part.summed(of_chains.transpose(1, 0, 2))
            hessian += at.hazards.hessian(curvature)
        return scores, hessian
