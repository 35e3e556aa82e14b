"""The illness-death model with additive hazards and an additive frailty."""

from collections.abc import Mapping
from numbers import Real
from typing import Literal, Self

import numpy as np

from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import (
    Clock,
    Column,
    EngineName,
    FrailtyAt,
    Frame,
    Missing,
    Rounding,
    Saved,
    Subset,
)
from semicompreg.base._model import HazardModel
from semicompreg.base._storage import saved_as
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.data.formula._joined_design import refuse_special_excess
from semicompreg.data.formula._specials import refuse_specials
from semicompreg.data.responses._surv3 import Surv3
from semicompreg.data.samples._inputs import Environment, Formula, read_inputs, with_formula
from semicompreg.hazards._base import read_baselines, read_sources
from semicompreg.hazards._exponential import Exponential
from semicompreg.hazards._piecewise import Piecewise
from semicompreg.models.additive._action import AdditiveAction
from semicompreg.models.additive._results import AdditiveIllnessDeathResults
from semicompreg.models.additive._structure import AdditiveStructure
from semicompreg.models.illness_death._preparation import prepare_fitter
from semicompreg.models.illness_death._transitions import ROUTES

Stepwise = Literal["piecewise", "exponential"] | Piecewise | Exponential


@saved_as("AdditiveIllnessDeath")
class AdditiveIllnessDeath(HazardModel[AdditiveIllnessDeathResults, Literal["em"]]):
    """Excess risks of illness, death, and death after illness, with an additive frailty.

    Parameters
    ----------
    endog : Surv3
    exog : array_like, DataFrame or dict, optional
        As in ``IllnessDeath``.
    baseline : Piecewise, "exponential", or a dict of them by transition
        By default each has three cuts, at the quartiles of its event times.
    frailty : {"gamma", None}
    frailty_mean : float, optional
        In events per unit of time. By default it is estimated, as ``log_frailty_mean``, and only
        then is the fit independent of that unit. The paper has 1.
    clock : {"markov", "semi-markov"}
    frailty_at, weights, freq_weights, missing, rounding, tie_shift, engine
        As in ``IllnessDeath``.

    Notes
    -----
    With G gamma with mean 1 and variance theta, the hazards are

        h_k(t | x, u) = rate_k(t) + x' b_k + u,    u = frailty_mean * G,

    and rate_k(t) + x' b_k is held at 0 or above for every subject in every interval. ``fit`` uses
    Newton's method on the closed form. ``fit(method="em")`` uses the EM algorithm with
    Gauss-Laguerre quadrature, and takes the standard errors from Louis' formula.
    """

    results_class = AdditiveIllnessDeathResults
    clock: Clock
    frailty_mean: float | None

    def __init__(
        self,
        endog: Surv3 | Formula,
        exog: Frame = None,
        *,
        baseline: Stepwise | Mapping[str, Stepwise] = Piecewise(),  # noqa: B008 (it is frozen)
        frailty: Literal["gamma"] | None = "gamma",
        frailty_mean: float | None = None,
        clock: Clock = "markov",
        frailty_at: FrailtyAt = "origin",
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        rounding: Rounding = "auto",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> None:
        check_choice("clock", clock, ["markov", "semi-markov"])
        check_choice("frailty", frailty, ["gamma", None])
        action = AdditiveAction(_read_frailty_mean(frailty_mean))
        structure = AdditiveStructure(
            frailty=frailty, frailty_at=frailty_at, clock=clock, interval_method="exact"
        )
        forms = read_baselines(baseline, list(ROUTES), structure.default_baseline)
        if sources := read_sources(baseline, list(ROUTES)):
            name, source = next(iter(sources.items()))
            raise ValueError(
                f"In this model the baseline of {name} cannot be proportional to that of {source}, "
                "since effects are added to it. Use fit_constrained() to make their rates equal."
            )
        for form in forms.values():
            check_choice("In this model, a baseline", form._name, ["piecewise", "exponential"])
        inputs = read_inputs(endog, exog, kinds=(Surv3,), naming=list(ROUTES), engine=engine)
        for side in inputs.covariates:
            refuse_specials(side.specials, "additive effects")
        fitter = prepare_fitter(
            inputs,
            structure,
            action,
            baseline=forms,
            weights=weights,
            freq_weights=freq_weights,
            missing=missing,
            rounding=rounding,
            tie_shift=tie_shift,
        )
        for transition in fitter.spec.transitions:
            refuse_special_excess(transition.design)
        super().__init__(fitter)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: Subset | None = None,
        *,
        eval_env: Environment = None,
        baseline: Stepwise | Mapping[str, Stepwise] = Piecewise(),  # noqa: B008 (it is frozen)
        frailty: Literal["gamma"] | None = "gamma",
        frailty_mean: float | None = None,
        clock: Clock = "markov",
        frailty_at: FrailtyAt = "origin",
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
        action = AdditiveAction(state["options"]["frailty_mean"])
        return HazardFitter.from_state(state, AdditiveStructure, action)


def _read_frailty_mean(mean: float | None) -> float | None:
    if mean is None:
        return None
    if isinstance(mean, bool) or not isinstance(mean, Real) or not 0 < mean < np.inf:
        raise ValueError(f"frailty_mean must be above 0, or None to estimate it; got {mean!r}.")
    return float(mean)
