"""The parameters of a baseline that each stratum has for itself, or that is another's."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.linalg import block_diag

from semicompreg._util._types import Derivatives, Floats
from semicompreg.hazards._base import Hazard


class _Parameters(Hazard):
    """Names and converts the parameters of a baseline whose arithmetic is left to ``form``."""

    def __init__(self, form: Hazard) -> None:
        self.form = form
        self.breaks = form.breaks
        self.singular = form.singular
        self.has_jumps = form.has_jumps


class Stratified(_Parameters):
    """The parameters of ``form``, once for each stratum."""

    def __init__(self, form: Hazard, labels: Sequence[Hashable]) -> None:
        super().__init__(form)
        self.names = [f"{name}[{label}]" for label in labels for name in form.names]
        self.level = np.tile(form.level, len(labels))
        self._count = len(labels)
        if form.roughness is not None:
            self.roughness = block_diag(*[form.roughness] * self._count)

    def constant(self, rate: float) -> Floats:
        return np.tile(self.form.constant(rate), self._count)

    def to_user(self, working: Floats) -> Derivatives:
        pieces = [self.form.to_user(stratum) for stratum in np.split(working, self._count)]

        def curvature(weights: Floats) -> Floats:
            pairs = zip(pieces, np.split(weights, self._count), strict=True)
            return self._diagonal([piece.curvature(in_stratum) for piece, in_stratum in pairs])

        value = np.concatenate([piece.value for piece in pieces])
        return Derivatives(value, self._diagonal([piece.jacobian for piece in pieces]), curvature)

    def _diagonal(self, blocks: list[Floats]) -> Floats:
        return block_diag(*blocks) if self.names else np.empty((0, 0))

    def to_working(self, params: Floats) -> Floats:
        strata = np.split(params, self._count)
        return np.concatenate([self.form.to_working(stratum) for stratum in strata])

    def constraints(self) -> tuple[Floats, Floats]:
        rows, limits = self.form.constraints()
        return np.kron(np.eye(self._count), rows), np.tile(limits, self._count)


class Borrowed(_Parameters):
    """A multiple of another transition's baseline."""

    def __init__(self, form: Hazard) -> None:
        super().__init__(form)
        self.names = ["log_ratio"]
        self.level = np.ones(1)
