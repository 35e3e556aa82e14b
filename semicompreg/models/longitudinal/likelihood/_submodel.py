"""The three linear predictors of the model in discrete time, and their working parameters."""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from semicompreg._util._types import Floats, Saved
from semicompreg.data.formula._design import Design
from semicompreg.data.formula._rank import Whitening
from semicompreg.likelihood._coordinates import AffineCoordinates
from semicompreg.likelihood._equation import Equation
from semicompreg.models.longitudinal.likelihood._links import LINKS, LinkFunction
from semicompreg.models.longitudinal.likelihood._trends import Trend

ROUTES = {"p1": "illness", "p2": "death", "local": "both in one interval"}


@dataclass(frozen=True)
class Submodel(Equation):
    """One part of the formula."""

    name: str
    route: str
    link_name: str
    baseline: Trend
    design: Design
    whitening: Whitening
    #: Counts of events, and of the person-intervals in which they could occur.
    events: float
    at_risk: float
    #: The baseline's parameters to start from, at the mean covariates.
    start: Floats
    #: A usual value of each variable, for contrasts in which it cancels.
    typical: dict[str, Hashable]

    @property
    def link(self) -> LinkFunction:
        return LINKS[self.link_name]

    @property
    def baseline_names(self) -> list[str]:
        return [f"{self.name}.{name}" for name in self.baseline.names]

    def describe_baseline(self) -> str:
        return self.baseline.title

    def state(self) -> Saved:
        return {
            **{field.name: getattr(self, field.name) for field in fields(self)},
            "baseline": self.baseline._asdict(),
            "design": self.design.state(),
            "whitening": self.whitening._asdict(),
        }

    @classmethod
    def from_state(cls, state: Saved) -> Self:
        rebuilt = {
            "baseline": Trend(**state["baseline"]),
            "design": Design.from_state(state["design"]),
            "whitening": Whitening(**state["whitening"]),
        }
        return cls(**{**state, **rebuilt})


class LinearCoordinates(AffineCoordinates):
    """Whitened covariates, and baselines along the axes of their penalty.

    ``stiffness`` is each penalty over the number of subjects. Scaling the axes by it keeps the
    Hessian well conditioned however large a penalty is.
    """

    def __init__(self, parts: list[Submodel], stiffness: Floats) -> None:
        self.transitions, self.frailty, self.parts = [], None, parts
        self.names, self.slices = [], []
        #: For each part: intervals x working parameters, and the penalty's weight on each.
        self.bases: list[Floats] = []
        self.roughness: list[Floats] = []
        blocks, starts = [], []
        for part, stiff in zip(parts, stiffness, strict=True):
            first, size = len(self.names), len(part.baseline.names)
            self.names += part.baseline_names + part.coefficient_names
            self.slices.append(slice(first, len(self.names)))
            rough, axes = _axes(part.baseline.differences, stiff)
            centre, rotation = part.whitening[:2]
            blocks.append(block_diag(axes, rotation))
            blocks[-1][:size, size:] = -centre @ rotation
            self.bases.append(part.baseline.basis @ axes)
            self.roughness.append(np.pad(rough, (0, len(centre))))
            # The start shrinks along stiff axes. That could take the log link above 1, so there
            # it is level.
            level = stiff and part.link_name == "log"
            start = np.linalg.solve(axes, np.full(size, part.start.min()) if level else part.start)
            starts.append(np.pad(start * (1 - stiff * rough).clip(0) ** 1000, (0, len(centre))))
        self._set(block_diag(*blocks), np.concatenate(starts))

    def has_doubts(self, infinite: bool) -> bool:
        """An odds ratio with few joint events can run to 0 or infinity in several ways."""
        local = self.parts[2]
        names = local.baseline_names * infinite + local.coefficient_names
        return local.events < len(names)


def _axes(differences: Floats, stiffness: float) -> tuple[Floats, Floats]:
    """The squared differences along each axis, and the axes as columns."""
    count, size = differences.shape
    if not count or not stiffness:
        return np.zeros(size), np.eye(size)
    _, singular, axes = np.linalg.svd(differences)
    rough = np.pad(singular**2, (0, size - count))
    scale = 1 / np.sqrt(1 + stiffness * rough)
    return rough * scale**2, axes.T * scale
