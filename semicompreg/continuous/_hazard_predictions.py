"""The predictions of every model of hazards."""

from collections.abc import Hashable

import pandas as pd

from semicompreg._util._types import Floats, Frame, Ints
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._hazard_jobs import RowHazards, job_in_memory
from semicompreg.continuous._lifetimes import table_in_use
from semicompreg.continuous.partitioned._predicting import partitioned_job
from semicompreg.data.frames._lazy import is_dask
from semicompreg.data.samples._period_sample import PeriodSample
from semicompreg.fitter._predictions import FittedSteps, Predictions
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import (
    Changes,
    as_exog,
)
from semicompreg.prediction._request import Request


class HazardPredictions(Predictions[HazardFitter]):
    @property
    def row_hazards(self) -> RowHazards:
        return RowHazards.of(self.fitter)

    def job(
        self,
        working: Floats,
        exog: Frame,
        request: Request,
        changes: Changes,
        steps: FittedSteps = None,
    ) -> Job:
        spec, structure = self.fitter.spec, self.fitter.structure
        if request.path and not structure.allows_paths:
            raise ValueError(
                "A path of covariates needs a model whose covariates may change, and this one's "
                "cannot."
            )
        if exog is None and structure.all_alike(spec) and table_in_use(spec, request) is None:
            exog = {}
        if steps is None:
            steps = self.fitter.steps(working)
        if is_dask(exog) or (exog is None and self.fitter.remote):
            return partitioned_job(
                self.fitter.bare(),
                self.fitter.remote,
                exog=exog,
                working=working,
                request=request,
                changes=changes,
                steps=steps,
            )
        return job_in_memory(self.row_hazards, working, exog, request, changes, steps)

    def first_state(self, state: Hashable) -> Hashable:
        return self.fitter.structure.state_labels[self.fitter.structure.state_number(state)]

    @property
    def remembers(self) -> bool:
        onsets = any(t.design.onsets for t in self.fitter.spec.transitions)
        return (
            onsets
            or any(self.fitter.structure.clocks.values())
            or self.fitter.spec.distribution is not None
        )

    @property
    def needs_entry(self) -> bool:
        has_frailty = self.fitter.spec.distribution is not None
        return has_frailty and not self.fitter.structure.distribution_holds_at_origin

    def variables_at(self, rows: Ints, times: Floats) -> Frame:
        sample = self.fitter.spec.rows
        records = sample.periods.after(rows, times) if isinstance(sample, PeriodSample) else rows
        frames = [frame.iloc[records] for frame in sample.recorded]
        if sample.matched is not None:  # the table's columns, but for those that are covariates
            of_table = pd.DataFrame(sample.matched.take(records).columns(), frames[0].index)
            frames[0] = of_table.assign(**frames[0])
        return as_exog(self.fitter.spec, frames)
