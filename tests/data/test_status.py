"""What the labels of a status column mean, in every response and builder."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, Y, assert_same_fit, cohort, constant_rates, fit, text

import semicompreg as sc
from semicompreg.data.frames._status import WORDS


def followed(labels, each=10):
    """So many people for each label, who are followed for 1, 2, 3, ... days."""
    status = pd.Series(labels * each, dtype=object).infer_objects()
    size = len(status)
    return pd.DataFrame({"id": range(size), "t": np.arange(1.0, size + 1), "status": status})


def events_in(model):
    """The rows that the model takes to end in an event."""
    return np.flatnonzero(model.endog[:, 3] >= 0)


def by_surv(people, **options):
    return events_in(constant_rates("Surv(t, status) ~ 1", people, **options))


def by_spell(people, **options):
    formula = "Spell(0, t, 'waiting', status) ~ 1"
    return events_in(constant_rates(formula, people, **options))


def by_split_surv(people):
    pieces = sc.split_spells(people.assign(start=0.0), [0.5, 7.5], stop="t", event="status")
    model = constant_rates("Surv(start, t, status) ~ 1", pieces, id="id")
    return pieces.id.to_numpy()[events_in(model)]


def by_split_spell(people):
    pieces = sc.split_spells(people.assign(start=0.0), [0.5, 7.5], stop="t", to_state="status")
    model = constant_rates("Spell(start, t, 'waiting', status) ~ 1", pieces, id="id")
    return pieces.id.to_numpy()[events_in(model)]


def by_spells_from_tables(people, **options):
    spells = sc.spells_from_tables(people, end="t", death="status", **options)
    return np.flatnonzero(spells.to_state.notna())


def by_surv3_from_tables(people, **options):
    events = pd.DataFrame({"id": [3], "time": 0.5, "event": "ill"})
    made = sc.surv3_from_tables(people, events, illness="ill", end="t", death="status", **options)
    return np.flatnonzero(made.d2)


BUILDERS = [by_spells_from_tables, by_surv3_from_tables]
READERS = [by_surv, by_spell, by_split_surv, by_split_spell, *BUILDERS]
#: The labels for no event, and those of events.
CLEAR = [
    (["no"], ["Yes"]),
    ([False], [True]),
    (["Alive", "Lost to follow-up"], ["Dead"]),
    (["living", "emigrated"], ["cancer", "heart", "sudden death"]),
    (["ALIVE"], ["Died of melanoma", "died of other causes"]),
    (["Censored"], ["relapse", "transplant"]),
]
DOUBTFUL = [
    [1, 2],
    ["A", "D"],
    ["Survived", "Died"],
    ["Active", "Dead"],
    ["Vivant", "Mort"],
    ["Lost", "Ongoing", "cancer"],
    ["Y", "N", "U"],
    ["yes", "no", "unknown"],
    ["yes", "no", "perhaps"],
    ["Alive", "Dead", "Moved away"],
    ["censored", "dead", "Alive with disease"],
    ["0:LIVING", "1:DECEASED"],
    ["censored", "Dead", "dead"],
    ["alive", "cancer", "-"],
    [0, 1, -1],
    [0, 1, 9],
    [0, 1, 2, 99],
]


@pytest.mark.parametrize("read", READERS)
def test_clear_labels_mean_the_same_everywhere(read):
    for no_event, events in CLEAR:
        people = followed(no_event + events)
        if read is by_surv3_from_tables and {"cancer", "relapse"} & set(events):
            continue  # It has no state for each, so they must be named.
        np.testing.assert_array_equal(read(people), np.flatnonzero(people.status.isin(events)))


@pytest.mark.parametrize("read", READERS)
def test_doubtful_labels_are_refused_everywhere_even_beside_a_blank(read):
    for labels in DOUBTFUL:
        people = followed(labels, each=40)
        for status in (people.status, people.status.mask(people.id == 5)):
            with pytest.raises(sc.DataError, match=r"status has .*(censored=|one name)"):
                read(people.assign(status=status))


@pytest.mark.parametrize("read", [by_surv, by_split_surv, *BUILDERS])
@pytest.mark.parametrize("labels", [[0, 1], [0, 1, 2], ["N", "Y"], ["f", "t"], ["0", "1.0"]])
def test_codes_and_initials(read, labels):
    people = followed(labels)
    options = {"causes": [1, 2]} if read is by_surv3_from_tables and 2 in labels else {}
    np.testing.assert_array_equal(
        read(people, **options), np.flatnonzero(people.status != labels[0])
    )


@pytest.mark.parametrize("read", [by_surv, by_spell, *BUILDERS])
@pytest.mark.parametrize(
    ("labels", "censored", "events"),
    [
        ([1, 2], 1, [2]),
        (["A", "D"], [], ["A", "D"]),
        (["Alive", "Dead", "Moved"], "Moved", ["Dead"]),
        ([0, 1, -1], [0, -1], [1]),
        ([0, 1, 2], [1, 2], [0]),
    ],
)
def test_censored_settles_the_doubt(read, labels, censored, events):
    people = followed(labels)
    expected = np.flatnonzero(people.status.isin(events))
    np.testing.assert_array_equal(read(people, censored=censored), expected)


def test_one_code_in_censored_does_not_settle_the_others():
    with pytest.raises(sc.DataError, match=r"0 in 10 rows.*censored=\[9, 0\]"):
        by_surv(followed([0, 1, 9]), censored=9)
    with pytest.raises(sc.DataError, match="'unknown' in 10 rows"):
        by_surv(followed(["moved", "dead", "unknown"]), censored="moved")
    with pytest.raises(sc.DataError, match="'A' in 10 rows"):
        by_spells_from_tables(followed(["A", "cancer", "dead"]), causes="cancer")


def test_a_doubtful_label_is_an_event_once_it_is_named():
    people, causes = followed(["alive", "cancer", "unknown"]), ["cancer", "unknown"]
    expected = np.flatnonzero(people.status != "alive")
    np.testing.assert_array_equal(by_surv(people, transitions={"event_free": causes}), expected)
    np.testing.assert_array_equal(by_surv3_from_tables(people, causes=causes), expected)


def test_a_split_with_a_code_for_censoring_keeps_that_code():
    people = followed([1, 2]).assign(start=0.0)
    pieces = sc.split_spells(people, 7.5, stop="t", event="status", censored=1)
    assert pieces.status.value_counts().to_dict() == {1: 10 + 13, 2: 10}


def test_an_unknown_outcome_is_unknown_in_every_piece():
    people = followed([0, 1, None]).assign(start=0.0)
    pieces = sc.split_spells(people, [0.5, 7.5], stop="t", event="status")
    assert pieces.status.isna().tolist() == (pieces.id % 3 == 2).tolist()


def test_empty_cells_may_be_the_living_in_a_table_but_not_in_a_response():
    people = followed([None, "cancer", "NA", "heart"])
    found = by_spells_from_tables(people, causes=["cancer", "heart"])
    np.testing.assert_array_equal(found, np.arange(1, 40, 2))
    np.testing.assert_array_equal(by_spell(people), np.arange(1, 40, 2))
    with pytest.raises(sc.DataError, match="no code such as 0"):
        by_surv(people)
    for read in (by_surv, by_split_surv):
        with pytest.raises(sc.DataError, match="empty in 10 rows, and an event in all the others"):
            read(followed([None, 1]))
    data = cohort(100, late=False)
    with pytest.raises(sc.DataError, match=r"d1 is empty in .* fill it with 0"):
        fit(data.assign(d1=data.d1.where(data.d1 == 1)), response=Y)


def test_partitions_read_the_labels_as_the_whole_data_do():
    people = followed(["alive", "cancer", "heart"], each=30).sort_values("status")
    for formula in ("Surv(t, status) ~ 1", "Spell(0, t, 'waiting', status) ~ 1"):
        whole, spread = (
            constant_rates(formula, data).fit()
            for data in (people, dd.from_pandas(people, 3, sort=False))
        )
        assert_same_fit(spread, whole)
    coded = followed(["A", "D"], each=50)
    coded = dd.from_pandas(coded.assign(status=coded.status.mask(coded.id == 5)), 2)
    with pytest.raises(sc.DataError, match="'A', 'D' in 99 rows"):
        constant_rates("Spell(0, t, 'waiting', status) ~ 1", coded)


def test_an_indicator_takes_initials_and_its_error_picks_the_event():
    data = cohort(100, late=False)
    lettered = data.assign(d1=data.d1.map({0: "N", 1: "y"}))
    assert_same_fit(*(fit(rows, "1", Y, frailty=None) for rows in (lettered, data)))
    with pytest.raises(sc.DataError, match="write d2 == 'Died'"):
        fit(data.assign(d2=data.d2.map({0: "Survived", 1: "Died"})), response=Y)


def test_returns_to_the_same_state_are_counted():
    people = followed(["home", "dead", None])
    result = constant_rates("Spell(0, t, 'home', status) ~ 1", people).fit()
    assert "status equals 'home' in 10 rows" in text(result)


@pytest.mark.parametrize("read", [by_surv, *BUILDERS])
@pytest.mark.parametrize("stray", ["U", 8, 98])
def test_text_among_codes_and_a_code_that_follows_no_other_are_refused(read, stray):
    with pytest.raises(sc.DataError, match=f"status has '?{stray}'? in 10 rows"):
        read(followed([0, 1, stray]))


@pytest.mark.parametrize("read", [by_surv, by_spell, *BUILDERS])
def test_a_misspelt_code_for_censoring_is_refused(read):
    people = followed(["lebend", "tot"])
    with pytest.raises(sc.DataError, match=r"none of the labels in censored=\['lebnd'\]"):
        read(people, censored=["lebnd"])
    np.testing.assert_array_equal(read(people, censored=["lebend"]), np.arange(1, 20, 2))


def test_labels_that_would_vanish_among_the_deaths_must_be_named():
    people = followed(["alive", "cancer", "Emigration"])
    with pytest.raises(sc.DataError, match="may or may not mean death"):
        by_surv3_from_tables(people)
    found = by_surv3_from_tables(people, censored="Emigration")
    np.testing.assert_array_equal(found, np.arange(1, 30, 3))
    result = constant_rates("Surv(t, status) ~ 1", people).fit()
    assert "read as events: 'Emigration', 'cancer'" in text(result)


@pytest.mark.parametrize("read", BUILDERS)
def test_naming_one_of_two_labels_as_the_death_makes_the_other_alive(read):
    np.testing.assert_array_equal(read(followed([1, 2]), causes=[2]), np.arange(1, 20, 2))


@pytest.mark.parametrize("labels", [[1, 2], ["vivo", "muerto"]])
def test_gaps_in_a_status_do_not_make_its_labels_events(labels):
    people = followed(labels, each=50)
    for read, gaps in [(by_spell, 5), (by_split_spell, 5), *((read, 30) for read in BUILDERS)]:
        with pytest.raises(sc.DataError, match="no code such as 0"):
            read(people.assign(status=people.status.mask(people.id < gaps)))


def test_built_spells_need_few_censored_people():
    people = followed(["alive", *["cancer", "heart"] * 10], each=3)
    spells = sc.spells_from_tables(people, end="t", death="status")
    model = constant_rates("Spell(start, stop, from_state, to_state) ~ 1", spells)
    assert len(events_in(model)) == 60


def test_labels_outside_the_subset_and_unused_categories_count():
    people = followed(["censored", "death", "transplant"])
    chosen = people.status != "censored"
    assert len(by_surv(people, subset=chosen)) == 20
    assert len(by_surv(people.astype({"status": "category"})[chosen])) == 20
    people = followed(["lebend", "tot"])
    assert len(by_surv(people, subset=people.status == "tot", censored="lebend")) == 10
    people = followed([1, 2])
    with pytest.raises(sc.DataError, match="no code such as 0"):
        by_surv(people, subset=people.status == 1)


def test_a_column_whose_name_says_censored_warns():
    people = followed([0, 1]).rename(columns={"status": "CNSR"})
    with pytest.warns(sc.DataWarning, match="write CNSR == 0"):
        sc.aalen_johansen("Surv(t, CNSR)", people)
    sc.aalen_johansen("Surv(t, CNSR == 0)", people)
    sc.aalen_johansen("Surv(t, CNSR)", people, censored=1)
    sc.Surv3(people.t, 0, people.t, people.CNSR == 0)
    with pytest.warns(sc.DataWarning, match="write CNSR == 0"):
        sc.Surv3(people.t, 0, people.t, people.CNSR)
    with pytest.warns(sc.DataWarning, match="censored=1"):
        sc.spells_from_tables(people, end="t", death="CNSR")


def test_errors_count_the_labels_and_propose_none_that_they_guessed():
    with pytest.raises(sc.DataError, match=r"'muerto' \(10 rows\).*censored=\[\.\.\.\]") as caught:
        by_surv(followed(["vivo", "muerto"]))
    assert "censored=[]" not in str(caught.value)
    for labels in ([0, 1, 9], ["vivo", "muerto"], ["Alive", "Dead", "Unknown"]):
        people = followed(labels)
        with pytest.raises(sc.DataError, match=r"unknown outcome missing.*status == <the value"):
            sc.Surv3(people.t, 0, people.t, people.status)


def test_the_manual_lists_every_word():
    page = (ROOT / "docs" / "data.md").read_text()
    assert not [word for words in WORDS.values() for word in words if f"`{word}`" not in page]
