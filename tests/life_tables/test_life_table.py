"""Reading a life table, and the rates that it gives rows."""

import numpy as np
import pandas as pd
import pytest

from semicompreg import DataError, DataWarning, LifeTable, datasets
from semicompreg._util._plain import from_plain, to_plain

US = datasets.load_us_life_table()
PEOPLE = pd.DataFrame(
    {
        "age": [70, 0, 63.3, 104.7, 30.2],
        "year": [1990, 1941.2, 2009.9, 1980.45, 2030.5],
        "sex": ["M", "F", "F", "M", "F"],
    }
)


def rates_of(table=US, data=PEOPLE, time_unit=None, **options):
    options = {"year": "year", "sex": "sex"} | options
    return LifeTable(table, **options)._rates_of(data.__getitem__, data.index, time_unit)


def test_the_cumulative_hazard_is_a_sum_over_birthdays_and_new_years():
    cell = US.set_index(["age", "year", "sex"]).rate.to_dict()
    expected = []
    for age, year, sex in PEOPLE.itertuples(index=False):
        cuts = np.r_[1.5, 21.25, np.arange(25) - age % 1, np.arange(25) - year % 1]
        cuts = np.unique(cuts[(cuts >= 1.5) & (cuts <= 21.25)])
        middles = (cuts[1:] + cuts[:-1]) / 2
        rates = [cell[min(int(age + t), 109), min(int(year + t), 2014), sex] for t in middles]
        expected.append(np.diff(cuts) @ rates)
    rates = rates_of()
    np.testing.assert_allclose(rates.cumulative(1.5, 21.25), expected, rtol=1e-10)
    np.testing.assert_allclose(rates.cumulative(1.5, np.array([[2, 21.25]]))[:, 1], expected)
    np.testing.assert_allclose(rates.time_of(1.5, np.array(expected)), 21.25)
    np.testing.assert_allclose(rates_of(unit="months").cumulative(18, 255), expected)
    assert rates.rate(1.0)[0] == rates.rate(0.0)[0] == cell[70, 1990, "M"]
    assert rates_of(time_unit="days").rate(366.0)[0] == pytest.approx(cell[71, 1991, "M"] / 365.25)
    assert ["109" in str(note) for note in rates.notes(10.0)] == [True, False]


def test_other_forms_of_the_table_and_the_data_give_the_same_rates():
    plain = rates_of().cumulative(0, 12.0)
    untidy = US.assign(q=-np.expm1(-US.rate), age=US.age.astype(str).replace("109", "109+"))
    untidy = untidy.drop(columns="rate").assign(sex=US.sex.map({"M": " 1", "F": "2"}))[::-1]
    data = PEOPLE.assign(sex=PEOPLE.sex.map({"M": 1.0, "F": 2.0}))
    np.testing.assert_allclose(rates_of(untidy, data).cumulative(0, 12.0), plain)
    dates = ["1990-01-01", "1941-03-15", "2009-11-25", "1980-06-13", "2030-07-02"]
    for column in (dates, pd.to_datetime(dates)):
        found = rates_of(data=PEOPLE.assign(year=column)).cumulative(0, 12.0)
        np.testing.assert_allclose(found, plain, rtol=1e-3)
    saved = to_plain(LifeTable(US, year="year", sex="sex")._state())
    again = LifeTable._from_state(from_plain(saved))
    assert (again._rates_of(PEOPLE.get, PEOPLE.index, None).cumulative(0, 12.0) == plain).all()


def test_an_abridged_table_has_the_probability_of_dying_within_each_band():
    table = pd.DataFrame({"age": ["<1", "1-4", "5-99", "100+"], "q": [0.1, 0.2, 0.3, 1]})
    rates = LifeTable(table, age=0)._rates_of(PEOPLE.get, PEOPLE.index[:1], None)
    survival = np.exp(-rates.cumulative(0, np.array([[1, 5, 100, 195]])))
    np.testing.assert_allclose(survival[0], np.cumprod([0.9, 0.8, 0.7, 0.7]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": PEOPLE.assign(sex="male")}, "'male'.*'M', 'F'"),
        ({"data": PEOPLE.assign(age=25000)}, "in years"),
        ({"data": PEOPLE.assign(year=11000)}, "neither a calendar year"),
        ({"data": PEOPLE.assign(age=np.nan)}, "is missing in 5 rows"),
        ({"table": US.assign(rate=US.rate / 365.25)}, "per day"),
        ({"table": US.assign(rate=US.rate * 1000)}, "per 1,000"),
        ({"table": US.assign(rate=US.rate * 100_000)}, "per 100,000"),
        ({"table": US.query("sex == 'F' and year > 2000").eval("rate = rate * 100")}, "per 100,"),
        ({"table": US.query("age <= 60").eval("rate = rate / 365.25")}, "per day"),
        ({"table": US.query("age >= 85").eval("rate = rate / 365.25")}, "per day"),
        ({"table": US.query("age <= 40").eval("rate = rate * 1000")}, "per 1,000"),
        ({"table": US.assign(q=US.rate * 1000).drop(columns="rate")}, "per 1,000"),
        ({"table": US.assign(rate=US.rate.mask(US.age == 109, 1))}, "name the column 'q'"),
        ({"table": US[1:]}, "lacks 1 of its cells"),
        ({"table": pd.concat([US.assign(race=1), US.assign(race=2)])}, "race='race'"),
        ({"race": "race"}, "no column 'race'"),
        ({"year": None}, "Give year="),
        ({"unit": "months", "time_unit": "days"}, "Leave out unit="),
    ],
)
def test_what_does_not_fit_the_table_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        rates_of(**options)


def test_follow_up_must_be_possible_and_within_the_table():
    zero = np.zeros(5)
    with pytest.raises(DataError, match="unit='months'"):
        rates_of().check_follow_up(zero, zero + 120, PEOPLE.index)
    with pytest.raises(DataError, match="first year, 1940"):
        rates_of(year=1900).check_follow_up(zero, zero + 1, PEOPLE.index)
    with pytest.warns(DataWarning, match="outlive 99%"):
        rates_of(age=50).check_follow_up(zero, zero + 60, PEOPLE.index)
    with pytest.warns(DataWarning, match="times are in years"):
        rates_of(unit="days").check_follow_up(zero, zero + 7.5, PEOPLE.index)
    assert not rates_of(age=0, year=1900).check_follow_up(zero + 60, zero + 70, PEOPLE.index)


def test_rates_per_month_are_suspect():
    with pytest.warns(DataWarning, match="far below any population's"):
        rates_of(US.assign(rate=US.rate / 12))
