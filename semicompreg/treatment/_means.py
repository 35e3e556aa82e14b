"""The mean outcomes under one way of giving the treatment, and each subject's influence on them.

An influence is a derivative in the subject's weight, through the mean itself and through every
working model.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from semicompreg._util._progress import step_done
from semicompreg._util._types import Floats, Ints
from semicompreg.treatment._censoring import CensoringModel
from semicompreg.treatment._exits import Exits
from semicompreg.treatment._flow import ExpectedFlow
from semicompreg.treatment._outcome import EventCells, OutcomeModel, OutcomeRows
from semicompreg.treatment._propensity import Propensity

#: The subjects that are taken at once, whose cells fit the cache.
_BLOCK = 512
#: A model of censoring may extrapolate to weights that overflow, for times that no one reaches.
_LARGEST_LOG_WEIGHT = 100.0


class MeanOutcomes(NamedTuple):
    values: Floats
    #: Subjects x outcomes.
    influence: Floats


class Regime(NamedTuple):
    """Everyone in one arm, or everyone treated as they were."""

    rows: OutcomeRows
    #: The weights that make the subjects who followed it stand for everyone.
    inverse_chance: Floats
    #: What estimated those weights, unless they are all 1.
    propensity: Propensity | None

    def mean(
        self, values: Floats, weighted: Floats, through: Floats, weights: Floats
    ) -> MeanOutcomes:
        """The mean of the values, of which the ``weighted`` part is a multiple of the weight.

        ``through`` is the influence on their sum by way of the outcome and of censoring.
        """
        mean = weights @ values / weights.sum()
        influence = values - mean + through
        if self.propensity is not None:
            influence += self.propensity.influence(weights[:, None] * weighted)
        return MeanOutcomes(mean, influence / weights.sum())


def _blocks(*codes: Ints) -> Iterator[Ints]:
    """The subjects, in blocks that are alike in all these codes."""
    key = np.ravel_multi_index(codes, [int(code.max()) + 1 for code in codes])
    order = np.argsort(key, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
        for first in range(0, len(alike), _BLOCK):
            yield alike[first : first + _BLOCK]
    step_done()


class _Flows:
    """The outcome's model under a regime. It adds up the derivatives, block by block."""

    def __init__(
        self, model: OutcomeModel, cells: EventCells, rows: OutcomeRows, weights: Floats
    ) -> None:
        self._model, self._cells, self._rows, self._weights = model, cells, rows, weights
        self._risk = np.array([cox.risk_at(rows.x) for cox in model.causes])
        causes = len(model.causes)
        self._by_hazard = np.zeros((*cells.hazard.shape, causes))
        self._by_coefficient = np.zeros((causes, causes, rows.x.shape[1]))

    def of(self, block: Ints) -> ExpectedFlow:
        cells, stratum = self._cells, self._rows.stratum[block[0]]
        return ExpectedFlow(
            hazard=cells.hazard[stratum],
            steps=cells.steps[stratum],
            worth=cells.worth[stratum],
            risk=self._risk[:, block],
        )

    def add(self, block: Ints, flow: ExpectedFlow, added: Floats) -> None:
        weights = self._weights[block]
        slopes = flow.slopes(added, weights)
        self._by_hazard[self._rows.stratum[block[0]]] += slopes.by_hazard
        self._by_coefficient += (slopes.by_predictor * weights) @ self._rows.x[block]

    def influence(self) -> Floats:
        by_coefficient = self._by_coefficient.transpose(0, 2, 1)
        return self._model.influence(self._cells, self._by_hazard, by_coefficient)


def _whole_mass(cells: EventCells, block: Ints) -> Floats:
    """Cells x subjects: 1 before the first cell."""
    added = np.zeros((len(cells.last), len(block)))
    added[:1] = 1.0
    return added


def _event_weights(regime: Regime, exits: Exits, censoring: CensoringModel) -> Floats:
    """The weight of each event that is seen, for the treatment and for censoring."""
    log_weight = np.minimum(censoring.risk * censoring.at_exit, _LARGEST_LOG_WEIGHT)
    return exits.has_event * regime.inverse_chance * np.exp(log_weight)


def g_formula(
    regime: Regime, model: OutcomeModel, cells: EventCells, weights: Floats
) -> MeanOutcomes:
    flows = _Flows(model, cells, regime.rows, weights)
    values = np.empty((len(weights), len(model.causes)))
    for block in _blocks(regime.rows.stratum):
        flow = flows.of(block)
        values[block] = flow.ahead[0].T
        flows.add(block, flow, _whole_mass(cells, block))
    return regime.mean(values, np.zeros_like(values), flows.influence(), weights)


def weighted(
    regime: Regime, exits: Exits, outcomes: Floats, censoring: CensoringModel, weights: Floats
) -> MeanOutcomes:
    values = _event_weights(regime, exits, censoring)[:, None] * outcomes
    return regime.mean(values, values, censoring.influence(weights[:, None] * values), weights)


def doubly_robust(
    regime: Regime,
    model: OutcomeModel,
    cells: EventCells,
    outcomes: Floats,
    censoring: CensoringModel,
    weights: Floats,
) -> MeanOutcomes:
    """A subject's weight counts in a cell as it was at the cell's middle event."""
    exits, flows = model.exits, _Flows(model, cells, regime.rows, weights)
    event_weights = _event_weights(regime, exits, censoring)
    baseline = censoring.at_ranks(cells.middle)
    cells_followed = np.searchsorted(cells.middle, exits.rank, side="right")
    predicted, surprise, while_followed = np.zeros((3, *outcomes.shape))
    by_baseline = np.zeros((*baseline.shape, exits.causes))
    by_coefficient = np.zeros((censoring.x.shape[1], exits.causes))
    follows = regime.inverse_chance > 0
    for block in _blocks(regime.rows.stratum, follows * (1 + censoring.stratum)):
        flow = flows.of(block)
        predicted[block] = flow.ahead[0].T
        added = _whole_mass(cells, block)
        if follows[block[0]]:
            group, risk = censoring.stratum[block[0]], censoring.risk[block]
            is_followed = np.arange(len(added))[:, None] < cells_followed[block]
            weight = np.exp(np.minimum(np.outer(baseline[group], risk), _LARGEST_LOG_WEIGHT))
            weight *= is_followed * regime.inverse_chance[block]
            added -= np.diff(np.where(is_followed, weight, event_weights[block]), 1, 0, 0.0)
            expected = flow.ahead[cells_followed[block], :, np.arange(len(block))]
            surprise[block] = event_weights[block, None] * (outcomes[block] - expected)
            changes = np.diff(flow.ahead, axis=0) * weight[:, None]
            while_followed[block] = changes.sum(axis=0).T
            scaled = weights[block] * risk
            by_baseline[group] += changes @ scaled
            if by_coefficient.size:
                by_predictor = np.tensordot(baseline[group], changes, 1) * scaled
                by_coefficient += (by_predictor @ censoring.x[block]).T
        flows.add(block, flow, added)
    through = flows.influence() + censoring.influence(
        by_exit=weights[:, None] * surprise,
        by_jump=censoring.jump_slopes(cells.middle, by_baseline),
        by_coefficient=by_coefficient,
    )
    correction = surprise + while_followed
    return regime.mean(predicted + correction, correction, through, weights)
