"""Multi-state predictions against other routes to the same numbers."""

import numpy as np
import pandas as pd
import pytest
from helpers import FRAILTIES, SPELL, as_spells, cohort, constant_rates, expected_warnings, fit
from scipy import integrate, linalg, special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg import ExtrapolationWarning, Piecewise
from semicompreg.models.multistate._three_states import IllnessRoles

CYCLE = [("healthy", "ward"), ("ward", "healthy"), ("healthy", "dead"), ("ward", "dead")]
CHAIN = [("healthy", "a"), ("a", "b"), ("healthy", "b"), ("b", "dead")]
THREE = [("healthy", "ill"), ("healthy", "dead"), ("ill", "dead")]


@pytest.fixture(autouse=True)
def by_the_solvers_of_any_graph(monkeypatch):
    """Three states would go to the solvers of illness and death, which are the other route here."""
    monkeypatch.setattr(IllnessRoles, "of", lambda graph: None)


def build(rows, right="1", **options):
    return constant_rates(f"{SPELL} ~ {right}", rows, id="id", **options)


class Truth:
    """A model with Weibull hazards (scale, shape) that predicts at their true parameters."""

    def __init__(self, hazards, pairs=CYCLE, theta=None, **options):
        rows = pd.DataFrame(
            [(0.0, stop, *pair) for pair in pairs for stop in np.linspace(0.1, 2, 8)],
            columns=["start", "stop", "from_state", "to_state"],
        )
        options = {"baseline": "weibull", "frailty": theta and "gamma", **options}
        self.model = build(
            rows.assign(id=rows.index, e=0.0), transitions=pairs, entered="e", **options
        )
        self.params = [x for scale, k in hazards for x in (-k * np.log(scale), np.log(k))]
        self.params += [np.log(theta)] if theta else []
        self.states = list(dict.fromkeys(state for pair in pairs for state in pair))

    def predict(self, times, **request):
        return self.model.predict(self.params, times=times, **request)[self.states].to_numpy()

    def check(self, expected, times, **request):
        np.testing.assert_allclose(self.predict(times, **request), expected[0], atol=1e-4, rtol=0)
        found = self.predict(times, which="time_in_state", **request)
        np.testing.assert_allclose(found, expected[1], rtol=1e-3, atol=1e-15)


def generator(rates, pairs=CYCLE):
    states = list(dict.fromkeys(state for pair in pairs for state in pair))
    matrix = np.zeros((len(states), len(states)))
    for (source, target), rate in zip(pairs, rates, strict=True):
        matrix[states.index(source), states.index(target)] = rate
    return matrix - np.diag(matrix.sum(axis=1))


def by_exponential(matrix, times, state=0):
    """Probabilities and expected times, as 2 x times x states."""
    size = len(matrix)
    both = np.block([[matrix, np.eye(size)], [np.zeros((size, 2 * size))]])
    return np.array([linalg.expm(both * t)[state].reshape(2, size) for t in times]).swapaxes(0, 1)


