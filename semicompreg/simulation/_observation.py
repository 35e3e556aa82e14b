"""From whole lives to what a study records of them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from semicompreg._util._types import Draw, Floats, Ints, Mask
from semicompreg.data.responses._histories import Histories
from semicompreg.data.responses._spell import SpellRows
from semicompreg.simulation._moves import DrawnMoves
from semicompreg.simulation._visits import times_since_entry

#: The gap between visits, or a function that draws each subject's times since entry.
Visits = Draw | None


def observe(
    entry: Floats, end: Floats, onset: Floats, death: Floats, loss: Floats | float = np.inf
) -> Histories:
    """The histories of follow-up until ``end``. Times are infinite for what never happens."""
    exit_ = np.minimum(death, end)
    ill = onset <= end
    lost = loss <= end
    onset = np.where(ill, onset, exit_)
    return Histories(
        entry=entry,
        last_healthy=np.where(lost, loss, onset),
        onset=onset,
        ill=ill,
        exit=exit_,
        dead=death <= end,
        lost=lost,
    )


def at_visits(seen: Histories, visits: Draw, at_exit: bool, rng: np.random.Generator) -> Histories:
    """The illness as seen at entry, at each visit and, if ``at_exit``, when follow-up ends."""
    onset = seen.onset - seen.entry
    times = times_since_entry(visits, longest=0.0, size=len(onset), rng=rng)
    if callable(visits):
        before = np.where(times < onset[:, None], times, 0.0).max(axis=1)
        after = np.where(times >= onset[:, None], times, np.inf).min(axis=1)
    else:
        after = np.ceil(onset / visits) * visits
        before = after - visits
    before, after = seen.entry + before, seen.entry + after
    if at_exit:
        after = np.minimum(after, seen.exit)
    ill = seen.ill & (seen.prevalent | (after <= seen.exit))
    # A visit on the last day shows that they are still healthy.
    known = ~seen.ill & (at_exit | seen.lost | np.isclose(after, seen.exit, rtol=1e-12, atol=0))
    last_healthy = np.where(known, seen.last_healthy, before)
    first_ill = np.where(ill, after, seen.exit)
    return replace(
        seen,
        last_healthy=np.where(seen.prevalent, 0.0, last_healthy),
        onset=np.where(seen.prevalent, seen.entry, first_ill),
        ill=ill,
    )


def response_frame(seen: Histories, interval: bool) -> pd.DataFrame:
    """The arguments of ``Surv3``, or of ``Surv3Interval``."""
    if interval:
        times = {
            "last_healthy": seen.last_healthy,
            "first_ill": np.where(seen.ill, seen.onset, np.nan),
        }
    else:
        times = {"Y1": np.where(seen.ill, seen.onset, seen.last_healthy)}
    events = {"d1": seen.ill.astype(int), "Y2": seen.exit, "d2": seen.dead.astype(int)}
    return pd.DataFrame({"L": seen.entry, **times, **events})


def spells_between(
    moves: DrawnMoves, state: Ints, since: Floats, start: Floats, end: Floats, final: Mask
) -> tuple[Ints, SpellRows]:
    """Each stay's subject and the stays, from each subject's ``state`` at ``start``."""
    who = np.append(np.arange(len(state)), moves.who)
    order = np.argsort(who, kind="stable")
    who = who[order]
    entry = np.append(start, moves.time)[order]
    source = np.append(state, moves.target)[order]
    entered = np.append(since, moves.time)[order]
    last = np.append(who[1:] != who[:-1], True)
    exit_ = np.where(last, end[who], np.roll(entry, -1))
    target = np.where(last, -1, np.roll(source, -1))
    keep = ~final[source] & (exit_ > entry)
    spells = SpellRows(entry=entry, exit=exit_, source=source, target=target, since=entered)
    return who[keep], spells.take(keep)


def spell_frame(who: Ints, rows: SpellRows, states: Sequence[Hashable]) -> pd.DataFrame:
    labels = pd.Series([*states, None], dtype=object).to_numpy()
    ends = {"from_state": labels[rows.source], "to_state": labels[rows.target]}
    return pd.DataFrame(
        {"id": who, "start": rows.entry, "stop": rows.exit, **ends, "entered": rows.since}
    )


def potential_ends(entry: Floats, exit_: Floats, ended: Mask, rng: np.random.Generator) -> Floats:
    """When each subject would have been censored, had they lived.

    For those whose follow-up an event ended, it is drawn from the Kaplan-Meier estimate of
    censoring beyond that time. Censoring is timed from the origin or from entry, whichever makes
    its times more alike, and it is never later than the end of the data.
    """
    if ended.all():
        return np.full(len(entry), exit_.max())
    from_entry = (exit_ - entry)[~ended].std() < exit_[~ended].std()
    origin = entry if from_entry else np.zeros_like(entry)
    first, last = entry - origin, exit_ - origin
    times, counts = np.unique(last[~ended], return_counts=True)
    at_risk = np.searchsorted(np.sort(first), times) - np.searchsorted(np.sort(last), times)
    cumulative = np.cumsum(-np.log1p(-np.minimum(counts / np.maximum(at_risk, 1), 1 - 1e-12)))
    at_exit = np.append(0.0, cumulative)[np.searchsorted(times, last)]
    threshold = at_exit + rng.exponential(size=len(last))
    drawn = np.append(times, np.inf)[np.searchsorted(cumulative, threshold)]
    return np.where(ended, np.minimum(origin + drawn, exit_.max()), exit_)
