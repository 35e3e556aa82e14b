"""How far the estimates move when each cluster is left out, by one step of Newton's method.

A sandwich takes that step with the curvature of all the data. With few clusters that is too short,
since each has drawn the estimate towards itself. Here the step has the curvature of the rest.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Ints
from semicompreg.fitting._problem import Problem

#: With less curvature and less slope than this, the rest say nothing of a direction.
_NOTHING = 1e-3
#: Where the rest are nearly flat, a step is at most 1 / this times as long as the sandwich's.
_FLATTEST = 0.05


class Axes(NamedTuple):
    """Uncorrelated moves of one standard error, as columns: in working terms, and in the user's."""

    working: Floats
    user: Floats

    @classmethod
    def of(cls, bread: Floats, back: Floats) -> Self:
        covariance = back.T @ bread @ back
        if not np.isfinite(covariance).all():  # the fit failed, and has no errors
            return cls(*np.full((2, len(bread), 1), np.nan))
        variances, axes = np.linalg.eigh(covariance)
        kept = variances > 1e-14 * variances.max(initial=0.0)
        axes = axes[:, kept]
        spreads = np.sqrt(variances[kept])
        return cls(working=axes * spreads, user=bread @ back @ axes / spreads)


def parts_of_clusters(problem: Problem, point: Floats, clusters: Ints, axes: Axes) -> Floats:
    """Clusters x (1 + axes) x axes: each one's score, and below it its share of the information."""
    root = axes.working[: len(point)]
    with blockwise():
        return np.array(
            [
                np.vstack([score @ root, -root.T @ hessian @ root])
                for score, hessian in _derivatives(problem, point, clusters)
            ]
        )


def _derivatives(
    problem: Problem, point: Floats, clusters: Ints
) -> Iterator[tuple[Floats, Floats]]:
    """Each cluster's gradient and Hessian, in turn."""
    likelihood, weights = problem.likelihood, problem.weights
    members = (clusters == cluster for cluster in range(clusters.max() + 1))
    if likelihood.jumps is None:
        for inside in members:
            part = likelihood.restricted(inside).total(point, weights * inside)
            yield part.gradient, part.hessian
        return
    # The risk sets tie the clusters together, so a cluster's part is what goes when it does.
    whole = likelihood.total(point, weights)
    for inside in members:
        rest = likelihood.reweighted(weights * ~inside).total(point, weights * ~inside)
        yield whole.gradient - rest.gradient, whole.hessian - rest.hessian


def leave_out(parts: Floats, axes: Axes) -> tuple[Floats, Floats]:
    """Clusters x parameters: the estimates less those without each cluster.

    And the model's covariance along the directions that only one cluster determines, which the
    clusters' scatter cannot show.
    """
    moves = []
    alone = np.zeros((len(axes.user), len(axes.user)))
    if not np.isfinite(parts).all():
        return np.full((len(parts), len(alone)), np.nan), alone
    for score, share in zip(parts[:, 0], parts[:, 1:], strict=True):
        curvatures, rotation = np.linalg.eigh(np.eye(len(score)) - share)
        curvatures = np.abs(curvatures)
        slopes = score @ rotation
        directions = axes.user @ rotation
        moves.append(directions @ (slopes / np.maximum(curvatures, _FLATTEST)))
        lost = directions[:, np.maximum(curvatures, np.abs(slopes)) < _NOTHING]
        alone += lost @ lost.T
    return np.array(moves), alone
