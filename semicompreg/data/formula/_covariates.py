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
from semicompreg.data.formula._context import learns_from_data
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
_MUST_COPY = int(pd.__version__.partition(".")[0]) < 3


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
        self._right = right
        self._engine_name = engine
        self._index = table.index
        self.specials = specials_in(right, namespace)
        names = list(table.columns)
        if "onset" in self.specials:
            names.append(ONSET)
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
        """The options of each term in ``tv()``."""
        terms = {frozenset(term): ":".join(term) for term in self._engine.terms}
        timed = {}
        _, calls = unwrap_tv(self._right)
        for text, options in calls:
            inner = parse(self._engine_name, text or "1", table.columns)
            called = {name for factor in inner.factors.values() for name in factor.functions}
            term = terms.get(frozenset(inner.terms[0])) if len(inner.terms) == 1 else None
            if term is None or term in timed or called & {"s", *self.specials}:
                raise DataError(
                    f"tv({text}) must hold one plain term, which no other tv() has. It cannot hold "
                    "s(), strata(), offset() or onset()."
                )
            timed[term] = read_timing(term, options, namespace)
        return timed

    def _learn_onsets(self, known: Mask) -> tuple[float, float, float]:
        """The median onset, and the lowest and the highest at which the design has a value.

        Transforms learn from the rows that have an onset. The others then get the median.
        """
        onsets = self.onsets[known]
        seen = ~np.isnan(onsets)
        if not seen.any():
            raise DataError(
                f"onset() has no value in {self._right!r}. It is the time of entering the state, "
                "so it belongs only to transitions out of a state that people are seen to "
                "enter. Give each transition its own part of the formula, as in "
                "'x | x | x + onset()'."
            )
        using = [name for name, factor in self._engine.factors.items() if ONSET in factor.names]
        usual = float(np.median(onsets[seen]))
        self._kept[ONSET] = pd.Series(np.where(seen, onsets, usual), self._rows)
        columns = {name: column[seen] for name, column in self._kept.items()}
        for name in using:
            self._factors.evaluate(name, columns, self._rows[seen], self._memory[name], notes=[])
        # A B-spline has no value beyond its knots.
        if any("bs" in self._engine.factors[name].functions for name in using):
            return usual, float(onsets[seen].min()), float(onsets[seen].max())
        return usual, 0.0, np.inf

    def evaluate(self, keep: Mask, known: Mask) -> dict[str, Mask]:
        """Evaluate the factors on the ``known`` rows, and say where among them each is missing.

        The other rows that are kept will have NaN in the design.
        """
        if not known.any():
            raise DataError(f"No row that is used has all the values for {self._right}.")
        self._keep = keep
        self._known = known
        all_known = known.all()
        self._rows = self._index if all_known else self._index[known]
        self._kept = {
            name: to_numpy_dtype(column if all_known else column[known])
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
        """Give each factor a memory, which its transforms fill when it is first evaluated."""
        self._memory = {
            name: self._factors.new_memory(name, self._columns) for name in self._engine.factors
        }
        self._onsets = self._learn_onsets(known) if "onset" in self.specials else None

    def _value(self, name: str) -> Value:
        return self._factors.evaluate(name, self._kept, self._rows, self._memory[name], self.notes)

    @cached_property
    def stateful_factors(self) -> list[str]:
        """The factors that learn from the data, as ``center(x)`` and ``s(x)`` do."""
        scope = {**self._engine.provided, **self._context.objects()}
        return [
            name
            for name, factor in self._engine.factors.items()
            if ONSET in factor.names or _calls_a_learner(factor.code, scope)
        ]

    def finish(self) -> Part:
        """The design on the rows last evaluated."""
        rows = len(self._rows)
        values = self._values
        self._check_size(rows)
        encoded = encode(self._engine, values, rows)
        matrix, names, terms = with_specials(encoded, self._engine, values, self._timed)
        if len(set(names)) < len(names):
            raise DataError(f"Two columns of the design have one name: {names}. Rename a column.")
        levels = {name: value.levels for name, value in values.items() if value.levels is not None}
        self._warn_of_look_alikes()
        self._context.freeze()
        codings = {}
        for name in levels.keys() & terms.keys():
            _, first_rows = np.unique(values[name].numbers, return_index=True)
            codings[name] = matrix[first_rows][:, terms[name]]
        design = Design(
            right=self._right,
            engine=self._engine_name,
            source=self.source,
            variables={name: _holds_labels(column) for name, column in self._kept.items()},
            context=self._context,
            memory=self._memory,
            levels=levels,
            entangled=[name for name, value in values.items() if self._is_entangled(name, value)],
            names=names,
            terms=terms,
            codings=codings,
            specials=self.specials,
            timed=self._timed,
            onsets=self._onsets,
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
        """The design on all the rows that are kept, with NaN in those that lack a value."""
        known = self._known[self._keep]
        if known.all():
            columns = self._kept
            index = self._rows
        else:
            columns = {
                name: to_numpy_dtype(column[self._keep]) for name, column in self._columns.items()
            }
            if self._onsets:
                usual_onset = self._onsets[0]
                columns[ONSET] = pd.Series(self.onsets[self._keep]).fillna(usual_onset)
            index = self._index[self._keep]
            matrix = matrix[np.cumsum(known) - 1]
            matrix[~known] = np.nan
        columns = {name: column.set_axis(index) for name, column in columns.items()}
        return Part(design, pd.DataFrame(columns, index, copy=_MUST_COPY), matrix)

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
        numbers = value.numbers
        order = np.argsort(numbers[:, 0], kind="stable")
        middle = len(order) // 2
        trials = [order[:3], order[::-1][:3], order[middle : middle + 1]]
        for column in self._kept.values():
            if column.hasnans:
                trials.append(np.flatnonzero(column.isna())[:1])
        tolerance = 1e-9 * np.abs(numbers).max()
        for rows in trials:
            columns = {key: column.iloc[rows] for key, column in self._kept.items()}
            memory = copy.deepcopy(self._memory[name])
            try:
                alone = self._factors.evaluate(
                    name, columns, self._rows[rows], memory, notes=[], levels=value.levels
                ).numbers
            except DataError:
                return True
            among_all = numbers[rows]
            if alone.shape != among_all.shape:
                return True
            if not np.allclose(alone, among_all, rtol=0, atol=tolerance):
                return True
        return False


def _calls_a_learner(code: str, scope: Mapping[str, object]) -> bool:
    """Whether the code calls ``s()`` or another transform that learns from the data."""
    calls = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]
    functions = [function_of(call.func, scope) for call in calls]
    return any(function is misplaced_smooth or learns_from_data(function) for function in functions)


def supply_onsets(sides: Sequence[Covariates], onsets: Sequence[Floats | None]) -> None:
    """Give each right-hand side that has ``onset()`` the times of entering its state.

    ``onsets`` has those of each transition, or None where it cannot depend on them. A side that
    serves several transitions gets them only if all of those have some.
    """
    for side in sides:
        if "onset" not in side.specials:
            continue
        of_side = [times for other, times in zip(sides, onsets, strict=True) if other is side]
        if all(times is not None for times in of_side):
            side.onsets = np.fmax.reduce(of_side)  # type: ignore[arg-type]


class Grouping(Covariates):
    """A right-hand side whose factors only divide the rows into groups, so none is coded."""

    def finish(self) -> Part:
        self._warn_of_look_alikes()
        columns = {}
        for name, value in self._values.items():
            if value.levels is None and value.width > 1:
                raise DataError(f"{name} has several columns, so it cannot define groups.")
            if value.levels:
                columns[name] = value.for_engine.data
            else:
                numbers = value.numbers[:, 0]
                whole = (numbers == np.round(numbers)).all()
                columns[name] = numbers.astype(int if whole else float)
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
        has_gap = np.zeros(size, dtype=bool)
        for missing in side.missing.values():
            has_gap |= missing
        lacking &= has_gap
    return lacking
