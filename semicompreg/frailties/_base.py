"""What every frailty law provides."""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any, ClassVar, NamedTuple

from semicompreg._discovery import named_subclasses
from semicompreg._exceptions import check_choice
from semicompreg._types import Floats, Ints


class LogMoment(NamedTuple):
    """log M(m, A) = log E[u**m exp(-u A)], and its derivatives in A and theta."""

    value: Floats
    by_a: Floats
    by_a_a: Floats
    by_theta: Floats
    by_a_theta: Floats
    by_theta_theta: Floats


class Frailty(ABC):
    """The law of the multiplicative frailty u, which is 1 where its variance theta is 0."""

    _name: ClassVar[str]
    title: ClassVar[str]
    #: What theta measures, in words for the summary.
    meaning: ClassVar[str] = "variance of the frailty, whose mean is 1"
    #: The fit stops here, and reports theta as infinite.
    max_theta: ClassVar[float] = 1e12

    @abstractmethod
    def log_moment(self, count: Ints, cumulative: Floats, theta: float) -> LogMoment:
        """For paths with m = ``count`` transitions and cumulative hazard A.

        It must be accurate down to theta = 0 inclusive, where the fit tests the boundary.
        """


@cache
def _laws() -> dict[str, type[Frailty]]:
    return named_subclasses(Frailty, __package__)


def make_frailty(name: Any) -> Frailty | None:
    check_choice("frailty", name, [None, *sorted(_laws())])
    return None if name is None else _laws()[name]()
