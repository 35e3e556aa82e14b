"""A report as statsmodels' two kinds of summary, with labels escaped in HTML and LaTeX."""

import html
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
    """A table of parameters."""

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
        return self._cells[self._has_header :]

    @property
    def _aligns(self) -> str:
        return "l" + "lr"[self._has_header] * (len(self[0]) - 1)

    @property
    def widths(self) -> list[int]:
        own = [max(map(len, column)) for column in zip(*self._cells, strict=True)]
        return list(map(max, zip_longest(own, self.least_widths[: len(own)], fillvalue=0)))

    def as_text(self, **_: Any) -> str:
        widths = self.widths

        def line(cells: list[str]) -> str:
            return "  ".join(
                cell.ljust(width) if align == "l" else cell.rjust(width)
                for cell, width, align in zip(cells, widths, self._aligns, strict=True)
            ).rstrip()

        width = sum(widths) + 2 * (len(widths) - 1)
        lines = [*textwrap.wrap(self.title, width), ("-" if self._has_header else "=") * width]
        return "\n".join(lines + [line(row) for row in self._cells])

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
        lines += [line(self._header, "th")] if self._header else []
        return "\n".join([*lines, *(line(row, "td") for row in self._rows), "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        return with_definitions(self._latex(center))

    def _latex(self, center: bool = True) -> str:
        def line(cells: list[str]) -> str:
            pairs = zip(cells, self._aligns, strict=True)
            texts = [latex_label(cell) if align == "l" else latex(cell) for cell, align in pairs]
            return " & ".join(texts) + r" \\"

        lines = [rf"\begin{{tabular}}{{{self._aligns}}}", r"\hline"]
        lines += [line(self._header), r"\hline"] if self._header else []
        lines += [*map(line, self._rows), r"\hline", r"\end{tabular}"]
        title = rf"{{\samepage\textbf{{{latex(self.title)}}}\par}}\nopagebreak\smallskip"
        lines = [title, compact("\n".join(lines))]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


def _overview(facts: list[tuple[str, str]], title: str) -> TextTable:
    half = -(-len(facts) // 2)
    pairs = [[f"{key}:", value] for key, value in facts] + [["", ""]]
    return TextTable([pairs[j] + pairs[j + half] for j in range(half)], None, title)


def _block(text: pd.DataFrame, title: str) -> TextTable:
    rows = [[str(name), *row] for name, row in zip(text.index, text.to_numpy(), strict=True)]
    return TextTable(rows, ["", *map(str, text.columns)], title)


def _lined_up(overview: TextTable, blocks: list[TextTable]) -> list[TextTable]:
    """All of one width, with the blocks' columns in line."""
    widths = [max(own) for own in zip_longest(*(block.widths for block in blocks), fillvalue=0)]
    facts = overview.widths
    if blocks:
        spare = sum(widths) + 2 * len(widths) - sum(facts) - 2 * len(facts)
        facts[min(1, len(facts) - 1)] += max(spare, 0)
        widths[0] += max(-spare, 0)
    overview.least_widths = facts
    for block in blocks:
        block.least_widths = widths
    return [overview, *blocks]


def bullets(notes: list[str], width: int) -> list[str]:
    wrapper = textwrap.TextWrapper(width, "* ", "  ", break_on_hyphens=False)
    return [wrapper.fill(note) for note in notes]


class _Rendered(ABC):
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
        self.extra_txt: str = "\n".join([self.extra_txt, *etext] if self.extra_txt else etext)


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
        settings: list[dict[str, Any]] = [*self.settings, *[{}] * len(self.tables)]
        for j, frame in enumerate(self.tables):
            own = self._block_of(frame, j)
            if own is not None:
                shown.append(_block(_as_shown(frame, own), own.title))
            elif frame.shape[1] == 2 and list(frame.columns) == [0, 1]:
                shown.append(_overview([(str(k), str(v)) for k, v in frame.to_numpy()], ""))
            else:
                form = settings[j].get("float_format", "%.4f")
                text = frame.map(lambda v, f=form: f % v if isinstance(v, float) else str(v))
                shown.append(_block(text, ""))
        shown[0].title = "\n".join(filter(None, [self.title, shown[0].title]))
        ours = [table for table in shown[1:] if table.title]
        _lined_up(shown[0], ours)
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
            return same_numbers, same_labels, place == position - 1 and (none_added or same_labels)

        best = max(range(len(self._blocks)), key=likeness, default=None)
        return self._blocks[best] if best is not None and any(likeness(best)) else None


def _as_shown(frame: pd.DataFrame, block: ParameterTable) -> pd.DataFrame:
    """A number that is still the fit's keeps its format, and any other is shown as it is."""
    numbers, texts = (own.to_numpy().ravel().tolist() for own in (block.numbers, block.text))
    formats = dict(zip(numbers, texts, strict=True))

    def cell(row: object, column: object, value: object) -> str:
        if row in block.text.index and column in block.text.columns:
            before, text = (own.loc[[row], column].iloc[0] for own in (block.numbers, block.text))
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
