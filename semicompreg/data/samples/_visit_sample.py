"""The sample of a model of visits. A row is a pair of visits, with the first one's covariates."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, DataWarning, NoRowsError, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._notes import (
    Count,
    Message,
    Note,
)
from semicompreg._util._types import Column, Floats, Ints, Mask
from semicompreg.data.formula._covariates import Covariates
from semicompreg.data.frames._columns import read_labels
from semicompreg.data.frames._rows import first_few
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._panel import Panel, VisitRows
from semicompreg.data.samples._gaps import Cost
from semicompreg.data.samples._groups import BySubject, Groups
from semicompreg.data.samples._notes import left_out
from semicompreg.data.samples._selection import ENDS_AT_GAP, select_rows
from semicompreg.data.samples._sequence import subjects_of
from semicompreg.data.samples._spell_sample import SpellSample
from semicompreg.data.samples._visit_ends import entries_after_all_visits, late_entries
from semicompreg.data.samples._visit_graph import VisitGraph

#: If fewer of the subjects than this are last seen at a visit, their later survival hardly matters.
_OPEN_ENDED = 0.05
#: How many times as many late deaths as expected get a note, and an error. Where the sick come less
#: often, there can be several times as many in data that are complete.
_NOTED = 2.0
_REFUSED = 8.0


@dataclass(frozen=True)
class VisitSample(SpellSample):
    rows_type: ClassVar[type] = VisitRows

    @property
    def members(self) -> tuple[Ints, None]:
        """Each subject's pairs in order of time."""
        return np.lexsort((self.histories.exit, self.histories.entry, self.unit_of_row)), None


def last_known(code: Ints, states: int) -> Ints:
    """For rows in order, of which each subject's first names a state: the latest row that does."""
    return np.maximum.accumulate(np.where(code < states, np.arange(len(code)), 0))


