"""Progression and death from the rows of a CDISC time-to-event table (ADTTE)."""

import re

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Frame, Ints, Mask
from semicompreg.data.frames._columns import read_labels, read_numbers, read_times, tidy
from semicompreg.data.frames._rows import counted, first_few, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.frames._text import Names
from semicompreg.data.registry._report import RegistryReport

_NEW = ["Y1", "d1", "Y2", "d2", "pfs_event"]
#: The standard's columns that describe a parameter's row, and not the subject.
_OF_A_ROW = re.compile(
    r"PARAM.*|PARCAT.*|PARQUAL|AVALC?|CNSR|ADT[MF]?|ADY|EVNTDESC|CNSDTDSC|SRC.*|ASEQ", re.IGNORECASE
)
_DEATH = re.compile(r"\b(death|died|dead|deceased|fatal)\b", re.IGNORECASE)
_PROGRESSION = re.compile(r"progress|relapse|recurr|\bPD\b", re.IGNORECASE)
#: Where a progression is denied, is the cause of a death, or is part of the endpoint's name.
_NO_PROGRESSION = re.compile(
    r"\b(without|w/o|no|not|non|before|prior to|absence of|due to|from)\b.*"
    r"|\w+[- ]free\b",
    re.IGNORECASE,
)
#: So many deaths just after their progression, with none on its day, are no coincidence.
_SEVERAL = 5


def surv3_from_adtte(
    data: Frame, *, pfs: str = "PFS", os: str = "OS", id: str = "USUBJID"
) -> pd.DataFrame:
    """One row for each subject, from their ADTTE rows of progression-free and overall survival.

    ``AVAL`` is the time. ``CNSR`` is 0 for an event, and any code above 0 is censoring. An event of
    progression-free survival on the day of death is that death, and no progression, unless its
    ``EVNTDESC`` names a progression and no death.

    Parameters
    ----------
    data : data frame
        With ``PARAMCD``, ``AVAL``, ``CNSR`` and `id`. Rows of other parameters are ignored.
    pfs, os : str
        The two values of ``PARAMCD``.
    id : str
        The column that says whose each row is.

    Returns
    -------
    DataFrame
        With ``Y1``, ``d1``, ``Y2`` and ``d2`` for ``Surv3``, and every column that is the same in a
        subject's two rows. Overall survival is ``Surv(Y2, d2)``, and progression-free survival is
        ``Surv(Y1, pfs_event)``, both just as in the table. Its ``attrs["report"]`` counts the rows.
    """
    table = Table(data)
    first, second = _paired_rows(table, id, pfs, os)
    ids = pd.Index(table[id].iloc[first])
    for name, cure in (("AVALU", "Give both in one unit."), ("STARTDT", "Give both one origin.")):
        if name in table.columns:
            codes = pd.factorize(tidy(table[name], name, "text", []))[0]
            differs = (codes[first] != codes[second]) & (codes[first] >= 0) & (codes[second] >= 0)
            _refuse(differs, ids, f"{name} differs between {pfs} and {os}", cure)
    (y1, has_event), (y2, dead) = (_outcome(table, rows) for rows in (first, second))
    is_same_time = np.isclose(y1, y2, rtol=1e-9, atol=0)
    _refuse(
        (y1 > y2) & ~is_same_time,
        ids,
        f"AVAL of {pfs} is later than that of {os}",
        "Someone is alive whenever they are assessed, so check the units and the dates.",
    )
    says_death, says_progression = _descriptions(table, first)
    _refuse(
        has_event & says_death & ~says_progression & ~(dead & is_same_time),
        ids,
        f"EVNTDESC of {pfs} is a death, but {os} has no death at that time,",
        "Correct one of the two rows.",
    )
    unexplained = has_event & dead & ~(says_progression & ~says_death)
    if not (unexplained & is_same_time).any():
        _refuse_shifted(unexplained & (y2 - y1 <= 0.01 * np.median(y2)), y1, y2, ids)
    died_first = has_event & dead & is_same_time & (says_death | ~says_progression)
    progressed = has_event & ~died_first

    report = RegistryReport()
    report.kept(len(ids), "subjects")
    report.kept(progressed.sum(), "progressions")
    report.kept(died_first.sum(), "deaths without progression")
    report.kept((dead & progressed).sum(), "deaths after progression")
    report.kept((dead & ~has_event).sum(), f"deaths after {pfs} was censored")
    report.ignored(len(table.index) - 2 * len(ids), "rows of other parameters")
    columns = _of_subjects(table, first, second, report)
    if clashes := [name for name in _NEW if name in columns]:
        raise DataError(f"The result has a column {clashes[0]!r}, so rename that of the table.")
    response = [np.where(is_same_time, y2, y1), 1 * progressed, y2, 1 * dead, 1 * has_event]
    frame = pd.DataFrame(
        {table[id].name: ids.array, **dict(zip(_NEW, response, strict=True)), **columns}
    )
    return report.attached_to(frame)


