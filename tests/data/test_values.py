"""Values as other programs leave them, and the unit in which times were recorded."""

import io

import duckdb
import numpy as np
import pandas as pd
import patsy.builtins
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from formulaic.transforms import TRANSFORMS
from helpers import (
    DATA,
    ENGINES,
    LY,
    SPELL,
    as_spells,
    cohort,
    constant_rates,
    model,
    weibull_model,
)
from numpy.testing import assert_allclose
from pandas.io.stata import StataMissingValue

import semicompreg as sc
from semicompreg import DataError, IllnessDeath, TieWarning


def assert_same_model(first, second):
    assert first.exog_names == second.exog_names
    assert_allclose(first.endog, second.endog)
    params = np.linspace(-0.2, 0.2, len(first.exog_names))
    assert_allclose(first.loglike(params), second.loglike(params), rtol=1e-10)


def tied_cohort(kind):
    """Durations in whole units from exact ages, and the unit in years."""
    rng = np.random.default_rng(0)
    entry, ill = rng.uniform(40, 80, 300), np.arange(300) < 200
    onset = rng.integers(1, 100, 300)
    steps = np.array([onset, onset + rng.integers(1, 40, 300) * ill * (np.arange(300) >= 10)])
    unit = 1 / 365.25 if "days" in kind else 1 / 12
    if "calendar" in kind:
        month = np.datetime64("2000-01") + rng.integers(0, 48, 300)
        days = (month + steps).astype("datetime64[D]") - month.astype("datetime64[D]")
        steps = days.astype(float) / 365.25 / unit
    if "odd" in kind:
        steps = steps + rng.random(300) * (np.arange(300) % 50 == 20)
    times = pd.DataFrame({"L": entry, "Y1": entry + steps[0] * unit, "Y2": entry + steps[1] * unit})
    times = times.round(int(kind[-1])) if kind[-1].isdigit() else times
    return times.astype("float32" if "single" in kind else float).assign(d1=ill, d2=1), unit


@pytest.mark.parametrize(
    "kind",
    ["months", "days", "months 2", "days 3", "days 5", "single days", "calendar", "odd months"],
)
def test_the_tie_shift_is_half_the_unit_of_durations(kind):
    data, unit = tied_cohort(kind)
    with pytest.warns(TieWarning, match="unit in which durations"):
        _, onset, _, exit_, _ = model(data, "1", rounding="exact").endog[:10].T
    assert_allclose(np.median(exit_ - onset), unit / 2, rtol=0.01)
    with pytest.warns(TieWarning, match="unit in which durations"):
        rows = constant_rates(f"{SPELL} ~ 1", as_spells(data), id="id", rounding="exact").endog
    assert_allclose(np.median((rows[:, 1] - rows[:, 0])[1:20:2]), unit / 2, rtol=0.01)


def test_a_short_history_keeps_its_order():
    data, _ = tied_cohort("months")
    data.loc[0, ["Y1", "Y2"]] = data.L[0] + 0.01
    with pytest.warns(TieWarning, match="or less to keep"):
        assert_allclose(model(data, "1", rounding="exact").endog[0, 1], data.L[0] + 0.005)
    with pytest.warns(TieWarning, match="or less to keep"):
        built = constant_rates(f"{SPELL} ~ 1", as_spells(data), id="id", rounding="exact")
    assert_allclose(built.endog[0, 1], data.L[0] + 0.005)


def test_a_common_end_of_follow_up_is_not_the_unit():
    rng = np.random.default_rng(0)
    days = np.append(rng.integers(1, 700, 40), rng.choice([365, 730, 1095], 2000))
    data = pd.DataFrame({"L": 0, "Y1": days, "d1": np.arange(2040) < 5, "Y2": days, "d2": 1})
    with pytest.warns(TieWarning, match=r"by 0\.5 "):
        model(data, "1")


