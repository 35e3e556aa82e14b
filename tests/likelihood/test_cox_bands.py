"""Cox baselines with a frailty and very many jumps: bands, parts, threads and strata."""

import numpy as np
import pytest
from helpers import cohort, model

from semicompreg.fitting._jump_influence import JumpInfluences
from semicompreg.likelihood.cox import _banded_pass, _bands, _jump_problem, _stack

pytestmark = pytest.mark.filterwarnings("ignore::semicompreg.DataWarning")

CASES = {
    "from the origin": ("x + z", {"frailty_at": "origin"}),
    "from entry": ("x + z", {"frailty_at": "entry", "frailty": "lognormal"}),
    "strata and an offset": ("x + offset(z) + strata(half)", {}),
    "no covariates in one": ("x + z | 1 | x", {}),
    "large groups": ("x + z", {"groups": "site", "frailty_at": "entry"}),
    "pairs": ("x + z", {"groups": "pair", "frailty_at": "origin"}),
    "mixed": ("x + z", {"baseline": {"h1": "cox", "h2": "weibull", "h3": "cox"}}),
    "proportional": ("x + z", {"baseline": {"h1": "cox", "h2": "cox", "h3": "h2"}}),
    "weights": ("x + z", {"freq_weights": "copies"}),
}


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(_bands, "_SHORTEST", 8)
    monkeypatch.setattr(_banded_pass, "_SPELLS", 15_000)
    monkeypatch.setattr(_stack, "_PART", 3000)
    monkeypatch.setattr(_jump_problem, "_CELLS", 100_000)


def model_of(case, n=12_000):
    terms, options = CASES[case]
    data = cohort(n)
    row = np.arange(len(data))
    data = data.assign(half=row % 2, site=row % 40, pair=row // 2, copies=1 + row % 3)
    return model(data, terms, **{"baseline": "cox"} | options)


def block_and_point(case):
    problem = model_of(case)._fitter.problem
    start = problem.coordinates.start()
    return problem.likelihood.jumps, np.append(start + np.linspace(-0.2, 0.3, len(start)), 0.4)


@pytest.mark.parametrize("case", CASES)
def test_bands_give_the_derivatives_of_single_jumps(case, small_parts):
    block, point = block_and_point(case)
    with np.errstate(all="ignore"):
        banded = block.whole(point, rough=False)
        assert block._solutions[0].slopes.lengths.max() > 1
        block._bands = None
        exact = block.whole(point, rough=False)
    assert banded.value == pytest.approx(exact.value, abs=1e-8)
    np.testing.assert_allclose(banded.gradient, exact.gradient, atol=1e-4)
    error = np.linalg.solve(exact.hessian, banded.hessian - exact.hessian)
    assert np.abs(np.linalg.eigvals(error)).max() < 2e-4


def test_bands_that_are_too_long_are_not_used(small_parts, monkeypatch):
    monkeypatch.setattr(_bands, "_MOST_EVEN", 4)
    monkeypatch.setattr(_bands, "_TAPER", 4.0)
    block, point = block_and_point("from the origin")
    with np.errstate(all="ignore"):
        block.whole(point, rough=False)
    assert block._bands is not None and block._solutions[0].slopes.lengths.max() == 1


def test_the_result_is_the_same_for_any_number_of_threads(small_parts):
    one, three = (model_of("from the origin", 7000).fit(n_jobs=n, cov_type="HC0") for n in (1, 3))
    np.testing.assert_array_equal(one.params, three.params)
    np.testing.assert_array_equal(one.bse, three.bse)


@pytest.mark.parametrize("frailty", [None, "gamma"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_one_stratum_has_the_errors_that_it_has_among_all(frailty, cov_type):
    data = cohort(900).assign(site=lambda d: d.index // 150, pair=lambda d: d.index // 2)
    built = model(data, "x + z + strata(site)", baseline="cox", frailty=frailty)
    result = built.fit(
        cov_type=cov_type, cov_kwds={"groups": "pair"} if cov_type == "cluster" else None
    )
    assert not result.at_boundary
    fit = result._fit
    influences = JumpInfluences(
        fit, *result._fitter.problem_at(fit.spec.working(fit.estimate.params))
    )
    keys = [(k, 4) for k in range(3)]
    alone, among_all = (influences.for_predictions(wanted) for wanted in (keys, fit.estimate.steps))
    assert len(alone.smooth) >= 3
    for pair, covariance in alone.smooth.items():
        np.testing.assert_allclose(covariance, among_all.smooth[pair], atol=1e-6)
    for key in keys:
        np.testing.assert_allclose(alone.cross[key], among_all.cross[key], atol=1e-6)
