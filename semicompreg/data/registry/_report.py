"""The account that a builder gives of every record that it was handed."""

import pandas as pd

from semicompreg._util._exceptions import DataError, DataWarning, warn

#: Losing this share of some records is refused.
_NEARLY_ALL = 0.98
#: Losing fewer records than this shows no slip, whatever their share.
_FEWEST = 20


class RegistryReport:
    """Counts of the records that were kept, moved and ignored, each with its description."""

    def __init__(self) -> None:
        self._lines: dict[str, list[tuple[int, str]]] = {"kept": [], "moved": [], "ignored": []}
        self._surprises: list[str] = []

    def kept(self, count: int, what: str) -> None:
        self._lines["kept"].append((count, what))

    def moved(self, count: int, what: str) -> None:
        self._lines["moved"].append((count, what))

    def ignored(self, count: int, what: str, surprising: bool = False) -> None:
        """Count ignored records. ``surprising`` ones may be a fault in the data, and warn."""
        self._lines["ignored"].append((count, what))
        if surprising and count:
            self._surprises.append(f"{what} ({count:,})")

    def ignore_late(
        self, count: int, among: int, what: str, likely_cause: str, tolerated: float
    ) -> None:
        """Ignore records that come after follow-up. More than the ``tolerated`` share warns."""
        share = count / among if count >= _FEWEST else 0.0
        if share >= _NEARLY_ALL:
            raise DataError(
                f"Nearly all would be ignored: {what}, in {count:,} of {among:,} records. "
                f"{likely_cause} If that is as meant, leave those records out."
            )
        self.ignored(count, what)
        if share > tolerated:
            self._surprises.append(f"{what} ({count:,} of {among:,})")

    def attached_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Put the report in the frame's ``attrs``, warn of any surprises, and return the frame.

        It is stored as text, which survives being copied, joined and saved with the frame.
        """
        lines = []
        for fate, counts in self._lines.items():
            lines += [(fate, f"{count:,}", what) for count, what in counts if count]
        width = max((len(count) for _, count, _ in lines), default=0)
        frame.attrs["report"] = "\n".join(
            f"{fate:<7}  {count:>{width}}  {what}" for fate, count, what in lines
        )
        if self._surprises:
            warn(
                f"Some records were ignored: {'; '.join(self._surprises)}. The result's "
                "attrs['report'] accounts for them all.",
                DataWarning,
            )
        return frame
