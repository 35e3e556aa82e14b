"""The frame of a treatment's total effects, with its plots of overlap and balance."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats, Mask
from semicompreg.reporting._canvas import (
    GREY,
    Axes,
    AxesLike,
    Figure,
    add_legend,
    canvas,
    colour,
    legend_width,
    plain,
    text_width,
)
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._noted import with_notes
from semicompreg.reporting._scenarios import ScenarioComparison, ScenarioPlot

_BINS = 30
#: The standardised difference that is commonly taken as the limit of balance.
_BALANCED = 0.1
_WEIGHTED = "Weighting is by the inverse of each subject's chance of being in their own arm."


class EffectDetails(NamedTuple):
    assumptions: list[str]
    with_competing: pd.DataFrame
    fractions: pd.DataFrame | None
    overlap: pd.DataFrame
    balance: pd.DataFrame
    #: These three are by subject.
    propensity: pd.Series
    is_treated: Mask
    weights: Floats


class TreatmentEffect(ScenarioComparison):
    """A DataFrame of a treatment's total effects, which prints what it estimates and assumes.

    It is indexed by (time, quantity). ``scenario`` is the mean had everyone been treated, and
    ``reference`` that had no one been. Their ``difference`` and ``ratio`` have intervals, and
    ``pvalue`` tests a difference of 0. A part of it keeps the notes, and nothing else below.
    """

    _metadata = [*ScenarioComparison._metadata, "_details"]  # noqa: RUF012
    _details: EffectDetails

    @classmethod
    def _with(
        cls, frame: pd.DataFrame, captions: Captions, alpha: float, details: EffectDetails
    ) -> Self:
        effect = cls._of(frame, captions, alpha)
        effect._details = details
        return effect

    @property
    def estimand(self) -> str:
        """What is estimated, in one sentence."""
        return self._captions.note

    @property
    def assumptions(self) -> list[str]:
        """What must hold for the estimates to be causal effects."""
        return list(self._details.assumptions)

    @property
    def with_competing(self) -> pd.DataFrame:
        """These rows together with those of death, or of the competing events."""
        return with_notes(self._details.with_competing.copy(), [self.estimand])

    @property
    def attributable_fraction(self) -> pd.DataFrame:
        """One minus the ``reference`` risk over the ``observed`` one, with its interval."""
        if self._details.fractions is None:
            raise ValueError(
                "An attributable fraction is a share of a risk. Use which='cumulative_incidence'."
            )
        return self._details.fractions.copy()

    @property
    def propensity(self) -> pd.Series:
        """Each subject's estimated chance of being treated."""
        return self._details.propensity.copy()

    @property
    def overlap(self) -> pd.DataFrame:
        """For each arm: its ``subjects``, their ``effective_size`` once weighted, and their range.

        ``largest_share`` is the most that one subject has of the arm's weight, and ``unmatched``
        counts those who are like no one in the other arm.
        """
        return with_notes(self._details.overlap.copy(), [_WEIGHTED])

    @property
    def balance(self) -> pd.DataFrame:
        """Each term's mean in the two arms and its standardised difference, crude and weighted."""
        return with_notes(self._details.balance.copy(), [_WEIGHTED])

    @property
    def plot(self) -> ScenarioPlot:
        """``plot(quantities=None, measure="difference" or "ratio", ax=None)`` gives a figure."""
        shown = ScenarioComparison._of(self._details.with_competing, self._captions, self._alpha)
        return ScenarioPlot(shown)

    def plot_overlap(self, *, ax: AxesLike = None) -> Figure:
        """The chance of being treated in each arm: the treated above the line, the others below."""
        width = 4.6 + legend_width(_arm_labels(self._details))
        figure, (axis,) = canvas(ax, 1, (width, 3.4))
        _draw_overlap(axis, self._details)
        return figure

    def plot_balance(self, *, ax: AxesLike = None) -> Figure:
        """Each term's standardised difference between the arms, before and after weighting."""
        balance = self._details.balance
        if balance.empty:
            raise ValueError("The formula has no covariates to balance.")
        terms = [plain(term, 45) for term in balance.index]
        size = 5.2 + text_width(terms) / 72, 1.3 + 0.28 * len(terms)
        figure, (axis,) = canvas(ax, 1, size)
        places = np.arange(len(terms))
        axis.axvspan(-_BALANCED, _BALANCED, color=GREY, alpha=0.12, linewidth=0)
        axis.axvline(0, color=GREY, linewidth=0.8)
        axis.plot(balance.std_difference, places, "o", color=GREY, fillstyle="none", label="crude")
        axis.plot(balance.weighted_std_difference, places, "o", color=colour(0), label="weighted")
        axis.set_yticks(places, terms)
        axis.set(ylim=(len(terms) - 0.5, -0.5), xlabel="Standardised difference")
        add_legend([axis])
        return figure


def _arm_labels(details: EffectDetails) -> list[str]:
    arms = details.overlap.index
    return [plain(f"{arms.name} = {arm}", 40) for arm in arms]


def _draw_overlap(axis: Axes, details: EffectDetails) -> None:
    score = details.propensity.to_numpy()
    margin = max(0.02 * np.ptp(score), 0.01 * score.min())
    edges = np.linspace(max(score.min() - margin, 0), min(score.max() + margin, 1), _BINS + 1)
    treatment, arms = details.overlap.index.name, details.overlap.index
    for arm, sign in ((1, 1), (0, -1)):
        inside = details.is_treated == arm
        weights = details.weights[inside]
        shares = sign * np.histogram(score[inside], edges, weights=weights / weights.sum())[0]
        axis.fill_between(
            edges,
            np.append(shares, shares[-1]),
            step="post",
            color=colour(1 - arm),
            linewidth=0,
            label=_arm_labels(details)[arm],
        )
    axis.axhline(0, color=GREY, linewidth=0.8)
    axis.yaxis.set_major_formatter(lambda value, _: f"{100 * abs(value):g}%")
    axis.set(xlabel=plain(f"Chance of {treatment} = {arms[1]}", 50), ylabel="Share of the arm")
    add_legend([axis])
