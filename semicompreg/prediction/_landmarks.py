"""Answers for many rows, by interpolation between a few that are solved: the *landmarks*.

Rows differ only in a few linear predictors, and an answer is a smooth function of those. Each
landmark is the row that the earlier ones say least about, so the last few test the interpolation
where it is weakest. A row for which that error is too large is solved like a landmark.

The interpolation is by a kernel, which follows the rows' own spread in any number of dimensions.
The landmarks are the pivots of its Cholesky factor.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from semicompreg._util._types import Floats, Ints, Mask, Rows

#: The distance in log hazard at which the kernel has fallen to a half.
_WIDTH = 4.0
#: The most rows from which landmarks are chosen, and the most landmarks.
_CANDIDATES, _MOST = 1200, 400
#: A remoteness below this is lost in rounding.
_NEAREST = 2e-7
#: How often the kernel may be made narrower.
_NARROWINGS = 2
#: The most numbers that are kept of the landmarks' answers.
_KEPT = 20_000_000
#: The number of rows that show what share of all is served.
_SAMPLE = 100


class RowPlaces(NamedTuple):
    """Where rows lie. Those of different groups say nothing of each other."""

    #: Rows x dimensions, in units of a log hazard.
    coordinates: Floats
    group: Ints

    def take(self, rows: Rows) -> Self:
        return type(self)(self.coordinates[rows], self.group[rows])

    def likeness(self, other: Self) -> Floats:
        """The kernel, as these rows x the other's."""
        these, others = self.coordinates / _WIDTH, other.coordinates / _WIDTH
        inverse = these @ (-2 * others.T)
        inverse += 1 + (these**2).sum(axis=1)[:, None]
        inverse += (others**2).sum(axis=1)
        return (self.group[:, None] == other.group) / inverse


