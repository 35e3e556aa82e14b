"""How well predicted risks put weighted subjects in order. A tie in risk counts as a half."""

import numpy as np

from semicompreg._util._types import Floats, Mask


class Ranking:
    """The order of some risks, which is found once and then scored under any weights."""

    def __init__(self, risks: Floats, cases: Mask, times: Floats | None) -> None:
        """``times`` are those of the cases' events, where the event can happen only once."""
        self._rank = np.unique(risks.round(12), return_inverse=True)[1]
        self._cases = cases
        self._levels: list[tuple[np.ndarray, ...]] | None = None
        if times is None:
            return
        # Each pair of cases differs first in one bit of the ranks of their times.
        case_rows = np.flatnonzero(cases)
        size = int(self._rank.max()) + 1
        order = np.unique(times[case_rows], return_inverse=True)[1]
        self._levels = []
        for bit in range(int(order.max(initial=0)).bit_length()):
            block = (order >> (bit + 1)) * size
            later = ((order >> bit) & 1) > 0
            keys = block + self._rank[case_rows]
            by_key = np.argsort(keys[later])
            marks = np.array([block, keys, keys + 1, block + size])[:, ~later]
            places = np.searchsorted(keys[later][by_key], marks)
            self._levels.append((case_rows[~later], case_rows[later][by_key], places))

    def scores(self, weights: Floats) -> tuple[float, float]:
        """The AUC compares cases with the rest. Concordance also compares them with later cases."""
        cases = np.bincount(self._rank, weights * self._cases)
        others = np.bincount(self._rank, weights * ~self._cases)
        concordant = cases @ (np.cumsum(others) - others / 2)
        pairs = cases.sum() * others.sum()
        auc = concordant / pairs
        for earlier, later, marks in self._levels or []:
            running = np.append(0.0, np.cumsum(weights[later]))
            first, below, tied, last = running[marks] @ weights[earlier]
            concordant = concordant + (below + tied) / 2 - first
            pairs = pairs + last - first
        return auc, np.nan if self._levels is None else concordant / pairs
