"""The tables and plots of effects, as methods that every kind of results has."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol

import pandas as pd

from semicompreg._util._types import ArrayLike
from semicompreg.reporting import _forest
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._effects_table import EffectsTable, tabulate_effects
from semicompreg.reporting._labels import LabelMap
from semicompreg.summaries._effects_over_time import ChosenTerms, plot_over_time, tabulate_over_time
from semicompreg.summaries._presentation import Presentation
from semicompreg.summaries._report import Shown


class _Shows(Protocol):
    def _presentation(self, labels: LabelMap | None = None, check: bool = True) -> Presentation: ...

    def _shown(self, alpha: float) -> Shown: ...


def effects_table(
    self: _Shows,
    labels: LabelMap | None = None,
    terms: str | Sequence[str] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
    *,
    pvalues: bool = False,
) -> EffectsTable:
    """A table for a paper, with a column of effects and intervals for each transition.

    A factor has a heading, and each level is compared with its reference, or with the first
    under a coding that has none. A spline has one row, with the Wald test of the whole term.

    Parameters
    ----------
    labels : dict, optional
        Names for this table alone, as for ``terms`` in ``set_labels``.
    terms : str or list of str, optional
        What to show, in order. A variable stands for every term that uses it.
    digits : int
        The number of decimals.
    alpha : float
        One minus the intervals' coverage.
    pvalues : bool
        Add a column of Wald tests. That of a whole factor stands beside its heading.

    Returns
    -------
    EffectsTable
        It prints as text, and has ``to_frame``, ``to_html``, ``to_latex`` and ``to_csv``.
    """
    own = self._presentation(labels).for_table(self._shown(alpha).theta, digits, alpha)
    return tabulate_effects({"": own}, terms, digits, alpha, pvalues)


def plot_forest(
    self: _Shows,
    labels: LabelMap | None = None,
    terms: str | Sequence[str] | None = None,
    *,
    digits: int = 2,
    alpha: float = 0.05,
    ax: AxesLike = None,
) -> Figure:
    """The rows of ``effects_table`` as a forest plot, with the numbers beside it.

    Splines are left out; ``plot_effect`` draws them. Additive effects get a second Axes. A
    long plot is set in up to three columns, unless ``ax`` is given.
    """
    return _forest.plot_forest(self._presentation(labels).effects(alpha), terms, digits, alpha, ax)


def effect_curve(
    self: _Shows,
    variable: str,
    values: ArrayLike | None = None,
    reference: Hashable = None,
    at: Mapping[str, ArrayLike] | None = None,
    *,
    time: float | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """One variable's effect against a reference value, through its transforms and interactions.

    Parameters
    ----------
    variable : str
        A column of the data, such as ``"age"``.
    values : array_like, optional
        By default its levels, or 101 points over the central 95% of a measurement.
    reference : optional
        By default its reference level, or the median of a measurement, rounded.
    at : dict, optional
        Values for the variables that it interacts with, such as ``{"sex": [0, 1]}``. There is
        a curve for each combination. By default they take each of their levels, or the median
        of a measurement.
    time : float, optional
        For a variable in ``tv()``, the time on its transition's clock.
    alpha : float
        One minus the coverage of the pointwise intervals.

    Returns
    -------
    DataFrame
        Indexed by the transition, the variables that are set and `variable`. The columns are
        ``estimate``, ``ci_lower``, ``ci_upper``, ``reference`` and ``measure``, which says
        whether the estimate is a hazard ratio, an odds ratio or an excess risk.
    """
    return self._presentation().effect_curve(variable, values, reference, at, time, alpha)


def plot_effect(
    self: _Shows,
    variable: str,
    reference: Hashable = None,
    at: Mapping[str, ArrayLike] | None = None,
    *,
    values: ArrayLike | None = None,
    time: float | None = None,
    labels: LabelMap | None = None,
    alpha: float = 0.05,
    ax: AxesLike = None,
) -> Figure:
    """``effect_curve`` with its band, in a panel for each transition that has the variable.

    ``labels`` is as in ``effects_table``. ``ax`` is one Axes for each panel, or one for all.
    """
    shown = self._presentation(labels)
    curve = shown.effect_curve(variable, values, reference, at, time, alpha)
    return shown.plot_effect(curve, time, alpha, ax)


def effects_over_time(
    self: _Shows, terms: ChosenTerms = None, times: ArrayLike | None = None, *, alpha: float = 0.05
) -> pd.DataFrame:
    """The hazard ratio of each effect in ``tv()`` over time, with pointwise intervals.

    Parameters
    ----------
    terms : str or list of str, optional
        Terms (``"sex"``), transitions (``"h1"``) or both (``"h1.sex"``). By default all.
    times : float or array_like, optional
        On each transition's own clock. By default 100 from its first event to its last, or
        the end of each step.
    alpha : float
        One minus the intervals' coverage.

    Returns
    -------
    DataFrame
        Indexed by (transition, term, level, time), with ``hazard_ratio``, ``ci_lower`` and
        ``ci_upper``. A level is compared with its factor's reference; for a number it is "".
    """
    return tabulate_over_time(self._presentation(), terms, times, alpha)


def plot_effects_over_time(
    self: _Shows,
    terms: ChosenTerms = None,
    *,
    labels: LabelMap | None = None,
    alpha: float = 0.05,
    ax: AxesLike = None,
) -> Figure:
    """``effects_over_time`` with its bands, in a panel for each term of each transition.

    ``labels`` is as in ``effects_table``. ``ax`` is one Axes for each panel, or one for all.
    """
    return plot_over_time(self._presentation(labels), terms, alpha, ax)


class Presented(ABC):
    """Results that are built on one or several usual fits."""

    @abstractmethod
    def _presentation(self, labels: LabelMap | None = None, check: bool = True) -> Presentation: ...

    @abstractmethod
    def _shown(self, alpha: float) -> Shown: ...

    effects_table = effects_table
    plot_forest = plot_forest
    effect_curve = effect_curve
    plot_effect = plot_effect
    effects_over_time = effects_over_time
    plot_effects_over_time = plot_effects_over_time

    def _repr_html_(self) -> str:
        return self.effects_table()._repr_html_()
