"""What a life table expects of those who are under observation at some time, and what they lose."""

from collections.abc import Iterator

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.nonparametric._risk_sets import RiskSets
from semicompreg.nonparametric.relative._cohort import FollowedRows

#: The values and their errors, each as times x quantities.
Curves = tuple[Floats, Floats]


def ederer_survival(cohort: FollowedRows, start: float, times: Floats) -> Curves:
    """The mean of the table's survival over those who are there at the start (Ederer I)."""
    first = cohort.take(np.flatnonzero(cohort.entry == start))
    share = first.weights / first.weights.sum()
    totals = first.units.totals(first.row) / first.weights.sum()
    at_start = first.rates.since_birth(start)
    values, errors = np.empty((2, len(times), 1))
    for j, time in enumerate(times):
        survival = np.exp(at_start - first.rates.since_birth(time))
        values[j] = share @ survival
        errors[j] = np.linalg.norm(totals @ (survival - values[j]))
    return values, errors


def lost_years(cohort: FollowedRows, start: float, times: Floats) -> Curves:
    """Up to each of the increasing times: the years expected, those lived, and those lost."""
    is_first = cohort.entry == start
    weights = cohort.weights
    size = weights @ is_first
    totals = cohort.units.totals(cohort.row)
    values, errors = np.empty((2, len(times), 3))
    by_table = _expected_times(cohort, start, times)
    for j, (lived, of_lived) in enumerate(_restricted_means(cohort, start, times)):
        each = next(by_table)
        expected = (weights * is_first) @ each / size
        of_expected = is_first * (each - expected) / size
        values[j] = expected, lived, expected - lived
        influences = np.column_stack([of_expected, of_lived, of_expected - of_lived])
        errors[j] = np.linalg.norm(totals @ influences, axis=0)
        if np.isnan(lived):
            errors[j, 1:] = np.nan
    return values * cohort.rates.unit, errors * cohort.rates.unit


def _expected_times(cohort: FollowedRows, start: float, times: Floats) -> Iterator[Floats]:
    """Each row's area under the table's survival, from the start to each time."""
    at_start = cohort.rates.since_birth(start)
    area, before = np.zeros((2, len(at_start)))
    previous = start
    for node in cohort.nodes(start, times):
        after = cohort.rates.since_birth(node) - at_start
        rise = np.maximum(after - before, 1e-300)
        area = area - (node - previous) * np.exp(-before) * (np.expm1(-rise) / rise)
        before, previous = after, node
        if node in times:
            yield area


def _restricted_means(
    cohort: FollowedRows, start: float, times: Floats
) -> Iterator[tuple[float, Floats]]:
    """The area under the Kaplan-Meier curve up to each time, and each row's influence on it."""
    risks = RiskSets(cohort.entry, cohort.exit, cohort.dead)
    at_risk, deaths = risks.at_risk(cohort.weights), risks.at_events(cohort.weights)
    hazard = np.minimum(deaths / at_risk, 1.0)
    survival = np.cumprod(np.append(1.0, 1 - hazard))
    is_left = hazard < 1 - 1e-12
    per_survivor = np.divide(1, at_risk - deaths, out=np.zeros(len(hazard)), where=is_left)
    edges = np.concatenate([[start], risks.times, [np.inf]])
    for time in times:
        pieces = survival * np.diff(np.minimum(edges, time))
        effect = np.cumsum(pieces[::-1])[-2::-1] * per_survivor
        influence = risks.over_spells(effect * hazard)
        influence[cohort.dead] -= effect[risks.slot]
        is_known = time <= cohort.exit[-1] or not is_left.all()
        yield (pieces.sum() if is_known else np.nan), influence
