"""The estimands that come from a fit, against closed forms and a quadrature of their own."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import ALL_COX, CONSTANT, WEIBULL, Y, cohort, differences, expected_warnings
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import semicompreg as sc
from semicompreg.counterfactual._frailty_pairs import FrailtyPairs
from semicompreg.frailties._base import make_frailty
from semicompreg.inference._functions import Position

SIDES = ["reference", "scenario"]
PEOPLE = pd.DataFrame({"x": [-1.0, 0.3, 1.5], "w": [1.0, 3.0, 2.0]})
#: Closed forms at time 5, for the rates of ``constant_rates``, as (reference, treated).
SURVIVORS = [
    (0.2767857143, 0.1576819407),
    (0.2657105992, 0.1501454951),
    (0.2546217567, 0.1422232855),
]
ALIVE = [0.3171714515, 0.3469809386, 0.3789307009]
STRATA = [(0.6213017751, 0.4897959184), (0.4401344145, 0.3624489796), (0.6213017751, 0.4897959184)]
#: The first digit is the arm of h1, and the second that of h2 and h3.
SPLIT = {
    "death": {"00": 0.4763678866, "10": 0.4002941076, "01": 0.48125, "11": 0.3942857143},
    "illness": {"00": 0.4970414201, "10": 0.3582640813, "01": 0.5078125, "11": 0.3673469388},
}


def moved(fit, params):
    return fit._at(Position(np.asarray(params, dtype=float), fit._estimate.steps))


@cache
def fitted(right="z + x", frailty="gamma", clock="semi-markov"):
    options = {"baseline": "weibull", "clock": clock, "frailty": frailty}
    return sc.IllnessDeath.from_formula(f"{Y} ~ {right}", cohort(late=False), **options).fit()


@pytest.fixture(scope="module")
def constant_rates():
    data = cohort(late=False, theta=2)
    fit = sc.IllnessDeath.from_formula(f"{Y} ~ z", data, **CONSTANT).fit()
    params = {"log_theta": np.log(0.5)}
    for name, untreated, treated in (("h1", 0.2, 0.12), ("h2", 0.05, 0.04), ("h3", 0.5, 0.6)):
        params |= {f"{name}.log_rate": np.log(untreated), f"{name}.z": np.log(treated / untreated)}
    return moved(fit, pd.Series(params)[fit.params.index])


def test_the_survivors_effect_has_its_closed_form(constant_rates):
    result = constant_rates.survivor_effect("z", times=5)
    assert list(result.index) == [(5, 0), (5, 0.5), (5, 1)]
    np.testing.assert_allclose(result[SIDES], SURVIVORS, atol=1e-7)
    np.testing.assert_allclose(result.beside["shares"].estimate, ALIVE, atol=1e-7)
    np.testing.assert_allclose(result.beside["death"].difference, -0.08208217234, atol=1e-7)
    span = result.beside["range"].loc[5]
    np.testing.assert_allclose([span.lowest, span.highest], [-0.11910377, -0.11239847], atol=1e-7)
    assert span.ci_lower == result.difference_lower.min()
    assert span.ci_upper == result.difference_upper.max()


def test_lifelong_strata_have_their_closed_form_at_any_correlation(constant_rates):
    with pytest.warns(sc.ExtrapolationWarning):
        result = constant_rates.principal_strata("z", times=5, horizon=np.inf)
    np.testing.assert_allclose(result[SIDES], np.repeat(STRATA, 3, axis=0), atol=1e-6)
    shares = np.repeat([0.6, 0.05, 0.15, 0.2], 3)
    np.testing.assert_allclose(result.beside["shares"].estimate, shares, atol=1e-6)


@pytest.mark.parametrize("event", ["death", "illness"])
@pytest.mark.parametrize("deaths", ["treated", "reference"])
def test_separable_effects_have_their_closed_form(constant_rates, event, deaths):
    by_illness, by_death = ["01", "11"], ["00", "01"]
    if deaths == "reference":
        by_illness, by_death = ["00", "10"], ["10", "11"]
    steps = [by_death, by_illness] if event == "death" else [by_illness, by_death]
    right = [[SPLIT[event][arms] for arms in step] for step in [*steps, ["00", "11"]]]
    result = constant_rates.separable_effects("z", times=5, event=event, deaths=deaths)
    assert list(result.index) == [(5, "direct"), (5, "indirect"), (5, "total")]
    np.testing.assert_allclose(result[SIDES], right, atol=1e-7)


def test_without_a_frailty_constant_rates_give_the_lifetimes_a_closed_form():
    data = cohort(late=False)
    fit = sc.IllnessDeath.from_formula(f"{Y} ~ 1", data, frailty=None, **CONSTANT).fit()
    h1, h2, h3 = np.exp(fit.params)
    with pytest.warns(sc.ExtrapolationWarning):
        result = fit.correlation(times=np.inf)
    assert result.estimate.item() == pytest.approx(h3 / np.sqrt(h1**2 + 2 * h1 * h2 + h3**2), 1e-6)
    free, overall = result.beside["medians"]["median"]
    assert free == pytest.approx(np.log(2) / (h1 + h2), 1e-4)
    ill = h1 / (h3 - h1 - h2) * (np.exp(-(h1 + h2) * overall) - np.exp(-h3 * overall))
    assert np.exp(-(h1 + h2) * overall) + ill == pytest.approx(0.5, 1e-4)


# A plain quadrature over the time and over the parts of the frailties


def rule(lower, upper, size=40):
    """Gauss' rule, crowded at both ends, on a last axis."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    nodes, weights = (1 + nodes) / 2, weights / 2
    width = np.asarray(upper - lower)[..., None]
    shares, slopes = special.betainc(3, 3, nodes), 30 * (nodes * (1 - nodes)) ** 2
    return np.asarray(lower)[..., None] + width * shares, width * weights * slopes


