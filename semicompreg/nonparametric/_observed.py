"""What was seen, in the one form that every estimate without a model reads."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from semicompreg._states import (
    DEAD_AFTER_ILLNESS,
    DEAD_WITHOUT_ILLNESS,
    HEALTHY,
    ILL,
    STATES,
    Pair,
    StateGraph,
)
from semicompreg._util._exceptions import DataError, DataWarning, Default, check_choice, warn
from semicompreg._util._types import Column, Floats, Ints, Mask
from semicompreg.data.frames._columns import tidy
from semicompreg.data.frames._rows import counted, first_few
from semicompreg.data.frames._text import Names
from semicompreg.data.responses._histories import Histories
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._spell_sample import SpellSample
from semicompreg.data.samples._units import Units
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._labels import Labels

MAX_GROUPS = 100
#: As a state to start from: each in the share that was observed.
MIX = "mix"
#: A state, that word, or each state's probability.
StartingState = Hashable | Mapping[Any, float]
#: The columns to group by, each by its name or its values.
By = Column | Sequence[Column] | None


class Stays(NamedTuple):
    """Spells in a state. ``target`` is the state entered at the stop, or -1 for censoring."""

    #: Its row of the sample.
    subject: Ints
    start: Floats
    stop: Floats
    source: Ints
    target: Ints

    def take(self, rows: Mask | Ints) -> "Stays":
        return Stays(*(values[rows] for values in self))


@dataclass(frozen=True)
class Observed:
    stays: Stays
    #: For each stay, when its state was entered; NaN where that is not known.
    since: Floats
    graph: StateGraph
    #: These three are by row of the sample: the groups' columns, the units, and the person.
    by: pd.DataFrame
    units: Units
    person: Ints
    captions: Captions
    #: Of an illness and a death: what was seen of each row, and the rows' labels.
    histories: Histories | None = None
    index: pd.Index = field(default_factory=lambda: pd.RangeIndex(0))
    #: The columns of ``by`` that change along some subjects' rows, with those subjects' labels.
    changing: Mapping[str, pd.Index] = field(default_factory=dict)
    time_unit: str | None = None
    #: What can be done with groups that change.
    for_changing_groups: ClassVar[str] = "compare hazards by nelson_aalen() or logrank_test()"

    @classmethod
    def of_histories(cls, sample: Sample, units: Units, by: pd.DataFrame) -> Self:
        """The states are healthy, ill, dead without illness and dead after it.

        The stays are as recorded: up to a diagnosis or the exit, everyone counts as healthy. An
        estimate that is about the illness itself takes them through ``while_known``.
        """
        stays, since = stays_of(sample.histories)
        graph = StateGraph.of_illness_and_death()
        return cls(
            stays=stays,
            since=since,
            graph=graph,
            by=by,
            units=units,
            person=np.arange(len(sample.rows)),
            captions=Captions.of(graph, Labels(known_unit=sample.time_unit)),
            histories=sample.histories,
            index=sample.index,
            time_unit=sample.time_unit,
        )

    @classmethod
    def of_spells(
        cls,
        sample: SpellSample,
        units: Units,
        by: pd.DataFrame,
        states: Sequence[Hashable],
        pairs: Sequence[Pair],
    ) -> Self:
        subjects = sample.dependent or sample.groups
        assert subjects is not None
        changing = {}
        for name, column in by.items():
            codes = pd.factorize(column)[0]
            differs = codes != codes[sample.first_rows][subjects.codes]
            if differs.any():
                changing[str(name)] = subjects.labels[np.unique(subjects.codes[differs])]
        seen = sample.histories
        stays = Stays(np.arange(len(seen.entry)), seen.entry, seen.exit, seen.source, seen.target)
        graph = StateGraph.of(states, pairs)
        return cls(
            stays=stays,
            since=seen.since,
            graph=graph,
            by=by,
            units=units,
            person=sample.subject_of_row,
            captions=Captions.of(graph, Labels(known_unit=sample.time_unit)),
            changing=changing,
            time_unit=sample.time_unit,
        )

    def require_fixed_groups(self) -> None:
        """Refuse groups that change along a subject's rows.

        A hazard can be that of a current group, but a risk is of those who start in one.
        """
        if self.changing:
            name, subjects = next(iter(self.changing.items()))
            raise DataError(
                f"{name} must be constant within each subject, but varies in "
                f"{counted(len(subjects), 'subject')} ({first_few(subjects)}). Group them by its "
                f"value at the start, or {self.for_changing_groups}."
            )

    @property
    def states(self) -> Sequence[Hashable]:
        return self.graph.states

    @property
    def transitions(self) -> dict[str, Pair]:
        return self.graph.transitions

    @property
    def units_of_events(self) -> Units:
        """The units, with robust errors if a move can recur, since its events then depend."""
        recurs = np.linalg.matrix_power(self.graph.moves, len(self.states)).any()
        return self.units._replace(robust=self.units.robust or bool(recurs))

    def at_risk_of(self, transition: str, stays: Stays) -> Stays:
        """Those of the stays that can end in this transition, and so in its target."""
        return stays.take(stays.source == self.transitions[transition][0])

    def labels_of(self, key: Any) -> tuple[Hashable, ...]:
        """A key of ``groups_of``, as a label for each column of ``by``."""
        width = self.by.shape[1]
        return tuple(key) if width > 1 else (key,)[:width]

    def take(self, stays: Mask) -> Self:
        return replace(self, stays=self.stays.take(stays), since=self.since[stays])

    def initial(self, state: StartingState) -> Floats | None:
        """The probabilities to start from; None for the observed mix."""
        if isinstance(state, Mapping):
            numbers = [self._number(key) for key in state]
            shares = np.array(list(state.values()), dtype=float)
            if None in numbers or not (np.all(shares >= 0) and abs(shares.sum() - 1) < 1e-6):
                raise ValueError(
                    f"state must give states probabilities that sum to 1; got {state}."
                )
            return shares @ np.eye(len(self.states))[np.array(numbers)]
        return certainly(self._number(state), len(self.states))

    def _number(self, state: Hashable) -> int | None:
        """The position of a state to start from; None for the observed mix."""
        if self.graph.is_illness_and_death:
            check_choice("state", state, [STATES[HEALTHY], STATES[ILL], MIX])
        elif state is None or isinstance(state, Default):
            return None
        positions = Names(self.states).positions(state)
        if len(positions) != 1 and state != MIX:
            raise ValueError(
                f"state must be one of {list(self.states)}, or {MIX!r}; got {state!r}."
            )
        return positions[0] if positions else None

    def resetting(self, clock: str) -> list[str]:
        """The transitions whose time counts from entering the state."""
        check_choice("clock", clock, ["semi-markov", "markov"])
        if clock == "markov" or (
            isinstance(clock, Default) and not self.graph.is_illness_and_death
        ):
            return []
        entered = {target for _, target in self.transitions.values()}
        return [name for name, (source, _) in self.transitions.items() if source in entered]

    def on_clocks(self, resetting: Sequence[str], start: float = 0.0) -> Stays:
        """The stays on their transitions' clocks. Those from the origin begin at ``start``."""
        stays = self.stays
        resets = np.isin(stays.source, [self.transitions[name][0] for name in resetting])
        if np.isnan(self.since[resets]).any():
            cure = (
                "Leave them out"
                if self.graph.is_illness_and_death
                else "Give that time with entered="
            )
            raise DataError(
                "The time since entering the state is not known for those who were in it when "
                f"follow-up began. {cure}, or use clock='markov'."
            )
        zero = np.where(resets, self.since, 0.0)
        begins = np.where(resets, stays.start - zero, np.maximum(stays.start, start))
        stays = stays._replace(start=begins, stop=stays.stop - zero)
        return stays.take(stays.stop > stays.start)


