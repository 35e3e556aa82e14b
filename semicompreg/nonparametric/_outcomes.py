"""How follow-up ended, counted for everyone and by each of some variables."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from semicompreg._exceptions import read_flag
from semicompreg._types import Floats, Mask
from semicompreg.data.samples._sample import Sample
from semicompreg.nonparametric._observed import groups_of

OUTCOMES = ["censored", "alive_with_illness", "dead_without_illness", "dead_after_illness"]
LOSSES = ["lost_and_alive", "dead_after_loss"]


def outcome_table_of(sample: Sample, by: pd.DataFrame, lost: Mask, ages: bool) -> pd.DataFrame:
    seen, everyone = sample.histories, np.ones(len(lost), dtype=bool)
    outcome = np.where(lost & ~seen.ill, 4 + seen.dead, seen.ill + 2 * seen.dead)
    kinds = {"total": (everyone, seen.entry)}
    if read_flag("ages", ages):
        kinds["illness"] = seen.ill, seen.onset
    names = OUTCOMES + LOSSES * bool(lost.any())
    kinds |= {name: (outcome == j, seen.exit) for j, name in enumerate(names)}
    parts: list[tuple[str, Hashable, Mask]] = [("All", "", everyone)]
    parts += [(name, key, rows) for name in by for key, rows in groups_of(by[[name]])]
    counts, weights, records = sample.counts, sample.total_weights, []
    for _, _, rows in parts:
        record: dict[tuple[str, str], float] = {}
        for name, (marked, times) in kinds.items():
            own, whole = rows & marked, weights[everyone if name == "total" else rows].sum()
            cells = {"n": int(counts[own].sum()), "%": 100 * weights[own].sum() / whole}
            cells |= _spread(times[own], weights[own], cells["n"]) if ages else {}
            record |= {(name, key): value for key, value in cells.items()}
        records.append(record)
    index = pd.MultiIndex.from_tuples([part[:2] for part in parts], names=["variable", "level"])
    columns = pd.MultiIndex.from_tuples(list(records[0]))
    return pd.DataFrame([list(record.values()) for record in records], index, columns)


def _spread(times: Floats, weights: Floats, count: float) -> dict[str, float]:
    mean = np.average(times, weights=weights) if count else np.nan
    square = np.average((times - mean) ** 2, weights=weights) if count > 1 else np.nan
    return {"mean": float(mean), "sd": float(np.sqrt(square * count / max(count - 1, 1)))}
