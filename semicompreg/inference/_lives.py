"""The subjects' stays in each state, and what their past tells of their frailty."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from semicompreg._util._types import ArrayLike, Floats, Ints, Mask
from semicompreg.data.responses._spell import SpellRows
from semicompreg.data.samples._periods import Periods
from semicompreg.frailties._base import Frailty
from semicompreg.frailties._sampling import draw_frailties
from semicompreg.nonparametric._observed import Stays
from semicompreg.prediction._curves import Curve


class Arrow(NamedTuple):
    source: int
    target: int
    #: Which curve is its hazard, and whether that counts time from entering the state.
    curve: int
    resets: bool = False


class Lives(NamedTuple):
    """Stays in order of subject and time."""

    subject: Ints
    #: The row of the sample that has the covariates.
    row: Ints
    spells: SpellRows
    #: False before entry, where a stay only tells of the frailty.
    observed: Mask
    arrows: Sequence[Arrow]
    #: The states that users see, and which of them each state of the arrows is.
    names: Sequence[Hashable]
    shown: Ints

    @property
    def stays(self) -> Stays:
        """Those observed, between the states that users see, with rows in place of subjects."""
        own = self.spells
        source, target = self.shown[own.source], np.append(self.shown, -1)[own.target]
        stays = Stays(self.row, own.entry, own.exit, source, np.where(target == source, -1, target))
        return stays.take(self.observed)

    def in_periods(self, periods: Periods) -> "Lives":
        """With each stay cut where the covariates change."""
        stay, row, start, stop = periods.cut(self.subject, self.spells.entry, self.spells.exit)
        own = self.spells.take(stay)
        target = np.where(stop == own.exit, own.target, -1)
        spells = replace(own, entry=start, exit=stop, target=target)
        subject, observed = self.subject[stay], self.observed[stay]
        return self._replace(subject=subject, row=row, spells=spells, observed=observed)


def in_order(pieces: Sequence[tuple[ArrayLike, ...]]) -> tuple[Ints, Ints, SpellRows, Mask]:
    """From (subject, row, observed, entry, exit, source, target, since), with single values too."""
    whole = (np.broadcast_arrays(*piece) for piece in pieces)
    subject, row, observed, *columns = map(np.concatenate, zip(*whole, strict=True))
    order = np.lexsort((columns[1], columns[0], subject))
    order = order[((columns[1] > columns[0]) | (columns[3] >= 0))[order]]
    return subject[order], row[order], SpellRows(*columns).take(order), observed[order]


class FrailtyGiven(Protocol):
    """A frailty, given a past with so many moves, this exposure, and this hazard at the last."""

    def exposure(self, dose: Floats, time: Floats) -> Floats:
        """What the frailty multiplies in a stay with this cumulative hazard and length."""

    def expected(self, dose: Floats, time: Floats, frailty: Floats) -> Floats:
        """The cumulative hazard at that frailty."""

    def mean(self, moves: Ints, exposure: Floats, hazard: Floats) -> Floats: ...

    def draw(
        self, moves: Floats, exposure: Floats, hazard: Floats, rng: np.random.Generator
    ) -> Floats: ...

    def coefficients(self, curves: Sequence[Curve], frailty: Floats) -> list[Floats]:
        """Of each curve, at each row's frailty."""


class Multiplying(NamedTuple):
    distribution: Frailty | None
    theta: float

    def exposure(self, dose: Floats, time: Floats) -> Floats:
        return dose

    def expected(self, dose: Floats, time: Floats, frailty: Floats) -> Floats:
        return dose * frailty

    def mean(self, moves: Ints, exposure: Floats, hazard: Floats) -> Floats:
        mean = np.ones(len(moves))
        for count in np.unique(moves).tolist() if self.distribution and self.theta else []:
            assert self.distribution is not None
            own = np.maximum(exposure[moves == count], 0.0)
            more, same = (
                self.distribution.log_value(m, own, self.theta) for m in (count + 1, count)
            )
            mean[moves == count] = np.exp(more - same)
        return mean

    def draw(
        self, moves: Floats, exposure: Floats, hazard: Floats, rng: np.random.Generator
    ) -> Floats:
        return draw_frailties(self.distribution, self.theta, moves, exposure.clip(0), rng)

    @staticmethod
    def coefficients(curves: Sequence[Curve], frailty: Floats) -> list[Floats]:
        """``frailty`` may have a column for each curve."""
        each = np.broadcast_to(frailty.T, (len(curves), len(frailty)))
        return [curve.coefficients * own[:, None] for curve, own in zip(curves, each, strict=True)]
