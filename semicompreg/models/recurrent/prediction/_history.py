"""What a person's past says about their frailty."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.frailties._compound import Compound
from semicompreg.models.recurrent.prediction._hazards import Exposure, Spans
from semicompreg.prediction._curves import Curve
from semicompreg.prediction.graph._frailty_nodes import Mixture, frailty_nodes


class EventHistory(NamedTuple):
    """What is known at ``start`` of someone who is alive then."""

    start: float
    #: When the frailty has its stated distribution, and since when events were counted.
    alive_since: float
    counted_since: float
    #: The number of those events; None if it is unknown.
    count: int | None
    #: On gap time, the length of each gap so far. The last is still going on.
    gaps: Floats | None
    #: The frailty, if it is known.
    frailty: float | None

    @property
    def events_clock(self) -> float:
        """The time on the events' clock at the start."""
        return self.start if self.gaps is None else float(self.gaps[-1])

    def spans(self, curves: list[Curve]) -> tuple[Spans, Spans]:
        """The times at which the person is known to have been at risk of events, and of death."""
        of_death = Spans.of_death(curves, np.array([self.alive_since]), np.array([self.start]))
        if self.gaps is not None:
            return Spans.of_events(curves, np.zeros(len(self.gaps)), self.gaps), of_death
        first = self.start if self.count is None else self.counted_since
        return Spans.of_events(curves, np.array([first]), np.array([self.start])), of_death


def variance_and_loading(theta: float | Compound) -> tuple[float, float]:
    if isinstance(theta, Compound):
        return theta.theta, theta.loadings[-1]
    return theta, 1.0


class Frailties:
    """The frailty of some rows given their past, at the nodes of a rule.

    Its arrays are rows x nodes.
    """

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
        self._past = past
        variance, loading = variance_and_loading(theta)
        of_events, of_death = (exposure.value.sum(axis=1) for exposure in past)
        count = history.count or 0
        if history.frailty is not None or distribution is None or variance == 0:
            mixture = Mixture.at(history.frailty or 1.0, len(ahead))
        elif isinstance(theta, Compound):
            fineness = 2 * max(int(np.ceil(abs(loading))), 1)
            mixture = frailty_nodes(
                distribution, variance, count, of_events, ahead + of_death, fineness
            )
            exposure = _power(mixture.frailties, loading) * of_death[:, None]
            mixture = mixture.given(np.exp(exposure.min(axis=1, keepdims=True) - exposure))
        else:
            mixture = frailty_nodes(distribution, variance, count, of_events + of_death, ahead, 1)
        self.weights = mixture.weights
        #: What the frailty multiplies each hazard by.
        self.in_events = mixture.frailties
        self.in_death = _power(mixture.frailties, loading)

    def mean(self, values: Floats, times: Floats | float = 1.0) -> Floats:
        """Rows x points: the mean over the frailty of ``times`` the values at each node."""
        return np.matmul((self.weights * times)[:, None], values)[:, 0]

    @cached_property
    def _past_slopes(self) -> list[tuple[Floats, Floats]]:
        factors = self.in_events, self.in_death
        return [
            (factor - (self.weights * factor).sum(axis=1, keepdims=True), past.slopes().sum(axis=1))
            for factor, past in zip(factors, self._past, strict=True)
        ]

    def through_the_past(self, answers: Floats) -> Floats:
        """The derivatives that the mean of the nodes' answers has through the nodes' weights."""
        of_events, of_death = (
            self.mean(answers, times=centred)[..., None] * slopes[:, None]
            for centred, slopes in self._past_slopes
        )
        return -of_events - of_death


def _power(frailties: Floats, loading: float) -> Floats:
    return np.exp(np.clip(loading * np.log(np.maximum(frailties, 1e-300)), -700, 200))


class AtNodes(NamedTuple):
    """An answer at each frailty, as rows x nodes x times."""

    values: Floats
    #: Gives the derivatives of their mean at fixed weights, as rows x times x parameters.
    slopes: Callable[[], Floats]
