"""Predictions that are a function of L(t) exp(x'b), with their exact derivatives."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from semicompreg._util._types import Floats, Frame, Ints
from semicompreg.direct._predictions import CELLS, DirectPredictions
from semicompreg.direct.subdistribution._fitter import Subdistribution, SubdistributionFitter
from semicompreg.fitter._predictions import FittedSteps
from semicompreg.fitting._jump_errors import bands_of, count_runs, places_of_runs
from semicompreg.hazards._cox import Steps, StepsKey, count_reached
from semicompreg.hazards._knots import NOISE
from semicompreg.prediction._answers import AnswerBlock
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Changes
from semicompreg.prediction._request import MAX_TIMES_OF_STEPS, Request, read_grid

F = TypeVar("F", bound=SubdistributionFitter)


class BaselineLink(NamedTuple):
    """What is predicted, as a function of L(t) exp(x'b)."""

    name: str
    value: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    ceiling: float


class _Curves:
    """Of some rows at some increasing times. The gradient ends in runs of the baselines' jumps."""

    def __init__(
        self,
        equation: Subdistribution,
        steps: Mapping[StepsKey, Steps],
        working: Floats,
        matrix: Floats,
        times: Floats,
        label: Hashable,
        link: BaselineLink,
    ) -> None:
        self._label, self._link = label, link
        self._covariates = equation.whitened(matrix).T
        self._risks = np.exp((self._covariates @ working).clip(max=700))
        strata, self._stratum = np.unique(equation.strata_of_rows(matrix), return_inverse=True)
        self._keys = [(0, code) for code in strata.tolist()]
        self._cumulative = np.zeros((len(strata), len(times)))
        self._is_beyond = np.ones((len(strata), len(times)))
        self.runs: dict[StepsKey, Ints] = {}
        #: For each baseline: the sum of each run, and how many runs each time has passed.
        self._parts: dict[StepsKey, tuple[Floats, Ints]] = {}
        for j, key in enumerate(self._keys):
            if (followed := equation.follow_up.get(key[1])) and len(followed.stops):
                self._is_beyond[j] = times > followed.stops[0] * (1 + NOISE)
            if key in steps:
                reached = count_reached(steps[key].times, times)
                edges = self.runs[key] = np.union1d(bands_of(len(steps[key].times)), reached)
                sums = np.add.reduceat(steps[key].sizes, edges[:-1])
                self._parts[key] = sums, np.searchsorted(edges, reached)
                self._cumulative[j] = np.append(0.0, np.cumsum(sums))[self._parts[key][1]]

    def _by_runs(self) -> Iterator[tuple[int, slice, Floats]]:
        """Each stratum, the place of its runs, and its baseline's slopes as times x runs."""
        places = places_of_runs(self.runs)
        for j, key in enumerate(self._keys):
            if key in self.runs:
                sums, passed = self._parts[key]
                yield j, places[key], sums * (np.arange(len(sums)) < passed[:, None])

    def _slices(self, width: int) -> Iterator[slice]:
        size = max(CELLS // (width * self._cumulative.shape[1]), 1)
        return (slice(first, first + size) for first in range(0, len(self._risks), size))

    def _hazards(self, rows: slice) -> Floats:
        return self._risks[rows, None] * self._cumulative[self._stratum[rows]]

    def blocks(self, gradient: bool) -> Iterator[AnswerBlock]:
        size, runs = self._covariates.shape[1], count_runs(self.runs)
        for rows in self._slices(1 + (size + runs if gradient else 0)):
            hazards, stratum = self._hazards(rows), self._stratum[rows]
            slopes = None
            if gradient:
                slope = self._link.slope(hazards)
                by_params = (slope * hazards)[..., None] * self._covariates[rows, None]
                by_runs = np.zeros((*hazards.shape, runs))
                for j, place, of_runs in self._by_runs():
                    by_runs[stratum == j, :, place] = of_runs
                by_runs *= (slope * self._risks[rows, None])[..., None]
                slopes = np.concatenate([by_params, by_runs], axis=-1)[:, :, None]
            values, beyond = self._link.value(hazards), self._is_beyond[stratum]
            yield AnswerBlock(rows, [self._label], values[..., None], slopes, beyond[..., None])

    def mean_gradient(self, shares: Floats) -> Floats:
        count = self._cumulative.shape[1]
        by_params = np.zeros((count, self._covariates.shape[1]))
        by_stratum = np.zeros(self._cumulative.shape)
        for rows in self._slices(1):
            hazards = self._hazards(rows)
            slope = shares[rows, None] * self._link.slope(hazards)
            by_params += (slope * hazards).T @ self._covariates[rows]
            np.add.at(by_stratum, self._stratum[rows], slope * self._risks[rows, None])
        by_runs = [by_stratum[j, :, None] * of_runs for j, _, of_runs in self._by_runs()]
        return np.hstack([by_params, *by_runs])[:, None]


def baseline_job(
    predictions: DirectPredictions[F],
    link: BaselineLink,
    working: Floats,
    exog: Frame,
    request: Request,
    changes: Changes,
    steps: FittedSteps,
) -> Job:
    fitter = predictions.fitter
    times = read_grid(request.times, fitter.options["start"], unlimited=False)
    if len(times) > MAX_TIMES_OF_STEPS:
        raise ValueError(
            f"times has {len(times):,} values, and the limit is {MAX_TIMES_OF_STEPS:,}."
        )
    population = predictions.population(exog, changes)
    curves = _Curves(
        fitter.equation,
        steps=fitter.steps(working) if steps is None else steps,
        working=working,
        matrix=population.matrices[0],
        times=np.unique(times),
        label=fitter.options["event"],
        link=link,
    )
    return Job(
        population=population,
        inverse=np.arange(len(population.index)),
        times=times,
        ceiling=np.full(len(times), link.ceiling),
        blocks=curves.blocks,
        runs=curves.runs,
        gap_warning=f"The {link.name} is NaN at times after the follow-up of its stratum has "
        "ended, since its baseline is a step function. Give earlier times, or use a model of the "
        "hazards.",
        mean_gradient=curves.mean_gradient,
    )
