"""How results that hold a table display in a notebook."""

import html
from collections.abc import Sequence

import pandas as pd


def as_html(title: str, table: pd.DataFrame, notes: Sequence[str] = (), whole: bool = False) -> str:
    """A title, sentences and a table. Unless ``whole``, a long table is shortened as in pandas."""
    parts = [f"<p><strong>{html.escape(title)}</strong></p>"]
    if notes:
        items = "".join(f"<li>{html.escape(note)}</li>" for note in notes)
        parts.append(f"<ul>{items}</ul>")
    if len(table):
        max_rows = None if whole else _rows_to_show(table)
        parts.append(table.to_html(float_format="{:.4g}".format, max_rows=max_rows, border=0))
    return without_mathematics("\n".join(parts))


def _rows_to_show(table: pd.DataFrame) -> int | None:
    """The number of rows to which pandas would shorten the table; None if it would show all."""
    limit = pd.get_option("display.max_rows")
    if not limit or len(table) <= limit:
        return None
    return pd.get_option("display.min_rows") or limit


def without_mathematics(content: str) -> str:
    """HTML in which a notebook does not typeset what stands between two dollar signs."""
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{content}\n</div>'
