"""The fitted rates of a transition whose baseline is constant in bands."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.fitting._fit import Fit
from semicompreg.models.multistate._cells import BandCounts
from semicompreg.models.multistate._fitter import MultiStateFitter

#: The label of the one stratum of a transition that has no ``strata()``.
EVERYONE = "all"


class Rates(NamedTuple):
    """One transition's rate in each band, in one stratum."""

    edges: Floats
    values: Floats
    #: Bands x parameters: the combinations that give the rates' logarithms.
    combinations: Floats
    #: The events and exposure, if each rate is their ratio; otherwise None.
    counts: BandCounts | None


def banded_transitions(fitter: MultiStateFitter) -> list[str]:
    """The names of the transitions whose baselines are constant in bands."""
    return [t.name for t in fitter.spec.transitions if t.form.stepwise]


def rates_by_stratum(
    fitter: MultiStateFitter, fit: Fit, name: str, person: Sequence[Floats] | None
) -> dict[Hashable, Rates]:
    """The rates in each stratum with every covariate at 0, or for one person in their own.

    ``person`` has a row of each transition's design.
    """
    k = list(fit.spec.routes).index(name)
    transition = fitter.spec.transitions[k]
    if not transition.form.stepwise:
        raise ValueError(
            f"{name} has no bands, as its baseline is not piecewise constant. Use predict(), or "
            "fit with baseline='exponential' or Piecewise(cuts)."
        )
    baseline = fit.picking(transition.baseline_names)
    if transition.source is not None:
        source = fitter.spec.transitions[transition.source[0]]
        baseline = baseline + fit.picking(source.baseline_names)
    strata = list(transition.strata) or [EVERYONE]
    chosen = list(range(len(strata)))
    offset = 0.0
    if person is not None:
        if transition.timing.terms or transition.design.onsets:
            raise ValueError(
                f"With tv() or onset(), a person's rate of {name} is not that of a band, so exog= "
                "does not go with them. Use predict(which='hazard')."
            )
        row = person[k]
        coefficients = fit.picking(transition.coefficient_names)
        baseline = baseline + row[0, : len(coefficients)] @ coefficients
        if (codes := transition.stratum_of(row)) is not None:
            chosen = codes.tolist()
        if (offsets := transition.offset_of(row)) is not None:
            offset = offsets[0]
    edges = np.concatenate([[0.0], transition.form.breaks, [np.inf]])
    if name in fitter.cells:  # a table of counts may have other ends
        edges = fitter.cells[name].edges
    counts = _crude_counts(fitter, fit, k)
    by_stratum = np.split(baseline, len(strata))
    return {
        strata[j]: Rates(
            edges,
            values=np.exp(fit.combinations(by_stratum[j])[0] + offset),
            combinations=by_stratum[j],
            counts=None if counts is None else counts[j],
        )
        for j in chosen
    }


def _crude_counts(fitter: MultiStateFitter, fit: Fit, k: int) -> list[BandCounts] | None:
    """The counts in each stratum, if they alone give the rates and are still known."""
    spec, transition = fitter.spec, fitter.spec.transitions[k]
    if not fitter.structure.has_paths or spec.distribution is not None:
        return None
    if spec.is_excess_hazard(transition.name):
        return None
    if transition.design.names or transition.offset is not None:
        return None
    if transition.source or any(t.source and t.source[0] == k for t in spec.transitions):
        return None
    if (
        spec.constraints
        and (spec.constraints.rows @ fit.picking(transition.baseline_names).T).any()
    ):
        return None
    if transition.name in fitter.cells:
        return [fitter.cells[transition.name]]
    return fitter.cells_by_stratum(k, weighted=False) if spec.has_data else None


def exposure_by_stratum(fitter: MultiStateFitter, name: str) -> dict[Hashable, Floats]:
    """Each band's time at risk, in the population that the sample stands for."""
    if name in fitter.cells:
        return {EVERYONE: fitter.exposure(name)}
    k = list(fitter.spec.routes).index(name)
    strata = list(fitter.spec.transitions[k].strata) or [EVERYONE]
    cells = fitter.cells_by_stratum(k, weighted=fitter.spec.weighted)
    return {stratum: counts.exposure for stratum, counts in zip(strata, cells, strict=True)}
