"""The cumulative incidence 1 - exp(-L(t) exp(x'b))."""

from collections.abc import Hashable

import numpy as np

from semicompreg._util._types import Floats, Frame
from semicompreg.data.frames._text import Names
from semicompreg.direct._predictions import DirectPredictions
from semicompreg.direct.subdistribution._curves import BaselineLink, baseline_job
from semicompreg.fitter._predictions import FittedSteps
from semicompreg.models.fine_gray._fitter import FineGrayFitter
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Changes
from semicompreg.prediction._request import Request

_INCIDENCE = BaselineLink(
    name="cumulative incidence",
    value=lambda hazards: -np.expm1(-hazards),
    slope=lambda hazards: np.exp(-hazards),
    ceiling=1.0,
)


class FineGrayPredictions(DirectPredictions[FineGrayFitter]):
    @property
    def _is_final(self) -> bool:
        """Whether the event is a state that no one leaves, and so has that state's probability."""
        graph, event = self.fitter.graph, self.fitter.options["event"]
        return event in graph.states and bool(graph.final[list(graph.states).index(event)])

    def to_score(self, event: Hashable, ever: bool, start: object) -> tuple[Hashable, bool]:
        options = self.fitter.options
        is_own = event is None or Names([options["event"]]).positions(event)
        if not is_own or start != options["start"]:
            raise ValueError(
                f"This fit predicts only event={options['event']!r} from "
                f"start={options['start']:g}, so give assess() those."
            )
        return options["event"], not (self._is_final or self.fitter.graph.is_illness_and_death)

    def job(
        self,
        working: Floats,
        exog: Frame,
        request: Request,
        changes: Changes,
        steps: FittedSteps = None,
    ) -> Job:
        same = ["state_probabilities"] if self._is_final else []
        self.check_request(request, ["cumulative_incidence", *same])
        return baseline_job(self, _INCIDENCE, working, exog, request, changes, steps)
