"""Multi-state spells from given parameters."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from semicompreg._states import StateGraph
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Clock, Draw, Floats, FrailtyName, Sampler, Seed
from semicompreg.data.frames._columns import read_increasing
from semicompreg.data.samples._sequence import Transitions, read_transitions
from semicompreg.data.samples._visit_graph import read_exact
from semicompreg.hazards._base import Baselines, read_baselines, read_sources
from semicompreg.inference._lives import Arrow, MultiplicativeFrailty
from semicompreg.models.multistate._structure import name_routes, read_resets
from semicompreg.simulation._moves import DrawnMoves, run
from semicompreg.simulation._observation import spell_frame, spells_between
from semicompreg.simulation._trial import EventCount
from semicompreg.simulation._truth import (
    Changing,
    Cohort,
    PeopleSource,
    Truth,
    beside,
    changing_covariates,
)
from semicompreg.simulation._visits import at_visits, schedule, visit_frame

MAX_CHANGES = 1000


@blockwise()
def simulate_multistate(
    n: int,
    params: Mapping[str, float],
    transitions: Transitions,
    covariates: PeopleSource = None,
    *,
    baseline: Baselines = "exponential",
    frailty: FrailtyName | Sampler | None = None,
    clock: Clock | Mapping[str, Clock] = "markov",
    entry: Draw = 0.0,
    end: Draw | None = None,
    follow_up: Draw | None = None,
    accrual: Draw | None = None,
    analysis_time: float | None = None,
    analysis_events: EventCount = None,
    changes: Sequence[float] | Floats = (),
    time_varying: Changing = None,
    visits: Draw | None = None,
    exact: Hashable | Sequence[Hashable] = None,
    rng: Seed = None,
) -> pd.DataFrame:
    """Spells or visits for ``MultiState``, with the arguments of ``simulate_illness_death``.

    Everyone begins at the origin in the first state named, and enters in any state.

    Parameters
    ----------
    transitions
        Pairs of states, or a dict from each state to its targets.
    changes : list of float
        The times at which covariates change.
    time_varying : function, optional
        Of (rng, size). It gives a dict of arrays, with a column for time 0 and for each change.
    visits : float or function, optional
        Give the states at visits, for ``Panel``. It is the gap between visits, or a function of
        (rng, size) that gives each subject's row of times since entry. There is also a visit at
        entry, and one when follow-up ends.
    exact : label or list of labels, optional
        With `visits`, the states whose times of entry are recorded, as in ``MultiState``.

    Returns
    -------
    DataFrame
        ``id``, ``start``, ``stop``, ``from_state``, ``to_state``, ``entered`` and the covariates;
        or with `visits`, ``id``, ``time``, ``state`` and the covariates.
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
    cohort.refuse_visits(visits)
    truth = Truth(params)
    states: list[Hashable] = []
    pairs = read_transitions(transitions, states)
    names = list(name_routes(states, pairs))
    arrows = [Arrow(*pairs[k], k, resets) for k, resets in enumerate(read_resets(clock, names))]
    forms = read_baselines(baseline, names, "exponential")
    sources = read_sources(baseline, names)
    final = StateGraph.of(states, pairs).final
    if len(changes) > MAX_CHANGES:
        raise ValueError(f"changes has {len(changes):,} times, and the limit is {MAX_CHANGES:,}.")
    cohort.check_rows(len(changes) + 1)
    edges = np.append(read_increasing([0, *changes], "changes"), np.inf)

    if visits is None and exact is not None:
        raise ValueError("exact= goes with visits=.")
    dated = np.isin(range(len(states)), [] if visits is None else read_exact(exact, states, pairs))

    def batch(people: pd.DataFrame, start: Floats, stop: Floats) -> list[pd.DataFrame]:
        size = len(stop)
        varying = changing_covariates(time_varying, size, len(edges) - 1, cohort.rng)
        frailties = truth.frailties(frailty, size, cohort.rng)
        # Each run moves these on in place: the state, and when it was entered.
        state, since = np.zeros(size, int), 0 * stop
        first_state = np.zeros(size, int)
        frames, moves = [], []
        for j in range(len(edges) - 1):
            now = people.assign(**{name: values[:, j] for name, values in varying.items()})
            curves = [truth.curve(k, form, now, size, sources.get(k)) for k, form in forms.items()]
            truth.check_used()
            weights = MultiplicativeFrailty.coefficients(curves, frailties)
            follow = partial(run, arrows, curves, weights, state, since, rng=cohort.rng)
            first, last = np.clip([start, np.maximum(start, stop)], edges[j], edges[j + 1])
            follow(start=np.full(size, edges[j]), end=first)  # unobserved, before entry
            state_before, since_before = state.copy(), since.copy()
            first_state = np.where(edges[j] <= start, state, first_state)
            moves.append(follow(start=first, end=last))
            who, rows = spells_between(
                moves[-1],
                state=state_before,
                since=since_before,
                start=first,
                end=last,
                final=final,
            )
            frames.append(beside(spell_frame(who, rows, states), now.iloc[who]))
        if visits is None:
            return [pd.concat(frames).sort_values("id", kind="stable")]
        lives = DrawnMoves(*map(np.concatenate, zip(*moves, strict=True)))
        visitor, planned = schedule(visits, start, np.maximum(start, stop), cohort.rng)
        seen = at_visits(lives, first_state, who=visitor, times=planned, exact=dated, final=final)
        entered = (~final[first_state] & (stop > start))[seen.who]
        who, times, codes = seen.who[entered], seen.time[entered], seen.state[entered]
        period = np.searchsorted(edges, times, side="right") - 1
        then = people.iloc[who].assign(
            **{name: values[who, period] for name, values in varying.items()}
        )
        return [beside(visit_frame(who, times, codes, states), then)]

    return cohort.gather(batch)[0]
