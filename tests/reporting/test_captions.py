"""A figure says who it is for, and draws the times that were asked for or says why not."""

import numpy as np
import pandas as pd
import pytest
from helpers import Y, cohort, fit
from matplotlib.text import Text

import semicompreg as sc

TIMES = np.linspace(1, 8, 5)


@pytest.fixture(scope="module")
def result():
    return fit(cohort(300, theta=0, late=False), "x + z", Y, frailty=None)


def caption(figure):
    return " ".join(figure.get_suptitle().split())


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.mark.parametrize(
    ("request_", "expected"),
    [
        ({}, "At x = 2; z = 0."),
        ({"path": {"z": {0: 1}}}, "At x = 2; z = 1."),
        ({"path": {"z": {5: 0, 3: 1}}}, "At x = 2; z = 0, then 1 from time 3, then 0 from time 5."),
        (
            {"state": "ill", "start": 1, "onset": 0.5},
            "At x = 2; z = 0. Given the state ill at time 1 and an onset at time 0.5.",
        ),
    ],
)
def test_the_caption_follows_the_path_and_the_history(result, request_, expected):
    person = {"x": 2, "z": 0}
    assert caption(result.get_prediction(person, TIMES, **request_).plot("ill")) == expected
    assert caption(result.plot_state_probabilities(person, TIMES, **request_)) == expected


def test_a_mean_names_the_path_that_everyone_is_put_on(result):
    found = result.get_prediction(times=TIMES, average=True, path={"z": {3: 1}})
    assert caption(found.plot("ill")) == "At z = 1 from time 3."


def test_the_legend_does_not_name_values_that_the_path_overrides(result):
    rows = pd.DataFrame({"x": [1, 2], "z": [0, 1]})
    figure = result.get_prediction(rows, TIMES, path={"z": {0: 1}}).plot("ill")
    assert caption(figure) == "At z = 1." and {"x = 1", "x = 2"} <= set(texts(figure))
    assert not any("z = 0" in text for text in texts(figure))


@pytest.mark.parametrize(
    ("scenario", "reference", "path", "expected"),
    [
        ({"z": 1}, {}, None, "For z = 1, compared with the data as they are."),
        (
            {"z": {0: 1, 4: 0}},
            {"z": 0},
            None,
            "For z = 1, then 0 from time 4, compared with z = 0.",
        ),
        (
            {"z": 1},
            {"z": 0},
            {"z": {4: 2}, "x": {0: 2}},
            "For z = 1, then 2 from time 4, compared with z = 0, then 2 from time 4. "
            "Both at x = 2.",
        ),
    ],
)
def test_scenarios_are_named_with_their_paths(result, scenario, reference, path, expected):
    found = result.compare_scenarios(scenario, reference, times=TIMES, path=path)
    assert caption(found.plot("ill")) == expected


def test_a_contrast_for_one_person_says_whom(result):
    found = result.compare_scenarios({"z": 1}, {}, {"x": 2, "z": 0}, times=TIMES)
    assert caption(found.plot("ill")) == "For z = 1, compared with z = 0. Both at x = 2."


def test_an_effect_names_the_values_that_it_is_at():
    interacting = fit(cohort(300, theta=0), "x * z | 1 | 1", frailty=None)
    assert "z = 1" in texts(interacting.plot_effect("x", at={"z": 1}))


def test_hazards_are_drawn_at_the_median_of_a_measurement_that_has_no_logarithm_at_0():
    data = cohort(300, theta=0).assign(crp=lambda d: np.exp(2 * d.x + 1))
    figure = fit(data, "np.log(crp)", frailty=None).plot_hazards()
    shown = float(caption(figure).removeprefix("At crp = ").rstrip("."))
    assert shown == pytest.approx(data.crp.median(), rel=0.25)


def test_plot_fit_says_that_it_stops_where_follow_up_ends(result):
    last = cohort(300, theta=0, late=False).Y2.max()
    with pytest.warns(sc.ExtrapolationWarning, match="times go to 40.*plot_state_probabilities"):
        figure = result.plot_fit(np.linspace(0, 40, 41))
    times, fitted = figure.axes[0].lines[-1].get_data()
    assert times[-1] == pytest.approx(last) and np.isfinite(fitted).all()
    result.plot_fit(np.linspace(0, last * 1.001, 5))
    with pytest.raises(ValueError, match="All the times are after the end of follow-up"):
        result.plot_fit([50, 60])


@pytest.fixture(scope="module")
def short_stratum():
    """A Cox fit in which those with z = 1 are followed only to time 3."""
    data = cohort(400, theta=0, late=False)
    cut = data.assign(d1=data.d1 * (data.Y1 < 3), d2=data.d2 * (data.Y2 < 3))
    cut[["Y1", "Y2"]] = cut[["Y1", "Y2"]].clip(upper=3)
    return fit(data.mask(data.z == 1, cut), "x + strata(z)", Y, baseline="cox", frailty=None)


def test_a_cox_hazard_is_drawn_as_far_as_its_stratum_was_followed(short_stratum):
    ends = [
        short_stratum.plot_hazards({"x": 0, "z": z}).axes[0].lines[0].get_xdata().max()
        for z in (0, 1)
    ]
    assert ends[0] > 8 and ends[1] == pytest.approx(3)


def test_figures_leave_blank_what_a_cox_fit_cannot_predict(short_stratum):
    person, times = {"x": 0, "z": 1}, np.linspace(0, 8, 33)
    with pytest.warns(sc.ExtrapolationWarning):
        stacked = short_stratum.plot_state_probabilities(person, times).axes[0]
        curve = short_stratum.get_prediction(person, times).plot("healthy").axes[0].lines[0]
        short_stratum.get_prediction(person, times[-13:]).plot()
        short_stratum.compare_scenarios({"z": 1}, {"z": 0}, times=times[-13:]).plot(None, "ratio")
    drawn = [path.vertices[:, 0].max() for area in stacked.collections for path in area.get_paths()]
    assert np.ptp(drawn) == 0 and 3 <= drawn[0] < 3.5
    assert 3 <= curve.get_xdata()[np.isfinite(curve.get_ydata())].max() < 3.5
