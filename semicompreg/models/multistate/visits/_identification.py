"""Naming the transitions whose rates the visits cannot tell."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semicompreg.fitting._boundaries import fate
from semicompreg.fitting._estimate import Estimate
from semicompreg.likelihood._transition import Transition

#: A constant rate whose logarithm has a larger standard error is unknown to a factor of 400.
_VAGUE = 3.0


def describe_unidentified(
    estimate: Estimate, transitions: Sequence[Transition]
) -> tuple[list[str], Estimate]:
    """Sentences on the baselines that cannot be estimated, and the estimate less their limits."""
    sentences = []
    limits = dict(estimate.limits)
    first = 0
    for t in transitions:
        of_baseline = [limits.get(name, 0.0) for name in t.baseline_names]
        level = np.zeros(len(estimate.params))
        level[first : first + len(of_baseline)] = t.hazard.level
        first += t.size
        if of_baseline and not np.isfinite(of_baseline).any():
            names = [name for name in t.baseline_names + t.coefficient_names if name in limits]
            outcome = ", ".join(f"{name} {fate(limits.pop(name))}" for name in names)
            sentences.append(
                f"The visits cannot identify {t.title}: {outcome}. These have no standard error. "
                + _cure(of_baseline[0] if len(of_baseline) == 1 else np.nan)
            )
        elif len(of_baseline) == 1 and estimate.converged and _error(estimate, level) > _VAGUE:
            sentences.append(f"The visits barely identify {t.title}. {_cure(np.nan)}")
    return sentences, replace(estimate, limits=limits)


def _error(estimate: Estimate, working: np.ndarray) -> float:
    """The standard error of a combination of working parameters, at the covariates' means."""
    row = np.linalg.solve(estimate.metric.T, working)
    return float(np.sqrt(row @ estimate.covariance @ row))


def _cure(limit: float) -> str:
    if limit == -np.inf:
        return "Other moves explain all that was seen, so leave it out of transitions=."
    if limit == np.inf:
        return "Stays are too short to be seen at these visits, so merge its two states."
    return "Leave it out of transitions=, merge states, or give it fewer parameters."
