"""Checking what a prediction asks for."""

from collections.abc import Hashable, Mapping
from datetime import timedelta
from numbers import Real
from operator import length_hint
from typing import Any, Literal, NamedTuple, TypedDict, cast

import numpy as np

from semicompreg._util._exceptions import Default, check_choice, read_flag, suggest
from semicompreg._util._types import Column, Floats, Times
from semicompreg.data.frames._columns import read_numbers
from semicompreg.data.frames._rows import as_series
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.data.life_tables._table import IN_YEARS, LifeTable, TimeUnit, read_expected
from semicompreg.prediction._estimands import (
    Estimand,
    ExpectedTime,
    LifeExpectancy,
    QualityAdjusted,
    estimand_named,
)
from semicompreg.prediction._valuation import Utilities, read_discount, read_utilities

#: The most times in one prediction. Under Cox baselines, each time also adds a cell to the others.
MAX_TIMES, MAX_TIMES_OF_STEPS = 100_000, 5_000

#: The default of ``which=``. A model that has only one quantity gives that in its place.
USUAL_QUANTITY = cast(Literal["state_probabilities"], Default("state_probabilities"))

#: A time for everyone; or each row's own, as the name of a column or its values.
Moment = float | timedelta | Column
#: For each variable, its value from each of some times on.
CovariatePath = Mapping[str, Mapping[float, object]]


class PathOnly(TypedDict, total=False):
    path: CovariatePath | None


class Conditions(TypedDict, total=False):
    """What a prediction from a model of hazards can also be given."""

    onset: Moment | None
    frailty: float | None
    entry: Moment | None
    relative: bool
    path: CovariatePath | None
    discount: float | None
    utilities: Mapping[Any, float] | None
    expected: LifeTable | None
    unit: TimeUnit | None
    #: Only for recurrent events.
    past_events: int | Times | str | None


class Request(NamedTuple):
    """What a user asked for, not yet checked."""

    times: Times | None = None
    #: The name of an estimand, or one that only this model has.
    which: str | Estimand = USUAL_QUANTITY
    start: object = 0
    state: Hashable = None
    onset: object = None
    frailty: object = None
    entry: object = None
    relative: bool = False
    path: CovariatePath | None = None
    discount: float | None = None
    utilities: Utilities | None = None
    expected: LifeTable | None = None
    unit: TimeUnit | None = None

    @property
    def estimand(self) -> Estimand:
        estimand = self.which if isinstance(self.which, Estimand) else estimand_named(self.which)
        force = float(np.log1p(self.discount or 0.0)) * IN_YEARS[self.unit or "years"]
        if self.utilities is not None:
            if not isinstance(estimand, LifeExpectancy):
                raise ValueError(
                    f"utilities= does not go with which={estimand.name!r}, since it weights the "
                    "years of a life. Use which='life_expectancy'."
                )
            return QualityAdjusted(self.utilities, force)
        if self.discount is None:
            return estimand
        if not isinstance(estimand, ExpectedTime):
            raise ValueError(
                f"discount= does not go with which={estimand.name!r}, since only time is "
                "discounted. Use which='life_expectancy', 'time_in_state' or 'stay'."
            )
        return type(estimand)(force)

    @property
    def lifetime_options(self) -> list[str]:
        """The names of those given, of the options that only a model of hazards takes."""
        names = "discount", "utilities", "expected", "unit"
        return [name for name in names if getattr(self, name) is not None]

    @property
    def times_or_lifetime(self) -> Times | None:
        if self.times is None and self.estimand.lifelong:
            return np.inf
        return self.times

    @property
    def changes(self) -> list[float]:
        """The times after 0 at which the path changes a covariate."""
        times = {float(time) for schedule in (self.path or {}).values() for time in schedule}
        return sorted(times - {0.0})

    def labelled(self, states: Mapping[Any, str]) -> "Request":
        """The request, in which these labels may stand for the states that have utilities."""
        if self.utilities is None:
            return self
        return self._replace(utilities=self.utilities._replace(labels=states))

    def settings(self, changes: Mapping[str, object]) -> list[dict[str, object]]:
        """For each period of the path, the columns to set for everyone."""
        periods = []
        for begins in [0.0, *self.changes]:
            columns = dict(changes)
            for name, schedule in (self.path or {}).items():
                if earlier := [time for time in schedule if time <= begins]:
                    columns[name] = schedule[max(earlier)]
            periods.append(columns)
        return periods


