"""Checks of a model of recurrent events against its data."""

from dataclasses import replace

import numpy as np
import pandas as pd

from semicompreg._util._machine import blockwise
from semicompreg._util._times import just_after
from semicompreg._util._types import Floats, Mask
from semicompreg.continuous._compound_action import CompoundAction
from semicompreg.continuous._hazard_simulator import HazardSimulator
from semicompreg.fitting._fit import Fit
from semicompreg.inference._checks import Finding
from semicompreg.inference._fitted_occupation import mean_fitted_rates
from semicompreg.inference._misfit import MOST_PATHS
from semicompreg.inference._score_tests import efficient_scores
from semicompreg.likelihood._blocks import THETA
from semicompreg.models.recurrent._fitter import RecurrentFitter
from semicompreg.models.recurrent._transitions import ALIVE, DEAD


@blockwise()
def unequal_loading(fitter: RecurrentFitter, fit: Fit) -> list[Finding]:
    """The score test of a loading of 1, where the fit has fixed it there."""
    spec = fitter.spec
    if not 0 < fit.theta < np.inf or spec.coordinates.loadings or spec.has_jumps:
        return []
    action = CompoundAction(subject_frailty=None)
    coordinates = action.coordinates(spec.transitions, spec.distribution)
    wider = replace(spec, coordinates=coordinates, constraints=None)
    twin = RecurrentFitter(wider, fitter.structure, action).keeping_penalties(fitter.smoothing)
    problem = twin.problem
    likelihood = problem.likelihood
    if problem.size > MOST_PATHS:
        chosen = np.random.default_rng(0).random(problem.size) < MOST_PATHS / problem.size
        likelihood = likelihood.restricted(chosen)
    working = fitter.working(fit.estimate.params)
    (scores,) = efficient_scores(
        likelihood,
        point=np.insert(working, THETA, 1.0),
        weights=problem.weights,
        units=fit.score_units,
        free=np.insert(fit.estimate.free_directions, THETA, 0.0, axis=0),
        added={0: np.array([len(working) - 1])},
    ).values()
    how = "more" if scores.score[0] > 0 else "less"
    return [
        Finding(
            check="loading",
            subject="death",
            test=scores.test(fit.score_units, cautious=True),
            problem=f"The frailty acts {how} strongly on death than on the events",
            cure="That biases the effects on death and the predictions. Fit with loadings=True.",
        )
    ]


def fitted_means(
    fitter: RecurrentFitter, fit: Fit, groups: list[Mask], start: float, times: Floats
) -> list[pd.DataFrame]:
    """The model's counterpart of ``mean_events``, in each group of the rows.

    It has the mean fitted hazards of those at risk, given their own past, for the observed ones.
    """
    params, units = fit.estimate.params, fit.units
    simulator = HazardSimulator(fitter)
    lives = simulator.lives(params)
    predictor, frailty = simulator.subjects(params)
    frames = []
    for rows in groups:
        grid, hazards = mean_fitted_rates(
            lives,
            predictor.curves_of(slice(None)),
            frailty,
            units=units,
            members=np.ones(len(rows)),
            start=start,
            times=times,
            stay_weights=1.0 * rows[lives.row],
        )
        alive = np.exp(-np.cumsum(np.append(0.0, hazards[:, ALIVE, DEAD])))
        events = np.cumsum(np.append(0.0, hazards[:, ALIVE, ALIVE] * (alive[1:] + alive[:-1]) / 2))
        frame = pd.DataFrame(
            {"events": np.interp(times, grid, events), "alive": np.interp(times, grid, alive)},
            times,
        )
        frames.append(frame.mask(pd.Series(times > just_after(grid[-1]), times), axis=0))
    return frames
