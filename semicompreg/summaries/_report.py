"""A fit's tables of estimates: the summary, and the flat frame."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._reference import MANY_CLUSTERS
from semicompreg.data.formula._design import Design
from semicompreg.fitting._fit import Fit
from semicompreg.hazards._cox import Cox
from semicompreg.hazards._smooth import Smooth
from semicompreg.inference._likelihood_ratio import LikelihoodRatioTest
from semicompreg.inference._smooth_tests import smooth_table
from semicompreg.inference._theta_profile import ThetaInterval
from semicompreg.likelihood._blocks import SUBJECT
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._transition import Transition
from semicompreg.reporting._labels import Labels
from semicompreg.reporting._numbers import number, p_value, percent
from semicompreg.reporting._tables import ParameterTable, Report
from semicompreg.summaries._effects import Linear
from semicompreg.summaries._presentation import Presentation, describe_posterior
from semicompreg.summaries._ratios import (
    all_ratios,
    baseline_ratio,
    exponentiated,
    log_ratio_table,
    parameter_table,
    ratio_label,
    ratios_at_times,
    timed_parameters,
)
from semicompreg.summaries._wording import Wording


class Shown(NamedTuple):
    """A fit, with what its tables show at one level of confidence."""

    fit: Fit
    wording: Wording[Any]
    alpha: float
    #: The interval for theta, where there is a frailty.
    theta: ThetaInterval | None
    frailty_test: LikelihoodRatioTest | None = None

    @property
    def table(self) -> pd.DataFrame:
        table = parameter_table(self.fit, self.alpha)
        if self.theta is not None:
            with np.errstate(divide="ignore"):
                table.loc["log_theta", ["ci_lower", "ci_upper"]] = np.log(self.theta[:2])
            for name, lower, upper in self.theta.loadings:
                table.loc[name, ["ci_lower", "ci_upper"]] = lower, upper
        return table


def tidy_table(shown: Shown, exponentiate: bool) -> pd.DataFrame:
    """A row for each parameter; or with ``exponentiate``, the ratios in place of coefficients."""
    fit, table = shown.fit, shown.table
    coefficients = [name for _, _, names in fit.spec.terms() for name in names]
    labels = {name: ("", name, "frailty") for name in table.index}
    for t in fit.spec.transitions:
        first, changes = timed_parameters(t)
        for kind, names in (
            ("baseline", t.baseline_names),
            ("coefficient", t.coefficient_names),
            ("tv", [*first, *changes]),
        ):
            labels |= {name: (t.name, name.removeprefix(t.prefix), kind) for name in names}
    # Zero is not a value worth testing for a baseline's parameter or for log theta.
    tests = table.columns.intersection(["statistic", "pvalue", "p_positive"])
    table.loc[~table.index.isin(coefficients), tests] = np.nan
    front = pd.DataFrame(list(labels.values()), table.index, ["transition", "term", "kind"])
    table = front.join(table).assign(at_boundary=table.index.isin(fit.at_boundary), interval="Wald")
    if shown.theta is not None:
        table.loc["log_theta", "interval"] = shown.theta.method
        table.loc[[name for name, _, _ in shown.theta.loadings], "interval"] = "profile"
    if exponentiate:
        table = _with_ratios(table, shown)
    last = table.columns.intersection(["fmi", "df", "p_positive"], sort=False)
    return table[[*table.columns.drop(last), *last]]


def _with_ratios(table: pd.DataFrame, shown: Shown) -> pd.DataFrame:
    """The tidy table, with each ratio in the place of the coefficients that it comes from."""
    fit = shown.fit
    ratios = all_ratios(fit)
    if not ratios:
        return table
    rows = exponentiated(log_ratio_table(fit, ratios, shown.alpha)).assign(
        transition=[ratio.transition for ratio in ratios],
        term=[ratio.term for ratio in ratios],
        kind="coefficient",
        interval="Wald",
    )
    rows["at_boundary"] = rows.index.isin(fit.at_boundary) | rows.se.isna()
    kept = table.drop([name for t in fit.spec.transitions for name in t.ratio_names])
    places = table.index.get_indexer([*kept.index, *(ratio.parameter for ratio in ratios)])
    return pd.concat([kept, rows]).iloc[np.argsort(places, kind="stable")]


def build_report(
    shown: Shown,
    notes: list[str],
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    float_format: str | None = None,
) -> Report:
    """The summary's title, facts, tables and notes. ``notes`` come first among the last."""
    fit, spec = shown.fit, shown.fit.spec
    if xname is not None and len(xname) != len(fit.names):
        raise ValueError(f"xname must have {len(fit.names)} names; got {len(xname)}.")
    blocks = _Blocks(shown, xname, float_format)
    heading = f"{shown.wording.title}: {yname or spec.source.response}"
    if not fit.estimate.converged:
        heading = f"NOT CONVERGED. {heading}"
    tables = [blocks.transition(t) for t in spec.transitions if t.is_modelled]
    tables += blocks.smooths() + blocks.additive()
    if shown.theta is not None:
        tables.append(blocks.frailty(shown.theta))
    return Report(title or heading, _facts(shown), tables, notes + _notes(shown))


