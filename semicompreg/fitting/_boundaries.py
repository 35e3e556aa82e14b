"""Saying in plain words what is on a boundary, and why."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats, Ints
from semicompreg.data.formula._joined_design import AnyDesign
from semicompreg.data.samples._gaps import lacking
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._search import NEAR_PEAK
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._transition import Transition
from semicompreg.optimize._constraints import TIGHT

_MANY_EVENTS = 20
NO_FRAILTY = (
    "The frailty variance is 0, its lower limit: these data show no shared frailty, and the other "
    "estimates are those of the model without it."
)


def describe_boundaries(
    estimate: Estimate, transitions: Sequence[Transition], empty_levels: Callable[[int], str | None]
) -> list[str]:
    """A sentence for each cause of an infinite or undetermined estimate, and each constraint."""
    sentences = []
    for k, transition in enumerate(transitions):
        names = transition.baseline_names + transition.coefficient_names
        limits = {
            n: estimate.limits[n] for n in names if not np.isfinite(estimate.limits.get(n, 0))
        }
        if not limits:
            continue
        cause = empty_levels(k)
        if cause:
            cure = "Merge levels, or leave the term out of this transition."
        elif limits.keys() <= set(transition.baseline_names):
            cause = f"The baseline of {transition.title} is on a boundary"
            cure = _cure_for_baseline(transition)
        else:
            cause = f"{transition.title} has too few events for its covariates"
            cure = "Try fewer terms in this transition."
        outcome = ", ".join(f"{name} {fate(limit)}" for name, limit in limits.items())
        sentences.append(f"{cause}: {outcome}. These have no standard error. {cure}")
    sentences += [
        f"The constraint {name} binds: that hazard touches 0, and would go below it if it could. "
        "The standard errors take this as known."
        for name in estimate.binding
    ]
    sentences += [
        f"The constraints hold {name} at {limit:.4g}, so it has no standard error."
        for name, limit in estimate.limits.items()
        if np.isfinite(limit)
    ]
    return sentences


def _cure_for_baseline(transition: Transition) -> str:
    """With many events, a shape that runs off is trying to be a curve that it cannot be."""
    if len(transition.hazard.breaks):
        return "Try a simpler baseline, or fewer knots or cuts."
    if transition.events < _MANY_EVENTS:
        return "With so few events, try the exponential baseline."
    return (
        "Its form may be too rigid for these data. Try a more flexible baseline, such as "
        f"baseline={{{transition.name!r}: 'bspline'}} or 'piecewise'."
    )


def describe_theta(estimate: Estimate) -> tuple[list[str], list[str]]:
    """Sentences to warn with, and notes. No frailty is an ordinary finding, so it is a note."""
    theta = estimate.limits.get("log_theta")
    if theta is None or theta == -np.inf:
        return [], [NO_FRAILTY] * (theta is not None)
    return [
        f"log_theta {fate(theta)}, so the frailty variance has no estimate and the other "
        "results describe a limit of the model. Try a more flexible baseline, another "
        "distribution of the frailty, or none."
    ], []


def fate(limit: float) -> str:
    if np.isnan(limit):
        return "is not determined by the data"
    return f"runs to {'minus ' if limit < 0 else ''}infinity"


def describe_empty_levels(transition: Transition, matrix: Floats, rows: Ints) -> str | None:
    empty = levels_without_events(transition, matrix, rows)
    return f"{transition.title} has no events where {' or '.join(empty)}" if empty else None


def levels_without_events(transition: Any, matrix: Floats, rows: Ints) -> list[str]:
    design, at_events, matrix = transition.design, matrix[rows], matrix[~lacking(matrix)]
    empty = []
    for term, columns in design.terms.items():
        if term in design.codings:
            levels, coding = design.levels[term], design.codings[term]
        elif len(columns) == 1 and len(values := np.unique(matrix[:, columns[0]])) == 2:
            levels = [int(value) if value.is_integer() else value for value in values.tolist()]
            coding = values[:, None]
        else:
            continue
        empty += [
            f"{term} is {level!r}"
            for level, code in zip(levels, coding, strict=True)
            if not (at_events[:, columns] == code).all(axis=1).any()
        ]
    return empty


def representative_rows(design: AnyDesign, matrix: Floats) -> Floats:
    """A few that hold each level of a factor, and up to three values of any other column."""
    matrix, rows = matrix[~lacking(matrix)], [np.empty(0, dtype=int)]
    for term, columns in design.terms.items():
        first = np.flatnonzero(~pd.DataFrame(matrix[:, columns]).duplicated())
        rows.append(first if term in design.codings else first[:3])
    return matrix[np.unique(np.concatenate(rows))]


def describe_peaks(estimate: Estimate, coordinates: Coordinates) -> list[str]:
    """Any other peaks that are at least a twentieth as high."""
    near = [
        f"at {_place_of(params, coordinates)}, whose logarithm is only {deviance / 2:.2f} lower"
        for params, deviance in estimate.peaks
        if deviance < 2 * NEAR_PEAK
    ]
    if not near:
        return []
    them, every = ("it", "both") if len(near) == 1 else ("them", "all")
    cure = f"Use profile_conf_int(), which spans {every}."
    cure = "Use priors that choose between them." if estimate.posterior else cure
    return [
        f"There is a second peak, {'. Another is '.join(near)}. The standard errors, intervals and "
        f"predictions ignore {them}. {cure}"
    ]


def _place_of(params: Floats, coordinates: Coordinates) -> str:
    if coordinates.loadings and params[-1] < np.log(TIGHT):  # where they mean nothing
        return "theta = 0"
    return " and ".join(
        f"{own.name} = {params[coordinates.names.index(own.name)]:.2f}"
        for own in coordinates.frailty_parameters
    )
