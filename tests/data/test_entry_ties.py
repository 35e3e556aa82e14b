"""Those who are censored at entry were at risk of the events at entry."""

import dask.dataframe as dd
import numpy as np
import pytest
from helpers import SPELL, Y, assert_same_fit, cohort, constant_rates, weibull_model

import semicompreg as sc

pytestmark = pytest.mark.filterwarnings("ignore::semicompreg.TieWarning")


@pytest.fixture(scope="module")
def rounded():
    """Whole units rounded down, with many of those who have a high x censored in the first."""
    data = cohort(300, late=False).assign(id=range(300))
    data[["Y1", "Y2"]] = np.floor(data[["Y1", "Y2"]] / 2)
    data.loc[(data.x > 0.5) & (data.id % 2 == 0), ["Y1", "d1", "Y2", "d2"]] = 0
    data = data.query("d1 == 0 or Y1 < Y2")
    return data.assign(later1=data.Y1 + 1, later2=data.Y2 + 1)


@pytest.mark.parametrize(
    ("at_entry", "later"),
    [
        ("Surv(Y2, d2)", "Surv(later2, d2)"),
        ("Surv(3 * z, 3 * z + Y2, d2)", "Surv(3 * z, 3 * z + np.maximum(Y2, 0.5), d2)"),
    ],
)
def test_a_cox_fit_depends_only_on_the_order_of_the_times(rounded, at_entry, later):
    found, expected = (
        constant_rates(f"{response} ~ x", rounded, baseline="cox", rounding="exact").fit()
        for response in (at_entry, later)
    )
    assert_same_fit(found, expected)


def test_so_does_one_of_illness_and_death(rounded):
    options = {"baseline": "cox", "frailty": None, "clock": "markov", "rounding": "exact"}
    found, expected = (
        weibull_model(f"{response} ~ x", rounded, **options).fit()
        for response in (Y, "Surv3(later1, d1, later2, d2)")
    )
    assert_same_fit(found, expected)


def test_estimates_without_a_model_count_them_as_at_risk(rounded):
    share_ill = ((rounded.Y1 == 0) & (rounded.d1 == 1)).mean()
    scans_end = rounded.assign(Y2=rounded.Y2.mask((rounded.Y2 == 0) & (rounded.d2 == 0), 4))
    status = {"ill": "d1", "dead": "d2"}
    spells = sc.spells_from_wide(rounded, {"ill": "Y1", "dead": "Y2"}, status, id="id")
    for response, data, options in [
        (Y, rounded, {}),
        (Y, scans_end, {}),
        (SPELL, spells, {"id": "id"}),
    ]:
        found = sc.aalen_johansen(response, data, times=0.75, **options).predicted
        assert found.ill.item() == pytest.approx(share_ill)


def test_they_are_left_out_where_no_event_is_at_entry(rounded):
    data = rounded.query("Y2 > 0 or d2 == 0").assign(keep=lambda rows: rows.Y2 > 0)
    with pytest.warns(sc.DataWarning, match="no time at risk and no event"):
        assert constant_rates("Surv(Y2, d2) ~ 1", data).nobs == data.keep.sum()


@pytest.mark.parametrize(
    ("kind", "response"), [(sc.MultiState, "Surv(Y2, d2)"), (sc.IllnessDeath, Y)]
)
def test_partitions_keep_them_even_far_from_the_events(rounded, kind, response):
    data = rounded.sort_values(["d2", "d1"], ignore_index=True)
    options = {"baseline": "exponential", "frailty": None, "rounding": "exact"}
    whole, spread = (
        kind.from_formula(f"{response} ~ x", rows, **options).fit()
        for rows in (data, dd.from_pandas(data, 4))
    )
    assert whole.nobs == len(data)
    assert_same_fit(spread, whole)
