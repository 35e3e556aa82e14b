"""Tables of a fit's intensities, band by band, and contrasts between two of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import DataWarning, check_alpha, warn
from semicompreg._util._types import Floats
from semicompreg.data.frames._rows import band_labels
from semicompreg.fitting._fit import Fit
from semicompreg.models.multistate._cells import BandCounts
from semicompreg.models.multistate._fitter import MultiStateFitter
from semicompreg.models.multistate._rates import (
    Rates,
    banded_transitions,
    exposure_by_stratum,
    rates_by_stratum,
)
from semicompreg.models.multistate.visits._structure import VisitStructure


def _poisson_counts(rates: Rates, fit: Fit) -> BandCounts | None:
    """The counts behind these rates, if they are independent Poisson counts."""
    return None if fit.spec.weighted or fit.clustered else rates.counts


def _errors(gradient: Floats, fit: Fit) -> Floats:
    variances = np.einsum("ij,ij->i", gradient @ fit.covariance.matrix, gradient)
    return np.sqrt(np.maximum(variances, 0.0))


def _stacked(frames: Mapping[Any, pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """Frames by band, under their keys. The index counts as sorted in the order that they have."""
    keys = [(*key, band) for key, frame in frames.items() for band in frame.index]
    parts = [pd.factorize(pd.Series(level, dtype=object)) for level in zip(*keys, strict=True)]
    levels = [pd.Index(list(labels), tupleize_cols=False) for _, labels in parts]
    index = pd.MultiIndex(levels, [codes for codes, _ in parts], names=[*names, "band"])
    return pd.concat(frames.values()).set_axis(index)


def intensity_table(
    fitter: MultiStateFitter, fit: Fit, person: Sequence[Floats] | None, alpha: float, per: float
) -> pd.DataFrame:
    """What ``intensities`` returns. ``person`` has a row of each transition's design."""
    check_alpha(alpha)
    if not 0 < per < np.inf:
        raise ValueError(f"per must be above 0; got {per!r}.")
    names = banded_transitions(fitter) or list(fit.spec.routes)
    frames = {
        (name, stratum): band_table(rates, fit, alpha, per)
        for name in names
        for stratum, rates in rates_by_stratum(fitter, fit, name, person).items()
    }
    table = _stacked(frames, ["transition", "stratum"])
    if not any(t.strata for t in fitter.spec.transitions if t.name in names):
        table = table.droplevel("stratum")
    if fit.spec.expected:
        table["is_excess"] = table.index.isin(fit.spec.expected.deaths, "transition")
    return table.drop(columns=["events", "exposure"]) if table.events.isna().all() else table


def band_table(rates: Rates, fit: Fit, alpha: float, per: float = 1) -> pd.DataFrame:
    """The rows of ``intensities`` for one transition in one stratum."""
    rate = rates.values
    poisson = _poisson_counts(rates, fit)
    with np.errstate(all="ignore"):
        error = _errors(rate[:, None] * rates.combinations, fit)
        spread = np.exp(fit.reference.critical(alpha) * error / rate)
        exact = np.nan if poisson is None else stats.gamma.isf(alpha / 2, 1) / poisson.exposure
        columns = {
            "start": rates.edges[:-1],
            "stop": rates.edges[1:],
            "events": np.nan if rates.counts is None else rates.counts.events,
            "exposure": np.nan if rates.counts is None else rates.counts.exposure,
            "rate": per * rate,
            "se": per * error,
            "ci_lower": per * np.where(rate == 0, 0.0, rate / spread),
            "ci_upper": per * np.where(rate == 0, exact, rate * spread),
        }
    return pd.DataFrame(columns, band_labels(rates.edges))


def pair_table(fitter: MultiStateFitter) -> pd.DataFrame:
    structure, sample = fitter.structure, fitter.spec.rows
    labels = (
        structure.visit_graph.labels if isinstance(structure, VisitStructure) else structure.states
    )
    seen = sample.histories
    counts = np.zeros((len(labels), len(labels)), dtype=int)
    target = np.where(seen.target < 0, seen.source, seen.target)
    np.add.at(counts, (seen.source, target), sample.counts.astype(int))
    rows, columns = (pd.Index(labels, name=name, tupleize_cols=False) for name in ("from", "to"))
    return pd.DataFrame(counts, rows, columns).loc[counts.any(axis=1)]


