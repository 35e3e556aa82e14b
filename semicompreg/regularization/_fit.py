"""From a fitter and the options of ``fit_regularized`` to a path, and the choice on it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import (
    BoundaryWarning,
    check_choice,
    check_whole,
    collecting,
    warn,
)
from semicompreg._util._replicates import replicate_each
from semicompreg._util._types import ArrayLike, Column, Floats, Saved, Seed
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._user_constraints import UserConstraints
from semicompreg.likelihood._blocks import with_theta
from semicompreg.likelihood._equation import Equation
from semicompreg.optimize._proximal import Solution
from semicompreg.regularization._groups import (
    PenalisedTerm,
    Penalties,
    PenaltyName,
    penalised_groups,
)
from semicompreg.regularization._path import MAX_FOLDS, PathPoint, PenaltyPath, fold_weights

Criterion = Literal["bic", "aic", "cv", "cv_1se"]
#: The most penalties on the default path, and the most pairs of alpha and fusion.
MAX_PENALTIES, MAX_POINTS = 1000, 10_000


@dataclass(frozen=True)
class PathOptions:
    """The arguments of ``fit_regularized``."""

    alpha: ArrayLike | None
    L1_wt: float
    penalty: PenaltyName
    fusion: ArrayLike
    fuse: Sequence[object] | None
    exempt: str | Sequence[str]
    criterion: Criterion
    n_alphas: int
    folds: int
    groups: Column | None
    rng: Seed
    n_jobs: int | None
    progress: bool | None

    def __post_init__(self) -> None:
        check_choice("penalty", self.penalty, get_args(PenaltyName))
        check_choice("criterion", self.criterion, get_args(Criterion))
        if not 0 <= self.L1_wt <= 1:
            raise ValueError(f"L1_wt must lie between 0 and 1; got {self.L1_wt!r}.")
        check_whole("n_alphas", self.n_alphas, 2, MAX_PENALTIES)
        alphas = self.n_alphas if self.alpha is None else np.size(self.alpha)
        if (points := alphas * np.size(self.fusion)) > MAX_POINTS:
            raise ValueError(
                f"alpha and fusion give {points:,} fits, and the limit is {MAX_POINTS:,}. List "
                "fewer values."
            )
        if self.by_folds:
            check_whole("folds", self.folds, 2, MAX_FOLDS)
        if self.groups is not None and not self.by_folds:
            raise ValueError(
                "cluster= or groups= acts only on the folds, so it needs criterion='cv'."
            )
        if self.fuse is not None and not len(self.fuse):
            raise ValueError("fuse is empty. Leave it out to fuse every transition.")
        if self.fuse is not None and not np.any(self.fusion):
            raise ValueError(
                "fuse= names the transitions for fusion=, so give that a value above 0."
            )

    @property
    def by_folds(self) -> bool:
        return self.criterion.startswith("cv")


class Selection(NamedTuple):
    #: The criteria and the parameters, with a row for each penalty.
    path: pd.DataFrame
    params: pd.DataFrame
    #: The position of the chosen row.
    chosen: int
    groups: Sequence[PenalisedTerm]
    settings: Saved
    notes: Sequence[str] = ()


#: From a fitter to its usual fit, and the notes on that.
FitUsually = Callable[[Fitter[Equation]], tuple[Fit, list[str]]]


def _grid(values: ArrayLike, name: str) -> Floats:
    """The distinct values, from the largest down."""
    grid = np.asarray(values)
    are_numbers = grid.dtype.kind in "iuf" and grid.ndim <= 1 and grid.size
    if not (are_numbers and ((grid >= 0) & (grid < np.inf)).all()):
        raise ValueError(
            f"{name} must be a number of 0 or more, or a list of them; got {values!r}."
        )
    return np.unique(grid.astype(float))[::-1]


def _refuse_alpha_for_each(alpha: ArrayLike | None, names: Sequence[str]) -> None:
    """Refuse a list that looks like statsmodels' penalty for each parameter."""
    if alpha is None or np.size(alpha) < 2:
        return
    labelled = isinstance(alpha, pd.Series) and alpha.index.isin(names).any()
    if labelled or np.size(alpha) == len(names) or len(_grid(alpha, "alpha")) < np.size(alpha):
        raise ValueError(
            "alpha looks like a penalty for each parameter, as in statsmodels, but here a list has "
            "the penalties to choose from. To spare some terms, give one alpha and exempt=. To "
            f"choose among penalties, list distinct ones, and more or fewer than {len(names)}."
        )


