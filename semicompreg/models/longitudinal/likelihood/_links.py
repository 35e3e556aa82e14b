"""From a linear predictor to a probability, with its complement exact in both tails."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from semicompreg._util._types import Floats


class Chance(NamedTuple):
    yes: Floats
    no: Floats
    #: The first and second derivatives of ``yes``.
    slope: Floats
    bend: Floats

    def of(self, happened: Floats) -> "Chance":
        """The chance of what happened, whichever that was."""
        sign = 2.0 * happened - 1
        yes, no = np.where(happened, self.yes, self.no), np.where(happened, self.no, self.yes)
        return Chance(yes, no, sign * self.slope, sign * self.bend)


class LinkFunction(NamedTuple):
    chance: Callable[[Floats], Chance]
    of_probability: Callable[[Floats], Floats]
    #: What exp(coefficient) is, and its abbreviation.
    measure: str
    label: str


def _logit(x: Floats) -> Chance:
    odds = np.exp(np.minimum(x, 700))
    no = 1 / (1 + odds)
    yes = odds * no
    return Chance(yes, no, yes * no, yes * no * (no - yes))


def _cloglog(x: Floats) -> Chance:
    hazard = np.exp(np.minimum(x, 6.5))
    no = np.exp(-hazard)
    return Chance(-np.expm1(-hazard), no, hazard * no, hazard * no * (1 - hazard))


def _probit(x: Floats) -> Chance:
    density = np.exp(-x * x / 2) / np.sqrt(2 * np.pi)
    return Chance(special.ndtr(x), special.ndtr(-x), density, -x * density)


def _log(x: Floats) -> Chance:
    yes = np.exp(np.where(x > 0, np.nan, x))
    return Chance(yes, -np.expm1(x), yes, yes)


LINKS = {
    "logit": LinkFunction(_logit, special.logit, "odds ratio", "OR"),
    "cloglog": LinkFunction(_cloglog, lambda p: np.log(-np.log1p(-p)), "hazard ratio", "HR"),
    "probit": LinkFunction(_probit, special.ndtri, "exp(coef)", "exp"),
    "log": LinkFunction(_log, np.log, "risk ratio", "RR"),
}
