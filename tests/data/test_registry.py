"""From people and long tables to spells."""

import numpy as np
import pandas as pd
import pytest
from helpers import SPELL, as_spells, cohort, constant_rates, expected_warnings
from hypothesis import given, settings
from hypothesis import strategies as st

import semicompreg as sc

PEOPLE = pd.DataFrame(
    {"id": ["a", "b", "c"], "end": [100, 80, 60], "cause": ["cancer", "alive", "heart"]}
)
EVENTS = pd.DataFrame(
    [("a", 30, "ill"), ("a", 50, "ill"), ("b", -5, "ill"), ("b", 20, "fall"), ("b", 40, "fall")],
    columns=["id", "time", "event"],
)
BLOOD = pd.DataFrame({"id": ["a", "a", "c"], "time": [-10, 60, 10], "hb": [13.0, 11.0, None]})


def test_the_nafld_spells_are_those_of_tmerge():
    """Totals of survival::tmerge's rows, with tdc, cumtdc and event."""
    spells = sc.spells_from_tables(
        *sc.datasets.load_nafld(),
        time="days",
        end="futime",
        death="status",
        states="diabetes",
        ever=["nafld", "htn"],
        counts="MI",
    )
    days = spells.stop - spells.start
    assert (len(spells), days.sum(), spells.start.sum()) == (21_394, 42_303_629, 5_710_997)
    assert (days @ spells[["nafld", "htn", "n_MI"]]).tolist() == [9_152_389, 15_259_358, 2_334_944]
    assert days[spells.from_state == "diabetes"].sum() == 7_143_010
    assert spells.to_state.value_counts()[["diabetes", "dead"]].tolist() == [1058, 1364]


def test_a_small_registry_by_hand():
    options = {"end": "end", "death": "cause", "states": "ill", "counts": "fall"}
    spells = sc.spells_from_tables(PEOPLE, EVENTS, BLOOD, lag={"hb": 5}, expiry=45, **options)
    rows = spells[["id", "start", "stop", "from_state", "to_state", "n_fall", "hb"]]
    assert rows.astype(object).where(rows.notna(), None).to_numpy().tolist() == [
        ["a", 0, 30, "healthy", "ill", 0, 13],
        ["a", 30, 40, "ill", None, 0, 13],
        ["a", 40, 65, "ill", None, 0, None],
        ["a", 65, 100, "ill", "cancer", 0, 11],
        ["b", 0, 20, "ill", None, 0, None],
        ["b", 20, 40, "ill", None, 1, None],
        ["b", 40, 80, "ill", None, 2, None],
        ["c", 0, 60, "healthy", "heart", 0, None],
    ]
    assert spells.entered.tolist() == [0, 30, 30, 30, -5, -5, -5, 0]
    report = " ".join(spells.attrs["report"].split())
    for line in ("moved 1 ill by entry", "ignored 1 ill after a person's first", "1 hb without"):
        assert line in report


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.integers(0, 3), st.integers(1, 8))
@pytest.mark.slow
def test_every_day_has_the_values_that_a_plain_search_finds(seed, lag, expiry):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(4), "entry": rng.integers(0, 4, 4), "dead": [0, 1, 1, 0]})
    people["end"] = people.entry + rng.integers(1, 12, 4)
    events = pd.DataFrame({"id": rng.integers(4, size=12), "time": rng.integers(-3, 16, 12)})
    events = events.assign(event=["ill", "fall", "fall"] * 4).drop_duplicates()
    tests = pd.DataFrame({"id": rng.integers(4, size=12), "time": rng.integers(-3, 16, 12)})
    tests = tests.drop_duplicates().assign(value=lambda own: rng.normal(size=len(own)))
    options = {"entry": "entry", "end": "end", "death": "dead", "lag": lag, "expiry": expiry}
    spells = sc.spells_from_tables(people, events, tests, states="ill", counts="fall", **options)
    for person in people.itertuples():
        own, seen = (table[table.id == person.id].sort_values("time") for table in (events, tests))
        for now in np.arange(person.entry, person.end) + 0.5:
            (row,) = spells.query("id == @person.id and start < @now < stop").itertuples()
            ill = (own.time[own.event == "ill"] < now).any()
            assert row.from_state == ("ill" if ill else "healthy")
            assert row.n_fall == (own.time[own.event == "fall"] + lag < now).sum()
            valid = seen.value[(seen.time + lag < now) & (now < seen.time + lag + expiry)]
            np.testing.assert_equal(row.value, valid.iloc[-1] if len(valid) else np.nan)
    assert (spells.to_state == "dead").sum() == 2


