"""From people and dated events to the rows of recurrent events."""

import warnings

import pandas as pd
import pytest
from helpers import expected_warnings
from hypothesis import given, settings
from hypothesis import strategies as st
from recurring import BLADDER, RESPONSE

import semicompreg as sc

COLUMNS = ["id", "start", "stop", "event", "death"]
PEOPLE = pd.DataFrame({"id": ["a", "b"], "entry": [0, 10], "end": [100, 80], "death": [1, 0]})


def build(events, people=PEOPLE, columns=("id", "time"), **options):
    events = pd.DataFrame(events, columns=list(columns))
    return sc.recurrent_from_tables(
        people, events, entry="entry", end="end", death="death", **options
    )


def listed(rows, columns=COLUMNS):
    return list(rows[columns].itertuples(index=False, name=None))


def report(rows):
    return " ".join(rows.attrs["report"].split())


def test_it_rebuilds_the_bladder_trial():
    people = BLADDER.groupby("id", as_index=False).last()[["id", "stop", "death", "treatment"]]
    events = BLADDER.loc[BLADDER.event == 1, ["id", "stop"]].rename(columns={"stop": "time"})
    people = people.rename(columns={"stop": "months"})
    rows = sc.recurrent_from_tables(people, events[::-1], end="months", death="death")
    assert listed(rows, [*COLUMNS, "treatment"]) == listed(BLADDER, [*COLUMNS, "treatment"])


def test_every_untidy_record_is_accounted_for():
    events = [("a", 30, 1), ("a", 30, 1), ("a", 30, 2), ("a", 100, 1), ("a", 101, 1)]
    events += [("b", 10, 1), ("b", None, 1), ("c", 5, 1)]
    with pytest.warns(sc.DataWarning, match="without a time.*repeat another"):
        rows = build(events, columns=["id", "time", "ward"])
    assert listed(rows) == [("a", 0, 30, 1, 0), ("a", 30, 100, 1, 1), ("b", 10, 80, 0, 0)]
    for line in (
        "kept 1 events kept 1 events at the time of death",
        "moved 1 events, into another at the same time",
        "1 events of no one",
        "1 events after the end",
        "1 events on or before entry",
    ):
        assert line in report(rows)


@settings(max_examples=25)
@given(st.sets(st.integers(-9, 110), max_size=12), st.integers(0, 20))
def test_a_washout_joins_each_record_to_the_one_before(times, washout):
    rows = build([("b", time) for time in times] + [("a", 1)], washout=washout)
    firsts = [t for t in sorted(times) if not any(t - washout <= other < t for other in times)]
    own = rows[rows.id == "b"]
    assert own.stop[own.event == 1].tolist() == [t for t in firsts if 10 < t <= 80]
    assert [*own.start, 80] == [10, *own.stop]


def test_without_a_washout_events_at_one_time_all_count():
    events = [("a", 30, 1), ("a", 30, 2), ("a", 100, 1), ("a", 100, 2)]
    rows = build(events, columns=["id", "time", "ward"], washout=None)
    with expected_warnings():
        assert sc.rates(RESPONSE, rows, id="id").events.tolist() == [4, 1]


def test_dates_are_joined_by_the_day_and_an_event_on_the_day_of_death_counts():
    people = PEOPLE.assign(entry="2020-01-01", end="2020-01-21")
    times = ["2020-01-01 09:00", "2020-01-11 00:00", "2020-01-11 18:00", "2020-01-21 15:00"]
    rows = build([("a", time) for time in times], people, birth="entry", unit=1)
    assert listed(rows)[:2] == [("a", 0, 10, 1, 0), ("a", 10, 20, 1, 1)]


def test_kinds_are_chosen_and_others_become_covariates():
    events = [("a", 20, "stay"), ("a", 40, "fall"), ("a", 60, "stay"), ("b", 5, "stay")]
    columns = ["id", "time", "event"]
    with pytest.raises(sc.DataError, match=r"several kinds.*recurring="):
        build(events, columns=columns)
    rows = build(events, columns=columns, recurring="stay", ever="fall", counts="stay")
    assert listed(rows, ["stop", "event", "death", "fall", "n_stay"]) == [
        (20, 1, 0, 0, 0),
        (40, 0, 0, 0, 1),
        (60, 1, 0, 1, 1),
        (100, 0, 1, 1, 2),
        (80, 0, 0, 0, 1),
    ]


def test_people_with_no_time_at_risk_are_left_out_unless_someone_dies_at_entry():
    with pytest.warns(sc.DataWarning, match="no time at risk"):
        assert listed(build([("a", 5)], PEOPLE.assign(end=[100, 10])))[-1][0] == "a"
    rows = build([], PEOPLE.assign(end=[0, 10]))
    assert listed(rows) == [("a", 0, 0, 0, 1), ("b", 10, 10, 0, 0)]


def test_split_rows_keep_the_event_and_the_death_for_their_last_piece():
    rows = build([("a", 100)])
    with pytest.raises(sc.DataError, match=r"event=\['event', 'death'\]"):
        sc.split_spells(rows, [50])
    pieces = sc.split_spells(rows, [50], event=["event", "death"])
    assert listed(pieces)[:2] == [("a", 0, 50, 0, 0), ("a", 50, 100, 1, 1)]


