"""The win ratio. The reference values are from all the pairs, and agree with WR 1.0."""

import numpy as np
import pandas as pd
import pytest
from helpers import LY, Y, cohort, read
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from recurring import BLADDER, RESPONSE, in_whole_units, lives

import semicompreg as sc

BY_ARM = f"{RESPONSE} ~ x"


def all_pairs(rows, horizon=np.inf):
    """The subjects, and for each two of them the level that decides: above 0 if the first wins."""
    people = rows.groupby("id").max()
    events = [own.stop[own.event == 1].to_numpy() for _, own in rows.groupby("id")]
    end, dead = people.stop.to_numpy(), people.death.to_numpy()

    def harms(j, time):
        seen = events[j][events[j] <= time]
        return 1 * (dead[j] and end[j] <= time), len(seen), -seen.max(initial=0)

    levels = np.zeros((len(end), len(end)))
    for i, j in np.ndindex(levels.shape):
        time = min(end[i], end[j], horizon)
        signs = np.sign(np.subtract(harms(j, time), harms(i, time)))
        levels[i, j] = next((sign * k for k, sign in enumerate(signs, 1) if sign), 0)
    return people, levels


def shares(people, levels, weights, stratum):
    """(Wins, losses) x levels."""
    x, same = people.x.to_numpy(), np.equal.outer(stratum, stratum)
    pairs = np.outer(weights * x / (same @ weights), weights * (1 - x)) * same
    return (
        np.array([[pairs[levels == s * k].sum() for k in (1, 2, 3)] for s in (1, -1)]) / pairs.sum()
    )


def errors(people, levels, stratum, unit):
    """Of the log win ratio and of the net benefit, by a complex step in each unit's weight."""
    moves = []
    for one in np.unique(unit):
        weights = people.weight.to_numpy() * (1 + 1e-20j * (unit == one))
        won, lost = shares(people, levels, weights, stratum).sum(axis=1)
        moves.append(np.imag([np.log(won / lost), won - lost]) * 1e20)
    return np.linalg.norm(moves, axis=0)


def test_the_bladder_trial_has_the_reference_values():
    found = sc.win_ratio(f"{RESPONSE} ~ treatment", BLADDER, id="id")
    assert_allclose(found.loc["thiotepa"].estimate, [1.193548387, 0.07054871221, 1.151807229], 1e-8)
    assert_allclose(found.loc["thiotepa"].se[:2], [0.2834365426, 0.1122427304], 1e-8)
    pairs = found.levels.loc["thiotepa", ["wins", "losses"]].T * 38 * 47
    assert_allclose(pairs, [[251, 484, 42, 777], [326, 288, 37, 651]])
    other = sc.win_ratio(f"{RESPONSE} ~ treatment", BLADDER, id="id", reference="thiotepa")
    assert_allclose(other.loc["placebo"].estimate[:2], [1 / 1.193548387, -0.07054871221], 1e-8)


def test_the_colon_trial_has_the_reference_values():
    found = sc.win_ratio(f"{Y} ~ lev5fu", read("colon_years").query("lev == 0"))
    assert_allclose(found.loc["win_ratio", ["estimate", "se"]], [1.46842671, 0.1160863902], 1e-8)
    assert_allclose(found.levels.wins[:3] * 304 * 315, [39355, 4205, 158])
    assert "lev5fu = 1 against lev5fu = 0" in repr(found)


def test_readmissions_have_the_reference_values():
    found = sc.win_ratio(f"{RESPONSE} ~ chemo", read("readmission"), id="id")
    assert_allclose(found.loc["win_ratio", ["estimate", "se"]], [0.9796599496, 0.1337648129], 1e-8)


