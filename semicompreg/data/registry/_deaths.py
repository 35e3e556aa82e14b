"""Who died, and of what, from a column of a table of people."""

from collections.abc import Hashable
from datetime import date

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Mask
from semicompreg.data.frames._columns import count_labels, declared_labels
from semicompreg.data.frames._rows import first_few, listed, refuse_rows
from semicompreg.data.frames._status import Meaning, StatusColumn, meaning_of, warn_if_backwards

_MOST_CAUSES = 20


def read_deaths(
    column: pd.Series, name: str, censored: object, causes: object, merged: bool = False
) -> dict[Hashable, Mask]:
    """For each cause of death, or for "dead" if the column gives none, who died of it.

    Causes that will be ``merged`` must be known to be deaths.
    """
    codes, counts = count_labels(column, name)
    labels = list(counts)
    if any(isinstance(label, float | date) for label in labels) or len(labels) > _MOST_CAUSES:
        raise DataError(
            f"death must be 0/1, or one of at most {_MOST_CAUSES} causes; it has "
            f"{first_few(labels)}. The time of a death belongs in end=."
        )
    status = StatusColumn(
        name=name,
        counts=counts,
        censored=None if censored is None else listed(censored),
        named=listed(causes),
        how_to_name="list them in causes=",
        of_deaths=True,
        merges_events=merged,
        elsewhere=declared_labels(column),
    ).read()
    if censored is None and causes is None:
        cure = f"If so, give censored=1, or death=people.{name} == 0. If not, give censored=0."
        warn_if_backwards(column, name, cure)
    if status.no_event:
        cure = "Other rows have a code for the living, so fill in or drop these."
        refuse_rows(codes < 0, column.index, f"{name} is missing", cure)
    if status.is_indicator or all(meaning_of(cause) is Meaning.DEAD for cause in status.events):
        return {"dead": np.isin(codes, [labels.index(cause) for cause in status.events])}
    return {cause: codes == labels.index(cause) for cause in status.events}