class Person:
    """Weibull hazards, given a frailty that may be an array with a last axis of length 1."""

    def __init__(self, fit, x, z, u):
        self.markov, params = fit.model.clock == "markov", fit.params
        names = "h1", "h2", "h3"
        self.shape = [np.exp(params[f"{h}.log_alpha"]) for h in names]
        self.scale = [
            u * np.exp(params[f"{h}.log_kappa"] + x * params[f"{h}.x"] + z * params[f"{h}.z"])
            for h in names
        ]

    def cumulative(self, k, time):
        return self.scale[k] * time ** self.shape[k]

    def healthy(self, time):
        return np.exp(-self.cumulative(0, time) - self.cumulative(1, time))

    def leaving(self, k, time):
        return self.shape[k] * self.cumulative(k, time) / time * self.healthy(time)

    def outlives(self, onset, time):
        if self.markov:
            return np.exp(self.cumulative(2, onset) - self.cumulative(2, time))
        return np.exp(-self.cumulative(2, time - onset))

    def states(self, time):
        """Healthy, ill, dead without illness and dead after it."""
        onsets, weights = rule(0.0, time)
        ever, dead = (self.leaving(k, onsets) @ weights for k in (0, 1))
        ill = (self.leaving(0, onsets) * self.outlives(onsets, time)) @ weights
        return self.healthy(time)[..., 0], ill, dead, ever - ill


def part_of_frailty(frailty, theta, share):
    """Values and their weights, for the part that has this share of the variance."""
    if not share:
        return np.zeros(1), np.ones(1)
    if frailty == "gamma":
        values, weights = special.roots_genlaguerre(40, share / theta - 1)
        # The rule is drawn in towards 0, where the functions of the frailty change.
        values, weights = theta * values / 4, weights * np.exp(0.75 * values)
    else:
        logs = np.linspace(-7, 7, 81) * np.sqrt(theta)
        values = np.exp(logs if frailty == "lognormal" else np.linspace(-9, 6, 61))
        if frailty == "lognormal":
            weights = stats.norm.pdf(np.log(values), scale=np.sqrt(theta))
        else:
            weights = values * stats.invgauss.pdf(values, theta / share, scale=share**2 / theta)
    return values, weights / weights.sum()


