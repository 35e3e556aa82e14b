"""The rows and the requests that predictions take."""

import numpy as np
import pandas as pd
import pytest
from helpers import ENGINES, fit, read, weibull_from_arrays

import semicompreg
from semicompreg import DataError, ExtrapolationWarning, Surv3

ROW = {"x": 0.7, "z": 1}


@pytest.mark.parametrize("engine", ENGINES)
class TestNewRows:
    def test_transforms_and_functions_carry_over(self, data, engine, tmp_path):
        def bend(values):
            return np.abs(values) ** 1.5

        data["code"] = data.g.map({"a": "1", "b": "2", "c": "3+"})
        right = "bs(x, df=3) + code | center(bend(x)) * C(z) | I(z > 0) + pd.cut(L, [0, 1, 9])"
        result = fit(data, right, engine=engine)
        expected = result.predict(times=3).loc[data.query("g == 'b'").index[:2]]
        result.save(tmp_path / "fit", remove_data=True)
        for source in (result, semicompreg.load(tmp_path / "fit", {"bend": bend})):
            found = source.predict(data.query("g == 'b'")[:2], times=3)
            np.testing.assert_allclose(found, expected, atol=1e-7)

    @pytest.mark.parametrize(
        "term", ["I(x - x.mean())", "pd.qcut(x, 3)", "I(x > np.median(x))", "w.fillna(w.median())"]
    )
    def test_a_transform_that_forgets_the_fit_is_refused(self, data, engine, term):
        data["w"] = data.x.mask(data.index == 77)
        result = fit(data, term, engine=engine)
        assert len(result.predict(times=3)) == 400
        with pytest.raises(DataError, match="depends on the other rows"):
            result.predict(data[:5], times=3)

    def test_a_function_keeps_the_variables_it_had_at_the_fit(self, data, engine):
        def above(values):
            return (values > cut) * 1.0

        cut = 0.0
        result = fit(data, "above(x)", engine=engine)
        cut = 1.0
        pd.testing.assert_frame_equal(result.predict(data, 3), result.predict(times=3))

    def test_bad_rows(self, data, engine):
        result = fit(data, "x + g + C(z)", engine=engine)
        for change, message in [
            ({"g": "new"}, r"g has an unknown level \('new'\)"),
            ({"z": 2}, r"C\(z\) has an unknown level \(2\)"),
            ({"x": np.nan}, "x is missing"),
            ({"x": "high"}, "x was a number"),
        ]:
            with pytest.raises(DataError, match=message):
                result.predict(data[:2].assign(**change), times=3)
        with pytest.raises(DataError, match="no column 'g'"):
            result.predict(ROW, times=3)


def test_arrays(data, plain):
    response, expected = Surv3(data.L, data.Y1, data.d1, data.Y2, data.d2), plain.predict(ROW, 3)
    matrix = data[["x", "z"]].to_numpy()
    shared, apart = (
        weibull_from_arrays(response, x).fit() for x in (matrix, [matrix, matrix[:, ::-1], matrix])
    )
    for found in (
        shared.predict([0.7, 1], 3),
        shared.predict(np.array([[0.7, 1]]), 3),
        apart.predict({"h1": [[0.7, 1]], "h2": [[1, 0.7]], "h3": [[0.7, 1]]}, 3),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-7)
    with pytest.raises(DataError, match="no column 'x1'"):
        shared.predict(pd.Series({"X1": 0.7, "x2": 1}), 3)
    with pytest.raises(DataError, match="2 columns"):
        shared.predict(np.ones((1, 3)), 3)
    with pytest.raises(DataError, match="each transition"):
        apart.predict(matrix, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": None}, "times= is required"),
        ({"times": [1], "start": 2}, "before start"),
        ({"times": [np.nan]}, "missing"),
        ({"times": np.inf, "which": "hazard"}, "finite"),
        ({"which": "risk"}, "which must be"),
        ({"state": "dead"}, "state must be"),
        ({"onset": 1}, "needs state='ill'"),
        ({"state": "ill", "onset": 1}, "cannot have fallen ill"),
        ({"frailty": 0}, "frailty must be"),
        ({"frailty": True}, "frailty must be"),
        ({"times": pd.Timedelta(days=3)}, "not a time difference"),
        ({"entry": 0}, "frailty_at='entry'"),
        ({"start": [0, 1]}, "start has 2 rows, not 1"),
        ({"agg_weights": [1]}, "average=True"),
        ({"strat": 1}, "strat"),
    ],
)
def test_bad_requests(plain, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        plain.predict(ROW, **{"times": 3, **options})


def test_extrapolation_warns(plain):
    with pytest.warns(ExtrapolationWarning, match="follow-up ends at"):
        plain.predict(ROW, 100)
    aged = fit(read("mgus2_age"), "male")
    with pytest.warns(ExtrapolationWarning, match="no one is at risk before 24"):
        aged.predict({"male": 1}, 80)
    with pytest.warns(ExtrapolationWarning, match="after illness"):
        aged.predict({"male": 1}, 95, start=60, state="ill")
    assert aged.get_prediction({"male": 1}, 80, start=60).se.gt(0).all(axis=None)


def test_text_does_not_pass_for_true_in_average(plain):
    for ask in (plain.predict, plain.get_prediction):
        with pytest.raises(ValueError, match="average must be True or False"):
            ask(times=3, average="no")
