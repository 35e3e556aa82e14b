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
from semicompreg.likelihood._blocks import THETA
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
    #: Those of the fit without the penalised terms at theta = 0, where the model has a frailty.
    plain: Floats | None = None

    @cached_property
    def _subjects(self) -> float:
        """What the log-likelihood is divided by: the subjects, at their mean weight."""
        sample = self.fitter.spec.rows
        return sample.nobs * float(self.problem.weights.sum() / sample.unit_counts.sum())

    def _ridge(self, alpha: float) -> Floats:
        """The ridge's curvature in each of the solver's variables."""
        penalised = np.arange(len(self.null)) < self.penalties.count
        return alpha * (1 - self.penalties.l1_weight) * penalised

    def _sparse(self, alpha: float, fusion: float) -> Sparse:
        """The mean log-likelihood less the ridge, in the solver's variables."""
        problem = self.problem
        constraints = problem.constraints
        basis = self.penalties.basis
        ridge = self._ridge(alpha)
        weights = problem.weights / self._subjects

        def slope(x: Floats) -> tuple[float, Floats]:
            value, gradient = problem.likelihood.slope(constraints.inside(basis @ x), weights)
            return value - ridge @ x**2 / 2, gradient @ basis - ridge * x

        def objective(x: Floats) -> Quadratic:
            total = problem.likelihood.total(constraints.inside(basis @ x), weights)
            return Quadratic(
                value=total.value - ridge @ x**2 / 2,
                gradient=total.gradient @ basis - ridge * x,
                hessian=basis.T @ total.hessian @ basis - np.diag(ridge),
            )

        rows = constraints.rows @ basis
        rows[:, : self.penalties.count] = 0.0  # they bound the baselines and theta alone
        return Sparse(
            objective=objective,
            slope=slope,
            norms=self.penalties.norms(alpha, fusion),
            family=self.penalties.family,
            rows=rows,
            limits=constraints.limits,
        )

    def _at(self, x: Floats) -> Solution:
        """A start for the solver, without the ridge."""
        value, gradient, hessian, _ = self._sparse(0.0, 0.0).objective(x)
        dual = np.zeros(len(self.penalties.rows) + len(self.problem.constraints.rows))
        zero = np.ones(len(self.penalties.sizes), dtype=bool)
        return Solution(
            x=x, value=value, gradient=gradient, information=-hessian, zero=zero, dual=dual
        )

    @cached_property
    def _start(self) -> Solution:
        x = np.linalg.solve(self.penalties.basis, self.null)
        x[: self.penalties.count] = 0.0
        return self._at(x)

    @property
    def largest_alpha(self) -> float:
        """The least alpha that leaves out every penalised term, where nothing is fused."""
        sizes = self.penalties.sizes[: len(self.penalties.groups)]
        slopes = self._start.gradient[: self.penalties.count]
        squares = np.add.reduceat(slopes**2, np.cumsum(sizes) - sizes)
        return 1.0001 * float(np.sqrt(squares / sizes).max()) / max(self.penalties.l1_weight, 1e-3)

    def _moved(self, here: Solution, last: float, alpha: float, fusion: float) -> Solution:
        """The fit at ``alpha``, from a point that has the ridge of ``last``."""
        more = self._ridge(alpha - last)
        start = Solution(
            x=here.x,
            value=here.value - more @ here.x**2 / 2,
            gradient=here.gradient - more * here.x,
            information=here.information + np.diag(more),
            zero=here.zero,
            dual=here.dual,
        )
        return maximize_less_norms(self._sparse(alpha, fusion), start)

    def _height(self, solution: Solution, alpha: float, fusion: float) -> float:
        return solution.value - self.penalties.norms(alpha, fusion).at(solution.x)

    def _beats(self, one: Solution, other: Solution, alpha: float, fusion: float) -> bool:
        gain = self._height(one, alpha, fusion) - self._height(other, alpha, fusion)
        return one.converged and (not other.converged or gain * self._subjects > _HIGHER)

    def follow(self, alphas: Sequence[float], fusion: float) -> Iterator[Solution]:
        """The fit at each alpha from the largest down, each started from the one before."""
        here, last = self._start, 0.0
        for alpha in alphas:
            solution = self._moved(here, last, alpha, fusion)
            if self.plain is not None and self.working(solution)[THETA] > _LARGE:
                other = next(replace(self, null=self.plain, plain=None).follow([alpha], fusion))
                solution = max(
                    solution, other, key=lambda candidate: self._height(candidate, alpha, fusion)
                )
            yield solution
            if solution.converged:
                here, last = solution, alpha

    def revised(
        self, alphas: Sequence[float], fusion: float, followed: Iterable[Solution]
    ) -> list[Solution]:
        """The fits along the path, with any higher peak in place of the one that was followed.

        The covariates can raise another peak above the one that the path set out on. So the rival
        starts are tried at its end, and a higher peak is followed back.
        """
        solutions = list(followed)
        converged = [j for j, solution in enumerate(solutions) if solution.converged]
        if not converged:
            return solutions
        end = converged[-1]
        best = solutions[end]
        coordinates = self.problem.coordinates
        for which in range(len(coordinates.transitions)):
            for start in coordinates.rivals(self.working(best), which):
                x = np.linalg.solve(self.penalties.basis, start)
                x[: self.penalties.count] = best.x[: self.penalties.count]
                here = self._at(x)
                if np.isfinite(here.information).all():
                    rival = self._moved(here, last=0.0, alpha=alphas[end], fusion=fusion)
                    if self._beats(rival, best, alphas[end], fusion):
                        best = rival
        for j in range(end, -1, -1):
            if j < end:
                best = self._moved(best, last=alphas[j + 1], alpha=alphas[j], fusion=fusion)
            if not self._beats(best, solutions[j], alphas[j], fusion):
                break
            solutions[j] = best
        return solutions

    def working(self, solution: Solution) -> Floats:
        return self.problem.constraints.inside(self.penalties.basis @ solution.x)

    def loglike(self, solution: Solution, alpha: float) -> float:
        mean = solution.value + self._ridge(alpha) @ solution.x**2 / 2
        return float(mean * self._subjects + self.problem.penalty_at(self.working(solution)))

    def params(self, solution: Solution) -> Floats:
        """The parameters in the user's terms, with exact zeros."""
        params = self.fitter.spec.coordinates.to_user(self.working(solution)).value
        return self.penalties.snapped(params, self.penalties.zeros(solution.x, solution.zero))

    def point(self, solution: Solution, alpha: float) -> PathPoint:
        problem, penalties = self.problem, self.penalties
        params = self.params(solution)
        zero = penalties.zeros(solution.x, solution.zero)
        constraints = penalties.rows[np.repeat(zero, penalties.sizes)]
        rank = (
            np.linalg.matrix_rank(constraints)
            if penalties.pairs and len(constraints)
            else len(constraints)
        )
        df = float(len(params) - rank)
        if solution.converged and (penalties.l1_weight < 1 or problem.share is not None):
            taken = np.diag(self._ridge(alpha))
            free = free_directions(constraints)
            if problem.share is not None:
                rough = problem.share @ penalties.basis
                taken += 2 * problem.weights.sum() / self._subjects * rough.T @ rough
            information = -free.T @ self._sparse(alpha, 0.0).objective(solution.x).hessian @ free
            df -= np.trace(np.linalg.lstsq(information, free.T @ taken @ free, None)[0])
        return PathPoint(
            params=params,
            llf=self.loglike(solution, alpha),
            df=df,
            terms=int((~zero[: len(penalties.groups)]).sum()),
            converged=solution.converged,
        )

    def held_out(self, test: Floats, alphas: Sequence[float], fusion: float) -> Floats:
        """The log-likelihood of the units with these weights, at each fit to the others.

        With a Cox baseline it is what they add to the partial likelihood (Verweij and van
        Houwelingen 1993).
        """
        whole = self.fitter.unpenalised
        weights = np.maximum(whole.weights - test, 0.0)
        train = replace(self, problem=self.problem.reweighted(weights))
        of_test = whole.likelihood.restricted(test > 0)
        values = []
        fits = train.revised(alphas, fusion, train.follow(alphas, fusion))
        for alpha, solution in zip(alphas, fits, strict=True):
            working = self.working(solution)
            if whole.likelihood.jumps is None:
                value = float(of_test.values(working, len(test)) @ test)
            else:
                value = whole.objective(working).value * whole.scale - train.loglike(
                    solution, alpha
                )
            values.append(value if solution.converged else np.nan)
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
