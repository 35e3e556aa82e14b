"""Events, time at risk and their ratio, by group and by band of time, also standardised."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from semicompreg._util._exceptions import DataWarning, check_alpha, warn
from semicompreg._util._reference import MANY_CLUSTERS, Reference
from semicompreg._util._types import ArrayLike, Floats, Ints
from semicompreg.data.frames._columns import read_increasing
from semicompreg.data.frames._rows import band_labels, first_few
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.data.samples._units import Units
from semicompreg.hazards._knots import NOISE
from semicompreg.nonparametric._observed import Observed, Stays, groups_of
from semicompreg.nonparametric._unseen import while_known

MAX_CUTS = 1000
#: A population's size in each band, or by the levels that a Series' index names.
Standard = ArrayLike | Mapping[Any, float] | None


def read_cuts(cuts: ArrayLike | None, time_unit: str | None) -> Floats:
    """The edges of the bands, from 0 to infinity."""
    if cuts is None:
        return np.array([0.0, np.inf])
    if not np.ndim(cuts):
        raise TypeError(f"cuts must list the times that divide the bands; got {cuts!r}.")
    if np.size(cuts) > MAX_CUTS:
        raise ValueError(f"cuts has {np.size(cuts):,} times, and the limit is {MAX_CUTS:,}.")
    times = np.asarray(in_time_unit(cuts, "cuts", time_unit))
    if times.dtype.kind == "f":
        times = times[times != np.inf]
    return np.union1d(read_increasing(times, "cuts"), [0.0, np.inf])


def _in_bands(stays: Stays, target: int, edges: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
    """For each band (a, b]: the rows of the stays in it, their events, and their time there."""
    first = np.searchsorted(edges[1:] * (1 - NOISE), stays.start)
    last = np.maximum(np.searchsorted(edges[1:] * (1 + NOISE), stays.stop), first)
    for band in range(len(edges) - 1):
        inside = np.flatnonzero((first <= band) & (band <= last))
        ends = last[inside] == band
        low = np.where(first[inside] == band, stays.start[inside], edges[band])
        high = np.where(ends, stays.stop[inside], edges[band + 1])
        yield stays.subject[inside], 1.0 * (ends & (stays.target[inside] == target)), high - low


class _Cells:
    """One transition's totals, as groups x bands."""

    def __init__(self, stays: Stays, target: int, edges: Floats, group: Ints, units: Units) -> None:
        self._bands = lambda: _in_bands(stays, target, edges)
        self._group, self._units = group, units
        count = int(group.max()) + 1
        totals = []
        for rows, events, time in self._bands():
            counts, weights = units.counts[rows], units.weights[rows]
            terms = counts * events, counts * time, weights * events, weights * time
            totals.append([np.bincount(group[rows], term, count) for term in terms])
        self.events, self.exposure, self.weighted_events, self.weighted_exposure = np.transpose(
            totals, (1, 2, 0)
        )
        with np.errstate(all="ignore"):
            self.rate = self.weighted_events / self.weighted_exposure

    def variances(self, result: Ints, shares: Floats) -> tuple[Floats, Floats]:
        """Of each sum of the cells' rates times their ``shares``, and its degrees of freedom.

        ``result`` numbers the sums. Where a cell is in few clusters, its part is a jackknife's,
        and the degrees of freedom are Satterthwaite's.
        """
        count = int(result.max()) + 1
        is_used = (shares > 0) & (self.exposure > 0)
        if not self._units.robust:
            terms = self.events[is_used] * (shares[is_used] / self.exposure[is_used]) ** 2
            return np.bincount(result[is_used], terms, count), np.full(count, np.inf)
        factor = np.divide(
            shares, self.weighted_exposure, out=np.zeros(shares.shape), where=is_used
        )
        shape = int(self._units.unit.max()) + 1, count
        total, variances = sparse.csc_array(shape), np.zeros(count)
        of_cells, noise = np.zeros((2, count))
        are_bands_apart = shares.shape[1] == 1 or (result[:, 0] != result[:, 1]).all()
        for band, (rows, events, time) in enumerate(self._bands()):
            by_unit, degrees = self._residuals(band, rows, events, time)
            of_groups = by_unit.power(2).sum(axis=0) * factor[:, band] ** 2
            of_cells += np.bincount(result[:, band], of_groups, count)
            noise += np.bincount(result[:, band], of_groups**2 / degrees, count)
            places = np.arange(len(shares)), result[:, band]
            terms = by_unit @ sparse.csr_array((factor[:, band], places), (len(shares), count))
            if are_bands_apart:
                variances += terms.power(2).sum(axis=0)
            else:
                total = total + terms
        degrees = np.divide(of_cells**2, noise, out=np.full(count, np.inf), where=noise > 0)
        return variances + total.power(2).sum(axis=0), degrees

    def _residuals(
        self, band: int, rows: Ints, events: Floats, time: Floats
    ) -> tuple[sparse.csr_array, Floats]:
        """The events less those expected, as units x groups, and the groups' degrees of freedom."""
        units, group = self._units, self._group[rows]
        shape = int(units.unit.max()) + 1, len(self.rate)
        places = units.unit[rows], group
        scaled = units.weights[rows] / np.sqrt(units.copies[rows])
        residuals = (events - np.nan_to_num(self.rate[group, band]) * time) * scaled
        by_unit = sparse.csr_array((residuals, places), shape)
        if not units.corrects_groups:
            return by_unit, np.full(shape[1], np.inf)
        exposure = sparse.csr_array((time * scaled, places), shape).tocoo()
        clusters = np.bincount(exposure.col, exposure.data > 0, shape[1])
        is_few = (clusters > 1) & (clusters < MANY_CLUSTERS)
        whole = self.weighted_exposure[exposure.col, band]
        stretch = np.ones(len(whole))
        few = is_few[exposure.col]
        stretch[few] = whole[few] / (whole - exposure.data)[few]
        stretch[few] *= np.sqrt(1 - 1 / clusters[exposure.col[few]])
        stretches = sparse.csr_array((stretch, (exposure.row, exposure.col)), shape)
        return by_unit.multiply(stretches), np.where(is_few, clusters - 1, np.inf)


