"""Score tests inside a model, against the likelihood of a model that has the terms."""

import numpy as np
import pandas as pd
import pytest
from helpers import LY, SPELL, Y, as_spells, cohort, constant_rates, fit

import semicompreg as scr
from semicompreg.inference._misfit import EventBands


def fading(n, seed, fade):
    """x doubles the rate of illness up to time 2, and multiplies it by ``fade`` after."""
    rng = np.random.default_rng(seed)
    x, u = rng.binomial(1, 0.5, n), rng.gamma(1, 1, n)
    dose, first = rng.exponential(size=n) / (0.15 * u), 2.0**x
    onset = np.where(dose < 2 * first, dose / first, 2 + (dose - 2 * first) / fade**x)
    death = rng.exponential(10 / u)
    death = np.where(onset < death, onset + rng.exponential(3 / u), death)
    end = np.minimum(death, 10)
    columns = {
        "Y1": np.minimum(onset, end),
        "d1": 1 * (onset < end),
        "Y2": end,
        "d2": 1 * (death < 10),
    }
    return pd.DataFrame({"L": 0.0, **columns, "x": x})


def test_the_statistic_is_the_score_test_of_a_changing_covariate():
    data = fading(500, 0, 1.0)
    result = fit(data, "x | 1 | 1", Y, baseline="exponential")
    steps = EventBands.of(data.Y1[data.d1 == 1].to_numpy(), np.ones(data.d1.sum()))
    rows, edges = as_spells(data), [0, *steps.cuts, np.inf]
    pieces = [
        rows.assign(
            start=rows.start.clip(low),
            stop=rows.stop.clip(upper=high),
            to_state=rows.to_state.where(rows.stop <= high),
            drift=(rows.x - data.x[data.d1 == 1].mean()) * g,
        ).query("start < stop")
        for low, high, g in zip(
            edges, edges[1:], steps.middles - steps.middles.mean(), strict=False
        )
    ]
    names = ["healthy_to_ill", "healthy_to_dead", "ill_to_dead"]
    wide = constant_rates(
        f"{SPELL} ~ x + drift | 1 | 1",
        pd.concat(pieces),
        id="id",
        transitions=names,
        frailty="gamma",
    )
    point = np.insert(result.params.to_numpy(), 2, 0.0)
    expected = wide.score(point) @ np.linalg.solve(wide.information(point), wide.score(point))
    assert result.test_proportional_hazards("identity").table.statistic["h1"] == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.slow
def test_true_models_with_frailty_are_rarely_rejected_and_false_ones_often():
    def pvalues(fade, count):
        fits = (
            fit(fading(1000, seed, fade), "x | 1 | 1", Y, baseline="exponential")
            for seed in range(count)
        )
        return np.array([own.test_proportional_hazards().table.pvalue["h1"] for own in fits])

    true = pvalues(2.0, 120)
    assert (true < 0.05).sum() <= 13 and 0.4 < true.mean() < 0.6
    assert (pvalues(0.5, 3) < 0.001).all()


def test_check_names_the_term_in_each_kind_of_model():
    data = fading(4000, 1, 0.4)
    discrete = {"partition": range(11), "baseline": {"local": "constant"}}
    for result, name in (
        (fit(data, "x", Y, baseline="exponential"), "x in h1"),
        (
            scr.AdditiveIllnessDeath.from_formula(
                f"{Y} ~ x", data, frailty=None, baseline=scr.Piecewise([2])
            ).fit(),
            "x in h1",
        ),
        (
            scr.LongitudinalBivariate.from_formula(f"{Y} ~ x | x | 1", data, **discrete).fit(),
            "x in p1",
        ),
    ):
        check = result.check()
        assert any(f"effect of {name} changes with time" in line for line in check.advice)
        assert "changes with time" in repr(check)


def test_the_discrete_model_passes_its_own_checks():
    truth = {
        "p1.constant": -2,
        "p2.constant": -2.5,
        "local.constant": 0.5,
        "p1.x": 0.5,
        "p2.ill": 1,
    }
    options = {"partition": range(9), "baseline": "constant"}
    pvalues = []
    for seed in range(8):
        data = scr.simulate_longitudinal(
            1500, truth, pd.DataFrame({"x": [0, 1]}), rng=seed, **options
        )
        result = scr.LongitudinalBivariate.from_formula(f"{LY} ~ x", data, **options).fit()
        pvalues += result.check().table.pvalue.tolist()
    assert len(pvalues) == 64 and min(pvalues) > 1e-4 and 0.4 < np.mean(pvalues) < 0.65


@pytest.mark.parametrize("frailty", [None, "gamma"])
def test_units_and_frequencies_change_no_test(frailty):
    data = cohort(500).assign(n=lambda d: d.index % 3 + 1)
    repeated = data.loc[data.index.repeat(data.n)]
    repeated = repeated.assign(x=1e4 * (repeated.x + 7), **(365 * repeated[["L", "Y1", "Y2"]]))
    tables = [
        own.check().table
        for own in (fit(data, frailty=frailty, freq_weights="n"), fit(repeated, frailty=frailty))
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)
