"""Covariates that are not fixed at entry: outcomes, times of onset, and any that change.

A prediction holds each covariate at one value, which is wrong for these.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Ints
from semicompreg.data.formula._expression import Expression
from semicompreg.data.responses._histories import Histories

#: An ordering counts only if chance would give it less often than once in exp(this).
_SURPRISE = 18.0


class Roles(NamedTuple):
    """The names of the variables that are not fixed at entry."""

    #: Those that describe how follow-up ended.
    outcome: list[str]
    #: Those that tell when a state was entered, each with the transitions out of it that use it.
    onset: dict[str, list[int]]
    #: Those that change from one of a subject's rows to the next.
    varying: list[str]

    def outcome_warning(self) -> str:
        return (
            f"The covariates include {', '.join(self.outcome)}, which the response is made of. "
            "That uses the future to explain the hazard, and finds effects where there are none. "
            "Use only what was known at the time. A covariate that changes needs time_varying=, "
            "or the multi-state model."
        )


NO_ROLES = Roles([], {}, [])


class RiskStart(NamedTuple):
    """How the rows came to be at risk of a transition that is not out of the first state."""

    #: When; NaN for those never at risk.
    time: Floats
    #: The response's variables that say so.
    variables: Collection[str] = ()


def variables_of(frames: Sequence[pd.DataFrame]) -> set[str]:
    return {str(name) for frame in frames for name in frame}


def history_roles(
    frames: Sequence[pd.DataFrame],
    seen: Histories,
    arguments: Sequence[str] | None,
    after: Sequence[int],
) -> Roles:
    """The roles of the variables in a model of an illness and a death.

    ``after`` has the transitions out of illness and out of loss.
    """
    known = variables_of(frames)
    named: set[str] = set()
    dates: set[str] = set()
    if arguments is not None:
        times = list(range(1, len(arguments) - 3))
        named = outcome_variables(arguments, [*times, len(arguments) - 2], known)
        variables = response_variables(arguments, known)
        dates = named & set().union(*(variables[j] for j in times)) - variables[-2]
    # The time of a diagnosis is not that of an unseen onset, and lies ahead of it.
    exact = not (seen.vague & ~seen.prevalent).any()
    starts = [
        RiskStart(np.where(seen.ill & exact, seen.onset, np.nan), dates if exact else ()),
        RiskStart(np.where(seen.lost, seen.last_healthy, np.nan), dates),
    ]
    outcomes = [seen.exit, seen.onset, seen.ill, seen.dead, seen.lost]
    return find_roles(frames, dict(zip(after, starts, strict=False)), outcomes, named, seen.entry)


def response_variables(arguments: Sequence[str], known: Collection[str]) -> list[set[str]]:
    """The ``known`` variables in each argument, given as a column's name or as an expression."""
    by_argument = []
    for text in arguments:
        names = {text}
        with suppress(DataError):
            names |= Expression.parse(text, known).names
        by_argument.append(names & set(known))
    return by_argument


def outcome_variables(
    arguments: Sequence[str], times: Sequence[int], known: Collection[str]
) -> set[str]:
    """The variables of all the response's arguments but the first, which is the entry.

    A variable in each of the ``times``, and never alone, is their origin or their unit.
    """
    entry, *others = variables = response_variables(arguments, known)
    common = set.intersection(*(variables[j] for j in times)) if len(times) > 1 else set()
    alone = {name for j in times for name in variables[j] if arguments[j] == name}
    return set().union(*others) - entry - (common - alone)


def find_roles(
    frames: Sequence[pd.DataFrame],
    starts: Mapping[int, RiskStart],
    outcomes: Sequence[Floats],
    named: Collection[str],
    entry: Floats,
) -> Roles:
    """Which variables are outcomes or times of onset, by their names or by their values.

    ``frames`` has each transition's variables, and ``named`` those that the response names.
    """
    numbers_by_frame = {
        key: dict(_numbers(frame)) for key, frame in {id(f): f for f in frames}.items()
    }
    initial = [numbers_by_frame[id(frame)] for k, frame in enumerate(frames) if k not in starts]
    fixed = {name: values for numbers in initial for name, values in numbers.items()}
    following: dict[int, bool] = {}
    outcome: dict[str, None] = {}
    onset: dict[str, list[int]] = {}
    for k, frame in enumerate(frames):
        numbers = numbers_by_frame[id(frame)]
        for name in frame:
            values = numbers.get(name)
            start = starts.get(k)
            others = [] if name in fixed else [entry, *fixed.values()]
            if start and (name in start.variables or _gives_time(values, start.time, others)):
                onset.setdefault(name, []).append(k)
                continue
            if id(values) not in following:
                following[id(values)] = any(_follows(values, column) for column in outcomes)
            if name in named or following[id(values)]:
                outcome[name] = None
    return Roles(list(outcome), onset, [])