def test_continuous_times_move_by_half_the_shortest_duration(data):
    row = data.index[data.d1 + data.d2 == 2][0]
    data.loc[row, "Y1"] = data.Y2[row]
    steps = np.append(data.Y1 - data.L, data.Y2 - data.Y1)
    with pytest.warns(TieWarning, match="shortest duration"):
        assert_allclose(data.Y2[row] - model(data).endog[row, 1], steps[steps > 0].min() / 2)


def test_categories_from_arrow_and_polars_keep_their_order(data):
    data["g"] = pd.Categorical(data.g, ["c", "a", "b"])
    data["k"] = pd.Categorical(data.index % 3, [2, 0, 1])
    data.loc[3, ["g", "k"]] = np.nan
    table = pa.Table.from_pandas(data)
    chunked = pa.concat_tables([table[:100], table[100:]])
    right = model(data, "g + k")
    for frame in (chunked, chunked.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_same_model(model(frame, "g + k"), right)
    assert_same_model(model(dict(zip(table.column_names, table, strict=True)), "g + k"), right)
    labels = pl.Series([g if isinstance(g, str) else None for g in data.g])
    polars = pl.from_pandas(data.drop(columns=["g", "k"]))
    enum = labels.cast(pl.Enum(["c", "a", "b"]))
    assert_same_model(model(polars.with_columns(g=enum), "g"), model(data, "g"))
    unordered = polars.with_columns(g=labels.cast(pl.Categorical))
    assert_same_model(model(unordered, "g"), model(data.astype({"g": object}), "g"))
    outcome = sc.Surv3(data.L, data.Y1, data.d1, data.Y2, data.d2)
    for exog in (enum, chunked["g"], table["g"].chunk(0)):
        assert_same_model(IllnessDeath(outcome, exog), IllnessDeath(outcome, data.g.rename(None)))


def test_other_arrow_types_are_read_as_their_twins(data):
    data = data.assign(x=data.x.round(2), z=data.z.astype("boolean").mask(data.index == 2))
    data = data.assign(**{t: pd.to_timedelta(data[t], "D") for t in ("L", "Y1", "Y2")})
    table = pa.Table.from_pandas(data.assign(d1=data.d1.astype("Int8").mask(data.index == 2)))
    table = table.drop_columns("x").append_column("x", table["x"].cast(pa.decimal128(6, 2)))
    for frame in (table, table.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(table)):
        assert_same_model(model(frame, "x + z + g"), model(data, "x + z + g"))


def test_bytes_are_text(data, rich):
    data.loc[5, "g"] = ""
    raw = data.astype(str).astype(object).map(str.encode).rename(columns=str.encode)
    for frame in (raw, raw.astype({b"g": "category"})):
        options = {"groups": "z", "frailty_at": "origin"}
        assert_same_model(model(frame, "g + x", **options), model(data, "g + x", **options))
    row = {"g": "b", "x": 0.5, "z": 1}
    assert_allclose(rich.predict({b"g": b"b ", "x ": b"0.5", "z": 1}, [2]), rich.predict(row, [2]))
    latin = data.assign(g=data.g.astype(object).replace("a", "é").str.encode("latin-1"))
    with pytest.raises(DataError, match=r"not UTF-8.*str\.decode\('latin-1'\)"):
        model(latin, "g")
    assert "h1.g[T.é]" in model(latin.assign(g=latin.g.str.decode("latin-1")), "g").exog_names


@pytest.mark.parametrize("engine", ENGINES)
def test_stray_spaces_do_not_matter(data, engine):
    data["g"] = "Arm " + data.g
    odd = data.g.str.replace(" ", "\xa0 ") + "\u200b"
    typed = data.assign(g=data.g.mask(data.index % 2 == 0, odd))
    typed = typed.rename(columns={"L": "\ufeffL", "g": " g", "x": "x\xa0", "z": "z "})
    assert_same_model(model(typed, "g +\xa0x", engine=engine), model(data, "g + x", engine=engine))
    wanted = ["Arm\xa0b"]  # noqa: F841
    for untidy, tidy in {
        "C(`g `, Treatment('Arm  b'))": "C(g, Treatment('Arm b'))",
        "C(g, levels=['Arm\xa0c', ' Arm a', 'Arm b'])": "C(g, levels=['Arm c', 'Arm a', 'Arm b'])",
        "I(g == 'Arm\xa0b ')": "I(g == 'Arm b')",
        "I(g.isin(wanted))": "I(g == 'Arm b')",
    }.items():
        first, second = model(typed, untidy, engine=engine), model(data, tidy, engine=engine)
        assert_allclose(first._fitter.spec.rows.matrices[0], second._fitter.spec.rows.matrices[0])


def test_an_exact_name_wins_and_twins_matter_only_if_used(data):
    assert_same_model(model(data.assign(**{"x ": 1, " w": 1, "w ": 2})), model(data))
    with pytest.raises(DataError, match="several columns named 'w'"):
        model(data.assign(**{" w": 1, "w ": 2}), "w")


def test_a_saved_fit_with_stray_spaces_predicts_as_it_did():
    saved = sc.IllnessDeathResults.load(DATA / "spaced_levels.pickle")
    rows = cohort(120).head(6)
    rows["z"] = rows.z.map({0: b"no", 1: b"yes"})
    spaced = rows.g.map({"a": "arm\xa0a", "b": "arm  b", "c": "arm\u200b c"})
    then = [0.3469894205, 0.4352092511, 0.3469894205, 0.5317520683, 0.4632957798, 0.4135114655]
    for new in (rows.assign(g=spaced).rename(columns={"g": "g "}), rows.assign(g="arm " + rows.g)):
        assert_allclose(saved.predict(new, [3]).healthy, then, rtol=1e-8)


@pytest.mark.parametrize("code", [StataMissingValue(102), ".", ".a", b".z"])
@pytest.mark.parametrize("column", ["Y2", "d1", "x", "z"])
def test_stata_missing_values_are_missing(data, column, code):
    coded = data.astype({column: object})
    coded.at[7, column] = code
    right = model(data.drop(7), "x + C(z)")
    assert_same_model(model(coded, "x + C(z)"), right)
    if column != "x" and not isinstance(code, StataMissingValue):
        levels = pd.CategoricalDtype([code, *np.unique(data[column]).tolist()])
        assert_same_model(model(coded.astype({column: levels}), "x + C(z)"), right)


def test_states_with_bytes_spaces_and_codes(data):
    rows = as_spells(data).astype({"from_state": object, "to_state": object})
    rows = rows.replace("ill", "very ill")
    moves = [("healthy", "very ill"), ("healthy", "dead"), ("very ill", "dead")]
    right = constant_rates(f"{SPELL} ~ x", rows, id="id", transitions=moves)
    rows["from_state"] = rows.from_state.str.replace(" ", "\xa0").str.encode("utf-8")
    rows["to_state"] = [s if isinstance(s, str) else StataMissingValue(101) for s in rows.to_state]
    moves[0] = (b"healthy", "very  ill")
    built = constant_rates(f"{SPELL} ~ x", rows, id="id ", transitions=moves)
    assert_same_model(built, right)


def last_state(died, window=("2004-01-01", "2013-12-31"), **columns):
    people = pd.DataFrame({"born": ["1940-01-01"], "died": [died], **columns})
    options = {name: name for name in columns}
    return sc.spells_from_dates(people, "born", {"dead": "died"}, window, **options).to_state[0]


def test_events_on_the_first_and_last_day_are_inside_the_window():
    assert last_state("2013-12-31 23:59") == last_state("2004-01-01 08:00") == "dead"
    assert last_state("2010-05-05 14:00", exit="2010-05-05") == "dead"
    assert last_state("2010-05-05", entry="2010-05-05 14:00") == "dead"
    assert last_state(pd.Timestamp("2013-12-31 23:30", tz="America/New_York")) == "dead"
    assert pd.isna(last_state("2014-01-01 00:00"))
    assert pd.isna(last_state("2010-05-05 14:00", exit="2010-05-05 10:00"))
    berlin = [pd.Timestamp(day, tz="Europe/Berlin") for day in ("2004-01-01", "2013-12-31")]
    assert last_state("2013-12-31T22:30Z", berlin) == "dead"
    assert pd.isna(last_state(pd.Timestamp("2013-12-31 23:30", tz="UTC"), berlin))


@pytest.mark.parametrize(
    ("make", "call"),
    [
        (lambda d: pa.table(d).to_reader(), "read_all"),
        (lambda d: pyarrow.dataset.dataset(pa.table(d)), "to_table"),
    ],
)
def test_the_advice_for_a_lazy_frame_works(data, plain, make, call):
    for use in (model, lambda frame: plain.predict(frame, [1])):
        with pytest.raises(TypeError, match=rf"Call its {call}\(\) first"):
            use(make(data))
    assert_same_model(model(getattr(make(data), call)()), model(data))


@pytest.mark.parametrize("library", ["polars", "duckdb"])
def test_a_query_is_read_for_the_columns_that_are_named(data, library):
    """Its column bad cannot be computed."""
    data = data.assign(site=data.index % 30, k=1 + data.index % 2)
    if library == "polars":
        query = pl.from_pandas(data).lazy().with_columns(bad=pl.col("g").cast(pl.Int64))
    else:
        query = duckdb.from_arrow(pa.table(data)).select("*, CAST(g AS INTEGER) AS bad")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    found, expected = (model(own, "x + g", weights="k").fit(**options) for own in (query, data))
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-8)
    with pytest.raises(DataError, match="Did you mean 'site'"):
        model(query, "sight")


