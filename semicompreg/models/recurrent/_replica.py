"""New events and deaths for the subjects of a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from semicompreg._util._types import ArrayLike
from semicompreg.data.responses._recurrent import ends_in_death, ends_in_event
from semicompreg.data.responses._spell import SpellRows
from semicompreg.fitting._specification import Specification
from semicompreg.inference._lives import Arrow, FrailtyGiven
from semicompreg.likelihood._transition import Transition
from semicompreg.models.recurrent._transitions import ALIVE, DEAD, OF_DEATH, OF_EVENTS
from semicompreg.prediction._predictor import Predictor
from semicompreg.simulation._replicas import Entrants, Replica, as_replica, variables
from semicompreg.simulation._spell_replicas import SpellSubjects

#: Whether a row that ends in an event, in a death or in both ends the follow-up.
IS_FINAL = np.array([False, True, True])


def arrows_of(gap_time: bool) -> list[Arrow]:
    return [Arrow(ALIVE, ALIVE, OF_EVENTS, resets=gap_time), Arrow(ALIVE, DEAD, OF_DEATH)]


def recurrent_frame(ids: ArrayLike, rows: SpellRows) -> pd.DataFrame:
    """The id and the arguments of ``Recurrent``."""
    endings = {"event": 1 * ends_in_event(rows), "death": 1 * ends_in_death(rows)}
    return pd.DataFrame({"id": ids, "start": rows.entry, "stop": rows.exit, **endings})


def draw_replica(
    spec: Specification[Transition],
    predictor: Predictor,
    frailty: FrailtyGiven,
    *,
    gap_time: bool,
    from_origin: bool,
    rng: np.random.Generator,
) -> Replica:
    """Each subject is followed without a gap, from their entry until they die or are censored."""
    subjects = SpellSubjects.of(spec.rows, is_final=IS_FINAL, rng=rng)
    entry, size = subjects.entry, len(subjects.entry)
    arrows = arrows_of(gap_time)
    alive = np.full(size, ALIVE)
    entrants = Entrants(arrows, predictor, frailty, state=alive.copy(), since=np.zeros(size))
    # Events before entry are unknown, so only having lived tells of the frailty.
    frailties = replace(entrants, arrows=[arrows[OF_DEATH]]).draw_frailties(
        rows=subjects.first,
        unit=np.arange(size),
        entry=entry,
        first=alive,
        moved=entry,
        from_origin=from_origin,
        rng=rng,
    )
    moves = entrants.follow_through(
        subjects.periods, subjects.rows, frailties, entry, subjects.end, rng
    )
    drawn = subjects.sample_of(moves, is_final=IS_FINAL)
    response = recurrent_frame(drawn.unit_labels[drawn.unit_of_row], drawn.histories)
    frame = as_replica(drawn, spec.source.response, response, variables(drawn))[1]
    return drawn, frame.reset_index(drop=True)