def _gamma_limits(
    rate: Floats, variance: Floats, one_more: Floats, alpha: float
) -> tuple[Floats, Floats]:
    """Fay and Feuer's limits. For one Poisson count they are the exact ones.

    ``one_more`` is the most that a further event would add to the rate.
    """
    with np.errstate(all="ignore"):
        lower = stats.gamma.ppf(alpha / 2, rate**2 / variance, scale=variance / rate)
        mean, wider = rate + one_more, variance + one_more**2
        upper = stats.gamma.isf(alpha / 2, mean**2 / wider, scale=wider / mean)
    return np.where(rate == 0, 0.0, lower), upper


def _read_standard(standard: Standard, cells: pd.DataFrame) -> pd.Series:
    """The population's shares, indexed by the columns of ``cells`` that it is given for."""
    variables = [name for name in cells if name != "band"]
    if isinstance(standard, Mapping | pd.Series):
        sizes = pd.Series(standard)
    else:
        bands = pd.unique(cells["band"])
        if np.asarray(standard).shape != bands.shape or len(bands) == 1:
            raise ValueError(
                f"As a list, standard needs cuts=, and a size for each band: {first_few(bands)}. "
                "Give 0 to leave one out. For a variable's levels, give a dict or a Series."
            )
        sizes = pd.Series(np.asarray(standard), pd.Index(bands, name="band"))
    if sizes.index.names == [None]:
        fitting = [name for name in cells if cells[name].isin(sizes.index).any()]
        if len(fitting) != 1:
            raise ValueError(
                f"standard must be by the levels of one of {[*variables, 'band']}. Give a Series "
                "whose index has that name."
            )
        sizes = sizes.rename_axis(fitting[0])
    if unknown := [name for name in sizes.index.names if name not in cells]:
        raise ValueError(f"standard is by {unknown[0]!r}, so put that on the right of the formula.")
    values = pd.to_numeric(sizes, errors="coerce").astype(float)
    is_valid = ((values >= 0) & (values < np.inf)).all() and values.any()
    if not (is_valid and values.index.is_unique):
        raise ValueError("standard must give each level one size of 0 or more, and not all 0.")
    return values / values.sum()


def _shares(cells: pd.DataFrame, standard: pd.Series) -> Floats:
    """Each cell's share of the population."""
    levels = cells[list(standard.index.names)].itertuples(index=False, name=None)
    keys = [key if len(key) > 1 else key[0] for key in levels]
    sizes = standard.to_dict()
    if lacking := [key for key in dict.fromkeys(keys) if key not in sizes]:
        raise ValueError(
            f"standard has no size for {first_few(lacking)}. Give 0 to leave a level out."
        )
    return np.array([sizes[key] for key in keys])


