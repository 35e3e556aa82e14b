"""The same model under several distributions, by their AIC and by where each one leads."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature, check_together
from semicompreg._util._exceptions import WarnOnce, collecting, quietly, warn
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import Frame, Saved
from semicompreg.data.frames._lazy import is_query
from semicompreg.data.frames._table import in_pandas
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.data.life_tables._table import LifeTable
from semicompreg.data.samples._inputs import texts_of
from semicompreg.hazards._base import Baseline, make_baseline
from semicompreg.hazards._cox import Cox
from semicompreg.nonparametric._observed import By, grouping_of, groups_of
from semicompreg.prediction._request import read_time
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._extrapolations import Extrapolations, plot_extrapolations
from semicompreg.reporting._notebook import as_html
from semicompreg.trials._model_choice import model_class_for

USUAL = ("exponential", "weibull", "gompertz", "lognormal", "loglogistic", "gamma", "gengamma")
MAX_DISTRIBUTIONS = 12
Distributions = Sequence[str | Baseline] | Mapping[str, Any]


@dataclass(frozen=True, repr=False)
class DistributionComparison:
    """What ``compare_distributions`` found.

    Attributes
    ----------
    table : DataFrame
        By distribution, best first: ``parameters``, ``llf``, ``aic``, ``bic``, the AIC less the
        lowest as ``delta_aic``, ``converged``, and whether the fit gave a ``warning``.
    fits : dict
        The fits, in the same order.
    """

    table: pd.DataFrame
    fits: dict[str, Any]

    def __repr__(self) -> str:
        return self.table.round(1).to_string()

    def _repr_html_(self) -> str:
        return as_html("Distributions", self.table.round(1))

    def plot(
        self,
        until: float | None = None,
        which: str = "survival",
        *,
        by: By = None,
        expected: LifeTable | None = None,
        ax: AxesLike = None,
    ) -> Figure:
        """Each fit's mean prediction for the subjects, over the curve that was observed.

        Parameters
        ----------
        until : float, optional
            The last time; by default three times the follow-up.
        which : {"survival", "event_free_survival", "cumulative_incidence", "state_probabilities"}
        by : str or list of str, optional
            Columns whose groups each have a panel, such as the arm.
        expected : LifeTable, optional
            As in ``predict``: the floor of mortality, so that no curve outlives the table.
        ax : Axes or a sequence of them, optional
        """
        fits = {name: fit for name, fit in self.fits.items() if fit.converged}
        if not fits:
            raise ValueError("No fit converged.")
        best = next(iter(fits.values()))
        structure, spec = best._fitter.structure, best._fit.spec
        check_together({Feature.OF_STATES, *spec.features}, {Feature.OF_STATES: "This plot"})
        if structure.late_entries:
            raise ValueError(
                "With late entry, the observed curve is not that of the mean prediction. Use each "
                "fit's plot_fit(), and predict(start=) for what follows."
            )
        if which == "time_in_state":
            raise ValueError("which must be a probability, such as 'survival'.")
        end = (
            3 * structure.last_time
            if until is None
            else in_time_unit(until, "until", spec.time_unit)
        )
        times = read_time(end, "until") * np.linspace(0, 1, 61) ** 2
        observed = best.aalen_johansen(which=which, by=by)
        frames = observed.predicted, *observed.conf_int()
        grouping, weights = grouping_of(spec.rows, by), spec.rows.total_weights
        # Without covariates or a life table, one row stands for all the subjects.
        is_one_row = structure.all_alike(spec) and expected is None and spec.expected is None
        labels, panels = best._wording.labels, []
        for key, rows in groups_of(grouping):
            shares = None if is_one_row else weights * rows
            asked = {"times": times, "which": which, "average": True, "agg_weights": shares}
            with quietly():  # every curve is meant to go beyond the data
                fitted = {
                    name: fit.predict(**asked, expected=expected) for name, fit in fits.items()
                }
            values = key if isinstance(key, tuple) else (key,)
            panels.append(
                Extrapolations(
                    group="" if key is None else labels.group(list(grouping), values),
                    observed=[frame if key is None else frame.loc[key] for frame in frames],
                    fitted=fitted,
                )
            )
        captions = best._wording.captions
        if expected is not None:
            labels = labels.in_unit(expected._unit_of(spec.known_unit))
            note = "The fits have the life table's mortality."
            captions = replace(captions, labels=labels, note=note)
        return plot_extrapolations(panels, captions, _styles(self.fits), ax)


def _styles(names: Collection[str]) -> dict[str, int]:
    """A usual distribution looks the same in every figure. The rest take the styles left over."""
    usual = {name: USUAL.index(name) for name in names if name in USUAL}
    free = (style for style in count() if style not in usual.values())
    return usual | dict(zip(sorted(set(names) - set(USUAL)), free, strict=False))


def _named(distributions: Distributions) -> dict[str, Any]:
    if isinstance(distributions, Mapping):
        named = {str(name): baseline for name, baseline in distributions.items()}
    else:
        listed = [distributions] if isinstance(distributions, str | Baseline) else distributions
        named = {b if isinstance(b, str) else make_baseline(b)._describe(): b for b in listed}
        if len(named) < len(listed):
            raise ValueError("Two of the distributions have one name. Give a dict that names them.")
    if not 0 < len(named) <= MAX_DISTRIBUTIONS:
        raise ValueError(f"Give from 1 to {MAX_DISTRIBUTIONS} distributions; got {len(named):,}.")
    return named


@showing_progress("Fitting")
def compare_distributions(
    formula: str,
    data: Frame,
    distributions: Distributions = USUAL,
    *,
    transitions: str | Sequence[str] | None = None,
    **options: Any,
) -> DistributionComparison:
    """Fit a model with each of several baselines, to compare their fit and their extrapolation.

    Parameters
    ----------
    formula : str
        ``Surv3`` and ``Surv3Interval`` go to ``IllnessDeath``, and the others to ``MultiState``.
    data : data frame
    distributions : list or dict
        Baselines; by default the seven that appraisals use. A dict names each, and its values may
        be dicts by transition. With ``cure=``, the default leaves out a Gompertz h1, which need not
        reach everyone.
    transitions : str or list of str, optional
        Those that get each distribution in turn; by default all. The others have what a dict in
        ``baseline=`` gives them, or the model's default.
    **options
        For the model's ``from_formula``.

    Returns
    -------
    DistributionComparison
    """
    if options.get("weights") is not None:
        raise ValueError("weights= does not go with compare_distributions, since it gives no AIC.")
    others = options.pop("baseline", {})
    if not isinstance(others, Mapping) or (others and transitions is None):
        raise ValueError("baseline= must be a dict, for the transitions that transitions= omits.")
    frame = in_pandas(data, [formula, *texts_of(options)])
    # A frame in memory keeps its other columns, for the plot's groups and life table.
    rows_of_fits = frame if is_query(data) else data
    model_class = model_class_for(formula, frame, options)
    varied = [transitions] if isinstance(transitions, str) else transitions
    if distributions is USUAL and options.get("cure") and (varied is None or "h1" in varied):
        distributions = [name for name in USUAL if name != "gompertz"]
    fits, rows = {}, {}
    once = WarnOnce()
    for name, baseline in _named(distributions).items():
        if varied is not None:
            baseline = {**others, **dict.fromkeys(varied, baseline)}
        with once:
            model = model_class.from_formula(formula, rows_of_fits, baseline=baseline, **options)
        if any(isinstance(form, Cox) for form in model.baselines.values()):  # type: ignore[attr-defined]
            raise ValueError("A Cox baseline has no AIC to compare, and cannot be extrapolated.")
        with collecting() as warnings:
            fits[name] = model.fit()
        for message, category in warnings:
            warn(f"With {name}: {message}", category)
        rows[name] = _row(fits[name]) | {"warning": bool(warnings)}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("distribution")
    table = table.sort_values(["converged", "aic"], ascending=[False, True])
    table.insert(4, "delta_aic", table.aic - table.aic.iloc[0])
    return DistributionComparison(table, {name: fits[name] for name in table.index})


def _row(fit: Any) -> Saved:
    return {
        "parameters": fit.aic / 2 + fit.llf,
        "llf": fit.llf,
        "aic": fit.aic,
        "bic": fit.bic,
        "converged": fit.converged,
    }
