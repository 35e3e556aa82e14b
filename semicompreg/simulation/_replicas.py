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
from semicompreg.inference._lives import Arrow, FrailtyGiven, Multiplying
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
    return np.repeat(np.arange(len(counts)), counts.astype(int))


def variables(sample: Sample, rows: Rows = slice(None)) -> dict[str, ArrayLike]:
    return {
        name: c.array[rows]
        for part in sample.parts
        for name, c in part.frame.items()
        if name != ONSET
    }


def as_replica(
    sample: Sample, written: str, response: pd.DataFrame, columns: dict[str, ArrayLike]
) -> Replica:
    """The response takes the names ``written`` in the formula, if they are plain."""
    try:
        call: Any = ast.parse(written, mode="eval").body
        names = [argument.id for argument in call.args]
    except (SyntaxError, AttributeError):
        names = []
    arguments = [name for name in response if name not in ("id", "entered")]
    if "L" in response and len(names) == len(arguments) - 1 and not response["L"].any():
        response, arguments = response.drop(columns="L"), arguments[1:]
    if len(set(names)) == len(arguments):
        response = response.rename(columns=dict(zip(arguments, names, strict=True)))
    people = sample.people
    columns |= {} if people.weights is None else {"weights": people.weights}
    return sample, response.set_axis(people.index).assign(
        **{k: v for k, v in columns.items() if k not in response}
    )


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
        """Given a stay in the ``first`` state until they ``moved``, and one in their own to entry.

        Those of one ``unit`` share a frailty. The past bears on it only ``from_origin``.
        ``rows`` has the covariates of each subject, or of each of their ``periods``.
        """
        periods = periods or Periods.one_each(len(rows))
        curves, who, given = self.predictor.curves_of(rows), periods.subject, self.frailty
        exposure = np.zeros((len(curves), len(rows)))
        for stay in ((first, 0 * moved, moved), (self.state, moved, entry)):
            state, since, until = (own[who] for own in stay)
            start = np.maximum(since, periods.begins)
            stop = np.maximum(np.minimum(until, periods.ends), start)
            for arrow in (a for a in self.arrows if (stop > start)[state == a.source].any()):
                zero, curve = since * arrow.resets, curves[arrow.curve]
                dose = np.einsum(
                    "ij,ji->i", curve.coefficients, curve.cumulative(start - zero, stop - zero)
                )
                dose *= curve.ratio_at(np.arange(len(rows)), since)
                own = dose if isinstance(given, Compound) else given.exposure(dose, stop - start)
                exposure[arrow.curve] += np.where(state == arrow.source, own, 0.0)
        if isinstance(given, Compound):
            doses = np.array([np.bincount(who, own) for own in exposure]) * from_origin
            onsets = np.outer(np.arange(len(curves)) == 0, (self.state != first) * int(from_origin))
            return given.draw(onsets, doses, unit, rng)
        hazard = np.einsum("ij,ji->i", curves[0].coefficients, curves[0].rate(moved[who]))
        past = self.state != first, np.bincount(who, exposure.sum(axis=0))
        moves, total = (from_origin * np.bincount(unit, own) for own in past)
        return given.draw(moves, total, hazard, rng)[unit]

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
        curves, now = self.predictor.curves_of(rows), (self.state[who], self.since[who])
        given = Multiplying if isinstance(self.frailty, Compound) else self.frailty
        weights = given.coefficients(curves, frailties[who])
        moves = run(self.arrows, curves, weights, *now, start, stop, rng)
        self.state[who], self.since[who] = now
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
        """The same for everyone, at the covariates that ``rows`` has for each period."""
        who, period, begins, ends = periods.cut(np.arange(len(start)), start, stop)
        place, found = np.arange(len(who)) - np.searchsorted(who, who), []
        for own in (place == j for j in range(place.max(initial=0) + 1)):
            moves = self.follow(who[own], rows[period[own]], frailties, begins[own], ends[own], rng)
            found.append(moves._replace(who=who[own][moves.who]))
        return DrawnMoves(*map(np.concatenate, zip(*found, strict=True)))
