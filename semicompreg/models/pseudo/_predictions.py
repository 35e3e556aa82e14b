"""The modelled quantity at the model's own times."""

from collections.abc import Hashable, Iterator

import numpy as np

from semicompreg._util._types import Floats, Frame
from semicompreg.direct._predictions import CELLS, DirectPredictions
from semicompreg.fitter._predictions import FittedSteps
from semicompreg.models.pseudo._fitter import PseudoFitter
from semicompreg.prediction._answers import AnswerBlock
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Changes
from semicompreg.prediction._request import Request, read_grid

_OUT_OF_RANGE = (
    "Some predictions are NaN, since the link puts them below 0 or above their greatest possible "
    "value. For a probability, link='logit' keeps them in range."
)

NO_SCORES = (
    "Scores need a risk at every time, which a regression on pseudo-values does not give. Use "
    "FineGray, or a model of the hazards."
)


class PseudoPredictions(DirectPredictions[PseudoFitter]):
    def to_score(self, event: Hashable, ever: bool, start: object) -> tuple[Hashable, bool]:
        raise ValueError(NO_SCORES)

    def job(
        self,
        working: Floats,
        exog: Frame,
        request: Request,
        changes: Changes,
        steps: FittedSteps = None,
    ) -> Job:
        options, equation = self.fitter.options, self.fitter.equation
        self.check_request(request, [options["which"]])
        asked = equation.times if request.times is None else request.times
        times = read_grid(asked, options["start"], unlimited=False)
        place = np.abs(times[:, None] - equation.times).argmin(axis=1)
        if not np.allclose(times, equation.times[place], rtol=1e-9, atol=0):
            known = ", ".join(f"{time:g}" for time in equation.times)
            raise ValueError(f"This fit predicts only at its own times: {known}.")
        population = self.population(exog, changes)
        covariates = equation.whitened(population.matrices[0])
        chosen, count = np.unique(place), len(equation.times)
        label = equation.name if isinstance(options["event"], tuple) else options["event"]

        def blocks(gradient: bool) -> Iterator[AnswerBlock]:
            size = max(CELLS // (len(chosen) * len(working)), 1)
            for first in range(0, len(covariates), size):
                rows = slice(first, first + size)
                linear = working[chosen] + (covariates[rows] @ working[count:])[:, None]
                values = equation.unit * equation.link.inverse(linear)
                slopes = None
                if gradient:
                    slopes = np.zeros((*linear.shape, len(working)))
                    slopes[:, :, :count] = np.eye(count)[chosen]
                    slopes[:, :, count:] = covariates[rows, None]
                    steepness = equation.link.inverse_deriv(linear.ravel()).reshape(linear.shape)
                    slopes = (equation.unit * steepness[..., None] * slopes)[:, :, None]
                excess = np.maximum(-values, values - equation.ceiling[chosen])
                yield AnswerBlock(rows, [label], values[..., None], slopes, excess[..., None])

        return Job(
            population=population,
            inverse=np.arange(len(covariates)),
            times=equation.times[place],
            ceiling=equation.ceiling[place],
            blocks=blocks,
            gap_warning=_OUT_OF_RANGE,
        )
