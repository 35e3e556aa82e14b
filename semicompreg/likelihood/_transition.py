"""One transition of a model, once its baseline and design have been fitted to the data."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Ints, Saved
from semicompreg.data.formula._joined_design import AnyDesign, design_from_state
from semicompreg.data.formula._rank import Moments, Whitening, whiten, whiten_beside
from semicompreg.hazards._base import Baseline, Hazard, Window, make_baseline
from semicompreg.hazards._follow_up import FollowUp, FollowUpByStratum, joined_follow_up
from semicompreg.hazards._stratified import Borrowed, Stratified
from semicompreg.hazards._timing import Timing, place_timing
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._tally import Tally, observed


@dataclass(frozen=True)
class Transition(Equation):
    """It holds no rows of data, so it outlives ``remove_data``."""

    name: str
    route: str
    baseline: Baseline
    window: Window
    design: AnyDesign
    whitening: Whitening
    #: Counts of subjects, and their time at risk.
    events: float
    at_risk: float
    exposure: float
    timing: Timing = Timing()  # noqa: RUF009 (it is frozen)
    strata: Sequence[Hashable] = ()
    #: The logarithm of the mean of exp(offset), if there is an offset.
    offset: float | None = None
    #: The number and the name of the transition whose baseline this one's is a multiple of.
    source: tuple[int, str] | None = None
    #: When anyone was at risk of its baseline. Counts have only the window, and leave this out.
    followed: FollowUpByStratum | None = None

    @classmethod
    def place(
        cls,
        name: str,
        route: str,
        baseline: Baseline,
        design: AnyDesign,
        tally: Tally,
        banded: bool = False,
        sharing: Sequence[Tally] = (),
    ) -> Self:
        """A ``banded`` baseline is taken as it is, even with cuts beyond the data.

        The baseline is placed on the events of any transitions ``sharing`` it as well.
        """
        title, moments = f"{name} ({route})", tally.moments
        times, window = observed(name, [tally])
        pooled, window = observed(name, [tally, *sharing]) if sharing else (times, window)
        try:
            baseline = baseline if banded else baseline._place(pooled, window)
        except DataError as error:
            raise DataError(f"In the baseline of {title}, {error}") from None
        try:
            timing = place_timing(design.timed, design.terms, moments, times, window)
        except DataError as error:
            raise DataError(f"In {title}, {error}") from None
        events = float(tally.counts.sum())
        return cls(
            name,
            route,
            baseline,
            window,
            design,
            _whiten(moments, design, timing, events / (tally.exposure or 1.0)),
            events,
            tally.at_risk,
            tally.exposure,
            timing,
            design.strata,
            tally.offset - float(np.log(moments.rows)) if "offset" in design.specials else None,
            followed=joined_follow_up([part.followed for part in (tally, *sharing)]),
        )

    @property
    def follow_up(self) -> FollowUpByStratum:
        if self.followed is None:
            return {0: FollowUp(np.array([self.window.first]), np.array([self.window.last]))}
        return self.followed

    def owner(self, number: int) -> int:
        """The number of the transition whose baseline it has, given its own."""
        return self.source[0] if self.source else number

    def describe_stratum(self, stratum: int) -> str:
        """Its name, with that stratum's label if it has strata."""
        return f"{self.name} in the stratum {self.strata[stratum]!r}" if self.strata else self.name

    @cached_property
    def form(self) -> Hazard:
        """The arithmetic of one stratum's baseline."""
        return self.baseline._hazard(self.window)

    @cached_property
    def hazard(self) -> Hazard:
        """Its own parameters of the baseline."""
        if self.source is not None:
            return Borrowed(self.form)
        return Stratified(self.form, self.strata) if self.strata else self.form

    @property
    def is_plain(self) -> bool:
        """Whether all rows have one shape of hazard, with its own parameters."""
        return not (self.strata or self.timing.terms or self.source)

    @cached_property
    def breaks(self) -> Floats:
        """The times at which a row's hazard may not be smooth."""
        return np.union1d(self.form.breaks, self.timing.breaks)

    @property
    def singular(self) -> bool:
        """Whether a row's hazard may behave as a power of time near 0."""
        return self.form.singular or any(term.kind != "steps" for term in self.timing.terms)

    @property
    def has_jumps(self) -> bool:
        return self.hazard.has_jumps

    @property
    def rate(self) -> float:
        """The crude rate, kept above 0: a typical value of the hazard."""
        return max(self.events, 0.5) / (self.exposure or 1.0)

    @property
    def size(self) -> int:
        return len(self.hazard.names) + len(self.design.names)

    @property
    def free_size(self) -> int:
        """The number of parameters that no penalty holds."""
        penalised = [self.hazard.roughness, *self.design.smooth_terms.values()]
        return self.size - sum(len(own) for own in penalised if own is not None)

    @property
    def baseline_names(self) -> list[str]:
        return [f"{self.name}.{name}" for name in self.hazard.names]

    def describe_baseline(self) -> str:
        if self.source is not None:
            return f"proportional to that of {self.source[1]}"
        strata = f", in {len(self.strata):,} strata" * bool(self.strata)
        return self.baseline._describe() + strata

    def whitened(self, matrix: Floats) -> Floats:
        """The working covariates, as columns x rows. Those that change with time are at 0."""
        centre, rotation = self.whitening[:2]
        working = rotation.T @ (matrix[:, : len(centre)].T - centre[:, None])
        working[self.timing.columns] = 0.0
        return working

    def offset_of(self, matrix: Floats) -> Floats | None:
        return None if self.offset is None else matrix[:, len(self.whitening.centre)]

    def stratum_of(self, matrix: Floats) -> Ints | None:
        return np.nan_to_num(matrix[:, -1]).astype(int) if self.strata else None

    def strata_of_rows(self, matrix: Floats) -> Ints:
        """The same, with 0 for every row where there are no strata."""
        strata = self.stratum_of(matrix)
        return np.zeros(len(matrix), dtype=int) if strata is None else strata

    def state(self) -> Saved:
        return {
            **{field.name: getattr(self, field.name) for field in fields(self)},
            "baseline": self.baseline._state(),
            "window": self.window._asdict(),
            "design": self.design.state(),
            "whitening": self.whitening._asdict(),
            "timing": [tuple(term) for term in self.timing.terms],
            "followed": self.followed and {s: tuple(times) for s, times in self.followed.items()},
        }

    @classmethod
    def from_state(cls, state: Saved) -> Self:
        followed = state["followed"]
        rebuilt = {
            "followed": followed and {s: FollowUp(*times) for s, times in followed.items()},
            "baseline": make_baseline(**state["baseline"]),
            "window": Window(**state["window"]),
            "design": design_from_state(state["design"]),
            "whitening": Whitening(**state["whitening"]),
            "timing": Timing.from_state(state.get("timing", [])),
        }
        return cls(**{**state, **rebuilt})


def _whiten(moments: Moments, design: AnyDesign, timing: Timing, rate: float) -> Whitening:
    """Additive columns have no intercept to take their mean, and are scaled to a typical hazard."""
    n_added, columns = design.n_added, np.arange(len(moments.centre))
    if extra := len(timing.columns):
        own = whiten_beside(moments.take(columns[:-extra]), design.smooth_terms)
        centre, rotation, constant, collinear = (np.pad(part, (0, extra)) for part in own)
        for term in timing.terms:
            centre[term.columns] = np.kron(term.centre, centre[term.main])
        timing.complete(rotation)
        return Whitening(centre, rotation, constant, collinear)
    if not n_added:
        return whiten_beside(moments, design.smooth_terms)
    product = whiten_beside(moments.take(columns[:-n_added]), design.smooth_terms)
    about_zero = whiten(moments.take(columns[-n_added:]).about_zero())
    return Whitening(
        np.append(product.centre, np.zeros(n_added)),
        block_diag(product.rotation, about_zero.rotation * rate),
        np.append(product.constant, about_zero.constant),
        np.append(product.collinear, about_zero.collinear),
    )
