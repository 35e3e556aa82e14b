"""From a fit's coefficients to the effects that tables and plots show."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, suggest
from semicompreg._util._types import ArrayLike, Floats
from semicompreg.data.formula._design import Design
from semicompreg.data.formula._specials import ONSET
from semicompreg.data.formula._usual import VariableSummary, usual_values
from semicompreg.data.frames._text import Names
from semicompreg.hazards._timing import TimeTerm
from semicompreg.prediction._request import read_time
from semicompreg.reporting._effects import Effect, Measure, TermEffects, TransitionEffects
from semicompreg.reporting._labels import Labels
from semicompreg.reporting._terms import Factor, LevelContrast, Term, coefficient_labels, contrasts

#: From combinations of the parameters to rows of (estimate, lower, upper, p-value).
EffectEstimator = Callable[[Floats], Floats]


class Linear(NamedTuple):
    """A transition's linear predictor. A transition with an additive part has two."""

    transition: str
    caption: str
    measure: Measure
    events: float
    design: Design
    #: The names of its coefficients, and the rows that pick them out of the parameters.
    names: list[str]
    picking: Floats
    #: By the text of each term in ``tv()``.
    timed: Mapping[str, TimeTerm]

    @property
    def terms(self) -> list[Term]:
        return terms_of(self.design)

    def picking_of(self, term: Term) -> Floats:
        """The rows of a term's coefficients, and then those of any change with time."""
        timed = self.timed.get(term.text)
        return self.picking[self.design.terms[term.text] + (timed.columns if timed else [])]


def terms_of(design: Design) -> list[Term]:
    engine = design.parsed()
    factors = {}
    for text, expression in engine.factors.items():
        used = dict.fromkeys(use.name for use in expression.uses if use.name in design.variables)
        factors[text] = Factor(text, list(used), design.levels.get(text))
    parts = {":".join(term): [factors[text] for text in term] for term in engine.terms}
    terms = [
        Term(text, parts[text], [design.names[j] for j in columns], design.codings.get(text))
        for text, columns in design.terms.items()
        if columns and text in parts
    ]
    names = Counter(term.name for term in terms)
    return [term._replace(has_namesake=names[term.name] > 1) for term in terms]


def labelled_names(designs: Iterable[Design]) -> list[str]:
    """Every name that may be given the label of a term."""
    terms = [term for design in designs for term in terms_of(design)]
    return [name for t in terms for name in (t.name, t.text, *t.variables, *t.columns)]


def parameter_labels(linears: Iterable[Linear], labels: Labels) -> dict[str, str]:
    """The label of each parameter whose term has one."""
    return {
        linear.names[linear.design.names.index(column)]: text
        for linear in linears
        for term in linear.terms
        for column, text in coefficient_labels(term, labels).items()
    }


def transition_effects(
    linear: Linear,
    labels: Labels,
    estimate: EffectEstimator,
    joint: Callable[[Floats], float],
    ranked: bool,
) -> TransitionEffects:
    """The effects of each term in one linear predictor.

    ``joint`` gives the p-value of the test that some combinations are all 0.
    """
    terms = []
    for term in linear.terms:
        picking = linear.picking_of(term)
        lines = contrasts(term, labels)
        if term.text in linear.timed:
            timed = linear.timed[term.text]
            lines = [at_time for line in lines for at_time in _at_moments(line, timed, ranked)]
        weights = np.reshape([line.weights for line in lines], (-1, len(picking)))
        estimates = estimate(weights @ picking)
        natural = np.column_stack([linear.measure.natural(estimates[:, :3]), estimates[:, 3]])
        effects = [
            Effect(line.key, line.label, not line.weights.any(), *numbers)
            for line, numbers in zip(lines, natural, strict=True)
        ]
        terms.append(TermEffects(term, term.label(labels), joint(picking), effects))
    return TransitionEffects(linear.caption, linear.measure, linear.events, terms)


def _at_moments(line: LevelContrast, timed: TimeTerm, ranked: bool) -> list[LevelContrast]:
    """A line for each time at which a ``tv()`` is shown. A reference level keeps one line."""
    moments = timed.moments(ranked) if line.weights.any() else {"": 1.0}
    rows = timed.weights(line.weights, np.array(list(moments.values())))
    key, label = (line.key, line.label) if line.key else ("", "")
    return [
        LevelContrast(
            ", ".join(filter(None, [key, text])), ", ".join(filter(None, [label, text])), row
        )
        for text, row in zip(moments, rows, strict=True)
    ]


