"""statsmodels' interface to a likelihood, for every model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._util._exceptions import check_choice, check_whole, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._progress import showing_progress
from semicompreg._util._threads import limited_to
from semicompreg._util._types import (
    ArrayLike,
    Column,
    Floats,
    FrailtyAt,
    FrailtyName,
    Frame,
    Params,
    Saved,
    Seed,
)
from semicompreg.base._posterior_results import PosteriorResults
from semicompreg.base._regularized_results import RegularizedResults
from semicompreg.base._storage import duplicate, reduce
from semicompreg.bayes._fit import fit_draws, fit_mode
from semicompreg.bayes._priors import PriorMap
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._hazard_predictions import HazardPredictions
from semicompreg.continuous._hazard_simulator import HazardSimulator
from semicompreg.data.partitions._store import SHOW_PROGRESS
from semicompreg.data.samples._sample import Sample
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitter._predictions import AnyPredictions
from semicompreg.fitter._simulator import Simulator
from semicompreg.fitting._failure import describe_early_stop
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._lone_clusters import report_lone_clusters, with_lone_strata
from semicompreg.fitting._search import SearchResult
from semicompreg.fitting._user_constraints import UserConstraints
from semicompreg.hazards._base import Baseline, Baselines
from semicompreg.hazards._cox import StepsKey
from semicompreg.inference._wald import Hypotheses, read_hypothesis
from semicompreg.inference._wald_tests import equal_effects
from semicompreg.likelihood._equation import Equation
from semicompreg.optimize._external import METHODS, refuse_restrictions
from semicompreg.regularization._fit import Criterion, PathOptions, fit_path
from semicompreg.regularization._groups import PenaltyName
from semicompreg.reporting._labels import LabelMap, Labels
from semicompreg.summaries._presentation import check_labels

if TYPE_CHECKING:
    from semicompreg.base._results import Results

R = TypeVar("R", bound="Results[Any, Any]")
#: The names of the optimisers that a model has besides statsmodels'.
ModelOptimizer = TypeVar("ModelOptimizer", bound=str)
Optimizer = Literal[
    "newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize"
]
CovType = Literal["nonrobust", "HC0", "cluster"]


class Model(GenericLikelihoodModel, ABC, Generic[R, ModelOptimizer]):
    """A model's constructor reads the data into a ``Fitter``, and hands that to this one."""

    results_class: type[R]
    _predictions_type: type[AnyPredictions]
    _simulator_type: type[Simulator[Any]]
    frailty: FrailtyName | None = None
    formula: str | None
    engine: str
    endog: Floats | None
    exog: Floats | None
    _labels = Labels()

    def __init__(self, fitter: Fitter[Equation]) -> None:
        self._fitter = fitter
        spec = fitter.spec
        self.formula = spec.source.formula
        self.engine = spec.source.engine
        self.nobs = spec.nobs
        vars(self).update({k: v for k, v in fitter.attributes.items() if not k.startswith("_")})
        super().__init__(*_arrays(spec.sample), hasconst=False)
        self.data.xnames = list(spec.coordinates.names)
        self.data.ynames = spec.source.response
        if spec.sample is None:
            self.endog = self.data.endog = self.data.orig_endog = None

    @classmethod
    @abstractmethod
    def from_formula(cls, *args: Any, **options: Any) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            The response, and after ``~`` the covariates: ``a + b`` for every transition, or
            ``a + b | a | 1`` to give each its own.
        data : pandas, polars or Arrow data frame
            It is not changed. Of a polars LazyFrame or a DuckDB relation, only the columns that
            are named are read. The illness-death and multi-state models also take a Dask frame.
        subset : array_like, optional
            A boolean mask, or index labels.
        eval_env : int or dict, optional
            Where to find functions and variables that are not columns: so many frames above the
            caller's, or in this dict.
        **options
            The keywords of the class. An option that means a column takes its name or an array.
        """

    @property
    def _predictions(self) -> AnyPredictions:
        return self._predictions_type(self._fitter)

    @cached_property
    def _simulator(self) -> Simulator[Any]:
        return self._simulator_type(self._fitter)

    def initialize(self) -> None:
        """Count the parameters. statsmodels calls this."""
        self.df_model = self._fitter.spec.n_coefficients
        self.k_params = len(self._fitter.spec.coordinates.names)
        self.k_extra = self.k_params - self.df_model
        self.df_resid = self.nobs - self.k_params

    @property
    def nparams(self) -> int:
        return self.k_params

    @nparams.setter
    def nparams(self, columns: int) -> None:
        """statsmodels sets this to the width of exog, which is not the count here."""

    @property
    def row_labels(self) -> pd.Index:
        """The index labels of the rows used."""
        return self._fitter.spec.rows.people.index

    def set_labels(
        self, states: LabelMap | None = None, time: str | None = None, terms: LabelMap | None = None
    ) -> Self:
        """Name things for all of this model's fits, as their ``set_labels`` does for one."""
        check_labels(self.results_class._wording_type(self._fitter), states, terms)
        self._labels = self._labels.updated(states, time, terms)
        return self

    def loglike(self, params: Params) -> float:
        """The log-likelihood, with ``params`` in the order of ``exog_names`` or labelled."""
        return float(self._fitter.total(params).value)

    def score(self, params: Params) -> Floats:
        """The exact gradient of the log-likelihood."""
        return self._fitter.total(params).gradient

    def hessian(self, params: Params) -> Floats:
        """The exact Hessian of the log-likelihood."""
        return self._fitter.total(params).hessian

    def information(self, params: Params) -> Floats:
        """The observed information: minus the Hessian."""
        return -self.hessian(params)

    def loglikeobs(self, params: Params) -> Floats:
        """The weighted log-likelihood of each row in ``row_labels``, or of each group in order."""
        return self._fitter.by_unit(params)[0]

    def nloglikeobs(self, params: Params) -> Floats:
        """Minus ``loglikeobs``."""
        return -self.loglikeobs(params)

    def score_obs(self, params: Params) -> Floats:
        """The exact gradient of ``loglikeobs``, as rows x parameters."""
        return self._fitter.by_unit(params)[1]

    def predict(self, params: Params, exog: Frame = None, **request: Any) -> pd.DataFrame:
        """Predictions at any parameters. The keywords are those of the results' ``predict``."""
        average = request.pop("average", False)
        weights = request.pop("agg_weights", None)
        asked = self._predictions.read(request).labelled(self._labels.states)
        job = self._predictions.job(self._fitter.working(params), exog, asked, {})
        return job.values(average, weights)

    @blockwise()
    def fit(
        self,
        start_params: Params | None = None,
        method: Optimizer | ModelOptimizer = "newton",
        maxiter: int = 200,
        full_output: bool = True,
        disp: bool = False,
        callback: Callable[[Floats], None] | None = None,
        retall: bool = False,
        *,
        skip_hessian: bool = False,
        cluster: Column | None = None,
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, object] | None = None,
        use_t: bool | None = None,
        tol: float | None = None,
        warn_convergence: bool = True,
        progress: bool | None = None,
        n_jobs: int | None = None,
        **options: object,
    ) -> R:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like or Series, optional
            Where to start. The automatic values are meant to need no help.
        method : str
            "newton", or another of statsmodels' methods, such as "bfgs" or "nm". Newton's method
            then finishes from where that stops, to confirm the maximum and find boundaries. Any
            method of the model's own is described with its class.
        maxiter : int
            The limit on the steps of each search.
        full_output, skip_hessian : bool
            As in statsmodels. ``mle_retvals`` and the Hessian come with the fit either way.
        disp : bool
            Print a line on how the fit ended.
        callback : callable, optional
            Called with the parameters after each step.
        retall : bool
            Keep the parameters after each step in ``mle_retvals["allvecs"]``.
        cluster : str or array_like, optional
            The labels of subjects who are not independent, as a column's name or its values. It
            gives cluster-robust errors, and means ``cov_type="cluster"`` with these ``groups``
            in `cov_kwds`.
        cov_type : {"nonrobust", "HC0", "cluster"}, optional
            Standard errors from the Hessian (the default), the sandwich (the default with sampling
            weights), or the sandwich summed over clusters.
        cov_kwds : dict, optional
            For "cluster", ``groups``: a column name or an array. ``use_correction=False`` leaves
            out the small-sample correction. With G of 50 clusters or more, that is statsmodels'
            factor G / (G - 1) * (n - 1) / (n - k), and with fewer it is a jackknife. For a frailty
            shared by under 50 groups it is the factor G / (G - 2).
        use_t : bool, optional
            Use Student's t for tests and intervals. By default it is used with the correction for
            under 50 clusters or groups.
        tol : float, optional
            Stop when a Newton step would gain less log-likelihood than this.
        warn_convergence : bool
            Whether a fit that does not converge warns.
        progress : bool, optional
            Whether to count the steps, and the partitions of a Dask frame, on a progress bar; by
            default, after two seconds on a terminal or in a notebook.
            Ctrl-C stops a fit, and leaves the model usable.
        n_jobs : int, optional
            The most threads to use. By default large data take every core, except inside a
            parallel loop of joblib. The result is the same for any number.
        **options
            Passed to the statsmodels optimiser that ``method`` names. ``bounds`` are refused.
        """
        fitter = self._fitter
        coordinates = fitter.spec.coordinates
        check_choice("method", method, [*fitter.optimizers, *METHODS])
        if method in fitter.optimizers and options:
            raise TypeError(f"fit() got unexpected keyword arguments {sorted(options)}.")
        refuse_restrictions(options)
        check_whole("maxiter", maxiter, 0)
        if tol is not None and not 0 < tol < np.inf:
            raise ValueError(f"tol must be above 0; got {tol!r}.")
        if cluster is not None:
            cov_kwds = _clustered_by(cluster, cov_type, cov_kwds)
            cov_type = "cluster"
        estimate = fitter.closed_form()
        if not (estimate or fitter.spec.constraints or fitter.holds_rows):
            raise fitter.spec.without_rows()
        fitter.check_determined()
        estimator = fitter.estimator(cov_type or fitter.default_cov_type, cov_kwds)
        steps: list[Floats] = []

        def report(working: Floats) -> None:
            if retall:
                steps.append(coordinates.to_user(working).value)
            if callback is not None:
                callback(coordinates.to_user(working).value)

        def search(first: Floats | None, earlier: SearchResult | None) -> SearchResult:
            searching = fitter.search_type(fitter.problem, maxiter, tol, report, earlier)
            return searching.run(first, method, options)

        retvals: Saved = {"iterations": 0, "fcalls": 0}
        doubts: list[str] = []
        with _running(n_jobs, progress):
            start = fitter.start(start_params)
            if estimate is None:
                maximum, doubts = fitter.maximize(search, start)
                if maxiter and not maximum.iterations:  # choosing the penalties got there first
                    report(maximum.best.x)
                estimate = fitter.estimate_from(fitter.problem, maximum)
                retvals = {"iterations": maximum.iterations, "fcalls": maximum.evaluations}
                if maximum.external is not None:
                    retvals[method] = maximum.external
        retvals["converged"] = estimate.converged
        if retall:
            retvals["allvecs"] = steps
        if disp:
            ending = "Converged" if estimate.converged else "Did not converge"
            print(
                f"{ending} after {retvals['iterations']} steps; log-likelihood {estimate.llf:.6f}"
            )
        if estimate.converged:
            notes = fitter.report_boundaries(estimate)
        else:
            reason = describe_early_stop(coordinates, maximum, maxiter)
            reason = reason or " ".join([fitter.explain_failure(maximum), *fitter.offer_priors()])
            notes = [f"The fit did not converge, so do not report its numbers. {reason}"]
            if warn_convergence:
                warn(notes[0], ConvergenceWarning)
        if doubts and estimate.converged:
            warn(doubts[0], ConvergenceWarning)
        # Only leaving out each cluster takes long, so a bar that was asked for is not repeated.
        with _running(n_jobs, None if progress else progress):
            covariance = estimator(estimate.covariance, estimate.params)
        covariance = with_lone_strata(fitter.spec, covariance.widened(estimate.prior_spread))
        if estimate.converged:
            notes += report_lone_clusters(fitter.spec, estimate, covariance)
        use_t = covariance.few is not None if use_t is None else use_t
        settings = {"optimizer": method, "maxiter": int(maxiter), "tol": tol}
        return self.results_class(
            self,
            estimate,
            covariance,
            use_t=bool(use_t),
            notes=notes + doubts,
            retvals=retvals,
            settings=settings,
        )

    def fit_constrained(
        self,
        constraints: Hypotheses | None = None,
        start_params: Params | None = None,
        *,
        shared: Mapping[str, Sequence[object] | None] | Sequence[str] | None = None,
        **fit_options: Any,
    ) -> R:
        """Maximise the likelihood under linear constraints, such as equal or fixed coefficients.

        To test them, call ``compare_lr_test`` on the fit without them.

        Parameters
        ----------
        constraints : str, list of str, or (matrix, values), optional
            As in ``t_test``: ``"h2.sex = h3.sex"``, or ``"h1.age = 0, h3.log_ratio = 0"``.
        start_params : array_like or Series, optional
        shared : dict, str or list of str, optional
            From a term to the transitions in which all its coefficients are equal, as in
            ``{"sex": ["h2", "h3"]}``. None stands for all that have the term, and so does a term
            that is given without a dict.
        **fit_options
            For ``fit``.

        Returns
        -------
        results
            ``params`` has every parameter, and one that is fixed has a standard error of 0. Its
            ``model`` keeps the constraints, and so do its profiles and its bootstrap.
        """
        fitter = self._fitter
        parts = []
        if constraints is not None:
            parts.append(read_hypothesis(constraints, fitter.spec.coordinates.names))
        if isinstance(shared, str):
            shared = [shared]
        if not isinstance(shared, Mapping):
            shared = dict.fromkeys(shared or [])
        for term, keys in shared.items():
            names = None if keys is None else list(map(fitter.transition_named, keys))
            parts.append(equal_effects(fitter.spec, term, names))
        if not parts:
            raise TypeError("Give constraints, such as 'h2.sex = h3.sex', or shared=.")
        if fit_options.get("method", "newton") != "newton":
            raise ValueError("A fit with constraints needs method='newton'.")
        combined = UserConstraints(
            np.vstack([part.rows for part in parts]),
            np.concatenate([part.values for part in parts]),
        )
        constrained = self._of(fitter.constrained(combined), self._labels)
        return constrained.fit(start_params, **fit_options)

    @blockwise()
    def fit_regularized(
        self,
        alpha: ArrayLike | None = None,
        L1_wt: float = 1.0,
        *,
        penalty: PenaltyName = "elastic_net",
        fusion: ArrayLike = 0.0,
        fuse: Sequence[object] | None = None,
        exempt: str | Sequence[str] = (),
        criterion: Criterion = "bic",
        n_alphas: int = 50,
        folds: int = 5,
        cluster: Column | None = None,
        groups: Column | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> RegularizedResults:
        """Choose among many covariates with the lasso, the elastic net or SCAD.

        Parameters
        ----------
        alpha : float or list of float, optional
            The penalty, or the penalties to choose from. By default a path runs down from the
            least that leaves out every term. It ends early once a transition has as many effects
            as events.
        L1_wt : float
            The share of the penalty that selects: 1 for the lasso, and 0 for a ridge.
        penalty : {"elastic_net", "scad"}
            SCAD levels off, and so does not shrink large effects.
        fusion : float or list of float
            The penalty on the difference between a term's effects in two transitions, as a
            multiple of `alpha`. With a list, the criterion chooses.
        fuse : list of transitions, optional
            Those to fuse; by default all.
        exempt : str or list of str
            What is not penalised: terms (``"age"``), transitions (``"h3"``) or both (``"h1.age"``).
        criterion : {"bic", "aic", "cv", "cv_1se"}
            "cv" is the cross-validated likelihood, and "cv_1se" takes the smallest model that is
            within one standard error of its best.
        n_alphas : int
            The length of the default path.
        folds, cluster, rng
            For cross-validation: the number of folds, a column of labels whose subjects stay
            together, and the seed. A subject's rows, and a group with a frailty, always do.
        groups : str or array_like, optional
            Another name for `cluster`.
        n_jobs, progress
            For the folds, as in ``bootstrap``.

        Notes
        -----
        It minimises -llf / nobs + alpha * P. Write b for a term's k coefficients in one transition,
        after its columns are standardised and made uncorrelated over all the subjects. P sums::

            L1_wt * sqrt(k) * |b| + (1 - L1_wt) * |b|^2 / 2

        over the terms and transitions, and ``fusion * sqrt(k) * |b - b'|`` over the pairs.
        So a factor enters or leaves whole. The baselines and theta are not penalised.

        References
        ----------
        Reeder, Lu and Haneuse (2023), on penalised estimation of illness-death models.
        """
        if cluster is not None and groups is not None:
            raise ValueError("cluster= and groups= mean the same here. Give only one of them.")
        plan = PathOptions(
            alpha=alpha,
            L1_wt=L1_wt,
            penalty=penalty,
            fusion=fusion,
            fuse=fuse,
            exempt=exempt,
            criterion=criterion,
            n_alphas=n_alphas,
            folds=folds,
            groups=groups if cluster is None else cluster,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )

        def fit_usually(fitter: Fitter[Equation]) -> tuple[Fit, list[str]]:
            results = self._of(fitter).fit(cov_type="nonrobust")
            return results._fit, results._notes

        fitter, selection = fit_path(self._fitter, plan, fit_usually)
        return RegularizedResults._of(self._of(fitter, self._labels), selection)

    @blockwise()
    @showing_progress("Fitting")
    def fit_map(self, prior: PriorMap | None = None, *, maxiter: int = 200) -> PosteriorResults:
        """The mode of the posterior under weak priors, which is finite where ``fit``'s is not.

        Parameters
        ----------
        prior : dict, optional
            For any name in ``exog_names``: (mean, standard deviation) of a normal prior, a frozen
            distribution of SciPy, or None for a flat prior. It is in the units of the parameter.
        maxiter : int

        Notes
        -----
        The default priors are normal, and do not depend on units or origins. An effect has a
        standard deviation of 1 for one standard deviation of its covariate, given the others. A
        baseline is centred on the crude rate, within a factor of about 130. Theta is centred on
        0.5, within a factor of about 20. The mode is that of log theta.
        """
        return PosteriorResults._of(self, fit_mode(self._fitter, prior, maxiter))

    @blockwise()
    def fit_mcmc(
        self,
        prior: PriorMap | None = None,
        *,
        rng: Seed = None,
        draws: int = 1000,
        tune: int = 300,
        chains: int = 4,
        target_accept: float = 0.9,
        n_jobs: int | None = -1,
        progress: bool | None = None,
    ) -> PosteriorResults:
        """Draws from the posterior, with the frailties integrated out.

        It needs the extra ``bayes``. It warns if R-hat is above 1.01, an effective size is below
        100 for each chain, or any draw diverged.

        Parameters
        ----------
        prior : dict, optional
            As in ``fit_map``.
        rng : int or numpy.random.Generator, optional
            The seed. The draws do not depend on `n_jobs`.
        draws, tune, chains : int
            Each chain keeps `draws` draws, after `tune` in which the sampler adapts.
        target_accept : float
            Nearer to 1, the sampler takes shorter steps, and diverges less often.
        n_jobs : int, optional
            The number of processes, as in joblib; by default one for each core.
        progress : bool, optional
            Whether to count the chains on a progress bar; by default, as in ``fit``.
        """
        posterior = fit_draws(
            self._fitter,
            prior,
            rng=rng,
            draws=draws,
            tune=tune,
            chains=chains,
            target_accept=target_accept,
            n_jobs=n_jobs,
            progress=progress,
        )
        return PosteriorResults._of(self, posterior)

    @classmethod
    def _of(cls, fitter: Fitter[Equation], labels: Labels | None = None) -> Self:
        """A model around a fitter that has already read its data."""
        model = object.__new__(cls)
        Model.__init__(model, fitter)
        model._labels = labels or Labels()
        return model

    @classmethod
    def _options_to_predict(cls, event: Hashable, start: object) -> Saved:
        """The keywords that it must be built with, to predict this event from this start."""
        return {}

    @classmethod
    @abstractmethod
    def _load(cls, state: Saved) -> Fitter[Equation]:
        """The fitter whose ``state()`` this is."""

    def _without_data(self, kept: Collection[StepsKey], hidden: Collection[StepsKey]) -> Self:
        """The same model without its rows.

        ``kept`` are the Cox baselines whose steps stay, and ``hidden`` those that are withheld.
        """
        state = self._fitter.state_without_rows()
        bare = self._load(state)
        # These still have the formula's functions.
        bare.spec = replace(bare.spec, transitions=self._fitter.spec.transitions)
        bare.fingerprint = state["fingerprint"]
        bare.coarsen(kept, hidden)
        return self._of(bare, self._labels)

    def __getstate__(self) -> Saved:
        return self._fitter.state() | {"labels": self._labels.given}

    def __setstate__(self, state: Saved) -> None:
        fitter = self._load(state)
        fitter.fingerprint = state["fingerprint"]
        if state["roles"] is None:
            fitter.note_roles(None)
        Model.__init__(self, fitter)
        self._labels = Labels(**state.get("labels", {}))

    __reduce__ = reduce
    __copy__ = __deepcopy__ = duplicate


class HazardModel(Model[R, ModelOptimizer]):
    """A model in continuous time."""

    frailty_at: FrailtyAt
    _fitter: HazardFitter
    _predictions_type = HazardPredictions
    _simulator_type = HazardSimulator

    @property
    def baselines(self) -> dict[str, Baseline | str]:
        """Each transition's baseline with its knots spelt out, or whose it is proportional to."""
        return {
            t.name: t.source[1] if t.source else t.baseline for t in self._fitter.spec.transitions
        }

    def _with_baselines(self, baselines: Baselines) -> Self:
        return self._of(self._fitter.with_baselines(baselines), self._labels)


