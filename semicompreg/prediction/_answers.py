"""The answers to one question for many rows, and their gradients."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from semicompreg._util._progress import step_done
from semicompreg._util._types import Floats, Ints
from semicompreg.prediction._landmarks import Accuracy, Interpolation
from semicompreg.prediction._prediction import room
from semicompreg.prediction._predictor import Differentiate, Evaluate, Predictor, stack

#: Rows times times in one block.
_CELLS = 50_000
#: With fewer rows than this, each is solved.
_MANY_ROWS = 60
#: The most values that are kept for a second pass over the rows.
_KEPT = 2_000_000


class AnswerBlock(NamedTuple):
    """Rows x times x quantities, and optionally the same x working parameters."""

    rows: slice
    names: list[Hashable]
    values: Floats
    gradient: Floats | None
    #: Like the values: above 0 where one rests on time at which no one was at risk.
    gap_excess: Floats | None = None


class Arithmetic(NamedTuple):
    """How the answers follow from some rows' curves."""

    evaluate: Evaluate
    exact: Differentiate | None
    #: The most that an answer can be at each time.
    ceiling: Floats
    #: Whether a row's values take no longer to find than to interpolate.
    is_quick: bool
    #: An error below this share of the range is lost in the solver's own.
    negligible: float = 1e-12
    #: Any quicker and rougher ``evaluate``, for the differences that give the slopes.
    roughly: Evaluate | None = None
    #: The error that an interpolated slope may have, as a share of its answer's largest.
    slope_tolerance: float = 1e-3
    #: The error that an interpolated value may have, as a share of its range or else of itself.
    value_tolerance: float = 1e-6


