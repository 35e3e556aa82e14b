"""The process of someone who may be cured: a mixture, whose weights follow their history."""

from typing import Any

import numpy as np

from semicompreg._states import H1, H2
from semicompreg._util._types import Floats
from semicompreg.models.illness_death.cure import CURE
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._quadrature import ByRows
from semicompreg.prediction.three_states._process import Exposure, Process


class CureProcess(Process):
    odds_of_cure = CURE

    def __init__(self, curves: list[Curve], **known: Any) -> None:
        super().__init__(curves[:CURE], **known)
        odds = curves[CURE]
        self._log_odds = np.log(odds.coefficients @ odds.rate(np.ones(1)))

    @property
    def is_conditional(self) -> bool:
        return False

    def _log_sum(self, exposure: Exposure, events: int, cured_too: bool) -> ByRows:
        """The log likelihood of the healthy past and then this exposure, up to a constant.

        ``cured_too`` says whether the cured could have had these events.
        """
        exposure = self._past_exposure(ill=False)[1] + exposure
        whole = self._total([(k, self._beside(basis, exposure)) for k, basis in exposure])
        if not cured_too:
            return lambda rows: self._log_moment(events, whole(rows))
        spared = self._total(
            [(k, self._beside(basis, exposure)) for k, basis in exposure if k != H1]
        )
        return lambda rows: np.logaddexp(
            self._log_moment(events, whole(rows)),
            self._log_moment(events, spared(rows)) + self._log_odds[rows],
        )

    @staticmethod
    def _beside(basis: Floats, exposure: Exposure) -> Floats:
        """The past is the same at each node of the exposure to come."""
        return np.broadcast_to(basis, (len(basis), exposure[-1][1].shape[1]))

    def _healthy_ratio(self, exposure: Exposure, events: int, cured_too: bool) -> ByRows:
        after = self._log_sum(exposure, events, cured_too)
        before = self._log_sum([], events=0, cured_too=True)(slice(None))
        return lambda rows: after(rows) - before[rows]

    def log_staying(self, times: Floats, ill: bool) -> ByRows:
        if ill:
            return super().log_staying(times, ill)
        return self._healthy_ratio(self._staying(times, ill), events=0, cured_too=True)

    def _density(self, k: int, times: Floats, exposure: Exposure) -> ByRows:
        rate = self._rate(k, times)
        log_ratio = self._healthy_ratio(exposure, events=1, cured_too=k == H2)
        return lambda rows: rate(rows) * np.exp(log_ratio(rows))

    def _marginal(
        self, k: int, rate: ByRows, exposure: Exposure, *, events: int, ill: bool
    ) -> ByRows:
        if ill:
            return super()._marginal(k, rate, exposure, events=events, ill=ill)
        with_event = self._log_sum(exposure, events + 1, cured_too=k == H2)
        without = self._log_sum(exposure, events, cured_too=True)
        return lambda rows: rate(rows) * np.exp(with_event(rows) - without(rows))
