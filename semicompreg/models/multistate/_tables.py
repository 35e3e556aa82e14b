"""Tables of a fit's intensities, band by band, and contrasts between two of them."""

import numpy as np
import pandas as pd
from scipy import stats

from semicompreg._exceptions import DataWarning, check_alpha, warn
from semicompreg.data.frames._rows import band_labels
from semicompreg.fitting._fit import Fit
from semicompreg.models.multistate._cells import Cells
from semicompreg.models.multistate._method import TalliedMethod
from semicompreg.models.multistate._rates import Rates, contrast, errors, exact_contrast
from semicompreg.models.multistate.visits._structure import VisitStructure


def _has_poisson_counts(method: TalliedMethod, fit: Fit) -> bool:
    return method.is_closed_form and not fit.setup.weighted and not fit.clustered


def _rates(method: TalliedMethod, fit: Fit, name: str) -> tuple[Rates, Cells]:
    """One transition's rate in each band, and the bands' counts."""
    if name not in method.cells:
        raise ValueError(
            f"{name} has no bands, as its baseline is not piecewise constant. Use predict(), or "
            "fit with baseline=Piecewise(cuts)."
        )
    transition = method.setup.transitions[list(fit.setup.routes).index(name)]
    positions = [fit.names.index(own) for own in transition.baseline_names]
    value = np.exp(np.array(fit.limits)[positions])
    gradient = value[:, None] * np.eye(len(fit.names))[positions]
    return Rates(value, gradient), method.cells[name]


def intensity_table(method: TalliedMethod, fit: Fit, alpha: float, per: float) -> pd.DataFrame:
    check_alpha(alpha)
    frames, crude = {}, _has_poisson_counts(method, fit)
    for name in list(method.cells) or list(fit.setup.routes):
        (rate, gradient), cells = _rates(method, fit, name)
        with np.errstate(all="ignore"):
            error = errors(gradient, fit.covariance.matrix)
            spread = np.exp(fit.reference.critical(alpha) * error / rate)
            exact = stats.gamma.isf(alpha / 2, 1) / cells.exposure if crude else np.nan
            lower = np.where(rate == 0, 0.0, rate / spread)
            upper = np.where(rate == 0, exact, rate * spread)
        counts = {"start": cells.edges[:-1], "stop": cells.edges[1:], "events": cells.events}
        frames[name] = pd.DataFrame(counts, band_labels(cells.edges)).assign(
            exposure=cells.exposure,
            rate=per * rate,
            se=per * error,
            ci_lower=per * lower,
            ci_upper=per * upper,
        )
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
    (one, cells), (two, others) = (_rates(method, fit, name) for name in names)
    mine, theirs = (method.exposure(name) for name in names)
    pairs = {"overall": (one.pooled(mine), two.pooled(theirs))}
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
        pairs["adjusted"] = one.pooled(shared), two.pooled(shared)
        for j, label in enumerate(band_labels(cells.edges)):
            pairs[label] = one.take(j), two.take(j)
            counts[label] = np.array([[c.events[j], c.exposure[j]] for c in (cells, others)])
    tables = [
        contrast(*pair, fit.covariance.matrix, fit.reference, alpha) for pair in pairs.values()
    ]
    table = pd.concat(tables).set_axis(pd.Index(list(pairs), name="band"))
    for label, (events, exposure) in ((key, own.T) for key, own in counts.items()):
        if _has_poisson_counts(method, fit) and exposure.all() and not events.all():
            exact = exact_contrast(events, exposure, alpha)
            table.loc[label, list(exact)] = list(exact.values())
    return table
