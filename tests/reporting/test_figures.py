"""What the figures draw, and that nothing in them is covered or cut off."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import (
    SPELL,
    as_spells,
    cohort,
    constant_rates,
    expected_warnings,
    fit,
    weibull_dropout,
)
from matplotlib.text import Text

import semicompreg as scr

STATES = ["normal", "MCI", "_mild $AD$", "severe dementia in care", "dead"]


def texts(figure):
    """Each text that is drawn, with its box."""
    figure.draw_without_rendering()
    hidden = set()
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            for tick in (*axis.majorTicks, *axis.minorTicks):
                used = tick in axis.get_major_ticks() or tick in axis.get_minor_ticks()
                if not (axes.axison and used and low <= tick.get_loc() <= high):
                    hidden.add(tick.label1)
    drawn = [
        t for t in figure.findobj(Text) if t.get_visible() and t.get_text() and t not in hidden
    ]
    return [(t.get_text(), Text.get_window_extent(t)) for t in drawn]


def assert_clean(figure):
    """Returns the texts, once none meets another or an edge, and no legend covers an Axes."""
    found, page = texts(figure), figure.bbox.padded(1)
    for (one, box), (other, second) in combinations(found, 2):
        assert not box.padded(-0.5).overlaps(second), (one, other)
    for text, box in found:
        assert page.contains(*box.min) and page.contains(*box.max), text
    for legend in filter(None, [*figure.legends, *(axes.get_legend() for axes in figure.axes)]):
        assert not any(legend.get_window_extent().overlaps(axes.bbox) for axes in figure.axes)
    return [text for text, _ in found]


@pytest.fixture(scope="module")
def aged():
    data = cohort().assign(age=lambda d: 60 + 8 * d.x)
    result = fit(data, "g + age + z", frailty=None)
    return result.set_labels({"ill": "MCI"}, "age, years", {"g": "pH group", "age": "Age $0$"})


@pytest.fixture(scope="module")
def many():
    """Five states with all ten forward moves, of which one is never seen."""
    rng, pairs, rows = np.random.default_rng(0), list(combinations(STATES, 2)), []
    for person in range(400):
        state, time, x = 0, 0.0, rng.normal()
        while state < 4 and time < 30_000:
            target = rng.integers(state + 1, 5)
            target, stop = target + ((state, target) == (0, 3)), time + rng.exponential(9000)
            to = STATES[target] if stop < 30_000 else None
            rows.append((person, time, min(stop, 30_000), STATES[state], to, x))
            state, time = target, stop
    data = pd.DataFrame(rows, columns=["id", "start", "stop", "from_state", "to_state", "x"])
    with expected_warnings():
        return constant_rates(
            f"{SPELL} ~ 1", data, id="id", transitions=pairs, baseline="exponential"
        ).fit()


def test_the_check_of_overlaps_can_fail():
    figure, axis = plt.subplots()
    axis.text(0.5, 0.5, "one")
    axis.text(0.51, 0.5, "two")
    with pytest.raises(AssertionError, match="one"):
        assert_clean(figure)


def test_each_count_of_the_diagram_is_in_sight_and_on_its_own_arrow(many):
    figure = many.plot_states()
    assert "MCI" in assert_clean(figure)
    arrows, counts = (figure.axes[0].texts[j::2] for j in (5, 6))
    assert [text.get_text() for text in counts] == [f"{n:.0f}" for n in many.intensities().events]
    for arrow, count in zip(arrows, counts, strict=True):
        (a, b), (c, d) = (np.subtract(p, arrow.xyann) for p in (arrow.xy, count.get_position()))
        assert a * d == pytest.approx(b * c, abs=1e-6) and 0 < a * c + b * d < a * a + b * b


def test_ten_intensities_differ_in_style_and_one_of_0_leaves_the_axis_alone(many):
    figure = many.plot_intensities()
    assert r"MCI to _mild \$AD\$" in assert_clean(figure)
    lines = [line for axes in figure.axes for line in axes.lines]
    assert len({line.get_color() for line in lines}) == 10
    rates = many.intensities().rate
    np.testing.assert_allclose([line.get_ydata()[0] for line in lines], rates.where(rates > 0))
    low, high = figure.axes[0].get_ylim()
    assert low < rates[rates > 0].min() and rates.max() < high < 100 * low


def test_a_smooth_hazard_whose_limit_is_0_leaves_the_axis_alone():
    spells = as_spells(cohort()).query("from_state == 'healthy'").copy()
    spells.loc[(spells.to_state == "ill") & (spells.stop > 4), "to_state"] = np.nan
    result = constant_rates(f"{SPELL} ~ 1", spells, id="id", baseline="bspline").fit()
    axis = result.plot_intensities().axes[0]
    assert result.predict(times=12, which="hazard", average=True).healthy_to_ill.item() < 1e-9
    assert np.divide(*axis.get_ylim()) > 1e-5


def test_labels_keep_their_case_and_stay_text(many):
    names = assert_clean(many.plot_fit())
    assert {"MCI", r"_mild \$AD\$"} <= set(names)
    legend = many.plot_state_probabilities().axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [
        name.replace("$", r"\$") for name in many.model.states[::-1]
    ]


def test_hazards_are_by_default_those_of_someone_who_could_exist(aged):
    figure = aged.plot_hazards()
    age = round(60 + 8 * cohort().x.median())
    times, drawn = figure.axes[0].lines[0].get_data()
    kappa, alpha = np.exp(aged.params[["h1.log_kappa", "h1.log_alpha"]])
    expected = alpha * kappa * times ** (alpha - 1) * np.exp(age * aged.params["h1.age"])
    np.testing.assert_allclose(drawn, expected)
    names = assert_clean(figure)
    assert rf"At pH group = a; Age \$0\$ = {age}; z = 0." in names
    assert {"healthy to MCI", "age, years", "Time since MCI, years"} <= set(names)


def test_the_forest_has_references_and_numbers_but_no_basis():
    result = fit(cohort(), "g + bs(x, df=3) + z", frailty=None)
    figure = result.plot_forest({"g": "A label that is long enough to need a second line"})
    names, axis = assert_clean(figure), figure.axes[0]
    ratios = result.hazard_ratios().loc[lambda own: ~own.index.str.contains("bs")].to_numpy()
    assert names.count("1 (reference)") == 3 and not any("bs(" in name for name in names)
    bars = np.concatenate([own.lines[2][0].get_segments() for own in axis.containers])
    np.testing.assert_allclose(bars[:, :, 0], ratios[:, 1:3])
    beside = {text.xy[1]: text.get_text() for text in axis.texts[1:]}
    left = dict(zip(axis.get_yticks(), axis.get_yticklabels(), strict=True))
    for y, own, name in zip(bars[:, 0, 1], ratios, "bcz" * 3, strict=True):
        assert beside[y] == "{:.2f} ({:.2f}, {:.2f})".format(*own)
        assert left[y].get_text().strip() == name
    with pytest.raises(ValueError, match="plot_effect"):
        result.plot_forest(terms="x")


@pytest.mark.parametrize("limits", [(0.9991, 1.0012), (0.7, 1.4), (0.004, 3), (1e-7, 1e5)])
def test_ticks_of_ratios_stay_apart_on_a_narrow_axis(limits):
    from semicompreg.reporting._canvas import ratio_scale

    figure, axis = plt.subplots(figsize=(2.2, 1), layout="constrained")
    ratio_scale(axis, "x")
    axis.set(xlim=limits, yticks=[])
    assert len(assert_clean(figure)) >= 2


def test_aalen_johansen_by_arm_with_the_numbers_at_risk(aged):
    data, estimate = cohort(), aged.aalen_johansen(start=1.5, by="g")
    figure = estimate.plot(["healthy", "ill"])
    assert {"MCI", "pH group"} <= set(assert_clean(figure))
    axis, ticks = figure.axes[1], figure.axes[1].get_xticks()
    rows = np.reshape([text.get_text() for text in axis.texts[1:]], (3, -1))
    for (arm, own), line, row in zip(data.groupby("g"), axis.lines, rows, strict=True):
        np.testing.assert_allclose(line.get_ydata(), estimate.predicted.loc[arm].ill)
        assert line.get_drawstyle() == "steps-post"
        assert row.tolist() == [arm, *(str(((t > own.L) & (t <= own.Y2)).sum()) for t in ticks)]
    assert not estimate.plot("ill", at_risk=False).axes[0].texts


def test_those_at_risk_of_a_hazard_are_in_its_state_on_its_clock():
    data = cohort(late=False).assign(n=lambda d: 1 + d.z)
    estimate = scr.nelson_aalen("Surv3(Y1, d1, Y2, d2) ~ 1", data, freq_weights="n")
    figure = estimate.plot(["h1", "h3"], labels={"ill": "MCI"})
    for axis, stay in zip(
        figure.axes, (data.Y1, (data.Y2 - data.Y1).where(data.d1 == 1)), strict=True
    ):
        expected = [str(data.n[stay >= tick].sum()) for tick in axis.get_xticks()]
        assert [text.get_text() for text in axis.texts[1:]] == expected
    assert figure.axes[1].get_xlabel() == "Time since MCI"


def test_predictions_are_drawn_in_the_order_of_time_with_their_bands(aged):
    rows = pd.DataFrame({"g": ["c", "a"], "age": 60, "z": 0}, index=[7, 7])
    with pytest.warns(scr.ExtrapolationWarning):
        prediction = aged.get_prediction(rows, [5, 1, np.inf, 3, 2], "cumulative_incidence")
    axis = prediction.plot("illness", alpha=0.2).axes[0]
    frames = prediction.predicted, *prediction.conf_int(0.2)
    values = np.array([own.illness.to_numpy().reshape(2, 5)[:, [1, 4, 3, 0]] for own in frames])
    for j, (line, band) in enumerate(zip(axis.lines, axis.collections, strict=True)):
        np.testing.assert_allclose(line.get_data(), [[1, 2, 3, 5], values[0, j]])
        np.testing.assert_allclose(
            np.unique(band.get_paths()[0].vertices[:, 1]), np.sort(values[1:, j], axis=None)
        )
    assert [text.get_text() for text in axis.get_legend().get_texts()] == ["c", "a"]
    with pytest.raises(ValueError, match="Did you mean 'illness'"):
        prediction.plot("ilness")
    with pytest.raises(ValueError, match="average=True"):
        aged.get_prediction(times=2).plot()


@pytest.mark.parametrize("measure", ["difference", "ratio"])
def test_scenarios(aged, measure):
    rows = pd.DataFrame({"g": "a", "age": [55, 65], "z": 0})
    table = aged.compare_scenarios({"g": "b"}, {"g": "a"}, rows, times=[1, 2, 3, 4])
    figure = table.plot("ill", measure)
    assert "For pH group = b, compared with pH group = a." in assert_clean(figure)
    curve, null = figure.axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), table.xs("ill", level="quantity")[measure])
    assert null.get_ydata()[0] == (measure == "ratio")
    assert isinstance(table, pd.DataFrame) and table.plot.line(y=measure).has_data()


def test_the_dropout_model_names_its_further_states():
    data = cohort().assign(a=lambda d: d.Y1, b=lambda d: d.Y1.where(d.d1 == 1))
    data = data.assign(lost=(data.d1 == 0) & (data.index % 3 == 0))
    data["a"] = data.a.mask(data.lost, (data.L + data.Y2) / 2)
    result = weibull_dropout(
        "Surv3Interval(L, a, b, d1, Y2, d2) ~ x",
        data,
        lost="lost",
        baseline="exponential",
        frailty=None,
    ).fit()
    figure = result.set_labels({"lost": "LTFU"}).plot_hazards()
    assert [axes.get_title() for axes in figure.axes[3:]] == ["healthy to LTFU", "LTFU to dead"]


def test_intensities_in_bands_are_for_the_person_named():
    spells = as_spells(cohort().assign(age=lambda d: 60 + 8 * d.x))
    result = constant_rates(f"{SPELL} ~ age", spells, id="id", baseline=scr.Piecewise([3])).fit()
    drawn = result.plot_intensities("ill_to_dead", exog={"age": 70}).axes[0].lines[0].get_ydata()
    with pytest.warns(scr.ExtrapolationWarning, match="age = 0"):
        rates = result.intensities().rate["ill_to_dead"]
    rates *= np.exp(70 * result.params["ill_to_dead.age"])
    np.testing.assert_allclose(drawn, np.repeat(rates, 2))


def test_a_probability_that_falls_at_once_is_not_cut_off():
    values = pd.DataFrame({"waiting": [1.0, *[0.1] * 99]}, pd.Index(range(100), name="time"))
    assert scr.Prediction(values, 0 * values, 1.0).plot().axes[0].get_ylim()[1] >= 1
