"""The predictions of a multi-state model, whose rows are spells."""

from typing import cast

from semicompreg.continuous._hazard_predictions import HazardPredictions
from semicompreg.data.samples._spell_sample import SpellSample
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._observed import By, Observed, grouping_of


class MultiStatePredictions(HazardPredictions):
    def observed_stays(self, units: Units, by: By) -> Observed:
        self.fitter.structure.require_paths()
        sample, graph = cast(SpellSample, self.fitter.spec.rows), self.fitter.graph
        return Observed.of_spells(sample, units, grouping_of(sample, by), graph.states, graph.pairs)
