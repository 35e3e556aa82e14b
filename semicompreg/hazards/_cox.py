"""The unspecified baseline of Cox's model, and the step function that a fit makes of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._util._exceptions import check_choice
from semicompreg._util._ranges import runs_of_equals
from semicompreg._util._types import Derivatives, Evaluator, Floats, Ints
from semicompreg.hazards._base import Baseline, Hazard, Window, linear, no_curvature
from semicompreg.hazards._knots import NOISE


@dataclass(frozen=True)
class Cox(Baseline):
    """A baseline that is left unspecified. Its estimate has a jump at each event time.

    The jumps are not among the ``params``, but every standard error allows for them.

    Parameters
    ----------
    ties : {"efron", "breslow"}, optional
        The rule for events at one time. By default it is Efron's without a frailty, and Breslow's
        with one, since only that has a full likelihood.
    """

    ties: Literal["efron", "breslow"] | None = None

    _name = "cox"

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, [None, "efron", "breslow"])

    def _for_frailty(self, frailty: str | None) -> Self:
        features = in_use({Feature.EFRON: self.ties == "efron", Feature.FRAILTY: frailty})
        check_together(features, called={Feature.FRAILTY: f"frailty={frailty!r}"})
        return replace(self, ties=self.ties or ("breslow" if frailty else "efron"))

    def _hazard(self, window: Window) -> Hazard:
        return Unspecified(self.ties == "efron")

    def _describe(self) -> str:
        return f"unspecified (Cox), with {str(self.ties).capitalize()}'s rule for ties"

    def _contains(self, other: Baseline) -> bool:
        return other == self


class Unspecified(Hazard):
    """A baseline without parameters, whose jumps the likelihood finds for itself."""

    has_jumps = True

    def __init__(self, efron: bool) -> None:
        self.names = []
        self.level = np.empty(0)
        self.efron = efron

    def at(self, times: Floats) -> Evaluator:
        """0, so that an intensity gives the log relative risk."""
        return linear(np.empty((0, len(times))))


def count_reached(event_times: Floats, times: Floats) -> Ints:
    """How many of the sorted event times are at or before each time, allowing for rounding."""
    latest = with_rounding(times, event_times)
    if times.ndim > 1 or len(times) < 2000:
        return np.searchsorted(event_times, latest, side="right")
    # A search for times in order is so much quicker that it pays to sort them.
    order = np.argsort(latest)
    counts = np.empty(len(times), dtype=np.intp)
    counts[order] = np.searchsorted(event_times, latest[order], side="right")
    return counts


def with_rounding(times: Floats, event_times: Floats) -> Floats:
    """The latest value that is the same time as each of these. Only 0 itself is 0."""
    return times * (1 + NOISE) + (times > 0) * (1e-13 * event_times[-1:].sum())


class Steps(NamedTuple):
    """An estimated cumulative hazard, at the transition's mean covariates and a frailty of 1."""

    times: Floats
    sizes: Floats

    def mean_times(self, edges: Floats) -> Floats:
        """Between each two edges, the mean time of the jumps by their size; or else the middle."""
        reached = count_reached(self.times, edges)
        inside = slice(reached[0], reached[-1])
        cell = np.repeat(np.arange(len(edges) - 1), np.diff(reached))
        times, sizes = self.times[inside], self.sizes[inside]
        mass = np.bincount(cell, sizes, len(edges) - 1)
        moment = np.bincount(cell, sizes * times, len(edges) - 1)
        return np.where(mass > 0, moment / mass, (edges[1:] + edges[:-1]) / 2)


#: The numbers of the transition and of the stratum that some steps belong to.
StepsKey = tuple[int, int]


class Stepped(Hazard):
    """The steps as they are, in runs of consecutive jumps. They have only a cumulative hazard.

    There is a parameter for each run, which is 0 at the estimate and adds to the logarithms of its
    jumps. A prediction's derivatives in these carry the baseline's uncertainty.
    """

    has_jumps = True

    def __init__(self, steps: Steps, runs: Ints | None = None) -> None:
        """``runs`` has the position at which each begins, and then the number of jumps."""
        self.steps = steps
        self.runs = np.array([0, len(steps.times)]) if runs is None else runs
        self.names = [f"run_{j + 1}" for j in range(len(self.runs) - 1)]
        self.level = np.ones(len(self.names))
        self._totals = np.append(0.0, np.cumsum(steps.sizes))

    def _running(self, params: Floats) -> Floats:
        """0, and then the cumulative hazard after each jump."""
        if not params.any():
            return self._totals
        factors = np.repeat(np.exp(params), np.diff(self.runs))
        return np.append(0.0, np.cumsum(self.steps.sizes * factors))

    def scaled(self, factors: Floats) -> "Stepped":
        return Stepped(self.steps._replace(sizes=self.steps.sizes * factors), self.runs)

    def _ends(self, running: Floats, start: Floats, stop: Floats) -> tuple[Floats, Floats]:
        """The cumulative hazard at the starts and at the stops."""
        times = self.steps.times
        starts, repeats = runs_of_equals(start)  # many spans share their start
        reached = np.searchsorted(times, with_rounding(stop, times), side="right")
        return running[count_reached(times, starts)].repeat(repeats), running[reached]

    def integral(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        lower, upper = self._ends(self._running(params), start, stop)
        return upper - lower

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        def evaluate(params: Floats) -> Derivatives:
            running = self._running(params)
            lower, upper = self._ends(running, start, stop)
            edges = running[self.runs, None]
            parts = np.minimum(upper, edges[1:])
            parts -= np.maximum(lower, edges[:-1])
            np.maximum(parts, 0.0, out=parts)
            return Derivatives(upper - lower, parts, lambda weights: np.diag(parts @ weights))

        return evaluate


class Spread(Hazard):
    """Each jump spread evenly over the time since the last one, for drawing times without ties."""

    def __init__(self, steps: Steps, first: float) -> None:
        """No one was at risk before ``first``."""
        self.steps, self.first = steps, first
        self.names = ["level"]
        self.level = np.ones(1)
        self._edges = np.append(min(first, steps.times[0] * (1 - NOISE)), steps.times)
        self._totals = np.append(0.0, np.cumsum(steps.sizes))

    def scaled(self, factors: Floats) -> "Spread":
        return Spread(self.steps._replace(sizes=self.steps.sizes * factors), self.first)

    def at(self, times: Floats) -> Evaluator:
        rates = np.pad(np.diff(self._totals) / np.diff(self._edges), 1)
        with np.errstate(divide="ignore"):
            log_rate = np.log(rates[np.searchsorted(self._edges, times)])
        ones = np.ones((1, len(times)))
        return lambda params: Derivatives(log_rate + params, ones, no_curvature(1))

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        lower = np.interp(start, self._edges, self._totals)
        upper = np.interp(stop, self._edges, self._totals)

        def evaluate(params: Floats) -> Derivatives:
            value = (upper - lower) * np.exp(params)
            return Derivatives(value, value[None], lambda weights: np.diag([value @ weights]))

        return evaluate


def asks_for_cox(baseline: object) -> bool:
    """Whether ``baseline=``, as the user gave it, has a Cox baseline for any transition."""
    given = baseline.values() if isinstance(baseline, Mapping) else [baseline]
    return any(isinstance(form, Cox) or form == "cox" for form in given)
