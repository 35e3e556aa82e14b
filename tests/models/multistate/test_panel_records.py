"""Panel data whose deaths outlast their visits, and visits that name only a set of states."""

import numpy as np
import pandas as pd
import pytest
from helpers import constant_rates, read, text

import semicompreg as sc

MOVES = {"well": ["mild", "dead"], "mild": ["severe", "dead"], "severe": ["dead"]}
END = 9


def followed(size, last_visit):
    """Yearly visits up to each subject's last, and every death up to the END."""
    rng = np.random.default_rng(0)
    mild, worse, death = rng.exponential([[5], [3], [12]], (3, size))
    who, time = np.nonzero(np.arange(END + 1) <= np.minimum(death, last_visit)[:, None])
    grade = 1 * (time > mild[who]) + 1 * (time > (mild + worse)[who])
    visits = pd.DataFrame({"id": who, "time": time, "state": np.array(list(MOVES))[grade]})
    ends = pd.DataFrame({"id": range(size), "time": np.minimum(death, END)})
    ends["state"] = np.where(death < END, "dead", "alive")
    return pd.concat([visits, ends], ignore_index=True)


def model_of(rows, **options):
    options |= {"id": "id", "transitions": MOVES, "exact": "dead"}
    return constant_rates("Panel(time, state) ~ 1", rows, **options)


def survival(model):
    return 1 - model.fit().predict(times=7, state="well").dead.item()


@pytest.mark.filterwarnings("ignore::semicompreg.BoundaryWarning")
@pytest.mark.parametrize(
    ("last_visit", "words"),
    [(np.arange(1200) % 12, "more than 1 after the last visit"), (8, "that anyone had")],
    ids=["people drop out", "visits end a year early"],
)
def test_deaths_that_were_recorded_for_longer_than_survival(last_visit, words):
    rows = followed(1200, last_visit)
    with pytest.raises(sc.DataError, match=f"{words}.*censored='alive'"):
        model_of(rows[rows.state != "alive"])
    right = pytest.approx(np.exp(-7 / 12), abs=0.03)
    assert survival(model_of(rows, censored="alive")) == right
    due = np.broadcast_to(last_visit, 1200)[rows.id]
    assert survival(model_of(rows[(rows.time <= due) & (rows.state != "alive")])) == right


def test_a_row_that_says_alive_at_the_last_visit_is_believed():
    rows = followed(600, np.arange(600) % 12)
    last_visit = rows[rows.state.isin(list(MOVES))].groupby("id").time.max()
    rows["time"] = rows.time.mask(rows.state == "alive", rows.id.map(last_visit))
    assert model_of(rows, censored="alive").nobs > 500


def test_a_lesser_excess_of_late_deaths_is_asked_about():
    moves = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    options = {"id": "PTNUM", "transitions": moves, "exact": 4}
    with pytest.warns(sc.DataWarning, match="Up to when were they recorded"):
        result = constant_rates("Panel(years, state) ~ 1", read("cav"), **options).fit()
    assert "after the last visit for 62 subjects" in text(result)


@pytest.fixture(scope="module")
def partly_graded():
    """Up to year 4, an illness is left ungraded at most visits. After that it is always graded."""
    rows = followed(2000, END)
    skipped = (np.random.default_rng(1).random(len(rows)) < 0.7) & (rows.time <= 4)
    rows["state"] = rows.state.mask(skipped & rows.state.isin(["mild", "severe"]), "ill")
    rows = rows[(rows.time < END) | (rows.state == "alive")]
    return rows, model_of(rows, censored={"ill": ["mild", "severe"], "alive": list(MOVES)}).fit()


def test_prevalence_counts_a_set_of_states_apart(partly_graded):
    table = partly_graded[1].prevalence([2, 4, 7], nrep=10)
    assert list(table.index.unique("state")) == [*MOVES, "dead", "ill"]
    np.testing.assert_allclose(table.observed_share, table.expected_share, atol=0.025)
    well = table.observed_share.xs("well", level="state")
    np.testing.assert_allclose(well, np.exp(-well.index / 5), atol=0.025)
    with pytest.raises(ValueError, match="limit of 10,000,000 counts"):
        partly_graded[1].prevalence(np.linspace(0, 9, 50_000))


def test_a_replica_leaves_as_many_ungraded_as_the_data_do(partly_graded):
    rows, result = partly_graded
    for frame in (rows, result.simulate(rng=0)):
        ill = frame[frame.state.isin(["mild", "severe", "ill"])]
        shares = (ill.state == "ill").groupby(ill.time > 4).mean()
        np.testing.assert_allclose(shares, [0.7, 0], atol=0.03)