def _facts(shown: Shown) -> list[tuple[str, str]]:
    """The lines at the head of the summary."""
    fit = shown.fit
    facts = shown.wording.facts()
    if shown.wording.labels.time:
        facts.append(("Time scale", shown.wording.labels.time))
    if fit.estimate.posterior:
        facts.append(("Posterior", "its mode" if fit.estimate.draws is None else "draws"))
    else:
        facts.append(("Standard errors", fit.covariance.description))
        facts += _likelihood_facts(fit)
    facts.append(("Parameters", f"{round(fit.n_parameters, 2):g}"))
    if fit.estimate.draws is None:
        facts.append(("Converged", "yes" if fit.estimate.converged else "NO"))
    return facts


def _likelihood_facts(fit: Fit) -> list[tuple[str, str]]:
    """The log-likelihood, AIC and BIC, as far as this fit has them."""
    if fit.between is not None:
        return [("Imputations", str(fit.between.imputations))]
    if fit.spec.estimating_equations and np.isnan(fit.estimate.llf):
        return []
    if fit.spec.is_pseudo_likelihood:
        return [("Pseudo-log-lik.", f"{fit.estimate.llf:.2f}")]
    partial = "Partial " if fit.spec.has_jumps else ""
    return [
        ("Partial log-lik." if partial else "Log-likelihood", f"{fit.estimate.llf:.2f}"),
        (f"{partial}AIC", f"{fit.information_criterion(2):.2f}"),
        (f"{partial}BIC", f"{fit.information_criterion(np.log(fit.spec.nobs)):.2f}"),
    ]


