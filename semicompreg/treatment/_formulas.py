"""The right-hand sides of the three working models, which are read on the same rows."""

from collections.abc import Mapping
from typing import NamedTuple

from semicompreg._util._exceptions import DataError
from semicompreg._util._notes import Message
from semicompreg._util._types import Mask
from semicompreg.data.formula._covariates import Covariates, Part
from semicompreg.data.formula._engines import Engine, parse
from semicompreg.data.formula._expression import Expression, split_outside
from semicompreg.data.formula._parsing import split_parts
from semicompreg.data.formula._specials import specials_in
from semicompreg.data.frames._columns import tidy
from semicompreg.data.frames._rows import counted, first_few
from semicompreg.data.frames._table import Table

_REFUSED_SPECIALS = {
    "tv": "For an effect of the treatment that changes in time, put the treatment in strata().",
    "onset": "A confounder must be known before the treatment.",
    "offset": "Give it as a plain term.",
}


class Sides(NamedTuple):
    """The designs of the working models."""

    outcome: Part
    #: The formula's terms without the treatment.
    confounders: Part
    treatment: Part
    censoring: Part | None


class WorkingFormulas:
    """Stands for one ``Covariates``, so that a row with a gap in any model is left out of all."""

    specials: tuple[str, ...] = ()
    sides: Sides

    def __init__(
        self,
        right: str,
        table: Table,
        engine: str,
        namespace: Mapping[str, object],
        *,
        treatment: str,
        treatment_model: str | None,
        censoring_model: str | None,
    ) -> None:
        self._table, self._engine, self._namespace = table, engine, namespace
        column = table[treatment]
        self.treatment = table.columns.spelling(treatment)
        self._arms = tidy(column, self.treatment, "either", [])
        parsed = self._parse(right)
        confounders = self._without_treatment(parsed)
        if treatment_model is None:
            self._refuse_lost_confounders(parsed, confounders)
            treatment_model = confounders
        else:
            treatment_model = _one_side(treatment_model, "treatment_model")
            if self.treatment in _variables(self._parse(treatment_model)):
                raise ValueError(
                    f"treatment_model predicts {self.treatment}, so it cannot have it as a term."
                )
        if censoring_model is not None:
            censoring_model = _one_side(censoring_model, "censoring_model")
            self._parse(censoring_model)
        if not self._has_own_term(parsed):
            right = f"{right} + `{self.treatment}`"  # last, where no minus can remove it
        self._texts = right, confounders, treatment_model, censoring_model
        self._covariates = {
            text: Covariates(text, table, engine, namespace)
            for text in dict.fromkeys(self._texts)
            if text is not None
        }

    def _parse(self, right: str) -> Engine:
        specials = specials_in(right, self._namespace)
        for special, cure in _REFUSED_SPECIALS.items():
            if special in specials:
                raise DataError(f"{special}() does not go with treatment_effect. {cure}")
        parsed = parse(self._engine, right, list(self._table.columns), specials)
        if any("s" in factor.functions for factor in parsed.factors.values()):
            raise DataError(
                "s() does not go with treatment_effect, since the errors cannot allow for its "
                "penalty. Use a spline without one, such as cr(x, df=3, constraints='center')."
            )
        return parsed

    def _has_own_term(self, parsed: Engine) -> bool:
        """Whether the arms already differ by a term of their own, or by their baselines."""
        used = [parsed.factors[term[0]].names for term in parsed.terms if len(term) == 1]
        used += map(self._names_in, _stratifying(parsed))
        # A coding may name objects that are not columns, as in C(arm, levels=order).
        return any(names & set(self._table.columns) == {self.treatment} for names in used)

    def _names_in(self, text: str) -> set[str]:
        return Expression.parse(text, self._table.columns).names

    def _without_treatment(self, parsed: Engine) -> str:
        """The terms, less each factor that involves the treatment."""
        terms = []
        for term in parsed.terms:
            others = [name for name in term if self.treatment not in parsed.factors[name].names]
            if others:
                terms.append(":".join(_as_written(name, parsed) for name in others))
        strata = [t for t in _stratifying(parsed) if self.treatment not in self._names_in(t)]
        if strata:
            terms.append(f"strata({', '.join(strata)})")
        return " + ".join(dict.fromkeys(terms)) or "1"

    def _refuse_lost_confounders(self, parsed: Engine, confounders: str) -> None:
        lost = _variables(parsed) - _variables(self._parse(confounders)) - {self.treatment}
        if lost := {name for name in lost if name in self._table.columns}:
            raise ValueError(
                f"{min(lost)} is only in a factor with {self.treatment}, so the model "
                "of the treatment would lack it. Give it a term of its own, or give "
                "treatment_model=."
            )

    @property
    def missing(self) -> dict[str, Mask]:
        return _joined([side.missing for side in self._covariates.values()])

    @property
    def notes(self) -> list[Message]:
        return [note for side in self._covariates.values() for note in side.notes]

    def evaluate(self, keep: Mask, known: Mask) -> dict[str, Mask]:
        arms = self._arms[known].dropna().unique()
        if len(arms) != 2:
            cure = " Choose two of them with subset=." if len(arms) > 2 else ""
            raise DataError(
                f"The treatment must have two arms, and {self.treatment} has "
                f"{counted(len(arms), 'value')} in the rows used ({first_few(list(arms))}).{cure}"
            )
        return _joined([side.evaluate(keep, known) for side in self._covariates.values()])

    def finish(self) -> Part:
        parts = {text: side.finish() for text, side in self._covariates.items()}
        outcome, confounders, treatment, censoring = self._texts
        self.sides = Sides(
            outcome=parts[outcome],
            confounders=parts[confounders],
            treatment=parts[treatment],
            censoring=None if censoring is None else parts[censoring],
        )
        return self.sides.outcome


def _one_side(text: object, option: str) -> str:
    if not isinstance(text, str):
        raise TypeError(f"{option} must be a right-hand side, such as 'age + sex'; got {text!r}.")
    right = text.strip().removeprefix("~")
    if len(split_outside(right, "~")) > 1:
        raise ValueError(f"{option} must be only the right-hand side; got {text!r}.")
    return split_parts(right, [option])[0]


def _variables(parsed: Engine) -> set[str]:
    return {use.name for use in parsed.uses}


def _stratifying(parsed: Engine) -> list[str]:
    """The arguments of ``strata()``."""
    calls = parsed.aside["strata"]
    return [part for text in calls for part in split_outside(text[text.index("(") + 1 : -1], ",")]


def _as_written(factor: str, parsed: Engine) -> str:
    """A factor as a formula must spell it. formulaic takes off the backticks and the braces."""
    expression = parsed.factors[factor]
    if expression.is_name:
        return factor if factor.isidentifier() else f"`{expression.text}`"
    is_call = factor.partition("(")[0].replace(".", "_").isidentifier()
    ends_with_call = len(split_outside(factor, " ")) == 1 and factor.endswith(")")
    return factor if is_call and ends_with_call else f"I({factor})"


def _joined(gaps: list[dict[str, Mask]]) -> dict[str, Mask]:
    joined: dict[str, Mask] = {}
    for of_side in gaps:
        for name, mask in of_side.items():
            joined[name] = joined.get(name, False) | mask
    return joined
