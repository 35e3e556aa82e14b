"""The hard cohorts of recurrent events, given to the methods that need no model of the frailty."""

import warnings

import numpy as np
import pandas as pd

import semicompreg as scr

RESPONSE = "Recurrent(start, stop, event, death)"
SOUND_COUNTS = ["an answer", "an answer in part, with the cause", "refused, with the cause"]


def first_followed(data: pd.DataFrame) -> float:
    """A time by which a tenth of the subjects have entered."""
    return float(data.groupby("id").start.min().quantile(0.1))


def mean_events(data: pd.DataFrame) -> list[float]:
    start, time = first_followed(data), data.stop.median()
    found = scr.mean_events(f"{RESPONSE} ~ z", data, id="id", start=start, times=[time])
    return list(found.summary_frame().to_numpy().ravel())


def ghosh_lin(data: pd.DataFrame) -> list[float]:
    model = scr.GhoshLin.from_formula(
        f"{RESPONSE} ~ x + z", data, id="id", start=first_followed(data)
    )
    fit = model.fit()
    fit.summary()
    return [*fit.params, *fit.bse, *fit.predict(times=[data.stop.median()]).events]


def win_ratio(data: pd.DataFrame) -> list[float]:
    return list(scr.win_ratio(f"{RESPONSE} ~ z", data, id="id").to_numpy(dtype=float).ravel())


METHODS = {"mean_events": mean_events, "GhoshLin": ghosh_lin, "win_ratio": win_ratio}


def judge_count(method: str, data: pd.DataFrame) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            numbers = METHODS[method](data)
        except scr.DataError:
            return "refused, with the cause"
        except Exception as error:
            return f"FAULT: {type(error).__name__}"
    if np.isfinite(numbers).all():
        return "an answer"
    if any(not issubclass(warning.category, scr.TieWarning) for warning in caught):
        return "an answer in part, with the cause"
    return "FAULT: unexplained NaN"
