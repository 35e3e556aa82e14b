"""What formulaic and patsy each do for us: parse terms, run transforms and code factors.

Factors are evaluated before the engine builds a matrix from them, so that they can be checked
first, and so that what they learn from the data can be saved as plain values.
"""

import ast
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Mapping
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, cast

import formulaic
import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Saved
from semicompreg.data.formula._contrasts import for_formulaic, for_patsy
from semicompreg.data.formula._expression import (
    STRINGS_AND_BACKTICKS,
    Expression,
    Use,
    keyword_hint,
    quote_backticks,
)
from semicompreg.data.formula._smooth import is_call_of, misplaced_smooth
from semicompreg.data.formula._specials import (
    as_offset,
    as_strata,
    misplaced_onset,
    misplaced_tv,
    unwrap_tv,
)
from semicompreg.data.frames._rows import first_few
from semicompreg.data.frames._text import Names

_PATSY_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
#: A full stop that is no part of a name, a number or a method's call.
_DOT = re.compile(r"(?<![\w.)\]])\.(?![\w.]| +[^\W\d])")


def builtin_name(value: object, name: str) -> str | None:
    """What an engine calls the object, or None if neither has it. ``name`` is preferred."""
    names = []
    for builtins in (_PATSY_BUILTINS, TRANSFORMS):
        names += [known for known, builtin in builtins.items() if builtin is value]
    if name in names:
        return name
    return names[0] if names else None


class Marked(NamedTuple):
    """What ``C()`` returns: values to be treated as categories."""

    data: Any
    contrast: object = None
    levels: Iterable[Hashable] | None = None


def _mark(
    data: object, contrast: object = None, levels: Any = None, *, contrasts: object = None
) -> Marked:
    return Marked(data, contrasts if contrast is None else contrast, levels)


#: The functions that we supply to both engines.
_OUR_FUNCTIONS: dict[str, object] = {
    "C": _mark,
    "s": misplaced_smooth,
    "tv": misplaced_tv,
    "onset": misplaced_onset,
    "strata": lambda *columns: Marked(as_strata(*columns)),
    "offset": as_offset,
}


class Encoded(NamedTuple):
    """A design without its intercept."""

    matrix: Floats
    names: list[str]
    terms: dict[str, list[int]]


class Engine(ABC):
    """One right-hand side, parsed. The intercept is always in, since the baseline is one."""

    provided: ClassVar[Mapping[str, object]]
    #: Whether a true/false column is a factor, or else the numbers 0 and 1.
    codes_booleans: ClassVar[bool]
    factors: dict[str, Expression]
    #: The names of each term's factors.
    terms: list[list[str]]
    #: By "strata" and "offset", the factors that are in no term.
    aside: dict[str, list[str]]

    @abstractmethod
    def __init__(self, right: str, columns: Iterable[Hashable]) -> None: ...

    def set_aside(self, specials: Collection[str]) -> None:
        """Move the factors ``strata()`` and ``offset()`` out of the terms and into ``aside``."""
        self.aside = {"strata": [], "offset": []}
        for special in self.aside.keys() & specials:
            for name, factor in self.factors.items():
                if special not in factor.functions:
                    continue
                alone = all(len(term) == 1 for term in self.terms if name in term)
                if not (alone and is_call_of(special, factor.code)):
                    raise DataError(
                        f"{special}() must be a term of its own, as in 'age + {special}(x)'. For "
                        "an effect that differs between strata, write 'age:C(x) + strata(x)'."
                    )
                self.aside[special].append(name)
        if len(self.aside["strata"]) > 1:
            raise DataError("Give one strata() term. It takes several columns, as in strata(a, b).")
        special_terms = [[name] for names in self.aside.values() for name in names]
        self.terms = [term for term in self.terms if term not in special_terms]

    def absorbed(self, values: Mapping[str, object]) -> list[list[str]]:
        """The terms that the strata's baselines hold, and that interactions of factors build on.

        In ``arm:C(site) + strata(site)`` that is ``C(site)``. With it coded first and then left
        out, the interaction has one effect of arm in each site, as it would have for a number.
        """
        if not self.aside["strata"]:
            return []
        strata = self.factors[self.aside["strata"][0]]
        arguments = cast(ast.Call, ast.parse(strata.code, mode="eval").body).args
        written = {ast.unparse(argument) for argument in arguments}
        stratifying = {
            use.name
            for use in strata.uses
            if use.identifier in written or f"C({use.identifier})" in written
        }
        absorbed: dict[frozenset[str], list[str]] = {}
        for term in self.terms:
            factors = [name for name in term if isinstance(values[name], Marked)]
            constant_in_strata = [
                name for name in factors if self.factors[name].names <= stratifying
            ]
            if 0 < len(constant_in_strata) < len(factors) == len(term):
                absorbed[frozenset(constant_in_strata)] = constant_in_strata
        for term in self.terms:
            absorbed.pop(frozenset(term), None)
        return sorted(absorbed.values(), key=len)

    @property
    def uses(self) -> list[Use]:
        return [use for expression in self.factors.values() for use in expression.uses]

    @abstractmethod
    def evaluate(self, code: str, scope: dict[str, object], memory: Saved) -> object:
        """Run the code. Transforms such as ``center`` fill an empty memory, or else use it."""

    @abstractmethod
    def encode(self, values: Mapping[str, object], rows: int) -> Encoded:
        """The design, from each factor's vector, ``Marked`` Categorical or several columns."""

    def as_matrix(self, value: object) -> Floats:
        """A factor with several columns, as numbers."""
        return np.asarray(value, dtype=float)


