"""The independent units of a sample: its subjects, or groups of them."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, data_error
from semicompreg._util._notes import (
    Count,
    Note,
)
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.frames._rows import first_few


class Groups(NamedTuple):
    """Each row's group as 0, 1, ..., and the groups' labels."""

    codes: Ints
    labels: pd.Index

    @classmethod
    def of(cls, column: pd.Series, name: str) -> Self:
        codes, labels = pd.factorize(column, sort=True)
        return cls(codes, pd.Index(np.asarray(labels), name=name))

    def collapse(self, values: Floats, name: str, cure: str) -> Any:
        """The one value that each group has. A group with several is refused."""
        by_group = np.empty(len(self.labels), dtype=values.dtype)
        by_group[self.codes] = values
        mixed = np.unique(self.codes[by_group[self.codes] != values])
        if len(mixed):
            raise DataError(
                f"{name} must be constant within each group, but varies in {len(mixed):,} "
                f"({first_few(self.labels[mixed])}). {cure}"
            )
        return by_group


class BySubject:
    """Rows that a message names by their subjects."""

    subject: Ints
    _subjects: Groups

    def count_subjects(self, mask: Mask) -> Count:
        """The subjects of the marked rows, which a ``Note`` shows as "2 subjects (4, 17)"."""
        who = np.unique(self.subject[mask])
        return Count(len(who), "subject", first_few(self._subjects.labels[who]))

    def refuse(self, mask: Mask, problem: str, cure: str) -> None:
        if mask.any():
            raise data_error(Note(f"{problem} for ", self.count_subjects(mask), f". {cure}"))
