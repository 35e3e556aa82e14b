"""The fits along a path of penalties, and their cross-validation."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from semicompreg._util._exceptions import check_whole
from semicompreg._util._types import Floats, Ints, Quadratic
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitting._problem import Problem
from semicompreg.likelihood._equation import Equation
from semicompreg.optimize._constraints import free_directions
from semicompreg.optimize._proximal import Solution, Sparse, maximize_less_norms
from semicompreg.regularization._groups import Penalties

MAX_FOLDS = 1000

#: Beyond this log(1 + theta), the path may have followed a peak that the covariates make a low one.
_LARGE = 2.4
#: A peak gives way only to one whose log-likelihood, less the penalty, is higher by this.
_HIGHER = 1e-3


class PathPoint(NamedTuple):
    params: Floats
    llf: float
    #: The effective number of parameters.
    df: float
    #: How many of the penalised terms are in.
    terms: int
    converged: bool


@dataclass(frozen=True)
class PenaltyPath:
    fitter: Fitter[Equation]
    problem: Problem
    penalties: Penalties
    #: The working parameters of the fit with every penalised term left out.
    null: Floats
    #: The same at theta = 0, where the model has a frailty.
    plain: Floats | None = None

    @cached_property
    def _subjects(self) -> float:
        """What the log-likelihood is divided by: the subjects, at their mean weight."""
        sample = self.fitter.spec.rows
        return sample.nobs * float(self.problem.weights.sum() / sample.unit_counts.sum())

    def _ridge(self, alpha: float) -> Floats:
        """Its curvature in each of the solver's variables."""
        own = np.arange(len(self.null)) < self.penalties.count
        return alpha * (1 - self.penalties.l1_weight) * own

    def _sparse(self, alpha: float, fusion: float) -> Sparse:
        """The mean log-likelihood less the ridge, in the solver's variables."""
        problem, basis, ridge = self.problem, self.penalties.basis, self._ridge(alpha)
        weights, constraints = problem.weights / self._subjects, problem.constraints

        def slope(x: Floats) -> tuple[float, Floats]:
            value, gradient = problem.likelihood.slope(constraints.inside(basis @ x), weights)
            return value - ridge @ x**2 / 2, gradient @ basis - ridge * x

        def objective(x: Floats) -> Quadratic:
            own = problem.likelihood.total(constraints.inside(basis @ x), weights)
            value, gradient = own.value - ridge @ x**2 / 2, own.gradient @ basis - ridge * x
            return Quadratic(value, gradient, basis.T @ own.hessian @ basis - np.diag(ridge))

        rows, norms = constraints.rows @ basis, self.penalties.norms(alpha, fusion)
        rows[:, : self.penalties.count] = 0.0  # they bound the baselines and theta alone
        return Sparse(objective, slope, norms, self.penalties.family, rows, constraints.limits)

    def _at(self, x: Floats) -> Solution:
        """A start for the solver, without the ridge."""
        value, gradient, hessian, _ = self._sparse(0.0, 0.0).objective(x)
        dual = np.zeros(len(self.penalties.rows) + len(self.problem.constraints.rows))
        zero = np.ones(len(self.penalties.sizes), dtype=bool)
        return Solution(x, value, gradient, -hessian, zero, dual)

    @cached_property
    def _start(self) -> Solution:
        x = np.linalg.solve(self.penalties.basis, self.null)
        x[: self.penalties.count] = 0.0
        return self._at(x)

    @property
    def largest_alpha(self) -> float:
        """The least that leaves out every penalised term, where nothing is fused."""
        sizes = self.penalties.sizes[: len(self.penalties.groups)]
        slopes = self._start.gradient[: self.penalties.count]
        squares = np.add.reduceat(slopes**2, np.cumsum(sizes) - sizes)
        return 1.0001 * float(np.sqrt(squares / sizes).max()) / max(self.penalties.l1_weight, 1e-3)

    def _moved(self, here: Solution, last: float, alpha: float, fusion: float) -> Solution:
        """The fit at ``alpha``, from a point that has the ridge of ``last``."""
        more = self._ridge(alpha - last)
        value, gradient = here.value - more @ here.x**2 / 2, here.gradient - more * here.x
        information = here.information + np.diag(more)
        start = Solution(here.x, value, gradient, information, here.zero, here.dual)
        return maximize_less_norms(self._sparse(alpha, fusion), start)

    def _height(self, found: Solution, alpha: float, fusion: float) -> float:
        return found.value - self.penalties.norms(alpha, fusion).at(found.x)

    def _beats(self, one: Solution, other: Solution, alpha: float, fusion: float) -> bool:
        gain = self._height(one, alpha, fusion) - self._height(other, alpha, fusion)
        return one.converged and (not other.converged or gain * self._subjects > _HIGHER)

    def follow(self, alphas: Sequence[float], fusion: float) -> Iterator[Solution]:
        """From the largest down, each from the one before."""
        here, last = self._start, 0.0
        for alpha in alphas:
            found = self._moved(here, last, alpha, fusion)
            if self.plain is not None and self.working(found)[-1] > _LARGE:
                other = next(replace(self, null=self.plain, plain=None).follow([alpha], fusion))
                found = max(found, other, key=lambda own: self._height(own, alpha, fusion))
            yield found
            here, last = (found, alpha) if found.converged else (here, last)

    def revised(
        self, alphas: Sequence[float], fusion: float, followed: Iterable[Solution]
    ) -> list[Solution]:
        """The covariates can raise another peak above the one that the path set out on.

        So the rival starts are tried at its end, and a higher peak is followed back.
        """
        found, coordinates = list(followed), self.problem.coordinates
        end = max((j for j, own in enumerate(found) if own.converged), default=None)
        if end is None:
            return found
        best = found[end]
        for which in range(len(coordinates.transitions)):
            for start in coordinates.rivals(self.working(best), which):
                x = np.linalg.solve(self.penalties.basis, start)
                x[: self.penalties.count] = best.x[: self.penalties.count]
                if np.isfinite((here := self._at(x)).information).all():
                    other = self._moved(here, 0.0, alphas[end], fusion)
                    best = other if self._beats(other, best, alphas[end], fusion) else best
        while self._beats(best, found[end], alphas[end], fusion):
            found[end] = best
            if (end := end - 1) < 0:
                break
            best = self._moved(best, alphas[end + 1], alphas[end], fusion)
        return found

    def working(self, found: Solution) -> Floats:
        return self.problem.constraints.inside(self.penalties.basis @ found.x)

    def loglike(self, found: Solution, alpha: float) -> float:
        mean = found.value + self._ridge(alpha) @ found.x**2 / 2
        return float(mean * self._subjects + self.problem.penalty_at(self.working(found)))

    def params(self, found: Solution) -> Floats:
        """In the user's terms, with exact zeros."""
        params = self.fitter.spec.coordinates.to_user(self.working(found)).value
        return self.penalties.snapped(params, self.penalties.zeros(found.x, found.zero))

    def point(self, found: Solution, alpha: float) -> PathPoint:
        problem, penalties, params = self.problem, self.penalties, self.params(found)
        zero = penalties.zeros(found.x, found.zero)
        held = penalties.rows[np.repeat(zero, penalties.sizes)]
        rank = np.linalg.matrix_rank(held) if penalties.pairs and len(held) else len(held)
        df = float(len(params) - rank)
        if found.converged and (penalties.l1_weight < 1 or problem.share is not None):
            taken, free = np.diag(self._ridge(alpha)), free_directions(held)
            if problem.share is not None:
                rough = problem.share @ penalties.basis
                taken += 2 * problem.weights.sum() / self._subjects * rough.T @ rough
            information = -free.T @ self._sparse(alpha, 0.0).objective(found.x).hessian @ free
            df -= np.trace(np.linalg.lstsq(information, free.T @ taken @ free, None)[0])
        terms, llf = int((~zero[: len(penalties.groups)]).sum()), self.loglike(found, alpha)
        return PathPoint(params, llf, df, terms, found.converged)

    def held_out(self, test: Floats, alphas: Sequence[float], fusion: float) -> Floats:
        """The log-likelihood of the units with these weights, at each fit to the others.

        With a Cox baseline it is what they add to the partial likelihood (Verweij and van
        Houwelingen 1993).
        """
        whole = self.fitter.unpenalised
        weights = np.maximum(whole.weights - test, 0.0)
        train = replace(self, problem=self.problem.reweighted(weights))
        others, values = whole.likelihood.restricted(test > 0), []
        fits = train.revised(alphas, fusion, train.follow(alphas, fusion))
        for alpha, found in zip(alphas, fits, strict=True):
            working = self.working(found)
            if whole.likelihood.jumps is None:
                value = float(others.values(working, len(test)) @ test)
            else:
                value = whole.objective(working).value * whole.scale - train.loglike(found, alpha)
            values.append(value if found.converged else np.nan)
        return np.array(values)


def fold_weights(
    weights: Floats, counts: Floats, clusters: Ints | None, folds: int, rng: np.random.Generator
) -> Floats:
    """Folds x units: the weight that each holds out. A row's frequency is shared among them."""
    if clusters is None and (counts > 1).any():
        _check_folds(folds, int(counts.sum()))
        return weights * rng.multinomial(counts.astype(int), np.full(folds, 1 / folds)).T / counts
    clusters = np.arange(len(weights)) if clusters is None else clusters
    fold = assign_folds(int(clusters.max()) + 1, folds, rng)[clusters]
    return weights * (fold == np.arange(folds)[:, None])


def assign_folds(count: int, folds: int, rng: np.random.Generator) -> Ints:
    _check_folds(folds, count)
    return rng.permutation(count) % folds


def _check_folds(folds: int, count: int) -> None:
    check_whole("folds", folds, 2, MAX_FOLDS)
    if folds > count:
        raise ValueError(
            f"folds must be a whole number from 2 to {count:,}, the number of independent units; "
            f"got {folds!r}."
        )
