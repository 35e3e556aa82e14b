"""From the inputs of a model of recurrent events to its fitter."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._util._exceptions import DataError, DataWarning, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Clock, Floats, FrailtyAt, FrailtyName, Frame, Ints, Saved
from semicompreg.continuous._compound_action import choose_action
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.responses._recurrent import Recurrent, ends_in_death, ends_in_event
from semicompreg.data.samples._followed_counts import (
    GapMeaning,
    gaps_at_events,
    in_order,
    with_gaps_read,
)
from semicompreg.data.samples._inputs import Formula, Partitioned, read_inputs
from semicompreg.data.samples._notes import naming_losses
from semicompreg.data.samples._recurrent_sample import prepare_recurrences
from semicompreg.data.samples._roles import varying_within
from semicompreg.data.samples._sequence import in_time_order
from semicompreg.data.samples._spell_sample import SpellSample
from semicompreg.hazards._base import Baselines, read_sources
from semicompreg.hazards._cox import asks_for_cox
from semicompreg.models.recurrent._fitter import RecurrentFitter
from semicompreg.models.recurrent._structure import RecurrentStructure
from semicompreg.models.recurrent._transitions import ROUTES

#: Gaps matter to a frailty once they would hold this share of the deaths that were seen.
_LONG_GAPS = 0.1
#: So few events at the time of the one before say nothing of how coarse the unit is.
_FEW_TIES = 20


class RecurrentOptions(NamedTuple):
    frailty: FrailtyName | None
    frailty_at: FrailtyAt
    loadings: bool
    gaps: GapMeaning
    engine: str
    #: Those that choose, join and weight the rows.
    rows: Saved


@blockwise()
def prepare_fitter(
    endog: Recurrent | Formula | Partitioned,
    exog: Frame,
    options: RecurrentOptions,
    baseline: Baselines,
    clock: Clock,
) -> RecurrentFitter:
    response, covariates, table, _, source = read_inputs(
        endog, exog, (Recurrent,), list(ROUTES), options.engine
    )
    has_frailty, gap_time = bool(options.frailty), clock == "semi-markov"
    features = {
        Feature.RECURRENT: True,
        Feature.ONSET: any("onset" in side.specials for side in covariates),
        Feature.SHARED_BASELINE: read_sources(baseline, list(ROUTES)),
        Feature.LOADINGS: options.loadings,
        Feature.NO_FRAILTY: not has_frailty,
        Feature.COX: asks_for_cox(baseline),
    }
    check_together(in_use(features))
    response = response._relabelled(table.index)
    sample = prepare_recurrences(
        with_gaps_read(response, table, id=options.rows["id"], gaps=options.gaps),
        covariates,
        table,
        needs_history=has_frailty or gap_time,
        **options.rows,
    )
    at_events = options.gaps is None and bool(gaps_at_events(in_order(sample)).any())
    sample = sample.for_likelihood(has_frailty)
    seen = sample.histories
    if gap_time:
        with naming_losses(sample.notes):
            refuse_rows(
                np.isnan(seen.since),
                sample.index,
                "The time since the last event is not known",
                "These subjects enter late. Use clock='markov', or count all times from entry.",
            )
    order = in_time_order(sample.subject_of_row, seen.entry, seen.exit)
    gaps = _gap_before(sample, order)
    if has_frailty:
        _warn_of_long_gaps(sample, gaps)
    structure = RecurrentStructure(
        frailty=options.frailty,
        frailty_at=options.frailty_at,
        late_entries=int(sample.counts @ sample.enters_late),
        last_time=float(seen.exit.max()),
        rounded=table.rounded,
        clock=clock,
        size=len(sample.rows),
        gaps=int(np.count_nonzero(gaps)),
        has_gaps_at_events=at_events,
        counters=_counters(sample, order),
        has_unseen_gap_times=_are_mostly_tied(sample, response),
    )
    action = choose_action(options.loadings, subject_frailty=None)
    fitter = RecurrentFitter.place(sample, source, structure, action, baseline)
    fitter.note_roles(response._names)
    return fitter


def _are_mostly_tied(sample: SpellSample, response: Recurrent) -> bool:
    """Whether over half of the events that follow another were recorded at the same time as it."""
    recorded = response._histories.take(sample.rows)
    is_later = ends_in_event(sample.histories) & (sample.histories.since > 0)
    tied = sample.counts @ (is_later & (recorded.exit == recorded.entry))
    return bool(tied > max(sample.counts @ is_later / 2, _FEW_TIES))


def check_chosen_clock(structure: RecurrentStructure) -> None:
    """Times that we placed within a unit can make gap time fit better, whichever clock is true."""
    if structure.gap_time and structure.has_unseen_gap_times:
        raise DataError(
            "clock='auto' cannot choose, since most later events are recorded at the same time as "
            "the one before, so the times between them are not known. Give clock='markov', which "
            "needs only the unit that each is in, or use finer times."
        )


def _gap_before(sample: SpellSample, order: Ints) -> Floats:
    """For the rows in this order, the time since the subject's row before ended."""
    seen = sample.histories
    follows = np.diff(sample.subject_of_row[order], prepend=-1) == 0
    return np.where(follows, seen.entry[order] - np.roll(seen.exit[order], 1), 0.0)


def _warn_of_long_gaps(sample: SpellSample, gaps: Floats) -> None:
    """Coming back from a gap is a sign of a low frailty, which the likelihood leaves out."""
    seen = sample.histories
    share = gaps.sum() / (seen.exit - seen.entry).sum()
    if share > _LONG_GAPS and ends_in_death(seen).any():
        message = (
            f"The gaps in follow-up are {share:.0%} as long as the time at risk. That subjects "
            "lived through them is not used, which makes the later hazards too low. If deaths in "
            "them would have been seen, give gaps='event_free'. Otherwise compare with a fit "
            "that ends each subject's follow-up at their first gap."
        )
        sample.notes.append(message)
        warn(message, DataWarning)


def _counters(sample: SpellSample, order: Ints) -> list[str]:
    """The variables that change within subjects, and are a function of their events so far."""
    varying = varying_within(sample.recorded, sample.subject_of_row)
    if not varying:
        return []
    events = pd.Series(1 * ends_in_event(sample.histories)[order])
    earlier = np.empty(len(order), dtype=int)
    earlier[order] = events.groupby(sample.subject_of_row[order]).cumsum() - events
    not_of_count = varying_within(sample.recorded, earlier)
    return [name for name in varying if name not in not_of_count]
