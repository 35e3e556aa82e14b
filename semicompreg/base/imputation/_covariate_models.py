"""The distribution of an incomplete variable given the others, from which values are proposed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype
from scipy.special import softmax

from semicompreg._exceptions import DataError, check_choice
from semicompreg._types import Floats, Ints, Mask

Distribution = Literal["normal", "lognormal", "categorical"]
MAX_LEVELS = 50
#: Inside a transform, whole numbers with at most this many values are taken as levels.
_FEW_VALUES = 10
#: There, one value that this share of the subjects have has a probability of its own.
_HEAP = 0.1
#: The precision of a normal prior on each standardised coefficient of a logistic model. It keeps
#: them finite where a level never meets another.
_RIDGE = 0.1
#: From some people to a value for each.
Proposer = Callable[[Ints, np.random.Generator], Floats]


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
    """Its values are numbers, or else positions among its ``levels``. Arrays are by person."""

    name: str
    distribution: Distribution
    missing: Mask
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
        missing: Mask,
        asked: Distribution | None,
        factor: bool,
        bounded: bool,
    ) -> tuple[Self, Floats]:
        """With the column's values, in which the gaps have been filled in some way."""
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
            return cls(name, "categorical", missing, levels, (-np.inf, np.inf)), codes
        values = column.to_numpy(dtype=float)
        seen = values[~missing]
        bounds = (seen.min(), seen.max()) if bounded else (-np.inf, np.inf)
        common, counts = np.unique(seen, return_counts=True)
        heaped = bounded and len(common) > _FEW_VALUES and counts.max() > max(_HEAP * len(seen), 10)
        heap = float(common[counts.argmax()]) if heaped else np.nan
        seen = seen[seen != heap]
        if asked == "lognormal" and seen.min() <= 0:
            raise DataError(f"{name} has values of 0 or less, so it cannot be lognormal.")
        return cls(name, asked or _better_scale(seen), missing, None, bounds, whole, heap), values

    def shown(self, values: Floats) -> pd.api.extensions.ExtensionArray | Floats:
        return values if self.levels is None else self.levels.array.take(values)

    def _scaled(self, values: Floats) -> Floats:
        """NaN at the heap."""
        values = np.where(values == self.heap, np.nan, values)
        return np.log(values) if self.distribution == "lognormal" else values

    def as_predictors(self, values: Floats) -> Floats:
        if self.levels is None:
            return standardised(np.column_stack([self._scaled(values), values == self.heap]))
        return standardised(1.0 * (values[:, None] == np.arange(1, len(self.levels))))

    def describe(self, values: Floats) -> dict[str, float]:
        """What the trace follows of the imputed values."""
        own = values[self.missing]
        if self.levels is None:
            return {f"Mean of the imputed {self.name}": float(own.mean())}
        order = np.argsort([str(level) for level in self.levels])[1:4]
        opening = f"Share of the imputed {self.name} that is"
        return {f"{opening} {self.levels.iloc[j]}": float(np.mean(own == j)) for j in order}

    def fitted(self, values: Floats, predictors: Floats, weights: Floats) -> Proposer:
        """A linear or a multinomial logistic regression on predictors that include a constant."""
        if self.levels is not None:
            chances = _logistic(values, len(self.levels), predictors, weights)
            chances = chances.cumsum(axis=1)[:, :-1]
            return lambda who, rng: (chances[who] < rng.random((len(who), 1))).sum(axis=1)
        apart, heaped = values != self.heap, None
        if not apart.all():
            heaped = _logistic(1 * apart, 2, predictors, weights)[:, 0]
        own, weights = np.nan_to_num(self._scaled(values)), weights * apart
        weighted = predictors.T * weights
        mean = predictors @ np.linalg.lstsq(weighted @ predictors, weighted @ own, rcond=1e-10)[0]
        spare = max(1 - 2 * predictors.shape[1] / apart.sum(), 0.2)  # random weights fit twice over
        spread = np.sqrt(np.average((own - mean) ** 2, weights=weights) / spare)

        def draw(who: Ints, rng: np.random.Generator) -> Floats:
            drawn = rng.normal(mean[who], spread)
            drawn = np.exp(drawn) if self.distribution == "lognormal" else drawn
            return np.round(drawn) if self.whole else drawn

        def propose(who: Ints, rng: np.random.Generator) -> Floats:
            drawn = draw(who, rng)
            if heaped is None:
                return drawn
            for _ in range(10):  # or the heap would gain the share that is out of bounds
                wrong = (drawn < self.bounds[0]) | (drawn > self.bounds[1]) | (drawn == self.heap)
                drawn[wrong] = draw(who[wrong], rng)
            return np.where(rng.random(len(who)) < heaped[who], self.heap, drawn)

        return propose


def _better_scale(seen: Floats) -> Distribution:
    """By the likelihood of the observed values, which must favour the logarithm clearly."""
    if seen.min() <= 0:
        return "normal"
    gain = len(seen) * (np.log(seen.std() / np.log(seen).std()) - np.log(seen).mean())
    return "lognormal" if gain > 2 else "normal"


def _logistic(codes: Ints, count: int, predictors: Floats, weights: Floats) -> Floats:
    """Each person's chance of each level."""
    size, seen = predictors.shape[1], codes[:, None] == np.arange(1, count)
    slopes, weights = np.zeros((count - 1, size)), weights / weights.mean()
    for _ in range(50):
        chances = softmax(np.pad(predictors @ slopes.T, ((0, 0), (1, 0))), axis=1)
        own = chances[:, 1:]
        gradient = ((seen - own).T * weights) @ predictors - _RIDGE * slopes
        information = np.block(
            [
                [
                    (predictors.T * (weights * a * ((j == k) - b))) @ predictors
                    for k, b in enumerate(own.T)
                ]
                for j, a in enumerate(own.T)
            ]
        )
        step = np.linalg.solve(information + _RIDGE * np.eye(slopes.size), gradient.ravel())
        if np.abs(step).max() < 1e-3:
            break
        slopes += step.reshape(slopes.shape) / max(np.abs(step).max() / 2, 1)
    return chances
