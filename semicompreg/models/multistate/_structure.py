"""Any graph of states, observed in start/stop rows."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast, get_args

import numpy as np

from semicompreg._states import Pair, StateGraph, transition_name
from semicompreg._util._exceptions import check_choice, suggest
from semicompreg._util._types import Clock, Draw, Floats, Ints
from semicompreg.continuous._life_table import draw_population_deaths, under_life_table
from semicompreg.continuous._structure import Level, Loglike, Structure
from semicompreg.data.frames._status import state_label
from semicompreg.data.frames._text import Names, clean_label
from semicompreg.data.samples._roles import (
    RiskStart,
    Roles,
    find_roles,
    response_variables,
    variables_of,
    varying_within,
)
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._spell_sample import SpellSample
from semicompreg.fitting._specification import Specification
from semicompreg.hazards._base import Baselines
from semicompreg.inference._lives import Arrow, FrailtyGiven, Lives, in_order
from semicompreg.likelihood._paths import Paths, PathSets
from semicompreg.likelihood._transition import Transition
from semicompreg.models.multistate._paths import spell_paths
from semicompreg.models.multistate._three_states import MultiStateQuestion
from semicompreg.prediction._predictor import Predictor
from semicompreg.prediction._question import Question
from semicompreg.prediction._reach import Reach
from semicompreg.prediction._request import Request
from semicompreg.prediction.graph._question import state_number
from semicompreg.simulation._moves import DrawnMoves
from semicompreg.simulation._observation import spell_frame
from semicompreg.simulation._replicas import Entrants, Replica, as_replica, variables
from semicompreg.simulation._spell_replicas import SpellSubjects

#: A transition's name, or its two states.
TransitionKey = str | tuple[Hashable, Hashable]


def name_routes(states: list[Hashable], pairs: list[Pair]) -> dict[str, str]:
    ends = [(states[source], states[target]) for source, target in pairs]
    routes = {transition_name(a, b): f"{a} to {b}" for a, b in ends}
    if len(routes) < len(pairs):
        raise ValueError(
            "Two transitions would have one name. Remove '_to_' from the states' labels."
        )
    return routes


def name_of(transition: TransitionKey, routes: Collection[str]) -> str:
    if not isinstance(transition, str):
        transition = transition_name(*(clean_label(state_label(end)) for end in transition))
    name = str(Names(routes).as_given(transition))
    if name not in routes:
        raise ValueError(f"There is no transition {name!r}.{suggest(name, routes)}")
    return name


def read_resets(clock: Clock | Mapping[Any, Clock], names: Collection[str]) -> list[bool]:
    """For each transition, whether its time is that in the state."""
    given = clock if isinstance(clock, Mapping) else dict.fromkeys(names, clock)
    clocks = {name_of(key, names): value for key, value in given.items()}
    for value in clocks.values():
        check_choice("clock", value, get_args(Clock))
    return [clocks.get(name) == "semi-markov" for name in names]


@dataclass(frozen=True, kw_only=True)
class SpellStructure(Structure):
    states: list[Hashable]
    #: For each transition: its two states, its route, and whether its time is that in the state.
    pairs: list[Pair]
    routes: dict[str, str]
    resets: list[bool]
    #: The number of rows; 0 for counts.
    size: int

    shown = ("frailty", "frailty_at", "states")
    sample_type = SpellSample
    allows_empty_cells = allows_paths = True

    @property
    def transitions(self) -> dict[str, str]:
        return self.routes

    def with_defaults(self, sample: Sample, baseline: Baselines) -> Baselines:
        """The baselines, with any defaults that depend on the rows filled in."""
        return baseline

    @property
    def graph(self) -> StateGraph:
        return StateGraph.of(self.states, self.pairs, self.resets)

    @property
    def arrows(self) -> list[Arrow]:
        return [Arrow(a, b, k, self.resets[k]) for k, (a, b) in enumerate(self.pairs)]

    @property
    def clocks(self) -> dict[int, bool]:
        reached = [target for _, target in self.pairs]
        return {k: self.resets[k] for k, (source, _) in enumerate(self.pairs) if source in reached}

    @property
    def all_clocks(self) -> dict[int, bool]:
        return dict(enumerate(self.resets))

    @property
    def clock_option(self) -> dict[str, Clock]:
        pairs = zip(self.routes, self.resets, strict=True)
        return {name: "semi-markov" if reset else "markov" for name, reset in pairs}

    def with_clocks_of(self, other: Self) -> Self:
        theirs = dict(zip(other.routes, other.resets, strict=True))
        return replace(self, resets=[theirs.get(name, False) for name in self.routes])

    def with_other_clock(self, transition: str) -> Self:
        pairs = zip(self.routes, self.resets, strict=True)
        return replace(self, resets=[reset != (name == transition) for name, reset in pairs])

    @property
    def state_labels(self) -> list[Hashable]:
        return self.states

    def plain_paths(self, sample: Sample) -> Paths:
        rows = np.arange(len(sample.rows))
        return spell_paths(
            sample.histories,
            rows,
            subject=rows,
            pairs=self.pairs,
            resets=self.resets,
            from_origin=False,
        ).observed

    def paths(
        self, spec: Specification[Transition], rows: Ints, with_frailty: bool, level: Level
    ) -> PathSets:
        sample = spec.rows
        from_origin = with_frailty and self.from_origin
        subject = np.cumsum(np.diff(sample.unit_of_row[rows], prepend=-1) > 0) - 1
        paths = spell_paths(
            sample.histories,
            rows,
            subject=subject,
            pairs=self.pairs,
            resets=self.resets,
            from_origin=from_origin,
        )
        return under_life_table(paths, spec, rows, subject)

    def entered(self, sample: Sample, k: int, paths: Paths, path: Ints, row: Ints) -> Floats:
        seen = sample.histories
        return np.where(np.isnan(seen.since[row]), seen.entry[row], seen.since[row])

    def roles(self, sample: Sample, arguments: Sequence[str] | None) -> Roles:
        seen, frames = sample.histories, sample.recorded
        at_risk = {k: seen.source == self.pairs[k][0] for k in self.clocks}
        starts = {k: RiskStart(np.where(rows, seen.since, np.nan)) for k, rows in at_risk.items()}
        named: set[str] = set()
        if arguments is not None:
            start, stop, source, target = response_variables(arguments, variables_of(frames))
            named = (stop | target) - start - source
        roles = find_roles(frames, starts, [1.0 * (seen.target >= 0)], named, 0 * seen.entry)
        return roles._replace(varying=self.varying(sample))

    def varying(self, sample: Sample) -> list[str]:
        return varying_within(sample.recorded, sample.subject_of_row)

    def merged(self, parts: Sequence[Self]) -> Self:
        return replace(super().merged(parts), size=sum(part.size for part in parts))

    def lives(self, sample: Sample, loglike: Loglike) -> Lives:
        """The stays. One before entry is known only in a state that no move leads into."""
        seen, subject = sample.histories, sample.unit_of_row
        rows = np.arange(len(sample.rows))
        before = cast(SpellSample, sample).enters_late & self.from_origin
        # The subject, the row, whether the stay was observed, and the fields of ``SpellRows``.
        past = subject, rows, False, 0.0, seen.entry * before, seen.source, -1, 0.0
        followed = subject, rows, True, seen.entry, seen.exit, seen.source, seen.target, seen.since
        stays = in_order([past, followed])
        return Lives(
            *stays, arrows=self.arrows, names=self.states, shown=np.arange(len(self.states))
        )

    def state_number(self, state: Hashable) -> int:
        return state_number(self.graph, state)

    def state_or_mix(self, state: Hashable) -> int | None:
        if state is None and self.graph.default_state is None:
            return None
        return super().state_or_mix(state)

    def later_transitions(self, state: Hashable) -> list[int]:
        graph, now = self.graph, self.state_number(state)
        reached = {j for a, b in self.pairs if a == now for j in graph.reachable(b)}
        return [k for k, (source, _) in enumerate(self.pairs) if source in reached]

    def all_alike(self, spec: Specification[Transition]) -> bool:
        return not any(transition.design.variables for transition in spec.transitions)

    def default_start(self, spec: Specification[Transition]) -> float:
        """Where plots begin: once a twentieth of the rows have, since later spells count too."""
        if (sample := spec.sample or spec.pilot) is None:
            return float(min(transition.window.first for transition in spec.transitions))
        return float(np.quantile(sample.histories.entry, 0.05))

    def question(
        self, spec: Specification[Transition], request: Request, reach: Sequence[Reach]
    ) -> Question:
        return MultiStateQuestion(
            spec,
            request,
            self.graph,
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
        """Covariates change when they did in the data, and the last values are carried forward."""
        sample, final = spec.rows, self.graph.final
        subjects = SpellSubjects.of(sample, is_final=final, rng=rng)
        first, entry, end = subjects.first, subjects.entry, subjects.end
        state, since = sample.histories.source[first], sample.histories.since[first]

        entrants = Entrants(self.arrows, predictor, frailty, state.copy(), since.copy())
        frailties = entrants.draw_frailties(
            rows=first,
            unit=np.arange(len(end)),
            entry=entry,
            first=state,
            moved=entry,
            from_origin=self.from_origin,
            rng=rng,
        )
        by_table = draw_population_deaths(sample, first, entry, rng)
        stop = np.minimum(end, by_table)
        moves = entrants.follow_through(
            subjects.periods, subjects.rows, frailties, entry, stop, rng
        )
        dies = np.flatnonzero((by_table < end) & ~final[entrants.state])
        deaths = self._deaths(spec, dies, by_table[dies], entrants.state[dies])
        drawn = subjects.sample_of(DrawnMoves.joined([moves, deaths]), is_final=final)
        ids = drawn.unit_labels[drawn.unit_of_row]
        response = spell_frame(ids, drawn.histories, self.states)
        frame = as_replica(drawn, spec.source.response, response, variables(drawn))[1]
        return drawn, frame.reset_index(drop=True)

    def _deaths(
        self, spec: Specification[Transition], who: Ints, times: Floats, states: Ints
    ) -> DrawnMoves:
        """The moves of those whom the life table takes from these states."""
        death_from = np.full(len(self.states), -1)
        for name, (source, target) in zip(self.routes, self.pairs, strict=True):
            if spec.is_excess_hazard(name):
                death_from[source] = target
        return DrawnMoves(who=who, time=times, source=states, target=death_from[states])

    def check_parametric(self, sample: Sample, visits: Draw | None = None) -> None:
        if visits is not None:
            raise ValueError(
                "visits= needs a fit to Panel(time, state). To see spells at visits, give it to "
                "simulate_multistate."
            )

    def why_not_nested(self, restricted: Self, constant: Sequence[bool]) -> str | None:
        if self.routes != restricted.routes:
            return "their transitions differ"
        for mine, theirs, either in zip(self.resets, restricted.resets, constant, strict=True):
            if mine != theirs and not either:
                return "their clocks differ"
        if restricted.frailty and self.frailty_at != restricted.frailty_at:
            return "they differ in frailty_at"
        return None
