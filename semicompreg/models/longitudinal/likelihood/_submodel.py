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
        self.transitions = []
        self.frailty = None
        self.parts = parts
        self.names = []
        self.slices = []
        #: For each part: intervals x working parameters, and the penalty's weight on each.
        self.bases: list[Floats] = []
        self.roughness: list[Floats] = []
        blocks, starts = [], []
        for part, part_stiffness in zip(parts, stiffness, strict=True):
            first = len(self.names)
            size = len(part.baseline.names)
            self.names += part.baseline_names + part.coefficient_names
            self.slices.append(slice(first, len(self.names)))
            roughness, axes = _axes(part.baseline.differences, part_stiffness)
            centre, rotation = part.whitening.centre, part.whitening.rotation
            block = block_diag(axes, rotation)
            block[:size, size:] = -centre @ rotation
            blocks.append(block)
            self.bases.append(part.baseline.basis @ axes)
            self.roughness.append(np.pad(roughness, (0, len(centre))))
            # The start shrinks along stiff axes. That could take the log link above 1, so there
            # it is level.
            start = part.start
            if part_stiffness and part.link_name == "log":
                start = np.full(size, start.min())
            shrinkage = (1 - part_stiffness * roughness).clip(0) ** 1000
            starts.append(np.pad(np.linalg.solve(axes, start) * shrinkage, (0, len(centre))))
        self._set(block_diag(*blocks), np.concatenate(starts))

    def may_have_other_maxima(self, infinite: bool) -> bool:
        """Whether the likelihood may have other maxima than the one that was found.

        An odds ratio with few joint events can run to 0 or infinity in several ways.
        """
        local = self.parts[2]
        size = len(local.coefficient_names)
        if infinite:
            size += len(local.baseline_names)
        return local.events < size


def _axes(differences: Floats, stiffness: float) -> tuple[Floats, Floats]:
    """The squared differences along each axis, and the axes as columns."""
    count, size = differences.shape
    if not count or not stiffness:
        return np.zeros(size), np.eye(size)
    _, singular, axes = np.linalg.svd(differences)
    roughness = np.pad(singular**2, (0, size - count))
    scale = 1 / np.sqrt(1 + stiffness * roughness)
    return roughness * scale**2, axes.T * scale
