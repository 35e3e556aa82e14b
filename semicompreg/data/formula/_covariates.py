"""From a right-hand side and the data to a checked design."""

import ast
import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, DataWarning, warn
from semicompreg._util._notes import (
    Message,
)
from semicompreg._util._types import ArrayLike, Floats, Frame, Mask, Saved
from semicompreg.data.formula._design import Design, encode, with_specials
from semicompreg.data.formula._engines import parse
from semicompreg.data.formula._factors import Factors, Value
from semicompreg.data.formula._rank import Moments, refuse_dependent, refuse_dependent_within
from semicompreg.data.formula._sizes import (
    MAX_COLUMNS,
    function_of,
    planned_width,
    refuse_wide_plan,
)
from semicompreg.data.formula._smooth import misplaced_smooth
from semicompreg.data.formula._specials import ONSET, read_timing, specials_in, unwrap_tv
from semicompreg.data.formula._variables import gather, missing_by_column, scope_of, tidy_all
from semicompreg.data.frames._columns import to_numpy_dtype
from semicompreg.data.frames._rows import as_series, counted
from semicompreg.data.frames._table import Table, is_frame
from semicompreg.data.frames._text import Names, look_alikes

#: From version 3, pandas itself copies a shared column when the user writes to it.
_COPIES = int(pd.__version__.partition(".")[0]) < 3


class Part(NamedTuple):
    """A design with its rows."""

    design: Any  # a Design, or two of them joined
    frame: pd.DataFrame  # the variables that it reads
    matrix: Floats


