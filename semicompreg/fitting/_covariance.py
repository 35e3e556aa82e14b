"""Model-based, sandwich and cluster-robust covariances."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from semicompreg._util._exceptions import DataError, check_choice
from semicompreg._util._reference import MANY_CLUSTERS
from semicompreg._util._types import Floats, Ints, Saved
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._jackknife import Axes, leave_out

#: A cluster with this share of the scatter in some direction determines it alone. The share is 1
#: for a level that only it has, but for a little that Cox's risk sets give to the others.
_NEARLY_ALL = 0.9


class Covariance(NamedTuple):
    matrix: Floats
    kind: str
    #: For "cluster", and a sandwich of few groups: each unit's cluster as 0, 1, ..., how many
    #: there are, and whether a small-sample correction was applied.
    clusters: Ints | None = None
    n_clusters: int | None = None
    corrected: bool = False
    #: The number of clusters or groups, where the errors allow for there being few.
    few: int | None = None
    #: For a jackknife, while the rows are kept: the estimates less those without each cluster.
    moves: Floats | None = None
    #: The positions of the parameters that mostly one cluster determines.
    alone: tuple[int, ...] = ()
    #: The Cox baselines, by transition and stratum, whose subjects are all in one cluster.
    lone_strata: tuple[tuple[int, int], ...] = ()
    #: For a Dask frame, the column that has the clusters.
    column: str | None = None

    @property
    def is_jackknife(self) -> bool:
        return self.few is not None and self.kind != "nonrobust"

    @property
    def df(self) -> int | None:
        """The degrees of freedom of Student's t, where clusters or groups set them."""
        if self.n_clusters is not None:
            return self.n_clusters - 1
        return None if self.few is None else max(self.few - 2, 1)

    @property
    def correction(self) -> float:
        """G over its degrees of freedom, for the variances that do not come from this matrix."""
        count = self.n_clusters or self.few
        return count / self.df if count and self.df and self.corrected else 1.0

    def widened(self, prior_spread: Floats | None) -> Self:
        """With the bias of smoothing added to a sandwich. The Hessian's already allows for it."""
        if prior_spread is None or self.kind == "nonrobust":
            return self
        return self._replace(matrix=self.matrix + prior_spread)

    @property
    def description(self) -> str:
        if self.is_jackknife:
            units = "clusters" if self.kind == "cluster" else "groups"
            return f"robust, by a jackknife of {self.few} {units}"
        if self.few:
            return f"from the Hessian, widened for {self.few} groups"
        if self.kind == "cluster":
            return f"cluster-robust, {self.n_clusters:,} clusters"
        return "robust (sandwich)" if self.kind == "HC0" else "from the Hessian"


#: From the inverse information and the estimates, to their covariance.
Estimator = Callable[[Floats, Floats], Covariance]
#: From the inverse information, the estimates and each unit's cluster, to the clusters' scores
#: and information along some axes.
Parts = Callable[[Floats, Floats, Ints], tuple[Floats, Axes]]


def read_cov_options(cov_type: str | None, cov_kwds: Any, weighted: bool) -> tuple[str, Saved]:
    kind = cov_type or ("HC0" if weighted else "nonrobust")
    kinds = {"nonrobust": "nonrobust", "hc0": "HC0", "cluster": "cluster"}
    kind = kinds.get(str(kind).lower(), kind)
    check_choice("cov_type", kind, kinds.values())
    options = dict(cov_kwds or {})
    unknown = options.keys() - {"use_correction"}
    if kind == "cluster":
        unknown -= {"groups"}
    if unknown:
        raise ValueError(f"cov_type={kind!r} takes no cov_kwds named {sorted(unknown)}.")
    return kind, options


def cluster_factor(count: int, nobs: int, free: int, corrected: bool) -> float:
    if count < 2:
        raise DataError("groups has one cluster. Cluster-robust errors need many.")
    if not corrected:
        return 1.0
    return count / (count - 1) * (nobs - 1) / max(nobs - free, 1)


def are_few(count: int | None, options: Saved) -> bool:
    """Whether to correct for this number of clusters or groups."""
    return 1 < (count or 0) < MANY_CLUSTERS and bool(options.get("use_correction", True))


def from_hessian(bread: Floats, groups: int | None, options: Saved) -> Covariance:
    """The inverse information, widened where few ``groups`` share the frailty."""
    if not are_few(groups, options):
        return Covariance(bread, "nonrobust")
    covariance = Covariance(bread, "nonrobust", corrected=True, few=groups)
    return covariance._replace(matrix=covariance.correction * bread)


def _mostly(part: Floats, covariance: Floats) -> tuple[int, ...]:
    """The positions of the parameters whose variances owe much to this part."""
    return tuple(np.flatnonzero(np.diag(part) > np.diag(covariance) / 4).tolist())


