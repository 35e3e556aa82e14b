"""The mean of the pseudo-values: link(mean) = an intercept for each time + x'b."""

from dataclasses import dataclass, fields
from typing import Literal, Self

import numpy as np
from scipy.linalg import block_diag
from statsmodels.genmod.families import links

from semicompreg._util._types import Floats, Saved
from semicompreg.data.formula._design import Design
from semicompreg.data.formula._rank import Whitening
from semicompreg.likelihood._coordinates import AffineCoordinates
from semicompreg.likelihood._equation import Equation

LinkName = Literal["logit", "log", "cloglog", "identity"]
LINKS: dict[str, type[links.Link]] = {
    "logit": links.Logit,
    "log": links.Log,
    "cloglog": links.CLogLog,
    "identity": links.Identity,
}


@dataclass(frozen=True)
class MeanEquation(Equation):
    name: str
    route: str
    design: Design
    whitening: Whitening
    link_name: str
    times: Floats
    #: The most that the quantity can be at each time.
    ceiling: Floats
    #: The mean of the pseudo-values at each time.
    means: Floats
    events: float
    at_risk: float

    @property
    def link(self) -> links.Link:
        return LINKS[self.link_name]()

    @property
    def unit(self) -> float:
        """The quantity is divided by this in the equations, so that they have no unit of time."""
        return float(self.ceiling[-1])

    @property
    def prefix(self) -> str:
        return ""

    @property
    def baseline_names(self) -> list[str]:
        return [f"at_{time:.10g}" for time in self.times]

    @property
    def ratio_names(self) -> list[str]:
        return [] if self.link_name == "identity" else self.coefficient_names

    @property
    def excess_names(self) -> list[str]:
        return []

    @property
    def difference_names(self) -> list[str]:
        return self.coefficient_names if self.link_name == "identity" else []

    def describe_baseline(self) -> str:
        return "an intercept" if len(self.times) == 1 else "an intercept for each time"

    def whitened(self, matrix: Floats) -> Floats:
        """The working covariates, as rows x columns."""
        return (matrix - self.whitening.centre) @ self.whitening.rotation

    def state(self) -> Saved:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"design": self.design.state(), "whitening": self.whitening._asdict()}

    @classmethod
    def from_state(cls, state: Saved) -> Self:
        design, whitening = Design.from_state(state["design"]), Whitening(**state["whitening"])
        return cls(**{**state, "design": design, "whitening": whitening})


class MeanCoordinates(AffineCoordinates):
    """The working parameters are those of the quantity over its unit, on whitened covariates."""

    def __init__(self, equation: MeanEquation) -> None:
        self.transitions = []
        self.frailty = None
        self.names = equation.baseline_names + equation.coefficient_names
        self.slices = [slice(0, len(self.names))]
        count = len(equation.times)
        centre, rotation = equation.whitening[:2]
        matrix = block_diag(np.eye(count), rotation)
        matrix[:count, count:] = -centre @ rotation
        shares = (equation.means / equation.unit).clip(1e-3, 1 - 1e-3)
        start = np.pad(equation.link(shares), (0, len(centre)))
        self._set(matrix * equation.unit if equation.link_name == "identity" else matrix, start)
        if equation.link_name == "log":
            self._offset[:count] = np.log(equation.unit)

    def may_have_other_maxima(self, infinite: bool) -> bool:
        return False
