"""The effects in ``tv()``: their hazard ratios over time, and tests that they are constant."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import ExtrapolationWarning, suggest, warn
from semicompreg._util._types import ArrayLike, Floats
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.hazards._base import Window
from semicompreg.hazards._timing import TimeTerm
from semicompreg.inference._smooth_tests import joint_test
from semicompreg.likelihood._transition import Transition
from semicompreg.prediction._request import read_grid
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._curves import PlotCurve, PlotPanel, draw_panels, log_limits
from semicompreg.reporting._numbers import percent
from semicompreg.reporting._terms import LevelContrast, Term, contrasts
from semicompreg.summaries._effects import Linear
from semicompreg.summaries._presentation import Presentation

ChosenTerms = str | Sequence[str] | None


class _TimedEffect(NamedTuple):
    linear: Linear
    term: Term
    timing: TimeTerm
    window: Window

    @property
    def name(self) -> str:
        return f"{self.linear.transition}.{self.term.text}"

    @property
    def aliases(self) -> list[str]:
        transition = self.linear.transition
        names = [self.term.text, self.term.name, *self.term.variables]
        return [transition, *names, *(f"{transition}.{name}" for name in names)]

    def lines(self, shown: Presentation) -> list[LevelContrast]:
        if self.term.is_curve:
            raise ValueError(
                f"{self.name} is a curve at each time. Use effect_curve() with time= for it."
            )
        return [line for line in contrasts(self.term, shown.labels) if line.weights.any()]

    def grid(self) -> Floats:
        """Times from the first event to the last; for steps, the end of each."""
        if self.timing.kind == "steps":
            return np.append(self.timing.points, self.window.last)
        first, last = self.timing.ends
        return (np.linspace(first, last, 100) * np.geomspace(first, last, 100)) ** 0.5

    def ratios(
        self, shown: Presentation, line: LevelContrast, times: Floats, alpha: float
    ) -> Floats:
        rows = self.timing.weights(line.weights, times) @ self.linear.picking_of(self.term)
        return self.linear.measure.natural(shown.estimator(alpha)(rows)[:, :3])


def _chosen(shown: Presentation, terms: ChosenTerms) -> list[_TimedEffect]:
    """The effects in ``tv()`` that these names stand for; by default all."""
    windows = {t.name: t.window for t in shown.fit.spec.transitions if isinstance(t, Transition)}
    timed = [
        _TimedEffect(linear, term, linear.timed[term.text], windows[linear.transition])
        for linear in shown.linears
        for term in linear.terms
        if term.text in linear.timed
    ]
    if not timed:
        raise ValueError("No effect in this model changes with time. Write tv(x) in the formula.")
    wanted = [terms] if isinstance(terms, str) else terms or ()
    known = [effect.name for effect in timed]
    for name in wanted:
        if not any(name in effect.aliases for effect in timed):
            raise ValueError(f"{name!r} is not in tv(). These are: {known}.{suggest(name, known)}")
    return [effect for effect in timed if not wanted or set(wanted).intersection(effect.aliases)]


def tabulate_over_time(
    shown: Presentation, terms: ChosenTerms, times: ArrayLike | None, alpha: float
) -> pd.DataFrame:
    frames = {}
    times = in_time_unit(times, "times", shown.fit.spec.time_unit)
    for effect in _chosen(shown, terms):
        grid = effect.grid() if times is None else read_grid(times, 0.0, unlimited=False)
        if not grid.all():
            raise ValueError("times must be above 0.")
        first, last = effect.window[:2]
        if times is not None and (grid.min() < first or grid.max() > last):
            warn(
                f"{effect.name} is extrapolated: its transition was seen from {first:g} to "
                f"{last:g}.",
                ExtrapolationWarning,
            )
        for line in effect.lines(shown):
            key = effect.linear.transition, effect.term.name, line.key
            columns = ["hazard_ratio", "ci_lower", "ci_upper"]
            frames[key] = pd.DataFrame(effect.ratios(shown, line, grid, alpha), grid, columns)
    return pd.concat(frames, names=["transition", "term", "level", "time"])


def plot_over_time(shown: Presentation, terms: ChosenTerms, alpha: float, ax: AxesLike) -> Figure:
    panels = []
    for effect in _chosen(shown, terms):
        grid = effect.grid()
        references = [
            line.label for line in contrasts(effect.term, shown.labels) if not line.weights.any()
        ]
        curves = []
        for j, line in enumerate(effect.lines(shown)):
            times = grid
            values = effect.ratios(shown, line, grid, alpha)
            if effect.timing.kind == "steps":  # each step is drawn from its start to its end
                times = np.append(effect.window.first, np.repeat(grid, 2)[:-1])
                values = np.repeat(values, 2, axis=0)
            label = " vs ".join([line.label, *references]) if line.key else ""
            value, lower, upper = values.T
            curves.append(PlotCurve(times, value, lower, upper, label=label, style=j))
        panel = PlotPanel(
            title=f"{effect.linear.caption}\n{effect.term.label(shown.labels)}",
            xlabel=shown.wording.captions.clock(effect.linear.transition),
            ylabel=f"{effect.linear.measure.name.capitalize()} ({percent(alpha)} CI)",
            curves=curves,
            null=1.0,
            log=True,
            ylim=log_limits(curves, 1.0),
        )
        panels.append(panel)
    several = len({tuple(curve.label for curve in panel.curves) for panel in panels}) > 1
    return draw_panels(panels, ax, legend_each=several)


def test_constant(shown: Presentation) -> pd.DataFrame:
    fit = shown.fit
    rows = {}
    for effect in _chosen(shown, None):
        statistic, df = joint_test(fit, effect.linear.picking[effect.timing.columns])
        pvalue = fit.reference.joint_pvalue(statistic, df) if df else np.nan
        rows[effect.name] = statistic, df, pvalue
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "pvalue"])
