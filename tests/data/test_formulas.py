"""Formulas, and arrays in their place."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import (
    ENGINES,
    LY,
    Y,
    assert_same_fit,
    cohort,
    fit,
    model,
    text,
    weibull_from_arrays,
    weibull_model,
)

from semicompreg import DataError, Surv3


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + one", "one is constant"),
        ("x + same", "same is constant"),
        ("x + z + twice", "x, twice are collinear"),
        ("g + is_b", r"g\[T.b\], is_b are collinear"),
        ("x | x | x + d1", "h3.d1 is constant among the .* at risk"),
        ("x + name", "name has 400 levels"),
        ("C(x)", r"C\(x\) has 400 levels"),
        ("C(many):C(other)", "too wide"),
        ("x + Z", "no column 'Z'. Did you mean 'z'"),
        ("np.exp(xx)", "no column 'xx'"),
        ("factor(g)", r"Write C\(x\)"),
        ("x | z", "or 3 separated by"),
        ("x | | z", "or 3 separated by"),
        ("x +", "cannot read"),
        ("x + x^2", r"Write I\(x\*\*2\)"),
        ("x + I(z^2)", "not a power"),
        ("C(g, Treatment('q'))", "Cannot code the factors"),
        ("C(g, levels=['a', 'b'])", r"unknown level \('c'\)"),
        ("np.log(z)", r"np.log\(z\) is infinite"),
        ("log_alpha", "h1.log_alpha names both"),
    ],
)
def test_bad_right_hand_sides(data, right, message, engine):
    j = np.arange(400)
    data = data.assign(one=0.1, same="s", twice=2 * data.x + 3, is_b=(data.g == "b") * 1)
    data = data.assign(name=[f"n{k}" for k in j], many=j % 50, other=j % 41, log_alpha=data.x)
    with pytest.raises(DataError, match=message):
        model(data, right, engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_identifier_is_refused_before_it_is_expanded(engine):
    data = cohort(20_000)
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match="10,000 levels"):
            model(data.assign(pair=data.index // 2), "C(pair)", engine=engine)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "formula",
    ["Y1 ~ x", "~ x", LY, "Surv(Y1, d1) ~ x", "Surv3(Y1, d1) ~ x", "Surv3(Y1, d1, Y2, d2=d2) ~ x"],
)
def test_bad_responses(data, formula):
    with pytest.raises(DataError, match=r"Surv3\(\[L,\] Y1, d1, Y2, d2\)"):
        weibull_model(formula, data)


@pytest.mark.parametrize("engine", ENGINES)
class TestFormulas:
    def test_parts(self, data, engine):
        names = model(
            data, "x + I((z == 1) | (x > 1)):x | g | 1", engine=engine, frailty=None
        ).exog_names
        assert [name for name in names if name.startswith("h2")][2:] == ["h2.g[T.b]", "h2.g[T.c]"]
        assert names[-2:] == ["h3.log_kappa", "h3.log_alpha"]

    def test_a_factor_always_has_a_reference(self, data, engine):
        expected = model(data, "g", engine=engine).exog_names
        assert model(data, "0 + g", engine=engine).exog_names == expected
        assert model(data, "g - 1", engine=engine).exog_names == expected

    def test_callers_functions_and_variables(self, data, plain, engine):
        def restore(values):
            return values / factor

        factor, outside, C = 4, data.z.to_numpy(), "not the formula's C"  # noqa: F841
        formula = "Surv3(L, Y1, d1, restore(Y2 * factor), d2) ~ restore(x * factor) + C(outside)"
        result = weibull_model(formula, data.drop(columns="z"), engine=engine).fit()
        assert result.llf == pytest.approx(plain.llf, abs=1e-8)

    def test_transform_that_leaves_gaps(self, data, engine):
        result = fit(data, "np.log(x + 2) + center(z)", engine=engine)
        assert_same_fit(result, fit(data.query("x > -2"), "np.log(x + 2) + center(z)"))
        assert f"Left out {(data.x <= -2).sum()} rows" in text(result)

    def test_conditions_add_up_to_a_count(self, data, engine):
        built = model(data.assign(high=data.x > 1), "I((z == 1) + (x > 0) + high)", engine=engine)
        np.testing.assert_array_equal(built.exog[:, 0], data.z + (data.x > 0) + (data.x > 1))

    def test_integers_do_not_overflow(self, data, engine):
        data["pay"] = (1e7 * np.exp(data.x / 3)).astype("int32")
        expected = fit(data.assign(cube=data.pay.astype(float) ** 3), "cube")
        assert_same_fit(fit(data, "I(pay ** 3)", engine=engine), expected)

    def test_digits_compared_as_text_stay_text(self, data, plain, engine):
        result = fit(data.assign(z=data.z.astype(str)), "x + I((z == '1') * 1)", engine=engine)
        assert_same_fit(result, plain)


def test_engines_agree_on_splines_contrasts_and_interactions():
    right = "bs(x, df=4) + C(g, Sum) * z + pd.cut(L, [0, 1, 3])"
    first, second = (fit(cohort(900), right, engine=engine, frailty=None) for engine in ENGINES)
    assert first.llf == pytest.approx(second.llf, abs=1e-7)
    tables = [result.wald_test_terms().table.sort_index() for result in (first, second)]
    np.testing.assert_allclose(*tables, rtol=1e-5)


class TestArrays:
    def response(self, data, convert=lambda column: column):
        return Surv3(*(convert(data[name]) for name in ["L", "Y1", "d1", "Y2", "d2"]))

    @pytest.mark.parametrize("convert", [pd.Series, np.asarray, list, pl.Series, pa.array])
    def test_forms(self, data, plain, convert):
        result = weibull_from_arrays(
            self.response(data, convert), data[["x", "z"]].to_numpy()
        ).fit()
        assert_same_fit(result, plain)
        assert list(result.params.index[2:4]) == ["h1.x1", "h1.x2"]

    def test_frame_is_paired_by_label_and_may_hold_factors(self, data):
        result = weibull_from_arrays(self.response(data), data[["g", "x"]][::-1]).fit()
        pd.testing.assert_series_equal(result.params, fit(data, "g + x").params)

    def test_by_transition(self, data):
        expected = fit(data, "x + z | 1 | z")
        both, one = data[["x", "z"]].to_numpy(), data.z.to_numpy()
        for exog in ({"h1": both, "h3": one}, [both, None, one]):
            assert_same_fit(weibull_from_arrays(self.response(data), exog).fit(), expected)

    def test_no_covariates_and_no_entry(self, data):
        result = weibull_from_arrays(Surv3(data.Y1, data.d1, data.Y2, data.d2)).fit()
        assert_same_fit(result, fit(data, "1", Y))
        assert_same_fit(
            weibull_from_arrays(Surv3(0, data.Y1, data.d1, data.Y2, data.d2)).fit(), result
        )
        assert result.wald_test_terms().table.empty and result.hazard_ratios().empty

    def test_missing_and_weights(self, data):
        data.loc[7, "x"] = np.nan
        result = weibull_from_arrays(
            self.response(data, np.asarray), data.x, weights=data.Y2.to_numpy()
        ).fit()
        assert_same_fit(result, fit(data, "x", weights="Y2"))

    def test_refusals(self, data):
        with pytest.raises(DataError, match="const is constant"):
            weibull_from_arrays(self.response(data), data[["x"]].assign(const=1.0))
        with pytest.raises(DataError, match="exog has 399 rows"):
            weibull_from_arrays(self.response(data), data.x.to_numpy()[1:])
        with pytest.raises(TypeError, match="Surv3"):
            weibull_from_arrays(data[["Y1", "d1", "Y2", "d2"]])
        with pytest.raises(DataError, match="Y1 has 399 rows"):
            Surv3(data.Y1.to_numpy()[1:], *data[["d1", "Y2", "d2"]].to_numpy().T)


@pytest.mark.parametrize(
    "formula", ["Surv3(Y1, d1, Y2, d2) ~ x + C(class)", "Surv3(from, d1, Y2, d2) ~ x"]
)
@pytest.mark.parametrize("engine", ENGINES)
def test_a_column_named_like_a_keyword(formula, engine):
    data = cohort(100).assign(**{"class": lambda d: d.z, "from": lambda d: d.Y1})
    with pytest.raises(DataError, match="is a keyword of Python"):
        weibull_model(formula, data, engine=engine)
    quoted = "Surv3(`from`, d1, Y2, d2) ~ x"
    assert weibull_model(quoted, data, engine=engine).nobs == 100


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("right", "new"),
    [
        ("I(stage >= 'mid')", {"stage": ["high"]}),
        ("I(stage.cat.codes)", {"stage": pd.Categorical(["high"])}),
        ("I(~flag)", {"flag": [1]}),
        ("I(~coded)", {"coded": [True]}),
    ],
)
def test_new_data_are_read_with_the_types_of_the_fit(data, tmp_path, engine, right, new):
    codes = pd.factorize(data.g, sort=True)[0]
    stage = pd.Categorical.from_codes(codes, ["low", "mid", "high"], ordered=True)
    data = data.assign(stage=stage, flag=codes == 2, coded=1 * (codes == 2))
    found = fit(data, right, engine=engine, frailty=None)
    expected = found.get_prediction(data[codes == 2].head(1), times=1).predicted
    found.save(tmp_path / "fit")
    for own in (found, type(found).load(tmp_path / "fit")):
        np.testing.assert_allclose(own.get_prediction(new, times=1).predicted, expected)


def test_arrays_with_the_same_names_keep_their_own_coding(data):
    one, other = (pd.DataFrame({"g": pd.Categorical(data.g, list(own))}) for own in ("abc", "cba"))
    response = Surv3(data.L, data.Y1, data.d1, data.Y2, data.d2)
    fits = (weibull_from_arrays(response, {"h1": one, "h2": own}).fit() for own in (one, other))
    first, second = (own.get_prediction({"g": "a"}, times=1).predicted for own in fits)
    np.testing.assert_allclose(first, second, atol=1e-6)


def test_strata_whose_labels_would_merge_are_refused(data):
    data = data.assign(a=np.where(data.x > 0, "p, q", "p"), b=np.where(data.x > 0, "r", "q, r"))
    with pytest.raises(DataError, match="two combinations would have one label"):
        model(data, "z + strata(a, b)")
