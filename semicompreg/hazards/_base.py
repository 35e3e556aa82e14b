"""What every baseline provides.

A ``Baseline`` is the user's description, such as "a cubic spline with two knots". Placed on a
transition's data it yields a ``Hazard``, which does the arithmetic.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from semicompreg._util._discovery import named_subclasses
from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import BaselineName, Derivatives, Evaluator, Floats, Saved


class Window(NamedTuple):
    """Where a transition was observed, on its own clock."""

    first: float
    last: float
    typical: float  # the geometric mean of the event times


class EventTimes(NamedTuple):
    """A transition's event times, each with the number of subjects that it stands for."""

    transition: str
    times: Floats
    counts: Floats
    #: The number of events in each stratum, which is one number where there are no strata.
    in_strata: Floats


class Hazard:
    """A baseline hazard as a function of *working* parameters.

    Working parameters are on the scale of a log hazard near the data, whatever the unit of
    time, so one step length suits them all. ``to_user`` gives the reported parameters.
    """

    names: list[str]
    #: Adding this to the working parameters is adding 1 to x'b. Under proportional hazards, that
    #: adds 1 to the log hazard at every time.
    level: Floats
    #: The times at which the hazard is not smooth.
    breaks: Floats = np.empty(0)
    #: Whether it has two derivatives at the breaks between its first and its last.
    has_gentle_breaks = False
    #: Whether it behaves as a power of time near 0.
    singular = False
    #: Whether an integral takes so much longer than its lookup that predictions should keep it.
    is_costly = False
    #: Whether it is constant between its breaks, with their log rates as its parameters.
    stepwise = False
    #: Whether its cumulative hazard is a step function, as in Cox's model.
    has_jumps = False
    #: Rows: the combinations of its parameters whose squares a penalty sums. None without one.
    roughness: Floats | None = None

    def at(self, times: Floats) -> Evaluator:
        """The log hazard at the times. Whatever depends on the times alone is computed once."""
        raise TypeError(f"{type(self).__name__} has no single value at each time.")

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        """The integral of the hazard over each (start, stop], where stop > start."""
        raise TypeError(f"{type(self).__name__} has no single integral over each span.")

    def integral(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        """The value of ``over`` alone."""
        return self.over(start, stop)(params).value

    def log_rates(self, params: Floats, times: Floats) -> Floats:
        """The log hazard as covariate patterns x times, for predictions.

        There is one pattern, unless the rows' hazards differ in their shape.
        """
        return self.at(times)(params).value[None]

    def integrals(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        """The cumulative hazard over each (start, stop], as covariate patterns x spans."""
        return self.integral(params, start, stop)[None]

    def jacobians(
        self, params: Floats, start: Floats, stop: Floats
    ) -> list[tuple[int, slice, Floats]]:
        """The derivatives of ``integrals``, in blocks of (pattern, parameters, Jacobian)."""
        return [(0, slice(0, len(params)), self.over(start, stop)(params).jacobian)]

    def constant(self, rate: float) -> Floats:
        """The working parameters of a constant hazard."""
        return np.log(rate) * self.level

    def to_user(self, working: Floats) -> Derivatives:
        return Derivatives(working, np.eye(len(working)), no_curvature(len(working)))

    def to_working(self, params: Floats) -> Floats:
        return params

    def rivals(self, working: Floats) -> list[Floats]:
        """Starting values from which the search may reach another local maximum."""
        return []

    def constraints(self) -> tuple[Floats, Floats]:
        """Rows and limits such that ``rows @ working >= limits`` keeps the hazard valid."""
        return np.empty((0, len(self.names))), np.empty(0)

    def constraint_name(self, transition: str) -> str:
        """What ``at_boundary`` lists where one of them binds."""
        return nonnegative_hazard(transition)


def nonnegative_hazard(transition: str) -> str:
    """The name of the constraint on a transition's hazard, as ``at_boundary`` lists it."""
    return f"{transition}.hazard >= 0"


@dataclasses.dataclass(frozen=True)
class Baseline(ABC):
    """The form of a transition's baseline hazard."""

    _name: ClassVar[str]
    _is_spline: ClassVar[bool] = False
    #: False for an equation that has only the form of a transition.
    _is_of_a_hazard: ClassVar[bool] = True
    #: What to try if its parameters run off, unless the usual advice suits it.
    _advice_on_a_boundary: ClassVar[str] = ""

    @abstractmethod
    def _hazard(self, window: Window) -> Hazard:
        """The arithmetic of a baseline that has been placed."""

    @classmethod
    def _by_name(cls) -> dict[str, dict[str, object]]:
        """The names that ``baseline=`` takes for it, with the settings that each stands for."""
        return {cls._name: {}}

    @classmethod
    def _from_settings(cls, settings: Saved) -> "Baseline":
        """The baseline that was saved with these."""
        return cls(**settings)

    @property
    def _has_a_heavy_tail(self) -> bool:
        return False

    @property
    def _needs_the_origin(self) -> bool:
        """Whether its parameters all turn on the cumulative hazard since time 0."""
        return False

    def _place(self, events: EventTimes, window: Window) -> "Baseline":
        """The form that is fitted to these events, with its knots and bounds spelt out."""
        return self

    def _for_frailty(self, frailty: str | None) -> Self:
        """A copy with any defaults that depend on the frailty spelt out."""
        return self

    def _describe(self) -> str:
        return type(self).__name__

    def _contains(self, other: "Baseline") -> bool:
        """Whether every hazard of the other form is also one of this form."""
        return other == self or other._name == "exponential"

    def _state(self) -> Saved:
        return {"name": self._name, **dataclasses.asdict(self)}


@cache
def _forms() -> dict[str, type[Baseline]]:
    return named_subclasses(Baseline, __package__)


def make_baseline(name: str | Baseline, **settings: object) -> Baseline:
    """The baseline with this name. An object is passed through."""
    if isinstance(name, Baseline):
        return name
    if name in _forms() and (settings or not _forms()[name]._by_name()):  # from a saved file
        return _forms()[name]._from_settings(settings)
    named = {
        short: form(**implied)
        for form in _forms().values()
        for short, implied in form._by_name().items()
    }
    check_choice("baseline, unless an object such as BSpline(2),", name, sorted(named))
    return named[name]


def no_curvature(size: int) -> Callable[[Floats], Floats]:
    """The ``curvature`` of a function that is linear in its ``size`` parameters."""
    return lambda weights: np.zeros((size, size))


def linear(basis: Floats) -> Evaluator:
    """The function ``params @ basis``."""
    curvature = no_curvature(len(basis))
    return lambda params: Derivatives(params @ basis, basis, curvature)


#: One baseline for every transition, or a dict by transition.
Baselines = BaselineName | Baseline | Mapping[Any, BaselineName | Baseline | str]


def read_sources(baseline: object, names: list[str]) -> dict[str, str]:
    """For each transition whose baseline is given as another's name, that name."""
    if not isinstance(baseline, Mapping):
        return {}
    sources = {
        name: given for name, given in baseline.items() if isinstance(given, str) and given in names
    }
    for name, source in sources.items():
        if source in sources:
            raise ValueError(
                f"The baseline of {name} is proportional to that of {source}, which must then have "
                "one of its own."
            )
    return sources


def read_baselines(
    baseline: str | Baseline | Mapping[str, str | Baseline], names: list[str], default: str
) -> dict[str, Baseline]:
    """The baseline of each transition. One that a dict leaves out has the ``default``."""
    if not isinstance(baseline, Mapping):
        return dict.fromkeys(names, make_baseline(baseline))
    for name in baseline:
        check_choice("A key of baseline", name, names)
    sources = read_sources(baseline, names)
    baselines = {}
    for name in names:
        owner = sources.get(name, name)
        baselines[name] = make_baseline(baseline.get(owner, default))
    return baselines


def lifted_above_zero(values: Floats, negative: float) -> Floats:
    """A hazard that touches 0 is lifted just above it, and one well below 0 becomes ``negative``.

    A path through such a point has no weight in a sum, but that weight still has a slope.
    """
    return np.where(values > -1e-7, np.maximum(values, 1e-12), negative)
