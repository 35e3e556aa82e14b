"""Tables with a prediction from each state, as methods of usual, pooled and Bayesian fits."""

from collections.abc import Callable
from typing import Protocol, Unpack, cast

import numpy as np
import pandas as pd

from semicompreg._states import StateGraph
from semicompreg._util._exceptions import (
    ExtrapolationWarning,
    collecting,
    warn,
)
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import ArrayLike, Frame
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.prediction._prediction import Prediction
from semicompreg.prediction._request import Conditions
from semicompreg.uncertainty._forecaster import Asked


class _OfHazards(Protocol):
    def _fitter_for(self, member: str) -> HazardFitter:
        """The fitter of the hazards. It raises if the model is one that has no such member."""

    def _values(self, asked: Asked) -> pd.DataFrame: ...

    @property
    def get_prediction(self) -> Callable[..., Prediction]: ...


@showing_progress("Predicting")
def transition_matrix(
    self: _OfHazards,
    exog: Frame = None,
    *,
    start: float = 0,
    stop: float,
    **history: Unpack[Conditions],
) -> pd.DataFrame:
    """The probability of being in each state at ``stop``, from each state at ``start``.

    It is the mean over the rows of ``exog``. ``onset=`` says when the later states were
    entered. On the Markov clock, give a ``start`` at which people are in every state.
    """
    fitter = self._fitter_for("transition_matrix")
    if "which" in history:
        raise TypeError("transition_matrix takes no which=. For other quantities, use predict.")
    _check_one_time("stop", stop)
    graph = fitter.structure.graph
    rows = []
    for number, state in enumerate(graph.states):
        if state in fitter.structure.state_labels:
            request = {"times": stop, "start": start, "state": state}
            row = self._values(
                Asked(exog, {**request, **_history_in(graph, number, history)}, average=True)
            )
        else:  # no prediction starts from death
            row = pd.DataFrame(np.eye(graph.size)[[number]], columns=list(graph.states))
        rows.append(row)
    return pd.concat(rows).set_axis(pd.Index(graph.states, name="from", tupleize_cols=False))


@showing_progress("Predicting")
def mean_stays(
    self: _OfHazards,
    exog: Frame = None,
    *,
    start: float = 0,
    times: float | None = None,
    alpha: float = 0.05,
    **history: Unpack[Conditions],
) -> pd.DataFrame:
    """The expected length of a stay from ``start`` on, in each state with an exit.

    It is the mean over the rows of ``exog``, and is ``predict``'s "stay" from each state.
    ``times`` is a horizon, for a restricted mean. Cox baselines need one, and without it a
    stay is refused if falling hazards or a large frailty make it infinite. On the Markov clock,
    give a ``start`` at which people are in every state. With recovery and a frailty, a stay
    that begins just then needs ``onset=`` equal to ``start``.

    Returns
    -------
    DataFrame
        Indexed by state, with ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.
    """
    fitter = self._fitter_for("mean_stays")
    _check_one_time("times", times)
    graph = fitter.structure.graph
    states = [graph.states[number] for number in graph.living]
    with collecting() as warnings:
        stays = []
        for number, state in zip(graph.living, states, strict=True):
            given = _history_in(graph, number, history)
            stays.append(
                self.get_prediction(exog, times, "stay", start, state, average=True, **given)
            )
    # A constant hazard is the same beyond the data, which the user chose in choosing it.
    constant = all(
        transition.baseline._name == "exponential" and transition.is_plain
        for transition in fitter.spec.transitions
    )
    for message, category in dict.fromkeys(warnings):
        if not (constant and category is ExtrapolationWarning):
            warn(message, category)
    table = pd.concat([stay.summary_frame(alpha) for stay in stays])
    return table.set_axis(pd.Index(states, name="state", tupleize_cols=False))


def _history_in(graph: StateGraph, state: int, history: Conditions) -> Conditions:
    """The history that applies from a state. One that no move leads into has no onset."""
    if not graph.sources(state):
        return {**history, "onset": None}
    return history


def _check_one_time(name: str, time: object) -> None:
    if np.size(cast(ArrayLike, time)) != 1:
        raise ValueError(f"{name} must be one time. For several, use predict() from each state.")
