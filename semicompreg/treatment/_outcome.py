"""The model of the outcome: a Cox model for each cause, summed within cells of time."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.data.formula._rank import whiten
from semicompreg.treatment._cohort import TreatedCohort, split_strata
from semicompreg.treatment._cox import WorkingCox
from semicompreg.treatment._exits import Exits

#: The most cells. They keep the work linear in the subjects, and with fewer event times than this
#: each has its own.
CELLS = 64


class OutcomeRows(NamedTuple):
    """Orthonormal covariates, and strata."""

    x: Floats
    stratum: Ints


class OutcomeDesigns(NamedTuple):
    observed: OutcomeRows
    #: Had everyone been in the reference arm, and had everyone been treated.
    in_arm: list[OutcomeRows]

    @classmethod
    def of(cls, cohort: TreatedCohort) -> "OutcomeDesigns":
        part = cohort.sides.outcome
        observed, *in_arm = (
            OutcomeRows(*split_strata(part, matrix))
            for matrix in (part.matrix, cohort.outcome_design(0), cohort.outcome_design(1))
        )
        if observed.x.shape[1]:
            scaling = whiten(observed.x)
            observed, *in_arm = (
                rows._replace(x=(rows.x - scaling.centre) @ scaling.rotation)
                for rows in (observed, *in_arm)
            )
        return cls(observed, in_arm)


@dataclass(frozen=True)
class EventCells:
    """Runs of consecutive event times. Arrays are strata x causes x cells, or strata x cells."""

    #: The rank of each cell's last event, and of its middle one.
    last: Floats
    middle: Floats
    #: The sum of the baseline's jumps.
    hazard: Floats
    #: The number of equal jumps that a cell is as good as.
    steps: Floats
    #: What an exit counts for: 1, or how long before the end it is.
    worth: Floats


@dataclass(frozen=True)
class OutcomeModel:
    exits: Exits
    causes: list[WorkingCox]
    stratum: Ints
    counts: Floats

    @classmethod
    def fit(cls, exits: Exits, rows: OutcomeRows, weights: Floats, counts: Floats) -> Self:
        causes = [
            WorkingCox(
                rank=exits.rank,
                exits=exits.cause == cause,
                x=rows.x,
                stratum=rows.stratum,
                weights=weights,
                name="the outcome",
            )
            for cause in range(exits.causes)
        ]
        return cls(exits, causes, rows.stratum, counts)

    @property
    def strata(self) -> int:
        return int(self.stratum.max()) + 1

    def cells(self, time: float, as_duration: bool) -> EventCells:
        """The cells up to this time. Their layout depends on the counts, and not on the weights."""
        seen = self.exits.event_by(time)
        counts, stratum = self.counts[seen], self.stratum[seen]
        ranks, slot = np.unique(self.exits.rank[seen], return_inverse=True)
        events = np.bincount(slot, counts)
        cell_of_rank = self._divide(ranks, events)
        size = len(np.unique(cell_of_rank))
        ends = np.flatnonzero(np.diff(cell_of_rank, append=size))
        running = np.cumsum(events)
        middles = np.searchsorted(running, running[ends] - np.bincount(cell_of_rank, events) / 2)

        def by_cell(stratum: Ints, cell: Ints, values: Floats) -> Floats:
            sums = np.bincount(stratum * (size + 1) + cell, values, self.strata * (size + 1))
            return 1.0 * sums.reshape(self.strata, -1)[:, :-1]

        cell = cell_of_rank[slot]
        tie = np.unique(stratum * len(ranks) + slot, return_inverse=True)[1]
        squares = by_cell(stratum, cell, counts * np.bincount(tie, counts)[tie])
        steps = np.maximum(by_cell(stratum, cell, counts) ** 2 / np.maximum(squares, 1), 1)
        outcomes = self.exits.outcomes(time, as_duration)[seen]
        hazard, worth = [], []
        for k, cox in enumerate(self.causes):
            of_jumps = np.searchsorted(ranks[ends], cox.sets.times)
            hazard.append(by_cell(cox.sets.stratum, of_jumps, cox.jumps))
            of_cause = counts * (self.exits.cause[seen] == k)
            total = np.maximum(by_cell(stratum, cell, of_cause), 1)
            worth.append(by_cell(stratum, cell, of_cause * outcomes[:, k]) / total)
        return EventCells(
            last=ranks[ends],
            middle=ranks[middles],
            hazard=np.stack(hazard, axis=1),
            steps=steps,
            worth=np.stack(worth, axis=1),
        )

    def _divide(self, ranks: Floats, events: Floats) -> Ints:
        """The cell of each event time, such that none has much of the events or of the hazard."""
        if len(ranks) <= CELLS:
            return np.arange(len(ranks))
        reached = np.searchsorted(ranks, self.exits.rank, side="right")
        hazard = events / np.cumsum(np.bincount(reached, self.counts)[:0:-1])[::-1]
        share = (events / events.sum() + hazard / hazard.sum()) / 2
        cell = np.floor(CELLS * (np.cumsum(share) - share / 2).round(9))
        return np.unique(cell, return_inverse=True)[1]

    def influence(self, cells: EventCells, by_hazard: Floats, by_coefficient: Floats) -> Floats:
        """Subjects x functions, from derivatives that have the functions on their last axis.

        ``by_hazard`` is shaped like the cells' hazard, and ``by_coefficient`` causes x columns.
        """
        padded = np.pad(by_hazard, ((0, 0), (0, 0), (0, 1), (0, 0)))
        total = np.zeros((len(self.stratum), by_hazard.shape[-1]))
        for k, cox in enumerate(self.causes):
            by_jump = padded[cox.sets.stratum, k, np.searchsorted(cells.last, cox.sets.times)]
            total += cox.influence(by_jump, by_coefficient[k])
        return total
