"""Illness-death cohorts from given parameters."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from semicompreg._states import H1, HEALTHY, ILL
from semicompreg._util._exceptions import check_choice
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Clock, Draw, Floats, FrailtyName, Sampler, Seed
from semicompreg.data.responses._histories import Histories
from semicompreg.hazards._base import Baselines, read_baselines, read_sources
from semicompreg.inference._lives import MultiplicativeFrailty
from semicompreg.likelihood._blocks import SUBJECT
from semicompreg.models.illness_death._lives import DEAD, LOST, illness_death_arrows
from semicompreg.models.illness_death._transitions import ROUTES
from semicompreg.prediction._curves import Curve
from semicompreg.simulation._moves import run
from semicompreg.simulation._observation import Visits, at_visits, observe, response_frame
from semicompreg.simulation._trial import EventCount
from semicompreg.simulation._truth import Cohort, PeopleSource, Truth, recorded


def draw_lives(
    curves: list[Curve],
    *,
    weights: list[Floats],
    clock: str,
    entry: Floats,
    end: Floats,
    rng: np.random.Generator,
) -> Histories:
    """The exact histories of people who are healthy at the origin."""
    check_choice("clock", clock, ["semi-markov", "markov"])
    size = len(entry)
    arrows = illness_death_arrows(markov=clock == "markov", dropout=len(curves) > len(ROUTES))
    moves = run(
        arrows,
        curves,
        weights,
        state=np.full(size, HEALTHY),
        since=np.zeros_like(end),
        start=np.zeros_like(end),
        end=end,
        rng=rng,
    )
    return observe(
        entry,
        end,
        onset=moves.first_into(size, ILL),
        death=moves.first_into(size, DEAD),
        loss=moves.first_into(size, LOST),
    )


def _with_further_frailty(
    frailties: Floats,
    truth: Truth,
    *,
    params: Mapping[str, float],
    people: pd.DataFrame,
    subject_frailty: FrailtyName | Sampler | None,
    rng: np.random.Generator,
) -> Floats:
    """The frailties times any of the subjects' own. With loadings, a column for each transition."""
    of_subjects: Floats | float = 1.0
    if subject_frailty is not None:
        of_subjects = truth.frailties(subject_frailty, len(frailties), rng, SUBJECT)
    with_loading = [name for name in ("h2", "h3") if f"{name}.loading" in params]
    # If a covariate is called "loading", those parameters are its coefficients.
    if not with_loading or "loading" in people:
        return of_subjects * frailties
    loadings = {name: truth.take(f"{name}.", ["loading"])[0] for name in with_loading}
    return np.column_stack(
        [of_subjects * frailties.clip(1e-30) ** loadings.get(name, 1) for name in ROUTES]
    )


@blockwise()
def draw_cohort(
    cohort: Cohort,
    params: Mapping[str, float],
    *,
    transitions: Sequence[str],
    baseline: Baselines,
    frailty: FrailtyName | Sampler | None,
    subject_frailty: FrailtyName | Sampler | None,
    clock: Clock,
    groups: str | None,
    prevalent: bool,
    visits: Visits,
    status_known_at_exit: bool,
) -> pd.DataFrame:
    """The data of a cohort, with drop-out if the ``transitions`` include h4 and h5."""
    cohort.refuse_visits(visits)
    truth = Truth(params)
    rng = cohort.rng
    dropout = len(transitions) > len(ROUTES)
    forms = read_baselines(baseline, list(transitions), "weibull")
    sources = read_sources(baseline, list(forms))
    frailty_of_group: dict[Hashable, float] = {}

    def batch(people: pd.DataFrame, entry: Floats, end: Floats) -> list[pd.DataFrame]:
        size = len(end)
        curves = [
            truth.curve(name, form, people, size, sources.get(name)) for name, form in forms.items()
        ]
        frailties = truth.frailties(frailty, size, rng)
        if groups is not None:
            check_choice("groups", groups, people.columns)
            # A group keeps the frailty of its first member, from one batch to the next.
            members = zip(people[groups], frailties, strict=True)
            frailties = np.array(
                [frailty_of_group.setdefault(group, drawn) for group, drawn in members]
            )
        if frailty is not None and not dropout:
            frailties = _with_further_frailty(
                frailties,
                truth,
                params=params,
                people=people,
                subject_frailty=subject_frailty,
                rng=rng,
            )
        weights = MultiplicativeFrailty.coefficients(curves, frailties)
        if "cure.Intercept" in dict(params) and not dropout:
            log_odds = truth.take("cure.", ["Intercept"]) + truth.linear("cure.", people, size)
            weights[H1][rng.logistic(size=size) < log_odds] = 0.0
        truth.check_used()
        exact = draw_lives(curves, weights=weights, clock=clock, entry=entry, end=end, rng=rng)
        seen = exact if visits is None else at_visits(exact, visits, status_known_at_exit, rng)
        response = response_frame(seen, interval=visits is not None or dropout)
        if dropout:
            response = response.assign(lost=seen.lost.astype(int))
        return [recorded(exact, prevalent, response, people)]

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
    accrual: Draw | None = None,
    analysis_time: float | None = None,
    analysis_events: EventCount = None,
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
        Subjects are censored at ``end``, or ``follow_up`` after entry, whichever is first. A late
        ``entry`` is left truncation, and not the accrual of a trial.
    accrual : float, or function of (rng, size), optional
        The length of time over which a trial's subjects join it evenly, or their dates of joining.
        The result has those dates as ``joined``. Each subject's own time still starts at `entry`.
    analysis_time : float, optional
        The date, since the trial opened, at which everyone is censored.
    analysis_events : int or dict, optional
        Censor everyone once so many have had a first event, or as in ``{"death": 300}``, unless
        `analysis_time` comes first. Those who would join later are left out. The date is in the
        result's ``attrs["analysis_time"]``.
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
    if subject_frailty is not None and (groups is None or frailty is None):
        raise ValueError("subject_frailty= needs groups= and their frailty. Without, use frailty=.")
    return draw_cohort(
        cohort,
        params,
        transitions=list(ROUTES),
        baseline=baseline,
        frailty=frailty,
        subject_frailty=subject_frailty,
        clock=clock,
        groups=groups,
        prevalent=prevalent,
        visits=visits,
        status_known_at_exit=False,
    )
