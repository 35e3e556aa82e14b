"""Wald tests of a fit's parameters, in the forms that statsmodels gives."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import combinations

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests

from semicompreg._util._exceptions import check_alpha, quietly
from semicompreg._util._machine import blockwise
from semicompreg._util._types import ArrayLike, Floats
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._specification import Specification
from semicompreg.inference._smooth_tests import is_penalised, joint_test
from semicompreg.inference._wald import Hypotheses, Hypothesis, quadratic_form, read_hypothesis
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._transition import Transition


@blockwise()
def t_test(fit: Fit, hypotheses: Hypotheses, cov_p: ArrayLike | None = None) -> ContrastResults:
    rows, values = read_hypothesis(hypotheses, fit.names)
    effect = rows @ fit.estimate.params
    for j in np.flatnonzero(~fit.estimate.estimable(rows)):
        (used, *others) = np.flatnonzero(rows[j])
        limit = np.nan if others else fit.estimate.limits.get(fit.names[used], np.nan)
        effect[j] = rows[j, used] * limit
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.diag(fit.covariance_of(rows, cov_p=cov_p)))
        statistic = (effect - values) / np.where(sd > 0, sd, np.nan)
    if fit.use_t:
        df = fit.reference_of(rows).df
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df)
    return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")


@blockwise()
def wald_test(
    fit: Fit,
    hypotheses: Hypotheses,
    cov_p: ArrayLike | None = None,
    invcov: ArrayLike | None = None,
    df: int | None = None,
    scalar: bool = True,
) -> ContrastResults:
    rows, values = read_hypothesis(hypotheses, fit.names)
    distance = rows @ fit.estimate.params - values
    covariance, reference = fit.jointly(rows)
    if invcov is None:
        if cov_p is not None:
            covariance = fit.covariance_of(rows, cov_p=cov_p)
        statistic, rank = quadratic_form(distance, covariance)
    else:
        statistic = float(distance @ np.asarray(invcov) @ distance)
        rank = len(rows)
    shaped = statistic if scalar else np.array([[statistic]])
    rank = df or rank
    if fit.use_t:
        ratio, denominator = reference.as_f(shaped, rank)
        return ContrastResults(F=ratio, df_denom=denominator, df_num=rank)
    return ContrastResults(df_denom=rank, statistic=shaped, distribution="chi2")


def equal_effects(
    spec: Specification[Equation], term: str, transitions: Sequence[str] | None
) -> Hypothesis:
    """The hypothesis that a term has equal coefficients in these transitions, or all with it.

    An effect is shared together with its change in time.
    """
    if re.fullmatch(r"tv\(.*\)", term):
        term = term[3:-1].split(",")[0].strip()
    coefficients: dict[str, list[str]] = {}
    for name, text, of_term in spec.terms():
        if text in (term, f"tv({term})"):
            coefficients.setdefault(name, []).extend(of_term)
    chosen = list(coefficients) if transitions is None else list(dict.fromkeys(transitions))
    for name in chosen or spec.routes:
        if name not in coefficients:
            terms = [text for owner, text, _ in spec.terms() if owner == name]
            raise ValueError(f"{name} has no term {term!r}. Its terms are {terms}.")
    if len(chosen) < 2:
        raise ValueError(f"To share {term}, two transitions or more must have it.")
    knots = []
    for transition in spec.transitions:
        if transition.name in chosen and isinstance(transition, Transition):
            effects = [
                effect
                for effect in transition.timing.terms
                if effect.main == transition.design.terms[term]
            ]
            knots.append([effect.points.tolist() for effect in effects])
    columns = [
        [coefficient.removeprefix(name) for coefficient in coefficients[name]] for name in chosen
    ]
    same_columns = all(suffixes == columns[0] for suffixes in columns)
    same_knots = all(points == knots[0] for points in knots)
    if not (same_columns and same_knots):
        raise ValueError(
            f"{term} has other columns or knots in each transition, so it cannot be shared. In "
            "tv(), list the same cuts or knots for each."
        )
    names = spec.coordinates.names
    unit = np.eye(len(names))
    first, *others = (unit[list(map(names.index, coefficients[name]))] for name in chosen)
    rows = np.vstack([first - other for other in others])
    return Hypothesis(rows, np.zeros(len(rows)))


def test_terms(
    fit: Fit,
    skip_single: bool = False,
    extra_constraints: Sequence[tuple[str, Hypotheses]] | None = None,
    combine_terms: Sequence[str] | None = None,
) -> WaldTestResults:
    single = {}
    shared = defaultdict(list)
    for transition, term, names in fit.spec.terms():
        single[fit.spec.full_name(transition, term)] = fit.picking(names)
        shared[term].append(fit.picking(names))
    tests = list(single.items())
    tests += [(term, np.vstack(rows)) for term, rows in shared.items() if len(rows) > 1]
    fewest_rows = 2 if skip_single else 1
    tests = [(name, rows) for name, rows in tests if len(rows) >= fewest_rows]
    if isinstance(combine_terms, str):
        combine_terms = [combine_terms]
    for text in combine_terms or []:
        matching = [rows for name, rows in single.items() if text in name]
        if not matching:
            raise ValueError(f"No term contains {text!r}. The terms are {', '.join(single)}.")
        tests.append((f"*{text}*" if text in dict(tests) else text, np.vstack(matching)))
    records = [
        _penalised_record(fit, rows) if is_penalised(fit, rows) else _wald_record(fit, rows)
        for _, rows in tests
    ]
    labels = [name for name, _ in tests]
    for name, hypothesis in extra_constraints or []:
        records.append(_wald_record(fit, hypothesis))
        labels.append(name)
    table = pd.DataFrame(records, labels, ["statistic", "pvalue", "df_constraint", "df_denom"])
    if not fit.use_t:
        table = table.drop(columns="df_denom")
    return WaldTestResults(None, "F" if fit.use_t else "chi2", None, table=table)


#: A statistic, its p-value, and the degrees of freedom of its numerator and its denominator.
_Record = tuple[float, float, float, float | None]


def _penalised_record(fit: Fit, rows: Floats) -> _Record:
    statistic, df = joint_test(fit, rows)
    reference = fit.jointly(rows)[1]
    shown, denominator = reference.as_f(statistic, df) if fit.use_t else (statistic, None)
    return shown, reference.joint_pvalue(statistic, df), df, denominator


def _wald_record(fit: Fit, hypothesis: Hypotheses) -> _Record:
    # Effects that are constrained to be equal repeat each other, which needs no warning.
    with quietly() if fit.spec.constraints else nullcontext():
        test = wald_test(fit, hypothesis)
    rank = test.df_num if fit.use_t else test.df_denom
    return test.statistic, float(test.pvalue), rank, test.df_denom


def test_pairs(
    fit: Fit,
    term_name: str,
    method: str | list[str],
    alpha: float,
    factor_labels: Sequence[str] | None,
) -> MultiCompResult:
    check_alpha(alpha)
    factors = [
        (transition, term)
        for transition in fit.spec.transitions
        for term in transition.design.codings
    ]
    chosen = [
        (transition, term)
        for transition, term in factors
        if term_name in (term, transition.prefix + term)
    ]
    for transition, term in chosen:
        if term in transition.design.timed:
            raise ValueError(
                f"{transition.name}.{term} changes with time. Use effects_over_time()."
            )
    if not chosen:
        known = ", ".join(transition.prefix + term for transition, term in factors) or "none"
        raise ValueError(f"{term_name!r} is not a categorical main effect. They are: {known}.")
    contrasts, labels = [], []
    for transition, term in chosen:
        coding, levels = transition.design.codings[term], transition.design.levels[term]
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels must have {len(levels)} names, for {levels}.")
        coefficients = [transition.coefficient_names[j] for j in transition.design.terms[term]]
        names = levels if factor_labels is None else factor_labels
        prefix = f"{transition.name}: " if term_name != transition.prefix + term else ""
        for low, high in combinations(range(len(levels)), 2):
            contrasts.append((coding[high] - coding[low]) @ fit.picking(coefficients))
            labels.append(f"{prefix}{names[high]}-{names[low]}")
    test = t_test(fit, np.array(contrasts))
    pvalues = np.atleast_1d(test.pvalue)
    letter = "t" if fit.use_t else "z"
    columns = ["coef", "std err", letter, f"P>|{letter}|", "Conf. Int. Low", "Conf. Int. Upp."]
    values = [test.effect, test.sd, test.statistic, pvalues, test.conf_int(alpha)]
    frame = pd.DataFrame(np.column_stack(values), labels, columns)
    for name in [method] if isinstance(method, str) else method:
        # A comparison without a p-value still counts towards the size of the family.
        with np.errstate(divide="ignore"):
            reject, corrected = multipletests(np.nan_to_num(pvalues, nan=1.0), alpha, name)[:2]
        frame[f"pvalue-{name}"] = np.where(np.isnan(pvalues), np.nan, corrected)
        frame[f"reject-{name}"] = reject
    return MultiCompResult(
        result_frame=frame,
        contrasts=np.array(contrasts),
        term=term_name,
        contrast_labels=labels,
        term_encoding_matrix=coding,
    )
