"""Keeping labels as text in spreadsheets."""

import csv
import io
import re
from collections.abc import Iterable

_NUMBER = r"[-+]?(inf|\d*\.?\d+(e[-+]?\d+)?)"
_ESTIMATE = re.compile(rf"{_NUMBER}( \(({_NUMBER}, {_NUMBER}|no interval)\))?")


def spreadsheet(rows: Iterable[Iterable[str]]) -> str:
    """CSV. A label that a spreadsheet would run as a formula gets the quote that marks text."""

    def guarded(cell: str) -> str:
        like_formula = cell.lstrip().startswith(("=", "+", "-", "@"))
        if like_formula and not _ESTIMATE.fullmatch(cell.strip()):
            return f"'{cell}"
        return cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(guarded, row) for row in rows)
    return text.getvalue()
