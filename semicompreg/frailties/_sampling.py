"""Drawing frailties from any of the distributions, given a history, by rejection sampling.

In z = log u, each density is log-concave, and stays so when it is multiplied by u**m exp(-u A).
So it lies under its peak, and under its tangents on either side. Those make the envelope.
"""

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.frailties._base import Frailty


def draw_frailties(
    distribution: Frailty | None,
    theta: float,
    count: Floats,
    cumulative: Floats,
    rng: np.random.Generator,
) -> Floats:
    """A frailty for each history with m = ``count`` transitions and cumulative hazard A."""
    if distribution is None or theta < 1e-12:
        return np.ones(len(count))

    def log_density(z: Floats, which: slice | Floats = slice(None)) -> tuple[Floats, ...]:
        """The log posterior density up to a constant, and its first two derivatives."""
        prior = distribution.log_density(z, theta)
        expected = cumulative[which] * np.exp(z)
        return (
            prior.value + count[which] * z - expected,
            prior.by_z + count[which] - expected,
            prior.by_z_z - expected,
        )

    mode = np.zeros(len(count))
    for _ in range(200):
        peak, slope, bend = log_density(mode)
        if (slope**2 < -1e-12 * bend).all():
            break
        mode -= np.clip(slope / bend, -1, 1)
    reach = np.minimum((-bend) ** -0.5, 20.0)
    low, rise, _ = log_density(mode - reach)
    high, fall, _ = log_density(mode + reach)
    # The envelope has three pieces: an exponential tail, a flat top, and another tail.
    masses = np.cumsum([np.exp(low - peak) / rise, 2 * reach, np.exp(high - peak) / -fall], axis=0)

    frailties = np.empty(len(count))
    pending = np.arange(len(count))
    while len(pending):
        piece = (rng.random(len(pending)) * masses[2, pending] > masses[:2, pending]).sum(axis=0)
        depth = rng.exponential(size=len(pending))
        width = reach[pending]
        offsets = [
            -width - depth / rise[pending],
            rng.uniform(-width, width),
            width - depth / fall[pending],
        ]
        z = mode[pending] + np.choose(piece, offsets)
        envelope = np.choose(piece, [low[pending] - depth, peak[pending], high[pending] - depth])
        accepted = log_density(z, pending)[0] - envelope > -rng.exponential(size=len(pending))
        frailties[pending[accepted]] = np.exp(z[accepted])
        pending = pending[~accepted]
    return frailties
