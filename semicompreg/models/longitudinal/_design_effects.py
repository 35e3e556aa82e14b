"""How censoring weights change the scale of a log-likelihood ratio.

With weights w and scores s, the information is the sum of w s s' and the score's variance that of
w^2 s s'. Their ratio lies within the range of the weights, however few the events are, which the
ratio of a sandwich to a Hessian does not.
"""

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.likelihood._engine import Likelihood
from semicompreg.models.longitudinal._sample import IntervalSample
from semicompreg.models.longitudinal.likelihood._blocks import PartPredictor, layout
from semicompreg.models.longitudinal.likelihood._submodel import LinearCoordinates

#: Person-intervals whose scores are in memory at once.
_AT_ONCE = 50_000


def mean_design_effect(sample: IntervalSample) -> float:
    """The design effect of a typical parameter, whose information comes mostly from the events."""
    rows = sample.intervals.take(sample.intervals.illness | sample.intervals.death)
    weights = sample.counts[rows.subject] * rows.weight
    return float(weights @ rows.weight / weights.sum())


def design_effects_along(
    directions: Floats,
    sample: IntervalSample,
    linear: list[PartPredictor],
    coordinates: LinearCoordinates,
    working: Floats,
) -> Floats:
    """The design effects in the span of ``directions``, which are columns.

    They are the eigenvalues of the score's variance relative to the information.
    """
    rows = sample.intervals.counted
    size = directions.shape[1]
    information, variance = np.zeros((2, size, size))
    for chunk in np.array_split(np.arange(len(rows.subject)), len(rows.subject) // _AT_ONCE + 1):
        batch = rows.take(chunk)
        ones = np.ones(len(chunk))
        # Each person-interval is a unit of its own, so that it has a score of its own.
        apart = batch._replace(subject=np.arange(len(chunk)), weight=ones)
        blocks = layout(apart, unseen=np.zeros(len(chunk)), linear=linear, coordinates=coordinates)
        scores = np.nan_to_num(Likelihood(blocks).by_unit(working, ones)[1]) @ directions
        weighted = scores.T * (sample.counts[batch.subject] * batch.weight)
        information += weighted @ scores
        variance += (weighted * batch.weight) @ scores
    values, axes = np.linalg.eigh(information)
    informed = values > 1e-10 * values.max()
    if not informed.any():
        return np.array([mean_design_effect(sample)])
    whitening = axes[:, informed] / np.sqrt(values[informed])
    return np.linalg.eigvalsh(whitening.T @ variance @ whitening)