@lru_cache(maxsize=64)
def _terms_of(right: str) -> tuple[Any, ...]:
    """formulaic's terms but the intercept. Studies and imputations parse one text many times."""
    return tuple(term for term in formulaic.Formula(right) if term.degree)


class Formulaic(Engine):
    # Unlike formulaic's, patsy's Sum can omit any level.
    provided: ClassVar = {**TRANSFORMS, **_OUR_FUNCTIONS, "Sum": patsy.Sum}
    codes_booleans = False

    def __init__(self, right: str, columns: Iterable[Hashable]) -> None:
        self._terms = _terms_of(right)
        self.factors = {}
        for term in self._terms:
            for factor in term.factors:
                if factor.eval_method is Factor.EvalMethod.LOOKUP:
                    self.factors[factor.expr] = Expression.of_name(factor.expr, columns)
                elif factor.eval_method is not Factor.EvalMethod.LITERAL:
                    self.factors[factor.expr] = Expression.parse(factor.expr, columns)
        if "1" in self.factors:
            raise DataError("formulaic takes a column named 1 for the intercept. Rename it.")
        self.terms = [self._factor_names(term) for term in self._terms]

    def _factor_names(self, term: Term) -> list[str]:
        """The names of a term's factors, other than any literal number."""
        return [factor.expr for factor in term.factors if factor.expr in self.factors]

    def evaluate(self, code: str, scope: dict[str, object], memory: Saved) -> object:
        value = stateful_eval(code, {**self.provided, **scope}, None, memory, None)
        metadata = getattr(value, "__formulaic_metadata__", None)
        if metadata is not None and metadata.kind is Factor.Kind.CATEGORICAL:
            return Marked(value.__wrapped__)
        return value

    def as_matrix(self, value: object) -> Floats:
        columns = as_columns(value).values()
        return np.column_stack([np.asarray(column, dtype=float) for column in columns])

    def encode(self, values: Mapping[str, object], rows: int) -> Encoded:
        names = [str(term) for term in self._terms]
        vectors = [values.get(name) for name in names]
        plain = all(type(vector) is np.ndarray and vector.ndim == 1 for vector in vectors)
        if plain and len(names) == len(self.terms):
            # Plain numbers need no coding, and are then copied once and not three times.
            return Encoded(np.array(vectors).T, names, {name: [j] for j, name in enumerate(names)})
        context = dict(values)
        for name, value in values.items():
            if isinstance(value, Marked):
                contrast, levels = for_formulaic(value.contrast, list(value.data.categories))
                data = value.data.reorder_categories(pd.Index(levels, dtype=object))
                context[name] = TRANSFORMS["C"](pd.Series(data), contrast)

        def looked_up(factor: Factor) -> Factor:
            return Factor(factor.expr, eval_method="lookup") if factor.expr in values else factor

        terms = [
            Term(map(looked_up, term.factors))
            for term in self._terms
            if self._factor_names(term) in self.terms
        ]
        # These decide how the other terms are coded, and their columns are then left out.
        dropped = [Term([Factor("1", eval_method="literal")])]
        for term in self.absorbed(values):
            dropped.append(Term(Factor(name, eval_method="lookup") for name in term))
        matrix = formulaic.Formula([*dropped, *terms], _ordering="none").get_model_matrix(
            pd.DataFrame(index=range(rows)), context=context, na_action="ignore", output="numpy"
        )
        indices = list(matrix.model_spec.term_indices.items())
        first = sum(len(columns) for _, columns in indices[: len(dropped)])
        columns_of_term = {}
        for term, columns in indices[len(dropped) :]:
            text = ":".join(factor.expr for factor in term.factors)
            columns_of_term[text] = [j - first for j in columns]
        return Encoded(
            matrix=np.asarray(matrix, dtype=float)[:, first:],
            names=list(matrix.model_spec.column_names[first:]),
            terms=columns_of_term,
        )


