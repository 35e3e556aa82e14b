"""One transition of a model, once its baseline and design have been fitted to the data."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from semicompreg._exceptions import DataError
from semicompreg._types import Floats, Mask, Saved
from semicompreg.data.formula._covariates import Part
from semicompreg.data.formula._joined_design import AnyDesign, design_from_state
from semicompreg.data.formula._rank import Whitening, whiten, whiten_beside
from semicompreg.hazards._base import Baseline, EventTimes, Hazard, Window, make_baseline
from semicompreg.hazards._cox import Unspecified
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._intensity import Additive, Intensity, Proportional, RelativeRisk
from semicompreg.likelihood._paths import Events, Spells


@dataclass(frozen=True)
class Transition(Equation):
    """It holds no rows of data, so it outlives ``remove_data``."""

    name: str
    route: str
    baseline: Baseline
    window: Window
    design: AnyDesign
    whitening: Whitening
    #: Counts of subjects, and their time at risk.
    events: float
    at_risk: float
    exposure: float

    @classmethod
    def place(
        cls,
        name: str,
        route: str,
        baseline: Baseline,
        part: Part,
        spells: Spells,
        events: Events,
        counts: Floats,
        empty_cells: bool = False,
        unseen: Mask | bool = False,
    ) -> Self:
        """From the spells and events that were observed after entry.

        ``empty_cells`` admits cuts beyond the data and, without covariates, no events at all.
        ``unseen`` marks further rows that may have been at risk.
        """
        title = f"{name} ({route})"
        banded = empty_cells and (
            baseline._name == "exponential" or isinstance(getattr(baseline, "cuts", 0), tuple)
        )
        if not len(events.time) and not (banded and not part.design.names):
            raise DataError(
                f"{title} has no events among the {counts[np.unique(spells.row)].sum():,.0f} "
                "at risk, so its hazard cannot be estimated. Check how the events are coded; if it "
                "never occurs, a model with fewer transitions fits these data."
            )
        times = EventTimes(name, events.time, counts[events.row])
        typical = np.exp(np.log(times.times) @ times.counts / max(times.counts.sum(), 1))
        last = spells.stop.max(initial=0.0)
        window = Window(float(spells.start.min(initial=last)), float(last), float(typical))
        try:
            baseline = baseline if banded else baseline._place(times, window)
        except DataError as error:
            raise DataError(f"In the baseline of {title}, {error}") from None
        at_risk = np.zeros(len(counts), dtype=bool)
        at_risk[spells.row] = at_risk[events.row] = True
        exposure = float(counts[spells.row] @ (spells.stop - spells.start))
        possible = at_risk | unseen
        matrix = part.matrix if possible.all() or not possible.any() else part.matrix[possible]
        return cls(
            name,
            route,
            baseline,
            window,
            part.design,
            _whiten(matrix, part.design, times.counts.sum() / exposure),
            events=float(times.counts.sum()),
            at_risk=float(counts @ at_risk),
            exposure=exposure,
        )

    @cached_property
    def hazard(self) -> Hazard:
        return self.baseline._hazard(self.window)

    @property
    def has_jumps(self) -> bool:
        return self.hazard.has_jumps

    @property
    def rate(self) -> float:
        """The crude rate, kept above 0: a typical value of the hazard."""
        return max(self.events, 0.5) / (self.exposure or 1.0)

    @property
    def size(self) -> int:
        return len(self.hazard.names) + len(self.design.names)

    @property
    def free_size(self) -> int:
        """The number of parameters that no penalty holds."""
        penalised = [self.hazard.roughness, *self.design.smooth_terms.values()]
        return self.size - sum(len(own) for own in penalised if own is not None)

    @property
    def baseline_names(self) -> list[str]:
        return [f"{self.name}.{name}" for name in self.hazard.names]

    def describe_baseline(self) -> str:
        return self.baseline._describe()

    def intensity(self, whitened: Floats) -> Proportional | Additive:
        """The hazard of some rows, in working parameters."""
        covariates, added = np.split(whitened, [len(self.ratio_names)])
        if isinstance(self.hazard, Unspecified):
            return RelativeRisk(self.hazard, covariates)
        if not len(added):
            return Proportional(self.hazard, covariates)
        return Additive(self.hazard, covariates, added, self.rate)

    def whitened(self, matrix: Floats) -> Floats:
        """The working covariates, as columns x rows."""
        centre, rotation = self.whitening[:2]
        return rotation.T @ (matrix - centre).T

    def state(self) -> Saved:
        return {
            **{field.name: getattr(self, field.name) for field in fields(self)},
            "baseline": self.baseline._state(),
            "window": self.window._asdict(),
            "design": self.design.state(),
            "whitening": self.whitening._asdict(),
        }

    @classmethod
    def from_state(cls, state: Saved) -> Self:
        rebuilt = {
            "baseline": make_baseline(**state["baseline"]),
            "window": Window(**state["window"]),
            "design": design_from_state(state["design"]),
            "whitening": Whitening(**state["whitening"]),
        }
        return cls(**{**state, **rebuilt})


def intensities_of(transitions: Sequence[Transition], matrices: list[Floats]) -> list[Intensity]:
    """Transitions out of one state often have the same working covariates, and then share them."""
    shared: dict[Hashable, Floats] = {}
    intensities: list[Intensity] = []
    for transition, matrix in zip(transitions, matrices, strict=True):
        key = id(matrix), *(values.tobytes() for values in transition.whitening[:2])
        if key not in shared:
            shared[key] = transition.whitened(matrix)
        intensities.append(transition.intensity(shared[key]))
    return intensities


def _whiten(matrix: Floats, design: AnyDesign, rate: float) -> Whitening:
    """Additive columns have no intercept to take their mean, and are scaled to a typical hazard."""
    n_added = design.n_added
    if not n_added:
        return whiten_beside(matrix, design.smooth_terms)
    product, added = whiten_beside(matrix[:, :-n_added], design.smooth_terms), matrix[:, -n_added:]
    about_zero = whiten(np.vstack([added, -added]))
    return Whitening(
        np.append(product.centre, np.zeros(n_added)),
        block_diag(product.rotation, about_zero.rotation * rate),
        np.append(product.constant, about_zero.constant),
        np.append(product.collinear, about_zero.collinear),
    )