def by_laplace(hazards, times, terms=60):
    """The cycle with every clock reset, by Abate and Whitt's inversion of its transform."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    results = []
    for t in times:
        s = (10 + 1j * np.pi * np.arange(terms + 12)) / t
        edges = np.union1d(np.geomspace(1e-30 * t, 3 * t, 500), np.linspace(0, 3 * t, 2 * terms))
        half = np.diff(edges)[:, None] / 2
        x = (edges[:-1, None] + half * (nodes + 1)).ravel()
        transform = np.exp(-s[:, None] * x) * (half * weights).ravel()
        amounts = [(x / scale) ** k for scale, k in hazards]
        stays = [np.exp(-amounts[0] - amounts[2]), np.exp(-amounts[1] - amounts[3])]
        into, dies, dies_in = (
            transform @ (stays[j % 2] * amounts[j] * hazards[j][1] / x) for j in (0, 2, 3)
        )
        home, ward = (transform @ stay for stay in stays)
        # One minus the transform of a whole cycle, without the cancellation.
        lost = s * home + dies + into * (s * ward + dies_in)
        present = np.array([home, into * ward, (dies + into * dies_in) / s]) / lost
        series = np.array([present, present / s]).real * (-1.0) ** np.arange(len(s))
        sums = (np.cumsum(series, axis=-1) - series[..., :1] / 2)[..., terms:]
        results.append(np.exp(10) / t * sums @ special.comb(11, np.arange(12)) / 2**11)
    return np.array(results).swapaxes(0, 1)


def gamma_nodes(theta):
    u = np.exp(np.arange(-25 * max(theta, 1), 5, 0.25))
    return u, 0.25 * u * stats.gamma.pdf(u, 1 / theta, scale=theta)


@pytest.mark.parametrize("clock", ["markov", "semi-markov", {"ward_to_healthy": "semi-markov"}])
@pytest.mark.parametrize("stays", [(0.3, 1e-3), (0.3, 1e-6), (1e-6, 2e-6)])
@pytest.mark.slow
def test_constant_rates_give_the_matrix_exponential_on_any_clock(clock, stays):
    scales, times = [*stays, 2, 0.3], np.array([1e-6, 1e-3, 0.4, 0.4 + 1e-9, 1])
    truth, matrix = Truth([(s, 1) for s in scales], clock=clock), generator(1 / np.array(scales))
    truth.check(by_exponential(matrix, times), times)
    truth.check(by_exponential(matrix, times, 1), times + 0.5, start=0.5, state="ward", onset=0.4)
    ever = truth.model.predict(truth.params, times=times, which="cumulative_incidence").ward
    matrix[1] = 0
    np.testing.assert_allclose(ever, by_exponential(matrix, times)[0, :, 1], atol=1e-4)


@pytest.mark.parametrize("stay", [0.1, 1e-6])
@pytest.mark.parametrize("shapes", [(0.3, 0.3), (1.3, 8), (8, 0.5)])
@pytest.mark.slow
def test_readmissions_agree_with_laplace_inversion_whatever_else_is_asked(stay, shapes):
    hazards = [(0.3, shapes[0]), (stay, shapes[1]), (2, 1.5), (20 * stay, 0.7)]
    truth, expected = Truth(hazards, clock="semi-markov"), by_laplace(hazards, [0.05, 1])
    truth.check(expected[:, 1:], [1])
    many = truth.predict([0.05, *np.geomspace(1e-7, 1, 500)], which="time_in_state")
    np.testing.assert_allclose(many[[0, -1]], expected[1], rtol=1e-3)


def test_a_frailty_with_short_stays():
    scales, times = np.array([0.3, 1e-5, 2, 3e-4]), [1e-4, 1]
    expected = sum(
        weight * by_exponential(generator(u / scales), times)
        for u, weight in zip(*gamma_nodes(2), strict=True)
    )
    Truth([(s, 1) for s in scales], theta=2, clock="semi-markov").check(expected, times)


@pytest.mark.parametrize("clock", ["markov", {"ward_to_healthy": "semi-markov"}])
def test_smooth_stiff_hazards_agree_with_a_differential_equation(clock):
    hazards, times = [(0.3, 0.5), (1e-4, 1), (2, 3), (0.5, 8)], [0.2, 1]

    def matrix(t, _):
        rates = generator([k / scale * (t / scale) ** (k - 1) for scale, k in hazards])
        return np.block([[rates, np.eye(3)], [np.zeros((3, 6))]]).T

    solved = integrate.solve_ivp(
        lambda t, y: matrix(t, y) @ y,
        (0.01, 1),
        np.eye(6)[0],
        "Radau",
        times,
        jac=matrix,
        rtol=1e-6,
        atol=1e-12,
    )
    Truth(hazards, clock=clock).check(solved.y.reshape(2, 3, 2).swapaxes(1, 2), times, start=0.01)


def test_mixed_clocks_agree_with_simulated_lives():
    hazards, size = [(0.2, 0.7), (0.01, 3), (1.5, 2), (0.3, 2)], 200_000
    resets, rng = [True, True, False, False], np.random.default_rng(0)
    u, now, spent = rng.gamma(2, 0.5, size), np.zeros(size), np.zeros((3, size))
    who, state = np.arange(size), 0
    while len(who):
        waits = [
            scale * ((age / scale) ** k + rng.exponential(size=len(who)) / u[who]) ** (1 / k) - age
            for (scale, k), reset in list(zip(hazards, resets, strict=True))[state::2]
            for age in [now[who] * (not reset)]
        ]
        spent[state, who] += np.minimum(np.minimum(*waits), 1 - now[who])
        now[who] += np.minimum(*waits)
        who, state = who[(waits[0] < waits[1]) & (now[who] < 1)], 1 - state
    spent[2] = 1 - spent.sum(axis=0)
    truth = Truth(hazards, theta=0.5, clock=dict.fromkeys(CYCLE[:2], "semi-markov"))
    gap = truth.predict([1], which="time_in_state")[0] - spent.mean(axis=1)
    assert (np.abs(gap) < 4 * stats.sem(spent, axis=1)).all()


@pytest.mark.slow
def test_the_warnings_bound_holds_where_the_targets_are_missed():
    hazards = [(0.01, 25), (0.005, 25), (2, 1.5), (1, 1)]
    with pytest.warns(ConvergenceWarning, match="off by") as caught:
        found = Truth(hazards, clock="semi-markov").predict([1])
    bound = float(str(caught[0].message).split("off by up to ")[1].split()[0].strip(",."))
    assert np.abs(found - by_laplace(hazards, [1], 400)[0]).max() < bound


@pytest.mark.parametrize(
    "baseline", ["exponential", "gompertz", "piecewise", "bspline", "royston-parmar"]
)
def test_short_illnesses_agree_with_the_illness_death_model(baseline):
    data = cohort(late=False)
    data["Y2"] = data.Y1 + (data.Y2 - data.Y1) * 1e-4
    options = {"baseline": baseline, "clock": "semi-markov", "frailty": None}
    with expected_warnings():
        expected = fit(data, "x", **options)
        built = build(as_spells(data), "x", transitions=THREE, **options)
    result = built.fit()
    request = {"exog": {"x": [-1, 1]}, "times": [0.5, 7], "which": "time_in_state"}
    found, known = (r.get_prediction(**request) for r in (result, expected))
    for state in ("healthy", "ill"):
        np.testing.assert_allclose(found.predicted[state], known.predicted[state], rtol=1e-3)
        np.testing.assert_allclose(found.se[state], known.se[state], rtol=1e-3)


@pytest.mark.parametrize("law", FRAILTIES[1:])
@pytest.mark.parametrize(
    ("late", "where", "clock"),
    [(False, "entry", "semi-markov"), (True, "origin", "semi-markov"), (True, "entry", "markov")],
)
def test_the_frailty_is_updated_as_in_the_illness_death_model(law, late, where, clock):
    data = cohort(late=late)
    options = {"baseline": "weibull", "frailty": law, "clock": clock}
    expected = fit(data, "x", frailty_at=where if late else "origin", **options)
    built = build(as_spells(data), "x", transitions=THREE, frailty_at=where, **options)
    histories = [{}, {"state": "ill"}, {"state": "ill", "onset": 2}]
    if late and where == "entry":
        histories += [{**history, "entry": entry} for history in histories for entry in (1, 3)]
    else:
        with pytest.raises(ValueError, match="entry= applies only"):
            built.predict(expected.params.to_numpy(), {"x": 0}, times=5, start=4, entry=1)
    for history in histories:
        # At x = 20 only those with the smallest frailties survive to the start.
        request = {"exog": {"x": [0.5, 20]}, "times": [4.5, 7], "start": 4, **history}
        found, known = (
            built.predict(expected.params.to_numpy(), **request),
            expected.predict(**request),
        )
        np.testing.assert_allclose(found[["healthy", "ill"]], known[["healthy", "ill"]], atol=2e-5)


@pytest.mark.parametrize(
    ("pairs", "state", "clock", "onset"),
    [
        (CYCLE, 0, "markov", None),
        (CYCLE, 1, "markov", None),
        (CYCLE, 1, "semi-markov", 0.3),
        (CHAIN, 2, "markov", None),
        (CHAIN, 2, "markov", 0.3),
        (CHAIN, 2, "semi-markov", None),
    ],
)
def test_an_unknown_way_to_the_state_is_summed_over(pairs, state, clock, onset):
    scales, (u, weights) = np.array([0.3, 0.05, 2, 0.4]), gamma_nodes(1)
    truth = Truth([(s, 1) for s in scales], pairs, 1, clock=clock, frailty_at="origin")
    matrix, since = generator(1 / scales, pairs), onset or 0.5
    present = linalg.expm(u[:, None, None] * matrix * since)[:, 0]
    if onset is None and clock == "markov":
        weights *= present[:, state]
    else:
        arriving = u * (present @ np.maximum(matrix[:, state], 0))
        weights *= arriving * np.exp(u * matrix[state, state] * (0.5 - since))
    expected = np.average([by_exponential(x * matrix, [0.5], state) for x in u], 0, weights)
    truth.check(expected, [1], start=0.5, state=truth.states[state], onset=onset)


def test_a_way_without_a_known_beginning_is_refused():
    pairs = [("a", "b"), ("b", "a"), ("b", "dead")]
    truth = Truth([(1, 1)] * 3, pairs, 1, frailty_at="origin")
    with pytest.raises(ValueError, match=r"depends on the way there.*frailty="):
        truth.predict([1], start=0.5, state="b")
    assert truth.predict([1], start=0.5, state="dead").tolist() == [[0, 0, 1]]
    at_one = by_exponential(generator([1, 1, 1], pairs), [0.5], 1)
    truth.check(at_one, [1], start=0.5, state="b", frailty=1.0)


@pytest.mark.parametrize("clock", ["markov", "semi-markov", {"ill_to_dead": "semi-markov"}])
def test_a_start_before_anyone_is_at_risk_warns(clock):
    rows = as_spells(cohort())
    rows = rows.assign(start=rows.start + 10, stop=rows.stop + 10, entered=0.0)
    rows["entered"] = rows.start.where(rows.from_state == "ill", 0.0)
    result = build(rows, clock=clock, entered="entered").fit()
    with pytest.warns(ExtrapolationWarning, match=r"before 10.*start=0"):
        result.predict(times=18)
    with pytest.warns(ExtrapolationWarning, match="to 40"):
        result.predict(times=40, start=11)
    assert result.transition_matrix(start=11, stop=18).sum(axis=1).tolist() == pytest.approx(
        [1] * 3
    )


@pytest.mark.parametrize("baseline", ["weibull", Piecewise(1)])
def test_stays_longer_than_any_seen_warn_only_if_they_are_likely(baseline):
    data = cohort(late=False)
    options = {"clock": "semi-markov", "baseline": baseline}
    stays = data.Y2 - data.Y1
    cut = data.assign(Y2=data.Y1 + stays.clip(upper=1), d2=data.d2 * (stays < 1))
    result = build(as_spells(cut), **options).fit()
    for request in ({"times": 8}, {"times": 4.5, "start": 4, "state": "ill", "onset": 3.2}):
        with pytest.warns(ExtrapolationWarning, match=r"ill_to_dead .* more than 1 after"):
            result.predict(**request)
    assert result.predict(times=4.9, start=4, state="ill").ill.item() > 0.5
    short = build(as_spells(data.assign(Y2=data.Y1 + stays / 1000)), **options).fit()
    assert short.transition_matrix(start=1, stop=8).loc["ill", "dead"] == pytest.approx(1)
