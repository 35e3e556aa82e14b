"""The options of the search for splines."""

import pytest
from helpers import LY, SPELL, as_spells, cohort, model

import semicompreg as scr


def test_common_is_true_or_false(data):
    with pytest.raises(ValueError, match="common must be True or False"):
        model(data).search_splines(common="no")


def test_any_states_are_searched_as_illness_and_death_are():
    data, options = cohort(300, late=False), {"frailty": None, "clock": "markov"}
    three = scr.IllnessDeath.from_formula(f"{LY} ~ x", data, **options)
    graph = scr.MultiState.from_formula(f"{SPELL} ~ x", as_spells(data), id="id", **options)
    first, second = (built.search_splines([0, 1], 1, common=True) for built in (three, graph))
    assert isinstance(second.fit, scr.MultiStateResults)
    assert second.table.ill_to_dead_knots.tolist() == first.table.h3_knots.tolist()
    assert second.table.aic.tolist() == pytest.approx(first.table.aic.tolist(), abs=1e-4)
