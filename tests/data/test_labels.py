"""Labels are data: never parsed, split or run. And a bare fit holds none of the subjects'."""

import csv
import io
import pickle
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import SPELL, as_spells, cohort, constant_rates, expected_warnings, fit, model

import semicompreg as scr


def moves(pairs):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        np.repeat(np.array(pairs, dtype=object), 100, axis=0), columns=["from_state", "to_state"]
    )
    rows = rows.assign(
        start=0.0, stop=rng.exponential(size=len(rows)), x=rng.normal(size=len(rows))
    )
    return constant_rates(f"{SPELL} ~ x", rows, transitions=pairs).fit()


@pytest.mark.parametrize("state", [-1, "+ve", "a, b", "x = 1", "(a)", 1.5, "2*"])
@pytest.mark.parametrize("quote", ["", "`"])
def test_hypotheses_take_any_name(state, quote):
    result = moves([(state, 2), (1, 2)])
    name = f"{state}_to_2.x"
    effect = result.t_test(f"{quote}{name}{quote} = 0, 2*{quote}{name}{quote} - 1_to_2.x").effect
    np.testing.assert_allclose(
        effect, np.array([[1, 0], [2, -1]]) @ result.params[[name, "1_to_2.x"]]
    )


def test_a_minus_after_a_name_subtracts():
    result = moves([(-1, 2), (1, 2), (0, 2)])
    expected = result.params["0_to_2.x"] - result.params["1_to_2.x"]
    assert result.t_test("0_to_2.x-1_to_2.x").effect.item() == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"'11_to_2.x = 0'"):
        result.t_test("11_to_2.x = 0")


def test_a_state_with_a_dot_is_not_split():
    result = moves([(1, 0.5), (1, 0), (0, 0.5)])
    table = result.tidy()
    assert set(table.term) == {"x", "log_rate"} and table.transition.nunique() == 3
    assert len(result.plot_forest().axes[0].get_yticks()) == 3


@pytest.mark.parametrize("state", ["=1+1", "+a", "-a", "@a"])
def test_a_spreadsheet_runs_no_label(state):
    result = moves([(state, "dead")])
    for summary in (result.summary(title=state), result.summary2(title=state)):
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert f"'{state}_to_dead.x" in cells
        assert all(np.isfinite(float(cell)) for cell in cells if cell[:1] in tuple("=+-@"))
        assert any(cell.startswith("-0.") for cell in cells)


def test_edits_to_a_summary_are_shown(plain):
    summary = plain.summary2()
    before = summary.as_text()
    assert before == str(plain.summary())
    summary.add_title("Table 2")
    summary.tables[1] = summary.tables[1].rename(index={"h1.x": "Dose"}).drop(columns="z")
    summary.tables[2].iloc[0, 0] = 12.5
    del summary.tables[3]
    summary.add_dict({"Site": "north"})
    for shown in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert all(
            word in shown for word in ("Table 2", "Dose", "12.5", "north", "healthy to dead")
        )
        assert "h3.x" not in shown and f"{plain.params['h1.x']:.4f}" in shown
    summary = plain.summary()
    summary.tables[1][1][0].data = "Dose"
    assert "Dose" in summary.as_text() and "Dose" in summary.as_html()


@pytest.mark.parametrize(
    "options", [{"bounds": [(0, None)] * 13}, {"minimizer": {"bounds": []}}, {"constraints": ()}]
)
def test_bounds_are_refused(data, options):
    with pytest.raises(ValueError, match=r"fit.. cannot apply (bounds|constraints)="):
        model(data).fit(method="minimize", **options)


def scaled(frame, values):
    return values / frame.x.std()


def test_a_bare_fit_holds_no_user_object(data):
    data["name"] = [f"PATIENT-{j}" for j in data.index]

    def closure(values):
        return values - data.x.mean()

    bound, lookup, knots = partial(scaled, data), dict(zip(data.name, data.L, strict=True)), [0.0]
    objects = {"closure": closure, "bound": bound, "lookup": lookup}
    right = "closure(x) + bound(z) | name.map(lookup) | bs(x, knots=knots, degree=1)"
    result, file = fit(data, right, frailty=None), io.BytesIO()
    result.save(file, remove_data=True)
    expected = result.predict(data.head(2), [3])
    result.remove_data()
    assert knots and b"PATIENT-" not in file.getvalue() + pickle.dumps(result)
    with pytest.raises(scr.DataError, match=r"left out of the file.*context="):
        scr.load(io.BytesIO(file.getvalue())).predict(data.head(2), [3])
    for own in (result, scr.load(io.BytesIO(file.getvalue()), objects)):
        pd.testing.assert_frame_equal(own.predict(data.head(2), [3]), expected)


def test_a_bare_fit_names_no_subject_in_its_notes(data):
    rows = as_spells(data)
    rows["id"] = "PATIENT (a). it's " + rows.id.astype(str)
    rows.loc[rows.index[rows.from_state == "ill"][:2], "start"] += 1e-3
    rows.loc[0, "x"] = np.nan
    with expected_warnings():
        result = constant_rates(f"{SPELL} ~ x", rows.set_index(rows.id.to_numpy()), id="id").fit()
    assert str(result.summary()).count("PATIENT") >= 2
    result.remove_data()
    assert b"PATIENT" not in pickle.dumps(result) and "gap for 2 subjects" in str(result.summary())


@pytest.mark.parametrize("kind", [Decimal, int])
def test_labels_too_long_for_a_float_stay_apart(kind):
    data = cohort(200).assign(site=lambda own: own.index % 20)
    long = data.assign(site=pd.Series([kind(10**20 + own) for own in data.site], dtype=object))
    fitting = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    expected, found = (model(own, frailty=None).fit(**fitting) for own in (data, long))
    pd.testing.assert_series_equal(found.bse, expected.bse)
    with pytest.warns(scr.DataWarning, match="may have become equal"):
        model(data.assign(site=1e17 + 3.0 * data.site), frailty=None).fit(**fitting)


@pytest.mark.parametrize("first", [0, 10**20])
def test_integers_of_128_bits_serve_as_labels_and_as_numbers(first):
    data = cohort(200).assign(site=lambda own: own.index % 20, dose=lambda own: own.index % 3.0)
    data.loc[5, "dose"] = np.nan
    numbers = {name: data[name].to_numpy() for name in data.select_dtypes("number")}
    wide = pl.DataFrame(numbers, nan_to_null=True).with_columns(
        pl.col("dose").cast(pl.Int128),
        site=pl.Series([first + own for own in data.site], dtype=pl.Int128),
    )
    fitting = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    with expected_warnings():
        expected, found = (model(own, "dose", frailty=None).fit(**fitting) for own in (data, wide))
    assert found.nobs == 199
    pd.testing.assert_series_equal(found.bse, expected.bse)
