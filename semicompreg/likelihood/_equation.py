"""What tables, tests and predictions know of one right-hand side of a model."""

from abc import ABC, abstractmethod

from semicompreg._util._types import Saved
from semicompreg.data.formula._joined_design import AnyDesign


class Equation(ABC):
    """A transition, or a part of the model in discrete time: a baseline and some coefficients."""

    name: str
    #: Such as "healthy to ill".
    route: str
    design: AnyDesign
    events: float
    at_risk: float

    @property
    @abstractmethod
    def baseline_names(self) -> list[str]: ...

    @abstractmethod
    def describe_baseline(self) -> str: ...

    @abstractmethod
    def state(self) -> Saved: ...

    @property
    def has_jumps(self) -> bool:
        """Whether its baseline is unspecified, and so has no parameters."""
        return False

    @property
    def is_of_odds(self) -> bool:
        """Whether it stands beside the transitions of a model of hazards, and gives some odds."""
        return False

    @property
    def is_accelerated(self) -> bool:
        """Whether its covariates stretch time, so that its ratios are of times."""
        return False

    @property
    def is_proportional(self) -> bool:
        return not (self.is_accelerated or self.is_of_odds)

    @property
    def is_modelled(self) -> bool:
        """False for a part whose probability is fixed at 0, and which has no parameters."""
        return self.has_jumps or bool(self.baseline_names)

    @property
    def unanchored_names(self) -> list[str]:
        """The baseline's parameters that have no valid error, though its hazard has one."""
        return []

    @property
    def title(self) -> str:
        return f"{self.name} ({self.route})"

    @property
    def prefix(self) -> str:
        """What the names of its parameters and terms begin with."""
        return f"{self.name}."

    @property
    def coefficient_names(self) -> list[str]:
        return [self.prefix + name for name in self.design.names]

    @property
    def ratio_names(self) -> list[str]:
        return self.coefficient_names[: len(self.design.names) - self.design.n_added]

    @property
    def excess_names(self) -> list[str]:
        return self.coefficient_names[len(self.ratio_names) :]

    @property
    def difference_names(self) -> list[str]:
        """The coefficients that are effects as they stand, and neither log ratios nor rates."""
        return []
