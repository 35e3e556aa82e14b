"""The bundled data sets are whole, and each has its credit."""

from importlib import resources

import pytest

from semicompreg import datasets


def test_colon_and_mgus2_have_every_patient():
    colon, mgus2 = datasets.load_colon(), datasets.load_mgus2()
    assert (len(colon), colon.recur.sum(), colon.death.sum()) == (929, 468, 452)
    assert (len(mgus2), mgus2.pstat.sum(), mgus2.death.sum()) == (1384, 115, 963)


def test_the_bladder_trial_has_every_recurrence():
    rows = datasets.load_bladder()
    assert (len(rows), rows.id.nunique(), rows.event.sum(), rows.death.sum()) == (292, 116, 189, 28)


def test_each_nafld_diagnosis_belongs_to_a_person():
    people, diagnoses = datasets.load_nafld()
    assert (len(people), people.status.sum(), len(diagnoses)) == (17_549, 1364, 34_340)
    assert people.id.is_unique
    assert diagnoses.id.isin(people.id).all()
    assert people.case_id.isna().sum() == 31


def test_transplant_has_every_outcome():
    visits = datasets.load_pbc()
    assert (len(visits), visits.drop_duplicates("id").status.eq(2).sum()) == (1945, 140)
    counts = datasets.load_transplant().event.value_counts().to_dict()
    assert counts == {"ltx": 636, "censored": 76, "death": 66, "withdraw": 37}


@pytest.mark.parametrize("name", datasets.__all__)
def test_the_documentation_names_every_column(name):
    load = getattr(datasets, name)
    loaded = load()
    for frame in loaded if isinstance(loaded, tuple) else [loaded]:
        assert [column for column in frame if f"``{column}``" not in load.__doc__] == []


def test_every_file_is_credited():
    folder = resources.files(datasets)
    names = [file.name for file in folder.iterdir() if ".csv" in file.name]
    notice = (folder / "NOTICE").read_text()
    assert len(names) == 8
    assert [name for name in names if name not in notice] == []
