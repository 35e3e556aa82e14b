"""One prediction at many values of the parameters, such as a posterior's draws.

The rules of integration are chosen once, and for a mean a few landmarks stand for all the rows. No
error is controlled here, so the caller checks some of the values against their own predictions.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._machine import blockwise
from semicompreg._util._progress import step_done
from semicompreg._util._types import Column, Floats, Ints
from semicompreg.prediction._hazard_job import SolvedQuestion
from semicompreg.prediction._landmarks import Landmarks
from semicompreg.prediction._population import Population
from semicompreg.prediction._predictor import CovariateRows, Predictor, stack
from semicompreg.prediction._question import Question

#: The number of values of the parameters that show how the rows differ.
_SAMPLED = 12
#: The remoteness that is sought. Up to a hundred times as much may still pass the check.
_REMOTENESS = 5e-5
#: The most rows x landmarks, and rows x times, that are held at once.
_WEIGHTS, _CELLS = 20_000_000, 20_000


class RepeatedJob(NamedTuple):
    question: Question
    population: Population
    rows: CovariateRows
    #: From working parameters and rows.
    predictor_at: Callable[[Floats, CovariateRows], Predictor]

    @property
    def tolerance(self) -> float:
        """A share of the answers that is above the noise of their solver."""
        return self.question.tolerance

    def by_row(self, workings: Sequence[Floats]) -> Iterator[Floats]:
        """For each of the ``workings``, the answers as rows x times x quantities."""
        return self._answers(self.rows, workings)

    def means(
        self, workings: Sequence[Floats], weights: Column | None, resampled: Sequence[Floats | None]
    ) -> Iterator[Floats]:
        """The same as means over the rows, each with its factors for the units' weights."""
        rows, of_rows = self._landmarks(workings)
        answers = self._answers(self.rows.take(rows), workings)
        for values, factors in zip(answers, resampled, strict=True):
            shares = self.population._replace(resampled=factors).weights(weights)
            shares = np.ones(len(self.population.index)) if shares is None else shares
            yield np.tensordot(of_rows(shares / shares.sum()), values, 1)

    def _landmarks(self, workings: Sequence[Floats]) -> tuple[Ints, Callable[[Floats], Floats]]:
        """The rows to solve, and a function from the shares of all the rows to theirs."""
        sampled = workings[:: max(len(workings) // _SAMPLED, 1)]
        predictors = [self.predictor_at(working, self.rows) for working in sampled]
        inverse, places = predictors[0].inverse, [predictor.places() for predictor in predictors]
        distinct = np.unique(inverse, return_index=True)[1]
        # Two rows are as far apart as their linear predictors are, on average over the parameters.
        coordinates = np.hstack([place.coordinates for place in places]) / np.sqrt(len(places))
        landmarks = Landmarks(places[0]._replace(coordinates=coordinates))
        count = landmarks.count_for(_REMOTENESS)
        if landmarks.remoteness[count] > 100 * _REMOTENESS or count * len(distinct) > _WEIGHTS:
            return distinct, lambda shares: np.bincount(inverse, shares)
        weights = landmarks.weights(count)
        return distinct[
            landmarks.rows(count)
        ], lambda shares: np.bincount(inverse, shares) @ weights

    def _answers(self, rows: CovariateRows, workings: Sequence[Floats]) -> Iterator[Floats]:
        times, order = np.unique(self.question.times, return_inverse=True)
        size = max(_CELLS // len(times), 1)
        with blockwise():
            centre = self.predictor_at(np.median(workings, axis=0), rows)
            evaluate = SolvedQuestion(self.question, centre, trial=None).arithmetic.evaluate
            for working in workings:
                predictor = self.predictor_at(working, rows)
                parts = [
                    evaluate(
                        [c.take(slice(j, j + size)) for c in predictor.curves], predictor.theta
                    )
                    for j in range(0, predictor.size, size)
                ]
                step_done()
                yield np.concatenate([stack(part) for part in parts])[predictor.inverse][:, order]