def test_dates_and_ages_give_the_same_histories():
    first, born = pd.Timestamp("2010-01-01"), pd.Timestamp("1950-01-01")
    people = PEOPLE.assign(age=(first - born).days / 365.25, born=born, joined="2010-01-01")
    people["left"] = first + pd.to_timedelta(people.end, "D")
    dated = EVENTS.assign(time=first + pd.to_timedelta(EVENTS.time, "D"))
    ages, dates = (
        {"end": "end", "age": "age", "unit": 365.25},
        {"birth": "born", "entry": "joined", "end": "left"},
    )
    one, other = (
        sc.spells_from_tables(people, events, death="cause", states="ill", **options)
        for events, options in [(EVENTS, ages), (dated, dates)]
    )
    pd.testing.assert_frame_equal(one, other)
    wide = sc.surv3_from_tables(
        people, dated, illness="ill", death="cause", censored="alive", **dates
    )
    np.testing.assert_allclose(365.25 * (wide.Y1 - wide.L), [30, -5, 60])
    assert wide[["d1", "d2"]].to_numpy().tolist() == [[1, 1], [1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": "il"}, "Did you mean 'ill'"),
        ({"age": "end"}, "give unit="),
        ({"expiry": 5}, "no covariate"),
        ({"measurements": pd.concat([BLOOD, BLOOD.assign(hb=1.0)])}, "different values"),
        ({"people": PEOPLE.assign(cause=[1.5, None, 60.5])}, "belongs in end="),
        ({"events": EVENTS.assign(id=1)}, "the same identifiers"),
        ({"people": PEOPLE.assign(cause=[1, 2, 2])}, "no code such as 0"),
        ({"people": PEOPLE.assign(cause=[1, None, 0])}, "cause is missing"),
        ({"events": EVENTS.assign(time=pd.Timestamp("2010-01-01"))}, "give birth="),
    ],
)
def test_bad_tables(changes, message):
    given = {"people": PEOPLE, "events": EVENTS, "end": "end", "death": "cause", "states": "ill"}
    with pytest.raises((ValueError, TypeError), match=message):
        sc.spells_from_tables(**given | changes)


def test_wide_data_lose_no_event_in_silence_and_end_at_a_death():
    data = pd.DataFrame(
        {"mild": [5.0, 1], "severe": [2.0, None], "dead": [None, 3.0], "late": [None, 4.0]}
    )
    with pytest.warns(sc.DataWarning, match="mild in a state from which.*late at or after"):
        spells = sc.spells_from_wide(data, {name: name for name in data}, end=[9, 9])
    assert spells.from_state.tolist() == ["healthy", "severe", "healthy", "mild"]


@pytest.mark.parametrize("origin", [0.0, "entered"])
def test_split_spells_have_the_exposure_of_each_band(origin):
    spells = as_spells(cohort(200))
    pieces = sc.split_spells(spells, [2, 5], origin=origin)
    options = {"id": "id", "baseline": sc.Piecewise([2, 5])}
    options["clock"] = "semi-markov" if origin else "markov"
    whole, split = (
        constant_rates(f"{SPELL} ~ 1", own, **options).fit() for own in (spells, pieces)
    )
    assert split.llf == pytest.approx(whole.llf)
    ill = pieces.query("from_state == 'ill'")
    exposure = (ill.stop - ill.start).groupby(ill.band, observed=False).sum()
    np.testing.assert_allclose(exposure, whole.intensities().exposure["ill_to_dead"])


def test_split_rows_of_surv_keep_their_codes():
    rows = pd.DataFrame({"start": [0.0, 2], "stop": [3.0, 3], "died": [1, 1]})
    assert sc.split_spells(rows, 2, event="died").died.tolist() == [0, 1, 1]
    assert sc.split_spells(rows, 2, to_state="died").died.isna().tolist() == [True, False, False]
    waiting = sc.datasets.load_transplant().query("futime > 0").assign(start=0)
    waiting = waiting.assign(id=waiting.index)
    pieces = sc.split_spells(waiting, [30, 200], stop="futime", event="event")
    whole, split = (
        sc.aalen_johansen("Surv(start, futime, event)", own, id="id", times=365)
        for own in (waiting, pieces)
    )
    pd.testing.assert_frame_equal(whole.summary_frame(), split.summary_frame())


