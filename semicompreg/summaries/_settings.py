"""Who a figure is for, in words: the covariates' values, their paths, and what is given."""

from collections.abc import Collection, Hashable, Mapping, Sized
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from semicompreg._util._types import Frame
from semicompreg.data.frames._rows import counted
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._labels import Labels, value_text

#: For each variable, its value from each time on.
SettingPaths = Mapping[Any, Mapping[Any, Any]]


class Settings(NamedTuple):
    """The values that hold for everyone in a figure. A path overrides a value from its times on."""

    values: Mapping[Any, Any]
    paths: SettingPaths

    @classmethod
    def of(cls, row: Frame, paths: SettingPaths | None, used: Collection[Hashable]) -> "Settings":
        """The settings of the variables in ``used``. Values are kept if ``row`` is one person."""
        values = {}
        if isinstance(row, pd.DataFrame) and len(row) == 1:
            row = {name: column.iloc[0] for name, column in row.items()}
        if isinstance(row, Mapping | pd.Series):
            values = {name: value for name, value in row.items() if name in used}
        if any(np.ndim(value) for value in values.values()):
            values = {}
        return cls(values, {name: path for name, path in (paths or {}).items() if name in used})

    @property
    def names(self) -> list[Hashable]:
        return list(dict.fromkeys([*self.values, *self.paths]))

    def changed(self, scenario: Mapping[Any, Any]) -> "Settings":
        """The settings under a scenario, which may set values or paths."""
        paths = {name: path for name, path in scenario.items() if isinstance(path, Mapping)}
        values = {name: value for name, value in scenario.items() if name not in paths}
        return Settings({**self.values, **values}, {**self.paths, **paths})

    def text(self, labels: Labels, names: Collection[Hashable] | None = None) -> str:
        """Such as "age = 60; smoker = 1, then 0 from time 65". By default for every variable."""
        chosen = [name for name in self.names if names is None or name in names]
        return "; ".join(self._course(name, labels) for name in chosen)

    def _course(self, name: Hashable, labels: Labels) -> str:
        values = {0.0: self.values[name]} if name in self.values else {}
        values |= {float(time): value for time, value in self.paths.get(name, {}).items()}
        parts = []
        for time in sorted(values):
            since = f" from time {value_text(time)}" if time else ""
            parts.append(labels.level(name, values[time]) + since)
        return f"{labels.term(name)} = {', then '.join(parts)}"


def sentence(opening: str, text: str) -> str:
    """The opening and the text as one sentence, or nothing if there is no text."""
    return f"{opening} {text}." if text else ""


def describe_scenarios(
    shared: Settings, scenario: Frame, reference: Frame, used: Collection[Hashable], labels: Labels
) -> str:
    """What is compared with what, and then the ``shared`` settings that neither changes."""
    if not (isinstance(scenario, Mapping) and isinstance(reference, Mapping)):
        # A frame is a population of its own, and only a path is sure to reach it.
        changed = [
            name for case in (scenario, reference) if isinstance(case, Mapping) for name in case
        ]
        return sentence("Both at", shared.text(labels, set(shared.paths) - set(changed)))
    changed = [name for name in (*scenario, *reference) if name in used]
    rest = sentence("Both at", shared.text(labels, set(shared.names) - set(changed)))
    if any(np.ndim(value) for case in (scenario, reference) for value in case.values()):
        return rest
    first, second = (
        shared.changed(case).text(labels, changed) or "the data as they are"
        for case in (scenario, reference)
    )
    return f"For {first}, compared with {second}. {rest}".strip()


def describe_history(request: Mapping[str, object], captions: Captions) -> str:
    """The state, onset and frailty that a prediction is given, where all its rows share them."""
    given = []
    state, start, onset = (request.get(key) for key in ("state", "start", "onset"))
    if isinstance(state, Hashable) and state in captions.states:
        when = f" at time {value_text(start)}" if isinstance(start, Real) and start else ""
        given.append(f"the state {captions.labels.state(state)}{when}")
    if isinstance(onset, Real):
        given.append(f"an onset at time {value_text(onset)}")
    if (past := request.get("past_events")) is not None and not isinstance(past, str):
        count = past if isinstance(past, Real) else len(cast(Sized, past))
        by = f" by time {value_text(start)}" if isinstance(start, Real) else ""
        given.append(f"{counted(int(float(count)), 'event')}{by}")
    if isinstance(frailty := request.get("frailty"), Real):
        given.append(f"a frailty of {value_text(frailty)}")
    if request.get("expected") is not None:
        given.append("the life table's mortality")
    history = sentence("Given", " and ".join(given))
    if isinstance(discount := request.get("discount"), Real) and discount:
        return f"{history} Discounted at {float(discount) * 100:g}% a year.".strip()
    return history
