"""Hazard curves and quantiles of survival, under any source of uncertainty."""

from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import ExtrapolationWarning, check_alpha, quietly, warn
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import ArrayLike, Floats, Frame
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._hazard_jobs import RowHazards, steps_of_rows
from semicompreg.hazards._follow_up import NEVER
from semicompreg.prediction._hazard_job import conditional_hazard, in_runs, runs_of
from semicompreg.prediction._population import one_row
from semicompreg.prediction._prediction import Prediction, with_level
from semicompreg.prediction._predictor import CovariateRows
from semicompreg.prediction._quantiles import read_shares, smooth_crossings, step_crossings
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._hazard_plots import HazardCurve
from semicompreg.uncertainty._base import Uncertainty, UsualFit
from semicompreg.uncertainty._forecaster import Asked, Forecaster


def hazard_band(
    uncertainty: Uncertainty[Any], k: int, times: Floats, exog: Frame, alpha: float
) -> Floats:
    """One person's hazard of transition k, and its two limits, as rows."""
    curve = uncertainty.prediction(lambda fit: _hazard(fit._forecaster, k, times, exog))
    return np.hstack([curve.predicted, *curve.conf_int(alpha)]).T


def _hazard(forecaster: Forecaster, k: int, times: Floats, exog: Frame) -> Prediction:
    fitter = cast(HazardFitter, forecaster.fitter)
    transitions = fitter.spec.transitions
    matrices = one_row(fitter.spec, exog, RowHazards.of(fitter).code)
    marks = [np.zeros(len(times) + 1) for _ in transitions]
    marks[k] = np.append(0.0, times)
    steps = steps_of_rows(forecaster.fit.estimate.steps, transitions, matrices)
    predictor = RowHazards.of(fitter).predictor(
        forecaster.working, CovariateRows(matrices), in_runs(steps, transitions, marks)
    )
    covariance = forecaster.covariance(runs_of(predictor))
    return conditional_hazard(predictor, k, transitions[k], times, covariance)


def hazard_curve(
    fitter: HazardFitter,
    uncertainty: Uncertainty[Any],
    k: int,
    *,
    exog: Frame,
    captions: Captions,
    alpha: float,
) -> HazardCurve:
    """The hazard of transition k over its follow-up. For a Cox baseline it is cumulative."""
    transition = fitter.spec.transitions[k]
    first, last = transition.window.first, transition.window.last
    times = np.linspace(first, last, 401)[1:]
    if transition.has_jumps:
        codes = transition.stratum_of(one_row(fitter.spec, exog, RowHazards.of(fitter).code)[k])
        stratum = 0 if codes is None else int(codes[0])
        stops = transition.follow_up.get(stratum, NEVER).stops
        if not len(stops):
            warn(
                f"{transition.describe_stratum(stratum)} has no baseline to draw, as too few "
                "or none were at risk of it.",
                ExtrapolationWarning,
            )
            nothing = np.full((3, len(times)), np.nan)
            return HazardCurve.of(transition.name, times, nothing, captions, cumulative=True)
        # The jumps may nearly all be early.
        shares = np.union1d(np.linspace(0, 1, 101)[1:], np.geomspace(1e-4, 0.2, 100))
        times = first + (stops[-1] - first) * shares
    band = hazard_band(uncertainty, k, times, exog, alpha)
    return HazardCurve.of(transition.name, times, band, captions, transition.has_jumps)


@showing_progress("Predicting")
def survival_quantiles(
    forecaster: Forecaster,
    uncertainty: Uncertainty[Any],
    asked: Asked,
    q: ArrayLike,
    alpha: float,
    which: str = "survival",
) -> pd.DataFrame:
    """The times at which the survival curve and its band fall to 1 - q.

    ``forecaster`` is that of any of the fits. ``asked`` has the history, and no times.
    """
    shares = read_shares(q)
    check_alpha(alpha)
    if not asked.request.get("relative", True):
        raise ValueError("Quantiles always count from start, so leave out relative=.")
    request = {**asked.request, "which": which, "relative": True}
    rows = forecaster.job(asked.exog, request | {"times": 0}, asked.changes).population.index

    def curves(times: Floats) -> Floats:
        at_times = asked._replace(request=request | {"times": times})

        def with_errors(fit: UsualFit) -> Prediction:
            job = at_times.job(fit._forecaster)
            covariance = fit._forecaster.covariance(job.runs)
            return job.with_errors(asked.average, asked.weights, covariance)

        survival = uncertainty.prediction(with_errors, at_times)
        return np.reshape([survival.predicted, *survival.conf_int(alpha)], (-1, len(times)))

    span = cast(HazardFitter, forecaster.fitter).structure.last_time
    steps = forecaster.fit.estimate.steps
    with quietly():
        if steps:
            start = float(request["start"]) if isinstance(request["start"], Real) else 0.0
            jumps = np.concatenate([baseline.times for baseline in steps.values()]) - start
            crossings = step_crossings(curves, 1 - shares, max(span - start, 0.0), jumps)
        else:
            crossings = smooth_crossings(curves, 1 - shares, span)
    table = crossings.reshape(3, -1).T
    if not steps:  # for its warning, if the estimates lie beyond the data
        longest = np.nan_to_num(table[:, 0]).max()
        forecaster.job(asked.exog, request | {"times": longest}, asked.changes)
    index = pd.Index(shares, name="q") if asked.average else with_level(rows, shares, "q")
    return pd.DataFrame(table, index, ["duration", "ci_lower", "ci_upper"])
