"""The curve of a transition whose covariates shift its log time.

Each shift gives the hazard another shape. A few distinct shifts each have a function of time. Many
are interpolated in a grid of shifts, to about eight digits where the hazard is not negligible.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.hazards._base import Hazard
from semicompreg.hazards.accelerated._hazard import AcceleratedHazard
from semicompreg.prediction._curves import Curve

#: The spacing of the grid, in the hazard's ``width``; and the nodes about a row that it uses.
_SPACING = 0.2
_AROUND = np.arange(-3, 5)


def _nodes(shifts: Floats, spacing: float) -> tuple[Floats, Ints, Floats]:
    """The shifts that have a function; and for each row, those that it uses, and its shares."""
    distinct, place = np.unique(shifts, return_inverse=True)
    cell, within = np.divmod(shifts / spacing, 1.0)
    grid = np.unique(np.unique(cell)[:, None] + _AROUND)
    if len(distinct) <= len(grid):
        return distinct, place[:, None], np.ones((len(shifts), 1))
    shares = np.ones((len(shifts), len(_AROUND)))
    for j, node in enumerate(_AROUND):  # Lagrange's polynomials
        for other in np.delete(_AROUND, j):
            shares[:, j] *= (within - other) / (node - other)
    return grid * spacing, np.searchsorted(grid, cell[:, None] + _AROUND), shares


class _Shifts(Hazard):
    """A hazard for each shift in each stratum. Its parameters are those of the strata in turn."""

    singular = is_costly = True

    def __init__(self, form: AcceleratedHazard, shifts: list[Floats]) -> None:
        size = len(form.names)
        self._form = form
        self._strata = [(slice(j * size, (j + 1) * size), some) for j, some in enumerate(shifts)]
        self.level = np.tile(form.level, len(shifts))

    def log_rates(self, params: Floats, times: Floats) -> Floats:
        of_stratum = self._form.shifted_log_rates
        return np.vstack([of_stratum(params[place], some, times) for place, some in self._strata])

    def integrals(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        of_stratum = self._form.shifted_integrals
        return np.vstack(
            [of_stratum(params[place], some, start, stop) for place, some in self._strata]
        )

    def jacobians(
        self, params: Floats, start: Floats, stop: Floats
    ) -> list[tuple[int, slice, Floats]]:
        shifted = self._form.shifted_over(start, stop)
        patterns = [(place, shift) for place, some in self._strata for shift in some.tolist()]
        # Where the cumulative hazard overflows, no one is left for its slope to move.
        return [
            (j, place, np.nan_to_num(shifted(params[place], shift).first, posinf=0, neginf=0))
            for j, (place, shift) in enumerate(patterns)
        ]


@dataclass(frozen=True)
class ShiftedCurve(Curve):
    """Its ``linear`` only places a row among the others, on about the scale of a log hazard.

    Its ``pattern`` is the row's stratum.
    """

    @classmethod
    def of(cls, form: AcceleratedHazard, params: Floats, shifts: Floats, stratum: Ints) -> Self:
        """``params`` are those of each stratum among the rows, in turn."""
        stratum = np.unique(stratum, return_inverse=True)[1]
        linear = np.empty(len(shifts))
        nodes, mixes = [], []
        for j, of_stratum in enumerate(params.reshape(-1, len(form.names))):
            rows, width = np.flatnonzero(stratum == j), form.width(of_stratum)
            linear[rows] = np.clip(-shifts[rows] / width, -500, 500)
            some, used, shares = _nodes(shifts[rows], _SPACING * width)
            nodes.append(some)
            mixes.append(np.zeros((len(shifts), len(some))))
            mixes[-1][rows[:, None], used] = shares
        return cls(
            hazard=_Shifts(form, nodes),
            params=params,
            linear=linear[:, None],
            added=np.empty((len(shifts), 0)),
            mix=np.hstack(mixes),
            pattern=stratum,
        )

    @property
    def _patterns(self) -> None:  # type: ignore[override]
        return None

    @property
    def coefficients(self) -> Floats:
        assert self.mix is not None
        return self.mix

    def scaled(self, factors: Floats) -> Self:
        return replace(super().scaled(factors), mix=self.coefficients * factors[:, None])

    @property
    def shares_of_shapes(self) -> Floats:
        assert self.pattern is not None
        return np.eye(self.pattern.max(initial=0) + 1)[self.pattern]
