"""Effects within principal strata: groups defined by what would happen to a person in both arms.

A risk within a stratum is the standardised chance of the event and the stratum, over that of the
stratum. So each person counts by their chance of belonging to it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature
from semicompreg._states import DEAD_AFTER_ILLNESS, DEAD_WITHOUT_ILLNESS, HEALTHY, ILL
from semicompreg._util._types import ArrayLike, Floats
from semicompreg.counterfactual._both_arms import ArmOutcome, JointOutcomes
from semicompreg.counterfactual._jobs import job_under_each
from semicompreg.counterfactual._means import FunctionOfMeans, among, rescaled, tabulate_means
from semicompreg.counterfactual._plots import EstimandPanel
from semicompreg.counterfactual._setting import ComparedArms, EstimandSetting, read_correlations
from semicompreg.counterfactual._stated import (
    EstimandStatement,
    SideTable,
    StatedEstimates,
    range_of,
    rows_of,
)
from semicompreg.counterfactual._wording import EstimandWords
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.uncertainty._forecaster import Scenarios

_ALIVE, _ALIVE_AND_ILL = ArmOutcome((HEALTHY, ILL)), ArmOutcome((ILL,))
_OF_SURVIVORS = {
    "stratum": (_ALIVE, _ALIVE),
    "if treated": (_ALIVE_AND_ILL, _ALIVE),
    "if not": (_ALIVE, _ALIVE_AND_ILL),
}

_FALLEN_ILL = ArmOutcome((ILL, DEAD_AFTER_ILLNESS))
_WILL = _FALLEN_ILL._replace(at_horizon=True)
_WILL_NOT = ArmOutcome((HEALTHY, DEAD_WITHOUT_ILLNESS), at_horizon=True)
_STRATA = {
    "always_ill": (_WILL, _WILL),
    "never_ill": (_WILL_NOT, _WILL_NOT),
    "ill_only_if_treated": (_WILL, _WILL_NOT),
    "ill_only_if_untreated": (_WILL_NOT, _WILL),
}
#: For a stratum and an event: the outcome of having had it, which implies that arm's part of the
#: stratum at any time up to the horizon.
_EFFECTS = {
    ("always_ill", "illness"): _FALLEN_ILL,
    ("always_ill", "death"): ArmOutcome((DEAD_AFTER_ILLNESS,)),
    ("never_ill", "death"): ArmOutcome((DEAD_WITHOUT_ILLNESS,)),
}
#: The times in one job. It has many columns, each with a slope in every parameter of both arms, and
#: a Cox baseline has hundreds.
_TIMES, _TIMES_OF_STEPS = 25, 5
_RANGE = "The differences over these correlations, with the outermost limits"


def _tabulate(
    setting: EstimandSetting,
    arms: ComparedArms,
    outcomes: JointOutcomes,
    risks: Callable[[Floats, Sequence[Floats]], tuple[Floats, Floats]],
    labels: pd.Index,
) -> pd.DataFrame:
    """``risks`` takes some times, and the means of the outcomes at those."""
    size = _TIMES_OF_STEPS if setting.fitter.spec.has_jumps else _TIMES
    functions = []
    for first in range(0, len(setting.times), size):
        times = setting.times[first : first + size]
        request = setting.request("state_probabilities") | {"times": times}
        job = job_under_each(arms.settings, outcomes.question, setting.exog, request)
        functions.append(FunctionOfMeans([job], setting.weights, partial(risks, times)))
    return tabulate_means(functions, setting.uncertainty, labels, setting.alpha)


def survivor_effect(
    setting: EstimandSetting, arms: ComparedArms, correlation: ArrayLike | None
) -> StatedEstimates:
    correlations, fitter = read_correlations(correlation), setting.fitter
    outcomes = JointOutcomes(
        _OF_SURVIVORS, correlations, fitter.spec.distribution, fitter.structure.last_time
    )

    def risks(times: Floats, means: Sequence[Floats]) -> tuple[Floats, Floats]:
        chances = outcomes.by_name(means[0])
        stratum = chances["stratum"]
        first = [among(chances["if treated"], stratum), stratum]
        second = [among(chances["if not"], stratum), 1 - stratum]
        return np.concatenate(first, axis=-1), np.concatenate(second, axis=-1)

    labels = pd.MultiIndex.from_product(
        [["effect", "share"], correlations], names=["part", "correlation"]
    )
    both = _tabulate(setting, arms, outcomes, risks, labels)
    table = rows_of(both, "part", "effect")
    total = Scenarios(
        *arms.settings, setting.exog, setting.request("cumulative_incidence"), setting.weights
    )
    deaths = rows_of(setting.uncertainty.comparison(total, setting.alpha), "quantity", "death")

    words = EstimandWords(setting)
    beside = {}
    if len(correlations) > 1:
        beside["range"] = SideTable(_RANGE, range_of(table))
    beside["death"] = SideTable(f"The effect on the risk of {words.death}, in everyone", deaths)
    beside["shares"] = SideTable(
        "The share who would be alive in both arms",
        rescaled(rows_of(both, "part", "share"), lowest=0),
    )
    statement = EstimandStatement(
        estimand=f"The effect of {words.compared(arms)} on the risk of {words.illness} by each "
        f"time, among those of {words.people} who would then be alive in both arms.",
        assumptions=[
            *words.of_a_treatment(arms),
            *words.of_both_arms(correlations, is_given=correlation is not None),
        ],
        beside=beside,
    )
    panels = [
        EstimandPanel(f"{words.illness}, in the always alive", table),
        EstimandPanel(f"{words.death}, in everyone", deaths),
    ]
    return StatedEstimates._of(table, statement, panels, setting.captions, setting.alpha)


def _read_horizon(horizon: object, setting: EstimandSetting) -> float:
    if horizon is None:
        raise TypeError(
            "horizon= is required: the time by which someone who falls ill counts as ill. "
            f"Follow-up ends at {setting.fitter.structure.last_time:g}, and numpy.inf is a whole "
            "lifetime."
        )
    spec = setting.fitter.spec
    value = in_time_unit(horizon, "horizon", spec.time_unit)
    if not isinstance(value, Real) or isinstance(value, bool) or not float(value) > setting.start:
        raise ValueError(f"horizon must be one time after {setting.start:g}; got {horizon!r}.")
    if setting.times.max() > float(value):
        raise ValueError(
            f"times must not be after horizon={float(value):g}, which defines the strata, but "
            f"include {setting.times.max():g}."
        )
    if np.isinf(float(value)):
        spec.check_allows(Feature.LIFELONG_STRATA)
    return float(value)


def principal_strata(
    setting: EstimandSetting, arms: ComparedArms, horizon: object, correlation: ArrayLike | None
) -> StatedEstimates:
    correlations, fitter = read_correlations(correlation), setting.fitter
    end = _read_horizon(horizon, setting)
    pairs = dict(_STRATA)
    for (stratum, event), outcome in _EFFECTS.items():
        if_treated, if_not = _STRATA[stratum]
        pairs[f"{stratum} {event} if treated"] = outcome, if_not
        pairs[f"{stratum} {event} if not"] = if_treated, outcome
    outcomes = JointOutcomes(
        pairs, correlations, fitter.spec.distribution, fitter.structure.last_time, horizon=end
    )

    def risks(times: Floats, means: Sequence[Floats]) -> tuple[Floats, Floats]:
        chances = outcomes.by_name(means[0])

        def risk(stratum: str, event: str, arm: str) -> Floats:
            value = among(chances[f"{stratum} {event} {arm}"], chances[stratum])
            if event == "illness":  # which is certain by then, and not merely to within rounding
                return np.where(times[:, None] == end, 1 + 0 * value, value)
            return value

        first = [risk(*effect, "if treated") for effect in _EFFECTS]
        second = [risk(*effect, "if not") for effect in _EFFECTS]
        first += [chances[stratum] for stratum in _STRATA]
        second += [1 - chances[stratum] for stratum in _STRATA]
        return np.concatenate(first, axis=-1), np.concatenate(second, axis=-1)

    rows = [*_EFFECTS, *((stratum, "share") for stratum in _STRATA)]
    labels = pd.MultiIndex.from_tuples(
        [(*row, rho) for row in rows for rho in correlations],
        names=["stratum", "quantity", "correlation"],
    )
    both = _tabulate(setting, arms, outcomes, risks, labels)
    table = both[both.index.get_level_values("quantity") != "share"]
    table.index = table.index.remove_unused_levels()
    shares = rows_of(both.iloc[: len(labels)], "quantity", "share").droplevel("time")

    words = EstimandWords(setting)
    beside = {}
    if len(correlations) > 1:
        beside["range"] = SideTable(_RANGE, range_of(table))
    beside["shares"] = SideTable("The share in each stratum", rescaled(shares, lowest=0))
    statement = EstimandStatement(
        estimand=f"The effect of {words.compared(arms)} on the risks by each time, among those of "
        f"{words.people} who would have {words.illness} {words.by(end)} in both arms (always_ill) "
        "or in neither (never_ill).",
        assumptions=[
            *words.of_a_treatment(arms),
            *words.of_both_arms(correlations, is_given=correlation is not None),
        ],
        beside=beside,
    )
    panels = [
        EstimandPanel(
            f"{setting.captions.name(event)}, in the {stratum.replace('_', ' ')}",
            rows_of(rows_of(table, "stratum", stratum), "quantity", event),
        )
        for stratum, event in _EFFECTS
    ]
    return StatedEstimates._of(table, statement, panels, setting.captions, setting.alpha)
