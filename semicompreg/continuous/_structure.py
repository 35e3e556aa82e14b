"""The part of a model of hazards that says which states there are, and how they were observed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from types import MappingProxyType
from typing import ClassVar, Self

import numpy as np

from semicompreg._states import StateGraph
from semicompreg._util._types import Floats, FrailtyAt, FrailtyName, Ints, Mask, Saved
from semicompreg.data.samples._roles import Roles
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._specification import Specification
from semicompreg.hazards._base import Baseline
from semicompreg.inference._lives import FrailtyGiven, Lives
from semicompreg.likelihood._assembly import Expanded, with_onsets
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood._paths import Paths, PathSets
from semicompreg.likelihood._transition import Transition
from semicompreg.nonparametric._observed import MIX
from semicompreg.optimize._constraints import Family
from semicompreg.prediction._predictor import Predictor
from semicompreg.prediction._question import Question
from semicompreg.prediction._reach import Reach
from semicompreg.prediction._request import Request
from semicompreg.simulation._replicas import Replica

#: How many times the quadrature has been made finer: for everyone, or for each of the people.
Level = int | Ints
#: Each unit's log-likelihood at the fit's parameters, under some structure and on some sample.
Loglike = Callable[["Structure", Sample], Floats]


@dataclass(frozen=True, kw_only=True)
class Structure(ABC):
    """A model's states and how they were observed. It holds no rows, and every field is saved."""

    frailty: FrailtyName | None
    frailty_at: FrailtyAt
    #: The number of subjects who enter after time 0, and the end of follow-up.
    late_entries: int = 0
    last_time: float = 0.0
    #: For each transition whose clock the data chose, how much higher the AIC is on the other.
    #: It is infinite where only one clock could be fitted, and NaN where neither could.
    clock_margins: dict[str, float] = field(default_factory=dict)
    #: For each of those whose other clock fits nearly as well, its baseline on that clock.
    close_rivals: dict[str, Saved] = field(default_factory=dict)
    #: Whether rounded times were placed within their units.
    rounded: bool = False

    #: The fields that are attributes of the model. The others are saved after an underscore.
    shown: ClassVar[tuple[str, ...]]
    sample_type: ClassVar[type[Sample]] = Sample
    default_baseline: ClassVar[str] = "smooth"
    #: The baselines that are not for the user to choose.
    fixed_baselines: ClassVar[Mapping[str, Baseline]] = MappingProxyType({})
    allows_empty_cells: ClassVar[bool] = False
    #: Whether covariates may change in a prediction.
    allows_paths: ClassVar[bool] = False
    #: Whether the likelihood is a sum over ``paths``, which score tests and residuals work from.
    has_paths: ClassVar[bool] = True
    #: The level of integrals that are only fine enough to choose penalties and clocks.
    coarse_level: ClassVar[int] = 0

    @property
    def options(self) -> Saved:
        return {
            name if name in self.shown else f"_{name}": value for name, value in vars(self).items()
        }

    @classmethod
    def from_options(cls, options: Saved) -> Self:
        given = {name.lstrip("_"): value for name, value in options.items()}
        return cls(**{f.name: given[f.name] for f in fields(cls) if f.name in given})

    @property
    def from_origin(self) -> bool:
        """Whether there is a frailty, and the time before entry tells of it."""
        return bool(self.frailty) and self.frailty_at == "origin"

    @property
    def distribution_holds_at_origin(self) -> bool:
        """Without late entry, the two choices of ``frailty_at`` are the same."""
        return self.frailty_at == "origin" or not self.late_entries

    @property
    @abstractmethod
    def transitions(self) -> dict[str, str]:
        """Each one's name, and its route."""

    @property
    @abstractmethod
    def graph(self) -> StateGraph:
        """The states that predictions are of, and the transitions between them."""

    @property
    @abstractmethod
    def clocks(self) -> dict[int, bool]:
        """For each transition that has a choice of clock, whether its time is that in the state."""

    @property
    @abstractmethod
    def clock_option(self) -> object:
        """The value of ``clock=`` that gives these clocks."""

    @abstractmethod
    def with_clocks_of(self, other: Self) -> Self: ...

    @abstractmethod
    def with_other_clock(self, transition: str) -> Self: ...

    @property
    def all_clocks(self) -> dict[int, bool]:
        """``clocks``, and those of any moves out of the first state that a prediction may reset."""
        return self.clocks

    @property
    @abstractmethod
    def state_labels(self) -> Sequence[Hashable]:
        """The labels of the states that a prediction can start from."""

    def read_row(self, request: Request) -> Request:
        """A request whose state was read from one row of a column."""
        return request

    @abstractmethod
    def plain_paths(self, sample: Sample) -> Paths:
        """One path for each row, from entry, with anything unseen imputed.

        Baselines are placed on these, and the methods that need exact times use them.
        """

    @abstractmethod
    def paths(
        self, spec: Specification[Transition], rows: Ints, with_frailty: bool, level: Level
    ) -> PathSets:
        """The paths of the likelihood, with these rows as subjects 0, 1, ..."""

    @abstractmethod
    def entered(self, sample: Sample, k: int, paths: Paths, path: Ints, row: Ints) -> Floats:
        """When the source of transition k was entered, on these paths and rows."""

    @abstractmethod
    def lives(self, sample: Sample, loglike: Loglike) -> Lives:
        """The subjects' stays, with any unseen onsets drawn from the fit."""

    @abstractmethod
    def roles(self, sample: Sample, arguments: Sequence[str] | None) -> Roles: ...

    @abstractmethod
    def state_number(self, state: Hashable) -> int: ...

    @abstractmethod
    def later_transitions(self, state: Hashable) -> list[int]:
        """The transitions that someone in this state can make after another move."""

    @abstractmethod
    def question(
        self, spec: Specification[Transition], request: Request, reach: Sequence[Reach]
    ) -> Question:
        """Check a request for predictions, and say how to answer it."""

    @abstractmethod
    def replica(
        self,
        spec: Specification[Transition],
        predictor: Predictor,
        frailty: FrailtyGiven,
        rng: np.random.Generator,
    ) -> Replica: ...

    @abstractmethod
    def why_not_nested(self, restricted: Self, constant: Sequence[bool]) -> str | None:
        """Why the restricted structure is no special case of this one; None if it is.

        The restricted model's ``constant`` hazards are the same on either clock.
        """

    @property
    def is_separable(self) -> bool:
        """Whether some units' paths can be built without the others'."""
        return True

    def expanded(
        self,
        spec: Specification[Transition],
        with_frailty: bool,
        level: Level,
        keep: Mask | None = None,
    ) -> Expanded:
        """The designs and the paths of the likelihood, with ``onset()`` at each path's own.

        ``keep`` picks some of the units.
        """
        sample = spec.rows
        rows, groups = sample.members
        if keep is None:
            paths = self.paths(spec, rows, with_frailty, level)
        else:
            kept = keep if groups is None else keep[groups[0]]
            if self.is_separable:
                chosen = rows[keep[sample.people.unit_of_row[rows]]]
                sets = self.paths(spec, chosen, with_frailty, level)
                # The chosen subjects get back the numbers that they have among all.
                numbers = np.flatnonzero(kept)
                paths = PathSets._make(p and replace(p, unit=numbers[p.unit]) for p in sets)
            else:
                sets = self.paths(spec, rows, with_frailty, level)
                paths = PathSets._make(p and p.of_units(kept) for p in sets)
        frames = [part.frame for part in sample.parts]
        entered = partial(self.entered, sample)
        return with_onsets(spec.transitions, sample.matrices, frames, paths, entered)

    def ending_the_stay(self, k: int) -> list[int]:
        """The transitions after which transition k begins afresh, if at all."""
        return list(range(len(self.transitions)))

    def state_or_mix(self, state: Hashable) -> int | None:
        """Where an estimate without a model starts; None for the observed mix."""
        mixed = state == MIX and MIX not in self.state_labels
        return None if mixed else self.state_number(state)

    def without_events(self, title: str, at_risk: float) -> str:
        """Why a transition whose plain paths have no events cannot be fitted."""
        return (
            f"{title} has no events among the {at_risk:,.0f} at risk, so its hazard cannot be "
            "estimated. Check how the events are coded; if it never occurs, a model with fewer "
            "transitions fits these data."
        )

    def check_unspecified(self, sample: Sample) -> None:  # noqa: B027
        """Refuse data that a Cox baseline cannot be fitted to."""

    def check_parametric(self, sample: Sample) -> None:  # noqa: B027
        """Refuse a parametric bootstrap whose replicas would not be observed as the data were."""

    def require_paths(self) -> None:  # noqa: B027
        """Refuse the method that calls this, unless the structure ``has_paths``."""

    def warn_if_imputed(self, sample: Sample, what: str = "This method") -> None:  # noqa: B027
        """Called by the methods that use the plain paths as if they were the data."""

    def floors(self, spec: Specification[Transition], intensities: list[Intensity]) -> list[Family]:
        """The constraints that keep additive hazards from going negative."""
        return []

    def floors_before_entry(
        self, given: Paths, intensities: list[Intensity], size: int
    ) -> list[Family]:
        """The constraints, in ``size`` parameters, that keep hazards before entry above 0."""
        return []

    def merged(self, parts: Sequence[Self]) -> Self:
        """The structure of a whole Dask frame, from those of its partitions."""
        return replace(
            self,
            late_entries=sum(part.late_entries for part in parts),
            last_time=max(part.last_time for part in parts),
        )

    def varying(self, sample: Sample) -> list[str]:
        """The variables that change within a subject."""
        return list(sample.varying)

    def has_unseen(self, sample: Sample) -> bool:
        """Whether the likelihood has integrals over unseen onsets."""
        return False

    def is_approximate(self, spec: Specification[Transition]) -> bool:
        """Whether a higher level makes the likelihood more accurate."""
        return spec.sample is not None and self.has_unseen(spec.sample)

    def nodes_of(self, spec: Specification[Transition], rows: Ints, level: Level) -> Ints:
        """Roughly how many quadrature nodes each of these people has."""
        return np.zeros(len(rows), dtype=int)

    def count_nodes(self, spec: Specification[Transition], level: Level = 0) -> int:
        return int(self.nodes_of(spec, np.arange(len(spec.rows.people.rows)), level).sum())

    def unseen_at_risk(self, sample: Sample, transition: str) -> Mask | bool:
        """The rows that the plain paths do not put at risk of it, but other paths may."""
        return False

    def all_alike(self, spec: Specification[Transition]) -> bool:
        """Whether predictions are by default for one row without covariates."""
        return not spec.has_data and not any(t.design.variables for t in spec.transitions)

    def default_start(self, spec: Specification[Transition]) -> float:
        """Where plots begin. With late entry, that is once a tenth of the rows have entered."""
        if (sample := spec.sample or spec.pilot) is None:
            return float(spec.transitions[0].window.first)
        return float(np.quantile(sample.people.histories.entry, 0.1))
