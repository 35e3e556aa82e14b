"""The paths of illness-death histories: exact, seen at visits, or with drop-out.

The transitions are h1, h2 and h3, and with drop-out h4 (healthy to lost) and h5 (lost to dead).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from semicompreg._util._ranges import as_run, ranges
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.responses._histories import Histories
from semicompreg.data.samples._periods import Periods
from semicompreg.likelihood._onsets import ORDER, Onsets, onset_rule
from semicompreg.likelihood._paths import Events, Paths, PathSets, Spells
from semicompreg.likelihood._transition import Transition


class _Courses(NamedTuple):
    """For each path: whose it is, and whether and when they fall ill. Else ``onset`` is the end."""

    subject: Ints
    ill: Mask
    onset: Floats
    duration: Floats
    log_weight: Floats | None


@dataclass(frozen=True)
class IllnessDeathPaths:
    seen: Histories
    #: The row of the design for each history.
    rows: Ints
    markov: bool
    dropout: bool
    #: Needed, for their knots and singularities, only where some onset is unseen.
    hazards: Sequence[Transition] = ()
    weighted: bool = False
    #: How many times each history's quadrature has been made finer.
    level: Ints = field(default_factory=lambda: np.empty(0, dtype=int))
    #: Whether h3 has onset() among its covariates.
    uses_onset: bool = False
    #: Where covariates change, ``rows`` are the subjects of these, and the design has their rows.
    periods: Periods | None = None

    def known(self) -> Paths:
        """One path each from entry, where every onset is exact and no one falls ill unseen."""
        seen, everyone = self.seen, np.arange(len(self.rows))
        courses = _Courses(everyone, seen.ill, seen.onset, seen.exit - seen.onset, None)
        return self._assemble(seen, courses, seen.entry, seen.exit, complete=True)

    def build(self, from_origin: bool) -> PathSets:
        """A known onset before entry is a factor of both sets, so it is only counted in m."""
        seen = self.seen
        if self.markov and not (from_origin or self.uses_onset):  # an earlier onset is immaterial
            healthy = np.where(seen.prevalent, seen.onset, seen.last_healthy)
            seen = replace(seen, last_healthy=healthy)
        vague = seen.last_healthy < seen.onset
        start = np.where(vague & seen.prevalent, seen.last_healthy, seen.entry) * (not from_origin)
        everyone, late = np.arange(len(start)), np.flatnonzero(start < seen.entry)
        by_points = np.flatnonzero(vague & seen.ill & ~self.seen.prevalent & self.weighted)
        points = support_points(seen.last_healthy[by_points], seen.onset[by_points])
        points = points._replace(subject=by_points[points.subject])

        courses = self._courses(seen, everyone, seen.ill, seen.exit, points)
        observed = self._assemble(seen, courses, start, seen.exit, complete=True)
        given = divisor = None
        if len(late):
            before = self._courses(seen, late, self.seen.prevalent, seen.entry, None)
            given = self._assemble(seen, before, start, seen.entry, complete=False)
        if len(by_points):
            # Each point is weighted by its own density of onset, over the sum of those densities.
            twice = np.isin(courses.subject, by_points)
            observed = observed.joined(self._densities(courses.subject, courses.onset, twice))
            divisor = self._densities(points.subject, points.time, np.ones(len(points.time), bool))
        return PathSets(observed, given, divisor)

    def _courses(
        self, seen: Histories, subjects: Ints, ill: Mask, end: Floats, points: Onsets | None
    ) -> _Courses:
        """One for each known course, for "never ill" where that is possible, and for each node."""
        run = as_run(subjects)
        ill, end = ill[run], end[run]
        upper = np.where(ill, seen.onset[run], end)
        vague = seen.last_healthy[run] < upper
        if not vague.any():
            return _Courses(subjects, ill, upper, end - upper, None)
        known = np.flatnonzero(~(vague & ill))
        parts = [Onsets(known, upper[known], np.zeros(len(known)), np.zeros(len(known)))]
        if points is not None and len(points.subject):
            parts.append(points)
            vague[points.subject] = False
        which = np.flatnonzero(vague)
        bounds = seen.last_healthy[subjects[which]], upper[which], end[which]
        nodes = self._nodes(subjects[which], *bounds)
        parts.append(nodes._replace(subject=which[nodes.subject]))
        who, time, to_end, log_weight = map(np.concatenate, zip(*parts, strict=True))
        falls_ill = np.append(ill[known], np.ones(len(who) - len(known), dtype=bool))
        order = np.argsort(who, kind="stable")
        columns = subjects[who], falls_ill, time, (end - upper)[who] + to_end, log_weight
        return _Courses(*(column[order] for column in columns))

    @property
    def _on_time(self) -> list[Transition]:
        return [hazard for k, hazard in enumerate(self.hazards) if k != 2 or self.markov]

    @property
    def _breaks(self) -> Floats:
        return np.unique(np.concatenate([hazard.breaks for hazard in self._on_time]))

    @property
    def _singular(self) -> tuple[bool, bool]:
        """Whether a hazard may behave as a power of time at the origin, and at the onset."""
        at_zero = any(hazard.singular for hazard in self._on_time)
        return at_zero, self.hazards[2].singular and not self.markov

    def count_nodes(self) -> Ints:
        """Roughly how many each history has, found without making them. All must be vague."""
        seen = self.seen
        ends = np.array([seen.last_healthy, seen.onset])
        panels = 1 + np.diff(np.searchsorted(self._breaks, ends), axis=0)[0]
        if not self.markov:
            panels -= np.diff(np.searchsorted(self.hazards[2].breaks, seen.exit - ends), axis=0)[0]
        if self.periods is not None:
            panels += self.periods.at(self.rows, ends[1]) - self.periods.after(self.rows, ends[0])
        # A rule that meets a singularity has more.
        at_zero, at_onset = self._singular
        crowded = (at_zero & (ends[0] == 0)) | (at_onset & (ends[1] == seen.exit))
        return ORDER * (panels + 2 * crowded) * 2**self.level

    def _nodes(self, subjects: Ints, lower: Floats, upper: Floats, end: Floats) -> Onsets:
        """A change of the covariates is a break. To h3's own clock it is also like the end."""
        level = self.level[subjects]
        if self.periods is None:
            return self._rule(lower, upper, end[:, None], level)
        owner, period, start, stop = self.periods.cut(self.rows[subjects], lower, upper)
        ends = self.periods.later_ends(period, end[owner])
        piece, time, to_stop, weight = self._rule(start, stop, ends, level[owner])
        return Onsets(owner[piece], time, (upper[owner] - stop)[piece] + to_stop, weight)

    def _rule(self, lower: Floats, upper: Floats, ends: Floats, level: Ints) -> Onsets:
        after, (at_zero, at_onset), size = self.hazards[2], self._singular, len(lower)
        breaks = np.tile(self._breaks, (size, 1))
        if not self.markov:
            breaks = np.hstack([breaks, *(end[:, None] - after.breaks for end in ends.T)])
        poles = np.full(size, 0.0 if at_zero else -np.inf), ends[:, 0] + (0 if at_onset else np.inf)
        return onset_rule(lower, upper, breaks, poles, level)

    def _assemble(
        self, seen: Histories, courses: _Courses, start: Floats, end: Floats, complete: bool
    ) -> Paths:
        """``complete`` histories end in what was seen at the exit; the others end at entry."""
        subject, ill, onset, duration, log_weight = courses
        run = as_run(subject)
        own, rows, start, end = seen.take(run), self.rows[run], start[run], end[run]
        dead, lost = own.dead & complete, own.lost & complete
        onset_known_before = (own.last_healthy == own.onset) & (own.onset <= own.entry)
        falls_ill = ill & ~onset_known_before
        leaves = np.where(lost, own.last_healthy, onset)
        in_study = self._spells(rows, start, leaves)
        if self.markov:
            unwell = self._spells(rows, np.maximum(onset, start), end)
        else:
            unwell = self._spells(rows, np.maximum(start - onset, 0.0), duration, onset)
        spells = [self._spells(rows, start, onset) if self.dropout else in_study, in_study, unwell]
        events = [
            self._events(rows, falls_ill, onset),
            self._events(rows, dead & ~ill & ~lost, end),
            self._events(rows, dead & ill, *([end] if self.markov else [duration, onset])),
        ]
        if self.dropout:
            spells += [in_study, self._spells(rows, leaves, onset)]
            events.append(self._events(rows, lost, own.last_healthy))
            events.append(self._events(rows, dead & ~ill & lost, end))
        count = (falls_ill | (ill & (start < own.entry))).astype(int) + dead + lost
        return Paths(subject, count, tuple(spells), tuple(events), log_weight)

    def _densities(self, subject: Ints, onset: Floats, chosen: Mask) -> Paths:
        """For the chosen paths: healthy from the last visit to the onset, and then ill."""
        rows, never = self.rows[subject], np.zeros(len(subject), dtype=bool)
        start = np.where(chosen, self.seen.last_healthy[subject], onset)
        healthy, idle = self._spells(rows, start, onset), self._spells(rows, onset, onset)
        spells = (healthy, healthy, idle, healthy, idle)[: len(self.hazards)]
        events = [self._events(rows, never if k else chosen, onset) for k in range(len(spells))]
        return Paths(subject, chosen.astype(int), spells, tuple(events))

    def _spells(
        self, rows: Ints, start: Floats, stop: Floats, zero: Floats | None = None
    ) -> Spells:
        """For each path whose stop is after its start. Those count from ``zero``."""
        paths = np.flatnonzero(stop > start)
        own = slice(None) if len(paths) == len(rows) else paths
        spells = rows[own], start[own], stop[own]
        if self.periods is None:
            return Spells(paths, *spells)
        owner, *pieces = self.periods.cut(*spells, None if zero is None else zero[paths])
        return Spells(paths[owner], *pieces)

    def _events(
        self, rows: Ints, occurred: Mask, times: Floats, zero: Floats | None = None
    ) -> Events:
        paths = np.flatnonzero(occurred)
        rows, times = rows[paths], times[paths]
        if self.periods is not None:
            since = 0 * times if zero is None else zero[paths]
            rows = np.maximum(self.periods.at(rows, since + times), self.periods.after(rows, since))
        return Events(paths, rows, times)


def support_points(lower: Floats, upper: Floats) -> Onsets:
    """The points of Kim et al.: the least upper end, then the least among intervals beyond it."""
    points = [-np.inf]
    order = np.argsort(upper)
    for low, high in zip(lower[order].tolist(), upper[order].tolist(), strict=True):
        if low >= points[-1]:
            points.append(high)
    first, last = (np.searchsorted(points, ends, side="right") for ends in (lower, upper))
    subject, number = ranges(first, last)
    time = np.array(points)[number]
    return Onsets(subject, time, upper[subject] - time, np.zeros(len(subject)))
