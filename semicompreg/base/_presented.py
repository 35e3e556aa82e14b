"""The tables and plots of effects, for results that are built on one or several usual fits."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence

import pandas as pd
from numpy.typing import ArrayLike

from semicompreg.base._presentation import Presentation
from semicompreg.base._report import Shown
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._effects_table import EffectsTable, tabulate_effects
from semicompreg.reporting._forest import plot_forest
from semicompreg.reporting._labels import LabelMap


class Presented(ABC):
    @abstractmethod
    def _presentation(self, labels: LabelMap | None = None, check: bool = True) -> Presentation: ...

    @abstractmethod
    def _shown(self, alpha: float) -> Shown: ...

    def effects_table(
        self,
        labels: LabelMap | None = None,
        terms: str | Sequence[str] | None = None,
        digits: int = 2,
        alpha: float = 0.05,
        *,
        pvalues: bool = False,
    ) -> EffectsTable:
        """A table for a paper. ``semicompreg.effects_table`` sets it beside other fits."""
        own = self._presentation(labels).for_table(self._shown(alpha).theta, digits, alpha)
        return tabulate_effects({"": own}, terms, digits, alpha, pvalues)

    def _repr_html_(self) -> str:
        return self.effects_table()._repr_html_()

    def plot_forest(
        self,
        labels: LabelMap | None = None,
        terms: str | Sequence[str] | None = None,
        *,
        digits: int = 2,
        alpha: float = 0.05,
        ax: AxesLike = None,
    ) -> Figure:
        """The rows of ``effects_table`` as a forest plot."""
        return plot_forest(self._presentation(labels).effects(alpha), terms, digits, alpha, ax)

    def effect_curve(
        self,
        variable: str,
        values: ArrayLike | None = None,
        reference: Hashable = None,
        at: Mapping[str, ArrayLike] | None = None,
        *,
        time: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """One variable's effect against a reference, through its transforms and interactions."""
        return self._presentation().effect_curve(variable, values, reference, at, time, alpha)

    def plot_effect(
        self,
        variable: str,
        reference: Hashable = None,
        at: Mapping[str, ArrayLike] | None = None,
        *,
        values: ArrayLike | None = None,
        time: float | None = None,
        alpha: float = 0.05,
        ax: AxesLike = None,
    ) -> Figure:
        """``effect_curve`` with its band."""
        curve = self.effect_curve(variable, values, reference, at, time=time, alpha=alpha)
        return self._presentation().plot_effect(curve, time, alpha, ax)
