"""Data on which a fit that has converged still misleads."""

from collections.abc import Mapping, Sequence

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood._assembly import places_of
from semicompreg.likelihood._paths import Paths
from semicompreg.likelihood._transition import Transition
from semicompreg.likelihood.cox._risk_sets import CoxRiskSets

#: Ties shift theta's score by the order of the sum of d (d - 1) / n over the event times. This
#: multiple of the root of the events shifted the estimate by about half its error in simulations.
_TIES = 0.14
#: With more events than this in each unit, neither a tie nor a thin risk set hides its frailty.
EVENTS_IN_A_UNIT = 5
#: A first jump is near 1 / n, at average covariates.
_RUN_OFF = 1e3
#: For tv(): the mean relative error allowed in interpolating between covariate patterns.
_INTERPOLATION = 1e-4
#: For tv(): the highest power of time that its grid can follow.
_POWER = 60.0


def coarse_ties(
    transitions: Sequence[Transition], paths: Paths, counts: Floats, units: float
) -> list[str]:
    """Any warning that ties bias theta. ``counts`` are the frequencies of the sample's rows."""
    shift = total = 0.0
    for transition, spells, events in zip(transitions, paths.spells, paths.events, strict=True):
        if transition.has_jumps and len(events.time):
            sets = CoxRiskSets(spells, events)
            tied = sets.at_events(counts[events.row])
            at_risk = sets.at_risk(counts[spells.row])
            shift += np.sum(tied * (tied - 1) / at_risk)
            total += tied.sum()
    if shift <= _TIES * np.sqrt(total) or total > EVENTS_IN_A_UNIT * units:
        return []
    return [
        "So many event times are tied that theta is biased towards 0 under Cox baselines, and the "
        "hazard ratios with it. If the times are in whole units, say how they were rounded with "
        "rounding='up', 'down' or 'nearest'. Otherwise use the model in discrete time."
    ]


def thin_risk_sets(
    transitions: Sequence[Transition], resets: Mapping[int, bool], events: float, units: float
) -> list[str]:
    """Any warning that a Cox baseline on the Markov clock biases the estimates.

    On that clock a later state starts empty, and its first jumps each rest on few people.
    ``resets`` has the transitions out of such states. How large the bias is depends on the true
    hazards, and not on the size of the cohort alone.
    """
    names = [
        transitions[k].name for k, reset in resets.items() if transitions[k].has_jumps and not reset
    ]
    if not names or events > EVENTS_IN_A_UNIT * units:
        return []
    return [
        f"With a Cox baseline on the Markov clock in {', '.join(names)}, theta and the effects can "
        "be biased towards 0, even with thousands of subjects. "
        "Smooth baselines cure that, and baseline='cox' falls back on them."
    ]


def runaway_steps(transitions: Sequence[Transition], steps: Mapping[StepsKey, Steps]) -> list[str]:
    """Any warning that a Cox baseline is unbounded, as a frailty with late entry can leave it."""
    names = dict.fromkeys(
        transitions[k].name for (k, _), baseline in steps.items() if baseline.sizes[0] > _RUN_OFF
    )
    if not names:
        return []
    return [
        f"The Cox baseline of {', '.join(names)} runs to infinity, so theta and the predictions "
        "describe a limit of the model. Try frailty_at='entry', or no frailty."
    ]


def rough_timing(
    transitions: Sequence[Transition], matrices: Sequence[Floats], working: Floats
) -> list[str]:
    """Any warning that an effect in tv() is too steep to be computed accurately."""
    names = []
    for transition, matrix, places in zip(
        transitions, matrices, places_of(transitions), strict=True
    ):
        timing = transition.timing
        if not timing.terms:
            continue
        coefficients = working[places.timed]
        if timing.error(matrix, coefficients) > _INTERPOLATION or (
            not transition.has_jumps and timing.steepness(matrix, coefficients) > _POWER
        ):
            names.append(transition.name)
    if not names:
        return []
    return [
        f"The estimates are inaccurate, because a covariate in tv() in {', '.join(names)} has too "
        "long a tail for its effect. Take its logarithm, or cap it."
    ]


def describe_rough_integrals(error: float) -> str:
    return (
        f"The integrals over unseen times leave an error of about {error:.1g} in the "
        "log-likelihood, because a fitted hazard is extremely steep. Try a simpler baseline."
    )
