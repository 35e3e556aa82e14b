"""A sample knows whether the times of its response were time differences."""

import pandas as pd
import pytest
from helpers import LY, SPELL, as_spells, cohort

import semicompreg as sc


def illness_death(data, **options):
    return sc.IllnessDeath.from_formula(f"{LY} ~ wait", data, **options)


def with_long_table(data):
    doses = pd.DataFrame({"id": data.index, "time": 0, "dose": data.x})
    data = data.assign(id=data.index)
    return sc.IllnessDeath.from_formula(f"{LY} ~ dose + wait", data, id="id", time_varying=doses)


def spells(data):
    rows = as_spells(data)
    if data.Y2.dtype.kind == "m":
        rows[["start", "stop"]] = rows[["start", "stop"]].apply(pd.to_timedelta, unit="D")
    return sc.MultiState.from_formula(f"{SPELL} ~ wait", rows, id="id")


def panel(data):
    rows = pd.concat([data.assign(t=data.L, state=0), data.assign(t=data.Y2, state=data.d2)])
    options = {"id": "index", "transitions": {0: 1}, "exact": 1}
    return sc.MultiState.from_formula("Panel(t, state) ~ wait", rows.reset_index(), **options)


@pytest.mark.parametrize("build", [illness_death, with_long_table, spells, panel])
def test_only_the_times_of_the_response_give_the_unit(build):
    data = cohort(100)
    data["wait"] = pd.to_timedelta(data.index % 7, "D")
    assert build(data)._method.setup.rows.time_unit is None
    in_days = data.assign(**{name: pd.to_timedelta(data[name], "D") for name in ("L", "Y1", "Y2")})
    assert build(in_days)._method.setup.rows.time_unit == "days"
