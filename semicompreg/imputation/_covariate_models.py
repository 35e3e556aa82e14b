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
    log_chances,
    normal_log_density,
)

Distribution = Literal["normal", "lognormal", "categorical"]
MAX_LEVELS = 50
#: Inside a transform, whole numbers with at most this many values are taken as levels.
_FEW_VALUES = 10
#: There, one value that this share of the subjects have has a probability of its own.
_HEAP = 0.1


def is_number(column: pd.Series) -> bool:
    return is_numeric_dtype(column.dtype) and not is_bool_dtype(column.dtype)


def standardised(columns: Floats) -> Floats:
    """Less any that are constant. A missing value counts as the mean."""
    columns = columns[:, np.fmax.reduce(columns) > np.fmin.reduce(columns)]
    return np.nan_to_num((columns - np.nanmean(columns, axis=0)) / np.nanstd(columns, axis=0))


def as_predictors(column: pd.Series) -> Floats:
    """A complete variable, as a number or as an indicator of each level but the first."""
    if column.dtype.kind in "mM":
        column = (column - column.min()) / pd.Timedelta(days=1)
    if is_number(column):
        return standardised(column.to_numpy(dtype=float, na_value=np.nan)[:, None])
    codes, levels = pd.factorize(column)
    return standardised(1.0 * (codes[:, None] == np.arange(1, min(len(levels), 10 * MAX_LEVELS))))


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
        """From a column by person, in which the gaps have been filled in some way."""
        known_first = np.argsort(gaps, kind="stable")
        chosen = known_first[np.unique(owner[known_first], return_index=True)[1]]
        column, missing = column.iloc[chosen], gaps[chosen]
        name, (codes, distinct) = str(column.name), pd.factorize(column)
        if column.dtype.kind in "mM":
            raise DataError(f"{name} holds dates, which cannot be imputed. Convert it to numbers.")
        discrete = factor or not is_number(column)
        if asked is not None:
            allowed = ["normal", "lognormal"] * (not discrete) + ["categorical"]
            check_choice(f"The distribution of {name}", asked, allowed)
        whole = bounded and not discrete and bool((column % 1 == 0).all())
        few = len(distinct) <= (_FEW_VALUES if whole else 2)
        if discrete or asked == "categorical" or (asked is None and few):
            if len(distinct) > MAX_LEVELS:
                raise DataError(
                    f"{name} has {len(distinct):,} levels, and at most {MAX_LEVELS} can be imputed."
                )
            levels = column.iloc[np.unique(codes, return_index=True)[1]]
            return cls(name, "categorical", codes, missing, owner, gaps, levels, (-np.inf, np.inf))
        values = column.to_numpy(dtype=float)
        seen = values[~missing]
        bounds = (seen.min(), seen.max()) if bounded else (-np.inf, np.inf)
        common, counts = np.unique(seen, return_counts=True)
        heaped = bounded and len(common) > _FEW_VALUES and counts.max() > max(_HEAP * len(seen), 10)
        heap = float(common[counts.argmax()]) if heaped else np.nan
        seen = seen[seen != heap]
        if asked == "lognormal" and seen.min() <= 0:
            raise DataError(f"{name} has values of 0 or less, so it cannot be lognormal.")
        distribution = asked or _better_scale(seen)
        return cls(name, distribution, values, missing, owner, gaps, None, bounds, whole, heap)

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
        if self.levels is not None:
            return 1.0 * (values[:, None] == np.arange(1, len(self.levels)))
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
            members = 1.0 * (weights > 0)
            sizes = np.maximum(np.bincount(self.owner, members), 1)
            totals = [np.bincount(self.owner, members * column) for column in predictors.T]
            predictors = np.column_stack(totals) / sizes[:, None]
            weights = np.bincount(self.owner, weights) / sizes
        if self.levels is not None:
            slopes = fit_logistic(values, len(self.levels), predictors, weights)
            return Categorical(log_chances(predictors @ slopes))
        apart, heap_chances = values != self.heap, None
        if not apart.all():
            heap_chances = log_chances(predictors @ fit_logistic(1 * apart, 2, predictors, weights))
        scaled = np.nan_to_num(self.scaled(values))
        slopes, spread = fit_linear(scaled, predictors, weights * apart)
        least = 1e-6 * self._centre_and_spread[1][0]  # the predictors may determine the values
        return Continuous(self, predictors @ slopes, max(spread, least), heap_chances)


class Categorical(NamedTuple):
    """A multinomial logistic regression."""

    #: Owners x levels.
    log_chances: Floats

    def draw(self, who: Ints, rng: np.random.Generator) -> Floats:
        cumulative = np.exp(self.log_chances[who]).cumsum(axis=1)[:, :-1]
        return (cumulative < rng.random((len(who), 1))).sum(axis=1)

    def log_density(self, values: Floats, who: Ints) -> Floats:
        return self.log_chances[who, values]


class Continuous(NamedTuple):
    """A linear regression, with a logistic one for any heap."""

    variable: Variable
    mean: Floats
    spread: float
    #: Owners x (at the heap, apart from it).
    log_heap_chances: Floats | None

    def _draw_apart(self, who: Ints, rng: np.random.Generator) -> Floats:
        drawn = rng.normal(self.mean[who], self.spread)
        drawn = np.exp(drawn) if self.variable.distribution == "lognormal" else drawn
        return np.round(drawn) if self.variable.whole else drawn

    def draw(self, who: Ints, rng: np.random.Generator) -> Floats:
        drawn = self._draw_apart(who, rng)
        if self.log_heap_chances is None:
            return drawn
        heap, (lowest, highest) = self.variable.heap, self.variable.bounds
        for _ in range(10):  # or the heap would gain the share that is out of bounds
            wrong = (drawn < lowest) | (drawn > highest) | (drawn == heap)
            drawn[wrong] = self._draw_apart(who[wrong], rng)
        return np.where(rng.random(len(who)) < np.exp(self.log_heap_chances[who, 0]), heap, drawn)

    def log_density(self, values: Floats, who: Ints) -> Floats:
        """On the regression's scale, which cancels in a ratio of two for the same variable."""
        density = normal_log_density(self.variable.scaled(values), self.mean[who], self.spread)
        density -= np.log(self.spread)
        if self.log_heap_chances is None:
            return density
        at_heap, apart = self.log_heap_chances[who].T
        return np.where(values == self.variable.heap, at_heap, apart + density)


Regression = Categorical | Continuous


def _better_scale(seen: Floats) -> Distribution:
    """By the likelihood of the observed values, which must favour the logarithm clearly."""
    if seen.min() <= 0:
        return "normal"
    gain = len(seen) * (np.log(seen.std() / np.log(seen).std()) - np.log(seen).mean())
    return "lognormal" if gain > 2 else "normal"
