"""The mean number of events, L(t) exp(x'b)."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NoReturn

import numpy as np

from semicompreg._util._types import Floats, Frame
from semicompreg.data.samples._units import Units
from semicompreg.direct._predictions import DirectPredictions
from semicompreg.direct.subdistribution._curves import BaselineLink, baseline_job
from semicompreg.fitter._predictions import FittedSteps
from semicompreg.hazards._follow_up import NEVER
from semicompreg.models.ghosh_lin._fitter import GhoshLinFitter
from semicompreg.nonparametric._observed import By, Observed
from semicompreg.nonparametric.recurrent._count_curves import UNWATCHED
from semicompreg.prediction._answers import AnswerBlock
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
        job = baseline_job(self, _MEAN, working, exog, request, changes, steps)
        return self._without_unwatched(job)

    def _without_unwatched(self, job: Job) -> Job:
        """NaN where the events before anyone had entered would be missed, as in ``mean_events``."""
        equation, start = self.fitter.equation, self.fitter.options["start"]
        codes, stratum = np.unique(
            equation.strata_of_rows(job.population.matrices[0]), return_inverse=True
        )
        followed = [equation.follow_up.get(code, NEVER).starts for code in codes.tolist()]
        firsts = np.array([starts[0] if len(starts) else start for starts in followed])
        if self.fitter.spec.sample is None:
            # Without the rows, follow-up is rounded to steps of up to a fiftieth of its span.
            firsts -= (equation.window.last - equation.window.first) / 99
        ahead = np.unique(job.times) - start
        is_unwatched = np.minimum(firsts[:, None] - start, ahead) > UNWATCHED * ahead
        if not is_unwatched.any():
            return job

        def blocks(gradient: bool) -> Iterator[AnswerBlock]:
            for block in job.blocks(gradient):
                assert block.gap_excess is not None
                unwatched = is_unwatched[stratum[block.rows], :, None]
                yield block._replace(gap_excess=np.maximum(block.gap_excess, unwatched))

        warning = (
            "Some means are NaN, since events would be missed where no one is at risk: before "
            f"{firsts.max():g}, and after follow-up has ended. Fit with start= that or later."
        )
        return replace(job, blocks=blocks, gap_warning=warning)