@settings(max_examples=12)
@given(st.integers(0, 999), st.booleans(), st.sampled_from([None, 2, 2.5]), st.integers(1, 3))
def test_it_counts_what_all_the_pairs_give(seed, tied, horizon, strata):
    rows = lives(30, seed).assign(weight=lambda rows: 1 + rows.id % 5 / 3)
    rows = (in_whole_units(rows) if tied else rows).assign(s=lambda rows: rows.id % 7 % strata)
    formula = f"{BY_ARM} + strata(s)"
    found = sc.win_ratio(formula, rows[::-1], id="id", horizon=horizon, weights="weight")
    people, levels = all_pairs(rows, horizon or np.inf)
    right = shares(people, levels, people.weight.to_numpy(), people.s.to_numpy())
    assert_allclose(found.levels[["wins", "losses"]][:3].T, right, atol=1e-12)


@pytest.mark.parametrize(("strata", "unit"), [(1, "id"), (2, "id"), (1, "site")])
def test_the_errors_are_the_derivatives_in_the_weights(strata, unit):
    rows = in_whole_units(lives(104 if unit == "site" else 50))
    rows = rows.assign(s=rows.id // 2 % strata, weight=1 + rows.id % 3, site=rows.id // 2)
    formula = f"{BY_ARM} + strata(s)"
    cluster = None if unit == "id" else unit
    found = sc.win_ratio(formula, rows, id="id", weights="weight", cluster=cluster)
    people, levels = all_pairs(rows)
    right = errors(people, levels, people.s.to_numpy(), people.reset_index()[unit].to_numpy())
    assert_allclose(found.se[:2], right, 1e-8)


def test_matched_pairs_have_the_errors_of_a_sign_test():
    rows = lives(80).assign(pair=lambda rows: rows.id // 2)
    found = sc.win_ratio(f"{BY_ARM} + strata(pair)", rows, id="id")
    signs = np.sign(np.diag(all_pairs(rows)[1], -1)[::2])
    assert_allclose(found.loc["win_ratio", "estimate"], (signs > 0).sum() / (signs < 0).sum())
    assert_allclose(found.loc["net_benefit", "se"], signs.std(ddof=1) / np.sqrt(40))


def test_frequencies_are_repeated_subjects():
    rows = lives(60).assign(copies=lambda rows: 1 + (rows.id % 3 == 1))
    copies = pd.concat([rows, rows[rows.copies == 2].assign(id=lambda rows: -rows.id)])
    found = sc.win_ratio(BY_ARM, rows, id="id", freq_weights="copies")
    assert_allclose(found, sc.win_ratio(BY_ARM, copies, id="id"))


def test_a_death_loses_to_a_censoring_at_the_same_time():
    data = pd.DataFrame({"Y1": [5, 1], "d1": [0, 1], "Y2": [5, 5], "d2": [1, 0], "x": [0, 1]})
    with pytest.warns(sc.DataWarning, match="wins no pair"):
        found = sc.win_ratio(f"{Y} ~ x", data)
    assert found.levels.wins.tolist() == [1, 0, 0, 1]
    assert found.loc["win_ratio", "estimate"] == np.inf


def test_a_subject_with_no_match_is_reported():
    rows = lives(80).assign(s=lambda rows: rows.id == 3)
    found = sc.win_ratio(f"{BY_ARM} + strata(s)", rows, id="id")
    assert "stratum of 1 subject" in repr(found)
    assert_allclose(found, sc.win_ratio(BY_ARM, rows[~rows.s], id="id"))


def test_follow_up_that_is_not_whole_is_refused():
    data = cohort(100)
    with pytest.raises(sc.DataError, match="Entry is late"):
        sc.win_ratio(f"{LY} ~ z", data)
    with pytest.raises(sc.DataError, match="illness ends before"):
        sc.win_ratio(f"{Y} ~ z", data.assign(Y1=data.Y1.mask(data.d2 == 0, data.Y1 / 2)))
    with pytest.raises(sc.DataError, match="Entry is late"):
        sc.win_ratio(BY_ARM, lives(50, late_entry=True), id="id")
    with pytest.raises(sc.DataError, match="has a gap"):
        sc.win_ratio(BY_ARM, lives(50, gaps=True), id="id")
    with pytest.raises(ValueError, match="No one is followed to horizon=365"):
        sc.win_ratio(BY_ARM, lives(50), id="id", horizon=365)