def joint_chances(fit, frailty, correlation, outcomes):
    """The mean over PEOPLE of the chance of each pair of outcomes, if treated and if not."""
    shared, weights = part_of_frailty(frailty, fit.theta, correlation)
    alone, inner = part_of_frailty(frailty, fit.theta, 1 - correlation)
    u = np.add.outer(shared, alone)[..., None]
    by_person = []
    for x in PEOPLE.x:
        treated, untreated = (np.array(outcomes(Person(fit, x, z, u))) @ inner for z in (1, 0))
        by_person.append((treated * weights) @ untreated.T)
    return np.average(by_person, axis=0, weights=PEOPLE.w)


@pytest.mark.parametrize(
    ("frailty", "clock", "correlation"),
    [
        ("gamma", "semi-markov", 0.3),
        ("inverse-gaussian", "markov", 0.6),
        ("lognormal", "semi-markov", 1.0),
        ("lognormal", "markov", 0.0),
    ],
)
def test_the_strata_agree_with_quadrature_over_both_frailties(frailty, clock, correlation):
    def outcomes(person):
        healthy, ill, dead, after = person.states(3.0)
        _, later_ill, _, later_after = person.states(6.0)
        will = later_ill + later_after
        return healthy + ill, ill, will, 1 - will, ill + after, after, dead

    fit = fitted(frailty=frailty, clock=clock)
    chances = joint_chances(fit, frailty, correlation, outcomes)

    def risks(event, stratum):
        return chances[[stratum, event], [event, stratum]] / chances[stratum, stratum]

    asked = {"exog": PEOPLE, "agg_weights": "w", "times": 3, "correlation": correlation}
    np.testing.assert_allclose(fit.survivor_effect("z", **asked)[SIDES], [risks(1, 0)], atol=2e-6)
    strata = fit.principal_strata("z", horizon=6, **asked)
    np.testing.assert_allclose(strata[SIDES], [risks(4, 2), risks(5, 2), risks(6, 3)], atol=2e-6)
    shares = chances[[2, 3, 2, 3], [2, 3, 3, 2]]
    np.testing.assert_allclose(strata.beside["shares"].estimate, shares, atol=2e-6)


@pytest.mark.parametrize("clock", ["markov", "semi-markov"])
def test_the_correlation_agrees_with_quadrature_over_both_times(clock):
    fit, end = fitted(clock=clock), 6.0
    frailties, shares = part_of_frailty("gamma", fit.theta, 1.0)
    moves, weights = rule(0.0, end)
    later, later_weights = rule(moves, end)
    moments = []
    for x in PEOPLE.x:
        person = Person(fit, x, 1, frailties[:, None])
        stays = shares @ person.healthy(end)[:, 0]
        ill, dead = (person.leaving(k, moves) * weights * shares[:, None] for k in (0, 1))
        alive = Person(fit, x, 1, frailties[:, None, None]).outlives(moves[:, None], later)
        life = moves + (alive * later_weights).sum(axis=2)
        squared = moves**2 + (2 * later * alive * later_weights).sum(axis=2)
        if_ill = moves, life, moves**2, moves * life, squared
        moments.append(
            [
                stays * end**power + (dead * moves**power).sum() + (ill * values).sum()
                for power, values in zip((1, 1, 2, 2, 2), if_ill, strict=True)
            ]
        )
    x, y, xx, xy, yy = np.average(moments, axis=0, weights=PEOPLE.w)
    result = fit.correlation("z", PEOPLE, times=end, agg_weights="w")
    right = (xy - x * y) / np.sqrt((xx - x**2) * (yy - y**2))
    assert result.estimate.loc[end, 1] == pytest.approx(right, abs=2e-6)
    overall = fit.survival_quantiles(PEOPLE.assign(z=1), average=True, agg_weights="w")
    np.testing.assert_allclose(result.beside["medians"].loc[[(1, "overall")]], overall, 1e-6)