class _Blocks:
    """Builds the summary's tables, from one frame of every parameter's numbers."""

    def __init__(self, shown: Shown, xname: Sequence[str] | None, float_format: str | None) -> None:
        fit, alpha = shown.fit, shown.alpha
        self._wording = shown.wording
        self._transitions = fit.spec.transitions
        self._format = float_format
        at_times = [ratio for t in self._transitions for ratio in ratios_at_times(fit, t)]
        table = shown.table
        if at_times:
            table = pd.concat([table, log_ratio_table(fit, at_times, alpha)])
        added = [name for t in self._transitions for name in t.excess_names]
        plain = table[["estimate", "ci_lower", "ci_upper"]].to_numpy()
        with np.errstate(over="ignore"):
            natural = np.where(table.index.isin(added)[:, None], 1000 * plain, np.exp(plain))
        differences = [name for t in self._transitions for name in t.difference_names]
        as_it_is = table.index.isin([*fit.spec.coordinates.loadings, *differences])[:, None]
        table[["ratio", "ci_lower", "ci_upper"]] = np.where(as_it_is, plain, natural)
        self._tests = ["p_positive"] if fit.estimate.posterior else ["statistic", "pvalue"]
        columns = ["estimate", "se", *self._tests, "ratio", "ci_lower", "ci_upper"]
        if fit.between is not None:
            columns.append("fmi")
        self._table = table[columns]
        self._labels = dict(zip(fit.names, fit.names if xname is None else xname, strict=True))
        self._labelled = Presentation(fit, self._wording).parameter_labels if xname is None else {}
        self._labels |= self._labelled
        self._labels |= {ratio.name: ratio_label(ratio, self._labels) for ratio in at_times}
        self._fit = fit
        self._statistic = "t" if fit.use_t else "z"
        self._interval = [f"[{100 * alpha / 2:g}%", f"{100 - 100 * alpha / 2:g}%]"]

    def _block(
        self, title: str, rows: pd.DataFrame, ratio: str, shown: Mapping[str, Iterable[str]]
    ) -> ParameterTable:
        """One table. ``shown`` gives, for each row, the columns that mean something there."""
        text = pd.DataFrame("", rows.index, rows.columns, dtype=object)
        for name, columns in shown.items():
            for column in columns:
                text.loc[name, column] = self._cell(column, rows.loc[name, column])
        words = {"estimate": "coef", "se": "sd" if "p_positive" in rows else "std err"}
        words |= {"statistic": self._statistic, "pvalue": "p", "p_positive": "P(>0)", "fmi": "FMI"}
        words |= {"ratio": ratio, "ci_lower": self._interval[0], "ci_upper": self._interval[1]}
        header = [words[column] for column in rows]
        labels = [str(self._labels.get(name, name)) for name in rows.index]
        numbers = rows.mask(text == "").set_axis(header, axis=1).set_axis(labels)
        return ParameterTable(title, numbers, text.set_axis(header, axis=1).set_axis(labels))

    def _cell(self, column: str, value: float) -> str:
        if self._format is not None:
            return self._format % value
        if column == "pvalue":
            return p_value(value)
        if column == "p_positive":
            return ">0.999" if value > 0.999 else p_value(value)
        if column in ("statistic", "fmi"):
            return "NaN" if np.isnan(value) else f"{value:.2f}"
        return number(value, 4 if column in ("estimate", "se") or abs(value) < 0.1 else 3)

    def _coefficient_rows(
        self, transition: Equation, names: Sequence[str]
    ) -> dict[str, Iterable[str]]:
        """The columns to show in each row. A ``tv()`` has its ratios first, and its terms last."""
        first, changes = timed_parameters(transition)
        at_times = ratios_at_times(self._fit, transition)
        columns = self._table.columns
        rows: dict[str, Iterable[str]] = {}
        for name in names:
            if name in first:
                rows |= {ratio.name: columns for ratio in at_times if ratio.parameter == name}
            elif name not in changes:
                rows[name] = columns
        without_ratio = columns.drop(["ratio", "ci_lower", "ci_upper"])
        for name in first:
            # By itself it is the effect at t = 1 or in the first step, so it must not pass for one.
            self._labels[name] = f"{self._labels[name]} (tv intercept)"
            rows[name] = without_ratio.drop(self._tests)
        return rows | dict.fromkeys(changes, without_ratio)

    def transition(self, transition: Equation) -> ParameterTable:
        added = self._wording.ratio_label(transition.name) == "excess"
        names = transition.ratio_names + transition.difference_names
        names = transition.coefficient_names if added else names
        shown = self._coefficient_rows(transition, names)
        shown |= dict.fromkeys(transition.baseline_names, ("estimate", "se"))
        if shared := baseline_ratio(self._fit, transition):
            shown[shared.parameter] = self._table.columns
        bands = self._wording.bands(transition.name)
        if bands:
            shown |= dict.fromkeys(
                transition.baseline_names, ("estimate", "se", "ratio", "ci_lower", "ci_upper")
            )
        # A smooth curve's coefficients mean nothing alone, so it has a row in a table of its own.
        design = transition.design
        smooth = self._fit.estimate.smooths.get(f"{transition.name}.baseline")
        hidden = [names[j] for term in design.smooth_terms for j in design.terms[term]]
        if smooth:
            hidden += transition.baseline_names
        shown = {name: columns for name, columns in shown.items() if name not in hidden}
        for name, suffix in zip(
            transition.baseline_names, self._wording.row_suffixes(transition), strict=False
        ):
            self._labels[name] += f" {suffix}"
        title = self._wording.heading(transition)
        if not bands:
            title += f". Baseline: {transition.describe_baseline()}"
        if smooth:
            title += f", with {smooth[1]:.2f} effective parameters"
        ratio = "rate" if bands else self._wording.ratio_label(transition.name)
        return self._block(title, self._table.loc[list(shown)], ratio, shown)

    def smooths(self) -> list[ParameterTable]:
        terms = [f"{t.name}.{term}" for t in self._transitions for term in t.design.smooth_terms]
        if not terms or self._fit.estimate.posterior:
            return []
        numbers = smooth_table(self._fit).loc[terms].drop(columns="penalty")
        numbers = numbers.set_axis(["edf", "chi2", "df", "p", "p linear"], axis=1)
        text = numbers.map("{:.2f}".format)
        text[["p", "p linear"]] = numbers[["p", "p linear"]].map(p_value)
        title = (
            "Smooth effects. edf is the effective number of parameters. p tests for no effect, and "
            "p linear for a straight line"
        )
        return [ParameterTable(title, numbers, text)]

    def additive(self) -> list[ParameterTable]:
        apart = [t for t in self._transitions if self._wording.ratio_label(t.name) != "excess"]
        names = [name for t in apart for name in t.excess_names]
        title = (
            f"Additive effects. Excess is extra events per 1,000 {self._wording.labels.person_time}"
        )
        for t in apart:  # the transitions share this table, so a label needs the name of its own
            for name in t.excess_names:
                if name in self._labelled:
                    self._labels[name] = f"{t.name}: {self._labels[name]}"
        shown = dict.fromkeys(names, self._table.columns)
        return [self._block(title, self._table.loc[names], "excess", shown)] if names else []

    def frailty(self, interval: ThetaInterval) -> ParameterTable:
        names = [name for name in ("log_frailty_mean", "log_theta") if name in self._table.index]
        frailty_parameters = [
            parameter.name for parameter in self._fit.spec.coordinates.frailty_parameters
        ]
        names += frailty_parameters
        shown = dict.fromkeys(names, self._table.columns.drop(self._tests))
        title = self._wording.frailty_heading()
        ratio = "value" if len(names) > 1 else "theta"
        method = interval.method
        kind = "profile-likelihood" if method == "profile" else method
        title += ", which is fixed" if method == "fixed" else f", with its {kind} interval"
        if frailty_parameters:
            title += f". {self._wording.describe_frailty_parameters()}"
            if interval.loadings:
                title += ", with profile-likelihood intervals"
            elif not self._fit.estimate.posterior and kind != "Wald":
                title += ", with Wald intervals"
        return self._block(title, self._table.loc[names], ratio, shown)


