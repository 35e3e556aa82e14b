"""The results of a Bayesian fit."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, Unpack, cast

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_choice
from semicompreg._util._machine import blockwise
from semicompreg._util._types import ArrayLike, Column, Floats, Frame, Saved, Seed, Times
from semicompreg.assessment._assess import Target
from semicompreg.assessment._assessment import Assessment
from semicompreg.base import _each_state, _effects_over_time, _wald_methods
from semicompreg.base._derived_results import DerivedResults
from semicompreg.base._shell import Shell
from semicompreg.base._storage import pack, saved_as, unpack
from semicompreg.bayes._fit import Posterior
from semicompreg.bayes._sampling import for_arviz
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.fitter._row_counts import RowCounts
from semicompreg.fitting._covariance import Covariance
from semicompreg.fitting._fit import Fit
from semicompreg.inference._theta_profile import ThetaInterval
from semicompreg.prediction._prediction import Prediction
from semicompreg.prediction._request import USUAL_QUANTITY, Conditions, Moment
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._labels import LabelMap
from semicompreg.reporting._scenarios import ScenarioComparison
from semicompreg.reporting._tables import Summary
from semicompreg.reporting._traces import plot_chains
from semicompreg.summaries._presentation import Presentation
from semicompreg.summaries._ratios import hazard_ratio_table, time_ratio_table
from semicompreg.summaries._report import Shown, build_report, tidy_table
from semicompreg.uncertainty._base import Uncertainty
from semicompreg.uncertainty._curves import survival_quantiles
from semicompreg.uncertainty._delta_method import LaplacesMethod
from semicompreg.uncertainty._forecaster import Asked, Scenarios
from semicompreg.uncertainty._posterior_draws import PosteriorDraws
from semicompreg.uncertainty._spread_forecaster import giving_every_answer

if TYPE_CHECKING:
    from semicompreg.base._model import AnyModel
    from semicompreg.base._results import AnyResults

MAX_EXPORTED = 200_000_000
#: The members of a usual fit that rest on the likelihood alone.
_OF_LIKELIHOOD = (
    "tvalues",
    "pvalues",
    "t_test",
    "wald_test",
    "wald_test_terms",
    "compare_lr_test",
    "llf",
    "aic",
    "bic",
    "test_frailty",
    "profile_conf_int",
    "bootstrap",
)


@saved_as("PosteriorResults")
class PosteriorResults(Shell[str], DerivedResults):
    """What ``fit_map`` and ``fit_mcmc`` give. Its methods take the arguments of a usual fit's.

    Intervals are credible intervals with equal tails: by Laplace's method, or from the draws.

    Attributes
    ----------
    params, bse : Series
        The mode or the median of the posterior, and its standard deviation.
    theta : float
    converged : bool
        Whether the mode was found. For the chains, see `diagnostics`.
    diagnostics : DataFrame or None
        From ``fit_mcmc``: each parameter's ``r_hat``, ``ess_bulk`` and ``ess_tail``.
    divergences : int
    """

    _called = "A Bayesian fit"
    _instead = "Use that of the model's fit()."
    _reasons = dict.fromkeys(
        _OF_LIKELIHOOD,
        "which belongs to fit(). Use its credible intervals, or to compare models "
        "arviz.loo(fit.to_arviz()).",
    )

    def __init__(
        self,
        fit: "AnyResults",
        diagnostics: pd.DataFrame | None = None,
        diverging: Floats | None = None,
    ) -> None:
        self._usual_fits = [fit]
        self.diagnostics = diagnostics
        self._diverging = diverging
        self.nobs = fit.nobs
        self.converged = fit.converged
        self.params: pd.Series = pd.Series(fit._estimate.params, fit._fit.names)
        self.bse: pd.Series = fit.bse
        self.theta: float = fit.theta
        self.divergences = 0 if diverging is None else int(diverging.sum())

    @classmethod
    def _of(cls, model: "AnyModel", posterior: Posterior) -> Self:
        fit = model.results_class(
            model,
            posterior.estimate,
            Covariance(posterior.estimate.covariance, "nonrobust"),
            use_t=False,
            notes=posterior.notes,
            retvals={},
            settings={},
        )
        return cls(fit, posterior.diagnostics, posterior.diverging)

    @property
    def draws(self) -> pd.DataFrame:
        """From ``fit_mcmc``: indexed by (chain, draw), with the columns of ``params``."""
        if self._diverging is None:
            raise ValueError("fit_map() finds only the mode. For draws, use fit_mcmc().")
        index = pd.MultiIndex.from_product(
            map(range, self._diverging.shape), names=["chain", "draw"]
        )
        return pd.DataFrame(self._point._estimate.draws, index, self.params.index, copy=True)

    @property
    def _fit(self) -> Fit:
        return self._point._fit

    cov_params = _wald_methods.cov_params
    conf_int = _wald_methods.conf_int

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each hazard ratio, its interval, and in ``p_positive`` its probability of exceeding 1."""
        if not hasattr(self._point, "hazard_ratios"):
            raise ValueError("This model has no hazard ratios. Use tidy(exponentiate=True).")
        return hazard_ratio_table(self._fit, alpha)

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Like ``hazard_ratios``, for the transitions with accelerated failure times."""
        return time_ratio_table(self._fit, alpha)

    def excess_risks(self, per: float = 1000, alpha: float = 0.05) -> pd.DataFrame:
        """Each additive effect in ``per`` units of time, with ``p_positive`` for the p-value."""
        risks = self._fit_with("excess_risks").excess_risks(per, alpha).drop(columns="pvalue")
        return risks.join(self._point._fit.positive.rename("p_positive"))

    def kendall_tau(
        self, alpha: float = 0.05, method: Literal["wald", "profile"] | None = None
    ) -> pd.Series:
        """Kendall's tau of two times that share the frailty, with its credible interval."""
        if method == "profile":
            raise ValueError(
                "method='profile' belongs to fit(). Leave it out for the credible interval."
            )
        return self._fit_with("kendall_tau").kendall_tau(alpha, method or "wald")

    # Tables and plots

    effects_over_time = _effects_over_time.effects_over_time
    plot_effects_over_time = _effects_over_time.plot_effects_over_time

    def _counts_by_row(self, k: int) -> RowCounts:
        return self._point._counts_by_row(k)

    def _without_effects(self, rows: Floats) -> Fit:
        raise ValueError(
            "crude=True does not go with a Bayesian fit, since each crude model needs its own "
            "priors. Fit those, and give them all to effects_table()."
        )

    def _presentation(self, labels: LabelMap | None = None, check: bool = True) -> Presentation:
        return self._point._presentation(labels, check)

    def _shown(self, alpha: float) -> Shown:
        fit = self._point._fit
        theta = None
        if "log_theta" in fit.names:
            lower, upper = np.exp(fit.table(alpha).loc["log_theta", ["ci_lower", "ci_upper"]])
            theta = ThetaInterval(
                lower, upper, "fixed" if fit.is_fixed("log_theta") else "credible"
            )
        return Shown(fit, self._point._wording, alpha, theta)

    def tidy(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Every parameter as one row of a flat frame, with any ``diagnostics``."""
        table = tidy_table(self._shown(alpha), exponentiate)
        table = table.drop(columns=["statistic", "pvalue", "at_boundary", "interval"])
        return table if self.diagnostics is None else table.join(self.diagnostics)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """A table for each transition, with the priors and any diagnostics of the chains."""
        notes = self._point._notes + self._point._advice()
        report = build_report(self._shown(alpha), notes, yname, xname, title)
        if (table := self.diagnostics) is not None and self._diverging is not None:
            report.facts.extend(
                [
                    ("Chains", "{:,} of {:,} draws".format(*self._diverging.shape)),
                    ("Largest R-hat", f"{table.r_hat.max():.3f}"),
                    ("Least effective size", f"{table.iloc[:, 1:].min(axis=None):,.0f}"),
                    ("Divergences", f"{self.divergences:,}"),
                ]
            )
        return Summary(report)

    def plot_trace(
        self, names: str | Sequence[str] | None = None, *, ax: AxesLike = None
    ) -> Figure:
        """The draws chain by chain, which should show no trend. By default the worst come first."""
        draws, table = self.draws, self.diagnostics
        worst = draws if table is None else table.r_hat.sort_values(ascending=False).index
        chosen = [names] if isinstance(names, str) else list(names or worst)
        for name in chosen:
            check_choice("A name", name, self.params.index)
        return plot_chains(draws[chosen], "Draw", ax)

    def plot_hazards(
        self, exog: Frame = None, *, alpha: float = 0.05, ax: AxesLike = None
    ) -> Figure:
        """As that of the model's usual results, with credible bands."""
        return self._fit_with("plot_hazards")._plot_hazards(self._uncertainty, exog, alpha, ax)

    def plot_state_probabilities(
        self,
        exog: Frame = None,
        times: ArrayLike | None = None,
        *,
        start: float | None = None,
        ax: AxesLike = None,
        **history: object,
    ) -> Figure:
        """The states' probabilities at ``params``, stacked. For bands, plot ``get_prediction``."""
        return self._fit_with("plot_state_probabilities").plot_state_probabilities(
            exog, times, start=start, ax=ax, **history
        )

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
        """As that of an illness-death fit, with parameters drawn from the posterior."""
        return self._fit_with("rank_groups").rank_groups(
            time, exog, start=start, agg_weights=agg_weights, alpha=alpha, nrep=nrep, rng=rng
        )

    def plot_groups(
        self,
        time: float | None = None,
        *,
        alpha: float = 0.05,
        ax: AxesLike = None,
        **options: object,
    ) -> Figure:
        """``rank_groups`` with the groups in order."""
        return self._fit_with("plot_groups").plot_groups(time, alpha=alpha, ax=ax, **options)

    def to_arviz(self) -> Any:
        """The draws for ArviZ, with each subject's log-likelihood for ``loo``.

        It is a ``DataTree``, or before ArviZ 1 an ``InferenceData``. With ``groups=``, the unit
        that is left out is the group.
        """
        draws = self.draws
        fitter = self._point._fitter
        counts = fitter.spec.rows.unit_counts.astype(int)
        problem = fitter.unpenalised
        if len(draws) * counts.sum() > MAX_EXPORTED:
            raise ValueError(
                f"{len(draws):,} draws for {counts.sum():,} subjects or groups are more than the "
                f"limit of {MAX_EXPORTED:,} log-likelihoods. Fit with fewer draws."
            )
        with blockwise():
            loglikes = [
                problem.likelihood.values(fitter.working(params), len(counts))
                for params in draws.to_numpy()
            ]
        shape = draws.index.levshape
        units = fitter.spec.rows.unit_labels.to_flat_index()
        if units.is_unique and counts.max() == 1:
            labels = units.to_numpy()
        else:
            labels = np.arange(counts.sum())
        groups = {
            "posterior": {name: column.to_numpy().reshape(shape) for name, column in draws.items()},
            "log_likelihood": {"outcome": np.repeat(loglikes, counts, axis=1).reshape(*shape, -1)},
            "sample_stats": {"diverging": self._diverging},
        }
        return for_arviz(groups, coords={"unit": labels}, dims={"outcome": ["unit"]})

    # Predictions

    @property
    def _uncertainty(self) -> "Uncertainty[AnyResults]":
        return self._over_draws(nrep=400)

    def _over_draws(self, nrep: int) -> "Uncertainty[AnyResults]":
        """The uncertainty of ``nrep`` of the draws, or Laplace's if there are none."""
        draws = self._point._estimate.draws
        if draws is None:
            return LaplacesMethod(self._point)
        return PosteriorDraws(self._point, draws, nrep)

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
        nrep: int = 400,
        **history: Unpack[Conditions],
    ) -> pd.DataFrame:
        """At the mode, or else the median over ``nrep`` of the draws."""
        request = {"times": times, "which": which, "start": start, "state": state, **history}
        asked = Asked(exog, request, average, agg_weights, wide)
        return self._over_draws(nrep).values(asked)

    def get_prediction(
        self,
        exog: Frame = None,
        times: Times | None = None,
        which: str = USUAL_QUANTITY,
        start: Moment = 0,
        state: Hashable = None,
        *,
        average: bool = False,
        agg_weights: Column | None = None,
        nrep: int = 400,
        **history: Unpack[Conditions],
    ) -> Prediction:
        """``predict`` with credible intervals. ``se`` is the posterior's standard deviation."""
        request = {"times": times, "which": which, "start": start, "state": state, **history}
        return self._prediction(self._over_draws(nrep), Asked(exog, request, average, agg_weights))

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
        """The time by which a share ``q`` have died, with its credible interval."""
        self._fit_with("survival_quantiles")
        asked = Asked(exog, {"start": start, "state": state, **history}, average, agg_weights)
        with giving_every_answer():
            return survival_quantiles(self._point._forecaster, self._uncertainty, asked, q, alpha)

    def explanatory_hazard_ratio(
        self,
        exog: Frame = None,
        times: ArrayLike | None = None,
        *,
        onset: float | None = None,
        nrep: int = 400,
        **options: object,
    ) -> Prediction:
        """h3 / h2 at equal frailty, with credible intervals."""
        self._fit_with("explanatory_hazard_ratio")
        return self._over_draws(nrep).prediction(
            lambda fit: fit.explanatory_hazard_ratio(exog, times, onset=onset, **options)
        )

    def predict_frailty(self, std: bool = False, *, nrep: int = 400) -> pd.Series | pd.DataFrame:
        """Each frailty's mean, and with ``std`` its spread: at the mode, or else over the draws."""
        frame = self._fit_with("predict_frailty").predict_frailty(True)
        uncertainty = self._over_draws(nrep)
        if isinstance(uncertainty, PosteriorDraws):
            means, spreads = uncertainty.at_draws(lambda fit: fit.predict_frailty(True)).T
            variance = means.var(axis=1) + np.mean(spreads**2, axis=1)
            frame = frame.assign(frailty=means.mean(axis=1), std=np.sqrt(variance))
        return frame if std else frame["frailty"]

    def compare_scenarios(
        self,
        scenario: Frame,
        reference: Frame,
        exog: Frame = None,
        *,
        times: Times | None = None,
        which: str = USUAL_QUANTITY,
        start: Moment = 0,
        state: Hashable = None,
        agg_weights: Column | None = None,
        alpha: float = 0.05,
        nrep: int = 400,
        **history: Unpack[Conditions],
    ) -> ScenarioComparison:
        """The difference and the ratio of standardised predictions, with credible intervals.

        ``p_positive`` is the probability that the difference is above 0.
        """
        request = {"times": times, "which": which, "start": start, "state": state, **history}
        scenarios = Scenarios(scenario, reference, exog, request, agg_weights)
        return self._comparison(self._over_draws(nrep), scenarios, alpha)

    def _assessed(self, data: Frame, target: Target, options: Saved) -> Assessment:
        return self._point._assess(self, data, target, options)

    def __repr__(self) -> str:
        what = "the mode" if self._diverging is None else f"{self._diverging.size:,} draws"
        return f"<PosteriorResults: {what}, for {self.nobs:,} subjects>"

    # Saving

    def _drop_rows(self) -> None:
        self._point._drop_rows()

    def __getstate__(self) -> Saved:
        return {
            "diagnostics": self.diagnostics,
            "diverging": self._diverging,
            "fit": pack(self._point),
        }

    def __setstate__(self, state: Saved) -> None:
        PosteriorResults.__init__(self, **state | {"fit": unpack(state["fit"])})