def within_one_cluster(influences: Floats, counts: Floats, clusters: Ints) -> Floats:
    """The covariance along the directions that only one cluster determines.

    That cluster's influences sum to 0 there, so the clusters' scatter shows nothing. Its members
    are taken as independent. ``influences`` is units x parameters.
    """
    size = influences.shape[1]
    alone = np.zeros((size, size))
    influences = influences / np.sqrt(counts)[:, None]
    products = influences.T @ influences
    if not (size and np.isfinite(products).all()):
        return alone
    scale = np.sqrt(np.diag(products))
    scale = np.where(scale > 0, scale, 1.0)
    variances, axes = np.linalg.eigh(products / np.outer(scale, scale))
    is_kept = variances > 1e-10
    spreads, axes = np.sqrt(variances[is_kept]), axes[:, is_kept]
    # These columns are orthonormal, so a cluster's share of any direction is at most 1.
    whitened = influences @ (axes / spreads / scale[:, None])
    leverages = np.bincount(clusters, np.einsum("ij,ij->i", whitened, whitened))
    for cluster in np.flatnonzero(leverages > _NEARLY_ALL):
        members = clusters == cluster
        _, roots, rotation = np.linalg.svd(whitened[members], full_matrices=False)
        totals = np.sqrt(counts[members]) @ whitened[members] @ rotation.T
        # A lone event may also give most of the scatter, but then the cluster's total shows it.
        is_lost = roots**2 - totals**2 > _NEARLY_ALL
        directions = (scale[:, None] * axes * spreads) @ rotation[is_lost].T
        alone += directions @ directions.T
    return alone


def from_jackknife(parts: Floats, axes: Axes, kind: str, clusters: Ints | None) -> Covariance:
    count = len(parts)
    moves, alone = leave_out(parts, axes)
    matrix = (count - 1) / count * moves.T @ moves + alone
    return Covariance(
        matrix,
        kind,
        clusters=clusters,
        n_clusters=count,
        corrected=True,
        few=count,
        moves=moves,
        alone=_mostly(alone, matrix),
    )


def choose_estimator(
    cov_type: str | None,
    cov_kwds: Mapping[str, object] | None,
    sample: Sample | None,
    scores: Callable[[Floats], Floats],
    parts: Parts,
    n_constraints: int,
    has_frailty: bool,
) -> Estimator:
    """What will compute the covariance. The options are checked now, before the fit."""
    weighted = sample is not None and sample.weights is not None
    kind, options = read_cov_options(cov_type, cov_kwds, weighted)
    groups = len(sample.unit_counts) if sample is not None and sample.has_groups else None
    if kind == "nonrobust":
        return lambda bread, params: from_hessian(bread, groups if has_frailty else None, options)
    if sample is None:
        raise ValueError("Robust errors need the subjects, and not only their counts.")
    subjects = sample.dependent
    sample = sample.people
    if kind == "HC0" and are_few(groups, options):
        options = {"groups": sample.unit_of_row}
    elif kind == "HC0" and subjects is None:
        return lambda bread, params: Covariance(
            sandwich(bread, scores(params), sample.unit_counts), kind
        )
    elif kind == "HC0" and subjects is not None:
        options = {"groups": subjects.codes, "use_correction": False}
    if options.get("groups") is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': a column name or an array}.")
    clusters = sample.group_codes(options["groups"], "the clusters")
    if sample.groups is not None:
        clusters = sample.groups.collapse(
            clusters, "The cluster", "Clusters must hold whole groups."
        )
    if subjects is not None:
        subjects.collapse(clusters, "The cluster", "Clusters must hold whole subjects.")
    count = int(clusters.max()) + 1
    corrected = bool(options.get("use_correction", True))
    cluster_factor(count, sample.nobs, 0, corrected)  # refuses a single cluster

    def clustered(bread: Floats, params: Floats) -> Covariance:
        if are_few(count, options):
            return from_jackknife(*parts(bread, params, clusters), kind, clusters)
        influences = scores(params) @ bread
        sums = [np.bincount(clusters, column) for column in influences.T]
        totals = np.reshape(sums, (len(bread), count))  # a model may have no parameters
        factor = cluster_factor(count, sample.nobs, len(bread) - n_constraints, corrected)
        matrix = factor * totals @ totals.T
        alone = np.zeros_like(matrix)
        if corrected:
            alone = within_one_cluster(influences, sample.unit_counts, clusters)
        return Covariance(
            matrix + alone,
            "cluster",
            clusters=clusters,
            n_clusters=count,
            corrected=corrected,
            alone=_mostly(alone, matrix + alone),
        )

    return clustered


def sandwich(bread: Floats, scores: Floats, counts: Floats) -> Floats:
    """The robust covariance. A row of frequency f is f subjects, each with 1 / f of its score."""
    influence = scores @ bread / np.sqrt(counts)[:, None]
    return influence.T @ influence


def outer_product_inverse(bread: Floats, sandwich: Floats) -> Floats:
    """The inverse of the scores' outer product, from the sandwich that has it in the middle."""
    scale = np.sqrt(np.diag(bread))
    scale = np.where(scale > 0, scale, 1.0)
    bread = bread / scale
    meat = sandwich / np.outer(scale, scale)
    if not np.isfinite(meat).all():
        return meat
    return bread @ np.linalg.pinv(meat, 1e-13, hermitian=True) @ bread.T
