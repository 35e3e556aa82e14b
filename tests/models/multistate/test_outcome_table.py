"""The table of courses, against counts made with pandas and against ``IllnessDeath``."""

import numpy as np
import pandas as pd
import pytest

import semicompreg as sc

SPELL = "Spell(start, stop, from_state, to_state)"
ONE_WAY = [("healthy", "ill"), ("healthy", "dead"), ("ill", "dead")]


def spells_of(moves, n=300, follow_up=4, **options):
    truth = {f"{a}_to_{b}.log_rate": -3.0 if b == "dead" else -1.0 for a, b in moves}
    spells = sc.simulate_multistate(n, truth, moves, follow_up=follow_up, rng=1, **options)
    return spells.assign(g=spells.id % 3, copies=1 + spells.id % 4)


def fit(spells, right="1", **options):
    options = {"id": "id", "baseline": "exponential", "clock": "markov", **options}
    return sc.MultiState.from_formula(f"{SPELL} ~ {right}", spells, **options).fit()


def subjects_of(spells):
    by_subject = spells.sort_values("start").groupby("id")
    course = [
        " to ".join([rows.from_state.iloc[0], *rows.to_state.dropna()]) for _, rows in by_subject
    ]
    return by_subject[["g", "copies"]].first().assign(course=course)


def test_the_counts_are_those_of_pandas_with_late_entry_split_rows_and_frequencies():
    spells = spells_of(ONE_WAY, entry=1.0, changes=[2.0]).sample(frac=1, random_state=0)
    table = fit(spells, freq_weights="copies").outcome_table("g")
    people = subjects_of(spells)
    expected = pd.crosstab(people.g, people.course, people.copies, aggfunc="sum").fillna(0)
    counts = table.xs("n", axis=1, level=1)
    assert set(counts) == {"total", *expected} and "ill to dead" in counts
    np.testing.assert_array_equal(counts.loc["g"][expected.columns], expected)
    np.testing.assert_array_equal(counts.iloc[0][expected.columns], expected.sum())


def test_it_is_the_table_of_illness_and_death_on_the_same_cohort():
    spells = spells_of(ONE_WAY)
    first, last = (spells.drop_duplicates("id", keep=end) for end in ("first", "last"))
    wide = first.assign(
        ill=first.to_state.isin(["ill"]),
        end=last.stop.to_numpy(),
        died=last.to_state.isin(["dead"]).to_numpy(),
    )
    model = sc.IllnessDeath.from_formula(
        "Surv3(stop, ill, end, died) ~ g",
        wide,
        baseline="exponential",
        frailty=None,
        weights="copies",
    )
    expected = model.fit().outcome_table(ages=True)
    table = fit(spells, "g", weights="copies").outcome_table(ages=True)
    same = {
        "total": "total",
        "healthy": "censored",
        "healthy to ill": "alive_with_illness",
        "healthy to ill to dead": "dead_after_illness",
        "healthy to dead": "dead_without_illness",
    }
    assert set(table.columns.unique(0)) == set(same)
    for course, outcome in same.items():
        pd.testing.assert_frame_equal(table[course], expected[outcome])


def test_rare_and_long_courses_are_counted_together():
    moves = [*ONE_WAY, ("ill", "healthy"), ("ill", "worse"), ("worse", "ill"), ("worse", "dead")]
    spells = spells_of(moves, n=500, follow_up=10)
    counts = fit(spells).outcome_table().xs("n", axis=1, level=1).iloc[0]
    expected = subjects_of(spells).course.value_counts()
    short = expected[expected.index.str.count(" to ") < 6]
    assert len(expected) > len(short) > 12
    assert len(counts) == 14 and counts.index[-1] == "other courses"
    shown = counts.iloc[1:-1]
    np.testing.assert_array_equal(shown, expected[shown.index])
    assert shown.min() == short.iloc[11]
    assert counts.iloc[1:].sum() == counts["total"] == 500


@pytest.mark.parametrize(
    ("labels", "column"),
    [
        ({"healthy": 0, "ill": 1, "dead": 2}, "0 to 1 to 2"),
        ({"ill": "mild to severe"}, "healthy to mild to severe to dead"),
        ({"healthy": "total"}, "'total' to 'ill' to 'dead'"),
        ({"dead": "ill to ill to dead"}, "healthy to ill to ill to ill to dead"),
    ],
)
def test_labels_are_kept_whole(labels, column):
    spells = spells_of(ONE_WAY)
    expected = (subjects_of(spells).course == "healthy to ill to dead").sum()
    for name in ("from_state", "to_state"):
        spells[name] = spells[name].astype(object).map(lambda state: labels.get(state, state))
    table = fit(spells).outcome_table()
    assert table.shape == (1, 10) and table[column, "n"].iloc[0] == expected


def test_a_variable_that_changes_makes_no_groups():
    spells = spells_of(ONE_WAY, changes=[2.0])
    result = fit(spells.assign(late=1 * (spells.start >= 2)), "g + late")
    assert list(result.outcome_table().index.unique("variable")) == ["All", "g"]
    with pytest.raises(sc.DataError, match="late"):
        result.outcome_table("late")


def test_visits_and_counts_are_refused():
    visits = spells_of(ONE_WAY, visits=1.0, exact="dead")
    options = {"id": "id", "transitions": ONE_WAY, "exact": "dead", "baseline": "exponential"}
    panel = sc.MultiState.from_formula("Panel(time, state) ~ 1", visits, **options).fit()
    with pytest.raises(ValueError, match=r"outcome_table.* does not go with Panel"):
        panel.outcome_table()
    counts = pd.DataFrame({"from_state": ["a"], "to_state": "b", "events": 5, "exposure": 9.0})
    with pytest.raises(ValueError, match="from_counts"):
        sc.MultiState.from_counts(counts).fit().outcome_table()
