"""The effects of a treatment in subgroups, as a frame, a table and a forest plot."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from semicompreg.reporting._canvas import AxesLike, Figure, plain
from semicompreg.reporting._effects import Effect, Measure, check_digits
from semicompreg.reporting._effects_table import EffectsTable
from semicompreg.reporting._forest import ForestBlock, ForestLine, draw_forest, indented
from semicompreg.reporting._grid import Grid, Row
from semicompreg.reporting._labels import LabelMap, Labels
from semicompreg.reporting._numbers import p_value, percent

#: The variable of the row for all the subjects.
EVERYONE = "All"
#: The caption of plain survival, which says nothing as a heading.
_LONE_EVENT = "event"


class SubgroupCaptions(NamedTuple):
    treatment: str
    #: The treated arm's label, and the reference's.
    arms: tuple[Hashable, Hashable]
    #: Each transition's caption.
    transitions: Mapping[str, str]
    measures: Mapping[str, Measure]
    alpha: float
    notes: Sequence[str]


class _Entry(NamedTuple):
    """A heading with its test, or a subgroup with its counts and effect."""

    term: str
    level: str
    counts: tuple[str, str]
    effect: Effect | None
    pvalue: str


class SubgroupEffects(pd.DataFrame):
    """A DataFrame of a treatment's effects, with a table and a plot. A part of it is a plain one.

    It is indexed by the transition, if there are several, the variable and its level. The columns
    are each arm's ``subjects`` and ``events``, the ``estimate`` with its interval and ``pvalue``,
    and ``p_interaction``, which tests that the effect is the same at all the variable's levels.
    """

    _metadata = ["_captions", "_whole"]  # noqa: RUF012
    _captions: SubgroupCaptions
    _whole: pd.DataFrame

    @classmethod
    def _of(cls, frame: pd.DataFrame, captions: SubgroupCaptions) -> Self:
        effects = cls(frame if len(captions.transitions) > 1 else frame.droplevel("transition"))
        object.__setattr__(effects, "_whole", frame)
        effects._captions = captions
        return effects

    def _entries(self, transition: str, labels: Labels) -> Iterator[_Entry]:
        frame = self._whole[self._whole.index.get_level_values("transition") == transition]
        heading = None
        for position, row in enumerate(frame.itertuples()):
            _, variable, level = row.Index
            term = labels.term(variable)
            if position and variable != heading:
                heading = variable
                tested = "" if np.isnan(row.p_interaction) else p_value(row.p_interaction)
                yield _Entry(term, "", ("", ""), None, tested)
            counts = (
                f"{row.treated_events:,}/{row.treated_subjects:,}",
                f"{row.reference_events:,}/{row.reference_subjects:,}",
            )
            effect = Effect("", "", False, row.estimate, row.ci_lower, row.ci_upper, row.pvalue)
            label = labels.level(variable, level) if position else ""
            yield _Entry(term, label, counts, effect, "")

    def _words(self, given: LabelMap | None) -> tuple[Labels, dict[str, str], list[str]]:
        """The labels, the transitions' captions, and the names of the two arms."""
        captions, labels = self._captions, Labels().updated(terms=given)
        titles = {name: labels.terms.get(name, text) for name, text in captions.transitions.items()}
        return labels, titles, [labels.group([captions.treatment], [arm]) for arm in captions.arms]

    def table(self, labels: LabelMap | None = None, digits: int = 2) -> EffectsTable:
        """A table for a paper. ``labels`` names variables, levels and transitions, as for a fit."""
        check_digits(digits)
        captions = self._captions
        known, titles, arms = self._words(labels)
        body = []
        for entries in zip(*(self._entries(name, known) for name in titles), strict=True):
            cells = []
            for entry in entries:
                estimate = entry.effect.text(digits) if entry.effect else ""
                cells += [*entry.counts, estimate, entry.pvalue]
            body.append(Row(entries[0].term, entries[0].level, cells))
        measures = dict.fromkeys(captions.measures[name] for name in titles)
        meanings = "; ".join(f"{measure.short}, {measure.name}" for measure in measures)
        notes = [
            f"{meanings} of {arms[0]} against {arms[1]}; CI, confidence interval. Each arm has its "
            "events/subjects at risk.",
            *captions.notes,
        ]
        columns: list[tuple[str, ...]] = []
        for name, title in titles.items():
            ratio = f"{captions.measures[name].short} ({percent(captions.alpha)} CI)"
            columns += [(title, heading) for heading in [*arms, ratio, "p for interaction"]]
        if list(titles.values()) == [_LONE_EVENT]:
            columns = [column[1:] for column in columns]
        return EffectsTable(Grid(columns, body=body, footer=[], notes=notes))

    def plot(  # type: ignore[override]
        self,
        labels: LabelMap | None = None,
        transitions: str | Sequence[str] | None = None,
        *,
        digits: int = 2,
        ax: AxesLike = None,
    ) -> Figure:
        """The table as a forest plot, of some ``transitions`` or by default of all."""
        check_digits(digits)
        known, titles, arms = self._words(labels)
        chosen: Any = [transitions] if isinstance(transitions, str) else transitions or titles
        blocks = []
        for style, name in enumerate(chosen):
            if name not in titles:
                raise ValueError(f"transitions must be among {list(titles)}; got {name!r}.")
            lines = [ForestLine("" if titles[name] == _LONE_EVENT else plain(titles[name], 40))]
            for entry in self._entries(name, known):
                label = indented(entry.level, 2) if entry.level else indented(entry.term, 1)
                lines.append(ForestLine(label, entry.effect, (*entry.counts, entry.pvalue)))
            blocks.append(ForestBlock(style, self._captions.measures[name], lines))
        return draw_forest(
            blocks,
            digits=digits,
            alpha=self._captions.alpha,
            ax=ax,
            notes=[f"The effect is of {arms[0]} against {arms[1]}. Counts are events/subjects."],
            headings=["Subgroup", *(plain(arm, 14) for arm in arms), "p for\ninteraction"],
        )

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()
