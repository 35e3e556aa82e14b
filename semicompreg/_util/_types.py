"""Aliases for arrays and options, and the form in which every layer passes derivatives."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from numpy.typing import ArrayLike as ArrayLike
else:  # help() would spell out NumPy's own over several lines, in every signature
    ArrayLike = type("ArrayLike", (), {"__module__": "numpy.typing"})

Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]


class Derivatives(NamedTuple):
    """A vector of n values that depend on k parameters.

    Second derivatives are only ever needed as a weighted sum over the n values, so
    ``curvature(weights)`` returns that k x k sum and no n x k x k array is formed.
    """

    value: Floats
    jacobian: Floats  # k x n, so that the long axis is contiguous
    curvature: Callable[[Floats], Floats]


Evaluator = Callable[[Floats], Derivatives]


class Quadratic(NamedTuple):
    """The value, gradient and Hessian of a scalar function at one point."""

    value: float
    gradient: Floats
    hessian: Floats
    #: The rounding error of the value.
    noise: float = 0.0

    def times(self, factor: float) -> "Quadratic":
        return Quadratic(factor * self.value, factor * self.gradient, factor * self.hessian)

    def moved(self, step: Floats) -> "Quadratic":
        """The quadratic approximation, as it is after a step."""
        slope = self.hessian @ step
        value = self.value + step @ (self.gradient + slope / 2)
        return self._replace(value=value, gradient=self.gradient + slope)


Objective = Callable[[Floats], Quadratic]


class LogTerm(NamedTuple):
    """Terms of a log-likelihood, with their derivatives in a few variables each."""

    value: Floats
    first: list[Floats]
    #: By (i, j), for i <= j. A pair that is absent has none.
    second: dict[tuple[int, int], Floats]


#: A pandas, polars or Arrow data frame, or a dict of columns. They share no base class.
Frame = Any
#: The name of a column, or its values.
Column = str | ArrayLike
#: A boolean mask, or labels of the index.
Subset = ArrayLike | slice
#: For the keys of a mapping, where Hashable would refuse a dict[str, ...].
Label = TypeVar("Label", bound=Hashable)
#: One time or several, as numbers or as time differences.
Times = ArrayLike | timedelta | Sequence[timedelta]
#: A value for each parameter, in order or by name.
Params = ArrayLike | Mapping[str, float]
#: Some of the sample's rows.
Rows = Ints | slice
Seed = int | np.random.Generator | None
#: A function of (rng, size) that draws values, and that or one number for everyone.
Sampler = Callable[[np.random.Generator, int], ArrayLike]
Draw = float | Sampler
#: What is written to a saved fit: plain values, arrays and frames, by name.
Saved = dict[str, Any]

Clock = Literal["semi-markov", "markov"]
ClockOrAuto = Literal["auto", "semi-markov", "markov"]
FrailtyName = Literal["gamma", "inverse-gaussian", "lognormal"]
FrailtyAt = Literal["origin", "entry"]
Rounding = Literal["auto", "exact", "up", "down", "nearest"]
Missing = Literal["drop", "raise", "none"]
EngineName = Literal["formulaic", "patsy"]
BaselineName = Literal[
    "exponential",
    "weibull",
    "gompertz",
    "piecewise",
    "bspline",
    "royston-parmar",
    "smooth",
    "cox",
    "lognormal",
    "loglogistic",
    "gamma",
    "gengamma",
]
