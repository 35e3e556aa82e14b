"""What ordinary, pooled and Bayesian results share: tables of effects, predictions and draws.

They differ in their ``Uncertainty``, to which each method here hands the work.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Generic, Literal, TypeVar, Unpack

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_alpha, check_whole
from semicompreg._util._progress import showing_progress
from semicompreg._util._replicates import MAX_REPLICATES
from semicompreg._util._types import ArrayLike, Column, Floats, Frame, Saved, Seed, Times
from semicompreg.assessment._assess import Target
from semicompreg.assessment._assessment import Assessment
from semicompreg.assessment._censoring import Censoring
from semicompreg.assessment._outcomes import Start
from semicompreg.base import _counterfactual_methods
from semicompreg.base._draws import Draws
from semicompreg.base._table_columns import FurtherColumns
from semicompreg.fitter._row_counts import RowCounts
from semicompreg.fitting._fit import Fit
from semicompreg.inference._functions import ErrorMethod
from semicompreg.nonparametric._from_formula import RowOptions
from semicompreg.nonparametric._observed import By
from semicompreg.prediction._prediction import Prediction
from semicompreg.prediction._request import USUAL_QUANTITY, Conditions, Moment
from semicompreg.reporting import _forest
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._effects_table import EffectsTable, FitEffects, tabulate_effects
from semicompreg.reporting._labels import LabelMap
from semicompreg.reporting._scenarios import ScenarioComparison
from semicompreg.summaries._presentation import Presentation
from semicompreg.summaries._report import Shown
from semicompreg.uncertainty._base import Uncertainty, UsualFit, check_estimate_options
from semicompreg.uncertainty._forecaster import Asked, Scenarios

#: The quantities that a model predicts.
Which = TypeVar("Which", bound=str)


class Shell(ABC, Generic[Which]):
    @property
    @abstractmethod
    def _uncertainty(self) -> Uncertainty[Any]: ...

    @abstractmethod
    def _presentation(self, labels: LabelMap | None = None, check: bool = True) -> Presentation: ...

    @abstractmethod
    def _shown(self, alpha: float) -> Shown: ...

    # Tables and plots of effects

    def effects_table(
        self,
        labels: LabelMap | None = None,
        terms: str | Sequence[str] | None = None,
        digits: int = 2,
        alpha: float = 0.05,
        *,
        pvalues: bool = False,
        counts: bool = False,
        crude: bool = False,
        per: float = 1000,
    ) -> EffectsTable:
        """A table for a paper, with a column of effects and intervals for each transition.

        A factor has a heading, and each level is compared with its reference, or with the first
        under a coding that has none. A spline has one row, with the Wald test of the whole term.

        Parameters
        ----------
        labels : dict, optional
            Names for this table alone, as for ``terms`` in ``set_labels``.
        terms : str or list of str, optional
            What to show, in order. A variable stands for every term that uses it.
        digits : int
            The number of decimals.
        alpha : float
            One minus the intervals' coverage.
        pvalues : bool
            Add a column of Wald tests. That of a whole factor stands beside its heading.
        counts : bool
            Add each level's events, time at risk and rate, for ``per`` units of that time.
        crude : bool
            Add each term's effect without the other covariates, which takes a fit for each.
        per : float

        Returns
        -------
        EffectsTable
            It prints as text, and has ``to_frame``, ``to_html``, ``to_latex`` and ``to_csv``.
        """
        further = FurtherColumns(counts=counts, crude=crude, per=per)
        effects = self._for_table(self._presentation(labels), terms, digits, alpha, further)
        return tabulate_effects({"": effects}, terms, digits, alpha, pvalues)

    @showing_progress("Summarising")
    def _for_table(
        self,
        shown: Presentation,
        terms: str | Sequence[str] | None,
        digits: int,
        alpha: float,
        further: FurtherColumns,
    ) -> FitEffects:
        effects = shown.for_table(self._shown(alpha).theta, digits, alpha)
        return further.added_to(effects, self, shown, terms, alpha)

    @abstractmethod
    def _counts_by_row(self, k: int) -> RowCounts: ...

    @abstractmethod
    def _without_effects(self, rows: Floats) -> Fit:
        """The fit in which the coefficients that these rows pick are 0."""

    def plot_forest(
        self,
        labels: LabelMap | None = None,
        terms: str | Sequence[str] | None = None,
        *,
        digits: int = 2,
        alpha: float = 0.05,
        ax: AxesLike = None,
    ) -> Figure:
        """The rows of ``effects_table`` as a forest plot, with the numbers beside it.

        Splines are left out; ``plot_effect`` draws them. Additive effects get a second Axes. A
        long plot is set in up to three columns, unless ``ax`` is given.
        """
        return _forest.plot_forest(
            self._presentation(labels).effects(alpha), terms, digits, alpha, ax
        )

    def effect_curve(
        self,
        variable: str,
        values: ArrayLike | None = None,
        reference: Hashable = None,
        at: Mapping[str, ArrayLike] | None = None,
        *,
        time: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """One variable's effect against a reference value, through its transforms and interactions.

        Parameters
        ----------
        variable : str
            A column of the data, such as ``"age"``.
        values : array_like, optional
            By default its levels, or 101 points over the central 95% of a measurement.
        reference : optional
            By default its reference level, or the median of a measurement, rounded.
        at : dict, optional
            Values for the variables that it interacts with, such as ``{"sex": [0, 1]}``. There is
            a curve for each combination. By default they take each of their levels, or the median
            of a measurement.
        time : float, optional
            For a variable in ``tv()``, the time on its transition's clock.
        alpha : float
            One minus the coverage of the pointwise intervals.

        Returns
        -------
        DataFrame
            Indexed by the transition, the variables that are set and `variable`. The columns are
            ``estimate``, ``ci_lower``, ``ci_upper``, ``reference`` and ``measure``, which says
            whether the estimate is a hazard ratio, an odds ratio or an excess risk.
        """
        return self._presentation().effect_curve(
            variable, values=values, reference=reference, at=at, time=time, alpha=alpha
        )

    def plot_effect(
        self,
        variable: str,
        reference: Hashable = None,
        at: Mapping[str, ArrayLike] | None = None,
        *,
        values: ArrayLike | None = None,
        time: float | None = None,
        labels: LabelMap | None = None,
        alpha: float = 0.05,
        ax: AxesLike = None,
    ) -> Figure:
        """``effect_curve`` with its band, in a panel for each transition that has the variable.

        ``labels`` is as in ``effects_table``. ``ax`` is one Axes for each panel, or one for all.
        """
        shown = self._presentation(labels)
        curve = shown.effect_curve(
            variable, values=values, reference=reference, at=at, time=time, alpha=alpha
        )
        return shown.plot_effect(curve, time, alpha, ax)

    def _repr_html_(self) -> str:
        return self.effects_table()._repr_html_()

    # Predictions

    def get_prediction(
        self,
        exog: Frame = None,
        times: Times | None = None,
        which: Which | Literal["state_probabilities"] = USUAL_QUANTITY,
        start: Moment = 0,
        state: Hashable = None,
        *,
        average: bool = False,
        agg_weights: Column | None = None,
        **history: Unpack[Conditions],
    ) -> Prediction:
        """As ``predict``, with standard errors.

        They are the delta method's, and for several imputations are pooled by Rubin's rules.
        The error of a mean over the fit's own subjects includes their sampling. Rows given as
        ``exog`` are taken as fixed. Call ``summary_frame()`` on the result for a table with
        intervals, or ``plot()`` for a figure.
        """
        request = {"times": times, "which": which, "start": start, "state": state, **history}
        return self._prediction(self._uncertainty, Asked(exog, request, average, agg_weights))

    @showing_progress("Predicting")
    def _values(self, asked: Asked) -> pd.DataFrame:
        return self._uncertainty.values(asked)

    @showing_progress("Predicting")
    def _prediction(self, uncertainty: Uncertainty[Any], asked: Asked) -> Prediction:
        def with_errors(fit: UsualFit) -> Prediction:
            job = fit._forecaster.job(asked.exog, asked.request)
            covariance = fit._forecaster.covariance(job.runs)
            prediction = job.with_errors(asked.average, asked.weights, covariance)
            prediction.notes = job.notes
            rows = None if asked.average else job.population.index
            shown = self._presentation()
            prediction._captions = shown.prediction_captions(asked.request, asked.exog, rows)
            return prediction

        return uncertainty.prediction(with_errors, asked)

    def compare_scenarios(
        self,
        scenario: Frame,
        reference: Frame,
        exog: Frame = None,
        *,
        times: Times | None = None,
        which: Which | Literal["state_probabilities"] = USUAL_QUANTITY,
        start: Moment = 0,
        state: Hashable = None,
        agg_weights: Column | None = None,
        alpha: float = 0.05,
        **history: Unpack[Conditions],
    ) -> ScenarioComparison:
        """The difference and the ratio of standardised predictions under two scenarios.

        Parameters
        ----------
        scenario, reference : dict or DataFrame
            Columns to set for everyone in `exog`, such as ``{"rx": "Obs"}``; ``{}`` leaves them
            as they are. In a model that takes ``path=``, a value may be a path, as in
            ``{"smoker": {0: 1, 60: 0}}``. A frame is a population of its own.
        exog : DataFrame, optional
            A fixed population. By default it is the fit's subjects, whose sampling adds to the
            errors.
        alpha : float
            One minus the intervals' coverage. The other arguments are those of ``predict``.

        Returns
        -------
        DataFrame
            Indexed by (time, quantity). ``pvalue`` tests a difference of 0. Its method
            ``plot(quantities=None, measure="difference")`` draws the differences or the ratios.
        """
        request = {"times": times, "which": which, "start": start, "state": state, **history}
        scenarios = Scenarios(scenario, reference, exog, request, agg_weights)
        return self._comparison(self._uncertainty, scenarios, alpha)

    @showing_progress("Predicting")
    def _comparison(
        self, uncertainty: Uncertainty[Any], scenarios: Scenarios, alpha: float
    ) -> ScenarioComparison:
        check_alpha(alpha)
        table = uncertainty.comparison(scenarios, alpha)
        captions = self._presentation().scenario_captions(
            scenarios.request, scenarios.scenario, scenarios.reference, scenarios.exog
        )
        return ScenarioComparison._of(table, captions, alpha)

    survivor_effect = _counterfactual_methods.survivor_effect
    principal_strata = _counterfactual_methods.principal_strata
    separable_effects = _counterfactual_methods.separable_effects
    correlation = _counterfactual_methods.correlation

    def assess(
        self,
        data: Frame = None,
        *,
        times: Times,
        event: Hashable = None,
        start: Start = 0,
        state: Hashable = None,
        ever: bool = False,
        by: By = None,
        censoring: Censoring = "covariates",
        **options: Unpack[RowOptions],
    ) -> Assessment:
        """How good the predicted risks are: the Brier score, AUC, concordance and calibration.

        Subjects are weighted for censoring and for late entry. Scores on the fit's own data are
        too good where it has many parameters, so give new `data`, or use ``cross_validate``.

        Parameters
        ----------
        data : data frame, optional
            With the columns of the response and the covariates. By default the rows of the fit.
        times : float or array_like
            When the outcome is judged.
        event : label, optional
            "illness" (the default), "death", or a state, for being in it at that time. With any
            set of states, "death" is being in one that no one leaves.
        start : float or "entry"
            A landmark. Those in `state` then are predicted for, from their history and covariates
            at that time. With "entry", `times` count from each subject's own entry.
        state : label, optional
            As in ``predict``.
        ever : bool
            With any set of states, judge having reached the state and not being in it.
        by : str or list of str, optional
            Further columns that censoring or entry depend on. The weights are found within their
            groups.
        censoring : {"covariates", "marginal"}
            Whether the weights depend on the model's covariates, as far as the data show that
            censoring or entry do; or are the Kaplan-Meier weights of everyone together.
        **options
            For new data, as in ``aalen_johansen``: ``id``, ``weights``, ``cluster`` and the rest.

        Returns
        -------
        Assessment
            A frame by time, whose methods give intervals, calibration and differences.
        """
        target = Target(
            times=times,
            event=event,
            start=start,
            state=state,
            ever=ever,
            by=by,
            censoring=censoring,
        )
        with showing_progress("Assessing"):
            return self._assessed(data, target, dict(options))

    @abstractmethod
    def _assessed(self, data: Frame, target: Target, options: Saved) -> Assessment: ...

    # Any function of the fit

    @showing_progress("Estimating")
    def estimate(
        self,
        function: Callable[[Any], object],
        alpha: float = 0.05,
        *,
        method: ErrorMethod | None = None,
        nrep: int = 1000,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Any function of the fit, with its standard error and interval.

        The error allows for Cox baselines, and for the sampling of the fit's subjects in a mean
        over them. It is NaN for a value that rests on an infinite estimate. Pooled results
        combine each imputation's value by Rubin's rules, and ``fit_mcmc`` gives the median.

        Parameters
        ----------
        function : callable
            From a fit to a number, or a list, dict, array, Series or DataFrame of numbers. It is
            called many times, with copies of a usual fit that have other parameters.
        alpha : float
            One minus the intervals' coverage.
        method : {"delta", "draws"}, optional
            The delta method gives an interval that is symmetric about the estimate. With "draws" it
            has the percentiles over the fits of ``draw``, which follow a skewed quantity. By
            default draws are used if the function changes in steps, or if they take fewer calls.
        nrep : int
            The number of draws.
        rng : int or numpy.random.Generator
            The seed.

        Returns
        -------
        DataFrame
            A row for each number, with ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        check_estimate_options(function, alpha, method, nrep)
        estimated = self._uncertainty.estimate(
            function, alpha=alpha, method=method, nrep=nrep, rng=np.random.default_rng(rng)
        )
        return estimated.table()

    def draw(self, n: int, rng: Seed = None) -> Draws:
        """``n`` copies of the usual fit, at parameters drawn from its uncertainty.

        The draws are normal, or Student's t where the fit's intervals are, and theta stops at 0.
        So does a hazard with additive effects, at the fit's own rows if it still has them.
        Cox baselines are drawn too, and a mean over the fit's subjects is over a resample of them.
        An estimate on a boundary stays there. Pooled results first take an imputation at random,
        and ``fit_mcmc`` has its own draws. ``rng`` is a seed or a ``numpy.random.Generator``.

        The list's own ``predict`` and ``compare_scenarios`` answer for all the draws at once.
        """
        check_whole("n", n, 1, MAX_REPLICATES)
        return Draws(self._uncertainty.draw(n, np.random.default_rng(rng)))


AnyShell = Shell[Any]