def varying_within(frames: Sequence[pd.DataFrame], subject: Ints) -> list[str]:
    """The variables that differ between one subject's rows."""
    if np.bincount(subject).max(initial=0) <= 1:
        return []
    varying = []
    for name, column in {name: c for frame in frames for name, c in frame.items()}.items():
        known = column.notna().to_numpy()
        values = (column.to_numpy() if column.dtype == float else pd.factorize(column)[0])[known]
        last = np.empty(subject.max() + 1, dtype=values.dtype)
        last[subject[known]] = values
        if (last[subject[known]] != values).any():
            varying.append(str(name))
    return varying


def _numbers(frame: pd.DataFrame) -> Iterator[tuple[str, Floats]]:
    """Each column with its name: numbers as they are, and labels by their order."""
    for name, column in frame.items():
        if pd.api.types.is_numeric_dtype(column.dtype):
            plain = column.dtype == float
            values = column.to_numpy() if plain else column.to_numpy(dtype=float, na_value=np.nan)
            infinite = np.isinf(values)
            yield name, np.where(infinite, np.nan, values) if infinite.any() else values
        else:
            codes = pd.factorize(column, sort=True)[0]
            yield name, np.where(codes < 0, np.nan, codes)


def _follows(values: Floats | None, other: Floats) -> bool:
    """Whether the values are a monotone function of the others, beyond chance."""
    if values is None:
        return False
    for rows in (slice(200), slice(None)):  # nearly always the first few rows settle it
        ordered, by = values[rows], other[rows]
        known = np.flatnonzero(~np.isnan(ordered + by))
        order = known[by[known].argsort(kind="stable")]
        ordered, by = ordered[order], by[order]
        steps = ordered[1:] - ordered[:-1]
        steps[~(np.abs(steps) > 1e-9 * np.abs(ordered).max(initial=0.0))] = 0.0
        if steps[by[1:] == by[:-1]].any() or ((steps > 0).any() and (steps < 0).any()):
            return False
    ties = np.diff(np.flatnonzero(np.concatenate([[1], steps, [1]])))
    return bool(gammaln(len(ordered) + 1) - gammaln(ties + 1).sum() > _SURPRISE)


def _gives_time(values: Floats | None, time: Floats, fixed: list[Floats]) -> bool:
    """Whether the values follow the time, or add it to fixed covariates as an age at onset does."""
    if values is None:
        return False
    if _follows(values, time):
        return True
    rows = np.flatnonzero(~np.isnan(values + time))[:500] if fixed else np.arange(0)
    others = [column[rows] for column in fixed if not np.isnan(column[rows]).any()]
    if not others or len(rows) < len(others) + 12:
        return False

    def unexplained(*columns: Floats) -> float:
        matrix = np.column_stack([np.ones(len(rows)), *columns])
        matrix /= np.maximum(np.abs(matrix).max(axis=0), 1e-300)
        return float(np.std(values[rows] - matrix @ np.linalg.lstsq(matrix, values[rows], None)[0]))

    without = unexplained(*others)
    floor = 1e-6 * np.std(values[rows])
    return without > floor and unexplained(*others, time[rows]) < 0.02 * without


def refuse_fitted_rows(roles: Roles, given: Collection[str]) -> None:
    """Refuse to predict for the fit's rows while a variable with a role is not among ``given``."""
    unknown = "which is not known when a prediction begins"
    for names, problem in (
        (roles.varying, "changes in time, so no one value of it describes a subject of the fit"),
        (roles.outcome, f"is part of the outcome, {unknown}"),
        (roles.onset, f"tells when a state was entered, {unknown}"),
    ):
        unset = [name for name in names if name not in given]
        if not unset:
            continue
        message = (
            f"{unset[0]} {problem}. Give exog= the values to hold it at, or set it in each "
            "scenario; aalen_johansen() and plot_fit() describe the subjects as they are."
        )
        if names is roles.onset:
            message += " For the time of entering a state, write onset() in the formula."
        raise ValueError(message)


def refuse_future_onsets(roles: Roles, later: Collection[int], onset_given: bool) -> None:
    """Refuse a prediction that holds a time of onset fixed, where it is unknown or still to come.

    ``later`` has the transitions that the prediction reaches only after another move.
    """
    for name, transitions in roles.onset.items():
        if set(transitions) & set(later):
            raise ValueError(
                f"{name} tells when a state was entered. A prediction cannot hold it at one value "
                "while that time is still to come. Predict from that state, with state= and "
                f"onset=, or write onset() in place of {name}, which predictions integrate over."
            )
        if not onset_given:
            raise ValueError(
                f"{name} tells when the state was entered, so give onset= to match it."
            )


def refuse_to_redraw(roles: Roles) -> None:
    names = [*roles.outcome, *roles.onset]
    if names:
        raise ValueError(
            f"New outcomes cannot be drawn while {names[0]}, which depends on the outcome, keeps "
            "its recorded value. Write onset() for the time of entering a state. For a bootstrap, "
            "use kind='resample'."
        )
