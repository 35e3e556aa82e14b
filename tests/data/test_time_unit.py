"""A sample knows whether the times of its response were time differences."""

import numpy as np
import pandas as pd
import pytest
from helpers import LY, SPELL, TIMES, as_spells, cohort, constant_rates, fit, weibull_model

import semicompreg as sc


def illness_death(data, **options):
    return weibull_model(f"{LY} ~ wait", data, **options)


def with_long_table(data):
    doses = pd.DataFrame({"id": data.index, "time": 0, "dose": data.x})
    data = data.assign(id=data.index)
    return weibull_model(f"{LY} ~ dose + wait", data, id="id", time_varying=doses)


def spells(data):
    rows = as_spells(data)
    if data.Y2.dtype.kind == "m":
        rows[["start", "stop"]] = rows[["start", "stop"]].apply(pd.to_timedelta, unit="D")
    return constant_rates(f"{SPELL} ~ wait", rows, id="id")


def panel(data):
    rows = pd.concat([data.assign(t=data.L, state=0), data.assign(t=data.Y2, state=data.d2)])
    options = {"id": "index", "transitions": {0: 1}, "exact": 1}
    return constant_rates("Panel(t, state) ~ wait", rows.reset_index(), **options)


@pytest.mark.parametrize("build", [illness_death, with_long_table, spells, panel])
def test_only_the_times_of_the_response_give_the_unit(build):
    data = cohort(100)
    data["wait"] = pd.to_timedelta(data.index % 7, "D")
    assert build(data)._fitter.spec.rows.time_unit is None
    in_days = data.assign(**{name: pd.to_timedelta(data[name], "D") for name in ("L", "Y1", "Y2")})
    assert build(in_days)._fitter.spec.rows.time_unit == "days"


ASKED = {
    "aalen_johansen": lambda result, time: result.aalen_johansen([time]).predicted,
    "nelson_aalen": lambda result, time: result.nelson_aalen([time]).predicted,
    "effects_over_time": lambda result, time: result.effects_over_time(times=[time]),
    "a column of starts": lambda result, time: result.predict(
        {"x": [0], "at": [time]}, 5, start="at"
    ),
    "a plot": lambda result, time: (
        result.plot_state_probabilities(times=[time / 2, time]).axes[0].get_xlim()
    ),
}


@pytest.mark.parametrize("ask", ASKED.values(), ids=ASKED)
def test_a_time_difference_is_days_only_where_the_response_is(data, ask):
    in_days = data.assign(**{name: pd.to_timedelta(data[name], unit="D") for name in TIMES})
    known, unknown = (fit(each, "tv(x) | 1 | 1", frailty=None) for each in (in_days, data))
    np.testing.assert_allclose(ask(known, pd.Timedelta(hours=72)), ask(unknown, 3), atol=1e-6)
    with pytest.raises(TypeError, match="not a time difference"):
        ask(unknown, pd.Timedelta(hours=72))


def test_cuts_are_not_taken_for_days(data):
    cuts = pd.to_timedelta([0, 2, 4], unit="D")
    with pytest.raises(TypeError, match="not a time difference"):
        sc.LongitudinalBivariate.from_formula(f"{LY} ~ x", data, partition=cuts)
    with pytest.raises(ValueError, match="list of numbers"):
        sc.Piecewise(cuts[1:])
