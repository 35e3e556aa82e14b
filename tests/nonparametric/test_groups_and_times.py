"""The ways to give the groups of an estimate without a model, and its default times."""

import numpy as np
import pandas as pd
import pytest
from helpers import Y, cohort, fit

import semicompreg as sc

DATA = cohort(200, late=False).set_axis(np.arange(200)[::-1] + 7)


@pytest.fixture(scope="module")
def result():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 50))
    return fit(data, "x", Y, frailty=None, subset=data.index > 10)


@pytest.mark.parametrize(
    "by",
    [DATA.g, DATA.g.sort_index(), DATA.g.to_numpy(), DATA.g.tolist(), DATA[["g"]], [DATA.g]],
    ids=["series", "reordered", "array", "list", "frame", "list of series"],
)
def test_groups_by_their_values(result, by):
    for method in (result.aalen_johansen, result.nelson_aalen, result.smoothed_hazards):
        np.testing.assert_array_equal(method(3, by=by).predicted, method(3, by="g").predicted)
    np.testing.assert_array_equal(result.outcome_table(by), result.outcome_table("g"))


def test_values_keep_their_name_and_are_not_taken_for_the_column_of_that_name(result):
    found = result.aalen_johansen(3, by=["z", DATA.x > 0, DATA.g.to_numpy()]).predicted
    assert found.index.names == ["z", "x", "group 3", "time"]
    assert len(found) == 12
    with pytest.raises(sc.DataError, match="by has 5 rows"):
        result.aalen_johansen(3, by=np.arange(5))


def test_a_group_may_change_for_hazards_but_not_for_risks():
    rng = np.random.default_rng(0)
    death, switch = rng.exponential(5, (2, 300))
    people = pd.DataFrame({"id": range(300), "start": 0.0, "stop": death, "d": 1, "treated": 0})
    moved = switch < death
    before = people.assign(stop=np.minimum(death, switch), d=1 - moved)
    rows = pd.concat([before, people.assign(start=switch, treated=1)[moved]], ignore_index=True)
    formula = "Surv(start, stop, d) ~ treated"

    at_death = [rows.treated[(rows.start < t) & (t <= rows.stop)].mean() for t in death]
    score, variance = moved.sum() - np.sum(at_death), np.dot(at_death, np.subtract(1, at_death))
    assert sc.logrank_test(formula, rows, id="id").statistic.item() == pytest.approx(
        score**2 / variance
    )
    with_id, without = (sc.nelson_aalen(formula, rows, times=4, id=name) for name in ("id", None))
    pd.testing.assert_frame_equal(with_id.predicted, without.predicted)
    for estimate in (sc.aalen_johansen, sc.gray_test):
        with pytest.raises(sc.DataError, match=f"treated .* varies in {moved.sum()} subjects"):
            estimate(formula, rows, id="id")


@pytest.mark.parametrize("estimate", [sc.aalen_johansen, sc.nelson_aalen])
def test_each_curve_runs_to_the_end_of_its_own_follow_up(estimate):
    arm = np.arange(100) % 2
    cured = np.arange(100) >= 60
    time = np.where(cured, 6 + 4 * arm, np.linspace(0.1, 3, 100))
    curves = estimate("Surv(time, event) ~ arm", {"time": time, "event": ~cured, "arm": arm})
    lines = curves.plot(curves.predicted.columns[0]).axes[0].lines
    assert [line.get_xdata()[np.isfinite(line.get_ydata())].max() for line in lines] == [6, 10]


@pytest.mark.parametrize("estimate", [sc.aalen_johansen, sc.nelson_aalen])
def test_a_curve_of_few_events_is_still_drawn_as_steps(estimate):
    curves = estimate("Surv(time, event)", {"time": [1, 2, 3, 8], "event": [1, 1, 0, 0]})
    line = curves.plot().axes[0].lines[0]
    assert (line.get_drawstyle(), list(line.get_xdata())) == ("steps-post", [0, 1, 2, 8])