def contrast_table(
    fitter: MultiStateFitter,
    fit: Fit,
    names: list[str],
    person: Sequence[Floats] | None,
    alpha: float,
) -> pd.DataFrame:
    """What ``contrast`` returns. ``person`` has a row of each transition's design."""
    check_alpha(alpha)
    if any(map(fit.spec.is_excess_hazard, names)):
        fit.check_allows(Feature.CONTRAST_OF_DEATHS)
    first, second = (rates_by_stratum(fitter, fit, name, person) for name in names)
    if person is None and list(first) != list(second):
        raise ValueError(
            f"{names[0]} and {names[1]} do not have the same strata(), so their rates do not pair "
            "off. Say whose rates to compare with exog=."
        )
    edges = [next(iter(rates.values())).edges for rates in (first, second)]
    banded = len(edges[0]) > 2 and np.array_equal(edges[0], edges[1])
    if banded and len(set(map(fitter.counts_time_in_state, names))) > 1:
        banded = False
        warn(
            f"{names[0]} and {names[1]} are on different clocks, so their bands do not match "
            "and only the overall rates are compared. To adjust for time, fit both with "
            "clock='markov'.",
            DataWarning,
        )
    first_exposure, second_exposure = (exposure_by_stratum(fitter, name) for name in names)
    frames = {}
    for one, other in zip(first, second, strict=True):
        exposures = first_exposure[one], second_exposure[other]
        frames[one,] = _contrast((first[one], second[other]), exposures, banded, fit, alpha)
    return _stacked(frames, ["stratum"]) if len(frames) > 1 else next(iter(frames.values()))


def _contrast(
    rates: tuple[Rates, Rates],
    exposures: tuple[Floats, Floats],
    banded: bool,
    fit: Fit,
    alpha: float,
) -> pd.DataFrame:
    """The rows of ``contrast`` for one stratum."""
    mine, theirs = exposures
    weights = {"overall": exposures}
    bands = {"overall": slice(None)}
    if banded:
        shared = mine * theirs / np.maximum(mine + theirs, 1e-300)
        weights["adjusted"] = shared, shared
        alone = np.eye(len(shared))
        for j, label in enumerate(band_labels(rates[0].edges)):
            weights[label] = alone[j], alone[j]
            bands[label] = slice(j, j + 1)
    first, second = map(np.array, zip(*weights.values(), strict=True))
    with np.errstate(all="ignore"):
        columns = _wald(_pooled(first, rates[0]), _pooled(second, rates[1]), fit, alpha)
    table = pd.DataFrame(columns, pd.Index(list(weights), name="band"))
    counts = [cells for side in rates if (cells := _poisson_counts(side, fit)) is not None]
    if len(counts) < 2:
        return table
    for label, band in bands.items():
        events = np.array([cells.events[band].sum() for cells in counts])
        exposure = np.array([cells.exposure[band].sum() for cells in counts])
        if exposure.all() and not events.all():
            exact = _exact(events, exposure, alpha)
            table.loc[label, list(exact)] = list(exact.values())
    return table


def _pooled(weights: Floats, rates: Rates) -> tuple[Floats, Floats]:
    """The mean rate under each row of weights, and its gradient. A band left out may be NaN."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    terms = np.where(shares == 0, 0.0, shares * rates.values)
    return terms.sum(axis=1), terms @ rates.combinations


def _wald(
    one: tuple[Floats, Floats], other: tuple[Floats, Floats], fit: Fit, alpha: float
) -> dict[str, Floats]:
    """The columns of ``contrast``, from two sets of rates that each come with their gradient."""
    first, slope1 = one
    second, slope2 = other
    z = fit.reference.critical(alpha)
    difference, ratio = first - second, first / second
    # A rate of 0 has no standard error, so neither has a difference from it.
    error = np.where((first == 0) | (second == 0), np.nan, _errors(slope1 - slope2, fit))
    relative = _errors(slope1 / first[:, None] - slope2 / second[:, None], fit)
    return {
        "first": first,
        "second": second,
        "difference": difference,
        "difference_se": error,
        "difference_lower": difference - z * error,
        "difference_upper": difference + z * error,
        "difference_pvalue": fit.reference.pvalue(difference / error),
        "ratio": ratio,
        "ratio_lower": ratio * np.exp(-z * relative),
        "ratio_upper": ratio * np.exp(z * relative),
        "ratio_pvalue": fit.reference.pvalue(np.log(ratio) / relative),
    }


def _exact(events: Floats, exposure: Floats, alpha: float) -> dict[str, float]:
    """The exact tests and intervals for two Poisson counts, of which one or both are 0.

    Given their sum, the first is binomial. That gives the test, and the ratio's interval. The
    difference combines the two rates' exact intervals, as Zou and Donner (2008) do.
    """
    rates = events / exposure
    total = int(events.sum())
    below = rates - np.nan_to_num(stats.gamma.ppf(alpha / 2, events)) / exposure
    above = stats.gamma.isf(alpha / 2, events + 1) / exposure - rates
    pvalue, shares = 1.0, np.array([0.0, 1.0])
    if total:
        test = stats.binomtest(int(events[0]), total, exposure[0] / exposure.sum())
        pvalue, shares = test.pvalue, np.array(test.proportion_ci(1 - alpha))
    with np.errstate(divide="ignore"):
        lower, upper = shares / (1 - shares) * exposure[1] / exposure[0]
    return {
        "difference_lower": rates[0] - rates[1] - np.hypot(below[0], above[1]),
        "difference_upper": rates[0] - rates[1] + np.hypot(above[0], below[1]),
        "difference_pvalue": pvalue,
        "ratio_lower": lower,
        "ratio_upper": upper,
        "ratio_pvalue": pvalue,
    }
