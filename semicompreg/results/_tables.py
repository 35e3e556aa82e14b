"""A report as statsmodels' two kinds of summary, with labels escaped in HTML and LaTeX."""

import csv
import html
import io
import textwrap
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable


class Block(NamedTuple):
    """A table of parameters."""

    title: str
    numbers: pd.DataFrame
    text: pd.DataFrame


class Report(NamedTuple):
    title: str
    facts: list[tuple[str, str]]
    blocks: list[Block]
    notes: list[str]


_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


def latex(text: str) -> str:
    return text.translate(_LATEX)


class Table(SimpleTable):
    """Cells of text, with labels on the left."""

    def __init__(
        self, rows: list[list[str]], header: list[str] | None, title: str, widths: list[int]
    ) -> None:
        self._rows, self._header = rows, header
        self._aligns = "l" + "r" * (len(header) - 1) if header else "l" * len(rows[0])
        self._widths = widths
        super().__init__(rows, header, title=title)

    def as_text(self, **_: Any) -> str:
        def line(cells: list[str]) -> str:
            return "  ".join(
                cell.ljust(width) if align == "l" else cell.rjust(width)
                for cell, width, align in zip(cells, self._widths, self._aligns, strict=True)
            ).rstrip()

        width = sum(self._widths) + 2 * (len(self._widths) - 1)
        lines = [*textwrap.wrap(self.title, width), ("-" if self._header else "=") * width]
        lines += [line(self._header)] if self._header else []
        return "\n".join(lines + [line(row) for row in self._rows])

    def as_csv(self, **_: Any) -> str:
        text = io.StringIO()
        header = [self._header] if self._header else []
        csv.writer(text, lineterminator="\n").writerows([[self.title], *header, *self._rows])
        return text.getvalue()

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
        def line(cells: list[str]) -> str:
            return " & ".join(map(latex, cells)) + r" \\"

        lines = [rf"\textbf{{{latex(self.title)}}}\par\nopagebreak\smallskip"]
        lines += [rf"\begin{{tabular}}{{{self._aligns}}}", r"\hline"]
        lines += [line(self._header), r"\hline"] if self._header else []
        lines += [*map(line, self._rows), r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


def _tables(report: Report) -> list[Table]:
    """All of one width, with the blocks' columns in line."""
    bodies = [[[name, *row] for name, row in block.text.iterrows()] for block in report.blocks]
    headers = [["", *block.text.columns] for block in report.blocks]
    cells = [*headers, *(row for body in bodies for row in body)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    half = -(-len(report.facts) // 2)
    pairs = [[f"{key}:", value] for key, value in report.facts] + [["", ""]]
    facts = [pairs[j] + pairs[j + half] for j in range(half)]
    fact_widths = [max(map(len, column)) for column in zip(*facts, strict=True)]
    spare = sum(widths) + 2 * len(widths) - sum(fact_widths) - 2 * len(fact_widths)
    fact_widths[1] += max(spare, 0)
    widths[0] += max(-spare, 0)
    return [Table(facts, None, report.title, fact_widths)] + [
        Table(body, header, block.title, widths)
        for body, header, block in zip(bodies, headers, report.blocks, strict=True)
    ]


class _Rendered(ABC):
    @abstractmethod
    def _content(self) -> tuple[list[Any], list[str]]:
        """The tables and the notes."""

    def as_text(self) -> str:
        tables, notes = self._content()
        text = "\n\n".join(table.as_text() for table in tables)
        width = max(map(len, text.splitlines()))
        wrapped = [
            textwrap.fill(
                note, width, initial_indent="* ", subsequent_indent="  ", break_on_hyphens=False
            )
            for note in notes
        ]
        return "\n".join([text, "=" * width, *wrapped])

    def as_csv(self) -> str:
        tables, notes = self._content()
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([note] for note in notes)
        return "\n".join([*(table.as_csv() for table in tables), text.getvalue()])

    def as_html(self) -> str:
        tables, notes = self._content()
        items = [f"<li>{html.escape(note)}</li>" for note in notes]
        return "\n".join([*(table.as_html() for table in tables), "<ul>", *items, "</ul>"])

    def as_latex(self, label: str = "") -> str:
        tables, notes = self._content()
        anchor = [rf"\label{{{label}}}"] if label else []
        paragraphs = [rf"\noindent {latex(note)}\par" for note in notes]
        return "\n".join([*anchor, *(table.as_latex_tabular() for table in tables), *paragraphs])


class Summary(_Rendered, summary.Summary):
    """Its ``tables`` are SimpleTables: the overview, then one for each block."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self.tables = _tables(report)
        self.add_extra_txt(report.notes)

    def _content(self) -> tuple[list[Any], list[str]]:
        return self.tables, self.extra_txt.splitlines()

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes below those of the fit."""
        self.extra_txt: str = "\n".join([self.extra_txt, *etext] if self.extra_txt else etext)


class Summary2(_Rendered, summary2.Summary):
    """Its ``tables`` are DataFrames: the overview, then each block's numbers, unrounded."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self._shown = _tables(report)
        self.title = report.title
        self.add_df(pd.DataFrame(report.facts), index=False, header=False)
        for block in report.blocks:
            self.add_df(block.numbers)
        self.extra_txt = list(report.notes)

    def _content(self) -> tuple[list[Any], list[str]]:
        added = []
        for frame in self.tables[len(self._shown) :]:
            cells = [["", *map(str, frame.columns)]]
            cells += [[str(name), *map(str, row)] for name, row in frame.iterrows()]
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            added.append(Table(cells[1:], cells[0], "", widths))
        return self._shown + added, self.extra_txt
