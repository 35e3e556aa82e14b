"""Predictions and contrasts at the posterior's draws."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from semicompreg._exceptions import quietly
from semicompreg._replicates import check_nrep
from semicompreg._types import Floats
from semicompreg.prediction._prediction import Prediction

if TYPE_CHECKING:
    from semicompreg.base._results import AnyResults


Quantity = Callable[[Any], object]


def at_draws(fit: "AnyResults", quantity: Quantity, nrep: int = 400) -> Floats:
    """At ``nrep`` evenly spaced draws. The caller has had any warnings from the fit itself.

    A mean over the fit's own subjects has Dirichlet weights, which are the same in every call.
    """
    check_nrep(nrep)
    draws, twin, found = fit._estimate.draws, fit._copy(), []
    assert draws is not None
    sample, rng = fit._fit.setup.sample, np.random.default_rng(0)
    with quietly():
        for params in draws[np.unique(np.linspace(0, len(draws) - 1, nrep).astype(int))]:
            twin._estimate = replace(fit._estimate, params=params, draws=None)
            if sample is not None:
                twin._resampled = rng.gamma(sample.unit_counts) / sample.unit_counts
            found.append(np.asarray(quantity(twin), dtype=float))
    return np.array(found)


def with_draws(
    fit: "AnyResults", found: Prediction, quantity: Quantity, nrep: int = 400
) -> Prediction:
    """What the delta method ``found``, or in its place the same ``quantity`` from any draws."""
    return (
        found if fit._estimate.draws is None else found._from_draws(at_draws(fit, quantity, nrep))
    )


def contrast_table(first: Floats, second: Floats, labels: pd.Index, alpha: float) -> pd.DataFrame:
    """From draws x cells."""
    levels = [0.5, alpha / 2, 1 - alpha / 2]
    with np.errstate(all="ignore"):
        difference, ratio = first - second, first / second
        columns = {"scenario": np.median(first, axis=0), "reference": np.median(second, axis=0)}
        for name, own in (("difference", difference), ("ratio", ratio)):
            columns[name], lower, upper = np.quantile(own, levels, axis=0)
            columns |= {"difference_se": own.std(axis=0, ddof=1)} if own is difference else {}
            columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns | {"p_positive": (difference > 0).mean(axis=0)}, labels)
