"""New states for a fit's own subjects, at the visits that they had or would have had."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._ranges import ranges
from semicompreg._util._types import Draw, Floats, Ints
from semicompreg.data.responses._panel import VisitRows
from semicompreg.data.samples._groups import Groups
from semicompreg.data.samples._periods import Periods
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._visit_graph import VisitGraph
from semicompreg.data.samples._visit_sample import last_known
from semicompreg.inference._lives import Arrow, FrailtyGiven
from semicompreg.models.multistate.visits._grading import Grading
from semicompreg.prediction._predictor import Predictor
from semicompreg.simulation._observation import potential_ends
from semicompreg.simulation._replicas import Entrants, Replica, as_replica, repeated, variables
from semicompreg.simulation._visits import at_visits, schedule, visit_frame


class Record(NamedTuple):
    """Visits and exact entries, by subject and time."""

    who: Ints
    time: Floats
    code: Ints
    #: The sample's row whose covariates hold from then on.
    row: Ints
    enters: Ints

    def take(self, chosen: Ints) -> "Record":
        return Record(*(column[chosen] for column in self))

    def joined(self, *others: "Record") -> "Record":
        whole = Record(*map(np.concatenate, zip(self, *others, strict=True)))
        return whole.take(np.lexsort((whole.enters, whole.time, whole.who)))

    def of_subjects(self, subjects: Ints) -> "Record":
        """The records of these subjects, numbered afresh, once each time that they are listed."""
        who, rows = ranges(*np.searchsorted(self.who, [subjects, subjects + 1]))
        return self.take(rows)._replace(who=who)

    @property
    def opens(self) -> Ints:
        return np.flatnonzero(np.diff(self.who, prepend=-1))

    @property
    def closes(self) -> Ints:
        return np.flatnonzero(np.diff(self.who, append=-1))


@dataclass(frozen=True)
class Redrawing:
    sample: Sample
    graph: VisitGraph
    predictor: Predictor
    frailty: FrailtyGiven
    from_origin: bool

    @cached_property
    def runs(self) -> tuple[Record, Ints]:
        """The record of each unbroken run of pairs, and the subject of each run.

        Whoever is seen after a pair that was left out is known to have survived it. So each run is
        followed afresh from its own first visit, as the likelihood does.
        """
        rows = self.sample.members[0]
        seen, subject = self.sample.histories.take(rows), self.sample.unit_of_row[rows]
        joins = (np.diff(subject, prepend=-1) == 0) & (seen.entry == np.roll(seen.exit, 1))
        who = np.cumsum(~joins) - 1
        later = np.where(np.roll(joins, -1), np.roll(rows, -1), rows)
        firsts = Record(who, seen.entry, seen.source, rows, 0 * who).take(np.flatnonzero(~joins))
        seconds = Record(who, seen.exit, seen.target, later, 1 * seen.enters)
        return seconds.joined(firsts), subject[~joins]

    @cached_property
    def _grading(self) -> Grading:
        record = self.runs[0]
        is_last = np.isin(np.arange(len(record.who)), record.closes)
        is_last &= ~np.isin(record.code, np.flatnonzero(self.graph.final))
        later = record.enters == 0
        later[record.opens] = False
        return Grading.of(self.graph, record.time[later], record.code[later], is_last[later])

    def _plan(self, subjects: Ints, visits: Draw | None, rng: np.random.Generator) -> Record:
        """The visits that each would have, if they never reached a final state."""
        recorded = self.runs[0].of_subjects(subjects)
        final = np.flatnonzero(self.graph.final)
        first, last = recorded.take(recorded.opens), recorded.take(recorded.closes)
        ended = np.isin(last.code, final)
        end = potential_ends(first.time, last.time, ended, rng)
        if visits is not None:
            who, times = schedule(visits, first.time, end, rng)
            # Complex numbers sort by their real part first, so this searches by subject and time.
            latest = (
                np.searchsorted(recorded.who + 1j * recorded.time, who + 1j * times, side="right")
                - 1
            )
            return Record(who, times, 0 * who, recorded.row[latest], 0 * who)
        made = recorded.take(np.flatnonzero(recorded.enters == 0))
        # Those who died get further visits, with gaps and codes drawn from the data's own.
        usual = np.diff(made.who, prepend=-1) == 0
        usual[made.closes] &= made.code[made.closes] < len(self.graph.states)
        order = np.flatnonzero(usual)[np.argsort(np.diff(made.time, prepend=0.0)[usual])]
        gaps = made.time[order] - made.time[order - 1]
        codes = np.append(made.code[order], 0)
        closing = last.code[:1] * 0 if ended.all() else last.code[~ended]
        who = np.arange(len(end))
        now = made.time[made.closes]
        more = []
        while len(who := who[now[who] < end[who]]):
            # No visit came before their death, or it would be in the data.
            shortest = np.searchsorted(gaps, last.time[who] - now[who])
            drawn = shortest + (rng.random(len(who)) * (len(gaps) - shortest)).astype(int)
            now[who] = np.minimum(now[who] + np.append(gaps, np.inf)[drawn], end[who])
            code = np.where(now[who] < end[who], codes[drawn], rng.choice(closing, len(who)))
            more.append(Record(who, now[who], code, last.row[who], 0 * who))
        return made.joined(*more)

    def draw(self, subjects: Ints, visits: Draw | None, rng: np.random.Generator) -> Record:
        """New records for these subjects.

        A row that said only "alive" does so again. Other sets are drawn as ``Grading`` says.
        """
        graph = self.graph
        plan = self._plan(subjects, visits, rng)
        record = self.runs[0]
        first = record.take(record.opens[subjects])
        arrows = [Arrow(a, b, k, False) for k, (a, b) in enumerate(graph.pairs)]
        entrants = Entrants(arrows, self.predictor, self.frailty, first.code.copy(), 0 * first.time)
        frailties = entrants.draw_frailties(
            rows=first.row,
            unit=np.arange(len(subjects)),
            entry=first.time,
            first=first.code,
            moved=first.time,
            from_origin=self.from_origin,
            rng=rng,
        )

        design = np.hstack(self.sample.matrices)[plan.row]
        changes = np.append(True, (design[1:] != design[:-1]).any(axis=1))
        periods = plan.take(np.union1d(np.flatnonzero(changes), plan.opens))
        start, stop = plan.time[plan.opens], plan.time[plan.closes]
        moves = entrants.follow_through(
            Periods(periods.who, periods.time), periods.row, frailties, start, stop, rng
        )

        seen = at_visits(
            moves,
            first.code,
            who=plan.who,
            times=plan.time,
            exact=graph.is_exact,
            final=graph.final,
        )
        latest = np.maximum.accumulate(seen.visit)
        vague = (seen.visit >= 0) & graph.says_alive[plan.code[latest]]
        vague &= graph.members[plan.code[latest], seen.state]
        code = np.where(vague, plan.code[latest], seen.state)
        if visits is None and graph.names_some.any():
            later = (seen.visit >= 0) & ~vague & ~np.isin(seen.visit, plan.opens)
            is_last = np.isin(seen.visit[later], plan.closes)
            code[later] = self._grading.draw(seen.time[later], seen.state[later], is_last, rng)
        return Record(seen.who, seen.time, code, plan.row[latest], 1 * (seen.visit < 0))

    def replica(self, response: str, visits: Draw | None, rng: np.random.Generator) -> Replica:
        sample = self.sample
        subjects = repeated(sample.unit_counts[self.runs[1]])
        new = self.draw(subjects, visits, rng)
        same = len(subjects) == len(sample.unit_labels)
        labels = sample.unit_labels if same else pd.RangeIndex(len(subjects))
        begins = np.flatnonzero(np.diff(new.who, append=-1) == 0)
        first, second = new.take(begins), new.take(begins + 1)
        # An entry into the state that was last known reads as a visit, as it would in the data.
        known = last_known(new.code, len(self.graph.states))
        enters = (second.enters == 1) & (second.code != new.code[known[begins]])
        pairs = VisitRows(first.time, second.time, first.code, second.code, enters)
        drawn = sample.take(first.row, pairs, groups=Groups(first.who, labels))
        shown = sample.take(new.row, None, groups=None)
        frame = visit_frame(labels[new.who], new.time, new.code, self.graph.labels)
        return drawn, as_replica(shown, response, frame, variables(shown))[1].reset_index(drop=True)
