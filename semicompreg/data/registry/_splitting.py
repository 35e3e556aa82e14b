"""Cutting spells at given times, on any scale."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._ranges import ranges
from semicompreg._util._types import ArrayLike, Column, Floats, Frame, Mask
from semicompreg.data.frames._columns import (
    count_labels,
    declared_labels,
    holds_time_differences,
    read_numbers,
    read_times,
)
from semicompreg.data.frames._rows import as_series, band_labels, first_few, listed, refuse_rows
from semicompreg.data.frames._status import Meaning, StatusColumn, meaning_of, refuse_blanks_for_no
from semicompreg.data.frames._table import Table
from semicompreg.data.registry._clock import read_duration
from semicompreg.data.registry._limits import MAX_CUTS, check_new_rows
from semicompreg.data.registry._report import RegistryReport
from semicompreg.data.responses._response import DOUBLE_PRECISION_NOISE
from semicompreg.data.responses._spell import blanks_are_censoring


def split_spells(
    spells: Frame,
    cuts: ArrayLike,
    *,
    origin: Column | float = 0.0,
    name: str = "band",
    start: str = "start",
    stop: str = "stop",
    to_state: str = "to_state",
    event: str | Sequence[str] | None = None,
    censored: Hashable = None,
) -> pd.DataFrame:
    """Cut each spell where it passes some times, and label each piece with its band.

    Parameters
    ----------
    spells : data frame
    cuts : array_like
        Increasing times on the scale, at most 10,000. They may be time differences if the spells'
        times are.
    origin : float, str or array_like
        The spells' own time at which that scale is 0. ``"entered"`` gives the time in the state.
        For spells in years of age, minus the year of birth gives calendar time.
    name : str
        Of the new column, which is an ordered categorical.
    start, stop, to_state : str
        The columns of the spells. A piece that is not a spell's last has no `to_state`.
    event : str or list of str, optional
        For rows of ``Surv``, the column of the event, in place of `to_state`. For rows of
        ``Recurrent``, give both, as in ``["event", "death"]``.
    censored : label, optional
        The `event` or `to_state` of a piece that is not the last. By default an `event` has the
        column's own code for censoring, and a `to_state` is missing. It is needed where the
        column does not show which of its labels are events, as for the codes 1 and 2.

    Returns
    -------
    DataFrame
        With all the columns of `spells`, and an account of the work in ``attrs["report"]``.
    """
    table = Table(spells)
    counts_days = holds_time_differences(table[stop])
    edges = _read_cuts(cuts, counts_days)
    if name in table.columns:
        raise DataError(f"The spells already have a column {name!r}. Give another name=.")
    events = [str(column) for column in listed(event)]
    if not events and to_state not in table.columns and "event" in table.columns:
        raise DataError(
            f"There is no column {to_state!r}. For rows of Surv, give event='event'; for those of "
            "Recurrent, event=['event', 'death']."
        )
    no_event = dict.fromkeys(events or [to_state], censored)
    if censored is None and events:
        no_event = {column: _code_for_censoring(table[column], column) for column in events}
    elif censored is None:
        _check_endings(table, to_state)
    starts = read_times(table[start], start, [])
    stops = read_times(table[stop], stop, [])
    zero = _read_origin(origin, table, counts_days)
    refuse_rows(np.isnan(starts + stops + zero), table.index, "A time is missing", "Fill them in.")
    refuse_rows(starts > stops, table.index, f"{start} is later than {stop}", "Correct these rows.")

    # A cut within rounding of an end would leave a sliver.
    noise = DOUBLE_PRECISION_NOISE * (stops + np.abs(zero))
    last_band = np.searchsorted(edges, stops - zero - noise)
    first_band = np.minimum(np.searchsorted(edges, starts - zero + noise, side="right"), last_band)
    cure = "Give fewer cuts, keep fewer columns, or split some of the spells at a time."
    check_new_rows(int((last_band - first_band).sum()), len(table.columns) + 1, cure)

    row, band = ranges(first_band, last_band + 1)
    is_first = band == first_band[row]
    is_last = band == last_band[row]
    bounds = np.r_[-np.inf, edges, np.inf]
    pieces = pd.DataFrame({column: table[column].array.take(row) for column in table.columns.given})
    as_given = table.columns.as_given
    pieces[as_given(start)] = np.where(is_first, starts[row], bounds[band] + zero[row])
    pieces[as_given(stop)] = np.where(is_last, stops[row], bounds[band + 1] + zero[row])
    for column, code in no_event.items():
        keeps_outcome = is_last
        if events:  # An outcome that is unknown stays so in every piece.
            codes, _ = count_labels(table[column], column)
            keeps_outcome = is_last | (codes < 0)[row]
        pieces[as_given(column)] = _censor(pieces[as_given(column)], keeps_outcome, code)
    pieces[name] = pd.Categorical.from_codes(band, _band_names(bounds), ordered=True)

    report = RegistryReport()
    n_whole = (last_band == first_band).sum()
    report.kept(n_whole, "spells as they were")
    report.moved((last_band > first_band).sum(), f"spells, into {len(row) - n_whole:,} pieces")
    return report.attached_to(pieces)


def _read_cuts(cuts: ArrayLike, counts_days: bool) -> Floats:
    count = len(cuts) if isinstance(cuts, range) else np.size(cuts)  # A range may be vast.
    if count > MAX_CUTS:
        raise ValueError(f"There are {count:,} cuts; the limit is {MAX_CUTS:,}. Use wider bands.")
    if not np.ndim(cuts):
        cuts = np.atleast_1d(cuts)
    edges = _read_on_scale(as_series(cuts, "cuts"), "cuts", counts_days)
    if not (len(edges) and np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise ValueError(f"cuts must be finite and increasing; got [{first_few(edges, 10)}].")
    return edges


def _read_origin(origin: Column | float, table: Table, counts_days: bool) -> Floats:
    if pd.api.types.is_scalar(origin) and not isinstance(origin, str | bytes):
        return np.full(len(table.index), read_duration(origin, "origin", counts_days))
    return _read_on_scale(table.option(origin, "origin"), "origin", counts_days)


def _read_on_scale(values: pd.Series, name: str, counts_days: bool) -> Floats:
    if holds_time_differences(values) and not counts_days:
        raise TypeError(
            f"{name} holds time differences, but the spells' times are numbers of an unknown "
            "unit. Give numbers in that unit."
        )
    return read_numbers(values, name, [])


def _band_names(bounds: Floats) -> list[str]:
    """A label for each band, with more digits if the usual ones do not tell them apart."""
    names = band_labels(bounds)
    if len(set(names)) == len(names):
        return names
    return [f"({low}, {high}]".replace("inf]", "inf)") for low, high in pairwise(bounds)]


def _status_column(column: pd.Series, name: str) -> StatusColumn:
    return StatusColumn(
        name=name,
        counts=count_labels(column, name)[1],
        censored=None,
        named=[],
        how_to_name="give censored='censored'",
        takes_one_code=True,
    )


def _code_for_censoring(events: pd.Series, name: str) -> Hashable:
    """The label that marks a new piece as censored.

    A column of doubtful meaning is refused here, since the new labels would make it look clear.
    """
    column = _status_column(events, name)
    status = column.read()
    if not status.no_event:
        given = sum(column.counts.values())
        refuse_blanks_for_no(name, blanks=len(events) - given, events=given)
    for label in status.no_event:
        if meaning_of(label) is not Meaning.LEFT:
            return label
    kind = pd.api.types.infer_dtype(events.dropna().unique().tolist())
    return {"boolean": False, "string": "censored"}.get(kind, 0)


def _check_endings(table: Table, to_state: str) -> None:
    """Refuse a column of target states that a model would refuse.

    After the split, the blanks of the new pieces would pass for its way of marking censoring.
    """
    column = _status_column(table[to_state], to_state)
    # A state that someone is in is no code. Where the spells do not show those, none is known.
    living: dict[Hashable, int] = {}
    if "from_state" in table.columns:
        _, living = count_labels(table["from_state"], "from_state")
    share_blank = 1 - sum(column.counts.values()) / max(len(table.index), 1)
    labels = [*column.counts, *declared_labels(table[to_state])]
    if blanks_are_censoring(share_blank, living, labels):
        return
    if living and (table["from_state"].astype(str) == table[to_state].astype(str)).any():
        return
    endings = {label: count for label, count in column.counts.items() if label not in living}
    if len(endings) > 1:
        replace(column, counts=endings, are_states=True).read()


def _censor(outcomes: pd.Series, kept: Mask, code: Hashable) -> pd.Series:
    """The outcomes, with ``code`` in the rows that are not ``kept``. None makes those missing."""
    if code is None:
        return outcomes.where(kept)
    if isinstance(outcomes.dtype, pd.CategoricalDtype):
        if code not in outcomes.cat.categories:
            outcomes = outcomes.cat.add_categories([code])
    elif isinstance(code, str) != (pd.api.types.infer_dtype(outcomes) == "string"):
        outcomes = outcomes.astype(object)
    return outcomes.where(kept, code)
