"""The illness-death process when the healthy can also be lost to the study.

The lost still fall ill and die, so they stay in the four states. Each probability gains a term
that integrates over the time of being lost.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from semicompreg._states import H1, H2
from semicompreg._util._types import Floats
from semicompreg.likelihood._onsets import unit_rule
from semicompreg.models.illness_death._transitions import H4, H5
from semicompreg.prediction._quadrature import ByRows
from semicompreg.prediction.three_states._process import Exposure, Process

#: Up to this many values of the baselines are kept, rather than computed again for more rows.
_KEPT = 2_000_000
#: The size of the arrays, as rows x times x nodes, up to which nodes are taken together.
_CELLS = 1 << 14


class DropoutProcess(Process):
    exits = (H1, H2, H4)

    def _nodes_of_loss(self, times: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Nodes and weights of the integral from the start to each time, one node at a time."""
        start = self.history.start
        breaks = np.concatenate([self.curves[k].hazard.breaks for k in (H1, H2, H4, H5)])
        far = self.reach * 8.0 ** np.arange(1, 14)
        edges = np.union1d([start], np.append(breaks, far).clip(start, times.max(initial=start)))
        for j, (low, high) in enumerate(zip(edges, [*edges[1:], np.inf], strict=True)):
            width = np.clip(times, low, high) - low
            if not width.any():
                continue
            short = j > 0 and high <= self.reach  # between knots, where all is smooth and slow
            nodes, to_end, weights = unit_rule(12) if short else unit_rule(5, 1 / 6)
            least = 1e-60 if low == 0 else 1e-12
            inside = (nodes > least) & (to_end > 1e-12)
            for node, weight in zip(nodes[inside], weights[inside], strict=True):
                yield np.maximum(low + width * node, 1e-300), width * weight

    def _via_loss(self, times: Floats, *, then: int | None, after: Exposure) -> ByRows:
        """The chance of being lost, and then alive and not ill at each time.

        With ``then``, it is the density of a move by that transition at the time. The exposure
        ``after`` must be survived as well.
        """
        start = self.history.start
        staying = [(H1, self.curves[H1].cumulative(start, times)), *after]
        events = 1 if then is None else 2
        # For a few rows, the cost is that of the calls. So as many nodes as fit go in each.
        together = max(_CELLS // (self.rows * max(len(times), 1)), 1)

        def terms() -> Iterator[tuple[ByRows, ByRows]]:
            nodes = self._nodes_of_loss(times)
            while batch := list(islice(nodes, together)):
                lost_at, weight = map(np.concatenate, zip(*batch, strict=True))
                exposure = [(k, self.curves[k].cumulative(start, lost_at)) for k in (H2, H4)]
                exposure += [(H5, self.curves[H5].cumulative(lost_at, np.tile(times, len(batch))))]
                exposure += [(k, np.tile(basis, len(batch))) for k, basis in staying]
                rate = self._total([(H4, self.curves[H4].rate(lost_at) * weight)])
                yield rate, self._log_ratio(exposure, events)

        kept = list(terms()) if 500 * len(times) < _KEPT else None
        last_rate = None if then is None else self._rate(then, times)

        def total(rows: slice) -> Floats:
            size = len(range(self.rows)[rows])
            integral = np.zeros((size, len(times)))
            for rate, log_ratio in terms() if kept is None else kept:
                values = rate(rows) * np.exp(log_ratio(rows))
                integral += values.reshape(size, -1, len(times)).sum(axis=1)
            return integral if last_rate is None else integral * last_rate(rows)

        return total

    def log_staying(self, times: Floats, ill: bool) -> ByRows:
        direct = super().log_staying(times, ill)
        if ill:
            return direct
        lost = self._via_loss(times, then=None, after=[])
        return lambda rows: np.minimum(np.logaddexp(direct(rows), np.log(lost(rows))), 0.0)

    def leaving(self, k: int, times: Floats) -> ByRows:
        direct = super().leaving(k, times)
        lost = self._via_loss(times, then=H1 if k == H1 else H5, after=[])
        return lambda rows: direct(rows) + lost(rows)

    def ill_for(self, onsets: Floats, durations: Floats) -> ByRows:
        direct = super().ill_for(onsets, durations)
        lost = self._via_loss(onsets, then=H1, after=self._ill(onsets, 0.0, durations))
        return lambda rows: direct(rows) + lost(rows)

    def hazard(self, k: int, times: Floats) -> ByRows:
        if k != H5:
            return super().hazard(k, times)
        # h5 is given for someone who is lost at the start.
        exposure = [(j, self.curves[j].cumulative(self.history.start, times)) for j in (H1, H5)]
        return self._marginal(k, self._rate(k, times), exposure, events=1, ill=False)
