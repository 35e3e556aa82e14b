"""Recurrent events and deaths from given parameters."""

from collections.abc import Mapping
from functools import partial
from typing import get_args

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._util._exceptions import check_choice
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Clock, Draw, Floats, FrailtyName, Sampler, Seed
from semicompreg.hazards._base import Baselines, read_baselines, read_sources
from semicompreg.inference._lives import MultiplicativeFrailty
from semicompreg.models.recurrent._replica import IS_FINAL, arrows_of, recurrent_frame
from semicompreg.models.recurrent._transitions import ALIVE, OF_DEATH, ROUTES
from semicompreg.simulation._moves import run
from semicompreg.simulation._observation import spells_between
from semicompreg.simulation._truth import Cohort, PeopleSource, Truth, beside


@blockwise()
def simulate_recurrent(
    n: int,
    params: Mapping[str, float],
    covariates: PeopleSource = None,
    *,
    baseline: Baselines = "weibull",
    frailty: FrailtyName | Sampler | None = "gamma",
    clock: Clock = "markov",
    entry: Draw = 0.0,
    end: Draw | None = None,
    follow_up: Draw | None = None,
    accrual: Draw | None = None,
    analysis_time: float | None = None,
    rng: Seed = None,
) -> pd.DataFrame:
    """Rows for ``RecurrentEvents``, with the arguments of ``simulate_illness_death``.

    ``params`` are named as in a fit, and may have ``death.loading``. With late entry, the ``n``
    subjects are those who lived until then, and their earlier events are not recorded.

    Returns
    -------
    DataFrame
        ``id``, ``start``, ``stop``, ``event``, ``death`` and the covariates.
    """
    check_choice("clock", clock, get_args(Clock))
    shared = read_sources(baseline, list(ROUTES))
    check_together(in_use({Feature.RECURRENT: True, Feature.SHARED_BASELINE: shared}))
    cohort = Cohort(
        n,
        covariates,
        entry=entry,
        end=end,
        follow_up=follow_up,
        rng=rng,
        accrual=accrual,
        analysis_time=analysis_time,
    )
    truth = Truth(params)
    forms = read_baselines(baseline, list(ROUTES), "weibull")
    loading = truth.take("death.", ["loading"])[0] if "death.loading" in params else 1.0
    arrows = arrows_of(gap_time=clock == "semi-markov")
    # Events before entry matter only for when the gap time began.
    before_entry = arrows if clock == "semi-markov" else [arrows[OF_DEATH]]

    def batch(people: pd.DataFrame, start: Floats, stop: Floats) -> list[pd.DataFrame]:
        size = len(stop)
        frailties = np.maximum(truth.frailties(frailty, size, cohort.rng), 1e-300)
        curves = [truth.curve(name, form, people, size) for name, form in forms.items()]
        truth.check_used()
        factors = np.exp(np.outer(np.log(frailties), [1.0, loading]).clip(max=200))
        # Each run moves these on in place: the state, and the time of the last event.
        state, since = np.full(size, ALIVE), np.zeros(size)
        follow = partial(
            run,
            curves=curves,
            weights=MultiplicativeFrailty.coefficients(curves, factors),
            state=state,
            since=since,
            rng=cohort.rng,
        )
        follow(before_entry, start=np.zeros(size), end=start)
        at_entry = state.copy()
        stop = np.maximum(start, stop)
        moves = follow(arrows, start=start, end=stop)
        who, rows = spells_between(
            moves, state=at_entry, since=start, start=start, end=stop, final=IS_FINAL
        )
        return [beside(recurrent_frame(who, rows), people.iloc[who])]

    return cohort.gather(batch)[0]