def fit_path(
    fitter: Fitter[Equation], plan: PathOptions, fit_usually: FitUsually
) -> tuple[Fitter[Equation], Selection]:
    """The fitter with the smoothness that the path has, and the path."""
    _refuse_alpha_for_each(plan.alpha, fitter.spec.coordinates.names)
    path, null_notes = _prepare(fitter, plan, fit_usually)
    fitter = path.fitter
    spec = fitter.spec
    alphas, lead = _alphas(path, plan)
    if not plan.by_folds and len(alphas) * np.size(plan.fusion) > 1:
        spec.check_allows(Feature.CHOICE_BY_AIC)
    steps = [*lead, *alphas.tolist()]
    points: dict[tuple[float, float], PathPoint] = {}
    for fusion in reversed(_grid(plan.fusion, "fusion").tolist()):
        followed = path.follow(steps, fusion)
        if plan.alpha is None:
            followed = _until_spent(path, followed, plan)
        for alpha, solution in zip(steps, path.revised(steps, fusion, followed), strict=False):
            if alpha in alphas:
                points[fusion, alpha] = path.point(solution, alpha)
    table = _table(points, path)
    if plan.by_folds:
        table = table.join(_cross_validate(path, table, plan))
    chosen, notes = _choose(table, plan)
    settings = {name: getattr(plan, name) for name in ("penalty", "L1_wt", "criterion", "folds")}
    params = pd.DataFrame(
        [point.params for point in points.values()], columns=spec.coordinates.names
    )
    return fitter, Selection(
        path=table,
        params=params,
        chosen=chosen,
        groups=path.penalties.groups,
        settings=settings,
        notes=null_notes + notes,
    )


def _alphas(path: PenaltyPath, plan: PathOptions) -> tuple[Floats, list[float]]:
    """The penalties to choose from, and any larger ones that only lead to them."""
    if plan.alpha is not None:
        alphas = _grid(plan.alpha, "alpha")
        # A lone alpha is reached along a path too, which decides between the peaks that SCAD has.
        lead = path.largest_alpha * 0.6 ** np.arange(10)
        return alphas, [alpha for alpha in lead if alpha > alphas[0]]
    scarce = any(
        len(transition.design.names) >= transition.events
        for transition in path.fitter.spec.transitions
    )
    smallest = 0.05 if scarce else 0.01
    if not plan.L1_wt:
        smallest *= 0.01
    return path.largest_alpha * np.geomspace(1, smallest, plan.n_alphas), []


def _prepare(
    fitter: Fitter[Equation], plan: PathOptions, fit_usually: FitUsually
) -> tuple[PenaltyPath, list[str]]:
    """The path and any notes. It begins at the fit without the penalised terms.

    That fit also chooses any smoothness.
    """
    spec = fitter.spec
    fitter.check_allows(Feature.FIT_REGULARIZED)
    exempt = [plan.exempt] if isinstance(plan.exempt, str) else plan.exempt
    groups = penalised_groups(spec, exempt)
    named = spec.routes if plan.fuse is None else map(fitter.transition_named, plan.fuse)
    fused = list(named) if np.any(_grid(plan.fusion, "fusion")) else []
    penalties = Penalties.of(spec, groups, fused=fused, kind=plan.penalty, l1_weight=plan.L1_wt)
    rows = np.eye(len(spec.coordinates.names))[penalties.places]
    without = fitter.with_only_constraints(UserConstraints(rows, np.zeros(len(rows))))
    with collecting():
        null, null_notes = fit_usually(without)
    start = fitter.working(null.estimate.params)
    at_zero = None
    plain = without.problem.without_frailty
    if plain is not None:
        maximum = plain.maximize_from(plain.coordinates.start(), maxiter=200)
        if maximum.converged:
            at_zero = with_theta(maximum.x, 0.0)
    if not null.estimate.converged:
        # The frailty may run off only while it has to stand in for the covariates.
        if at_zero is None:
            raise ValueError(
                f"The path begins at the fit without the penalised terms. {null_notes[0]}"
            )
        start = at_zero
    notes = []
    if stuck := [name for name in null.at_boundary if name not in null.estimate.vanished]:
        notes.append(
            f"Without the penalised terms, these are on a boundary: {', '.join(stuck)}. No penalty "
            "holds them, so they may be at every point of the path."
        )
        warn(notes[0], BoundaryWarning)
    smoothed = fitter.afresh(spec.rows).settling(without.settled)
    smoothed.keeping_penalties(without.smoothing)
    path = PenaltyPath(
        fitter=smoothed, problem=smoothed.problem, penalties=penalties, null=start, plain=at_zero
    )
    return path, notes


