"""Gray's test that groups are alike in the cumulative incidence of each first event."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats
from semicompreg.nonparametric._observed import Observed, Stays
from semicompreg.nonparametric._rank_tests import ComparedGroups, share
from semicompreg.nonparametric._risk_sets import RiskSets
from semicompreg.nonparametric._unseen import while_known


def gray(compared: ComparedGroups) -> pd.DataFrame:
    """The test for each way out of the first state. The strata's scores are added up."""
    seen = while_known(compared.seen)
    seen.require_fixed_groups()
    stays = _first_stays(seen)
    count = len(compared.keys)
    causes = [target for source, target in seen.transitions.values() if source == stays.source[0]]
    scores, variances = np.zeros((len(causes), count)), np.zeros((len(causes), count, count))
    for rows in pd.Series(stays.stop).groupby(compared.stratum[stays.subject]).indices.values():
        in_stratum = stays.take(rows)
        sets = RiskSets(in_stratum.start, in_stratum.stop, in_stratum.target >= 0)
        groups = compared.group[in_stratum.subject]
        members = seen.units.weights[in_stratum.subject] * (groups == np.arange(count)[:, None])
        at_risk = np.column_stack([sets.at_risk(member) for member in members])
        every = np.column_stack([sets.at_events(member) for member in members])
        for j, cause in enumerate(causes):
            of_cause = members * (in_stratum.target == cause)
            if of_cause.any():
                events = np.column_stack([sets.at_events(member) for member in of_cause])
                score, variance = _gray_score(at_risk, events, every, compared.weights)
                scores[j] += score
                variances[j] += variance
    names = pd.Index([seen.states[target] for target in causes], name="state", tupleize_cols=False)
    return compared.table(list(zip(scores, variances, strict=True)), names, seen.units)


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


def _gray_score(
    at_risk: Floats, events: Floats, every: Floats, weights_at: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """Gray's score and its variance. The three arrays are event times x groups."""

    def before(values: Floats, first: float) -> Floats:
        return np.concatenate([np.full_like(values[:1], first), values[:-1]])

    free = np.cumprod(1 - share(every, at_risk), axis=0)
    was_free = before(free, 1.0)
    total = events.sum(axis=1)
    incidence = np.cumsum(was_free * share(events, at_risk), axis=0)
    # Those who would be at risk if no one left by any event, and if only this one removed them.
    followed = share(at_risk, was_free)
    exposed = followed * (1 - before(incidence, 0.0))
    everyone = followed.sum(axis=1)
    common = total / everyone
    pooled_survival = 1 - np.cumsum(common)
    emphasis = weights_at(before(pooled_survival, 1.0))
    expected = total[:, None] * share(exposed, exposed.sum(axis=1, keepdims=True))
    score = emphasis @ (events - expected)

    hazard = share(common, before(pooled_survival, 1.0))
    variance = np.zeros((len(score), len(score)))
    for g, indicator in enumerate(np.eye(len(score))):
        direct = emphasis[:, None] * followed * (indicator - (followed[:, g] / everyone)[:, None])
        steps = direct * hazard[:, None]
        later = steps.sum(axis=0) - np.cumsum(steps, axis=0)
        ratio = share(pooled_survival, free[:, g])
        competing = every[:, g] - events[:, g]
        untied = 1 - share(total - 1, everyone * was_free[:, g] - 1)
        slopes = direct + np.where(free[:, g] > 0, 1 - ratio, 1.0)[:, None] * later
        variance += slopes.T * share(untied * common, followed[:, g]) @ slopes
        untied = 1 - share(competing - 1, at_risk[:, g] - 1)
        variance += later.T * share(untied * competing * ratio**2, followed[:, g] ** 2) @ later
    return score, variance