def _legend(shown: Shown) -> list[str]:
    """The notes that explain the tables' columns, in the words for this kind of fit."""
    fit = shown.fit
    wording = copy(shown.wording)
    if fit.estimate.posterior:
        wording.interval_kind = "credible"
    if fit.between is not None:  # the column of FMI comes last
        wording.interval_columns = "The next two columns"
    notes = wording.legend(percent(shown.alpha), fit.largest_variance)
    if fit.estimate.posterior:
        note = describe_posterior(fit)
        if fit.spec.n_coefficients:
            note += " P(>0) is the probability of a positive coef."
        notes.append(note)
        if any(transition.design.smooth_terms for transition in fit.spec.transitions):
            notes.append("For the effect of a term in s(), use plot_effect().")
    if fit.between is not None:
        note = (
            "The estimates are pooled by Rubin's rules, and FMI is the fraction of missing "
            "information."
        )
        if fit.theta:
            note += " theta is pooled as log(1 + theta)."
        notes.append(note)
    return notes


def _notes(shown: Shown) -> list[str]:
    fit, wording, test = shown.fit, shown.wording, shown.frailty_test
    notes = _legend(shown)
    references = _reference_levels(Presentation(fit, wording).linears, wording.labels)
    if references:
        notes.append(f"Reference levels: {', '.join(references)}.")
    if test is not None and "log_theta" not in fit.at_boundary:
        whose = " of groups" if SUBJECT in fit.names else ""
        p = "< 0.001" if test.pvalue < 0.001 else f"= {test.pvalue:.3f}"
        notes.append(
            f"Likelihood-ratio test of no frailty{whose}: statistic {test.statistic:.2f}, p {p}."
        )
    if fit.spec.constraints:
        notes.append(f"Constraints: {'; '.join(fit.spec.constraints.describe(fit.names))}.")
    notes += wording.choices()
    if shown.theta is not None and shown.theta.on_other_clocks:
        others = " or ".join(f"{theta:.2f}" for theta in shown.theta.on_other_clocks)
        notes.append(
            f"The data do not rule out the other clock, on which theta is {others}, so its "
            "interval spans both, and its test is the weaker of the two. Give clock= if you know "
            "which holds."
        )
    notes += _special_notes(fit)
    has_aic = not (fit.between or fit.estimate.posterior or fit.spec.is_pseudo_likelihood)
    if fit.spec.has_jumps and has_aic:
        notes.append(
            "With a Cox baseline the likelihood is partial. Its AIC can be set only beside those "
            "of fits with the same Cox baselines and clocks."
        )
    if fit.estimate.smooths:
        notes.append(
            "Smooth curves are penalised, and the intervals allow for that. The number of "
            "parameters is the effective one."
        )
    if fit.spec.weighted and fit.spec.estimating_equations:
        notes.append("The estimates have sampling weights, and the counts do not.")
    elif fit.spec.weighted:
        notes.append(
            "With sampling weights there is no AIC or BIC, since they would depend on the weights' "
            "scale. The counts of subjects and events are unweighted."
        )
    notes += _notes_on_few_clusters(fit)
    if fit.theta and fit.estimate.converged:  # else the cause of the failure says it
        notes += wording.frailty_notes()
    return notes + [str(note) for note in fit.spec.notes]


