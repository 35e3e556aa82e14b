"""The sums over rows that a fit needs, each asked of every partition and added up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import (
    CollectedWarning,
    IncompleteDataError,
    public_caller,
    quietly,
)
from semicompreg._util._types import Floats, Ints, Quadratic
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous.partitioned._interfaces import Prepared
from semicompreg.data.formula._covariates import Part
from semicompreg.data.frames._columns import read_labels
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.partitions._designs import joined
from semicompreg.data.partitions._reading import DaskSource, Reading
from semicompreg.data.partitions._store import Store, current_client, label_keys
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._boundaries import describe_empty_levels, representative_rows
from semicompreg.fitting._covariance import (
    Covariance,
    Estimator,
    are_few,
    cluster_factor,
    from_hessian,
    from_jackknife,
    read_cov_options,
)
from semicompreg.fitting._problem import PartitionedData, Problem
from semicompreg.likelihood._engine import Likelihood
from semicompreg.likelihood._paths import Link

T = TypeVar("T")


class Kept:
    """What stays with a worker between passes: the numbers, without the frames and the labels."""

    def __init__(self, prepared: Prepared, warnings: list[CollectedWarning]) -> None:
        sample = prepared.sample
        self.warnings = warnings
        self.structure = prepared.structure
        self.varying = prepared.structure.varying(sample)
        size = len(sample.rows)
        nothing = pd.DataFrame(index=range(size))
        parts = {
            id(p): p if p.design.onsets else Part(p.design, nothing, p.matrix) for p in sample.parts
        }
        groups = sample.groups
        if groups is not None:
            groups = groups._replace(labels=pd.RangeIndex(len(groups.labels)))
        self.sample = replace(
            sample,
            parts=[parts[id(part)] for part in sample.parts],
            table=Table(nothing),
            rows=np.arange(size, dtype=np.int32),
            groups=groups,
        )
        self._bytes = sum(part.matrix.nbytes for part in parts.values()) + 60 * size

    def __sizeof__(self) -> int:
        """Dask asks, to know when to move it to disk."""
        return self._bytes


@dataclass(frozen=True)
class Remote:
    source: DaskSource
    reading: Reading[Prepared]
    kept: Store[Kept]
    #: Each partition's total weight, and the number of units in them all.
    weights: Floats
    units: int
    has_unseen: bool
    pilot: Prepared
    #: The client of the cluster whose workers hold the rows, if there is one.
    client: Any = field(default_factory=current_client)

    @property
    def is_closed(self) -> bool:
        return self.client is not None and self.client.status != "running"

    def each(
        self, fitter: HazardFitter, function: Callable[[HazardFitter], T], title: str
    ) -> list[T]:
        """The function's value for the fitter of the rows of each partition."""
        if self.is_closed:
            raise ValueError(
                f"{public_caller()} needs the rows, which were held by a Dask cluster that has "
                "closed. Call it while the cluster is open, or build the model again."
            )
        return self.kept.values(partial(_on_kept, fitter.bare(), function), title)

    def afresh(self, columns: Sequence[object]) -> Store[Prepared]:
        """The samples with their variables and labels, and with these further columns."""
        return self.source.store(columns).then(self.reading.read)

    def few(self, columns: Sequence[object]) -> Prepared:
        """Some rows, with these further columns, on which a request can be tried."""
        named = [name for name in columns if isinstance(name, str) and name in self.source.columns]
        if named:
            return draw_pilot(self.source, self.source.store(named), self.reading, 100 / self.units)
        return self.pilot

    def problem(self, fitter: HazardFitter) -> Problem:
        pilot = fitter.action.problem(
            replace(fitter.spec, sample=fitter.spec.pilot), fitter.structure, 0
        )

        def over_partitions(on_pilot: Problem, null: Problem | None) -> Problem:
            block = _Sum(self, fitter.bare(), without_frailty=on_pilot is not pilot)
            return Problem(
                on_pilot.coordinates,
                Likelihood(lambda keep: [(1.0, block)]),
                self.weights,
                without_frailty=null,
                partitioned=PartitionedData(self.units, on_pilot),
            )

        if pilot.without_frailty is None:
            return over_partitions(pilot, None)
        return over_partitions(pilot, over_partitions(pilot.without_frailty, None))

    def empty_levels(self, fitter: HazardFitter, k: int) -> str | None:
        by_partition = self.each(fitter, partial(_representatives, k), "Finding empty levels")
        everyone, events = (np.vstack(blocks) for blocks in zip(*by_partition, strict=True))
        rows = len(everyone) + np.arange(len(events))
        return describe_empty_levels(
            fitter.spec.transitions[k], np.vstack([everyone, events]), rows
        )

    def estimator(self, fitter: HazardFitter, cov_type: str | None, cov_kwds: object) -> Estimator:
        kind, options = read_cov_options(cov_type, cov_kwds, fitter.spec.weighted)
        name = options.get("groups")
        if kind == "cluster" and not isinstance(name, str):
            raise TypeError(
                "With a Dask frame, the clusters must be given as the name of a column."
            )
        if kind == "cluster":
            self.source.empty[name]  # refuses a column that is not there

        groups = self.units if self.pilot.sample.has_groups else None

        def estimate(bread: Floats, params: Floats) -> Covariance:
            if kind == "nonrobust":
                return from_hessian(bread, groups if fitter.spec.distribution else None, options)
            if kind == "HC0" and are_few(groups, options):
                return self._jackknife(fitter, bread, params, None)
            if kind == "HC0":
                parts = self.each(fitter, partial(_sandwich, bread, params), "Errors")
                return Covariance(np.sum(parts, axis=0), kind)
            matrix, count = self._by_cluster(fitter, bread, params, str(name))
            if are_few(count, options):
                return self._jackknife(fitter, bread, params, name)
            corrected = bool(options.get("use_correction", True))
            constraints = fitter.spec.constraints
            free = len(bread) - (len(constraints.rows) if constraints else 0)
            factor = cluster_factor(count, fitter.spec.nobs, free, corrected)
            return Covariance(
                factor * matrix,
                kind,
                clusters=None,
                n_clusters=count,
                corrected=corrected,
                column=name,
            )

        return estimate

    def _jackknife(
        self, fitter: HazardFitter, bread: Floats, params: Floats, name: str | None
    ) -> Covariance:
        """The jackknife covariance over the clusters in this column, or else over the groups."""
        by_partition = self.afresh([name]).values(
            partial(_parts, fitter.bare(), bread, params, name), "Errors"
        )
        keys, parts = map(np.concatenate, zip(*by_partition, strict=True))
        joined = np.array([parts[keys == key].sum(axis=0) for key in np.unique(keys)])
        kind = "HC0" if name is None else "cluster"
        return from_jackknife(joined, fitter.axes(bread, params), kind, None)._replace(column=name)

    def _by_cluster(
        self, fitter: HazardFitter, bread: Floats, params: Floats, name: str
    ) -> tuple[Floats, int]:
        """The clustered sandwich before its correction, and the number of clusters.

        A cluster may span partitions, so its totals are joined before they are squared.
        """
        like = (
            pd.DataFrame(columns=range(len(bread)), dtype=float)
            .rename(columns=str)
            .assign(cluster=np.uint64(0))
        )
        totals = self.afresh([name]).as_frame(
            partial(_totals, fitter.bare(), bread, params, name), like
        )
        by_partition = Store.of(totals, "cluster").values(_squares, "Errors")
        squares, counts = zip(*by_partition, strict=True)
        return np.sum(squares, axis=0), sum(counts)


