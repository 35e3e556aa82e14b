"""The results of a model of recurrent events."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, Unpack

import pandas as pd

from semicompreg._compatibility import Feature, refuse_together
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import ArrayLike, Column, Floats, Frame, Mask, Times
from semicompreg.base._hazard_results import HazardResults
from semicompreg.base._storage import saved_as
from semicompreg.continuous._loadings import test_loadings
from semicompreg.inference._checks import Finding
from semicompreg.inference._likelihood_ratio import LikelihoodRatioTest
from semicompreg.models.recurrent._checks import fitted_means, unequal_loading
from semicompreg.models.recurrent._fitter import RecurrentFitter
from semicompreg.models.recurrent._wording import RecurrentWording
from semicompreg.nonparametric._observed import By, grouping_of, groups_of
from semicompreg.nonparametric.recurrent._mean_events import Counts, ObservedCounts
from semicompreg.prediction._request import USUAL_QUANTITY, Conditions, Moment
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._check_plots import plot_fit

if TYPE_CHECKING:
    from semicompreg.models.recurrent._model import RecurrentEvents  # noqa: F401


@saved_as("RecurrentEventsResults")
class RecurrentEventsResults(HazardResults["RecurrentEvents"]):
    """A fitted model of recurrent events, with the members of ``IllnessDeathResults`` that apply.

    ``nobs`` counts subjects, who are also the units of scores, the sandwich and the bootstrap.
    """

    _wording_type = RecurrentWording

    @property
    def _fitter(self) -> RecurrentFitter:
        return self.model._fitter

    def _findings(self, thorough: bool) -> list[Finding]:
        return super()._findings(thorough) + unequal_loading(self._fitter, self._fit)

    def predict(
        self,
        exog: Frame = None,
        times: Times | None = None,
        which: str = USUAL_QUANTITY,
        start: Moment = 0,
        state: Hashable = None,
        *,
        average: bool = False,
        agg_weights: Column | None = None,
        wide: bool = False,
        **history: Unpack[Conditions],
    ) -> pd.DataFrame:
        """The mean number of events from ``start`` on, or survival, for someone alive then.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The rows to predict for; by default each subject's first.
        times : float or array_like
            Finite times since the origin.
        which : str
            "events" (the default) is the mean number, of which the dead have no more. "survival"
            and "life_expectancy" are the chance of being alive and the mean time alive.
            "while_alive_rate" is the mean number over that mean time. "event_free_survival" is the
            chance of being alive with no further event. There are also "state_probabilities",
            "hazard" and "cumulative_hazard".
        start : float or str
            The time at which the person is known to be alive. It may name a column of `exog`, as
            may `past_events` and `entry`.
        state : None
            Leave it out.
        average : bool
            Give the mean over the rows. For "while_alive_rate" it is the ratio of the two means.
        agg_weights : str or array_like, optional
            Weights for that mean. The fit's own rows have the fit's weights by default.
        wide : bool
            Give a row for each row of `exog`, in its order, and a column for each time.
        past_events : int, list of float or str, optional
            The person's events by `start`: their number, or a list of their times. Gap time needs
            the times, with ``[]`` for none. By default they are unknown.
        entry : float, optional
            When the count of `past_events` began; by default at 0, unless no one was followed from
            about then. With ``frailty_at="entry"`` the frailty has its stated distribution then,
            and it is by default `start`.
        frailty, relative, path
            As in ``MultiStateResults.predict``.

        Returns
        -------
        DataFrame
            Indexed by (row, time), or by time for a mean.
        """
        request = {"times": times, "which": which, "start": start, "state": state, **history}
        return self._predict(exog, average, agg_weights, wide, **request)

    @showing_progress("Testing")
    def test_loadings(self) -> LikelihoodRatioTest:
        """The likelihood-ratio test that ``death.loading`` is 1. It presumes a frailty."""
        return test_loadings(self._fit, self._fitter)

    def mean_events(
        self, times: Times | None = None, *, start: float = 0, by: By = None
    ) -> ObservedCounts:
        """``semicompreg.mean_events`` on the rows of the fit."""
        self._fitter.structure.check_gaps()
        return Counts(self._observed(by), times, start).estimates()

    def plot_fit(
        self,
        times: ArrayLike | None = None,
        *,
        start: float | None = None,
        state: Hashable = None,
        alpha: float = 0.05,
        ax: AxesLike = None,
        by: By = None,
    ) -> Figure:
        """The mean number of events and survival as observed, and the model's version of them.

        That version takes, at each time, the mean fitted hazards of those then at risk, given their
        own past. So a true model lies on the estimate, also with late entry or changing covariates.
        With a loading it is the mean prediction for the subjects, which allows for neither.
        ``by`` names columns, such as the arm, to do this in each group of. Leave out ``state``.
        """
        if state is not None:
            self._fitter_for("state=")
        grid, start = self._observed_times(times, start)
        observed = self.mean_events(None if times is None else grid, start=start, by=by)
        groups = [rows for _, rows in groups_of(grouping_of(self._fit.spec.rows, by))]
        if self._fit.spec.coordinates.loadings:
            fitted = [self._mean_prediction(rows, start, grid) for rows in groups]
        else:
            fitted = fitted_means(self._fitter, self._fit, groups, start, grid)
        captions = replace(self._wording.captions, measures=observed._captions.measures)
        frames = observed.predicted, *observed.conf_int(alpha)
        return plot_fit(frames, fitted, captions, alpha, ax, estimator="the observed curves")

    def _mean_prediction(self, rows: Mask, start: float, times: Floats) -> pd.DataFrame:
        """The mean for the subjects of these rows, where that is what they would show."""
        spec = self._fitter.spec
        if start > 0 or self._fitter.structure.late_entries or spec.roles.varying:
            raise ValueError(
                "With loadings=True, plot_fit needs fixed covariates, and everyone followed from "
                "time 0. Use check(), or plot the fit without loadings."
            )
        weights = None
        if not self._fitter.structure.all_alike(spec):
            weights = spec.rows.total_weights * rows
        means = [
            self.predict(times=times, which=which, average=True, agg_weights=weights)
            for which in ("events", "survival")
        ]
        return pd.concat(means, axis=1)

    def _fitter_for(self, member: str) -> NoReturn:
        refuse_together(Feature.OF_STATES, Feature.RECURRENT, called=member)

    def plot_states(self, *, ax: AxesLike = None) -> NoReturn:
        """Refused, since an event leaves the state as it was."""
        self._fitter_for("plot_states")

    def _assess(self, *arguments: Any, **options: Any) -> NoReturn:
        refuse_together(Feature.ASSESS, Feature.RECURRENT)
