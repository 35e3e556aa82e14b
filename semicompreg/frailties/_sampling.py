"""Drawing frailties of any law, given a history.

In z = log u, each law's density is log-concave, and stays so when it is multiplied by
u**m exp(-u A). So it lies under its peak, and under its tangents on either side.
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
    """One for each history with m = ``count`` transitions and cumulative hazard A."""
    if distribution is None or theta < 1e-12:
        return np.ones(len(count))

    def log_density(z: Floats, which: slice | Floats = slice(None)) -> tuple[Floats, ...]:
        own, tilt = distribution.log_density(z, theta), cumulative[which] * np.exp(z)
        return (
            own.value + count[which] * z - tilt,
            own.by_z + count[which] - tilt,
            own.by_z_z - tilt,
        )

    mode = np.zeros(len(count))
    for _ in range(200):
        peak, slope, bend = log_density(mode)
        if (slope**2 < -1e-12 * bend).all():
            break
        mode -= np.clip(slope / bend, -1, 1)
    reach = np.minimum((-bend) ** -0.5, 20.0)
    (low, rise, _), (high, fall, _) = log_density(mode - reach), log_density(mode + reach)
    masses = np.cumsum([np.exp(low - peak) / rise, 2 * reach, np.exp(high - peak) / -fall], axis=0)

    frailties, left = np.empty(len(count)), np.arange(len(count))
    while len(left):
        piece = (rng.random(len(left)) * masses[2, left] > masses[:2, left]).sum(axis=0)
        depth, width = rng.exponential(size=len(left)), reach[left]
        offsets = [
            -width - depth / rise[left],
            rng.uniform(-width, width),
            width - depth / fall[left],
        ]
        z = mode[left] + np.choose(piece, offsets)
        roof = np.choose(piece, [low[left] - depth, peak[left], high[left] - depth])
        accepted = log_density(z, left)[0] - roof > -rng.exponential(size=len(left))
        frailties[left[accepted]], left = np.exp(z[accepted]), left[~accepted]
    return frailties
