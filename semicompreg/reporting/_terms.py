"""From a term of a formula to the lines that a reader sees."""

import re
from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.reporting._labels import Labels

TIMES = " \N{MULTIPLICATION SIGN} "


class Factor(NamedTuple):
    """One of the things that a term multiplies, such as ``C(rx)`` or ``bs(age, df=3)``."""

    text: str
    variables: Sequence[str]
    #: None for a number.
    levels: Sequence[Hashable] | None

    @property
    def name(self) -> str:
        """The variable, where the factor only marks it as categorical or quotes it."""
        for variable in self.variables:
            escaped = re.escape(variable)
            bare = rf"({escaped}|`{escaped}`|Q\((['\"]){escaped}['\"]\))"
            if re.fullmatch(bare, self.text) or re.match(rf"C\(\s*{bare}\s*[,)]", self.text):
                return variable
        return self.text

    def label(self, labels: Labels) -> str:
        return labels.terms.get(self.text, labels.term(self.name))


class Term(NamedTuple):
    text: str
    factors: Sequence[Factor]
    #: The names of its columns in the design.
    columns: Sequence[str]
    #: For a lone categorical factor: the columns' values at each level.
    coding: Floats | None
    #: Whether another term of its design differs from it only in coding.
    has_namesake: bool = False

    @property
    def name(self) -> str:
        return self.text if self.has_namesake else ":".join(factor.name for factor in self.factors)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.variables))

    @property
    def reference(self) -> int:
        """The position of the level whose columns are all 0, or else of the first."""
        return 0 if self.coding is None else int(np.argmin(self.coding.any(axis=1)))

    @property
    def is_curve(self) -> bool:
        """Whether it has a basis, such as a spline's, whose coefficients mean nothing alone."""
        return any(map(self._is_basis, self.factors))

    def _is_basis(self, factor: Factor) -> bool:
        return factor.levels is None and f":{factor.text}[" in f":{self.columns[0]}"

    def has_contrasts(self, factor: Factor) -> bool:
        """Whether a factor enters by columns that do not each mark one of its levels."""
        if factor.levels is None:
            return False

        def has(ending: str) -> bool:
            return any(f":{factor.text}[{ending}" in f":{name}" for name in self.columns)

        return not (has("T.") or all(has(f"{level}]") for level in factor.levels))

    def label(self, labels: Labels) -> str:
        def part(factor: Factor) -> str:
            if self.has_namesake:
                return labels.term(factor.text)
            if self._is_basis(factor) and factor.text not in labels.terms:
                return ", ".join(map(labels.term, factor.variables))
            return factor.label(labels)

        whole = labels.terms.get(self.text, labels.terms.get(self.name))
        text = TIMES.join(map(part, self.factors)) if whole is None else whole
        # The coefficient of an indicator compares its two values.
        zero = labels.terms.get((self.name, 0))
        one = labels.terms.get((self.name, 1))
        if zero and one and self.coding is None:
            return f"{text}: {one} vs {zero}"
        return text


class LevelContrast(NamedTuple):
    """One line of a term. Its weights on the term's coefficients are all 0 for a reference."""

    #: Empty for a term that needs only one line.
    key: str
    label: str
    weights: Floats


def contrasts(term: Term, labels: Labels) -> list[LevelContrast]:
    """A factor's levels against its reference, under any coding; else the term's coefficients."""
    first = term.factors[0]
    identity = np.eye(len(term.columns))
    if term.is_curve:
        return []
    if term.coding is not None and first.levels is not None:
        base = term.reference
        others = [j for j in range(len(first.levels)) if j != base]
        lines = []
        for j in [base, *others]:
            level = first.levels[j]
            label = labels.terms.get(f"{first.text}[T.{level}]", labels.level(first.name, level))
            lines.append(LevelContrast(str(level), label, term.coding[j] - term.coding[base]))
        return lines
    if len(term.columns) == 1 and all(factor.levels is None for factor in term.factors):
        return [LevelContrast("", term.label(labels), identity[0])]
    known = _column_labels(term, labels)
    return [
        LevelContrast(name, labels.terms.get(name, known.get(name, name)), row)
        for name, row in zip(term.columns, identity, strict=True)
    ]


def _column_labels(term: Term, labels: Labels) -> Mapping[str, str]:
    """The label of each name that a formula engine could give to a column of the term.

    The names are built up again from the levels, since a level cannot be split out of a name.
    """

    def spellings(factor: Factor) -> list[tuple[str, str]]:
        if factor.levels is None:
            return [(factor.text, factor.label(labels))]
        if term.has_contrasts(factor):  # their numbers could pass for levels
            return []
        return [
            (f"{factor.text}[{mark}{level}]", labels.level(factor.name, level))
            for level in factor.levels
            for mark in ("T.", "")
        ]

    return {
        ":".join(name for name, _ in parts): TIMES.join(label for _, label in parts)
        for parts in product(*map(spellings, term.factors))
    }


def coefficient_labels(term: Term, labels: Labels) -> dict[str, str]:
    """The labels of a term's columns, where the user has labelled it or them.

    Other columns are left out, and so keep their parameters' names.
    """
    heading = term.label(labels)
    by_column = _column_labels(term, labels)
    given = {name: labels.terms[name] for name in term.columns if name in labels.terms}
    if heading == term.label(Labels()) and by_column == _column_labels(term, Labels()):
        return given
    if all(factor.levels is None for factor in term.factors) and not term.is_curve:
        return {term.columns[0]: heading}
    texts = {}
    for name in term.columns:
        level = by_column.get(name, name.removeprefix(term.text))
        texts[name] = f"{heading}: {level}"
    return texts | given
