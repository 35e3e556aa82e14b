"""The error of any function of a fit, by the delta method or from drawn parameters.

Both move the fit: its working parameters, and the bands of jumps of any Cox baselines. A mean over
the fit's own subjects also varies with their sampling, so the fit's rows are resampled too.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, quietly
from semicompreg._util._reference import Reference
from semicompreg._util._types import Floats, Mask
from semicompreg.data.samples._units import resample
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._jump_errors import places_of_runs
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.inference._bootstrap import percentile_interval
from semicompreg.optimize._algebra import principal_axes
from semicompreg.optimize._constraints import Constraints
from semicompreg.prediction._covariance import WorkingCovariance
from semicompreg.prediction._prediction import with_level

ErrorMethod = Literal["delta", "draws"]
#: Of a central difference, in standard errors. It is far above the noise of any integral.
_STEP = 0.02
#: The step is shortened beside a variance near 0, but to no less than this.
_SHORTEST_STEP = 1e-4
#: The draws that show whether a function without a slope changes in steps.
_PROBES = 10
#: The resamples from which the variance that the subjects' sampling adds is found.
_RESAMPLES = 200
#: The most times that a draw is shortened to bring it within the constraints.
_HALVINGS = 10


class Position(NamedTuple):
    """Where a fit is moved to."""

    params: Floats
    steps: Mapping[StepsKey, Steps]
    #: In a mean over the fit's subjects, the factor for each unit's weight.
    resampled: Floats | None = None


@dataclass(frozen=True)
class NormalApproximation:
    fit: Fit
    #: With the runs of every Cox baseline.
    spread: WorkingCovariance
    #: For each Cox baseline, the variance that each log jump has on its own.
    jump_variances: Mapping[StepsKey, Floats]
    #: Gives what the fit was held to, such as hazards that are not negative. Draws keep to that.
    constraints: Callable[[], Constraints] | None = None

    @cached_property
    def axes(self) -> Floats:
        """Independent moves of one standard error each, as rows."""
        covariance = self.spread.covariance
        scales = np.sqrt(np.diag(covariance).clip(0))
        units = np.where(scales > 0, scales, 1.0)
        variances, directions = principal_axes(covariance / np.outer(units, units))
        kept = variances > 1e-12
        return (directions[:, kept] * np.sqrt(variances[kept])).T * scales

    @cached_property
    def _centre(self) -> Floats:
        return self.fit.spec.working(self.fit.estimate.params)

    def step_along(self, axis: Floats) -> float:
        """The step of a difference, which changes no variance by more than a small share of it.

        A theta can be a tenth of its own error, and log theta then bends within the usual step.
        """
        variances = self.fit.spec.coordinates.variances
        moves = np.abs(axis[: len(self._centre)][variances])
        shares = moves / self._centre[variances].clip(1e-300)
        return max(_STEP / float(shares.max(initial=1.0)), _SHORTEST_STEP)

    def moved(self, move: Floats) -> Position:
        """The estimates after a move in the working parameters and the log of each run's sum."""
        spec = self.fit.spec
        runs = self.spread.runs
        size = len(self._centre)
        working = self._centre + move[:size]
        of_runs = move[size:]
        variances = spec.coordinates.variances
        working[variances] = working[variances].clip(0)
        steps = dict(self.fit.estimate.steps)
        for key, place in places_of_runs(runs).items():
            factors = np.exp(np.repeat(of_runs[place], np.diff(runs[key])))
            steps[key] = Steps(steps[key].times, steps[key].sizes * factors)
        with np.errstate(all="ignore"):
            return Position(spec.coordinates.to_user(working).value, steps)

    def resampled(self, rng: np.random.Generator) -> Floats | None:
        """The factor for each unit's weight in one resample; None for a fit without its rows."""
        sample = self.fit.spec.sample
        if sample is None:
            return None
        return resample(sample, self.fit.covariance.clusters, rng)

    def draw(self, rng: np.random.Generator) -> Position:
        move = rng.standard_normal(len(self.axes)) @ self.axes
        df = self.spread.reference.df
        size = len(self._centre)
        variances = np.diag(self.spread.covariance)[size:]
        if df is not None:
            inflation = df / rng.chisquare(df)
            move = move * np.sqrt(inflation)
            variances = variances * inflation
        # A run may be one jump, whose relative error is about 1. So its factor is made log-normal
        # with a mean of 1 and that variance, or else the sum of the runs would be far too high.
        of_logs = np.log1p(variances.clip(0))
        move[size:] = move[size:] * np.sqrt(of_logs / variances.clip(1e-300)) - of_logs / 2
        move[:size] = self._within_constraints(move[:size])
        position = self.moved(move)
        steps = {key: self._roughened(key, drawn, rng) for key, drawn in position.steps.items()}
        return Position(position.params, steps, self.resampled(rng))

    @cached_property
    def _constraints(self) -> Constraints | None:
        return None if self.constraints is None else self.constraints()

    def _within_constraints(self, move: Floats) -> Floats:
        """The nearest move in the working parameters that the constraints allow.

        A draw thus stops on a constraint, as an estimate would. One so far outside that no nearest
        point is found is first shortened.
        """
        if self._constraints is None:
            return move
        for share in 0.5 ** np.arange(_HALVINGS):
            with np.errstate(all="ignore"):
                allowed = self._constraints.restore(self._centre + share * move)
            if allowed is not None:
                return allowed - self._centre
        return move

    def _roughened(self, key: StepsKey, steps: Steps, rng: np.random.Generator) -> Steps:
        """The baseline with each run's sum shared at random among its jumps.

        Otherwise the hazard over a part of a run would vary only as much as that over the whole.
        """
        if key not in self.spread.runs:
            return steps
        firsts, lengths = self.spread.runs[key][:-1], np.diff(self.spread.runs[key])
        shapes = 1 / self.jump_variances[key].clip(1e-8, 10)
        sizes = steps.sizes * rng.gamma(shapes, 1 / shapes)
        factors = np.add.reduceat(steps.sizes, firsts) / np.add.reduceat(sizes, firsts)
        return Steps(steps.times, sizes * np.repeat(factors, lengths))


