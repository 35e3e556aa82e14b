"""Cohorts with additive hazards from given parameters."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Clock, Draw, Floats, FrailtyName, Sampler, Seed
from semicompreg.hazards._base import Baseline, Baselines, read_baselines, read_sources
from semicompreg.models.additive._action import Adding
from semicompreg.models.additive._prediction import LinearCurve
from semicompreg.models.illness_death._generator import draw_lives
from semicompreg.models.illness_death._transitions import ROUTES
from semicompreg.prediction._curves import Curve
from semicompreg.simulation._observation import response_frame
from semicompreg.simulation._trial import EventCount
from semicompreg.simulation._truth import Cohort, PeopleSource, Truth, draw, listed_hazard, recorded


@blockwise()
def simulate_additive(
    n: int,
    params: Mapping[str, float],
    covariates: PeopleSource = None,
    *,
    baseline: Baselines = "exponential",
    frailty: FrailtyName | Sampler | None = "gamma",
    frailty_mean: float | None = 1.0,
    clock: Clock = "markov",
    entry: Draw = 0.0,
    end: Draw | None = None,
    follow_up: Draw | None = None,
    accrual: Draw | None = None,
    analysis_time: float | None = None,
    analysis_events: EventCount = None,
    prevalent: bool = False,
    rng: Seed = None,
) -> pd.DataFrame:
    """A cohort for ``AdditiveIllnessDeath``, as in ``simulate_illness_death``.

    ``frailty_mean=None`` takes the mean from ``log_frailty_mean`` in `params`.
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
    truth = Truth(params)
    forms = read_baselines(baseline, list(ROUTES), "exponential")
    if read_sources(baseline, list(forms)):
        raise ValueError("In the additive model no baseline can be proportional to another.")
    if frailty is None:
        mean = 0.0
    elif frailty_mean is None:
        mean = np.exp(truth.take("", ["log_frailty_mean"])[0])
    else:
        mean = frailty_mean

    def batch(people: pd.DataFrame, start: Floats, stop: Floats) -> list[pd.DataFrame]:
        size = len(stop)
        curves = [
            _linear_curve(truth, name, baseline=form, data=people, size=size)
            for name, form in forms.items()
        ]
        frailties = draw(mean, "frailty_mean", size, cohort.rng)
        frailties *= truth.frailties(frailty, size, cohort.rng)
        truth.check_used()
        weights = Adding.coefficients(curves, frailties)
        seen = draw_lives(
            curves, weights=weights, clock=clock, entry=start, end=stop, rng=cohort.rng
        )
        return [recorded(seen, prevalent, response_frame(seen, interval=False), people)]

    return cohort.gather(batch)[0]


def _linear_curve(
    truth: Truth, name: str, baseline: Baseline, data: pd.DataFrame, size: int
) -> Curve:
    hazard = listed_hazard(baseline)
    if not hazard.stepwise:
        raise ValueError("In this model, a baseline is 'exponential' or Piecewise(cuts).")
    rates = truth.take(f"{name}.", [f"rate_{j + 1}" for j in range(len(hazard.names))])
    added = truth.linear(f"{name}.", data, size)[:, None]
    if rates.min() + added.min() < -1e-9 * np.abs(rates).max():
        raise ValueError(f"These parameters make the hazard of {name} negative.")
    return LinearCurve(hazard=hazard, params=rates, linear=0 * added, added=added)
