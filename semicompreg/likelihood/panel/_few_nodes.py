"""A few values of each subject's frailty that stand for its whole posterior.

The integral over the frailty needs dozens of nodes, because the posterior is sharp and has long
tails. But the score given the frailty is nearly a straight line in it. So the Gauss rule of the
posterior itself gives the mean of the score, and of the Hessian, from a handful of nodes. A rule
is tried on the log-likelihood, which is about as smooth as the score and has a known mean.

Arrays are nodes x subjects.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats

_FEWEST, _MOST = 5, 20
#: The rule is exact for polynomials in this root of the frailty.
_ROOT = 3
#: For the average subject: how closely those must fit the log-likelihood for a rule to be tried,
#: and the error that the rule may then have.
_MISFIT, _ERROR = 1e-6, 1e-7
#: The gain in log-likelihood, for each subject, that such an error can make a search expect.
SPURIOUS_GAIN = 3e-13


class FewNodes(NamedTuple):
    #: The log frailties, and each one's share of the posterior.
    z: Floats
    share: Floats
    #: The weights that give the mean of a function times the ``factor``.
    share_with_factor: Floats


def few_nodes(
    z: Floats, share: Floats, values: Floats, function: Callable[[Floats], Floats], factor: Floats
) -> FewNodes | None:
    """The shortest rule that gives the mean of the function. None if no short one does.

    At the log frailties ``z``, ``share`` is the posterior, ``values`` are those of the function,
    and ``factor`` has those of another, which need not be smooth.
    """
    x = np.exp(z / _ROOT)
    centre = _mean(x, share)
    width = np.sqrt(_mean((x - centre) ** 2, share))
    x = (x - centre) / width
    # Stieltjes's recurrence gives the polynomials that are orthonormal under the posterior.
    polynomials = [np.zeros_like(x), np.ones_like(x)]
    diagonal: list[Floats] = []
    beside = [np.zeros_like(centre)]
    mean, misfit = _mean(values, share) / share.sum(axis=0), values.copy()
    allowed = _MISFIT
    for degree in range(2 * _MOST):
        earlier, latest = polynomials[-2:]
        weighted = latest * share
        misfit -= _mean(misfit, weighted) * latest
        count = (degree + 1) // 2
        is_rule = degree % 2 == 1 and count >= _FEWEST
        if is_rule and (size := np.sqrt(_mean(misfit**2, share)).mean()) < allowed:
            points, vectors = _eigen(np.array(diagonal[:count]), np.array(beside[1:count]))
            few, weights = _ROOT * np.log(centre + width * points), vectors[0] ** 2
            error = np.abs(_mean(function(few), weights) - mean).mean()
            if error < _ERROR:
                moments = np.einsum("jag,ag->jg", polynomials[1 : count + 1], factor * share)
                with_factor = vectors[0] * np.einsum("jig,jg->ig", vectors, moments)
                return FewNodes(z=few, share=weights, share_with_factor=with_factor)
            allowed = size * _ERROR / error
        following = x * latest
        diagonal.append(_mean(following, weighted))
        following -= diagonal[-1] * latest + beside[-1] * earlier
        beside.append(np.sqrt(_mean(following**2, share)))
        polynomials.append(following / beside[-1])
    return None


def _mean(values: Floats, share: Floats) -> Floats:
    return np.einsum("ag,ag->g", values, share)


def _eigen(diagonal: Floats, beside: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of symmetric tridiagonal matrices, with subjects last."""
    count, subjects = diagonal.shape
    matrices = np.zeros((subjects, count, count))
    matrices[:, range(count), range(count)] = diagonal.T
    matrices[:, range(1, count), range(count - 1)] = beside.T
    values, vectors = np.linalg.eigh(matrices)
    return values.T, np.ascontiguousarray(vectors.transpose(1, 2, 0))
