"""Healthy, ill and dead: the paths, predictions and replicas of an illness-death history."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self, get_args

import numpy as np

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._states import H1, H3, HEALTHY, ILL, StateGraph
from semicompreg._util._exceptions import DataError, DataWarning, check_choice, warn
from semicompreg._util._ranges import as_run
from semicompreg._util._types import Clock, Floats, FrailtyAt, Ints, Mask
from semicompreg.continuous._life_table import draw_population_deaths, under_life_table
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
from semicompreg.hazards._base import nonnegative_hazard
from semicompreg.inference._lives import FrailtyGiven, Lives
from semicompreg.likelihood._intensity import Additive, Intensity
from semicompreg.likelihood._onsets import COARSE
from semicompreg.likelihood._paths import Paths, PathSets
from semicompreg.likelihood._transition import Transition
from semicompreg.models.illness_death._lives import (
    DEAD,
    LOST,
    illness_death_arrows,
    illness_death_lives,
    with_drawn_onsets,
)
from semicompreg.models.illness_death._nonnegative import NonNegative, NonNegativePast
from semicompreg.models.illness_death._paths import IllnessDeathPaths
from semicompreg.models.illness_death._question import ThreeStateQuestion, question_on_a_path
from semicompreg.models.illness_death._transitions import H5, ROUTES
from semicompreg.nonparametric._observed import Observed, exact_times, grouping_of
from semicompreg.nonparametric._unseen import ends_with_death
from semicompreg.optimize._constraints import Family
from semicompreg.prediction._predictor import Predictor
from semicompreg.prediction._question import Question
from semicompreg.prediction._reach import Reach
from semicompreg.prediction._request import Request
from semicompreg.prediction.three_states._process import Process
from semicompreg.simulation._observation import (
    Visits,
    at_visits,
    observe,
    potential_ends,
    response_frame,
)
from semicompreg.simulation._replicas import Entrants, Replica, as_replica, repeated, variables

IntervalMethod = Literal["exact", "weighted", "right", "midpoint"]


@dataclass(frozen=True, kw_only=True)
class IllnessDeathStructure(Structure):
    clock: Clock
    interval_method: IntervalMethod
    #: Whether the healthy are censored when their follow-up for the illness ends. A Cox baseline
    #: needs that, since it cannot integrate over the onsets that may have followed.
    censors_unknown: bool = False
    #: Whether the response is a ``Surv3Interval``, even one whose onsets are all exact or imputed.
    interval_response: bool = False

    shown: ClassVar[tuple[str, ...]] = ("frailty", "frailty_at", "clock", "interval_method")
    title: ClassVar[str] = "Illness-death model"
    process_type: ClassVar[type[Process]] = Process
    paths_type: ClassVar[type[IllnessDeathPaths]] = IllnessDeathPaths
    sample_type: ClassVar[type[Sample]] = PeriodSample
    allows_paths: ClassVar[bool] = True
    coarse_level: ClassVar[int] = COARSE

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
        return len(self.transitions) > len(ROUTES)

    @property
    def status_known_at_exit(self) -> bool:
        return False

    @property
    def clocks(self) -> dict[int, bool]:
        return {H3: not self.markov}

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
        # The lost are taken to stay healthy, so only their last_healthy differs from their onset.
        seen = self.as_modelled(sample.people.histories).as_if_exact()
        periods = _periods(sample)
        paths = IllnessDeathPaths(
            seen=seen,
            rows=np.arange(len(seen.entry)),
            markov=self.markov,
            dropout=self.has_losses,
            periods=periods,
        ).known()
        return paths if periods is None else paths.by_row(len(sample.rows))

    def builder(
        self, spec: Specification[Transition], rows: Ints, level: Level
    ) -> IllnessDeathPaths:
        seen = self.as_modelled(spec.rows.people.histories)
        return self.paths_type(
            seen=seen.take(as_run(rows)),
            rows=rows,
            markov=self.markov,
            dropout=self.has_losses,
            transitions=spec.transitions,
            weighted=self.interval_method == "weighted",
            level=np.full(len(rows), level) if isinstance(level, int) else level[rows],
            uses_onset=bool(spec.transitions[H3].design.onsets),
            periods=_periods(spec.rows),
        )

    def paths(
        self, spec: Specification[Transition], rows: Ints, with_frailty: bool, level: Level
    ) -> PathSets:
        paths = self.builder(spec, rows, level).build(self.counts_the_past(with_frailty))
        return under_life_table(paths, spec, rows, subject=np.arange(len(rows)))

    def counts_the_past(self, with_frailty: bool) -> bool:
        """Whether the time before entry tells of anything unseen."""
        return with_frailty and self.from_origin

    @property
    def is_separable(self) -> bool:
        """Not with the weights of Kim et al., whose points come from everyone's intervals."""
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
        if transition != "h3":
            return False
        seen = self.as_modelled(sample.histories)
        periods = _periods(sample)
        if not periods:
            return seen.vague
        return seen.vague & (periods.ends > seen.last_healthy)

    def floors(self, spec: Specification[Transition], intensities: list[Intensity]) -> list[Family]:
        sample = spec.rows
        families = []
        for k, intensity in enumerate(intensities):
            if isinstance(intensity, Additive):
                lower, upper = self._nonnegative_range(sample, k)
                floor = NonNegative(intensity, sample.parts[k].matrix, lower, upper)
                name = nonnegative_hazard(spec.transitions[k].name)
                families.append(Family(name, spec.coordinates.slices[k], floor.tightest))
        return families

    def floors_before_entry(
        self, given: Paths, intensities: list[Intensity], size: int
    ) -> list[Family]:
        past = NonNegativePast(given, intensities).tightest
        return [Family("hazard before entry >= 0", slice(0, size), past)]

    def _nonnegative_range(self, sample: Sample, transition: int) -> tuple[Floats, Floats]:
        """For each row, the times between which the hazard must be at least 0.

        That is the whole follow-up, and for a prevalent case any time at which the onset is sought.
        """
        seen = sample.histories
        if transition == H3 and not self.markov:
            return np.zeros_like(seen.entry), seen.exit - np.minimum(seen.last_healthy, seen.entry)
        periods = _periods(sample) or Periods.one_each(len(sample.rows))
        sought = seen.prevalent & seen.vague & (self.from_origin or not self.markov)
        lower = np.where(sought, seen.last_healthy, seen.entry)
        return np.maximum(lower, periods.begins), np.minimum(seen.exit, periods.ends)

    def entered(self, sample: Sample, k: int, paths: Paths, path: Ints, row: Ints) -> Floats:
        if k != H3:
            return np.zeros(len(path))
        onset = np.full(len(paths.unit), np.nan)
        onset[paths.events[H1].path] = paths.events[H1].time
        earlier = sample.histories.take(row).as_if_exact().onset
        return np.where(np.isnan(onset[path]), earlier, onset[path])

    def roles(self, sample: Sample, arguments: Sequence[str] | None) -> Roles:
        people = sample.people
        later_transitions = [H3, H5] if self.has_losses else [H3]
        roles = history_roles(people.recorded, people.histories, arguments, later_transitions)
        return roles._replace(varying=self.varying(sample))

    def warn_if_imputed(self, sample: Sample, what: str = "This method") -> None:
        people = sample.people
        exact_times(replace(people, histories=self.as_modelled(people.histories)), what)

    def lives(self, sample: Sample, loglike: Loglike) -> Lives:
        seen = self.as_modelled(sample.people.histories)
        vague = np.flatnonzero(seen.vague & ~seen.prevalent)
        if len(vague):
            warn(
                f"This method needs exact times, which {counted(len(vague), 'row')} lack. Their "
                "onsets were drawn from the fitted model, given what was seen. So the comparison "
                "favours the model, and its bands are too narrow.",
                DataWarning,
            )
            exact = replace(self, interval_method="exact")

            def loglike_of(histories: Histories) -> Floats:
                return loglike(exact, sample.take(vague, histories, weights=None, groups=None))

            seen = with_drawn_onsets(seen, vague, loglike_of)
        lives = illness_death_lives(
            seen, markov=self.markov, dropout=self.has_losses, from_origin=self.from_origin
        )
        periods = _periods(sample)
        return lives if periods is None else lives.in_periods(periods)

    def state_number(self, state: Hashable) -> int:
        check_choice("state", state, [None, "healthy", "ill"])
        return ILL if state == "ill" else HEALTHY

    def later_transitions(self, state: Hashable) -> list[int]:
        return [] if state == "ill" else [H3, H5]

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
        sample = spec.rows
        rows = repeated(sample.people.counts)
        original = sample.people.histories.take(rows)
        prevalent = original.prevalent
        new = self._draw_histories(
            sample,
            rows,
            original.as_if_exact(),
            prevalent=prevalent,
            predictor=predictor,
            frailty=frailty,
            rng=rng,
        )
        if visits is not None:
            new = at_visits(new, visits, self.status_known_at_exit, rng)
        # Those who were ill at entry keep what was known of their onset.
        new = replace(
            new,
            last_healthy=np.where(prevalent, original.last_healthy, new.last_healthy),
            onset=np.where(prevalent, original.onset, new.onset),
        )
        share = IMPUTED.get(self.interval_method)
        modelled = new if share is None else new.imputed(share, new.ill & ~prevalent)
        drawn = sample.take(rows, modelled)

        columns = variables(drawn.people)
        if self.has_losses:
            columns["lost"] = new.lost.astype(int)
        if groups := drawn.people.groups:
            columns["group"] = groups.labels[groups.codes]
        if isinstance(drawn, PeriodSample):
            columns[drawn.ids.name] = drawn.ids
        interval = visits is not None or self.interval_response
        return as_replica(drawn, spec.source.response, response_frame(new, interval), columns)

    def _draw_histories(
        self,
        sample: Sample,
        rows: Ints,
        seen: Histories,
        *,
        prevalent: Mask,
        predictor: Predictor,
        frailty: FrailtyGiven,
        rng: np.random.Generator,
    ) -> Histories:
        """New exact histories from entry on, for the people in ``rows``, who had those ``seen``."""
        people = sample.people
        size = len(rows)
        all_periods = _periods(sample) or Periods.one_each(len(people.rows))
        periods, design_rows = all_periods.take(rows)
        healthy_until = np.where(prevalent, np.minimum(seen.onset, seen.entry), seen.entry)
        entrants = Entrants(
            arrows=illness_death_arrows(markov=self.markov, dropout=self.has_losses),
            predictor=predictor,
            frailty=frailty,
            state=np.where(prevalent, ILL, HEALTHY),
            since=healthy_until.copy(),
        )
        frailties = entrants.draw_frailties(
            rows=design_rows,
            unit=people.unit_of_row[rows] if people.has_groups else np.arange(size),
            entry=seen.entry,
            first=np.full(size, HEALTHY),
            moved=healthy_until,
            from_origin=self.from_origin,
            rng=rng,
            periods=periods,
        )
        end = potential_ends(seen.entry, seen.exit, seen.dead, rng)
        by_table = draw_population_deaths(people, rows, seen.entry, rng)
        stop = np.minimum(end, by_table)
        moves = entrants.follow_through(
            periods, rows=design_rows, frailties=frailties, start=seen.entry, stop=stop, rng=rng
        )
        return observe(
            seen.entry,
            end,
            onset=np.where(prevalent, 0.0, moves.first_into(size, ILL)),
            death=np.minimum(moves.first_into(size, DEAD), by_table),
            loss=moves.first_into(size, LOST),
        )

    def check_unspecified(self, sample: Sample) -> None:
        instead = "Use baseline='smooth', which also has no shape to guess."
        check_together(in_use({Feature.COX: True, Feature.DROPOUT: self.has_losses}))
        seen = self.as_modelled(sample.people.histories)
        onset_is_immaterial = self.markov and not (
            self.from_origin or sample.parts[H3].design.onsets
        )
        refuse_rows(
            seen.vague & ~(seen.prevalent & onset_is_immaterial),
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
        if self.clock != restricted.clock and not constant[H3]:
            return "their clocks differ"
        if restricted.frailty and self.late_entries and self.frailty_at != restricted.frailty_at:
            return "they differ in frailty_at"
        if (self.interval_method == "weighted") != (restricted.interval_method == "weighted"):
            return "they differ in interval_method"
        return None


def _periods(sample: Sample) -> Periods | None:
    return sample.periods if isinstance(sample, PeriodSample) else None
