"""The ratios that tables show, which are not always exp(coefficient).

The first coefficient of a ``tv()`` belongs to t = 1, which depends on the unit of time and may be
far from any data. So tables show that effect at stated times within the follow-up instead. A
baseline that is a multiple of another has a ratio too, though it is no coefficient.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from semicompreg._util._exceptions import check_alpha
from semicompreg._util._types import Floats
from semicompreg.fitting._fit import Fit
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._transition import Transition

_LOG_SCALE = ["estimate", "ci_lower", "ci_upper"]


class Ratio(NamedTuple):
    """One row of a table of ratios."""

    transition: str
    #: The parameter that it comes from; for a ``tv()``, the first.
    parameter: str
    #: What it is called within its transition, such as "sex" or "sex, at t = 75".
    term: str
    #: The combination of the parameters that gives its logarithm.
    weights: Floats
    #: Its label in a table of all the transitions.
    name: str
    #: For a ``tv()``, the time in words.
    moment: str = ""

    @classmethod
    def of(
        cls, equation: Equation, parameter: str, term: str, weights: Floats, moment: str = ""
    ) -> "Ratio":
        return cls(equation.name, parameter, term, weights, equation.prefix + term, moment)


def timed_parameters(transition: Equation) -> tuple[list[str], list[str]]:
    """The first coefficients of a transition's ``tv()`` terms, and those of their change."""
    if not isinstance(transition, Transition):
        return [], []
    names, timing = transition.coefficient_names, transition.timing
    first = [names[j] for term in timing.terms for j in term.main]
    return first, [names[j] for j in timing.columns]


def ratios_at_times(fit: Fit, transition: Equation) -> list[Ratio]:
    """For each column in ``tv()``, its ratio in each step or at the quartiles of the events."""
    if not isinstance(transition, Transition):
        return []
    names = transition.coefficient_names
    ratios = []
    for timed in transition.timing.terms:
        picking = fit.picking([names[j] for j in timed.main + timed.columns])
        moments = timed.moments(ranked=False)
        for column, unit in zip(timed.main, np.eye(len(timed.main)), strict=True):
            rows = timed.weights(unit, np.array(list(moments.values()))) @ picking
            for moment, weights in zip(moments, rows, strict=True):
                term = f"{transition.design.names[column]}, {moment}"
                ratios.append(Ratio.of(transition, names[column], term, weights, moment))
    return ratios


def baseline_ratio(fit: Fit, transition: Equation) -> Ratio | None:
    """The ratio of a transition's baseline to the one that it is a multiple of, if it is."""
    if not isinstance(transition, Transition) or transition.source is None:
        return None
    position, source = transition.source
    term = f"ratio to {source}"
    if transition.design.variables or fit.spec.transitions[position].design.variables:
        term += ", with every covariate at 0"
    (parameter,) = transition.baseline_names
    return Ratio.of(transition, parameter, term, fit.picking([parameter])[0])


def ratios_of(fit: Fit, transition: Equation) -> list[Ratio]:
    """All the ratios of one transition, in the order of its coefficients."""
    first, changes = timed_parameters(transition)
    at_times = ratios_at_times(fit, transition)
    names = transition.ratio_names
    ratios = []
    for name, term, weights in zip(
        names, transition.design.names, fit.picking(names), strict=False
    ):
        if name in first:
            ratios += [ratio for ratio in at_times if ratio.parameter == name]
        elif name not in changes:
            ratios.append(Ratio.of(transition, name, term, weights))
    if shared := baseline_ratio(fit, transition):
        ratios.append(shared)
    return ratios


def all_ratios(fit: Fit) -> list[Ratio]:
    """The ratios of every transition."""
    return [ratio for transition in fit.spec.transitions for ratio in ratios_of(fit, transition)]


def log_ratio_table(fit: Fit, ratios: list[Ratio], alpha: float) -> pd.DataFrame:
    """The logarithms of these ratios, in the columns of ``parameter_table``."""
    table = parameter_table(fit, alpha).loc[[ratio.parameter for ratio in ratios]]
    table = table.set_axis([ratio.name for ratio in ratios])
    timed = [j for j, ratio in enumerate(ratios) if ratio.moment]
    if timed:
        rows = np.array([ratios[j].weights for j in timed])
        table.iloc[timed] = combination_table(fit, rows, alpha)[table.columns].to_numpy()
    return table


def parameter_table(fit: Fit, alpha: float) -> pd.DataFrame:
    """``Fit.table``, with ``fmi`` and ``df`` if pooled, or ``p_positive`` if Bayesian."""
    table = fit.table(alpha)
    if fit.between is not None:
        table = table.assign(**_missing_information(fit, np.eye(len(table)), table.se.to_numpy()))
    if fit.estimate.posterior:
        table["p_positive"] = fit.positive
    return table


