"""The account that a builder gives of every record that it was handed."""

import pandas as pd

from semicompreg._util._exceptions import DataError, DataWarning, warn

#: Losing this share of some records is refused, unless they are too few to show a slip.
_NEARLY_ALL, _FEWEST = 0.98, 20


class RegistryReport:
    def __init__(self) -> None:
        self._lines: dict[str, list[tuple[int, str]]] = {"kept": [], "moved": [], "ignored": []}
        self._surprises: list[str] = []

    def kept(self, count: int, what: str) -> None:
        self._lines["kept"].append((count, what))

    def moved(self, count: int, what: str) -> None:
        self._lines["moved"].append((count, what))

    def ignored(self, count: int, what: str, surprising: bool = False) -> None:
        """What is ``surprising`` may be a fault in the data, so it also warns."""
        self._lines["ignored"].append((count, what))
        self._surprises += [f"{what} ({count:,})"] * bool(surprising and count)

    def too_late(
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
        """As text, which survives being copied, joined and saved with the frame."""
        lines = [
            (fate, f"{n:,}", what) for fate, own in self._lines.items() for n, what in own if n
        ]
        width = max((len(count) for _, count, _ in lines), default=0)
        frame.attrs["report"] = "\n".join(f"{a:<7}  {n:>{width}}  {what}" for a, n, what in lines)
        if self._surprises:
            warn(
                f"Some records were ignored: {'; '.join(self._surprises)}. The result's "
                "attrs['report'] accounts for them all.",
                DataWarning,
            )
        return frame
