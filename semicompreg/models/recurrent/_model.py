"""The joint frailty model of recurrent events and death."""

from collections.abc import Collection
from typing import Never, Self, get_args

from semicompreg._util._exceptions import check_choice, read_flag
from semicompreg._util._types import (
    Clock,
    ClockOrAuto,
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
from semicompreg.continuous._clocks import choose_with_reserve
from semicompreg.continuous._compound_action import saved_action
from semicompreg.data.responses._recurrent import Recurrent
from semicompreg.data.samples._followed_counts import GapMeaning
from semicompreg.data.samples._inputs import Environment, Formula, Partitioned, with_formula
from semicompreg.frailties._base import make_frailty
from semicompreg.hazards._base import Baselines
from semicompreg.models.recurrent._fitter import RecurrentFitter
from semicompreg.models.recurrent._predictions import RecurrentPredictions
from semicompreg.models.recurrent._preparation import (
    RecurrentOptions,
    check_chosen_clock,
    prepare_fitter,
)
from semicompreg.models.recurrent._results import RecurrentEventsResults
from semicompreg.models.recurrent._structure import RecurrentStructure


@saved_as("RecurrentEvents")
class RecurrentEvents(HazardModel[RecurrentEventsResults, Never]):
    """Events that recur until death, and the death, with a frailty u that they share.

    While a subject lives, their events have the intensity ``u * r(t) * exp(x'b)``, and their death
    the hazard ``u**loading * h(t) * exp(x'c)``. The two are called ``event`` and ``death``.

    Parameters
    ----------
    endog : Recurrent
    exog : array_like, DataFrame or dict, optional
        Covariates, which may change from one of a subject's rows to the next.
    id : str or array_like
        Whose each row is.
    baseline : str, baseline object or dict
        As in ``IllnessDeath``, for both or by ``"event"`` and ``"death"``.
    frailty : {"gamma", "inverse-gaussian", "lognormal", None}
        Without one, the model is of the rate among the living, and its errors are clustered by
        subject. With ``baseline="cox"`` that is the model of Lin, Wei, Yang and Ying.
    loadings : bool
        Estimate ``death.loading``, the power of the frailty in the hazard of death, and do not
        fix it at 1.
    clock : {"auto", "markov", "semi-markov"}
        Whether the events' time counts from the origin, or is gap time: that since follow-up
        resumed after the last event. With a frailty, "auto" takes the one with the lower AIC.
        Without one, or with late entry, it is "markov". It never takes gap time if most of those
        times are recorded as 0, and asks instead. Death always counts from the origin.
    frailty_at : {"origin", "entry"}
        Where the frailty has its stated distribution. With "origin", a subject who enters late is
        known to have lived until then, at their first covariates, and their earlier events are
        unknown.
    gaps : {"event_free", "unobserved"}, optional
        What a gap between a subject's rows is. By default they are at risk of nothing in it. With
        "event_free", as for a hospital stay, it counts as time alive with no event. Where gaps tend
        to begin at events, a prediction of the events needs one of the two.
    weights, freq_weights, missing, rounding, tie_shift, engine
        As in ``MultiState``.
    """

    results_class = RecurrentEventsResults
    clock: Clock
    _fitter: RecurrentFitter
    _predictions_type = RecurrentPredictions

    def __init__(
        self,
        endog: Recurrent | Formula | Partitioned,
        exog: Frame = None,
        *,
        id: Column | None = None,
        baseline: Baselines = "smooth",
        frailty: FrailtyName | None = "gamma",
        loadings: bool = False,
        clock: ClockOrAuto = "auto",
        frailty_at: FrailtyAt = "origin",
        gaps: GapMeaning = None,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        rounding: Rounding = "auto",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> None:
        make_frailty(frailty)
        check_choice("clock", clock, ["auto", *get_args(Clock)])
        check_choice("frailty_at", frailty_at, get_args(FrailtyAt))
        rows: Saved = {"weights": weights, "freq_weights": freq_weights, "missing": missing}
        options = RecurrentOptions(
            frailty=frailty,
            frailty_at=frailty_at,
            loadings=read_flag("loadings", loadings),
            gaps=gaps,
            engine=engine,
            rows=rows | {"id": id, "rounding": rounding, "tie_shift": tie_shift},
        )

        def build(forms: Baselines, resets: Collection[str]) -> RecurrentFitter:
            return prepare_fitter(
                endog, exog, options, forms, clock="semi-markov" if resets else "markov"
            )

        if clock == "auto":
            fitter = choose_with_reserve(build, baseline)
            check_chosen_clock(fitter.structure)
            super().__init__(fitter)
        else:
            super().__init__(prepare_fitter(endog, exog, options, baseline, clock))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: Subset | None = None,
        *,
        eval_env: Environment = None,
        id: Column | None = None,
        baseline: Baselines = "smooth",
        frailty: FrailtyName | None = "gamma",
        loadings: bool = False,
        clock: ClockOrAuto = "auto",
        frailty_at: FrailtyAt = "origin",
        gaps: GapMeaning = None,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        rounding: Rounding = "auto",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> Self:
        return cls(**with_formula(locals()))

    @classmethod
    def _load(cls, state: Saved) -> RecurrentFitter:
        return RecurrentFitter.from_state(state, RecurrentStructure, saved_action(state["options"]))

    search_splines = search_splines
