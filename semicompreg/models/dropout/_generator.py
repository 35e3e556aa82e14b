"""Cohorts with drop-out from given parameters."""

from collections.abc import Mapping

import pandas as pd

from semicompreg._util._exceptions import read_flag
from semicompreg._util._types import Draw, FrailtyName, Sampler, Seed
from semicompreg.hazards._base import Baselines
from semicompreg.models.illness_death._generator import draw_cohort
from semicompreg.models.illness_death._transitions import ROUTES_WITH_DROPOUT
from semicompreg.simulation._observation import Visits
from semicompreg.simulation._trial import EventCount
from semicompreg.simulation._truth import Cohort, PeopleSource


def simulate_dropout(
    n: int,
    params: Mapping[str, float],
    covariates: PeopleSource = None,
    *,
    baseline: Baselines = "weibull",
    frailty: FrailtyName | Sampler | None = "lognormal",
    groups: str | None = None,
    entry: Draw = 0.0,
    end: Draw | None = None,
    follow_up: Draw | None = None,
    accrual: Draw | None = None,
    analysis_time: float | None = None,
    analysis_events: EventCount = None,
    prevalent: bool = False,
    visits: Visits = None,
    unseen_illness: bool = False,
    rng: Seed = None,
) -> pd.DataFrame:
    """A cohort for ``DropoutIllnessDeath``, as in ``simulate_illness_death`` but with h4 and h5.

    The time of dropping out is exact. The status of the others is known when their follow-up ends,
    or with `unseen_illness` only at their visits. The columns are those of ``Surv3Interval``, and
    ``lost``.
    """
    cohort = Cohort(
        n,
        covariates,
        entry=entry,
        end=end,
        follow_up=follow_up,
        rng=rng,
        accrual=accrual,
        analysis_time=analysis_time,
        analysis_events=analysis_events,
    )
    return draw_cohort(
        cohort,
        params,
        transitions=list(ROUTES_WITH_DROPOUT),
        baseline=baseline,
        frailty=frailty,
        subject_frailty=None,
        clock="markov",
        groups=groups,
        prevalent=prevalent,
        visits=visits,
        status_known_at_exit=not read_flag("unseen_illness", unseen_illness),
    )