class Covariates:
    """A right-hand side on its way to a design, while the rows to keep are being settled."""

    def __init__(
        self, right: str, table: Table, engine: str, namespace: Mapping[str, object]
    ) -> None:
        self.notes: list[Message] = []
        self.source = 0
        self._right, self._engine_name, self._index = right, engine, table.index
        self.specials = specials_in(right, namespace)
        names = [*table.columns, *[ONSET] * ("onset" in self.specials)]
        self._engine = parse(engine, right, names, self.specials)
        self._timed = self._read_timed(table, namespace) if "tv" in self.specials else {}
        expressions = self._engine.factors.values()
        columns, self._context = gather(expressions, table, namespace, self._engine.provided)
        #: When each row's state was entered, which the model supplies for ``onset()``.
        self.onsets: Floats = np.full(len(table.index), np.nan)
        self._columns = tidy_all(columns, self._engine.uses, self.notes)
        self._factors = Factors(self._engine, self._context.objects(), table.columns)
        self.missing = missing_by_column(self._columns, self._engine.uses)

    def _read_timed(self, table: Table, namespace: Mapping[str, object]) -> dict[str, Saved]:
        timed, terms = {}, {frozenset(term): ":".join(term) for term in self._engine.terms}
        for text, options in unwrap_tv(self._right)[1]:
            inner = parse(self._engine_name, text or "1", table.columns)
            called = {name for own in inner.factors.values() for name in own.functions}
            term = terms.get(frozenset(inner.terms[0])) if len(inner.terms) == 1 else None
            if term is None or term in timed or called & {"s", *self.specials}:
                raise DataError(
                    f"tv({text}) must hold one plain term, which no other tv() has. It cannot hold "
                    "s(), strata(), offset() or onset()."
                )
            timed[term] = read_timing(term, options, namespace)
        return timed

    def _learn_onsets(self, known: Mask) -> tuple[float, float, float]:
        """Transforms learn from the rows that have an onset. The others then get a usual one."""
        onsets = self.onsets[known]
        seen = ~np.isnan(onsets)
        if not seen.any():
            raise DataError(
                f"onset() has no value in {self._right!r}. It is the time of entering the state, "
                "so it belongs only to transitions out of a state that people are seen to "
                "enter. Give each transition its own part of the formula, as in "
                "'x | x | x + onset()'."
            )
        using = [name for name, own in self._engine.factors.items() if ONSET in own.names]
        usual = float(np.median(onsets[seen]))
        self._kept[ONSET] = pd.Series(np.where(seen, onsets, usual), self._rows)
        columns = {name: column[seen] for name, column in self._kept.items()}
        for name in using:
            self._factors.evaluate(name, columns, self._rows[seen], self._memory[name], [])
        # A B-spline has no value beyond its knots.
        bounded = any("bs" in self._engine.factors[name].functions for name in using)
        limits = (onsets[seen].min(), onsets[seen].max()) if bounded else (0.0, np.inf)
        return usual, float(limits[0]), float(limits[1])

    def evaluate(self, keep: Mask, known: Mask) -> dict[str, Mask]:
        """Evaluate the factors on the ``known`` rows, and say where among them each is missing.

        The other rows that are kept will have NaN in the design.
        """
        if not known.any():
            raise DataError(f"No row that is used has all the values for {self._right}.")
        everything, self._keep, self._known = known.all(), keep, known
        self._rows = self._index if everything else self._index[known]
        self._kept = {
            name: to_numpy_dtype(column if everything else column[known])
            for name, column in self._columns.items()
        }
        self._check_plan()
        self._learn(known)
        self._values = {name: self._value(name) for name in self._memory}
        return {name: value.missing for name, value in self._values.items()}

    def _check_plan(self) -> None:
        """Check each spline's size from its arguments, since building it could fill the memory."""
        widths = dict.fromkeys(self._engine.factors, 1)
        for name, expression in self._engine.factors.items():
            if not expression.is_name:
                scope = scope_of(expression, self._context.objects(), self._kept)
                widths[name] = planned_width(
                    name, expression.code, {**self._engine.provided, **scope}
                )
        refuse_wide_plan(self._engine.terms, widths)

    def _learn(self, known: Mask) -> None:
        """A transform fills its memory when it is first evaluated."""
        self._memory = {n: self._factors.new_memory(n, self._columns) for n in self._engine.factors}
        self._onsets = self._learn_onsets(known) if "onset" in self.specials else None

    def _value(self, name: str) -> Value:
        return self._factors.evaluate(name, self._kept, self._rows, self._memory[name], self.notes)

    @cached_property
    def learners(self) -> list[str]:
        """The factors that learn from the data, as ``center(x)`` and ``s(x)`` do."""
        scope = {**self._engine.provided, **self._context.objects()}
        return [
            name
            for name, own in self._engine.factors.items()
            if ONSET in own.names or _calls_a_learner(own.code, scope)
        ]

    def finish(self) -> Part:
        """The design on the rows last evaluated."""
        rows, values = len(self._rows), self._values
        self._check_size(rows)
        encoded = encode(self._engine, values, rows)
        matrix, names, terms = with_specials(encoded, self._engine, values, self._timed)
        if len(set(names)) < len(names):
            raise DataError(f"Two columns of the design have one name: {names}. Rename a column.")
        levels = {name: v.levels for name, v in values.items() if v.levels is not None}
        self._warn_of_look_alikes()
        self._context.freeze()
        codings = {}
        for name in levels.keys() & terms.keys():
            _, first_rows = np.unique(values[name].numbers, return_index=True)
            codings[name] = matrix[first_rows][:, terms[name]]
        design = Design(
            self._right,
            self._engine_name,
            self.source,
            {name: _holds_labels(column) for name, column in self._kept.items()},
            self._context,
            self._memory,
            levels,
            [name for name, value in values.items() if self._is_entangled(name, value)],
            names,
            terms,
            codings,
            self.specials,
            self._timed,
            self._onsets,
        )
        self._check_rank(design, matrix)
        return self._part(design, matrix)

    def _check_rank(self, design: Design, matrix: Floats) -> None:
        names = design.names[: len(design.names) - len(design.time_columns)]
        refuse_dependent(Moments.of(matrix[:, : len(names)]), names, design.smooth_terms)
        if design.strata:
            stratum = matrix[:, -1].astype(int)
            refuse_dependent_within(matrix[:, : len(names)], names, stratum, design.smooth_terms)

    def _part(self, design: Design, matrix: Floats) -> Part:
        """On all the rows that are kept."""
        columns, index, known = self._kept, self._rows, self._known[self._keep]
        if not known.all():
            columns = {name: to_numpy_dtype(c[self._keep]) for name, c in self._columns.items()}
            if self._onsets:
                columns[ONSET] = pd.Series(self.onsets[self._keep]).fillna(self._onsets[0])
            index, matrix = self._index[self._keep], matrix[np.cumsum(known) - 1]
            matrix[~known] = np.nan
        columns = {name: column.set_axis(index) for name, column in columns.items()}
        return Part(design, pd.DataFrame(columns, index, copy=_COPIES), matrix)

    def _warn_of_look_alikes(self) -> None:
        for name, column in self._kept.items():
            alike = look_alikes(list(column.unique())) if column.dtype == object else []
            if alike:
                self.notes.append(
                    f"{name} has the values {alike[0]!r} and {alike[1]!r}, which were taken as "
                    "different. If they are, make the column categorical; if not, correct them."
                )
                warn(self.notes[-1], DataWarning)

    def _check_size(self, rows: int) -> None:
        for name, value in self._values.items():
            if value.levels is None or name in self._engine.aside["strata"]:
                continue
            if value.width == 1:
                raise DataError(
                    f"{name} is constant: it is {value.levels[0]!r} in all "
                    f"{counted(rows, 'row')} used. Remove it from the formula."
                )
            if value.width > min(max(rows / 2, 10), MAX_COLUMNS):
                raise DataError(
                    f"{name} has {value.width:,} levels in {counted(rows, 'row')}, too many for a "
                    "factor. If it is an identifier, remove it from the formula; if it is a "
                    "measurement or a date, convert it to numbers."
                )
        widths = {
            ":".join(term): math.prod(self._values[name].width for name in term)
            for term in self._engine.terms
        }
        widest = max(widths, key=lambda term: widths[term], default="")
        total = sum(max(width - 1, 1) for width in widths.values())
        if widths.get(widest, 0) > min(rows, MAX_COLUMNS) or total > MAX_COLUMNS:
            raise DataError(
                f"The design is too wide for {counted(rows, 'row')} and a limit of "
                f"{MAX_COLUMNS:,} columns: {widest} alone has {widths[widest]:,} levels or "
                "columns. Merge levels or remove terms."
            )

    def _is_entangled(self, name: str, value: Value) -> bool:
        """Whether a few rows on their own give other values than they did among all rows."""
        if self._engine.factors[name].is_name:
            return False
        numbers, levels = value.numbers, value.levels
        order = np.argsort(numbers[:, 0], kind="stable")
        gaps = [np.flatnonzero(own.isna())[:1] for own in self._kept.values() if own.hasnans]
        slack = 1e-9 * np.abs(numbers).max()
        for rows in (order[:3], order[:-4:-1], order[len(order) // 2 :][:1], *gaps):
            columns = {key: column.iloc[rows] for key, column in self._kept.items()}
            memory = copy.deepcopy(self._memory[name])
            index, among = self._rows[rows], numbers[rows]
            try:
                alone = self._factors.evaluate(name, columns, index, memory, [], levels).numbers
            except DataError:
                return True
            if alone.shape != among.shape or not np.allclose(alone, among, 0, slack):
                return True
        return False


def _calls_a_learner(code: str, scope: Mapping[str, object]) -> bool:
    calls = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]
    called = [function_of(call.func, scope) for call in calls]
    marks = "__is_stateful_transform__", "__patsy_stateful_transform__"
    return any(own is misplaced_smooth or hasattr(own, mark) for own in called for mark in marks)


def supply_onsets(sides: Sequence[Covariates], onsets: Sequence[Floats | None]) -> None:
    """Each transition's times of entering its state, or None where it cannot depend on them."""
    for side in (side for side in sides if "onset" in side.specials):
        own = [values for other, values in zip(sides, onsets, strict=True) if other is side]
        if all(values is not None for values in own):
            side.onsets = np.fmax.reduce(own)  # type: ignore[arg-type]


class Grouping(Covariates):
    """A right-hand side whose factors only divide the rows into groups, so none is coded."""

    def finish(self) -> Part:
        self._warn_of_look_alikes()
        columns = {}
        for name, value in self._values.items():
            if value.levels is None and value.width > 1:
                raise DataError(f"{name} has several columns, so it cannot define groups.")
            numbers = value.numbers[:, 0]
            whole = value.levels is None and (numbers == np.round(numbers)).all()
            dtype = int if whole else float
            columns[name] = value.for_engine.data if value.levels else numbers.astype(dtype)
        frame = pd.DataFrame(columns, self._rows)
        return Part(Design.empty(), frame, np.empty((len(frame), 0)))


def _holds_labels(column: pd.Series) -> bool:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return pd.api.types.infer_dtype(values) == "string"


def frame_of(exog: Frame | ArrayLike, letter: str = "x") -> pd.DataFrame:
    """Covariates given as a frame, a Series or an array. Unnamed columns are x1, x2, ..."""
    if is_frame(exog) and not isinstance(exog, pd.DataFrame):
        table = Table(exog)
        exog = pd.DataFrame({name: table[name] for name in table.columns})
    elif isinstance(exog, pd.Series):
        exog = exog.to_frame()
    elif not isinstance(exog, pd.DataFrame):
        exog = pd.DataFrame(exog) if np.ndim(exog) == 2 else as_series(exog, "exog").to_frame()
    names = [
        name if isinstance(name, str) and not name.isdigit() else f"{letter}{j + 1}"
        for j, name in enumerate(Names(exog.columns))
    ]
    return exog.set_axis(names, axis=1)


def right_side_of(frame: pd.DataFrame) -> str:
    """The right-hand side that uses each column as it is."""
    if any("`" in name for name in frame.columns):
        raise DataError("A column name of exog contains a backtick. Rename it.")
    return " + ".join(f"`{name}`" for name in frame.columns) or "1"


def lacking_in_all(sides: Sequence[Covariates], size: int) -> Mask:
    """The rows that have a gap in every right-hand side, and so cannot enter a fit."""
    lacking = np.ones(size, dtype=bool)
    for side in sides:
        lacking &= np.any([np.zeros(size, dtype=bool), *side.missing.values()], axis=0)
    return lacking
