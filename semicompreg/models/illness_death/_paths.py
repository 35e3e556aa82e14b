"""The paths of illness-death histories: exact, seen at visits, or with drop-out.

The transitions are h1, h2 and h3, and with drop-out h4 (healthy to lost) and h5 (lost to dead).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from semicompreg._states import H3
from semicompreg._util._ranges import as_run, ranges
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.responses._histories import Histories
from semicompreg.data.samples._periods import Periods
from semicompreg.likelihood._onsets import ORDER, Onsets, onset_rule
from semicompreg.likelihood._paths import Events, Paths, PathSets, Spells
from semicompreg.likelihood._transition import Transition


class Outlines(NamedTuple):
    """For each path: whose it is, and whether and when they fall ill."""

    subject: Ints
    ill: Mask
    #: For those who do not fall ill, the end of the path.
    onset: Floats
    #: The time from the onset to the end.
    duration: Floats
    log_weight: Floats | None


@dataclass(frozen=True, kw_only=True)
class IllnessDeathPaths:
    """The builder of the paths of some histories."""

    seen: Histories
    #: The row of the design for each history.
    rows: Ints
    markov: bool
    dropout: bool
    #: Needed, for their knots and singularities, only where some onset is unseen.
    transitions: Sequence[Transition] = ()
    weighted: bool = False
    #: How many times each history's quadrature has been made finer.
    level: Ints = field(default_factory=lambda: np.empty(0, dtype=int))
    #: Whether h3 has onset() among its covariates.
    uses_onset: bool = False
    #: Where covariates change, ``rows`` are the subjects of these, and the design has their rows.
    periods: Periods | None = None

    def known(self) -> Paths:
        """One path each from entry, where every onset is exact and no one falls ill unseen."""
        seen = self.seen
        outlines = Outlines(
            subject=np.arange(len(self.rows)),
            ill=seen.ill,
            onset=seen.onset,
            duration=seen.exit - seen.onset,
            log_weight=None,
        )
        return self._assemble(seen, outlines, start=seen.entry, end=seen.exit, complete=True)

    def build(self, from_origin: bool) -> PathSets:
        """The paths of what was seen, of the histories up to entry, and of Kim et al.'s divisor.

        A known onset before entry is a factor of the first two sets, so it is only counted in m.
        """
        seen = self.seen
        if self.markov and not (from_origin or self.uses_onset):  # an earlier onset is immaterial
            healthy = np.where(seen.prevalent, seen.onset, seen.last_healthy)
            seen = replace(seen, last_healthy=healthy)
        vague = seen.last_healthy < seen.onset
        if from_origin:
            start = np.zeros(len(vague))
        else:
            start = np.where(vague & seen.prevalent, seen.last_healthy, seen.entry)
        late = self._with_a_divisor(start)
        by_points = np.flatnonzero(vague & seen.ill & ~self.seen.prevalent & self.weighted)
        points = support_points(seen.last_healthy[by_points], seen.onset[by_points])
        points = points._replace(subject=by_points[points.subject])

        everyone = np.arange(len(start))
        outlines = self._outlines(seen, everyone, ill=seen.ill, end=seen.exit, points=points)
        observed = self._assemble(seen, outlines, start=start, end=seen.exit, complete=True)
        given = divisor = None
        if len(late):
            before = self._outlines(
                seen, late, ill=self.seen.prevalent, end=seen.entry, points=None
            )
            given = self._assemble(seen, before, start=start, end=seen.entry, complete=False)
        if len(by_points):
            # Each point is weighted by its own density of onset, over the sum of those densities.
            at_points = np.isin(outlines.subject, by_points)
            observed = observed.joined(self._densities(outlines.subject, outlines.onset, at_points))
            divisor = self._densities(points.subject, points.time, np.ones(len(points.time), bool))
        return PathSets(observed, given, divisor)

    def _with_a_divisor(self, start: Floats) -> Ints:
        """The histories that are conditional on the time from ``start`` until their entry."""
        return np.flatnonzero(start < self.seen.entry)

    def _outlines(
        self, seen: Histories, subjects: Ints, *, ill: Mask, end: Floats, points: Onsets | None
    ) -> Outlines:
        """An outline for each exact history, each possible "never ill", and each possible onset.

        The possible onsets are a subject's ``points`` if there are any, or else quadrature nodes.
        """
        run = as_run(subjects)
        ill, end = ill[run], end[run]
        upper = np.where(ill, seen.onset[run], end)
        vague = seen.last_healthy[run] < upper
        if not vague.any():
            return Outlines(
                subject=subjects, ill=ill, onset=upper, duration=end - upper, log_weight=None
            )
        known = np.flatnonzero(~(vague & ill))
        zeros = np.zeros(len(known))
        parts = [Onsets(subject=known, time=upper[known], to_end=zeros, log_weight=zeros)]
        if points is not None and len(points.subject):
            parts.append(points)
            vague[points.subject] = False
        which = np.flatnonzero(vague)
        nodes = self._nodes(
            subjects[which],
            lower=seen.last_healthy[subjects[which]],
            upper=upper[which],
            end=end[which],
        )
        parts.append(nodes._replace(subject=which[nodes.subject]))
        who, time, to_end, log_weight = map(np.concatenate, zip(*parts, strict=True))
        falls_ill = np.append(ill[known], np.ones(len(who) - len(known), dtype=bool))
        duration = (end - upper)[who] + to_end
        order = np.argsort(who, kind="stable")
        return Outlines(
            subject=subjects[who[order]],
            ill=falls_ill[order],
            onset=time[order],
            duration=duration[order],
            log_weight=log_weight[order],
        )

    @property
    def _on_time_since_origin(self) -> list[Transition]:
        return [
            transition for k, transition in enumerate(self.transitions) if k != H3 or self.markov
        ]

    @property
    def _breaks(self) -> Floats:
        return np.unique(
            np.concatenate([transition.breaks for transition in self._on_time_since_origin])
        )

    @property
    def _singular(self) -> tuple[bool, bool]:
        """Whether a hazard may behave as a power of time at the origin, and at the onset."""
        at_zero = any(transition.singular for transition in self._on_time_since_origin)
        return at_zero, self.transitions[H3].singular and not self.markov

    def count_nodes(self) -> Ints:
        """Roughly how many nodes each history has, without making them. All must be vague."""
        seen = self.seen
        lower, upper = seen.last_healthy, seen.onset
        panels = 1 + _count_between(self._breaks, lower, upper)
        if not self.markov:
            panels += _count_between(
                self.transitions[H3].breaks, seen.exit - upper, seen.exit - lower
            )
        if self.periods is not None:
            panels += self.periods.at(self.rows, upper) - self.periods.after(self.rows, lower)
        # A rule that meets a singularity has more nodes.
        at_zero, at_onset = self._singular
        meets_singularity = (at_zero & (lower == 0)) | (at_onset & (upper == seen.exit))
        return (ORDER * (panels + 2 * meets_singularity) * 2.0**self.level).astype(int)

    def _nodes(self, subjects: Ints, lower: Floats, upper: Floats, end: Floats) -> Onsets:
        """The quadrature nodes for an onset between ``lower`` and ``upper``.

        A change of the covariates is a break. On h3's own clock it also acts as an end does.
        """
        level = self.level[subjects]
        if self.periods is None:
            return self._rule(lower, upper, end[:, None], level)
        owner, period, start, stop = self.periods.cut(self.rows[subjects], lower, upper)
        ends = self.periods.later_ends(period, end[owner])
        piece, time, to_stop, weight = self._rule(start, stop, ends, level[owner])
        return Onsets(owner[piece], time, (upper[owner] - stop)[piece] + to_stop, weight)

    def _rule(self, lower: Floats, upper: Floats, ends: Floats, level: Ints) -> Onsets:
        """The nodes of each interval. ``ends`` has a row of the times at which h3's spells stop."""
        size = len(lower)
        breaks = np.tile(self._breaks, (size, 1))
        if not self.markov:
            of_durations = self.transitions[H3].breaks
            breaks = np.hstack([breaks, *(end[:, None] - of_durations for end in ends.T)])
        at_zero, at_onset = self._singular
        pole_below = np.full(size, 0.0 if at_zero else -np.inf)
        pole_above = ends[:, 0] if at_onset else np.full(size, np.inf)
        return onset_rule(lower, upper, breaks=breaks, poles=(pole_below, pole_above), level=level)

    def _assemble(
        self, seen: Histories, outlines: Outlines, *, start: Floats, end: Floats, complete: bool
    ) -> Paths:
        """The spells and the events of each outline.

        ``complete`` histories end in what was seen at the exit; the others end at entry.
        """
        subject, ill, onset, duration, log_weight = outlines
        run = as_run(subject)
        histories = seen.take(run)
        rows, start, end = self.rows[run], start[run], end[run]
        dead, lost = histories.dead & complete, histories.lost & complete
        onset_known_before = (histories.last_healthy == histories.onset) & (
            histories.onset <= histories.entry
        )
        falls_ill = ill & ~onset_known_before
        leaves_healthy = np.where(lost, histories.last_healthy, onset)

        in_study = self._spells(rows, start, leaves_healthy)
        # The lost are still at risk of the illness.
        before_illness = self._spells(rows, start, onset) if self.dropout else in_study
        if self.markov:
            while_ill = self._spells(rows, np.maximum(onset, start), end)
            deaths_after_illness = self._events(rows, dead & ill, end)
        else:
            while_ill = self._spells(rows, np.maximum(start - onset, 0.0), duration, zero=onset)
            deaths_after_illness = self._events(rows, dead & ill, duration, zero=onset)
        spells = [before_illness, in_study, while_ill]
        events = [
            self._events(rows, falls_ill, onset),
            self._events(rows, dead & ~ill & ~lost, end),
            deaths_after_illness,
        ]
        if self.dropout:
            spells += [in_study, self._spells(rows, leaves_healthy, onset)]
            events.append(self._events(rows, lost, histories.last_healthy))
            events.append(self._events(rows, dead & ~ill & lost, end))
        count = (falls_ill | (ill & (start < histories.entry))).astype(int) + dead + lost
        return Paths(
            unit=subject,
            count=count,
            spells=tuple(spells),
            events=tuple(events),
            log_weight=log_weight,
        )

    def _densities(self, subject: Ints, onset: Floats, chosen: Mask) -> Paths:
        """Paths that are healthy from the last visit to the onset. Those not chosen are empty."""
        rows = self.rows[subject]
        start = np.where(chosen, self.seen.last_healthy[subject], onset)
        healthy = self._spells(rows, start, onset)
        no_spells = self._spells(rows, onset, onset)
        no_events = self._events(rows, np.zeros(len(subject), dtype=bool), onset)
        spells = [healthy, healthy, no_spells]
        events = [self._events(rows, chosen, onset), no_events, no_events]
        if self.dropout:
            spells += [healthy, no_spells]
            events += [no_events, no_events]
        return Paths(
            unit=subject, count=chosen.astype(int), spells=tuple(spells), events=tuple(events)
        )

    def _spells(
        self, rows: Ints, start: Floats, stop: Floats, zero: Floats | None = None
    ) -> Spells:
        """The spells of the paths whose stop is after their start. Both count from ``zero``."""
        paths = np.flatnonzero(stop > start)
        if len(paths) < len(rows):
            rows, start, stop = rows[paths], start[paths], stop[paths]
        if self.periods is None:
            return Spells(paths, rows, start, stop)
        owner, rows, start, stop = self.periods.cut(
            rows, start, stop, None if zero is None else zero[paths]
        )
        return Spells(paths[owner], rows, start, stop)

    def _events(
        self, rows: Ints, occurred: Mask, times: Floats, zero: Floats | None = None
    ) -> Events:
        paths = np.flatnonzero(occurred)
        rows, times = rows[paths], times[paths]
        if self.periods is not None:
            since = np.zeros_like(times) if zero is None else zero[paths]
            rows = np.maximum(self.periods.at(rows, since + times), self.periods.after(rows, since))
        return Events(paths, rows, times)


def _count_between(breaks: Floats, lower: Floats, upper: Floats) -> Ints:
    return np.searchsorted(breaks, upper) - np.searchsorted(breaks, lower)


def support_points(lower: Floats, upper: Floats) -> Onsets:
    """The points of Kim et al.: the least upper end, then the least among intervals beyond it."""
    points = [-np.inf]
    order = np.argsort(upper)
    for low, high in zip(lower[order].tolist(), upper[order].tolist(), strict=True):
        if low >= points[-1]:
            points.append(high)
    first = np.searchsorted(points, lower, side="right")
    last = np.searchsorted(points, upper, side="right")
    subject, number = ranges(first, last)
    time = np.array(points)[number]
    return Onsets(
        subject=subject, time=time, to_end=upper[subject] - time, log_weight=np.zeros(len(subject))
    )
