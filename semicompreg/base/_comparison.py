"""Several fits side by side."""

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import DataWarning, warn
from semicompreg._util._types import Label
from semicompreg.base._results import AnyResults, Results
from semicompreg.base._shell import AnyShell, Shell
from semicompreg.base._table_columns import FurtherColumns
from semicompreg.reporting._effects_table import EffectsTable, tabulate_effects
from semicompreg.reporting._labels import LabelMap, check_terms
from semicompreg.reporting._numbers import number, p_value
from semicompreg.reporting._text_frame import TextFrame
from semicompreg.summaries._presentation import term_names
from semicompreg.summaries._ratios import all_ratios, baseline_ratio, exponentiated, log_ratio_table

Tabulated = AnyShell
F = TypeVar("F", bound=Tabulated)
_COLUMNS = ["estimate", "interval", "p"]
#: The text of those columns, by (transition, term).
EffectCells = dict[tuple[str, str], tuple[str, str, str]]


def compare_fits(
    fits: Mapping[str, AnyResults] | Sequence[AnyResults], *, alpha: float = 0.05
) -> pd.DataFrame:
    """A table of several fits' effects, frailty variances and AIC, as in Lee et al.'s Table 3.

    Parameters
    ----------
    fits : dict or list of results
        The keys of a dict head the columns.
    alpha : float
        One minus the intervals' coverage.

    Returns
    -------
    DataFrame
        Formatted text, for printing or for ``to_latex`` and ``to_html``. ``p`` is the Wald test
        of its own row, and a term with several coefficients has a further row for their joint
        test. An effect in ``tv()`` is shown at the times that ``hazard_ratios`` takes.
        Terms that begin with ``add.``, and all those of an additive model, are excess risks
        per 1,000. Where the fits differ in what their effects measure, a last row names that. The
        partial likelihood and AIC of a Cox model have rows of their own, since they cannot be set
        beside the others. For numbers, use each fit's ``tidy()``, and for a table with labels use
        ``effects_table``.
    """
    fits = _named(fits)
    for fit in fits.values():
        fit._fit.check_allows(Feature.COMPARE_FITS)
    if len({fit._fitter.fingerprint for fit in fits.values()}) > 1:
        warn(
            "These fits differ in their rows, weights or time scale, so their log-likelihoods and "
            "AIC cannot be compared.",
            DataWarning,
        )
    if len({_cox_baselines(fit) for fit in fits.values()} - {()}) > 1:
        warn(
            "These fits differ in which baselines are Cox's, or in their strata, clocks or rules "
            "for ties, so their partial likelihoods and AIC cannot be compared.",
            DataWarning,
        )
    totals = {name: _totals(fit, alpha) for name, fit in fits.items()}
    measures = {name: _measures(fit) for name, fit in fits.items()}
    if len(set(measures.values()) - {""}) > 1:
        for name, text in measures.items():
            totals[name]["fit", "effects"] = text, "", ""
    return side_by_side(fits, totals, alpha)


def _cox_baselines(fit: AnyResults) -> tuple[tuple[str, str, bool], ...]:
    """Each Cox baseline's transition, its form, and whether its clock resets.

    A partial likelihood depends on these, besides the data.
    """
    resetting = fit._wording.captions.resets
    return tuple(
        (transition.name, transition.describe_baseline(), transition.name in resetting)
        for transition in fit._fit.spec.transitions
        if transition.has_jumps
    )


def _measures(fit: AnyResults) -> str:
    """What the fit's effects measure, such as "HR, excess per 1,000"."""
    names = []
    for linear in fit._presentation().linears:
        if linear.names:
            measure = linear.measure
            names.append(measure.short if measure.per is None else f"excess per {measure.per:,g}")
    return ", ".join(dict.fromkeys(names))


def effects_table(
    fits: Tabulated | Mapping[str, Tabulated] | Sequence[Tabulated],
    labels: LabelMap | None = None,
    terms: str | Sequence[str] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
    *,
    pvalues: bool = False,
    counts: bool = False,
    crude: bool = False,
    per: float = 1000,
) -> EffectsTable:
    """A table for a paper, from one fit or from several side by side.

    The keys of a dict of fits head their columns. The other arguments are those of a fit's
    ``effects_table``. Where fits label a term differently, the first label is used.
    """
    if isinstance(fits, Shell):
        return fits.effects_table(
            labels, terms, digits, alpha, pvalues=pvalues, counts=counts, crude=crude, per=per
        )
    fits = _named(fits, (Shell,))
    if len(set(map(str, fits))) < len(fits):
        raise ValueError(f"The fits' names must differ as text; got {list(fits)}.")
    wordings = {name: fit._presentation().wording for name, fit in fits.items()}
    shared = ChainMap(*(dict(wording.labels.terms) for wording in wordings.values()))
    if labels is not None:
        check_terms(labels, [name for wording in wordings.values() for name in term_names(wording)])
    effects = {}
    further = FurtherColumns(counts=counts, crude=crude, per=per)
    for name, fit in fits.items():
        term_labels = {
            key: text for key, text in shared.items() if key not in wordings[name].spec.routes
        }
        shown = fit._presentation({**term_labels, **(labels or {})}, check=False)
        effects[str(name)] = fit._for_table(shown, terms, digits, alpha, further)
    return tabulate_effects(effects, terms, digits, alpha, pvalues)


