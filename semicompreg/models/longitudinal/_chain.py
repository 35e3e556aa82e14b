"""Predictions in discrete time: the chain of each interval's 2x2 table, with its gradient."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._states import HEALTHY, ILL, StateGraph
from semicompreg._util._exceptions import check_choice
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Frame, Ints, Saved
from semicompreg.data.formula._design import Design
from semicompreg.data.formula._new_data import changed, code_rows
from semicompreg.data.frames._rows import first_few, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._response import DOUBLE_PRECISION_NOISE
from semicompreg.models.longitudinal._partition import position
from semicompreg.models.longitudinal.likelihood._blocks import PartPredictor
from semicompreg.models.longitudinal.likelihood._cell import pair
from semicompreg.models.longitudinal.likelihood._submodel import Submodel
from semicompreg.prediction._answers import AnswerBlock
from semicompreg.prediction._estimands import ESTIMANDS, Probability
from semicompreg.prediction._population import Changes
from semicompreg.prediction._request import Request, read_grid, read_time
from semicompreg.prediction._solver import StateSums


@dataclass(frozen=True)
class _WithStatus:
    """The design for death, for new rows that are all healthy or all ill."""

    design: Design
    name: str
    ill: float

    @property
    def variables(self) -> dict[str, bool]:
        return {name: kind for name, kind in self.design.variables.items() if name != self.name}

    @property
    def right(self) -> str:
        return self.design.right

    @property
    def source(self) -> int:
        return self.design.source

    def column(self, table: Table, name: str) -> pd.Series:
        return table[name]

    def apply(self, table: Table) -> Floats:
        return self.design.apply(changed(table, self.design, {self.name: self.ill}))


def code_parts(
    parts: Sequence[Submodel], ill_name: str, exog: Frame, formula: bool, changes: Changes
) -> tuple[list[Floats], pd.Index]:
    """The three designs of new rows. That of death has each row healthy, and then each ill."""

    def code(ill: float) -> tuple[list[Floats], pd.Index]:
        designs: Saved = {part.name: part.design for part in parts}
        designs["p2"] = _WithStatus(designs["p2"], ill_name, ill)
        return code_rows(exog, designs, formula, changes)

    (illness, death, local), index = code(0.0)
    (_, death_if_ill, _), _ = code(1.0)
    return [illness, np.vstack([death, death_if_ill]), local], index


class IntervalRequest(NamedTuple):
    """A request that has been checked."""

    times: Floats
    #: The positions in the partition of the start, and of each distinct time.
    first: int
    ends: list[int]
    quantities: StateSums
    ill: bool


def read_steps(edges: Floats, request: Request) -> IntervalRequest:
    times, which, state = request.times, str(request.which), request.state
    others = [name for name in ("onset", "frailty", "entry") if getattr(request, name) is not None]
    if request.relative:
        others.append("relative")
    others += request.lifetime_options
    if others:
        raise TypeError(f"Predictions in discrete time take no {' or '.join(others)}.")
    chances = {name: kind for name, kind in ESTIMANDS.items() if isinstance(kind, Probability)}
    del chances["relative_survival"]
    check_choice("which", which, chances)
    check_choice("state", state, ["healthy", "ill", None])
    start = read_time(request.start, "start") or float(edges[0])
    times = read_grid(edges[edges > start] if times is None else times, start, False)
    asked = np.append(start, np.unique(times))
    steps = position(edges, asked, DOUBLE_PRECISION_NOISE)
    off = (steps != np.round(steps)) | (steps < 0) | (steps >= len(edges))
    if off.any():
        raise ValueError(
            f"The model speaks only of the partition's points ({first_few(edges, 8)}), and "
            f"{asked[off][0]:g} is not one."
        )
    first, *ends = steps.astype(int)
    ill = state == "ill"
    sums = chances[which].sums(StateGraph.of_illness_and_death(), ILL if ill else HEALTHY)
    return IntervalRequest(times, first, ends, sums, ill)


class IntervalChain(NamedTuple):
    parts: Sequence[Submodel]
    #: For each interval, the parts' predictors at the covariates that hold then.
    linear: Sequence[list[PartPredictor]]
    working: Floats
    labels: pd.Index
    steps: IntervalRequest

    def blocks(self, gradient: bool) -> Iterator[AnswerBlock]:
        width = 1 + len(self.working) if gradient else 1
        quantities = self.steps.quantities
        size = max(min(2_000_000 // (4 * width * len(self.steps.ends)), 5000), 1)
        sums = np.array([np.isin(range(4), c.states) for c in quantities.values()], dtype=float)
        for first in range(0, len(self.labels), size):
            stop = min(first + size, len(self.labels))
            with blockwise():
                chain = sums @ self._chain(np.arange(first, stop), width)
            slopes = chain[..., 1:] if gradient else None
            yield AnswerBlock(
                slice(first, stop), list(quantities), chain[..., 0].clip(0, 1), slopes
            )

    def _chain(self, rows: Ints, width: int) -> Floats:
        """Rows x times x states x (the probability, and then its gradient)."""
        first, ends = self.steps.first, self.steps.ends
        states = np.zeros((4, len(rows), width))
        states[ILL if self.steps.ill else HEALTHY, :, 0] = 1
        kept = [states] if first in ends else []
        for interval in range(first, ends[-1]):
            healthy, ill, without, after = states
            (stay, sicken, die, both), (live, end) = self._moves(rows, interval, width)
            states = np.array(
                [
                    _times(healthy, stay),
                    _times(healthy, sicken) + _times(ill, live),
                    _times(healthy, die) + without,
                    _times(healthy, both) + _times(ill, end) + after,
                ]
            )
            kept += [states] * ends.count(interval + 1)
        return np.array(kept).transpose(2, 0, 1, 3)

    def _moves(self, rows: Ints, interval: int, width: int) -> tuple[list[Floats], list[Floats]]:
        """The chances of the four outcomes for the healthy, and of the two for the ill."""
        at = np.full(len(rows), interval)
        linear = self.linear[interval]
        chance_of_illness, chance_of_death = (part.link.chance for part in self.parts[:2])
        # The predictors of illness, death and their odds ratio, and then of death for the ill.
        sources = [(predictor, rows) for predictor in linear] + [
            (linear[1], rows + len(self.labels))
        ]
        values = [predictor.value(self.working, at, record) for predictor, record in sources]
        illness = chance_of_illness(values[0])
        death = chance_of_death(values[1])
        death_if_ill = chance_of_death(values[3])
        refuse_rows(
            np.isnan(
                death_if_ill.yes if self.steps.ill else illness.yes + death.yes + death_if_ill.yes
            ),
            self.labels[rows],
            f"The log link gives a probability above 1 in interval {interval + 1}",
            "It is valid only near the covariates and intervals seen. Use the logit link.",
        )
        designs = [
            predictor.rows(at, record) if width > 1 else None for predictor, record in sources
        ]

        def move(chance: Floats, slopes: dict[int, Floats]) -> Floats:
            result = np.zeros((len(rows), width))
            result[:, 0] = chance
            if width > 1:
                for j, slope in slopes.items():
                    result[:, 1:][:, sources[j][0].where] = designs[j] * slope[:, None]
            return result

        outcomes = []
        for fell_ill, died in ((False, False), (True, False), (False, True), (True, True)):
            term = pair(illness, death, values[2], np.array(fell_ill), np.array(died))
            chance = np.nan_to_num(np.exp(term.value))
            slopes = {j: np.nan_to_num(chance * term.first[j]) for j in range(3)}
            outcomes.append(move(chance, slopes))
        return outcomes, [
            move(death_if_ill.no, {3: -death_if_ill.slope}),
            move(death_if_ill.yes, {3: death_if_ill.slope}),
        ]


def _times(one: Floats, other: Floats) -> Floats:
    """The product of two values, each followed by its gradient."""
    product = one * other[:, :1]
    product[:, 1:] += one[:, :1] * other[:, 1:]
    return product