@given(
    theta=st.floats(-6, 1.5).map(lambda power: 10**power),
    most=st.floats(0, 6).map(lambda power: 10**power),
    correlation=st.floats(0, 1),
)
def test_a_few_frailties_give_the_joint_transform_of_the_gamma(theta, most, correlation):
    found = FrailtyPairs(make_frailty("gamma"), theta, [correlation], most).rule(theta)
    hazards = np.append(0, most * np.geomspace(1e-7, 1, 23))
    values = np.exp(-np.outer(hazards, found.frailties)) @ found.coordinates
    alone, shared = np.log1p(theta * hazards), np.log1p(theta * np.add.outer(hazards, hazards))
    right = np.exp(-(correlation * shared + (1 - correlation) * np.add.outer(alone, alone)) / theta)
    np.testing.assert_allclose(values @ found.weights[0] @ values.T, right, atol=1e-6)


# Cox baselines


@pytest.fixture(scope="module")
def cox():
    data = cohort(150, late=False)
    options = {"baseline": ALL_COX, "clock": "semi-markov"}
    return sc.IllnessDeath.from_formula(f"{Y} ~ z + x", data, **options).fit()


def test_independent_arms_give_each_arms_own_survivors(cox):
    person = {"x": 0.5}
    result = cox.survivor_effect("z", person, times=[2, 5], correlation=0)
    for side, z in zip(SIDES, (0, 1), strict=True):
        states = cox.predict(person | {"z": z}, [2, 5])
        np.testing.assert_allclose(result[side], states.ill / (states.ill + states.healthy), 1e-6)


def test_the_moments_of_steps_are_sums_over_every_history():
    """With whole times and no frailty, the joint distribution of the two times is a small table."""
    data = cohort(300, late=False)
    data = data.assign(Y1=np.ceil(data.Y1), Y2=np.ceil(data.Y1) + np.ceil(data.Y2 - data.Y1))
    options = {"baseline": "cox", "clock": "markov", "frailty": None, "rounding": "exact"}
    fit = sc.IllnessDeath.from_formula(f"{Y} ~ 1", data, **options).fit()
    end, times = 6, np.arange(7.0)
    states = fit.predict({}, times)
    ill = np.diff(states.ill + states.dead_after_illness)
    lives = [(end, end, states.healthy.iloc[-1])]
    lives += zip(times[1:], times[1:], np.diff(states.dead_without_illness), strict=True)
    for onset in range(1, end + 1):
        alive = fit.predict({}, times[onset:], "survival", onset, "ill").alive.to_numpy()
        deaths = zip([*times[onset + 1 :], end], -np.diff(alive, append=0), strict=True)
        lives += [(onset, death, ill[onset - 1] * chance) for death, chance in deaths]
    *both, chances = np.transpose(lives)
    covariance = np.cov(both, aweights=chances, bias=True)
    right = covariance[0, 1] / np.sqrt(np.diag(covariance).prod())
    assert fit.correlation(times=end).estimate.item() == pytest.approx(right, abs=1e-7)


# Errors


def effects(fit, exog=None, **asked):
    """The estimates and the errors of a few rows of each effect."""
    strata = {"exog": exog, "times": 3, "correlation": 0.5, **asked}
    survivors = fit.survivor_effect("z", **strata)
    tables = [survivors, fit.principal_strata("z", horizon=5, **strata)]
    tables.append(fit.separable_effects("z", exog, times=3, **asked))
    rows = [table[["difference", "difference_se"]] for table in tables]
    log_ratio, log_upper = np.log(survivors[["ratio", "ratio_upper"]].iloc[0])
    rows.append([log_ratio, (log_upper - log_ratio) / stats.norm.isf(0.025)])
    return np.vstack([*rows, survivors.beside["shares"][["estimate", "se"]]]).T


@pytest.mark.slow
def test_the_errors_are_those_of_numerical_slopes():
    def found(fit):
        correlation = fit.correlation(exog=PEOPLE.assign(z=1), times=5)[["estimate", "se"]]
        return np.hstack([effects(fit, PEOPLE), correlation.T])

    fit = fitted()
    moves = 1e-3 * np.linalg.cholesky(fit.cov_params()).T
    centre = found(fit)
    slopes = [(found(moved(fit, fit.params + move))[0] - centre[0]) / 1e-3 for move in moves]
    np.testing.assert_allclose(centre[1], np.linalg.norm(slopes, axis=0), rtol=2e-3)


