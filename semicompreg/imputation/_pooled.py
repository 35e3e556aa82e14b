"""The results of multiple imputation."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import BoundaryWarning, warn
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import ArrayLike, Column, Floats, Frame, Saved, Times
from semicompreg.assessment._assess import Target
from semicompreg.assessment._assessment import Assessment
from semicompreg.base import _each_state, _effects_over_time, _wald_methods
from semicompreg.base._derived_results import DerivedResults
from semicompreg.base._results import AnyResults, Results
from semicompreg.base._shell import Shell
from semicompreg.base._storage import (
    kind_of,
    pack,
    saved_as,
    unpack,
)
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.fitter._row_counts import RowCounts
from semicompreg.fitting._boundaries import NO_FRAILTY, fate
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._pooling import pooled_fit, why_coded_apart, why_not_alike, without_frailty
from semicompreg.inference._theta_profile import ThetaInterval
from semicompreg.prediction._request import USUAL_QUANTITY, Conditions, Moment
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._labels import LabelMap
from semicompreg.reporting._tables import Summary
from semicompreg.reporting._traces import plot_chains
from semicompreg.summaries._presentation import Presentation
from semicompreg.summaries._ratios import excess_risk_table, hazard_ratio_table, time_ratio_table
from semicompreg.summaries._report import Shown, build_report, tidy_table
from semicompreg.summaries._wording import Wording
from semicompreg.uncertainty._curves import survival_quantiles
from semicompreg.uncertainty._forecaster import Asked
from semicompreg.uncertainty._rubins_rules import RubinsRules
from semicompreg.uncertainty._spread_forecaster import giving_every_answer


@saved_as("PooledResults")
class PooledResults(Shell[str], DerivedResults):
    """Fits to several imputations, combined by Rubin's rules. ``pool`` and ``fit_imputed`` make it.

    Its methods take the arguments of a single fit's. Tests and intervals use Student's t.
    The covariance is that within the imputations, plus (1 + 1 / m) times that between them.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    fmi : Series
        The fraction of each parameter's information that is missing.
    df : Series
        Barnard and Rubin's degrees of freedom.
    theta : float
    imputed : dict of DataFrame
        From ``fit_imputed``: each variable's imputed values, as rows x imputations.
    trace : DataFrame or None
        From ``fit_imputed``: what ``plot_trace`` draws, by (imputation, iteration).
    """

    _called = "A pooled fit"
    _instead = "Each imputation's fit has it, in fits."

    def __init__(
        self,
        fits: Sequence[AnyResults],
        notes: Sequence[str] = (),
        imputed: Mapping[str, pd.DataFrame] | None = None,
        trace: pd.DataFrame | None = None,
    ) -> None:
        self._usual_fits = list(fits)
        self.imputed = dict(imputed or {})
        self.trace = trace
        self._notes = list(notes)
        self._fit = pooled_fit([fit._fit for fit in fits])
        self.nobs = fits[0].nobs
        self.converged = all(fit.converged for fit in fits)
        self.at_boundary = self._fit.at_boundary
        self.theta = self._fit.theta
        table = self._fit.table(0.05)
        self.params = pd.Series(self._fit.estimate.params, self._fit.names)
        self.bse = table["se"].rename(None)
        self.tvalues = table["statistic"].rename(None)
        self.pvalues = table["pvalue"].rename(None)
        self.fmi = pd.Series(self._fit.missing_information, table.index).where(self.bse > 0)
        df = self._fit.reference_of(np.eye(len(table))).df
        self.df = pd.Series(df, table.index).where(self.bse > 0)

    @property
    def fits(self) -> list[AnyResults]:
        """One for each imputation."""
        return list(self._usual_fits)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each hazard ratio with its interval, p-value and fraction of missing information."""
        if not hasattr(self.fits[0], "hazard_ratios"):
            raise ValueError("This model has no hazard ratios. Use tidy(exponentiate=True).")
        return hazard_ratio_table(self._fit, alpha)

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Like ``hazard_ratios``, for the transitions with accelerated failure times."""
        return time_ratio_table(self._fit, alpha)

    def excess_risks(self, per: float = 1000, alpha: float = 0.05) -> pd.DataFrame:
        """Each additive effect, as extra events in ``per`` units of time at risk."""
        self._fit_with("excess_risks")
        return excess_risk_table(self._fit, per, alpha)

    cov_params = _wald_methods.cov_params
    conf_int = _wald_methods.conf_int
    t_test = _wald_methods.t_test
    wald_test = _wald_methods.wald_test
    wald_test_terms = _wald_methods.wald_test_terms
    t_test_pairwise = _wald_methods.t_test_pairwise

    # Tables and plots

    effects_over_time = _effects_over_time.effects_over_time
    plot_effects_over_time = _effects_over_time.plot_effects_over_time

    @property
    def _wording(self) -> Wording[Any]:
        return self.fits[0]._wording

    def _presentation(self, labels: LabelMap | None = None, check: bool = True) -> Presentation:
        first = self.fits[0]._presentation(labels, check)
        return Presentation(self._fit, first.wording, first.kept)

    @showing_progress("Summarising")
    def _shown(self, alpha: float) -> Shown:
        return Shown(self._fit, self._wording, alpha, self._theta_interval(alpha))

    def _counts_by_row(self, k: int) -> RowCounts:
        raise ValueError(
            "counts=True does not go with a pooled fit, since the levels differ by imputation. Use "
            "rates() on the data as they were seen."
        )

    def _without_effects(self, rows: Floats) -> Fit:
        fits = [fit._without_effects(rows) for fit in self.fits]
        failed = [fit for fit in fits if not fit.estimate.converged]
        return failed[0] if failed else pooled_fit(fits)

    def _theta_interval(self, alpha: float) -> ThetaInterval | None:
        fit = self._fit
        if "log_theta" not in fit.names:
            return None
        if without_frailty(fit) or fit.is_fixed("log_theta"):
            intervals = [results._shown(alpha).theta for results in self.fits]
            bounds = [interval[:2] for interval in intervals if interval]
            lower, upper = np.expm1(np.log1p(bounds).mean(axis=0))
            return ThetaInterval(lower, upper, intervals[0].method if intervals[0] else "Wald")
        margin = np.ptp(fit.table(alpha).loc["log_theta", ["ci_lower", "ci_upper"]].to_numpy()) / 2
        with np.errstate(all="ignore"):
            limits = np.log1p(fit.theta) + np.array([-1, 1]) * margin * fit.theta / (1 + fit.theta)
            lower, upper = np.expm1(limits.clip(0))
        first = self.fits[0]._shown(alpha).theta if self.fits[0]._fitter.is_undecided else None
        if first is None or not first.on_other_clocks:
            return ThetaInterval(lower, upper, "Wald")
        lower, upper = min(lower, first.lower), max(upper, first.upper)
        return ThetaInterval(lower, upper, "Wald", first.on_other_clocks)

    def _boundaries(self) -> tuple[list[str], list[str]]:
        """Sentences on estimates at a boundary: those to warn with, and those for the summary."""
        fits = [results._fit for results in self.fits]
        estimate = self._fit.estimate
        alarming = [
            f"{name} {fate(limit)} in {sum(name in fit.estimate.limits for fit in fits)} of the "
            f"{len(fits)} imputations, so it has no pooled estimate. The summaries of the fits say "
            "why."
            for name, limit in estimate.limits.items()
            if name not in estimate.vanished
        ]
        notes = []
        if (zeros := sum(map(without_frailty, fits))) == len(fits):
            notes.append(
                f"In every imputation: {NO_FRAILTY} Its upper limit is the mean of theirs."
            )
        elif zeros:
            notes.append(
                f"theta is 0, its lower limit, in {zeros} of the {len(fits)} imputations. They "
                "count in its mean, and its variance within imputations comes from the others."
            )
        if binding := sum(bool(fit.estimate.binding) for fit in fits):
            notes.append(
                f"A hazard touches 0 in {binding} imputations, whose errors take that as known."
            )
        return alarming, notes

    @property
    def _most_missing(self) -> float:
        """The largest fraction of missing information.

        The coefficients of a baseline's spline are left out: no one reads them one by one.
        """
        splines = [
            name
            for transition in self._fit.spec.transitions
            for name in transition.baseline_names
            if ".spline_" in name
        ]
        return float(self.fmi.drop(splines).max())

    def tidy(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Every parameter as one row of a flat frame, with ``fmi`` and ``df`` too."""
        return tidy_table(self._shown(alpha), exponentiate)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """A table for each transition, with the fraction of missing information (FMI)."""
        alarming, notes = self._boundaries()
        advice = dict.fromkeys(self.fits[0]._advice())
        notes += [*self._notes, *(f"In the first imputation: {text}" for text in advice)]
        if (most := self._most_missing) > len(self.fits) / 100 + 0.1:
            notes.append(
                f"Up to {most:.0%} of the information is missing. About "
                f"{round(100 * most, -1):.0f} imputations would make the standard errors steadier "
                "from one seed to another."
            )
        return Summary(build_report(self._shown(alpha), alarming + notes, yname, xname, title))

    def __repr__(self) -> str:
        return f"<PooledResults of {len(self.fits)} imputations of {self.nobs:,} subjects>"

    def plot_trace(self, *, ax: AxesLike = None) -> Figure:
        """The imputed values and their effects by iteration. The chains should show no trend."""
        if self.trace is None:
            raise ValueError("Only fit_imputed() has chains to plot.")
        return plot_chains(self.trace, "Iteration", ax)

    def plot_hazards(
        self, exog: Frame = None, *, alpha: float = 0.05, ax: AxesLike = None
    ) -> Figure:
        """As that of a single fit, with each hazard pooled by Rubin's rules."""
        return self._fit_with("plot_hazards")._plot_hazards(self._uncertainty, exog, alpha, ax)

    # Predictions

    @property
    def _uncertainty(self) -> RubinsRules[AnyResults]:
        return RubinsRules(self.fits, self._fit.df)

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
        """The mean of the fits' predictions, by default each for its own completed rows."""
        request = {"times": times, "which": which, "start": start, "state": state, **history}
        return self._values(Asked(exog, request, average, agg_weights, wide))

    transition_matrix = _each_state.transition_matrix
    mean_stays = _each_state.mean_stays

    def _fitter_for(self, member: str) -> HazardFitter:
        return cast(HazardFitter, self._fit_with(member)._fitter)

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
        """The time by which a share ``q`` have died, on the pooled survival curve and its band."""
        self._fit_with("survival_quantiles")
        asked = Asked(exog, {"start": start, "state": state, **history}, average, agg_weights)
        with giving_every_answer():
            return survival_quantiles(self._point._forecaster, self._uncertainty, asked, q, alpha)

    def _assessed(self, data: Frame, target: Target, options: Saved) -> Assessment:
        if data is None:
            raise ValueError(
                "assess() on a pooled fit needs data=, since its own rows differ by imputation. "
                "For those, assess each of the fits."
            )
        return self._point._assess(self, data, target, options)

    # Saving

    def _drop_rows(self) -> None:
        for fit in self.fits:
            fit.remove_data()
        PooledResults.__init__(self, self.fits, self._notes, None, self.trace)

    def __getstate__(self) -> Saved:
        fits = [pack(fit) for fit in self.fits]
        return {"fits": fits, "notes": self._notes, "imputed": self.imputed, "trace": self.trace}

    def __setstate__(self, state: Saved) -> None:
        fits = [unpack(packed) for packed in state["fits"]]
        PooledResults.__init__(self, fits, state["notes"], state["imputed"], state["trace"])


