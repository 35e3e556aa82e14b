"""The illness-death model with a shared frailty."""

from collections.abc import Collection
from dataclasses import replace
from typing import Never, Self, get_args

from semicompreg._compatibility import Feature, check_together, in_use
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
from semicompreg.continuous._compound_action import choose_action, saved_action
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.data.life_tables._table import LifeTable
from semicompreg.data.responses._surv3 import Surv3, Surv3Interval
from semicompreg.data.samples._inputs import (
    Environment,
    Formula,
    Partitioned,
    read_inputs,
    with_formula,
)
from semicompreg.data.samples._varying import LongTable
from semicompreg.hazards._base import Baselines
from semicompreg.hazards._cox import asks_for_cox
from semicompreg.models.illness_death._preparation import (
    default_frailty_at,
    prepare_fitter,
    prepare_partitioned,
)
from semicompreg.models.illness_death._results import IllnessDeathResults
from semicompreg.models.illness_death._structure import IllnessDeathStructure, IntervalMethod
from semicompreg.models.illness_death._transitions import ROUTES
from semicompreg.models.illness_death.cure._structure import (
    CureStructure,
    with_cure,
    with_cure_covariates,
)


@saved_as("IllnessDeath")
class IllnessDeath(HazardModel[IllnessDeathResults, Never]):
    """Proportional hazards for illness, death, and death after illness, with a shared frailty.

    Parameters
    ----------
    endog : Surv3 or Surv3Interval
        The times and events.
    exog : array_like, DataFrame or dict, optional
        The covariates, without a constant. A dict such as ``{"h1": X1, "h3": X3}`` gives each
        transition its own, and none to those left out.
    baseline : str, baseline object or dict
        "smooth" (a penalised spline, the default), "cox" (unspecified), "exponential", "weibull",
        "gompertz", "piecewise", "bspline" or "royston-parmar"; with time ratios, "lognormal",
        "loglogistic", "gamma" or "gengamma"; an object such as ``BSpline(2)`` or
        ``AFT("weibull")``; or a dict by transition, where the others stay smooth.
    frailty : {"gamma", "inverse-gaussian", "lognormal", None}
    clock : {"auto", "semi-markov", "markov"}
        Whether h3 is a function of the time since illness, or since the origin. "auto" fits both as
        the model is built, and keeps the one with the lower AIC, which is then ``model.clock``.
    frailty_at : {"origin", "entry"}, optional
        Under left truncation, where the frailty has its stated distribution. "origin" allows for
        those who survive to entry being less frail, and is the default for a subject's own
        frailty. "entry" is equation 9 of Lee et al., and the default for that of `groups`.
    groups : str or array_like, optional
        Labels of groups whose members share one frailty. The groups are then the independent
        units of scores, the sandwich and the bootstrap.
    subject_frailty : {"gamma", "inverse-gaussian", "lognormal"}, optional
        Beside `groups`: a second frailty, of each subject, which multiplies the group's. Its
        variance is ``log_theta_subject``, and `frailty_at` holds for both.
    loadings : bool
        Let the frailty u enter h2 and h3 as u to the powers ``h2.loading`` and ``h3.loading``.
    additive : str, or as `exog`, optional
        Covariates that add to the hazard: a right-hand side in ``from_formula``. The fit keeps
        every subject's hazards non-negative.
    expected : LifeTable, optional
        A population's mortality. The hazard of death is then the table's plus an excess, and the
        baseline, the covariates and the frailty are those of the excess.
    cure : str, optional
        A share can never fall ill. This is the right-hand side of their log odds, or "1". The
        baseline of h1, which is then that of the others, must be a distribution such as "weibull".
    interval_method : {"exact", "weighted", "right", "midpoint"}
        For an onset in an interval: integrate over it, use the weights of Kim et al., or impute.
    id : str or array_like, optional
        The subjects' labels, each of which must occur once.
    time_varying : data frame, optional
        Covariates by `id` and `time`. A value holds from just after its time until the next.
    time : str
        The column of `time_varying` with the times, on the scale of the response.
    weights : str or array_like, optional
        Sampling weights. They make the sandwich the default covariance.
    freq_weights : str or array_like, optional
        How many identical subjects each row stands for.
    missing : {"drop", "raise"}
        Whether a row with a missing value is left out, and counted in the summary, or refused.
    rounding : {"auto", "exact", "up", "down", "nearest"}
        How the times were rounded to whole units, such as months. Each is then given a place
        within its unit. "auto" does so where the unit is coarse enough to matter, and finds the
        direction from the data. "exact" takes the times as they are.
    tie_shift : float, optional
        For times that are taken as exact: how far to separate an illness and a death at one time,
        or an event from entry. By default half the unit in which the durations were recorded. 0
        refuses such rows.
    engine : {"formulaic", "patsy"}
        Which library reads a formula's right-hand side.

    Notes
    -----
    Given the frailty u, the hazards of illness (k = 1), of death without illness (k = 2) and of
    death after it (k = 3) are

        h_k(t | x, u) = u (h0_k(t) exp(x' b_k) + z' a_k).

    A subject with m events and cumulative hazard A at u = 1 contributes the hazards at those
    events times M(m, A) = E[u^m exp(-u A)], divided by the same for the history up to entry.
    Where the onset was not seen, that is integrated over the times at which it may have been.

    References
    ----------
    Lee et al. (2021), on the frailty illness-death model for left-truncated data.
    Kim et al. (2019), on additive-multiplicative hazards with interval censoring.

    Examples
    --------
    >>> from semicompreg import IllnessDeath, datasets
    >>> colon = datasets.load_colon().query("rtime < dtime or recur == 0")
    >>> fit = IllnessDeath.from_formula("Surv3(rtime, recur, dtime, death) ~ node4", colon).fit()
    >>> list(fit.hazard_ratios().index)
    ['h1.node4', 'h2.node4', 'h3.node4']
    """

    results_class = IllnessDeathResults
    clock: Clock
    interval_method: IntervalMethod
    subject_frailty: FrailtyName | None = None
    loadings: bool = False
    cure: str | None = None

    def __init__(
        self,
        endog: Surv3 | Surv3Interval | Formula | Partitioned,
        exog: Frame = None,
        *,
        baseline: Baselines = "smooth",
        frailty: FrailtyName | None = "gamma",
        clock: ClockOrAuto = "auto",
        frailty_at: FrailtyAt | None = None,
        groups: Column | None = None,
        subject_frailty: FrailtyName | None = None,
        loadings: bool = False,
        additive: str | Frame = None,
        expected: LifeTable | None = None,
        cure: str | None = None,
        interval_method: IntervalMethod = "exact",
        id: Column | None = None,
        time_varying: Frame = None,
        time: str = "time",
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        rounding: Rounding = "auto",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> None:
        check_choice("clock", clock, get_args(ClockOrAuto))
        structure = IllnessDeathStructure(
            frailty=frailty,
            frailty_at=default_frailty_at(frailty, groups) if frailty_at is None else frailty_at,
            clock="markov",
            interval_method=interval_method,
        )
        long = LongTable(id, time_varying, time)
        row_options: Saved = {
            "long": long,
            "expected": expected,
            "groups": groups,
            "weights": weights,
            "freq_weights": freq_weights,
            "missing": missing,
            "rounding": rounding,
            "tie_shift": tie_shift,
        }
        action = choose_action(read_flag("loadings", loadings), subject_frailty)
        features = {
            Feature.COX: asks_for_cox(baseline),
            Feature.NO_FRAILTY: frailty is None,
            Feature.LOADINGS: loadings,
            Feature.SUBJECT_FRAILTY: subject_frailty,
            Feature.NO_GROUPS: groups is None,
            Feature.ADDITIVE: additive is not None,
            Feature.EXCESS_HAZARD: expected is not None,
            Feature.CURE: cure is not None,
            Feature.WEIGHTED_INTERVALS: interval_method == "weighted",
            Feature.TIME_VARYING: time_varying is not None,
            Feature.DASK: isinstance(endog, Partitioned),
        }
        check_together(in_use(features))
        if not isinstance(endog, Partitioned):
            inputs = read_inputs(
                endog,
                exog,
                kinds=(Surv3, Surv3Interval),
                naming=list(ROUTES),
                engine=engine,
                additive=additive,
                reader=long.reader(endog),
            )
        if cure is not None:
            structure = with_cure(structure, cure, baseline)
            inputs = with_cure_covariates(inputs, endog, cure, engine)

        def build(baseline: Baselines, resets: Collection[str]) -> HazardFitter:
            with_clock = replace(structure, clock="semi-markov" if resets else "markov")
            if isinstance(endog, Partitioned):
                return prepare_partitioned(endog, with_clock, baseline, engine, **row_options)
            return prepare_fitter(inputs, with_clock, action, baseline, **row_options)

        if clock == "auto":
            fitter = choose_with_reserve(build, baseline, otherwise=["h3"])
        else:
            fitter = build(baseline, resets=["h3"] if clock == "semi-markov" else [])
        if subject_frailty and frailty_at is None and fitter.structure.late_entries:
            raise ValueError(
                "With subject_frailty= and late entry, give frailty_at=, which holds for both "
                "frailties. 'entry' suits centres that recruit whoever is alive, and then "
                "describes the subjects' frailty among those who enter. 'origin' suits groups "
                "that enter whole, such as twins."
            )
        super().__init__(fitter)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: Subset | None = None,
        *,
        eval_env: Environment = None,
        baseline: Baselines = "smooth",
        frailty: FrailtyName | None = "gamma",
        clock: ClockOrAuto = "auto",
        frailty_at: FrailtyAt | None = None,
        groups: Column | None = None,
        subject_frailty: FrailtyName | None = None,
        loadings: bool = False,
        additive: str | Frame = None,
        expected: LifeTable | None = None,
        cure: str | None = None,
        interval_method: IntervalMethod = "exact",
        id: Column | None = None,
        time_varying: Frame = None,
        time: str = "time",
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
        kind = CureStructure if "cure" in state["options"] else IllnessDeathStructure
        return HazardFitter.from_state(state, kind, saved_action(state["options"]))

    search_splines = search_splines
