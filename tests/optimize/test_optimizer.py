import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from semicompreg._util._types import Quadratic
from semicompreg.optimize._constraints import Constraints
from semicompreg.optimize._newton import maximize


def run(objective, start, rows=(), limits=(), **options):
    start = np.array(start, dtype=float)
    rows = np.reshape(rows, (-1, len(start)))
    constraints = Constraints(rows, np.array(limits, dtype=float), ("c",) * len(rows))
    return maximize(objective, start, constraints, **{"maxiter": 200, "tolerance": 1e-9, **options})


def valley(x):
    return Quadratic(-optimize.rosen(x), -optimize.rosen_der(x), -optimize.rosen_hess(x))


def test_follows_a_curved_valley():
    found = run(valley, [-1.2, 1.0])
    assert found.converged and not found.flat.size
    np.testing.assert_allclose(found.x, 1, atol=1e-7)


def test_stops_at_maxiter_without_claiming_convergence():
    found = run(valley, [-1.2, 1.0], maxiter=3)
    assert (found.converged, found.iterations) == (False, 3)


def test_leaves_a_saddle():
    def saddle(p):
        x, y = p
        value = -(x**2) + y**2 - y**4
        return Quadratic(value, np.array([-2 * x, 2 * y - 4 * y**3]), np.diag([-2, 2 - 12 * y**2]))

    assert run(saddle, [0, 0]).at.value == pytest.approx(0.25)


def test_backs_away_from_undefined_values():
    def barrier(p):
        x = p[0] if p[0] > 0 else np.nan
        return Quadratic(np.log(x) - 20 * x, np.array([1 / x - 20]), np.array([[-1 / x**2]]))

    assert run(barrier, [3.0]).x[0] == pytest.approx(0.05)


def test_finds_the_direction_of_a_maximum_at_infinity():
    out, across = np.array([0.6, 0.8]), np.array([0.8, -0.6])

    def receding(x):
        tail, gap = np.exp(-out @ x), across @ x - 1
        hessian = -tail * np.outer(out, out) - 2 * np.outer(across, across)
        return Quadratic(-tail - gap**2, tail * out - 2 * gap * across, hessian)

    found = run(receding, [0, 0])
    assert found.converged
    np.testing.assert_allclose(np.abs(found.flat.T), [out], atol=1e-8)


def test_an_unbounded_function_does_not_converge():
    assert not run(lambda x: Quadratic(x[0], np.ones(1), np.zeros((1, 1))), [0]).converged


@given(st.integers(0, 10_000))
def test_quadratic_programmes_agree_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    root, slope, rows = rng.normal(size=(6, 4)), 5 * rng.normal(size=4), rng.normal(size=(12, 4))
    hessian, limits = -root.T @ root, -rng.uniform(0, 1, 12) * rng.binomial(1, 0.8, 12)

    def objective(x):
        return Quadratic(slope @ x + x @ hessian @ x / 2, slope + hessian @ x, hessian)

    found = run(objective, np.zeros(4), rows, limits)
    other = optimize.minimize(
        lambda x: -objective(x).value,
        np.zeros(4),
        constraints=optimize.LinearConstraint(rows, limits),
        tol=1e-12,
    )
    assert found.converged
    assert (rows @ found.x >= limits - 1e-10).all()
    assert found.at.value == pytest.approx(-other.fun, abs=1e-6)


@pytest.mark.parametrize("top", [np.inf, 14.0, 9.0])
def test_leaps_towards_infinity_and_still_finds_a_distant_maximum(top):
    def tail(p):
        x, y = p
        fading, slope = np.exp(-x), np.exp(-top)
        gradient = np.array([fading - slope, -2 * y])
        return Quadratic(-fading - slope * x - y**2, gradient, np.diag([-fading, -2.0]))

    found = run(tail, [0.0, 1.0])
    assert found.converged
    if top == np.inf:
        assert found.flat.shape[1] == 1 and found.evaluations < 12
    else:
        assert not found.flat.size and found.x[0] == pytest.approx(top, abs=0.01)
