import io

import pandas as pd
import pytest

import semicompreg as sc

TEXT = """USUBJID,PARAMCD,AVAL,CNSR,EVNTDESC,TRT01P
01,PFS,100,0,Progressive disease,A
01,OS,300,0,Death,A
02,PFS,200,0,Death,B
02,OS,200,0,Death,B
03,PFS,150,2,New therapy,A
03,OS,400,0,Death,A
04,OS,500,1,Alive,B
04,PFS,500,1,No progression,B
05,PFS,90,0,Progressive disease,B
05,OS,90,0,Death,B
05,DOR,30,0,Progressive disease,B
"""


def rows():
    return pd.read_csv(io.StringIO(TEXT), dtype={"USUBJID": str})


def test_each_way_that_follow_up_ends():
    found = sc.surv3_from_adtte(rows())
    assert found.drop(columns="TRT01P").to_numpy().tolist() == [
        ["01", 100, 1, 300, 1, 1],
        ["02", 200, 0, 200, 1, 1],
        ["03", 150, 0, 400, 1, 0],
        ["04", 500, 0, 500, 0, 0],
        ["05", 90, 1, 90, 1, 1],
    ]
    assert found.TRT01P.tolist() == list("ABABB")
    assert "rows of other parameters" in str(found.attrs["report"])


def test_without_a_description_an_event_on_the_day_of_death_is_the_death():
    assert sc.surv3_from_adtte(rows().drop(columns="EVNTDESC")).d1.tolist() == [1, 0, 0, 0, 0]


def test_padded_text_as_from_sas_changes_nothing():
    padded = rows().assign(PARAMCD=lambda table: table.PARAMCD.str.ljust(8).str.encode("ascii"))
    pd.testing.assert_frame_equal(sc.surv3_from_adtte(padded), sc.surv3_from_adtte(rows()))


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (0, "AVAL", 301, "later than that of OS for 1 subject"),
        (0, "AVAL", None, "AVAL is missing"),
        (0, "CNSR", -1, "CNSR is no code"),
        (0, "EVNTDESC", "Death", "no death at that time"),
        (0, "PARAMCD", "TTR", "only one of"),
        (10, "PARAMCD", "PFS", "several rows of PFS"),
    ],
)
def test_rows_that_contradict_each_other_are_refused(row, column, value, message):
    table = rows()
    table.loc[row, column] = value
    with pytest.raises(sc.DataError, match=message):
        sc.surv3_from_adtte(table)


@pytest.mark.parametrize(
    "words",
    ["Death without progression", "Fatal AE, no progression", "Progression-free survival event"],
)
def test_words_that_do_not_affirm_a_progression_make_none(words):
    table = rows()
    table.loc[2, "EVNTDESC"] = words
    assert sc.surv3_from_adtte(table).d1.tolist() == [1, 0, 0, 0, 1]


@pytest.mark.parametrize("shifted", [lambda days: days - 1, lambda days: days * 30.4375 / 30.44])
@pytest.mark.parametrize("words", ["Death without progression", "Event"])
def test_deaths_do_not_become_progressions_when_two_times_are_counted_differently(shifted, words):
    os = pd.DataFrame({"USUBJID": range(8), "PARAMCD": "OS", "AVAL": range(200, 1000, 100)})
    pfs = os.assign(PARAMCD="PFS", AVAL=shifted(os.AVAL))
    with pytest.raises(sc.DataError, match="death"):
        sc.surv3_from_adtte(pd.concat([os, pfs]).assign(CNSR=0, EVNTDESC=words))
