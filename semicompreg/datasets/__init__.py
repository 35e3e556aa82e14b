"""Two public data sets from the R package survival (LGPL 2 or later; see NOTICE here)."""

from importlib import resources

import pandas as pd

__all__ = ["load_colon", "load_mgus2"]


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
        from surgery to registration). ``nodes`` and ``differ`` have gaps.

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
        ``creat`` and the size of the monoclonal spike ``mspike``. The last three have gaps.

    Notes
    -----
    The data are those of Kyle et al. (2002), from the R package survival, under the LGPL,
    version 2 or later.
    """
    return _read("mgus2.csv")


def _read(name: str) -> pd.DataFrame:
    with (resources.files(__name__) / name).open("rb") as file:
        return pd.read_csv(file)