def draw_pilot(
    source: DaskSource, frames: Store[pd.DataFrame], reading: Reading[Prepared], chance: float
) -> Prepared:
    """A random sample of the units, each drawn with about this chance."""
    while True:
        samples = frames.values(partial(source.sampled, chance), "Sampling")
        drawn = [frame for frame in samples if len(frame)]
        with quietly():
            pilot = reading.read(joined(drawn, any_kind=True)) if drawn else None
        if pilot is not None:
            return pilot
        # With few groups, or few rows that are of use, a draw may have none.
        chance *= 4


def _on_kept(bare: HazardFitter, function: Callable[[HazardFitter], T], kept: Kept) -> T:
    return function(bare.in_partition(kept.sample))


class _Sum:
    """A block of the likelihood in which each unit is a partition."""

    def __init__(self, remote: Remote, bare: HazardFitter, without_frailty: bool) -> None:
        self._remote = remote
        self._bare = bare
        self._without_frailty = without_frailty
        self.units = Link(np.arange(len(remote.weights)))

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        parts = self._remote.each(
            self._bare, partial(_total, self._without_frailty, params), "Pass"
        )
        shares = weights / self._remote.weights
        value, gradient, hessian, noise = (
            np.tensordot(shares, terms, 1) for terms in zip(*parts, strict=True)
        )
        return Quadratic(float(value), gradient, hessian, float(noise))

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        raise self._bare.spec.without_rows()


