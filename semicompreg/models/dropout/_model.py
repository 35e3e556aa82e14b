"""The illness-death model with drop-out as a state."""

from dataclasses import replace
from typing import Literal, Never, Self, cast

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_choice, read_flag
from semicompreg._util._types import (
    Clock,
    Column,
    EngineName,
    FrailtyAt,
    FrailtyName,
    Frame,
    Missing,
    Rounding,
    Saved,
    Subset,
)
from semicompreg.base._model import HazardModel
from semicompreg.base._spline_search import search_splines
from semicompreg.base._storage import saved_as
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.data.frames._rows import counted
from semicompreg.data.frames._status import read_events
from semicompreg.data.responses._surv3 import Surv3, Surv3Interval
from semicompreg.data.samples._inputs import Environment, Formula, read_inputs, with_formula
from semicompreg.data.samples._sample import Sample
from semicompreg.hazards._base import Baselines
from semicompreg.models.dropout._structure import DropoutStructure
from semicompreg.models.illness_death._preparation import default_frailty_at, prepare_fitter
from semicompreg.models.illness_death._results import IllnessDeathResults
from semicompreg.models.illness_death._structure import IntervalMethod
from semicompreg.prediction._request import read_time

_ENDINGS = ["healthy", "died healthy", "ill", "died after illness", "lost", "died after being lost"]


@saved_as("DropoutIllnessDeath")
class DropoutIllnessDeath(HazardModel[IllnessDeathResults, Never]):
    """The illness-death model of Kim et al., in which the healthy can be lost to follow-up.

    Besides h1, h2 and h3 it has h4 (healthy to lost, at the last healthy visit) and h5 (lost to
    dead). The lost fall ill, unseen, at the rate h1 and then die at the rate h3. The clock is
    Markov.

    Parameters
    ----------
    endog : Surv3Interval or Surv3
    exog : array_like, DataFrame or dict, optional
    lost : str or array_like, optional
        Who was lost: 0/1, true/false or yes/no.
    lost_after : float, optional
        Instead of `lost`: count as lost those never diagnosed whose last healthy visit is more
        than this long before their death or censoring.
    unseen_illness : bool
        Whether those who are neither diagnosed nor lost may have fallen ill after their last
        healthy visit. With False they count as healthy to the end, as in the paper, which
        understates illness unless their status at the end is known.
    baseline, frailty, frailty_at, groups, additive, interval_method, weights, freq_weights, \
missing, rounding, tie_shift, engine
        As in ``IllnessDeath``, but the frailty is log-normal by default. A formula has one
        right-hand side, or five.

    References
    ----------
    Kim et al. (2019), on additive-multiplicative hazards with interval censoring; equations 4 to
    7, 11 and 12.
    """

    results_class = IllnessDeathResults
    clock: Clock
    interval_method: IntervalMethod
    unseen_illness: bool

    def __init__(
        self,
        endog: Surv3Interval | Surv3 | Formula,
        exog: Frame = None,
        *,
        lost: Column | None = None,
        lost_after: float | None = None,
        unseen_illness: bool = True,
        baseline: Baselines = "smooth",
        frailty: FrailtyName | None = "lognormal",
        clock: Literal["markov"] = "markov",
        frailty_at: FrailtyAt | None = None,
        groups: Column | None = None,
        additive: str | Frame = None,
        interval_method: IntervalMethod = "exact",
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        rounding: Rounding = "auto",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> None:
        check_choice("clock", clock, ["markov"])
        if (lost is None) == (lost_after is None):
            raise ValueError("Give either lost=, a column, or lost_after=, a gap in time.")
        structure = DropoutStructure(
            frailty=frailty,
            frailty_at=default_frailty_at(frailty, groups) if frailty_at is None else frailty_at,
            clock=clock,
            interval_method=interval_method,
            unseen_illness=read_flag("unseen_illness", unseen_illness),
        )
        inputs = read_inputs(
            endog,
            exog,
            kinds=(Surv3Interval, Surv3),
            naming=list(structure.transitions),
            engine=engine,
            additive=additive,
        )
        seen = inputs.response._histories
        name = lost if isinstance(lost, str) else "lost"
        if lost is None:
            gap = read_time(lost_after, "lost_after") + inputs.response._noise * seen.exit
            is_lost = (~seen.ill & (seen.exit - seen.last_healthy > gap)).astype(float)
        else:
            is_lost = read_events(inputs.table.option(lost, "lost"), name)
        possibly_ill = ~seen.ill & seen.vague & (is_lost == 0)
        inputs = inputs._replace(
            response=inputs.response._with_losses(is_lost, name, unseen_illness)
        )
        fitter = prepare_fitter(
            inputs,
            structure,
            FrailtyAction(),
            baseline,
            groups=groups,
            weights=weights,
            freq_weights=freq_weights,
            missing=missing,
            rounding=rounding,
            tie_shift=tie_shift,
        )
        sample = fitter.spec.rows
        fitter.structure = replace(
            cast(DropoutStructure, fitter.structure), route_counts=_count_routes(sample)
        )
        super().__init__(fitter)

        routes = ", ".join(f"{route} {count:,}" for route, count in self.route_counts.items())
        fitter.spec.notes.insert(0, f"Subjects by how follow-up ended: {routes}.")
        assumed = sample.counts @ possibly_ill[sample.rows]
        if assumed and not unseen_illness:
            fitter.spec.notes.insert(
                1,
                f"The model assumes that {counted(assumed, 'subject')}, neither diagnosed nor "
                "lost, stayed healthy from their last healthy visit to their death or censoring. "
                "If any fell ill unseen, it understates illness; unseen_illness=True allows for "
                "that.",
            )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: Subset | None = None,
        *,
        eval_env: Environment = None,
        lost: Column | None = None,
        lost_after: float | None = None,
        unseen_illness: bool = True,
        baseline: Baselines = "smooth",
        frailty: FrailtyName | None = "lognormal",
        clock: Literal["markov"] = "markov",
        frailty_at: FrailtyAt | None = None,
        groups: Column | None = None,
        additive: str | Frame = None,
        interval_method: IntervalMethod = "exact",
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        rounding: Rounding = "auto",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> Self:
        return cls(**with_formula(locals()))

    @classmethod
    def _load(cls, state: Saved) -> HazardFitter:
        return HazardFitter.from_state(state, DropoutStructure, FrailtyAction())

    @property
    def route_counts(self) -> pd.Series:
        """The number of subjects on each of the paper's six routes, in its order."""
        counts = cast(DropoutStructure, self._fitter.structure).route_counts
        return pd.Series(counts, pd.Index(_ENDINGS, name="route"), name="subjects")

    search_splines = search_splines


def _count_routes(sample: Sample) -> list[int]:
    """The number of subjects with each of the ``_ENDINGS``."""
    seen = sample.histories
    route = seen.dead + 2 * seen.ill + 4 * seen.lost
    return np.bincount(route, weights=sample.counts, minlength=len(_ENDINGS)).astype(int).tolist()
