"""What a fit in continuous time adds: hazard ratios, the frailty, residuals and their plots."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, TypeVar, Unpack, cast, get_args, overload

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature, check_together
from semicompreg._util._exceptions import (
    ExtrapolationWarning,
    check_alpha,
    check_choice,
    collecting,
    warn,
)
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import ArrayLike, Column, Floats, Frame, Times
from semicompreg.base import _each_state, _effects_over_time
from semicompreg.base._model import HazardModel
from semicompreg.base._results import Results
from semicompreg.continuous._hazard_checks import (
    changing_effects,
    drifts,
    martingale_residuals,
    misfits,
    occupations,
    test_drift,
    unlike_groups,
)
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._hazard_wording import HazardWording
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.inference._checks import Finding
from semicompreg.inference._dependence import kendall_tau
from semicompreg.inference._refitting import critical_deviance, profile_limits, profile_of
from semicompreg.inference._schoenfeld import ProportionalHazardsTest, Transform
from semicompreg.likelihood._blocks import SUBJECT
from semicompreg.likelihood._coordinates import LOG_ZERO
from semicompreg.nonparametric._by_group import hazards_of
from semicompreg.nonparametric._observed import By, Observed, grouping_of
from semicompreg.prediction._estimands import Quantity
from semicompreg.prediction._prediction import Prediction
from semicompreg.prediction._request import Conditions, Moment
from semicompreg.reporting._canvas import AxesLike, Figure, is_one_axes
from semicompreg.reporting._check_plots import plot_fit, plot_profile, plot_schoenfeld
from semicompreg.reporting._diagram import plot_states
from semicompreg.reporting._hazard_plots import plot_hazards
from semicompreg.reporting._over_time import plot_stacked
from semicompreg.summaries._effects_over_time import test_constant
from semicompreg.summaries._ratios import excess_risk_table, hazard_ratio_table, time_ratio_table
from semicompreg.uncertainty._base import Uncertainty
from semicompreg.uncertainty._curves import hazard_curve, survival_quantiles
from semicompreg.uncertainty._forecaster import Asked
from semicompreg.uncertainty._spread_forecaster import giving_every_answer

H = TypeVar("H", bound=HazardModel[Any, Any])


class HazardResults(Results[H, Quantity]):
    @property
    def _fitter(self) -> HazardFitter:
        return self.model._fitter

    @property
    def _wording(self) -> HazardWording:
        wording = cast(HazardWording, super()._wording)
        if self._estimate.posterior:
            wording.compare = "compare the two fits"
        return wording

    def _findings(self, thorough: bool) -> list[Finding]:
        fitter, fit = self._fitter, self._fit
        if not (thorough or fitter.structure.has_paths):
            return []
        timed = any(transition.timing.terms for transition in fitter.spec.transitions)
        shared = any(transition.source for transition in fitter.spec.transitions)
        baselines = thorough or timed or shared or 0 < fit.largest_variance < np.inf
        findings = misfits(fitter, fit, self._wording, baselines) + unlike_groups(fitter, fit)
        if thorough:
            findings += changing_effects(fitter, fit)
        return findings

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The hazard ratio of each covariate in each transition, with its Wald interval.

        With a frailty, these compare people of equal frailty. With an additive part, they multiply
        the rest of the hazard. The rows of a spline mean nothing alone: use ``effect_curve``.
        With ``expected=``, those of death are excess hazard ratios.

        Returns
        -------
        DataFrame
            Indexed by parameter name, with the columns ``hazard_ratio``, ``ci_lower``,
            ``ci_upper`` and ``pvalue``. An effect in ``tv()`` has a row for each step, or for each
            quartile of the event times, such as ``"h1.sex, at t = 75"``. A baseline that is a
            multiple of another has a row for that ratio.
        """
        return hazard_ratio_table(self._fit, alpha)

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each covariate's ``time_ratio`` in each transition with an accelerated failure time.

        A ratio of 2 doubles the time until that move, were there no other. The other columns are
        those of ``hazard_ratios``.
        """
        return time_ratio_table(self._fit, alpha)

    effects_over_time = _effects_over_time.effects_over_time
    plot_effects_over_time = _effects_over_time.plot_effects_over_time

    def test_constant_effects(self) -> pd.DataFrame:
        """For each term in ``tv()``, the Wald test that its effect does not change with time.

        The columns are ``statistic``, ``df`` and ``pvalue``.
        """
        return test_constant(self._presentation())

    def survival_quantiles(
        self,
        exog: Frame = None,
        q: ArrayLike = 0.5,
        start: Moment = 0,
        state: Hashable = None,
        *,
        average: bool = False,
        agg_weights: Column | None = None,
        alpha: float = 0.05,
        **history: Unpack[Conditions],
    ) -> pd.DataFrame:
        """The time from ``start`` by which a share ``q`` have died; by default the median.

        The limits are the times at which the band of the survival curve reaches 1 - q. With
        ``average``, it is the quantile of the mean curve. Other arguments are those of ``predict``.

        Returns
        -------
        DataFrame
            Indexed by (row, q), or by q for a mean, with ``duration``, ``ci_lower`` and
            ``ci_upper``. It is NaN if not reached: within the data for a Cox baseline, and
            otherwise within 64 times their span. With Cox baselines and a clock that resets, or
            with many rows, it can be off by about a thousandth of that span.
        """
        asked = Asked(exog, {"start": start, "state": state, **history}, average, agg_weights)
        with giving_every_answer():
            return survival_quantiles(self._forecaster, self._uncertainty, asked, q, alpha)

    transition_matrix = _each_state.transition_matrix
    mean_stays = _each_state.mean_stays

    def _fitter_for(self, member: str) -> HazardFitter:
        return self._fitter

    def explanatory_hazard_ratio(
        self,
        exog: Frame = None,
        times: ArrayLike | None = None,
        *,
        onset: float | None = None,
        **options: Any,
    ) -> Prediction:
        """h3 / h2 at equal frailty: how much having fallen ill at ``onset`` raises mortality.

        It is NaN before the onset, which the semi-Markov clock needs.

        With ``frailty=None`` the ratio is that in the population, where the ill are also frailer.
        Other options are those of ``get_prediction``. With a user's own states, it needs a first
        state and an illness, each with one way to die.
        """
        if times is None:
            raise TypeError("times= is required.")
        if options.get("relative") and "start" not in options:
            raise ValueError("relative=True counts the times from start, so give start=.")
        start = min(self._fitter.spec.transitions[0].window.first, np.min(times))
        if isinstance(onset, Real):
            start = min(start, onset)
        options = {
            "frailty": self._fitter.typical_frailty(self._estimate.params),
            "start": start,
            **options,
        }
        fit = self._copy()
        if SUBJECT in self._fit.names and options["frailty"] is not None:  # equal in both frailties
            params = np.where(self.params.index == SUBJECT, LOG_ZERO, self._estimate.params)
            fit._estimate = replace(self._estimate, params=params)
        return fit.get_prediction(exog, times, "explanatory_hazard_ratio", onset=onset, **options)

    def excess_risks(self, per: float = 1000, alpha: float = 0.05) -> pd.DataFrame:
        """Each additive effect, as extra events in ``per`` units of time at risk.

        With a frailty that multiplies the hazard, these are at a frailty of 1.

        Returns
        -------
        DataFrame
            Indexed by parameter name, with the columns ``excess_risk``, ``se``, ``ci_lower``,
            ``ci_upper`` and ``pvalue``.
        """
        return excess_risk_table(self._fit, per, alpha)

    @overload
    def predict_frailty(self, std: Literal[False] = False) -> pd.Series: ...
    @overload
    def predict_frailty(self, std: Literal[True]) -> pd.DataFrame: ...
    def predict_frailty(self, std: bool = False) -> pd.Series | pd.DataFrame:
        """The mean of each subject's or group's frailty, given all that was observed of them.

        It is 1 for everyone without frailty. With ``std``, a frame that also has the standard
        deviation, at the estimated parameters.
        """
        mean, variance = self._fitter.posterior_frailty(self._estimate.params)
        frame = pd.DataFrame(
            {"frailty": mean, "std": np.sqrt(variance)}, self._fit.spec.rows.unit_labels
        )
        return frame if std else frame["frailty"]

    def kendall_tau(
        self, alpha: float = 0.05, method: Literal["wald", "profile"] | None = None
    ) -> pd.Series:
        """Kendall's tau of two times that share the frailty, at equal covariates.

        For gamma frailty it is theta / (theta + 2). It describes the latent times of h1 and h2.
        It is that of illness and death themselves only if illness leaves the hazard of death as
        it was.

        Parameters
        ----------
        alpha : float
            One minus the interval's coverage.
        method : {"wald", "profile"}, optional
            Which interval for theta to carry over. By default it is the summary's, which is the
            profile interval wherever the fit has one.
        """
        check_choice("method", method, [None, "wald", "profile"])
        distribution = self._fit.spec.distribution
        if distribution is None:
            raise ValueError("Kendall's tau is that of the frailty, and this model has none.")
        self._fit.check_allows(Feature.KENDALL_TAU)
        check_alpha(alpha)
        if method is None:
            limits = self._theta_limits(alpha)
        elif method == "wald":
            limits = np.exp(self._fit.table(alpha).loc["log_theta", ["ci_lower", "ci_upper"]])
        else:
            limits = self.profile_conf_int("theta", alpha)
        values = [kendall_tau(distribution, theta) for theta in (self.theta, *limits)]
        return pd.Series(values, ["tau", "ci_lower", "ci_upper"], name="kendall_tau")

    def test_proportional_hazards(self, transform: Transform = "km") -> ProportionalHazardsTest:
        """Score tests of whether each term's effect drifts with time, as in R's ``cox.zph``.

        With a frailty, effects in the population fade even if they are constant at equal frailty.
        So the test is then made inside the fitted model, with all its parameters as nuisance. So
        it is with unseen onsets, smooth effects, and additive effects, whose excess risks it tests.
        Otherwise each transition gets a Cox model, with Efron's rule for ties unless the fit has
        Breslow's.
        Robust standard errors, sampling weights and clusters make it a robust score test.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The function of time that the effect is tested against; "km" is one minus the
            Kaplan-Meier estimate.
        """
        check_choice("transform", transform, get_args(Transform))
        if not self.df_model:
            raise ValueError("The model has no covariates to test.")
        self._fit.check_allows(Feature.SCHOENFELD)
        if all(t.is_accelerated for t in self._fit.spec.transitions if t.design.names):
            check_together({Feature.SCHOENFELD, Feature.ACCELERATED})
        what = "Plotting the residuals (not the test)"
        self._fitter.structure.warn_if_imputed(self._fit.spec.rows, what)
        return test_drift(self._fitter, self._fit, transform)

    @property
    def resid_martingale(self) -> pd.DataFrame:
        """For each row and transition, the events seen less those expected since entry.

        The expectation is at the subject's predicted frailty. It is 0 for one never at risk.
        """
        return martingale_residuals(self._fitter, self._estimate.params)

    def _without_a_model(self, by: By) -> Observed:
        """The fit's rows, for the estimates that need no model."""
        return self._observed(by)

    def nelson_aalen(
        self, times: Times | None = None, *, start: float = 0, by: By = None
    ) -> Prediction:
        """``semicompreg.nelson_aalen`` on the rows of the fit, with its clocks."""
        resetting = self._fitter.structure.graph.resetting
        return hazards_of(self._without_a_model(by), times, resetting, start=start)

    def smoothed_hazards(
        self, times: Times | None = None, *, bandwidth: float | None = None, by: By = None
    ) -> Prediction:
        """``semicompreg.smoothed_hazards`` on the rows of the fit, with its clocks."""
        seen = self._without_a_model(by)
        resetting = self._fitter.structure.graph.resetting
        return hazards_of(seen, times, resetting, smooth=True, bandwidth=bandwidth)

    def plot_states(self, *, ax: AxesLike = None) -> Figure:
        """A diagram of the states, with the number of each transition, or pair of visits."""
        wording = self._wording
        routes = wording.captions.routes.values()
        states = wording.diagram_states
        pairs = [(states.index(source), states.index(target)) for source, target in routes]
        counts = [t.events for t in self._fit.spec.transitions if not t.is_of_odds]
        labels = [wording.labels.state(state) for state in states]
        return plot_states(labels, pairs, counts, wording.counted, ax)

    def plot_hazards(
        self, exog: Frame = None, *, alpha: float = 0.05, ax: AxesLike = None
    ) -> Figure:
        """Each transition's hazard without the frailty, on its own clock, with a pointwise band.

        A Cox baseline has only jumps, so its panel shows the cumulative hazard, as far as that
        person's stratum was followed.

        Parameters
        ----------
        exog : dict or one-row DataFrame, optional
            Whose hazards. By default a factor is at its reference level, and a number is at 0 if
            that lies within its range and otherwise at its median. The figure says which.
        alpha : float
            One minus the bands' coverage.
        ax : Axes or a sequence of them, optional
            One for each transition, or one for all.
        """
        return self._plot_hazards(self._uncertainty, exog, alpha, ax)

    def _plot_hazards(
        self, uncertainty: Uncertainty[Any], exog: Frame, alpha: float, ax: AxesLike
    ) -> Figure:
        exog, captions = self._presentation().person(exog)
        curves = [
            hazard_curve(self._fitter, uncertainty, k, exog=exog, captions=captions, alpha=alpha)
            for k, transition in enumerate(self._fitter.spec.transitions)
            if not transition.is_of_odds
        ]
        return plot_hazards(curves, captions, alpha, ax)

    def _default_times(self, times: ArrayLike | None, start: float | None) -> tuple[Floats, float]:
        """The sorted times of a plot and their start. By default they span the follow-up."""
        structure, unit = self._fitter.structure, self._fitter.spec.time_unit
        times = in_time_unit(times, "times", unit)
        start = in_time_unit(start, "start", unit)
        start = structure.default_start(self._fitter.spec) if start is None else start
        times = np.linspace(start, structure.last_time, 101) if times is None else times
        return np.sort(np.array(times, dtype=float, ndmin=1)), start

    def _observed_times(self, times: ArrayLike | None, start: float | None) -> tuple[Floats, float]:
        """The times and start of a plot against the data, cut off where follow-up ends."""
        grid, start = self._default_times(times, start)
        last = self._fitter.structure.last_time
        if grid[-1] <= last:
            return grid, start
        cure = "For the model alone, use plot_state_probabilities(times=) or get_prediction()."
        if grid[0] > last:
            raise ValueError(f"All the times are after the end of follow-up, at {last:g}. {cure}")
        if grid[-1] - last > 0.01 * (last - grid[0]):
            warn(
                f"times go to {grid[-1]:g}, but plot_fit sets the model against the data, so it "
                f"stops where follow-up ends, at {last:g}. {cure}",
                ExtrapolationWarning,
            )
        return np.append(grid[grid < last], last), start

    def plot_state_probabilities(
        self,
        exog: Frame = None,
        times: ArrayLike | None = None,
        *,
        start: float | None = None,
        ax: AxesLike = None,
        **history: object,
    ) -> Figure:
        """The probability of each state over time, stacked, as a mean over the rows of ``exog``.

        The arguments are those of ``predict``. With late entry, ``start`` defaults to the time by
        which enough of the subjects have entered for the curves to be steady.
        """
        grid, start = self._default_times(times, start)
        with collecting() as warnings:
            frame = self.predict(exog, grid, start=start, average=True, **history)
        known = frame.notna().all(axis=1).cummin()
        if times is None and self._fit.spec.has_jumps and 1 < known.sum() < len(known):
            # The default grid ends where these rows' Cox baselines do, so that needs no warning.
            frame = frame[known]
            warnings = [
                (message, category)
                for message, category in warnings
                if category is not ExtrapolationWarning
            ]
        for message, category in warnings:
            warn(message, category)
        request = {"which": "state_probabilities", "start": start, **history}
        return plot_stacked(
            frame, self._presentation().prediction_captions(request, exog, None), ax
        )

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
        """The Aalen-Johansen estimate of each state's probability, and the model's version of it.

        That version takes, at each time, the mean fitted hazard of those then at risk, given their
        own past. So a true model lies on the estimate, also with late entry or changing covariates.
        ``ax`` is one Axes for each state, or one for all. ``start`` and ``state`` are as in
        ``plot_state_probabilities``. The plot stops where follow-up ends, and warns if ``times``
        go further. ``by`` names columns, such as the arm, to do all this in each group of.
        """
        grid, start = self._observed_times(times, start)
        steps = None if times is None else grid
        groups = grouping_of(self._fit.spec.rows, by)
        if by is not None:
            self._observed(by).require_fixed_groups()
        observed, fitted = occupations(self._fitter, self._fit, state, start, steps, grid, groups)
        frames = observed.predicted, *observed.conf_int(alpha)
        return plot_fit(frames, fitted, self._wording.captions, alpha, ax)

    def plot_schoenfeld(
        self,
        names: str | Sequence[str] | None = None,
        *,
        transform: Transform = "km",
        alpha: float = 0.05,
        ax: AxesLike = None,
    ) -> Figure:
        """Scaled Schoenfeld residuals over time. Under proportional hazards their trend is flat.

        Parameters
        ----------
        names : str or list of str, optional
            Coefficients (``"h1.sex"``) or transitions (``"h1"``). By default all, or the first
            if `ax` is one Axes.
        transform : str
            For the p-values in the titles, as in ``test_proportional_hazards``.
        alpha : float
            One minus the coverage of the trend's band.
        ax : Axes or a sequence of them, optional
            One for each coefficient.
        """
        check_alpha(alpha)
        test = self.test_proportional_hazards(transform)
        chosen = [names] if isinstance(names, str) else names
        panels = drifts(test, self._presentation(), chosen, alpha)
        if names is None and is_one_axes(ax):
            panels = panels[:1]
        return plot_schoenfeld(panels, alpha, ax)

    @showing_progress("Summarising")
    def plot_profile(
        self, name: str = "theta", *, alpha: float = 0.05, ax: AxesLike = None
    ) -> Figure:
        """The profile log-likelihood of a parameter, by default the frailty variance."""
        parameter = "log_theta" if name == "theta" else name
        fit = self._fit
        critical = critical_deviance(fit, parameter, alpha)
        problem = self._fitter.problem
        limits = np.array(profile_limits(fit, problem, parameter, critical))
        values, deviances = profile_of(fit, problem, parameter).curve(critical)
        if name == "theta":
            values, limits = np.exp(values), np.exp(limits)
        label = "Frailty variance, theta" if name == "theta" else name
        return plot_profile(values, deviances, critical, limits, label, alpha, ax)
