"""The cumulative incidence 1 - exp(-L(t) exp(x'b)), with its exact derivatives."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from semicompreg._util._types import Floats, Frame, Ints
from semicompreg.data.frames._text import Names
from semicompreg.direct._predictions import CELLS, DirectPredictions
from semicompreg.fitter._predictions import FittedSteps
from semicompreg.fitting._jump_errors import bands_of, count_runs, places_of_runs
from semicompreg.hazards._cox import Steps, StepsKey, count_reached
from semicompreg.hazards._knots import NOISE
from semicompreg.models.fine_gray._fitter import FineGrayFitter, Subdistribution
from semicompreg.prediction._answers import AnswerBlock
from semicompreg.prediction._job import Job
from semicompreg.prediction._population import Changes
from semicompreg.prediction._request import MAX_TIMES_OF_STEPS, Request, read_grid

_BEYOND = (
    "The cumulative incidence is NaN at times after the follow-up of its stratum has ended, since "
    "its baseline is a step function. Give earlier times, or use a model of the hazards."
)


class _Incidences:
    """Of some rows at some increasing times. The gradient ends in runs of the baselines' jumps."""

    def __init__(
        self,
        equation: Subdistribution,
        steps: Mapping[StepsKey, Steps],
        working: Floats,
        matrix: Floats,
        times: Floats,
        label: Hashable,
    ) -> None:
        self._label = label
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
                free = np.exp(-hazards)
                by_params = (free * hazards)[..., None] * self._covariates[rows, None]
                by_runs = np.zeros((*hazards.shape, runs))
                for j, place, of_runs in self._by_runs():
                    by_runs[stratum == j, :, place] = of_runs
                by_runs *= (free * self._risks[rows, None])[..., None]
                slopes = np.concatenate([by_params, by_runs], axis=-1)[:, :, None]
            values, beyond = -np.expm1(-hazards), self._is_beyond[stratum]
            yield AnswerBlock(rows, [self._label], values[..., None], slopes, beyond[..., None])

    def mean_gradient(self, shares: Floats) -> Floats:
        count = self._cumulative.shape[1]
        by_params = np.zeros((count, self._covariates.shape[1]))
        by_stratum = np.zeros(self._cumulative.shape)
        for rows in self._slices(1):
            hazards = self._hazards(rows)
            free = shares[rows, None] * np.exp(-hazards)
            by_params += (free * hazards).T @ self._covariates[rows]
            np.add.at(by_stratum, self._stratum[rows], free * self._risks[rows, None])
        by_runs = [by_stratum[j, :, None] * of_runs for j, _, of_runs in self._by_runs()]
        return np.hstack([by_params, *by_runs])[:, None]


class FineGrayPredictions(DirectPredictions[FineGrayFitter]):
    @property
    def _is_final(self) -> bool:
        """Whether the event is a state that no one leaves, and so has that state's probability."""
        graph, event = self.fitter.graph, self.fitter.options["event"]
        return event in graph.states and bool(graph.final[list(graph.states).index(event)])

    def to_score(self, event: Hashable, ever: bool, start: object) -> tuple[Hashable, bool]:
        options = self.fitter.options
        is_own = event is None or Names([options["event"]]).positions(event)
        if not is_own or start != options["start"]:
            raise ValueError(
                f"This fit predicts only event={options['event']!r} from "
                f"start={options['start']:g}, so give assess() those."
            )
        return options["event"], not (self._is_final or self.fitter.graph.is_illness_and_death)

    def job(
        self,
        working: Floats,
        exog: Frame,
        request: Request,
        changes: Changes,
        steps: FittedSteps = None,
    ) -> Job:
        fitter = self.fitter
        same = ["state_probabilities"] if self._is_final else []
        self.check_request(request, ["cumulative_incidence", *same])
        times = read_grid(request.times, fitter.options["start"], unlimited=False)
        if len(times) > MAX_TIMES_OF_STEPS:
            raise ValueError(
                f"times has {len(times):,} values, and the limit is {MAX_TIMES_OF_STEPS:,}."
            )
        population = self.population(exog, changes)
        incidences = _Incidences(
            fitter.equation,
            steps=fitter.steps(working) if steps is None else steps,
            working=working,
            matrix=population.matrices[0],
            times=np.unique(times),
            label=fitter.options["event"],
        )
        return Job(
            population=population,
            inverse=np.arange(len(population.index)),
            times=times,
            ceiling=np.ones(len(times)),
            blocks=incidences.blocks,
            runs=incidences.runs,
            gap_warning=_BEYOND,
            mean_gradient=incidences.mean_gradient,
        )