def test_weights_that_change_are_those_of_clustered_rows():
    pieces = sc.split_spells(as_spells(cohort(200)), [2, 5])
    pieces["w"] = np.random.default_rng(0).uniform(0.5, 2, len(pieces))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "id", "use_correction": False}}
    for baseline in ("cox", "exponential"):
        options = {"weights": "w", "baseline": baseline}
        found = constant_rates(f"{SPELL} ~ z", pieces, id="id", **options).fit()
        with expected_warnings():
            rows = constant_rates(f"{SPELL} ~ z", pieces, **options).fit(**clustered)
        np.testing.assert_allclose(found.params, rows.params, rtol=1e-6)
        np.testing.assert_allclose([found.bse, found.bsejhj], [rows.bse] * 2, rtol=1e-6)
        np.testing.assert_allclose(
            *(own.get_prediction({"z": 1}, 4, start=1).se for own in (found, rows)), 1e-6
        )
    assert found.nobs == len(found.predict(times=4)) == 200
    assert found.bootstrap(3, rng=0).draws.notna().all(axis=None)
    with pytest.raises(ValueError, match="weights change"):
        found.simulate()
    with pytest.raises(sc.DataError, match="whole subjects"):
        found.model.fit(cov_type="cluster", cov_kwds={"groups": "band"})
    with pytest.raises(sc.DataError, match="if there is a frailty"):
        constant_rates(f"{SPELL} ~ z", pieces, id="id", weights="w", frailty="gamma")


def test_a_diagnosis_spelt_another_way_is_not_lost_in_silence():
    events = EVENTS.assign(event=["Ill.", *EVENTS.event[1:]])
    with pytest.raises(sc.DataError, match=r"'Ill\.', which looks like 'ill'"):
        sc.spells_from_tables(PEOPLE, events, end="end", death="cause", states="ill")
    with pytest.raises(sc.DataError, match="one name"):
        sc.spells_from_tables(
            PEOPLE.assign(cause=["Heart", "alive", "heart"]), end="end", death="cause"
        )


def test_a_diagnosis_with_a_time_of_day_belongs_to_the_day_of_entry_or_of_the_end():
    people = pd.DataFrame({"id": [1, 2], "born": "1950-01-01", "in": "2000-01-01", "dead": 1})
    people["out"] = "2005-01-01"
    days = pd.DataFrame({"id": [1, 2], "time": ["2000-01-01", "2005-01-01"], "event": "ill"})
    options = {"birth": "born", "entry": "in", "end": "out", "death": "dead"}
    for build, kind in [(sc.surv3_from_tables, "illness"), (sc.spells_from_tables, "states")]:
        plain, timed = (
            build(people, events, **options, **{kind: "ill"})
            for events in (days, days.assign(time=days.time + " 09:30"))
        )
        pd.testing.assert_frame_equal(plain, timed)


def test_the_living_are_not_counted_as_dead_in_silence():
    def build(cause):
        people = PEOPLE.assign(cause=cause)
        return sc.surv3_from_tables(people, EVENTS, illness="fall", death="cause", end="end")

    assert build(["Y", "N", "Y"]).d2.tolist() == build(["T", "F", "T"]).d2.tolist() == [1, 0, 1]
    with pytest.raises(sc.DataError, match="cause is missing"):
        build(["Y", "N", None])
    with pytest.raises(sc.DataError, match="'moved' in 1 row, beside a word for death"):
        build(["dead", "alive", "moved"])


def test_a_measurement_is_carried_past_a_blank():
    blood = {"id": ["a"] * 4, "time": [0, 30, 50, 70], "hb": ["13.5", ".", " ", "NA"]}
    options = {"end": "end", "death": "cause", "causes": "cancer"}
    spells = sc.spells_from_tables(PEOPLE[:1], None, blood, **options)
    assert spells.hb.tolist() == ["13.5"]
