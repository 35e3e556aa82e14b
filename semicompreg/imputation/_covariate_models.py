"""The distribution of an incomplete variable given the others, from which values are proposed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from semicompreg._util._exceptions import DataError, check_choice
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.imputation._regressions import (
    fit_linear,
    fit_logistic,
    log_probabilities,
    normal_log_density,
)

Distribution = Literal["normal", "lognormal", "categorical"]
MAX_LEVELS = 50
#: Inside a transform, whole numbers with at most this many values are taken as levels.
_FEW_VALUES = 10
#: Inside a transform, a value that this share of the subjects have is a *heap*, such as the zeros
#: of an amount. It gets a probability of its own.
_HEAP = 0.1


def is_number(column: pd.Series) -> bool:
    return is_numeric_dtype(column.dtype) and not is_bool_dtype(column.dtype)


def standardised(columns: Floats) -> Floats:
    """The columns that vary, with mean 0 and variance 1. A missing value counts as the mean."""
    columns = columns[:, np.fmax.reduce(columns) > np.fmin.reduce(columns)]
    return np.nan_to_num((columns - np.nanmean(columns, axis=0)) / np.nanstd(columns, axis=0))


def as_predictors(column: pd.Series) -> Floats:
    """A complete variable, as a number or as an indicator of each level but the first."""
    if column.dtype.kind in "mM":
        column = (column - column.min()) / pd.Timedelta(days=1)
    if is_number(column):
        return standardised(column.to_numpy(dtype=float, na_value=np.nan)[:, None])
    codes, levels = pd.factorize(column)
    indicators = codes[:, None] == np.arange(1, min(len(levels), 10 * MAX_LEVELS))
    return standardised(indicators.astype(float))


@dataclass(frozen=True)
class Variable:
    """An incomplete variable. Its values are numbers, or else positions among its ``levels``.

    There is a value for each *owner*: a person, or a cluster if the variable describes clusters.
    """

    name: str
    distribution: Distribution
    #: By owner: the values to start from, and which of them are to be imputed.
    start: Floats
    missing: Mask
    #: By person: whose value they have, and whether the data lack it.
    owner: Ints
    gaps: Mask
    levels: pd.Series | None
    #: The range that values must keep to.
    bounds: tuple[float, float]
    #: A transform such as ``x > 0`` needs values that can occur: whole ones, and any heap.
    whole: bool = False
    heap: float = np.nan

    @classmethod
    def of(
        cls,
        column: pd.Series,
        gaps: Mask,
        owner: Ints,
        *,
        asked: Distribution | None,
        factor: bool,
        bounded: bool,
    ) -> Self:
        """The variable of a column by person, whose gaps have been filled in some way.

        ``asked`` is the user's choice of distribution. ``factor`` says that the formula takes the
        variable as categorical, and ``bounded`` that its values must keep to the observed range.
        """
        known_first = np.argsort(gaps, kind="stable")
        chosen = known_first[np.unique(owner[known_first], return_index=True)[1]]
        column, missing = column.iloc[chosen], gaps[chosen]
        name = str(column.name)
        codes, distinct = pd.factorize(column)
        if column.dtype.kind in "mM":
            raise DataError(f"{name} holds dates, which cannot be imputed. Convert it to numbers.")
        discrete = factor or not is_number(column)
        if asked is not None:
            allowed = ["categorical"] if discrete else ["normal", "lognormal", "categorical"]
            check_choice(f"The distribution of {name}", asked, allowed)
        whole = bounded and not discrete and bool((column % 1 == 0).all())
        few = len(distinct) <= (_FEW_VALUES if whole else 2)
        if discrete or asked == "categorical" or (asked is None and few):
            if len(distinct) > MAX_LEVELS:
                raise DataError(
                    f"{name} has {len(distinct):,} levels, and at most {MAX_LEVELS} can be imputed."
                )
            return cls(
                name=name,
                distribution="categorical",
                start=codes,
                missing=missing,
                owner=owner,
                gaps=gaps,
                levels=column.iloc[np.unique(codes, return_index=True)[1]],
                bounds=(-np.inf, np.inf),
            )
        values = column.to_numpy(dtype=float)
        observed = values[~missing]
        heap = _find_heap(observed) if bounded else np.nan
        off_heap = observed[observed != heap]
        if asked == "lognormal" and off_heap.min() <= 0:
            raise DataError(f"{name} has values of 0 or less, so it cannot be lognormal.")
        return cls(
            name=name,
            distribution=asked or _better_scale(off_heap),
            start=values,
            missing=missing,
            owner=owner,
            gaps=gaps,
            levels=None,
            bounds=(observed.min(), observed.max()) if bounded else (-np.inf, np.inf),
            whole=whole,
            heap=heap,
        )

    @property
    def describes_clusters(self) -> bool:
        return len(self.missing) < len(self.owner)

    def shown(self, values: Floats) -> pd.api.extensions.ExtensionArray | Floats:
        """Each person's value, as the data would have it."""
        values = values[self.owner]
        return values if self.levels is None else self.levels.array.take(values)

    def scaled(self, values: Floats) -> Floats:
        """Numbers on the scale of their regression, and NaN at the heap."""
        values = np.where(values == self.heap, np.nan, values)
        return np.log(values) if self.distribution == "lognormal" else values

    def _columns(self, values: Floats) -> Floats:
        """By owner: indicators of the levels, or the number and an indicator of any heap."""
        if self.levels is not None:
            return (values[:, None] == np.arange(1, len(self.levels))).astype(float)
        if np.isnan(self.heap):
            return self.scaled(values)[:, None]
        return np.column_stack([self.scaled(values), values == self.heap])

    @cached_property
    def _centre_and_spread(self) -> tuple[Floats, Floats]:
        columns = self._columns(self.start)
        return np.nanmean(columns, axis=0), np.nanstd(columns, axis=0)

    def as_predictors(self, values: Floats) -> Floats:
        """Standardised columns by person, in a coding that does not depend on these values."""
        centre, spread = self._centre_and_spread
        return np.nan_to_num((self._columns(values) - centre) / spread)[self.owner]

    def describe(self, values: Floats) -> dict[str, float]:
        """What the trace follows of the imputed values."""
        imputed = values[self.owner[self.gaps]]
        if self.levels is None:
            return {f"Mean of the imputed {self.name}": float(imputed.mean())}
        order = np.argsort([str(level) for level in self.levels])[1:4]
        opening = f"Share of the imputed {self.name} that is"
        return {f"{opening} {self.levels.iloc[j]}": float(np.mean(imputed == j)) for j in order}

    def fitted(self, values: Floats, predictors: Floats, weights: Floats) -> "Regression":
        """Its regression on predictors that include a constant. They and the weights are by person.

        A cluster counts once, with the means of its members who have any weight.
        """
        if self.describes_clusters:
            members = (weights > 0).astype(float)
            sizes = np.maximum(np.bincount(self.owner, members), 1)
            totals = [np.bincount(self.owner, members * column) for column in predictors.T]
            predictors = np.column_stack(totals) / sizes[:, None]
            weights = np.bincount(self.owner, weights) / sizes
        if self.levels is not None:
            slopes = fit_logistic(values, len(self.levels), predictors, weights)
            return Categorical(log_probabilities(predictors @ slopes))
        off_heap = values != self.heap
        log_heap_probabilities = None
        if not off_heap.all():
            heap_slopes = fit_logistic(off_heap.astype(int), 2, predictors, weights)
            log_heap_probabilities = log_probabilities(predictors @ heap_slopes)
        scaled = np.nan_to_num(self.scaled(values))
        slopes, spread = fit_linear(scaled, predictors, weights * off_heap)
        # The predictors may determine the values, and a spread of 0 would give no density.
        least_spread = 1e-6 * self._centre_and_spread[1][0]
        return Continuous(
            variable=self,
            mean=predictors @ slopes,
            spread=max(spread, least_spread),
            log_heap_probabilities=log_heap_probabilities,
        )


