"""Models and predictions that cannot mean what their user meant."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import (
    LY,
    SPELL,
    VISITS,
    Y,
    as_spells,
    at_visits,
    cohort,
    constant_rates,
    expected_warnings,
    fit,
    model,
    text,
    weibull_model,
)

import semicompreg as scr
from semicompreg import BoundaryWarning, DataWarning

YEARS = "Surv3(L, L + t1, d1, L + t2, d2)"


@pytest.fixture
def data():
    data = cohort()
    return data.assign(
        t1=data.Y1 - data.L,
        t2=data.Y2 - data.L,
        days=365 * data.Y1,
        early=np.where(data.Y1 < 3, "early", "late"),
        age_then=10 * data.x + data.Y1,
        survivor=data.Y2 > 6,
    )


@pytest.mark.parametrize(
    ("right", "response", "name"),
    [
        ("z + z:np.log(Y2)", LY, "Y2"),
        ("1 | 1 | t2", YEARS, "t2"),
        ("Y1 | 1 | 1", LY, "Y1"),
        ("survivor | 1 | 1", LY, "survivor"),
        ("d2 | 1 | 1", LY, "d2"),
    ],
)
def test_an_outcome_among_the_covariates_warns(data, right, response, name):
    with pytest.warns(DataWarning, match=f"covariates include {name}, "):
        result = model(data, right, response, frailty=None).fit()
    assert name in result.check().advice[0]
    with pytest.raises(ValueError, match=f"{name} is part of the outcome"):
        result.predict(times=[3])


@pytest.mark.slow
def test_it_warns_in_every_model_and_from_arrays(data):
    rows, response = as_spells(data), scr.Surv3(data.Y1, data.d1, data.Y2, data.d2)
    for build in (
        lambda: constant_rates(f"{SPELL} ~ stop", rows, id="id"),
        lambda: scr.AdditiveIllnessDeath.from_formula(f"{LY} ~ Y2", data),
        lambda: scr.LongitudinalBivariate.from_formula(
            f"{LY} ~ 1 | Y1 | 1", data, partition=[0, 3, 6, 9], rule="nearest"
        ),
        lambda: scr.IllnessDeath(response, np.log(data.Y2.to_numpy())),
        lambda: model(at_visits(data).fillna({"b": 0}), "1 | 1 | b", VISITS),
    ):
        with pytest.warns(DataWarning, match="covariates include"):
            build()


def test_the_entry_time_and_the_origin_are_ordinary_covariates(data):
    for response in (LY, YEARS, "Surv3(Y1 - L, d1, Y2 - L, d2)"):
        assert fit(data, "L", response, frailty=None).predict(times=[4]).notna().all(axis=None)


@pytest.mark.parametrize(
    ("right", "response"),
    [(f"x | x | {name}", LY) for name in ("Y1", "days", "early", "age_then")]
    + [("x | x | t1", YEARS)],
)
def test_an_onset_is_never_held_at_its_recorded_value(data, right, response):
    result, name, file = fit(data, right, response, frailty=None), right.split()[-1], io.BytesIO()
    for call in (
        lambda: result.predict(times=[5], average=True),
        lambda: result.predict(data.head(), [5], start=2, state="ill"),
        lambda: result.compare_scenarios({"x": 1}, {"x": 0}, times=5),
        lambda: result.bootstrap(2, kind="parametric"),
        result.plot_state_probabilities,
        result.simulate,
    ):
        with pytest.raises(ValueError, match=name):
            call()
    result.save(file, remove_data=True)
    with pytest.raises(ValueError, match=name):
        scr.load(io.BytesIO(file.getvalue())).predict(data.head(), [5])
    assert result.predict(data.head(1), [5], start=2, state="ill", onset=2).ill.item() < 1


def test_the_time_of_entering_a_state_in_a_multi_state_model(data):
    transitions = ["healthy_to_ill", "healthy_to_dead", "ill_to_dead"]
    result = constant_rates(
        f"{SPELL} ~ 1 | 1 | entered", as_spells(data), id="id", transitions=transitions
    ).fit()
    with pytest.raises(ValueError, match="entered tells when"):
        result.predict({"entered": 2}, [5])
    assert result.predict({"entered": 2}, [5], start=2, state="ill", onset=2).ill.item() < 1


def test_a_changing_covariate_is_not_held_at_its_first_value(data):
    rows = as_spells(data.assign(L=0.0))
    cut = (rows.start < 2) & (rows.stop > 2)
    rows = pd.concat(
        [
            rows[cut].assign(stop=2.0, to_state=lambda d: d.from_state),
            rows.assign(start=rows.start.mask(cut, 2)),
        ]
    )
    changing = constant_rates(
        f"{SPELL} ~ v", rows.assign(v=rows.z * (rows.start >= 2)), id="id"
    ).fit()
    long = pd.concat([pd.DataFrame({"id": data.index, "time": t, "v": data.z * t}) for t in (0, 3)])
    options = {"partition": [0, 3, 6, 9], "baseline": "constant", "id": "id", "time_varying": long}
    discrete = scr.LongitudinalBivariate.from_formula(
        f"{Y} ~ v", data.assign(id=data.index), **options
    ).fit()
    for result in (changing, discrete):
        with pytest.raises(ValueError, match="v changes in time"):
            result.compare_scenarios({}, {"v": 0}, times=6)
        assert result.compare_scenarios({"v": 1}, {"v": 0}, times=6).difference.abs().max() > 0
    assert len(constant_rates(f"{SPELL} ~ z", rows, id="id").fit().predict(times=6)) == 400


def test_hazards_are_from_the_first_state_in_whatever_order_transitions_are_listed(data):
    options = {"baseline": "weibull", "clock": "semi-markov", "id": "id"}
    transitions = ["ill_to_dead", "healthy_to_ill", "healthy_to_dead"]
    result = constant_rates(
        f"{SPELL} ~ 1", as_spells(data), transitions=transitions, **options
    ).fit()
    found = (result.predict(times=6, start=2, which="hazard", state=s) for s in (None, "healthy"))
    pd.testing.assert_frame_equal(*found)


def test_advice_on_a_shape_that_runs_off_points_to_a_flexible_baseline():
    rng = np.random.default_rng(0)
    entry = rng.uniform(1, 2, 600)
    onset = entry / rng.random(600) ** 2 + 50 * rng.binomial(1, 0.5, 600)
    death, end = entry + rng.exponential(30, 600), 20
    last = np.minimum(death, end)
    data = pd.DataFrame(
        {
            "L": entry,
            "Y1": np.minimum(onset, last),
            "d1": onset < last,
            "Y2": last,
            "d2": death < end,
        }
    )
    with pytest.warns(BoundaryWarning, match="h1.log_alpha runs.*more flexible baseline"):
        fit(data, "1", frailty=None)
    assert not fit(data, "1", frailty=None, baseline={"h1": "piecewise"}).at_boundary


def test_the_summary_points_to_the_clock_and_the_baseline():
    colon = scr.datasets.load_colon()
    formula = "Surv3(rtime, recur, dtime, death) ~ rx + sex + node4"
    with expected_warnings():
        rigid, flexible = (
            weibull_model(formula, colon, baseline=own).fit()
            for own in ("weibull", scr.RoystonParmar(2))
        )
    assert "h1 (healthy to ill) is too rigid" in text(rigid) and "baseline=" in text(rigid)
    assert "baseline=" not in text(flexible) and not flexible.check().advice
    assert "h1 (healthy to ill) is too rigid" in rigid.check().advice[0]
    rigid.remove_data()
    assert "Give h1 'smooth' in baseline=" in text(rigid)
    with expected_warnings():
        other = weibull_model(formula, colon, baseline="exponential", frailty=None)
        assert "keep the others" in " ".join(other.fit().check().advice)


@pytest.mark.parametrize("true", ["markov", "semi-markov"])
@pytest.mark.parametrize("kind", ["exact", "visits", "spells"])
def test_the_wrong_clock_is_found_and_the_right_one_is_not(true, kind):
    shapes = {"h1": (-3, 0.3), "h2": (-4, 0.3), "h3": (-3.5, 0.8)}
    truth = {
        f"{k}.log_{n}": v
        for k, own in shapes.items()
        for n, v in zip(("kappa", "alpha"), own, strict=True)
    }
    visits = 1.0 if kind == "visits" else None
    data = scr.simulate_illness_death(
        800, truth, frailty=None, clock=true, end=15, visits=visits, rng=0
    )
    for clock in ("markov", "semi-markov"):
        if kind == "spells":
            built = constant_rates(
                f"{SPELL} ~ 1",
                as_spells(data.drop(columns="id")),
                id="id",
                baseline="weibull",
                clock=clock,
            )
        else:
            response = "Surv3Interval(last_healthy, first_ill, d1, Y2, d2)" if visits else Y
            built = model(data, "1", response, frailty=None, clock=clock)
        assert ("clock=" in text(built.fit())) == (clock != true)
