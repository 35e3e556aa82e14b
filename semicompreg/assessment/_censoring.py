"""Weights for censoring and late entry that depend on the covariates.

They are the weights of ``Horizons``, within groups that are censored alike and enter alike. The
predicted risk is one of the covariates, since a dependence on it is the one that biases a score.
Every group needs someone who is followed to the time that is scored, so each time has its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Floats, Frame, Ints, Mask
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._censoring_groups import CensoringGroups, bins_of
from semicompreg.nonparametric._horizons import Followed, Horizons
from semicompreg.nonparametric._risk_sets import RiskSets

Censoring = Literal["covariates", "marginal"]

#: With fewer at risk at an early exit, the weights for late entry are unsteady.
FEW = 10
#: The fewest in a group who are followed to the time that is scored.
_FOLLOWED = 3
#: A level of a factor with fewer subjects cannot be a group.
_RARE = 10
_ROUNDING = 1e-12


def read_censoring(censoring: Censoring) -> Censoring:
    check_choice("censoring", censoring, get_args(Censoring))
    return censoring


def as_numbers(exog: Frame, variables: Sequence[str], counts: Floats) -> list[Floats]:
    """The model's variables, with an indicator for each level of a factor."""
    if isinstance(exog, dict):  # a model that was built from arrays has a frame for each part
        columns = [column for frame in exog.values() for _, column in frame.items()]
    else:
        columns = [column for name, column in exog.items() if str(name) in variables]
    numbers = []
    for column in columns:
        if column.dtype.kind in "mM":
            column = (column - column.min()).dt.total_seconds()
        if column.dtype.kind in "biuf":
            numbers.append(column.to_numpy(dtype=float, na_value=np.nan))
            continue
        codes = pd.factorize(column.astype(str), sort=True)[0]
        common = np.flatnonzero(np.bincount(codes + 1, counts)[1:] >= _RARE)
        numbers += [1.0 * (codes == code) for code in common]
        if not isinstance(column.dtype, pd.CategoricalDtype) and len(common) < codes.max():
            numbers.append(pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan))
    return numbers


class Weighting(NamedTuple):
    horizons: Horizons
    #: The share of the cohort whose outcome is unknown, with too few like them still followed.
    unrepresented: float = 0.0


def weighting(
    seen: Followed, units: Units, covariates: Sequence[Floats], times: Floats
) -> Weighting:
    """The weights for these times, within groups that are censored alike.

    The groups are those for the last of the times, and divide any that the user gave.
    """
    bins = bins_of(covariates, units.counts)
    if not len(bins):
        return Weighting(Horizons(seen, times))
    cohort = _Cohort(seen, units, times)
    free = CensoringGroups(cohort.processes(), bins, units.weights, units.counts)
    grouping = replace(free, needs=cohort.needs(), allows=cohort.can_be_weighted)
    stratum = np.zeros(len(seen.entry), dtype=np.intp)
    unrepresented = 0.0
    code = 0
    for given in np.unique(seen.stratum):
        for rows in grouping.groups(np.flatnonzero(seen.stratum == given)):
            stratum[rows] = code
            code += 1
            if cut := free.best_cut(rows):
                unrepresented += cohort.unknown(rows[cut.left]) + cohort.unknown(rows[~cut.left])
    return Weighting(Horizons(replace(seen, stratum=stratum), times), unrepresented)


@dataclass(frozen=True)
class _Cohort:
    seen: Followed
    units: Units
    times: Floats

    @property
    def leaves(self) -> Floats:
        """When each subject leaves the state in which the weights need someone to remain."""
        return self.seen.leaves if self.seen.in_two_steps else self.seen.settles

    @property
    def waiting(self) -> Mask:
        """Who is still followed in their first state at the last of the times."""
        seen, last = self.seen, self.times[-1]
        followed = np.minimum(seen.end, seen.watched) >= last * (1 - _ROUNDING)
        return followed & (seen.entry < last) & (self.leaves > last * (1 + _ROUNDING))

    def exits(self, rows: Ints | slice) -> RiskSets:
        seen, leaves = self.seen, self.leaves[rows]
        left = leaves <= self.times[-1]
        return RiskSets(seen.entry[rows], np.minimum(leaves, seen.watched[rows]), left)

    def processes(self) -> list[RiskSets]:
        """Censoring; any earlier end of watching the first state; and entry, in reversed time."""
        seen, last = self.seen, self.times[-1]

        def censoring(event: Floats, end: Floats) -> RiskSets:
            early = np.isinf(event) & (end < last * (1 - _ROUNDING))
            return RiskSets(seen.entry, np.minimum(np.minimum(event, end), last), early)

        processes = [censoring(seen.settles, seen.end)]
        if (seen.watched < seen.end).any():
            processes.append(censoring(seen.leaves, seen.watched))
        if seen.has_late_entry:
            stop = np.minimum(np.minimum(seen.leaves, seen.watched), last)
            processes.append(RiskSets(2 * last - stop, 2 * last - seen.entry, seen.entry > 0))
        return processes

    def needs(self) -> list[tuple[Mask, int]]:
        """What a group must have: some followed to the end, and some who enter before 2% left."""
        needs = [(self.waiting, _FOLLOWED)]
        if self.seen.has_late_entry:
            sets = self.exits(slice(None))
            weights = self.units.weights
            hazard = np.cumsum(sets.at_events(weights) / sets.at_risk(weights))
            early = min(sets.times[hazard > 0.02].min(initial=np.inf), self.times[0])
            needs.append((self.seen.entry < early, FEW))
        return needs

    def can_be_weighted(self, rows: Ints) -> bool:
        if not self.seen.has_late_entry:
            return True
        horizons = Horizons(self.seen.take(rows), self.times)
        return horizons.fewest_at_risk >= FEW and horizons.is_determined(self.units.weights[rows])

    def unknown(self, rows: Ints) -> float:
        """If too few of these are followed to the end: the cohort's share who would be waiting."""
        if self.units.counts[rows] @ self.waiting[rows] >= _FOLLOWED:
            return 0.0
        sets = self.exits(rows)
        weights = self.units.weights[rows]
        remaining = np.prod(1 - np.minimum(sets.at_events(weights) / sets.at_risk(weights), 1))
        return float(remaining * weights.sum() / self.units.weights.sum())
