"""The predictions of the model in discrete time, and its rows for scoring them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataWarning, warn
from semicompreg._util._types import Floats, Frame, Ints
from semicompreg.data.samples._roles import (
    refuse_future_onsets,
)
from semicompreg.data.samples._units import Units
from semicompreg.fitter._predictions import FittedSteps, Predictions
from semicompreg.hazards._knots import NOISE
from semicompreg.models.longitudinal._chain import IntervalChain, code_parts, read_steps
from semicompreg.models.longitudinal._fitter import DiscreteFitter
from semicompreg.models.longitudinal.likelihood._blocks import (
    predictors,
)
from semicompreg.nonparametric._observed import By, Observed, grouping_of
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Changes, Population, as_exog, choose_population
from semicompreg.prediction._request import Request


class DiscretePredictions(Predictions[DiscreteFitter]):
    def code(self, exog: Frame, formula: bool, changes: Changes) -> tuple[list[Floats], pd.Index]:
        name, sample = self.fitter.plan.ill_name, self.fitter.spec.sample
        coded = code_parts(self.fitter.spec.transitions, name, exog, formula, changes)
        # The fit's own data may have a column of that name, with another meaning.
        usual = sample is not None and name in sample.table.columns
        if Population(*coded, exog).has_column(name) and not usual:
            warn(
                f"The column {name} of exog is not used. To predict for the ill, give state='ill'.",
                DataWarning,
            )
        return coded

    def observed_stays(self, units: Units, by: By) -> Observed:
        """The stays as the fit saw them.

        Under whole intervals a late entrant is here only if they lived to see one begin.
        """
        if self.fitter.plan.rule[0] != "weighted":
            return super().observed_stays(units, by)
        sample, rows = self.fitter.sample, self.fitter.sample.intervals
        seen = sample.histories
        begins = self.fitter.edges[rows.interval[rows.opens]]
        ill = rows.ill[rows.opens]
        entry = np.where(ill, np.maximum(begins, np.nextafter(seen.onset, np.inf)), begins)
        entry = np.where(
            seen.entry > self.fitter.edges[0], np.maximum(entry, seen.entry), seen.entry
        )
        later = replace(sample, histories=replace(seen, entry=entry))
        return Observed.of_histories(later, units, grouping_of(sample, by))

    def variables_at(self, rows: Ints, times: Floats) -> Frame:
        known = self.fitter.sample.intervals
        interval = np.searchsorted(self.fitter.edges, times * (1 + NOISE), side="right") - 1
        first, stop = np.searchsorted(known.subject, [rows, rows + 1])
        records = known.record[np.clip(first + interval - known.interval[first], first, stop - 1)]
        frames = [
            part.frame.iloc[records].drop(columns=self.fitter.plan.ill_name, errors="ignore")
            for part in self.fitter.sample.parts
        ]
        return as_exog(self.fitter.spec, frames)

    def times_to_score(self, origins: Floats, length: float) -> Floats:
        if np.ptp(origins):
            raise ValueError(
                "In discrete time, start must be one point of the partition for everyone."
            )
        points = self.fitter.edges - origins[0]
        return points[(points > 0) & (points < length * (1 - NOISE))]

    def job(
        self,
        working: Floats,
        exog: Frame,
        request: Request,
        changes: Changes,
        steps: FittedSteps = None,
    ) -> Job:
        spec = self.fitter.spec
        asked = read_steps(self.fitter.edges, request)
        refuse_future_onsets(spec.roles, [] if asked.ill else [1], True)
        all_alike = spec.sample is None and spec.n_coefficients == 1
        settings = request.settings(changes)
        periods = [
            choose_population(spec, exog, setting, self.code, all_alike) for setting in settings
        ]
        linear = [predictors(self.fitter.coordinates, rows.matrices) for rows in periods]
        # An interval has the covariates that hold at its start, as in the fit.
        period = np.searchsorted(request.changes, self.fitter.edges * (1 + NOISE), side="right")
        index, times = periods[0].index, asked.times
        chain = IntervalChain(
            parts=spec.transitions,
            linear=[linear[j] for j in period],
            working=working,
            labels=index,
            steps=asked,
        )
        return Job(
            population=periods[0],
            inverse=np.arange(len(index)),
            times=times,
            ceiling=np.ones(len(times)),
            blocks=chain.blocks,
        )