def stays_of(seen: Histories) -> tuple[Stays, Floats]:
    """The stays before and after each diagnosis, and when the state of each was entered."""
    row = np.arange(len(seen.entry))
    healthy = Stays(
        subject=row,
        start=seen.entry,
        stop=seen.onset,
        source=np.full(len(row), HEALTHY),
        target=np.where(seen.ill, ILL, np.where(seen.dead, DEAD_WITHOUT_ILLNESS, -1)),
    )
    ill = Stays(
        subject=row,
        start=np.maximum(seen.entry, seen.onset),
        stop=seen.exit,
        source=np.full(len(row), ILL),
        target=np.where(seen.dead, DEAD_AFTER_ILLNESS, -1),
    )
    stays = Stays(*(np.concatenate(pair) for pair in zip(healthy, ill, strict=True)))
    onset = np.where(seen.prevalent & seen.vague, np.nan, seen.onset)
    kept = stays.stop > stays.start
    return stays.take(kept), np.append(np.zeros(len(row)), onset)[kept]


def certainly(state: int | None, states: int) -> Floats | None:
    """The probabilities of someone who is surely in this state; None for no state."""
    return None if state is None else np.eye(states)[state]


def exact_times(sample: Sample, what: str = "This method") -> Histories:
    """The histories with exact times. It warns where those have to be imputed."""
    vague = sample.histories.vague
    if vague.any():
        warn(
            f"{what} needs exact times, which {counted(vague.sum(), 'row')} lack. Onsets were "
            "put at the middle of their intervals, and those never diagnosed were taken to be "
            "healthy, so it understates illness.",
            DataWarning,
        )
    return sample.histories.as_if_exact()


