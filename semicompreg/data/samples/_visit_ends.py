"""Noticing that deaths were recorded for longer than survival was.

A register gives the date of every death, but a survivor's rows may end at their last visit. The
time after it then counts only for those who die in it, which makes every death rate too high.
It shows as deaths that come longer after a visit than the survivors' next rows do.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from semicompreg._util._types import Floats, Mask
from semicompreg.data.responses._panel import VisitRows

#: A gap is long if this share of the gaps that end in a visit are no longer.
_USUAL = 0.95
#: An excess counts if its p-value is below this, and it is more than this share of all the entries.
_PVALUE = 1e-4
_SHARE = 0.05
#: After the last visit of all, it takes more than this many entries, and visits that were due.
_FEW = 10
_VISITS_DUE = 5


class LateEntries(NamedTuple):
    """The exact entries, such as deaths, that come after a long gap."""

    #: Of each pair of visits, whether it ends in one.
    pairs: Mask
    #: The gap beyond which they come.
    gap: float
    #: How many the survivors' own long gaps would explain.
    expected: float
    #: The number of exact entries after any gap.
    total: int

    def exceed(self, ratio: float) -> bool:
        """Whether they are clearly over this many times those expected, and enough to matter."""
        observed = self.pairs.sum()
        # One more is allowed for, since a rare long gap may have no survivor to show it.
        pvalue = stats.poisson.sf(observed - 1, ratio * self.expected + 1)
        return bool(pvalue < _PVALUE and observed - self.expected > _SHARE * self.total)


def late_entries(pairs: VisitRows) -> LateEntries:
    """The exact entries among these pairs of visits that come after a long gap."""
    gaps = (pairs.exit - pairs.entry)[~pairs.enters]
    gap = float(np.quantile(gaps, _USUAL)) if len(gaps) else 0.0
    long_from = pairs.entry + gap * (1 + 1e-6)
    is_long = pairs.exit > long_from
    expected = 0.0
    for code in np.unique(pairs.source[is_long]):
        rows = pairs.source == code
        survived = rows & is_long & ~pairs.enters
        times, hazard = _nelson_aalen(pairs.take(rows))
        first, last = (
            hazard[np.searchsorted(times, ends[survived], side="right")]
            for ends in (long_from, pairs.exit)
        )
        # For each who survived a stretch with cumulative hazard H, exp(H) - 1 others did not.
        expected += np.expm1(last - first).sum()
    return LateEntries(is_long & pairs.enters, gap, expected, total=int(pairs.enters.sum()))


def entries_after_all_visits(pairs: VisitRows) -> Mask:
    """The exact entries that are later than every visit, if chance cannot explain them.

    It could if so little time at risk is left by then that hardly a visit would fall in it.
    """
    is_visit = ~pairs.enters
    last_visit = pairs.exit[is_visit].max(initial=0.0)
    beyond = pairs.exit > last_visit * (1 + 1e-6)
    time_beyond = np.sum((pairs.exit - np.maximum(pairs.entry, last_visit))[beyond])
    time_before = np.sum(pairs.exit - pairs.entry) - time_beyond
    visits_were_due = is_visit.sum() * time_beyond > _VISITS_DUE * time_before
    return beyond & (visits_were_due and beyond.sum() > max(_SHARE * pairs.enters.sum(), _FEW))


def _nelson_aalen(pairs: VisitRows) -> tuple[Floats, Floats]:
    """The times of the exact entries, and their cumulative hazard before each and after all."""
    times, counts = np.unique(pairs.exit[pairs.enters], return_counts=True)
    entered, left = (np.searchsorted(np.sort(ends), times) for ends in (pairs.entry, pairs.exit))
    return times, np.append(0.0, np.cumsum(counts / np.maximum(entered - left, counts)))
