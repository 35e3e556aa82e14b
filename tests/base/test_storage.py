import copy
import io
import json
import pickle
import re
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import ENGINES, assert_same_fit, expected_warnings, fit, text
from make_saved_fits import SAVED, describe, describe_derived, describe_other

import semicompreg
from semicompreg import DataError, IllnessDeath, IllnessDeathResults, Surv3
from semicompreg._util._plain import from_plain, to_plain
from semicompreg.base import _storage


def through_a_file(result, context=None, **options):
    file = io.BytesIO()
    result.save(file, **options)
    return IllnessDeathResults.load(io.BytesIO(file.getvalue()), context)


def design(result, data):
    return result.model._fitter.spec.transitions[0].design.apply(data)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.pickle")), ids=lambda path: path.name)
def test_fits_of_every_format_load_whole(path):
    result = semicompreg.load(path)
    expected = json.loads((SAVED / f"{path.name.split('.')[0]}.json").read_text())
    if result._fit.spec.weighted:  # what was recorded depended on the weights' scale
        expected["totals"] = {key: expected["totals"][key] for key in ("llf", "nobs", "theta")}
    if "bare" in path.name:
        expected["risks"] = expected.get("bare risks", expected["risks"])
    for key, values in describe(result).items():
        if key in expected:
            assert values == pytest.approx(expected[key], rel=1e-6, nan_ok=True), key
    if "bare" not in path.name:
        assert result.model.loglike(result.params) == pytest.approx(result.llf, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SAVED.glob("*.pickle")), ids=lambda path: path.name)
def test_fits_of_every_format_have_their_summary(path):
    assert re.search("with missing values: (time in .*)?x in", text(semicompreg.load(path)))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SAVED.glob("*.json")), ids=lambda path: path.stem)
def test_the_model_of_a_saved_fit_can_be_fitted_again(path):
    result = semicompreg.load(path.with_suffix(".pickle"))
    with expected_warnings():
        assert result.model.fit().llf == pytest.approx(result.llf, abs=1e-6)


@pytest.mark.parametrize("path", sorted(SAVED.glob("derived/*.pickle")), ids=lambda path: path.name)
def test_pooled_regularized_and_bayesian_fits_load_too(path):
    result = semicompreg.load(path)
    expected = json.loads(path.with_name(f"{path.name.split('.')[0]}.json").read_text())
    for key, values in describe_derived(result).items():
        assert values == pytest.approx(expected[key], rel=1e-6), key
    assert "h3" in text(result)


@pytest.mark.parametrize("path", sorted(SAVED.glob("other/*.pickle")), ids=lambda path: path.name)
def test_the_fits_of_the_other_models_load_too(path):
    result = semicompreg.load(path)
    expected = json.loads(path.with_name(f"{path.name.split('.')[0]}.json").read_text())
    if ".bare." in path.name:
        expected["risks"] = expected["bare risks"]
    else:
        assert result.model.fit().params.to_dict() == pytest.approx(expected["params"], abs=1e-4)
    for key, values in describe_other(result).items():
        assert values == pytest.approx(expected[key], rel=1e-5), key
    assert "Converged" in text(result)


def test_the_current_format_has_its_fixtures():
    assert len(list(SAVED.glob(f"other/format{_storage.FORMAT}-*.pickle"))) >= 14
    assert len(list(SAVED.glob(f"format{_storage.FORMAT}-*.pickle"))) >= 4


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.slow
def test_round_trip(data, engine, tmp_path):
    def squash(values):
        return np.tanh(values / width)

    width, knots = 2.0, [0.0]  # noqa: F841
    right = "g + squash(L) + bs(center(x), knots=knots, degree=1) + z | x | 1"
    result = fit(data, right, engine=engine)
    result.save(tmp_path / "fit")
    for loaded in (
        semicompreg.load(tmp_path / "fit"),
        sm.load(str(tmp_path / "fit")),
        pickle.loads(pickle.dumps(result)),
        copy.deepcopy(result),
    ):
        assert str(loaded.summary()) == str(result.summary())
        assert loaded.test_frailty() == result.test_frailty()
        np.testing.assert_allclose(design(loaded, data[5:7]), result.exog[5:7, :-1], atol=1e-12)
    assert loaded.profile_conf_int("h2.x") == result.profile_conf_int("h2.x")
    assert_same_fit(pickle.loads(pickle.dumps(result.model)).fit(), result)
    code = "import sys, semicompreg; print(semicompreg.load(sys.argv[1]).summary())"
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit"], text=True)
    assert output.strip() == str(result.summary())


