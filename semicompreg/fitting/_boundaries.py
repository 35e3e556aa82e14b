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
from semicompreg.likelihood._blocks import THETA
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._transition import Transition
from semicompreg.optimize._constraints import TIGHT

_MANY_EVENTS = 20
NO_FRAILTY = (
    "The frailty variance is 0, its lower limit: these data show no shared frailty, and the other "
    "estimates are those of the model without it."
)


def describe_boundaries(
    estimate: Estimate,
    transitions: Sequence[Transition],
    empty_levels: Callable[[int], str | None],
    is_excess_hazard: Callable[[str], bool],
) -> list[str]:
    """A sentence for each cause of an infinite or undetermined estimate, and each constraint."""
    sentences = []
    for k, transition in enumerate(transitions):
        names = transition.baseline_names + transition.coefficient_names
        limits = {
            name: estimate.limits[name]
            for name in names
            if name in estimate.limits and not np.isfinite(estimate.limits[name])
        }
        if not limits:
            continue
        cause = empty_levels(k)
        if is_excess_hazard(transition.name) and _has_vanished(transition, limits):
            sentences.append(
                f"The excess hazard of {transition.title} is 0, its lower limit: these deaths are "
                "no more than the life table expects. Its parameters mean nothing, and have no "
                "standard error. smr() shows whether the cohort is healthier than the table."
            )
            continue
        if cause:
            cure = "Merge levels, or leave the term out of this transition."
        elif is_excess_hazard(transition.name):
            cause = f"{transition.title} has no excess over the life table for some people or times"
            cure = "Try a simpler baseline, or fewer terms, in this transition."
        elif transition.baseline._advice_on_a_boundary and limits.keys() & {
            *transition.baseline_names
        }:
            cause = f"The data do not determine {transition.title}"
            cure = transition.baseline._advice_on_a_boundary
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
    # A baseline's own bound stands for infinity, and its model says so.
    bounded = {transition.form.constraint_name(transition.name) for transition in transitions}
    sentences += [
        f"The constraints hold {name} at {limit:.4g}, so it has no standard error."
        for name, limit in estimate.limits.items()
        if np.isfinite(limit) and name not in bounded
    ]
    return sentences


def _has_vanished(transition: Transition, limits: dict[str, float]) -> bool:
    """Whether a hazard is 0 for everyone. An infinite ratio would leave it above 0 for some."""
    is_all_lost = limits.keys() == {*transition.baseline_names, *transition.coefficient_names}
    if transition.is_accelerated:
        return is_all_lost and -np.inf not in limits.values()
    return is_all_lost and np.inf not in limits.values()


def _cure_for_baseline(transition: Transition) -> str:
    """Advice for a baseline on a boundary. With many events, its form is likely too rigid."""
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
    if theta is None:
        return [], []
    if theta == -np.inf:
        return [], [NO_FRAILTY]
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
    """A phrase for each level of a factor or binary term that none of the events' ``rows`` has."""
    design = transition.design
    at_events = matrix[rows]
    matrix = matrix[~lacking(matrix)]
    empty = []
    for term, columns in design.terms.items():
        if term in design.codings:
            levels, coding = design.levels[term], design.codings[term]
        elif len(columns) == 1 and len(values := np.unique(matrix[:, columns[0]])) == 2:
            levels = [int(value) if value.is_integer() else value for value in values.tolist()]
            coding = values[:, None]
        else:
            continue
        # Adding 0 gives -0 the bytes of 0.
        with_events = {row.tobytes() for row in at_events[:, columns] + 0.0}
        empty += [
            f"{term} is {level!r}"
            for level, code in zip(levels, coding, strict=True)
            if (code + 0.0).tobytes() not in with_events
        ]
    return empty


def representative_rows(design: AnyDesign, matrix: Floats) -> Floats:
    """A few rows that have each level of a factor, and up to three values of any other column."""
    matrix = matrix[~lacking(matrix)]
    rows = [np.empty(0, dtype=int)]
    for term, columns in design.terms.items():
        first = np.flatnonzero(~pd.DataFrame(matrix[:, columns]).duplicated())
        rows.append(first if term in design.codings else first[:3])
    return matrix[np.unique(np.concatenate(rows))]


def describe_peaks(estimate: Estimate, coordinates: Coordinates) -> list[str]:
    """A sentence on any other peaks that are at least a twentieth as high as the highest."""
    near = [
        f"at {_describe_position(params, coordinates)}, whose logarithm is only "
        f"{deviance / 2:.2f} lower"
        for params, deviance in estimate.peaks
        if deviance < 2 * NEAR_PEAK
    ]
    if not near:
        return []
    them, every = ("it", "both") if len(near) == 1 else ("them", "all")
    if estimate.posterior:
        cure = "Use priors that choose between them."
    else:
        cure = f"Use profile_conf_int(), which spans {every}."
    return [
        f"There is a second peak, {'. Another is '.join(near)}. The standard errors, intervals and "
        f"predictions ignore {them}. {cure}"
    ]


def _describe_position(params: Floats, coordinates: Coordinates) -> str:
    if coordinates.loadings and params[THETA] < np.log(TIGHT):  # where they mean nothing
        return "theta = 0"
    return " and ".join(
        f"{parameter.name} = {params[coordinates.names.index(parameter.name)]:.2f}"
        for parameter in coordinates.frailty_parameters
    )
