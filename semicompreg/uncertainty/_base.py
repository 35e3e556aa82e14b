"""The one interface to the errors of any kind of results."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, Protocol, Self, TypeVar, get_args

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_alpha, check_choice
from semicompreg._util._replicates import check_nrep
from semicompreg.inference._functions import ErrorMethod, Estimated, FunctionOfFit, Position
from semicompreg.prediction._prediction import Prediction
from semicompreg.uncertainty._forecaster import Asked, ComparedMeans, Forecaster


class UsualFit(Protocol):
    """The results of ``fit()``, on one or more of which every kind of results is built."""

    @property
    def _forecaster(self) -> Forecaster: ...

    def _at(self, position: Position) -> Self: ...


R = TypeVar("R", bound=UsualFit)


class Uncertainty(ABC, Generic[R]):
    """It is told how a usual fit gives a quantity, and combines that over the fits that it has."""

    @property
    @abstractmethod
    def forecaster(self) -> Forecaster:
        """That of one of its fits, for what they all have in common."""

    @abstractmethod
    def values(self, asked: Asked) -> pd.DataFrame:
        """What ``predict`` returns."""

    @abstractmethod
    def prediction(
        self,
        with_errors: Callable[[R], Prediction],
        asked: Asked | None = None,
    ) -> Prediction:
        """The estimates with their errors. Give ``asked`` if they are those of ``values``."""

    @abstractmethod
    def comparison(self, compared: ComparedMeans, alpha: float) -> pd.DataFrame:
        """The difference and the ratio of two standardised predictions, with intervals."""

    @abstractmethod
    def estimate(
        self,
        function: Callable[[R], object],
        *,
        alpha: float,
        method: ErrorMethod | None,
        nrep: int,
        rng: np.random.Generator,
    ) -> Estimated:
        """A user's function, with its errors and limits."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> list[R]:
        """Usual fits, at parameters that are drawn from this uncertainty."""


def check_estimate_options(
    function: object, alpha: float, method: ErrorMethod | None, nrep: int
) -> None:
    check_alpha(alpha)
    check_nrep(nrep)
    check_choice("method", method, [None, *get_args(ErrorMethod)])
    if not callable(function):
        raise TypeError("function must take a fit, as in lambda fit: fit.theta.")


def function_of(fit: R, function: Callable[[R], object]) -> FunctionOfFit:
    return FunctionOfFit(function(fit), lambda position: function(fit._at(position)))
