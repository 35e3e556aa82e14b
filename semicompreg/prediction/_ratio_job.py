"""A prediction that is the ratio of two others. Its mean over rows is the ratio of their means."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import quietly
from semicompreg._util._types import Column, Floats
from semicompreg.prediction._answers import AnswerBlock
from semicompreg.prediction._covariance import Addend
from semicompreg.prediction._job import Job, RepeatedAnswers


def _divided(values: Floats, gradient: Floats | None) -> tuple[Floats, Floats | None]:
    """The first quantity over the second, and the gradient of that."""
    numerator, denominator = values[..., :1], values[..., 1:]
    with np.errstate(all="ignore"):
        ratio = numerator / denominator
        if gradient is None:
            return ratio, None
        change = gradient[..., :1, :] - ratio[..., None] * gradient[..., 1:, :]
        return ratio, change / denominator[..., None]


def _ratios_by_row(parts: Job, name: Hashable, gradient: bool) -> Iterator[AnswerBlock]:
    for block in parts.blocks(gradient):
        values, slopes = _divided(block.values, block.gradient)
        excess = None if block.gap_excess is None else block.gap_excess.max(-1, keepdims=True)
        yield AnswerBlock(block.rows, [name], values, slopes, excess)


class _RepeatedRatios(NamedTuple):
    """The ratio at many values of the parameters, from the same for its two parts."""

    parts: RepeatedAnswers

    @property
    def tolerance(self) -> float:
        return self.parts.tolerance

    def by_row(self, workings: Sequence[Floats]) -> Iterator[Floats]:
        return (_divided(values, None)[0] for values in self.parts.by_row(workings))

    def means(
        self, workings: Sequence[Floats], weights: Column | None, resampled: Sequence[Floats | None]
    ) -> Iterator[Floats]:
        means = self.parts.means(workings, weights, resampled)
        return (_divided(values, None)[0] for values in means)


@dataclass(frozen=True, kw_only=True)
class RatioJob(Job):
    #: The job whose two quantities are the numerator and the denominator.
    parts: Job
    name: Hashable

    @classmethod
    def of(cls, parts: Job, name: Hashable) -> Self:
        return cls(
            population=parts.population,
            inverse=parts.inverse,
            times=parts.times,
            ceiling=np.full(len(parts.times), np.inf),
            blocks=partial(_ratios_by_row, parts, name),
            runs=parts.runs,
            gap_warning=parts.gap_warning,
            repeated=None if parts.repeated is None else _RepeatedRatios(parts.repeated),
            notes=parts.notes,
            parts=parts,
            name=name,
        )

    @property
    def _parts(self) -> Job:
        """The two quantities in this job's population, which may since have been resampled."""
        return replace(self.parts, population=self.population)

    def mean(self, weights: Column | None, gradient: bool) -> tuple[pd.DataFrame, Floats]:
        means, slopes = self._parts.mean(weights, gradient)
        ratio, of_ratio = _divided(means.to_numpy(), slopes if gradient else None)
        frame = pd.DataFrame(ratio, means.index, [self.name])
        return frame, slopes if of_ratio is None else of_ratio

    def addend(self, mean: Floats, factor: Floats, weights: Column | None) -> Addend:
        """A row moves the ratio by what its numerator has beyond the ratio's share."""
        first = np.unique(self.times, return_index=True)[1]

        def moves(gradient: bool) -> Iterator[AnswerBlock]:
            with quietly():
                denominator = self._parts.mean(weights, gradient=False)[0].to_numpy()[first, 1:]
            for block in self.parts.blocks(False):
                beyond = block.values[..., :1] - mean[first] * block.values[..., 1:]
                yield AnswerBlock(block.rows, [self.name], mean[first] + beyond / denominator, None)

        return Addend(replace(self, blocks=moves), mean, factor)
