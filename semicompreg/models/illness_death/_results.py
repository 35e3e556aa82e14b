"""The results of an illness-death model."""

from collections.abc import Hashable
from typing import Any, Literal, Unpack, cast

import pandas as pd

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import public_caller
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import ArrayLike, Column, Frame, Seed, Times
from semicompreg.base._hazard_results import HazardResults
from semicompreg.base._model import HazardModel
from semicompreg.base._storage import saved_as
from semicompreg.continuous._loadings import test_loadings
from semicompreg.data.responses._histories import IMPUTED
from semicompreg.inference._likelihood_ratio import LikelihoodRatioTest
from semicompreg.models.illness_death._fit_plots import (
    RECORDED_STATES,
    ComparedCurves,
    as_recorded,
    while_followed,
)
from semicompreg.models.illness_death._structure import IllnessDeathStructure
from semicompreg.models.illness_death._wording import IllnessDeathWording
from semicompreg.models.illness_death.cure._shares import cured_shares
from semicompreg.models.illness_death.frailties._groups import RISKS, rank_groups
from semicompreg.nonparametric._by_group import States
from semicompreg.nonparametric._observed import By, Observed, certainly, grouping_of
from semicompreg.nonparametric._observed_curves import ObservedCurves
from semicompreg.nonparametric._outcomes import outcome_table_of
from semicompreg.nonparametric._quantities import Occupied
from semicompreg.nonparametric._unseen import AT_VISITS
from semicompreg.prediction._estimands import Quantity
from semicompreg.prediction._request import Conditions, Moment
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._check_plots import plot_fit
from semicompreg.reporting._ranking import plot_ranking
from semicompreg.simulation._observation import Visits


