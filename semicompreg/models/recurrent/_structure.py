"""Events that recur until death, observed in start/stop rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Clock, Floats, Ints
from semicompreg.continuous._structure import Level, Loglike, Structure
from semicompreg.data.responses._recurrent import ends_in_death, ends_in_event
from semicompreg.data.samples._followed_counts import EVENT_FREE_GAPS
from semicompreg.data.samples._recurrent_sample import RecurrentSample
from semicompreg.data.samples._roles import (
    Roles,
    find_roles,
    response_variables,
    variables_of,
    varying_within,
)
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._specification import Specification
from semicompreg.inference._lives import Arrow, FrailtyGiven, Lives, in_order
from semicompreg.likelihood._paths import Paths, PathSets
from semicompreg.likelihood._transition import Transition
from semicompreg.models.recurrent._paths import recurrent_paths
from semicompreg.models.recurrent._replica import arrows_of, draw_replica
from semicompreg.models.recurrent._transitions import (
    ALIVE,
    DEAD,
    OF_DEATH,
    OF_EVENTS,
    ROUTES,
    recurrent_graph,
)
from semicompreg.models.recurrent.prediction._estimands import MeanEvents, WhileAliveRate
from semicompreg.models.recurrent.prediction._question import RecurrentQuestion
from semicompreg.prediction._estimands import Rate
from semicompreg.prediction._predictor import Predictor
from semicompreg.prediction._question import Question
from semicompreg.prediction._reach import Reach
from semicompreg.prediction._request import Request
from semicompreg.simulation._replicas import Replica

#: In ``lives``, the state of being alive before entry, when events go unseen.
_BEFORE_ENTRY = 2


@dataclass(frozen=True, kw_only=True)
class RecurrentStructure(Structure):
    #: That of the events, on which "semi-markov" is gap time. Death always counts from the origin.
    clock: Clock
    #: The numbers of rows, and of gaps between a subject's rows.
    size: int
    gaps: int
    #: Whether the gaps tend to begin at events, and the user has not said what they are.
    has_gaps_at_events: bool
    #: The variables that only say how many events there have been.
    counters: list[str]
    #: Whether most times between events are recorded as 0, as they are in a very coarse unit.
    has_unseen_gap_times: bool

    shown = ("frailty", "frailty_at", "clock")
    sample_type = RecurrentSample
    allows_paths = True

    @property
    def gap_time(self) -> bool:
        return self.clock == "semi-markov"

    @property
    def transitions(self) -> dict[str, str]:
        return dict(ROUTES)

    @property
    def graph(self) -> StateGraph:
        return recurrent_graph(self.gap_time)

    @property
    def clocks(self) -> dict[int, bool]:
        """A rate among the living, with no frailty, is no less right for depending on the past."""
        return self.all_clocks if self.frailty or self.gap_time else {}

    @property
    def all_clocks(self) -> dict[int, bool]:
        return {OF_EVENTS: self.gap_time}

    @property
    def clock_option(self) -> Clock:
        return self.clock

    def with_clocks_of(self, other: Self) -> Self:
        return replace(self, clock=other.clock)

    def with_other_clock(self, transition: str) -> Self:
        return replace(self, clock="markov" if self.gap_time else "semi-markov")

    @property
    def state_labels(self) -> list[Hashable]:
        return ["alive"]

    def state_number(self, state: Hashable) -> int:
        return ALIVE

    def later_transitions(self, state: Hashable) -> list[int]:
        return [OF_EVENTS, OF_DEATH]

    def ending_the_stay(self, k: int) -> list[int]:
        return [OF_EVENTS, OF_DEATH] if self.all_clocks.get(k) else [OF_DEATH]

    def plain_paths(self, sample: Sample) -> Paths:
        rows = np.arange(len(sample.rows))
        return recurrent_paths(
            sample.histories, rows, subject=rows, gap_time=self.gap_time, from_origin=False
        ).observed

    def paths(
        self, spec: Specification[Transition], rows: Ints, with_frailty: bool, level: Level
    ) -> PathSets:
        sample = spec.rows
        return recurrent_paths(
            sample.histories,
            rows,
            subject=np.cumsum(np.diff(sample.unit_of_row[rows], prepend=-1) > 0) - 1,
            gap_time=self.gap_time,
            from_origin=with_frailty and self.from_origin,
        )

    def entered(self, sample: Sample, k: int, paths: Paths, path: Ints, row: Ints) -> Floats:
        """When each row's gap time began; or, where that is before entry, the entry."""
        seen = sample.histories
        return np.where(np.isnan(seen.since[row]), seen.entry[row], seen.since[row])

    def without_events(self, title: str, at_risk: float) -> str:
        return (
            f"No row ends in {title.partition(' ')[0]}, so its hazard cannot be estimated. Check "
            "how it is coded. Where no one dies, GhoshLin and mean_events() need no deaths."
        )

    def roles(self, sample: Sample, arguments: Sequence[str] | None) -> Roles:
        seen, frames = sample.histories, sample.recorded
        named: set[str] = set()
        if arguments is not None:
            start, *others = response_variables(arguments, variables_of(frames))
            named = set().union(*others) - start
        outcomes = [1.0 * ends_in_event(seen), 1.0 * ends_in_death(seen)]
        roles = find_roles(frames, {}, outcomes, named, 0 * seen.entry)
        return roles._replace(varying=self.varying(sample))

    def varying(self, sample: Sample) -> list[str]:
        return varying_within(sample.recorded, sample.subject_of_row)

    def lives(self, sample: Sample, loglike: Loglike) -> Lives:
        """The stays. A death is one of its own, of no length, after the row that ends in it."""
        seen, subject = sample.histories, sample.unit_of_row
        rows = np.arange(len(sample.rows))
        before = cast(RecurrentSample, sample).enters_late & self.from_origin
        events = np.where(ends_in_event(seen), ALIVE, -1)
        deaths = np.where(ends_in_death(seen), DEAD, -1)
        # The subject, the row, whether the stay was observed, and the fields of ``SpellRows``.
        past = subject, rows, False, 0.0, seen.entry * before, _BEFORE_ENTRY, -1, 0.0
        followed = subject, rows, True, seen.entry, seen.exit, ALIVE, events, seen.since
        died = subject, rows, True, seen.exit, seen.exit, ALIVE, deaths, seen.since
        return Lives(
            *in_order([past, followed, died]),
            arrows=[*arrows_of(self.gap_time), Arrow(_BEFORE_ENTRY, DEAD, OF_DEATH)],
            names=self.graph.states,
            shown=np.array([ALIVE, DEAD, ALIVE]),
        )

    def all_alike(self, spec: Specification[Transition]) -> bool:
        return not any(transition.design.variables for transition in spec.transitions)

    def default_start(self, spec: Specification[Transition]) -> float:
        """Where plots begin. With late entry, that is once a tenth of the subjects have entered."""
        if spec.sample is None:
            return float(spec.transitions[OF_DEATH].window.first)
        return float(np.quantile(spec.sample.histories.entry[spec.sample.first_rows], 0.1))

    def _refuse_counters(self, what: str, cure: str) -> None:
        if self.counters:
            raise ValueError(
                f"{self.counters[0]} changes with the number of events so far, and {what} would "
                f"hold it at one value. {cure}"
            )

    def check_gaps(self) -> None:
        """Refuse to give a number of events that depends on what the gaps are."""
        if self.has_gaps_at_events:
            raise ValueError(
                "Gaps in follow-up begin at events, so the number of events depends on what they "
                f"are. {EVENT_FREE_GAPS} If they have nothing to do with the events, fit with "
                "gaps='unobserved'."
            )

    def question(
        self, spec: Specification[Transition], request: Request, reach: Sequence[Reach]
    ) -> Question:
        if not isinstance(request.estimand, Rate):
            self._refuse_counters("a prediction", "Fit without it, or ask for the hazards.")
        if isinstance(request.estimand, MeanEvents | WhileAliveRate):
            self.check_gaps()
        return RecurrentQuestion(
            spec,
            request,
            gap_time=self.gap_time,
            from_origin=self.distribution_holds_at_origin,
            last_time=self.last_time,
            reach=reach,
        )

    def replica(
        self,
        spec: Specification[Transition],
        predictor: Predictor,
        frailty: FrailtyGiven,
        rng: np.random.Generator,
    ) -> Replica:
        self._refuse_counters("new outcomes", "For a bootstrap, use kind='resample'.")
        return draw_replica(
            spec, predictor, frailty, gap_time=self.gap_time, from_origin=self.from_origin, rng=rng
        )

    def check_parametric(self, sample: Sample) -> None:
        if self.gaps:
            raise ValueError(
                "Follow-up has gaps, and the data do not say when they would have been in other "
                "lives, which a parametric bootstrap needs. Use kind='resample'."
            )

    def why_not_nested(self, restricted: Self, constant: Sequence[bool]) -> str | None:
        if self.clock != restricted.clock and not constant[OF_EVENTS]:
            return "their clocks differ"
        if restricted.frailty and self.frailty_at != restricted.frailty_at:
            return "they differ in frailty_at"
        return None
