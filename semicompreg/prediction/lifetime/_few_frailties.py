"""A short Gaussian rule for the frailty, for a solver whose every node is costly."""

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.prediction.graph._frailty_nodes import Mixture


def gaussian_rule(mixture: Mixture, ahead: Floats, count: int) -> Mixture:
    """``count`` nodes for each row, with the same moments as the mixture in log(1 + u ahead).

    ``ahead`` is each row's cumulative hazard to come. Answers are smooth in that logarithm. The
    nodes are the eigenvalues of the Jacobi matrix, which Lanczos' method builds.
    """
    if mixture.weights.shape[1] <= 1.5 * count:
        return mixture
    ahead = ahead.clip(1e-3, 1e40)[:, None]
    values = np.log1p(mixture.frailties * ahead)
    centre = (values * mixture.weights).sum(axis=1, keepdims=True)
    values -= centre
    vectors = np.zeros((len(values), count, values.shape[1]))
    vectors[:, 0] = np.sqrt(mixture.weights)
    for j in range(1, count):
        vector = values * vectors[:, j - 1]
        for _ in range(2):  # the second pass removes the rounding of the first
            vector -= np.einsum("rk,rkn->rn", np.einsum("rkn,rn->rk", vectors, vector), vectors)
        vectors[:, j] = vector / np.linalg.norm(vector, axis=1, keepdims=True).clip(1e-300)
    nodes, axes = np.linalg.eigh((vectors * values[:, None]) @ vectors.swapaxes(1, 2))
    return Mixture(np.expm1(nodes + centre).clip(0) / ahead, axes[:, 0] ** 2)
