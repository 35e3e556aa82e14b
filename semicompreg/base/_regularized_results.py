"""The results of a regularised fit."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import BoundaryWarning, check_alpha, warn
from semicompreg._util._types import Column, Frame, Saved, Times
from semicompreg.assessment._assessment import Assessment
from semicompreg.assessment._censoring import Censoring
from semicompreg.assessment._outcomes import Start
from semicompreg.base._derived_results import DerivedResults
from semicompreg.base._storage import pack, saved_as, unpack
from semicompreg.fitting._covariance import Covariance
from semicompreg.fitting._estimate import Estimate
from semicompreg.likelihood._blocks import THETA
from semicompreg.nonparametric._from_formula import RowOptions
from semicompreg.nonparametric._observed import By
from semicompreg.prediction._request import USUAL_QUANTITY, Conditions, Moment
from semicompreg.regularization._fit import Selection
from semicompreg.regularization._groups import PenalisedTerm
from semicompreg.regularization._report import selection_report
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._path_plot import plot_path
from semicompreg.reporting._tables import Summary
from semicompreg.summaries._ratios import log_ratios, ratios_of_kind
from semicompreg.summaries._report import Shown, tidy_table

if TYPE_CHECKING:
    from semicompreg.base._model import AnyModel
    from semicompreg.base._results import AnyResults

#: The members of a usual fit that do not hold once the data have chosen the terms.
_INVALID_AFTER_SELECTION = (
    "bse",
    "tvalues",
    "pvalues",
    "conf_int",
    "cov_params",
    "get_prediction",
    "effects_table",
    "t_test",
    "wald_test",
    "wald_test_terms",
    "compare_scenarios",
    "bootstrap",
    "plot_forest",
    "estimate",
    "draw",
)


@saved_as("RegularizedResults")
class RegularizedResults(DerivedResults):
    """What ``fit_regularized`` gives: the chosen fit, and the path that it was chosen from.

    It has no standard errors or p-values, since the usual ones do not hold after selection.

    Attributes
    ----------
    params : Series
        In the units of the data. Those of a term that was left out are exactly 0.
    alpha, fusion : float
        The chosen penalty.
    theta, llf, edf : float
        The frailty variance, the log-likelihood and the effective number of parameters.
    path : DataFrame
        A row for each penalty, with the number of penalised ``terms`` that are in, and the
        criteria. ``cv`` is minus twice the held-out log-likelihood, and ``cv_se`` is the standard
        error of its difference from the least.
    path_params : DataFrame
        The parameters at each of those rows.
    """

    _called = "A regularised fit"
    _instead = "For that, fit() the chosen terms, and to other data if it has errors or tests."
    _reasons = dict.fromkeys(
        _INVALID_AFTER_SELECTION,
        "since the usual errors and tests do not hold once the data have chosen the terms. To test "
        "them, fit them to other data.",
    )

    def __init__(
        self,
        fit: "AnyResults",
        path: pd.DataFrame,
        path_params: pd.DataFrame,
        chosen: int,
        groups: Sequence[tuple[Any, ...]],
        settings: Saved,
        notes: Sequence[str],
    ) -> None:
        self._usual_fits = [fit]
        self.path = path
        self.path_params = path_params
        self._chosen = chosen
        self._groups = [PenalisedTerm(*fields) for fields in groups]
        self._settings = settings
        self._notes = list(notes)
        self.nobs, self.converged = fit.nobs, fit.converged
        self.params: pd.Series = fit.params
        self.theta: float = fit.theta
        self.alpha = float(path["alpha"][chosen])
        self.fusion = float(path["fusion"][chosen])
        self.llf = float(path["llf"][chosen])
        self.edf = float(path["df"][chosen])

    @classmethod
    def _of(cls, model: "AnyModel", selection: Selection) -> Self:
        path, params, chosen, groups, settings, notes = selection
        fitter = model._fitter
        values = params.iloc[chosen].to_numpy()
        working = fitter.working(values)
        zeros = np.zeros((len(values), len(values)))
        vanished = "log_theta" in params and working[THETA] < 1e-9
        estimate = Estimate(
            params=values,
            llf=float(path.llf[chosen]),
            null_llf=None,
            converged=bool(path.converged[chosen]),
            covariance=zeros,
            metric=fitter.spec.coordinates.to_user(working).jacobian.T,
            loose=zeros[:, :0],
            limits={"log_theta": -np.inf} if vanished else {},
            binding=[],
            steps=dict(fitter.steps(working)),
        )
        covariance = Covariance(zeros, "nonrobust")
        fit = model.results_class(
            model, estimate, covariance, use_t=False, notes=[], retvals={}, settings={}
        )
        if stopped := fitter.spec.coordinates.run_off(working):
            notes = [
                *notes,
                f"At this penalty, these run to infinity: {', '.join(stopped)}. The fit stopped "
                "them at the values shown, which are no estimates, and its other results describe "
                "a limit of the model. Try a simpler frailty.",
            ]
            warn(notes[-1], BoundaryWarning)
        return cls(fit, path, params, chosen, groups, settings, notes)

    def at(self, alpha: float, fusion: float | None = None) -> Self:
        """The fit at the nearest penalty on the path. ``fusion`` is by default the chosen one."""
        path = self.path[self.path.fusion == (self.fusion if fusion is None else fusion)]
        if path.empty:
            raise ValueError(f"fusion must be one of {self.path.fusion.unique().tolist()}.")
        if self._point._fit.spec.has_jumps:
            self._point._fit.spec.rows  # noqa: B018 (the jumps are found from them)
        selection = Selection(
            path=self.path,
            params=self.path_params,
            chosen=int((path.alpha - alpha).abs().idxmin()),
            groups=self._groups,
            settings=self._settings | {"by_user": True},
        )
        results = self._of(self.model, selection)
        results._point._labels = self._point._labels
        return results

    @property
    def selected(self) -> pd.DataFrame:
        """For each penalised term and transition, whether the term is in the fit."""
        kept = {
            (group.term, group.transition): self.params.iloc[group.places].any()
            for group in self._groups
        }
        terms = list(dict.fromkeys(term for term, _ in kept))
        names = list(dict.fromkeys(transition for _, transition in kept))
        cells = [[bool(kept.get((term, name))) for name in names] for term in terms]
        return pd.DataFrame(cells, pd.Index(terms, name="term"), names)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.Series:
        """The hazard ratios of the terms that are in. The penalty draws them towards 1.

        ``alpha`` is a usual fit's level for intervals, and not the penalty. There are none here.
        """
        check_alpha(alpha)
        if not hasattr(self._point, "hazard_ratios"):
            raise ValueError("This model has no hazard ratios. Use params.")
        return self._ratios(of_times=False).rename("hazard_ratio")

    def time_ratios(self, alpha: float = 0.05) -> pd.Series:
        """Like ``hazard_ratios``, for the transitions with accelerated failure times."""
        check_alpha(alpha)
        return self._ratios(of_times=True).rename("time_ratio")

    def _ratios(self, of_times: bool) -> pd.Series:
        logarithms = log_ratios(self._point._fit, ratios_of_kind(self._point._fit, of_times))
        return np.exp(logarithms[logarithms != 0])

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
        """As the ``predict`` of the model's usual results."""
        return self._point.predict(
            exog,
            times,
            which=which,
            start=start,
            state=state,
            average=average,
            agg_weights=agg_weights,
            wide=wide,
            **history,
        )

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
        """As the ``assess`` of the model's usual results."""
        return self._point.assess(
            data,
            times=times,
            event=event,
            start=start,
            state=state,
            ever=ever,
            by=by,
            censoring=censoring,
            **options,
        )

    def tidy(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Every parameter as one row of a flat frame, as in a usual fit, but without errors."""
        table = tidy_table(Shown(self._point._fit, self._point._wording, alpha, None), exponentiate)
        return table[["transition", "term", "kind", "estimate"]]

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The terms that are in, by transition, and how the penalty was chosen.

        The arguments are a usual fit's. There are no intervals for ``alpha`` to act on.
        """
        check_alpha(alpha)
        report = selection_report(
            self._point._presentation(),
            self._groups,
            self.path.iloc[self._chosen],
            tried=len(self.path),
            settings=self._settings,
            notes=self._notes,
            yname=yname,
            xname=xname,
            title=title,
        )
        return Summary(report)

    def plot_path(self, *, ax: AxesLike = None) -> Figure:
        """Each transition's standardised coefficients against the penalty, and the criterion.

        A term with several columns shows the length of their vector. ``ax`` has an Axes for each
        transition that has a penalised term, and one more.
        """
        path = self.path[(self.path.fusion == self.fusion) & (self.path.alpha > 0)]
        shown = self._point._presentation()
        if len(path) < 2:
            raise ValueError("A plot needs a path. Leave out alpha=, or give several values.")
        params = self.path_params.loc[path.index].to_numpy()
        captions = {linear.transition: linear.caption for linear in shown.linears}
        curves = {}
        for group in self._groups:
            values = params[:, group.places] @ group.scale
            size = values[:, 0] if len(group.places) == 1 else np.linalg.norm(values, axis=1)
            curves[captions[group.transition], shown.labels.terms.get(group.term, group.term)] = (
                size
            )
        criterion = "cv" if "cv" in path else self._settings["criterion"]
        return plot_path(pd.DataFrame(curves, path.index), path, criterion, self._chosen, ax)

    def __repr__(self) -> str:
        terms = f"{self.selected.to_numpy().sum()} of {len(self._groups)} terms"
        return f"<RegularizedResults at alpha = {self.alpha:.4g}, with {terms}>"

    def _drop_rows(self) -> None:
        self._point._drop_rows(with_errors=False)

    def __getstate__(self) -> Saved:
        return {
            "path": self.path,
            "path_params": self.path_params,
            "chosen": self._chosen,
            "groups": [tuple(group) for group in self._groups],
            "settings": self._settings,
            "fit": pack(self._point),
            "notes": self._notes,
        }

    def __setstate__(self, state: Saved) -> None:
        RegularizedResults.__init__(self, **state | {"fit": unpack(state["fit"])})
