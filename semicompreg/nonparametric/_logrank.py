"""The log-rank test that groups are alike in each transition's hazard."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats
from semicompreg.nonparametric._rank_tests import ComparedGroups, RankTest, share
from semicompreg.nonparametric._risk_sets import RiskSets
from semicompreg.nonparametric._small_strata import lacking_terms
from semicompreg.nonparametric._unseen import while_known


def logrank(compared: ComparedGroups, resetting: Sequence[str]) -> RankTest:
    """With weights, clusters or recurrences, the variance is that of the units' scores."""
    seen = while_known(compared.seen)
    units = seen.units_of_events
    count = len(compared.keys)
    scores, counts = [], {}
    stays = seen.on_clocks(resetting)
    for name, (source, target) in seen.transitions.items():
        in_state = stays.take(stays.source == source)
        rows = in_state.subject
        sets = RiskSets(
            in_state.start,
            in_state.stop,
            in_state.target == target,
            scale=seen.stays.stop.max(),
            strata=compared.stratum[rows],
        )
        member = np.eye(count)[compared.group[rows]]
        weight = units.weights[rows]
        at_risk = np.column_stack([sets.at_risk(weight * column) for column in member.T])
        events = sets.at_events(weight)
        total = at_risk.sum(axis=1)
        means, jumps = at_risk / total[:, None], events / total
        emphasis = compared.weights(_survival_before(jumps, sets))
        at_events = emphasis[sets.slot, None] * (member[sets.event] - means[sets.slot])
        if units.robust:
            residuals = sets.over_spells(means * (emphasis * jumps)[:, None])
            residuals -= member * sets.over_spells(emphasis * jumps)[:, None]
            residuals[sets.event] += at_events
            terms = units.uncorrected().totals(rows) @ residuals
            lacking = lacking_terms(
                residuals,
                stratum=compared.stratum[rows],
                units=units.take(rows),
                sets=sets,
                at_risk=sets.at_risk(units.counts[rows]),
            )
            variance = terms.T @ terms + lacking.T @ lacking
        else:
            spread = emphasis**2 * events * share(total - events, total - 1)
            variance = np.diag(spread @ means) - means.T * spread @ means
        scores.append((weight[sets.event] @ at_events, variance))

        once = np.unique(seen.person[rows] * count + compared.group[rows], return_index=True)[1]
        columns = {
            "subjects": np.round(units.counts[rows[once]] @ member[once]).astype(int),
            "observed": (weight * sets.event) @ member,
            "expected": events @ means,
        }
        index = pd.MultiIndex.from_tuples(compared.keys, names=list(seen.by))
        counts[name] = pd.DataFrame(columns, index)
    test = RankTest(compared.table(scores, pd.Index(list(counts), name="transition"), units))
    test.counts = pd.concat(counts, names=["transition"])
    return test


def _survival_before(jumps: Floats, sets: RiskSets) -> Floats:
    """The Kaplan-Meier curve of all the groups in its stratum, just before each event time."""
    after = pd.Series(1 - jumps).groupby(sets.stratum).cumprod()
    return after.groupby(sets.stratum).shift(fill_value=1.0).to_numpy()
