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
#: For tv(): the mean relative error of its lanes, and the power of time that its grid can follow.
_INTERPOLATION, _POWER = 1e-4, 60.0


def coarse_ties(
    transitions: Sequence[Transition], paths: Paths, counts: Floats, units: float
) -> list[str]:
    """``counts`` are the frequencies of the sample's rows."""
    shift = total = 0.0
    for transition, spells, events in zip(transitions, paths.spells, paths.events, strict=True):
        if transition.has_jumps and len(events.time):
            sets = CoxRiskSets(spells, events)
            tied, at_risk = sets.at_events(counts[events.row]), sets.at_risk(counts[spells.row])
            shift, total = shift + np.sum(tied * (tied - 1) / at_risk), total + tied.sum()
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
    """On the Markov clock a later state starts empty, and its first jumps each rest on few people.

    ``resets`` has the transitions out of such states. How large the bias is depends on the true
    hazards, and not on the size of the cohort alone.
    """
    names = [
        transitions[k].name for k, own in resets.items() if transitions[k].has_jumps and not own
    ]
    return [
        f"With a Cox baseline on the Markov clock in {', '.join(names)}, theta and the effects can "
        "be biased towards 0, even with thousands of subjects. "
        "Smooth baselines cure that, and baseline='cox' falls back on them."
    ] * bool(names and events <= EVENTS_IN_A_UNIT * units)


def runaway_steps(transitions: Sequence[Transition], steps: Mapping[StepsKey, Steps]) -> list[str]:
    """A frailty that is conditioned on late entry can leave the baselines' level unbounded."""
    names = dict.fromkeys(
        transitions[k].name for (k, _), own in steps.items() if own.sizes[0] > _RUN_OFF
    )
    return [
        f"The Cox baseline of {', '.join(names)} runs to infinity, so theta and the predictions "
        "describe a limit of the model. Try frailty_at='entry', or no frailty."
    ] * bool(names)


def rough_timing(
    transitions: Sequence[Transition], matrices: Sequence[Floats], working: Floats
) -> list[str]:
    names = [
        t.name
        for t, matrix, places in zip(transitions, matrices, places_of(transitions), strict=True)
        if t.timing.terms
        and (
            t.timing.error(matrix, working[places.timed]) > _INTERPOLATION
            or (not t.has_jumps and t.timing.steepness(matrix, working[places.timed]) > _POWER)
        )
    ]
    return [
        f"The estimates are inaccurate, because a covariate in tv() in {', '.join(names)} has too "
        "long a tail for its effect. Take its logarithm, or cap it."
    ] * bool(names)


def describe_rough_integrals(error: float) -> str:
    return (
        f"The integrals over unseen times leave an error of about {error:.1g} in the "
        "log-likelihood, because a fitted hazard is extremely steep. Try a simpler baseline."
    )
