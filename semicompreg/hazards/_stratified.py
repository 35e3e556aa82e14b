"""The parameters of a baseline that each stratum has for itself, or that is another's."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.linalg import block_diag

from semicompreg._util._types import Derivatives, Floats
from semicompreg.hazards._base import Hazard


class _Parameters(Hazard):
    """It names and converts parameters. The arithmetic is that of its ``form``."""

    def __init__(self, form: Hazard) -> None:
        self.form, self.breaks = form, form.breaks
        self.singular, self.has_jumps = form.singular, form.has_jumps


class Stratified(_Parameters):
    def __init__(self, form: Hazard, labels: Sequence[Hashable]) -> None:
        super().__init__(form)
        self.names = [f"{name}[{label}]" for label in labels for name in form.names]
        self.level, self._count = np.tile(form.level, len(labels)), len(labels)
        if form.roughness is not None:
            self.roughness = block_diag(*[form.roughness] * self._count)

    def constant(self, rate: float) -> Floats:
        return np.tile(self.form.constant(rate), self._count)

    def to_user(self, working: Floats) -> Derivatives:
        pieces = [self.form.to_user(own) for own in np.split(working, self._count)]

        def curvature(weights: Floats) -> Floats:
            pairs = zip(pieces, np.split(weights, self._count), strict=True)
            return self._diagonal([piece.curvature(own) for piece, own in pairs])

        value = np.concatenate([piece.value for piece in pieces])
        return Derivatives(value, self._diagonal([piece.jacobian for piece in pieces]), curvature)

    def _diagonal(self, blocks: list[Floats]) -> Floats:
        return block_diag(*blocks) if self.names else np.empty((0, 0))

    def to_working(self, params: Floats) -> Floats:
        return np.concatenate([self.form.to_working(own) for own in np.split(params, self._count)])

    def constraints(self) -> tuple[Floats, Floats]:
        rows, limits = self.form.constraints()
        return np.kron(np.eye(self._count), rows), np.tile(limits, self._count)


class Borrowed(_Parameters):
    """A multiple of another transition's baseline."""

    def __init__(self, form: Hazard) -> None:
        super().__init__(form)
        self.names, self.level = ["log_ratio"], np.ones(1)
