"""From times and covariates to person-intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from discrete import EDGES, build, simulate
from helpers import LY, TIMES, assert_same_fit, cohort, text
from hypothesis import given, settings
from hypothesis import strategies as st

from semicompreg import DataError, DataWarning, LongitudinalBivariate, PSpline, Surv3, TieWarning

PEOPLE = cohort(500, seed=1)
SMOOTH = {"baseline": PSpline(4), "penalty": 2}


def with_row(*times):
    return pd.concat(
        [PEOPLE, PEOPLE.head(1).assign(**dict(zip(PEOPLE, times, strict=False))).set_axis([-1])]
    )


def outcomes(built):
    rows = built.person_interval_frame().query("index == -1")
    return [f"{r.interval}:{r.ill}{r.illness}{r.death}" for r in rows.itertuples()]


@pytest.mark.parametrize(
    ("times", "rule", "expected"),
    [
        ((0.75, 3.75, 0, 3.75, 0), "nearest", ["2:000", "3:000"]),
        ((0.74, 3.74, 0, 3.74, 0), "nearest", ["1:000", "2:000"]),
        ((1.5, 4.5, 0, 4.5, 0), "conservative", ["2:000", "3:000"]),
        ((1.5, 4.5, 0, 4.5, 0), "anticonservative", ["2:000", "3:000"]),
        ((1.4, 3.1, 0, 3.1, 0), {"entry": "anticonservative"}, ["1:000", "2:000"]),
        ((0, 1.5, 1, 3.1, 1), "conservative", ["1:010", "2:100", "3:101"]),
        ((0, 3, 1, 3, 1), "nearest", ["1:000", "2:011"]),
        ((1, 1.2, 1, 2, 1), "nearest", ["2:101"]),
        ((1, 1.2, 0, 1.2, 1), "nearest", []),
        ((0.5, 0.2, 1, 2, 1), "nearest", ["1:100", "2:101"]),
        ((6, 10, 1, 11, 1), "anticonservative", ["5:000"]),
    ],
)
@pytest.mark.parametrize("unit", [1, 0.1])
def test_which_intervals_count(times, rule, expected, unit):
    data = with_row(*times)
    data[TIMES] *= unit
    assert (
        outcomes(build(data, partition=np.round(np.array(EDGES) * unit, 9), rule=rule)) == expected
    )


def test_an_event_at_entry_is_just_after_it():
    data, formula = with_row(1.5, 1.5, 1, 1.5, 1), f"{LY} ~ x"
    with pytest.warns(TieWarning, match="just after"):
        built = LongitudinalBivariate.from_formula(formula, data, partition=EDGES)
    assert outcomes(built) == ["2:011"]
    with pytest.raises(DataError, match="tie_shift=0"):
        build(data, tie_shift=0)


def test_follow_up_outside_the_partition_is_counted():
    result = build(PEOPLE, partition=EDGES[1:], **SMOOTH).fit()
    assert_same_fit(
        result,
        build(
            PEOPLE.query("Y2 > 1.5").eval("L = L.clip(1.5)"), partition=EDGES[1:], **SMOOTH
        ).fit(),
    )
    kept, summary = PEOPLE.loc[result.model.row_labels], text(result)
    assert f"before 1.5 is not used in {(kept.L < 1.5).sum()} rows" in summary
    assert f"censored at 9 in {(kept.Y2 > 9).sum()} rows" in summary
    assert f"Left out {len(PEOPLE) - len(kept)} rows" in summary


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"partition": [0, 3, 2, 9]}, "2 follows 3"),
        ({"partition": [0, 3, 3, 9]}, "increasing"),
        ({"partition": [0, np.nan, 9]}, "increasing"),
        ({"partition": [0, 3, np.inf]}, "infinite"),
        ({"partition": 5}, "ends of the intervals"),
        ({"partition": np.linspace(0, 9, 5000)}, "limit is 500"),
        ({"partition": [100, 200]}, "No rows remain"),
        ({"partition": [0, 20]}, "finer partition"),
        ({"rule": "closest"}, "rule must be one of"),
        ({"local_dependence": "no"}, "True or False"),
        ({"link": "identity"}, "link must be one of"),
        ({"baseline": "weibull"}, "or a PSpline"),
        ({"baseline": PSpline(8)}, "more terms than the 5 intervals"),
        ({"baseline": "constant", "penalty": 1}, "A penalty needs"),
        ({"penalty": -1}, "penalty must be"),
        ({"penalty": [1, 2]}, "one each for p1, p2, local"),
        ({"penalty": "aic", "weights": "Y2"}, "AIC is not valid"),
        ({"right": "ill * x"}, "Only the part for death"),
        ({"right": "x | ill * nothing | 1"}, "no column 'nothing'"),
        ({"right": "x + I(2 * x)"}, "collinear"),
        ({"id": "z"}, "id is repeated"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        build(PEOPLE, **options)


def test_a_constant_odds_ratio_is_no_special_case_of_independence():
    full = build(PEOPLE, "x + z", local_dependence=False, baseline="constant").fit()
    with pytest.raises(ValueError, match="baseline of local is no special case"):
        full.compare_lr_test(build(PEOPLE, "1", baseline="constant").fit())


def test_nothing_that_a_prediction_is_given_is_ignored_in_silence():
    result = build(PEOPLE, "x", baseline="constant").fit()
    for name in ("onset", "frailty", "entry"):
        with pytest.raises(TypeError, match=f"take no {name}"):
            result.predict({"x": 0}, **{name: 0})
    for method in (result.predict, result.baseline_trends):
        with pytest.warns(DataWarning, match="give state='ill'"):
            method({"x": 0, "ill": 1})
    data = PEOPLE.assign(ill=PEOPLE.d1)
    build(data, "x", baseline="constant").fit().predict(data)


def test_a_column_named_ill_has_a_way_out():
    data = PEOPLE.assign(ill=PEOPLE.z)
    with pytest.raises(DataError, match="ill_name="):
        build(data)
    assert_same_fit(build(data, "x", **SMOOTH).fit(), build(PEOPLE, "x", **SMOOTH).fit())
    result = build(data, "x | sick * x | ill", ill_name="sick", **SMOOTH).fit()
    assert_same_fit(result, build(PEOPLE, **SMOOTH).fit())
    assert {"p2.sick:x", "local.ill"} < set(result.params.index)
    assert result.predict(data.head(1)).notna().all(axis=None)


def test_arrays_and_the_caller_s_variables():
    expected, outside = build(PEOPLE, "x | z | 1", **SMOOTH).fit(), PEOPLE.z.to_numpy()
    response = Surv3(*(PEOPLE[name].to_numpy() for name in PEOPLE.columns[:5]))
    exog = {"p1": PEOPLE.x.to_numpy(), "p2": outside}
    result = LongitudinalBivariate(response, exog, partition=EDGES, rule="nearest", **SMOOTH).fit()
    assert_same_fit(result, expected)
    np.testing.assert_allclose(
        result.predict({"p1": [1], "p2": [0]}), expected.predict({"x": 1, "z": 0})
    )
    formula = f"{LY} ~ x | outside | 1"
    built = LongitudinalBivariate.from_formula(
        formula, PEOPLE, partition=EDGES, rule="nearest", **SMOOTH
    )
    assert_same_fit(built.fit(), expected)


def test_a_missing_value_drops_the_subject_from_every_part():
    data = PEOPLE.assign(z=PEOPLE.z.mask(PEOPLE.index < 9), site=PEOPLE.index % 40)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    result = build(data, "x | ill * z | 1", **SMOOTH).fit(**options)
    assert_same_fit(result, build(data[9:], "x | ill * z | 1", **SMOOTH).fit(**options))
    assert "missing values: z in 9 rows" in text(result)


@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from([1e-3, 365.25]), st.sampled_from([1e-4, 1e6]))
def test_order_units_and_weights_change_nothing(seed, unit, scale):
    data = PEOPLE.assign(n=np.random.default_rng(seed).integers(1, 4, len(PEOPLE)))
    expected = build(data.loc[data.index.repeat(data.n)], **SMOOTH).fit()
    other = data.sample(frac=1, random_state=seed).assign(x=lambda d: d.x * scale, w=scale)
    other[TIMES] *= unit
    options = {"partition": np.array(EDGES) * unit, "freq_weights": "n", "weights": "w"}
    result = build(other, **options, **SMOOTH).fit()
    np.testing.assert_allclose(result.tvalues, expected.tvalues, atol=1e-5)
    assert result.edf == pytest.approx(expected.edf)
    assert result.person_intervals == expected.person_intervals


def varying(data, long, **options):
    return build(data, "w | ill * w | 1", range(7), id="id", time_varying=long, **options)


def test_an_interval_uses_the_last_value_known_at_its_start():
    data, _ = simulate(300, seed=0)
    rng = np.random.default_rng(0)
    times = np.array([0, 0.2, 1, 1.001, 3.5, 4])
    long = pd.DataFrame({"id": data.id.repeat(6), "time": np.tile(times, len(data))})
    long["w"] = np.where(
        (long.time > 0) & (rng.random(len(long)) < 0.3), np.nan, rng.normal(size=len(long))
    )
    rows = varying(data, long.sample(frac=1, random_state=0)).person_interval_frame()
    known = long.dropna().sort_values("time")
    expected = pd.merge_asof(
        rows.sort_values("start"), known, left_on="start", right_on="time", by="id"
    )
    np.testing.assert_array_equal(expected.w_x, expected.w_y)


def test_a_value_that_never_changes_is_a_fixed_covariate():
    data, long = simulate(400, seed=0)
    data = data.assign(id=data.id.map("s{}".format))
    long = data.assign(time=0, g=np.where(data.x, "a", "b"))[["id", "time", "g"]]
    result = build(
        data, "g", range(7), id="id", time_varying=pd.concat([long, long.assign(time=2)]), **SMOOTH
    ).fit()
    fixed = build(data.assign(g=long.g), "g", range(7), **SMOOTH).fit()
    assert_same_fit(result, fixed)
    loaded = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(loaded.predict(), fixed.predict())
    pd.testing.assert_frame_equal(
        loaded.model.person_interval_frame(), result.model.person_interval_frame()
    )


def test_a_subject_waits_for_the_first_value():
    data, long = simulate(400, seed=0)
    long = long.query("id % 2 == 0 or time > 2")
    options = {"partition": range(7), "id": "id", "time_varying": long}
    with pytest.warns(DataWarning) as caught:
        built = LongitudinalBivariate.from_formula(f"{LY} ~ w", data, **options)
    assert any("not yet known" in str(warning.message) for warning in caught)
    assert built.person_interval_frame().query("id % 2 == 1").start.min() == 3
    with pytest.raises(DataError, match="not yet known"):
        varying(data, long, missing="raise")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.rename(columns={"time": "age"}), "no column 'time'.*time="),
        (lambda d: d.assign(id=d.id + 1000), "No id in time_varying"),
        (lambda d: d.assign(time=d.time.mask(d.index == 3)), "missing or infinite in 1 row"),
        (lambda d: pd.concat([d, d.assign(w=1)]), "different values at one time"),
        (lambda d: d.assign(ill=1), "ill_name="),
    ],
)
def test_bad_long_frames(change, message):
    data, long = simulate(100, seed=0)
    with pytest.raises(DataError, match=message):
        varying(data, change(long))
    with pytest.raises(DataError, match="w is in both"):
        varying(data.assign(w=1), long)