def find_usual(
    linears: Sequence[Linear], frames: Iterable[pd.DataFrame], counts: Floats
) -> dict[str, VariableSummary]:
    """Each variable's usual values.

    ``counts`` are the frequencies of the frames' rows, where those are the sample's rows.
    """
    levels: dict[str, list[Hashable]] = {}
    for term in (term for linear in linears for term in linear.terms):
        for factor in term.factors:
            if factor.levels is not None and (term.coding is not None or factor.name not in levels):
                first = factor.levels[term.reference]
                levels[factor.name] = list(dict.fromkeys([first, *factor.levels]))
    columns = {name: column for frame in frames for name, column in frame.items()}
    for linear in linears:
        if onsets := linear.design.onsets:
            # Those without an onset hold the usual one.
            columns[ONSET] = columns[ONSET].mask(columns[ONSET] == onsets[0])
    return {
        name: usual_values(column, counts if len(counts) == len(column) else None, levels.get(name))
        for name, column in columns.items()
    }


def effect_curve(
    linears: Sequence[Linear],
    usual: Mapping[str, VariableSummary],
    estimate: EffectEstimator,
    variable: str,
    values: ArrayLike | None,
    reference: Hashable,
    at: Mapping[str, ArrayLike] | None,
    time: float | None,
) -> pd.DataFrame:
    """The design at each value less that at the reference, with all else equal."""
    variable = known_variable(variable, usual)
    settings = {
        known_variable(name, usual): _listed(given, name) for name, given in (at or {}).items()
    }
    if variable in settings:
        raise ValueError(f"at= sets other variables. For {variable}, use values= and reference=.")
    if pd.api.types.is_list_like(reference):
        raise ValueError(f"reference must be one value of {variable}; got {reference!r}.")
    linears = [linear for linear in linears if variable in linear.design.variables]
    _check_curve(linears, variable, time)
    for term in (term for linear in linears for term in linear.terms):
        if variable not in term.variables:
            continue
        for name in term.variables:
            if name != variable:
                summary = usual[name]
                settings.setdefault(
                    name, [summary.centre] if summary.is_measured else summary.values
                )
    reference = usual[variable].centre if reference is None else reference
    grid = usual[variable].grid(reference) if values is None else _listed(values, "values")
    names = [*settings, variable]
    cases = pd.DataFrame(product(*settings.values(), [*grid, reference]), columns=names)
    rest = {name: summary.centre for name, summary in usual.items() if name not in names}
    # Each curve's last case is its reference, which is subtracted and not shown.
    shown = cases[np.arange(1, len(cases) + 1) % (len(grid) + 1) > 0]
    frames = []
    for linear in linears:
        matrix = linear.design.apply(pd.concat([cases, pd.DataFrame(rest, cases.index)], axis=1))
        matrix = matrix.reshape(-1, len(grid) + 1, matrix.shape[1])
        rows = (matrix[:, :-1] - matrix[:, -1:]).reshape(len(shown), -1)
        if time is not None:
            for timed in linear.timed.values():
                factors = timed.functions(np.array([time]))
                rows[:, timed.columns] *= np.repeat(factors, len(timed.main))
        rows = rows[:, : len(linear.names)] @ linear.picking
        estimates = linear.measure.natural(estimate(rows)[:, :3])
        index = pd.MultiIndex.from_arrays(
            [[linear.transition] * len(shown), *(shown[name] for name in names)],
            names=["transition", *names],
        )
        frame = pd.DataFrame(estimates, index, ["estimate", "ci_lower", "ci_upper"])
        frames.append(frame.assign(reference=reference, measure=linear.measure.name))
    return pd.concat(frames)


def _check_curve(linears: Sequence[Linear], variable: str, time: float | None) -> None:
    if time is not None and not read_time(time, "time"):
        raise ValueError("time must be above 0.")
    for linear in linears:
        engine = linear.design.parsed()
        where = linear.transition
        for special, factors in engine.aside.items():
            if any(use.name == variable for text in factors for use in engine.factors[text].uses):
                raise ValueError(
                    f"{variable} is in {special}() in {where}, so its coefficients do not give its "
                    "effect. Compare predictions instead, with compare_scenarios()."
                )
        used = {name for t in linear.terms if t.text in linear.timed for name in t.variables}
        if time is None and variable in used:
            raise ValueError(
                f"The effect of {variable} in {where} changes with time. Give time=, or use "
                "effects_over_time()."
            )


def known_variable(name: str, usual: Mapping[str, VariableSummary]) -> str:
    given = str(Names(usual).as_given(name))
    if given not in usual:
        raise DataError(
            f"The model does not use {name!r}. Its variables are {list(usual)}."
            f"{suggest(given, usual)}"
        )
    return given


def _listed(values: Any, name: str) -> list[Hashable]:
    several = np.ndim(values) or pd.api.types.is_list_like(values)
    listed = list(dict.fromkeys(values)) if several else [values]
    if not listed:
        raise ValueError(f"{name} must have at least one value.")
    return listed
