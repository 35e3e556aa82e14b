"""What the models share: statsmodels' interface, on the likelihood engine."""

import hashlib
import re
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from semicompreg._exceptions import DataError, check_choice
from semicompreg._machine import blockwise
from semicompreg._types import Floats, Ints, Quadratic
from semicompreg.data._rank import describe_dependence
from semicompreg.data._rows import counted
from semicompreg.data._sample import Sample
from semicompreg.frailties._base import Frailty, make_frailty
from semicompreg.hazards._base import Baseline, make_baseline
from semicompreg.inference._likelihood_ratio import why_not_nested
from semicompreg.inference._problem import Problem
from semicompreg.inference.prediction._job import Job
from semicompreg.inference.prediction._request import Question
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Likelihood, independent
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood._nonnegative import NonNegativePast
from semicompreg.likelihood._paths import Paths, PathSets
from semicompreg.likelihood._shared import shared
from semicompreg.likelihood._transition import Transition
from semicompreg.optimize._constraints import Family
from semicompreg.results._storage import Storable


class PathModel(Storable, GenericLikelihoodModel):
    """A model supplies its transitions' names and its paths, and gets the rest from here."""

    _title: ClassVar[str]
    #: Each transition's name, and the states that it joins.
    _routes: dict[str, str]
    #: The options that are kept as attributes, and saved.
    _options: ClassVar[tuple[str, ...]]

    frailty: str | None
    formula: str | None
    endog: Any
    #: The number of groups and a digest of who is in them; None without groups.
    _grouping: tuple[int, str] | None
    _sample: Sample | None

    _sample_type: ClassVar[type[Sample]] = Sample
    _default_baseline = "weibull"
    _allows_empty_cells = False
    #: How many times the quadrature has been made finer.
    _level = 0

    @abstractmethod
    def _plain_paths(self) -> Paths:
        """One path for each row, from entry, with anything unseen imputed.

        Baselines are placed on these, and the methods that need exact times use them.
        """

    @abstractmethod
    def _paths(self, rows: Ints, with_frailty: bool, level: int) -> PathSets:
        """The paths of the likelihood, with these rows as subjects 0, 1, ..."""

    def _floors(self, intensities: list[Intensity]) -> list[Family]:
        """The constraints that keep additive hazards from going negative."""
        return []

    @property
    def _has_integrals(self) -> bool:
        """Whether the paths are nodes of a quadrature rule."""
        return False

    def _warn_if_imputed(self) -> None:
        """Called by the methods that use the plain paths as if they were the data."""

    def _population(self) -> Ints | slice | None:
        """The rows that predictions are for by default; None for one row without covariates."""
        return slice(None) if self._sample is not None or self.df_model else None

    def _caption(self, transition: Transition) -> str:
        return transition.title

    def _heading(self, transition: Transition) -> str:
        """The start of its table's title in the summary."""
        events = counted(transition.events, "event")
        at_risk = f"{transition.at_risk:,.0f} at risk"
        return f"{transition.name}: {transition.route}. {events} among {at_risk}"

    def _band_labels(self, name: str) -> list[str] | None:
        """For a transition whose parameters the summary should show as rates: their bands."""
        return None

    @abstractmethod
    def _facts(self) -> list[tuple[str, str]]:
        """Lines for the head of the summary."""

    @abstractmethod
    def _question(self, **request: Any) -> Question:
        """Check a request for predictions, and say how to answer it."""

    def _terms(self) -> Iterator[tuple[str, str, list[str]]]:
        """Each transition's name with each of its terms, and the term's parameters."""
        for t in self._transitions:
            for term, columns in t.design.terms.items():
                yield t.name, term, [t.coefficient_names[j] for j in columns]

    def _frailty_notes(self) -> list[str]:
        """What the summary should add when theta is above 0."""
        return []

    @blockwise()
    def _setup(self, sample: Sample, baseline: Any, response: str) -> None:
        """Place the transitions on the sample. The options must be set."""
        self._sample = sample
        self._grouping = self._digest_of_groups()
        forms = read_baselines(baseline, list(self._routes), self._default_baseline)
        paths = self._observed
        transitions = [
            Transition.place(
                name,
                route,
                forms[name],
                part,
                spells,
                events,
                sample.counts,
                self._allows_empty_cells,
            )
            for (name, route), part, spells, events in zip(
                self._routes.items(), sample.parts, paths.spells, paths.events, strict=True
            )
        ]
        _refuse_dependent_at_risk(transitions)
        self._adopt(
            transitions,
            response=response,
            nobs=sample.nobs,
            weighted=sample.weights is not None,
            notes=sample.notes,
        )

    def _digest_of_groups(self) -> tuple[int, str] | None:
        groups = self._rows.groups
        return groups and (len(groups.labels), _digest(self._rows, pd.factorize(groups.codes)[0]))

    def _adopt(
        self, transitions: list[Transition], response: str, nobs: int, weighted: bool, notes: Any
    ) -> None:
        self._transitions = transitions
        self._law: Frailty | None = make_frailty(self.frailty)
        self._coordinates = Coordinates(transitions, self._law)
        self._response, self._weighted, self._notes = response, weighted, list(notes)
        self.nobs = nobs
        endog, exog = self._arrays()
        GenericLikelihoodModel.__init__(self, endog, exog, hasconst=False)
        self.data.xnames, self.data.ynames = list(self._coordinates.names), response
        if self._sample is None:
            self.endog = self.data.endog = self.data.orig_endog = None

    def _arrays(self) -> tuple[Floats, Floats | None]:
        """statsmodels' endog and exog: the response, and each distinct design side by side."""
        if self._sample is None:
            return np.zeros(1), None
        matrices = list({id(part): part.matrix for part in self._sample.parts}.values())
        exog = matrices[0] if len(matrices) == 1 else np.hstack(matrices)
        return self._sample.histories.as_array(), exog if exog.size else None

    def initialize(self) -> None:
        """Count the parameters. statsmodels calls this."""
        self.df_model = sum(len(t.design.names) for t in self._transitions)
        self.k_params = len(self._coordinates.names)
        self.k_extra = self.k_params - self.df_model
        self.df_resid = self.nobs - self.k_params

    @property
    def nparams(self) -> int:
        return self.k_params

    @nparams.setter
    def nparams(self, columns: int) -> None:
        """statsmodels sets this to the width of exog, which is not the count here."""

    @property
    def _rows(self) -> Sample:
        if self._sample is None:
            raise ValueError(
                "This needs the rows of data, which remove_data() or from_counts() leaves out."
            )
        return self._sample

    @property
    def baselines(self) -> dict[str, Baseline]:
        """Each transition's baseline, with its knots and bounds spelt out."""
        return {transition.name: transition.baseline for transition in self._transitions}

    @property
    def row_labels(self) -> pd.Index:
        """The index labels of the rows used."""
        return self._rows.index

    @cached_property
    def _observed(self) -> Paths:
        return self._plain_paths()

    @cached_property
    def _problem(self) -> Problem:
        return self._make_problem(self._level)

    def _members(self) -> tuple[Ints, tuple[Ints, Floats] | None]:
        """The rows in the order of their units; with groups, each one's group and frequency."""
        sample = self._rows
        if sample.groups is None:
            return np.arange(len(sample.rows)), None
        rows = np.argsort(sample.groups.codes, kind="stable")
        return rows, (sample.groups.codes[rows], sample.counts[rows])

    def _make_problem(self, level: int) -> Problem:
        sample, law = self._rows, self._law
        parts = zip(self._transitions, sample.parts, strict=True)
        intensities: list[Intensity] = [
            transition.intensity(part.matrix) for transition, part in parts
        ]
        families = self._floors(intensities)
        rows, groups = self._members()
        layout = independent(intensities, None, *self._paths(rows, False, level), groups=groups)
        null = Problem(
            Coordinates(self._transitions, None), Likelihood(layout), sample.unit_weights, families
        )
        if law is None:
            return null
        paths = self._paths(rows, True, level)
        if families and paths.given is not None:
            past = NonNegativePast(paths.given, intensities).tightest
            families = [
                *families,
                Family("hazard before entry >= 0", slice(0, self.k_params - 1), past),
            ]
        if groups is None and paths.divisor is None:
            layout = independent(intensities, law, *paths)
        else:
            layout = shared(intensities, law, *paths, groups or (rows, np.ones(len(rows))))
        return Problem(self._coordinates, Likelihood(layout), null.weights, families, null)

    def _working(self, params: Any, name: str = "params") -> Floats:
        names = self._coordinates.names
        if isinstance(params, pd.Series) and params.index.inferred_type == "string":
            params = params.to_dict()
        if isinstance(params, Mapping):
            if params.keys() != set(names):
                different = sorted(map(str, params.keys() ^ set(names)))
                raise ValueError(f"The names in {name} and in the model differ in {different}.")
            params = [params[key] for key in names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(f"{name} must have {len(names)} values, for {', '.join(names)}.")
        return self._coordinates.to_working(values)

    def _problem_at(self, working: Floats) -> tuple[Problem, Floats]:
        """At theta = 0 the model without frailty has the same likelihood, with no cancellation."""
        problem = self._problem
        if problem.without_frailty is not None and working[-1] < 1e-20:
            return problem.without_frailty, working[:-1]
        return problem, working

    def _total(self, params: Any) -> Quadratic:
        working = self._working(params)
        problem, own = self._problem_at(working)
        value, gradient, hessian, _ = problem.likelihood.total(own, problem.weights)
        pad = 0, len(working) - len(own)
        with np.errstate(all="ignore"):
            point = Quadratic(value, np.pad(gradient, pad), np.pad(hessian, pad))
            return self._coordinates.in_user_terms(working, point)

    def loglike(self, params: Any) -> float:
        """The log-likelihood, with ``params`` in the order of ``exog_names`` or labelled."""
        return float(self._total(params).value)

    def score(self, params: Any) -> Floats:
        """The exact gradient of the log-likelihood."""
        return self._total(params).gradient

    def hessian(self, params: Any) -> Floats:
        """The exact Hessian of the log-likelihood."""
        return self._total(params).hessian

    def information(self, params: Any) -> Floats:
        """The observed information: minus the Hessian."""
        return -self.hessian(params)

    def loglikeobs(self, params: Any) -> Floats:
        """The weighted log-likelihood of each row in ``row_labels``, or of each group in order."""
        problem, own = self._problem_at(self._working(params))
        return problem.likelihood.by_unit(own, problem.weights)[0]

    def nloglikeobs(self, params: Any) -> Floats:
        """Minus ``loglikeobs``."""
        return -self.loglikeobs(params)

    def score_obs(self, params: Any) -> Floats:
        """The exact gradient of ``loglikeobs``, as rows x parameters."""
        working = self._working(params)
        problem, own = self._problem_at(working)
        with np.errstate(all="ignore"):
            scores = problem.likelihood.by_unit(own, problem.weights)[1]
            return scores @ self._coordinates.pull_back(working).T[: len(own)]

    def predict(self, params: Any, exog: Any = None, **request: Any) -> pd.DataFrame:
        """Predictions at any parameters. The keywords are those of the results' ``predict``."""
        return Job(self, params, exog, request).by_row(None)[0]

    def _posterior_frailty(self, params: Any) -> tuple[Floats, Floats]:
        problem, own = self._problem_at(self._working(params))
        if problem.coordinates.frailty is None:
            return np.ones(len(problem.weights)), np.zeros(len(problem.weights))
        return problem.likelihood.posterior_frailty(own, len(problem.weights))

    def _martingale_residuals(self, params: Any) -> pd.DataFrame:
        sample, working, paths = self._rows, self._working(params), self._observed
        frailty, size, columns = self._posterior_frailty(params)[0], len(sample.rows), {}
        frailty = frailty if sample.groups is None else frailty[sample.groups.codes]
        for transition, where, part, spells, events in zip(
            self._transitions,
            self._coordinates.slices,
            sample.parts,
            paths.spells,
            paths.events,
            strict=True,
        ):
            expected = transition.intensity(part.matrix).over(*spells[1:])(working[where]).value
            seen = np.bincount(events.row, minlength=size)
            columns[transition.name] = seen - frailty * np.bincount(spells.row, expected, size)
        return pd.DataFrame(columns, sample.index)

    @cached_property
    def _fingerprint(self) -> str:
        """The same for two models of the same responses and weights, in any order of rows."""
        return _digest(self._rows, self._rows.total_weights)

    def _why_not_nested(self, restricted: Self) -> str | None:
        if restricted.frailty not in (None, self.frailty):
            return f"their frailties are {self.frailty} and {restricted.frailty}"
        if restricted.frailty and restricted._grouping != self._grouping:
            return "their frailties are shared by different groups"
        matrices = None
        if self._sample and restricted._sample:
            mine, theirs = self._sample.index, restricted._sample.index
            paired = theirs.is_unique and not mine.equals(theirs)
            order = theirs.get_indexer(mine) if paired else np.arange(len(theirs))
            if np.array_equal(self.endog, restricted.endog[order]):
                parts = zip(self._sample.parts, restricted._sample.parts, strict=True)
                matrices = [(big.matrix, small.matrix[order]) for big, small in parts]
        return why_not_nested(self._transitions, restricted._transitions, matrices)

    def _with_baselines(self, baselines: Mapping[str, Baseline]) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update({name: getattr(self, name) for name in self._options})
        twin._setup(self._rows, baselines, self._response)
        twin._notes = self._notes
        return twin

    def _without_data(self) -> Self:
        state = self._state()
        state["notes"] = [re.sub(r" \(index .*?\)(?= with|\.|:)", "", n) for n in state["notes"]]
        bare = self._from_state({**state, "sample": None})
        bare._transitions = self._transitions  # with the formula's functions still alive
        return bare

    def _state(self) -> dict[str, Any]:
        return {
            "options": {name: getattr(self, name) for name in self._options},
            "transitions": [transition.state() for transition in self._transitions],
            "sample": None if self._sample is None else self._sample.state(),
            "fingerprint": self._fingerprint,
            "grouping": self._grouping,
            "response": self._response,
            "nobs": self.nobs,
            "level": self._level,
            "weighted": self._weighted,
            "notes": self._notes,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        model = object.__new__(cls)
        model.__dict__.update(
            state["options"], _fingerprint=state["fingerprint"], _level=state["level"]
        )
        model._grouping = state["grouping"]
        transitions = [Transition.from_state(saved) for saved in state["transitions"]]
        designs = [transition.design for transition in transitions]
        model._sample = state["sample"] and cls._sample_type.from_state(state["sample"], designs)
        model._adopt(
            transitions, *(state[key] for key in ("response", "nobs", "weighted", "notes"))
        )
        return model


def _digest(sample: Sample, extra: Floats) -> str:
    rows = np.column_stack([sample.histories.as_array(), extra]) + 0.0
    return hashlib.sha256(rows[np.lexsort(rows.T)].astype("<f8").tobytes()).hexdigest()


def read_baselines(baseline: Any, names: list[str], default: str) -> dict[str, Baseline]:
    if not isinstance(baseline, Mapping):
        return dict.fromkeys(names, make_baseline(baseline))
    for name in baseline:
        check_choice("A key of baseline", name, names)
    return {name: make_baseline(baseline.get(name, default)) for name in names}


def _refuse_dependent_at_risk(transitions: list[Transition]) -> None:
    """Refuse a column that is constant or collinear among those at risk of one transition.

    A column of the first transition is let through. It marks people who never get that far, so
    it is a level without events, which the fit reports as a boundary.
    """
    for transition in transitions[1:]:
        own = np.array(
            [name not in transitions[0].design.names for name in transition.design.names]
        )
        problem = describe_dependence(
            transition.whitening, transition.coefficient_names, own.astype(bool)
        )
        if problem:
            raise DataError(
                f"{problem} among the {transition.at_risk:,.0f} subjects at risk of "
                f"{transition.title}. Remove the term from that part of the formula."
            )
