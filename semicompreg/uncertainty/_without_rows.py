"""What a fit keeps of its Cox baselines, and of their errors, once its rows are gone."""

from collections.abc import Mapping

import numpy as np

from semicompreg._util._types import Floats, Saved
from semicompreg.fitting._jump_errors import Edges, joined_errors
from semicompreg.fitting._specification import Specification
from semicompreg.fitting._spread_steps import SpreadSteps, spread_steps
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood._blocks import FRAILTY_BLOCK
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._transition import Transition
from semicompreg.uncertainty._forecaster import Forecaster


def steps_to_keep(
    steps: Mapping[StepsKey, Steps], runs: Edges, bare: Specification[Equation]
) -> dict[StepsKey, SpreadSteps]:
    """Each baseline with these runs of jumps spread out, within the ``bare`` model's times."""
    spread = {}
    for key, edges in runs.items():
        windows = [
            transition.window
            for k, transition in enumerate(bare.transitions)
            if isinstance(transition, Transition) and transition.owner(k) == key[0]
        ]
        first = min(window.first for window in windows)
        last = max(window.last for window in windows)
        spread[key] = spread_steps(steps[key], edges, first, last)
    return spread


def jump_errors_to_keep(
    forecaster: Forecaster,
    runs: Edges,
    spread: Mapping[StepsKey, SpreadSteps],
    bare: Specification[Equation],
) -> Saved:
    """The errors of the steps that these runs of jumps become, in the ``bare`` model's terms."""
    fit = forecaster.fit
    if fit.spec.has_data:
        errors = forecaster.jump_influences().for_saving(runs)
    else:
        errors = joined_errors(forecaster.jump_errors(runs.keys()), fit.estimate.steps, runs)
    change = _change_of_working(fit.spec, bare, fit.estimate.params)
    return {
        "pooled": errors.in_other_parameters(change)._asdict(),
        "parts": {key: baseline.edges for key, baseline in spread.items()},
        "tenths": {key: baseline.tenths for key, baseline in spread.items()},
    }


def _change_of_working(
    before: Specification[Equation], after: Specification[Equation], params: Floats
) -> Floats:
    """The derivatives of the earlier working parameters in the later. Theta's is the same in both.

    They differ where a baseline is scaled by its window, which was rounded.
    """
    size = before.coordinates.blocks[FRAILTY_BLOCK].start
    earlier, later = (
        spec.coordinates.pull_back(spec.working(params))[:size, :size] for spec in (before, after)
    )
    change = np.eye(len(params))
    change[:size, :size] = np.linalg.solve(later, earlier).T
    return change
