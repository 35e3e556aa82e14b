"""Any graph of states, observed at visits."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semicompreg._compatibility import Feature, check_together
from semicompreg._util._exceptions import public_caller
from semicompreg._util._types import Draw, Floats, Ints, Mask
from semicompreg.data.responses._panel import VisitRows
from semicompreg.data.samples._roles import Roles
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._visit_graph import VisitGraph
from semicompreg.data.samples._visit_sample import VisitSample, last_known
from semicompreg.fitting._specification import Specification
from semicompreg.hazards._base import Baselines
from semicompreg.hazards._smooth import Smooth
from semicompreg.inference._lives import FrailtyGiven
from semicompreg.likelihood._paths import Events, Paths, Spells
from semicompreg.likelihood._transition import Transition
from semicompreg.models.multistate._structure import SpellStructure
from semicompreg.models.multistate.visits._bands import PairsAtRisk, common_cuts, default_baseline
from semicompreg.models.multistate.visits._replica import Redrawing
from semicompreg.models.multistate.visits._steps import changes_smoothly, passable
from semicompreg.prediction._predictor import Predictor
from semicompreg.simulation._replicas import Replica

#: A time just after 0, as a share of the follow-up.
_INSTANT = 1e-9


@dataclass(frozen=True, kw_only=True)
class VisitStructure(SpellStructure):
    #: As in ``VisitGraph``.
    exact: list[int]
    sets: list[tuple[Hashable, list[int]]]

    sample_type = VisitSample
    default_baseline = "piecewise"
    has_paths = False

    @property
    def visit_graph(self) -> VisitGraph:
        return VisitGraph(self.states, [(a, b) for a, b in self.pairs], self.exact, self.sets)

    def _crude_moves(self, seen: VisitRows) -> tuple[Ints, Mask, Floats]:
        """For each pair of visits: the last known state, whether it was left, and when.

        A move without a date is put halfway.
        """
        size = len(self.states)
        source = seen.source[last_known(seen.source, size)]
        moved = (seen.target != source) & (seen.target < size)
        time = np.where(moved & ~seen.enters, (seen.entry + seen.exit) / 2, seen.exit)
        return source, moved, time

    def with_defaults(self, sample: Sample, baseline: Baselines) -> Baselines:
        if not isinstance(baseline, Mapping):
            return baseline
        rows = sample.members[0]
        seen, counts = sample.histories.take(rows), sample.counts[rows]
        source, moved, stop = self._crude_moves(seen)
        first = np.diff(sample.subject_of_row[rows], prepend=-1) != 0
        cuts = common_cuts(seen.entry, seen.exit, moved=counts * moved, counts=counts, first=first)
        forms = {}
        for name, (a, b), part in zip(self.routes, self.pairs, sample.parts, strict=True):
            within = source == a
            codes = np.zeros(len(rows), dtype=int)
            if part.design.strata:
                codes = np.nan_to_num(part.matrix[rows, -1]).astype(int)
            exposure = PairsAtRisk(
                start=seen.entry[within],
                seen_at=seen.exit[within],
                stop=stop[within],
                counts=counts[within],
                moves=(counts * (seen.target == b))[within],
                codes=np.unique(codes[within], return_inverse=True)[1],
            )
            forms[name] = default_baseline(
                cuts, exposure, dated=b in self.exact, final=bool(self.graph.final[b])
            )
        return {**forms, **baseline}

    def plain_paths(self, sample: Sample) -> Paths:
        """Crude paths, with a move between each two known states, put halfway unless exact.

        Two stays of no length stretch each window over all the time in which the likelihood
        needs that hazard.
        """
        rows = sample.members[0]
        seen = sample.histories.take(rows)
        source, moved, time = self._crude_moves(seen)
        passed = passable(self.visit_graph, seen)
        spells, events = [], []
        for (a, b), matrix in zip(self.pairs, sample.matrices, strict=True):
            before, after = source == a, moved & (seen.target == a)
            ever = np.flatnonzero(passed[:, a])
            stays = [(rows[before], seen.entry[before], time[before])]
            stays.append((rows[after], time[after], seen.exit[after]))
            for times, pick in ((seen.entry, np.argmin), (seen.exit, np.argmax)):
                at = ever[[pick(times[ever])]] if len(ever) else ever
                stays.append((rows[at], times[at], times[at]))
            row, start, stop = map(np.concatenate, zip(*stays, strict=True))
            known = ~np.isnan(matrix[row].sum(axis=1))
            spells.append(Spells(row[known], row[known], start[known], stop[known]))
            direct = before & (seen.target == b)
            events.append(Events(rows[direct], rows[direct], time[direct]))
        count = np.bincount(rows[moved], minlength=len(rows))
        return Paths(np.arange(len(rows)), count, tuple(spells), tuple(events))

    def with_windows_after_zero(
        self, sample: Sample, transitions: Sequence[Transition]
    ) -> list[Transition]:
        """The transitions, with no spline seen from time 0 unless someone begins in its state.

        A state that must first be reached is all but empty just after 0. Nothing would hold a
        smooth baseline that went on there with its own slope, and it could rise without limit.
        Nor do the data tell the cumulative hazard since 0, which a Royston-Parmar curve models.
        """
        seen = sample.histories.take(sample.members[0])
        begun = np.isin([a for a, _ in self.pairs], seen.source[seen.entry == 0])
        owners = np.array([t.owner(k) for k, t in enumerate(transitions)])
        moved = []
        for transition, owner in zip(transitions, owners, strict=True):
            window = transition.window
            is_empty = window.first == 0 and not begun[owners == owner].any()
            baseline = transition.baseline
            if is_empty and (isinstance(baseline, Smooth) or baseline._needs_the_origin):
                window = window._replace(first=_INSTANT * window.last)
            moved.append(replace(transition, window=window))
        return moved

    def unseen_at_risk(self, sample: Sample, transition: str) -> Mask:
        source = self.pairs[list(self.routes).index(transition)][0]
        return passable(self.visit_graph, sample.histories)[:, source]

    def is_approximate(self, spec: Specification[Transition]) -> bool:
        return changes_smoothly(spec.transitions)

    def roles(self, sample: Sample, arguments: Sequence[str] | None) -> Roles:
        """The time and the state of a visit are known from it on, so they may be covariates."""
        return Roles([], {}, self.varying(sample))

    def without_events(self, title: str, at_risk: float) -> str:
        return (
            f"No pair of visits has the two states of {title}, so the visits can identify at most "
            "a constant rate for it. Give it the exponential baseline and 1 for its covariates. "
            "Leave it out of transitions= only if that move cannot happen, since the other moves "
            "would then stand in for it."
        )

    def check_unspecified(self, sample: Sample) -> None:
        check_together({Feature.COX, Feature.PANEL})

    def require_paths(self) -> None:
        check_together(
            {Feature.EXACT_TIMES, Feature.PANEL}, called={Feature.EXACT_TIMES: public_caller()}
        )

    def warn_if_imputed(self, sample: Sample, what: str = "This method") -> None:
        self.require_paths()

    def check_parametric(self, sample: Sample, visits: Draw | None = None) -> None:
        """The replicas have the visits of the data, or those given."""

    def replica(
        self,
        spec: Specification[Transition],
        predictor: Predictor,
        frailty: FrailtyGiven,
        rng: np.random.Generator,
        visits: Draw | None = None,
    ) -> Replica:
        redrawing = Redrawing(
            sample=spec.rows,
            graph=self.visit_graph,
            predictor=predictor,
            frailty=frailty,
            from_origin=self.from_origin,
        )
        return redrawing.replica(spec.source.response, visits, rng)

    def why_not_nested(self, restricted: Self, constant: Sequence[bool]) -> str | None:
        if (self.exact, self.sets) != (restricted.exact, restricted.sets):
            return "they differ in exact= or censored="
        return super().why_not_nested(restricted, constant)