class _Visits(BySubject):
    """The rows that have a subject, a time and a code, by subject and time."""

    def __init__(
        self, time: Floats, code: Ints, subjects: Groups, graph: VisitGraph, noise: float
    ) -> None:
        self._graph = graph
        self._subjects = subjects
        self._size = len(code)
        rows = np.flatnonzero(~np.isnan(time) & (code >= 0))
        rows = rows[subjects.codes[rows] >= 0]
        rows = rows[np.lexsort((time[rows], subjects.codes[rows]))]
        # An exact entry on the day of a visit comes after it.
        apart = np.diff(time[rows], prepend=-1.0) > noise * time[rows]
        moment = np.cumsum(apart | (np.diff(subjects.codes[rows], prepend=-1) != 0))
        at = time[rows][np.searchsorted(moment, moment)]
        exact = np.append(graph.is_exact * (1 + graph.final), np.zeros(len(graph.sets), dtype=int))
        self.rows = rows[np.lexsort((exact[code[rows]], moment))]
        self.time = at
        self.code = code[self.rows]
        self.subject = subjects.codes[self.rows]

    @property
    def follows(self) -> Mask:
        return np.diff(self.subject, prepend=-1) == 0

    def keep(self, mask: Mask) -> None:
        self.rows = self.rows[mask]
        self.time = self.time[mask]
        self.code = self.code[mask]
        self.subject = self.subject[mask]

    def among_all(self, mask: Mask) -> Mask:
        """The marked visits, as a mask of all the rows of the table."""
        return np.bincount(self.rows[mask], minlength=self._size) > 0

    def since(self, marked: Mask) -> Mask:
        """The marked rows, and their subjects' later ones."""
        latest = np.maximum.accumulate(np.where(marked, self.subject, -1))
        return latest == self.subject

    @property
    def enters(self) -> Mask:
        """The rows that are exact entries. Another row in the same state is a visit."""
        graph = self._graph
        before = np.roll(self.code[last_known(self.code, len(graph.states))], 1)
        return self.follows & np.isin(self.code, graph.exact) & (self.code != before)

    def settle(self) -> list[Message]:
        """Leave out the rows that can tell nothing, and refuse those that cannot be."""
        graph = self._graph
        notes: list[Message] = []
        early = ~self.since(self.code < len(graph.states))
        if early.any():
            notes.append(
                left_out(
                    Count(int(early.sum()), "visit"),
                    " of ",
                    self.count_subjects(early),
                    " before the first at which their state is known.",
                )
            )
        self.keep(~early)
        final = np.isin(self.code, np.flatnonzero(graph.final))
        after = self.follows & np.roll(self.since(final), 1)
        again = after & (self.code == np.roll(self.code, 1)) & ~np.isin(self.code, graph.exact)
        if (wrong := after & ~again).any():
            repeated = (self.time == np.roll(self.time, 1)) & (self.code == np.roll(self.code, 1))
            self.refuse(
                self.follows & repeated,
                "Rows are repeated, with the same time and state,",
                "Remove the copies, as with drop_duplicates().",
            )
            state = graph.labels[self.code[wrong.argmax() - 1]]
            self.refuse(
                wrong,
                f"There is a visit after {state!r}, a state that no one leaves,",
                "Check for wrong times, or list a transition out of it in transitions=.",
            )
        self.keep(~again)
        open_ended = self._open_ended()
        notes += self._drop_sets_at_visits()
        self.refuse(
            self.follows & (self.time == np.roll(self.time, 1)) & ~self.enters,
            "Two visits are at the same time",
            "Check for repeated rows.",
        )
        cure = "Correct the time, or use an earlier origin."
        self.refuse(self.enters & (self.time == 0), "A state is entered at time 0", cure)
        self._check_ways()
        if open_ended > _OPEN_ENDED * len(self._subjects.labels):
            notes += self._check_late_entries(open_ended)
        alone = ~self.follows & ~np.append(self.follows[1:], False)
        if alone.any():
            notes.append(left_out(self.count_subjects(alone), " with only one visit."))
        return notes

    def _open_ended(self) -> int:
        """How many survivors have no row such as "alive" on their last day."""
        graph = self._graph
        closes = graph.says_alive[self.code] | np.isin(self.code, np.flatnonzero(graph.final))
        last_row = np.searchsorted(self.subject, self.subject, side="right") - 1
        closing = closes & (self.time == self.time[last_row])
        return len(np.unique(self.subject)) - len(np.unique(self.subject[closing]))

    def _check_late_entries(self, open_ended: int) -> list[Message]:
        """Refuse deaths that were plainly recorded for longer than survival. Warn of less."""
        pairs, begins = self.pairs()
        pairs = pairs.take(self.rows[begins[self.rows]])
        late = late_entries(pairs)
        beyond = entries_after_all_visits(pairs)
        rows = np.zeros(len(self.rows), dtype=bool)
        if beyond.any():
            rows[self.follows] = beyond
            when = Note("after the last visit that anyone had for ", self.count_subjects(rows))
        elif late.exceed(_NOTED):
            rows[self.follows] = late.pairs
            when = Note(
                f"more than {late.gap:.3g} after the last visit for ",
                self.count_subjects(rows),
                f", where the gaps between visits would explain {late.expected:,.0f}",
            )
        else:
            return []
        states = first_few([self._graph.labels[code] for code in np.unique(self.code[rows])])
        finding = Note(
            f"Entry into {states} is dated ",
            when,
            ". But the rows of ",
            Count(open_ended, "survivor"),
            " end at a visit. If events count after the last visit and survival does not, their "
            "rates are too high.",
        )
        question = (
            f"{finding} Up to when were they recorded? Give each survivor a last row at that time, "
            "with a code such as 'alive', and give censored='alive'. Or end everyone's follow-up "
            "at a visit that they had or were due, and leave out later events."
        )
        if beyond.any() or late.exceed(_REFUSED):
            raise DataError(question)
        warn(question, DataWarning)
        return [finding]

    def _drop_sets_at_visits(self) -> list[Message]:
        """Leave out a row such as "alive" if a visit on the same day agrees with it."""
        size = len(self._graph.states)
        idle = np.zeros(len(self.code), dtype=bool)
        tied = self.follows & (self.time == np.roll(self.time, 1))
        for shift, together in ((1, tied), (-1, np.roll(tied, -1))):
            other = np.roll(self.code, shift)
            agrees = self._graph.members[self.code, np.minimum(other, size - 1)] & (other < size)
            idle |= together & (self.code >= size) & agrees
        note = left_out(Count(int(idle.sum()), "row"), " that only repeat a visit on the same day.")
        self.keep(~idle)
        return [note] if idle.any() else []

    def _check_ways(self) -> None:
        """Refuse two visits in a row whose states no sequence of transitions can join."""
        graph, follows, enters = self._graph, self.follows, self.enters
        possible = graph.members[self.code]
        place = np.arange(len(follows)) - np.roll(last_known(self.code, len(graph.states)), 1)
        for step in range(1, int(place[follows].max(initial=0)) + 1):
            rows = np.flatnonzero(follows & (place == step))
            passes = (self.time[rows] > self.time[rows - 1])[:, None]
            ahead = np.where(passes, possible[rows - 1] @ graph.unseen_reach, possible[rows - 1])
            ahead = np.where(enters[rows, None], ahead @ graph.moves, ahead) & possible[rows]
            if (stuck := rows[~ahead.any(axis=1)]).size:
                first, second = (graph.labels[self.code[stuck[0] - j]] for j in (1, 0))
                cure = "Add the way between them to transitions=, or correct these rows."
                if (graph.is_exact & ~graph.final).any():
                    cure += " A state in exact= needs a row for each entry into it."
                self.refuse(
                    np.isin(range(len(follows)), stuck),
                    f"Two visits have states that the model cannot join, such as {first!r} at "
                    f"{self.time[stuck[0] - 1]:g} and {second!r} at {self.time[stuck[0]]:g},",
                    cure,
                )
            vague = self.code[rows] >= len(graph.states)
            possible[rows[vague]] = ahead[vague]

    def pairs(self) -> tuple[VisitRows, Mask]:
        """For each row of the table the pair that it begins, and whether there is one."""
        begins = np.roll(self.follows, -1)

        def by_row(values: np.ndarray) -> np.ndarray:
            column = np.zeros(self._size, dtype=values.dtype)
            column[self.rows[begins]] = values[begins]
            return column

        pairs = VisitRows(
            entry=by_row(self.time),
            exit=by_row(np.roll(self.time, -1)),
            source=by_row(self.code),
            target=by_row(np.roll(self.code, -1)),
            enters=by_row(np.roll(self.enters, -1)),
        )
        return pairs, self.among_all(begins)

    def after_gap(self, gaps: Mask, has_frailty: bool) -> Mask:
        """The rows that are lost with those that have ``gaps``.

        With a frailty they are all the later ones. Otherwise a pair that begins in a set of states
        needs the pairs back to the last known state.
        """
        has_gap = gaps[self.rows]
        if has_frailty:
            return self.among_all(self.since(has_gap))
        latest = np.maximum.accumulate(np.where(has_gap, np.arange(len(has_gap)), -1))
        return self.among_all(latest >= last_known(self.code, len(self._graph.states)))


