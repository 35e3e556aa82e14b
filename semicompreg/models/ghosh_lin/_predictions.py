"""The mean number of events, L(t) exp(x'b)."""

from collections.abc import Hashable
from typing import NoReturn

import numpy as np

from semicompreg._util._types import Floats, Frame
from semicompreg.data.samples._units import Units
from semicompreg.direct._predictions import DirectPredictions
from semicompreg.direct.subdistribution._curves import BaselineLink, baseline_job
from semicompreg.fitter._predictions import FittedSteps
from semicompreg.models.ghosh_lin._fitter import GhoshLinFitter
from semicompreg.nonparametric._observed import By, Observed
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Changes
from semicompreg.prediction._request import Request

_MEAN = BaselineLink(
    name="mean number of events", value=lambda means: means, slope=np.ones_like, ceiling=np.inf
)


def refuse_to_score() -> NoReturn:
    raise ValueError(
        "assess() and cross_validate() do not go with GhoshLin, since they score risks and it "
        "predicts a mean count. Use check(), or set mean_events() beside predict(average=True)."
    )


class GhoshLinPredictions(DirectPredictions[GhoshLinFitter]):
    def to_score(self, event: Hashable, ever: bool, start: object) -> tuple[Hashable, bool]:
        refuse_to_score()

    def observed_stays(self, units: Units, by: By) -> Observed:
        refuse_to_score()

    def job(
        self,
        working: Floats,
        exog: Frame,
        request: Request,
        changes: Changes,
        steps: FittedSteps = None,
    ) -> Job:
        self.check_request(request, ["events"])
        return baseline_job(self, _MEAN, working, exog, request, changes, steps)
