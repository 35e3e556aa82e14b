"""What a missing covariate costs: nothing where it never enters the likelihood.

Leaving a subject out must not depend on their outcome. So someone who lacks a covariate of death
after illness is followed up to the illness, and is not dropped for having had it.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np
import pandas as pd

from semicompreg._util._notes import (
    Message,
)
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._rows import count_rows
from semicompreg.data.responses._histories import Histories
from semicompreg.data.samples._notes import left_out


class Cost(IntEnum):
    """What it costs one row to lack the covariates of one transition."""

    NOTHING = 0
    #: Its follow-up ends where it would come to be at risk of that transition.
    LATER_TIME = 1
    ROW = 2
    #: There is no such time, and whether the row needs them depends on its outcome. So all the
    #: rows that lack them go, whether they need them or not.
    ALL_ALIKE = 3


def illness_death_costs(seen: Histories, count: int, past_enters: Mask | bool) -> list[Ints]:
    """Each row's ``Cost`` for each of the first ``count`` transitions.

    ``past_enters`` is where the healthy time of a prevalent case bears on the likelihood.
    """
    healthy = np.int8(Cost.ROW) * (~seen.prevalent | past_enters)
    cases = {
        Cost.ROW: seen.prevalent,
        Cost.ALL_ALIKE: seen.vague & ~seen.lost,
        Cost.LATER_TIME: seen.lost | (seen.ill & (seen.dead | (seen.exit > seen.onset))),
    }
    ill = np.zeros_like(healthy)
    for cost, rows in reversed(cases.items()):  # the first that applies counts
        ill += rows * (np.int8(cost) - ill)
    return [healthy, healthy, ill, healthy, np.int8(Cost.LATER_TIME) * seen.lost][:count]


def lacking(matrix: Floats) -> Mask:
    """The rows of a design whose covariates are not known. They hold NaN."""
    return np.isnan(matrix.sum(axis=1))


def cut_short(
    seen: Histories, costs: Sequence[Ints], matrices: Sequence[Floats], index: pd.Index
) -> tuple[Histories, list[Message]]:
    """The histories with follow-up ended at the illness or the loss where it has to be."""
    ends = np.zeros(len(index), dtype=bool)
    for cost, matrix in zip(costs, matrices, strict=True):
        if (cost == Cost.LATER_TIME).any():
            ends |= (cost == Cost.LATER_TIME) & lacking(matrix)
    if not ends.any():
        return seen, []
    time = np.where(ends, seen.last_healthy, seen.exit)
    shorter = replace(seen, onset=np.minimum(seen.onset, time), exit=time, dead=seen.dead & ~ends)
    event = "illness or loss" if seen.lost[ends].any() else "illness"
    note = left_out(
        f"the time after the {event} in ",
        count_rows(ends, index),
        " with missing values of covariates that apply only from then on. They count as censored "
        "there.",
    )
    return shorter, [note]
