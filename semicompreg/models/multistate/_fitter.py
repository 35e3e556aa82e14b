"""The fitter of hazards, with the events and exposure of each band beside it.

Without covariates or a frailty those counts give the estimates in closed form, and need no rows.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from semicompreg._util._types import Floats, Params, Saved
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.fitting._estimate import Estimate
from semicompreg.likelihood._paths import Events, Spells
from semicompreg.models.multistate._cells import (
    BandCounts,
    closed_form,
    describe_empty_bands,
)
from semicompreg.models.multistate._structure import (
    SpellStructure,
    TransitionKey,
    name_of,
)


class MultiStateFitter(HazardFitter):
    structure: SpellStructure
    structure_type: type[SpellStructure] = SpellStructure
    action_type: type[FrailtyAction] = FrailtyAction

    @classmethod
    def load(cls, state: Saved) -> Self:
        options = state["options"]
        fitter = cls.from_state(state, cls.structure_type, cls.action_type())
        bands = zip(options["_routes"], options["_bands"], strict=True)
        fitter.cells = {name: BandCounts(*counts) for name, counts in bands if counts}
        if state.get("exposure") is not None:
            fitter.weighted_exposure = state["exposure"]
        return fitter

    def state(self) -> Saved:
        state = super().state()
        state["options"]["_bands"] = [tuple(self.cells.get(name, ())) for name in self.spec.routes]
        return state | {"exposure": self.weighted_exposure if self.spec.weighted else None}

    @cached_property
    def cells(self) -> dict[str, BandCounts]:
        """The counts of each transition that is constant in bands, without sampling weights."""
        return self._count(weighted=False)

    @cached_property
    def weighted_exposure(self) -> dict[str, Floats] | None:
        """Each band's time at risk under the sampling weights; None if it is no longer known."""
        if not self.spec.has_data:
            return None
        return {name: counts.exposure for name, counts in self._count(weighted=True).items()}

    def exposure(self, name: str) -> Floats:
        """Each band's time at risk in the population that the sample stands for."""
        if not self.spec.weighted:
            return self.cells[name].exposure
        if self.weighted_exposure is None:
            raise ValueError("This fit was saved without its weighted time at risk. Fit it again.")
        return self.weighted_exposure[name]

    def counts_time_in_state(self, name: str) -> bool:
        """Whether the transition's clock restarts. It cannot in a state that no move leads into."""
        return self.structure.clocks.get(list(self.structure.routes).index(name), False)

    def _count(self, weighted: bool) -> dict[str, BandCounts]:
        transitions = enumerate(self.spec.transitions)
        banded = {k: t for k, t in transitions if t.hazard.stepwise and t.is_plain}
        if not banded:
            return {}
        if self.remote:
            parts = self.remote.each(
                self, lambda part: cast(MultiStateFitter, part)._count(weighted), "Counting"
            )
            return {name: BandCounts.merged([part[name] for part in parts]) for name in parts[0]}
        paths, sample = self.observed, self.spec.rows
        weights = sample.total_weights if weighted else sample.counts
        return {
            t.name: BandCounts.tally(t.hazard.breaks, paths.spells[k], paths.events[k], weights)
            for k, t in banded.items()
        }

    def cells_by_stratum(self, k: int, weighted: bool) -> list[BandCounts]:
        """The counts of transition ``k`` in each of its strata, or in all if it has none.

        Unlike ``cells`` they are not saved, since a stratum may be very small. So they need rows.
        """
        if self.remote:
            parts = self.remote.each(
                self,
                lambda part: cast(MultiStateFitter, part).cells_by_stratum(k, weighted),
                "Counting",
            )
            return [BandCounts.merged(list(stratum)) for stratum in zip(*parts, strict=True)]
        sample, transition = self.spec.rows, self.spec.transitions[k]
        weights = sample.total_weights if weighted else sample.counts
        spells, events = self.observed.spells[k], self.observed.events[k]
        codes = transition.stratum_of(self.matrices[k])
        if codes is None:
            return [BandCounts.tally(transition.form.breaks, spells, events, weights)]
        by_stratum = []
        for code in range(len(transition.strata)):
            in_stratum = Spells(*(column[codes[spells.row] == code] for column in spells))
            ended = Events(*(column[codes[events.row] == code] for column in events))
            by_stratum.append(BandCounts.tally(transition.form.breaks, in_stratum, ended, weights))
        return by_stratum

    @property
    def is_closed_form(self) -> bool:
        return self.has_only_rates

    @property
    def has_only_rates(self) -> bool:
        if self.spec.expected:
            return False
        plain = not (self.spec.n_coefficients or self.spec.distribution or self.spec.constraints)
        return plain and all(t.hazard.stepwise and t.offset is None for t in self.spec.transitions)

    def closed_form(self) -> Estimate | None:
        """The estimate from the counts alone, if they give it."""
        # The counts that outlive the rows have no sampling weights.
        if not self.is_closed_form or (self.spec.weighted and not self.spec.has_data):
            return None
        cells = self._count(weighted=True) if self.spec.weighted else self.cells
        return closed_form(list(cells.values()), self.spec.coordinates.names)

    def report_boundaries(self, estimate: Estimate) -> list[str]:
        if not self.is_closed_form:
            return super().report_boundaries(estimate)
        return describe_empty_bands(estimate)

    def why_not_nested(self, restricted: Self) -> str | None:
        spec, structure = restricted.spec, restricted.structure
        names = list(spec.routes)
        if set(names) == set(self.spec.routes):
            # Transitions are compared by position, so the restricted model's are put in this order.
            order = [names.index(name) for name in self.spec.routes]
            sample = spec.sample
            if sample is not None:
                sample = replace(sample, parts=[sample.parts[k] for k in order])
            transitions = [spec.transitions[k] for k in order]
            restricted = copy.copy(restricted)
            restricted.spec = replace(spec, transitions=transitions, sample=sample)
            restricted.structure = replace(structure, resets=[structure.resets[k] for k in order])
        return super().why_not_nested(restricted)

    def transition_named(self, key: object) -> str:
        return name_of(cast(TransitionKey, key), self.spec.routes)

    def as_reported(self, estimate: Estimate) -> Floats:
        """The parameters, with NaN for a band without exposure."""
        unknown = np.isnan(estimate.at_limits(self.spec.coordinates.names)) & self.is_closed_form
        return np.where(unknown, np.nan, estimate.params)

    def working(self, params: Params, name: str = "params") -> Floats:
        """The working parameters. A band without exposure may be NaN, as it changes nothing."""
        size = len(self.spec.coordinates.names)
        if self.is_closed_form and not isinstance(params, Mapping) and np.shape(params) == (size,):
            params = params.fillna(0.0) if hasattr(params, "fillna") else np.nan_to_num(params)
        return super().working(params, name)
