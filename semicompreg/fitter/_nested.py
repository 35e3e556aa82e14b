"""The restricted fit of a likelihood-ratio test, under the choices that the full fit made.

Each fit chooses its own penalties and clocks, so two that differ only in their terms are not yet
nested. With the full fit's, they are. The ratio of the penalised likelihoods is then chi-square on
the number of parameters dropped, since no penalty acts on those.
"""

import copy
from dataclasses import replace

import numpy as np

from semicompreg._util._exceptions import quietly
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._search import SearchResult
from semicompreg.fitting._smoothing import Smoothing
from semicompreg.inference._likelihood_ratio import LikelihoodRatioTest
from semicompreg.inference._refitting import check_comparable, check_nested, compare_nested
from semicompreg.likelihood._equation import Equation


def test_nested(
    full: Fitter[Equation], fit: Fit, small: Fitter[Equation], restricted: Fit
) -> LikelihoodRatioTest:
    check_comparable(fit, restricted, full.fingerprint == small.fingerprint)
    with quietly():
        twin = small.on_clocks_of(full)
    _check_same_curves(full, twin)
    restricted = replace(restricted, spec=twin.spec)
    if twin is not small:
        restricted = replace(restricted, estimate=_refitted(twin, fit, None))
    check_nested(fit, restricted, full.why_not_nested(twin))
    if twin is small and fit.estimate.smooths:
        if small.can_read_rows:
            estimate = _refitted(small, fit, small.working(restricted.estimate.params))
        else:
            estimate = _by_its_quadratic(restricted, fit)
        restricted = replace(restricted, estimate=estimate)
    return compare_nested(fit, restricted)


def _check_same_curves(full: Fitter[Equation], small: Fitter[Equation]) -> None:
    mine, theirs = (
        {penalty.name: penalty.names for penalty in fitter.penalties if penalty.is_prior}
        for fitter in (full, small)
    )
    differing = [name for name in mine | theirs if mine.get(name) != theirs.get(name)]
    if differing:
        raise ValueError(
            f"The fits differ in the penalised curve {differing[0]}, and the likelihood ratio then "
            "has no known distribution. Use smooth_terms(), or compare the aic."
        )


@blockwise()
def _refitted(small: Fitter[Equation], fit: Fit, start: Floats | None) -> Estimate:
    """The restricted estimate under the penalties of ``fit``."""
    smooths = fit.estimate.smooths
    # A penalty that is no prior is 0 in any fit that is tested.
    values = [smooths[penalty.name][0] if penalty.is_prior else 0.0 for penalty in small.penalties]
    twin = copy.copy(small).keeping_penalties(Smoothing(np.array(values)))

    def search(first: Floats | None, earlier: SearchResult | None) -> SearchResult:
        return twin.search_type(twin.problem, maxiter=200, earlier=earlier).run(first)

    found = twin.maximize(search, start)[0]
    return twin.estimate_from(twin.problem, found)


def _by_its_quadratic(restricted: Fit, fit: Fit) -> Estimate:
    """The restricted maximum under the penalties of ``fit``, from a quadratic and no rows."""
    estimate = restricted.estimate
    assert estimate.prior is not None and fit.estimate.prior is not None
    curves = [name for name, row in zip(restricted.names, estimate.prior, strict=True) if row.any()]
    move = restricted.picking(curves).T @ fit.picking(curves)
    change = move @ fit.estimate.prior @ move.T - estimate.prior
    pull = change @ estimate.params
    spread = np.eye(len(pull)) + estimate.covariance @ change
    step = np.linalg.solve(spread, estimate.covariance @ pull)
    return replace(estimate, penalty=estimate.penalty + pull @ (estimate.params - step) / 2)
