"""The results of the longitudinal bivariate model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import product
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Unpack

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from semicompreg._util._exceptions import check_alpha, check_choice
from semicompreg._util._types import Column, Floats, Frame, Times
from semicompreg.base._comparison import side_by_side
from semicompreg.base._results import Results
from semicompreg.base._storage import saved_as
from semicompreg.inference._checks import Finding
from semicompreg.inference._likelihood_ratio import LikelihoodRatioTest, likelihood_ratio
from semicompreg.inference._refitting import check_likelihood, test_restriction
from semicompreg.models.longitudinal._checks import discrete_findings
from semicompreg.models.longitudinal._design_effects import design_effects_along
from semicompreg.models.longitudinal._effects import odds_ratio_table, trend_table
from semicompreg.models.longitudinal._fitter import DiscreteFitter
from semicompreg.models.longitudinal._options import RULES, Partition
from semicompreg.models.longitudinal._partition import read_partition
from semicompreg.models.longitudinal._wording import LongitudinalWording
from semicompreg.prediction._estimands import Chance
from semicompreg.prediction._request import PathOnly
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._hazard_plots import plot_trends
from semicompreg.reporting._notebook import as_html

if TYPE_CHECKING:
    from semicompreg.models.longitudinal._model import LongitudinalBivariate  # noqa: F401


class Sensitivity(NamedTuple):
    """A table of fits side by side, and the fits by (partition, rule)."""

    table: pd.DataFrame
    fits: dict[tuple[str, str], "LongitudinalBivariateResults"]

    def __repr__(self) -> str:
        return str(self.table.to_string())

    def _repr_html_(self) -> str:
        return as_html("Effects under each partition and rule", self.table, whole=True)


@saved_as("LongitudinalBivariateResults")
class LongitudinalBivariateResults(Results["LongitudinalBivariate", Chance]):
    """A fitted longitudinal bivariate model. Subjects are the unit of ``nobs`` and the sandwich."""

    @property
    def _fitter(self) -> DiscreteFitter:
        return self.model._fitter

    _wording_type = LongitudinalWording

    def _findings(self, thorough: bool) -> list[Finding]:
        if not thorough:
            return []
        return discrete_findings(self._fitter, self._estimate, self._fit.score_units)

    @property
    def person_intervals(self) -> int:
        """How many person-intervals count, with frequency weights."""
        return int(self._fitter.cells.sum())

    @property
    def penalty(self) -> pd.Series:
        """Each part's penalty, as given or as chosen."""
        return pd.Series(self._fitter.smoothing.values[:3], list(self._fit.spec.routes), copy=True)

    @property
    def penalty_table(self) -> pd.DataFrame | None:
        """With ``penalty="aic"``, every fit that was tried, best first."""
        return self._fitter.search[0].copy() if self._fitter.plan.penalties is None else None

    def predict(
        self,
        exog: Frame = None,
        times: Times | None = None,
        which: Chance = "state_probabilities",
        start: float | timedelta = 0,
        state: Literal["healthy", "ill"] | None = None,
        *,
        average: bool = False,
        agg_weights: Column | None = None,
        wide: bool = False,
        **history: Unpack[PathOnly],
    ) -> pd.DataFrame:
        """Absolute risks at points of the partition, from a known state.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The rows to predict for; by default the subjects of the fit.
        times : float or array_like, optional
            Points of the partition; by default all that are after `start`.
        which : {"state_probabilities", "cumulative_incidence", "survival", "event_free_survival"}
        start : float
            The point at which the state is known. 0 stands for the partition's first.
        state : {"healthy", "ill"}, optional
            The state at `start`; healthy by default.
        average : bool
            Give the mean over the rows: a standardised risk.
        agg_weights : str or array_like, optional
            Weights for that mean. The fit's own rows have the fit's weights by default.
        wide : bool
            Give a row for each row of `exog`, in its order, and columns by (quantity, time).
        path : dict, optional
            Covariates that change, as in ``{"smoker": {0: 1, 60: 0}}``: each variable's value from
            each time on. An interval has the values that hold at its start.

        Returns
        -------
        DataFrame
            Indexed by (row, time), or by time for a mean, with a column for each quantity.
        """
        request = {"times": times, "which": which, "start": start, "state": state, **history}
        return self._predict(exog, average, agg_weights, wide, **request)

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient) under any link, with its interval and the ``measure`` that it is."""
        measures = [
            "ratio of odds ratios" if part.name == "local" else part.link.measure
            for part in self._fitter.spec.transitions
            for _ in part.ratio_names
        ]
        return self._fit.ratios(alpha, "ratio").assign(measure=measures)

    def odds_ratios(
        self,
        exog: Frame = None,
        reference: Mapping[str, object] | None = None,
        *,
        part: Literal["p1", "p2", "local"] = "p2",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The odds ratio of each coefficient, or of some combinations of covariates.

        Parameters
        ----------
        exog : dict or data frame, optional
            A dict such as ``{"ill": [0, 1], "sex": [0, 1]}`` gives every combination, and a frame
            gives its rows. Other variables are held equal, and may not interact with these.
        reference : dict, optional
            The values to compare with; by default those of the first combination.
        part : {"p1", "p2", "local"}
            Whose odds the combinations are compared in. For "local", the result is a ratio of odds
            ratios, as it is for the coefficients of that part.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            With the columns ``odds_ratio``, ``ci_lower``, ``ci_upper`` and ``pvalue``.
        """
        check_alpha(alpha)
        check_choice("part", part, self._fitter.spec.routes)
        parts = list(self._fitter.spec.transitions)
        if exog is not None:
            parts = [submodel for submodel in parts if submodel.name == part]
        for submodel in parts:
            if submodel.link_name != "logit":
                raise ValueError(
                    f"{submodel.title} has the {submodel.link_name} link, so its effects are not "
                    "odds ratios. Use ratios() or t_test()."
                )
        if exog is None:
            if reference is not None:
                raise ValueError("reference needs the combinations to compare with it, in exog.")
            return self._fit.ratios(alpha, "odds_ratio")
        return odds_ratio_table(self._fit, parts[0], exog, reference or {}, alpha)

    def baseline_trends(self, exog: Frame = None, alpha: float = 0.05) -> pd.DataFrame:
        """For the healthy in each interval: the chances of illness and death, and their odds ratio.

        Parameters
        ----------
        exog : dict or one-row DataFrame, optional
            Whose; by default the baselines, with every covariate at 0.
        alpha : float
            One minus the coverage of the pointwise intervals.

        Returns
        -------
        DataFrame
            Indexed by (part, interval), with ``start``, ``stop``, ``estimate``, ``ci_lower`` and
            ``ci_upper``. An estimate on a boundary is its limit, with no interval.
        """
        return trend_table(self._fitter, self._fit, exog, alpha)

    def plot_baselines(
        self,
        exog: Frame = None,
        *,
        alpha: float = 0.05,
        label: str | None = None,
        ax: AxesLike = None,
    ) -> Figure:
        """The three ``baseline_trends`` at the intervals' ends, with pointwise bands.

        Without ``exog``, a factor is at its reference level, and a number is at 0 if that lies
        within its range and otherwise at its median. To compare fits, give each a ``label``, and
        pass the first figure's ``axes`` as ``ax``.
        """
        exog, captions = self._presentation().person(exog, [self.model.ill_name])
        table = self.baseline_trends(exog, alpha)
        trends = [table.loc[part] for part in self._fit.spec.routes]
        return plot_trends(trends, captions, label, alpha, ax)

    def test_global_dependence(
        self, method: Literal["lr", "wald"] | None = None
    ) -> LikelihoodRatioTest | ContrastResults:
        """Test that illness at an interval's start has no bearing on death within it.

        Parameters
        ----------
        method : {"lr", "wald"}, optional
            By default the likelihood ratio, which holds up with small and empty cells, unless
            sampling weights, clusters or constraints call for the Wald test. With a penalty it is
            approximate, and has the difference in ``edf`` as its degrees of freedom. Under
            censoring weights it is divided by their design effect.

        Returns
        -------
        LikelihoodRatioTest or ContrastResults
            Both have a ``statistic`` and a ``pvalue``.
        """
        part = self._fitter.spec.transitions[1]
        variables = part.design.term_variables()
        terms = [term for term, used in variables.items() if self.model.ill_name in used]
        names = [part.coefficient_names[j] for term in terms for j in part.design.terms[term]]
        return self._test_zero(names, method)

    def test_local_dependence(
        self, method: Literal["lr", "wald"] | None = None
    ) -> LikelihoodRatioTest | ContrastResults:
        """Test that the odds ratio is 1 for everyone in every interval.

        ``method`` is as in ``test_global_dependence``.
        """
        part = self._fitter.spec.transitions[2]
        if not part.baseline_names:
            raise ValueError("This model holds the odds ratio at 1, so there is nothing to test.")
        return self._test_zero(part.baseline_names + part.coefficient_names, method)

    def _test_zero(
        self, names: list[str], method: str | None
    ) -> LikelihoodRatioTest | ContrastResults:
        """Test that these parameters are all 0."""
        check_choice("method", method, ["lr", "wald", None])
        robust = self._fit.spec.weighted or self._fit.clustered
        if method is None and (robust or self._fit.spec.constraints):
            method = "wald"
        if method == "wald":
            return self.wald_test(self._fit.picking(names))
        # Both fits have the same censoring weights, whose effect is allowed for below.
        spec = replace(self._fit.spec, censoring_weights=False)
        check_likelihood(replace(self._fit, spec=spec, penalised=False))
        if self._fit.spec.constraints:
            raise ValueError("With constraints, use method='wald' or compare_lr_test().")
        problem = self._fitter.problem
        start = problem.coordinates.start()  # at which every coefficient is 0
        start[problem.coordinates.slices[2]] = 0.0
        null = problem.maximize_from(
            start, 200, fixed=self._fit.picking(names) @ self._estimate.metric
        )
        if not null.converged:
            raise ValueError("The fit without this dependence did not converge.")
        llf = null.at.value * problem.scale + problem.penalty_at(null.x)
        null_shrinkage = problem.shrinkage(null)
        df = len(set(names) - set(self._fit.undetermined)) + (
            null_shrinkage - self._estimate.shrinkage
        )
        if self._fit.clustered or not self._fit.spec.censoring_weights:
            return test_restriction(self._fit, self.llf - llf, df, names)
        return likelihood_ratio(self.llf - llf, df, False, self._censoring_effects(names))

    def _censoring_effects(self, names: list[str]) -> Floats:
        """The design effects of the censoring weights on these parameters."""
        fitter, estimate = self._fitter, self._estimate
        working = fitter.working(estimate.params)
        directions = np.nan_to_num(estimate.covariance) @ self._fit.picking(names).T
        return design_effects_along(
            fitter.coordinates.pull_back(working).T @ directions,
            fitter.sample,
            fitter.linear,
            fitter.coordinates,
            working,
        )

    def sensitivity(
        self,
        partitions: Mapping[str, Partition] | Sequence[Partition] | None = None,
        rules: Sequence[str] = RULES,
        alpha: float = 0.05,
        **fit_options: Any,
    ) -> Sensitivity:
        """Refit under each partition and rule, and set the effects side by side.

        Parameters
        ----------
        partitions : list or dict of partitions, optional
            By default this fit's. The keys of a dict head the columns.
        rules : list of str
        alpha : float
            One minus the intervals' coverage.
        **fit_options
            For ``fit``. The refits have this fit's ``cov_type`` by default.

        Returns
        -------
        Sensitivity
            The tuple (table, fits). It has no AIC, since the fits are of different data.
        """
        model = self.model
        if self._fit.spec.constraints:
            raise ValueError(
                "Refits change the parameters, so they need a fit without constraints."
            )
        if model._arguments is None:
            raise ValueError(
                "Refits need the original data, which a saved fit does not keep whole."
            )
        if "cluster" in fit_options:
            fit_options = {"cov_type": "cluster", **fit_options}
        if self.cov_type == "cluster" and "cov_type" not in fit_options:
            raise ValueError(
                "Give cluster= again, or cov_type and cov_kwds, as the refits may use other rows."
            )
        by_default = self.use_t == (self._covariance.few is not None)
        use_t = None if by_default else self.use_t
        fit_options = {"cov_type": self.cov_type, "use_t": use_t, **fit_options}
        if not isinstance(partitions, Mapping):
            given = [model.partition] if partitions is None else partitions
            listed = [read_partition(partition) for partition in given]
            names = [f"{len(edges) - 1} intervals" for edges in listed]
            if len(set(names)) < len(names):
                names = [f"partition {j + 1}" for j in range(len(names))]
            partitions = dict(zip(names, listed, strict=True))
        fits, totals = {}, {}
        if isinstance(rules, str):
            rules = [rules]
        for name, rule in product(partitions, rules):
            arguments = {**model._arguments, "partition": partitions[name], "rule": rule}
            fit = type(model)(**arguments).fit(**fit_options)
            fits[name, rule] = fit
            fit._labels = self._wording.labels
            totals[name, rule] = {
                ("fit", "subjects"): (f"{fit.nobs:,}", "", ""),
                ("fit", "person-intervals"): (f"{fit.person_intervals:,}", "", ""),
                ("fit", "converged"): ("yes" if fit.converged else "NO", "", ""),
            }
        return Sensitivity(side_by_side(fits, totals, alpha), fits)