def _named(
    fits: Mapping[str, F] | Sequence[F], kinds: tuple[type, ...] = (Results,)
) -> Mapping[str, F]:
    """The fits by name. It refuses any that is not of these ``kinds``."""
    if not isinstance(fits, Mapping):
        fits = {f"fit {j + 1}": fit for j, fit in enumerate(fits)}
    if not fits:
        raise ValueError("fits is empty.")
    for name, fit in fits.items():
        if not isinstance(fit, kinds):
            hint = " Use effects_table(), since it has no AIC." if isinstance(fit, Shell) else ""
            raise TypeError(f"{name} is a {type(fit).__name__}, and not the result of fit().{hint}")
    return fits


def side_by_side(
    fits: Mapping[Label, AnyResults], totals: Mapping[Label, EffectCells], alpha: float
) -> pd.DataFrame:
    """Each fit's effects, and below them its ``totals``."""
    effects = {name: _effects(fit, alpha) for name, fit in fits.items()}
    seen = list(dict.fromkeys(row for rows in effects.values() for row in rows))
    transitions = list(dict.fromkeys(t for fit in fits.values() for t in fit._fit.spec.routes))
    order = sorted(seen, key=lambda row: transitions.index(row[0]))
    order += sorted({row for rows in totals.values() for row in rows}, key=_position(totals))
    index = pd.MultiIndex.from_tuples(order, names=["transition", "term"])
    frames = {}
    for name in fits:
        cells = [(effects[name] | totals[name]).get(row, ("", "", "")) for row in order]
        frames[name] = pd.DataFrame(cells, index, _COLUMNS)
    return TextFrame(pd.concat(frames, axis=1))


def _position(
    totals: Mapping[Label, EffectCells],
) -> Callable[[tuple[str, str]], tuple[bool, bool, int]]:
    """A key that sorts the rows: the frailty's first, and "converged" last."""
    rows = list(dict.fromkeys(row for cells in totals.values() for row in cells))
    return lambda row: (row[0] != "frailty", row[1] == "converged", rows.index(row))


def _interval(lower: float, upper: float) -> str:
    return "" if np.isnan(lower) else f"({number(lower, 2)}, {number(upper, 2)})"


def _effects(results: AnyResults, alpha: float) -> EffectCells:
    fit = results._fit
    tests = results.wald_test_terms().table.pvalue
    ratios = all_ratios(fit)
    added = [name for t in fit.spec.transitions for name in t.excess_names]
    excess = fit.table(alpha).loc[added]
    excess[["estimate", "ci_lower", "ci_upper"]] *= 1000
    natural = exponentiated(log_ratio_table(fit, ratios, alpha))
    cells = {
        row.Index: (
            number(row.estimate, 2),
            _interval(row.ci_lower, row.ci_upper),
            p_value(row.pvalue),
        )
        for table in (natural, excess)
        for row in table.itertuples()
    }
    rows = {}
    for transition, term, names in fit.spec.terms():
        # The change of a tv() has no ratio of its own, but its test says whether there is one.
        if len(names) > 1 or names[0] not in cells:
            joint = p_value(tests[f"{transition}.{term}"])
            rows[transition, f"{term} (joint test)"] = "", "", joint
        if f"{transition}.{term}" in fit.estimate.smooths:
            continue
        for ratio in ratios:
            if ratio.parameter in names:
                rows[transition, ratio.term] = cells[ratio.name]
        for name in names:
            if name in added:
                rows[transition, name.removeprefix(f"{transition}.")] = cells[name]
    for equation in fit.spec.transitions:
        if shared := baseline_ratio(fit, equation):
            rows[equation.name, shared.term] = cells[shared.name]
    return rows


def _totals(fit: AnyResults, alpha: float) -> EffectCells:
    """The cells below the effects: the frailty, the counts and the likelihood."""
    rows = {}
    if limits := fit._shown(alpha).theta:
        test = fit._frailty_test_if_valid()
        p = "" if test is None else p_value(test.pvalue)
        rows["frailty", "theta"] = number(fit.theta, 2), _interval(*limits[:2]), p
        rows["frailty", "interval"] = "", limits.method, ""
        others = fit._fit.frailty_parameters(alpha, limits.loadings)
        for name, (value, lower, upper) in others.items():
            rows["frailty", name] = number(value, 2), _interval(lower, upper), ""
    partial = "partial " if fit._fit.spec.has_jumps else ""
    facts = {
        "subjects": f"{fit.nobs:,}",
        "parameters": f"{round(fit.df_modelwc, 2):g}",
        f"{partial}log-likelihood": f"{fit.llf:.1f}",
        f"{partial}AIC": "" if fit._fit.spec.is_pseudo_likelihood else f"{fit.aic:.1f}",
        "converged": "yes" if fit.converged else "NO",
    }
    return rows | {("fit", key): (value, "", "") for key, value in facts.items()}