def _until_spent(
    path: PenaltyPath, followed: Iterator[Solution], plan: PathOptions
) -> Iterator[Solution]:
    """The solutions, until one fails or has more effects than anything but a ridge could bear."""
    begun = False
    for solution in followed:
        yield solution
        begun = begun or solution.converged
        saturated = plan.L1_wt == 1 and _is_saturated(path.fitter, path.params(solution))
        if begun and (saturated or not solution.converged):
            return


def _is_saturated(fitter: Fitter[Equation], params: Floats) -> bool:
    """Whether a transition has as many effects as events."""
    for transition, block in zip(
        fitter.spec.transitions, fitter.spec.coordinates.slices, strict=True
    ):
        coefficients = params[block][len(transition.baseline_names) :]
        if np.count_nonzero(coefficients) >= max(transition.events, 1):
            return True
    return False


def _table(points: dict[tuple[float, float], PathPoint], path: PenaltyPath) -> pd.DataFrame:
    table = pd.DataFrame(list(points), columns=["fusion", "alpha"])[["alpha", "fusion"]]
    table["terms"] = [point.terms for point in points.values()]
    table[["llf", "df"]] = [(point.llf, point.df) for point in points.values()]
    spec = path.fitter.spec
    for name, cost in (("aic", 2), ("bic", np.log(spec.nobs))):
        table[name] = np.nan if spec.is_pseudo_likelihood else cost * table.df - 2 * table.llf
    return table.assign(converged=[point.converged for point in points.values()])


def _cross_validate(path: PenaltyPath, table: pd.DataFrame, plan: PathOptions) -> pd.DataFrame:
    """Minus twice the folds' log-likelihood, and the error of its difference from the best."""
    sample = path.fitter.spec.rows.people
    clusters = None
    if plan.groups is not None:
        clusters = sample.group_codes(plan.groups, "groups")
        cure = "A fold must hold whole subjects, and whole groups that share a frailty."
        if sample.dependent is not None:
            sample.dependent.collapse(clusters, "groups", cure)
        elif sample.groups is not None:
            clusters = sample.groups.collapse(clusters, "groups", cure)
    elif sample.dependent is not None:
        clusters = sample.dependent.codes
    rng = np.random.default_rng(plan.rng)
    tests = fold_weights(sample.unit_weights, sample.unit_counts, clusters, plan.folds, rng)
    grids = {fusion: rows.alpha.tolist() for fusion, rows in table.groupby("fusion", sort=False)}
    by_fold = replicate_each(
        partial(_one_fold, path, grids), list(tests), plan.n_jobs, plan.progress
    )
    losses = -2 * np.array(by_fold)
    total = losses.sum(axis=0)
    best = np.argmin(np.nan_to_num(total, nan=np.inf))
    error = np.sqrt(len(losses)) * np.std(losses - losses[:, [best]], axis=0, ddof=1)
    return pd.DataFrame({"cv": total, "cv_se": error})


def _one_fold(path: PenaltyPath, grids: dict[float, list[float]], test: Floats) -> Floats:
    return np.concatenate([path.held_out(test, alphas, fusion) for fusion, alphas in grids.items()])


def _choose(table: pd.DataFrame, plan: PathOptions) -> tuple[int, list[str]]:
    """The position of the best row of the path, and any notes on it."""
    chosen = 0
    if len(table) > 1:
        scores = table[plan.criterion.removesuffix("_1se")].where(table.converged)
        if scores.isna().all():
            raise ValueError(
                "No point of the path converged. Try larger penalties, or a simpler model."
            )
        chosen = int(scores.idxmin())
        if plan.criterion == "cv_1se":
            within_one_error = scores - scores.min() <= table.cv_se
            chosen = int(table.df[within_one_error].round(6).idxmin())
    notes = []
    same_fusion = table[table.fusion == table.fusion[chosen]]
    if not table.converged[chosen]:
        notes.append("The fit did not converge, so do not report its numbers. Try a larger alpha.")
        warn(notes[0], ConvergenceWarning)
    elif len(same_fusion) > 1 and chosen == same_fusion.index[same_fusion.converged][-1]:
        notes.append("The smallest penalty of the path was chosen, so a smaller one may do better.")
    return chosen, notes
