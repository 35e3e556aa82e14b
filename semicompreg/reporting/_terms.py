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
            own = re.escape(variable)
            bare = rf"({own}|`{own}`|Q\((['\"]){own}['\"]\))"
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
        return self.text if self.has_namesake else ":".join(own.name for own in self.factors)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for own in self.factors for name in own.variables))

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
        zero, one = (labels.terms.get((self.name, value)) for value in (0, 1))
        return f"{text}: {one} vs {zero}" if zero and one and self.coding is None else text


class LevelContrast(NamedTuple):
    """One line of a term. Its weights on the term's coefficients are all 0 for a reference."""

    #: Empty for a term that needs only one line.
    key: str
    label: str
    weights: Floats


def contrasts(term: Term, labels: Labels) -> list[LevelContrast]:
    """A factor's levels against its reference, under any coding; else the term's coefficients."""
    first, unit = term.factors[0], np.eye(len(term.columns))
    if term.is_curve:
        return []
    if term.coding is not None and first.levels is not None:
        base, lines = term.reference, []
        for j in sorted(range(len(first.levels)), key=lambda j: j != base):
            level = first.levels[j]
            label = labels.terms.get(f"{first.text}[T.{level}]", labels.level(first.name, level))
            lines.append(LevelContrast(str(level), label, term.coding[j] - term.coding[base]))
        return lines
    if len(term.columns) == 1 and all(own.levels is None for own in term.factors):
        return [LevelContrast("", term.label(labels), unit[0])]
    known = _column_labels(term, labels)
    return [
        LevelContrast(name, labels.terms.get(name, known.get(name, name)), row)
        for name, row in zip(term.columns, unit, strict=True)
    ]


def _column_labels(term: Term, labels: Labels) -> Mapping[str, str]:
    """The engines' names are built up again, since a level's label cannot be split out of one."""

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
    """By column, for a term that the user has labelled. Others keep their parameters' names."""
    heading, own = term.label(labels), _column_labels(term, labels)
    given = {name: labels.terms[name] for name in term.columns if name in labels.terms}
    if heading == term.label(Labels()) and own == _column_labels(term, Labels()):
        return given
    if all(factor.levels is None for factor in term.factors) and not term.is_curve:
        return {term.columns[0]: heading}
    rest = {name: name.removeprefix(term.text) for name in term.columns}
    return {name: f"{heading}: {own.get(name, rest[name])}" for name in term.columns} | given
