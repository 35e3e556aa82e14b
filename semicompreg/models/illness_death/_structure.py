"""Healthy, ill and dead: the paths, predictions and replicas of an illness-death history."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal, Self, get_args

import numpy as np

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._states import StateGraph
from semicompreg._util._exceptions import DataError, DataWarning, check_choice, warn
from semicompreg._util._ranges import as_run
from semicompreg._util._types import Clock, Floats, FrailtyAt, Ints, Mask
from semicompreg.continuous._structure import Level, Loglike, Structure
from semicompreg.data.frames._rows import counted, describe_rows, refuse_rows
from semicompreg.data.responses._endings import ends_early, until_unknown
from semicompreg.data.responses._histories import IMPUTED, Histories
from semicompreg.data.samples._period_sample import PeriodSample
from semicompreg.data.samples._periods import Periods
from semicompreg.data.samples._roles import Roles, history_roles
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._units import Units
from semicompreg.fitting._specification import Specification
from semicompreg.frailties._base import make_frailty
from semicompreg.inference._lives import FrailtyGiven, Lives
from semicompreg.likelihood._intensity import Additive, Intensity
from semicompreg.likelihood._paths import Paths, PathSets
from semicompreg.likelihood._transition import Transition
from semicompreg.models.illness_death._lives import (
    illness_death_arrows,
    illness_death_lives,
    with_drawn_onsets,
)
from semicompreg.models.illness_death._nonnegative import NonNegative, NonNegativePast
from semicompreg.models.illness_death._paths import IllnessDeathPaths
from semicompreg.models.illness_death._process import Process
from semicompreg.models.illness_death._question import ThreeStateQuestion, question_on_a_path
from semicompreg.nonparametric._observed import Observed, exact_times, grouping_of
from semicompreg.nonparametric._unseen import ends_with_death
from semicompreg.optimize._constraints import Family
from semicompreg.prediction._predictor import Predictor
from semicompreg.prediction._question import Question
from semicompreg.prediction._reach import Reach
from semicompreg.prediction._request import Request
from semicompreg.simulation._observation import (
    Visits,
    at_visits,
    observe,
    potential_ends,
    response_frame,
)
from semicompreg.simulation._replicas import Entrants, Replica, as_replica, repeated, variables

IntervalMethod = Literal["exact", "weighted", "right", "midpoint"]
ROUTES = {"h1": "healthy to ill", "h2": "healthy to dead", "h3": "ill to dead"}


@dataclass(frozen=True, kw_only=True)
class IllnessDeathStructure(Structure):
    clock: Clock
    interval_method: IntervalMethod
    #: Whether the healthy are censored when their follow-up for the illness ends. A Cox baseline
    #: needs that, since it cannot integrate over the onsets that may have followed.
    censors_unknown: bool = False

    shown: ClassVar[tuple[str, ...]] = ("frailty", "frailty_at", "clock", "interval_method")
    title: ClassVar[str] = "Illness-death model"
    process_type: ClassVar[type[Process]] = Process
    sample_type: ClassVar[type[Sample]] = PeriodSample
    allows_paths: ClassVar[bool] = True

    def __post_init__(self) -> None:
        make_frailty(self.frailty)
        check_choice("frailty_at", self.frailty_at, get_args(FrailtyAt))
        check_choice("interval_method", self.interval_method, get_args(IntervalMethod))

    @property
    def transitions(self) -> dict[str, str]:
        return ROUTES

    @property
    def graph(self) -> StateGraph:
        return StateGraph.of_illness_and_death(self.markov)

    @property
    def markov(self) -> bool:
        return self.clock == "markov"

    @property
    def has_losses(self) -> bool:
        return len(self.transitions) > 3

    @property
    def status_known_at_exit(self) -> bool:
        return False

    @property
    def clocks(self) -> dict[int, bool]:
        return {2: not self.markov}

    @property
    def clock_option(self) -> Clock:
        return self.clock

    def with_clocks_of(self, other: Self) -> Self:
        return replace(self, clock=other.clock)

    def with_other_clock(self, transition: str) -> Self:
        return replace(self, clock="semi-markov" if self.markov else "markov")

    @property
    def state_labels(self) -> list[Hashable]:
        return ["healthy", "ill"]

    def read_row(self, request: Request) -> Request:
        """A column may say true or 1 for the ill. The onsets of the healthy are not used."""
        codes: dict[object, str] = {0: "healthy", 1: "ill"}
        state = codes.get(request.state, request.state)
        return request._replace(state=state, onset=request.onset if state == "ill" else None)

    def as_modelled(self, seen: Histories) -> Histories:
        """The part of the histories that the likelihood uses."""
        return until_unknown(seen) if self.censors_unknown and seen.vague.any() else seen

    def plain_paths(self, sample: Sample) -> Paths:
        seen, periods = self.as_modelled(sample.people.histories).as_if_exact(), _periods(sample)
        rows, dropout = np.arange(len(seen.entry)), self.has_losses
        # The lost are taken to stay healthy, so only their last_healthy differs from their onset.
        paths = IllnessDeathPaths(seen, rows, self.markov, dropout, periods=periods).known()
        return paths if periods is None else paths.by_row(len(sample.rows))

    def builder(
        self, spec: Specification[Transition], rows: Ints, level: Level
    ) -> IllnessDeathPaths:
        seen = self.as_modelled(spec.rows.people.histories)
        return IllnessDeathPaths(
            seen.take(as_run(rows)),
            rows,
            self.markov,
            self.has_losses,
            spec.transitions,
            self.interval_method == "weighted",
            np.full(len(rows), level) if isinstance(level, int) else level[rows],
            bool(spec.transitions[2].design.onsets),
            _periods(spec.rows),
        )

    def paths(
        self, spec: Specification[Transition], rows: Ints, with_frailty: bool, level: Level
    ) -> PathSets:
        return self.builder(spec, rows, level).build(with_frailty and self.from_origin)

    @property
    def is_separable(self) -> bool:
        """The points of Kim et al. come from everyone's intervals."""
        return self.interval_method != "weighted"

    def has_unseen(self, sample: Sample) -> bool:
        return bool(self.as_modelled(sample.histories).vague.any())

    def nodes_of(self, spec: Specification[Transition], rows: Ints, level: Level) -> Ints:
        nodes = np.zeros(len(rows), dtype=int)
        vague = self.as_modelled(spec.rows.people.histories).vague[rows]
        if vague.any():
            nodes[vague] = self.builder(spec, rows[vague], level).count_nodes()
        return nodes

    def unseen_at_risk(self, sample: Sample, transition: str) -> Mask | bool:
        seen, periods = self.as_modelled(sample.histories), _periods(sample)
        return transition == "h3" and seen.vague & (not periods or periods.ends > seen.last_healthy)

    def floors(self, spec: Specification[Transition], intensities: list[Intensity]) -> list[Family]:
        families, sample = [], spec.rows
        for k, own in enumerate(intensities):
            if isinstance(own, Additive):
                floor = NonNegative(own, sample.parts[k].matrix, *self._ranges(sample, k))
                name = f"{spec.transitions[k].name}.hazard >= 0"
                families.append(Family(name, spec.coordinates.slices[k], floor.tightest))
        return families

    def floors_before_entry(
        self, given: Paths, intensities: list[Intensity], size: int
    ) -> list[Family]:
        past = NonNegativePast(given, intensities).tightest
        return [Family("hazard before entry >= 0", slice(0, size), past)]

    def _ranges(self, sample: Sample, transition: int) -> tuple[Floats, Floats]:
        """The whole follow-up, and for a prevalent case any time at which the onset is sought."""
        seen, periods = sample.histories, _periods(sample) or Periods.one_each(len(sample.rows))
        if transition == 2 and not self.markov:
            return 0 * seen.entry, seen.exit - np.minimum(seen.last_healthy, seen.entry)
        sought = seen.prevalent & seen.vague & (self.from_origin or not self.markov)
        lower = np.where(sought, seen.last_healthy, seen.entry)
        return np.maximum(lower, periods.begins), np.minimum(seen.exit, periods.ends)

    def entered(self, sample: Sample, k: int, paths: Paths, path: Ints, row: Ints) -> Floats:
        if k != 2:
            return np.zeros(len(path))
        onset = np.full(len(paths.unit), np.nan)
        onset[paths.events[0].path] = paths.events[0].time
        earlier = sample.histories.take(row).as_if_exact().onset
        return np.where(np.isnan(onset[path]), earlier, onset[path])

    def roles(self, sample: Sample, arguments: Sequence[str] | None) -> Roles:
        frames, seen = sample.people.recorded, sample.people.histories
        roles = history_roles(frames, seen, arguments, [2, 4][: len(frames) // 2])
        return roles._replace(varying=self.varying(sample))

    def warn_if_imputed(self, sample: Sample, what: str = "This method") -> None:
        people = sample.people
        exact_times(replace(people, histories=self.as_modelled(people.histories)), what)

    def lives(self, sample: Sample, loglike: Loglike) -> Lives:
        seen, periods = self.as_modelled(sample.people.histories), _periods(sample)
        vague = np.flatnonzero(seen.vague & ~seen.prevalent)
        if len(vague):
            warn(
                f"This method needs exact times, which {counted(len(vague), 'row')} lack. Their "
                "onsets were drawn from the fitted model, given what was seen. So the comparison "
                "favours the model, and its bands are too narrow.",
                DataWarning,
            )
            exact = replace(self, interval_method="exact")
            own = partial(sample.take, vague, weights=None, groups=None)
            seen = with_drawn_onsets(seen, vague, lambda histories: loglike(exact, own(histories)))
        lives = illness_death_lives(seen, self.markov, self.has_losses, self.from_origin)
        return lives if periods is None else lives.in_periods(periods)

    def state_number(self, state: Hashable) -> int:
        check_choice("state", state, [None, "healthy", "ill"])
        return int(state == "ill")

    def later_transitions(self, state: Hashable) -> list[int]:
        return [] if state == "ill" else [2, 4]

    def question(
        self, spec: Specification[Transition], request: Request, reach: Sequence[Reach]
    ) -> Question:
        if request.changes:
            return question_on_a_path(
                spec,
                request,
                markov=self.markov,
                from_origin=self.distribution_holds_at_origin,
                last_time=self.last_time,
                reach=reach,
            )
        return ThreeStateQuestion(
            spec,
            request,
            self.process_type,
            markov=self.markov,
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
        visits: Visits = None,
    ) -> Replica:
        sample, people = spec.rows, spec.rows.people
        rows = repeated(people.counts)
        original, everyone = people.histories.take(rows), np.arange(len(rows))
        periods, records = (_periods(sample) or Periods.one_each(len(people.rows))).take(rows)
        seen, ill = original.as_if_exact(), original.prevalent
        onset = np.where(ill, np.minimum(seen.onset, seen.entry), seen.entry)
        arrows = illness_death_arrows(self.markov, self.has_losses)
        entrants = Entrants(arrows, predictor, frailty, ill.astype(int), onset.copy())
        unit = people.unit_of_row[rows] if people.has_groups else everyone
        past = seen.entry, 0 * rows, onset, self.from_origin
        u = entrants.draw_frailties(records, unit, *past, rng, periods)
        end = potential_ends(seen.entry, seen.exit, seen.dead, rng)
        moves = entrants.follow_through(periods, records, u, seen.entry, end, rng)
        times = [moves.first_into(len(rows), state) for state in (1, 2, 3)]
        new = observe(seen.entry, end, np.where(ill, 0.0, times[0]), *times[1:])
        new = new if visits is None else at_visits(new, visits, self.status_known_at_exit, rng)
        healthy = np.where(ill, original.last_healthy, new.last_healthy)
        new = replace(new, last_healthy=healthy, onset=np.where(ill, original.onset, new.onset))
        share = IMPUTED.get(self.interval_method)
        drawn = sample.take(rows, new if share is None else new.imputed(share, new.ill & ~ill))
        columns, groups = variables(drawn.people), drawn.people.groups
        columns |= {"lost": new.lost.astype(int)} if self.has_losses else {}
        columns |= {"group": groups.labels[groups.codes]} if groups else {}
        columns |= {drawn.ids.name: drawn.ids} if isinstance(drawn, PeriodSample) else {}
        written = spec.source.response
        interval = visits is not None or written.startswith("Surv3Interval")
        return as_replica(drawn, written, response_frame(new, interval), columns)

    def check_unspecified(self, sample: Sample) -> None:
        instead = "Use baseline='smooth', which also has no shape to guess."
        check_together(in_use({Feature.COX: True, Feature.DROPOUT: self.has_losses}))
        seen = self.as_modelled(sample.people.histories)
        forgets = self.markov and not (self.from_origin or sample.parts[2].design.onsets)
        refuse_rows(
            seen.vague & ~(seen.prevalent & forgets),
            sample.people.index,
            "baseline='cox' needs exact times, but whether or when the illness began is unseen",
            f"{instead} It integrates over the unseen onsets.",
        )
        people = sample.people
        everyone = Observed.of_histories(
            people, Units.of_rows(people, None), grouping_of(people, None)
        )
        if ends_with_death(everyone, people.histories):
            rows = describe_rows(ends_early(people.histories) & people.histories.dead, people.index)
            raise DataError(
                f"Death follows the last time known to be healthy in {rows}, and much sooner than "
                "by chance, as it does if that time is the last visit. baseline='cox' would censor "
                "them then, and lose those deaths. If they count as deaths without the illness, "
                f"set that time to the time of death. {instead}"
            )

    def check_parametric(self, sample: Sample, visits: Visits = None) -> None:
        seen = sample.histories
        by_visits = seen.vague & ~seen.prevalent & ~seen.lost
        if visits is None and (by_visits.any() or self.interval_method in IMPUTED):
            raise ValueError(
                "The data do not hold each subject's whole schedule of visits, which a parametric "
                "bootstrap needs. Give it with visits=, or resample subjects."
            )

    def why_not_nested(self, restricted: Self, constant: Sequence[bool]) -> str | None:
        if self.clock != restricted.clock and not constant[2]:
            return "their clocks differ"
        if restricted.frailty and self.late_entries and self.frailty_at != restricted.frailty_at:
            return "they differ in frailty_at"
        if (self.interval_method == "weighted") != (restricted.interval_method == "weighted"):
            return "they differ in interval_method"
        return None


def _periods(sample: Sample) -> Periods | None:
    return sample.periods if isinstance(sample, PeriodSample) else None
