"""Slips in the tables that would cost many events, and ordinary tables that look like them."""

import numpy as np
import pandas as pd
import pytest
from helpers import constant_rates

import semicompreg as sc


@pytest.fixture
def people():
    """Times are in days, and ``onset`` is missing for those who were never ill."""
    rng = np.random.default_rng(4)
    death, onset = np.ceil(rng.exponential([[1500], [2500]], (2, 600))) + 1
    end = np.minimum(death, 3000)
    onset = np.where(onset < end, onset, np.nan)
    return pd.DataFrame(
        {"id": np.arange(800, 1400), "end": end, "died": end < 3000, "onset": onset}
    )


def events_of(people):
    ill = people.dropna(subset="onset")
    return pd.DataFrame({"id": ill.id, "time": ill.onset, "event": "ill"})


def from_tables(people, events=None, **options):
    events = events_of(people) if events is None else events
    return sc.spells_from_tables(people, events, end="end", death="died", states="ill", **options)


def as_date(days):
    return pd.Timestamp("2000-01-01") + pd.to_timedelta(days, "D")


def from_dates(people, onset=None, **options):
    dated = people.assign(
        born=pd.Timestamp("1940-01-01"),
        onset=as_date(people.onset) if onset is None else onset,
        death=as_date(people.end).where(people.died),
        scan=as_date(people.get("scan", people.end)),
    )
    dates, window = {"ill": "onset", "dead": "death"}, (as_date(0), as_date(3000))
    return sc.spells_from_dates(dated, "born", dates, window, id="id", **options)


def from_wide(people):
    wide = people.assign(seen=people.onset.notna(), onset=people.onset.fillna(people.scan))
    columns = {"ill": "onset", "dead": "end"}, {"ill": "seen", "dead": "died"}
    return sc.spells_from_wide(wide, *columns, id="id", unobserved="censor")


@pytest.mark.parametrize("build", [from_tables, from_dates, from_wide])
def test_follow_up_may_end_at_random_but_not_just_before_death(people, build):
    options = {} if build is from_wide else {"followed_until": {"ill": "scan"}}
    with pytest.raises(sc.DataError, match="more shortly before it than by chance"):
        build(people.assign(scan=people.end - 1), **options)
    scan = np.minimum(np.random.default_rng(5).integers(1, 4000, len(people)), people.end)
    people = people.assign(scan=scan, onset=people.onset.where(people.onset <= scan))
    known = people.died & (people.onset.notna() | (scan == people.end))
    assert (build(people, **options).to_state == "dead").sum() == known.sum()


def test_ids_that_were_rounded_or_formatted_are_refused(people):
    events = events_of(people)
    with pytest.raises(sc.DataError, match=r"'1,\d+' does from '1\d+'"):
        from_tables(people, events.assign(id=events.id.map("{:,}".format)))
    rounded = (events.id + 2**24).astype("float32")
    with pytest.raises(sc.DataError, match="single precision"):
        from_tables(people.assign(id=people.id + 2**24), events.assign(id=rounded))


def test_the_records_of_other_people_are_ordinary(people):
    spells = from_tables(people[:30], events_of(people))
    assert (spells.to_state == "ill").sum() == people.onset[:30].count()


def test_losing_most_events_warns_and_nearly_all_is_refused(people):
    with pytest.raises(sc.DataError, match="differ in their unit"):
        from_tables(people.assign(end=people.end / 3652.5))
    with pytest.warns(sc.DataWarning, match="ill after the end of follow-up"):
        from_tables(people.assign(end=np.minimum(people.end, 200)))
    with pytest.warns(sc.DataWarning, match="ill after the end of follow-up for it"):
        from_tables(people.assign(scan=1200), followed_until={"ill": "scan"})
    with pytest.raises(sc.DataError, match="followed_until may be"):
        from_tables(people.assign(scan=people.onset - 1), followed_until={"ill": "scan"})


def test_times_are_compared_in_the_precision_of_the_coarser_column(people):
    people = people.assign(end=people.end / 365.25, scan=np.float32(people.end / 365.25))
    people["onset"] = people.end.where(people.onset.notna()).astype("float32")
    for spells in (from_tables(people), from_wide(people)):
        assert (spells.to_state == "ill").sum() == people.onset.count()


def test_day_zero_is_a_placeholder_only_if_it_is_heaped(people):
    onset = as_date(people.onset)
    with pytest.raises(sc.DataError, match="placeholder 1960-01-01"):
        from_dates(people, onset.fillna(pd.Timestamp("1960-01-01")))
    spells = from_dates(people, onset.mask(people.index == 0, pd.Timestamp("1960-01-01")))
    assert spells.from_state[0] == "ill"


def test_one_illness_is_followed_until_one_column(people):
    options = {"illness": "ill", "end": "end", "death": "died", "followed_until": {"ill": "end"}}
    with pytest.raises(TypeError, match="name of a column"):
        sc.surv3_from_tables(people, events_of(people), **options)


def test_a_response_does_not_mix_time_differences_with_numbers(people):
    people = people.assign(span=pd.to_timedelta(people.end, "D"), age=0.5, zero=0, empty=np.nan)
    with pytest.raises(sc.DataError, match="span holds time differences, but age does not"):
        sc.aalen_johansen("Surv(age, span, died)", people)
    with pytest.raises(sc.DataError, match="but onset does not"):
        sc.Surv3(people.onset, people.onset.notna(), people.span, people.died)
    sc.Surv3(people["empty"], 0, people.span, people.died)
    expected = sc.aalen_johansen("Surv(end, died)", people, times=900).predicted
    for entry in ("1", "zero"):
        found = sc.aalen_johansen(f"Surv({entry}, span, died)", people, times=900).predicted
        np.testing.assert_allclose(found, expected)


def test_repeated_visits_are_called_that():
    visits = pd.DataFrame({"id": [1, 1, 1], "t": [0, 2, 2], "state": ["well", "dead", "dead"]})
    options = {"id": "id", "transitions": {"well": "dead"}, "exact": "dead"}
    with pytest.raises(sc.DataError, match=r"^Rows are repeated"):
        constant_rates("Panel(t, state) ~ 1", visits, **options)
