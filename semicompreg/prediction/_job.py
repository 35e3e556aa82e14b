"""One request for predictions: its rows, its times, and its answers by row or as a mean."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import (
    ExtrapolationWarning,
    WarnOnce,
    read_flag,
    warn,
)
from semicompreg._util._types import Column, Floats, Ints
from semicompreg.fitting._jump_errors import Edges
from semicompreg.prediction._answers import AnswerBlock
from semicompreg.prediction._covariance import Addend, WorkingCovariance
from semicompreg.prediction._population import Population
from semicompreg.prediction._prediction import Prediction, room, with_level

#: Rows times times in one table of predictions.
MAX_ANSWERS = 50_000_000


class RepeatedAnswers(Protocol):
    """A ``RepeatedJob`` has these members, and describes them."""

    @property
    def tolerance(self) -> float: ...

    def by_row(self, workings: Sequence[Floats]) -> Iterator[Floats]: ...

    def means(
        self, workings: Sequence[Floats], weights: Column | None, resampled: Sequence[Floats | None]
    ) -> Iterator[Floats]: ...


@dataclass(frozen=True)
class Job:
    population: Population
    #: The position of each of its rows among the distinct rows.
    inverse: Ints
    times: Floats
    #: The most that the quantity can be at each time.
    ceiling: Floats
    #: The answers for the distinct rows at the distinct times, with the gradient or without.
    blocks: Callable[[bool], Iterator[AnswerBlock]]
    #: For each Cox baseline, the runs of jumps whose derivatives end the gradient.
    runs: Edges = field(default_factory=dict)
    #: What to say if an answer is NaN because no one was at risk.
    gap_warning: str = ""
    #: Any quicker way than ``blocks`` from the distinct rows' shares to the gradient of their mean.
    mean_gradient: Callable[[Floats], Floats] | None = None
    #: Any quicker way than a job for each to the answers at many values of the parameters.
    repeated: RepeatedAnswers | None = None
    #: What is to be shown with the answers.
    notes: Sequence[str] = ()

    @cached_property
    def time_order(self) -> Ints:
        """The position of each time among the distinct ones."""
        return np.unique(self.times, return_inverse=True)[1]

    def values(self, average: bool, weights: Column | None) -> pd.DataFrame:
        check_average(average, weights)
        if average:
            return self.mean(weights, gradient=False)[0]
        return self._by_row(None)[0]

    def with_errors(
        self, average: bool, weights: Column | None, covariance: WorkingCovariance
    ) -> Prediction:
        check_average(average, weights)
        if not average:
            frame, errors = self._by_row(covariance)
            ceiling = np.tile(self.ceiling, len(self.inverse))
            return Prediction(frame, errors[0], ceiling, covariance.reference.df)
        frame, gradient = self.mean(weights, gradient=True)
        size = room(frame.to_numpy(), self.ceiling[:, None])
        addend = self.addend(frame.to_numpy(), np.ones(frame.shape), weights)
        se = covariance.errors(gradient, size, covariance.of_sampling([addend], weights, gradient))
        frame[:] = covariance.masked(frame.to_numpy(), gradient)
        return Prediction(frame, se, self.ceiling, covariance.reference.df)

    def addend(self, mean: Floats, factor: Floats, weights: Column | None) -> Addend:
        """What the variance from the sampling of the rows needs to know of this ``mean``."""
        return Addend(self, mean, factor)

    def _by_row(self, covariance: WorkingCovariance | None) -> tuple[pd.DataFrame, list[Floats]]:
        """Each row's answers at each time; and a list with their errors, if given a covariance."""
        inverse = self.inverse
        if len(inverse) * len(self.times) > MAX_ANSWERS:
            raise ValueError(
                f"{len(inverse):,} rows at {len(self.times):,} times are more than the limit of "
                f"{MAX_ANSWERS:,} in all. Predict for fewer at once, or give average=True."
            )
        outputs: list[Floats] = []
        order = np.argsort(inverse, kind="stable")
        once = WarnOnce()
        for block in self.blocks(covariance is not None):
            with once:
                parts = [self._founded(block.values, block.gap_excess)[:, self.time_order]]
            if covariance is not None and block.gradient is not None:
                size = room(parts[0], self.ceiling[:, None])
                slopes = block.gradient[:, self.time_order]
                with once:
                    errors = covariance.errors(slopes, size)
                parts = [covariance.masked(parts[0], slopes), errors]
            if not outputs:
                outputs = [np.empty((len(inverse), *part.shape[1:])) for part in parts]
            ends = np.searchsorted(inverse, [block.rows.start, block.rows.stop], sorter=order)
            rows = order[slice(*ends)]
            for output, part in zip(outputs, parts, strict=True):
                output[rows] = part[inverse[rows] - block.rows.start]
        index = with_level(self.population.index.to_flat_index().rename("row"), self.times, "time")
        values, *others = (output.reshape(len(index), -1) for output in outputs)
        return pd.DataFrame(values, index, block.names, copy=False), others

    def _founded(self, values: Floats, gap_excess: Floats | None) -> Floats:
        """The values, with NaN for those that rest on time at which no one was at risk."""
        if gap_excess is None or not (gap_excess > 0).any():
            return values
        warn(self.gap_warning, ExtrapolationWarning)
        return np.where(gap_excess > 0, np.nan, values)

    def mean(self, weights: Column | None, gradient: bool) -> tuple[pd.DataFrame, Floats]:
        """The weighted mean over the rows, and its gradient as times x quantities x parameters."""
        shares = np.bincount(self.inverse, self.population.weights(weights))
        shares = shares / shares.sum()
        total, gap_excess, slopes = np.zeros(1), np.zeros(1), np.zeros(1)
        for block in self.blocks(gradient and self.mean_gradient is None):
            used = np.flatnonzero(shares[block.rows])
            used_shares = shares[block.rows][used]
            total = total + np.tensordot(used_shares, block.values[used], 1)
            if block.gap_excess is not None:
                gap_excess = gap_excess + np.tensordot(used_shares, block.gap_excess[used], 1)
            if block.gradient is not None:
                slopes = (
                    slopes + np.tensordot(used_shares, block.gradient[used], 1)[self.time_order]
                )
        if gradient and self.mean_gradient is not None:
            slopes = self.mean_gradient(shares)[self.time_order]
        total = self._founded(total, gap_excess)[self.time_order]
        return pd.DataFrame(total, pd.Index(self.times, name="time"), block.names), slopes


def check_average(average: bool, weights: Column | None) -> None:
    if not read_flag("average", average or False) and weights is not None:
        raise ValueError("agg_weights weights a mean, so it needs average=True.")
