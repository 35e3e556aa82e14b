"""Variables that describe clusters, such as a hospital's size, and are imputed once for each."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from semicompreg._util._types import Floats, Ints, Mask

#: Members' values count as shared only if chance would make them so less than once in exp(this).
_SURPRISE = 10.0
#: The correlations within a cluster that are tried.
_CORRELATIONS = np.append(0.0, np.geomspace(1e-3, 1, 25))


def owners_of(column: pd.Series, gaps: Mask, clusterings: Sequence[Ints]) -> Ints:
    """Each person's cluster, in the first clustering whose members share their value.

    If there is no such clustering, each person is the owner of their own value.
    """
    codes = pd.factorize(column[~gaps])[0]
    chance_of_a_match = np.sum((np.bincount(codes) / len(codes)) ** 2)
    for clusters in clusterings:
        known = pd.Series(codes).groupby(clusters[~gaps])
        matches = len(codes) - known.ngroups
        if known.nunique().max() == 1 and -matches * np.log(chance_of_a_match) > _SURPRISE:
            return clusters
    return np.arange(len(column))


def tempering(
    loglikes: Floats, log_weights: Floats, sizes: Floats, known: Mask, weights: Floats
) -> Floats:
    """The power to which each cluster's likelihood is raised, for its ``sizes`` units' dependence.

    The likelihood takes the units as independent. It would put all that makes a cluster unusual
    down to the missing value, and so exaggerate its effect. With a correlation r, the power is
    1 / (1 + r (size - 1)). The r that is used best tells the real value from those that were
    drawn, in the clusters where it is ``known``.

    ``loglikes`` and ``log_weights`` are candidates x clusters, with the current values first.
    """
    powers = 1 / (1 + _CORRELATIONS[:, None] * (sizes - 1))
    scores = [log_softmax(power * loglikes + log_weights, axis=0)[0] for power in powers]
    return powers[np.argmax(np.array(scores)[:, known] @ weights[known])]