def test_arrays_round_trip(data):
    response = Surv3(data.L, data.Y1, data.d1, data.Y2, data.d2)
    result = IllnessDeath(response, {"h1": data.x.to_numpy(), "h2": data[["g"]]}).fit()
    assert str(through_a_file(result).summary()) == str(result.summary())


def test_a_file_names_one_function_and_no_class(rich):
    named = []

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            named.append((module, name))
            return super().find_class(module, name)

    Watcher(io.BytesIO(pickle.dumps(rich))).load()
    assert named == [("semicompreg", "_restore")]


def test_remove_data_leaves_no_rows_and_spares_other_fits(data):
    data = data.assign(secret="hidden").set_axis([f"patient-{j}" for j in range(400)])
    data.loc["patient-7", "x"] = np.nan
    result = fit(data, "g + x")
    sibling, expected = result.model.fit(), describe(result)
    assert b"hidden" not in pickle.dumps(result)
    bare = through_a_file(result, remove_data=True)
    assert result.endog is not None
    result.remove_data()
    for stripped in (bare, result):
        assert stripped.model.endog is None and stripped.exog is None
        assert describe(stripped) == expected
        assert "Left out 1 row with missing" in text(stripped)
        assert b"patient" not in pickle.dumps(stripped) and len(pickle.dumps(stripped)) < 20_000
        assert stripped.compare_lr_test(fit(data, "x")).df == 6
        with pytest.raises(ValueError, match="remove_data"):
            stripped.profile_conf_int("h1.x")
    assert sibling.model.loglike(sibling.params) == pytest.approx(sibling.llf)


def test_a_function_that_cannot_be_saved_can_be_supplied(data):
    lock = threading.Lock()

    def guarded(values):
        with lock:
            return values

    result = fit(data, "guarded(x)")
    loaded = through_a_file(result)
    assert str(loaded.summary()) == str(result.summary())
    with pytest.raises(DataError, match=r"context=.*guarded"):
        design(loaded, data)
    np.testing.assert_allclose(
        design(through_a_file(result, {"guarded": guarded}), data), result.exog
    )


def test_bytecode_of_another_python_is_not_run(data, monkeypatch):
    def own(values):
        return values

    loaded = through_a_file(fit(data, "own(x)"))
    monkeypatch.setattr("semicompreg.data.formula._context._python", lambda: "4.0")
    with pytest.raises(DataError, match="saved by Python 3"):
        design(loaded, data)


def test_newer_formats_are_refused_and_older_ones_migrated(plain, monkeypatch):
    now, before = _storage.FORMAT, pickle.dumps(plain)
    with monkeypatch.context() as patch:
        patch.setattr(_storage, "FORMAT", now + 1)

        def step(saved):
            saved["state"]["notes"].append("Migrated.")
            return saved

        patch.setitem(_storage.MIGRATIONS, now, step)
        assert "Migrated." in text(pickle.loads(before))
        after = pickle.dumps(plain)
    with pytest.raises(ValueError, match="upgrade"):
        pickle.loads(after)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 8, 2, name="id"),
        pd.Index(["a", "b", "a"]),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["site", None]),
        pd.DatetimeIndex(["2020-01-01", "2020-06-01", "2021-01-01"], tz="Europe/Paris"),
        pd.CategoricalIndex(["b", "a", "b"], ["b", "a"]),
    ],
)
def test_frames_survive_as_plain_data(index):
    columns = {"n": [1, 2, 3], "t": ["x", None, "z"], "d": pd.to_timedelta([1, 2, 3], unit="D")}
    frame = pd.DataFrame({**columns, "c": pd.Categorical([2, 1, 2], [2, 1], True)}, index)
    pd.testing.assert_frame_equal(from_plain(to_plain(frame)), frame)


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.parametrize(("name", "interval"), [("dropout", True), ("additive", False)])
def test_a_saved_fit_simulates_its_own_kind_of_response(number, name, interval):
    simulated = semicompreg.load(SAVED / f"format{number}-{name}.pickle").simulate(0)
    assert ("Y1" not in simulated) == interval
    assert ({"a", "b"} <= set(simulated)) == interval
