"""New outcomes for a fit's own subjects, given their covariates and their history at entry.

Every model repeats the subjects by their frequencies, draws when each would have been censored
(``potential_ends``), follows them until then, and returns ``as_replica``. A model of hazards
follows them through ``Entrants``.
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._types import ArrayLike, Floats, Ints, Mask, Rows
from semicompreg.data.formula._specials import ONSET
from semicompreg.data.samples._periods import Periods
from semicompreg.data.samples._sample import Sample
from semicompreg.frailties._compound import Compound
from semicompreg.inference._lives import Arrow, FrailtyGiven, MultiplicativeFrailty
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._predictor import Predictor
from semicompreg.simulation._moves import DrawnMoves, run

#: A sample that the model can be refitted to, and the same as a frame.
Replica = tuple[Sample, pd.DataFrame]


def refuse_to_redraw_unseen(unseen: Mask) -> None:
    if unseen.any():
        raise ValueError(
            "Follow-up for the illness ends early for some subjects, and the data do not say when "
            "it would have for the rest, which a parametric bootstrap needs. Resample subjects."
        )


def repeated(counts: Floats) -> Ints:
    """Each position, as many times as its count."""
    return np.repeat(np.arange(len(counts)), counts.astype(int))


def variables(sample: Sample, rows: Rows = slice(None)) -> dict[str, ArrayLike]:
    """The values of the sample's covariates in these rows, by name."""
    return {
        name: column.array[rows]
        for part in sample.parts
        for name, column in part.frame.items()
        if name != ONSET
    }


def as_replica(
    sample: Sample, written: str, response: pd.DataFrame, columns: dict[str, ArrayLike]
) -> Replica:
    """The sample, with a frame of its response and the other ``columns``.

    The response takes the names ``written`` in the formula, if those are plain names of columns.
    """
    try:
        call: Any = ast.parse(written, mode="eval").body
        names = [argument.id for argument in call.args]
    except (SyntaxError, AttributeError):
        names = []
    arguments = [name for name in response if name not in ("id", "entered")]
    if "L" in response and len(names) == len(arguments) - 1 and not response["L"].any():
        # The formula gives no time of entry.
        response = response.drop(columns="L")
        arguments = arguments[1:]
    if len(set(names)) == len(arguments):
        response = response.rename(columns=dict(zip(arguments, names, strict=True)))
    people = sample.people
    if people.weights is not None:
        columns |= {"weights": people.weights}
    if people.matched is not None:
        columns = people.matched.columns() | columns
    others = {name: column for name, column in columns.items() if name not in response}
    return sample, response.set_axis(people.index).assign(**others)


@dataclass
class Entrants:
    """The subjects of a replica. ``follow`` keeps their states, and when each was entered."""

    arrows: Sequence[Arrow]
    predictor: Predictor
    frailty: FrailtyGiven | Compound
    state: Ints
    since: Floats

    def draw_frailties(
        self,
        rows: Ints,
        unit: Ints,
        entry: Floats,
        first: Ints,
        moved: Floats,
        from_origin: bool,
        rng: np.random.Generator,
        periods: Periods | None = None,
    ) -> Floats:
        """Draw each subject's frailty, given their history at entry.

        A subject was in the ``first`` state until they ``moved``, and in their present state from
        then until ``entry``. That past counts only if ``from_origin``. The subjects of one ``unit``
        share a frailty. ``rows`` has the covariates of each subject, or of each of the ``periods``.
        """
        periods = periods or Periods.one_each(len(rows))
        curves = self.predictor.curves_of(rows)
        who = periods.subject
        exposure = np.zeros((len(curves), len(rows)))
        self._add_exposure(exposure, curves, periods, state=first, since=0 * moved, until=moved)
        self._add_exposure(exposure, curves, periods, state=self.state, since=moved, until=entry)
        has_moved = self.state != first
        if isinstance(self.frailty, Compound):
            # Both are transitions x subjects. A move before entry is an onset, the first of them.
            events = np.zeros((len(curves), len(has_moved)), dtype=int)
            cumulative = np.zeros(events.shape)
            if from_origin:
                events[0] = has_moved
                cumulative = np.array([np.bincount(who, by_period) for by_period in exposure])
            return self.frailty.draw(events, cumulative, unit, rng)
        hazard = np.einsum("ij,ji->i", curves[0].coefficients, curves[0].rate(moved[who]))
        if from_origin:
            moves = np.bincount(unit, has_moved)
            total = np.bincount(unit, np.bincount(who, exposure.sum(axis=0)))
        else:
            moves = np.zeros(unit.max() + 1)
            total = np.zeros(unit.max() + 1)
        return self.frailty.draw(moves, total, hazard, rng)[unit]

    def _add_exposure(
        self,
        exposure: Floats,
        curves: Sequence[Curve],
        periods: Periods,
        state: Ints,
        since: Floats,
        until: Floats,
    ) -> None:
        """Add to ``exposure``, which is transitions x periods, that of a stay for each subject."""
        who = periods.subject
        state, since, until = state[who], since[who], until[who]
        start = np.maximum(since, periods.begins)
        stop = np.maximum(np.minimum(until, periods.ends), start)
        for arrow in self.arrows:
            at_risk = state == arrow.source
            if not (stop > start)[at_risk].any():
                continue
            origin = since if arrow.resets else 0.0
            curve = curves[arrow.curve]
            cumulative = np.einsum(
                "ij,ji->i", curve.coefficients, curve.cumulative(start - origin, stop - origin)
            )
            cumulative *= curve.ratio_at(np.arange(len(who)), since)
            if not isinstance(self.frailty, Compound):
                cumulative = self.frailty.exposure(cumulative, stop - start)
            exposure[arrow.curve] += np.where(at_risk, cumulative, 0.0)

    def follow(
        self,
        who: Ints,
        rows: Ints,
        frailties: Floats,
        start: Floats,
        stop: Floats,
        rng: np.random.Generator,
    ) -> DrawnMoves:
        """The moves of these subjects in (start, stop], at the covariates of these rows."""
        curves = self.predictor.curves_of(rows)
        action = MultiplicativeFrailty if isinstance(self.frailty, Compound) else self.frailty
        weights = action.coefficients(curves, frailties[who])
        state, since = self.state[who], self.since[who]
        moves = run(
            self.arrows, curves, weights, state=state, since=since, start=start, end=stop, rng=rng
        )
        self.state[who] = state
        self.since[who] = since
        return moves

    def follow_through(
        self,
        periods: Periods,
        rows: Ints,
        frailties: Floats,
        start: Floats,
        stop: Floats,
        rng: np.random.Generator,
    ) -> DrawnMoves:
        """Everyone's moves in (start, stop], at the covariates in ``rows`` for each period."""
        who, period, begins, ends = periods.cut(np.arange(len(start)), start, stop)
        # Everyone's first period is drawn, then everyone's second, and so on.
        rank = np.arange(len(who)) - np.searchsorted(who, who)
        batches = []
        for j in range(rank.max(initial=0) + 1):
            current = rank == j
            moves = self.follow(
                who=who[current],
                rows=rows[period[current]],
                frailties=frailties,
                start=begins[current],
                stop=ends[current],
                rng=rng,
            )
            batches.append(moves._replace(who=who[current][moves.who]))
        return DrawnMoves.joined(batches)
