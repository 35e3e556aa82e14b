"""What every solver offers: from rows' hazards and a history to the occupation of states."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from semicompreg._states import StateGraph
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Columns


class StateSum(NamedTuple):
    """One column of a prediction: being in any of some states."""

    states: tuple[int, ...]
    #: A state that is taken to have no exit, so that being in it means having reached it.
    absorbing: int | None = None
    #: Whether only the stay in the starting state counts, and no return to it.
    first_stay_only: bool = False


StateSums = Mapping[Hashable, StateSum]


class Solver(ABC):
    """Answers for one history and one set of increasing times, of which the last may be inf.

    Its rules of integration are chosen once, on a few rows that span the others. So they serve any
    rows, and nearby parameters are integrated alike, which keeps their differences smooth. Each
    method takes each transition's curve and the frailty's variance, and gives rows x times.
    """

    graph: StateGraph
    #: The state at the start.
    state: int

    @abstractmethod
    def probabilities(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        """The probability of being in each set of states."""

    @abstractmethod
    def expected_times(self, sums: StateSums, curves: list[Curve], theta: Any) -> Columns:
        """The expected time in each set of states since the start."""

    @abstractmethod
    def hazards(self, curves: list[Curve], theta: Any) -> Columns:
        """The hazard of each transition, by its name."""

    @abstractmethod
    def cumulative_hazards(self, curves: list[Curve], theta: Any) -> Columns:
        """The cumulative hazard of each transition since the start, by its name."""

    @property
    @abstractmethod
    def error(self) -> float:
        """A bound on the error of the answers so far, or 0 while that is within the targets."""

    def for_derivatives(self) -> "Solver | None":
        """A solver whose answers are exact derivatives, or None where differences must serve.

        The answers then have a third axis, with the parameters of each curve in turn.
        """
        return None

    def for_differences(self) -> "Solver":
        """A solver for differences in the parameters, which need fewer digits than the values."""
        return self


class OccupationSolver(Solver):
    """A solver that gives the occupation of states, and no hazards."""

    def hazards(self, curves: list[Curve], theta: Any) -> Columns:
        raise TypeError("Hazards come from the solver of the model's own graph.")

    def cumulative_hazards(self, curves: list[Curve], theta: Any) -> Columns:
        raise TypeError("Hazards come from the solver of the model's own graph.")
