"""Fitting each part's baseline and design to the person-intervals at risk."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._plain import label
from semicompreg._util._types import Floats, Ints
from semicompreg.data.formula._rank import Moments, describe_dependence, whiten_unpenalised
from semicompreg.data.formula._usual import usual_values
from semicompreg.models.longitudinal._sample import IntervalSample
from semicompreg.models.longitudinal.likelihood._links import LINKS
from semicompreg.models.longitudinal.likelihood._submodel import ROUTES, Submodel
from semicompreg.models.longitudinal.likelihood._trends import Trend


def records_of(sample: IntervalSample, which: int) -> tuple[Floats, Ints]:
    """How many subjects each row of one part's design puts at risk; and the rows with its event."""
    rows = sample.intervals.counted
    record = rows.design_rows(len(sample.parts[0].matrix))
    events = (rows.illness, rows.death, rows.illness & rows.death)[which]
    # The ill are at risk only of death.
    used = slice(None) if which == 1 else ~rows.ill
    counts = np.zeros(len(sample.parts[which].matrix))
    counts[record[used]] = sample.counts[rows.subject[used]]
    return counts, record[events]


def place(
    sample: IntervalSample, cells: Floats, trends: list[Trend], links: list[str]
) -> list[Submodel]:
    """The three parts, with whitened designs and with starting values from the table of cells."""
    healthy = cells[:, :4].sum(axis=1)
    events = [cells[:, [1, 3]].sum(axis=1), cells[:, [2, 3, 5]].sum(axis=1), cells[:, 3]]
    at_risk = [healthy, cells.sum(axis=1), healthy]
    for (name, route), by_interval in zip(ROUTES.items(), events[:2], strict=False):
        if not by_interval.any():
            raise DataError(
                f"{name} ({route}) has no events in the intervals that count. Check how the events "
                "are coded, and that the partition is in the unit of the times."
            )
    if not cells[:, 4:].any():
        raise DataError(
            "No one is ill at the start of an interval, so the effect of illness on death cannot "
            "be estimated. Use a finer partition."
        )
    neither, illness, death, both = cells[:, :4].T
    share = 1 / np.maximum(healthy, 1)
    odds = ((neither * both) @ share + 1) / ((illness * death) @ share + 1)  # Mantel and Haenszel's
    parts = []
    for j, (name, route) in enumerate(ROUTES.items()):
        design, frame, matrix = sample.parts[j]
        trend = trends[j]
        subjects, _ = records_of(sample, j)
        whitening = whiten_unpenalised(
            Moments.of(matrix, subjects > 0, subjects), design.smooth_terms
        )
        names = [f"{name}.{column}" for column in design.names]
        problem = describe_dependence(whitening, names, np.ones(len(names), dtype=bool))
        if problem:
            raise DataError(
                f"{problem} in the person-intervals at risk of {name} ({route}). Remove the term "
                "from that part of the formula."
            )
        if name == "local":
            start = np.full(len(trend.names), np.log(odds))
        else:
            probability = (events[j] @ trend.basis + 0.5) / (at_risk[j] @ trend.basis + 1)
            start = LINKS[links[j]].of_probability(probability)
        levels = {level for factor in design.levels.values() for level in factor}
        typical = {variable: _typical(column, levels) for variable, column in frame.items()}
        parts.append(
            Submodel(
                name=name,
                route=route,
                link_name=links[j],
                baseline=trend,
                design=design,
                whitening=whitening,
                events=float(events[j].sum()),
                at_risk=float(at_risk[j].sum()),
                start=start,
                typical=typical,
            )
        )
    return parts


def _typical(column: pd.Series, levels: Collection[Hashable]) -> Hashable:
    """A value that the design can code. A measurement's is rounded, so that it is no one's own."""
    known = column.dropna().iloc[:1000]
    if not len(known):
        return None
    common = label(known.value_counts().index[0])
    if common in levels or getattr(known.dtype, "kind", "") not in ("i", "f"):
        return common
    return usual_values(known, None, None).centre
