"""What a person's past says about their frailty."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.frailties._compound import Compound
from semicompreg.models.recurrent.prediction._hazards import Exposure, HazardSpans
from semicompreg.prediction._curves import Curve
from semicompreg.prediction.graph._frailty_nodes import Mixture, frailty_nodes


class EventHistory(NamedTuple):
    """What is known at ``start`` of someone who is alive then."""

    start: float
    #: When the frailty has its stated distribution, and since when events were counted.
    alive_since: float
    counted_since: float
    #: The number of those events; None if it is unknown.
    n_events: int | None
    #: On gap time, the length of each gap so far. The last is still going on.
    gaps: Floats | None
    #: The frailty, if it is known.
    frailty: float | None

    @property
    def events_clock(self) -> float:
        """The time on the events' clock at the start."""
        return self.start if self.gaps is None else float(self.gaps[-1])

    def spans(self, curves: list[Curve]) -> tuple[HazardSpans, HazardSpans]:
        """The times at which the person is known to have been at risk of events, and of death."""
        start = np.array([self.start])
        of_death = HazardSpans.of_death(curves, np.array([self.alive_since]), start)
        if self.gaps is not None:
            return HazardSpans.of_events(curves, np.zeros(len(self.gaps)), self.gaps), of_death
        first = self.start if self.n_events is None else self.counted_since
        return HazardSpans.of_events(curves, np.array([first]), start), of_death


def variance_and_loading(theta: float | Compound) -> tuple[float, float]:
    if isinstance(theta, Compound):
        return theta.theta, theta.loadings[-1]
    return theta, 1.0


#: From a and b, to the mean over the frailty u of u**a (u**loading)**b times some quantity.
Tilted = Callable[[int, int], Floats]


class Answer(NamedTuple):
    """An answer for some rows, as rows x times."""

    tilted: Tilted
    #: Gives the derivatives of its mean at a fixed distribution of the frailty, on a last axis.
    slopes: Callable[[], Floats]


class FrailtyNodes(NamedTuple):
    """Rows x nodes: the weights of a rule, and what the frailty multiplies each hazard by."""

    weights: Floats
    in_events: Floats
    in_death: Floats

    def tilted(self, values: Floats) -> Tilted:
        """The means of values that are rows x nodes x points."""

        def mean(of_events: int, of_death: int) -> Floats:
            weights = self.weights * self.in_events**of_events * self.in_death**of_death
            return np.matmul(weights[:, None], values)[:, 0]

        return mean


class Frailties:
    """The frailty of some rows, given their past."""

    def __init__(
        self,
        history: EventHistory,
        distribution: Frailty | None,
        theta: float | Compound,
        *,
        past: tuple[Exposure, Exposure],
        ahead: Floats,
    ) -> None:
        """``ahead`` is each row's cumulative hazard to come, at a frailty of 1."""
        self._past, self._ahead = past, ahead
        self._variance, self._loading = variance_and_loading(theta)
        self._has_loading = isinstance(theta, Compound)
        self._count, self._known = history.n_events or 0, history.frailty
        self._distribution = distribution if history.frailty is None and self._variance else None

    @cached_property
    def nodes(self) -> FrailtyNodes:
        of_events, of_death = (exposure.value.sum(axis=1) for exposure in self._past)
        if self._distribution is None:
            mixture = Mixture.at(self._known or 1.0, len(self._ahead))
        elif self._has_loading:
            mixture = frailty_nodes(
                self._distribution,
                self._variance,
                moves=self._count,
                past=of_events,
                ahead=self._ahead + of_death,
                fineness=2 * max(int(np.ceil(abs(self._loading))), 1),
            )
            exposure = self._in_death(mixture.frailties) * of_death[:, None]
            mixture = mixture.given(np.exp(exposure.min(axis=1, keepdims=True) - exposure))
        else:
            mixture = frailty_nodes(
                self._distribution,
                self._variance,
                moves=self._count,
                past=of_events + of_death,
                ahead=self._ahead,
                fineness=1,
            )
        return FrailtyNodes(mixture.weights, mixture.frailties, self._in_death(mixture.frailties))

    def _in_death(self, frailties: Floats) -> Floats:
        return np.exp(np.clip(self._loading * np.log(np.maximum(frailties, 1e-300)), -700, 200))

    def staying(self, of_death: Floats, of_events: Floats | None = None) -> Tilted:
        """The chance of getting through these cumulative hazards, which are rows x points."""
        distribution = self._distribution
        if distribution is None or self._has_loading:
            nodes = self.nodes
            exponent = -nodes.in_death[..., None] * of_death[:, None]
            if of_events is not None:
                exponent -= nodes.in_events[..., None] * of_events[:, None]
            return nodes.tilted(np.exp(exponent, out=exponent))

        # Where both hazards have the frailty itself, each mean is a ratio of its moments.
        past = np.hstack([exposure.value for exposure in self._past]).sum(axis=1, keepdims=True)
        total = past + of_death + (0.0 if of_events is None else of_events)
        known = distribution.log_value(self._count, past, self._variance)

        @cache
        def mean(power: int) -> Floats:
            log_moment = distribution.log_value(self._count + power, total, self._variance)
            return np.exp(log_moment - known)

        return lambda of_events, of_death: mean(of_events + of_death)

    def through_the_past(self, answer: Tilted) -> Floats | float:
        """The derivatives that an answer has because the past shifts the frailty."""
        if self._distribution is None:
            return 0.0
        frailty = self.staying(np.zeros((len(self._ahead), 1)))
        total: Floats | float = 0.0
        for powers, past in zip([(1, 0), (0, 1)], self._past, strict=True):
            if past.value.any():
                covariance = answer(*powers) - frailty(*powers) * answer(0, 0)
                total = total - covariance[..., None] * past.slopes().sum(axis=1, keepdims=True)
        return total