class Landmarks:
    """Rows in the order in which they are worth solving. The order is found as far as needed."""

    def __init__(self, places: RowPlaces, narrowings: int = 0) -> None:
        self._narrowings = narrowings
        self._places = places._replace(coordinates=places.coordinates - places.coordinates.mean(0))
        self._candidates = _candidates(self._places)
        self._among = self._places.take(self._candidates)
        self.size = len(places.group)
        # With more than a third of the rows, little would be saved.
        self._most = min(_MOST, self.size // 3)
        self._factor = np.empty((self._most, len(self._candidates)))
        self._chosen: list[int] = []
        self._unexplained = np.ones(len(self._candidates))
        #: For each number of landmarks, from 0: how far the remotest candidate is from them, as a
        #: number from 0 to 1 to which errors are about proportional.
        self.remoteness = [1.0]

    @cached_property
    def closer(self) -> "Landmarks | None":
        """Landmarks for answers that change three times as fast, if rounding has ended these."""
        if self.remoteness[-1] > _NEAREST or self._narrowings == _NARROWINGS:
            return None
        places = self._places._replace(coordinates=3 * self._places.coordinates)
        return Landmarks(places, narrowings=self._narrowings + 1)

    def _choose_next(self) -> None:
        count = len(self._chosen)
        row = int(self._unexplained.argmax())
        column = self._among.take(slice(row, row + 1)).likeness(self._among)[0]
        column -= self._factor[:count, row] @ self._factor[:count]
        self._factor[count] = column / self.remoteness[-1]
        self._unexplained -= self._factor[count] ** 2
        self._chosen.append(row)
        self.remoteness.append(float(np.sqrt(max(self._unexplained.max(), 0.0))))

    def count_for(self, remoteness: float) -> int:
        """How many landmarks leave no candidate so remote; or else the most that there can be."""
        remoteness = max(remoteness, _NEAREST)
        while len(self._chosen) < self._most and self.remoteness[-1] > remoteness:
            self._choose_next()
        reached = np.flatnonzero(np.array(self.remoteness) <= remoteness)
        return int(reached[0]) if len(reached) else len(self._chosen)

    def rows(self, count: int) -> Ints:
        return self._candidates[self._chosen[:count]]

    def _triangle(self, count: int) -> Floats:
        return np.tril(self._factor[:count, self._chosen[:count]].T)

    def basis(self, rows: Rows, count: int) -> Floats:
        """Rows x landmarks: functions of which each is 0 at the landmarks before its own."""
        likeness = self._places.take(rows).likeness(self._places.take(self.rows(count)))
        return solve_triangular(self._triangle(count), likeness.T, lower=True, check_finite=False).T

    def coefficients(self, answers: Floats) -> Floats:
        """The coefficients of ``basis`` that give these answers, which are landmarks x answers."""
        triangle = self._triangle(len(answers))
        return solve_triangular(triangle, answers, lower=True, check_finite=False)

    def weights(self, count: int) -> Floats:
        """All rows x landmarks: each row's answer as a weighted mean of the landmarks'."""
        weights = self.basis(slice(None), count) @ self.coefficients(np.eye(count))
        weights[:, 0] += 1 - weights.sum(axis=1)
        return weights


def _candidates(places: RowPlaces) -> Ints:
    """The rows that lie furthest out, one of each group, and an even choice of all."""
    size = len(places.group)
    if size <= _CANDIDATES:
        return np.arange(size)
    spread = places.coordinates.T @ places.coordinates / size
    scaled = places.coordinates @ np.linalg.pinv(spread, rcond=1e-10, hermitian=True)
    order = np.argsort(np.einsum("ij,ij->i", scaled, places.coordinates), kind="stable")
    even = order[np.linspace(0, size - 1, _CANDIDATES // 2).astype(int)]
    of_groups = np.unique(places.group, return_index=True)[1][:_MOST]
    return np.unique(np.concatenate([order[-_CANDIDATES // 2 :], even, of_groups]))


class Accuracy(NamedTuple):
    """What is asked of an interpolation."""

    #: The remoteness at which it is first tried.
    remoteness: float
    #: From some rows' answers, to the error that each of those may have.
    allowed: Callable[[Floats], Floats]


class Interpolation:
    """Each row's answers: by interpolation where that is accurate, and else from ``solve``."""

    def __init__(
        self, landmarks: Landmarks, solve: Callable[[Ints], Floats], accuracy: Accuracy, width: int
    ) -> None:
        """``solve`` gives rows x any further axes, with about ``width`` numbers for a row."""
        self._landmarks, self._solve, self._accuracy = landmarks, solve, accuracy
        self._count = 0
        trial: Landmarks | None = landmarks
        while trial is not None:
            count = trial.count_for(accuracy.remoteness / 4)
            # With fewer than three, none is left to test the others.
            if count < 3 or trial.remoteness[count] > 10 * accuracy.remoteness:
                break
            self._landmarks, self._count = trial, 0
            if self._learn(count, most=_KEPT // width):
                break
            trial = trial.closer

    def _learn(self, count: int, most: int) -> bool:
        """Solve landmarks until more would cost as much as they save; False if they run out."""
        landmarks, size = self._landmarks, self._landmarks.size
        sample = np.linspace(0, size - 1, min(size, _SAMPLE)).astype(int)
        solved = []
        while self._count < count <= most:
            solved.append(self._solve(landmarks.rows(count)[self._count :]))
            self._fit(np.concatenate(solved))
            _, served = self._interpolated(sample)
            if (1 - served.mean()) * size < count / 2:
                return True
            count = min(landmarks.count_for(landmarks.remoteness[count] / 5), most)
        return False

    def _fit(self, answers: Floats) -> None:
        """Interpolate these answers, and find what the last quarter of them would be missed by."""
        landmarks = self._landmarks
        self._count = count = len(answers)
        # Measured from the first, a constant and a fixed sum are reproduced exactly.
        self._first = answers[0]
        changes = (answers - self._first).reshape(count, -1)
        self._coefficients = landmarks.coefficients(changes)
        self._tested = tested = count - max(count // 4, 2)
        basis = landmarks.basis(landmarks.rows(count)[tested:], count)
        missed = np.abs(basis[:, tested:] @ self._coefficients[tested:]).max(axis=0)
        never_given = np.isnan(answers).all(axis=0)
        self._error = np.where(never_given, 0.0, missed.reshape(self._first.shape))
        self._tested_remoteness = landmarks.remoteness[tested]

    def _is_near(self, basis: Floats) -> Mask:
        """A row that was no candidate may be further from the landmarks than those of the test."""
        return 1 - np.einsum("ij,ij->i", basis, basis) <= self._tested_remoteness**2

    def is_accurate(self, answers: Floats) -> Mask:
        """For some rows' answers, whether each row may have the error that the test found."""
        accurate = (self._error == 0) | (self._error <= self._accuracy.allowed(answers))
        return np.asarray(accurate.reshape(len(answers), -1).all(axis=1))

    def _interpolated(self, rows: Ints) -> tuple[Floats, Mask]:
        """The rows' answers, and whether each row's are accurate enough."""
        basis = self._landmarks.basis(rows, self._count)
        answers = self._first + (basis @ self._coefficients).reshape(-1, *self._first.shape)
        return answers, self._is_near(basis) & self.is_accurate(answers)

    @property
    def exists(self) -> bool:
        return self._count > 0

    def as_product(self, rows: Ints) -> tuple[Floats, Floats, Mask]:
        """Weights as rows x terms, and the terms, whose product is the interpolation.

        It holds for the rows that are marked as near the landmarks.
        """
        basis = self._landmarks.basis(rows, self._count)
        terms = np.concatenate(
            [self._first[None], self._coefficients.reshape(-1, *self._first.shape)]
        )
        return np.column_stack([np.ones(len(rows)), basis]), terms, self._is_near(basis)

    @property
    def last_terms(self) -> slice:
        """Those terms of ``as_product`` that the last quarter of the landmarks add."""
        return slice(self._tested + 1, None)

    def __call__(self, rows: Ints) -> Floats:
        if not self.exists:
            return self._solve(rows)
        answers, served = self._interpolated(rows)
        if not served.all():
            answers[~served] = self._solve(rows[~served])
        return answers
