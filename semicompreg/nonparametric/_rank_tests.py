"""Tests that groups are alike: in each transition's hazard, or in each cumulative incidence."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from semicompreg._util._types import Floats, Ints
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._observed import Observed, Stays, check_several, groups_of
from semicompreg.nonparametric._risk_sets import RiskSets
from semicompreg.nonparametric._unseen import while_known


def _group_of_row(seen: Observed) -> tuple[Ints, int]:
    """The number of each row's group, and how many groups there are."""
    for name in seen.by:
        if name.startswith(("strata(", "offset(")):
            raise ValueError(
                f"{name} does not go with this test, which compares every combination of the "
                "variables on the right. For an adjusted comparison, fit a model with Cox "
                "baselines."
            )
    rows = np.array([rows for _, rows in groups_of(seen.by)])
    check_several(len(rows))
    return rows.argmax(axis=0), len(rows)


def _table(scores: Iterable[tuple[Floats, Floats]], index: pd.Index, units: Units) -> pd.DataFrame:
    """The test of each score and its variance. A group never at risk adds no ``df``."""
    rows = []
    pvalue = units.score_pvalue if units.jackknife else stats.chi2.sf
    for score, variance in scores:
        values, axes = np.linalg.eigh(variance)
        used = values > 1e-10 * max(values.max(), 1e-8)
        statistic = np.sum((score @ axes[:, used]) ** 2 / values[used]) if used.any() else np.nan
        rows.append((statistic, int(used.sum()), pvalue(statistic, max(used.sum(), 1))))
    return pd.DataFrame(rows, index, ["statistic", "df", "pvalue"])


def _share(part: Floats, whole: Floats) -> Floats:
    """The quotient, or 0 where the whole is not positive."""
    return part / np.where(whole > 0, whole, np.inf)


def logrank(seen: Observed, resetting: Sequence[str]) -> pd.DataFrame:
    """Each transition's log-rank test.

    With weights, clusters or recurrences, the variance is that of the units' scores.
    """
    seen = while_known(seen)
    group, count = _group_of_row(seen)
    units = seen.units_of_events
    scores = {}
    stays = seen.on_clocks(resetting)
    for name, (source, target) in seen.transitions.items():
        in_state = stays.take(stays.source == source)
        sets = RiskSets(
            in_state.start, in_state.stop, in_state.target == target, seen.stays.stop.max()
        )
        member = np.eye(count)[group[in_state.subject]]
        weight = units.weights[in_state.subject]
        at_risk = np.column_stack([sets.at_risk(weight * column) for column in member.T])
        events = sets.at_events(weight)
        total = at_risk.sum(axis=1)
        means = at_risk / total[:, None]
        score = (weight * sets.event) @ member - events @ means
        if units.robust:
            jumps = events / total
            residuals = sets.over_spells(means * jumps[:, None])
            residuals -= member * sets.over_spells(jumps)[:, None]
            residuals[sets.event] += member[sets.event] - means[sets.slot]
            terms = units.uncorrected().totals(in_state.subject) @ residuals
            scores[name] = score, terms.T @ terms
        else:
            spread = events * _share(total - events, total - 1)
            scores[name] = score, np.diag(spread @ means) - means.T * spread @ means
    return _table(scores.values(), pd.Index(list(scores), name="transition"), units)


def gray(seen: Observed) -> pd.DataFrame:
    """Gray's test for each way out of the state in which everyone begins."""
    seen = while_known(seen)
    seen.require_fixed_groups()
    group, count = _group_of_row(seen)
    stays = _first_stays(seen)
    weight = seen.units.weights[stays.subject]
    sets = RiskSets(stays.start, stays.stop, stays.target >= 0)
    members = [weight * (group[stays.subject] == g) for g in range(count)]

    def events(marked: Floats) -> Floats:
        return np.column_stack([sets.at_events(member * marked) for member in members])

    at_risk = np.column_stack([sets.at_risk(member) for member in members])
    every = events(sets.event)
    causes = [target for source, target in seen.transitions.values() if source == stays.source[0]]
    scores = [_gray_score(at_risk, events(stays.target == target), every) for target in causes]
    names = pd.Index([seen.states[target] for target in causes], name="state", tupleize_cols=False)
    return _table(scores, names, seen.units)


def _first_stays(seen: Observed) -> Stays:
    """Each subject's stays up to their first move. It refuses data that the test cannot take."""
    stays, person = seen.stays, seen.person[seen.stays.subject]
    if seen.units.robust:
        raise ValueError(
            "Gray's test does not allow for weights= or cluster=. Use compare_groups() for the "
            "risks at given times, or logrank_test() for the hazards."
        )
    order = np.lexsort((stays.start, person))
    opening = order[np.diff(person[order], prepend=-1) > 0]
    if stays.start[opening].any() or np.ptp(stays.source[opening]):
        raise ValueError(
            "Gray's test needs everyone to be followed from time 0, and from one state. With late "
            "entry, use compare_groups() or logrank_test()."
        )
    first_move = np.full(person.max() + 1, np.inf)
    np.minimum.at(first_move, person[stays.target >= 0], stays.stop[stays.target >= 0])
    return stays.take(stays.stop <= first_move[person])


def _gray_score(at_risk: Floats, events: Floats, every: Floats) -> tuple[Floats, Floats]:
    """Gray's score with equal weights, and its variance. All are event times x groups."""

    def before(values: Floats, first: float) -> Floats:
        return np.concatenate([np.full_like(values[:1], first), values[:-1]])

    free = np.cumprod(1 - _share(every, at_risk), axis=0)
    was_free = before(free, 1.0)
    total = events.sum(axis=1)
    incidence = np.cumsum(was_free * _share(events, at_risk), axis=0)
    # Those who would be at risk if no one left by any event, and if only this one removed them.
    followed = _share(at_risk, was_free)
    exposed = followed * (1 - before(incidence, 0.0))
    everyone = followed.sum(axis=1)
    score = events.sum(axis=0) - total @ _share(exposed, exposed.sum(axis=1, keepdims=True))

    common = total / everyone
    pooled_survival = 1 - np.cumsum(common)
    hazard = _share(common, before(pooled_survival, 1.0))
    variance = np.zeros((len(score), len(score)))
    for g, indicator in enumerate(np.eye(len(score))):
        direct = followed * (indicator - (followed[:, g] / everyone)[:, None])
        steps = direct * hazard[:, None]
        later = steps.sum(axis=0) - np.cumsum(steps, axis=0)
        ratio = _share(pooled_survival, free[:, g])
        competing = every[:, g] - events[:, g]
        untied = 1 - _share(total - 1, everyone * was_free[:, g] - 1)
        slopes = direct + np.where(free[:, g] > 0, 1 - ratio, 1.0)[:, None] * later
        variance += slopes.T * _share(untied * common, followed[:, g]) @ slopes
        untied = 1 - _share(competing - 1, at_risk[:, g] - 1)
        variance += later.T * _share(untied * competing * ratio**2, followed[:, g] ** 2) @ later
    return score[:-1], variance[:-1, :-1]