def _refuse(wrong: Mask, ids: pd.Index, problem: str, cure: str) -> None:
    if wrong.any():
        subjects = f"{counted(wrong.sum(), 'subject')} ({first_few(ids[wrong])})"
        raise DataError(f"{problem} for {subjects}. {cure}")


def _refuse_shifted(is_near: Mask, y1: Floats, y2: Floats, ids: pd.Index) -> None:
    """Deaths would pass for progressions if the two times were counted in slightly other ways."""
    for gaps in ((y2 - y1).round(6), (y1 / np.where(y2 > 0, y2, 1)).round(6)):
        values, counts = np.unique(gaps[is_near], return_counts=True)
        if counts.max(initial=0) >= _SEVERAL:
            _refuse(
                is_near & (gaps == values[counts.argmax()]),
                ids,
                "No event of progression-free survival is on the day of death, but it is just "
                "before it, by one and the same amount,",
                "Count the two times alike. If these are progressions, say so in EVNTDESC.",
            )


def _paired_rows(table: Table, id: str, pfs: str, os: str) -> tuple[Ints, Ints]:
    """Each subject's row of the one parameter, and that of the other."""
    codes, parameters = pd.factorize(tidy(table["PARAMCD"], "PARAMCD", "text", []))
    subject, ids = pd.factorize(read_labels(table[id], id))
    counts, positions = [], []
    for option, parameter in (("pfs", pfs), ("os", os)):
        chosen = np.isin(codes, Names(parameters).positions(parameter))
        if not chosen.any():
            raise DataError(
                f"No row has the PARAMCD {parameter!r}. The table has {first_few(parameters, 12)}. "
                f"Name the one to use in {option}=."
            )
        refuse_rows(chosen & (subject < 0), table.index, f"{id} is missing", "Fill it in.")
        counts.append(np.bincount(subject[chosen], minlength=len(ids)))
        _refuse(
            counts[-1] > 1,
            ids,
            f"There are several rows of {parameter}",
            "Keep those of one analysis, as by ANL01FL, PARQUAL or PARCAT1.",
        )
        positions.append(np.flatnonzero(chosen)[np.argsort(subject[chosen])])
    if np.array_equal(positions[0], positions[1]):
        raise ValueError("pfs= and os= must name different parameters.")
    _refuse(
        counts[0] != counts[1],
        ids,
        f"There is a row of only one of {pfs} and {os}",
        "Add the other, or leave these subjects out.",
    )
    return positions[0], positions[1]


def _outcome(table: Table, rows: Ints) -> tuple[Floats, Mask]:
    """The time in each of these rows, and whether it is that of an event."""
    index = table.index[rows]
    times = read_times(table["AVAL"].iloc[rows], "AVAL", [])
    codes = read_numbers(table["CNSR"].iloc[rows], "CNSR", [])
    cure = "Fill it in, or leave out both of the subject's rows."
    refuse_rows(np.isnan(times), index, "AVAL is missing", cure)
    refuse_rows(np.isnan(codes), index, "CNSR is missing", cure)
    cure = "It is 0 for an event, and 1, 2 and so on for the reasons of censoring."
    refuse_rows((codes < 0) | (codes != np.round(codes)), index, "CNSR is no code", cure)
    return times, codes == 0


def _descriptions(table: Table, rows: Ints) -> tuple[Mask, Mask]:
    """Whether each row's EVNTDESC mentions a death, and whether a progression."""
    if "EVNTDESC" not in table.columns:
        return np.zeros(len(rows), dtype=bool), np.zeros(len(rows), dtype=bool)
    codes, texts = pd.factorize(tidy(table["EVNTDESC"].iloc[rows], "EVNTDESC", "text", []))
    words = [str(text).replace("_", " ") for text in texts]
    death = np.array([*(bool(_DEATH.search(text)) for text in words), False])
    affirmed = (_NO_PROGRESSION.sub("", text) for text in words)
    progression = np.array([*(bool(_PROGRESSION.search(text)) for text in affirmed), False])
    return death[codes], progression[codes]


def _of_subjects(
    table: Table, first: Ints, second: Ints, report: RegistryReport
) -> dict[str, pd.Series]:
    """The columns that describe the subjects. A value may be in only one of the two rows."""
    columns = {}
    for name in table.columns:
        if _OF_A_ROW.fullmatch(str(name)):
            continue
        one, other = (table[name].iloc[rows].reset_index(drop=True) for rows in (first, second))
        codes = pd.factorize(tidy(table[name], str(name), "text", []))[0]
        if ((codes[first] != codes[second]) & (codes[first] >= 0) & (codes[second] >= 0)).any():
            report.ignored(1, f"column {name}, which differs between a subject's two rows")
        else:
            columns[name] = one.where((codes[first] >= 0) | (codes[second] < 0), other)
    return columns
