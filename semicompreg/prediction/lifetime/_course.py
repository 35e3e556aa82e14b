"""All that a solver must know of a question, to follow each person at their own frailty."""

from typing import NamedTuple, Protocol

import numpy as np

from semicompreg._states import H1, StateGraph
from semicompreg._util._types import Floats
from semicompreg.prediction._curves import Curve
from semicompreg.prediction.graph._occupancy import FrailtyKnowledge
from semicompreg.prediction.graph._solvers import GraphHistory


class Kind(NamedTuple):
    """People who are at risk of the same transitions."""

    #: Their share of each row.
    share: Floats
    person: FrailtyKnowledge
    #: The transitions that they never make.
    spared: tuple[int, ...] = ()


class Course(NamedTuple):
    #: With a transition for each curve of a hazard.
    graph: StateGraph
    history: GraphHistory
    #: The number of a further curve, which has the odds of never falling ill.
    odds_of_cure: int | None = None

    def kinds(self, curves: list[Curve], theta: float) -> list[Kind]:
        """Everyone; or those who may fall ill and those who cannot, given the history."""
        person = self.history.person
        if self.odds_of_cure is None:
            return [Kind(np.ones(len(curves[0].linear)), person)]
        spells = tuple(spell for spell in person.past.spells if spell.transition != H1)
        cured = person._replace(past=person.past._replace(spells=spells))
        at_origin = curves[self.odds_of_cure]
        log_odds = np.log(at_origin.coefficients @ at_origin.rate(np.ones(1)))[:, 0]
        log_odds += _log_staying(cured, curves, theta) - _log_staying(person, curves, theta)
        share = np.exp(-np.logaddexp(0.0, log_odds))
        return [Kind(share, person), Kind(1 - share, cured, spared=(H1,))]


def _log_staying(person: FrailtyKnowledge, curves: list[Curve], theta: float) -> Floats:
    """The log chance of a past without a move."""
    past = person.past.cumulative(curves)
    if person.distribution is None or person.frailty is not None or theta <= 0:
        return -(person.frailty or 1.0) * past
    return person.distribution.log_value(0, past, theta)


class HasCourse(Protocol):
    def course(self) -> Course: ...