def combination_table(fit: Fit, rows: Floats, alpha: float) -> pd.DataFrame:
    """The columns of ``parameter_table``, for these combinations of the parameters."""
    check_alpha(alpha)
    estimate, error = fit.combinations(rows)
    reference = fit.reference_of(rows)
    margin = reference.critical(alpha) * error
    statistic = estimate / np.where(error > 0, error, np.nan)
    table = pd.DataFrame(
        {
            "estimate": estimate,
            "se": error,
            "statistic": statistic,
            "pvalue": reference.pvalue(statistic),
            "ci_lower": estimate - margin,
            "ci_upper": estimate + margin,
            "p_positive": ndtr(statistic),
        }
    )
    if fit.estimate.draws is not None:
        table[_LOG_SCALE] = fit.quantiles(rows, alpha).T
        table["p_positive"] = (rows @ fit.estimate.draws.T > 0).mean(axis=1)
    if fit.between is not None:
        table = table.assign(**_missing_information(fit, rows, error))
    return table


def _missing_information(fit: Fit, rows: Floats, error: Floats) -> dict[str, Floats]:
    """For each combination, the fraction that is missing and the degrees of freedom."""
    assert fit.between is not None
    shares = fit.between.shares(rows, fit.covariance.matrix)
    return {
        "fmi": np.where(error > 0, fit.between.missing_information(shares), np.nan),
        "df": np.where(error > 0, fit.between.df(shares), np.nan),
    }


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """The table, with its estimates and limits turned from logarithms into ratios."""
    with np.errstate(over="ignore"):
        return table.assign(**{column: np.exp(table[column]) for column in _LOG_SCALE})


def ratios_of_kind(fit: Fit, of_times: bool) -> list[Ratio]:
    """The ratios of the transitions that have accelerated failure times, or of the others."""
    chosen = [
        t for t in fit.spec.transitions if (t.is_accelerated if of_times else t.is_proportional)
    ]
    ratios = [ratio for transition in chosen for ratio in ratios_of(fit, transition)]
    if of_times and not chosen:
        raise ValueError("Only accelerated failure times have time ratios. Use hazard_ratios().")
    has_time_ratios = any(t.is_accelerated and t.ratio_names for t in fit.spec.transitions)
    if not (of_times or ratios) and has_time_ratios:
        raise ValueError("Accelerated failure times have no hazard ratios. Use time_ratios().")
    return ratios


def _ratio_table(fit: Fit, ratios: list[Ratio], alpha: float, name: str) -> pd.DataFrame:
    table = exponentiated(log_ratio_table(fit, ratios, alpha))
    columns = [*_LOG_SCALE, "p_positive" if fit.estimate.posterior else "pvalue"]
    if fit.between is not None:
        columns.append("fmi")
    return table[columns].rename(columns={"estimate": name})


def hazard_ratio_table(fit: Fit, alpha: float) -> pd.DataFrame:
    """What ``hazard_ratios`` returns, for an ordinary, a pooled or a Bayesian fit."""
    return _ratio_table(fit, ratios_of_kind(fit, of_times=False), alpha, "hazard_ratio")


def time_ratio_table(fit: Fit, alpha: float) -> pd.DataFrame:
    return _ratio_table(fit, ratios_of_kind(fit, of_times=True), alpha, "time_ratio")


def log_ratios(fit: Fit, ratios: list[Ratio]) -> pd.Series:
    """The logarithms of these ratios by name, for a fit that has no standard errors."""
    values = [ratio.weights @ fit.estimate.params for ratio in ratios]
    return pd.Series(values, [ratio.name for ratio in ratios], dtype=float)


def ratio_label(ratio: Ratio, labels: dict[str, str]) -> str:
    """Its name in a summary, where ``labels`` has the text for any of the parameters."""
    if ratio.parameter not in labels:
        return ratio.name
    if ratio.moment:
        return f"{labels[ratio.parameter]}, {ratio.moment}"
    return labels[ratio.parameter]


def excess_risk_table(fit: Fit, per: float, alpha: float) -> pd.DataFrame:
    """Each additive effect, as extra events in ``per`` units of time."""
    names = [name for transition in fit.spec.transitions for name in transition.excess_names]
    if not names:
        raise ValueError("The model has no additive covariates.")
    if not 0 < per < np.inf:
        raise ValueError(f"per must be above 0; got {per!r}.")
    table = fit.table(alpha).loc[names]
    risks = per * table[["estimate", "se", "ci_lower", "ci_upper"]]
    return risks.rename(columns={"estimate": "excess_risk"}).assign(pvalue=table["pvalue"])