@blockwise()
def prepare_visits(
    response: Panel,
    codes: Ints,
    covariates: list[Covariates],
    table: Table,
    graph: VisitGraph,
    *,
    id: Column,
    has_frailty: bool,
    **options: Any,
) -> VisitSample:
    """The sample of pairs of visits. A visit without its time or state is passed over.

    A missing covariate costs its pair whatever the second visit shows, so the loss biases nothing.
    """
    ids: pd.Series = read_labels(table.option(id, "id"), "id")
    everyone = subjects_of(ids, table.index)
    visits = _Visits(response._times, codes, everyone, graph, response._noise)
    placed = visits.among_all(np.ones(len(visits.rows), dtype=bool))
    notes = visits.settle()
    dated = np.isin(codes, np.flatnonzero(graph.is_exact | graph.final))
    if (undated := dated & np.isnan(response._times)).any() and options["missing"] == "drop":
        notes.append(
            Note(
                "The time is missing in ",
                Count(int(undated.sum()), "row", first_few(table.index[undated])),
                " whose state is final or exact. Leaving out such events makes their rates too "
                "low, so give each a time.",
            )
        )
        warn(notes[-1], DataWarning)
    pairs, begins = visits.pairs()
    if not begins.any():
        raise NoRowsError("No subject has two visits. Check id=.", notes)
    ahead = graph.members @ graph.unseen_reach
    keep, parts, weights, counts, losses = select_rows(
        response._with(_histories=pairs),
        covariates,
        table,
        (),
        labels=("id", ids),
        costs=[Cost.ROW * (begins & ahead[pairs.source, source]) for source, _ in graph.pairs],
        after_gap=lambda gaps: visits.after_gap(gaps, has_frailty),
        gap_reason=ENDS_AT_GAP if has_frailty else "a gap since the last known state",
        subjects=everyone.codes,
        idle=placed & ~begins,
        **options,
    )
    subjects = subjects_of(ids[keep], table.index[keep])
    sample = VisitSample(
        histories=pairs.take(keep),
        parts=parts,
        weights=weights,
        freq_weights=counts,
        table=table,
        rows=np.flatnonzero(keep),
        groups=subjects,
        notes=notes + losses,
    )
    sample.unit_weights  # noqa: B018 (checks that they are constant within each subject)
    return sample