@pytest.mark.slow
def test_the_errors_allow_for_cox_baselines():
    """Coarse times make few jumps, and so few numerical slopes."""
    data = cohort(late=False)
    healthy, ill = (3 * np.ceil(time / 3) for time in (data.Y1, data.Y2 - data.Y1))
    data = data.assign(Y1=healthy, Y2=healthy + ill)
    options = {"baseline": ALL_COX, "clock": "semi-markov", "rounding": "exact"}
    with expected_warnings():
        model = sc.IllnessDeath.from_formula(f"{Y} ~ z", data, **options)
        fit = model.fit_constrained("log_theta = 0")  # the ties would draw it to 0

    def tables(fit):
        strata = fit.principal_strata("z", {}, times=4, horizon=6, correlation=1)
        correlation = fit.correlation(exog={"z": 1}, times=6)
        return np.vstack([strata[["difference", "difference_se"]], correlation.iloc[:, :2]]).T

    right = fit.estimate(lambda fit: tables(fit)[0], method="delta").se
    np.testing.assert_allclose(tables(fit)[1], right, rtol=0.02)


@pytest.mark.slow
def test_the_subjects_add_the_variance_of_their_influences():
    data = cohort(late=False).assign(x=lambda data: np.sign(data.x))
    fit = sc.IllnessDeath.from_formula(f"{Y} ~ z * x", data, **WEIBULL).fit()
    counts = data.x.value_counts()
    people = pd.DataFrame({"x": counts.index})
    own, fixed = effects(fit), effects(fit, people, agg_weights=counts.to_numpy())
    np.testing.assert_allclose(own[0], fixed[0], atol=1e-9)
    influences = differences(
        lambda weights: effects(fit, people, agg_weights=weights)[0], counts, step=0.5
    )
    added = influences**2 @ counts.to_numpy()
    np.testing.assert_allclose(own[1] ** 2 - fixed[1] ** 2, added, rtol=1e-3)


def test_many_rows_have_the_mean_of_their_own_answers():
    """Most of the rows are interpolated in the first call, and none in the others."""
    fit, people = fitted("z * x"), cohort(200, seed=3)
    asked = {"times": 4, "correlation": 0.5}
    whole = fit.survivor_effect("z", people, **asked)
    parts = [fit.survivor_effect("z", people[j : j + 50], **asked) for j in range(0, 200, 50)]
    shares = [part.beside["shares"].estimate.item() for part in parts]
    right = np.average([part[SIDES] for part in parts], axis=0, weights=shares)
    np.testing.assert_allclose(whole[SIDES], right, atol=1e-6)


@pytest.mark.parametrize("name", ["weibull", "cox"])
def test_the_total_effect_is_that_of_compare_scenarios(name, cox):
    fit = cox if name == "cox" else fitted()
    times = [5, 2, 5]
    right = fit.compare_scenarios({"z": 1}, {"z": 0}, times=times, which="cumulative_incidence")
    result = fit.separable_effects("z", times=times)
    assert list(result) == list(right)
    for event, table in (("death", result), ("illness", result.beside["illness"])):
        np.testing.assert_allclose(table[2::3], right.xs(event, level="quantity"), 1e-6)
        parts = table.difference.to_numpy().reshape(-1, 3)
        np.testing.assert_allclose(parts[:, 0] + parts[:, 1], parts[:, 2], atol=1e-14)


@pytest.mark.slow
@given(time=st.floats(0.5, 5), correlation=st.floats(0, 1))
def test_exchanging_the_arms_changes_only_the_sign(time, correlation):
    asked = {"exog": PEOPLE, "times": time, "correlation": correlation, "horizon": 6}
    first = fitted().principal_strata("z", **asked)
    second = fitted().principal_strata("z", treated=0, **asked)
    np.testing.assert_allclose(first.difference, -second.difference, atol=1e-7)
    np.testing.assert_allclose(first.difference_se, second.difference_se, 1e-4)
    assert first.beside["shares"].estimate.sum() == pytest.approx(1, abs=1e-6)
