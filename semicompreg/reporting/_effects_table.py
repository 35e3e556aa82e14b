"""The table of effects for a paper."""

from collections.abc import Iterator, Mapping, Sequence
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
#: What identifies a row: the term's name, and the level's key, which is empty for a heading.
_RowKey = tuple[str, str]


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
        stubs = [(row.term, row.level) for row in rows]
        index = pd.MultiIndex.from_tuples(stubs, names=["term", "level"])
        names = ["fit", "transition", "measure"][-len(grid.depths) :]
        columns = pd.MultiIndex.from_tuples(grid.columns, names=names)
        return pd.DataFrame([row.cells for row in rows], index, columns)

    @overload
    def to_html(self, path: None = None) -> str: ...
    @overload
    def to_html(self, path: FilePath) -> None: ...
    def to_html(self, path: FilePath | None = None) -> str | None:
        """HTML with its styles inline. Open the file in Word, or copy it from a browser."""
        head = "" if path is None else '<!DOCTYPE html>\n<meta charset="utf-8">\n'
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
    """Return the text, or write it to the path if there is one."""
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
    """The table of one or more fits. A lone fit whose name is empty gets no heading."""
    check_digits(digits)
    named = [(name, transition) for name, fit in fits.items() for transition in fit.transitions]
    terms = [term for _, transition in named for term in transition.terms]
    shown = chosen_terms((term.term for term in terms), wanted)
    stubs = _stubs(terms, shown)
    body = {key: Row(term, level, cells=[]) for key, (term, level) in stubs.items()}
    columns: list[tuple[str, ...]] = []
    counts = []
    for name, transition in named:
        top = (name, transition.caption) if any(fits) else (transition.caption,)
        for heading, cells, total in _columns(transition, digits, alpha, pvalues):
            columns.append((*top, heading))
            counts.append(total)
            for key, row in body.items():
                row.cells.append(cells.get(key, ""))
    kinds = " or ".join(dict.fromkeys(fit.interval for fit in fits.values()))
    if pvalues and "credible" in kinds:
        raise ValueError("A Bayesian fit has no p-values, so leave out pvalues=True.")
    notes = [f"{'; '.join(_abbreviations(named))}; CI, {kinds} interval."]
    notes += _explanations([term for term in terms if term.term.name in shown], pvalues)
    notes += interaction_note((term.term for term in terms), shown)
    notes += [_fit_note(name, fit, shown) for name, fit in fits.items()]
    counted = " or ".join(dict.fromkeys(fit.counted for fit in fits.values())).capitalize()
    if any(transition.counts for _, transition in named):
        counted = "All"
    footer = [Row(term=counted, level="", cells=counts)]
    return EffectsTable(Grid(columns, body=list(body.values()), footer=footer, notes=notes))


def _columns(
    transition: TransitionEffects, digits: int, alpha: float, pvalues: bool
) -> Iterator[tuple[str, dict[_RowKey, str], str]]:
    """A transition's columns: each one's heading, its cells, and what stands at its foot."""
    foot = "" if pd.isna(transition.events) else f"{transition.events:,.0f}"
    if (counts := transition.counts) is not None:
        foot = ""
        for j, heading in enumerate(["Events", "Time at risk", f"Rate per {counts.per:,g}"]):
            yield heading, {key: row[j] for key, row in counts.by_level.items()}, counts.total[j]
    kinds = {"": transition.terms}
    if transition.crude is not None:
        kinds = {"Crude ": transition.crude, "Adjusted ": transition.terms}
    for kind, terms in kinds.items():
        cells = {key: pair for term in terms for key, pair in _cells(term, digits).items()}
        heading = f"{kind}{transition.measure.short} ({percent(alpha)} CI)"
        yield heading, {key: estimate for key, (estimate, _) in cells.items()}, foot
        if pvalues:
            yield "p", {key: pvalue for key, (_, pvalue) in cells.items()}, ""


def _stubs(terms: Sequence[TermEffects], shown: Sequence[str]) -> dict[_RowKey, tuple[str, str]]:
    """The labels of each row's term and level, from the first transition that has the row."""
    stubs: dict[_RowKey, tuple[str, str]] = {}
    for name in shown:
        for term in terms:
            if term.term.name == name:
                heading, _ = stubs.setdefault((name, ""), (term.label, ""))
                for effect in term.effects:
                    stubs.setdefault((name, effect.key), (heading, effect.label or "(blank)"))
    return stubs


def _fit_note(name: str, fit: FitEffects, shown: Sequence[str]) -> str:
    """One fit's notes, and the covariates that it adjusts for but the table leaves out."""
    terms = [term for transition in fit.transitions for term in transition.terms]
    hidden = dict.fromkeys(
        term.label for term in terms if term.is_covariate and term.term.name not in shown
    )
    sentences = list(fit.notes)
    if hidden:
        sentences.append(f"Effects are also adjusted for {'; '.join(hidden)}.")
    note = " ".join(sentences)
    return f"{name}: {note}" if name else note


def _abbreviations(named: Sequence[tuple[str, TransitionEffects]]) -> list[str]:
    """Each measure's abbreviation, with its meaning.

    One that means different things, as when units of time differ, is explained for each fit.
    """
    measures = {transition.measure for _, transition in named}
    abbreviations = [measure.short for measure in measures]
    texts = []
    for name, transition in named:
        measure = transition.measure
        where = f" in {name}" if abbreviations.count(measure.short) > 1 else ""
        texts.append(f"{measure.short}{where}, {measure.name}")
    return list(dict.fromkeys(texts))


def _cells(term: TermEffects, digits: int) -> dict[_RowKey, tuple[str, str]]:
    """The estimate and the p-value in each of a term's rows. A joint test is on its heading."""

    def p_text(value: float) -> str:
        return "" if np.isnan(value) else p_value(value)

    name = term.term.name
    if term.term.is_curve:
        tested = "" if np.isnan(term.pvalue) else f" ({p_statement(term.pvalue)})"
        return {(name, ""): (f"curve{tested}", p_text(term.pvalue))}
    joint_test = p_text(term.pvalue) if len(term.term.columns) > 1 else ""
    cells = {(name, ""): ("", joint_test)}
    for effect in term.effects:
        cells[name, effect.key] = (effect.text(digits), p_text(effect.pvalue))
    return cells


def _explanations(terms: Sequence[TermEffects], pvalues: bool) -> list[str]:
    """Notes on the curves, joint tests and missing intervals among these terms."""
    notes = []
    if any(term.term.is_curve for term in terms):
        notes.append(
            "A curve, such as a spline, has no single estimate; its p tests for no effect."
        )
    if pvalues and any(term.has_heading and len(term.term.columns) > 1 for term in terms):
        notes.append("The p beside a heading is the Wald test of all the rows under it.")
    if any(np.isnan(effect.lower) for term in terms for effect in term.effects):
        notes.append(
            "An estimate has no interval where it is on a boundary, as when a level has no events."
        )
    return notes
