"""A fit with its labels: what its tables and plots are drawn from."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._util._exceptions import DataError, ExtrapolationWarning, check_alpha, warn
from semicompreg._util._types import ArrayLike, Floats, Frame, Saved
from semicompreg.data.formula._joined_design import plain_designs
from semicompreg.data.formula._new_data import as_table
from semicompreg.data.formula._usual import VariableSummary
from semicompreg.data.frames._table import is_frame
from semicompreg.data.life_tables._table import LifeTable
from semicompreg.fitting._fit import Fit
from semicompreg.inference._smooth_tests import joint_test
from semicompreg.inference._theta_profile import ThetaInterval
from semicompreg.likelihood._transition import Transition
from semicompreg.prediction._estimands import TransitionHazard
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._effect_plot import plot_effect
from semicompreg.reporting._effects import (
    Effect,
    Measure,
    TermEffects,
    TransitionEffects,
    check_digits,
)
from semicompreg.reporting._effects_table import FitEffects
from semicompreg.reporting._labels import LabelMap, Labels, check_states, check_terms
from semicompreg.reporting._numbers import percent, rounded
from semicompreg.reporting._over_time import MAX_CURVES
from semicompreg.reporting._terms import Factor, Term
from semicompreg.summaries._effects import (
    EffectEstimator,
    Linear,
    effect_curve,
    find_usual,
    labelled_names,
    parameter_labels,
    transition_effects,
)
from semicompreg.summaries._ratios import baseline_ratio
from semicompreg.summaries._settings import Settings, describe_history, describe_scenarios, sentence
from semicompreg.summaries._wording import Wording


def term_names(wording: Wording[Any]) -> list[Hashable]:
    """All that may be given the label of a term. A column of the data may serve for groups."""
    spec = wording.spec
    designs = [design for t in spec.transitions for design in plain_designs(t.design)]
    columns = [] if spec.sample is None else list(spec.sample.table.columns)
    return [*labelled_names(designs), *spec.routes, *columns]


def check_labels(wording: Wording[Any], states: LabelMap | None, terms: LabelMap | None) -> None:
    check_states(states, wording.captions.states)
    check_terms(terms, term_names(wording))


def describe_posterior(fit: Fit) -> str:
    if fit.estimate.draws is None:
        return "The estimates are the posterior's mode, and the intervals are by Laplace's method."
    return f"The estimates are the medians of {len(fit.estimate.draws):,} draws from the posterior."


@dataclass(frozen=True)
class Presentation:
    fit: Fit
    wording: Wording[Any]
    #: The variables' usual values, as they were kept when the rows were removed.
    kept: Saved | None = None

    @property
    def labels(self) -> Labels:
        return self.wording.labels

    @cached_property
    def linears(self) -> list[Linear]:
        excess = Measure("Excess", f"extra events per 1,000 {self.labels.person_time}", 1000)
        linears = []
        for transition in self.fit.spec.transitions:
            if not transition.is_modelled:
                continue
            first, *added = plain_designs(transition.design)
            measure = self.wording.measure(transition) or excess
            parts = []
            if first.names or not added:
                parts.append((measure, first, transition.coefficient_names[: len(first.names)]))
            if added:
                parts.append((excess, added[0], transition.excess_names))
            terms = transition.timing.terms if isinstance(transition, Transition) else ()
            timed = dict(zip(first.timed, terms, strict=True))
            linears += [
                Linear(
                    transition=transition.name,
                    caption=self.wording.caption(transition),
                    measure=measure,
                    events=np.nan if transition.is_of_odds else transition.events,
                    design=design,
                    names=names,
                    picking=self.fit.picking(names),
                    timed=timed,
                )
                for measure, design, names in parts
            ]
        return linears

    @property
    def parameter_labels(self) -> dict[str, str]:
        return parameter_labels(self.linears, self.labels) if self.labels.terms else {}

    @cached_property
    def usual(self) -> dict[str, VariableSummary]:
        spec = self.fit.spec
        if not any(transition.design.variables for transition in spec.transitions):
            return {}
        if spec.sample is None and self.kept is not None:
            return {name: VariableSummary(*fields) for name, fields in self.kept.items()}
        rows = spec.pilot or spec.rows
        return find_usual(self.linears, [part.frame for part in rows.parts], rows.counts)

    @property
    def to_keep(self) -> Saved | None:
        """The usual values, for a fit without its rows, unless they could identify someone."""
        # Text that is in the labels of the strata is in the file anyway.
        labels = {str(label) for t in self.fit.spec.transitions for label in t.design.strata}
        for usual in self.usual.values():
            shown = (any(str(value) in label for label in labels) for value in usual.values)
            if usual.is_private and not all(shown):
                return None
        return {name: tuple(usual) for name, usual in self.usual.items()}

    def _warn_unless_converged(self) -> None:
        if not self.fit.estimate.converged:
            warn("The fit did not converge, so do not report its effects.", ConvergenceWarning)

    def effects(self, alpha: float) -> list[TransitionEffects]:
        """The effects for a plot. It warns of a failed fit, since a plot has no notes."""
        self._warn_unless_converged()
        return self._effects(alpha, ranked=False)

    def table_effects(self, alpha: float) -> list[TransitionEffects]:
        return self._effects(alpha, ranked=True)

    def _effects(self, alpha: float, ranked: bool) -> list[TransitionEffects]:
        check_alpha(alpha)
        estimate = partial(self._estimate, alpha)
        by_predictor = []
        for linear in self.linears:
            effects = transition_effects(linear, self.labels, estimate, self._joint, ranked)
            if linear.measure.per is None:
                effects.terms.extend(self._baseline_ratios(linear, estimate))
            by_predictor.append(effects)
        return by_predictor

    def _baseline_ratios(self, linear: Linear, estimate: EffectEstimator) -> list[TermEffects]:
        """The line for a baseline that is a multiple of another; none for any other baseline."""
        transitions = self.fit.spec.transitions
        transition = next(t for t in transitions if t.name == linear.transition)
        ratio = baseline_ratio(self.fit, transition)
        if ratio is None:
            return []
        assert isinstance(transition, Transition) and transition.source is not None
        source = transitions[transition.source[0]]
        label = f"Compared with {self.wording.caption(source)}"
        level = ""
        if transition.design.variables or source.design.variables:
            level = "every covariate at 0"
        *logarithms, pvalue = estimate(ratio.weights[None])[0]
        value, lower, upper = linear.measure.natural(np.array(logarithms))
        effect = Effect(level, level or label, False, value, lower, upper, pvalue)
        name = f"ratio to {source.name}"
        term = Term(name, [Factor(name, variables=[], levels=None)], [name], coding=None)
        return [TermEffects(term, label, pvalue, [effect], is_covariate=False)]

    def _estimate(self, alpha: float, rows: Floats) -> Floats:
        """For each combination of the parameters: its estimate, limits and p-value."""
        if self.fit.estimate.draws is not None:
            return np.column_stack([*self.fit.quantiles(rows, alpha), np.full(len(rows), np.nan)])
        value, error = self.fit.combinations(rows)
        reference = self.fit.reference_of(rows)
        margin = reference.critical(alpha) * error
        with np.errstate(all="ignore"):
            pvalue = reference.pvalue(value / np.where(error > 0, error, np.nan))
        pvalue = np.nan * value if self.fit.estimate.posterior else pvalue
        return np.column_stack([value, value - margin, value + margin, pvalue])

    def _joint(self, rows: Floats) -> float:
        """The p-value of the test that these combinations are all 0."""
        fit = self.fit
        if fit.estimate.posterior:
            return np.nan
        statistic, rank = joint_test(fit, rows)
        return fit.jointly(rows)[1].joint_pvalue(statistic, rank) if rank else np.nan

    def effect_curve(
        self,
        variable: str,
        values: ArrayLike | None,
        reference: Hashable,
        at: Mapping[str, ArrayLike] | None,
        time: float | None,
        alpha: float,
    ) -> pd.DataFrame:
        if self._has_unnamed_arrays:
            raise ValueError(
                "The transitions have arrays of their own, so x1 is not one variable. Fit with a "
                "formula, or with frames whose columns have names."
            )
        curve = effect_curve(
            self.linears,
            self.usual,
            self.estimator(alpha),
            variable=variable,
            values=values,
            reference=reference,
            at=at,
            time=time,
        )
        if time is not None:
            self._warn_if_unseen(curve.index.names[-1], time)
        return curve

    def _warn_if_unseen(self, variable: str, time: float) -> None:
        """Warn if the variable is in a ``tv()`` whose transition was not followed at that time."""
        windows = {t.name: t.window for t in self.fit.spec.transitions if isinstance(t, Transition)}
        for linear in self.linears:
            if any(
                term.text in linear.timed and variable in term.variables for term in linear.terms
            ):
                first, last = windows[linear.transition][:2]
                if not first <= time <= last:
                    warn(
                        f"The effect of {variable} in {linear.transition} is extrapolated to "
                        f"time={time:g}: that transition was seen from {first:g} to {last:g}.",
                        ExtrapolationWarning,
                    )

    def estimator(self, alpha: float) -> EffectEstimator:
        check_alpha(alpha)
        self._warn_unless_converged()
        return partial(self._estimate, alpha)

    @property
    def _has_unnamed_arrays(self) -> bool:
        designs = [t.design for t in self.fit.spec.transitions]
        return len({design.source for design in designs if "x1" in design.variables}) > 1

    def plot_effect(
        self, curve: pd.DataFrame, time: float | None, alpha: float, ax: AxesLike
    ) -> Figure:
        when = "" if time is None else f", at t = {time:g}"
        captions = {
            linear.transition: linear.caption + when if linear.timed else linear.caption
            for linear in self.linears
        }
        measures = {linear.measure.name: linear.measure for linear in self.linears}
        usual = self.usual[curve.index.names[-1]]
        # A number with few values is still drawn as a curve, if more are asked for.
        categorical = not usual.is_measured and curve.index.isin(usual.values, level=-1).all()
        return plot_effect(
            curve, captions, measures, self.labels, categorical=categorical, alpha=alpha, ax=ax
        )

    def _notes_on_terms(self) -> list[str]:
        by_opening: dict[str, list[str]] = {}
        for linear in self.linears:
            smooth = [term.quartiles for term in linear.timed.values() if term.kind != "steps"][:1]
            times = [", ".join(f"{time:.10g}" for time in quartiles) for quartiles in smooth]
            aside = linear.design.parsed().aside if linear.design.specials else {}
            for opening, listed in (
                ("Early, midway and late are the quartiles of the event times", times),
                ("Separate baselines", aside.get("strata", [])),
                ("Offsets", aside.get("offset", [])),
            ):
                by_opening.setdefault(opening, []).extend(
                    f"{text} for {linear.caption}" for text in listed
                )
        notes = [
            f"{opening}: {'; '.join(parts)}." for opening, parts in by_opening.items() if parts
        ]
        if any(linear.timed for linear in self.linears):
            notes.append("Times are on each transition's own clock.")
        if any(baseline_ratio(self.fit, t) for t in self.fit.spec.transitions):
            notes.append("Two transitions are compared at the same time, each on its own clock.")
        return notes

    def _frailty_note(self, theta: ThetaInterval | None, digits: int, alpha: float) -> str:
        """A sentence with theta and the frailty's other parameters, and their intervals."""

        def interval(lower: float, upper: float, kind: str = "") -> str:
            limits = f"{rounded(lower, digits)} to {rounded(upper, digits)}"
            return f" ({percent(alpha)} {kind}CI {limits})"

        text = (
            f"Effects compare people of equal frailty; theta is {rounded(self.fit.theta, digits)}"
        )
        if theta is not None and theta.method == "fixed":
            text += " (fixed)"
        elif theta is not None and not np.isnan(theta[:2]).any():
            kinds = {"profile": "profile-likelihood ", "credible": ""}
            text += interval(theta.lower, theta.upper, kinds.get(theta.method, f"{theta.method} "))
        others = self.fit.frailty_parameters(alpha, theta.loadings if theta else ())
        for name, (value, lower, upper) in others.items():
            text += f"; {name} is {rounded(value, digits)}"
            if lower < upper:
                text += interval(lower, upper)
        return f"{text}."

    def for_table(self, theta: ThetaInterval | None, digits: int, alpha: float) -> FitEffects:
        check_digits(digits)
        fit = self.fit
        notes = []
        if not fit.estimate.converged:
            notes.append("The fit did NOT CONVERGE, so do not report its numbers.")
        notes.append(self.wording.size())
        if 0 < fit.largest_variance < np.inf:
            notes.append(self._frailty_note(theta, digits, alpha))
        if any(t.ratio_names and t.excess_names for t in fit.spec.transitions):
            notes.append("An HR multiplies the baseline hazard, and not the additive effects.")
        notes += self._notes_on_terms()
        if fit.spec.constraints:
            notes.append(f"Constraints: {'; '.join(fit.spec.constraints.describe(fit.names))}.")
        if fit.spec.weighted or fit.spec.censoring_weights:
            notes.append("The estimates are weighted, and the counts are not.")
        if fit.covariance.kind != "nonrobust" or fit.covariance.few:
            notes.append(f"Standard errors are {fit.covariance.description}.")
        if fit.estimate.posterior:
            notes.append(describe_posterior(fit))
            if fit.estimate.poor_chains:
                notes.insert(0, "The chains FAILED a diagnostic. The summary says which, and why.")
        elif fit.between is not None:
            notes.append(
                f"The estimates are pooled over {fit.between.imputations} imputations by Rubin's "
                "rules."
            )
        elif fit.reference.df is not None:
            notes.append(f"Intervals use Student's t on {fit.reference.df:g} degrees of freedom.")
        kind = "credible" if fit.estimate.posterior else "confidence"
        return FitEffects(self.table_effects(alpha), notes, self.wording.counted, kind)

    def person(self, exog: Frame, skip: Sequence[str] = ()) -> tuple[Frame, Captions]:
        """Whose hazards a plot shows, and captions that say so. None has every covariate at 0."""
        captions = TransitionHazard().captioned(self.wording.captions)
        spec = self.fit.spec
        captions = replace(captions, excess=spec.expected.deaths if spec.expected else ())
        if exog is not None:
            return exog, replace(captions, note=self._at(exog))
        if not any(transition.design.variables for transition in spec.transitions):
            return None, captions
        baseline = None, replace(captions, note="With every covariate at 0.")
        if (not spec.has_data and self.kept is None) or self._has_unnamed_arrays:
            return baseline
        at_zero = {name: usual.baseline for name, usual in self.usual.items()}
        # A skewed measurement may come close to 0 and yet have no logarithm there.
        at_centre = {name: usual.centre for name, usual in self.usual.items()}
        for values in (at_zero, at_centre):
            if self._can_code(values):
                row = {name: value for name, value in values.items() if name not in skip}
                return row, replace(captions, note=self._at(row))
        return baseline

    def never_zero(self, transitions: Sequence[str]) -> list[str]:
        """The variables that enter these transitions as they are, and have no 0 in their range."""
        if not self.fit.spec.has_data and self.kept is None:
            return []
        names = [
            term.name
            for linear in self.linears
            if linear.transition in transitions
            for term in linear.terms
            if term.variables == [term.name] and term.factors[0].levels is None
        ]
        return [name for name in dict.fromkeys(names) if self.usual[name].baseline != 0]

    def _can_code(self, row: Mapping[str, Hashable]) -> bool:
        """Whether the formula can be applied to these values."""
        try:
            for transition in self.fit.spec.transitions:
                transition.design.apply(pd.DataFrame(row, index=[0]))
        except DataError:
            return False
        return True

    @property
    def _used(self) -> list[str]:
        designs = (transition.design for transition in self.fit.spec.transitions)
        return list(dict.fromkeys(name for design in designs for name in design.variables))

    def _at(self, row: Frame, request: Mapping[str, Any] | None = None) -> str:
        """Sentences on the values that hold for everyone, under the request's path and history."""
        request = request or {}
        settings = Settings.of(row, request.get("path"), self._used)
        history = describe_history(request, self.wording.captions)
        return f"{sentence('At', settings.text(self.labels))} {history}".strip()

    def _asked(self, request: Mapping[str, Any]) -> Captions:
        captions = self.wording.estimand(request["which"]).captioned(self.wording.captions)
        unit, table = request.get("unit"), request.get("expected")
        if isinstance(table, LifeTable):
            unit = table._unit_of(unit or self.fit.spec.known_unit)
        labels = captions.labels.in_unit(unit)
        return replace(captions, labels=labels, resets=(), relative=bool(request.get("relative")))

    def prediction_captions(
        self, request: Mapping[str, Any], exog: Frame, rows: pd.Index | None
    ) -> Captions:
        """A prediction's captions. Unnamed ``rows`` go by the covariates in which they differ."""
        captions = self._asked(request)
        designs = [t.design for t in self.fit.spec.transitions if t.design.variables]
        captions = replace(captions, note=self._at(exog, request))
        if self.fit.spec.has_jumps and captions.dimension != "time":
            captions = replace(captions, shape="step")
        if rows is None or not 1 < len(rows) <= MAX_CURVES or rows.dtype.kind != "i" or rows.name:
            return captions
        used = dict.fromkeys(name for design in designs for name in design.variables)
        if not (is_frame(exog) or (isinstance(exog, Mapping) and used.keys() & exog.keys())):
            return captions
        table = as_table(exog, designs[0], True) if designs else None
        if table is None:
            return captions
        histories = map(request.get, ["start", "state", "onset", "entry", "past_events"])
        used |= dict.fromkeys(name for name in histories if isinstance(name, str))
        frame = pd.DataFrame({name: table[name].array for name in used if name in table.columns})
        # A path that starts at time 0 leaves nothing of the rows' own values.
        paths = Settings.of(None, request.get("path"), used).paths
        frame = frame.drop(columns=[name for name in frame if 0 in paths.get(name, ())])
        varying = frame.loc[:, frame.nunique() > 1]
        if not 0 < varying.shape[1] <= 3:
            return captions
        note = self._at(frame.drop(columns=varying.columns).iloc[:1], request)
        return replace(captions, rows=varying, note=note)

    def scenario_captions(
        self, request: Mapping[str, Any], scenario: Frame, reference: Frame, exog: Frame = None
    ) -> Captions:
        """Captions that say what is compared with what, for the population ``exog``."""
        shared = Settings.of(exog, request.get("path"), self._used)
        compared = describe_scenarios(shared, scenario, reference, self._used, self.labels)
        history = describe_history(request, self.wording.captions)
        return replace(self._asked(request), note=f"{compared} {history}".strip())