def read_request(asked: Mapping[str, Any], time_unit: str | None) -> Request:
    """Time differences become numbers, if the fit's times have a known unit."""
    if unknown := [name for name in asked if name not in Request._fields]:
        name = unknown[0]
        hint = suggest(name, [*Request._fields, "average"])
        raise TypeError(f"Predictions take no argument {name!r}.{hint}")
    refuse_many_times(asked.get("times"))
    converted = dict(asked)
    for name in asked.keys() & {"times", "start", "onset", "entry"}:
        converted[name] = in_time_unit(asked[name], name, time_unit)
    converted["relative"] = read_flag("relative", asked.get("relative", False))
    check_path(asked.get("path"))
    converted["discount"] = read_discount(asked.get("discount"))
    converted["utilities"] = read_utilities(asked.get("utilities"))
    if asked.get("expected") is not None:
        read_expected(asked["expected"])
    check_choice("unit", asked.get("unit"), [*IN_YEARS, None])
    return Request(**converted)


def check_path(path: object) -> None:
    if path is None:
        return
    if not (isinstance(path, Mapping) and all(isinstance(v, Mapping) and v for v in path.values())):
        raise ValueError(
            "A path gives each variable's value from each time on, as in "
            f"path={{'smoker': {{0: 1, 60: 0}}}}; got {path!r}."
        )
    for schedule in path.values():
        for time in schedule:
            read_time(time, "Each time of a path")


def read_entry(entry: object, start: float, from_origin: bool) -> float:
    """The time at which the frailty has its stated distribution."""
    if entry is not None and from_origin:
        raise ValueError("entry= applies only to late entry with frailty_at='entry'.")
    if from_origin:
        time = 0.0
    elif entry is None:
        time = start
    else:
        time = read_time(entry, "entry")
    if time > start:
        raise ValueError(f"entry={time:g} must not be after start={start:g}.")
    return time


def read_time(value: object, name: str) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be one finite time of 0 or more; got {value!r}.")
    return float(value)


def refuse_many_times(times: object) -> None:
    if length_hint(times) > MAX_TIMES:
        raise ValueError(
            f"times has {length_hint(times):,} values, and the limit is {MAX_TIMES:,}. A few "
            "hundred are enough to draw a curve."
        )


def read_grid(times: Any, start: float, unlimited: bool, time_unit: str | None = None) -> Floats:
    """The times as numbers. Time differences are refused, unless the ``time_unit`` is known."""
    if times is None:
        raise TypeError("times= is required: the times to predict at, in the unit of the data.")
    refuse_many_times(times)
    times = in_time_unit(times, "times", time_unit)
    grid = read_numbers(as_series(times if np.ndim(times) else [times], "times"), "times", [])
    if not len(grid) or np.isnan(grid).any():
        raise ValueError("times must list at least one time, and none that is missing.")
    if (grid < start).any():
        raise ValueError(
            f"times must not be before start={start:g}, but include {grid.min():g}. They count "
            "from the origin, not from start."
        )
    if not unlimited and np.isinf(grid).any():
        raise ValueError("times must be finite for this quantity.")
    return grid


def read_frailty(frailty: object) -> float | None:
    if frailty is None:
        return None
    if isinstance(frailty, bool) or not (isinstance(frailty, Real) and 0 < float(frailty) < np.inf):
        raise ValueError(
            f"frailty must be None, to integrate it out, or a number above 0; got {frailty!r}."
        )
    return float(frailty)
