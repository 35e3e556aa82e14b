"""The routes to the likelihood of visits, against block matrices and against each other."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import constant_rates
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import semicompreg as sc
from semicompreg.likelihood.panel import _frail
from semicompreg.likelihood.panel._exponential import Generators, Moves, exponentials
from semicompreg.likelihood.panel._halves import blended
from semicompreg.likelihood.panel._slopes import slopes_of
from semicompreg.models.multistate.visits import _fitter
from semicompreg.models.multistate.visits._action import finer_levels

MOVES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 4)]
THREE = [(1, 2), (1, 4), (2, 4)]


def model_of(size, right="x", moves=MOVES, **options):
    truth = {f"{a}_to_{b}.log_rate": -2.3 if b == 4 else -1.2 for a, b in moves}
    data = sc.simulate_multistate(
        size,
        truth,
        moves,
        lambda rng, size: {"x": rng.normal(size=size)},
        follow_up=6,
        visits=lambda rng, size: rng.uniform(0, 6, (size, 3)),
        exact=[4],
        rng=0,
    )
    options = {"id": "id", "transitions": moves, "exact": [4]} | options
    return constant_rates(f"Panel(time, state) ~ {right}", data, **options)


def assert_derivatives_match(problem, point):
    step = 1e-5 * np.random.default_rng(1).normal(size=len(point))
    below, here, above = (problem.objective(point + sign * step) for sign in (-1, 0, 1))
    assert here.gradient @ step == pytest.approx((above.value - below.value) / 2, rel=1e-5)
    bend = (above.gradient - below.gradient) / 2
    assert here.hessian @ step == pytest.approx(bend, abs=1e-5 * np.abs(bend).max())


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0, 1e-9, 0.3, 0.3, 2.0, 3.9, 9.0, 300.0]), min_size=4, max_size=4))
def test_exponentials_are_right_at_equal_eigenvalues_and_any_size(hazards):
    """A block matrix has the derivatives in its corner."""
    moves = Moves(3, np.array([0, 1, 1, 2]), np.array([1, 2, 0, 3]))
    parts = np.einsum("ki,kj->kij", *moves.sides)
    whole, none = np.tensordot(hazards, parts, 1), np.zeros((3, 3))
    v, b = np.array([0.7, 0.3, 0.0]), np.array([0.2, 1.0, 0.5])
    steps = Generators.of(moves, np.column_stack([np.full(4, 0.1), hazards, np.full(4, 20.0)]))
    slopes = slopes_of(moves, steps, np.tile(v[:, None], 3), np.tile(b[:, None], 3))
    assert exponentials(steps)[..., 1] == pytest.approx(linalg.expm(whole), abs=1e-12)

    def corners(k, j):
        rows = [[whole, parts[k], none], [none, whole, parts[j]], [none, none, whole]]
        return np.split(linalg.expm(np.block(rows))[:3], 3, axis=1)[1:]

    half = slopes.half_second[..., 1]
    for k in range(4):
        first = corners(k, k)[0]
        assert slopes.first[k, 1] == pytest.approx(v @ first @ b, abs=1e-10)
        assert slopes.forward[k, :, 1] == pytest.approx(v @ first, abs=1e-10)
        assert slopes.backward[k, :, 1] == pytest.approx(first @ b, abs=1e-10)
        second = [v @ (corners(k, j)[1] + corners(j, k)[1]) @ b for j in range(4)]
        assert (half + half.T)[k] == pytest.approx(second, abs=1e-10)


@pytest.mark.parametrize("hazard", [1e-8, 0.05, 1.0, 7.0, 100.0, 400.0])
def test_a_tiny_probability_keeps_its_digits(hazard):
    """Through five states at one rate, the number of moves is Poisson."""
    moves = Moves(5, np.arange(5), np.arange(1, 6))
    step = Generators.of(moves, np.full((5, 1), hazard))
    right = stats.poisson.pmf(np.arange(5), hazard)
    assert exponentials(step)[0, :, 0] == pytest.approx(right, rel=1e-10, abs=0)
    first = slopes_of(moves, step, np.eye(5)[:, [0]], np.eye(5)[:, [4]]).first
    assert first.sum() == pytest.approx(right[4] * (4 / hazard - 1), rel=1e-9, abs=0)


def test_no_half_of_a_stretch_gets_a_negative_hazard():
    shares = np.linspace(0, 1, 201)
    halves = np.append(shares, 1 - shares)[None]
    partner = np.roll(np.arange(402), 201)
    found = blended((halves, halves, None), partner, [slice(0, 1)]).value[0]
    assert found.min() == 0
    assert found + found[partner] == pytest.approx(1)
    assert found[105] == pytest.approx((7 * 0.525 - 0.475) / 6, abs=1e-6)


def test_steep_hazards_have_the_derivatives_of_their_rough_likelihood():
    problem = model_of(60, baseline="gompertz")._fitter._rough_problem()
    point = problem.coordinates.start()
    point[1::3] = [1.5, -1.5, 2, 1, -2, 1.5]
    assert_derivatives_match(problem, point)


@pytest.mark.parametrize(
    ("frailty", "theta", "log_ratio"),
    [("gamma", 0.02, 0), ("gamma", 4.0, 0), ("lognormal", 1.0, 0), ("gamma", 0.5, 4)],
)
def test_shared_powers_and_few_nodes_change_nothing(frailty, theta, log_ratio, monkeypatch):
    """Against the matrices of each step at every node. A ratio makes two of the moves fast."""

    def problem():
        return model_of(60, frailty=frailty, baseline=sc.Piecewise([3.0]))._fitter.unpenalised

    quick = problem()
    point = np.append(quick.coordinates.start(), np.log1p(theta))
    point[[0, 1, 6, 7]] += log_ratio
    weights = np.arange(60.0) % 3
    found = quick.likelihood.total(point, weights)
    values, scores = quick.likelihood.by_unit(point, weights)
    assert quick.likelihood.values(point, 60) * weights == pytest.approx(values)
    monkeypatch.setattr(_frail, "OneStep", _frail.AnySteps)
    monkeypatch.setattr(_frail, "few_nodes", lambda *arguments, **options: None)
    plain = problem().likelihood
    right = plain.total(point, weights)
    assert found.value == pytest.approx(right.value, abs=1e-9)
    assert scores == pytest.approx(plain.by_unit(point, weights)[1], abs=3e-5)
    assert found.hessian == pytest.approx(right.hessian, abs=1e-5 * np.abs(right.hessian).max())


def test_the_rough_mesh_only_shortens_the_search(monkeypatch):
    found = model_of(250, "1", THREE, baseline="weibull").fit()
    monkeypatch.setattr(_fitter.VisitFitter, "_has_mesh", False)
    right = model_of(250, "1", THREE, baseline="weibull").fit()
    assert found.llf == pytest.approx(right.llf, abs=2e-4)
    assert np.abs((found.params - right.params) / right.bse).max() < 1e-3
    assert found.bse.to_numpy() == pytest.approx(right.bse.to_numpy(), rel=1e-3)


def test_a_rough_mesh_that_misleads_is_not_followed(monkeypatch):
    def model(size):
        constant = dict.fromkeys(THREE, "exponential")
        return model_of(size, "1", THREE, baseline=constant | {(1, 4): sc.Smooth(df=5)})

    right = model(200).fit()
    rough = _fitter.rough_problem

    def misleading(spec, structure):
        problem = rough(spec, structure)
        return replace(problem, likelihood=problem.likelihood.restricted(np.arange(200) < 60))

    monkeypatch.setattr(_fitter, "rough_problem", misleading)
    assert model(200).fit().llf == pytest.approx(right.llf, abs=0.02)


def test_the_steps_are_halved_where_that_gains_the_most():
    errors = np.array([1e-3, 3e-6, 1e-9, 0.0])
    assert finer_levels(errors, allowed=2e-4).tolist() == [1, 0, 0, 0]
    assert finer_levels(errors, allowed=7e-6).tolist() == [2, 1, 0, 0]


def test_a_smooth_hazard_cannot_explode_before_anyone_can_be_in_its_state():
    """Its coefficients fall steeply, so its own slope would not be integrable from time 0."""
    transitions = model_of(300, "1", baseline="smooth")._fitter.spec.transitions
    integrals = {}
    for transition in transitions:
        params = np.zeros(len(transition.form.names))
        params[0] = 2.0
        integrals[transition.name] = transition.form.integral(params, np.zeros(1), np.ones(1))
    assert integrals["1_to_2"] > 1e6
    assert max(integrals["2_to_1"], integrals["2_to_3"], integrals["3_to_4"]) < 100
