"""Events and exposure by transition and band: all that piecewise constant intensities need."""

from typing import NamedTuple

import numpy as np

from semicompreg._types import Floats, Quadratic
from semicompreg.data.formula._design import Design
from semicompreg.data.formula._rank import whiten
from semicompreg.hazards._base import Window
from semicompreg.hazards._exponential import Exponential
from semicompreg.hazards._knots import NOISE
from semicompreg.hazards._piecewise import Piecewise
from semicompreg.likelihood._paths import Events, Link, Spells
from semicompreg.likelihood._transition import Transition


class Cells(NamedTuple):
    """One transition's bands, which run from ``edges[j]`` to ``edges[j + 1]``."""

    edges: Floats
    events: Floats
    exposure: Floats

    @classmethod
    def tally(cls, cuts: Floats, spells: Spells, events: Events, weights: Floats) -> "Cells":
        size, edges = len(cuts) + 1, np.concatenate([[0.0], cuts, [np.inf]])
        weight = weights[spells.row]
        first = np.searchsorted(cuts * (1 - NOISE), spells.start)
        last = np.maximum(np.searchsorted(cuts * (1 + NOISE), spells.stop), first)
        across = last > first
        # The part in the first band, the part in the last, and the whole bands between them.
        exposure = np.bincount(
            first, weight * (np.where(across, edges[first + 1], spells.stop) - spells.start), size
        )
        first, last, weight = first[across], last[across], weight[across]
        exposure += np.bincount(last, weight * (spells.stop[across] - edges[last]), size)

        def passing(values: Floats | None) -> Floats:
            return np.cumsum(
                np.bincount(first + 1, values, size) - np.bincount(last, values, size)
            )[:-1]

        exposure[:-1] += np.where(passing(None) > 0, passing(weight), 0.0) * np.diff(edges[:-1])
        band = np.searchsorted(cuts * (1 + NOISE), events.time)
        return cls(edges, np.bincount(band, weights[events.row], size), exposure)

    @classmethod
    def merged(cls, parts: list["Cells"]) -> "Cells":
        edges, events, exposure = zip(*parts, strict=True)
        return cls(edges[0], np.sum(events, axis=0), np.sum(exposure, axis=0))

    def transition(self, name: str, route: str) -> Transition:
        """The one that these counts alone describe."""
        return Transition(
            name,
            route,
            Piecewise(self.edges[1:-1].tolist()) if len(self.events) > 1 else Exponential(),
            Window(float(self.edges[0]), float(self.edges[-1]), 1.0),
            Design.empty(),
            whiten(np.empty((1, 0))),
            events=float(self.events.sum()),
            at_risk=np.nan,
            exposure=float(self.exposure.sum()),
        )


class CellBlock:
    """The likelihood of counts that come without their subjects. Each cell is a unit."""

    def __init__(self, cells: list[Cells]) -> None:
        self._events = np.concatenate([own.events for own in cells])
        self._exposure = np.concatenate([own.exposure for own in cells])
        self.units = Link(np.arange(len(self._events)))

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        expected = np.exp(params) * self._exposure
        return self._events * params - expected, np.diag(self._events - expected)

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        values, scores = self.by_unit(params)
        hessian = np.diag(-weights * np.exp(params) * self._exposure)
        return Quadratic(float(values @ weights), scores @ weights, hessian)

    def frailty_moments(self, params: Floats) -> Floats:
        return np.ones((2, len(params)))