def _notes_on_few_clusters(fit: Fit) -> list[str]:
    covariance = fit.covariance
    if covariance.few is None:
        if (covariance.n_clusters or np.inf) <= 20:
            return ["The plain sandwich of so few clusters gives errors that are too small."]
        return []
    units = "clusters" if fit.clustered else "groups"
    correction = f"variances are multiplied by {covariance.few} / {fit.df}"
    if covariance.is_jackknife:
        correction = "the errors come from leaving out each in turn"
    if fit.use_t and fit.between is None:
        correction += f", and tests and intervals use Student's t on {fit.df} degrees of freedom"
    return [f"With under {MANY_CLUSTERS} {units}, {correction}."]


def _special_notes(fit: Fit) -> list[str]:
    """Notes on strata, proportional baselines, offsets and ``tv()``."""
    notes = []
    hazards = [t for t in fit.spec.transitions if isinstance(t, Transition)]
    strata, offsets = [], []
    for transition in hazards:
        if isinstance(transition.design, Design) and transition.design.specials:
            aside = transition.design.parsed().aside
            strata += [f"{transition.name} has {text}" for text in aside["strata"]]
            offsets += [f"{transition.name} has {text}" for text in aside["offset"]]
    if strata:
        notes.append(f"Separate baselines: {'; '.join(strata)}.")
    if any(transition.source is not None for transition in hazards):
        notes.append(
            "The HR of log_ratio is the ratio of two transitions' hazards with every covariate at "
            "0, each at the same time on its own clock."
        )
    if offsets:
        notes.append(f"Offsets, with a coefficient of 1: {'; '.join(offsets)}.")
    unanchored = [transition.name for transition in hazards if transition.unanchored_names]
    if unanchored and fit.estimate.draws is None:
        notes.append(
            f"No one is at risk of {' or '.join(unanchored)} from time 0, so the data give the "
            "cumulative hazard only up to a constant. Its spline's coefficients have no standard "
            "error. The hazard has one, and so do the predictions."
        )
    timed = [t for t in hazards if t.design.timed]
    if any(not isinstance(t.baseline, Cox | Smooth) for t in timed):
        notes.append(
            "Where a baseline is too rigid for the data, tv() takes up its misfit and shows a "
            "change that is not there. Confirm a change under baseline='cox' or 'smooth'."
        )
    if timed:
        notes.append(
            "An effect in tv() has an HR for each step, or at each quartile of the event times, on "
            "its transition's own clock. Its coefficients follow, without an HR, since none is the "
            "effect by itself. For other times use effects_over_time() or its plot."
        )
    return notes


def _reference_levels(linears: Sequence[Linear], labels: Labels) -> list[str]:
    references = []
    terms = [term for linear in linears if linear.design.codings for term in linear.terms]
    for term in terms:
        factor = term.factors[0]
        if term.coding is not None and factor.levels and not term.coding[term.reference].any():
            level = factor.levels[term.reference]
            name = term.text if term.label(labels) == term.name else term.label(labels)
            references.append(f"{name} = {labels.terms.get((factor.name, level), level)}")
    return list(dict.fromkeys(references))
