"""Predictions for a series of histories that differ in one time, such as each subject's start.

Some of the histories are solved, and the others interpolated by polynomials in that time. The
history in the middle of each gap is solved as a test, and the gap is halved until the test is
passed. So where the answers have a kink, every history near it is solved. A short band of a hazard
could lie between two tests, so the histories beside each break are solved from the outset.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Ints
from semicompreg.prediction._answers import AnswerBlock, Answers, allowed_error
from semicompreg.prediction._hazard_job import SolvedQuestion
from semicompreg.prediction._histories import HistorySeries, among_all_times
from semicompreg.prediction._predictor import Predictor, stack
from semicompreg.prediction._question import Question
from semicompreg.prediction._request import Request

#: The number of solved histories behind a polynomial that is tested.
_POINTS = 6
#: The most by which a polynomial may magnify their errors.
_MAGNIFICATION = 30.0
#: The number of histories whose solvers are kept, and of answers in one block.
_KEPT, _CELLS = 100, 2_000_000
#: From so many rows, a history is quicker through the landmarks of the whole series.
_MANY_ROWS = 400


def _lagrange(nodes: Floats, points: Floats) -> Floats:
    """Points x nodes: the weights that give the polynomial through values at the nodes."""
    weights = np.ones((len(points), len(nodes)))
    for j, node in enumerate(nodes):
        others = np.delete(nodes, j)
        weights[:, j] = np.prod((points[:, None] - others) / (node - others), axis=1)
    return weights


def interpolation_weights(
    positions: Floats,
    needed: Ints,
    solve: Callable[[int], Floats],
    agree: Callable[[Floats, Floats], bool],
) -> sparse.csr_array:
    """Positions x positions: each one's answers, as a combination of those that are solved.

    ``solve`` gives some answers at one of the increasing ``positions``. ``agree`` compares those
    with their interpolation. The places that are ``needed`` are always solved.
    """
    even = np.linspace(positions[0], positions[-1], _POINTS + 1)
    first = np.unique(
        np.append(np.searchsorted(positions, even), needed).clip(0, len(positions) - 1)
    )
    solved = {j: solve(j) for j in first.tolist()}
    rows, columns, weights = [], [], []
    gaps = list(pairwise(solved))
    while gaps := [(low, high) for low, high in gaps if high - low > 1]:
        known = np.array(sorted(solved))
        halves = []
        for low, high in gaps:
            inside = np.arange(low + 1, high)
            centre = (positions[low] + positions[high]) / 2
            middle = int(inside[np.abs(positions[inside] - centre).argmin()])
            solved[middle] = solve(middle)
            begin = np.searchsorted(known, high) - _POINTS // 2
            near = known[max(min(begin, len(known) - _POINTS), 0) :][:_POINTS]
            trial = _lagrange(positions[near], positions[inside])
            around = np.array([solved[j] for j in near])
            guess = np.tensordot(trial[middle - low - 1], around, 1)
            # A time that is before one history's start may be after another's.
            alike = (np.isnan(around) == np.isnan(solved[middle])).all()
            is_stable = np.abs(trial).sum(axis=1).max() <= _MAGNIFICATION
            if not (alike and is_stable and agree(solved[middle], guess)):
                halves += [(low, middle), (middle, high)]
                continue
            near, inside = np.append(near, middle), inside[inside != middle]
            rows.append(inside.repeat(len(near)))
            columns.append(np.tile(near, len(inside)))
            weights.append(_lagrange(positions[near], positions[inside]).ravel())
        gaps = halves
    themselves = np.array(list(solved))
    places = np.concatenate([*rows, themselves]), np.concatenate([*columns, themselves])
    return sparse.csr_array((np.concatenate([*weights, np.ones(len(solved))]), places))


class SolvedSeries:
    """The answers for the rows of a series, in the order of their times."""

    def __init__(
        self,
        series: HistorySeries,
        predictor: Predictor,
        question_of: Callable[[Request], Question],
        ceiling: Floats,
    ) -> None:
        """``ceiling`` is the most that any row's answer can be at each of the distinct times."""
        self._series, self._predictor, self._ceiling = series, predictor, ceiling
        self._question_of = question_of
        self._values, self._history_of_row = np.unique(series.values, return_inverse=True)
        self._names: list[Hashable] = []
        self._solved = lru_cache(maxsize=_KEPT)(self._solve)
        # Whatever is wrong with some of the histories is wrong with the first or the last.
        self._tolerance = max(self._solved(j)[0].tolerance for j in (0, len(self._values) - 1))

    def _solve(self, j: int) -> tuple[Question, SolvedQuestion, Ints]:
        """History j's question and its solution, and which of the times it is asked for."""
        request, asked = self._series.history_at(self._values[j])
        question = self._question_of(request)
        return question, SolvedQuestion(question, self._predictor, trial=None), asked

    def _at_all_times(self, j: int, answers: Floats) -> Floats:
        """History j's answers, with NaN at the times before its start."""
        question, _, asked = self._solved(j)
        shape = len(self._ceiling), answers.shape[2]
        return among_all_times(question.times, asked, shape, range(shape[1]), answers)

    def _of_probes(self, j: int) -> Floats:
        _, solved, _ = self._solved(j)
        columns = solved.arithmetic.evaluate(self._predictor.probes, self._predictor.theta)
        solved.warn_if_inaccurate()
        self._names = list(columns)
        return self._at_all_times(j, stack(columns))

    def _agree(self, values: Floats, guess: Floats) -> bool:
        allowed = allowed_error(values, self._ceiling, self._tolerance, negligible=1e-9)
        return bool(((np.abs(guess - values) <= allowed) | np.isnan(values)).all())

    @cached_property
    def _weights(self) -> sparse.csr_array:
        # A cumulative hazard may be a power of time near 0, which a root makes smoother.
        positions = np.cbrt(self._values)
        return interpolation_weights(positions, self._beside_breaks(), self._of_probes, self._agree)

    def _beside_breaks(self) -> Ints:
        """The histories just before each break of a hazard, and just after a sharp one."""
        request, _ = self._series.history_at(self._values[0])
        places = [np.empty(0, dtype=int)]
        for curve in self._predictor.curves:
            breaks = np.append(curve.hazard.breaks, request.changes)
            times = np.append(breaks, self._series.at_durations(curve.hazard.breaks))
            after = np.searchsorted(self._values, times)
            places.append(after - 1)
            if request.changes or not curve.hazard.has_gentle_breaks:
                places.append(after)
        return np.concatenate(places)

    def _interpolated(self, rows: Ints, answer: Callable[[Answers, Ints], Floats]) -> Floats:
        weights = self._weights[self._history_of_row[rows]].tocsc()
        total = np.empty(0)
        for j in np.flatnonzero(np.diff(weights.indptr)).tolist():
            entries = slice(weights.indptr[j], weights.indptr[j + 1])
            users = weights.indices[entries]
            distinct, place = np.unique(self._predictor.inverse[rows[users]], return_inverse=True)
            _, solved, _ = self._solved(j)
            if len(distinct) >= _MANY_ROWS:
                answers = answer(solved.answers, distinct)
            else:
                few = Answers(self._predictor.take(distinct), solved.arithmetic)
                answers = answer(few, np.arange(len(distinct)))
            answers = self._at_all_times(j, answers)[place]
            if not total.size:
                total = np.zeros((len(rows), *answers.shape[1:]))
            total[users] += (answers.T * weights.data[entries]).T
        return total

    def blocks(self, gradient: bool) -> Iterator[AnswerBlock]:
        count = len(self._history_of_row)
        width = len(self._ceiling) * len(self._predictor.curves)
        if gradient:
            width *= self._predictor.n_parameters
        size = max(_CELLS // width, 1)
        for first in range(0, count, size):
            rows = np.arange(first, min(first + size, count))
            with blockwise():
                values = self._interpolated(rows, Answers.values)
                slopes = self._interpolated(rows, Answers.gradients) if gradient else None
            values = np.clip(values, 0.0, self._ceiling[:, None])
            yield AnswerBlock(slice(first, first + size), self._names, values, slopes)
