"""Choosing the knots and degree of B-spline baselines."""

from collections.abc import Iterable, Sequence
from itertools import product
from numbers import Integral
from typing import Any, Generic, Literal, NamedTuple, Never, TypeVar, cast

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import check_choice, quietly, read_flag
from semicompreg._util._types import Saved
from semicompreg.base._hazard_results import HazardResults
from semicompreg.base._model import HazardModel
from semicompreg.hazards._bspline import BSpline
from semicompreg.reporting._notebook import as_html

R = TypeVar("R", bound=HazardResults[Any])
SplineChoice = tuple[tuple[int, int], ...]  # (knots, degree) for each transition searched


class SplineSearch(NamedTuple, Generic[R]):
    """The chosen fit, and a table of every model tried with the best first."""

    fit: R
    table: pd.DataFrame

    def _repr_html_(self) -> str:
        return as_html("The splines that were tried, with the best first", self.table)


def search_splines(
    self: HazardModel[R, Never],
    knots: int | Iterable[int] = (1, 2, 3),
    degree: int | Iterable[int] = (1, 2, 3),
    *,
    criterion: Literal["aic", "bic", "llf"] = "aic",
    transitions: Sequence[str] | None = None,
    common: bool = False,
    **fit_options: Any,
) -> SplineSearch[R]:
    """Fit B-spline baselines of several sizes, and choose among them.

    Each size is first tried in all transitions at once. Then one transition at a time is
    changed, until no single change improves the criterion.

    Parameters
    ----------
    knots, degree : int or list of int
        The numbers of interior knots, and the degrees, to try.
    criterion : {"aic", "bic", "llf"}
        Lee et al. take the largest log-likelihood, which favours the largest model.
    transitions : list of str, optional
        Those to search; the others keep this model's baselines. By default all.
    common : bool
        Give all the transitions searched one size.
    **fit_options
        For ``fit``.

    Returns
    -------
    SplineSearch
        The tuple (fit, table). The fit's standard errors do not allow for its having been chosen.
    """
    check_choice("criterion", criterion, ["aic", "bic", "llf"])
    common = read_flag("common", common)
    self._fitter.check_allows(Feature.SEARCH_SPLINES)
    if self._fitter.spec.weighted and criterion != "llf":
        raise ValueError(
            f"{criterion} is not valid with sampling weights, since it depends on their scale. "
            "Search without the weights, then refit with baseline=search.fit.model.baselines."
        )
    # A baseline that is proportional to another follows that one.
    owners = [name for name, form in self.baselines.items() if not isinstance(form, str)]
    names = owners if transitions is None else _listed(transitions)
    for name in names:
        check_choice("Each of transitions", name, owners)
    shapes = list(product(_listed(knots), _listed(degree)))
    are_whole = all(isinstance(number, Integral) for shape in shapes for number in shape)
    if not (names and shapes and are_whole):
        raise ValueError("knots and degree must list whole numbers, and transitions some names.")
    if "start_params" in fit_options:
        raise TypeError("start_params cannot serve models of different sizes.")
    rows: dict[SplineChoice, Saved] = {}

    def build(choice: SplineChoice) -> HazardModel[R, Never]:
        forms = dict(self.baselines)
        for name, shape in zip(names, choice, strict=True):
            current = forms[name]
            bounds = current.bounds if isinstance(current, BSpline) else None
            forms[name] = BSpline(*shape, bounds)
        return self._with_baselines(forms)

    def rank(choice: SplineChoice) -> tuple[bool, float]:
        if choice not in rows:
            stopping = {key: fit_options[key] for key in fit_options.keys() & {"maxiter", "tol"}}
            with quietly():  # the table reports what the warnings would
                fit = build(choice).fit(cov_type="nonrobust", warn_convergence=False, **stopping)
            rows[choice] = _row(fit, names)
        row = rows[choice]
        return not row["converged"], -row["llf"] if criterion == "llf" else row[criterion]

    best = min(((shape,) * len(names) for shape in shapes), key=rank)
    previous = None
    while not common and best != previous:
        previous = best
        for j in range(len(names)):
            neighbours = [(*best[:j], shape, *best[j + 1 :]) for shape in shapes]
            best = min([best, *neighbours], key=rank)
    order = sorted(rows, key=lambda choice: (choice != best, rank(choice)))
    table = pd.DataFrame([{**rows[choice], "chosen": choice == best} for choice in order])
    return SplineSearch(build(best).fit(**fit_options), table)


def _listed(values: Any) -> list[Any]:
    return [values] if isinstance(values, str | Integral) else list(dict.fromkeys(values))


def _row(fit: HazardResults[Any], names: list[str]) -> Saved:
    row: Saved = {}
    for name in names:
        spline = cast(BSpline, fit.model.baselines[name])
        row |= {f"{name}_knots": np.size(spline.knots), f"{name}_degree": spline.degree}
    with quietly():  # with sampling weights they are NaN, and the search does not use them
        criteria = {"aic": fit.aic, "bic": fit.bic}
    return row | {
        "n_params": len(fit.params),
        "llf": fit.llf,
        **criteria,
        "theta": fit.theta,
        "converged": fit.converged,
        "at_boundary": ", ".join(fit.at_boundary),
    }
