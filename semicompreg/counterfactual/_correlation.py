"""The correlation of progression-free and overall survival, and the median of each.

The moments are averaged over the people before they are combined. So it is the correlation in that
population, to which differences in the covariates add.
"""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats
from semicompreg.counterfactual._jobs import job_under_each
from semicompreg.counterfactual._means import FunctionOfMeans, rescaled, tabulate_means
from semicompreg.counterfactual._moments import MomentsQuestion, TimeMoments
from semicompreg.counterfactual._plots import EstimandPanel
from semicompreg.counterfactual._setting import EstimandSetting
from semicompreg.counterfactual._stated import EstimandStatement, SideTable, StatedEstimates
from semicompreg.counterfactual._wording import EstimandWords
from semicompreg.prediction._population import Changes
from semicompreg.uncertainty._curves import survival_quantiles
from semicompreg.uncertainty._forecaster import Asked
from semicompreg.uncertainty._spread_forecaster import giving_every_answer

_MEDIANS = {"progression_free": "event_free_survival", "overall": "survival"}
#: A variance below this share of the mean square is lost in the error of the moments.
_NO_VARIANCE = 1e-5


def _as_shares(means: Sequence[Floats]) -> tuple[Floats, Floats]:
    """For each job, (1 + r) / 2 and (1 - r) / 2, whose difference is the correlation r."""
    correlations = []
    for mean in means:
        x, y, xx, xy, yy = TimeMoments(*np.moveaxis(mean, -1, 0))
        of_x, of_y = xx - x**2, yy - y**2
        vary = (of_x.real > _NO_VARIANCE * xx.real) & (of_y.real > _NO_VARIANCE * yy.real)
        correlation = np.where(vary, (xy - x * y) / np.sqrt(of_x * of_y), np.nan)
        correlations.append(np.where(correlation.real > 1, 1.0, correlation))
    stacked = np.stack(correlations, axis=-1)
    return (1 + stacked) / 2, (1 - stacked) / 2


def _medians(setting: EstimandSetting, changes: Changes) -> pd.DataFrame:
    uncertainty, alpha = setting.uncertainty, setting.alpha
    asked = Asked(setting.exog, {"start": setting.start}, True, setting.weights, changes=changes)
    with giving_every_answer():
        rows = [
            survival_quantiles(uncertainty.forecaster, uncertainty, asked, 0.5, alpha, which)
            for which in _MEDIANS.values()
        ]
    index = pd.Index(list(_MEDIANS), name="survival")
    return pd.DataFrame(np.vstack(rows), index, ["median", "ci_lower", "ci_upper"])


def correlation(setting: EstimandSetting, treatment: object) -> StatedEstimates:
    words, labels = EstimandWords(setting), setting.captions.labels
    arms: dict[Hashable, Changes] = {None: {}}
    variable, people = None, words.people
    if treatment is not None:
        variable = setting.variable(treatment)
        levels = setting.levels(variable)
        if levels is None:
            raise ValueError(
                f"{variable} is not known to have just a few values. Leave it out, and set it in "
                "the rows of exog=."
            )
        arms = {level: {variable: level} for level in levels}
        people += f", if all had each value of {labels.term(variable)}"

    question_of = partial(MomentsQuestion, last_time=setting.fitter.structure.last_time)
    request = setting.request("time_in_state")
    jobs = [job_under_each([arm], question_of, setting.exog, request) for arm in arms.values()]
    function = FunctionOfMeans(jobs, setting.weights, _as_shares)
    names = pd.Index(list(arms), name="arm", dtype=object if variable is None else None)
    table = rescaled(tabulate_means([function], setting.uncertainty, names, setting.alpha), -1)
    if table["estimate"][np.isinf(table.index.get_level_values("time"))].isna().any():
        raise ValueError(
            "The variance of a whole lifetime is infinite, because the fitted hazards fall too "
            "fast or the frailty leaves some people with almost none. Give finite times=."
        )
    by_arm = [_medians(setting, arm) for arm in arms.values()]
    if variable is None:
        table, medians = table.droplevel("arm"), by_arm[0]
        drawn = table
    else:
        drawn = table.rename(lambda level: labels.group([variable], [level]), level="arm")
        table = table.rename_axis(["time", variable])
        medians = pd.concat(by_arm, keys=list(arms), names=[variable])

    since = f", from {words.moment(setting.start)}" if setting.start else ""
    statement = EstimandStatement(
        estimand=f"Pearson's correlation of the time free of {words.illness} and {words.death} "
        f"with the time alive, both cut off at each time, among {people}.",
        assumptions=[
            *words.of_the_model(),
            "It describes people, and does not show that an effect on one time brings an effect on "
            "the other.",
        ],
        beside={"medians": SideTable(f"The median of each time{since}", medians)},
    )
    panels = [EstimandPanel("", drawn)]
    return StatedEstimates._of(table, statement, panels, setting.captions, setting.alpha)
