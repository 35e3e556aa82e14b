"""Tables of a fit's intensities, band by band, and contrasts between two of them."""

import numpy as np
import pandas as pd
from scipy import stats

from semicompreg._exceptions import DataWarning, check_alpha, warn
from semicompreg._types import Floats
from semicompreg.data.frames._rows import band_labels
from semicompreg.fitting._fit import Fit
from semicompreg.models.multistate._cells import Cells
from semicompreg.models.multistate._method import TalliedMethod
from semicompreg.models.multistate.visits._structure import VisitStructure


def _has_poisson_counts(method: TalliedMethod, fit: Fit) -> bool:
    return method.is_closed_form and not fit.setup.weighted and not fit.clustered


def _rates(method: TalliedMethod, fit: Fit, name: str) -> tuple[Floats, Floats, Cells]:
    """One transition's rate in each band, rows that pick their logarithms, and the counts."""
    if name not in method.cells:
        raise ValueError(
            f"{name} has no bands, as its baseline is not piecewise constant. Use predict(), or "
            "fit with baseline=Piecewise(cuts)."
        )
    names = method.setup.transitions[list(fit.setup.routes).index(name)].baseline_names
    rates = np.exp(pd.Series(fit.limits, fit.names)[names].to_numpy())
    return rates, fit.picking(names), method.cells[name]


def _errors(gradient: Floats, fit: Fit) -> Floats:
    variances = np.einsum("ij,ij->i", gradient @ fit.covariance.matrix, gradient)
    return np.sqrt(np.maximum(variances, 0.0))


def intensity_table(method: TalliedMethod, fit: Fit, alpha: float, per: float) -> pd.DataFrame:
    check_alpha(alpha)
    if not 0 < per < np.inf:
        raise ValueError(f"per must be above 0; got {per!r}.")
    frames, crude = {}, _has_poisson_counts(method, fit)
    for name in list(method.cells) or list(fit.setup.routes):
        rate, picking, cells = _rates(method, fit, name)
        with np.errstate(all="ignore"):
            error = _errors(rate[:, None] * picking, fit)
            spread = np.exp(fit.reference.critical(alpha) * error / rate)
            exact = stats.gamma.isf(alpha / 2, 1) / cells.exposure if crude else np.nan
            lower = np.where(rate == 0, 0.0, rate / spread)
            upper = np.where(rate == 0, exact, rate * spread)
        counts = {"start": cells.edges[:-1], "stop": cells.edges[1:], "events": cells.events}
        rates = {"rate": rate, "se": error, "ci_lower": lower, "ci_upper": upper}
        columns = counts | {"exposure": cells.exposure} | {k: per * v for k, v in rates.items()}
        frames[name] = pd.DataFrame(columns, band_labels(cells.edges))
    table = pd.concat(frames, names=["transition", "band"])
    return table if method.structure.has_paths else table.drop(columns=["events", "exposure"])


def pair_table(method: TalliedMethod) -> pd.DataFrame:
    own, sample = method.structure, method.setup.rows
    labels = own.visit_graph.labels if isinstance(own, VisitStructure) else own.states
    seen, counts = sample.histories, np.zeros((len(labels), len(labels)), dtype=int)
    target = np.where(seen.target < 0, seen.source, seen.target)
    np.add.at(counts, (seen.source, target), sample.counts.astype(int))
    rows, columns = (pd.Index(labels, name=name, tupleize_cols=False) for name in ("from", "to"))
    return pd.DataFrame(counts, rows, columns).loc[counts.any(axis=1)]


def contrast_table(method: TalliedMethod, fit: Fit, names: list[str], alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    (*one, cells), (*two, others) = (_rates(method, fit, name) for name in names)
    mine, theirs = (method.exposure(name) for name in names)
    weights = {"overall": (mine, theirs)}
    counts = {"overall": np.array([[c.events.sum(), c.exposure.sum()] for c in (cells, others)])}
    banded = len(cells.events) > 1 and np.array_equal(cells.edges, others.edges)
    if banded and len(set(map(method.counts_time_in_state, names))) > 1:
        banded = False
        warn(
            f"{names[0]} and {names[1]} are on different clocks, so their bands do not match "
            "and only the overall rates are compared. To adjust for time, fit both with "
            "clock='markov'.",
            DataWarning,
        )
    if banded:
        shared = mine * theirs / np.maximum(mine + theirs, 1e-300)
        weights["adjusted"], alone = (shared, shared), np.eye(len(shared))
        for j, label in enumerate(band_labels(cells.edges)):
            weights[label] = alone[j], alone[j]
            counts[label] = np.array([[c.events[j], c.exposure[j]] for c in (cells, others)])
    first, second = map(np.array, zip(*weights.values(), strict=True))
    with np.errstate(all="ignore"):
        columns = _wald(*_pooled(first, *one), *_pooled(second, *two), fit, alpha)
    table = pd.DataFrame(columns, pd.Index(list(weights), name="band"))
    for label, (events, exposure) in ((key, own.T) for key, own in counts.items()):
        if _has_poisson_counts(method, fit) and exposure.all() and not events.all():
            exact = _exact(events, exposure, alpha)
            table.loc[label, list(exact)] = list(exact.values())
    return table


def _pooled(weights: Floats, rates: Floats, picking: Floats) -> tuple[Floats, Floats]:
    """The mean rate under each row of weights, and its gradient. A band left out may be NaN."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    terms = np.where(shares == 0, 0.0, shares * rates)
    return terms.sum(axis=1), terms @ picking


def _wald(
    first: Floats, slope1: Floats, second: Floats, slope2: Floats, fit: Fit, alpha: float
) -> dict[str, Floats]:
    """A rate of 0 has no standard error, and nor has what is made of it."""
    z, difference, ratio = fit.reference.critical(alpha), first - second, first / second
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
    """For two Poisson counts, of which one or both are 0.

    Given their sum, the first is binomial. That gives the test, and the ratio's interval. The
    difference combines the two rates' exact intervals, as Zou and Donner (2008) do.
    """
    rates, total = events / exposure, int(events.sum())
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
