"""A request for predictions from a model of hazards, once it has been checked."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.likelihood._transition import Transition
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import Estimand, Rate
from semicompreg.prediction._request import MAX_TIMES_OF_STEPS, Request, read_grid
from semicompreg.prediction._solver import Solver


class Question(ABC):
    """A checked request. Making one also warns if it lies beyond the data."""

    estimand: Estimand
    start: float
    #: As they were asked for: in any order, and perhaps repeated.
    times: Floats
    #: A share of the answers' range that is well above the noise of the solver, and well below
    #: the error that it promises.
    tolerance: float
    #: A share of that range that is well below the solver's own error.
    negligible: float = 1e-12
    #: The error that an interpolated slope may have, as a share of its answer's largest.
    slope_tolerance: float = 1e-3
    #: The error that an interpolated value may have, as a share of its range or else of itself.
    value_tolerance: float = 1e-6
    #: Whether the solver sums over cells of time, so that its probabilities have steps.
    by_cells: bool = False

    @abstractmethod
    def solver(self, probes: list[Curve], theta: Any, times: Floats) -> Solver:
        """The solver for these distinct times, with rules that suit the rows of ``probes``."""

    @property
    @abstractmethod
    def marks(self) -> Sequence[Floats]:
        """For each transition, the times on its clock at which answers begin or cease to use it."""

    @property
    def ranges(self) -> Sequence[tuple[float, float]]:
        """For each transition that may have additive effects, the times at which it is used."""
        return []

    @property
    def is_quick(self) -> bool:
        """Whether each row's values are found as quickly as they could be interpolated."""
        return False

    @property
    def ceiling(self) -> Floats:
        return self.estimand.ceiling(self.times, self.start)


def read_times_asked(request: Request, start: float, transitions: Sequence[Transition]) -> Floats:
    """The request's times, if these baselines can give its estimand at them."""
    estimand = request.estimand
    times = read_grid(request.times_or_lifetime, start, unlimited=not isinstance(estimand, Rate))
    names = ", ".join(transition.name for transition in transitions if transition.has_jumps)
    if not names:
        return times
    if estimand.needs_hazards:
        raise ValueError(
            f"which={estimand.name!r} needs hazards, and the Cox baseline of {names} has only "
            "jumps. Use which='cumulative_hazard', or fit with baseline='smooth'."
        )
    if len(times) > MAX_TIMES_OF_STEPS:
        raise ValueError(
            f"times has {len(times):,} values, and with Cox baselines the limit is "
            f"{MAX_TIMES_OF_STEPS:,}. A few hundred are enough to draw a curve."
        )
    if np.isinf(times).any():
        raise ValueError(
            f"The Cox baseline of {names} ends with the data, so it gives nothing over a whole "
            "lifetime. Give finite times=, for a restricted mean or risk."
        )
    return times
