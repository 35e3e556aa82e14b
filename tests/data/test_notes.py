"""Notes are values: partitions add them up, and a fit without rows drops their labels."""

import io
import pickle

import numpy as np
import pytest
from helpers import LY, ROOT, cohort, text, weibull_model
from make_saved_fits import SAVED

import semicompreg as sc
from semicompreg._util._notes import (
    Aside,
    Count,
    Note,
    NoteKind,
    RowsByColumn,
    added_up,
    restored_notes,
    saved_notes,
)
from semicompreg._util._plain import from_plain, to_plain
from semicompreg.data.samples import _selection

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

QUICK = {"baseline": "exponential", "frailty": None, "clock": "markov"}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def patients():
    """Of two partitions, the first lacks x twice, and the second lacks x once and z once."""
    data = cohort(200).astype({"z": float})
    data.loc[[3, 4, 150], "x"] = np.nan
    data.loc[160, "z"] = np.nan
    return data.set_axis([f"patient-{j:03}" for j in range(200)])


def fitted(data):
    return weibull_model(f"{LY} ~ x + z", data, **QUICK).fit()


def contents(result, **options):
    result.save(file := io.BytesIO(), **options)
    return file.getvalue()


def test_notes_of_one_form_add_up():
    def note(rows, columns, aside):
        return Note("Lost ", Count(rows, "row"), ": ", RowsByColumn(columns), " ", Aside(aside))

    notes = [
        note(1, (("a", 1),), "few"),
        "Text.",
        note(1200, (("b", 7), ("a", 2)), "many"),
        "Text.",
    ]
    assert list(map(str, added_up(notes))) == [
        "Lost 1,201 rows: a in 3 rows, b in 7 rows (many)",
        "Text.",
    ]


def test_notes_are_saved_as_built_in_values():
    inner = Note(RowsByColumn((("a", 1),)), Aside("b"))
    notes = ["Text.", Note("Lost ", Count(2, "row", "4, 5"), inner, kind=NoteKind.LEFT_OUT)]
    assert restored_notes(from_plain(to_plain(saved_notes(notes)))) == notes


def test_only_a_note_shows_the_labels_of_a_count():
    rows = Count(2, "row", "index 'Ann', 'Bob'")
    assert f"Lost {rows}." == "Lost 2 rows."
    assert str(Note("Lost ", rows, ".")) == "Lost 2 rows (index 'Ann', 'Bob')."


def test_no_file_that_makes_notes_has_labels_as_text():
    sources = {path: path.read_text() for path in (ROOT / "semicompreg").rglob("*.py")}
    makers = [path for path, source in sources.items() if "notes.append(" in source]
    assert len(makers) > 10
    assert not [path for path in makers if "describe_rows" in sources[path]]


def test_rewording_a_note_breaks_neither_the_sums_nor_the_privacy(monkeypatch):
    def reworded(*parts):
        return Note("Weggelassen: ", *parts, kind=NoteKind.LEFT_OUT)

    monkeypatch.setattr(_selection, "left_out", reworded)
    monkeypatch.setattr(Count, "__str__", lambda count: f"<{count.number}>")
    expected = "Weggelassen: <4> with missing values: x in <3>, z in <1>."
    assert expected in text(fitted(dd.from_pandas(patients(), npartitions=2)))
    result = fitted(patients())
    assert "patient-003" in text(result)
    bare = contents(result, remove_data=True)
    assert b"patient" not in bare and expected in text(sc.load(io.BytesIO(bare)))


def test_a_loaded_fit_loses_its_labels_with_its_rows():
    result = fitted(patients())
    loaded = pickle.loads(pickle.dumps(result))
    assert text(loaded) == text(result)
    loaded.remove_data()
    assert "Left out 4 rows with missing" in text(loaded) and b"patient" not in contents(loaded)


@pytest.mark.parametrize("name", ["format1-formulaic", "format2-formulaic", "format2-panel"])
def test_a_fit_of_an_old_format_loses_its_labels_with_its_rows(name):
    file = (SAVED / f"{name}.pickle").read_bytes()
    result = sc.load(io.BytesIO(file))
    notes = [str(note) for note in result._fit.spec.notes]
    assert all(note.encode() in file for note in notes)
    labelled = ("row (", "rows (", "subject (", "subjects (")
    assert any(words in note for words in labelled for note in notes)
    result.remove_data()
    assert not any(words in text(result) for words in labelled)


def test_an_error_counts_the_rows_of_partitions_that_lost_some_and_of_those_that_did_not():
    data = cohort(200).assign(v=1.0 + np.arange(200))
    data.loc[[5, 150, 151], "v"] = 0.0
    data.loc[7, "x"] = np.nan
    with pytest.raises(sc.DataError, match=r"infinite in 3 rows.*lost earlier. Left out 1 row"):
        weibull_model(f"{LY} ~ x + np.log(v)", dd.from_pandas(data, npartitions=2), **QUICK)
