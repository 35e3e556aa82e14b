"""Life tables as they are downloaded, and with rows that were lost on the way."""

import numpy as np
import pandas as pd
import pytest

import semicompreg as sc

US = sc.datasets.load_us_life_table()
MGUS = sc.datasets.load_mgus2()
STARTS = np.arange(20, 90, 5)
ABRIDGED = pd.DataFrame(
    {"age": [*(f"{a}-{a + 4}" for a in STARTS[:-1]), "85+"], "rate": np.exp(STARTS / 11 - 10)}
)


def expected(table, **keys):
    matched = sc.LifeTable(table, unit="months", **keys)
    return sc.smr("Surv(futime, death) ~ 1", MGUS, expected=matched).expected.item()


def test_the_names_of_the_human_mortality_database_are_read():
    theirs = US.rename(columns={"age": "Age", "year": "Year", "rate": "mx", "sex": "Sex"})
    keys = {"year": "dxyr", "sex": "sex"}
    assert expected(theirs.assign(qx=0.5), **keys) == expected(US, **keys)


def test_one_date_for_all_may_be_text():
    as_text, as_number = (expected(US, year=year, sex="sex") for year in ("1980-01-01", 1980))
    assert as_text == as_number


@pytest.mark.parametrize(
    ("table", "jump"),
    [
        (ABRIDGED.query("age != '75-79'"), "age jumps from 70 to 80"),
        (ABRIDGED.query("age != '80-84'"), "age jumps from 75 to 85"),
        (ABRIDGED.assign(age=STARTS).query("age != 75"), "age jumps from 70 to 80"),
        (US.query("sex == 'F' and not 70 <= age < 90"), "age jumps from 69 to 90"),
        (US.query("sex == 'F' and year != 1985"), "year jumps from 1984 to 1986"),
        (US.query("sex == 'F' and year in (1950, 2013)"), "year jumps from 1950 to 2013"),
    ],
)
def test_a_missing_band_is_refused(table, jump):
    with pytest.raises(sc.DataError, match=jump):
        sc.LifeTable(table, year="dxyr" if "year" in table else None)


def test_a_wide_band_is_taken_at_its_label_and_years_may_grow_closer():
    wide = ABRIDGED.query("age != '75-79'").replace({"age": {"70-74": "70-79"}})
    same = ABRIDGED.assign(rate=ABRIDGED.rate.mask(ABRIDGED.age == "75-79").ffill())
    assert expected(wide) == pytest.approx(expected(same))
    decades = US.query("year % 10 == 0 or year > 1990")
    assert "years 1940 to 2014" in repr(sc.LifeTable(decades, year="dxyr", sex="sex"))


def test_an_open_band_needs_a_rate_and_has_no_end():
    assert "ages 20 to 85+" in repr(sc.LifeTable(ABRIDGED))
    q = pd.DataFrame({"age": ABRIDGED.age, "q": -np.expm1(-5 * ABRIDGED.rate)})
    with pytest.raises(sc.DataError, match="q is 1 at age 85"):
        sc.LifeTable(q.assign(q=q.q.mask(q.age == "85+", 1.0)))
    with pytest.warns(sc.ExtrapolationWarning, match="last age is 84, and .*% of the expected"):
        expected(q[:-1])