def rate_table(
    seen: Observed,
    resetting: Sequence[str],
    *,
    cuts: ArrayLike | None,
    per: float,
    standard: Standard,
    alpha: float,
) -> pd.DataFrame:
    check_alpha(alpha)
    if not 0 < per < np.inf:
        raise ValueError(f"per must be a time at risk above 0, such as 1000; got {per!r}.")
    seen = while_known(seen)
    edges = read_cuts(cuts, seen.time_unit)
    if "band" in seen.by:
        raise ValueError("The table has a level called band, so rename that variable.")
    group = np.zeros(len(seen.by), dtype=int)
    keys = []
    for code, (key, rows) in enumerate(groups_of(seen.by)):
        group[rows] = code
        keys.append(seen.labels_of(key))
    bands = band_labels(edges)
    cells = pd.DataFrame([(*key, band) for key in keys for band in bands], None, [*seen.by, "band"])
    shares = np.ones(len(cells))
    kept = [*seen.by] if cuts is None else [*cells]
    if standard is not None:
        population = _read_standard(standard, cells)
        shares = _shares(cells, population)
        kept = [name for name in kept if name not in population.index.names]
    cells["all"] = "all"
    by_result = cells.groupby(kept or "all", sort=False, dropna=False)
    result, index = by_result.ngroup().to_numpy(), by_result.size().index

    stays, units = seen.on_clocks(resetting), seen.units_of_events
    tables: dict[Hashable, pd.DataFrame] = {}
    for name, (_, target) in seen.transitions.items():
        totals = _Cells(seen.at_risk_of(name, stays), target, edges, group, units)
        table = _rates(totals, result, shares, units, alpha).set_axis(index)
        table[["rate", "ci_lower", "ci_upper"]] *= per
        if standard is None:
            table = table[table.exposure > 0]
        tables[seen.states[target] if seen.graph.is_plain_survival else name] = table
    if len(tables) == 1:
        (table,) = tables.values()
    else:
        table = pd.concat(tables, names=["event" if seen.graph.is_plain_survival else "transition"])
        if not kept:
            table = table.droplevel("all")
    if table.rate.isna().any():
        warn(
            "A standardised rate is NaN where part of the standard population has no time at risk "
            f"in the data: {first_few(table.index[table.rate.isna()].tolist(), 3)}. Use wider "
            "bands, or give that part a size of 0.",
            DataWarning,
        )
    return table.rename_axis(None) if table.index.names == ["all"] else table


def _rates(
    totals: _Cells, result: Ints, shares: Floats, units: Units, alpha: float
) -> pd.DataFrame:
    """A row for each sum of the cells' rates."""
    used = shares > 0
    events, exposure, rates = (
        part.ravel()[used] for part in (totals.events, totals.exposure, totals.rate)
    )
    count = int(result.max()) + 1
    variance, degrees = totals.variances(
        *(part.reshape(totals.rate.shape) for part in (result, shares))
    )
    result, shares = result[used], shares[used]
    is_whole = np.bincount(result, shares, count) > 1 - 1e-9
    rate = np.where(is_whole, np.bincount(result, shares * rates, count), np.nan)
    one_more = np.zeros(count)
    np.maximum.at(one_more, result, shares / np.where(exposure > 0, exposure, np.inf))
    lower, upper = _gamma_limits(rate, variance, one_more, alpha)
    events = np.bincount(result, events, count)
    if units.robust:
        with np.errstate(all="ignore"):
            student = Reference(np.minimum(degrees, units.reference.degrees))
            spread = np.exp(student.critical(alpha) * np.sqrt(variance) / rate)
        # One unit alone has no scatter, and so no interval.
        spread = np.where(spread > 1 + 1e-9, spread, np.nan)
        lower = np.where(events > 0, rate / spread, lower)
        upper = np.where(events > 0, rate * spread, upper)
    columns = {
        "events": np.round(events).astype(int),
        "exposure": np.bincount(result, exposure, count),
    }
    if (units.weights != units.counts).any():
        columns["weighted_events"] = np.bincount(
            result, totals.weighted_events.ravel()[used], count
        )
        columns["weighted_exposure"] = np.bincount(
            result, totals.weighted_exposure.ravel()[used], count
        )
    return pd.DataFrame(columns | {"rate": rate, "ci_lower": lower, "ci_upper": upper})
