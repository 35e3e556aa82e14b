"""The win ratio, the net benefit and the win odds, with errors from each subject's influence."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from semicompreg._util._exceptions import DataError, DataWarning, warn
from semicompreg._util._reference import Reference
from semicompreg._util._times import just_after
from semicompreg._util._types import Floats, Ints
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._group_contrasts import welch_reference
from semicompreg.nonparametric._occupation import is_one_cluster
from semicompreg.nonparametric.recurrent._pair_counts import PairCounts, RankedOutcomes
from semicompreg.reporting._notebook import as_html

#: With fewer than this in an arm, a stratum's own scatter says little, and it counts as one unit.
_SMALL_ARM = 10


class WinRatio(pd.DataFrame):
    """A DataFrame of the win ratio, the net benefit and the win odds. A part of it is a plain one.

    Attributes
    ----------
    levels : DataFrame
        The shares of all pairs that are ``wins`` and ``losses`` at each level, and their sum
        ``decided``. The last row has the totals, so the rest of the pairs are ties.
    notes : list of str
        What was compared with what.
    """

    _metadata = ["levels", "notes"]  # noqa: RUF012
    levels: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        notes = "\n".join(self.notes)
        return f"{pd.DataFrame(self)!r}\n\n{self.levels.round(4)!r}\n\n{notes}"

    def _repr_html_(self) -> str:
        levels = as_html("Shares of the pairs", self.levels, self.notes)
        return as_html("Win ratio", pd.DataFrame(self)) + levels


def up_to(outcomes: RankedOutcomes, horizon: float) -> RankedOutcomes:
    """The outcomes with everyone who is followed beyond the horizon censored at it."""
    is_beyond = outcomes.end > just_after(horizon)
    is_seen = outcomes.times <= just_after(horizon)
    return replace(
        outcomes,
        end=np.where(is_beyond, horizon, outcomes.end),
        dead=outcomes.dead & ~is_beyond,
        who=outcomes.who[is_seen],
        times=outcomes.times[is_seen],
    )


class ArmComparison(NamedTuple):
    table: pd.DataFrame
    levels: pd.DataFrame
    #: The subjects in a stratum that has no one of the other arm.
    unmatched: float


def compare_arms(
    pairs: PairCounts,
    arms: tuple[Ints, Ints],
    stratum: Ints,
    units: Units,
    *,
    levels: Sequence[Hashable],
    alpha: float,
) -> ArmComparison:
    """The first arm against the second. A pair counts for one over the size of its stratum."""
    weights, count = units.weights, int(stratum.max()) + 1
    sizes = np.array([np.bincount(stratum[arm], weights[arm], count) for arm in arms])
    is_matched = (sizes[0] > 0) & (sizes[1] > 0)
    if not is_matched.any():
        raise DataError("No stratum has subjects of both arms, so there is no pair to compare.")
    unmatched = sum(units.counts[arm] @ ~is_matched[stratum[arm]] for arm in arms)
    treated, control = (arm[is_matched[stratum[arm]]] for arm in arms)
    arms = treated, control
    per_pair = np.divide(1, sizes.sum(axis=0), out=np.zeros(count), where=is_matched)

    # Both are from the side of the first arm.
    by_level = pairs.of(treated, control, weights), pairs.of(control, treated, weights)[::-1]
    all_pairs = per_pair @ sizes.prod(axis=0)
    shares = by_level[0] @ (weights[treated] * per_pair[stratum[treated]]) / all_pairs
    won, lost = shares.sum(axis=1)

    # For each subject, the wins, the losses and all the pairs that they are in.
    met = [
        np.vstack([part.sum(axis=1), other[stratum[arm]]])
        for part, arm, other in zip(by_level, arms, sizes[::-1], strict=True)
    ]
    totals = np.array([np.bincount(stratum[treated], weights[treated] * m, count) for m in met[0]])
    net = won - lost
    with np.errstate(all="ignore"):
        # The slopes in those three of the log win ratio, and of the net benefit.
        slopes = np.array([[1 / won, -1 / lost, 0], [1, -1, -net]]) / all_pairs
        influences = [
            slopes @ ((own - (totals * per_pair)[:, stratum[arm]]) * per_pair[stratum[arm]])
            for own, arm in zip(met, arms, strict=True)
        ]
    errors, reference = _errors(influences, arms, _with_small_strata(units, arms, stratum))
    if not (won and lost):
        warn(
            "An arm wins no pair, so the win ratio has no interval. It needs more events.",
            DataWarning,
        )
    by_name = pd.DataFrame(shares.T, list(levels), ["wins", "losses"]).rename_axis("level")
    by_name.loc["total"] = won, lost
    by_name["decided"] = by_name.wins + by_name.losses
    return ArmComparison(_table(won, lost, errors, reference, alpha), by_name, float(unmatched))


def _with_small_strata(units: Units, arms: tuple[Ints, Ints], stratum: Ints) -> Units:
    """The units, joined wherever they share a small stratum, such as a matched pair."""
    count = int(stratum.max()) + 1
    heads = np.array([np.bincount(stratum[arm], units.counts[arm], count) for arm in arms])
    used = np.concatenate(arms)
    joining = used[(heads.min(axis=0) < _SMALL_ARM)[stratum[used]]]
    if not len(joining) or np.count_nonzero(heads[0]) == 1:
        return units
    size = int(units.unit.max()) + 1
    places = units.unit[joining], size + stratum[joining]
    links = sparse.csr_array((np.ones(len(joining)), places), (size + count, size + count))
    unit = connected_components(links, directed=False)[1][units.unit]
    copies = np.where(np.isin(unit, unit[joining]), 1.0, units.copies)
    _, firsts = np.unique(unit[used], return_index=True)
    independent = int(copies[used][firsts].sum())
    # Each unit has both arms, so the correction for few of them is one factor.
    return units._replace(
        unit=unit,
        copies=copies,
        correction=independent / (independent - 1) if independent > 1 else np.nan,
        reference=Reference(max(independent - 1, 1)),
        jackknife=False,
        corrects_groups=False,
    )


def _errors(
    influences: Sequence[Floats], arms: tuple[Ints, Ints], units: Units
) -> tuple[Floats, Reference]:
    """The errors of the log win ratio and of the net benefit, and what they are referred to."""
    terms = [units.totals(arm) @ part.T for arm, part in zip(arms, influences, strict=True)]
    errors = np.sqrt(np.sum((terms[0] + terms[1]) ** 2, axis=0))
    if not units.corrects_groups:
        return errors, units.reference
    if any(is_one_cluster(units, arm) for arm in arms):
        return errors * np.nan, units.reference
    own, base = (units.among(arm).reference for arm in arms)
    variances = [np.sum(part[:, 1] ** 2) for part in terms]
    return errors, welch_reference(units.reference, own, base, *variances)


def _table(
    won: float, lost: float, errors: Floats, reference: Reference, alpha: float
) -> pd.DataFrame:
    net = np.float64(won - lost)
    with np.errstate(all="ignore"):
        of_odds = 2 * errors[1] / (1 - net**2)
        logs = np.log([np.float64(won) / lost, (1 + net) / (1 - net)])
        spreads = np.array([errors[0], of_odds])
        spreads[~(spreads > 0)] = np.nan
        margins = reference.critical(alpha) * spreads
        ratio, odds = np.column_stack([logs, logs - margins, logs + margins])
        pvalues = reference.pvalue(logs / spreads)
        # The net benefit is a function of the win odds, so the two share their interval and test.
        rows = {
            "win_ratio": [*np.exp(ratio), spreads[0], pvalues[0]],
            "net_benefit": [net, *np.tanh(odds[1:] / 2), errors[1], pvalues[1]],
            "win_odds": [*np.exp(odds), spreads[1], pvalues[1]],
        }
    columns = ["estimate", "ci_lower", "ci_upper", "se", "pvalue"]
    table = pd.DataFrame(list(rows.values()), list(rows), columns).rename_axis("quantity")
    return table[["estimate", "se", "ci_lower", "ci_upper", "pvalue"]]
