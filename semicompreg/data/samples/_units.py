"""The independent units of a sample, which every error, test and resample takes from here."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from semicompreg._util._reference import MANY_CLUSTERS, Reference
from semicompreg._util._types import Floats, Ints, Rows, Saved
from semicompreg.data.samples._sample import Sample


class Units(NamedTuple):
    """Which of some subjects are independent of which. Arrays have an entry for each subject."""

    #: The sampling weights, with the frequencies multiplied in.
    weights: Floats
    counts: Floats
    #: Each one's unit of the likelihood: itself, its subject or its group.
    likelihood_unit: Ints
    #: Each one's independent unit as 0, 1, ..., and how many alike that unit stands for.
    unit: Ints
    copies: Floats
    #: Whether errors must come from the units' own scatter, and not from the model.
    robust: bool = False
    #: The small-sample factor for a variance.
    correction: float = 1.0
    reference: Reference = Reference()
    #: The number of clusters, where the errors are cluster-robust.
    clusters: int | None = None
    #: Whether, in place of the factor, each unit counts for what leaving it out would change.
    jackknife: bool = False
    #: Whether a group of the subjects is corrected by the number of its own clusters.
    corrects_groups: bool = False

    @classmethod
    def of_rows(cls, sample: Sample, clusters: Ints | None = None) -> "Units":
        """The units of the sample's rows. ``clusters`` has one for each unit of the likelihood."""
        unit = sample.unit_of_row
        if clusters is None:
            return cls(
                weights=sample.total_weights,
                counts=sample.counts,
                likelihood_unit=unit,
                unit=unit,
                copies=sample.unit_counts[unit],
                robust=sample.weights is not None or sample.has_groups,
            )
        return cls(
            weights=sample.total_weights,
            counts=sample.counts,
            likelihood_unit=unit,
            unit=clusters[unit],
            copies=np.ones(len(unit)),
            robust=True,
            clusters=int(clusters.max()) + 1,
        )

    def corrected_if_few(self) -> "Units":
        if self.clusters is None:
            return self
        return self._replace(corrects_groups=True)._corrected_for(self.clusters)

    def among(self, subject: Rows) -> "Units":
        """The units for an estimate from these subjects alone, who may be in few clusters."""
        if not self.corrects_groups:
            return self
        return self._corrected_for(int(np.count_nonzero(np.bincount(self.unit[subject]))))

    def _corrected_for(self, count: int) -> "Units":
        if not 1 < count < MANY_CLUSTERS:
            return self
        reference = Reference(count - 1, count)
        return self._replace(correction=count / (count - 1), reference=reference, jackknife=True)

    def uncorrected(self) -> "Units":
        """The units with no small-sample factor, as a score test allows for few clusters itself."""
        return self._replace(correction=1.0, jackknife=False, corrects_groups=False)

    def take(self, rows: Rows) -> "Units":
        arrays: Saved = {k: v[rows] for k, v in self._asdict().items() if isinstance(v, np.ndarray)}
        return self._replace(**arrays)

    def scaled_weights(self, subject: Ints) -> Floats:
        """What the influences of these subjects' items count for in their units' totals."""
        if not self.among(subject).jackknife:
            return (self.weights * np.sqrt(self.correction / self.copies))[subject]
        present = np.unique(subject)
        count = int(self.unit.max()) + 1
        sizes = np.bincount(self.unit[present], self.weights[present], count)
        return self.weights[subject] * jackknife_factors(sizes)[self.unit[subject]]

    def totals(self, subject: Ints) -> sparse.csr_array:
        """From the influences of these subjects' items to terms whose squares sum to a variance."""
        weights = self.scaled_weights(subject)
        shape = self.unit.max() + 1, len(subject)
        return sparse.csr_array((weights, (self.unit[subject], np.arange(len(subject)))), shape)

    def score_pvalue(self, statistic: float, df: int) -> float:
        """The p-value of a score test. With few clusters it is Hotelling's test of their scores."""
        if self.reference.df is None or self.clusters is None:
            return self.reference.joint_pvalue(statistic, df)
        return float(stats.beta.sf(statistic / self.clusters, df / 2, (self.clusters - df) / 2))


def jackknife_factors(sizes: Floats) -> Floats:
    """From each cluster's influence on a mean to its term in the jackknife's variance."""
    rest = sizes.sum() - sizes
    longer = np.divide(sizes.sum(), rest, out=np.ones(len(sizes)), where=rest > 1e-12 * sizes)
    return longer * np.sqrt(1 - 1 / len(sizes))


def resampled_weights(sample: Sample, clusters: Ints | None, rng: np.random.Generator) -> Floats:
    """The weights of the units in a resample of them, or of their clusters."""
    return sample.unit_weights * resample(sample, clusters, rng)


def resample(sample: Sample, clusters: Ints | None, rng: np.random.Generator) -> Floats:
    """What each unit's weight is multiplied by in a resample."""
    counts = sample.unit_counts
    if clusters is None:
        return rng.multinomial(int(counts.sum()), counts / counts.sum()) / counts
    size = int(clusters.max()) + 1
    return 1.0 * rng.multinomial(size, np.full(size, 1 / size))[clusters]
