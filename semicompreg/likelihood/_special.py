"""Baselines that differ between rows, by their strata or by effects that change with time."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from semicompreg._util._types import Derivatives, Evaluator, Floats, Ints
from semicompreg.hazards._base import Hazard, Window
from semicompreg.hazards._log_grid import LogGrid
from semicompreg.hazards._timing import Patterns, Timing
from semicompreg.likelihood._intensity import RowBaseline

#: The log hazard is capped, so that nodes which no span reaches stay finite.
_LARGEST = 600.0


def row_products(outer: sparse.csr_array, inner: sparse.csr_array) -> sparse.csr_array:
    """The Kronecker product of each pair of rows. All of a matrix's rows have as many entries."""
    size = outer.shape[0]
    width = outer.shape[1] * inner.shape[1]
    data = np.einsum("ij,ik->ijk", outer.data.reshape(size, -1), inner.data.reshape(size, -1))
    index = np.int32 if max(width, data.size) < 2**31 else np.int64
    blocks = outer.indices.reshape(size, -1, 1)
    within = inner.indices.reshape(size, 1, -1)
    columns = blocks.astype(index) * inner.shape[1] + within.astype(index)
    row_starts = data[0].size * np.arange(size + 1, dtype=index)
    return sparse.csr_array((data.ravel(), columns.ravel(), row_starts), shape=(size, width))


class Timed:
    """h0(t) exp(sum of z c g(t)), with the baseline's parameters and then those c."""

    def __init__(self, form: Hazard, window: Window, timing: Timing, covariates: Floats) -> None:
        self._form, self._window, self._timing = form, window, timing
        self._covariates = covariates
        self._patterns = Patterns.of(covariates)
        self.level = np.pad(form.level, (0, covariates.shape[1]))
        self._split = len(form.names)

    def at(self, rows: Ints, times: Floats) -> Evaluator:
        baseline = self._form.at(times)
        k = self._split
        columns = self._covariates[rows].T * self._timing.functions(times)

        def evaluate(params: Floats) -> Derivatives:
            base = baseline(params[:k])
            return Derivatives(
                base.value + params[k:] @ columns,
                np.concatenate([base.jacobian, columns]),
                lambda weights: np.pad(base.curvature(weights), (0, len(columns))),
            )

        return evaluate

    def over(self, rows: Ints, start: Floats, stop: Floats) -> Evaluator:
        """The integrals, from a grid in log time. The derivatives are exact for that value."""
        k = self._split
        breaks = np.append(self._form.breaks, self._timing.breaks)
        grid = LogGrid.over(self._window, breaks, stop.max())
        patterns = self._patterns.covariates
        matrix = row_products(grid.spans(start, stop), self._patterns.mix[rows])
        baseline = self._form.at(grid.times)
        functions = self._timing.functions(grid.times).T
        # Each derivative of the log hazard is a function of the node times one of the pattern.
        of_pattern = np.hstack([np.ones((len(patterns), k)), patterns])

        def evaluate(params: Floats) -> Derivatives:
            base = baseline(params[:k])
            logs = base.value[:, None] + functions * params[k:] @ patterns.T
            hazard = np.exp(np.minimum(logs, _LARGEST))
            of_node = np.hstack([base.jacobian.T, functions])
            of_node[~hazard.any(axis=1)] = 0.0
            terms = np.empty((*hazard.shape, 1 + len(params)))
            terms[..., 0] = hazard
            for j in range(len(params)):
                terms[..., 1 + j] = hazard * np.outer(of_node[:, j], of_pattern[:, j])
            integrals = (matrix @ grid.table(terms).reshape(-1, terms.shape[-1])).T

            def curvature(weights: Floats) -> Floats:
                mass = grid.on_nodes((matrix.T @ weights).reshape(-1, len(patterns))) * hazard
                out = np.array(
                    [
                        node @ (mass @ (of_pattern * pattern[:, None]) * of_node)
                        for node, pattern in zip(of_node.T, of_pattern.T, strict=True)
                    ]
                )
                out[:k, :k] += base.curvature(mass.sum(axis=1))
                return out

            return Derivatives(integrals[0], np.ascontiguousarray(integrals[1:]), curvature)

        return evaluate


class ByStratum:
    """The first ``size`` parameters of a baseline, once for each stratum, and then any others."""

    def __init__(self, inner: RowBaseline, size: int, stratum: Ints, count: int) -> None:
        self._inner, self._stratum = inner, stratum
        self.level = np.append(np.tile(inner.level[:size], count), inner.level[size:])
        shared = np.arange(size * count, len(self.level))
        self._places = [np.append(np.arange(size) + size * j, shared) for j in range(count)]

    def _members(self, rows: Ints) -> list[tuple[Ints, Ints]]:
        """For each stratum among the rows: its parameters' places, and its rows' positions."""
        codes = self._stratum[rows]
        return [(self._places[j], np.flatnonzero(codes == j)) for j in np.unique(codes)]

    def at(self, rows: Ints, times: Floats) -> Evaluator:
        members = self._members(rows)
        parts = [self._inner.at(rows[chosen], times[chosen]) for _, chosen in members]
        return self._joined(members, parts)

    def over(self, rows: Ints, start: Floats, stop: Floats) -> Evaluator:
        members = self._members(rows)
        parts = [
            self._inner.over(rows[chosen], start[chosen], stop[chosen]) for _, chosen in members
        ]
        return self._joined(members, parts)

    def _joined(
        self, members: Sequence[tuple[Ints, Ints]], parts: Sequence[Evaluator]
    ) -> Evaluator:
        """The evaluator for all the rows, from that of each stratum."""
        size = sum(len(chosen) for _, chosen in members)

        def evaluate(params: Floats) -> Derivatives:
            value = np.empty(size)
            jacobian = np.zeros((len(params), size))
            curvatures = []
            for (places, chosen), part in zip(members, parts, strict=True):
                value[chosen], jacobian[np.ix_(places, chosen)], of_stratum = part(params[places])
                curvatures.append(of_stratum)

            def curvature(weights: Floats) -> Floats:
                out = np.zeros((len(params), len(params)))
                for (places, chosen), of_stratum in zip(members, curvatures, strict=True):
                    out[np.ix_(places, places)] += of_stratum(weights[chosen])
                return out

            return Derivatives(value, jacobian, curvature)

        return evaluate
