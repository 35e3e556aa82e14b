"""What a transition with an accelerated failure time refuses, and what it reports."""

from collections.abc import Sequence

import numpy as np

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg.continuous._structure import Structure
from semicompreg.data.formula._joined_design import AnyDesign
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._specification import Specification
from semicompreg.hazards._aft import AFT
from semicompreg.hazards._base import Baseline
from semicompreg.likelihood._paths import Paths
from semicompreg.likelihood._transition import Transition
from semicompreg.prediction._estimands import Probability
from semicompreg.prediction._predictor import CovariateRows
from semicompreg.prediction._request import Request

#: With a larger error than this, Q's interval holds shapes far beyond all the usual ones.
_VAGUE_Q = 1.5


def check_terms(baseline: Baseline, design: AnyDesign, is_shared: bool) -> None:
    features = {
        Feature.ACCELERATED: isinstance(baseline, AFT),
        Feature.TV: design.timed,
        Feature.ONSET: design.onsets,
        Feature.ADDITIVE: design.n_added,
        Feature.SHARED_BASELINE: is_shared,
    }
    check_together(in_use(features))


def check_rows(
    transitions: Sequence[Transition], sample: Sample, paths: Paths, structure: Structure
) -> None:
    """Rows that are split where a covariate changes would fit another model than the AFT."""
    for k, transition in enumerate(transitions):
        if not transition.is_accelerated:
            continue
        check_together(in_use({Feature.ACCELERATED: True, Feature.PANEL: not structure.has_paths}))
        spells = paths.spells[k]
        person = (sample.person_of_row if sample.has_groups else sample.subject_of_row)[spells.row]
        if np.bincount(person, minlength=1).max() < 2:
            continue
        rows = spells.row[np.lexsort((spells.start, person))]
        moves = [paths.events[j].row for j in structure.ending_the_stay(k)]
        ends_in_a_move = np.isin(rows, np.concatenate(moves))
        goes_on = (np.diff(np.sort(person)) == 0) & ~ends_in_a_move[:-1]
        # The basis of a spline can differ by rounding between two rows with one value.
        matrix = sample.matrices[k][rows]
        if (np.abs(np.diff(matrix, axis=0)[goes_on]) > 1e-9 * np.ptp(matrix, axis=0)).any():
            _refuse_change(transition, Feature.CHANGING_COVARIATES)


def _refuse_change(transition: Transition, change: str) -> None:
    called = {
        Feature.ACCELERATED: f"The accelerated failure time of {transition.name}",
        Feature.CHANGING_COVARIATES: change,
    }
    check_together(called.keys(), called)


def check_request(spec: Specification[Transition], request: Request, rows: CovariateRows) -> None:
    count = len(spec.transitions)
    for k, transition in enumerate(spec.transitions):
        first, *later = rows.matrices[k::count]
        if transition.is_accelerated and any((matrix != first).any() for matrix in later):
            _refuse_change(transition, "a path= of its covariates")
    is_heavy = any(transition.baseline._has_a_heavy_tail for transition in spec.transitions)
    if is_heavy and spec.distribution and isinstance(request.estimand, Probability):
        check_together(
            in_use(
                {
                    Feature.HEAVY_TAIL: True,
                    Feature.EVER: np.inf in np.ravel(np.array(request.times, dtype=object)),
                }
            )
        )


def undetermined_shapes(spec: Specification[Transition], estimate: Estimate) -> list[str]:
    """A sentence for each gamma or generalised gamma whose shape is at its bound, or vague."""
    sentences = []
    for transition in spec.transitions:
        if transition.baseline not in (AFT("gamma"), AFT("gengamma")):
            continue
        size = 2 if transition.baseline == AFT("gamma") else 3
        for name in transition.baseline_names[size - 1 :: size]:  # the last of each stratum
            j = spec.coordinates.names.index(name)
            if np.isfinite(limit := estimate.limits.get(name, np.nan)):
                found = f"the fit stopped at its bound of {limit:.3g}, and takes that as known"
            elif estimate.covariance[j, j] > _VAGUE_Q**2 and name not in estimate.limits:
                found = "the likelihood is nearly flat in it"
            else:
                continue
            sentences.append(
                f"The data do not determine {name}: {found}. So they say little of that hazard "
                f"beyond the follow-up. Give {transition.name} a simpler baseline."
            )
    return sentences
