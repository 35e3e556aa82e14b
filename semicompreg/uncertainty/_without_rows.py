"""The errors of Cox baselines that a fit keeps once its rows are gone."""

import numpy as np

from semicompreg._util._types import Floats, Saved
from semicompreg.fitting._jump_errors import Edges, joined_errors
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._blocks import FRAILTY_BLOCK
from semicompreg.likelihood._equation import Equation
from semicompreg.uncertainty._forecaster import Forecaster


def jump_errors_to_keep(
    forecaster: Forecaster, runs: Edges, bare: Specification[Equation]
) -> Saved:
    """The errors of the steps that these runs of jumps become, in the ``bare`` model's terms."""
    fit = forecaster.fit
    if fit.spec.has_data:
        errors = forecaster.jump_influences().for_saving(runs)
    else:
        errors = joined_errors(forecaster.jump_errors(runs.keys()), fit.estimate.steps, runs)
    change = _change_of_working(fit.spec, bare, fit.estimate.params)
    return errors.in_other_parameters(change)._asdict()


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
