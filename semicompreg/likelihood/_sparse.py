"""The likelihood of a design with many columns that are mostly 0, such as those of a wide factor.

The units are sorted by the sparse columns that they use, and cut into chunks. Each chunk is then a
small dense model, with only the columns that are not 0 in it. Its parameters are some of the
*local* ones, which are linear in the working ones. So the sums over rows take no longer for more
levels, and are turned into working parameters once in each pass.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from semicompreg._util._threads import in_threads
from semicompreg._util._types import Floats, Ints, Mask, Quadratic
from semicompreg.data.formula._rank import whiten
from semicompreg.likelihood._engine import Chunk, QuickBlock
from semicompreg.likelihood._paths import Link
from semicompreg.likelihood._transition import Transition

T = TypeVar("T")
#: A design with fewer sparse columns is quicker as it is.
_FEWEST = 40
#: A column is sparse if at most this share of it is not 0.
_DENSITY = 0.05
#: The most sparse columns that a row may use, on average.
_MOST_IN_A_ROW = 3.0


class LocalDesign:
    """One transition's local parameters: the baseline's, the dense columns' and the sparse ones'.

    The dense columns are made orthonormal among themselves, and the sparse ones are as given.
    """

    def __init__(self, transition: Transition, matrix: Floats, sparse: Mask) -> None:
        self._transition = transition
        self._sparse, self._dense = np.flatnonzero(sparse), np.flatnonzero(~sparse)
        #: The cells of the sparse columns that are not 0. The columns are counted among those.
        self.rows, self.columns = np.nonzero(_is_filled(matrix[:, self._sparse]))
        first = len(transition.hazard.names)
        self._always = first + len(self._dense)
        #: From its working parameters to its local ones.
        self.to_local = np.eye(transition.size)
        if sparse.any():
            centre, rotation = transition.whitening[:2]
            dense = matrix[:, self._dense]
            self._rotation = whiten(dense[np.isfinite(dense).all(axis=1)]).rotation
            of_dense = np.linalg.solve(self._rotation, rotation[self._dense])
            self.to_local[first:, first:] = np.vstack([of_dense, rotation[sparse]])
            # The sparse columns are not centred, so the baseline takes their mean effect.
            mean_effect = centre[sparse] @ rotation[sparse]
            self.to_local[:first, first:] = -np.outer(transition.hazard.level, mean_effect)

    def places(self, used: Ints) -> Ints:
        """The local parameters of rows that use only these of the sparse columns."""
        return np.append(np.arange(self._always), self._always + used)

    def transition(self, used: Ints) -> Transition:
        """The transition whose working parameters are those at ``places``."""
        if not len(self._sparse):
            return self._transition
        count = len(self._dense)
        centre = self._transition.whitening.centre.copy()
        centre[self._sparse] = 0.0
        rotation = np.zeros((len(centre), count + len(used)))
        rotation[self._dense, :count] = self._rotation
        rotation[self._sparse[used], count + np.arange(len(used))] = 1.0
        return self._transition.with_working_covariates(centre, rotation)


def local_designs(
    transitions: Sequence[Transition], matrices: Sequence[Floats]
) -> list[LocalDesign] | None:
    """None unless some design is wide and sparse, and each transition has its own baseline."""
    if any(transition.source for transition in transitions):
        return None
    sparse = list(map(_sparse_columns, transitions, matrices))
    if not any(columns.any() for columns in sparse):
        return None
    return list(map(LocalDesign, transitions, matrices, sparse))


def _sparse_columns(transition: Transition, matrix: Floats) -> Mask:
    """The columns to keep sparse, which are none unless that pays."""
    design = transition.design
    none = np.zeros(len(design.names), dtype=bool)
    if len(none) < _FEWEST or design.n_added or design.onsets or transition.timing.terms:
        return none
    density = _is_filled(matrix[:, : len(none)]).mean(axis=0)
    sparse = density <= _DENSITY
    return sparse if sparse.sum() >= _FEWEST and density[sparse].sum() <= _MOST_IN_A_ROW else none


def _is_filled(matrix: Floats) -> Mask:
    """Where it is neither 0 nor missing. A row with a missing value is never at risk."""
    return (matrix > 0) | (matrix < 0)


class LocalChunk(NamedTuple):
    #: Its units are numbered within the block.
    chunk: Chunk
    #: For each transition, the sparse columns that it uses.
    used: list[Ints]


class SparseBlock(QuickBlock):
    """Chunks that each have some of the local parameters, as one block in the working ones."""

    def __init__(
        self, units: Ints, designs: Sequence[LocalDesign], chunks: Sequence[LocalChunk]
    ) -> None:
        self.units = Link(units)
        self._size = len(units)
        firsts = np.cumsum([0, *(len(design.to_local) for design in designs)]).tolist()
        self._maps = [
            (slice(first, stop), design.to_local)
            for (first, stop), design in zip(pairwise(firsts), designs, strict=True)
        ]
        #: The number of the transitions' parameters. Those after them are their own local ones.
        self._mapped = firsts[-1]
        self._chunks = []
        for chunk, used in chunks:
            places = zip(firsts, designs, used, strict=False)
            of_chunk = [first + design.places(columns) for first, design, columns in places]
            self._chunks.append((chunk, np.concatenate(of_chunk)))

    def _map_chunks(
        self, function: Callable[[Chunk, Floats], T], params: Floats
    ) -> Iterator[tuple[Chunk, Ints, T]]:
        """Each chunk, the places of its parameters, and the function of it and of their values."""
        local = params.copy()
        for where, to_local in self._maps:
            local[where] = to_local @ params[where]
        rest = np.arange(self._mapped, len(params))
        parts = [(chunk, np.append(places, rest)) for chunk, places in self._chunks]
        results = in_threads(lambda part: function(part[0], local[part[1]]), parts)
        for result, (chunk, places) in zip(results, parts, strict=True):
            yield chunk, places, result

    def _pulled_back(self, gradients: Floats) -> Floats:
        """Gradients in the working parameters, from local ones along the first axis, in place."""
        for where, to_local in self._maps:
            gradients[where] = to_local.T @ gradients[where]
        return gradients

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        size = len(params)
        value = noise = 0.0
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        for _, places, part in self._map_chunks(
            lambda chunk, local: chunk.total(local, chunk.units.spread(weights)), params
        ):
            value += part.value
            noise += part.noise
            gradient[places] += part.gradient
            hessian[np.ix_(places, places)] += part.hessian
        # The Hessian is symmetric, so only the blocks on and above its diagonal are multiplied.
        for where, to_local in self._maps:
            hessian[where, where.start :] = to_local.T @ hessian[where, where.start :]
        for where, to_local in self._maps:
            hessian[: where.stop, where] = hessian[: where.stop, where] @ to_local
        for where, _ in self._maps:
            hessian[where.stop :, where] = hessian[where, where.stop :].T
        return Quadratic(value, self._pulled_back(gradient), hessian, noise)

    def slope(self, params: Floats, weights: Floats) -> tuple[float, Floats]:
        total, gradient = 0.0, np.zeros(len(params))
        for _, places, (value, of_chunk) in self._map_chunks(
            lambda chunk, local: chunk.slope(local, chunk.units.spread(weights)), params
        ):
            total += value
            gradient[places] += of_chunk
        return total, self._pulled_back(gradient)

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        values, scores = np.zeros(self._size), np.zeros((len(params), self._size))
        positions = np.arange(self._size)
        for chunk, places, (value, score) in self._map_chunks(Chunk.by_unit, params):
            units = chunk.units.spread(positions)
            values[units] = value
            scores[np.ix_(places, units)] = score
        return values, self._pulled_back(scores)

    def _gathered(
        self, function: Callable[[Chunk, Floats], Floats], params: Floats, *shape: int
    ) -> Floats:
        """The function's results for all the units, which are along the last axis."""
        results = np.zeros((*shape, self._size))
        for chunk, _, result in self._map_chunks(function, params):
            chunk.units.add(results, result)
        return results

    def values(self, params: Floats) -> Floats:
        return self._gathered(Chunk.values, params)

    def frailty_moments(self, params: Floats) -> Floats:
        return self._gathered(Chunk.frailty_moments, params, 2)

    def frailty_quantiles(self, params: Floats, shares: Floats) -> Floats:
        def of_chunk(chunk: Chunk, local: Floats) -> Floats:
            return chunk.frailty_quantiles(local, chunk.units.spread(shares))

        return self._gathered(of_chunk, params, *shares.shape[:-1])
