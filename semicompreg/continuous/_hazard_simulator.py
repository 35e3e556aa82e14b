"""The hazards and the lives of a model's own subjects, and new outcomes for them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._hazard_jobs import RowHazards
from semicompreg.continuous._structure import Structure
from semicompreg.data.samples._gaps import lacking
from semicompreg.data.samples._sample import Sample
from semicompreg.fitter._simulator import Simulator
from semicompreg.hazards._cox import Spread
from semicompreg.inference._lives import Lives
from semicompreg.prediction._predictor import CovariateRows, Predictor
from semicompreg.simulation._replicas import Replica


class HazardSimulator(Simulator[HazardFitter]):
    def subjects(self, params: Floats) -> tuple[Predictor, Any]:
        """The hazards of the fit's rows, and how the frailty acts on them."""
        working = self.fitter.working(params)
        transitions, sample = self.fitter.spec.transitions, self.fitter.spec.rows
        spread = {
            (k, stratum): Spread(steps, transitions[k].window.first)
            for (k, stratum), steps in self.fitter.steps(working).items()
        }
        frames = [
            frame if transition.design.onsets else None
            for transition, frame in zip(transitions, sample.recorded, strict=True)
        ]
        matrices = list(sample.matrices)
        for k, frame in enumerate(frames):
            if frame is not None:
                # The design is at the usual onset. A row with gaps borrows the first complete one.
                known = ~lacking(matrices[k])
                complete = frame.iloc[np.where(known, np.arange(len(known)), known.argmax())]
                frames[k] = complete
                matrices[k] = transitions[k].design.apply(complete)
        predictor = RowHazards.of(self.fitter).predictor(
            working, CovariateRows(matrices, frames), spread
        )
        return predictor, self.fitter.action.frailty_given(self.fitter.spec.distribution, predictor)

    @cached_property
    def _continued(self) -> "HazardSimulator | None":
        """The simulator of subjects whose last covariates are carried on, if any change."""
        longer = self.fitter.spec.rows.continued()
        return None if longer is self.fitter.spec.rows else HazardSimulator(self.fitter.on(longer))

    def replica(self, params: Floats, rng: np.random.Generator, **options: object) -> Replica:
        simulator = self._continued or self
        predictor, frailty = simulator.subjects(params)
        return self.fitter.structure.replica(
            simulator.fitter.spec, predictor, frailty, rng, **options
        )

    def check_parametric(self, **options: object) -> None:
        self.fitter.structure.check_parametric(self.fitter.spec.rows, **options)

    def lives(self, params: Floats) -> Lives:
        def loglike(structure: Structure, sample: Sample) -> Floats:
            twin = HazardFitter(
                replace(self.fitter.spec, sample=sample), structure, self.fitter.action
            )
            return twin.by_unit(params)[0]

        self.fitter.structure.require_paths()
        return self.fitter.structure.lives(self.fitter.spec.rows, loglike)
