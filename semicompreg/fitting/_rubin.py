"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from typing import NamedTuple

import numpy as np

from semicompreg._util._types import ArrayLike, Floats


class Between(NamedTuple):
    """What the imputations' differences add to a pooled covariance."""

    matrix: Floats
    imputations: int
    #: The degrees of freedom that complete data would have.
    complete: float

    def df(self, share: Floats) -> Floats:
        """Of estimates with this share of their variance from the imputations."""
        observed = (self.complete + 1) / (self.complete + 3) * self.complete * (1 - share)
        with np.errstate(divide="ignore"):
            return 1 / (share**2 / (self.imputations - 1) + 1 / observed)

    def missing_information(self, share: Floats) -> Floats:
        return share + (1 - share) * 2 / (self.df(share) + 3) * (share > 0)

    def shares(self, rows: Floats, total: Floats) -> Floats:
        """For each combination of the parameters, whose whole covariance is ``total``."""
        own, whole = (np.einsum("ij,ij->i", rows @ m, rows) for m in (self.matrix, total))
        return np.clip(own / np.where(whole > 0, whole, np.inf), 0.0, 1.0)

    def jointly(self, rows: Floats, total: Floats) -> tuple[Floats, float]:
        """A covariance for testing these combinations together, and its degrees of freedom.

        A few imputations cannot estimate a whole matrix. So, as Li, Raghunathan and Rubin (1991)
        do, it is taken to be a multiple of the covariance within them.
        """
        between, within = rows @ self.matrix @ rows.T, rows @ (total - self.matrix) @ rows.T
        scale = np.sqrt(np.where(np.diag(within) > 0, np.diag(within), np.inf))
        unit, other = (own / np.outer(scale, scale) for own in (within, between))
        if not (np.isfinite(unit).all() and (rank := np.linalg.matrix_rank(unit, 1e-10))):
            return within, np.nan
        rise = max(float(np.trace(np.linalg.pinv(unit, 1e-10, hermitian=True) @ other)) / rank, 0.0)
        share, t = np.array(rise / (1 + rise)), rank * (self.imputations - 1)
        if rank == 1 or rise < 1e-12:
            return (1 + rise) * within, float(self.df(share))
        large = (
            4 + (t - 4) * (1 + (1 - 2 / t) / rise) ** 2
            if t > 4
            else t * (1 + 1 / rank) / 2 / share**2
        )
        observed = self._replace(imputations=2**60).df(share)
        return (1 + rise) * within, float(1 / (1 / large + 1 / observed))


def pool_cells(
    values: ArrayLike, errors: ArrayLike, complete: float
) -> tuple[Floats, Floats, Floats]:
    """The mean, standard error and degrees of freedom. The first axis has the imputations."""
    values, count = np.asarray(values, dtype=float), np.shape(values)[0]
    with np.errstate(all="ignore"):
        between = (1 + 1 / count) * values.var(axis=0, ddof=1)
        total = np.mean(np.square(errors), axis=0) + between
        share = np.nan_to_num(between / total).clip(0, 1 - 1e-9)
    return values.mean(axis=0), np.sqrt(total), Between(between, count, complete).df(share)