def pool(fits: Iterable[AnyResults]) -> PooledResults:
    """Combine the fits of one model to several imputations of the data, by Rubin's rules.

    Parameters
    ----------
    fits : list of results
        Two or more. The result of statsmodels' ``MICE.fit()`` may stand for its fits.

    Raises
    ------
    ValueError
        If a fit did not converge, or if the parameters do not mean the same in all of them. That
        is so where a transform such as ``bs(x, df=4)`` has placed its knots on imputed values.
    """
    results: Any = getattr(getattr(fits, "model", None), "results_list", fits)
    if not isinstance(results, Iterable) or isinstance(results, Mapping):
        raise TypeError("fits must be a list with the result of fit() for each imputation.")
    return checked_pool(_on_the_same_clocks(list(results)))


def _on_the_same_clocks(fits: list[AnyResults]) -> list[AnyResults]:
    """The fits, with a refit of any whose data chose other clocks than most did."""
    if not all(isinstance(fit, Results) and type(fit) is type(fits[0]) for fit in fits):
        return fits
    choices = [fit._fitter.settled_options for fit in fits]
    aligned = []
    for fit in fits:
        commonest = max(choices, key=choices.count)
        usual = fits[choices.index(commonest)]._fitter
        fitter = fit._fitter.on_clocks_of(usual)
        aligned.append(fit if fitter is fit._fitter else fit._refitted(fitter))
    return aligned


