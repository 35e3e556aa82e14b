"""Which solver of illness and death serves which baselines."""

from collections.abc import Callable
from typing import Any

from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._estimands import Estimand, ExpectedTime
from semicompreg.prediction._solver import Solver
from semicompreg.prediction.three_states._process import History, Process
from semicompreg.prediction.three_states._solver import ThreeStateSolver
from semicompreg.prediction.three_states._stepped_solver import SteppedThreeStateSolver


def three_state_solver(
    probes: list[Curve],
    theta: float,
    times: Floats,
    *,
    estimand: Estimand,
    process_of: Callable[[list[Curve], Any], Process],
    has_jumps: bool,
    distribution: Frailty | None,
    markov: bool,
    history: History,
) -> Solver:
    """Sums over the jumps of Cox baselines, or else integrals of the process."""
    if has_jumps:
        return SteppedThreeStateSolver(
            probes,
            distribution=distribution,
            markov=markov,
            history=history,
            times=times,
            gives_times=isinstance(estimand, ExpectedTime),
        )
    return ThreeStateSolver(process_of, process_of(probes, theta), times)
