"""A report as statsmodels' two kinds of summary, with labels escaped in HTML and LaTeX."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from itertools import zip_longest
from typing import Any, NamedTuple

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from semicompreg.reporting._escaping import spreadsheet
from semicompreg.reporting._latex import compact, latex, latex_label, with_definitions


class ParameterTable(NamedTuple):
    """A table of parameters, as numbers and as the text that is shown for them."""

    title: str
    numbers: pd.DataFrame
    text: pd.DataFrame


class Report(NamedTuple):
    title: str
    facts: list[tuple[str, str]]
    blocks: list[ParameterTable]
    notes: list[str]


class TextTable(SimpleTable):
    """Cells of text, with labels on the left. It shows any later edits to its cells."""

    def __init__(self, rows: list[list[str]], header: list[str] | None, title: str) -> None:
        self._has_header = header is not None
        #: The least width of each column, which lines several tables up.
        self.least_widths: list[int] = []
        super().__init__([header, *rows] if header else rows, title=title)

    @property
    def _cells(self) -> list[list[str]]:
        return [[str(cell.data) for cell in row] for row in self]

    @property
    def _header(self) -> list[str] | None:
        return self._cells[0] if self._has_header else None

    @property
    def _rows(self) -> list[list[str]]:
        return self._cells[1:] if self._has_header else self._cells

    @property
    def _aligns(self) -> str:
        """A letter for each column: labels and facts are on the left, and numbers on the right."""
        others = "r" if self._has_header else "l"
        return "l" + others * (len(self[0]) - 1)

    @property
    def widths(self) -> list[int]:
        needed = [max(map(len, column)) for column in zip(*self._cells, strict=True)]
        least = self.least_widths[: len(needed)]
        return [max(pair) for pair in zip_longest(needed, least, fillvalue=0)]

    def as_text(self, **_: Any) -> str:
        widths = self.widths

        def line(cells: list[str]) -> str:
            return "  ".join(
                cell.ljust(width) if align == "l" else cell.rjust(width)
                for cell, width, align in zip(cells, widths, self._aligns, strict=True)
            ).rstrip()

        width = sum(widths) + 2 * (len(widths) - 1)
        rule = "-" if self._has_header else "="
        lines = [*textwrap.wrap(self.title, width), rule * width, *map(line, self._cells)]
        return "\n".join(lines)

    def as_csv(self, **_: Any) -> str:
        return spreadsheet([[self.title], *self._cells])

    def as_html(self, **_: Any) -> str:
        def line(cells: list[str], tag: str) -> str:
            sides = ["left" if align == "l" else "right" for align in self._aligns]
            inner = "".join(
                f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{inner}</tr>"

        lines = ['<table class="simpletable">', f"<caption>{html.escape(self.title)}</caption>"]
        if self._header:
            lines.append(line(self._header, "th"))
        return "\n".join([*lines, *(line(row, "td") for row in self._rows), "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        return with_definitions(self._latex(center))

    def _latex(self, center: bool = True) -> str:
        def line(cells: list[str]) -> str:
            pairs = zip(cells, self._aligns, strict=True)
            texts = [latex_label(cell) if align == "l" else latex(cell) for cell, align in pairs]
            return " & ".join(texts) + r" \\"

        lines = [rf"\begin{{tabular}}{{{self._aligns}}}", r"\hline"]
        if self._header:
            lines += [line(self._header), r"\hline"]
        lines += [*map(line, self._rows), r"\hline", r"\end{tabular}"]
        title = rf"{{\samepage\textbf{{{latex(self.title)}}}\par}}\nopagebreak\smallskip"
        lines = [title, compact("\n".join(lines))]
        if center:
            lines = [r"\begin{center}", *lines, r"\end{center}"]
        return "\n".join(lines)


def _overview(facts: list[tuple[str, str]], title: str) -> TextTable:
    """The facts in two columns, of which the first is filled first."""
    half = math.ceil(len(facts) / 2)
    pairs = [[f"{key}:", value] for key, value in facts]
    pairs.append(["", ""])  # the last row of an odd number ends in blanks
    rows = [pairs[j] + pairs[j + half] for j in range(half)]
    return TextTable(rows, header=None, title=title)


def _block(text: pd.DataFrame, title: str) -> TextTable:
    rows = [[str(name), *row] for name, row in zip(text.index, text.to_numpy(), strict=True)]
    return TextTable(rows, header=["", *map(str, text.columns)], title=title)


def _lined_up(overview: TextTable, blocks: list[TextTable]) -> list[TextTable]:
    """The tables, padded to one width and with the blocks' columns in line."""
    widths = [
        max(column) for column in zip_longest(*(block.widths for block in blocks), fillvalue=0)
    ]
    overview_widths = overview.widths
    if blocks:
        spare = sum(widths) + 2 * len(widths) - sum(overview_widths) - 2 * len(overview_widths)
        overview_widths[min(1, len(overview_widths) - 1)] += max(spare, 0)
        widths[0] += max(-spare, 0)
    overview.least_widths = overview_widths
    for block in blocks:
        block.least_widths = widths
    return [overview, *blocks]


def bullets(notes: list[str], width: int) -> list[str]:
    wrapper = textwrap.TextWrapper(width, "* ", "  ", break_on_hyphens=False)
    return [wrapper.fill(note) for note in notes]