class Patsy(Engine):
    provided: ClassVar = {**_PATSY_BUILTINS, "np": np, **_OUR_FUNCTIONS}
    codes_booleans = True

    def __init__(self, right: str, columns: Iterable[Hashable]) -> None:
        parsed = patsy.ModelDesc.from_formula(quote_backticks(right)).rhs_termlist
        self.terms = [[factor.name() for factor in term.factors] for term in parsed if term.factors]
        self.factors = {
            name: Expression.parse(name, columns) for term in self.terms for name in term
        }

    def evaluate(self, code: str, scope: dict[str, object], memory: Saved) -> object:
        factor = patsy.EvalFactor(code)
        state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([scope, self.provided])
        passes = factor.memorize_passes_needed(state, environment)
        transforms = state["transforms"]
        if "transforms" in memory:
            for transform, saved in zip(transforms.values(), memory["transforms"], strict=True):
                vars(transform).update(saved)
        elif transforms:
            for pass_number in range(passes):
                factor.memorize_chunk(state, pass_number, {})
                factor.memorize_finish(state, pass_number)
            memory["transforms"] = [dict(vars(transform)) for transform in transforms.values()]
        return factor.eval(state, {})

    def encode(self, values: Mapping[str, object], rows: int) -> Encoded:
        data = {}
        for name, value in values.items():
            if isinstance(value, Marked):
                # patsy reads this attribute, and takes a Categorical's codes without a loop.
                data[name] = value.data.copy()
                data[name].contrast = for_patsy(value.contrast, list(value.data.categories))
            else:
                data[name] = np.asarray(value, dtype=float)
        # The intercept and the absorbed terms decide how the others are coded, and are left out.
        dropped = [_patsy_term(term) for term in [[], *self.absorbed(values)]]
        terms = [_patsy_term(term) for term in self.terms]
        description = patsy.ModelDesc([], [*dropped, *terms])
        matrix = patsy.dmatrix(description, data, NA_action=patsy.NAAction(NA_types=[]))
        slices = list(matrix.design_info.term_name_slices.items())
        first = slices[len(dropped) - 1][1].stop
        return Encoded(
            matrix=np.asarray(matrix)[:, first:],
            names=matrix.design_info.column_names[first:],
            terms={
                name: list(range(part.start - first, part.stop - first))
                for name, part in slices[len(dropped) :]
            },
        )


def _patsy_term(factors: Iterable[str]) -> patsy.Term:
    return patsy.Term([patsy.LookupFactor(name) for name in factors])


ENGINES: dict[str, type[Engine]] = {"formulaic": Formulaic, "patsy": Patsy}


def parse(
    engine: str, right: str, columns: Iterable[Hashable], specials: Collection[str] = ()
) -> Engine:
    """The right-hand side as the engine reads it. ``specials`` are the special terms in it."""
    if _DOT.search(STRINGS_AND_BACKTICKS.sub("_", right)):
        raise DataError(
            f"In {right!r}, a dot cannot stand for all other columns, which may include outcomes "
            "and identifiers. Name each covariate, as in 'age + sex'. The columns are "
            f"{first_few(list(columns), 40)}."
        )
    try:
        plain = unwrap_tv(right)[0] if "tv" in specials else right
        parsed = ENGINES[engine](plain, Names.of(columns))
    except (formulaic.errors.FormulaicError, patsy.PatsyError, SyntaxError) as error:
        reason = str(error).splitlines()[0] + keyword_hint(right)
        raise DataError(f"{engine} cannot read the right-hand side {right!r}: {reason}") from None
    parsed.set_aside(specials)
    return parsed
