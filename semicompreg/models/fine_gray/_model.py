"""Regression on the cumulative incidence of one event, with others competing."""

from collections.abc import Hashable, Sequence
from typing import Never, Self

from semicompreg._util._types import Column, EngineName, Frame, Missing, Rounding, Saved, Subset
from semicompreg.assessment._censoring import Censoring, read_censoring
from semicompreg.base._model import Model
from semicompreg.base._storage import saved_as
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.data.responses._spell import Spell
from semicompreg.data.responses._surv3 import Surv3
from semicompreg.data.samples._inputs import Environment, Formula, with_formula
from semicompreg.data.samples._sequence import Transitions
from semicompreg.direct._subjects import as_recoded, read_subjects
from semicompreg.models.fine_gray._fitter import FineGrayFitter
from semicompreg.models.fine_gray._predictions import FineGrayPredictions
from semicompreg.models.fine_gray._results import FineGrayResults
from semicompreg.nonparametric._observed import By
from semicompreg.prediction._request import read_time


@saved_as("FineGray")
class FineGray(Model[FineGrayResults, Never]):
    """Proportional subdistribution hazards: F(t | x) = 1 - exp(-L(t) exp(x'b)).

    Parameters
    ----------
    endog : Surv, Surv3 or Spell
    exog : array_like or DataFrame, optional
        Covariates that are fixed at the start. A formula may have ``strata()``.
    event : label, optional
        The first event whose cumulative incidence is modelled; the others compete with it. For
        ``Surv3`` it is "illness", the default, or "death_without_illness".
    start : float
        The risks are of those who are free of any event at this time. With late entry, choose one
        by which a few dozen have entered.
    censoring : {"covariates", "marginal"}
        Whether the weights depend on the covariates, as far as the data show that censoring or
        entry do; or only on any strata.
    censoring_by : str or list of str, optional
        Further columns, within whose groups the weights are found.
    id, censored, transitions
        For ``Spell`` and ``Surv``, as in ``MultiState``.
    weights, freq_weights, missing, rounding, tie_shift, engine
        As in ``IllnessDeath``.

    Notes
    -----
    After a competing event at T, a subject stays at risk with the weight b(t) / b(T), where b is
    the number at risk over the Kaplan-Meier estimate of having had no event. Standard errors are
    sandwiches that allow for b being an estimate, and for small strata such as matched sets. For
    clusters, use ``fit(cluster=)``.

    References
    ----------
    Fine and Gray (1999) for the model, and Geskus (2011) for late entry.
    """

    results_class = FineGrayResults
    event: Hashable
    start: float
    _fitter: FineGrayFitter
    _predictions_type = FineGrayPredictions

    def __init__(
        self,
        endog: Spell | Surv3 | Formula,
        exog: Frame = None,
        *,
        event: Hashable = None,
        start: float = 0,
        censoring: Censoring = "covariates",
        censoring_by: By = None,
        id: Column | None = None,
        censored: Hashable | Sequence[Hashable] = None,
        transitions: Transitions | None = None,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        rounding: Rounding = "auto",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> None:
        read_censoring(censoring)
        subjects, inputs = read_subjects(endog, exog, locals(), allowed_specials=["strata"])
        fitter = FineGrayFitter.place(
            subjects,
            inputs.source,
            event=as_recoded(event, subjects, inputs, censored),
            start=read_time(in_time_unit(start, "start", subjects.sample.time_unit), "start"),
            censoring=censoring,
            censoring_by=censoring_by,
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
        event: Hashable = None,
        start: float = 0,
        censoring: Censoring = "covariates",
        censoring_by: By = None,
        id: Column | None = None,
        censored: Hashable | Sequence[Hashable] = None,
        transitions: Transitions | None = None,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        rounding: Rounding = "auto",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> Self:
        return cls(**with_formula(locals()))

    @classmethod
    def _options_to_predict(cls, event: Hashable, start: object) -> Saved:
        return {"event": event, "start": start}

    @classmethod
    def _load(cls, state: Saved) -> FineGrayFitter:
        return FineGrayFitter.load(state)
