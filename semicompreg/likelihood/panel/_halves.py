"""The cumulative hazards of the two exponentials that stand for a stretch of changing intensities.

Each takes 7/6 of its half's cumulative hazard less 1/6 of the other half's, which leaves an error
of order 4. Where one half has nearly all the hazard, that would give the other a negative one. The
likelihood would then have no bound, and a search could run off. So the correction fades out there,
with a power high enough to keep the order.
"""

from collections.abc import Sequence

import numpy as np

from semicompreg._util._types import Derivatives, Floats, Ints


def _gain(lead: Floats) -> tuple[Floats, Floats]:
    """What a half gains, as a share of the stretch's hazard, and its derivative.

    ``lead`` is by how much its own share exceeds that of the other half.
    """
    fourth = np.square(np.square(lead))
    fading = (1 - fourth) / 6
    return lead * (1 - fourth) * fading, (1 - 9 * fourth) * fading


def _bend(lead: Floats) -> Floats:
    """The second derivative of that gain."""
    square = np.square(lead)
    return lead * square * (12 * np.square(square) - 20 / 3)


def blended(halves: Derivatives, partner: Ints, blocks: Sequence[slice]) -> Derivatives:
    """The exponentials' cumulative hazards, from those of the halves, as transitions x steps.

    A step that is not a half is its own ``partner``. ``blocks`` has each transition's parameters.
    """
    value, jacobian, inner_curvature = halves
    other = value.take(partner, axis=1)
    whole = np.maximum(value + other, 1e-300)
    lead = (value - other) / whole
    gain, slope = _gain(lead)
    by_own = 1 + gain + slope * (1 - lead)
    by_other = gain - slope * (1 + lead)
    mixed = jacobian.take(partner, axis=1)
    for k, block in enumerate(blocks):
        mixed[block] *= by_other[k]
        mixed[block] += jacobian[block] * by_own[k]

    def curvature(weights: Floats) -> Floats:
        total = inner_curvature(weights * by_own + (weights * by_other).take(partner, axis=1))
        # The two halves' leads have opposite derivatives, so the first stands for both.
        first = np.flatnonzero(partner > np.arange(len(partner)))
        second = partner[first]
        leads, wholes = lead.take(first, axis=1), whole.take(first, axis=1)
        scales = (weights.take(first, axis=1) - weights.take(second, axis=1)) * _bend(leads)
        for k, block in enumerate(blocks):
            tilt = jacobian[block].take(first, axis=1)
            tilt *= 1 - leads[k]
            tilt -= jacobian[block].take(second, axis=1) * (1 + leads[k])
            total[block, block] += (tilt / wholes[k] * scales[k]) @ tilt.T
        return total

    return Derivatives(value + whole * gain, mixed, curvature)
