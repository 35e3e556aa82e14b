"""What a model predicts at given parameters, and the rows on which predictions are scored."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Floats, Frame, Ints
from semicompreg.data.samples._units import Units
from semicompreg.fitter._fitter import Fitter
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.nonparametric._observed import By, Observed, grouping_of
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Changes
from semicompreg.prediction._request import Request, read_request

F = TypeVar("F", bound=Fitter[Any], covariant=True)
#: The estimates of the Cox baselines, by transition.
FittedSteps = Mapping[StepsKey, Steps] | None


class Predictions(ABC, Generic[F]):
    def __init__(self, fitter: F) -> None:
        self.fitter = fitter

    def read(self, asked: Mapping[str, Any]) -> Request:
        """The request, from the keywords as the user gave them."""
        return read_request(asked, self.fitter.spec.time_unit)

    @abstractmethod
    def job(
        self,
        working: Floats,
        exog: Frame,
        request: Request,
        changes: Changes,
        steps: FittedSteps = None,
    ) -> Job:
        """Check a request for predictions. Without ``steps``, any are found from the data."""

    def observed_stays(self, units: Units, by: By) -> Observed:
        """The rows, as the estimates without a model read them."""
        rows = self.fitter.spec.rows
        return Observed.of_histories(
            rows.people, units.take(rows.first_rows), grouping_of(rows, by)
        )

    def to_score(self, event: Hashable, ever: bool, start: object) -> tuple[Hashable, bool]:
        """The ``event`` and ``ever`` of an assessment. A model of one event refuses any other."""
        return event, ever

    def first_state(self, state: Hashable) -> Hashable:
        """The label of the state that a prediction starts from."""
        check_choice("state", state, [None, "healthy", "ill"])
        return state or "healthy"

    @property
    def remembers(self) -> bool:
        """Whether a prediction depends on when its state was entered."""
        return False

    @property
    def needs_entry(self) -> bool:
        """Whether a prediction depends on when the person entered the study."""
        return False

    @abstractmethod
    def variables_at(self, rows: Ints, times: Floats) -> Frame:
        """For those rows of ``observed_stays``: what a prediction from these times is given."""

    def times_to_score(self, origins: Floats, length: float) -> Floats:
        """Times since the origins, up to ``length``, over which a score is integrated."""
        return np.linspace(0, length, 25)[1:]


AnyPredictions = Predictions[Fitter[Any]]
