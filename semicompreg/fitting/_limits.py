"""How large a fit may be. These are checked before anything of that size is made."""

from collections.abc import Sequence

from semicompreg._util._exceptions import DataError
from semicompreg.likelihood._transition import Transition

MAX_PARAMETERS = 10_000
#: For the methods that hold all the quadrature nodes at once.
MAX_NODES = 50_000_000
#: The error allowed in the quadrature, for each subject on average.
QUADRATURE_ERROR = 1e-7
#: How often a rule may be doubled.
MAX_LEVEL = 4


def check_parameters(transitions: Sequence[Transition]) -> None:
    count = sum(transition.size for transition in transitions)
    if count > MAX_PARAMETERS:
        raise DataError(
            f"The model has {count:,} parameters, and the limit is {MAX_PARAMETERS:,}. Use fewer "
            "transitions, bands or terms."
        )


def check_nodes(count: int) -> None:
    if count > MAX_NODES:
        raise DataError(
            f"The integrals over unseen onsets need about {count:,} nodes, and the limit is "
            f"{MAX_NODES:,} for a method that holds them all at once. Each knot or cut within an "
            "interval adds some. Use fewer, or freq_weights=."
        )