def groups_of(by: pd.DataFrame) -> Iterator[tuple[Hashable, Mask]]:
    """Each combination of the columns' values that occurs, in order, with its rows."""
    if by.columns.empty:
        yield None, np.ones(len(by), dtype=bool)
        return
    grouped = by.reset_index(drop=True).groupby(list(by), observed=True, dropna=False)
    if grouped.ngroups > MAX_GROUPS:
        raise DataError(
            f"{', '.join(by)} would make {counted(grouped.ngroups, 'group')}; the limit is "
            f"{MAX_GROUPS}. Group a measurement first, with pd.cut."
        )
    codes = grouped.ngroup().to_numpy()
    for j, key in enumerate(grouped.size().index):
        yield key, codes == j


def check_several(groups: int) -> None:
    if groups < 2:
        raise ValueError("There must be two groups or more. Put the arms on the right of the ~.")


def grouping_columns(by: By, sample: Sample) -> dict[str, Column]:
    """Each column of ``by=``, under its own name or else as group, group 2 and so on."""
    if by is None:
        return {}
    columns: list[Any] = [by]
    if isinstance(by, pd.DataFrame):
        columns = [column for _, column in by.items()]
    elif isinstance(by, list | tuple | pd.Index):
        # A list as long as the data holds the values of one column, unless they are all names.
        sizes = len(sample.people.rows), len(sample.table.index), len(sample.table.full_index)
        names = all(isinstance(name, str) and name in sample.table.columns for name in by)
        if names or len(by) not in sizes:
            columns = list(by)
    named: dict[str, Column] = {}
    for column in columns:
        if isinstance(column, str):
            named[column] = column
            continue
        name = getattr(column, "name", None)
        if not (isinstance(name, str) and name) or name in named:
            name = f"group {len(named) + 1}" if named else "group"
        named[name] = column
    return named


def grouping_of(sample: Sample, by: By) -> pd.DataFrame:
    """These columns for the sample's people, as the formula read them if it did."""
    given = grouping_columns(by, sample)
    for column in given.values():
        if isinstance(column, str) and column in sample.varying:
            raise DataError(
                f"{column} changes in time, so it cannot divide the subjects into groups."
            )
    sample = sample.people
    coded = {name: column for part in sample.parts for name, column in part.frame.items()}
    columns = {}
    for name, column in given.items():
        if isinstance(column, str) and name in coded:
            columns[name] = coded[name]
        else:
            label = name if isinstance(column, str) else "by"
            columns[name] = tidy(sample.column(column, label), name, "text", [])
    return pd.DataFrame(
        {name: column.array for name, column in columns.items()}, np.arange(len(sample.rows))
    )
