"""Linear inequality constraints."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from semicompreg._types import Floats, Ints

#: A constraint with less slack than this is met with equality.
TIGHT = 1e-11


@dataclass(frozen=True)
class Constraints:
    """``rows @ x >= limits``, with a name for each row to report when it binds."""

    rows: Floats
    limits: Floats
    names: tuple[str, ...]

    def slack(self, x: Floats) -> Floats:
        return self.rows @ x - self.limits

    def binding(self, x: Floats, gradient: Floats) -> Ints:
        """The tight constraints that the gradient presses on: those with positive multipliers."""
        tight = np.flatnonzero(self.slack(x) <= TIGHT)
        if not len(tight):
            return tight
        multipliers, _ = nnls(self.rows[tight].T, -gradient, maxiter=100 + 10 * len(tight))
        return tight[multipliers > 0]


def free_directions(held: Floats) -> Floats:
    """An orthonormal basis, as columns, of the moves that leave ``held @ x`` as it is."""
    return null_space(held) if len(held) else np.eye(held.shape[1])
