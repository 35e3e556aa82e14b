"""The size of a study that gives a test some power, by simulation.

A test's z-value grows as the root of the size. So the power at one size points to the size that is
wanted, and a few short studies lead near enough for a long one to settle it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np
import pandas as pd
from scipy import stats

from semicompreg._util._exceptions import check_alpha, check_whole
from semicompreg._util._replicates import MAX_REPLICATES, root_seed
from semicompreg._util._types import Seed
from semicompreg.simulation._study import Data, FitFunction, run_study

MAX_SIZE = 1_000_000
_MOST_STUDIES = 15
#: The replicates of a short study.
_SHORT = 100
#: A study is near enough if it points to a size within this factor: a short one, and the long one.
_NEAR, _SETTLED = 1.5, 1.25
#: The most by which the size changes from one study to the next.
_LONGEST_STEP = 4.0


@dataclass(frozen=True, repr=False)
class SampleSize:
    """What ``sample_size`` found.

    Attributes
    ----------
    size : int
    lower, upper : int
        Its 95% Monte Carlo interval, which more replicates make shorter.
    studies : DataFrame
        The ``size``, ``nrep`` and ``power`` of each study that was run, in order.
    """

    size: int
    lower: int
    upper: int
    studies: pd.DataFrame

    def __repr__(self) -> str:
        return f"Size {self.size:,} (95% Monte Carlo interval {self.lower:,} to {self.upper:,})"


def _of_size(
    generate: Callable[[np.random.Generator, int], Data], size: int, rng: np.random.Generator
) -> Data:
    try:
        return generate(rng, size)
    except ValueError as error:
        error.add_note(f"The search for the size had reached {size:,}.")
        raise


def sample_size(
    generate: Callable[[np.random.Generator, int], Data],
    fit: FitFunction[Data],
    name: str,
    power: float = 0.8,
    *,
    first: int = 200,
    nrep: int = 1000,
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SampleSize:
    """The size at which a two-sided test has this power.

    Parameters
    ----------
    generate : function
        From (rng, size) to a data set. The size may be a number of subjects, or of events.
    fit : function
        As in ``run_study``. A fit that fails counts as not rejecting.
    name : str
        The parameter to test against 0, or the row of a test's frame.
    power : float
    first : int
        The size to try first.
    nrep : int
        The replicates at the last size.
    alpha, rng, n_jobs, progress
        As in ``run_study``.
    """
    check_alpha(alpha)
    check_whole("first", first, 2, MAX_SIZE)
    check_whole("nrep", nrep, _SHORT, MAX_REPLICATES)
    if not 2 * alpha <= power <= 0.99:
        raise ValueError(f"power must be from twice alpha to 0.99, such as 0.8; got {power!r}.")
    generator = np.random.default_rng(root_seed(rng))
    critical = stats.norm.isf(alpha / 2)

    def factor(share: float) -> float:
        """From a size that has this power to the one that is wanted."""
        shift = max(critical + stats.norm.ppf(share), 1e-3)
        return float(((critical + stats.norm.ppf(power)) / shift) ** 2)

    size, count = first, _SHORT
    studies: list[tuple[int, int, float]] = []
    while len(studies) < _MOST_STUDIES and size <= MAX_SIZE:
        study = run_study(
            partial(_of_size, generate, size),
            fit,
            {name: 0.0},
            count,
            alpha=alpha,
            rng=generator,
            n_jobs=n_jobs,
            progress=progress,
        )
        fits = study.replicates
        rejects = (fits.pvalue < alpha) | (
            fits.pvalue.isna() & ((fits.ci_lower > 0) | (fits.ci_upper < 0))
        )
        studies.append((size, count, float(rejects.mean())))
        step = factor((rejects.sum() + 0.5) / (count + 1))
        if count == nrep and 1 / _SETTLED < step < _SETTLED:
            low, high = stats.binomtest(int(rejects.sum()), count).proportion_ci(method="wilson")
            return SampleSize(
                size=ceil(size * step),
                lower=ceil(size * factor(high)),
                upper=ceil(size * factor(low)),
                studies=pd.DataFrame(studies, columns=["size", "nrep", "power"]),
            )
        count = nrep if 1 / _NEAR < step < _NEAR else _SHORT
        size = max(round(size * np.clip(step, 1 / _LONGEST_STEP, _LONGEST_STEP)), 2)
    tried = ", ".join(f"{share:.2f} at {size:,}" for size, _, share in studies[-4:])
    raise ValueError(
        f"No size up to {MAX_SIZE:,} was found with a power of {power:g}. It was {tried}. Check "
        "that the generator has an effect, and that it uses its size."
    )