class _Rendered(ABC):
    """The exports that both kinds of summary share."""

    @abstractmethod
    def _content(self) -> tuple[list[Any], list[str]]:
        """The tables and the notes."""

    def as_text(self) -> str:
        tables, notes = self._content()
        text = "\n\n".join(table.as_text() for table in tables)
        width = max(map(len, text.splitlines()))
        return "\n".join([text, "=" * width, *bullets(notes, width)])

    def as_csv(self) -> str:
        tables, notes = self._content()
        texts = [table.as_csv() for table in tables]
        return "\n".join([*texts, spreadsheet([note] for note in notes)])

    def as_html(self) -> str:
        tables, notes = self._content()
        items = [f"<li>{html.escape(note)}</li>" for note in notes]
        return "\n".join([*(table.as_html() for table in tables), "<ul>", *items, "</ul>"])

    def as_latex(self, label: str = "") -> str:
        tables, notes = self._content()
        anchor = [rf"\label{{{label}}}"] if label else []
        paragraphs = [rf"\noindent {latex(note)}\par" for note in notes]
        tabulars = [
            table._latex() if isinstance(table, TextTable) else table.as_latex_tabular()
            for table in tables
        ]
        return with_definitions("\n".join([*anchor, *tabulars, *paragraphs]))


class Summary(_Rendered, summary.Summary):
    """Its ``tables`` are SimpleTables: the overview, then one for each block."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        blocks = [_block(block.text, block.title) for block in report.blocks]
        self.tables = _lined_up(_overview(report.facts, report.title), blocks)
        self.add_extra_txt(report.notes)

    def _content(self) -> tuple[list[Any], list[str]]:
        return self.tables, self.extra_txt.splitlines()

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes below those of the fit."""
        earlier: list[str] = [self.extra_txt] if self.extra_txt else []
        self.extra_txt: str = "\n".join([*earlier, *etext])


class Summary2(_Rendered, summary2.Summary):
    """Its ``tables`` are DataFrames: the overview, then each block's numbers, unrounded.

    They and the title can be edited, and more can be added, before it is printed.
    """

    def __init__(self, report: Report) -> None:
        super().__init__()
        self.title = report.title
        self.add_df(pd.DataFrame(report.facts), index=False, header=False)
        self._blocks = report.blocks
        for block in report.blocks:
            self.add_df(block.numbers.copy())
        self.extra_txt = list(report.notes)

    def _content(self) -> tuple[list[Any], list[str]]:
        shown: list[TextTable] = []
        for j, frame in enumerate(self.tables):
            block = self._block_of(frame, j)
            if block is not None:
                shown.append(_block(_as_shown(frame, block), block.title))
            elif frame.shape[1] == 2 and list(frame.columns) == [0, 1]:
                facts = [(str(key), str(value)) for key, value in frame.to_numpy()]
                shown.append(_overview(facts, title=""))
            else:
                # A frame that was appended to ``tables`` directly has no settings.
                settings = self.settings[j] if j < len(self.settings) else {}
                text = _formatted(frame, settings.get("float_format", "%.4f"))
                shown.append(_block(text, title=""))
        shown[0].title = "\n".join(filter(None, [self.title, shown[0].title]))
        parameter_tables = [table for table in shown[1:] if table.title]
        _lined_up(shown[0], parameter_tables)
        return shown, self.extra_txt

    def _block_of(self, frame: pd.DataFrame, position: int) -> ParameterTable | None:
        """The block that a frame came from: by its numbers, then its labels, then its place.

        Labels alone cannot tell, since a term that the user named has one name in every block.
        """
        cells = frame.select_dtypes("number").to_numpy().ravel().tolist()
        numbers = {cell for cell in cells if not pd.isna(cell) and cell != 0}
        none_added = len(self._blocks) == len(self.tables) - 1

        def likeness(place: int) -> tuple[int, bool, bool]:
            original = self._blocks[place].numbers
            same_numbers = int(original.isin(numbers).sum().sum())
            same_rows = original.index.isin(frame.index).any()
            same_labels = bool(same_rows and original.columns.isin(frame.columns).any())
            same_place = place == position - 1 and (none_added or same_labels)
            return same_numbers, same_labels, same_place

        best = max(range(len(self._blocks)), key=likeness, default=None)
        return self._blocks[best] if best is not None and any(likeness(best)) else None


def _formatted(frame: pd.DataFrame, float_format: str) -> pd.DataFrame:
    """The frame as text, with its floats in this %-format."""
    return frame.map(lambda value: float_format % value if isinstance(value, float) else str(value))


def _as_shown(frame: pd.DataFrame, block: ParameterTable) -> pd.DataFrame:
    """An edited block as text. A number that is still the fit's keeps its format."""
    numbers = block.numbers.to_numpy().ravel().tolist()
    texts = block.text.to_numpy().ravel().tolist()
    formats = dict(zip(numbers, texts, strict=True))

    def cell(row: object, column: object, value: object) -> str:
        if row in block.text.index and column in block.text.columns:
            before = block.numbers.loc[[row], column].iloc[0]
            text = block.text.loc[[row], column].iloc[0]
            if before == value or (pd.isna(before) and pd.isna(value)):
                return str(text)
        if not isinstance(value, float):
            return str(value)
        return "" if pd.isna(value) else str(formats.get(value, f"{value:g}"))

    rows = [
        [cell(row, column, value) for column, value in zip(frame.columns, values, strict=True)]
        for row, values in zip(frame.index, frame.to_numpy(dtype=object), strict=True)
    ]
    return pd.DataFrame(rows, frame.index, frame.columns)
