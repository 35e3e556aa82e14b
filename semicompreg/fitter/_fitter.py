"""What builds a model's likelihood and maximises it.

A ``Model`` is statsmodels' interface. It has a fitter, and two parts that are built on that: its
``Predictions`` and its ``Simulator``.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Generic, Self

import numpy as np

from semicompreg._compatibility import Feature, check_together
from semicompreg._states import StateGraph
from semicompreg._util._exceptions import DataWarning, check_choice, warn
from semicompreg._util._types import Floats, Ints, Params, Quadratic, Saved
from semicompreg.data.samples._roles import Roles
from semicompreg.data.samples._sample import Sample
from semicompreg.fitter._row_counts import RowCounts
from semicompreg.fitting._covariance import Estimator, choose_estimator
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._jackknife import Axes, parts_of_clusters
from semicompreg.fitting._jump_errors import Edges
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import Search, SearchResult
from semicompreg.fitting._smoothing import Smoothing, choose_penalties
from semicompreg.fitting._specification import E, Specification
from semicompreg.fitting._user_constraints import UserConstraints
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood._penalty import Penalty, share_of

#: From a start (None for the automatic one) and any search with coarser integrals, to the maximum.
RunSearch = Callable[[Floats | None, SearchResult | None], SearchResult]


class Fitter(ABC, Generic[E]):
    search_type: type[Search] = Search
    #: The optimisers that are not statsmodels'.
    optimizers: tuple[str, ...] = ("newton",)
    penalised = False
    #: The default of ``cov_type``, where it is not that of the weights.
    default_cov_type: str | None = None

    #: The cached properties that hold the choice of the penalties.
    chosen_penalties: tuple[str, ...] = ("smoothing",)

    def __init__(self, spec: Specification[E]) -> None:
        self.spec = spec

    @property
    @abstractmethod
    def attributes(self) -> Saved:
        """The options that the model shows, and saves."""

    @cached_property
    @abstractmethod
    def unpenalised(self) -> Problem:
        """The problem without penalties, under any constraints of the user's."""

    @property
    def graph(self) -> StateGraph:
        """The states that predictions are of, and the transitions between them."""
        return StateGraph.of_illness_and_death()

    @property
    def features(self) -> set[Feature]:
        """What the model has, among those in the table of conflicts."""
        return self.spec.features

    def check_allows(self, call: Feature) -> None:
        check_together({call, *self.features})

    def check_determined(self) -> None:
        """Refuse to maximise a likelihood that cannot determine the parameters without a prior."""

    @property
    def settled_options(self) -> Saved:
        """The keywords that give a model of other rows the choices that these rows made."""
        return {}

    def on_clocks_of(self, other: Self) -> Self:
        """What stands for it as the restricted model in a test against the other."""
        return self

    @property
    def is_undecided(self) -> bool:
        """Whether the data chose a clock, and did not rule out the other."""
        return False

    def on_close_clocks(self) -> list[Self]:
        """The same model on each other clock that the data chose against, and did not rule out."""
        return []

    def under_constraints(self, problem: Problem) -> Problem:
        """The problem under any constraints of the user's."""
        constraints = self.spec.constraints
        return problem.under_constraints(
            constraints and constraints.in_working(self.spec.coordinates)
        )

    def constrained(self, further: UserConstraints) -> Self:
        """A copy under these further constraints, with its penalties still to choose."""
        spec = self.spec
        parts = [spec.constraints, further] if spec.constraints else [further]
        constraints = UserConstraints.independent(
            rows=np.vstack([part.rows for part in parts]),
            values=np.concatenate([part.values for part in parts]),
        )
        used = set(np.array(spec.coordinates.names)[constraints.rows.any(axis=0)])
        for penalty in self.penalties:
            if penalty.given != 0 and used.intersection(penalty.names):
                raise ValueError(
                    f"{penalty.name} is penalised, so its parameters cannot be constrained. Use a "
                    "spline without a penalty, such as bs(x, df=4) or baseline='bspline'."
                )
        constraints.in_working(spec.coordinates)  # refuses those that are not linear there
        return self.with_only_constraints(constraints)

    def without_effects(self, rows: Floats) -> Self:
        """A copy in which the coefficients that these rows pick are 0, even penalised ones."""
        constraints = UserConstraints(rows, np.zeros(len(rows)))
        if (own := self.spec.constraints) is not None:
            others = ~own.rows[:, rows.any(axis=0)].any(axis=1)
            constraints = UserConstraints.independent(
                rows=np.vstack([rows, own.rows[others]]),
                values=np.append(constraints.values, own.values[others]),
            )
        return self.with_only_constraints(constraints)

    def with_only_constraints(self, constraints: UserConstraints) -> Self:
        """A copy under these constraints and no others. They are not checked."""
        twin = copy.copy(self)
        for name in ("unpenalised", *self.chosen_penalties):
            vars(twin).pop(name, None)
        twin.spec = replace(self.spec, constraints=constraints)
        return twin

    def steps(self, working: Floats) -> Mapping[StepsKey, Steps]:
        """The best Cox baselines at these parameters."""
        return {}

    @property
    def holds_rows(self) -> bool:
        """Whether it has data that ``remove_data`` would drop."""
        return self.spec.has_data

    @property
    def can_read_rows(self) -> bool:
        """Whether the likelihood can be computed now."""
        return self.spec.has_data

    def runs_to_keep(self, steps: Mapping[StepsKey, Steps]) -> tuple[Edges, set[StepsKey]]:
        """Without rows: the runs of jumps that become steps, and the baselines to hide."""
        return {}, set()

    def coarsen(self, kept: Collection[StepsKey], hidden: Collection[StepsKey]) -> None:
        """Blur what tells of single people, in a fitter that no longer has its rows."""

    def counts_by_row(self, k: int) -> RowCounts:
        """The events and the time at risk of transition ``k`` in each row of its design."""
        raise ValueError(
            "counts=True needs a model of each subject's time at risk, which this is not. Use "
            "rates() or outcome_table() for the counts."
        )

    def transition_named(self, key: object) -> str:
        check_choice("A transition", key, self.spec.routes)
        return str(key)

    @cached_property
    @abstractmethod
    def penalties(self) -> list[Penalty]: ...

    @cached_property
    def smoothing(self) -> Smoothing:
        """The penalties' values, which are chosen at the first fit and kept by replicates."""
        if not self.penalties:
            return Smoothing(np.empty(0))
        return choose_penalties(self.unpenalised, self.penalties, self.spec.census)

    @property
    def share(self) -> Floats | None:
        """The rows of one unit's share of the penalties."""
        if not self.penalties:
            return None
        return share_of(self.penalties, self.smoothing.values, self.spec.census.units)

    @property
    def problem(self) -> Problem:
        """What ``fit`` maximises."""
        return self.unpenalised.penalised(self.share)

    @abstractmethod
    def problem_at(self, working: Floats) -> tuple[Problem, Floats]:
        """The problem whose objective is the log-likelihood near a point, and that point in it."""

    @cached_property
    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the responses and weights, which does not depend on the order of rows."""

    @abstractmethod
    def why_not_nested(self, restricted: Self) -> str | None: ...

    @abstractmethod
    def find_roles(self, arguments: Sequence[str] | None) -> Roles:
        """The covariates not fixed at entry, from the rows and any arguments of the response."""

    @abstractmethod
    def report_boundaries(self, estimate: Estimate) -> list[str]:
        """Warn of what is on a boundary, and return notes for the summary."""

    def offer_priors(self) -> list[str]:
        """Advice for a fit that has no finite maximum, where priors are possible."""
        if self.spec.sample is None or self.spec.is_pseudo_likelihood:
            return []
        return ["Or use fit_map(), whose weak priors keep every estimate finite."]

    @abstractmethod
    def explain_failure(self, found: SearchResult) -> str:
        """The likely reason that a fit did not converge."""

    @abstractmethod
    def afresh(self, sample: Sample) -> Self:
        """A fitter of other rows, with the same knots and coding."""

    def on(self, sample: Sample) -> Self:
        """A fitter of other rows, with the same knots, coding and penalties, as for a replica."""
        return self.afresh(sample).keeping_penalties(self.smoothing)

    def with_unit_terms(self) -> Self:
        """Itself, or a close stand-in, whose likelihood has a term for each unit."""
        return self

    @property
    def pilot(self) -> Self:
        """For a Dask frame, a fitter of the random sample that is in memory."""
        assert self.spec.pilot is not None
        return self.on(self.spec.pilot)

    def note_roles(self, arguments: Sequence[str] | None) -> None:
        """Find the covariates that are not fixed at entry. With ``arguments``, warn of them."""
        if self.spec.n_coefficients and self.spec.sample is not None:
            self.spec = replace(self.spec, roles=self.find_roles(arguments))
        if self.spec.roles.outcome and arguments is not None:
            self.spec.notes.append(self.spec.roles.outcome_warning())
            warn(self.spec.notes[-1], DataWarning)

    def working(self, params: Params, name: str = "params") -> Floats:
        return self.spec.working(params, name)

    def as_reported(self, estimate: Estimate) -> Floats:
        """The values of ``params``."""
        return estimate.params

    def total(self, params: Params) -> Quadratic:
        working = self.working(params)
        problem, point = self.problem_at(working)
        value, gradient, hessian, _ = problem.likelihood.total(point, problem.weights)
        pad = 0, len(working) - len(point)
        with np.errstate(all="ignore"):
            padded = Quadratic(value, np.pad(gradient, pad), np.pad(hessian, pad))
            return self.spec.coordinates.in_user_terms(working, padded)

    def by_unit(self, params: Params) -> tuple[Floats, Floats]:
        """Each unit's weighted log-likelihood, and its gradient."""
        working = self.working(params)
        problem, point = self.problem_at(working)
        with np.errstate(all="ignore"):
            values, scores = problem.likelihood.by_unit(point, problem.weights)
            return values, scores @ self.spec.coordinates.pull_back(working).T[: len(point)]

    def estimating_scores(self, params: Floats) -> Floats:
        """Each unit's gradient of what was maximised, for the sandwich."""
        scores, share = self.by_unit(params)[1], self.share
        if share is None:
            return scores
        working = self.working(params)
        pull = self.spec.coordinates.pull_back(working) @ (2 * share @ working @ share)
        return scores - np.outer(self.unpenalised.weights, pull)

    def estimator(self, cov_type: str | None, cov_kwds: Mapping[str, object] | None) -> Estimator:
        n_constraints = len(self.spec.constraints.rows) if self.spec.constraints else 0
        return choose_estimator(
            cov_type,
            cov_kwds,
            self.spec.sample,
            scores=self.estimating_scores,
            parts=self.parts_of_clusters,
            n_constraints=n_constraints,
            has_frailty=self.spec.distribution is not None,
        )

    def axes(self, bread: Floats, params: Floats) -> Axes:
        return Axes.of(bread, self.spec.coordinates.pull_back(self.working(params)))

    def parts_of_clusters(
        self, bread: Floats, params: Floats, clusters: Ints
    ) -> tuple[Floats, Axes]:
        """Each cluster's score and information in what was maximised, for the jackknife."""
        problem, point = self.problem_at(self.working(params))
        axes = self.axes(bread, params)
        return parts_of_clusters(problem.penalised(self.share), point, clusters, axes), axes

    def closed_form(self) -> Estimate | None:
        """The estimate, where it needs no search."""
        return None

    def start(self, start_params: Params | None) -> Floats | None:
        if start_params is None:
            return self.smoothing.start
        start = self.working(start_params, "start_params")
        is_valid = bool(np.isfinite(start).all())
        if is_valid:
            slack = self.unpenalised.constraints.near(start).slack(start)
            is_valid = not (slack < -1e-6).any()
        if not is_valid:
            raise ValueError(
                "start_params must be finite, and give valid hazards or probabilities."
            )
        return start

    def maximize(self, run: RunSearch, start: Floats | None) -> tuple[SearchResult, list[str]]:
        """The maximum, and any doubts about its accuracy."""
        return run(start, None), []

    def estimate_from(self, problem: Problem, found: SearchResult) -> Estimate:
        return self.with_priors(Estimate.from_search(problem, found), problem, found)

    def with_priors(self, estimate: Estimate, problem: Problem, found: SearchResult) -> Estimate:
        """The estimate, with what the penalties that stand for priors add to it."""
        pairs = [
            (penalty, value)
            for penalty, value in zip(self.penalties, self.smoothing.values, strict=True)
            if penalty.is_prior
        ]
        if not pairs:
            return estimate
        census = self.spec.census
        back = self.spec.coordinates.pull_back(self.working(estimate.params))
        smooths = {}
        prior = np.zeros_like(estimate.covariance)
        for penalty, value in pairs:
            share = np.sqrt(value / census.units) * penalty.rows
            edf = len(penalty.names) - problem.shrinkage(found.best, share)
            smooths[penalty.name] = float(value), edf
            of_curve = np.isin(self.spec.coordinates.names, penalty.names)
            rows = share @ back[of_curve].T
            prior[np.ix_(of_curve, of_curve)] = 2 * problem.weights.sum() * rows.T @ rows
        spread = estimate.covariance @ prior @ estimate.covariance / census.worth
        return replace(estimate, smooths=smooths, prior=prior, prior_spread=spread)

    def refit(self, params: Floats, weights: Floats | None = None) -> Estimate:
        """The estimate from these parameters, under other weights if they are given."""
        problem = self.problem if weights is None else self.problem.reweighted(weights)
        found = self.search_type(problem, maxiter=200).run(self.working(params))
        return self.estimate_from(problem, found)

    def state(self) -> Saved:
        options = {"formula": self.spec.source.formula, "engine": self.spec.source.engine}
        return self.spec.state() | {
            "options": options | self.attributes,
            "fingerprint": self.fingerprint,
            "smoothing": tuple(self.smoothing) if "smoothing" in vars(self) else None,
        }

    def state_without_rows(self) -> Saved:
        return self.state() | {"sample": None}

    @property
    def settled(self) -> Saved:
        """What fitting has found so far, and another fitter of these rows need not find again."""
        return {name: vars(self)[name] for name in self.chosen_penalties if name in vars(self)}

    def settling(self, settled: Saved) -> Self:
        """This fitter, after it has taken over what another has ``settled``."""
        vars(self).update(settled)
        return self

    def keeping_penalties(self, smoothing: Sequence[Floats | None] | None) -> Self:
        """Take penalties that were chosen before, by a saved fit or on the original data."""
        if smoothing is not None:
            self.smoothing = Smoothing._make(smoothing)
        return self
