"""From a linear predictor to a probability, with its complement exact in both tails."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from semicompreg._util._types import Floats


class Chance(NamedTuple):
    """The probability of an event and its complement, at some values of a linear predictor."""

    yes: Floats
    no: Floats
    #: The first and second derivatives of ``yes``.
    slope: Floats
    curvature: Floats

    def of(self, happened: Floats) -> "Chance":
        """The chance of what happened, whichever that was."""
        sign = 2.0 * happened - 1
        return Chance(
            yes=np.where(happened, self.yes, self.no),
            no=np.where(happened, self.no, self.yes),
            slope=sign * self.slope,
            curvature=sign * self.curvature,
        )


class LinkFunction(NamedTuple):
    chance: Callable[[Floats], Chance]
    of_probability: Callable[[Floats], Floats]
    #: What exp(coefficient) is, and its abbreviation.
    measure: str
    label: str


def _logit(linear: Floats) -> Chance:
    odds = np.exp(np.minimum(linear, 700))
    no = 1 / (1 + odds)
    yes = odds * no
    return Chance(yes=yes, no=no, slope=yes * no, curvature=yes * no * (no - yes))


def _cloglog(linear: Floats) -> Chance:
    hazard = np.exp(np.minimum(linear, 6.5))
    no = np.exp(-hazard)
    return Chance(
        yes=-np.expm1(-hazard), no=no, slope=hazard * no, curvature=hazard * no * (1 - hazard)
    )


def _probit(linear: Floats) -> Chance:
    density = np.exp(-linear * linear / 2) / np.sqrt(2 * np.pi)
    return Chance(
        yes=special.ndtr(linear),
        no=special.ndtr(-linear),
        slope=density,
        curvature=-linear * density,
    )


def _log(linear: Floats) -> Chance:
    yes = np.exp(np.where(linear > 0, np.nan, linear))
    return Chance(yes=yes, no=-np.expm1(linear), slope=yes, curvature=yes)


LINKS = {
    "logit": LinkFunction(_logit, special.logit, "odds ratio", "OR"),
    "cloglog": LinkFunction(_cloglog, lambda p: np.log(-np.log1p(-p)), "hazard ratio", "HR"),
    "probit": LinkFunction(_probit, special.ndtri, "exp(coef)", "exp"),
    "log": LinkFunction(_log, np.log, "risk ratio", "RR"),
}
