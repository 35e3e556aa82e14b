"""Pseudo-values of any Aalen-Johansen quantity, and regression on them."""

from collections.abc import Hashable, Sequence
from typing import Never, Self

import pandas as pd

from semicompreg._util._types import (
    Column,
    EngineName,
    Floats,
    Frame,
    Missing,
    Rounding,
    Saved,
    Subset,
    Times,
)
from semicompreg.assessment._censoring import Censoring, read_censoring
from semicompreg.base._model import Model
from semicompreg.base._storage import saved_as
from semicompreg.data.responses._spell import Spell
from semicompreg.data.responses._surv3 import Surv3
from semicompreg.data.samples._inputs import Environment, Formula, with_formula
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._sequence import Transitions
from semicompreg.direct._subjects import as_recoded, read_subjects
from semicompreg.models.pseudo._equation import LinkName
from semicompreg.models.pseudo._fitter import PseudoFitter
from semicompreg.models.pseudo._outcome import PseudoOutcome
from semicompreg.models.pseudo._predictions import NO_SCORES, PseudoPredictions
from semicompreg.models.pseudo._results import PseudoRegressionResults
from semicompreg.nonparametric._observed import By
from semicompreg.nonparametric._quantities import Occupied

#: One event or state, or several states whose probabilities or times are added up.
Events = Hashable | Sequence[Hashable]


def _as_frame(values: Floats, sample: Sample, times: Floats) -> pd.DataFrame:
    return pd.DataFrame(values, sample.unit_labels, pd.Index(times, name="time"))


def pseudo_values(
    formula: str,
    data: Frame,
    subset: Subset | None = None,
    *,
    eval_env: Environment = None,
    times: Times,
    event: Events = None,
    which: Occupied = "cumulative_incidence",
    start: float = 0,
    state: Hashable = None,
    censoring: Censoring = "covariates",
    censoring_by: By = None,
    id: Column | None = None,
    censored: Hashable | Sequence[Hashable] = None,
    transitions: Transitions | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    missing: Missing = "drop",
    rounding: Rounding = "exact",
    tie_shift: float | None = None,
    engine: EngineName = "formulaic",
) -> pd.DataFrame:
    """Each subject's jackknife pseudo-value of an Aalen-Johansen estimate, at some times.

    It is n times the estimate, less n - 1 times the estimate without that subject. The arguments
    are those of ``PseudoRegression``. Any variables on the right of the formula are those that
    censoring may depend on.

    Returns
    -------
    DataFrame
        With a column for each time, and the subjects under their index labels or their ``id``.
    """
    formula = formula if "~" in formula else f"{formula} ~ 1"
    # There is no summary to count the losses in, so any loss warns.
    options: Saved = with_formula(locals()) | {"tolerated": 0.0}
    read_censoring(censoring)
    subjects, inputs = read_subjects(options["endog"], options.get("exog"), options)
    event = as_recoded(event, subjects, inputs, censored)
    outcome = PseudoOutcome.read(
        subjects, times=times, event=event, which=which, start=start, state=state
    )
    values = outcome.values(outcome.censoring_groups(censoring, censoring_by))
    return _as_frame(values, outcome.subjects.sample, outcome.times)


@saved_as("PseudoRegression")
class PseudoRegression(Model[PseudoRegressionResults, Never]):
    """Regression on any state's probability or time, through jackknife pseudo-values.

    Parameters
    ----------
    endog : Surv3, Surv or Spell
    exog : array_like or DataFrame, optional
        Covariates that are fixed at the start.
    times : float or list of float
        When the quantity is taken. Each time has an intercept, and they share the effects.
    event : label or list of labels, optional
        A column of ``aalen_johansen`` with this `which`; by default the only one, or "illness".
        Among states it may also be "alive", or a list of states to add up.
    which : str
        "cumulative_incidence", "state_probabilities", "time_in_state", "survival" or
        "event_free_survival".
    link : {"logit", "log", "cloglog", "identity"}, optional
        They give odds ratios, risk ratios, subdistribution hazard ratios and differences. The
        default is "logit" for a probability, and "identity" for a time.
    start, state : optional
        Use those who are followed in `state` at `start`. Late entry needs a `start` above 0.
        The state is by default "healthy" for ``Surv3``, and otherwise any.
    censoring : {"covariates", "marginal"}
        Whether the pseudo-values are found within groups that are censored alike, as far as the
        data show that censoring depends on the covariates; or from everyone together.
    censoring_by : str or list of str, optional
        Further columns, within whose groups they are found.
    id, censored, transitions
        For ``Spell`` and ``Surv``, as in ``MultiState``.
    weights, freq_weights, missing, rounding, tie_shift, engine
        As in ``IllnessDeath``.

    Notes
    -----
    The estimating equations have a constant variance and independent times, and the errors are a
    sandwich by subject. It takes the pseudo-values as given, which tends to make it a little wide.
    Censoring must not depend on a subject's state. For clusters, use ``fit(cluster=)``.

    References
    ----------
    Andersen, Klein and Rosthøj (2003), on pseudo-observations in multi-state models.
    """

    results_class = PseudoRegressionResults
    event: Events
    times: tuple[float, ...]
    link: str
    _fitter: PseudoFitter
    _predictions_type = PseudoPredictions

    def __init__(
        self,
        endog: Spell | Surv3 | Formula,
        exog: Frame = None,
        *,
        times: Times,
        event: Events = None,
        which: Occupied = "cumulative_incidence",
        link: LinkName | None = None,
        start: float = 0,
        state: Hashable = None,
        censoring: Censoring = "covariates",
        censoring_by: By = None,
        id: Column | None = None,
        censored: Hashable | Sequence[Hashable] = None,
        transitions: Transitions | None = None,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        rounding: Rounding = "exact",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> None:
        read_censoring(censoring)
        subjects, inputs = read_subjects(endog, exog, locals())
        event = as_recoded(event, subjects, inputs, censored)
        outcome = PseudoOutcome.read(
            subjects, times=times, event=event, which=which, start=start, state=state
        )
        fitter = PseudoFitter.place(
            outcome, inputs.source, link=link, censoring=censoring, censoring_by=censoring_by
        )
        fitter.note_roles(inputs.response._names)
        super().__init__(fitter)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: Subset | None = None,
        *,
        eval_env: Environment = None,
        times: Times,
        event: Events = None,
        which: Occupied = "cumulative_incidence",
        link: LinkName | None = None,
        start: float = 0,
        state: Hashable = None,
        censoring: Censoring = "covariates",
        censoring_by: By = None,
        id: Column | None = None,
        censored: Hashable | Sequence[Hashable] = None,
        transitions: Transitions | None = None,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        rounding: Rounding = "exact",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> Self:
        return cls(**with_formula(locals()))

    @classmethod
    def _options_to_predict(cls, event: Hashable, start: object) -> Saved:
        raise ValueError(NO_SCORES)

    @classmethod
    def _load(cls, state: Saved) -> PseudoFitter:
        return PseudoFitter.load(state)

    @property
    def pseudo_values(self) -> pd.DataFrame:
        """The values that are regressed, as ``semicompreg.pseudo_values`` gives them."""
        fitter = self._fitter
        return _as_frame(fitter.values.copy(), fitter.spec.rows, fitter.equation.times)
