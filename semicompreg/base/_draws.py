"""Fits at drawn parameters, which can also predict all together."""

from collections.abc import Callable, Hashable
from typing import Any, Unpack

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import WarnOnce, quietly
from semicompreg._util._progress import showing_progress, step_done
from semicompreg._util._types import Column, Frame, Times
from semicompreg.inference._functions import Position
from semicompreg.prediction._job import Job
from semicompreg.prediction._prediction import with_level
from semicompreg.prediction._request import USUAL_QUANTITY, Conditions, Moment
from semicompreg.reporting._noted import notes_of, with_notes
from semicompreg.uncertainty._base import UsualFit
from semicompreg.uncertainty._forecaster import Asked, Scenarios
from semicompreg.uncertainty._shared_draws import shared_answers


class Draws(list[Any]):
    """A list of fits at drawn parameters, as ``draw`` returns.

    Its methods give a prediction at every draw, many times as fast as a loop over the fits. A mean
    over a whole lifetime is infinite in any draw that makes it so.
    """

    def predict(
        self,
        exog: Frame = None,
        times: Times | None = None,
        which: str = USUAL_QUANTITY,
        start: Moment = 0,
        state: Hashable = None,
        *,
        average: bool = False,
        agg_weights: Column | None = None,
        **history: Unpack[Conditions],
    ) -> pd.DataFrame:
        """Each fit's ``predict``, with ``draw`` as the first level of the index."""
        request = {"times": times, "which": which, "start": start, "state": state, **history}
        asked = Asked(exog, request, average, agg_weights)
        return self._at_each(lambda fit: fit._forecaster.job(exog, request), asked)

    def compare_scenarios(
        self,
        scenario: Frame,
        reference: Frame,
        exog: Frame = None,
        *,
        times: Times | None = None,
        which: str = USUAL_QUANTITY,
        start: Moment = 0,
        state: Hashable = None,
        agg_weights: Column | None = None,
        **history: Unpack[Conditions],
    ) -> pd.DataFrame:
        """Standardised predictions under two scenarios, at each draw.

        The arguments are those of the fit's own method.

        Returns
        -------
        DataFrame
            Indexed by (draw, time, quantity), with the columns ``scenario``, ``reference``,
            ``difference`` and ``ratio``.
        """
        request = {"times": times, "which": which, "start": start, "state": state, **history}
        scenarios = Scenarios(scenario, reference, exog, request, agg_weights)

        def means(case: Frame) -> pd.DataFrame:
            asked = Asked(exog, request, average=True, weights=agg_weights)
            return self._at_each(lambda fit: fit._forecaster.scenario_job(scenarios, case), asked)

        with WarnOnce():
            first, second = means(scenario), means(reference)
        columns = {"scenario": first.to_numpy().ravel(), "reference": second.to_numpy().ravel()}
        table = pd.DataFrame(columns, with_level(first.index, first.columns, "quantity"))
        table = table.assign(
            difference=table.scenario - table.reference, ratio=table.scenario / table.reference
        )
        return with_notes(table, notes_of(first) + notes_of(second))

    @showing_progress("Predicting")
    def _at_each(self, job_of: Callable[[UsualFit], Job], asked: Asked) -> pd.DataFrame:
        """The first fit gives the labels and the warnings."""

        def values(fit: UsualFit) -> pd.DataFrame:
            step_done()
            job = job_of(fit)
            return with_notes(fit._forecaster.answers(job, asked.average, asked.weights), job.notes)

        first = values(self[0])
        answers = np.empty((len(self), *first.shape))
        # The draws of pooled results come from several models.
        models = pd.Series([id(fit.model) for fit in self])
        for members in models.groupby(models).indices.values():
            fits = [self[j] for j in members]
            positions = [
                Position(fit._estimate.params, fit._estimate.steps, fit._resampled) for fit in fits
            ]
            shared = shared_answers(
                fits[0], positions, job_of, average=asked.average, weights=asked.weights
            )
            with quietly():
                answers[members] = [values(fit) for fit in fits] if shared is None else shared
        rows = first.index.to_frame(index=False).iloc[np.tile(np.arange(len(first)), len(self))]
        rows.insert(0, "draw", np.arange(len(self)).repeat(len(first)))
        index = pd.MultiIndex.from_frame(rows)
        frame = pd.DataFrame(answers.reshape(len(index), -1), index, first.columns)
        return with_notes(frame, notes_of(first))
