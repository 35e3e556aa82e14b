"""Cutting spells at given times, on any scale."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from semicompreg._exceptions import DataError
from semicompreg._ranges import ranges
from semicompreg._types import ArrayLike, Column, Frame, Mask
from semicompreg.data.frames._columns import read_numbers, read_times
from semicompreg.data.frames._rows import band_labels, refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.registry._report import Report
from semicompreg.data.responses._response import NOISE


def split_spells(
    spells: Frame,
    cuts: ArrayLike,
    *,
    origin: Column | float = 0.0,
    name: str = "band",
    start: str = "start",
    stop: str = "stop",
    to_state: str = "to_state",
    event: str | None = None,
    censored: Hashable = None,
) -> pd.DataFrame:
    """Cut each spell where it passes some times, and label each piece with its band.

    Parameters
    ----------
    spells : data frame
    cuts : array_like
        Increasing times on the scale.
    origin : float, str or array_like
        The spells' own time at which that scale is 0. ``"entered"`` gives the time in the state.
        For spells in years of age, minus the year of birth gives calendar time.
    name : str
        Of the new column, which is an ordered categorical.
    start, stop, to_state : str
        The columns of the spells. A piece that is not a spell's last has no `to_state`.
    event : str, optional
        For rows of ``Surv``, the column of the event, in place of `to_state`.
    censored : label, optional
        The `event` of a piece that is not the last. By default it is 0, false or "censored".

    Returns
    -------
    DataFrame
        With all the columns of `spells`, and an account of the work in ``attrs["report"]``.
    """
    table, edges = Table(spells), np.atleast_1d(np.asarray(cuts, dtype=float))
    if edges.ndim > 1 or not (len(edges) and np.isfinite(edges).all() and all(np.diff(edges) > 0)):
        raise ValueError(f"cuts must be finite and increasing; got {cuts!r}.")
    if name in table.columns:
        raise DataError(f"The spells already have a column {name!r}. Give another name=.")
    table[event or to_state]  # refuses a wrong name
    first, last = (read_times(table[own], own, []) for own in (start, stop))
    zero = np.full(len(first), origin) if isinstance(origin, int | float) else None
    zero = read_numbers(table.option(origin, "origin"), "origin", []) if zero is None else zero
    refuse_rows(np.isnan(first + last + zero), table.index, "A time is missing", "Fill them in.")
    refuse_rows(first > last, table.index, f"{start} is later than {stop}", "Correct these rows.")

    # A cut within rounding of an end would leave a sliver.
    noise = NOISE * (last + np.abs(zero))
    high = np.searchsorted(edges, last - zero - noise)
    low = np.minimum(np.searchsorted(edges, first - zero + noise, side="right"), high)
    row, band = ranges(low, high + 1)
    opens, closes, bounds = band == low[row], band == high[row], np.r_[-np.inf, edges, np.inf]
    found = pd.DataFrame({own: table[own].array.take(row) for own in table.columns.given})
    begins, ends, move = map(table.columns.as_given, (start, stop, event or to_state))
    found[begins] = np.where(opens, first[row], bounds[band] + zero[row])
    found[ends] = np.where(closes, last[row], bounds[band + 1] + zero[row])
    moves = found[move]
    found[move] = moves.where(closes) if event is None else _censor(moves, closes, censored)
    found[name] = pd.Categorical.from_codes(band, band_labels(bounds), ordered=True)
    report = Report()
    report.kept((high == low).sum(), "spells as they were")
    report.moved((high > low).sum(), f"spells, into {len(row) - (high == low).sum():,} pieces")
    return report.attached_to(found)


def _censor(events: pd.Series, kept: Mask, code: Hashable) -> pd.Series:
    if code is None:
        kind = pd.api.types.infer_dtype(events.dropna().unique().tolist())
        code = {"boolean": False, "string": "censored"}.get(kind, 0)
    if isinstance(events.dtype, pd.CategoricalDtype) and code not in events.cat.categories:
        events = events.cat.add_categories([code])
    return events.where(kept, code)