STAY = ["id", "time", "left"]
DATED = PEOPLE.assign(entry="2020-01-01", end="2020-03-01")


@pytest.mark.parametrize("as_dates", [str, pd.Timestamp, lambda text: pd.Timestamp(text).date()])
def test_dates_without_a_birth_count_from_entry(as_dates):
    people = DATED.assign(entry=DATED.entry.map(as_dates), end=DATED.end.map(as_dates))
    events = [("a", as_dates("2020-01-11"))]
    assert listed(build(events, people, unit=1))[:2] == [("a", 0, 10, 1, 0), ("a", 10, 60, 0, 1)]
    assert build(events, people).stop[0] == pytest.approx(10 / 365.25)


def test_dates_need_an_entry_and_a_form_that_is_not_in_doubt():
    with pytest.raises(sc.DataError, match="give entry="):
        sc.recurrent_from_tables(DATED, {"id": [], "time": []}, end="end", death="death")
    with pytest.raises(sc.DataError, match="day and month are not guessed"):
        build([("a", "2020-01-11")], DATED.assign(end="01/03/2020"))


def test_numbers_as_text_are_not_taken_for_dates():
    assert build([("a", 5)], PEOPLE.assign(end=["100.5", "80"])).stop.tolist() == [5, 100.5, 80]


@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.integers(-9, 110), st.integers(0, 30)), max_size=10, unique=True),
    st.integers(0, 5),
    st.sampled_from([(), "stay"]),
)
def test_an_admission_counts_if_no_earlier_stay_reaches_it(stays, washout, recurring):
    events = [("b", time, time + length, "stay") for time, length in stays]
    events = [("nobody", 0, 99, "stay"), ("a", 1, 99, "stay"), *events]
    if recurring:
        events.insert(0, ("b", 0, 99, "clinic"))
    options = {"discharge": "left", "washout": washout, "recurring": recurring}
    rows = build(events, columns=[*STAY, "event"], **options)
    firsts = {t for t, _ in stays if not any(s < t <= s + n + washout for s, n in stays)}
    own = rows[rows.id == "b"]
    assert own.stop[own.event == 1].tolist() == sorted(t for t in firsts if 10 < t <= 80)


def test_a_transfer_on_the_day_of_discharge_is_no_new_admission():
    first = ("a", "2020-01-11 09:00", "2020-01-15 08:00")
    events = [first, first, ("a", "2020-01-15 17:00", "2020-01-15"), ("a", "2020-01-17", None)]
    with pytest.warns(sc.DataWarning, match="repeat another"):
        rows = build(events, DATED, STAY, discharge="left", unit=1)
    assert rows.stop[rows.event == 1].tolist() == [10.375, 16]
    assert "moved 1 events up to the end of a stay" in report(rows)


def test_discharges_that_cannot_be_used_are_refused():
    with pytest.raises(sc.DataError, match=r"left is before time.*not its length"):
        build([("a", 20, 3)], columns=STAY, discharge="left")
    with pytest.raises(sc.DataError, match=r"left is missing.*in 1 row \(index 1\)"):
        build([("a", 30, None), ("a", 20, None)], columns=STAY, discharge="left")
    with pytest.raises(TypeError, match="washout=None"):
        build([("a", 20, 23)], columns=STAY, discharge="left", washout=None)


def test_a_response_of_three_columns_says_how_to_write_the_fourth():
    with pytest.raises(sc.DataError, match=r"status == 2.*write 0 for death"):
        sc.mean_events("Recurrent(start, stop, event) ~ 1", BLADDER, id="id")
    rates = sc.rates("Recurrent(start, stop, event, 0) ~ 1", BLADDER, id="id")
    assert rates.events.tolist() == [189, 0]


@pytest.mark.parametrize("method", [sc.mean_events, sc.rates, sc.RecurrentEvents.from_formula])
@pytest.mark.parametrize("rows", ["event + death > 0", "event + death > 0 or start == 0"])
def test_a_list_of_events_without_the_time_after_them_is_refused(method, rows):
    with pytest.raises(sc.DataError, match="time after their last event seems to be missing"):
        method(f"{RESPONSE} ~ treatment", BLADDER.query(rows), id="id")


def test_follow_up_may_end_at_an_event_by_design_or_by_death():
    events = BLADDER.query("event + death > 0")
    last = events.drop_duplicates("id", keep="last").query("death == 0")
    closed = pd.concat([events, last.assign(start=last.stop, event=0)], ignore_index=True)
    with pytest.warns(sc.DataWarning, match="no time at risk and no event"):
        assert sc.rates(RESPONSE, closed, id="id").events.tolist() == [189, 28]
    first = BLADDER.drop_duplicates("id")
    assert sc.rates(RESPONSE, first, id="id").events.iloc[0] == first.event.sum()
    all_die = BLADDER.assign(death=~BLADDER.id.duplicated(keep="last"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sc.mean_events(RESPONSE, all_die, id="id")
