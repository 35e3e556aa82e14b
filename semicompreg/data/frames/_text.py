"""Names and labels without the differences that a reader cannot see."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

# Zero-width spaces, marks of byte order and of direction, and the padding of fixed-width files.
# The zero-width joiners stay, since they are part of the spelling in some scripts.
_INVISIBLE = re.compile("[\0\u180e\u200b\u200e\u200f\u2060\ufeff]|^\xef\xbb\xbf")
_SPACES = re.compile(r"\s+")


def even_spaces(text: str) -> str:
    """The text with one ordinary space for each run of spaces of any kind."""
    return _SPACES.sub(" ", unicodedata.normalize("NFC", _INVISIBLE.sub("", text)))


def clean(text: str) -> str:
    if text.isascii() and text.isalnum():  # As most of a million identifiers are.
        return text
    return even_spaces(text).strip()


def clean_label(label: Hashable) -> Hashable:
    """Text, or bytes in UTF-8, as clean text. Anything else stays as it is."""
    if isinstance(label, bytes):
        try:
            return clean(label.decode())
        except UnicodeDecodeError:
            return label
    return clean(label) if isinstance(label, str) else label


class Names:
    """Names that are found however they are spaced. An exact match wins.

    Iteration gives each in its clean form, unless it shares that with another or ``verbatim``.
    """

    def __init__(self, names: Iterable[Hashable], verbatim: bool = False) -> None:
        self.given = list(names)
        self._alike: dict[Hashable, list[int]] = {}
        cleaned = [clean_label(name) for name in self.given]
        for j, tidy in enumerate(cleaned):
            self._alike.setdefault(tidy, []).append(j)
        self._shown = [
            tidy if len(self._alike[tidy]) == 1 and tidy != "" and not verbatim else name
            for name, tidy in zip(self.given, cleaned, strict=True)
        ]

    @classmethod
    def of(cls, names: Iterable[Hashable]) -> "Names":
        """Names whose iteration gives what that of ``names`` does."""
        return names if isinstance(names, Names) else cls(names, verbatim=True)

    def positions(self, name: Hashable) -> list[int]:
        alike = self._alike.get(clean_label(name), []) if isinstance(name, Hashable) else []
        return [j for j in alike if self.given[j] == name] or alike

    def spelling(self, name: str) -> str:
        """The name as iteration gives it, or unchanged if it does not match just one."""
        matches = [self._shown[j] for j in self.positions(name)]
        return matches[0] if len(matches) == 1 and isinstance(matches[0], str) else name

    def as_given(self, name: Hashable) -> Hashable:
        """The name as it was given, or unchanged if it does not match just one."""
        matches = self.positions(name)
        return self.given[matches[0]] if len(matches) == 1 else name

    def __contains__(self, name: Hashable) -> bool:
        return bool(self.positions(name))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._shown)

    def __len__(self) -> int:
        return len(self.given)


def look_alikes(levels: Iterable[object]) -> list[str]:
    """The first levels that differ only in case, spacing, width or a final stop, if any do."""
    seen: dict[str, str] = {}
    for level in levels:
        if not isinstance(level, str):
            continue
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".")
        key = "".join(c for c in plain if c.isprintable() and not c.isspace())
        if seen.setdefault(key, level) != level:
            return [seen[key], level]
    return []
