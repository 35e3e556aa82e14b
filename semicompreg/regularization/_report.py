"""The summary of a regularised fit, which has estimates and no tests."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from semicompreg._util._types import Saved
from semicompreg.regularization._groups import PenalisedTerm
from semicompreg.reporting._numbers import number
from semicompreg.reporting._tables import ParameterTable, Report
from semicompreg.summaries._presentation import Presentation
from semicompreg.summaries._ratios import log_ratios, ratio_label, ratios_of

_CRITERIA = {
    "bic": "BIC",
    "aic": "AIC",
    "cv": "cross-validation",
    "cv_1se": "cross-validation, less one error",
}


def _describe_penalty(settings: Saved) -> str:
    weight = settings["L1_wt"]
    if settings["penalty"] == "scad":
        kind = "SCAD"
    else:
        kind = {1: "lasso", 0: "ridge"}.get(weight, "elastic net")
    return f"{kind}, L1_wt = {weight:g}" if 0 < weight < 1 else kind


def selection_report(
    shown: Presentation,
    groups: Sequence[PenalisedTerm],
    row: pd.Series,
    tried: int,
    settings: Saved,
    notes: list[str],
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
) -> Report:
    fit, wording = shown.fit, shown.wording
    by_user = tried == 1 or settings.get("by_user")
    alpha = f"{row.alpha:.4g}"
    if row.fusion:
        alpha += f", with fusion = {row.fusion:g}"
    facts = [
        *wording.facts(),
        ("Penalty", _describe_penalty(settings)),
        ("alpha", alpha),
        ("Chosen by", "you" if by_user else _CRITERIA[settings["criterion"]]),
        ("Penalised terms in", f"{row.terms} of {len(groups)}"),
        ("Parameters", f"{round(row.df, 2):g}"),
        ("Converged", "yes" if row.converged else "NO"),
    ]
    params = pd.Series(fit.estimate.params, fit.names)
    labels = shown.parameter_labels
    if xname is not None:
        if len(xname) != len(fit.names):
            raise ValueError(f"xname must have {len(fit.names)} names; got {len(xname)}.")
        labels = dict(zip(fit.names, xname, strict=True))
    penalised = {fit.names[place] for group in groups for place in group.places}
    blocks = []
    for transition in fit.spec.transitions:
        if not transition.is_modelled:
            continue
        names = transition.coefficient_names
        design = transition.design
        smooth = {names[j] for term in design.smooth_terms for j in design.terms[term]}
        ratios = [
            ratio
            for ratio in ratios_of(fit, transition)
            if params[ratio.parameter] and ratio.parameter not in smooth
        ]
        coef = log_ratios(fit, ratios)
        numbers = pd.DataFrame({"coef": coef, wording.ratio_label(transition.name): np.exp(coef)})
        numbers = numbers.set_axis([ratio_label(ratio, labels) for ratio in ratios])
        text = numbers.map(lambda value: number(value, 4))
        text[" "] = ["" if ratio.parameter in penalised else "exempt" for ratio in ratios]
        none = "" if ratios else ". No term is in"
        blocks.append(ParameterTable(f"{wording.heading(transition)}{none}", numbers, text))
    notes = [
        *notes,
        "The penalty shrinks the effects, and the data chose the terms. So the usual standard "
        "errors and p-values do not hold, and none are given.",
    ]
    if "log_theta" in fit.names:
        notes.append(f"The frailty variance, theta, is {fit.theta:.4g}.")
    for name, (estimate, _, _) in fit.frailty_parameters(0.05).items():
        notes.append(f"{name} is {estimate:.4g}.")
    notes += map(str, fit.spec.notes)
    if not title:
        title = f"{wording.title}, regularised: {yname or fit.spec.source.response}"
        if not row.converged:
            title = f"NOT CONVERGED. {title}"
    return Report(title, facts, blocks, notes)