class Answers:
    """The values are the same whether or not their gradients are asked for."""

    def __init__(self, predictor: Predictor, arithmetic: Arithmetic) -> None:
        self._predictor, self._arithmetic = predictor, arithmetic
        #: The names of the quantities, once any value has been found.
        self.names: list[Hashable] = []
        self._known = np.empty(0)

    def values(self, rows: Ints) -> Floats:
        """Rows x times x quantities."""
        return self._values(rows)

    def gradients(self, rows: Ints) -> Floats:
        """Rows x times x quantities x working parameters."""
        return self._predictor.take(rows).gradient(self._slopes(rows))

    def mean_gradient(self, shares: Floats) -> Floats:
        """The gradient of the mean with these shares of the rows."""
        rows = np.flatnonzero(shares)
        total = np.zeros(1)
        if len(rows) >= _MANY_ROWS:
            total, rows = self._interpolated_sum(rows, shares)
        for part in _parts(rows, self._block_size(gradient=True)):
            few = self._predictor.take(part)
            total = total + np.tensordot(shares[part], few.gradient(self._solved_slopes(part)), 1)
        return total

    def _interpolated_sum(self, rows: Ints, shares: Floats, slack: int = 5) -> tuple[Floats, Ints]:
        """Some rows' part in the gradient of a mean, and the rows that are left to be solved.

        The rows' errors largely cancel, so each may be ``slack`` times that in its own gradient.
        """
        share = slack * self._arithmetic.slope_tolerance
        accuracy = Accuracy(remoteness=0.4 * share, allowed=partial(_allowed_in_a_mean, share))
        slopes = self._interpolation_of_slopes(accuracy)
        total, mean_slopes, of_last = np.zeros(1), np.zeros(1), np.zeros(1)
        if not slopes.exists:
            return total, rows
        left = []
        for part in _parts(rows, 10_000):
            weights, terms, near = slopes.as_product(part)
            weights *= (shares[part] * near)[:, None]
            total = total + self._predictor.take(part).summed_gradient(terms, weights)
            mean_slopes = mean_slopes + np.tensordot(weights.sum(axis=0), terms, 1)
            last = slopes.last_terms
            of_last = of_last + np.tensordot(weights.sum(axis=0)[last], terms[last], 1)
            left.append(part[~near])
        # Where some rows are missed, the mean may still be one that the last landmarks hardly move.
        allowed = _allowed_in_slopes(self._arithmetic.slope_tolerance / 2, mean_slopes)
        if not (slopes.is_accurate(mean_slopes[None])[0] or (np.abs(of_last) <= allowed).all()):
            if slack > 1:  # a near miss, for which more landmarks cost far less than every row
                return self._interpolated_sum(rows, shares, slack=1)
            return np.zeros(1), rows
        return total, np.concatenate(left)

    def blocks(self, gradient: bool) -> Iterator[AnswerBlock]:
        """The answers for all the distinct rows, a block of rows at a time."""
        total = self._predictor.size
        size = self._block_size(gradient)
        if not self._known.size and total * len(self._arithmetic.ceiling) <= _KEPT // 4:
            self._known = _in_parts(self.values, np.arange(total), self._block_size(False))
        for first in range(0, total, size):
            rows = np.arange(first, min(first + size, total))
            yield AnswerBlock(
                rows=slice(first, first + size),
                values=self._known[rows] if self._known.size else self.values(rows),
                gradient=self.gradients(rows) if gradient else None,
                names=self.names,
            )

    def _block_size(self, gradient: bool) -> int:
        cells = _CELLS // (1 + self._predictor.n_parameters // 20) if gradient else _CELLS
        return min(max(cells // len(self._arithmetic.ceiling), 1), 2000)

    def _solved_values(self, rows: Ints) -> Floats:
        def solve(part: Ints) -> Floats:
            curves = [curve.take(part) for curve in self._predictor.curves]
            columns = self._arithmetic.evaluate(curves, self._predictor.theta)
            self.names = list(columns)
            step_done()
            return stack(columns)

        return _in_parts(solve, rows, self._rows_at_once(gradient=False))

    def _solved_slopes(self, rows: Ints) -> Floats:
        def solve(part: Ints) -> Floats:
            evaluate = self._arithmetic.roughly or self._arithmetic.evaluate
            return self._predictor.take(part).slopes(evaluate, self._arithmetic.exact)

        return _in_parts(solve, rows, self._rows_at_once(gradient=True))

    def _rows_at_once(self, gradient: bool) -> int:
        is_wide = self._arithmetic.exact is not None or self._predictor.has_many_patterns
        return min(self._block_size(gradient), 100 if is_wide else 2000)

    @cached_property
    def _values(self) -> Callable[[Ints], Floats]:
        if self._predictor.size < _MANY_ROWS or self._arithmetic.is_quick:
            return self._solved_values
        allowed = partial(
            allowed_error,
            ceiling=self._arithmetic.ceiling,
            share=self._arithmetic.value_tolerance,
            negligible=self._arithmetic.negligible,
        )
        accuracy = Accuracy(remoteness=1e-5, allowed=allowed)
        return Interpolation(self._predictor.landmarks, self._solved_values, accuracy, self._width)

    @cached_property
    def _slopes(self) -> Callable[[Ints], Floats]:
        if self._predictor.size < _MANY_ROWS:
            return self._solved_slopes
        share = self._arithmetic.slope_tolerance
        accuracy = Accuracy(remoteness=0.3 * share, allowed=partial(_allowed_in_slopes, share))
        return self._interpolation_of_slopes(accuracy)

    def _interpolation_of_slopes(self, accuracy: Accuracy) -> Interpolation:
        width = self._width * sum(len(curve.params) for curve in self._predictor.curves)
        return Interpolation(self._predictor.landmarks, self._solved_slopes, accuracy, width + 1)

    @property
    def _width(self) -> int:
        """About how many values a row has: at each time, one for each transition."""
        return len(self._arithmetic.ceiling) * len(self._predictor.curves)


def allowed_error(values: Floats, ceiling: Floats, share: float, negligible: float) -> Floats:
    """A share of the values' range, and at most a thousandth of their distance from its ends.

    A ``negligible`` share is allowed in any case. ``ceiling`` is for each time.
    """
    ceiling = ceiling[:, None]
    whole = np.where(np.isfinite(ceiling), ceiling, np.abs(values))
    allowed = np.minimum(share * whole, 1e-3 * room(values, ceiling) + negligible * whole)
    return np.where((values >= 0) & (values <= ceiling), allowed, 0.0)


def _allowed_in_slopes(share: float, slopes: Floats) -> Floats:
    """A share of the answer's largest slope."""
    return share * np.abs(slopes).max(axis=-1, keepdims=True, initial=0.0) + 1e-12


def _allowed_in_a_mean(share: float, slopes: Floats) -> Floats:
    return np.broadcast_to(_allowed_in_slopes(share, slopes.mean(axis=0)), slopes.shape)


def _parts(rows: Ints, size: int) -> list[Ints]:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def _in_parts(function: Callable[[Ints], Floats], rows: Ints, size: int) -> Floats:
    return np.concatenate([function(part) for part in _parts(rows, size)])
