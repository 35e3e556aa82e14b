"""A treatment's effect in each subgroup, with tests of interaction.

Each variable has one fit, in which every level has its own baseline and its own effect of the
treatment. Without other covariates that is the same as a fit to each subgroup, and its one
covariance gives the test even where a cluster spans subgroups.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._util._exceptions import DataError, check_alpha, quietly, warn
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import Column, Floats, Frame, Ints, Saved
from semicompreg.base._model import AnyModel
from semicompreg.base._results import AnyResults
from semicompreg.data.formula._covariates import Part
from semicompreg.data.formula._rank import whiten
from semicompreg.data.frames._rows import counted
from semicompreg.data.frames._table import in_pandas
from semicompreg.data.frames._text import Names
from semicompreg.data.samples._inputs import texts_of
from semicompreg.fitter._row_counts import RowCounts
from semicompreg.inference._smooth_tests import joint_test
from semicompreg.models.fine_gray._model import FineGray
from semicompreg.models.ghosh_lin._model import GhoshLin
from semicompreg.models.illness_death._model import IllnessDeath
from semicompreg.models.multistate._model import MultiState
from semicompreg.models.recurrent._model import RecurrentEvents
from semicompreg.nonparametric._observed import By, grouping_of
from semicompreg.reporting._subgroups import EVERYONE, SubgroupCaptions, SubgroupEffects
from semicompreg.summaries._effects import terms_of
from semicompreg.trials._model_choice import model_class_for

MAX_LEVELS = 20
#: The columns that are added to a copy of the data.
_LEVEL, _TREATED, _OTHER = "subgroup__level", "subgroup__treated_", "subgroup__other_"


class _Arms(NamedTuple):
    #: The text of the treatment's term, and its name.
    text: str
    name: str
    #: The treated arm, and the reference.
    labels: tuple[Hashable, Hashable]
    #: For each row of the sample, 1 or 0.
    is_treated: Floats


def _read_arms(model: AnyModel, treatment: str | None, reference: Hashable) -> _Arms:
    parts = model._fitter.spec.rows.parts
    design, _, matrix = parts[0]
    terms = terms_of(design)
    if treatment is not None:
        terms = [term for term in terms if Names([term.name, term.text]).positions(treatment)]
    if not terms:
        raise ValueError("The treatment must be a term of the formula, by default its first.")
    term = terms[0]
    for other in {id(part): part.design for part in parts}.values():
        uses = [t.text for t in terms_of(other) if set(t.variables) & set(term.variables)]
        if uses != [term.text] or term.text in other.timed:
            raise ValueError(
                f"{term.name} must be one plain term in every part of the formula, with no "
                "interaction and no tv()."
            )
    values = matrix[:, design.terms[term.text]]
    levels, codes = term.factors[0].levels, term.coding
    if levels is None or codes is None:
        codes = np.unique(values, axis=0)
        levels = [int(code) if code.is_integer() else code for code in codes[:, 0].tolist()]
    if len(levels) != 2:
        raise ValueError(
            f"The treatment must have two arms, and {term.name} has {len(levels):,} values. Put it "
            "first in the formula or give treatment=, and choose two arms with subset=."
        )
    base = term.reference
    if reference is not None:
        if len(found := Names(levels).positions(reference)) != 1:
            raise ValueError(f"reference must be one of {list(levels)}; got {reference!r}.")
        base = found[0]
    is_treated = 1.0 * (values != codes[base]).any(axis=1)
    return _Arms(term.text, term.name, (levels[1 - base], levels[base]), is_treated)


def _needed(columns: dict[str, Floats], level: Ints) -> list[str]:
    """The columns that neither the levels nor those before them determine."""
    _, firsts, level = np.unique(level, return_index=True, return_inverse=True)
    names = list(columns)
    while names:
        matrix = np.column_stack([columns[name] for name in names])
        within = whiten(matrix - matrix[firsts][level])
        needless = np.flatnonzero(within.constant | within.collinear)
        if not len(needless):
            break
        del names[needless[-1]]
    return names


class _Side(NamedTuple):
    """One part of the formula, with the treatment by level, and a stratum for each level."""

    text: str
    #: The columns that it names, for the rows of the sample.
    columns: dict[str, Floats]

    @classmethod
    def of(cls, k: int, part: Part, arms: _Arms, level: Ints, counts: RowCounts) -> "_Side":
        design, _, matrix = part
        if design.timed:
            raise ValueError("tv() does not go with subgroup_effects. Use strata() for that term.")
        columns = {f"{_TREATED}{j}": arms.is_treated * (level == j) for j in range(level.max() + 1)}
        for text, places in design.terms.items():
            if text != arms.text and text not in design.smooth_terms:
                columns |= {f"{_OTHER}{k}_{j}": matrix[:, j] for j in places}
        rows = np.arange(len(level))[counts.rows][counts.time + counts.events > 0]
        rows = rows[level[rows] >= 0]
        needed = _needed({name: values[rows] for name, values in columns.items()}, level[rows])
        aside = design.parsed().aside
        strata = [_LEVEL, *(text[text.index("(") + 1 : -1] for text in aside["strata"])]
        terms = [*needed, *design.smooth_terms, *aside["offset"], f"strata({', '.join(strata)})"]
        return cls(" + ".join(terms), {name: columns[name] for name in needed})


@dataclass(frozen=True)
class _Analysis:
    overall: AnyResults
    arms: _Arms
    frame: pd.DataFrame
    options: Saved
    cluster: Column | None
    alpha: float

    def _for_frame(self, values: Floats) -> Floats:
        """Values of the sample's rows, with NaN in the frame's other rows."""
        sample = self.overall._fit.spec.rows
        column = np.full(len(self.frame), np.nan)
        column[sample.table.in_frame(sample.rows)] = values
        return column

    def _fit_by(self, level: Ints) -> AnyResults:
        spec, fitter = self.overall._fit.spec, self.overall._fitter
        columns = {_LEVEL: np.where(level < 0, np.nan, level)}
        sides = [
            _Side.of(k, part, self.arms, level, fitter.counts_by_row(k))
            for k, part in enumerate(spec.rows.parts)
        ]
        for side in sides:
            columns |= side.columns
        right = " | ".join(side.text for side in sides)
        frame = self.frame.assign(**{name: self._for_frame(v) for name, v in columns.items()})
        options = self.options | self.overall._fitter.settled_options | {"missing": "drop"}
        with quietly():
            model = type(self.overall.model).from_formula(
                f"{spec.source.response} ~ {right}", frame, **options
            )
            return model.fit(cluster=self.cluster)

    def _counts(self, k: int, chosen: np.ndarray) -> dict[str, int]:
        counts = self.overall._fitter.counts_by_row(k)
        columns: dict[str, float] = {}
        for name, arm in (("treated", 1), ("reference", 0)):
            totals = counts.among((chosen & (self.arms.is_treated == arm))[counts.rows])
            columns |= {f"{name}_subjects": totals.subjects, f"{name}_events": totals.events}
        return {name: round(count) for name, count in columns.items()}

    def _effects(self, fit: AnyResults, rows: Floats) -> list[dict[str, float]]:
        numbers = fit._presentation().estimator(self.alpha)(rows)
        with np.errstate(over="ignore"):
            numbers[:, :3] = np.exp(numbers[:, :3])
        names = ["estimate", "ci_lower", "ci_upper", "pvalue"]
        return [dict(zip(names, row, strict=True)) for row in numbers]

    def of_everyone(self) -> dict[tuple[str, str, Hashable], Saved]:
        fit = self.overall._fit
        rows: dict[tuple[str, str, Hashable], Saved] = {}
        treated = self.arms.is_treated == 1
        for k, equation in enumerate(fit.spec.transitions):
            columns = equation.design.terms[self.arms.text]
            values = fit.spec.rows.parts[k].matrix[:, columns]
            change = np.nanmax(values[treated], axis=0) - np.nanmax(values[~treated], axis=0)
            picking = fit.picking([equation.coefficient_names[j] for j in columns])
            (effect,) = self._effects(self.overall, change[None] @ picking)
            rows[equation.name, EVERYONE, ""] = self._counts(k, treated | ~treated) | effect
        return rows

    def by(self, variable: str, column: pd.Series) -> dict[tuple[str, str, Hashable], Saved]:
        level, labels = pd.factorize(column, sort=True)
        if len(labels) > MAX_LEVELS:
            raise DataError(
                f"{variable} has {len(labels):,} values, and the limit is {MAX_LEVELS}. Group a "
                "measurement first, with pd.cut."
            )
        fit = self._fit_by(level)
        if not fit.converged:
            warn(
                f"The fit by {variable} did not converge, so it has no effects.", ConvergenceWarning
            )
        rows: dict[tuple[str, str, Hashable], Saved] = {}
        for k, name in enumerate(self.overall._fit.spec.routes):
            effects: dict[int, dict[str, float]] = {}
            tested = np.nan
            names = [fit._fit.spec.full_name(name, f"{_TREATED}{j}") for j in range(len(labels))]
            with_both = [j for j, parameter in enumerate(names) if parameter in fit.params]
            if fit.converged and with_both:
                picking = fit._fit.picking([names[j] for j in with_both])
                effects = dict(zip(with_both, self._effects(fit, picking), strict=True))
                tested = _interaction(fit, picking)
            for j, label in enumerate(labels):
                counts = self._counts(k, level == j)
                # An index would take True for the 1 of another variable.
                shown = str(label) if isinstance(label, bool | np.bool_) else label
                rows[name, variable, shown] = (
                    counts | effects.get(j, {}) | {"p_interaction": tested}
                )
        return rows


def _interaction(results: AnyResults, picking: Floats) -> float:
    """The Wald test that the effects which have finite estimates are equal."""
    fit = results._fit
    picking = picking[fit.estimate.estimable(picking)]
    if len(picking) < 2:
        return np.nan
    differences = picking[1:] - picking[0]
    statistic, rank = joint_test(fit, differences)
    return fit.jointly(differences)[1].joint_pvalue(statistic, rank) if rank else np.nan


@showing_progress("Fitting")
def subgroup_effects(
    formula: str,
    data: Frame,
    by: By,
    *,
    treatment: str | None = None,
    reference: Hashable = None,
    model_class: type[AnyModel] | None = None,
    cluster: Column | None = None,
    alpha: float = 0.05,
    **options: Any,
) -> SubgroupEffects:
    """A treatment's hazard ratio overall and in each subgroup, with tests of interaction.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, death) ~ arm + strata(region)"``. Further terms adjust every subgroup,
        with effects that the subgroups share.
    data : data frame
    by : str or list of str
        The variables whose levels are the subgroups. Each is taken on its own.
    treatment : str, optional
        The term with the two arms; by default the first.
    reference : label, optional
        The arm to compare with; by default that of the formula.
    model_class : optional
        ``FineGray``, for subdistribution hazard ratios, or ``GhoshLin``, for ratios of means. By
        default it is ``IllnessDeath`` for ``Surv3``, ``RecurrentEvents`` for ``Recurrent`` and
        otherwise ``MultiState``, with Cox baselines and no frailty.
    cluster : str or array_like, optional
        The labels of subjects who are not independent.
    alpha : float
        One minus the intervals' coverage.
    **options
        For the model's ``from_formula``, such as ``subset``, ``weights`` or ``event``.

    Returns
    -------
    SubgroupEffects
        A frame, whose ``table()`` and ``plot()`` are for a paper.
    """
    check_alpha(alpha)
    if model_class not in (None, IllnessDeath, MultiState, RecurrentEvents, FineGray, GhoshLin):
        raise ValueError(
            "model_class must be IllnessDeath, MultiState, RecurrentEvents, FineGray or GhoshLin."
        )
    if refused := sorted(options.keys() & {"time_varying", "additive"}):
        raise ValueError(f"{refused[0]}= does not go with subgroup_effects. Fit the interaction.")
    named = by if isinstance(by, list | tuple) else [by]
    frame = in_pandas(data, [formula, *named, cluster, *texts_of(options)])
    model_class = model_class or model_class_for(formula, frame, options)
    if model_class not in (FineGray, GhoshLin):
        options = {"baseline": "cox", "frailty": None} | options
    model = model_class.from_formula(formula, frame, **options)
    arms = _read_arms(model, treatment, reference)
    grouping = grouping_of(model._fitter.spec.rows, by)
    if grouping.columns.empty:
        raise ValueError("by must name the variables whose levels are the subgroups.")
    overall = model.fit(cluster=cluster)
    analysis = _Analysis(overall, arms, frame, options, cluster, alpha)
    rows = analysis.of_everyone()
    for variable, column in grouping.items():
        rows |= analysis.by(str(variable), column)
    routes = list(overall._fit.spec.routes)
    keys = sorted(rows, key=lambda key: routes.index(key[0]))
    index = pd.MultiIndex.from_tuples(keys, names=["transition", "variable", "level"])
    table = pd.DataFrame([rows[key] for key in keys], index)
    return SubgroupEffects._of(table, _captions(overall, arms, grouping, table, alpha))


def _captions(
    overall: AnyResults, arms: _Arms, grouping: pd.DataFrame, table: pd.DataFrame, alpha: float
) -> SubgroupCaptions:
    fit, linears = overall._fit, overall._presentation().linears
    others: Sequence[str] = list(
        dict.fromkeys(
            text
            for linear in linears
            for text in [
                *(term.name for term in linear.terms if term.text != arms.text),
                *linear.design.parsed().aside["strata"],
            ]
        )
    )
    notes = [overall._presentation().wording.size()]
    if others:
        notes.append(f"Effects are adjusted for {'; '.join(others)}.")
    if fit.largest_variance:
        notes.append("They compare people of equal frailty.")
    if fit.covariance.kind != "nonrobust":
        notes.append(f"Standard errors are {fit.covariance.description}.")
    if fit.spec.weighted:
        notes.append("The estimates are weighted, and the counts are not.")
    for name, column in grouping.items():
        if column.hasnans:
            rows = counted(column.isna().sum(), "row")
            notes.append(f"{name} is missing in {rows}, which its subgroups leave out.")
    if table.ci_lower.isna().any():
        notes.append(
            "A subgroup in which an arm has no events has no interval, and is left out of the test "
            "of interaction."
        )
    return SubgroupCaptions(
        treatment=arms.name,
        arms=arms.labels,
        transitions={linear.transition: linear.caption for linear in linears},
        measures={linear.transition: linear.measure for linear in linears},
        alpha=alpha,
        notes=notes,
    )
