"""A table with headings over its columns and indented rows, as text, HTML and LaTeX."""

import html
import re
import textwrap
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from semicompreg.reporting._latex import (
    ems,
    fitted_to_page,
    label_ems,
    latex,
    latex_label,
    with_definitions,
)

_TEXT_WIDTH = 110
#: The most columns of estimates that fit across a page.
_HTML_COLUMNS = 6
_LATEX_COLUMNS = 3
#: What stands between two columns of text.
_GAP = "   "


class Row(NamedTuple):
    #: The heading that it stands under, or else its own label.
    term: str
    #: Empty unless it stands under a heading.
    level: str
    cells: list[str]


class Grid(NamedTuple):
    #: For each column, its headings from the top down.
    columns: list[tuple[str, ...]]
    body: list[Row]
    footer: list[Row]
    notes: list[str]

    def take(self, chosen: Sequence[int]) -> "Grid":
        """The chosen columns, without the notes."""

        def narrowed(rows: list[Row]) -> list[Row]:
            return [row._replace(cells=[row.cells[j] for j in chosen]) for row in rows]

        columns = [self.columns[j] for j in chosen]
        return Grid(columns, body=narrowed(self.body), footer=narrowed(self.footer), notes=[])

    def spans(self, depth: int) -> list[tuple[str, int]]:
        """The headings at one depth, and how many columns each covers."""
        runs = groupby(column[: depth + 1] for column in self.columns)
        return [(key[-1], len(list(run))) for key, run in runs]

    @property
    def depths(self) -> range:
        return range(len(self.columns[0]))


def _parts(grid: Grid, most: int) -> list[Grid]:
    """The table, cut into parts with at most this many columns of estimates.

    The cuts are between its top headings where that is possible.
    """
    headings = [column[-1] for column in grid.columns]
    is_estimate = [heading.endswith(" CI)") for heading in headings]
    # An estimate keeps the counts before it and the test after it.
    is_test = [heading in ("p", "p for interaction") for heading in headings]
    starts = [
        j
        for j in range(len(headings))
        if not is_test[j] and (j == 0 or is_estimate[j - 1] or is_test[j - 1])
    ]
    if sum(is_estimate) + sum(is_test) < len(headings):  # counts take as much room again
        most = (most + 1) // 2
    if len(starts) <= most:
        return [grid]
    runs: list[list[int]] = []
    for _, group in groupby(starts, key=lambda j: grid.columns[j][0]):
        run = list(group)
        if runs and len(runs[-1]) + len(run) <= most:
            runs[-1] += run
        else:
            runs += [run[j : j + most] for j in range(0, len(run), most)]
    edges = [*(run[0] for run in runs), len(grid.columns)]
    return [grid.take(range(start, stop)) for start, stop in pairwise(edges)]


def as_text(grid: Grid) -> str:
    """The table as text, in the fewest parts that fit the width."""
    for most in range(6, 0, -1):
        parts = [_text_lines(part) for part in _parts(grid, most)]
        width = max(len(lines[0]) for lines in parts)
        if width <= _TEXT_WIDTH:
            break
    notes = [textwrap.fill(note, max(width, 60), break_on_hyphens=False) for note in grid.notes]
    return "\n".join(["\n\n".join("\n".join(lines) for lines in parts), *notes])


