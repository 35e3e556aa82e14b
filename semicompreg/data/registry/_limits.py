"""How large a table a builder will make."""

from semicompreg._util._exceptions import DataError
from semicompreg.data.responses._spell import MAX_STATES

MAX_CUTS = 10_000
#: The most rows, and cells, that cutting may add to the spells that it was given.
MAX_NEW_ROWS = 20_000_000
MAX_NEW_CELLS = 200_000_000


def check_new_rows(rows: int, columns: int, cure: str) -> None:
    """Refuse, before any is made, more rows than are likely to fit in memory."""
    if rows > MAX_NEW_ROWS or rows * columns > MAX_NEW_CELLS:
        raise DataError(
            f"Cutting the spells would add {rows:,} rows of {columns:,} columns. The limit is "
            f"{MAX_NEW_ROWS:,} rows and {MAX_NEW_CELLS:,} cells. {cure}"
        )


def check_states(count: int) -> None:
    """Refuse more states than a model takes, since each costs a column for everyone."""
    if count > MAX_STATES:
        raise ValueError(f"There are {count:,} states; the limit is {MAX_STATES}. Merge some.")
