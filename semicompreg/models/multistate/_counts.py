"""Reading a registry's table of events and exposure."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Ints
from semicompreg.data.frames._columns import read_numbers, read_times, tidy_states
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._status import state_label
from semicompreg.data.frames._table import Table
from semicompreg.models.multistate._cells import BandCounts


class TransitionCounts(NamedTuple):
    """One transition's rows of the table, and their totals by band."""

    rows: Ints
    band: Ints
    events: Floats
    exposure: Floats
    totals: BandCounts


def read_counts(
    table: Table, may_repeat: bool
) -> dict[tuple[Hashable, Hashable], TransitionCounts]:
    """The counts of each pair of states. A band may have several rows if there are covariates."""
    names = ["from_state", "to_state"]
    ends = tidy_states([table[name] for name in names], names, [])
    numbers = {name: read_times(table[name], name, []) for name in ("events", "exposure")}
    size = len(table.index)
    banded = "start" in table.columns or "stop" in table.columns
    numbers["start"] = read_times(table["start"], "start", []) if banded else np.zeros(size)
    numbers["stop"] = read_numbers(table["stop"], "stop", []) if banded else np.full(size, np.inf)
    gaps = {name: np.isnan(values) for name, values in numbers.items()}
    gaps |= {name: end.isna().to_numpy() for name, end in zip(names, ends, strict=True)}
    for name, mask in gaps.items():
        cure = "Fill it in; an open band ends at inf." if name == "stop" else "Fill it in."
        refuse_rows(mask, table.index, f"{name} is missing", cure)
    events, exposure, start, stop = numbers.values()
    pairs = [(state_label(a), state_label(b)) for a, b in zip(*ends, strict=True)]
    for wrong, problem in (
        (events != np.round(events), "events is not a whole number"),
        ((events > 0) & (exposure == 0), "There are events without exposure"),
        (stop <= start, "stop is not after start"),
        (np.array([a == b for a, b in pairs]), "from_state equals to_state"),
    ):
        refuse_rows(wrong, table.index, problem, "Correct these rows.")
    if not events.any():
        raise DataError("The table has no events.")
    by_pair = {}
    for pair in dict.fromkeys(pairs):
        rows = np.flatnonzero([row_pair == pair for row_pair in pairs])
        edges = np.union1d(start[rows], stop[rows])
        band = np.searchsorted(edges, start[rows])
        cure = "Give every row of a transition one of the same bands."
        wrong = edges[band + 1] != stop[rows]
        refuse_rows(wrong, table.index[rows], f"The bands of {pair} overlap", cure)
        if not may_repeat:
            cure = "Sum the table over its other columns first, or give a formula such as 'sex'."
            wrong = pd.Index(band).duplicated(keep=False)
            refuse_rows(wrong, table.index[rows], f"The bands of {pair} repeat", cure)
        counts = events[rows], exposure[rows]
        totals = BandCounts(edges, *(np.bincount(band, part, len(edges) - 1) for part in counts))
        by_pair[pair] = TransitionCounts(rows, band, *counts, totals)
    return by_pair
