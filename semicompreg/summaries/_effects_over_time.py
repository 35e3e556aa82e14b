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


class _Timed(NamedTuple):
    linear: Linear
    term: Term
    timing: TimeTerm
    window: Window

    @property
    def name(self) -> str:
        return f"{self.linear.transition}.{self.term.text}"

    @property
    def aliases(self) -> list[str]:
        own, where = [self.term.text, self.term.name, *self.term.variables], self.linear.transition
        return [where, *own, *(f"{where}.{name}" for name in own)]

    def lines(self, shown: Presentation) -> list[LevelContrast]:
        if self.term.is_curve:
            raise ValueError(
                f"{self.name} is a curve at each time. Use effect_curve() with time= for it."
            )
        return [line for line in contrasts(self.term, shown.labels) if line.weights.any()]

    def grid(self) -> Floats:
        """From the first event to the last; for steps, the end of each."""
        if self.timing.kind == "steps":
            return np.append(self.timing.points, self.window.last)
        first, last = self.timing.ends
        return (np.linspace(first, last, 100) * np.geomspace(first, last, 100)) ** 0.5

    def ratios(
        self, shown: Presentation, line: LevelContrast, times: Floats, alpha: float
    ) -> Floats:
        rows = self.timing.weights(line.weights, times) @ self.linear.picking_of(self.term)
        return self.linear.measure.natural(shown.estimator(alpha)(rows)[:, :3])


def _chosen(shown: Presentation, terms: ChosenTerms) -> list[_Timed]:
    windows = {t.name: t.window for t in shown.fit.spec.transitions if isinstance(t, Transition)}
    timed = [
        _Timed(linear, term, linear.timed[term.text], windows[linear.transition])
        for linear in shown.linears
        for term in linear.terms
        if term.text in linear.timed
    ]
    if not timed:
        raise ValueError("No effect in this model changes with time. Write tv(x) in the formula.")
    wanted, known = [terms] if isinstance(terms, str) else terms or (), [own.name for own in timed]
    for name in wanted:
        if not any(name in own.aliases for own in timed):
            raise ValueError(f"{name!r} is not in tv(). These are: {known}.{suggest(name, known)}")
    return [own for own in timed if not wanted or set(wanted).intersection(own.aliases)]


def tabulate_over_time(
    shown: Presentation, terms: ChosenTerms, times: ArrayLike | None, alpha: float
) -> pd.DataFrame:
    frames, times = {}, in_time_unit(times, "times", shown.fit.spec.time_unit)
    for own in _chosen(shown, terms):
        grid = own.grid() if times is None else read_grid(times, 0.0, unlimited=False)
        if not grid.all():
            raise ValueError("times must be above 0.")
        first, last = own.window[:2]
        if times is not None and (grid.min() < first or grid.max() > last):
            warn(
                f"{own.name} is extrapolated: its transition was seen from {first:g} to {last:g}.",
                ExtrapolationWarning,
            )
        for line in own.lines(shown):
            key = own.linear.transition, own.term.name, line.key
            columns = ["hazard_ratio", "ci_lower", "ci_upper"]
            frames[key] = pd.DataFrame(own.ratios(shown, line, grid, alpha), grid, columns)
    return pd.concat(frames, names=["transition", "term", "level", "time"])


def plot_over_time(shown: Presentation, terms: ChosenTerms, alpha: float, ax: AxesLike) -> Figure:
    panels = []
    for own in _chosen(shown, terms):
        grid, stepped, curves = own.grid(), own.timing.kind == "steps", []
        references = [c.label for c in contrasts(own.term, shown.labels) if not c.weights.any()]
        for j, line in enumerate(own.lines(shown)):
            values = np.repeat(own.ratios(shown, line, grid, alpha), 1 + stepped, axis=0)
            x = np.append(own.window.first, np.repeat(grid, 2)[:-1]) if stepped else grid
            label = " vs ".join([line.label, *references]) * bool(line.key)
            curves.append(PlotCurve(x, *values.T)._replace(label=label, style=j))
        title = f"{own.linear.caption}\n{own.term.label(shown.labels)}"
        axes = (
            shown.wording.captions.clock(own.linear.transition),
            f"Hazard ratio ({percent(alpha)} CI)",
        )
        panels.append(PlotPanel(title, *axes, curves, 1.0, True, log_limits(curves, 1.0)))
    several = len({tuple(curve.label for curve in panel.curves) for panel in panels}) > 1
    return draw_panels(panels, ax, legend_each=several)


def test_constant(shown: Presentation) -> pd.DataFrame:
    fit, rows = shown.fit, {}
    for own in _chosen(shown, None):
        statistic, df = joint_test(fit, own.linear.picking[own.timing.columns])
        rows[own.name] = statistic, df, fit.reference.joint_pvalue(statistic, df) if df else np.nan
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "pvalue"])