@saved_as("IllnessDeathResults")
class IllnessDeathResults(HazardResults[HazardModel[Any, Any]]):
    """A fitted illness-death model. It is statsmodels' ``GenericLikelihoodModelResults``.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Labelled ``transition.term``, in the units of the data.
    converged : bool
        Whether the fit ended at a maximum, which may be on a boundary.
    at_boundary : list of str
        The parameters whose estimates are infinite, on a bound or not determined, and the
        constraints that bind. Such a parameter's entry in ``params`` is only a point far enough
        along for the likelihood to have reached its limit, and its standard error is NaN.
    theta : float
        The frailty variance.
    llf, aic, bic : float
    nobs : int
        The number of subjects used, with frequency weights counted.
    df_model, df_resid : int
        The number of regression coefficients, and ``nobs`` less the number of all parameters.
    """

    _wording_type = IllnessDeathWording

    def predict(
        self,
        exog: Frame = None,
        times: Times | None = None,
        which: Quantity = "state_probabilities",
        start: Moment = 0,
        state: Column | None = None,
        *,
        average: bool = False,
        agg_weights: Column | None = None,
        wide: bool = False,
        **history: Unpack[Conditions],
    ) -> pd.DataFrame:
        """Absolute risks, expected times or hazards, given the history up to ``start``.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The rows to predict for; by default those of the fit.
        times : float or array_like
            Times since the origin. ``numpy.inf`` gives a lifetime risk or expectation.
        which : str
            "state_probabilities", "cumulative_incidence", "survival", "event_free_survival",
            "time_in_state", "life_expectancy" or "stay" (the time still to be spent in `state`;
            for these two `times` is optional), "hazard", "cumulative_hazard" or
            "explanatory_hazard_ratio".
        start : float or str
            The time up to which the history is known. It may name a column of `exog`, as may
            `state`, `onset` and `entry`, so that each row has its own. A time before a row's own
            start gives NaN.
        state : {"healthy", "ill"} or str, optional
            The state at `start`; healthy by default. In a column, 1 or true also means ill. A
            state's own name always means that state, even if a column has it too.
        average : bool
            Give the mean over the rows: a standardised risk.
        agg_weights : str or array_like, optional
            Weights for that mean. The fit's own rows have the fit's weights by default.
        wide : bool
            Give a row for each row of `exog`, in its order, and columns by (quantity, time).
        onset : float, optional
            When the illness began; by default at `start`. For the hazards of someone healthy, the
            onset that h3 is given for.
        frailty : float, optional
            Condition on this frailty. By default it is integrated out, with its distribution
            updated by the history. Beside a ``subject_frailty`` it is the group's.
        entry : float, optional
            With ``frailty_at="entry"``, the time at which the frailty has its stated distribution;
            by default `start`.
        relative : bool
            Count `times` from `start`, as in "the risk in the next five years".
        path : dict, optional
            For covariates that change, each one's value from each time on, as in
            ``{"smoker": {0: 1, 60: 0}}``. It gives no hazards, and needs finite `times`.
        discount : float, optional
            A yearly rate, such as 0.035, at which expected times are discounted from `start`.
        utilities : dict, optional
            A weight from 0 to 1 for each living state. It adds ``qaly`` to "life_expectancy".
        expected : LifeTable, optional
            The floor of mortality: from `start` on, each person's own hazard of death is at least
            the table's rate. In a model that has a table, it takes that one's place, and
            "relative_survival" leaves the table out.
        unit : {"years", "months", "weeks", "days"}, optional
            The unit of the times, for `discount` and `expected`; by default years.

        Returns
        -------
        DataFrame
            Indexed by (row, time), or by time for a mean, with a column for each quantity.
        """
        request = {"times": times, "which": which, "start": start, "state": state, **history}
        return self._predict(exog, average, agg_weights, wide, **request)

    @showing_progress("Testing")
    def test_loadings(self) -> LikelihoodRatioTest:
        """The likelihood-ratio test that the loadings are all equal, and so all 1.

        It presumes that there is a frailty. With sampling weights, give ``wald_test`` the
        hypothesis "h2.loading = 1, h3.loading = 1".
        """
        return test_loadings(self._fit, self._fitter)

    def rank_groups(
        self,
        time: float | None = None,
        exog: Frame = None,
        *,
        start: float = 0,
        agg_weights: Column | None = None,
        alpha: float = 0.05,
        nrep: int = 200,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Each group's frailty and rank, and the risks if everyone had that group's frailty.

        Parameters
        ----------
        time : float, optional
            When the risks are for. Without it, there are none.
        exog, start, agg_weights
            The people whose mean risk is taken, as in ``predict``; by default those of the fit.
        alpha : float
            One minus the intervals' coverage.
        nrep, rng
            The number of draws of the parameters, and the seed.

        Returns
        -------
        DataFrame
            Indexed by group, with ``subjects``, ``frailty``, ``rank``, ``illness`` and ``death``.
            The last four have a ``_lower`` and an ``_upper`` limit. The rank is a median given the
            data, with 1 for the least frail, and the others are means.
        """
        request = {"times": time, "which": "cumulative_incidence", "start": start}
        return rank_groups(
            self._fit,
            self._fitter,
            job_at=lambda frailty: self._forecaster.job(exog, request | {"frailty": frailty}),
            weights=agg_weights,
            time=time,
            start=start,
            alpha=alpha,
            nrep=nrep,
            seed=rng,
        )

    def plot_groups(
        self, time: float | None = None, *, alpha: float = 0.05, ax: AxesLike = None, **options: Any
    ) -> Figure:
        """The groups of ``rank_groups`` in order: their frailties, or at ``time`` their risks.

        ``ax`` is one Axes for the frailties, or two for the risks.
        """
        table = self.rank_groups(time, alpha=alpha, **options)
        captions = self._wording.captions
        if time is None:
            return plot_ranking(table, {"frailty": "Frailty"}, alpha, ax)
        when = f"{time:g} {captions.labels.unit}" if captions.labels.unit else f"time {time:g}"
        titles = {name: f"Risk of {captions.name(name)} by {when}" for name in RISKS}
        return plot_ranking(table, titles, alpha, ax)

    def simulate(self, rng: Seed = None, *, visits: Visits = None) -> pd.DataFrame:
        """New outcomes for the fit's subjects, given their covariates and history at entry.

        Those who were censored are censored at the same time again. For the others that time is
        drawn from the Kaplan-Meier estimate of censoring. Frequency weights become repeated rows.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
        visits : float or function, optional
            As in ``simulate_illness_death``. By default every illness is seen when it begins, even
            if some went unseen in the data.

        Returns
        -------
        DataFrame
            The response, under the formula's names if it has plain ones; the formula's variables;
            and any ``lost``, ``group`` and ``weights``.
        """
        return self._simulate(rng, visits=visits)

    @showing_progress("Predicting")
    def plot_fit(
        self,
        times: ArrayLike | None = None,
        *,
        start: float | None = None,
        state: Hashable = None,
        alpha: float = 0.05,
        ax: AxesLike = None,
        visits: Visits = None,
        by: By = None,
    ) -> Figure:
        """The Aalen-Johansen estimate of each state's probability, and the model's version of it.

        That version takes, at each time, the mean fitted hazard of those then at risk, given their
        own past. So a true model lies on the estimate, also with late entry or changing covariates.
        Both leave out the time after follow-up for the illness has ended.

        Parameters
        ----------
        times, start, state
            As in ``plot_state_probabilities``.
        alpha : float
            One minus the coverage of the estimate's band.
        ax : Axes or a sequence of them, optional
            One for each state, or one for all.
        visits : float or function, optional
            For an illness seen at visits, their schedule, as in ``simulate``. The plot is then of
            diagnosis and death, in the data and in cohorts that are drawn from the fit. So it is
            in the model of drop-out.
        by : str or list of str, optional
            Columns, such as the arm, to do all this in each group of.
        """
        fitter, fit = self._fitter, self._fit
        histories = fit.spec.rows.histories
        unseen = histories.vague & ~histories.prevalent
        if not unseen.any() and not self._imputes_onsets:
            if visits is not None:
                raise ValueError("Every onset in these data is exact, so leave out visits=.")
            return super().plot_fit(times, start=start, state=state, alpha=alpha, ax=ax, by=by)
        fit.check_allows(Feature.PLOT_FIT)
        grid, start = self._observed_times(times, start)
        compared = ComparedCurves(
            initial=certainly(fitter.structure.state_or_mix(state), len(RECORDED_STATES)),
            start=start,
            steps=None if times is None else grid,
            times=grid,
        )
        captions = self._wording.captions
        only_the_lost = histories.lost[unseen].all() and not self._imputes_onsets
        if visits is not None or only_the_lost:
            observed, fitted = as_recorded(
                fitter, fit, seen=self._observed(by), compared=compared, visits=visits
            )
            captions = captions.relabelled(RECORDED_STATES, None)
        else:
            observed, fitted = while_followed(
                fitter, fit, seen=self._without_a_model(by), compared=compared
            )
        lower, upper = observed.conf_int(alpha)
        return plot_fit((observed.predicted, lower, upper), fitted, captions, alpha, ax)

    @property
    def _imputes_onsets(self) -> bool:
        structure = cast(IllnessDeathStructure, self._fitter.structure)
        return structure.interval_response and structure.interval_method in IMPUTED

    def _without_a_model(self, by: By) -> Observed:
        """The fit's rows for an estimate without a model, which imputed onsets would bias."""
        if self._imputes_onsets:
            raise ValueError(
                f"{public_caller()} needs the time of each onset, which this fit's "
                f"interval_method= only imputes. {AT_VISITS}"
            )
        return self._observed(by)

    def aalen_johansen(
        self,
        times: Times | None = None,
        *,
        start: float = 0,
        state: Literal["healthy", "ill", "mix"] = "healthy",
        by: By = None,
        which: Occupied = "state_probabilities",
        landmark: bool = False,
    ) -> ObservedCurves:
        """``semicompreg.aalen_johansen`` on the rows of the fit, grouped by the columns ``by``.

        Each of those is a name, or an array with a value for each row.
        """
        seen = self._without_a_model(by)
        return States(
            seen,
            times=times,
            start=start,
            initial=seen.initial(state),
            which=which,
            landmark=landmark,
        ).compared_estimates()

    def cured_share(self, exog: Frame = None, alpha: float = 0.05) -> pd.DataFrame:
        """In a fit with ``cure=``, the share at the origin who can never fall ill.

        Returns
        -------
        DataFrame
            For each row of `exog`: ``cured``, ``ci_lower`` and ``ci_upper``.
        """
        return cured_shares(self._fit, exog, alpha)

    def outcome_table(self, by: By = None, *, ages: bool = False) -> pd.DataFrame:
        """``semicompreg.outcome_table`` on the rows of the fit, with any who were lost apart.

        By default it is by each of the model's variables that has at most ten values.
        """
        sample = self._fit.spec.rows
        people = sample.people
        if by is None:
            by = [
                name
                for frame in people.recorded
                for name, column in frame.items()
                if column.nunique() <= 10
            ]
        return outcome_table_of(people, people.histories, grouping_of(sample, by), ages)
