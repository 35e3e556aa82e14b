"""Arrays of one length, with an entry for each row of a sample."""

from dataclasses import dataclass, fields
from typing import Self

from semicompreg._util._types import Ints, Mask, Saved


@dataclass(frozen=True)
class RowArrays:
    def take(self, rows: Ints | Mask | slice) -> Self:
        return type(self)(*(column[rows] for column in self.state().values()))

    def state(self) -> Saved:
        return {field.name: getattr(self, field.name) for field in fields(self)}
