"""Baselines on which the covariates act by stretching time."""

from dataclasses import dataclass
from typing import Literal

from semicompreg._util._exceptions import check_choice
from semicompreg.hazards._base import Baseline, Hazard, Window
from semicompreg.hazards.accelerated._gamma_family import GammaHazard, GeneralisedGammaHazard
from semicompreg.hazards.accelerated._hazard import (
    AcceleratedHazard,
)
from semicompreg.hazards.accelerated._standard import ExtremeValue, Logistic, Normal

Distribution = Literal["weibull", "lognormal", "loglogistic", "gamma", "gengamma"]
_TITLES = {
    "weibull": "Weibull",
    "lognormal": "log-normal",
    "loglogistic": "log-logistic",
    "gamma": "gamma",
    "gengamma": "generalised gamma",
}


@dataclass(frozen=True)
class AFT(Baseline):
    """An accelerated failure time: log T = Intercept + x'b + sigma W.

    exp(b) is a time ratio, and a positive b protects. A frailty still multiplies the hazard.

    Parameters
    ----------
    distribution : {"weibull", "lognormal", "loglogistic", "gamma", "gengamma"}
        That of T. Each has ``Intercept`` and ``log_sigma``, and the last also has ``Q``: 0 for the
        log-normal, 1 for the Weibull and sigma for the gamma. All but the first can be given to
        ``baseline=`` by name.
    """

    distribution: Distribution
    _name = "aft"
    _advice_on_a_boundary = "Give it a distribution with fewer parameters, or another baseline."

    def __post_init__(self) -> None:
        check_choice("The distribution of AFT", self.distribution, _TITLES)

    @classmethod
    def _by_name(cls) -> dict[str, dict[str, object]]:
        # "weibull" alone has proportional hazards.
        return {name: {"distribution": name} for name in _TITLES if name != "weibull"}

    def _hazard(self, window: Window) -> Hazard:
        if self.distribution == "gengamma":
            return GeneralisedGammaHazard(window)
        if self.distribution == "gamma":
            return GammaHazard(window)
        standard = {"weibull": ExtremeValue(), "lognormal": Normal(), "loglogistic": Logistic()}
        return AcceleratedHazard(standard[self.distribution], window)

    @property
    def _has_a_heavy_tail(self) -> bool:
        """Whether its cumulative hazard can grow more slowly than any power of time."""
        return self.distribution not in ("weibull", "gamma")

    def _describe(self) -> str:
        return f"{_TITLES[self.distribution]}, with accelerated time"

    def _contains(self, other: Baseline) -> bool:
        """A Weibull hazard is the same model whether covariates multiply it or stretch its time."""
        theirs = other.distribution if isinstance(other, AFT) else other._name
        special = {
            "weibull": ["exponential"],
            "gamma": ["exponential"],
            "gengamma": ["exponential", "weibull", "lognormal", "gamma"],
        }
        return theirs in [self.distribution, *special.get(self.distribution, [])]
