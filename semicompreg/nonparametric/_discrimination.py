"""How well predicted risks put weighted subjects in order. A tie in risk counts as a half."""

import numpy as np

from semicompreg._util._types import Floats, Mask


class Ranking:
    """All that does not depend on the weights is sorted once."""

    def __init__(self, risks: Floats, cases: Mask, times: Floats | None) -> None:
        """``times`` are those of the cases' events, where the event can happen only once."""
        self._rank, self._cases = np.unique(risks.round(12), return_inverse=True)[1], cases
        self._levels: list[tuple[np.ndarray, ...]] | None = None
        if times is None:
            return
        # Each pair of cases differs first in one bit of the ranks of their times.
        who, size = np.flatnonzero(cases), int(self._rank.max()) + 1
        order, self._levels = np.unique(times[who], return_inverse=True)[1], []
        for bit in range(int(order.max(initial=0)).bit_length()):
            block, later = (order >> bit + 1) * size, (order >> bit & 1) > 0
            keys = block + self._rank[who]
            by_key = np.argsort(keys[later])
            marks = np.array([block, keys, keys + 1, block + size])[:, ~later]
            places = np.searchsorted(keys[later][by_key], marks)
            self._levels.append((who[~later], who[later][by_key], places))

    def scores(self, weights: Floats) -> tuple[float, float]:
        """The AUC compares cases with the rest. Concordance also compares them with later cases."""
        cases = np.bincount(self._rank, weights * self._cases)
        others = np.bincount(self._rank, weights * ~self._cases)
        right, pairs = cases @ (np.cumsum(others) - others / 2), cases.sum() * others.sum()
        auc = right / pairs
        for earlier, later, marks in self._levels or []:
            running = np.append(0.0, np.cumsum(weights[later]))
            first, below, tied, last = running[marks] @ weights[earlier]
            right, pairs = right + (below + tied) / 2 - first, pairs + last - first
        return auc, np.nan if self._levels is None else right / pairs
