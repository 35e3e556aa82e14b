"""What every fit offers, under statsmodels' names. Each method hands a ``Fit`` to a function."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.tools.sm_exceptions import ValueWarning

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import (
    check_alpha,
    quietly,
    warn,
)
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import ArrayLike, Column, Floats, Frame, Saved
from semicompreg.assessment._assess import Predicts, Target, assess
from semicompreg.assessment._assessment import Assessment
from semicompreg.base import _resampling_methods, _saving_methods, _wald_methods
from semicompreg.base._model import Model
from semicompreg.base._shell import Shell, Which
from semicompreg.base._storage import File, duplicate, kind_of, load_as, pack, reduce, unpack
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitter._nested import test_nested
from semicompreg.fitter._row_counts import RowCounts
from semicompreg.fitting._covariance import Covariance, outer_product_inverse
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._fit import Fit
from semicompreg.inference._checks import STRONG, Finding, ModelCheck, advice, tabulate
from semicompreg.inference._functions import Position
from semicompreg.inference._likelihood_ratio import LikelihoodRatioTest
from semicompreg.inference._refitting import (
    critical_deviance,
    frailty_test_if_valid,
    profile_limits,
    test_frailty,
    theta_interval,
)
from semicompreg.inference._smooth_tests import smooth_table
from semicompreg.inference._theta_profile import ThetaInterval
from semicompreg.inference._wald import pick_parameters
from semicompreg.likelihood._equation import Equation
from semicompreg.nonparametric._observed import By, Observed
from semicompreg.reporting._effects_table import tabulate_effects
from semicompreg.reporting._labels import LabelMap, Labels
from semicompreg.reporting._tables import ParameterTable, Report, Summary, Summary2
from semicompreg.summaries._presentation import Presentation, check_labels
from semicompreg.summaries._report import Shown, build_report, tidy_table
from semicompreg.summaries._wording import Wording
from semicompreg.uncertainty._delta_method import DeltaMethod
from semicompreg.uncertainty._forecaster import Asked, Forecaster
from semicompreg.uncertainty._spread_forecaster import SpreadForecaster, giving_every_answer

M = TypeVar("M", bound=Model[Any, Any])


class Results(Shell[Which], GenericLikelihoodModelResults, Generic[M, Which]):
    _wording_type: ClassVar[type[Wording[Any]]]
    #: Those set on this fit. They override the model's.
    _labels = Labels()
    #: In a copy that stands for a replicate or a draw: the factor for each unit's weight in a mean.
    _resampled: Floats | None = None

    # statsmodels' constructor is not called: it needs the data, and counts one design.
    def __init__(
        self,
        model: M,
        estimate: Estimate,
        covariance: Covariance,
        use_t: bool,
        notes: list[str],
        retvals: Saved,
        settings: Saved,
    ) -> None:
        self.model = model
        self.use_t = use_t
        self._estimate = estimate
        self._covariance = covariance
        self._notes = notes
        self._cache: Saved = {}
        #: What summaries show and only the rows can give. It is saved, and outlives them.
        self._kept: Saved = {}
        self.mle_retvals = retvals
        self.mle_settings = settings
        self.params: pd.Series = self._series(self._fitter.as_reported(estimate))
        self.converged = estimate.converged
        self.at_boundary = self._fit.at_boundary
        self.nobs = model.nobs
        self.df_model = model.df_model
        self.df_resid = model.df_resid
        self.k_constant = 0
        self.scale = 1.0
        self.cov_type = covariance.kind
        self.cov_kwds = {"description": f"Standard errors are {covariance.description}."}
        if covariance.df is not None:
            self.n_groups = covariance.n_clusters or covariance.few
            self.df_resid_inference = covariance.df

    @property
    def _fitter(self) -> Fitter[Equation]:
        return self.model._fitter

    @property
    def _results(self) -> Self:
        """statsmodels' MICE looks for a fit inside a wrapper, which ours do not have."""
        return self

    @property
    def _fit(self) -> Fit:
        fitter = self._fitter
        return Fit(fitter.spec, self._estimate, self._covariance, self.use_t, fitter.penalised)

    @property
    def _all_labels(self) -> Labels:
        return self.model._labels.updated(**self._labels.given)

    @property
    def _wording(self) -> Wording[Any]:
        return self._wording_type(self._fitter).labelled(self._all_labels)

    @abstractmethod
    def _findings(self, thorough: bool) -> list[Finding]:
        """The tests of ``check``, or only the cheap ones whose advice the summary gives."""

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._fit.names, copy=True)

    # Estimates and their errors

    @property
    def endog(self) -> Floats | None:
        return self.model.endog

    @property
    def exog(self) -> Floats | None:
        return self.model.exog

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates, without any penalty. A Cox model's is partial."""
        return self._estimate.llf

    @property
    def df_modelwc(self) -> float:
        """The number of parameters: those on a boundary count, and those without data do not.

        With a penalty it is the effective number.
        """
        return self._fit.n_parameters

    @property
    def edf(self) -> float:
        """The effective number of parameters, trace(H(0) / H(penalty)), which the AIC uses."""
        return float(self.df_modelwc)

    @property
    def aic(self) -> float:
        """-2 llf + 2 k, for k parameters. It is NaN with sampling or censoring weights."""
        return self._information_criterion("AIC", cost=2)

    @property
    def bic(self) -> float:
        """-2 llf + k log(nobs), for k parameters. It is NaN with sampling or censoring weights."""
        return self._information_criterion("BIC", cost=np.log(self.nobs))

    def _information_criterion(self, name: str, cost: float) -> float:
        if self._fit.spec.estimating_equations:
            warn(
                f"A regression on the risk itself has no likelihood, and so no {name}. Compare "
                "models by wald_test().",
                ValueWarning,
            )
            return np.nan
        if self._fit.spec.weighted:
            warn(
                f"With sampling weights there is no {name}, since it would depend on their scale. "
                "Compare models by wald_test() or cross_validate().",
                ValueWarning,
            )
            return np.nan
        if self._fit.spec.censoring_weights:
            warn(
                f"With the censoring weights of rule='weighted' there is no {name}, since each "
                "model has its own. Compare models by wald_test() or cross_validate().",
                ValueWarning,
            )
            return np.nan
        return self._fit.information_criterion(cost)

    @property
    def theta(self) -> float:
        """The frailty variance on its own scale; 0 without frailty."""
        return self._fit.theta

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The inverse of the observed information, whatever ``cov_type`` is."""
        return self._fit.labelled(self._estimate.covariance)

    cov_params = _wald_methods.cov_params

    def _errors(self, covariance: ArrayLike) -> pd.Series:
        return self._series(
            np.sqrt(np.where(self._fit.without_errors, np.nan, np.diag(covariance)))
        )

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter on a boundary."""
        return self._errors(self._covariance.matrix)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald tests of 0. For the frailty variance, use ``test_frailty``."""
        return self._series(self._fit.reference.pvalue(self.tvalues))

    def conf_int(self, alpha: float = 0.05, cols: ArrayLike | None = None) -> pd.DataFrame:
        """Intervals, in columns 0 and 1. ``cols`` picks parameters by name or position.

        They are Wald's, but ``log_theta`` has the summary's, which is usually the profile interval.
        So do weakly determined loadings without groups.
        """
        check_alpha(alpha)
        margin = self._fit.reference.critical(alpha) * self.bse
        limits = pd.DataFrame({0: self.params - margin, 1: self.params + margin})
        if "log_theta" in pick_parameters(limits, cols).index:
            with np.errstate(divide="ignore"):
                limits.loc["log_theta"] = np.log(self._theta_limits(alpha))
        if pick_parameters(limits, cols).index.isin(self._fit.spec.coordinates.loadings).any():
            interval = self._shown(alpha).theta
            for name, lower, upper in interval.loadings if interval else ():
                limits.loc[name] = lower, upper
        return pick_parameters(limits, cols)

    def _theta_limits(self, alpha: float) -> tuple[float, float]:
        """The interval for theta that the summary shows."""
        interval = self._shown(alpha).theta
        assert interval is not None
        return interval.lower, interval.upper

    @property
    def score_obsv(self) -> Floats:
        return self.model.score_obs(self._estimate.params)

    @property
    def hessv(self) -> Floats:
        return self.model.hessian(self._estimate.params)

    @cached_property
    def _sandwich(self) -> Floats:
        if self._covariance.kind == "HC0" and not self._covariance.few:
            return self._covariance.matrix
        if not self._fit.spec.has_data:
            raise self._fit.spec.without_rows()
        robust = self._fitter.estimator("HC0", {"use_correction": False})(
            self._estimate.covariance, self._estimate.params
        )
        return robust.widened(self._estimate.prior_spread).matrix

    @property
    def covjhj(self) -> pd.DataFrame:
        """The sandwich covariance, whatever ``cov_type`` is."""
        return self._fit.labelled(self._sandwich)

    @property
    def bsejhj(self) -> pd.Series:
        """Sandwich standard errors, whatever ``cov_type`` is."""
        return self._errors(self.covjhj)

    @property
    def covjac(self) -> pd.DataFrame:
        """The inverse of the outer product of the scores. Sampling weights rule it out."""
        self._fit.check_allows(Feature.OUTER_PRODUCT)
        return self._fit.labelled(outer_product_inverse(self._estimate.covariance, self._sandwich))

    @property
    def bsejac(self) -> pd.Series:
        """Standard errors from the outer product of the scores."""
        return self._errors(self.covjac)

    # Tests and intervals

    # Pooled results have these too.
    t_test = _wald_methods.t_test
    wald_test = _wald_methods.wald_test
    wald_test_terms = _wald_methods.wald_test_terms
    t_test_pairwise = _wald_methods.t_test_pairwise

    def smooth_terms(self) -> pd.DataFrame:
        """Each smooth baseline and each ``s()``: how far it bends, and tests of the effects.

        Returns
        -------
        DataFrame
            ``edf`` is the effective number of parameters. It is 1 for an effect that is a straight
            line, and 2 for a baseline that is. ``statistic``, ``df`` and ``pvalue`` test that there
            is no effect, and ``pvalue_linear`` that it is a straight line. Both tests are
            approximate, and somewhat cautious.
        """
        if not self._estimate.smooths:
            raise ValueError("The model has no smooth terms. Use baseline='smooth', or s(x).")
        return smooth_table(self._fit)

    @showing_progress("Testing")
    def compare_lr_test(self, restricted: Self) -> LikelihoodRatioTest:
        """Test a smaller model, fitted to the same rows, against this one.

        Where the smaller model also drops the frailty, theta = 0 is on a boundary, and the
        reference distribution is an equal mixture of chi-square on ``df - 1`` and on ``df``.

        The smaller model is fitted again with this one's penalties, and with its clocks if
        ``clock="auto"`` chose others. So with smooth curves the statistic is that of the penalised
        likelihoods, and not quite twice the difference in ``llf``. If both also have a frailty, it
        is divided by a factor for small samples: 1 plus the parameters over the events.

        Returns
        -------
        LikelihoodRatioTest
            The tuple (statistic, pvalue, df).

        Raises
        ------
        ValueError
            If the models are not nested or were fitted to different data.
        """
        if not isinstance(restricted, Results) or kind_of(restricted) != kind_of(self):
            raise TypeError(f"restricted must be another {type(self).__name__}.")
        return test_nested(self._fitter, self._fit, restricted._fitter, restricted._fit)

    @showing_progress("Testing")
    def test_frailty(self) -> LikelihoodRatioTest:
        """The likelihood-ratio test of theta = 0.

        The reference distribution is an equal mixture of 0 and chi-square(1), so the p-value is
        half the usual one, and is 1 where the estimate is 0. If ``clock="auto"`` could not rule
        out the other clock, this is the test on the one that gives the larger p-value.

        Returns
        -------
        LikelihoodRatioTest
            The tuple (statistic, pvalue, df).
        """
        self._fit_without_frailty()
        return self._weakest_of_clocks(test_frailty(self._fit))

    def _frailty_test_if_valid(self) -> LikelihoodRatioTest | None:
        self._fit_without_frailty()
        test = frailty_test_if_valid(self._fit)
        return test and self._weakest_of_clocks(test)

    def _weakest_of_clocks(self, test: LikelihoodRatioTest) -> LikelihoodRatioTest:
        """The test with the largest p-value, among this and those on the close clocks."""
        key = "tests of frailty on other clocks"
        if key not in self._kept:
            tests = [rival._frailty_test_if_valid() for rival in self._close_rivals]
            self._kept[key] = [tuple(other) for other in tests if other]
        others = [LikelihoodRatioTest(*other) for other in self._kept[key]]
        return max([test, *others], key=lambda candidate: candidate.pvalue)

    def _fit_without_frailty(self) -> None:
        """Fit the model without its frailty, if that is still to do and the rows are there."""
        if self._estimate.null_start is not None and self._fitter.can_read_rows:
            self._estimate = self._estimate.with_null(self._fitter.problem)

    @showing_progress("Summarising")
    def profile_conf_int(self, name: str, alpha: float = 0.05) -> tuple[float, float]:
        """The values of one parameter that a likelihood-ratio test would not reject.

        Unlike the Wald interval it follows a skewed likelihood, and it gives the finite limit of
        a parameter on a boundary. If the likelihood has several peaks, it spans all that are kept.
        That of theta also spans any other clock that ``clock="auto"`` could not rule out.

        Parameters
        ----------
        name : str
            A name in ``params``, or ``"theta"`` for the frailty variance on its own scale.
        alpha : float
            One minus the coverage.

        Returns
        -------
        (lower, upper)
            A limit that the likelihood never reaches is infinite, or 0 for ``"theta"``.
        """
        parameter = "log_theta" if name == "theta" else name
        critical = critical_deviance(self._fit, parameter, alpha)
        lower, upper = profile_limits(self._fit, self._fitter.problem, parameter, critical)
        if parameter == "log_theta":
            with quietly():
                others = [rival.profile_conf_int(parameter, alpha) for rival in self._close_rivals]
            lower, upper = _hull(np.array([(lower, upper), *others]))
        return (float(np.exp(lower)), float(np.exp(upper))) if name == "theta" else (lower, upper)

    @showing_progress("Testing")
    def check(self, alpha: float = STRONG) -> ModelCheck:
        """What in the model the data contradict, each with what to try.

        Score tests ask whether a hazard depends on a time that its clock leaves out, whether a
        baseline is too rigid, whether an effect changes with time, and whether groups differ by
        more than their frailty. The advice also repeats any estimate that is infinite, and any
        covariate that is part of the outcome.

        Parameters
        ----------
        alpha : float
            Advice is given where a p-value, times the number of tests of its kind, is below this.
        """
        check_alpha(alpha)
        self._fit.spec.rows  # noqa: B018 (refuses if the data are gone)
        findings = self._findings(thorough=True) if self.converged else []
        alarming = (
            not self.converged
            or set(self.at_boundary) - self._estimate.vanished - {"log_theta"}
            or self.theta > 1e11
        )
        roles = self._fit.spec.roles
        notes = list(self._notes) if alarming else []
        if roles.outcome:
            notes.append(roles.outcome_warning())
        return ModelCheck(notes + advice(findings, alpha), tabulate(findings))

    # Tables and plots

    def set_labels(
        self, states: LabelMap | None = None, time: str | None = None, terms: LabelMap | None = None
    ) -> Self:
        """Name things once, for summaries, tables and plots. It returns the fit.

        The names of parameters and the columns of predictions do not change. Labels add to those
        set before, and are saved with the fit.

        Parameters
        ----------
        states : dict, optional
            Such as ``{"ill": "dementia"}``.
        time : str, optional
            The label of the time axis, such as ``"age, years"``. If it names one unit, hazards,
            excess risks and the time since entering a state are labelled with that unit too.
        terms : dict, optional
            For variables or terms, as in ``{"rx": "Treatment"}``; for levels, as in
            ``{("sex", 1): "male"}``; and for transitions, as in ``{"h1": "Recurrence"}``.
        """
        check_labels(self._wording, states, terms)
        self._labels = self._labels.updated(states, time, terms)
        return self

    def _presentation(self, labels: LabelMap | None = None, check: bool = True) -> Presentation:
        wording = self._wording
        if labels is not None and check:
            check_labels(wording, None, labels)
        wording.labelled(wording.labels.updated(terms=labels))
        return Presentation(self._fit, wording, self._kept.get("usual"))

    @showing_progress("Summarising")
    def _shown(self, alpha: float, tested: bool = False) -> Shown:
        test = self._frailty_test_if_valid() if tested else None
        fit = self._fit
        key = f"theta {float(alpha)!r}"
        if "log_theta" in fit.names and key not in self._kept:
            # Without a way to the rows, as when a Dask cluster has closed, the interval is Wald's.
            spec = fit.spec if self._fitter.can_read_rows else replace(fit.spec, whole=None)
            interval = theta_interval(replace(fit, spec=spec), lambda: self._fitter.problem, alpha)
            if interval.method != "fixed" and (rivals := self._close_rivals):
                spans = [interval, *(rival._shown(alpha).theta for rival in rivals)]
                limits = np.array([span[:2] for span in spans if span is not None])
                thetas = [rival.theta for rival in rivals]
                lower, upper = _hull(limits)
                interval = interval._replace(lower=lower, upper=upper, on_other_clocks=thetas)
            self._kept[key] = tuple(interval)
        theta = ThetaInterval(*self._kept[key]) if key in self._kept else None
        return Shown(fit, self._wording, alpha, theta, test)

    @property
    def _close_rivals(self) -> list[Self]:
        """The fits on the clocks that the data did not rule out."""
        if "rivals" not in self._cache:
            with quietly():
                fitters = self._fitter.on_close_clocks() if self.converged else []
                fits = [self._refitted(fitter) for fitter in fitters]
            self._cache["rivals"] = [fit for fit in fits if fit.converged]
        return self._cache["rivals"]

    def _refitted(self, fitter: Fitter[Equation]) -> Self:
        """The fit of another fitter to the same rows, with the same kind of errors."""
        covariance = self._covariance
        options: dict[str, object] = {}
        if covariance.kind == "cluster":
            assert covariance.clusters is not None
            options["groups"] = covariance.clusters[self._fit.spec.rows.people.unit_of_row]
        if covariance.kind == "cluster" or self._fit.spec.rows.has_groups:
            options["use_correction"] = covariance.corrected
        model = self.model._of(fitter, self._labels)
        return model.fit(cov_type=cast(Any, covariance.kind), cov_kwds=options, use_t=self.use_t)

    def _counts_by_row(self, k: int) -> RowCounts:
        return self._fitter.counts_by_row(k)

    def _without_effects(self, rows: Floats) -> Fit:
        self._fit.spec.rows  # noqa: B018 (refuses if the data are gone)
        return self._refitted(self._fitter.without_effects(rows))._fit

    def _advice(self) -> list[str]:
        """What the cheap checks of the model found, for the summary."""
        if "advice" not in self._kept:
            fit = self._fit
            checked = self
            if fit.spec.pilot is not None and not fit.clustered:
                checked = self._copy()
                checked.model = self.model._of(self._fitter.pilot, self.model._labels)
            possible = self.converged and checked._fit.spec.sample is not None
            self._kept["advice"] = advice(checked._findings(thorough=False)) if possible else []
        return list(self._kept["advice"])

    def tidy(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Every parameter as one row of a flat frame.

        The columns are ``transition``, ``term``, ``kind`` ("coefficient", "tv", "baseline" or
        "frailty"), ``estimate``, ``se``, ``statistic``, ``pvalue``, ``ci_lower``, ``ci_upper``,
        ``at_boundary`` and ``interval``, which is "Wald" or, for theta, usually "profile".
        ``exponentiate`` puts the rows of ``hazard_ratios`` in place of the coefficients, so an
        effect in ``tv()`` is then shown at stated times. ``se`` stays on the log scale.
        """
        return tidy_table(self._shown(alpha), exponentiate)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """A table for each transition, and notes on all that was left out or changed.

        Print it, or call ``as_html()``, ``as_latex()`` or ``as_csv()``.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the parameters, in the order of ``params``.
        title : str, optional
        alpha : float
            One minus the intervals' coverage.
        """
        return Summary(self._report(yname, xname, title, alpha, float_format=None))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> Summary2:
        """As ``summary``, but its ``tables`` are frames, and ``float_format`` sets the digits."""
        return Summary2(self._report(yname, xname, title, alpha, float_format))

    def _report(
        self,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
        float_format: str | None,
    ) -> Report:
        shown = self._shown(alpha, tested=True)
        notes = self._notes + self._advice()
        report = build_report(shown, notes, yname, xname, title, float_format)
        further = self._further_tables(report.blocks, alpha, float_format)
        return report._replace(blocks=[*report.blocks, *further])

    def _further_tables(
        self, tables: Sequence[ParameterTable], alpha: float, float_format: str | None
    ) -> Sequence[ParameterTable]:
        """What the summary shows after the ``tables`` of the model's own parameters."""
        return []

    def _repr_html_(self) -> str:
        # Theta's interval is left to the summary, since it takes further fits.
        effects = self._presentation().for_table(theta=None, digits=2, alpha=0.05)
        return tabulate_effects(
            {self._wording.title: effects}, None, digits=2, alpha=0.05, pvalues=False
        )._repr_html_()

    # Predictions

    @property
    def _forecaster(self) -> Forecaster:
        kind = SpreadForecaster if "misplaced" in self._kept else Forecaster
        return kind(
            predictions=self.model._predictions,
            fit=self._fit,
            kept=self._kept,
            cache=self._cache,
            resampled=self._resampled,
            labels=self._all_labels,
        )

    @property
    def _uncertainty(self) -> DeltaMethod[Self]:
        return DeltaMethod(self)

    def _predict(
        self, exog: Frame, average: bool, weights: Column | None, wide: bool, **request: object
    ) -> pd.DataFrame:
        return self._forecaster.values(Asked(exog, request, average, weights, wide))

    def _observed(self, by: By) -> Observed:
        """The fit's rows as stays in states, with the fit's labels."""
        seen = self.model._predictions.observed_stays(self._fit.units, by)
        captions = self._wording.captions
        if seen.graph.is_illness_and_death:
            captions = replace(seen.captions, labels=captions.labels)
        return replace(seen, captions=captions)

    def _assessed(self, data: Frame, target: Target, options: Saved) -> Assessment:
        return self._assess(self, data, target, options)

    @giving_every_answer()
    def _assess(
        self, predicting: Predicts, data: Frame, target: Target, options: Saved
    ) -> Assessment:
        """The scores of ``predicting``, which is this fit or results that are built on it."""
        return assess(
            predicting,
            data,
            target,
            options,
            predictions=self.model._predictions,
            captions=self._wording.captions,
            observe=self._observed,
        )

    # Simulation and the bootstrap

    simulate = _resampling_methods.simulate
    _simulate = _resampling_methods.simulate_with
    bootstrap = _resampling_methods.bootstrap
    _moved_to = _resampling_methods.moved_to

    # Copies and saving

    def _at(self, position: Position) -> Self:
        """A copy of the fit with other parameters."""
        moved = self._copy()
        moved._estimate = replace(
            self._estimate, params=position.params, steps=dict(position.steps), draws=None
        )
        moved.params = self._series(self._fitter.as_reported(moved._estimate))
        moved._resampled = position.resampled
        # Which answers are too uncertain to give is judged at the estimates alone.
        moved._kept = {name: value for name, value in self._kept.items() if name != "misplaced"}
        moved._kept["is moved"] = True
        return moved

    def _copy(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    remove_data = _saving_methods.remove_data
    _drop_rows = _saving_methods.drop_rows
    save = _saving_methods.save

    @classmethod
    def load(cls, fname: File, context: Mapping[str, object] | None = None) -> Self:
        """Read a saved fit. This runs no code, but predicting runs the file's formula.

        Parameters
        ----------
        fname : path or binary file
        context : dict, optional
            Functions that the formula calls, by name, where the saved ones cannot be run or
            ``remove_data`` left them out. They are needed only to predict for new data.
        """
        return load_as(cls, fname, context)

    def _supply(self, context: Mapping[str, object]) -> None:
        for transition in self._fit.spec.transitions:
            transition.design.supply(context)

    def __getstate__(self) -> Saved:
        return {
            "model": pack(self.model),
            "estimate": self._estimate.state(),
            "covariance": self._covariance._asdict(),
            "sandwich": vars(self).get("_sandwich"),
            "kept": self._kept,
            "labels": self._labels.given,
            "use_t": self.use_t,
            "notes": self._notes,
            "retvals": self.mle_retvals,
            "settings": self.mle_settings,
        }

    def __setstate__(self, state: Saved) -> None:
        Results.__init__(
            self,
            model=unpack(state["model"]),
            estimate=Estimate.from_state(state["estimate"]),
            covariance=Covariance(**state["covariance"]),
            use_t=state["use_t"],
            notes=state["notes"],
            retvals=state["retvals"],
            settings=state["settings"],
        )
        self._kept = state["kept"]
        self._labels = Labels(**state.get("labels", {}))
        if state["sandwich"] is not None:
            self._sandwich = state["sandwich"]

    __reduce__ = reduce
    __copy__ = __deepcopy__ = duplicate


AnyResults = Results[Any, Any]


def _hull(limits: Floats) -> tuple[float, float]:
    """The smallest interval that holds all these, which are one in each row."""
    return float(limits[:, 0].min()), float(limits[:, 1].max())
