"""The table of effects for a paper."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple, overload

import numpy as np
import pandas as pd

from semicompreg.reporting._effects import (
    TermEffects,
    TransitionEffects,
    check_digits,
    chosen_terms,
    interaction_note,
)
from semicompreg.reporting._escaping import spreadsheet
from semicompreg.reporting._grid import Grid, Row, as_html, as_latex, as_text
from semicompreg.reporting._notebook import without_mathematics
from semicompreg.reporting._numbers import p_statement, p_value, percent

FilePath = str | PathLike[str]


class EffectsTable:
    """Effects with their intervals: a column for each transition, and a row for each level.

    Print it, or display it in a notebook. Each export returns its text, or writes it in UTF-8 to
    the ``path`` that it is given. Labels are escaped in each. A table that is too wide for a page
    comes in several parts, except as a frame and as CSV.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    @property
    def notes(self) -> list[str]:
        """The sentences below the table."""
        return list(self._grid.notes)

    def to_frame(self) -> pd.DataFrame:
        """The cells as text, by (term, level). For numbers, use the fit's ``tidy``."""
        grid = self._grid
        rows = [*grid.body, *grid.footer]
        index = pd.MultiIndex.from_tuples([row[:2] for row in rows], names=["term", "level"])
        names = ["fit", "transition", "measure"][-len(grid.depths) :]
        columns = pd.MultiIndex.from_tuples(grid.columns, names=names)
        return pd.DataFrame([row.cells for row in rows], index, columns)

    @overload
    def to_html(self, path: None = None) -> str: ...
    @overload
    def to_html(self, path: FilePath) -> None: ...
    def to_html(self, path: FilePath | None = None) -> str | None:
        """HTML with its styles inline. Open the file in Word, or copy it from a browser."""
        head = '<!DOCTYPE html>\n<meta charset="utf-8">\n' * (path is not None)
        return _deliver(head + as_html(self._grid), path)

    @overload
    def to_latex(self, path: None = None) -> str: ...
    @overload
    def to_latex(self, path: FilePath) -> None: ...
    def to_latex(self, path: FilePath | None = None) -> str | None:
        """A ``tabular`` and its notes, to put inside a ``table``. It needs no package."""
        return _deliver(as_latex(self._grid), path)

    @overload
    def to_csv(self, path: None = None) -> str: ...
    @overload
    def to_csv(self, path: FilePath) -> None: ...
    def to_csv(self, path: FilePath | None = None) -> str | None:
        """One line of headings, the rows by term and level, and the notes."""
        grid = self._grid
        lines = [["term", "level", *(": ".join(column) for column in grid.columns)]]
        lines += [[row.term, row.level, *row.cells] for row in (*grid.body, *grid.footer)]
        lines += [[note, "", *[""] * len(grid.columns)] for note in grid.notes]
        return _deliver(spreadsheet(lines), path)

    def __repr__(self) -> str:
        return as_text(self._grid)

    def _repr_html_(self) -> str:
        return without_mathematics(as_html(self._grid))


def _deliver(text: str, path: FilePath | None) -> str | None:
    if path is None:
        return text
    Path(path).write_text(text, encoding="utf-8")
    return None


class FitEffects(NamedTuple):
    transitions: list[TransitionEffects]
    #: What a reader must know of this fit.
    notes: list[str]
    counted: str = "events"
    #: The kind of its intervals.
    interval: str = "confidence"


def tabulate_effects(
    fits: Mapping[str, FitEffects],
    wanted: str | Sequence[str] | None,
    digits: int,
    alpha: float,
    pvalues: bool,
) -> EffectsTable:
    """A lone fit whose name is empty gets no heading of its own."""
    check_digits(digits)
    named = [(name, own) for name, fit in fits.items() for own in fit.transitions]
    terms = [term for _, own in named for term in own.terms]
    shown = chosen_terms((own.term for own in terms), wanted)
    lines: dict[tuple[str, str], tuple[str, str]] = {}
    for name in shown:
        for own in (own for own in terms if own.term.name == name):
            heading = lines.setdefault((name, ""), (own.label, ""))[0]
            for effect in own.effects:
                lines.setdefault((name, effect.key), (heading, effect.label or "(blank)"))
    columns, cells, counts = [], [], []
    for name, transition in named:
        found = {k: v for own in transition.terms for k, v in _cells(own, digits).items()}
        top = (name, transition.caption) if any(fits) else (transition.caption,)
        headings = [f"{transition.measure.short} ({percent(alpha)} CI)", "p"]
        for j, heading in enumerate(headings[: 1 + pvalues]):
            columns.append((*top, heading))
            cells.append([found.get(key, ("", ""))[j] for key in lines])
            counts.append("" if j else f"{transition.events:,.0f}")
    body = [Row(*stub, [own[j] for own in cells]) for j, stub in enumerate(lines.values())]
    kinds = " or ".join(dict.fromkeys(fit.interval for fit in fits.values()))
    if pvalues and "credible" in kinds:
        raise ValueError("A Bayesian fit has no p-values, so leave out pvalues=True.")
    notes = [f"{'; '.join(_abbreviations(named))}; CI, {kinds} interval."]
    notes += _explanations([own for own in terms if own.term.name in shown], pvalues)
    notes += interaction_note((own.term for own in terms), shown)
    for name, fit in fits.items():
        covariates = [term for t in fit.transitions for term in t.terms if term.is_covariate]
        hidden = dict.fromkeys(term.label for term in covariates if term.term.name not in shown)
        adjusted = [f"Effects are also adjusted for {'; '.join(hidden)}."] * bool(hidden)
        notes.append(f"{name}: " * bool(name) + " ".join([*fit.notes, *adjusted]))
    counted = " or ".join(dict.fromkeys(fit.counted for fit in fits.values())).capitalize()
    return EffectsTable(Grid(columns, body, [Row(counted, "", counts)], notes))


def _abbreviations(named: Sequence[tuple[str, TransitionEffects]]) -> list[str]:
    """One that means different things, as when units of time differ, is explained for each fit."""
    shorts = [measure.short for measure in {own.measure for _, own in named}]
    texts = []
    for name, own in named:
        where = f" in {name}" * (shorts.count(own.measure.short) > 1)
        texts.append(f"{own.measure.short}{where}, {own.measure.name}")
    return list(dict.fromkeys(texts))


def _cells(own: TermEffects, digits: int) -> dict[tuple[str, str], tuple[str, str]]:
    """By (term, level): the estimate and the p-value. A joint test is on the term's heading."""

    def p(value: float) -> str:
        return "" if np.isnan(value) else p_value(value)

    name = own.term.name
    if own.term.is_curve:
        tested = "" if np.isnan(own.pvalue) else f" ({p_statement(own.pvalue)})"
        return {(name, ""): (f"curve{tested}", p(own.pvalue))}
    cells = {(name, ""): ("", p(own.pvalue) if len(own.term.columns) > 1 else "")}
    return cells | {(name, e.key): (e.text(digits), p(e.pvalue)) for e in own.effects}


def _explanations(terms: Sequence[TermEffects], pvalues: bool) -> list[str]:
    notes = []
    if any(own.term.is_curve for own in terms):
        notes.append(
            "A curve, such as a spline, has no single estimate; its p tests for no effect."
        )
    if pvalues and any(own.has_heading and len(own.term.columns) > 1 for own in terms):
        notes.append("The p beside a heading is the Wald test of all the rows under it.")
    if any(np.isnan(effect.lower) for own in terms for effect in own.effects):
        notes.append(
            "An estimate has no interval where it is on a boundary, as when a level has no events."
        )
    return notes
