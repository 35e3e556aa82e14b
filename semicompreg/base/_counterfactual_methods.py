"""What a treatment did, by a fit of illness and death, as methods of results that have errors."""

from collections.abc import Hashable
from datetime import timedelta
from typing import Any, Literal, Protocol

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import WarnOnce
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import ArrayLike, Column, Frame, Times
from semicompreg.counterfactual import _correlation, _separable, _strata
from semicompreg.counterfactual._setting import EstimandSetting
from semicompreg.counterfactual._stated import StatedEstimates
from semicompreg.summaries._presentation import Presentation
from semicompreg.uncertainty._base import Uncertainty


class _Results(Protocol):
    @property
    def _uncertainty(self) -> Uncertainty[Any]: ...

    def _presentation(self) -> Presentation: ...


def survivor_effect(
    self: _Results,
    treatment: str,
    exog: Frame = None,
    *,
    times: Times | None = None,
    correlation: ArrayLike | None = None,
    treated: Hashable = None,
    reference: Hashable = None,
    start: float | timedelta = 0,
    agg_weights: Column | None = None,
    alpha: float = 0.05,
) -> StatedEstimates:
    """The effect on the risk of illness, among those who would be alive in both arms.

    Those people are fewer at each later time, so the risks do not make a distribution function.

    Parameters
    ----------
    treatment : str
        A variable of the model.
    exog : DataFrame, optional
        A fixed population. By default it is the fit's subjects, whose sampling adds to the errors.
    times : float or array_like
    correlation : float or array_like, optional
        That of a person's frailties in the two arms, from 0 to 1. No data can show it, so by
        default the effect is given at 0, 0.5 and 1, with its range.
    treated, reference : optional
        The two values of `treatment`. By default the reference is the model's, and the treated
        arm is the one other value.
    start : float
        When the treatment begins, for people who are healthy then. With a frailty, it needs late
        entry and ``frailty_at="entry"``.
    agg_weights : str or array_like, optional
        The people's weights, as in ``predict``.
    alpha : float
        One minus the intervals' coverage.

    Returns
    -------
    DataFrame
        Indexed by (time, correlation), with the columns of ``compare_scenarios``. It has an
        ``estimand``, ``assumptions`` and a ``plot()``. Its dict ``beside`` has the tables that are
        printed with it: "range", the total effect on "death", and the survivors' "shares".
    """
    with showing_progress("Predicting"), WarnOnce():
        setting = EstimandSetting.of(
            Feature.SURVIVOR_EFFECT,
            self._uncertainty,
            self._presentation(),
            exog=exog,
            weights=agg_weights,
            times=times,
            start=start,
            alpha=alpha,
        )
        arms = setting.arms(treatment, treated, reference)
        return _strata.survivor_effect(setting, arms, correlation)


def principal_strata(
    self: _Results,
    treatment: str,
    exog: Frame = None,
    *,
    times: Times | None = None,
    horizon: float | timedelta | None = None,
    correlation: ArrayLike | None = None,
    treated: Hashable = None,
    reference: Hashable = None,
    start: float | timedelta = 0,
    agg_weights: Column | None = None,
    alpha: float = 0.05,
) -> StatedEstimates:
    """The effects among those who would fall ill in both arms, and among those in neither.

    Parameters
    ----------
    treatment, exog, times
        As in ``survivor_effect``, like the arguments after `horizon`.
    horizon : float
        The time by which someone who falls ill counts as ill. It is required, and none of the
        `times` may be later. ``numpy.inf`` is a whole lifetime, which extrapolates the hazards.

    Returns
    -------
    DataFrame
        Indexed by (time, stratum, quantity, correlation), with the columns of
        ``compare_scenarios``: illness and death in the "always_ill", and death in the "never_ill".
        It has an ``estimand``, ``assumptions`` and a ``plot()``. Its dict ``beside`` has the
        "range" over the correlations, and the "shares" of all four strata.
    """
    with showing_progress("Predicting"), WarnOnce():
        setting = EstimandSetting.of(
            Feature.PRINCIPAL_STRATA,
            self._uncertainty,
            self._presentation(),
            exog=exog,
            weights=agg_weights,
            times=times,
            start=start,
            alpha=alpha,
        )
        arms = setting.arms(treatment, treated, reference)
        return _strata.principal_strata(setting, arms, horizon, correlation)


def separable_effects(
    self: _Results,
    treatment: str,
    exog: Frame = None,
    *,
    times: Times | None = None,
    event: Literal["death", "illness"] = "death",
    deaths: Literal["treated", "reference"] = "treated",
    treated: Hashable = None,
    reference: Hashable = None,
    start: float | timedelta = 0,
    agg_weights: Column | None = None,
    alpha: float = 0.05,
) -> StatedEstimates:
    """How much of the effect on death goes through the illness, and the reverse.

    The treatment is taken to have a part that acts on h1 and on any cure, and a part that acts on
    h2 and h3. The direct and the indirect difference sum to the total.

    Parameters
    ----------
    treatment, exog, times
        As in ``survivor_effect``, like the arguments after `deaths`.
    event : {"death", "illness"}
        Whose risk is compared. The direct effect changes the event's own hazards. So the indirect
        effect on death changes h1, and that on illness changes the hazards of death.
    deaths : {"treated", "reference"}
        The arm whose h2 and h3 hold while h1 changes. They change under the other arm's h1.

    Returns
    -------
    DataFrame
        Indexed by (time, effect), for "direct", "indirect" and "total", with the columns of
        ``compare_scenarios``. It has an ``estimand``, ``assumptions`` and a ``plot()``. Its dict
        ``beside`` has the same table for the other event, which is printed with it.
    """
    with showing_progress("Predicting"), WarnOnce():
        setting = EstimandSetting.of(
            Feature.SEPARABLE_EFFECTS,
            self._uncertainty,
            self._presentation(),
            exog=exog,
            weights=agg_weights,
            times=times,
            start=start,
            alpha=alpha,
            unlimited=True,
        )
        arms = setting.arms(treatment, treated, reference)
        return _separable.separable_effects(setting, arms, event, deaths)


def correlation(
    self: _Results,
    treatment: str | None = None,
    exog: Frame = None,
    *,
    times: Times | None = None,
    start: float | timedelta = 0,
    agg_weights: Column | None = None,
    alpha: float = 0.05,
) -> StatedEstimates:
    """Pearson's correlation of progression-free and overall survival, and the median of each.

    Parameters
    ----------
    treatment : str, optional
        A variable to set to each of its values in turn. By default people are taken as they are.
    exog, agg_weights, alpha
        As in ``survivor_effect``.
    times : float or array_like
        Both survival times are cut off at each of these. ``numpy.inf`` leaves them whole, which
        extrapolates the hazards, and is refused where their variance is infinite.
    start : float
        Both count from this time, for people who are healthy then.

    Returns
    -------
    DataFrame
        Indexed by time and any treatment, with ``estimate``, ``se``, ``ci_lower`` and
        ``ci_upper``. It has an ``estimand``, ``assumptions`` and a ``plot()``. Its dict ``beside``
        has the "medians", as ``survival_quantiles`` finds them.
    """
    with showing_progress("Predicting"), WarnOnce():
        setting = EstimandSetting.of(
            Feature.CORRELATION,
            self._uncertainty,
            self._presentation(),
            exog=exog,
            weights=agg_weights,
            times=times,
            start=start,
            alpha=alpha,
            unlimited=True,
        )
        return _correlation.correlation(setting, treatment)
