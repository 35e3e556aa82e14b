"""The comparisons of a cohort with its population."""

from dataclasses import replace
from typing import Unpack, get_args

import pandas as pd

from semicompreg._util._exceptions import check_alpha, check_choice
from semicompreg._util._types import Frame, Saved, Times
from semicompreg.data.life_tables._table import LifeTable, read_expected
from semicompreg.data.samples._population import rates_of_sample
from semicompreg.nonparametric._by_group import index_of_groups
from semicompreg.nonparametric._from_formula import AnyResponse, RowOptions, observe_sample
from semicompreg.nonparametric.relative._cohort import FollowedRows
from semicompreg.nonparametric.relative._curves import (
    EXPECTED_SURVIVAL,
    NET_SURVIVAL,
    YEARS_LOST,
    CurveMethod,
    curves_by_group,
)
from semicompreg.nonparametric.relative._smr import Interval, interval_note, mortality_ratio
from semicompreg.prediction._prediction import Prediction
from semicompreg.reporting._noted import with_notes


def smr(
    formula: str | AnyResponse,
    data: Frame = None,
    *,
    expected: LifeTable,
    alpha: float = 0.05,
    interval: Interval = "exact",
    **options: Unpack[RowOptions],
) -> pd.DataFrame:
    """The standardised mortality ratio: the deaths seen, over those that a life table expects.

    Parameters
    ----------
    formula, data, **options
        As in ``aalen_johansen``. A subject's group may change from one spell to the next. Among
        several final states, death is any with a label such as "dead".
    expected : LifeTable
        The population's mortality, and the data's columns that match each subject to it.
    alpha : float
        One minus the intervals' coverage.
    interval : {"exact", "widened"}
        That of a Poisson count, or the same widened by any dispersion above 1.

    Returns
    -------
    DataFrame
        By any groups, with ``observed``, ``expected``, ``smr``, ``ci_lower``, ``ci_upper``, the
        ``pvalue`` for a ratio of 1, and the ``dispersion``: the variance that the subjects show,
        over the Poisson one. It prints its ``attrs["notes"]``. They name the intervals and the unit
        of time, and say where an exact interval is too narrow, and if follow-up outlasts the table.

    Notes
    -----
    The exact interval takes everyone's hazard to be one multiple of the table's. Where the ratio is
    far higher in the young than in the old, the dispersion is above 1 and that interval is too
    narrow. With `weights` or `cluster` the intervals are always robust ones on the log scale.
    Sampling weights enter the ratio, and not the counts.
    """
    arguments = dict(locals())
    check_alpha(alpha)
    check_choice("interval", interval, get_args(Interval))
    sample, seen = observe_sample(arguments)
    rates, notes = rates_of_sample(sample, expected, seen.graph)
    groups = dict(FollowedRows.by_group(seen, rates))
    index = pd.Index(["all"]) if seen.by.columns.empty else index_of_groups(seen, list(groups))
    if isinstance(index, pd.MultiIndex) and index.nlevels == 1:
        index = index.get_level_values(0)
    kind = "robust" if seen.units.robust else interval
    rows = [mortality_ratio(cohort, alpha, kind) for cohort in groups.values()]
    table = pd.DataFrame(rows, index)
    return with_notes(table, [interval_note(table, alpha, kind), *map(str, notes)])


def net_survival(
    formula: str | AnyResponse,
    data: Frame = None,
    *,
    expected: LifeTable,
    times: Times | None = None,
    start: float = 0,
    **options: Unpack[RowOptions],
) -> Prediction:
    """Pohar Perme's estimate of survival if the excess over a life table were the only hazard.

    Parameters
    ----------
    formula, data, expected, **options
        As in ``smr``, but each subject stays in one group. Late entry is allowed for.
    times : array_like, optional
        By default 101, up to the end of follow-up. Beyond that the estimate is NaN.
    start : float
        Estimate for those who are alive at this time.

    Returns
    -------
    Prediction
        With the quantity ``net_survival``, and intervals on the log scale. Its ``notes`` name the
        unit of time, and say if follow-up outlasts the table.

    Notes
    -----
    Each subject is weighted by one over their survival in the table. The curve can rise and pass 1,
    and after many years a few very old people dominate it. It is a product limit, so under a table
    of zeros it is the Kaplan-Meier estimate. The weights are exact at the `times` and at least
    every three months, and linear between.

    The errors are Pohar Perme's, or robust ones with `weights` or `cluster`.
    """
    return _curves(NET_SURVIVAL, locals())


def expected_survival(
    formula: str | AnyResponse,
    data: Frame = None,
    *,
    expected: LifeTable,
    times: Times | None = None,
    start: float = 0,
    **options: Unpack[RowOptions],
) -> Prediction:
    """The survival that a life table expects of people like the cohort (Ederer's first method).

    It is the mean of the subjects' survival in the table, however long they were followed. With
    late entry it needs a `start`, and is then of those who are under observation at that time. The
    other arguments are those of ``net_survival``.

    Returns
    -------
    Prediction
        With the quantity ``expected_survival``. The table is taken as known, so the errors are only
        those of the cohort's mix of ages and other keys.
    """
    return _curves(EXPECTED_SURVIVAL, locals())


def years_lost(
    formula: str | AnyResponse,
    data: Frame = None,
    *,
    expected: LifeTable,
    times: Times | None = None,
    start: float = 0,
    **options: Unpack[RowOptions],
) -> Prediction:
    """The years of life that a subject loses on average by each time, against a life table.

    It is the area between ``expected_survival`` and the Kaplan-Meier curve, and has the arguments
    of the first. It is NaN beyond follow-up, so a whole lifetime needs a model.

    Returns
    -------
    Prediction
        With the quantities ``expected``, ``observed`` and ``lost``, which are in years whatever the
        unit of the `times`. The errors are by the infinitesimal jackknife.
    """
    return _curves(YEARS_LOST, locals())


def _curves(method: CurveMethod, arguments: Saved) -> Prediction:
    table = read_expected(arguments["expected"])
    sample, seen = observe_sample(arguments)
    graph = seen.graph if method.uses_deaths else None
    rates, (unit_note, *_) = rates_of_sample(sample, table, graph)
    labels = seen.captions.labels.in_unit(table._unit_of(sample.time_unit))
    seen = replace(seen, captions=replace(seen.captions, labels=labels))
    curves = curves_by_group(method, sample, seen, rates, arguments["times"], arguments["start"])
    curves.notes = [str(unit_note), *curves.notes]
    return curves
