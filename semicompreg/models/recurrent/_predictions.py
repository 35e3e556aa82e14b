"""The predictions of a model of recurrent events."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature
from semicompreg._util._types import Floats, Frame
from semicompreg.continuous._hazard_predictions import HazardPredictions
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.data.samples._spell_sample import SpellSample
from semicompreg.data.samples._units import Units
from semicompreg.fitter._predictions import FittedSteps
from semicompreg.models.recurrent.prediction._estimands import WhileAliveRate, recurrent_estimand
from semicompreg.nonparametric._observed import By, Observed, grouping_of
from semicompreg.nonparametric.recurrent._observed import ObservedRecurrences
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Changes
from semicompreg.prediction._ratio_job import RatioJob
from semicompreg.prediction._request import USUAL_QUANTITY, Request


class _WholeNumbers(tuple[float, ...]):
    """Past events from an array or a Series, which may be meant as a count for each row."""


def _read_past(past: Any, time_unit: str | None) -> Any:
    """One person's times as a tuple. Anything else is a count, or is given row by row."""
    if not isinstance(past, np.ndarray | pd.Series | pd.Index):
        return tuple(in_time_unit(past, "past_events", time_unit)) if np.ndim(past) else past
    if not past.ndim or (past.dtype == object and any(map(np.ndim, past))):
        return past
    times = tuple(in_time_unit(past, "past_events", time_unit))
    is_whole = all(isinstance(value, Real) and value % 1 == 0 for value in past)
    return _WholeNumbers(times) if is_whole else times


class RecurrentPredictions(HazardPredictions):
    def read(self, asked: Mapping[str, Any]) -> Request:
        """A person's past events are the ``state`` that they start from."""
        asked = dict(asked)
        if asked.get("state") not in (None, "alive") or asked.get("onset") is not None:
            raise ValueError(
                "A prediction of recurrent events is for someone alive, and takes no state= or "
                "onset=. Give their events so far as past_events=."
            )
        past = _read_past(asked.pop("past_events", None), self.fitter.spec.time_unit)
        estimand = recurrent_estimand(asked.get("which", USUAL_QUANTITY))
        request = super().read(asked | {"state": past, "which": estimand})
        if request.lifetime_options:
            self.fitter.check_allows(Feature.LIFETIME)
        return request

    def job(
        self,
        working: Floats,
        exog: Frame,
        request: Request,
        changes: Changes,
        steps: FittedSteps = None,
    ) -> Job:
        job = super().job(working, exog, request, changes, steps)
        past = request.state
        if isinstance(past, _WholeNumbers) and len(past) == len(job.population.index):
            raise ValueError(
                "past_events= has a whole number for each row, so it could be each row's count or "
                "one person's times. Give counts as the name of a column, or times as a list."
            )
        if isinstance(request.estimand, WhileAliveRate):
            return RatioJob.of(job, request.estimand.name)
        return job

    def observed_stays(self, units: Units, by: By) -> Observed:
        sample = cast(SpellSample, self.fitter.spec.rows)
        return ObservedRecurrences.of_rows(sample, units, grouping_of(sample, by))
