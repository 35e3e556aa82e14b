"""Under a true model, the fitted curves of plot_fit lie on the Aalen-Johansen estimate."""

import numpy as np
import pytest
from helpers import LY, SPELL, constant_rates, expected_warnings, weibull_dropout, weibull_model

import semicompreg as scr

RATES = dict(zip(["h1", "h2", "h3", "h4", "h5"], [0.06, 0.03, 0.3, 0.05, 0.15], strict=True))
DESIGN = {"entry": lambda rng, size: rng.uniform(0, 8, size), "follow_up": 5, "rng": 0}
VISITS = "Surv3Interval(L, last_healthy, first_ill, d1, Y2, d2)"


def covariates(rng, size):
    return {"x": rng.normal(size=size)}


def truth(count):
    rates = {f"{name}.log_rate": np.log(rate) for name, rate in list(RATES.items())[:count]}
    return rates | {"h1.x": 1.0, "h2.x": 1.0, "log_theta": 0.0}


def illness_death(**more):
    data = scr.simulate_illness_death(
        8000, truth(3), covariates, baseline="exponential", **DESIGN, **more
    )
    formula = f"{VISITS if 'visits' in more else LY} ~ x"
    return weibull_model(formula, data, baseline="exponential")


def dropout():
    options = {"baseline": "exponential", "frailty": "gamma"}
    data = scr.simulate_dropout(8000, truth(5), covariates, **options, **DESIGN)
    return weibull_dropout(f"{VISITS} ~ x", data, lost="lost", **options)


def additive():
    rates = {f"h{k}.rate_1": 0.03 for k in (1, 2, 3)} | {"log_theta": 0.7}
    data = scr.simulate_additive(8000, rates, frailty_mean=0.1, prevalent=True, **DESIGN)
    return scr.AdditiveIllnessDeath.from_formula(
        f"{LY} ~ 1", data, baseline="exponential", frailty_mean=0.1
    )


def changing():
    graph = {"healthy": ["ill", "dead"], "ill": ["healthy", "dead"]}
    rates = {f"{a}_to_{b}.log_rate": -2.0 for a, own in graph.items() for b in own}
    rows = scr.simulate_multistate(
        8000,
        rates | {"healthy_to_dead.v": 1.5},
        graph,
        changes=[3],
        time_varying=lambda rng, size: {"v": rng.binomial(1, [0.1, 0.6], (size, 2))},
        **DESIGN,
    )
    return constant_rates(f"{SPELL} ~ v", rows, id="id")


@pytest.mark.parametrize(
    "build",
    [
        lambda: illness_death(prevalent=True),
        dropout,
        additive,
        changing,
    ],
    ids=["prevalent", "dropout", "additive", "changing"],
)
def test_the_curves_agree(build):
    with expected_warnings():
        figure = build().fit().plot_fit([2, 4, 7, 10], start=2)
    for axis in figure.axes:
        observed, fitted = (line.get_ydata() for line in axis.lines[:2])
        np.testing.assert_allclose(fitted, observed, atol=0.02)


def test_with_nothing_to_average_over_the_twin_is_the_prediction():
    data = scr.simulate_illness_death(
        500, truth(3), covariates, baseline="exponential", end=10, rng=1
    )
    result = weibull_model(f"{LY} ~ 1", data, frailty=None, clock="markov").fit()
    for state, start in (("healthy", 0), ("ill", 3)):
        figure = result.plot_fit([4, 8], start=start, state=state)
        twin = np.transpose([axis.lines[1].get_ydata() for axis in figure.axes])
        np.testing.assert_allclose(
            twin, result.predict({}, [4, 8], start=start, state=state), atol=1e-3
        )
