"""The shapes that a transition's hazard has among some rows, by their strata and their ``tv()``."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.hazards._base import Hazard
from semicompreg.hazards._cox import Spread, Stepped, Steps
from semicompreg.hazards._log_grid import LogGrid
from semicompreg.hazards._timing import Patterns
from semicompreg.likelihood._transition import Transition


def patterns_of(transition: Transition, matrix: Floats) -> tuple[Ints, Floats, Floats]:
    """Each pattern's stratum and ``tv()`` covariates, and the rows' shares as rows x patterns."""
    stratum = transition.strata_of_rows(matrix)
    covariates, mix = Patterns.of(transition.timing.covariates(matrix))
    entries = mix.tocoo()
    combined = stratum[entries.row] * len(covariates) + entries.col
    keys, pattern = np.unique(combined, return_inverse=True)
    shares = np.zeros((len(matrix), len(keys)))
    np.add.at(shares, (entries.row, pattern), entries.data)  # an outlier repeats its own pattern
    return keys // len(covariates), covariates[keys % len(covariates)], shares


class Bundle(Hazard):
    """A hazard for each covariate pattern.

    Its parameters are those of each stratum's baseline in turn, and then those of ``tv()``.
    """

    def __init__(
        self,
        transition: Transition,
        stratum: Ints,
        covariates: Floats,
        baselines: Mapping[int, Hazard],
    ) -> None:
        """A stratum that has no baseline had no events, and has no hazard."""
        self._transition, self._covariates = transition, covariates
        self.breaks, self.singular = transition.breaks, transition.singular
        self.has_gentle_breaks = transition.form.has_gentle_breaks
        is_spread = any(isinstance(baseline, Spread) for baseline in baselines.values())
        costly = bool(covariates.shape[1]) or transition.form.is_costly
        self.has_jumps = transition.has_jumps and not is_spread
        self.is_costly = costly and not transition.has_jumps
        levels = [baseline.level for baseline in baselines.values()]
        ends = np.cumsum([0, *map(len, levels)])
        #: For each stratum: its baseline, where its parameters are, and its patterns.
        self._strata = [
            (baseline, slice(ends[j], ends[j + 1]), np.flatnonzero(stratum == code))
            for j, (code, baseline) in enumerate(baselines.items())
        ]
        self.level = np.concatenate([*levels, np.zeros(covariates.shape[1])])
        self._n_baseline = ends[-1]
        self._stepped = lru_cache(maxsize=2)(self._patterns_of_steps)

    @property
    def steps(self) -> Steps:
        """The jumps of all the strata together, with their sizes averaged over the strata."""
        by_stratum = [
            baseline.steps for baseline, _, _ in self._strata if isinstance(baseline, Stepped)
        ]
        times = np.concatenate([np.empty(0), *(steps.times for steps in by_stratum)])
        sizes = np.concatenate([np.empty(0), *(steps.sizes for steps in by_stratum)])
        distinct, place = np.unique(times, return_inverse=True)
        return Steps(distinct, np.bincount(place, sizes, len(distinct)) / max(len(by_stratum), 1))

    def _log_ratios(self, timed: Floats, patterns: Ints, times: Floats) -> Floats:
        """Patterns x times: the log hazard ratios that the coefficients of ``tv()`` give."""
        return (self._covariates[patterns] * timed) @ self._transition.timing.functions(times)

    def _patterns_of_steps(self, key: bytes) -> list[tuple[int, slice, Hazard]]:
        """Each pattern's steps, scaled by the ``tv()`` coefficients whose bytes are ``key``."""
        hazards: list[tuple[int, slice, Hazard]] = []
        for baseline, place, patterns in self._strata:
            assert isinstance(baseline, Stepped | Spread)
            log_ratios = self._log_ratios(np.frombuffer(key), patterns, baseline.steps.times)
            for pattern, log_ratio in zip(patterns.tolist(), log_ratios, strict=True):
                hazards.append((pattern, place, baseline.scaled(np.exp(log_ratio))))
        return hazards

    def _separate_hazards(self, params: Floats) -> list[tuple[int, slice, Hazard]] | None:
        """Each pattern, its parameters' place and its hazard; None if they need quadrature."""
        if not self._covariates.shape[1]:
            return [(patterns[0], place, baseline) for baseline, place, patterns in self._strata]
        timed = params[self._n_baseline :]
        return self._stepped(timed.tobytes()) if self._transition.has_jumps else None

    def _on_grid(self, params: Floats, end: float) -> tuple[LogGrid, Floats]:
        """A grid that reaches the ``end``, and the hazards as nodes x patterns."""
        grid = LogGrid.over(self._transition.window, self.breaks, end)
        return grid, np.exp(np.minimum(self.log_rates(params, grid.times), 300)).T

    def log_rates(self, params: Floats, times: Floats) -> Floats:
        log_rates = np.full((len(self._covariates), len(times)), -np.inf)
        separate = self._separate_hazards(params)
        if separate is not None:
            for pattern, place, hazard in separate:
                log_rates[pattern] = hazard.log_rates(params[place], times)[0]
            return log_rates
        for baseline, place, patterns in self._strata:
            log_rates[patterns] = baseline.log_rates(params[place], times)[0]
            log_rates[patterns] += self._log_ratios(params[self._n_baseline :], patterns, times)
        return log_rates

    def integrals(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        separate = self._separate_hazards(params)
        if separate is None:
            grid, rates = self._on_grid(params, stop.max())
            return (grid.spans(start, stop) @ grid.table(rates)).T
        integrals = np.zeros((len(self._covariates), len(stop)))
        for pattern, place, hazard in separate:
            integrals[pattern] = hazard.integral(params[place], start, stop)
        return integrals

    def jacobians(
        self, params: Floats, start: Floats, stop: Floats
    ) -> list[tuple[int, slice, Floats]]:
        separate = self._separate_hazards(params)
        if separate is not None:
            return [
                (pattern, place, hazard.over(start, stop)(params[place]).jacobian)
                for pattern, place, hazard in separate
            ]
        grid, rates = self._on_grid(params, stop.max())
        spans = grid.spans(start, stop)
        jacobians = []
        for baseline, place, patterns in self._strata:
            slopes = baseline.at(grid.times)(params[place]).jacobian.T
            tables = grid.table(rates[:, patterns, None] * slopes[:, None]).swapaxes(0, 1)
            for pattern, table in zip(patterns.tolist(), tables, strict=True):
                jacobians.append((pattern, place, (spans @ table).T))
        return jacobians