AnyModel = Model[Any, Any]


def check_model_class(model_class: object) -> None:
    if not (isinstance(model_class, type) and issubclass(model_class, Model)):
        raise TypeError(
            "model_class must be the class of one of the package's models, and not a model that "
            f"was built or fitted; got {model_class!r}."
        )


def _clustered_by(
    cluster: Column, cov_type: str | None, cov_kwds: Mapping[str, object] | None
) -> Saved:
    """The ``cov_kwds`` that ``cluster=`` stands for. It refuses options that contradict it."""
    if cov_type is not None and str(cov_type).lower() != "cluster":
        raise ValueError(
            f"cluster= gives cluster-robust errors, so it does not go with cov_type={cov_type!r}. "
            "Leave out one of them."
        )
    options = dict(cov_kwds or {})
    if options.get("groups") is not None:
        raise ValueError(
            "cluster= and cov_kwds={'groups': ...} mean the same. Give only one of them."
        )
    return options | {"groups": cluster}


@contextmanager
def _running(n_jobs: int | None, progress: bool | None) -> Iterator[None]:
    """Limit the threads, and show or hide the progress."""
    token = SHOW_PROGRESS.set(progress)
    try:
        with limited_to(n_jobs), showing_progress("Fitting", progress):
            yield
    finally:
        SHOW_PROGRESS.reset(token)


def _arrays(sample: Sample | None) -> tuple[Floats, Floats | None]:
    """statsmodels' endog and exog: the response, and each distinct design side by side."""
    if sample is None:
        return np.zeros(1), None
    matrices = list({id(m): m for m in sample.matrices}.values())
    exog = matrices[0] if len(matrices) == 1 else np.hstack(matrices)
    return sample.histories.as_array(), exog if exog.size else None
