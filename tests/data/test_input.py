"""What users bring."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import ENGINES, TIMES, assert_same_fit, cohort, fit, model, text, weibull_from_arrays
from statsmodels.tools.sm_exceptions import MissingDataError

from semicompreg import DataError, DataWarning, Surv3, TieWarning

EVENTS = {
    "bool": lambda d: d == 1,
    "float": lambda d: d * 1.0,
    "Int8": lambda d: d.astype("Int8"),
    "boolean": lambda d: d.astype("boolean"),
    "arrow": lambda d: d.astype("bool[pyarrow]"),
    "objects": lambda d: (d == 1).astype(object),
    "yes": lambda d: d.map({0: "No ", 1: " YES"}),
    "true": lambda d: d.map({0: "false", 1: "True"}).astype("string"),
    "text": lambda d: d.map({0: "0", 1: " 1.0"}),
    "category": lambda d: pd.Categorical(d.map({0: "no", 1: "yes"}), ["yes", "unsure", "no"]),
}
NUMBERS = {
    "text": lambda c: c.map(lambda v: f" {v!r}\N{NO-BREAK SPACE}"),
    "string": lambda c: c.map(repr).astype("string[pyarrow]"),
    "Float64": lambda c: c.astype("Float64"),
    "arrow": lambda c: c.astype("float64[pyarrow]"),
    "objects": lambda c: c.astype(object),
    "decimal": lambda c: c.map(Decimal),
}


@pytest.mark.parametrize("form", EVENTS)
def test_forms_of_events(data, plain, form):
    assert_same_fit(fit(data.assign(d1=EVENTS[form](data.d1), d2=EVENTS[form](data.d2))), plain)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("form", NUMBERS)
def test_forms_of_numbers(data, plain, form, engine):
    data = data.assign(**{name: NUMBERS[form](data[name]) for name in [*TIMES, "x"]})
    result = fit(data, "x + I(z * 1)", "Surv3(L, Y1 / 1, d1, Y2, d2)", engine=engine)
    assert_same_fit(result, plain)
    assert ("x holds numbers as text" in text(result)) == (form in ("text", "string"))


@pytest.mark.parametrize(
    ("coding", "expression"),
    [
        ({0: 1, 1: 2}, "d2 == 2"),
        ({0: "1", 1: "2"}, "d2 == 2"),
        ({0: "living", 1: "Dead"}, "d2 == 'Dead'"),
    ],
)
def test_other_codings_are_refused_with_an_expression_that_works(data, plain, coding, expression):
    data["d2"] = data.d2.map(coding)
    shown = expression if "Dead" in expression else "d2 == <the value"
    with pytest.raises(DataError, match=f"d2 must be 0/1.*rows \\(index.*write {shown}"):
        model(data)
    assert_same_fit(fit(data, response=f"Surv3(L, Y1, d1, Y2, {expression})"), plain)


@pytest.mark.parametrize("dtype", ["float", "Int64"])
def test_a_comparison_does_not_turn_missing_into_no(data, dtype):
    complete = fit(data.drop([3, 8]), "I(z > 0)")
    data[["d2", "z"]] = data[["d2", "z"]].astype(dtype)
    data.loc[3, "d2"] = data.loc[8, "z"] = np.nan
    assert_same_fit(fit(data, "I(z > 0)", "Surv3(L, Y1, d1, Y2, d2 == 1)"), complete)


def test_expressions_that_handle_missing_values_keep_their_rows(data, plain):
    data = data.assign(t=data.Y1.where(data.d1 == 1), z=data.z.where(data.z == 1))
    response = "Surv3(L, np.where(d1 == 1, t, Y2), t.notna(), Y2, d2)"
    assert_same_fit(fit(data, "x + I(z.fillna(0))", response), plain)


def test_time_differences_are_days(data, plain):
    born = pd.Timestamp("2000-01-01")
    data = data.assign(**{name: pd.to_timedelta(data[name], unit="D") for name in TIMES})
    result = fit(
        data.assign(end=born + data.Y2, born=born), response="Surv3(L, Y1, d1, end - born, d2)"
    )
    assert_same_fit(result, plain)
    assert "end - born is a time difference, which was read as days" in text(result)


def change(column, value, rows=(5, 9)):
    def apply(data):
        data[column] = data[column].astype(object if isinstance(value, str) else float)
        data.loc[list(rows), column] = value

    return apply


def ill_after_the_exit(data):
    data.loc[[5, 9], ["Y1", "d1"]] = [99, 1]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (change("Y2", "12,5"), "Y2 has numbers with decimal commas"),
        (change("x", "1,5"), "x has numbers with decimal commas"),
        (change("Y2", "2020-01-31"), "Y2 has dates"),
        (change("Y2", "soon"), "Y2 has text that is not a number"),
        (change("x", "<0.1"), "x has text that is not a number"),
        (change("L", -1), "L is negative"),
        (change("Y2", np.inf), "Y2 is infinite"),
        (change("x", -np.inf), "x is infinite"),
        (ill_after_the_exit, "Y1 is later than Y2"),
        (change("L", 99), "L is later than Y2"),
        (change("d1", 0.5), "d1 must be 0/1"),
        (change("w", -1), r"weights \(w\) is negative"),
        (change("n", 1.5), r"freq_weights \(n\) is not a whole number"),
    ],
)
def test_errors_name_the_column_the_count_and_the_labels(data, spoil, message):
    data = data.assign(w=1.0, n=1)
    spoil(data)
    data.index = "p" + data.index.astype(str)
    with pytest.raises(DataError, match=f"{message}.* in 2 rows \\(index 'p5', 'p9'\\)\\. \\w"):
        model(data, weights="w", freq_weights="n")


@pytest.mark.parametrize("column", ["Y2", "x"])
def test_dates_are_refused(data, column):
    with pytest.raises(DataError, match=f"{column} has dates.*Subtract"):
        model(data.assign(**{column: pd.date_range("2020-01-01", periods=len(data))}))


def test_empty_illness_time_means_never_ill(data, plain):
    data["Y1"] = data.Y1.where(data.d1 == 1)
    assert_same_fit(fit(data, missing="raise"), plain)
    data.loc[data.d1.idxmax(), "Y1"] = np.nan
    assert model(data).nobs == 399


def test_rounding_noise_is_not_disorder(data, plain):
    assert_same_fit(fit(data.assign(Y1=data.Y1 * (1 + np.resize([3e-16, -3e-16], 400)))), plain)
    assert_same_fit(fit(data.assign(Y1=data.Y1.astype("float32"))), plain, 1e-4)


@pytest.fixture
def tied():
    data = cohort(late=False)
    data[["Y1", "Y2"]] = np.ceil(data[["Y1", "Y2"]] * 10) + [0, 1] * data[["d1"]].to_numpy()
    rows = [
        # L, Y1, d1, Y2, d2, then Y1 and Y2 after the shift
        (0, 7, 1, 7, 1, 6.5, 7),
        (0, 0, 1, 4, 1, 0.5, 4),
        (3, 3, 1, 4, 0, 3.5, 4),
        (0, 0, 0, 0, 1, 0.5, 0.5),
        (3, 3, 1, 3, 0, 3.5, 3.5),
        (3, 3, 1, 3, 1, 3.5, 4),
        (0, 7, 1, 7, 0, 7, 7),
    ]
    data.loc[:6, ["L", "Y1", "d1", "Y2", "d2"]] = [row[:5] for row in rows]
    moved = data.copy()
    moved.loc[:6, ["Y1", "Y2"]] = [row[5:] for row in rows]
    return data, moved


@pytest.mark.parametrize("unit", [1, 1 / 365.25])
def test_ties_are_separated_by_half_the_resolution(tied, unit):
    data, moved = (frame.assign(**(frame[TIMES] * unit)) for frame in tied)
    data.loc[10:20, TIMES] = (data.loc[10:20, TIMES] + 0.1) * 3 / 3 - 0.1  # noise, but no new times
    data["L"] = data.L.round(14).abs()
    with pytest.warns(TieWarning, match=r"coincide in 1 row.*time 0 in 5 rows") as caught:
        result = fit(data, rounding="exact")
    assert [warning.filename.endswith("helpers.py") for warning in caught] == [True]
    assert_same_fit(result, fit(moved, rounding="exact"))
    assert "moved earlier" in text(result)


def test_tie_shift(tied):
    data, _ = tied
    with pytest.warns(TieWarning, match="0.25"):
        assert model(data, tie_shift=0.25, rounding="exact").endog[0, 1] == 6.75
    with pytest.raises(DataError, match=r"same time in 1 row \(index 0\)"):
        model(data, tie_shift=0, rounding="exact")
    with pytest.raises(DataError, match="cannot separate"):
        model(data, tie_shift=2, rounding="exact")


def test_prevalent_cases_are_kept_with_one_warning():
    data = cohort(prevalent=True)
    with pytest.warns(DataWarning, match=f"{(data.Y1 < data.L).sum()} rows.*prevalent") as caught:
        result = fit(data)
    assert (len(caught), result.nobs) == (1, 400)
    assert "prevalent cases" in text(result)


def test_rows_without_time_at_risk_are_counted(data, plain):
    empty = pd.DataFrame(
        {"L": 2.0, "Y1": [2.0, 1.0], "d1": [0, 1], "Y2": 2.0, "d2": 0, "x": 1, "z": 0}
    )
    result = fit(pd.concat([data, empty], ignore_index=True))
    assert_same_fit(result, plain)
    assert "2 rows (index 400, 401) with no time at risk" in text(result)


@pytest.mark.parametrize("engine", ENGINES)
def test_missing_rows_leave_every_transition_with_weights_and_clusters_in_line(data, engine):
    data = data.assign(w=np.linspace(1, 3, 400), site=np.arange(400) % 37)
    data.loc[[2, 50], "x"], data.loc[[50, 77], "g"], data.loc[90, "w"] = np.nan, None, np.nan
    data.index = data.index // 3
    right, kept, subset = "center(x) | C(g) | 1", data.dropna().iloc[1:], np.arange(400) > 0

    def clustered(frame, weights, groups, **options):
        built = model(frame, right, weights=weights, engine=engine, **options)
        return built.fit(cov_type="cluster", cov_kwds={"groups": groups})

    expected = clustered(kept, "w", "site")
    for weights, groups in [
        ("w", "site"),
        (data.w, data.site),
        (data.w.to_numpy(), data.site.astype(str).tolist()),
        (data.w.to_numpy()[1:], data.site.to_numpy()[1:]),
        ("w", kept.site),
    ]:
        result = clustered(data, weights, groups, subset=subset)
        assert_same_fit(result, expected)
    assert "Left out 4 rows" in text(result) and "x in 2 rows, g in 2 rows" in text(result)
    assert result.model.row_labels.equals(kept.index)
    with pytest.raises(MissingDataError, match="x is missing in 2 rows"):
        model(data, right, missing="raise")


def test_series_are_paired_by_label(data):
    weights = pd.Series(np.linspace(1, 3, 400))
    shuffled = data.sample(frac=1, random_state=1)
    assert_same_fit(fit(shuffled, weights=weights), fit(data, weights=weights))
    with pytest.raises(DataError, match="index of weights does not match"):
        model(data, weights=weights.set_axis(data.index + 1000))
    with pytest.raises(DataError, match="weights has 399 rows"):
        model(data, weights=weights.to_numpy()[1:])


def test_series_are_paired_by_position_with_data_that_have_no_index(data):
    data = data.sort_values("x").assign(site=np.arange(400) // 10)
    kept = data.L > 0.5
    expected = model(data, weights="Y2", subset=kept).fit(
        cov_type="cluster", cov_kwds={"groups": "site"}
    )
    response = Surv3(*data[kept][["L", "Y1", "d1", "Y2", "d2"]].to_numpy().T)
    for built, groups in (
        (model(pl.from_pandas(data), weights=data.Y2, subset=kept), data.site),
        (
            weibull_from_arrays(response, data[kept][["x", "z"]].to_numpy(), weights=data.Y2[kept]),
            data.site[kept],
        ),
    ):
        assert_same_fit(built.fit(cov_type="cluster", cov_kwds={"groups": groups}), expected)


def test_subset(data):
    expected = fit(data.query("g != 'a'"), "g")
    data.loc[data.g == "a", "Y2"] = -1.0
    mask = data.g != "a"
    for subset in (mask, mask.to_numpy(), mask[::-1], data.index[mask], list(data.index[mask])):
        assert_same_fit(fit(data, "g", subset=subset), expected)
    for subset in (mask * 1, [1000], mask & False):
        with pytest.raises(DataError, match="subset"):
            model(data, subset=subset)


@pytest.mark.parametrize(
    "index",
    [
        np.arange(400) % 7,
        np.arange(400)[::-1],
        [f"p{j}" for j in range(400)],
        pd.MultiIndex.from_product([range(20), range(20)]),
        pd.date_range("2020-01-01", periods=400),
    ],
    ids=["duplicated", "unsorted", "text", "levels", "dates"],
)
def test_any_index(data, plain, index):
    assert_same_fit(fit(data.set_axis(index), "x + I(z * 1)"), plain)


@pytest.mark.parametrize("engine", ENGINES)
def test_awkward_names(data, plain, engine):
    names = {
        "Y2": "time to death",
        "d1": "rec.s",
        "d2": "décès",
        "x": "dose (\xb5g) | day",
        "z": "\xb5",
    }
    response = "Surv3(L, Y1, rec.s, Q('time to death'), décès)"
    for right in ("`dose (\xb5g) | day` + \xb5", "I(Q('dose (\xb5g) | day') + 0) + I(\xb5 + 0)"):
        assert_same_fit(fit(data.rename(columns=names), right, response, engine=engine), plain)


@pytest.mark.parametrize("engine", ENGINES)
def test_forms_of_a_factor(data, engine):
    expected = fit(data, "g", engine=engine)
    padded = data.g.where(data.z == 1, " " + data.g)
    for column in (
        pd.Categorical(data.g, ["unused", "a", "b", "spare", "c"]),
        data.g.astype("string"),
        data.g.astype(object),
        data.g.astype(pd.ArrowDtype(pa.string())),
        padded,
        pd.Categorical(padded, ["a", " a", " b", "b", "c", " c"]),
    ):
        for right in ("g", "C(g)"):
            assert_same_fit(fit(data.assign(g=column), right, engine=engine), expected)
    assert "Spaces around g" in text(fit(data.assign(g=padded), "g"))
    assert model(data.assign(g=data.g.mask(data.index < 3, " ")), "g").nobs == 397


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pa.Table.from_pandas, lambda d: d.to_dict("list")]
)
def test_other_frames(data, convert):
    data.loc[4, "x"], data.loc[6, "g"] = np.nan, None
    assert_same_fit(fit(convert(data), "x + g", weights="Y2"), fit(data, "x + g", weights="Y2"))


def test_levels_that_look_alike(data):
    accented = data.g.replace("b", "\xe9").mask((data.g == "b") & (data.z == 1), "e\u0301")
    assert len(model(data.assign(g=accented), "g").exog_names) == 13
    for twin in ("B", "b.", "\uff42"):
        mixed = data.g.mask((data.g == "b") & (data.z == 1), twin)
        with pytest.warns(DataWarning, match="g has the values .* taken as different"):
            model(data.assign(g=mixed), "g")
    assert len(model(data.assign(g=mixed.astype("category")), "g").exog_names) == 16


def test_order_of_categories_survives_other_frames(data):
    enum = pl.from_pandas(data).with_columns(pl.col("g").cast(pl.Enum(["c", "a", "b"])))
    arrow = pa.Table.from_pandas(data.assign(g=pd.Categorical(data.g, ["c", "a", "b"])))
    for frame in (enum, arrow):
        assert model(frame, "g").exog_names[2:4] == ["h1.g[T.a]", "h1.g[T.b]"]


def test_the_frame_and_the_model_do_not_touch_each_other(tied):
    data = tied[0].assign(z=tied[0].z.astype(str), g=pd.Categorical(tied[0].g, list("abcd")))
    before = data.copy()
    with pytest.warns(TieWarning):
        built = model(data, "x + z + g", rounding="exact")
    pd.testing.assert_frame_equal(data, before)
    llf = built.fit().llf
    data.loc[:, ["x", "Y2"]] = 1.0
    assert built._with_baselines(built.baselines).fit().llf == llf


def test_transition_without_events(data):
    with pytest.raises(DataError, match=r"h3 \(ill to dead\) has no events"):
        model(data.assign(d2=data.d2 * (1 - data.d1)))


def test_data_must_be_a_frame(data):
    with pytest.raises(TypeError, match="read_csv"):
        model("data.csv")
    with pytest.raises(DataError, match="several columns named 'x'"):
        model(pd.concat([data, data.x], axis=1))
