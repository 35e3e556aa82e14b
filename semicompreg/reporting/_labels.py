"""The user's names for states, time and terms. They keep their case, wherever they are shown."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import suggest

#: From names of any type to the text that is shown for them.
LabelMap = Mapping[Any, str]

_UNIT = re.compile(r"\b(second|minute|hour|day|week|month|year|decade)s\b", re.IGNORECASE)


@dataclass(frozen=True)
class Labels:
    states: LabelMap = field(default_factory=dict)
    time: str | None = None
    #: By variable, term, coefficient or transition, or by the pair (variable, level).
    terms: LabelMap = field(default_factory=dict)
    #: The unit of time, where time differences or a life table say what it is.
    known_unit: str | None = None

    @property
    def given(self) -> dict[str, Any]:
        """The user's own labels, as the arguments of ``updated``."""
        return {"states": self.states, "time": self.time, "terms": self.terms}

    def in_unit(self, unit: str | None) -> "Labels":
        return replace(self, known_unit=unit or self.known_unit)

    def updated(
        self, states: LabelMap | None = None, time: str | None = None, terms: LabelMap | None = None
    ) -> "Labels":
        if not (time is None or isinstance(time, str)):
            raise TypeError(f"time must be text, such as 'age, years'; got {time!r}.")
        if time is None:
            time = self.time
        elif not time:  # empty text removes the label
            time = None
        return Labels(
            states={**self.states, **read_labels("states", states)},
            time=time,
            terms={**self.terms, **read_labels("terms", terms)},
            known_unit=self.known_unit,
        )

    def state(self, name: Hashable) -> str:
        return self.states.get(_builtin(name), str(name))

    def term(self, name: Hashable) -> str:
        return self.terms.get(name, str(name))

    def level(self, variable: Hashable, level: Hashable) -> str:
        return self.terms.get(_builtin((variable, level)), value_text(level))

    def setting(self, variable: Hashable, level: Hashable) -> str:
        """A variable with its value."""
        return f"{self.term(variable)} = {self.level(variable, level)}"

    def group(self, variables: Sequence[Hashable], levels: Sequence[Hashable]) -> str:
        """The label of a group. A number follows its variable, and other levels stand alone."""
        texts = []
        for variable, level in zip(variables, levels, strict=True):
            is_number = isinstance(level, Number | np.bool_)
            if pd.isna(level) is True:
                texts.append(self.setting(variable, "missing"))
            elif is_number and _builtin((variable, level)) not in self.terms:
                texts.append(self.setting(variable, level))
            else:
                texts.append(self.level(variable, level))
        return ", ".join(texts)

    def legend(self, variables: Sequence[Hashable], groups: Sequence[str]) -> str:
        """A title with the variables that the groups' own labels do not name."""

        def is_unnamed(name: str) -> bool:
            return any(group and f"{name} =" not in group for group in groups)

        return ", ".join(filter(is_unnamed, map(self.term, variables)))

    def route(self, source: Hashable, target: Hashable) -> str:
        return f"{self.state(source)} to {self.state(target)}"

    @property
    def unit(self) -> str | None:
        """The unit of time: the known one, or any that its label names alone and unscaled."""
        if self.known_unit:
            return self.known_unit
        units = _UNIT.findall(self.time or "")
        scaled = re.search(r"\d|\b(of|per)\s+\w+s\b", self.time or "")
        return f"{units[0].lower()}s" if len(units) == 1 and not scaled else None

    @property
    def person_time(self) -> str:
        return f"person-{self.unit}" if self.unit else "units of time at risk"

    def clock(self, since: str | None = None) -> str:
        """The label of an axis of time, from the origin or ``since`` something else."""
        unit = f", {self.unit}" if self.unit else ""
        if since is None:
            return self.time or f"Time{unit}"
        return f"Time since {since}{unit}"


def value_text(value: object) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def check_states(labels: LabelMap | None, known: Collection[Hashable]) -> None:
    states = set(map(_builtin, known))
    unknown = [name for name in read_labels("states", labels) if name not in states]
    if unknown:
        name = unknown[0]
        raise ValueError(
            f"There is no state {name!r}. The states are {list(known)}.{suggest(str(name), known)}"
        )


def check_terms(labels: LabelMap | None, known: Collection[Hashable]) -> None:
    """Refuse what looks misspelt. Other spare names pass, so that one dict can serve many fits."""
    keys = read_labels("The terms' labels", labels)
    named = {key[0] if isinstance(key, tuple) and key else key for key in keys}
    for name in sorted(map(str, named - set(known))):
        hint = suggest(name, (term for term in known if term not in named), cutoff=0.8)
        if hint or named.isdisjoint(known):
            raise ValueError(f"There is no variable or term {name!r} to label.{hint}")


def read_labels(option: str, labels: LabelMap | None) -> dict[Hashable, str]:
    if labels is None:
        return {}
    if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
        raise TypeError(f"{option} must be a dict from names to the text to show; got {labels!r}.")
    return {_builtin(name): str(text) for name, text in labels.items()}


def _builtin(name: Hashable) -> Hashable:
    """The name as a built-in value, which a saved fit can hold."""
    if isinstance(name, tuple):
        return tuple(map(_builtin, name))
    if isinstance(name, np.number | np.bool_ | np.str_):
        name = name.item()
    if name is None or type(name) in (bool, int, float, str, bytes):
        return name
    return str(name)
