"""Effects that change with time, as methods of the results that can have them."""

import pandas as pd

from semicompreg._util._types import ArrayLike
from semicompreg.base._shell import AnyShell
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._labels import LabelMap
from semicompreg.summaries._effects_over_time import ChosenTerms, plot_over_time, tabulate_over_time


def effects_over_time(
    self: AnyShell,
    terms: ChosenTerms = None,
    times: ArrayLike | None = None,
    *,
    alpha: float = 0.05,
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
    self: AnyShell,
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
