"""A cured share. R's values are from flexsurvcure 1.3.3."""

import numpy as np
import pandas as pd
import pytest
from helpers import LY, VISITS, assert_derivatives, at_visits, cohort, expected_warnings, read
from numpy.testing import assert_allclose
from scipy import integrate, special

import semicompreg as sc

RATES, THETA = {"h1": 0.4, "h2": 0.05, "h3": 0.3}, 0.6
PARAMS = {f"{name}.log_rate": np.log(rate) for name, rate in RATES.items()}
PARAMS |= {"cure.Intercept": -0.4, "cure.z": 0.9, "log_theta": np.log(THETA)}
CONSTANT = {"baseline": "exponential", "clock": "markov"}


def model_of(data, response=LY, **options):
    with expected_warnings():
        return sc.IllnessDeath.from_formula(f"{response} ~ 1", data, cure="z", **CONSTANT | options)


def params_of(model):
    return pd.Series(PARAMS)[model.exog_names]


def moment(events, total):
    """E[u^m exp(-u A)] for the gamma frailty."""
    return (1 + THETA * (events == 2)) * (1 + THETA * total) ** (-1 / THETA - events)


def healthy(z, time, events=0):
    share = special.expit(-0.4 + 0.9 * z)
    return share * moment(events, 0.05 * time) + (1 - share) * moment(events, 0.45 * time)


def ill(z, onset, time, died=0):
    total = 0.45 * onset + 0.3 * (time - onset)
    return special.expit(0.4 - 0.9 * z) * 0.4 * 0.3**died * moment(1 + died, total)


def test_the_likelihood_is_the_mixture_given_health_at_entry():
    data = cohort(80, prevalent=True)
    data["L"] = data.L.where((data.index % 3 > 0) | (data.Y1 <= data.L), 0.0)
    model = model_of(data)
    seen = np.where(
        data.d1,
        ill(data.z, data.Y1, data.Y2, data.d2),
        0.05**data.d2 * healthy(data.z, data.Y2, data.d2),
    )
    given = np.where(data.Y1 <= data.L, ill(data.z, data.Y1, data.L), healthy(data.z, data.L))
    assert_allclose(model.loglikeobs(params_of(model)), np.log(seen / given), atol=1e-10)
    assert_derivatives(model, params_of(model).to_numpy())


def test_an_unseen_onset_is_integrated_over_among_those_who_are_not_cured():
    data = at_visits(cohort(25))
    model = model_of(data, VISITS)
    right = []
    for row in data.itertuples():
        end = row.b if row.d1 else row.Y2
        seen = integrate.quad(lambda t, r=row: ill(r.z, t, r.Y2, r.d2), row.a, end)[0]
        seen += (1 - row.d1) * 0.05**row.d2 * healthy(row.z, row.Y2, row.d2)
        right.append(np.log(seen / healthy(row.z, row.L)))
    assert_allclose(model.loglikeobs(params_of(model)), right, atol=1e-6)


def test_staying_healthy_makes_a_cure_likelier():
    model = model_of(cohort(80))
    found = model.predict(params_of(model), {"z": 1}, times=[6], start=3).iloc[0]
    right = [healthy(1, 6), integrate.quad(lambda t: ill(1, t, 6), 3, 6)[0]]
    assert_allclose(found[["healthy", "ill"]], np.divide(right, healthy(1, 3)), 1e-6)
    hazards = model.predict(params_of(model), {"z": 1}, times=[6], which="hazard", start=3).iloc[0]
    right = [ill(1, 6, 6), 0.05 * healthy(1, 6, events=1)]
    assert_allclose(hazards[["h1", "h2"]], np.divide(right, healthy(1, 6)), 1e-8)


def test_it_is_flexsurvcures_mixture_and_survives_a_file(tmp_path):
    options = {"baseline": sc.AFT("weibull"), "cure": "lev5fu + node4", "frailty": None}
    with expected_warnings():
        formula = "Surv3(Y1, d1, Y2, d2) ~ lev5fu + node4"
        fit = sc.IllnessDeath.from_formula(formula, read("colon_years"), **options).fit()
    right = [
        [0.001291672611, 0.6974875789, -1.160911543],
        [0.09394906408, 0.1518877401, 0.1649549827],
    ]
    assert_allclose([fit.params.filter(like="cure"), fit.bse.filter(like="cure")], right, atol=1e-6)
    fit.save(tmp_path / "fit", remove_data=True)
    shares = sc.load(tmp_path / "fit").cured_share({"lev5fu": [0, 1], "node4": 0})
    assert_allclose(shares.cured, [0.5003229181, 0.667917061], 1e-6)
    assert "OR, odds ratio" in str(fit.effects_table())
    assert len(fit.plot_hazards().axes) == 3 and fit.plot_states()


def test_the_generator_spares_the_cured():
    people = pd.DataFrame({"z": [1]})
    params = PARAMS | {"h2.log_rate": -30}
    data = sc.simulate_illness_death(4000, params, people, baseline="exponential", end=1e5, rng=1)
    assert 1 - data.d1.mean() == pytest.approx(special.expit(0.5), abs=0.025)


def test_a_share_of_0_is_reported():
    params = {name: value for name, value in PARAMS.items() if name.endswith("rate")}
    data = sc.simulate_illness_death(
        200, params, baseline="exponential", frailty=None, end=6, rng=2
    )
    model = sc.IllnessDeath.from_formula(f"{LY} ~ 1", data, cure="1", frailty=None, **CONSTANT)
    with pytest.warns(sc.BoundaryWarning, match="Intercept runs to minus infinity.*plateau"):
        assert model.fit().at_boundary == ["cure.Intercept"]


def test_the_usual_distributions_are_compared_without_the_gompertz():
    options = {"baseline": {"h2": "exponential", "h3": "exponential"}, "clock": "markov"}
    with expected_warnings():
        found = sc.compare_distributions(
            f"{LY} ~ 1", cohort(60, late=False), transitions="h1", cure="1", frailty=None, **options
        )
    assert len(found.fits) == 6 and "gompertz" not in found.fits


@pytest.mark.parametrize("call", [sc.MultiState.from_formula, sc.compare_distributions])
def test_plain_survival_has_no_cure(call):
    with pytest.raises(ValueError, match=r"cure= does not go with .* a Surv.*Surv3"):
        call("Surv(Y2, d2) ~ 1", cohort(60, late=False), cure="1")


class Fading(sc.CustomBaseline):
    def log_shape(self, t):
        return -t


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "smooth"}, "leaves the cured share open"),
        ({"baseline": "gompertz"}, "leaves the cured share open"),
        ({"baseline": {"h1": "weibull", "h2": "cox"}}, "cure= does not go with baseline='cox'"),
        ({"baseline": Fading()}, "a CustomBaseline in h1"),
        ({"frailty_at": "entry"}, "that at the origin"),
        ({"loadings": True}, "cure= does not go with loadings"),
    ],
)
def test_what_would_leave_the_share_open_or_wrong_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        model_of(cohort(80), **options)
