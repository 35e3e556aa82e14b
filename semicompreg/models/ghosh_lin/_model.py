"""Regression on the mean number of recurrent events, which death ends."""

from collections.abc import Hashable
from typing import Literal, Never, Self, get_args

from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import Column, EngineName, Frame, Missing, Saved, Subset
from semicompreg.assessment._censoring import Censoring
from semicompreg.base._model import Model
from semicompreg.base._storage import saved_as
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.data.responses._recurrent import Recurrent
from semicompreg.data.samples._followed_counts import GapMeaning
from semicompreg.data.samples._inputs import Environment, Formula, read_inputs, with_formula
from semicompreg.models.ghosh_lin._fitter import GhoshLinFitter, read_counted_subjects
from semicompreg.models.ghosh_lin._predictions import GhoshLinPredictions, refuse_to_score
from semicompreg.models.ghosh_lin._results import GhoshLinResults
from semicompreg.nonparametric._observed import By
from semicompreg.prediction._request import read_time


@saved_as("GhoshLin")
class GhoshLin(Model[GhoshLinResults, Never]):
    """Proportional means of a count that stops at death: E N(t | x) = L(t) exp(x'b).

    Parameters
    ----------
    endog : Recurrent
    exog : array_like or DataFrame, optional
        Covariates that are fixed at the start. A formula may have ``strata()``.
    id : str or array_like
        Whose each row is.
    start : float
        Events are counted from this time, in those who are alive then. With late entry, choose one
        by which a few dozen have entered.
    censoring : {"auto", "covariates", "marginal"}
        Whether the weights of the dead depend on the covariates, as far as the data show that
        censoring or entry do; or only on any strata, as in the published estimator. "auto" takes
        the first where that moves a coefficient by over 0.4 standard errors.
    censoring_by : str or list of str, optional
        Further columns, within whose groups the weights are found.
    gaps : {"event_free"}, optional
        As in ``mean_events``. Any other gap is refused.
    weights, freq_weights, missing, tie_shift, engine
        As in ``IllnessDeath``.

    Notes
    -----
    It is Fine and Gray's estimator, where an event does not end the risk and death competes. The
    dead stay at risk, with the chance that they would still have been followed as their weight. An
    event at the time of death counts. Standard errors are sandwiches by subject, which allow for
    the weights being estimates. For clusters, use ``fit(cluster=)``.

    A treatment that kills also lowers the mean, so the summary gives the hazard ratios of death.
    """

    results_class = GhoshLinResults
    start: float
    _fitter: GhoshLinFitter
    _predictions_type = GhoshLinPredictions

    def __init__(
        self,
        endog: Recurrent | Formula,
        exog: Frame = None,
        *,
        id: Column | None = None,
        start: float = 0,
        censoring: Censoring | Literal["auto"] = "auto",
        censoring_by: By = None,
        gaps: GapMeaning = None,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> None:
        options = dict(locals())
        check_choice("censoring", censoring, ["auto", *get_args(Censoring)])
        inputs = read_inputs(endog, exog, (Recurrent,), ["events"], engine)
        subjects = read_counted_subjects(inputs, options)
        fitter = GhoshLinFitter.place(
            subjects,
            inputs.source,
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
        id: Column | None = None,
        start: float = 0,
        censoring: Censoring | Literal["auto"] = "auto",
        censoring_by: By = None,
        gaps: GapMeaning = None,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> Self:
        return cls(**with_formula(locals()))

    @classmethod
    def _options_to_predict(cls, event: Hashable, start: object) -> Saved:
        refuse_to_score()

    @classmethod
    def _load(cls, state: Saved) -> GhoshLinFitter:
        return GhoshLinFitter.load(state)
