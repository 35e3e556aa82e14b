"""Events and exposure by transition and band: all that piecewise constant intensities need."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Quadratic
from semicompreg.data.formula._design import Design
from semicompreg.data.formula._rank import whiten
from semicompreg.data.frames._rows import counted
from semicompreg.fitting._estimate import Estimate
from semicompreg.hazards._base import Window
from semicompreg.hazards._exponential import Exponential
from semicompreg.hazards._knots import NOISE
from semicompreg.hazards._piecewise import Piecewise
from semicompreg.likelihood._coordinates import LOG_ZERO
from semicompreg.likelihood._paths import Events, Link, Spells
from semicompreg.likelihood._transition import Transition


class BandCounts(NamedTuple):
    """One transition's bands, which run from ``edges[j]`` to ``edges[j + 1]``."""

    edges: Floats
    events: Floats
    exposure: Floats

    @classmethod
    def tally(cls, cuts: Floats, spells: Spells, events: Events, weights: Floats) -> "BandCounts":
        size = len(cuts) + 1
        edges = np.concatenate([[0.0], cuts, [np.inf]])
        weight = weights[spells.row]
        first = np.searchsorted(cuts * (1 - NOISE), spells.start)
        last = np.maximum(np.searchsorted(cuts * (1 + NOISE), spells.stop), first)
        across = last > first
        # The part in the first band, the part in the last, and the whole bands between them.
        opening = np.where(across, edges[first + 1], spells.stop) - spells.start
        exposure = np.bincount(first, weight * opening, size)
        first, last, weight = first[across], last[across], weight[across]
        exposure += np.bincount(last, weight * (spells.stop[across] - edges[last]), size)

        def passing(values: Floats | None) -> Floats:
            change = np.bincount(first + 1, values, size) - np.bincount(last, values, size)
            return np.cumsum(change)[:-1]

        exposure[:-1] += np.where(passing(None) > 0, passing(weight), 0.0) * np.diff(edges[:-1])
        band = np.searchsorted(cuts * (1 + NOISE), events.time)
        return cls(edges, np.bincount(band, weights[events.row], size), exposure)

    @classmethod
    def merged(cls, parts: list["BandCounts"]) -> "BandCounts":
        edges, events, exposure = zip(*parts, strict=True)
        return cls(edges[0], np.sum(events, axis=0), np.sum(exposure, axis=0))

    def transition(self, name: str, route: str) -> Transition:
        """The transition that these counts alone describe."""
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

    def __init__(self, cells: list[BandCounts]) -> None:
        _, self._events, self._exposure = map(np.concatenate, zip(*cells, strict=True))
        self.units = Link(np.arange(len(self._events)))

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        expected = np.exp(params) * self._exposure
        return self._events * params - expected, np.diag(self._events - expected)

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        values, scores = self.by_unit(params)
        hessian = np.diag(-weights * np.exp(params) * self._exposure)
        return Quadratic(float(values @ weights), scores @ weights, hessian)


def closed_form(cells: list[BandCounts], names: list[str]) -> Estimate:
    """rate = events / exposure, and the variance of its logarithm is 1 / events."""
    _, events, exposure = map(np.concatenate, zip(*cells, strict=True))
    seen = events > 0
    unit = np.eye(len(names))
    # A band without exposure gets an ordinary rate, so that predictions show that they rest on it.
    crude = [max(bands.events.sum(), 0.5) / (bands.exposure.sum() or 1.0) for bands in cells]
    pooled = np.repeat(crude, [len(bands.events) for bands in cells])
    params = np.where(exposure > 0, LOG_ZERO, np.log(pooled))
    params[seen] = np.log(events[seen] / exposure[seen])
    limits = {names[j]: -np.inf if exposure[j] > 0 else np.nan for j in np.flatnonzero(~seen)}
    covariance = np.diag(np.divide(1.0, events, out=np.zeros(len(names)), where=seen))
    llf = float(events @ (params - 1))
    return Estimate(
        params=params,
        llf=llf,
        null_llf=None,
        converged=True,
        covariance=covariance,
        metric=unit,
        loose=unit[:, ~seen],
        limits=limits,
        binding=[],
    )


def describe_empty_bands(estimate: Estimate) -> list[str]:
    """Notes on bands without events or exposure, which are too routine for a warning."""
    unknown = sum(np.isnan(limit) for limit in estimate.limits.values())
    empty = len(estimate.limits) - unknown
    kinds = {
        "are no events: the rate is 0, and intensities() has its upper limit": empty,
        "is no exposure, and so no estimate": unknown,
    }
    return [f"In {counted(count, 'band')} there {text}." for text, count in kinds.items() if count]
