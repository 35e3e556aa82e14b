"""``clock="auto"``: for each transition out of a later state, the clock with the lower AIC.

The model is fitted once with all those transitions on each clock. Where there are several, each is
then tried alone on the other clock, from the estimates and penalties of those two fits.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from semicompreg._util._exceptions import CollectedWarning, DataError, collecting, quietly, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import Floats, Saved
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._placement import baseline_forms
from semicompreg.fitting._search import SearchResult
from semicompreg.fitting._smoothing import Smoothing
from semicompreg.fitting._user_constraints import UserConstraints
from semicompreg.hazards._base import Baselines
from semicompreg.likelihood._transition import Transition

M = TypeVar("M", bound=HazardFitter)
#: From the names of the transitions whose time is that in the state, to the fitter.
Build = Callable[[Collection[str]], M]

#: The gain in log-likelihood at which these fits stop.
_TOLERANCE = 1e-5
#: A clock whose AIC is higher by less than this is not ruled out. With a frailty, the two can fit
#: alike at very different values of theta.
_CLOSE = 10.0
#: A transition with more effects than this, and than half its events, is judged without them.
_MANY_EFFECTS = 10


class _Candidate(NamedTuple, Generic[M]):
    fitter: M
    #: The warnings from reading the data, which only the chosen one gives.
    warnings: list[CollectedWarning]


class _Trial(NamedTuple):
    """A fit that serves only to compare clocks."""

    #: Infinite if it did not converge.
    aic: float
    params: dict[str, float]
    penalties: dict[str, float]


@showing_progress("Choosing the clocks")
def choose_clocks(build: Build[M], otherwise: Collection[str] = ()) -> M:
    """The fitter on the chosen clocks, with the margin of each choice in its structure.

    The transitions in ``otherwise`` count the time in their state if the Markov clock cannot be
    used, as when their cuts are in that time.
    """
    markov = _if_possible(build, []) if otherwise else _candidate(build, [])
    if markov is None:
        return _settled(_candidate(build, otherwise), dict.fromkeys(otherwise, np.inf), {})
    spec, structure = markov.fitter.spec, markov.fitter.structure
    later = [spec.transitions[k] for k in structure.clocks] if structure.has_paths else []
    names = [transition.name for transition in later if _depends_on_clock(transition)]

    alone = {name: _rival(build, [name], markov) for name in names}
    possible = [name for name, rival in alone.items() if rival is not None]
    margins = {name: np.inf for name in names if name not in possible}
    chosen = markov
    if len(possible) == 1 and (rival := alone[possible[0]]) is not None:
        gain = _try(markov.fitter).aic - _try(rival.fitter).aic
        margins[possible[0]] = abs(gain)
        chosen = rival if gain > 0 else markov
    elif possible:
        gains = _gains_of_resetting(build, possible)
        margins |= {name: abs(gain) for name, gain in gains.items()}
        chosen = _candidate(build, [name for name, gain in gains.items() if gain > 0])
    rivals = {}
    for k, transition in enumerate(chosen.fitter.spec.transitions):
        if margins.get(transition.name, np.inf) < _CLOSE:
            other = markov if chosen.fitter.structure.clocks[k] else alone[transition.name]
            assert other is not None
            rivals[transition.name] = other.fitter.spec.transitions[k].baseline._state()
    return _settled(chosen, margins, rivals)


def choose_with_reserve(
    build: Callable[[Baselines, Collection[str]], M],
    baseline: Baselines,
    otherwise: Collection[str] = (),
) -> M:
    """The fitter on the chosen clocks, with Weibull baselines if smooth ones fit on neither."""
    with collecting() as warnings:
        fitter = choose_clocks(partial(build, baseline), otherwise)
    if baseline in ("smooth", {}) and _has_no_maximum(fitter):
        with collecting() as reserve_warnings:
            reserve = choose_clocks(partial(build, "weibull"), otherwise)
        if not _has_no_maximum(reserve):
            fitter, warnings = reserve, reserve_warnings
            fitter.spec.notes.append(
                "Smooth baselines have no maximum on these data, so Weibull ones were fitted."
            )
    for message, category in warnings:
        warn(message, category)
    return fitter


def _has_no_maximum(fitter: HazardFitter) -> bool:
    margins = list(fitter.structure.clock_margins.values())
    return bool(margins) and bool(np.isnan(margins).all())


def _settled(chosen: _Candidate[M], margins: dict[str, float], rivals: dict[str, Saved]) -> M:
    for message, category in chosen.warnings:
        warn(message, category)
    chosen.fitter.structure = replace(
        chosen.fitter.structure, clock_margins=margins, close_rivals=rivals
    )
    return chosen.fitter


def _depends_on_clock(transition: Transition) -> bool:
    return transition.baseline._name != "exponential" or bool(transition.timing.terms)


def _candidate(build: Build[M], resets: Collection[str]) -> _Candidate[M]:
    with collecting() as warnings:
        return _Candidate(build(resets), warnings)


def _if_possible(build: Build[M], resets: Collection[str]) -> _Candidate[M] | None:
    try:
        return _candidate(build, resets)
    except DataError:
        return None


def _rival(build: Build[M], resets: Collection[str], markov: _Candidate[M]) -> _Candidate[M] | None:
    """The candidate in which these transitions count the time in their state.

    It is None if that time is not known for everyone, or the baseline does not suit it.
    """
    rival = _if_possible(build, resets)
    if rival is None or not _same_responses(rival.fitter, markov.fitter):
        return None
    return rival


def _same_responses(first: HazardFitter, second: HazardFitter) -> bool:
    """Whether they have one fingerprint, which need not be worked out if their rows are equal."""
    if first.spec.sample is not None and second.spec.sample is not None:
        mine, theirs = first.spec.rows.people, second.spec.rows.people
        is_equal = np.array_equal(mine.histories.as_array(), theirs.histories.as_array())
        if is_equal and np.array_equal(mine.total_weights, theirs.total_weights):
            return True
    return first.fingerprint == second.fingerprint


def _gains_of_resetting(build: Build[M], names: list[str]) -> dict[str, float]:
    """How far the AIC falls as each of several transitions alone goes to the time in its state."""
    with quietly():
        markov, reset = _try(build([])), _try(build(names))
        gains = {}
        for name in names:
            if reset.aic < markov.aic:
                others = [other for other in names if other != name]
                gains[name] = _try(build(others), _mixed(reset, markov, name)).aic - reset.aic
            else:
                gains[name] = markov.aic - _try(build([name]), _mixed(markov, reset, name)).aic
    return gains


def _mixed(most: _Trial, one: _Trial, transition: str) -> _Trial:
    """A start with the values of ``one`` for this transition, and of ``most`` for the rest."""

    def joined(usual: dict[str, float], other: dict[str, float]) -> dict[str, float]:
        return usual | {k: value for k, value in other.items() if k.startswith(f"{transition}.")}

    aic = max(most.aic, one.aic)
    return _Trial(aic, joined(most.params, one.params), joined(most.penalties, one.penalties))


@blockwise()
def _try(fitter: HazardFitter, near: _Trial | None = None) -> _Trial:
    """Fit the model just well enough to compare its AIC, from the estimates ``near`` if any."""
    with quietly():
        fitter = _working_model(fitter)
    names = fitter.spec.coordinates.names
    if near is not None and np.isfinite(near.aic) and near.params.keys() >= set(names):
        values = np.array([near.penalties[penalty.name] for penalty in fitter.penalties])
        working = fitter.working(np.array([near.params[name] for name in names]))
        fitter.keeping_penalties(Smoothing(values, working))
    estimate = fitter.action.estimate(fitter.problem, _rough_maximum(fitter))
    # With sampling weights, the log-likelihood is put on the scale of the effective sample.
    aic = 2 * (len(names) - estimate.shrinkage) - 2 * fitter.spec.census.worth * estimate.llf
    chosen: Floats = fitter.smoothing.values
    return _Trial(
        float(aic) if estimate.converged else np.inf,
        dict(zip(names, estimate.params, strict=True)),
        {penalty.name: value for penalty, value in zip(fitter.penalties, chosen, strict=True)},
    )


def _rough_maximum(fitter: HazardFitter) -> SearchResult:
    """The highest peak. Any start comes from a search for it, which need not be made again."""
    problem, start = fitter.problem, fitter.smoothing.start
    if fitter.survey is not None:
        return fitter.survey
    if start is not None:
        peak = problem.maximize_from(start, 50, tolerance=_TOLERANCE, polish=False)
        if peak.converged:
            return SearchResult(
                best=peak,
                null=None,
                iterations=peak.iterations,
                evaluations=peak.evaluations,
                external=None,
            )
    return fitter.search_type(problem, 200, _TOLERANCE, is_survey=True).run()


def _working_model(fitter: HazardFitter) -> HazardFitter:
    """The model itself, unless its AIC cannot judge a clock or would be very slow to.

    Partial likelihoods on two clocks cannot be compared, so Cox baselines become smooth. A frailty
    loses its loadings or its second level.
    """
    spec = fitter.spec
    if spec.has_jumps or spec.coordinates.frailty_parameters:
        forms = baseline_forms(spec.transitions)
        for transition in spec.transitions:
            if transition.has_jumps and not transition.source:
                forms[transition.name] = "smooth"
        fitter = fitter.place(spec.rows, spec.source, fitter.structure, FrailtyAction(), forms)
    crowded = [
        name
        for t in spec.transitions
        if len(t.ratio_names) > max(_MANY_EFFECTS, t.events / 2)
        for name in t.ratio_names
    ]
    penalised = {name for penalty in fitter.penalties for name in penalty.names}
    at_zero = np.isin(fitter.spec.coordinates.names, list(set(crowded) - penalised))
    if not at_zero.any():
        return fitter
    return fitter.constrained(
        UserConstraints(np.eye(len(at_zero))[at_zero], np.zeros(at_zero.sum()))
    )
