"""One transition of a model, once its baseline and design have been fitted to the data."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Ints, Saved
from semicompreg.data.formula._joined_design import AnyDesign, design_from_state
from semicompreg.data.formula._rank import Moments, Whitening, whiten, whiten_unpenalised
from semicompreg.hazards._aft import AFT
from semicompreg.hazards._base import Baseline, Hazard, Window, make_baseline
from semicompreg.hazards._follow_up import FollowUp, FollowUpByStratum, joined_follow_up
from semicompreg.hazards._stratified import Borrowed, Stratified
from semicompreg.hazards._timing import Timing, place_timing
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._tally import Tally, events_and_window


@dataclass(frozen=True)
class Transition(Equation):
    """A transition's baseline, design and counts.

    It holds no rows of data, so it outlives ``remove_data``.
    """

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
        """The transition, with its knots and the scaling of its design set from the ``tally``.

        The baseline is placed on the events of any transitions ``sharing`` it as well. A
        ``banded`` baseline is taken as it is, even with cuts beyond the data.
        """
        title = f"{name} ({route})"
        moments = tally.moments
        times, window = events_and_window(name, [tally])
        pooled = times
        if sharing:
            pooled, window = events_and_window(name, [tally, *sharing])
        try:
            if not banded:
                baseline = baseline._place(pooled, window)
        except DataError as error:
            raise DataError(f"In the baseline of {title}, {error}") from None
        try:
            timing = place_timing(design.timed, design.terms, moments, times, window)
        except DataError as error:
            raise DataError(f"In {title}, {error}") from None
        events = float(tally.counts.sum())
        offset = None
        if "offset" in design.specials:
            offset = tally.offset - float(np.log(moments.rows))
        return cls(
            name=name,
            route=route,
            baseline=baseline,
            window=window,
            design=design,
            whitening=_whiten(moments, design, timing, rate=events / (tally.exposure or 1.0)),
            events=events,
            at_risk=tally.at_risk,
            exposure=tally.exposure,
            timing=timing,
            strata=design.strata,
            offset=offset,
            followed=joined_follow_up([part.followed for part in (tally, *sharing)]),
        )

    @property
    def follow_up(self) -> FollowUpByStratum:
        if self.followed is None:
            return {0: FollowUp(np.array([self.window.first]), np.array([self.window.last]))}
        return self.followed

    @property
    def unanchored_names(self) -> list[str]:
        if self.source or not self.baseline._needs_the_origin or self.window.first == 0:
            return []
        return self.baseline_names

    def owner(self, number: int) -> int:
        """The number of the transition whose baseline it has. ``number`` is this one's."""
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
        """The baseline parameters that belong to this transition, with their conversions."""
        if self.source is not None:
            return Borrowed(self.form)
        return Stratified(self.form, self.strata) if self.strata else self.form

    @property
    def is_plain(self) -> bool:
        """Whether all rows have one shape of hazard, which is not another transition's."""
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
    def is_of_odds(self) -> bool:
        return not self.baseline._is_of_a_hazard

    @property
    def is_accelerated(self) -> bool:
        return isinstance(self.baseline, AFT)

    @property
    def rate(self) -> float:
        """The crude rate, kept above 0: a typical value of the hazard."""
        return max(self.events, 0.5) / (self.exposure or 1.0)

    @property
    def size(self) -> int:
        return len(self.hazard.names) + self.whitening.rotation.shape[1]

    @property
    def free_size(self) -> int:
        """The number of parameters that are not penalised."""
        penalised = [self.hazard.roughness, *self.design.smooth_terms.values()]
        return self.size - sum(len(rows) for rows in penalised if rows is not None)

    @property
    def baseline_names(self) -> list[str]:
        return [f"{self.name}.{name}" for name in self.hazard.names]

    def describe_baseline(self) -> str:
        if self.source is not None:
            return f"proportional to that of {self.source[1]}"
        if self.strata:
            return f"{self.baseline._describe()}, in {len(self.strata):,} strata"
        return self.baseline._describe()

    def whitened(self, matrix: Floats) -> Floats:
        """The working covariates, as columns x rows. Those that change with time are at 0."""
        centre, rotation = self.whitening[:2]
        working = rotation.T @ (matrix[:, : len(centre)].T - centre[:, None])
        working[self.timing.columns] = 0.0
        return working

    def with_working_covariates(self, centre: Floats, rotation: Floats) -> Self:
        """A copy for building intensities, whose rotation may keep only some of the columns."""
        twin = replace(self, whitening=self.whitening._replace(centre=centre, rotation=rotation))
        vars(twin).update(form=self.form, hazard=self.hazard)  # with the grids that they have made
        return twin

    def offset_of(self, matrix: Floats) -> Floats | None:
        return None if self.offset is None else matrix[:, len(self.whitening.centre)]

    def stratum_of(self, matrix: Floats) -> Ints | None:
        """The number of each row's stratum, or None where there are no strata."""
        return np.nan_to_num(matrix[:, -1]).astype(int) if self.strata else None

    def strata_of_rows(self, matrix: Floats) -> Ints:
        """The number of each row's stratum, which is 0 where there are no strata."""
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
    """The centring and the rotation that turn the design's columns into working covariates."""
    columns = np.arange(len(moments.centre))
    n_timed = len(timing.columns)
    if n_timed:
        static = whiten_unpenalised(moments.take(columns[:-n_timed]), design.smooth_terms)
        whitening = Whitening._make(np.pad(part, (0, n_timed)) for part in static)
        for term in timing.terms:
            whitening.centre[term.columns] = np.kron(term.centre, whitening.centre[term.main])
        timing.complete(whitening.rotation)
        return whitening
    n_added = design.n_added
    if not n_added:
        return whiten_unpenalised(moments, design.smooth_terms)
    product = whiten_unpenalised(moments.take(columns[:-n_added]), design.smooth_terms)
    # Additive columns have no intercept to take their mean, and are scaled to a typical hazard.
    about_zero = whiten(moments.take(columns[-n_added:]).about_zero())
    return Whitening(
        centre=np.append(product.centre, np.zeros(n_added)),
        rotation=block_diag(product.rotation, about_zero.rotation * rate),
        constant=np.append(product.constant, about_zero.constant),
        collinear=np.append(product.collinear, about_zero.collinear),
    )
