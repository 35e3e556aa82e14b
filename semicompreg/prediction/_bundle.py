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
    """Each lane's stratum and its covariates in ``tv()``; and rows x lanes, the rows' shares."""
    stratum = transition.strata_of_rows(matrix)
    covariates, mix = Patterns.of(transition.timing.covariates(matrix))
    entries = mix.tocoo()
    combined = stratum[entries.row] * len(covariates) + entries.col
    keys, pattern = np.unique(combined, return_inverse=True)
    shares = np.zeros((len(matrix), len(keys)))
    shares[entries.row, pattern] = entries.data
    return keys // len(covariates), covariates[keys % len(covariates)], shares


class Bundle(Hazard):
    """Its parameters are those of each stratum's baseline in turn, and then those of ``tv()``."""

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
        spread = any(isinstance(own, Spread) for own in baselines.values())
        costly = bool(covariates.shape[1]) or transition.form.is_costly
        self.has_jumps = transition.has_jumps and not spread
        self.is_costly = costly and not transition.has_jumps
        ends = np.cumsum([0, *(len(own.level) for own in baselines.values())])
        self._parts = [
            (own, slice(*ends[j : j + 2]), np.flatnonzero(stratum == code))
            for j, (code, own) in enumerate(baselines.items())
        ]
        levels = [own.level for own in baselines.values()]
        self.level, self._split = np.concatenate([*levels, np.zeros(covariates.shape[1])]), ends[-1]
        self._stepped = lru_cache(maxsize=2)(self._patterns_of_steps)

    @property
    def steps(self) -> Steps:
        """Those of all its strata together, at their mean size."""
        own = [b.steps for b, _, _ in self._parts if isinstance(b, Stepped)]
        times, sizes = (np.concatenate([np.empty(0), *(s[j] for s in own)]) for j in (0, 1))
        distinct, place = np.unique(times, return_inverse=True)
        return Steps(distinct, np.bincount(place, sizes, len(distinct)) / max(len(own), 1))

    def _tilts(self, timed: Floats, patterns: Ints, times: Floats) -> Floats:
        return (self._covariates[patterns] * timed) @ self._transition.timing.functions(times)

    def _patterns_of_steps(self, key: bytes) -> list[tuple[int, slice, Hazard]]:
        """An effect that changes with time scales each jump."""
        found: list[tuple[int, slice, Hazard]] = []
        for own, place, patterns in self._parts:
            assert isinstance(own, Stepped | Spread)
            tilts = self._tilts(np.frombuffer(key), patterns, own.steps.times)
            pairs = zip(patterns.tolist(), tilts, strict=True)
            found += [(j, place, own.scaled(np.exp(tilt))) for j, tilt in pairs]
        return found

    def _separate(self, params: Floats) -> list[tuple[int, slice, Hazard]] | None:
        """Each lane as a hazard of its own, unless it needs quadrature."""
        if not self._covariates.shape[1]:
            return [(patterns[0], place, own) for own, place, patterns in self._parts]
        timed = params[self._split :]
        return self._stepped(timed.tobytes()) if self._transition.has_jumps else None

    def _on_grid(self, params: Floats, end: float) -> tuple[LogGrid, Floats]:
        """A grid that reaches the ``end``, and the hazards as nodes x lanes."""
        grid = LogGrid.over(self._transition.window, self.breaks, end)
        return grid, np.exp(np.minimum(self.log_rates(params, grid.times), 300)).T

    def log_rates(self, params: Floats, times: Floats) -> Floats:
        found = np.full((len(self._covariates), len(times)), -np.inf)
        separate = self._separate(params)
        for pattern, place, own in separate or ():
            found[pattern] = own.log_rates(params[place], times)[0]
        for own, place, patterns in self._parts if separate is None else ():
            found[patterns] = own.log_rates(params[place], times)[0]
            found[patterns] += self._tilts(params[self._split :], patterns, times)
        return found

    def integrals(self, params: Floats, start: Floats, stop: Floats) -> Floats:
        separate = self._separate(params)
        if separate is None:
            grid, rates = self._on_grid(params, stop.max())
            return (grid.spans(start, stop) @ grid.table(rates)).T
        found = np.zeros((len(self._covariates), len(stop)))
        for pattern, place, own in separate:
            found[pattern] = own.integral(params[place], start, stop)
        return found

    def jacobians(
        self, params: Floats, start: Floats, stop: Floats
    ) -> list[tuple[int, slice, Floats]]:
        separate = self._separate(params)
        if separate is not None:
            return [(j, at, own.over(start, stop)(params[at]).jacobian) for j, at, own in separate]
        grid, rates = self._on_grid(params, stop.max())
        spans, found = grid.spans(start, stop), []
        for own, place, patterns in self._parts:
            slopes = own.at(grid.times)(params[place]).jacobian.T
            tables = grid.table(rates[:, patterns, None] * slopes[:, None]).swapaxes(0, 1)
            pairs = zip(patterns.tolist(), tables, strict=True)
            found += [(j, place, (spans @ table).T) for j, table in pairs]
        return found