class Estimated(NamedTuple):
    """A function's values, their errors and their limits, each as a flat array."""

    values: Floats
    errors: Floats
    limits: Floats
    labels: pd.Index

    def table(self) -> pd.DataFrame:
        lower, upper = self.limits
        columns = {"estimate": self.values, "se": self.errors, "ci_lower": lower, "ci_upper": upper}
        return pd.DataFrame(columns, self.labels)


class FunctionOfFit:
    """A user's function, whose answers are read as flat arrays."""

    def __init__(self, answer: object, answer_at: Callable[[Position], object]) -> None:
        """``answer`` is the function's answer at the estimates."""
        first = _as_series(answer)
        self.values: Floats = first.to_numpy()
        self.labels = first.index
        self._answer_at = answer_at

    def at(self, position: Position) -> Floats:
        """The values at a position, without warnings; NaN where it gives no valid model."""
        try:
            with quietly(), np.errstate(all="ignore"):
                answer = _as_series(self._answer_at(position))
        except DataError:
            return np.full(len(self.values), np.nan)
        if not answer.index.equals(self.labels):
            raise ValueError(
                "The function's answer changes its rows or columns with the parameters. It must "
                "give the same quantities for every fit."
            )
        return answer.to_numpy()

    def at_each(self, positions: Iterable[Position]) -> Floats:
        return np.reshape([self.at(position) for position in positions], (-1, len(self.values)))

    def changes(self, positions: Iterable[Position]) -> Mask:
        """For each value, whether it differs at any of these positions."""
        same = np.isclose(self.at_each(positions), self.values, rtol=1e-9, atol=0, equal_nan=True)
        return ~np.asarray(same.all(axis=0))


def _as_series(answer: object) -> pd.Series:
    if isinstance(answer, np.ndarray) and answer.ndim == 2:
        answer = pd.DataFrame(answer)
    try:
        if isinstance(answer, pd.DataFrame):
            labels = with_level(answer.index, answer.columns, "quantity")
            series = pd.Series(answer.to_numpy(dtype=float).ravel(), labels)
        else:
            series = pd.Series(answer, dtype=float)
    except (TypeError, ValueError):
        series = pd.Series(dtype=float)
    if series.empty:
        raise TypeError(
            "The function must return numbers: one, or a list, dict, array, Series or DataFrame of "
            f"them. It returned a {type(answer).__name__}."
        )
    return series


