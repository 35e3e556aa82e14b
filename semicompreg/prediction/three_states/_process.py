"""The illness-death process of some rows, given their history, with the frailty integrated out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._states import H1, H2, H3
from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._quadrature import ByRows
from semicompreg.prediction._request import read_frailty


class History(NamedTuple):
    """What is known at ``start``."""

    start: float
    ill: bool
    #: When the illness began. For the healthy, the onset that h3 is reported for.
    onset: float
    #: The time at which the frailty has its stated distribution.
    entry: float
    #: Its value, if the prediction is conditional on it.
    frailty: float | None

    def past(
        self, markov: bool, exits: Sequence[int]
    ) -> tuple[int, list[tuple[int, float, float]]]:
        """The number of moves since ``entry``, and the spells as (transition, start, stop).

        ``exits`` are the transitions out of the healthy state.
        """
        if not self.ill:
            return 0, [(k, self.entry, self.start) for k in exits]
        spells = [(k, self.entry, self.onset) for k in exits]
        clock_zero = 0.0 if markov else self.onset
        spells.append((H3, max(self.entry, self.onset) - clock_zero, self.start - clock_zero))
        return int(self.onset >= self.entry), spells


#: For each spell at risk: the transition, and its cumulative hazard as basis functions x nodes.
Exposure = list[tuple[int, Floats]]


class Process:
    """Every probability is a ratio M(m0 + m, A0 + A) / M(m0, A0), with (m0, A0) the history."""

    #: The transitions out of the healthy state.
    exits: tuple[int, ...] = (H1, H2)
    #: The number of any curve that has the odds of never falling ill.
    odds_of_cure: int | None = None

    def __init__(
        self,
        curves: list[Curve],
        *,
        distribution: Frailty | None,
        theta: float,
        markov: bool,
        history: History,
        last_time: float,
    ) -> None:
        self.curves = curves
        self.markov = markov
        self.history = history
        self.rows = len(curves[0].linear)
        self._coefficients = [curve.coefficients for curve in curves]
        self._distribution = distribution if theta and history.frailty is None else None
        self._theta = theta
        #: The end of the data, or the start if that is later.
        self.reach = max(last_time, history.start)
        self._additive = any(curve.added.size for curve in curves)
        self._pasts: dict[bool, tuple[int, Floats]] = {}

    @staticmethod
    def read_frailty(frailty: object, distribution: Frailty | None) -> float | None:
        return read_frailty(frailty)

    @property
    def is_conditional(self) -> bool:
        return self._distribution is None

    def _log_moment(self, count: int, cumulative: Floats) -> Floats:
        if self._additive:  # a hazard at 0 can round below it
            cumulative = np.maximum(cumulative, 0.0)
        if self._distribution is not None:
            return self._distribution.log_value(count, cumulative, self._theta)
        frailty = self.history.frailty or 1.0
        return count * np.log(frailty) - frailty * cumulative

    def _healthy(self, start: Floats | float, stop: Floats | float) -> Exposure:
        return [(k, self.curves[k].cumulative(start, stop)) for k in self.exits]

    def _ill(self, onset: Floats | float, since: Floats | float, until: Floats | float) -> Exposure:
        """The exposure to h3 between two durations of illness."""
        shift = onset if self.markov else 0.0
        return [(H3, self.curves[H3].cumulative(shift + since, shift + until, onset))]

    def _total(self, exposure: Exposure) -> ByRows:
        """The sum over the spells, at a frailty of 1."""
        coefficients = np.hstack([self._coefficients[k] for k, _ in exposure])
        basis = np.vstack([values for _, values in exposure])
        return lambda rows: coefficients[rows] @ basis

    def _rate(self, k: int, times: Floats) -> ByRows:
        """The hazard of a transition other than h3, without the frailty."""
        return self._total([(k, self.curves[k].rate(times))])

    def _past_exposure(self, ill: bool) -> tuple[int, Exposure]:
        """The number of moves and the exposure, from ``entry`` to the start.

        They are those of someone healthy at the start, or ill at the later of it and the onset.
        """
        history = self.history._replace(ill=ill)
        moves, spells = history.past(self.markov, self.exits)
        exposure = [
            (k, self.curves[k].cumulative(start, stop, history.onset)) for k, start, stop in spells
        ]
        return moves, exposure

    def _past(self, ill: bool) -> tuple[int, Floats]:
        """(m0, A0), which are 0 if the frailty is known."""
        if ill not in self._pasts:
            self._pasts[ill] = self._find_past(ill)
        return self._pasts[ill]

    def _find_past(self, ill: bool) -> tuple[int, Floats]:
        if self._distribution is None or (not ill and self.history.start == self.history.entry):
            return 0, np.zeros((self.rows, 1))
        moves, exposure = self._past_exposure(ill)
        past = self._total(exposure)(slice(None))
        if self._additive and past.min() < -0.01:  # more than a binding constraint's wobble
            raise DataError(
                "The additive effects give these covariates a negative cumulative hazard before "
                "start, so the frailty then has no distribution. Pass frailty=1.0."
            )
        return moves, np.maximum(past, 0.0)

    def check_past(self) -> None:
        """Refuse rows whose history leaves the frailty without a distribution."""
        self._past(self.history.ill)

    def _log_ratio(self, exposure: Exposure, events: int, ill: bool = False) -> ByRows:
        """log M(m0 + events, A0 + A) - log M(m0, A0), where A is the total of the exposure."""
        count, past = self._past(ill)
        total = self._total(exposure)
        known = self._log_moment(count, past)
        return lambda rows: self._log_moment(count + events, total(rows) + past[rows]) - known[rows]

    def _density(self, k: int, times: Floats, exposure: Exposure) -> ByRows:
        """The density of a move by transition k at these times, with no other in the exposure."""
        rate = self._rate(k, times)
        log_ratio = self._log_ratio(exposure, events=1)
        return lambda rows: rate(rows) * np.exp(log_ratio(rows))

    def _staying(self, times: Floats, ill: bool) -> Exposure:
        start, onset = self.history.start, self.history.onset
        if not ill:
            return self._healthy(start, times)
        return self._ill(onset, max(start - onset, 0.0), times - onset)

    def log_staying(self, times: Floats, ill: bool) -> ByRows:
        """The log probability of no transition from the healthy state, or from the ill one."""
        return self._log_ratio(self._staying(times, ill), events=0, ill=ill)

    def leaving(self, k: int, times: Floats) -> ByRows:
        """The density of leaving the healthy state by transition k."""
        return self._density(k, times, self._healthy(self.history.start, times))

    def ill_for(self, onsets: Floats, durations: Floats) -> ByRows:
        """The density of falling ill at each onset, and being alive that much later."""
        exposure = self._healthy(self.history.start, onsets) + self._ill(onsets, 0.0, durations)
        return self._density(H1, onsets, exposure)

    def hazard(self, k: int, times: Floats) -> ByRows:
        """The hazard of those still at risk: that at a frailty of 1, times their mean frailty."""
        onset = self.history.onset
        ill = k == H3
        clock = np.maximum(times - onset, 0.0) if ill and not self.markov else times
        rate = self._total([(k, self.curves[k].rate(clock, onset))])
        return self._marginal(k, rate, self._staying(times, ill), events=0, ill=ill)

    def _marginal(
        self, k: int, rate: ByRows, exposure: Exposure, *, events: int, ill: bool
    ) -> ByRows:
        """The ``rate`` of transition k, averaged over those with this exposure and these events."""
        if self._distribution is None:
            return lambda rows: rate(rows) * (self.history.frailty or 1.0)
        with_event = self._log_ratio(exposure, events + 1, ill)
        without = self._log_ratio(exposure, events, ill)
        return lambda rows: rate(rows) * np.exp(with_event(rows) - without(rows))

    def conditional_cumulative(self, k: int, times: Floats) -> Floats:
        exposure = [(k, self.curves[k].cumulative(self.history.start, times))]
        return self._total(exposure)(slice(None)) * (self.history.frailty or 1.0)
