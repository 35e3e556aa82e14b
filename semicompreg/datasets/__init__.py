"""Seven public data sets from the R package survival (LGPL 2 or later; see NOTICE here)."""

from importlib import resources

import pandas as pd

__all__ = [
    "load_bladder",
    "load_colon",
    "load_mgus2",
    "load_nafld",
    "load_pbc",
    "load_transplant",
    "load_us_life_table",
]


def load_bladder() -> pd.DataFrame:
    """116 patients in a trial of treatments to keep bladder tumours from coming back.

    Returns
    -------
    DataFrame
        292 rows in the form that ``Recurrent`` takes. Each is the months from ``start`` to ``stop``
        of the patient ``id``, and ends in a recurrence (``event``), a ``death`` from any cause, or
        neither. ``treatment`` is the arm, as text: placebo, pyridoxine or thiotepa. ``thiotepa``
        and ``pyridoxine`` are its indicators. ``number`` counts the tumours at the start (8 for
        eight or more), and ``size`` is that of the largest in cm.

    Notes
    -----
    The data are those of Andrews and Herzberg (1985). They are ``bladder1`` of the R package
    survival, under the LGPL, version 2 or later, less two patients with no follow-up. One of those
    died at time 0.
    """
    return _read("bladder.csv")


def load_colon() -> pd.DataFrame:
    """929 patients in a trial of chemotherapy after surgery for colon cancer.

    Returns
    -------
    DataFrame
        ``rtime`` and ``recur`` are the days to recurrence and whether it was seen; ``dtime`` and
        ``death`` are the same for death. ``rx`` is the arm, as text: Obs (observation), Lev
        (levamisole) or Lev+5FU (with fluorouracil). The rest are ``id``, ``sex`` (1 for male),
        ``age``, ``obstruct``, ``perfor`` and ``adhere`` (obstruction, perforation, adherence to
        nearby organs), ``nodes`` (positive lymph nodes), ``node4`` (more than four), ``differ``
        (1 well to 3 poorly differentiated), ``extent`` (1 to 4) and ``surg`` (1 for a long wait
        from surgery to registration). ``nodes`` and ``differ`` have missing values.

    Notes
    -----
    The data are those of Moertel et al. (1990 and 1995), from the R package survival, under the
    LGPL, version 2 or later.
    """
    return _read("colon.csv")


def load_mgus2() -> pd.DataFrame:
    """1,384 patients with monoclonal gammopathy, which can progress to a plasma cell cancer.

    Returns
    -------
    DataFrame
        ``ptime`` and ``pstat`` are the months from diagnosis to progression and whether it was
        seen; ``futime`` and ``death`` are the same for death. The rest are ``id``, ``sex`` (F or
        M) and, at diagnosis, ``age`` in years, the year ``dxyr``, haemoglobin ``hgb``, creatinine
        ``creat`` and the size of the monoclonal spike ``mspike``. The last three have
        missing values.

    Notes
    -----
    The data are those of Kyle et al. (2002), from the R package survival, under the LGPL,
    version 2 or later.
    """
    return _read("mgus2.csv")


def load_nafld() -> tuple[pd.DataFrame, pd.DataFrame]:
    """17,549 people with non-alcoholic fatty liver disease (NAFLD) or matched to someone with it.

    Times are in days from the index date, on which a case was diagnosed and their controls were
    chosen. Some controls are diagnosed with NAFLD later.

    Returns
    -------
    people : DataFrame
        One row for each person. ``futime`` is the time of death or last contact, and ``status`` is
        1 for a death. The rest are ``id``, ``age`` in whole years at the index date, ``male``,
        ``weight`` in kg, ``height`` in cm, ``bmi``, and ``case_id``, the ``id`` of the case to whom
        the person is matched. The last four have missing values.
    diagnoses : DataFrame
        One row for each diagnosis, with the person's ``id``, the time ``days`` (negative before the
        index date) and the ``event``: nafld, diabetes, htn (hypertension), dyslipidemia, stroke,
        MI (myocardial infarction), afib (atrial fibrillation), ang/isc (angina or ischaemia),
        heart failure or cardiac arrest.

    Notes
    -----
    The data are a 90% sample of those of Allen et al. (2018). They are ``nafld1`` and ``nafld3`` of
    the R package survival, under the LGPL, version 2 or later. There ``case_id`` is ``case.id``.
    """
    people = _read("nafld1.csv.gz").rename(columns={"case.id": "case_id"})
    return people, _read("nafld3.csv.gz")


def load_pbc() -> pd.DataFrame:
    """1,945 visits of the 312 patients in a trial of D-penicillamine for primary biliary cirrhosis.

    Returns
    -------
    DataFrame
        One row for each visit, on ``day`` days after enrolment. ``edema`` is 0 for none, 0.5 if it
        is untreated or yields to diuretics, and 1 if it does not. Each visit also has bilirubin
        ``bili`` and ``albumin``, ``ascites`` (with missing values) and the histologic ``stage``.
        The rest belong to the patient ``id``: ``futime``, the days to the end of follow-up;
        ``status`` then (0 alive, 1 transplanted, 2 dead); ``trt`` (1 for the drug, 0 for placebo);
        ``age`` at enrolment; and ``sex`` (f or m).

    Notes
    -----
    The data are those of Murtaugh et al. (1994). They are some columns of ``pbcseq`` in the R
    package survival, under the LGPL, version 2 or later.
    """
    return _read("pbc.csv.gz")


def load_transplant() -> pd.DataFrame:
    """815 people who joined a waiting list for a liver transplant from 1990 to 1999.

    Returns
    -------
    DataFrame
        ``futime`` is the days on the list, and ``event`` is how the wait ended: ltx (a transplant),
        death, withdraw or censored. The rest are ``age`` on joining the list, which has missing
        values, ``sex`` (f or m), the blood group ``abo`` and the ``year`` of joining.

    Notes
    -----
    The data are those of Kim et al. (2006), from the R package survival, under the LGPL,
    version 2 or later.
    """
    return _read("transplant.csv")


def load_us_life_table() -> pd.DataFrame:
    """The death rates of the United States from 1940 to 2014, in the form that ``LifeTable`` takes.

    Returns
    -------
    DataFrame
        ``rate`` is the deaths per person-year, by ``age`` (0 to 109), ``year`` and ``sex``
        (F or M).

    Notes
    -----
    The tables are those of the National Center for Health Statistics. They are ``survexp.us`` of
    the R package survival, under the LGPL, version 2 or later. There the rates are per day.
    """
    return _read("us_life_table.csv.gz")


def _read(name: str) -> pd.DataFrame:
    with (resources.files(__name__) / name).open("rb") as file:
        return pd.read_csv(file, compression="gzip" if name.endswith(".gz") else None)
