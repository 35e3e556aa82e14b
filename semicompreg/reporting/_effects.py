"""The effects of one transition, as tables and forest plots take them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._exceptions import check_whole, suggest
from semicompreg._util._types import Floats
from semicompreg.reporting._numbers import rounded
from semicompreg.reporting._terms import TIMES, Term


class Measure(NamedTuple):
    """What an effect is on its natural scale: exp(coefficient), or a multiple of it."""

    short: str
    name: str
    #: The time at risk that a difference in rates is given for; None for a ratio.
    per: float | None = None
    #: How to read it, where that is the reverse of a hazard ratio.
    caution: str = ""

    @property
    def null(self) -> float:
        """The value of no effect."""
        return 1.0 if self.per is None else 0.0

    def natural(self, linear: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(linear) if self.per is None else self.per * linear


class Effect(NamedTuple):
    """One line of a table. On a boundary, its estimate is the limit and its interval is NaN."""

    key: str
    label: str
    is_reference: bool
    estimate: float
    lower: float
    upper: float
    pvalue: float

    def text(self, digits: int) -> str:
        if self.is_reference:
            return f"{self.estimate:g} (reference)"
        if np.isnan(self.estimate):
            return "not estimable"
        if np.isnan(self.lower):
            return f"{rounded(self.estimate, digits)} (no interval)"
        if self.lower == self.upper and np.isnan(self.pvalue):
            return f"{rounded(self.estimate, digits)} (fixed)"
        value, lower, upper = (rounded(v, digits) for v in (self.estimate, self.lower, self.upper))
        return f"{value} ({lower}, {upper})"


class TermEffects(NamedTuple):
    term: Term
    label: str
    #: The p-value of the test that all its coefficients are 0.
    pvalue: float
    #: Empty for a curve.
    effects: list[Effect]
    #: False for the ratio of two baselines, which the other effects are not "adjusted for".
    is_covariate: bool = True

    @property
    def has_heading(self) -> bool:
        return any(effect.key for effect in self.effects)


class LevelCounts(NamedTuple):
    """The events, the time at risk and the rate, as text."""

    #: By the term's name and the level's key.
    by_level: dict[tuple[str, str], list[str]]
    total: list[str]
    per: float


class TransitionEffects(NamedTuple):
    caption: str
    measure: Measure
    events: float
    terms: list[TermEffects]
    #: What a table may show beside them.
    counts: LevelCounts | None = None
    crude: list[TermEffects] | None = None


def chosen_terms(terms: Iterable[Term], wanted: str | Sequence[str] | None) -> list[str]:
    """The names of the terms to show, in order. A variable stands for the terms that use it."""
    terms = list(terms)
    known = list(dict.fromkeys(term.name for term in terms))
    if wanted is None:
        return known
    chosen = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        matches = [term.name for term in terms if name in (term.name, term.text, *term.variables)]
        if not matches:
            raise ValueError(
                f"There is no term {name!r}. The terms are {known}.{suggest(str(name), known)}"
            )
        chosen += matches
    if not chosen:
        raise ValueError("terms is empty. Leave it out to show every term.")
    return list(dict.fromkeys(chosen))


def check_digits(digits: int) -> None:
    check_whole("digits", digits, 0, 15)


def interaction_note(terms: Iterable[Term], shown: Sequence[str]) -> list[str]:
    """A note on how to read main effects, if any variable that is shown also interacts."""
    terms = list(terms)
    used = {name for term in terms if term.name in shown for name in term.variables}
    products = [term for term in terms if len(term.factors) > 1 and used & set(term.variables)]
    if not products:
        return []
    note = (
        "Where variables interact, the effect of one alone is with the others at 0 or at their "
        "reference levels"
    )
    if any(term.is_curve for term in products):
        note += ", and with a curve's basis at 0"
    note += "."
    coded = dict.fromkeys(
        factor.text for term in products for factor in term.factors if term.has_contrasts(factor)
    )
    if coded:
        note += (
            f" The exception is {'; '.join(coded)}, whose contrasts are at 0 instead. With sum, "
            "Helmert, difference or polynomial coding, that gives the mean effect over its levels, "
            "and NOT the effect at its reference level."
        )
    return [f"{note} The rows with{TIMES}are for their products."]
