"""Illness-death cohorts from given parameters."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_choice
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Clock, Draw, Floats, FrailtyName, Sampler, Seed
from semicompreg.data.responses._histories import Histories
from semicompreg.hazards._base import Baselines, read_baselines, read_sources
from semicompreg.inference._lives import Multiplying
from semicompreg.likelihood._blocks import SUBJECT
from semicompreg.models.illness_death._lives import illness_death_arrows
from semicompreg.prediction._curves import Curve
from semicompreg.simulation._moves import run
from semicompreg.simulation._observation import Visits, at_visits, observe, response_frame
from semicompreg.simulation._truth import Cohort, PeopleSource, Truth, recorded


def draw_lives(
    curves: list[Curve],
    weights: list[Floats],
    clock: str,
    entry: Floats,
    end: Floats,
    rng: np.random.Generator,
) -> Histories:
    check_choice("clock", clock, ["semi-markov", "markov"])
    size, arrows = len(entry), illness_death_arrows(clock == "markov", len(curves) > 3)
    moves = run(arrows, curves, weights, np.zeros(size, int), 0 * end, 0 * end, end, rng)
    return observe(entry, end, *(moves.first_into(size, state) for state in (1, 2, 3)))


def _with_further_frailty(
    u: Floats,
    truth: Truth,
    params: Mapping[str, float],
    people: pd.DataFrame,
    subject_frailty: FrailtyName | Sampler | None,
    rng: np.random.Generator,
) -> Floats:
    """With any loadings, each transition has a column. A covariate may be called loading too."""
    own = 1.0 if subject_frailty is None else truth.frailties(subject_frailty, len(u), rng, SUBJECT)
    named = [name for name in ("h2", "h3") if f"{name}.loading" in params]
    if not named or "loading" in people:
        return own * u
    powers = {name: truth.take(f"{name}.", ["loading"])[0] for name in named}
    return np.column_stack([own * u.clip(1e-30) ** powers.get(f"h{k}", 1) for k in (1, 2, 3)])


@blockwise()
def draw_cohort(
    cohort: Cohort,
    params: Mapping[str, float],
    count: int,
    baseline: Baselines,
    frailty: FrailtyName | Sampler | None,
    **options: Any,
) -> pd.DataFrame:
    truth, rng, visits, groups = Truth(params), cohort.rng, options["visits"], options["groups"]
    forms = read_baselines(baseline, [f"h{k + 1}" for k in range(count)], "weibull")
    sources = read_sources(baseline, list(forms))
    shared: dict[Hashable, float] = {}

    def batch(people: pd.DataFrame, entry: Floats, end: Floats) -> list[pd.DataFrame]:
        size = len(end)
        curves = [truth.curve(k, form, people, size, sources.get(k)) for k, form in forms.items()]
        u = truth.frailties(frailty, size, rng)
        if groups is not None:
            check_choice("groups", groups, people.columns)
            u = np.array([shared.setdefault(*pair) for pair in zip(people[groups], u, strict=True)])
        if count == 3 and frailty is not None:
            u = _with_further_frailty(u, truth, params, people, options["subject_frailty"], rng)
        truth.check_used()
        weights = Multiplying.coefficients(curves, u)
        exact = draw_lives(curves, weights, options["clock"], entry, end, rng)
        seen = exact if visits is None else at_visits(exact, visits, options["at_exit"], rng)
        response = response_frame(seen, visits is not None or count > 3)
        response = response.assign(lost=seen.lost.astype(int)) if count > 3 else response
        return [recorded(exact, options["prevalent"], response, people)]

    return cohort.gather(batch)[0]


def simulate_illness_death(
    n: int,
    params: Mapping[str, float],
    covariates: PeopleSource = None,
    *,
    baseline: Baselines = "weibull",
    frailty: FrailtyName | Sampler | None = "gamma",
    clock: Clock = "semi-markov",
    groups: str | None = None,
    subject_frailty: FrailtyName | Sampler | None = None,
    entry: Draw = 0.0,
    end: Draw | None = None,
    follow_up: Draw | None = None,
    prevalent: bool = False,
    visits: Visits = None,
    rng: Seed = None,
) -> pd.DataFrame:
    """A cohort for ``IllnessDeath``. Lives run from the origin, and those at risk at entry stay.

    Parameters
    ----------
    n : int
        The number who enter.
    params : dict or Series
        Named as in a fit: ``h1.log_kappa``, ``h1.x``, ``h1.x:z``, ``h1.g[T.b]``, ``h2.add.z``,
        ``log_theta``, ``h2.loading``. A coefficient that is left out is 0, and a loading 1.
    covariates : function or DataFrame, optional
        A function of (rng, size) that gives a dict of columns, or rows to sample with replacement.
    baseline, clock
        As in the model, but with any cuts, knots and bounds listed.
    frailty : str, None or function
        A distribution of the model, at the origin; or a function of (rng, size) that draws
        frailties.
    groups : str, optional
        A covariate whose values label those who share a frailty.
    subject_frailty : str or function, optional
        Beside `groups`: each subject's own frailty, with ``log_theta_subject``.
    entry, end, follow_up : float, or function of (rng, size)
        Subjects are censored at ``end``, or ``follow_up`` after entry, whichever is first.
    prevalent : bool
        Also admit those who are ill at entry.
    visits : float or function, optional
        The gap between visits, or a function of (rng, size) that gives each subject's row of
        times since entry. The illness is then seen only at entry and at visits.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        ``id``, ``L``, ``Y1``, ``d1``, ``Y2``, ``d2`` and the covariates. With visits,
        ``last_healthy`` and ``first_ill`` replace ``Y1``.
    """
    cohort = Cohort(n, covariates, entry, end, follow_up, rng)
    options = {"clock": clock, "groups": groups, "prevalent": prevalent, "visits": visits}
    if subject_frailty is not None and (groups is None or frailty is None):
        raise ValueError("subject_frailty= needs groups= and their frailty. Without, use frailty=.")
    options["subject_frailty"] = subject_frailty
    return draw_cohort(cohort, params, 3, baseline, frailty, at_exit=False, **options)
