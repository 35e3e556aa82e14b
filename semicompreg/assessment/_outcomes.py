"""Who is scored from a start, and what happened to them."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from semicompreg._util._exceptions import DataError
from semicompreg._util._times import just_after
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._text import Names
from semicompreg.data.responses._endings import ends_early
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._horizons import Followed
from semicompreg.nonparametric._observed import Observed, Stays, groups_of
from semicompreg.nonparametric._unseen import while_known

#: A time for everyone, or each subject's own entry.
Start = float | Literal["entry"]


class Event(NamedTuple):
    """Being in one of some states, or with ``ever`` having reached the one."""

    name: Hashable
    states: list[Hashable]
    ever: bool


class Outcomes(NamedTuple):
    followed: Followed
    #: For each subject: the row of their first stay that counts, and when its state was entered.
    rows: Ints
    since: Floats
    #: The time from which theirs count.
    origin: Floats
    #: When they entered the study, or that time if it was later.
    enrolled: Floats
    units: Units
    #: The stretches [start, stop) of time in which each subject has the event.
    stretches: Stays
    #: Whether it can be undone.
    reversible: bool

    def at(self, time: float) -> Mask:
        """Who has the event at this time."""
        stretches = self.stretches
        time = just_after(time)
        having = stretches.subject[(stretches.start <= time) & (time < stretches.stop)]
        return np.bincount(having, minlength=len(self.rows)) > 0


def read_event(seen: Observed, event: Hashable, ever: bool) -> Event:
    final = seen.graph.final
    default: Hashable
    if seen.graph.is_illness_and_death:
        named, default = dict(seen.graph.events), "illness"
    else:
        named = {"death": np.flatnonzero(final).tolist()}
        default = seen.states[1] if len(seen.states) == 2 else None
    event = default if event is None else event
    positions = Names(seen.states).positions(event) or named.get(str(event))
    if not positions:
        choices = ", ".join(map(repr, dict.fromkeys([*named, *seen.states])))
        raise ValueError(f"event must be one of {choices}; got {event!r}.")
    if ever and seen.graph.is_illness_and_death:
        raise ValueError(
            "ever= is for any set of states. For having fallen ill, use event='illness'."
        )
    return Event(event, [seen.states[j] for j in positions], ever and not final[positions].all())


def follow_while_known(
    follow_stays: Callable[[Observed], Outcomes], seen: Observed, event: Event, has_losses: bool
) -> Outcomes:
    """The outcomes, less any time in which the illness could have begun unseen.

    ``follow_stays`` is ``follow`` with its other arguments. ``has_losses`` says that the model
    takes the end of follow-up for the illness as an outcome, so that it is no mere censoring.
    """
    recorded = follow_stays(seen)
    histories = seen.histories
    if histories is None or not (unseen := histories.vague & ~histories.prevalent).any():
        return recorded
    needs_only_deaths = event.name == "death" and not recorded.followed.has_late_entry
    if needs_only_deaths and np.array_equal(recorded.origin, histories.entry[recorded.rows]):
        return recorded
    # At visits, who was healthy at a later start, and who fell ill, is told from later visits.
    refuse_rows(
        unseen & (histories.ill | has_losses),
        seen.index,
        "Scores need exact times, but whether or when the illness began is unseen",
        "Only event='death' with start='entry' can be scored on such data.",
    )
    known = while_known(seen)
    early = ends_early(histories)
    if needs_only_deaths:
        unknown_at_start = early & (histories.last_healthy < recorded.origin[0])
        return follow_stays(seen.take(~unknown_at_start[seen.stays.subject]))
    outcomes = follow_stays(known)
    rows, followed = outcomes.rows, outcomes.followed
    # Their follow-up for death still shows how the ill are censored.
    followed = replace(
        followed,
        end=np.where(early[rows], histories.exit[rows] - outcomes.origin, followed.end),
        censored=np.where(early[rows], ~histories.dead[rows], followed.censored),
    )
    return outcomes._replace(followed=followed)


def follow(
    seen: Observed, event: Event, start: Start, state: Hashable, last: float, fixed: bool
) -> Outcomes:
    """What happened to those who are in ``state`` at ``start``.

    Late entrants count if their state at the start is certain, and the covariates are ``fixed``.
    """
    source = list(seen.states).index(state)
    reach = seen.graph.reach
    order = np.lexsort((seen.stays.start, seen.person[seen.stays.subject]))
    stays = Stays(*(column[order] for column in seen.stays))
    since = seen.since[order]
    opens = np.diff(seen.person[stays.subject], prepend=-1) != 0
    origin = stays.start if start == "entry" else np.full(len(opens), float(start))
    chosen = opens if start == "entry" else (stays.start <= origin) & (origin < stays.stop)
    if fixed and start != "entry" and reach[:, source].sum() == 1:
        chosen = chosen | (opens & (origin < stays.start) & (stays.start < origin + last))
    first = np.flatnonzero(chosen & (stays.source == source))
    if not len(first):
        raise DataError(f"No one is followed in the state {state!r} from start={start!r}.")

    # Each subject's stays from that one on, up to any gap in follow-up.
    run = np.cumsum(opens | (stays.start > np.roll(stays.stop, 1) * (1 + 1e-9)))
    owner = np.searchsorted(first, np.arange(len(run)), side="right") - 1
    kept = np.flatnonzero((owner >= 0) & (run == run[first][owner]))
    who, target = owner[kept], stays.target[kept]
    begin = np.maximum(stays.start[kept] - origin[first][who], 0.0)
    stop = np.maximum(stays.stop[kept] - origin[first][who], 0.0)
    opening = np.diff(who, prepend=-1) != 0
    closing = np.diff(who, append=-1) != 0

    inside = np.array([label in event.states for label in seen.states])
    always = np.where(event.ever, inside, (reach <= inside).all(axis=1))
    never = (reach & inside).sum(axis=1) == 0
    if always[source] or never[source]:
        raise ValueError(
            f"For someone in the state {state!r}, the event {event.name!r} is certain or "
            "impossible."
        )

    def first_into(states: Mask) -> Floats:
        times = np.full(len(first), np.inf)
        np.minimum.at(times, who, np.where(np.append(states, False)[target], stop, np.inf))
        return times

    lasting = first_into(always)
    within = inside[stays.source[kept]] & (not event.ever)
    # Whoever is last seen in the state, or moving into it, is in it at that instant.
    ends_in = inside[np.where(target < 0, stays.source[kept], target)] & closing & (not event.ever)
    pieces = [
        (np.arange(len(first)), lasting, np.full(len(first), np.inf)),
        (who[within], begin[within], stop[within]),
        (who[ends_in], stop[ends_in], np.full(ends_in.sum(), np.inf)),
    ]
    subject, low, high = map(np.concatenate, zip(*pieces, strict=True))
    stratum = np.zeros(len(seen.by), dtype=int)
    for code, (_, rows) in enumerate(groups_of(seen.by)):
        stratum[rows] = code
    rows = stays.subject[first]
    final = np.append(reach.sum(axis=1) == 1, False)
    end = stop[closing]
    followed = Followed(
        entry=begin[opening],
        leaves=first_into(np.ones(len(inside), dtype=bool)),
        settles=first_into(always | never),
        end=end,
        censored=~final[target[closing]],
        stratum=stratum[rows],
        watched=end,
    )
    return Outcomes(
        followed=followed,
        rows=rows,
        since=since[first],
        origin=origin[first],
        enrolled=np.minimum(stays.start[opens][np.cumsum(opens) - 1], origin)[first],
        units=seen.units.take(rows),
        stretches=Stays(subject=subject, start=low, stop=high, source=subject, target=subject),
        reversible=not event.ever and bool((inside != always).any()),
    )
