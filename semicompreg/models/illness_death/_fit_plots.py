"""The curves of ``plot_fit`` where the illness may have begun unseen."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._states import ILL
from semicompreg._util._exceptions import quietly
from semicompreg._util._types import Floats
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._hazard_simulator import HazardSimulator
from semicompreg.data.responses._endings import until_unknown
from semicompreg.data.responses._histories import Histories
from semicompreg.data.samples._units import Units
from semicompreg.fitting._fit import Fit
from semicompreg.inference._fitted_occupation import fitted_occupation
from semicompreg.nonparametric._by_group import States, starting_points
from semicompreg.nonparametric._observed import Observed, stays_of
from semicompreg.nonparametric._unseen import onset_weights
from semicompreg.prediction._prediction import Prediction
from semicompreg.simulation._observation import Visits

#: The states are those of the records, and not of the subjects themselves.
RECORDED_STATES = {
    "healthy": "alive without a diagnosis",
    "ill": "alive with a diagnosis",
    "dead_without_illness": "dead without a diagnosis",
    "dead_after_illness": "dead after a diagnosis",
}
#: The number of cohorts that are drawn. Their noise adds 5% to the variance of the comparison.
_COHORTS = 20


class ComparedCurves(NamedTuple):
    """What to compare: the probabilities to start from (None for the mix), and when."""

    initial: Floats | None
    start: float
    #: The times of the estimate; None for its own steps.
    steps: Floats | None
    #: The times of the model's curves.
    times: Floats


def while_followed(
    fitter: HazardFitter, fit: Fit, seen: Observed, compared: ComparedCurves
) -> tuple[Prediction, list[pd.DataFrame]]:
    """The Aalen-Johansen estimate and the model's version, from the time with known states."""
    observed = States(seen, compared.steps, compared.start, compared.initial).estimates()
    sample = fit.spec.rows
    params = fit.estimate.params
    units = fit.units
    known = replace(sample, histories=until_unknown(sample.histories))
    censored = HazardFitter(replace(fitter.spec, sample=known), fitter.structure, fitter.action)
    lives = HazardSimulator(censored).lives(params)
    predictor, frailty = HazardSimulator(fitter).subjects(params)
    weights = np.where(lives.spells.source == ILL, onset_weights(seen)[lives.subject], 1.0)
    fitted = [
        fitted_occupation(
            lives,
            predictor.curves_of(slice(None)),
            frailty,
            units,
            members=units.counts / sample.unit_counts[units.likelihood_unit],
            initial=initial,
            start=compared.start,
            times=compared.times,
            stay_weights=weights * rows[lives.subject],
        )
        for rows, initial in starting_points(seen, compared.start, compared.initial)
    ]
    columns = observed.predicted.columns
    return observed, [pd.DataFrame(group, compared.times, columns) for group in fitted]


def as_recorded(
    fitter: HazardFitter, fit: Fit, seen: Observed, compared: ComparedCurves, visits: Visits
) -> tuple[Prediction, list[pd.DataFrame]]:
    """The Aalen-Johansen estimate for diagnosis and death, in the data and in drawn cohorts.

    The times of diagnosis are known exactly, so nothing is imputed on either side.
    """
    fit.spec.check_redraw()
    simulator = HazardSimulator(fitter)
    simulator.check_parametric(visits=visits)
    recorded = replace(seen, histories=None)
    observed = States(recorded, compared.steps, compared.start, compared.initial).estimates()

    rng = np.random.default_rng(0)
    cohorts = []
    for _ in range(_COHORTS):
        sample, _frame = simulator.replica(fit.estimate.params, rng, visits=visits)
        cohorts.append(sample.people)
    stays, since = stays_of(_concatenated([cohort.histories for cohort in cohorts]))
    weights = np.concatenate([cohort.total_weights for cohort in cohorts])
    person = np.arange(len(weights))
    ones = np.ones(len(weights))
    # They make one unit, since their errors are not needed.
    units = Units(
        weights=weights,
        counts=ones,
        likelihood_unit=person,
        unit=np.zeros_like(person),
        copies=ones,
    )
    people = fit.spec.rows.people.rows
    drawn_from = pd.Index(people).get_indexer(np.concatenate([cohort.rows for cohort in cohorts]))
    drawn = replace(
        recorded,
        stays=stays,
        since=since,
        by=seen.by.iloc[drawn_from],
        units=units,
        person=person,
    )
    times = observed.predicted.index.get_level_values("time").unique()
    with quietly():
        expected = States(drawn, times, compared.start, compared.initial).estimates().predicted
    return observed, [
        expected.iloc[first : first + len(times)].set_axis(times)
        for first in range(0, len(expected), len(times))
    ]


def _concatenated(histories: list[Histories]) -> Histories:
    columns = zip(*(part.state().values() for part in histories), strict=True)
    return Histories(*map(np.concatenate, columns))
