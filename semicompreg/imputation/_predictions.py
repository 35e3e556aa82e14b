"""Rubin's rules for predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from semicompreg._util._reference import Reference
from semicompreg.fitting._rubin import pool_cells
from semicompreg.prediction._job import Contrast
from semicompreg.prediction._prediction import Prediction


def pool_predictions(each: Sequence[Prediction], complete: float) -> Prediction:
    first = each[0]
    if any(not own.predicted.index.equals(first.predicted.index) for own in each):
        raise ValueError("The fits have different rows, so give exog= or average=True.")
    mean, error, df = pool_cells([p.predicted for p in each], [p.se for p in each], complete)
    frame = pd.DataFrame(mean, first.predicted.index, first.predicted.columns)
    pooled = Prediction(frame, error, first._ceiling)
    pooled._reference, pooled._captions = Reference(df), first._captions
    return pooled


def pool_contrasts(each: Sequence[Contrast], complete: float, alpha: float) -> pd.DataFrame:
    """The ratio is that of the two pooled means."""
    first, second = (np.array([own[j] for own in each]) for j in (0, 1))
    _, error, df = pool_cells(first - second, [own.error for own in each], complete)
    with np.errstate(all="ignore"):
        _, relative, other = pool_cells(
            np.log(first / second), [own.relative for own in each], complete
        )
    means = {"first": first.mean(axis=0), "second": second.mean(axis=0)}
    pooled = each[0]._replace(**means, error=error, relative=relative)
    table, ratios = (pooled.table(Reference(own), alpha) for own in (df, other))
    return table.assign(**ratios.filter(like="ratio"))
