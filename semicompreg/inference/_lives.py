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
    """A transition between two of the states of ``Lives``."""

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
        """The observed stays, between the states that users see, with rows in place of subjects."""
        spells = self.spells
        source = self.shown[spells.source]
        target = np.append(self.shown, -1)[spells.target]
        stays = Stays(
            subject=self.row,
            start=spells.entry,
            stop=spells.exit,
            source=source,
            target=np.where(target == source, -1, target),
        )
        return stays.take(self.observed)

    def in_periods(self, periods: Periods) -> "Lives":
        """These lives, with each stay cut where the covariates change."""
        stay, row, start, stop = periods.cut(self.subject, self.spells.entry, self.spells.exit)
        uncut = self.spells.take(stay)
        target = np.where(stop == uncut.exit, uncut.target, -1)
        spells = replace(uncut, entry=start, exit=stop, target=target)
        subject, observed = self.subject[stay], self.observed[stay]
        return self._replace(subject=subject, row=row, spells=spells, observed=observed)


def in_order(pieces: Sequence[tuple[ArrayLike, ...]]) -> tuple[Ints, Ints, SpellRows, Mask]:
    """The first four fields of ``Lives``, sorted, without censored stays of no length.

    Each piece is (subject, row, observed, entry, exit, source, target, since), as arrays or single
    values.
    """
    whole = (np.broadcast_arrays(*piece) for piece in pieces)
    subject, row, observed, *columns = map(np.concatenate, zip(*whole, strict=True))
    spells = SpellRows(*columns)
    order = np.lexsort((spells.exit, spells.entry, subject))
    kept = (spells.exit > spells.entry) | (spells.target >= 0)
    order = order[kept[order]]
    return subject[order], row[order], spells.take(order), observed[order]


class FrailtyGiven(Protocol):
    """A frailty, given a past with so many moves, this exposure, and this hazard at the last."""

    def exposure(self, cumulative: Floats, time: Floats) -> Floats:
        """What the frailty multiplies in a stay with this cumulative hazard and length."""

    def expected(self, cumulative: Floats, time: Floats, frailty: Floats) -> Floats:
        """The cumulative hazard of such a stay at this frailty."""

    def mean(self, moves: Ints, exposure: Floats, hazard: Floats) -> Floats: ...

    def draw(
        self, moves: Floats, exposure: Floats, hazard: Floats, rng: np.random.Generator
    ) -> Floats: ...

    def coefficients(self, curves: Sequence[Curve], frailty: Floats) -> list[Floats]:
        """Each curve's coefficients, at each row's frailty."""


class MultiplicativeFrailty(NamedTuple):
    """A frailty that multiplies every hazard."""

    distribution: Frailty | None
    theta: float

    def exposure(self, cumulative: Floats, time: Floats) -> Floats:
        return cumulative

    def expected(self, cumulative: Floats, time: Floats, frailty: Floats) -> Floats:
        return cumulative * frailty

    def mean(self, moves: Ints, exposure: Floats, hazard: Floats) -> Floats:
        mean = np.ones(len(moves))
        if self.distribution is None or not self.theta:
            return mean
        for count in np.unique(moves).tolist():
            cumulative = np.maximum(exposure[moves == count], 0.0)
            log_next_moment = self.distribution.log_value(count + 1, cumulative, self.theta)
            log_moment = self.distribution.log_value(count, cumulative, self.theta)
            mean[moves == count] = np.exp(log_next_moment - log_moment)
        return mean

    def draw(
        self, moves: Floats, exposure: Floats, hazard: Floats, rng: np.random.Generator
    ) -> Floats:
        return draw_frailties(self.distribution, self.theta, moves, exposure.clip(0), rng)

    @staticmethod
    def coefficients(curves: Sequence[Curve], frailty: Floats) -> list[Floats]:
        """``frailty`` may have a column for each curve."""
        by_curve = np.broadcast_to(frailty.T, (len(curves), len(frailty)))
        return [
            curve.coefficients * factor[:, None]
            for curve, factor in zip(curves, by_curve, strict=True)
        ]
