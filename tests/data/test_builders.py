"""Registries' tables as they really come: identifiers, dates, units, and follow-up that ends."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import (
    LY,
    SPELL,
    Y,
    as_spells,
    assert_same_fit,
    cohort,
    constant_rates,
    fit,
    model,
    text,
)

import semicompreg as sc

PEOPLE = pd.DataFrame(
    {
        "id": [7, 8, 120],
        "born": ["1950-01-01", "1952-06-15", "1948-03-02"],
        "joined": "2000-01-01",
        "left": ["2010-01-01", "2008-01-01", "2012-01-01"],
        "died": [1, 0, 1],
    }
)
EVENTS = pd.DataFrame({"id": [7, 120], "time": ["2005-01-01", "2009-05-05"], "event": "ill"})
DATED = {"birth": "born", "entry": "joined", "end": "left", "death": "died"}
WINDOW = ("2000-01-01", "2015-12-31")


def to_spells(people=PEOPLE, events=EVENTS, **options):
    return sc.spells_from_tables(people, events, **DATED | {"states": "ill"} | options)


def to_surv3(people=PEOPLE, events=EVENTS, **options):
    return sc.surv3_from_tables(people, events, **DATED | {"illness": "ill"} | options)


def from_dates(people=PEOPLE, events=EVENTS, **options):
    wide = people.assign(ill=people.id.map(events.set_index("id").time))
    wide["dead"] = wide.left.where(wide.died == 1)
    dates = {"ill": "ill", "dead": "dead"}
    return sc.spells_from_dates(wide, "born", dates, WINDOW, exit="left", id="id", **options)


def times_of(made):
    return made.filter(["start", "stop", "L", "Y1", "d1", "Y2", "d2"]).to_numpy()


# Identifiers


@pytest.mark.parametrize("build", [to_spells, to_surv3])
@pytest.mark.parametrize("ids", [[7, "120"], ["7", " 120"], [7.0, 120.0], [7.0, "120"]])
def test_an_id_matches_as_a_number_or_as_text(build, ids):
    events = EVENTS.assign(id=pd.Series(ids, dtype=object))
    for people in (PEOPLE, PEOPLE.astype({"id": str}), PEOPLE.astype({"id": "category"})):
        np.testing.assert_array_equal(times_of(build(people, events)), times_of(build()))


@pytest.mark.parametrize("build", [to_spells, to_surv3])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(["007", "008", "120"], [7, 120]), ([7, 8, 120], ["7.0", "120"]), (list("ABC"), ["a", "C"])],
)
def test_an_id_that_nearly_matches_is_refused(build, ours, theirs):
    with pytest.raises(
        sc.DataError, match=r"only in zeros, separators or case.* in 1 row \(index 0\)"
    ):
        build(PEOPLE.assign(id=ours), EVENTS.assign(id=theirs))


@pytest.mark.parametrize("build", [to_spells, to_surv3, from_dates])
@pytest.mark.parametrize(
    ("ids", "message"),
    [([7, "7", 120], "is repeated"), (["7", "07", "120"], "both '7'"), ([7, None, 120], "missing")],
)
def test_people_need_one_id_each(build, ids, message):
    with pytest.raises(sc.DataError, match=message):
        build(PEOPLE.assign(id=ids))


def test_models_match_ids_in_the_same_way():
    data = cohort(150).assign(id=range(150))
    doses = pd.DataFrame({"id": data.id, "time": 0, "dose": data.x})
    stacked = pd.concat([doses[:50], doses[50:].astype({"id": str})])
    options = {"id": "id", "frailty": None}
    assert_same_fit(*(fit(data, "dose", time_varying=t, **options) for t in (stacked, doses)))
    with pytest.raises(sc.DataError, match=r"id of time_varying differs.* in 100 rows"):
        model(data.assign(id=data.id.map("{:03}".format)), "dose", time_varying=doses, **options)
    spells = as_spells(data.drop(columns="id"))
    padded = spells.id.map("{:03}".format).where(spells.from_state == "ill", spells.id.map(str))
    with pytest.raises(sc.DataError, match="id has both"):
        constant_rates(f"{SPELL} ~ 1", spells.assign(id=padded), id="id")


def test_a_frailty_needs_to_know_whose_spells_are_whose():
    with pytest.raises(ValueError, match=r"frailty= needs id=.*'ill'"):
        constant_rates(f"{SPELL} ~ x", as_spells(cohort(50)), frailty="gamma")
    assert constant_rates("Surv(Y2, d2) ~ x", cohort(50), frailty="gamma").nobs == 50


def test_a_repeated_row_is_counted_once_unless_something_tells_it_apart():
    twice = pd.concat([EVENTS, EVENTS.astype({"id": str})], ignore_index=True)
    with pytest.warns(sc.DataWarning, match=r"ill in rows that repeat another.*\(2\)"):
        assert to_spells(events=twice, counts="ill").n_ill.max() == 1
    assert to_spells(events=twice.assign(visit=range(4)), counts="ill").n_ill.max() == 2
    np.testing.assert_array_equal(times_of(to_spells(events=twice)), times_of(to_spells()))


@pytest.mark.parametrize("build", [to_spells, to_surv3, from_dates])
def test_a_table_without_people_is_refused(build):
    with pytest.raises(sc.DataError, match="no rows"):
        build(PEOPLE[:0])


def test_a_kind_that_may_be_a_slip_is_not_passed_over():
    many = pd.concat([EVENTS] * 20, ignore_index=True)
    with pytest.raises(sc.DataError, match=r"'\*ill\*', which looks like 'ill'"):
        to_spells(events=many.assign(event=["*ill*", *many.event[1:]]))
    with pytest.warns(sc.DataWarning, match=r"'ill \(see notes\)', which is not 'ill' \(1\)"):
        to_spells(events=many.assign(event=["ill (see notes)", *many.event[1:]]))
    common = to_spells(events=many.assign(event=["ill", "mentally ill"] * 20))
    assert "20  events of other kinds" in common.attrs["report"]


# Dates


def admissions(admitted, discharged, sepsis):
    people = pd.DataFrame({"id": 1, "born": admitted, "left": discharged, "died": 1})
    events = pd.DataFrame({"id": 1, "time": sepsis, "event": "ill"})
    return to_surv3(people, events, entry="born", unit=1 / 24)[["Y1", "Y2"]].to_numpy()[0]


def test_hours_are_those_that_passed_whatever_the_zone():
    """The clocks in Berlin went forward in the night of 28 March 2021."""
    berlin = pd.to_datetime(["2021-03-27 20:00", "2021-03-28 20:00"]).tz_localize("Europe/Berlin")
    sepsis = pd.to_datetime(["2021-03-28 06:00"], utc=True)
    np.testing.assert_allclose(admissions(berlin[:1], berlin[1:], sepsis), [11, 23])
    as_text = ["2021-03-27T20:00+01:00"], ["2021-03-28T20:00+02:00"], ["2021-03-28T01:00-05:00"]
    np.testing.assert_allclose(admissions(*as_text), [11, 23])
    with pytest.raises(sc.DataError, match="without a time zone"):
        admissions(berlin[:1], berlin[1:], sepsis.tz_localize(None))
    with pytest.raises(sc.DataError, match="without a time zone"):
        admissions(berlin[:1].tz_localize(None), berlin[1:].tz_localize(None), sepsis)


def test_text_in_several_zones_is_ordered_by_its_instants():
    def build(ill, dead, **columns):
        people = pd.DataFrame({"born": "1940-01-01", "ill": [ill], "dead": dead, **columns})
        dates = {"ill": "ill", "dead": "dead"}
        options = {name: name for name in columns}
        return sc.spells_from_dates(people, "born", dates, ("2004-01-01", "2013-12-31"), **options)

    spells = build("2010-05-06T01:00+02:00", "2010-05-05T21:00-04:00")
    assert spells.to_state.tolist() == ["ill", "dead"]
    np.testing.assert_allclose((spells.stop - spells.start)[1] * 365.25 * 24, 2, rtol=1e-6)
    before_exit = build(None, "2010-05-06T01:00+02:00", exit="2010-05-05T21:00-04:00")
    assert before_exit.to_state.tolist() == ["dead"]
    # Summer time and winter time are one place's calendar, whichever comes first.
    one_place = build("2013-12-31T23:30-05:00", None, entry="2010-07-01T09:00-04:00")
    assert one_place.to_state[0] == "ill"


@pytest.mark.parametrize("build", [to_spells, to_surv3, from_dates])
@pytest.mark.parametrize(
    ("day", "message"),
    [
        ("2005", "without its day"),
        ("2005-03", "without its day"),
        ("2005-00-00", "is not a date"),
        ("9999-12-31", "placeholder"),
        ("2099-12-31", "placeholder"),
        ("1900-01-01", "placeholder"),
        ("0001-01-01", "placeholder"),
        ("1940-05-05", "before (the person's birth|born)"),
    ],
)
def test_partial_and_placeholder_dates_are_refused(build, day, message):
    with pytest.raises(sc.DataError, match=rf"{message}.* in 1 row \(index 0\)"):
        build(events=EVENTS.assign(time=[day, "2009-05-05"]))


def test_an_open_end_is_refused_unless_a_window_closes_it():
    for day in ("9999-12-31", "2200-01-01"):
        people = PEOPLE.assign(left=PEOPLE.left.mask(PEOPLE.died == 0, day))
        with pytest.raises(sc.DataError, match=r"left .*placeholder"):
            to_spells(people)
        last = from_dates(people).query("id == 8").stop.item()
        assert last == (pd.Timestamp(WINDOW[1]) - pd.Timestamp("1952-06-15")).days / 365.25


def test_real_dates_that_look_like_placeholders_are_kept():
    old = PEOPLE.assign(born=["1900-01-01", "1900-03-01", "1901-01-01"])
    assert to_surv3(old).L[0] == pytest.approx(100, abs=0.01)
    history = EVENTS.assign(time=["1995-01-01", "2009-05-05"])
    assert to_spells(events=history, birth="joined").from_state[0] == "ill"


# Time differences


def days(values):
    return pd.to_timedelta(values, unit="D")


def test_time_differences_are_days_in_a_registry():
    people = pd.DataFrame({"id": [1], "age": days([50 * 365.25]), "end": days([1461]), "died": 1})
    blood = pd.DataFrame({"id": 1, "time": days([0]), "hb": 12.0})
    options = {"end": "end", "death": "died", "age": "age", "unit": 365.25}
    spells = sc.spells_from_tables(people, None, blood, expiry=days(730.5), **options)
    np.testing.assert_allclose(spells[["start", "stop"]], [[50, 52], [52, 54]])
    in_years, options["unit"] = people.assign(end=4.0), 1
    with pytest.raises(sc.DataError, match="age is a time difference"):
        sc.spells_from_tables(in_years, **options)
    with pytest.raises(sc.DataError, match="unknown unit"):
        sc.spells_from_tables(in_years.assign(age=50), None, blood.assign(time=days(9)), **options)
    with pytest.raises(sc.DataError, match="unknown unit"):
        sc.spells_from_wide(in_years.assign(ill=days([2])), {"ill": "ill"}, end="end", id="id")


def test_cuts_may_be_time_differences_only_if_the_spells_are():
    spells = pd.DataFrame({"start": days([0]), "stop": days([100]), "to_state": "dead"})
    pieces = sc.split_spells(spells, days([30, 60]), origin=days(10))
    assert pieces.stop.tolist() == [40, 70, 100]
    with pytest.raises(TypeError, match="cuts holds time differences"):
        sc.split_spells(spells.assign(start=0, stop=100), days([30, 60]))
    with pytest.raises(sc.DataError, match="cuts has dates"):
        sc.split_spells(spells, pd.to_datetime(["2020-01-01"]))


def test_a_long_table_in_days_needs_a_response_in_days():
    data = cohort(50).assign(id=range(50))
    doses = pd.DataFrame({"id": data.id, "time": days(0), "dose": data.x})
    with pytest.raises(sc.DataError, match="time of time_varying holds time differences"):
        model(data, "dose", id="id", time_varying=doses)
    spells = as_spells(data.drop(columns="id"))
    with pytest.raises(sc.DataError, match="entered holds time differences"):
        constant_rates(f"{SPELL} ~ 1", spells, id="id", entered=days(spells.entered))


def test_the_time_of_a_long_table_is_given_by_name():
    data = cohort(50).assign(id=range(50))
    doses = pd.DataFrame({"id": data.id, "time": 0, "dose": data.x})
    with pytest.raises(TypeError, match="time= must be the name of a column"):
        model(data, "dose", id="id", time_varying=doses, time=doses.time)


def test_a_time_in_single_precision_is_the_decimal_that_it_stands_for():
    rows = pd.DataFrame({"start": 0, "stop": np.float32([0.3, 0.7]), "died": [1, 0]})
    assert sc.aalen_johansen("Surv(stop, died)", rows, times=0.3).predicted.event.item() == 0.5
    assert sc.split_spells(rows, np.array(0.3), event="died").stop.tolist() == [0.3, 0.3, 0.7]


# Follow-up for the illness that ends early

WIDE = {"times": {"ill": "Y1", "dead": "Y2"}, "status": {"ill": "d1", "dead": "d2"}}


def test_wide_data_do_not_count_unobserved_time_as_healthy():
    data = pd.DataFrame({"Y1": [2, 3, 6.0], "d1": [0, 1, 0], "Y2": [5, 4, 6.0], "d2": 1})
    with pytest.raises(sc.DataError, match=r"'ill' ends .* 1 row \(index 0\).*unobserved="):
        sc.spells_from_wide(data, **WIDE)
    censored = sc.spells_from_wide(data, **WIDE, unobserved="censor")
    assert censored.stop.tolist() == [2, 3, 4, 6]
    assert censored.to_state.isna().tolist() == [True, False, False, False]
    assert "1  dead after follow-up for another state" in censored.attrs["report"]
    assert sc.spells_from_wide(data, **WIDE, unobserved="no event").stop.tolist() == [5, 3, 4, 6]


def test_follow_up_may_end_for_a_state_that_can_no_longer_be_reached():
    data = pd.DataFrame({"mild": [2.0], "seen": 0, "severe": 2.0, "dead": 9.0})
    times = {"mild": "mild", "severe": "severe", "dead": "dead"}
    assert sc.spells_from_wide(data, times, {"mild": "seen"}, end="dead").stop.tolist() == [2, 9]


def test_every_builder_ends_the_known_time_where_the_records_end():
    """The first is ill on the last day of the records, and the third only after they end."""
    people = PEOPLE.assign(covered=["2005-01-01", None, "2006-01-01"])
    covered = (pd.Timestamp("2006-01-01") - pd.Timestamp("1948-03-02")).days / 365.25
    for build in (to_spells, from_dates):
        spells = build(people, followed_until={"ill": "covered"})
        np.testing.assert_allclose(spells.stop, [*build().stop[:3], covered])
        assert spells.to_state.isna().tolist() == [False, False, True, True]
    expected = to_surv3()
    expected.loc[2, ["Y1", "d1"]] = [covered, 0]
    found = to_surv3(people, followed_until="covered")
    np.testing.assert_allclose(times_of(found), times_of(expected))


def test_no_illness_until_after_the_exit_is_none_until_the_exit():
    data = cohort(150, late=False)
    later = fit(data.assign(Y1=data.Y1 + 3.0 * (data.d1 == 0)), "x", Y, frailty=None)
    assert_same_fit(later, fit(data, "x", Y, frailty=None))
    assert f"Y1 is later than Y2 in {(data.d1 == 0).sum()} rows" in text(later)
    with pytest.raises(sc.DataError, match="Illness cannot follow the exit"):
        model(data.assign(Y1=data.Y1 * 365), "x", LY)


# Limits

CAPPED = """
import resource
import numpy as np, pandas as pd, semicompreg as sc

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))
spells = pd.DataFrame({"start": 0.0, "stop": np.full(5000, 1e6), "to_state": "dead"})
wide = spells.join(pd.DataFrame(np.ones((5000, 100))).add_prefix("x"))
many = {f"state {k}": "stop" for k in range(20_000)}
for call in (
    lambda: sc.split_spells(spells, np.arange(1, 10**6)),
    lambda: sc.split_spells(spells, range(1, 10**10)),
    lambda: sc.split_spells(spells, np.arange(1, 10_000)),
    lambda: sc.split_spells(wide, np.arange(1, 1000)),
    lambda: sc.spells_from_wide(spells, many, end="stop"),
):
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The cap on memory is that of Linux.")
@pytest.mark.slow
def test_too_many_cuts_rows_or_states_are_refused_before_they_take_memory():
    errors = subprocess.check_output([sys.executable, "-c", CAPPED], text=True).splitlines()
    expected = ["999,999 cuts", "9,999,999,999 cuts", "49,995,000 rows", "104 columns", "states"]
    for error, words in zip(errors, expected, strict=True):
        assert words in error and "limit is" in error
