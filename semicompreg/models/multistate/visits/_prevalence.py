"""The states that visits show over time, in the data and in cohorts drawn from the fit."""

from itertools import compress

import numpy as np
import pandas as pd

from semicompreg._util._reference import Reference
from semicompreg._util._times import just_after, just_before
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.samples._visit_graph import VisitGraph
from semicompreg.models.multistate.visits._replica import Record, Redrawing
from semicompreg.simulation._replicas import repeated

#: The most subjects that are drawn at once.
_BATCH = 50_000
#: The most counts that are kept, one for each cohort, time and state.
MAX_COUNTS = 10_000_000


def _final_codes(graph: VisitGraph) -> Mask:
    return np.append(graph.final, np.zeros(len(graph.sets), dtype=bool))


def _counts(
    record: Record, graph: VisitGraph, times: Floats, weights: Floats, cohort: Ints
) -> Floats:
    """Cohorts x times x codes. A code holds from its visit to the next, or if final for ever.

    A row that says only "alive" leaves the code as it was.
    """
    informative = np.where(graph.says_alive[record.code], 0, np.arange(len(record.code)))
    state = record.code[np.maximum.accumulate(informative)]
    size = len(graph.labels)
    begins = np.searchsorted(times, just_before(record.time))
    ends = np.roll(begins, -1)
    last = record.closes
    followed = np.searchsorted(times, just_after(record.time[last]), side="right")
    ends[last] = np.where(_final_codes(graph)[state[last]], len(times), followed)
    change = np.zeros((cohort.max() + 1, len(times) + 1, size))
    for sign, place in ((1, begins), (-1, ends)):
        np.add.at(change, (cohort[record.who], place, state), sign * weights[record.who])
    return np.cumsum(change, axis=1)[:, :-1, ~graph.says_alive].round(9)


def prevalence_table(
    redrawing: Redrawing, times: Floats, alpha: float, nrep: int, rng: np.random.Generator
) -> pd.DataFrame:
    """What ``prevalence`` returns. A code that names some living states counts as one more."""
    sample, graph = redrawing.sample, redrawing.graph
    record, owner = redrawing.runs
    labels = list(compress(graph.labels, ~graph.says_alive))
    if nrep * len(times) * len(labels) > MAX_COUNTS:
        raise ValueError(
            f"nrep={nrep:,} cohorts at {len(times):,} times in {len(labels)} states would be more "
            f"than the limit of {MAX_COUNTS:,} counts. Give fewer times or a smaller nrep."
        )
    final = _final_codes(graph)[~graph.says_alive]
    weights, counts = sample.unit_weights[owner], sample.unit_counts[owner]
    subjects = repeated(counts)
    observed = _counts(record, graph, times, weights, np.zeros(len(weights), dtype=int))[0]
    first_time = np.searchsorted(just_after(times), record.time[record.opens])
    entered = np.cumsum(np.bincount(first_time, weights, len(times) + 1))[:-1]
    copy_weights = (weights / counts)[subjects]
    drawn = []
    batch = max(_BATCH // len(subjects), 1)
    for count in np.diff([*range(0, nrep, batch), nrep]):
        cohort = np.repeat(np.arange(count), len(subjects))
        new = redrawing.draw(np.tile(subjects, count), None, rng)
        drawn.append(_counts(new, graph, times, np.tile(copy_weights, count), cohort))
    expected = np.concatenate(drawn)

    def among(counts: Floats) -> Floats:
        living = counts[..., ~final].sum(axis=-1, keepdims=True)
        return np.where(final, entered[:, None], living)

    with np.errstate(invalid="ignore", divide="ignore"):
        seen, shares = observed / among(observed), expected / among(expected)
    table = pd.DataFrame(shares.reshape(nrep, -1))
    mean, spread = table.mean().to_numpy(), table.std().to_numpy()
    margin = Reference().critical(alpha) * spread * np.sqrt(1 + 1 / nrep)
    columns = {
        "observed": observed.ravel(),
        "expected": expected.mean(axis=0).ravel(),
        "among": among(observed).ravel(),
        "observed_share": seen.ravel(),
        "expected_share": mean,
        "lower": np.maximum(mean - margin, 0.0),
        "upper": np.minimum(mean + margin, 1.0),
    }
    index = pd.MultiIndex.from_product([times, labels], names=["time", "state"])
    return pd.DataFrame(columns, index)
