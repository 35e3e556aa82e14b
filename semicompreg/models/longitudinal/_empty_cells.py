"""Saying in plain words which estimates in discrete time are infinite, and why."""

from collections.abc import Sequence

import numpy as np

from semicompreg._util._types import Floats, Mask
from semicompreg.data.frames._rows import counted
from semicompreg.fitting._boundaries import fate, levels_without_events
from semicompreg.fitting._estimate import Estimate
from semicompreg.models.longitudinal._sample import IntervalSample
from semicompreg.models.longitudinal.likelihood._placement import records_of
from semicompreg.models.longitudinal.likelihood._submodel import Submodel

#: The margins of the 2x2 table, as positions in ``CELLS``: ill, not ill, dead and alive.
_MARGINS = ([1, 3], [0, 2], [2, 3], [0, 1])
#: For each part, the sums of ``CELLS`` that must not be empty, by the words for an empty one.
_NEEDS: list[dict[str, list[int]]] = [
    {"no one falls ill": [1, 3], "all the healthy fall ill": [0, 2]},
    {"no one dies": [2, 3, 5], "everyone dies": [0, 1, 4]},
    {
        "no one falls ill": [1, 3],
        "none of the healthy dies": [2, 3],
        "no one both falls ill and dies": [3],
        "no one falls ill and survives": [1],
        "no one dies without illness": [2],
        "no one stays healthy": [0],
    },
]


def undetermined(estimate: Estimate, local: Submodel, cells: Floats) -> dict[str, float]:
    """NaN for each parameter of the odds ratio that the data say nothing about.

    A table with an empty margin has no odds ratio, wherever the search left its parameter.
    """
    complete = np.all([cells[:, margin].sum(axis=1) for margin in _MARGINS], axis=0)
    informed = complete @ local.baseline.basis > 0
    names = [name for name, known in zip(local.baseline_names, informed, strict=True) if not known]
    if not complete.any():
        names += local.coefficient_names
    return {name: np.nan for name in names if name in estimate.limits}


def describe_empty_cells(
    estimate: Estimate,
    parts: Sequence[Submodel],
    sample: IntervalSample,
    cells: Floats,
    labels: list[str],
) -> list[str]:
    """Sentences on the estimates that are on a boundary, with their causes and cures."""
    sentences = []
    for j, part in enumerate(parts):
        names = part.baseline_names + part.coefficient_names
        lost = [name for name in names if name in estimate.limits]
        if not lost:
            continue
        causes, cures = [], []
        _, event_rows = records_of(sample, j)
        levels = levels_without_events(part, sample.parts[j].matrix, event_rows)
        if levels and part.events:
            causes.append(f"there are no events where {' or '.join(levels)}")
        if set(lost) & set(part.coefficient_names):
            cures.append("Merge levels, or use fewer terms in this part.")
        affected = part.baseline.basis @ np.isin(part.baseline_names, lost) > 0
        empty_intervals = _describe_empty_intervals(j, affected, cells, labels)
        if empty_intervals:
            causes += empty_intervals
            cures.append("Use a penalty, a constant baseline or a coarser partition.")
        cause = "; ".join(causes) or "the events are too few for the terms"
        cure = " ".join(cures) or "Use a penalty, or a coarser partition."
        sentences.append(
            f"In {part.title}, {cause}: {_describe_limits(lost, estimate)}. These have no standard "
            f"error; the others' hold. {cure}"
        )
    if parts[2].events < len(parts[2].coefficient_names):
        sentences.append(
            "With fewer joint events than terms, other odds ratios may fit better, and move the "
            "other estimates. Give that part fewer terms, or use local_dependence=False."
        )
    return sentences + [
        f"The constraint {name} binds: the log link reaches a probability of 1. The standard "
        "errors take this as known. The logit link needs no constraint."
        for name in estimate.binding
    ]


def _describe_empty_intervals(
    position: int, affected: Mask, cells: Floats, labels: list[str]
) -> list[str]:
    """What the ``affected`` intervals lack, for the part at this position. Each is named once."""
    # Only the part for death counts those who begin the interval ill.
    at_risk = list(range(6 if position == 1 else 4))
    unexplained = affected.copy()
    causes = []
    for words, columns in {"no one is at risk": at_risk, **_NEEDS[position]}.items():
        empty = unexplained & (cells[:, columns].sum(axis=1) == 0)
        unexplained &= ~empty
        if empty.any():
            causes.append(f"{words} in {_listed([labels[k] for k in np.flatnonzero(empty)])}")
    return causes


def _describe_limits(names: list[str], estimate: Estimate) -> str:
    """The limit of each of these parameters, with those of one limit listed together."""
    by_limit: dict[str, list[str]] = {}
    for name in names:
        by_limit.setdefault(fate(estimate.limits[name]), []).append(name)
    clauses = []
    for limit, alike in by_limit.items():
        subject = f"each of {_listed(alike)}" if len(alike) > 1 else _listed(alike)
        clauses.append(f"{subject} {limit}")
    return "; ".join(clauses)


def describe_thin_table(local: Submodel, cells: Floats) -> str:
    """Why a fit did not converge."""
    fewest = cells[:, :4].sum(axis=0).min()
    size = len(local.baseline_names + local.coefficient_names)
    if fewest >= 5 * size:
        return (
            "Some probabilities run to 0 or 1. Look for small counts in interval_tables(), and try "
            "a larger penalty or fewer terms."
        )
    return (
        f"The rarest outcome of the 2x2 table has {counted(fewest, 'case')} for the {size} "
        "parameters of the odds ratio, which can then run to 0 or infinity. Give that part fewer "
        "terms and baseline={'local': 'constant'}, or use local_dependence=False."
    )


def _listed(items: list[str]) -> str:
    more = f" and {len(items) - 12} more" if len(items) > 12 else ""
    return ", ".join(items[:12]) + more