def test_a_query_whose_order_changes_is_not_read_twice(data):
    shuffled = pl.from_pandas(data).lazy().sort(pl.int_range(pl.len()).shuffle())
    with pytest.raises(DataError, match="in another order"):
        model(shuffled, "x").fit(cov_type="cluster", cov_kwds={"groups": "g"})


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("right", [".", ". - x", "x | . | 1", "(.)", ".^2", "x:."])
def test_a_dot_is_refused(data, engine, right):
    with pytest.raises(DataError, match=r"a dot cannot.*'x', 'z', 'g'"):
        model(data, right, engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("imported", [vars(patsy.builtins), TRANSFORMS])
def test_either_engine_s_functions_may_be_imported(data, engine, imported):
    def build(right, scope):
        formula = f"{LY} ~ {right}"
        return weibull_model(formula, data, engine=engine, eval_env=scope, frailty=None)

    contrasts = ["Treatment('b')", "Treatment", "Sum", "Sum('a')", "Helmert()", "Diff", "Poly"]
    others = ["bs(x, df=4)", "cr(x, df=3, constraints='center')", "I(center(Q('x')))"]
    for right in [f"C(g, {contrast})" for contrast in contrasts] + others:
        assert_same_model(build(right, dict(imported)), build(right, {}))
    scope = {**imported, "first": imported["Treatment"], "middle": imported["center"]}
    right = build("C(g, Treatment('b')) + center(x) + bs(L, df=3)", {}).fit()
    file = io.BytesIO()
    build("C(g, first('b')) + middle(x) + bs(L, df=3)", scope).fit().save(file)
    loaded = sc.IllnessDeathResults.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.params, right.params)
    assert_allclose(loaded.predict(data[:3], [4]), right.predict(data[:3], [4]))


def test_the_cures_that_errors_name_work(data):
    coded = data.assign(**{"my code": [*range(15)] * 26 + ["other"] * 10})
    with pytest.raises(DataError, match=r"write C\(`my code`\)"):
        model(coded, "`my code`")
    assert "other" in " ".join(model(coded, "C(`my code`)").exog_names)
    mask = pl.Series([None] + [True] * 399)
    with pytest.raises(DataError, match="fill_null"):
        model(data, subset=mask)
    assert model(data, subset=mask.fill_null(False)).nobs == 399
    with pytest.raises(DataError, match=r"\['start'\]\. Rename them\.$"):
        as_spells(data.assign(start=0))
