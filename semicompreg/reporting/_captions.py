"""What a plot must know of some estimates, beside their values."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd

from semicompreg._states import EVENT_FREE, StateGraph
from semicompreg._util._types import Floats
from semicompreg.reporting._labels import LabelMap, Labels

#: Whether what is estimated is in the unit of time, per that unit, or neither.
Dimension = Literal["time", "rate"] | None


@dataclass(frozen=True, eq=False)
class RiskSet:
    """Spells (start, stop] under observation, and how many subjects each stands for."""

    start: Floats
    stop: Floats
    counts: Floats
    #: The time from which the estimate runs. Those who are there then count as at risk.
    origin: float

    def __call__(self, times: Floats) -> Floats:
        """How many are at risk at each time."""
        entered = np.where(times == self.origin, times, np.nextafter(times, -np.inf))
        come = self._count(self.start, entered)
        return come - self._count(self.stop, np.nextafter(times, -np.inf))

    def _count(self, moments: Floats, times: Floats) -> Floats:
        """How many of the spells have their moment by each time."""
        distinct, place = np.unique(times, return_inverse=True)
        counts = np.bincount(np.searchsorted(distinct, moments), self.counts, len(distinct))
        return np.cumsum(counts)[place]


@dataclass(frozen=True, eq=False)
class Captions:
    labels: Labels = field(default_factory=Labels)
    #: The states at the two ends of each transition.
    routes: Mapping[Any, tuple[Hashable, Hashable]] = field(default_factory=dict)
    #: Whether the states are healthy, ill and dead. Any others are the user's, and stay as given.
    of_illness: bool = False
    #: Whether there is one state to leave, so that a transition goes by its event alone.
    of_plain_survival: bool = False
    #: The names of the package's own quantities that belong to no graph of states.
    quantities: Mapping[Hashable, str] = field(default_factory=dict)
    #: What is estimated.
    measure: str = "Estimate"
    dimension: Dimension = None
    #: Those two and the shape for each quantity, where the quantities are of different kinds.
    measures: Mapping[Any, tuple[str, Dimension, Literal["line", "step"]]] = field(
        default_factory=dict
    )
    risk_heading: str = "Number at risk"
    #: The transitions whose times count from entering the state.
    resets: Sequence[str] = ()
    #: Those whose hazard is shown less that of a life table.
    excess: Sequence[str] = ()
    shape: Literal["line", "step", "dots"] = "line"
    #: Whether the times hold every step of the estimate, so that even a few make a curve.
    every_step: bool = False
    #: For each group, by quantity.
    at_risk: Sequence[Mapping[Any, RiskSet]] = ()
    #: Like that, the times of censoring, if they are to be marked.
    censored: Sequence[Mapping[Any, Floats]] = ()
    #: What the band is called.
    interval: str = "CI"
    #: The covariates that tell the rows of a prediction apart.
    rows: pd.DataFrame | None = None
    #: Who the estimates are for.
    note: str = ""
    #: Whether the times count from each row's own start.
    relative: bool = False
    #: A model's own names for its transitions and quantities.
    names: Mapping[Hashable, str] = field(default_factory=dict)
    #: What a clock that resets counts from, where that is not the entering of a state.
    clock_zero: str | None = None

    @classmethod
    def of(cls, graph: StateGraph, labels: Labels | None = None) -> "Captions":
        """The captions for a graph's states and transitions, on its clocks."""
        routes = graph.ends
        if graph.is_illness_and_death:  # a transition's caption need not say which death it is
            routes = {"h1": ("healthy", "ill"), "h2": ("healthy", "dead"), "h3": ("ill", "dead")}
        return cls(
            labels=labels or Labels(),
            routes=routes,
            of_illness=graph.is_illness_and_death,
            of_plain_survival=graph.is_plain_survival,
            resets=graph.resetting,
        )

    def of_quantity(self, quantity: Hashable) -> "Captions":
        if quantity not in self.measures:
            return self
        measure, dimension, shape = self.measures[quantity]
        return replace(self, measure=measure, dimension=dimension, shape=shape)

    def with_unit(self, text: str) -> str:
        unit = self.labels.unit
        if unit and self.dimension == "rate":
            return f"{text}, per {unit.removesuffix('s')}"
        if unit and self.dimension == "time":
            return f"{text}, {unit}"
        return text

    @property
    def words(self) -> dict[Hashable, str]:
        """The names of the package's own quantities, where they are not plain states."""
        if self.of_plain_survival:
            free = self.labels.states.get(EVENT_FREE, "event-free")
            return {EVENT_FREE: free, "alive": "survival"}
        if not self.of_illness:
            return {}
        illness = self.labels.states.get("ill", "illness")
        dead = self.labels.state("dead")
        death = self.labels.states.get("dead", "death")
        words: dict[Hashable, str] = {"illness": illness, "death": death}
        words[EVENT_FREE] = "event-free"
        for when in ("without", "after"):
            words[f"dead_{when}_illness"] = f"{dead} {when} {illness}"
            words[f"death_{when}_illness"] = f"{death} {when} {illness}"
        return words | {"h3/h2": f"{death} after {illness}, against {death} without it"}

    @property
    def states(self) -> list[Hashable]:
        """All that may be given the label of a state."""
        ends = [state for route in self.routes.values() for state in route]
        usual = ["healthy", "ill", "dead"] if self.of_illness else []
        return list(dict.fromkeys([*usual, *ends, *self.words]))

    def name(self, quantity: Hashable) -> str:
        if quantity in self.names:
            return self.labels.terms.get(quantity, self.names[quantity])
        if quantity in self.routes and self.of_plain_survival:
            return self.labels.terms.get(quantity, self.name(self.routes[quantity][1]))
        if quantity in self.routes:
            return self.labels.terms.get(quantity, self.labels.route(*self.routes[quantity]))
        if quantity in self.quantities:
            return self.labels.states.get(quantity, self.quantities[quantity])
        if quantity in self.words and quantity not in self.labels.states:
            return self.words[quantity]
        is_code = self.of_plain_survival and isinstance(quantity, Integral)
        if is_code and quantity not in self.labels.states:
            return f"event {quantity}"
        return self.labels.state(quantity)

    def clock(self, quantity: Hashable) -> str:
        """The label of the time axis for this quantity."""
        if self.relative:
            return self.labels.clock("the start")
        if quantity not in self.resets:
            return self.labels.clock()
        if self.clock_zero is not None:
            return self.labels.clock(self.clock_zero)
        state = self.labels.state(self.routes[quantity][0])
        return self.labels.clock(self.name("illness") if self.of_illness else f"entering {state}")

    def relabelled(self, labels: LabelMap | None, time: str | None) -> "Captions":
        """The captions with more labels. One dict names states, quantities and groups alike."""
        return replace(self, labels=self.labels.updated(labels, time, labels))
