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
        """The degrees of freedom, where this share of a variance comes from the imputations."""
        observed = (self.complete + 1) / (self.complete + 3) * self.complete * (1 - share)
        with np.errstate(divide="ignore"):
            return 1 / (share**2 / (self.imputations - 1) + 1 / observed)

    def missing_information(self, share: Floats) -> Floats:
        return share + (1 - share) * 2 / (self.df(share) + 3) * (share > 0)

    def shares(self, rows: Floats, total: Floats) -> Floats:
        """The imputations' share of each combination's variance, under the covariance ``total``."""
        between = np.einsum("ij,ij->i", rows @ self.matrix, rows)
        whole = np.einsum("ij,ij->i", rows @ total, rows)
        return np.clip(between / np.where(whole > 0, whole, np.inf), 0.0, 1.0)

    def jointly(self, rows: Floats, total: Floats) -> tuple[Floats, float]:
        """A covariance for testing these combinations together, and its degrees of freedom.

        A few imputations cannot estimate a whole matrix. So, as Li, Raghunathan and Rubin (1991)
        do, it is taken to be a multiple of the covariance within them.
        """
        between = rows @ self.matrix @ rows.T
        within = rows @ (total - self.matrix) @ rows.T
        scale = np.sqrt(np.where(np.diag(within) > 0, np.diag(within), np.inf))
        scaled_within = within / np.outer(scale, scale)
        scaled_between = between / np.outer(scale, scale)
        rank = (
            np.linalg.matrix_rank(scaled_within, 1e-10) if np.isfinite(scaled_within).all() else 0
        )
        if not rank:
            return within, np.nan
        ratio = np.linalg.pinv(scaled_within, 1e-10, hermitian=True) @ scaled_between
        rise = max(float(np.trace(ratio)) / rank, 0.0)  # the mean relative increase in variance
        share = np.array(rise / (1 + rise))
        if rank == 1 or rise < 1e-12:
            return (1 + rise) * within, float(self.df(share))
        df_between = rank * (self.imputations - 1)
        if df_between > 4:
            large_sample = 4 + (df_between - 4) * (1 + (1 - 2 / df_between) / rise) ** 2
        else:
            large_sample = df_between * (1 + 1 / rank) / 2 / share**2
        observed = self._replace(imputations=2**60).df(share)
        return (1 + rise) * within, float(1 / (1 / large_sample + 1 / observed))


def pool_cells(
    values: ArrayLike, errors: ArrayLike, complete: float
) -> tuple[Floats, Floats, Floats]:
    """The mean, standard error and degrees of freedom. The first axis has the imputations."""
    values = np.asarray(values, dtype=float)
    count = len(values)
    with np.errstate(all="ignore"):
        between = (1 + 1 / count) * values.var(axis=0, ddof=1)
        total = np.mean(np.square(errors), axis=0) + between
        share = np.nan_to_num(between / total).clip(0, 1 - 1e-9)
    return values.mean(axis=0), np.sqrt(total), Between(between, count, complete).df(share)
