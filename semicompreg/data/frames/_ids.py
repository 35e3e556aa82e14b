"""Identifiers, which one table may hold as numbers and another as text."""

import re
from decimal import Decimal
from math import isfinite
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Ints
from semicompreg.data.frames._rows import first_few, refuse_rows

_SAME_FORM = (
    "Write them in one form: as numbers, with pandas.to_numeric, which drops a final .0 and "
    "leading zeros; or as text, with dtype=str in pandas.read_csv. Remove any separators first."
)
#: A whole number with separators of thousands, or the apostrophe that a spreadsheet puts first.
_FORMATTED = re.compile(r"\d{1,3}([,' ]\d{3})+|'\d+")


def as_word(label: Any) -> str:
    """The same text for a whole number of any type."""
    whole = isinstance(label, float | Decimal) and isfinite(label) and label == int(label)
    return str(int(label) if whole else label)


def _unpadded(word: str) -> str:
    """A whole number without the zeros, separators or ".0" that conversions add and remove."""
    digits = word.removesuffix(".0")
    if _FORMATTED.fullmatch(digits):
        digits = re.sub(r"\D", "", digits)
    return (digits.lstrip("0") or "0") if digits.isdigit() else word


def refuse_two_paddings(labels: pd.Series, name: str) -> None:
    """Refuse a column with both "007" and "7", which may be one subject or two."""
    words = [label for label in labels.unique().tolist() if isinstance(label, str)]
    if not any(word.startswith("0") or word.endswith(".0") for word in words):
        return
    seen: dict[str, str] = {}
    for word in words:
        other = seen.setdefault(_unpadded(word), word)
        if other != word:
            refuse_rows(
                labels.isin([other, word]).to_numpy(),
                labels.index,
                f"{name} has both {other!r} and {word!r}, which may be the same,",
                f"{_SAME_FORM} If they differ, put a letter before each.",
            )


def match_ids(known: pd.Series, wanted: pd.Series, name: str, tables: tuple[str, str]) -> Ints:
    """The position in ``known`` of each label in ``wanted``, or -1 if it is missing or not there.

    Both come from ``read_labels``, and ``known`` repeats none. ``tables`` names the two for errors.
    """
    codes, distinct = pd.factorize(wanted)
    present = np.flatnonzero(known.notna())
    known_labels, wanted_labels = pd.Index(known.iloc[present]), pd.Index(distinct)
    if not (known_labels.dtype.kind == "i" and wanted_labels.dtype.kind == "i"):
        known_labels = pd.Index([as_word(label) for label in known_labels.tolist()], dtype=object)
        wanted_labels = pd.Index([as_word(label) for label in wanted_labels.tolist()], dtype=object)
    matches = known_labels.get_indexer(wanted_labels)
    if known_labels.dtype == object and (matches < 0).any():
        loosely = {_unpadded(word).casefold(): word for word in known_labels}
        near = [loosely.get(_unpadded(word).casefold()) for word in wanted_labels]
        misspelt = (matches < 0) & pd.notna(near)
        if misspelt.any():
            first = int(misspelt.argmax())
            refuse_rows(
                np.append(misspelt, False)[codes],
                wanted.index,
                f"{name} of {tables[1]} differs from one of {tables[0]} only in zeros, separators "
                f"or case, as {wanted_labels[first]!r} does from {near[first]!r},",
                f"{_SAME_FORM} If they are other people, leave these rows out.",
            )
    if len(wanted) and (matches < 0).all():
        raise DataError(
            f"No {name} in {tables[1]} ({first_few(distinct, 3)}) is in {tables[0]} "
            f"({first_few(known, 3)}). Check that both have the same identifiers."
        )
    positions = np.append(present, -1)[matches]
    return np.append(positions, -1)[codes]
