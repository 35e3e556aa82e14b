"""How follow-up ended, counted for everyone and by each of some variables."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import read_flag
from semicompreg._util._types import Floats, Mask
from semicompreg.data.responses._endings import ends_early
from semicompreg.data.responses._histories import Histories
from semicompreg.data.samples._sample import Sample
from semicompreg.nonparametric._observed import groups_of

OUTCOMES = ["censored", "alive_with_illness", "dead_without_illness", "dead_after_illness"]
LOSSES = ["lost_and_alive", "dead_after_loss"]
UNKNOWN = ["alive_illness_unknown", "dead_illness_unknown"]


def _outcomes(seen: Histories) -> dict[str, Mask]:
    """Who has each outcome. The lost and those whose illness is unknown appear if there are any."""
    lost = seen.lost & ~seen.ill
    unknown = ends_early(seen) & ~lost
    outcome = np.where(lost | unknown, -1, seen.ill + 2 * seen.dead)
    outcomes = {name: outcome == j for j, name in enumerate(OUTCOMES)}
    for (alive, dead), rows in ((LOSSES, lost), (UNKNOWN, unknown)):
        if rows.any():
            outcomes |= {alive: rows & ~seen.dead, dead: rows & seen.dead}
    return outcomes


def outcome_table_of(sample: Sample, seen: Histories, by: pd.DataFrame, ages: bool) -> pd.DataFrame:
    """The counts and shares of each outcome, for everyone and at each level of each column."""
    everyone = np.ones(len(seen.entry), dtype=bool)
    kinds = {"total": (everyone, seen.entry)}
    if read_flag("ages", ages):
        kinds["illness"] = seen.ill, seen.onset
    kinds |= {name: (rows, seen.exit) for name, rows in _outcomes(seen).items()}
    parts: list[tuple[str, Hashable, Mask]] = [("All", "", everyone)]
    parts += [(name, key, rows) for name in by for key, rows in groups_of(by[[name]])]
    counts, weights = sample.counts, sample.total_weights
    records = []
    for _, _, rows in parts:
        record: dict[tuple[str, str], float] = {}
        for name, (marked, times) in kinds.items():
            counted = rows & marked
            whole = weights[everyone if name == "total" else rows].sum()
            cells = {"n": int(counts[counted].sum()), "%": 100 * weights[counted].sum() / whole}
            if ages:
                cells |= mean_and_sd(times[counted], weights[counted], cells["n"])
            record |= {(name, key): value for key, value in cells.items()}
        records.append(record)
    index = pd.MultiIndex.from_tuples([part[:2] for part in parts], names=["variable", "level"])
    columns = pd.MultiIndex.from_tuples(list(records[0]))
    return pd.DataFrame([list(record.values()) for record in records], index, columns)


def mean_and_sd(times: Floats, weights: Floats, count: float) -> dict[str, float]:
    mean = np.average(times, weights=weights) if count else np.nan
    square = np.average((times - mean) ** 2, weights=weights) if count > 1 else np.nan
    return {"mean": float(mean), "sd": float(np.sqrt(square * count / max(count - 1, 1)))}
