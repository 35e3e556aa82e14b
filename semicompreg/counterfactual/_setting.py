"""What all these estimands are asked with, once it is checked: the arms, the people, the times."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self, cast

import numpy as np

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._util._exceptions import DataError, check_alpha, suggest
from semicompreg._util._types import ArrayLike, Column, Floats, Frame, Saved, Times
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.data.formula._specials import ONSET
from semicompreg.data.frames._lazy import is_dask
from semicompreg.data.frames._text import Names, clean_label
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.prediction._population import Changes
from semicompreg.prediction._request import read_grid, read_time
from semicompreg.reporting._captions import Captions
from semicompreg.summaries._presentation import Presentation
from semicompreg.uncertainty._base import Uncertainty

#: The correlations that stand for their whole range. An effect bends little between them.
WHOLE_RANGE = (0.0, 0.5, 1.0)
_MOST_CORRELATIONS = 21
_MOST_ARMS = 12


class ComparedArms(NamedTuple):
    variable: str
    treated: Hashable
    reference: Hashable

    @property
    def settings(self) -> tuple[Changes, Changes]:
        return {self.variable: self.treated}, {self.variable: self.reference}


@dataclass(frozen=True)
class EstimandSetting:
    uncertainty: Uncertainty[Any]
    presentation: Presentation
    exog: Frame
    weights: Column | None
    times: Floats
    start: float
    alpha: float

    @classmethod
    def of(
        cls,
        call: Feature,
        uncertainty: Uncertainty[Any],
        presentation: Presentation,
        *,
        exog: Frame,
        weights: Column | None,
        times: Times | None,
        start: object,
        alpha: float,
        unlimited: bool = False,
    ) -> Self:
        """``unlimited`` says whether a time may be infinite."""
        check_alpha(alpha)
        fitter = uncertainty.forecaster.fitter
        if not (isinstance(fitter, HazardFitter) and _has_the_three_transitions(fitter)):
            has_losses = isinstance(fitter, HazardFitter) and "h4" in fitter.spec.routes
            check_together({call, Feature.DROPOUT if has_losses else Feature.OTHER_MODEL})
        spec, structure = fitter.spec, cast(HazardFitter, fitter).structure
        begins = read_time(in_time_unit(start, "start", spec.time_unit), "start")
        has_frailty_at_origin = spec.distribution and structure.distribution_holds_at_origin
        features = {
            Feature.DASK: is_dask(exog) or (exog is None and spec.whole is not None),
            Feature.TIME_VARYING: spec.roles.varying,
            Feature.SELECTED_START: begins
            and (has_frailty_at_origin or Feature.CURE in spec.features),
        }
        check_together({call, *(spec.features - {Feature.DASK}), *in_use(features)})
        return cls(
            uncertainty=uncertainty,
            presentation=presentation,
            exog=exog,
            weights=weights,
            times=read_grid(times, begins, unlimited, spec.time_unit),
            start=begins,
            alpha=alpha,
        )

    @property
    def fitter(self) -> HazardFitter:
        return cast(HazardFitter, self.uncertainty.forecaster.fitter)

    @property
    def captions(self) -> Captions:
        return self.presentation.wording.captions

    def request(self, which: str) -> Saved:
        return {"times": self.times, "which": which, "start": self.start}

    def variable(self, treatment: object) -> str:
        """The treatment, as the model spells it."""
        transitions = self.fitter.spec.transitions
        used = list(dict.fromkeys(n for t in transitions for n in t.design.variables if n != ONSET))
        if not isinstance(treatment, str):
            raise TypeError(
                f"The treatment must be the name of one of the model's variables, {used}; got a "
                f"{type(treatment).__name__}. The rows to average over are exog=."
            )
        name = Names(used).as_given(treatment)
        if name not in used:
            raise DataError(f"The model does not use {treatment!r}.{suggest(treatment, used)}")
        if self.presentation._has_unnamed_arrays:
            raise ValueError(
                f"The transitions have arrays of their own, so {name} is not one variable. Fit "
                "with a formula, or with frames whose columns have names."
            )
        return str(name)

    def levels(self, variable: str) -> list[Hashable] | None:
        """Its values, with the model's reference first. None for a measurement, or if unknown."""
        presentation = self.presentation
        if not presentation.fit.spec.has_data and presentation.kept is None:
            return None
        usual = presentation.usual[variable]
        if usual.is_measured or len(usual.values) > _MOST_ARMS:
            return None
        return list(dict.fromkeys([usual.centre, *usual.values]))

    def arms(self, treatment: object, treated: Hashable, reference: Hashable) -> ComparedArms:
        variable = self.variable(treatment)
        for option, value in (("treated", treated), ("reference", reference)):
            if np.ndim(cast(ArrayLike, value)) or not isinstance(value, Hashable):
                raise ValueError(f"{option} must be one value of {variable}; got {value!r}.")
        levels = self.levels(variable)
        treated = _read_arm("treated", treated, variable, levels or [])
        reference = _read_arm("reference", reference, variable, levels or [])
        if treated is None or reference is None:
            if levels is None:
                raise ValueError(
                    f"Give the two values of {variable} to compare, as treated= and reference=."
                )
            if reference is None:
                others = [level for level in levels if level != treated]
                reference = others[0] if len(others) == 1 else levels[0]
            if treated is None:
                others = [level for level in levels if level != reference]
                if len(others) == len(levels):
                    raise ValueError(f"reference must be one of {levels}; got {reference!r}.")
                if len(others) != 1:
                    raise ValueError(
                        f"{variable} has the values {levels}. Say which to compare with "
                        f"{reference!r}, as treated=."
                    )
                treated = others[0]
        if treated == reference:
            raise ValueError(
                f"The treated arm and the reference are both {treated!r}. Give two values of "
                f"{variable}, as treated= and reference=."
            )
        return ComparedArms(variable, treated, reference)


def _read_arm(option: str, value: Hashable, variable: str, levels: list[Hashable]) -> Hashable:
    """The level as the model has it, so that "0" and 0 are not taken for two arms."""
    if value is None:
        return None
    found = [level for level in levels if level == value]
    found = found or [level for level in levels if _as_read(level) == _as_read(value)]
    if len(found) == 1:
        return found[0]
    if len(levels) == 2:  # a number would be taken as a dose that no one had
        raise DataError(
            f"{option} must be one of {levels}, the values of {variable}; got {value!r}."
        )
    return value


def _as_read(value: Hashable) -> Hashable:
    """Text stands for the number that it spells, and its spacing does not count."""
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        return clean_label(value)


def _has_the_three_transitions(fitter: HazardFitter) -> bool:
    routes = fitter.spec.routes
    return {"h1", "h2", "h3"} <= routes.keys() and "h4" not in routes


def read_correlations(correlation: ArrayLike | None) -> list[float]:
    if correlation is None:
        return list(WHOLE_RANGE)
    values = list(np.ravel(np.array(correlation, dtype=object)))
    are_numbers = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    if not (values and are_numbers and all(0 <= value <= 1 for value in values)):
        raise ValueError(
            "correlation is that of a person's frailties in the two arms. Give one or more numbers "
            f"from 0 to 1, or leave it out for the whole range; got {correlation!r}."
        )
    distinct = sorted(set(map(float, values)))
    if len(distinct) > _MOST_CORRELATIONS:
        raise ValueError(
            f"correlation has {len(distinct):,} values, and the limit is {_MOST_CORRELATIONS}."
        )
    return distinct
