"""Array aliases, and the form in which every layer passes derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import NDArray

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


Objective = Callable[[Floats], Quadratic]


class LogTerm(NamedTuple):
    """Terms of a log-likelihood, with their derivatives in a few variables each."""

    value: Floats
    first: list[Floats]
    #: By (i, j), for i <= j. A pair that is absent has none.
    second: dict[tuple[int, int], Floats]
