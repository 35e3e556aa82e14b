"""The order of the parameters, which come in named blocks.

Each transition has a block, with its baseline and then its coefficients. Any blocks that belong to
no transition follow. The frailty's come last: its loadings or its second variance, and then theta.
So the model without a frailty has the same parameters but the last, and shares their values.
"""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty

#: The names of the frailty's two blocks.
FRAILTY_BLOCK, THETA_BLOCK = "frailty", "theta"
#: The place of theta, in a model that has a frailty. In working terms it is log(1 + theta).
THETA = -1
#: The variance of the subjects' own frailty, beside that of their groups.
SUBJECT = "log_theta_subject"


class FreeParameter(NamedTuple):
    """A parameter that belongs to no transition. Its start and its bounds are in working terms."""

    name: str
    start: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    #: For a variance, whose it is. Its working value is then log(1 + theta).
    distribution: Frailty | None = None

    @classmethod
    def loading(cls, transition: str) -> "FreeParameter":
        """The fit stops at either bound, and reports the loading as infinite."""
        return cls(f"{transition}.loading", start=1.0, lower=-10.0, upper=10.0)

    @classmethod
    def of_subjects(cls, distribution: Frailty) -> "FreeParameter":
        return cls(
            SUBJECT,
            start=float(np.log1p(0.5)),
            lower=0.0,
            upper=float(np.log1p(distribution.max_theta)),
            distribution=distribution,
        )


def with_theta(parameters: Floats, value: float) -> Floats:
    """The parameters of the model without a frailty, followed by this value for theta."""
    return np.append(parameters, value)


def without_theta(parameters: Floats) -> Floats:
    return parameters[:THETA]