def _total(without_frailty: bool, params: Floats, fitter: HazardFitter) -> Quadratic:
    problem = fitter.unpenalised
    if without_frailty and problem.without_frailty is not None:
        problem = problem.without_frailty
    return problem.likelihood.total(params, problem.weights)


def _representatives(k: int, fitter: HazardFitter) -> tuple[Floats, Floats]:
    design, matrix = fitter.spec.transitions[k].design, fitter.spec.rows.parts[k].matrix
    events = matrix[fitter.observed.events[k].row]
    return representative_rows(design, matrix), representative_rows(design, events)


def _sandwich(bread: Floats, params: Floats, fitter: HazardFitter) -> Floats:
    """One partition's part of the sandwich covariance."""
    sample = fitter.spec.rows
    influence = fitter.estimating_scores(params) @ bread
    if sample.dependent is None:
        influence /= np.sqrt(sample.unit_counts)[:, None]
    else:
        influence = pd.DataFrame(influence).groupby(sample.dependent.codes).sum().to_numpy()
    return influence.T @ influence


def cluster_keys(sample: Sample, name: str | None) -> Ints:
    """For each unit, a number for its cluster in this column, or else for its own label."""
    if name is None:
        return label_keys(sample.unit_labels.to_series()).to_numpy()
    labels = read_labels(sample.column(name, "groups"), name)
    cure = "Fill them in, or drop these rows before building the model."
    problem = f"{name}, given as groups, is missing"
    refuse_rows(labels.isna().to_numpy(), sample.index, problem, cure, IncompleteDataError)
    clusters = label_keys(labels).to_numpy()
    if sample.dependent is not None:
        sample.dependent.collapse(clusters, "The cluster", "Clusters must hold whole subjects.")
    elif sample.groups is not None:
        clusters = sample.groups.collapse(
            clusters, "The cluster", "Clusters must hold whole groups."
        )
    return clusters


def _parts(
    bare: HazardFitter, bread: Floats, params: Floats, name: str | None, prepared: Prepared
) -> tuple[Ints, Floats]:
    """The keys of one partition's clusters, and what each adds to the jackknife."""
    keys, clusters = np.unique(cluster_keys(prepared.sample, name), return_inverse=True)
    return keys, bare.in_partition(prepared.sample).parts_of_clusters(bread, params, clusters)[0]


def _totals(
    bare: HazardFitter, bread: Floats, params: Floats, name: str, prepared: Prepared
) -> pd.DataFrame:
    """The total influence of each cluster in one partition, with its key in ``cluster``."""
    sample = prepared.sample
    clusters = cluster_keys(sample, name)
    influence = pd.DataFrame(bare.in_partition(sample).estimating_scores(params) @ bread)
    totals = influence.rename(columns=str).groupby(clusters).sum()
    return totals.assign(cluster=totals.index).reset_index(drop=True)


def _squares(totals: pd.DataFrame) -> tuple[Floats, int]:
    by_cluster = totals.groupby("cluster").sum().to_numpy()
    return by_cluster.T @ by_cluster, len(by_cluster)