class Categorical(NamedTuple):
    """A multinomial logistic regression."""

    #: Owners x levels.
    log_probabilities: Floats

    def draw(self, who: Ints, rng: np.random.Generator) -> Floats:
        cumulative = np.exp(self.log_probabilities[who]).cumsum(axis=1)[:, :-1]
        return (cumulative < rng.random((len(who), 1))).sum(axis=1)

    def log_density(self, values: Floats, who: Ints) -> Floats:
        return self.log_probabilities[who, values]


class Continuous(NamedTuple):
    """A linear regression, with a logistic one for any heap."""

    variable: Variable
    mean: Floats
    spread: float
    #: Owners x (at the heap, apart from it).
    log_heap_probabilities: Floats | None

    def _draw_off_heap(self, who: Ints, rng: np.random.Generator) -> Floats:
        drawn = rng.normal(self.mean[who], self.spread)
        if self.variable.distribution == "lognormal":
            drawn = np.exp(drawn)
        return np.round(drawn) if self.variable.whole else drawn

    def draw(self, who: Ints, rng: np.random.Generator) -> Floats:
        drawn = self._draw_off_heap(who, rng)
        if self.log_heap_probabilities is None:
            return drawn
        heap = self.variable.heap
        lowest, highest = self.variable.bounds
        # Without drawing again, the heap would gain the share that is out of bounds.
        for _ in range(10):
            wrong = (drawn < lowest) | (drawn > highest) | (drawn == heap)
            drawn[wrong] = self._draw_off_heap(who[wrong], rng)
        at_heap = rng.random(len(who)) < np.exp(self.log_heap_probabilities[who, 0])
        return np.where(at_heap, heap, drawn)

    def log_density(self, values: Floats, who: Ints) -> Floats:
        """The log density on the regression's scale.

        The Jacobian is left out, since it cancels in a ratio of two densities of the same value.
        """
        density = normal_log_density(self.variable.scaled(values), self.mean[who], self.spread)
        density -= np.log(self.spread)
        if self.log_heap_probabilities is None:
            return density
        at_heap, off_heap = self.log_heap_probabilities[who].T
        return np.where(values == self.variable.heap, at_heap, off_heap + density)


Regression = Categorical | Continuous


def _find_heap(observed: Floats) -> float:
    """The most common of many values, if enough subjects have it; otherwise NaN."""
    distinct, counts = np.unique(observed, return_counts=True)
    if len(distinct) > _FEW_VALUES and counts.max() > max(_HEAP * len(observed), 10):
        return float(distinct[counts.argmax()])
    return np.nan


def _better_scale(observed: Floats) -> Distribution:
    """Lognormal if the likelihood of the observed values clearly favours it, or else normal."""
    if observed.min() <= 0:
        return "normal"
    gain = len(observed) * (
        np.log(observed.std() / np.log(observed).std()) - np.log(observed).mean()
    )
    return "lognormal" if gain > 2 else "normal"
