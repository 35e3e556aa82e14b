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
    fit, wording, weight = shown.fit, shown.wording, settings["L1_wt"]
    kind = {1: "lasso", 0: "ridge"}.get(weight, "elastic net")
    kind = "SCAD" if settings["penalty"] == "scad" else kind
    by_user = tried == 1 or settings.get("by_user")
    how = "you" if by_user else _CRITERIA[settings["criterion"]]
    facts = [
        *wording.facts(),
        ("Penalty", kind + f", L1_wt = {weight:g}" * (0 < weight < 1)),
        ("alpha", f"{row.alpha:.4g}" + f", with fusion = {row.fusion:g}" * bool(row.fusion)),
        ("Chosen by", how),
        ("Penalised terms in", f"{row.terms} of {len(groups)}"),
        ("Parameters", f"{round(row.df, 2):g}"),
        ("Converged", "yes" if row.converged else "NO"),
    ]
    params, labels = pd.Series(fit.estimate.params, fit.names), shown.parameter_labels
    if xname is not None:
        if len(xname) != len(fit.names):
            raise ValueError(f"xname must have {len(fit.names)} names; got {len(xname)}.")
        labels = dict(zip(fit.names, xname, strict=True))
    penalised = {fit.names[place] for own in groups for place in own.places}
    blocks = []
    for t in (t for t in fit.spec.transitions if t.is_modelled):
        names, design = t.coefficient_names, t.design
        smooth = {names[j] for term in design.smooth_terms for j in design.terms[term]}
        ratios = [r for r in ratios_of(fit, t) if params[r.parameter] and r.parameter not in smooth]
        coef = log_ratios(fit, ratios)
        numbers = pd.DataFrame({"coef": coef, wording.ratio_label(t.name): np.exp(coef)})
        numbers = numbers.set_axis([ratio_label(ratio, labels) for ratio in ratios])
        text = numbers.map(lambda value: number(value, 4))
        text[" "] = ["" if ratio.parameter in penalised else "exempt" for ratio in ratios]
        none = "" if ratios else ". No term is in"
        blocks.append(ParameterTable(f"{wording.heading(t)}{none}", numbers, text))
    notes = [
        *notes,
        "The penalty shrinks the effects, and the data chose the terms. So the usual standard "
        "errors and p-values do not hold, and none are given.",
        *[f"The frailty variance, theta, is {fit.theta:.4g}."] * ("log_theta" in fit.names),
        *(f"{name} is {own[0]:.4g}." for name, own in fit.frailty_parameters(0.05).items()),
        *map(str, fit.spec.notes),
    ]
    heading = f"{wording.title}, regularised: {yname or fit.spec.source.response}"
    return Report(title or "NOT CONVERGED. " * (not row.converged) + heading, facts, blocks, notes)
