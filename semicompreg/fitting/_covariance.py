"""Model-based, sandwich and cluster-robust covariances."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from semicompreg._exceptions import DataError, check_choice
from semicompreg._types import Floats, Ints, Saved
from semicompreg.data.samples._sample import Sample


class Covariance(NamedTuple):
    matrix: Floats
    kind: str
    #: For "cluster": each unit's cluster as 0, 1, ..., how many there are, and whether the
    #: small-sample factor was applied.
    clusters: Ints | None = None
    n_clusters: int | None = None
    corrected: bool = False

    @property
    def correction(self) -> float:
        """G / (G - 1), for the variances that do not come from this matrix."""
        return (
            self.n_clusters / (self.n_clusters - 1) if self.n_clusters and self.corrected else 1.0
        )

    def widened(self, prior_spread: Floats | None) -> Self:
        """A sandwich has only the estimate's variance. The Hessian's also allows for smoothing."""
        if prior_spread is None or self.kind == "nonrobust":
            return self
        return self._replace(matrix=self.matrix + prior_spread)

    @property
    def description(self) -> str:
        if self.kind == "cluster":
            return f"cluster-robust, {self.n_clusters:,} clusters"
        return "robust (sandwich)" if self.kind == "HC0" else "from the Hessian"


#: From the inverse information and the estimates.
Estimator = Callable[[Floats, Floats], Covariance]


def read_cov_options(cov_type: str | None, cov_kwds: Any, weighted: bool) -> tuple[str, Saved]:
    kind = cov_type or ("HC0" if weighted else "nonrobust")
    kinds = {"nonrobust": "nonrobust", "hc0": "HC0", "cluster": "cluster"}
    kind = kinds.get(str(kind).lower(), kind)
    check_choice("cov_type", kind, kinds.values())
    options = dict(cov_kwds or {})
    unknown = options.keys() - ({"groups", "use_correction"} if kind == "cluster" else set())
    if unknown:
        raise ValueError(f"cov_type={kind!r} takes no cov_kwds named {sorted(unknown)}.")
    return kind, options


def cluster_factor(count: int, nobs: int, free: int, corrected: bool) -> float:
    if count < 2:
        raise DataError("groups has one cluster. Cluster-robust errors need many.")
    return count / (count - 1) * (nobs - 1) / max(nobs - free, 1) if corrected else 1.0


def choose_estimator(
    cov_type: str | None,
    cov_kwds: Mapping[str, object] | None,
    sample: Sample | None,
    scores: Callable[[Floats], Floats],
    held: int = 0,
) -> Estimator:
    """Check the options before the fit. ``held`` counts the constraints on the parameters."""
    kind, options = read_cov_options(
        cov_type, cov_kwds, sample is not None and sample.weights is not None
    )
    if kind == "nonrobust":
        return lambda bread, params: Covariance(bread, kind)
    if sample is None:
        raise ValueError("Robust errors need the subjects, and not only their counts.")
    sample, subjects = sample.people, sample.dependent
    if kind == "HC0" and subjects is None:
        return lambda bread, params: Covariance(
            sandwich(bread, scores(params), sample.unit_counts), kind
        )
    if kind == "HC0" and subjects is not None:
        options = {"groups": subjects.codes, "use_correction": False}
    if options.get("groups") is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': a column name or an array}.")
    clusters = sample.group_codes(options["groups"], "groups")
    if sample.groups is not None:
        clusters = sample.groups.collapse(
            clusters, "The cluster", "Clusters must hold whole groups."
        )
    if subjects is not None:
        subjects.collapse(clusters, "The cluster", "Clusters must hold whole subjects.")
    count, corrected = int(clusters.max()) + 1, bool(options.get("use_correction", True))
    cluster_factor(count, sample.nobs, 0, corrected)

    def clustered(bread: Floats, params: Floats) -> Covariance:
        totals = np.array([np.bincount(clusters, column) for column in (scores(params) @ bread).T])
        factor = cluster_factor(count, sample.nobs, len(bread) - held, corrected)
        return Covariance(factor * totals @ totals.T, "cluster", clusters, count, corrected)

    return clustered


def sandwich(bread: Floats, scores: Floats, counts: Floats) -> Floats:
    """A row with frequency weight f is f subjects, each with 1 / f of its score."""
    influence = scores @ bread / np.sqrt(counts)[:, None]
    return influence.T @ influence


def outer_product_inverse(bread: Floats, sandwich: Floats) -> Floats:
    """The inverse of the scores' outer product, from the sandwich that has it in the middle."""
    scale = np.sqrt(np.diag(bread))
    scale = np.where(scale > 0, scale, 1.0)
    bread, meat = bread / scale, sandwich / np.outer(scale, scale)
    if not np.isfinite(meat).all():
        return meat
    return bread @ np.linalg.pinv(meat, 1e-13, hermitian=True) @ bread.T
