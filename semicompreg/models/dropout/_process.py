"""The illness-death process when the healthy can also be lost to the study.

The lost still fall ill and die, so they stay in the four states. Each probability gains a term
that integrates over the time of being lost.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.likelihood._onsets import unit_rule
from semicompreg.models.illness_death._process import Exposure, Process
from semicompreg.prediction._quadrature import ByRows

#: Up to this many values of the baselines are kept, rather than computed again for more rows.
_KEPT = 2_000_000
_CELLS = 1 << 14


class DropoutProcess(Process):
    exits = (0, 1, 3)

    def _losses(self, times: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Nodes and weights of the integral from the start to each time, one node at a time."""
        start = self.history.start
        breaks = np.concatenate([self.curves[k].hazard.breaks for k in (0, 1, 3, 4)])
        far = self.reach * 8.0 ** np.arange(1, 14)
        edges = np.union1d([start], np.append(breaks, far).clip(start, times.max(initial=start)))
        for j, (low, high) in enumerate(zip(edges, [*edges[1:], np.inf], strict=True)):
            width = np.clip(times, low, high) - low
            short = j > 0 and high <= self.reach  # between knots, where all is smooth and slow
            x, rest, weights = unit_rule(12) if short else unit_rule(5, 1 / 6)
            inside = (x > (1e-60 if low == 0 else 1e-12)) & (rest > 1e-12)
            for k in np.flatnonzero(inside & width.any()):
                yield np.maximum(low + width * x[k], 1e-300), width * weights[k]

    def _via_loss(self, times: Floats, then: int | None, after: Exposure) -> ByRows:
        """Lost first, not ill until each time, and then through transition ``then``, if any."""
        start = self.history.start
        staying = [(0, self.curves[0].cumulative(start, times)), *after]
        # For a few rows, the cost is that of the calls. So as many nodes as fit go in each.
        together = max(_CELLS // (self.rows * max(len(times), 1)), 1)

        def terms() -> Iterator[tuple[ByRows, ByRows]]:
            nodes = self._losses(times)
            while batch := list(islice(nodes, together)):
                lost, weight = map(np.concatenate, zip(*batch, strict=True))
                exposure = [(k, self.curves[k].cumulative(start, lost)) for k in (1, 3)]
                exposure += [(4, self.curves[4].cumulative(lost, np.tile(times, len(batch))))]
                exposure += [(k, np.tile(basis, len(batch))) for k, basis in staying]
                rate = self._total([(3, self.curves[3].rate(lost) * weight)])
                yield rate, self._log_ratio(exposure, 1 if then is None else 2)

        kept = list(terms()) if 500 * len(times) < _KEPT else None
        last = None if then is None else self._rate(then, times)

        def total(rows: slice) -> Floats:
            out = np.zeros((len(range(self.rows)[rows]), len(times)))
            for rate, log_ratio in terms() if kept is None else kept:
                values = rate(rows) * np.exp(log_ratio(rows))
                out += values.reshape(len(out), -1, len(times)).sum(axis=1)
            return out if last is None else out * last(rows)

        return total

    def log_staying(self, times: Floats, ill: bool) -> ByRows:
        direct = super().log_staying(times, ill)
        if ill:
            return direct
        lost = self._via_loss(times, None, [])
        return lambda rows: np.minimum(np.logaddexp(direct(rows), np.log(lost(rows))), 0.0)

    def leaving(self, k: int, times: Floats) -> ByRows:
        direct, lost = super().leaving(k, times), self._via_loss(times, 4 if k else 0, [])
        return lambda rows: direct(rows) + lost(rows)

    def ill_for(self, onsets: Floats, durations: Floats) -> ByRows:
        direct = super().ill_for(onsets, durations)
        lost = self._via_loss(onsets, 0, self._ill(onsets, 0.0, durations))
        return lambda rows: direct(rows) + lost(rows)

    def hazard(self, k: int, times: Floats) -> ByRows:
        if k < 4:
            return super().hazard(k, times)
        # Of someone who is lost at the start.
        exposure = [(j, self.curves[j].cumulative(self.history.start, times)) for j in (0, 4)]
        return self._marginal(k, self._rate(k, times), exposure, 1, ill=False)
