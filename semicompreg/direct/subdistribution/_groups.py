"""The groups within which the chance of being followed is estimated, and whether it can be."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Ints
from semicompreg.direct.subdistribution._risk_sets import CompetingRows
from semicompreg.nonparametric._censoring_groups import CensoringGroups, bins_of
from semicompreg.nonparametric._occupation import warn_if_thin
from semicompreg.nonparametric._risk_sets import RiskSets

#: A stratum of fewer subjects shares the estimate of the other small ones.
_SMALL_STRATUM = 30
#: Each pass costs a running sum for each group, so a stratum is cut in two at most so often.
_DEEPEST = 4
#: A new group needs so many who enter before this share of the cohort has left.
_EARLY_ENTRANTS, _EARLY = 3, 0.05
#: It is refused that some kind of subject is first seen only when this share has left.
_UNSEEN = 0.2


class LeavingWords(NamedTuple):
    """How the refusals say that someone leaves or that many have left, and what is estimated."""

    leaves: str
    left: str
    quantity: str


def censoring_groups(
    rows: CompetingRows,
    weights: Floats,
    counts: Floats,
    covariates: Sequence[Floats],
    *,
    last: float,
    words: LeavingWords,
) -> Ints:
    """The ``rows``' own groups, divided by stratum and by any covariates that the data call for.

    Censoring matters only before the ``last`` event.
    """
    is_large = np.bincount(rows.stratum, counts)[rows.stratum] >= _SMALL_STRATUM
    by_stratum = np.where(is_large, rows.stratum + 1, 0)
    group = pd.factorize(rows.group * (by_stratum.max() + 1) + by_stratum, sort=True)[0]
    if not rows.has_competing.any():  # so no one has a weight
        return np.zeros(len(group), dtype=np.intp)
    members = list(pd.Series(group).groupby(group).indices.values())
    late = _LateEntry(rows, weights, counts, words) if np.ptp(rows.entry) else None
    if len(bins := bins_of(covariates, counts)):
        censoring = RiskSets(rows.entry, rows.exit, ~rows.leaves & (rows.exit < last))
        tree = CensoringGroups([censoring], bins, weights, counts, deepest=_DEEPEST)
        if late is None:
            members = [part for given in members for part in tree.groups(given)]
        else:
            members = late.divided(tree, members)
    for code, part in enumerate(members):
        group[part] = code
    if late is not None:
        late.check(members)
    return group


class _LateEntry:
    """A late entrant's competing event stands for those of people who left before they could enter.

    So every group must be watched from about the start, and never empty while more are to come.
    """

    def __init__(
        self, rows: CompetingRows, weights: Floats, counts: Floats, words: LeavingWords
    ) -> None:
        self._words = words
        self._rows, self._weights, self._counts = rows, weights, counts
        sets = RiskSets(rows.entry, rows.exit, rows.leaves)
        self._times = np.append(sets.times, np.inf)
        # By Nelson and Aalen's estimate, on which a lone early event has less hold.
        self._gone = -np.expm1(-np.cumsum(sets.at_events(weights) / sets.at_risk(weights)))

    def _time_by_which(self, share: float) -> float:
        return float(self._times[np.searchsorted(self._gone, share)])

    def _last_emptied(self, members: Ints) -> float | None:
        """The last time at which all of them who are followed leave, while more are to enter."""
        rows = self._rows.take(members)
        sets = RiskSets(rows.entry, rows.exit, rows.leaves)
        ones = np.ones(len(members))
        is_emptied = sets.at_risk(ones) == sets.at_events(ones)
        emptied = sets.times[is_emptied & (sets.times <= rows.entry.max())]
        return float(emptied[-1]) if len(emptied) else None

    def divided(self, tree: CensoringGroups, members: list[Ints]) -> list[Ints]:
        rows = self._rows
        end = rows.exit.max()
        entering = RiskSets(
            2 * end - rows.exit, 2 * end - rows.entry, rows.entry > rows.entry.min()
        )
        free = replace(tree, processes=[*tree.processes, entering])
        careful = replace(
            free,
            needs=[(rows.entry < self._time_by_which(_EARLY), _EARLY_ENTRANTS)],
            allows=lambda part: self._last_emptied(part) is None,
        )
        members = [part for given in members for part in careful.groups(given)]
        for part in members:
            if cut := free.best_cut(part):
                self._refuse_unseen([part[cut.left], part[~cut.left]])
        return members

    def _refuse_unseen(self, members: list[Ints]) -> None:
        first = max(self._rows.entry[part].min() for part in members)
        if first > self._time_by_which(_UNSEEN):
            raise DataError(
                f"Subjects with some values of the covariates are first seen at {first:g}, by "
                f"when many of the others have {self._words.left}. Their {self._words.quantity} "
                f"from {self._rows.entry.min():g} has no estimate. Give start={first:g} or later, "
                "or use a model of the hazards."
            )

    def check(self, members: list[Ints]) -> None:
        for part in members:
            if (time := self._last_emptied(part)) is not None:
                raise DataError(
                    f"Everyone who is followed at {time:g} {self._words.leaves} then, before "
                    "others have entered, so there are no weights for late entry. Give a start= "
                    "beyond that."
                )
        self._refuse_unseen(members)
        rows = self._rows
        warn_if_thin(RiskSets(rows.entry, rows.exit, rows.leaves), self._counts)
