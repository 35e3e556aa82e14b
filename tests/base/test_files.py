"""Writing and reading files: failures, damage, and what loading may do."""

import io
import os
import pickle
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import LY, SPELL, as_spells, cohort, constant_rates, fit, text, weibull_model
from hypothesis import given
from hypothesis import strategies as st

import semicompreg as sc
from semicompreg.base import _storage


def test_a_failed_save_leaves_the_old_file_and_no_other(plain, rich, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    plain.save(path := tmp_path / "fit")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        rich.save(path)
    assert sc.load(path).params.equals(plain.params)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
def test_saving_again_keeps_a_files_permissions_and_its_links(plain, rich, tmp_path):
    plain.save(path := tmp_path / "fit")
    path.chmod(0o600)
    (link := tmp_path / "latest").symlink_to(path)
    rich.save(link)
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600
    assert sc.load(path).params.equals(rich.params)


class Touching:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_calls_nothing_that_a_file_names(tmp_path):
    with pytest.raises(ValueError, match="which no saved fit does"):
        sc.load(io.BytesIO(pickle.dumps(Touching(tmp_path / "mark"))))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("part", ["context", "memory"])
def test_loading_opens_none_of_the_objects_inside_a_fit(plain, tmp_path, part):
    saved = plain.__reduce__()[1][0]
    design = saved["state"]["model"]["state"]["transitions"][0]["design"]
    design[part]["objects"]["x"] = {"pickle": pickle.dumps(Touching(tmp_path / "mark"))}
    saved["checksum"] = _storage._checksum(saved)

    class Edited:
        def __reduce__(self):
            return sc._restore, (saved,)

    assert text(sc.load(io.BytesIO(pickle.dumps(Edited())))) == text(plain)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("content", [b"", b"id,x\n1,2\n", b"PK\x03\x04", pickle.dumps([1, 2])])
def test_another_kind_of_file_is_refused_in_plain_words(content):
    with pytest.raises(ValueError, match="not a fit that semicompreg saved"):
        sc.load(io.BytesIO(content))


@given(share=st.floats(0, 0.999))
def test_a_file_that_is_cut_short_or_changed_is_refused_or_unharmed(plain, share):
    whole = pickle.dumps(plain)
    place = int(share * len(whole))
    with pytest.raises(ValueError, match="damaged or cut short"):
        sc.load(io.BytesIO(whole[:place]))
    changed = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    try:
        found = sc.load(io.BytesIO(changed))
    except ValueError as error:
        assert "damaged" in str(error)
    else:
        assert found.__reduce__()[1] == sc.load(io.BytesIO(whole)).__reduce__()[1]


def test_one_changed_digit_of_an_estimate_is_noticed(plain):
    digits = plain.params.to_numpy().tobytes()
    whole = pickle.dumps(plain).replace(digits, bytes([digits[0] ^ 1]) + digits[1:])
    with pytest.raises(ValueError, match="checksum"):
        sc.load(io.BytesIO(whole))


@pytest.mark.parametrize("zone", ["dateutil/Europe/Paris", "dateutil/UTC", "+02:00", "tzlocal()"])
def test_an_index_in_any_zone_keeps_its_instants(data, zone):
    data = data.set_axis(pd.date_range("2020-01-01", periods=len(data), tz=zone))
    labels = pickle.loads(pickle.dumps(fit(data, frailty=None))).model.row_labels
    assert (labels == data.index).all()
    assert labels.hour.equals(data.index.hour)


def test_the_unit_of_time_is_that_of_the_response_and_is_saved(data):
    days = {name: pd.to_timedelta(data[name], unit="D") for name in ("L", "Y1", "Y2")}
    result = fit(data.assign(**days), "x", frailty=None)
    result.remove_data()
    loaded = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(*(loaded.predict({"x": 0}, t) for t in (pd.Timedelta(days=3), 3)))
    waiting = fit(data.assign(wait=days["L"]), "wait", frailty=None)
    with pytest.raises(TypeError, match="not a time difference"):
        waiting.predict({"wait": pd.Timedelta(days=1)}, pd.Timedelta(days=3))


@pytest.mark.parametrize(("column", "unit"), [("Y1", "days"), ("x", None)])
def test_an_old_files_unit_of_time_is_not_taken_from_a_covariate(plain, column, unit):
    saved = plain.__reduce__()[1][0] | {"format": 2}
    del saved["checksum"]
    note = f"{column} is a time difference, which was read as days."
    saved["state"]["model"]["state"]["notes"].append(note)
    assert sc._restore(saved).model._fitter.spec.time_unit == unit


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_fit_is_summarised_and_saved_after_its_cluster_has_closed():
    import dask.dataframe
    import distributed

    data = cohort(300).assign(w=lambda d: 1 + d.z)
    spells = as_spells(data).astype({"from_state": object, "to_state": object})
    local = {"n_workers": 1, "processes": False, "dashboard_address": None, "host": "127.0.0.1"}
    local["protocol"] = "tcp"
    with (
        dask.config.set(scheduler=None),
        distributed.LocalCluster(**local) as cluster,
        distributed.Client(cluster),
    ):
        people, stays = (dask.dataframe.from_pandas(frame, 2) for frame in (data, spells))
        results = [
            weibull_model(f"{LY} ~ x", people).fit(),
            constant_rates(f"{SPELL} ~ x", stays, id="id", weights="w").fit(),
        ]
    with pytest.raises(ValueError, match="cluster that has closed"):
        results[0].profile_conf_int("theta")
    assert results[0].tidy().interval.iloc[-1] == "Wald"
    for result in results:
        result.save(file := io.BytesIO())
        again = sc.load(io.BytesIO(file.getvalue()))
        assert text(again) == text(result)
        pd.testing.assert_frame_equal(*(each.predict({"x": 1}, 3) for each in (again, result)))