def by_delta_method(
    function: FunctionOfFit, normal: NormalApproximation, alpha: float, rng: np.random.Generator
) -> Estimated:
    steps = np.array([normal.step_along(axis) for axis in normal.axes])[:, None]
    ahead = function.at_each(normal.moved(move) for move in steps * normal.axes)
    behind = function.at_each(normal.moved(-move) for move in steps * normal.axes)
    with np.errstate(invalid="ignore"):
        variance = np.sum(((ahead - behind) / (2 * steps)) ** 2, axis=0)
    errors = np.sqrt(variance + _variance_of_sampling(function, normal, rng))
    return with_wald_limits(
        function.values,
        errors,
        labels=function.labels,
        reference=normal.spread.reference,
        alpha=alpha,
    )


def with_wald_limits(
    values: Floats, errors: Floats, labels: pd.Index, reference: Reference, alpha: float
) -> Estimated:
    margin = reference.critical(alpha) * errors
    return Estimated(values, errors, np.array([values - margin, values + margin]), labels)


def _variance_of_sampling(
    function: FunctionOfFit, normal: NormalApproximation, rng: np.random.Generator
) -> Floats | float:
    """What the resampling of the subjects adds, where the function takes a mean over them."""
    estimate = normal.fit.estimate
    if normal.fit.spec.sample is None:
        return 0.0

    def resamples(count: int) -> Iterable[Position]:
        for _ in range(count):
            yield Position(estimate.params, estimate.steps, normal.resampled(rng))

    if not function.changes(resamples(2)).any():
        return 0.0
    with np.errstate(invalid="ignore"):
        return function.at_each(resamples(_RESAMPLES)).var(axis=0, ddof=1)


def from_draws(function: FunctionOfFit, positions: Iterable[Position], alpha: float) -> Estimated:
    draws = function.at_each(positions)
    with np.errstate(invalid="ignore"):
        errors = draws.std(axis=0, ddof=1)
    return Estimated(function.values, errors, percentile_interval(draws, alpha), function.labels)


def chooses_draws(normal: NormalApproximation, method: ErrorMethod | None, nrep: int) -> bool:
    """Whether draws were asked for, or by default take fewer calls than the delta method."""
    return method == "draws" or (method is None and 2 * len(normal.axes) > nrep)


def estimate_function(
    function: FunctionOfFit,
    normal: NormalApproximation,
    *,
    method: ErrorMethod | None,
    alpha: float,
    nrep: int,
    rng: np.random.Generator,
) -> Estimated:
    """Without a ``method``, draws are used where they are fewer, or where there is no slope."""
    by_draws = chooses_draws(normal, method, nrep)
    if method is None and not by_draws:
        by_draws = _changes_in_steps(function, normal, rng)
    if by_draws:
        estimated = from_draws(function, (normal.draw(rng) for _ in range(nrep)), alpha)
    else:
        estimated = by_delta_method(function, normal, alpha, rng)
    unknown = ~np.isfinite(estimated.values) | _rests_on_a_boundary(
        function, normal, estimated.errors
    )
    return estimated._replace(
        errors=np.where(unknown, np.nan, estimated.errors),
        limits=np.where(unknown, np.nan, estimated.limits),
    )


def _changes_in_steps(
    function: FunctionOfFit, normal: NormalApproximation, rng: np.random.Generator
) -> bool:
    """Whether a value stays put under a tiny move but not under draws, as a Cox median does."""
    tiny = 1e-4 * rng.standard_normal(len(normal.axes)) @ normal.axes
    ahead, behind = function.at_each([normal.moved(tiny), normal.moved(-tiny)])
    flat = (ahead == behind) & np.isfinite(function.values)
    if not flat.any():
        return False
    draws = (normal.draw(rng)._replace(resampled=None) for _ in range(_PROBES))
    return bool((flat & function.changes(draws)).any())


def _rests_on_a_boundary(
    function: FunctionOfFit, normal: NormalApproximation, errors: Floats
) -> Mask:
    """Which values move with an estimate that is infinite or on a bound, and so have no error."""
    estimate = normal.fit.estimate
    values = function.values
    on_boundary = np.zeros(len(values), dtype=bool)
    for direction in normal.spread.loose.T:
        length = np.linalg.norm(direction)
        if length > 1e-6:
            with np.errstate(invalid="ignore"):
                drift = np.abs(function.at(normal.moved(direction / length)) - values)
            on_boundary |= ~(drift <= 1e-3 * np.abs(values))
    if estimate.limits:
        # Such an estimate was never moved, so an error of 0 may only mean that.
        on_boundary |= errors <= 1e-9 * np.abs(values)
    return on_boundary