def checked_pool(fits: list[AnyResults], **details: Any) -> PooledResults:
    """Pool the fits, or refuse with the reason. ``details`` are for ``PooledResults``."""
    for fit in fits:
        if not isinstance(fit, Results):
            raise TypeError(f"fits must be the results of fit(); got a {type(fit).__name__}.")
    if len(fits) < 2:
        raise ValueError(f"Pooling needs the fits to two imputations or more; got {len(fits)}.")
    if failed := [j for j, fit in enumerate(fits) if not fit.converged]:
        raise ValueError(
            f"The fits at positions {failed} did not converge, and leaving them out would bias the "
            f"rest. {fits[failed[0]]._notes[0]}"
        )
    for j, fit in enumerate(fits[1:], 1):
        if reason := _why_not_alike(fits[0], fit):
            raise ValueError(f"The fits at positions 0 and {j} cannot be pooled. {reason}")
    pooled = PooledResults(fits, **details)
    if alarming := pooled._boundaries()[0]:
        warn(" ".join(alarming), BoundaryWarning)
    return pooled


def _why_not_alike(first: AnyResults, other: AnyResults) -> str | None:
    if kind_of(first.model) != kind_of(other.model):
        return "They are of different models."
    others = other._fitter.attributes
    for name, value in first._fitter.attributes.items():
        option = "clock" if name == "_resets" else name
        if not option.startswith("_") and value != others[name]:
            return f"They differ in {option}. Give each the same {option}=."
    if first.nobs != other.nobs:
        return (
            f"They have {first.nobs:,} and {other.nobs:,} subjects. Imputations differ only in the "
            "values that were missing."
        )
    return why_not_alike(first._fit, other._fit) or why_coded_apart(first._fit, other._fit)