def _text_widths(grid: Grid) -> list[int]:
    """The width of each column. The first under a heading grows until that heading fits."""
    cells = [row.cells for row in (*grid.body, *grid.footer)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for depth in reversed(grid.depths):
        first = 0
        for text, span in grid.spans(depth):
            widths[first] += max(len(text) - _spanned(widths[first : first + span]), 0)
            first += span
    return widths


def _spanned(widths: Sequence[int]) -> int:
    """The width of some columns of text, with the gaps between them."""
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _text_lines(grid: Grid) -> list[str]:
    rows = [*grid.body, *grid.footer]
    stubs = [f"  {row.level}" if row.level else row.term for row in rows]
    stub_width = max(map(len, stubs))
    widths = _text_widths(grid)
    head = []
    for depth in grid.depths:
        cells = [" " * stub_width]
        first = 0
        for text, span in grid.spans(depth):
            cells.append(text.ljust(_spanned(widths[first : first + span])))
            first += span
        head.append(_GAP.join(cells).rstrip())
    lines = [
        _GAP.join([stub.ljust(stub_width), *map(str.ljust, row.cells, widths)]).rstrip()
        for stub, row in zip(stubs, rows, strict=True)
    ]
    width = _spanned([stub_width, *widths])
    body, footer = lines[: len(grid.body)], lines[len(grid.body) :]
    if body:
        body.append("-" * width)
    return ["=" * width, *head, "-" * width, *body, *footer, "=" * width]


def as_html(grid: Grid) -> str:
    """The table as HTML. Styles are written on each cell, since Word keeps no others."""
    tables = "\n<br>\n".join(map(_html_table, _parts(grid, _HTML_COLUMNS)))
    notes = "<br>\n".join(map(html.escape, grid.notes))
    return f'{tables}\n<p style="font-size: 9pt">{notes}</p>\n'


def _html_table(grid: Grid) -> str:
    def rules(above: bool, below: bool) -> str:
        top = "; border-top: 1pt solid" if above else ""
        bottom = "; border-bottom: 1pt solid" if below else ""
        return top + bottom

    def cell(tag: str, text: str, style: str, span: int = 1, indent: int = 6) -> str:
        colspan = f' colspan="{span}"' if span > 1 else ""
        style = f"padding: 2pt 6pt 2pt {indent}pt; text-align: {style}"
        return f'<{tag}{colspan} style="{style}">{html.escape(text)}</{tag}>'

    lines = ['<table style="border-collapse: collapse; font-size: 10pt">', "<thead>"]
    for depth in grid.depths:
        style = "center" + rules(above=depth == 0, below=depth == grid.depths[-1])
        cells = [cell("th", text, style, span) for text, span in [("", 1), *grid.spans(depth)]]
        lines.append(f"<tr>{''.join(cells)}</tr>")
    lines += ["</thead>", "<tbody>"]
    rows = [*grid.body, *grid.footer]
    for j, row in enumerate(rows):
        rule = rules(above=j == len(grid.body), below=j == len(rows) - 1)
        cells = [cell("td", row.level or row.term, "left" + rule, indent=18 if row.level else 6)]
        cells += [cell("td", text, "center; white-space: nowrap" + rule) for text in row.cells]
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</tbody>", "</table>"])


def as_latex(grid: Grid) -> str:
    """The table and its notes as LaTeX that needs no package."""
    parts = _parts(grid, _LATEX_COLUMNS)
    if max(len(_text_lines(part)[0]) for part in parts) > _TEXT_WIDTH:
        parts = _parts(grid, 1)
    tables = "\n\\par\\medskip\n".join(map(_tabular, parts))
    notes = " ".join(map(latex, grid.notes))
    return with_definitions(f"{tables}\n\\par\\smallskip\n{{\\footnotesize {notes}\\par}}\n")


def _tabular(grid: Grid) -> str:
    # Counts are narrower than their headings, which then take two lines.
    has_counts = any(
        not column[-1].endswith(" CI)") and column[-1] != "p" for column in grid.columns
    )
    room = 11 if has_counts else 22

    def heading(text: str, span: int) -> str:
        lines = [latex(line) for line in _heading_lines(text, room * span)]
        stacked = r"\shortstack{" + r"\\".join(lines) + "}" if len(lines) > 1 else latex(text)
        return rf"\multicolumn{{{span}}}{{c}}{{{stacked}}}" if span > 1 else stacked

    def line(row: Row) -> str:
        stub = rf"\quad {latex_label(row.level)}" if row.level else latex_label(row.term)
        # A hyphen before a number becomes a minus sign.
        cells = [re.sub(r"(?<!\w)-(?=\d|inf)", "$-$", latex(cell)) for cell in row.cells]
        return " & ".join([stub, *cells]) + r" \\"

    lines = [rf"\begin{{tabular}}{{l{'c' * len(grid.columns)}}}", r"\hline"]
    for depth in grid.depths:
        headings = [heading(text, span) for text, span in grid.spans(depth)]
        lines.append(" & ".join(["", *headings]) + r" \\")
    for rows in (grid.body, grid.footer):
        if rows:
            lines += [r"\hline", *map(line, rows)]
    tabular = "\n".join([*lines, r"\hline", r"\end{tabular}"])
    return fitted_to_page(tabular, _latex_widths(grid, room))


def _heading_lines(text: str, room: int) -> list[str]:
    return textwrap.wrap(text, room, break_long_words=False)


def _latex_widths(grid: Grid, room: int) -> list[float]:
    """In ems, of the labels and of each column. A line of a heading has ``room`` over each."""
    rows = [*grid.body, *grid.footer]
    stub = max(1 + label_ems(row.level) if row.level else label_ems(row.term) for row in rows)
    widths = [max(map(ems, cells)) for cells in zip(*(row.cells for row in rows), strict=True)]
    for depth in reversed(grid.depths):
        first = 0
        for text, span in grid.spans(depth):
            needed = max(map(ems, _heading_lines(text, room * span)), default=0.0)
            widths[first] += max(needed - sum(widths[first : first + span]), 0.0)
            first += span
    return [stub, *widths]
