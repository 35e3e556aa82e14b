"""Piecewise constant intensities in closed form, and contrasts between them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from semicompreg._types import Floats
from semicompreg.data._rows import counted
from semicompreg.inference._estimate import Estimate
from semicompreg.likelihood._cells import Cells
from semicompreg.likelihood._coordinates import LOG_ZERO


def closed_form(cells: list[Cells], names: list[str]) -> Estimate:
    """rate = events / exposure, and the variance of its logarithm is 1 / events."""
    events, exposure = (
        np.concatenate([getattr(own, key) for own in cells]) for key in ("events", "exposure")
    )
    seen, unit = events > 0, np.eye(len(names))
    # A band without exposure gets an ordinary rate, so that predictions show that they rest on it.
    pooled = [
        np.full(len(c.events), max(c.events.sum(), 0.5) / (c.exposure.sum() or 1.0)) for c in cells
    ]
    params = np.where(exposure > 0, LOG_ZERO, np.log(np.concatenate(pooled)))
    params[seen] = np.log(events[seen] / exposure[seen])
    limits = {names[j]: -np.inf if exposure[j] > 0 else np.nan for j in np.flatnonzero(~seen)}
    covariance = np.diag(np.divide(1.0, events, out=np.zeros(len(names)), where=seen))
    llf = float(events @ (params - 1))
    return Estimate(params, llf, None, True, covariance, unit, unit[:, ~seen], limits, [])


def describe_empty_bands(estimate: Estimate) -> list[str]:
    """They are routine in a table of rates, so they get a note and no warning."""
    unknown = sum(np.isnan(limit) for limit in estimate.limits.values())
    empty = len(estimate.limits) - unknown
    kinds = {
        "are no events: the rate is 0, and intensities() has its upper limit": empty,
        "is no exposure, and so no estimate": unknown,
    }
    return [f"In {counted(count, 'band')} there {text}." for text, count in kinds.items() if count]


class Rates(NamedTuple):
    """Linear combinations of the rates: their values, and gradients in the parameters."""

    value: Floats
    gradient: Floats

    def pooled(self, weights: Floats) -> "Rates":
        used = np.flatnonzero(weights)
        shares = weights[used] / weights.sum()
        return Rates(
            np.atleast_1d(shares @ self.value[used]), np.atleast_2d(shares @ self.gradient[used])
        )


def errors(gradient: Floats, covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", gradient, covariance, gradient), 0.0))


def contrast(first: Rates, second: Rates, covariance: Floats, alpha: float) -> pd.DataFrame:
    z = stats.norm.isf(alpha / 2)
    with np.errstate(all="ignore"):
        difference, ratio = first.value - second.value, first.value / second.value
        error = errors(first.gradient - second.gradient, covariance)
        relative = errors(
            first.gradient / first.value[:, None] - second.gradient / second.value[:, None],
            covariance,
        )
        return pd.DataFrame(
            {
                "first": first.value,
                "second": second.value,
                "difference": difference,
                "difference_se": error,
                "difference_lower": difference - z * error,
                "difference_upper": difference + z * error,
                "difference_pvalue": 2 * stats.norm.sf(np.abs(difference) / error),
                "ratio": ratio,
                "ratio_lower": ratio * np.exp(-z * relative),
                "ratio_upper": ratio * np.exp(z * relative),
                "ratio_pvalue": 2 * stats.norm.sf(np.abs(np.log(ratio)) / relative),
            }
        )
