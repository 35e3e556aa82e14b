"""Differences and ratios between groups' estimates, from their influences."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_alpha
from semicompreg._util._reference import Reference
from semicompreg._util._types import Floats, Ints
from semicompreg.data.frames._text import Names
from semicompreg.nonparametric._group_curves import squares
from semicompreg.nonparametric._observed import Observed, check_several
from semicompreg.nonparametric._occupation import AtTime
from semicompreg.prediction._contrasts import contrast_columns
from semicompreg.prediction._prediction import with_level


class InfluencedCurves(Protocol):
    """Some columns of one group's estimate."""

    @property
    def units(self) -> Ints: ...

    @property
    def reference(self) -> Reference: ...

    def at(self, times: Floats) -> Iterator[AtTime]: ...


def index_of_groups(seen: Observed, keys: Sequence[Hashable]) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples(list(map(seen.labels_of, keys)), names=list(seen.by))


def choose_reference(keys: Sequence[Hashable], reference: Hashable) -> Hashable:
    """The group that is meant; by default the first."""
    check_several(len(keys))
    key = keys[0] if reference is None else Names(keys).as_given(reference)
    if key not in keys:
        raise ValueError(f"reference must be one of {list(keys)}; got {reference!r}.")
    return key


def contrast_table(
    seen: Observed,
    groups: Mapping[Hashable, Sequence[InfluencedCurves]],
    *,
    labels: Sequence[Hashable],
    times: Floats,
    ceiling: Floats,
    reference: Hashable,
    alpha: float,
) -> pd.DataFrame:
    """Each group against the reference. A cluster may have members in both."""
    check_alpha(alpha)
    others = dict(groups)
    base = others.pop(choose_reference(list(groups), reference))
    frames = [
        _contrast(parts, base, seen.units.reference, times=times, ceiling=ceiling, alpha=alpha)
        for parts in others.values()
    ]
    index = with_level(index_of_groups(seen, list(others)), times, "time")
    index = with_level(index, pd.Index(labels, tupleize_cols=False), "quantity")
    return pd.concat(frames).set_axis(index).rename(columns={"scenario": "estimate"})


def _moments(curves: InfluencedCurves, base: InfluencedCurves, times: Floats) -> Floats:
    """Times x (both estimates, both variances, their covariance) x columns."""
    # Only the units that are in both groups give a covariance.
    _, here, there = np.intersect1d(curves.units, base.units, return_indices=True)
    return np.array(
        [
            (
                at.values,
                base_at.values,
                squares(at.influence),
                squares(base_at.influence),
                (at.influence[:, here] * base_at.influence[:, there]).sum(axis=1),
            )
            for at, base_at in zip(curves.at(times), base.at(times), strict=True)
        ]
    )


def welch_reference(
    overall: Reference, own: Reference, base: Reference, variance: Floats, base_variance: Floats
) -> Reference:
    """Student's t with Welch's degrees of freedom, if either group is in few clusters."""
    if own == base == overall:
        return overall
    with np.errstate(all="ignore"):
        share = np.nan_to_num(variance / (variance + base_variance), nan=0.5)
        welch = 1 / (share**2 / own.degrees + (1 - share) ** 2 / base.degrees)
    return Reference(np.minimum(welch, overall.degrees))


def _contrast(
    parts: Sequence[InfluencedCurves],
    base: Sequence[InfluencedCurves],
    overall: Reference,
    *,
    times: Floats,
    ceiling: Floats,
    alpha: float,
) -> pd.DataFrame:
    """One group against the reference, with a row for each time and quantity."""
    distinct, order = np.unique(times, return_inverse=True)
    by_part = [_moments(*pair, distinct) for pair in zip(parts, base, strict=True)]
    moments = np.concatenate(by_part, axis=-1)[order]
    value, reference, variance, base_variance, covariance = moments.swapaxes(0, 1)
    with np.errstate(all="ignore"):
        of_difference = variance + base_variance - 2 * covariance
        of_log_ratio = (
            variance / value**2
            + base_variance / reference**2
            - 2 * covariance / (value * reference)
        )
    error, relative = np.sqrt(np.maximum([of_difference, of_log_ratio], 0.0))
    student = welch_reference(
        overall, parts[0].reference, base[0].reference, variance, base_variance
    )
    columns = contrast_columns(value, reference, error, relative, ceiling, student, alpha)
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})
