"""The counts and the crude effects that a table can show beside the adjusted ones."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from semicompreg._util._exceptions import WarnOnce, read_flag
from semicompreg._util._types import Floats
from semicompreg.data.responses._histories import Histories
from semicompreg.fitter._row_counts import RowCounts
from semicompreg.fitting._fit import Fit
from semicompreg.reporting._effects import TermEffects, chosen_terms
from semicompreg.reporting._effects_table import FitEffects
from semicompreg.summaries._level_counts import level_counts
from semicompreg.summaries._presentation import Presentation


class Tabulates(Protocol):
    def _counts_by_row(self, k: int) -> RowCounts: ...

    def _without_effects(self, rows: Floats) -> Fit: ...


class FurtherColumns(NamedTuple):
    counts: bool
    crude: bool
    per: float

    def added_to(
        self,
        effects: FitEffects,
        results: Tabulates,
        shown: Presentation,
        wanted: str | Sequence[str] | None,
        alpha: float,
    ) -> FitEffects:
        if read_flag("counts", self.counts):
            effects = self._with_counts(effects, results, shown)
        if read_flag("crude", self.crude):
            effects = _with_crude(effects, results, shown, wanted, alpha)
        return effects

    def _with_counts(
        self, effects: FitEffects, results: Tabulates, shown: Presentation
    ) -> FitEffects:
        if not 0 < self.per < np.inf:
            raise ValueError(f"per must be a time at risk above 0; got {self.per!r}.")
        spec = shown.fit.spec
        seen = spec.rows.histories
        if isinstance(seen, Histories) and (seen.vague & ~seen.prevalent).any():
            raise ValueError(
                "counts=True needs each subject's time at risk, which is not known where an "
                "illness may have begun unseen. Use outcome_table(), or rates()."
            )
        transitions = []
        for linear, transition in zip(shown.linears, effects.transitions, strict=True):
            k = list(spec.routes).index(linear.transition)
            counts = level_counts(linear, spec.transitions[k], results._counts_by_row(k), self.per)
            transitions.append(transition._replace(counts=counts))
        notes = [f"Rates are per {self.per:,g} {shown.labels.person_time}."]
        if any(not level for t in transitions if t.counts for _, level in t.counts.by_level):
            notes.append("An indicator's counts are of those with 1, vs those with 0.")
        return effects._replace(transitions=transitions, notes=[*effects.notes, *notes])


def _with_crude(
    effects: FitEffects,
    results: Tabulates,
    shown: Presentation,
    wanted: str | Sequence[str] | None,
    alpha: float,
) -> FitEffects:
    """Each term's effects in a fit with every term of other variables held at 0."""
    terms = [(linear, term) for linear in shown.linears for term in linear.terms]
    names = list(dict.fromkeys(term.name for _, term in terms))
    if wanted is not None:  # among several fits, this one may lack some that are wanted
        listed = [wanted] if isinstance(wanted, str) else wanted
        known = {name for _, t in terms for name in (t.name, t.text, *t.variables)}
        own = [name for name in listed if name in known]
        names = chosen_terms((term for _, term in terms), own) if own else []
    crude: list[list[TermEffects]] = [[] for _ in shown.linears]
    with WarnOnce():
        for name in names:
            variables = {v for _, term in terms if term.name == name for v in term.variables}
            others = [
                linear.picking_of(term) for linear, term in terms if set(term.variables) - variables
            ]
            alone = shown
            if others:
                alone = Presentation(results._without_effects(np.vstack(others)), shown.wording)
            if alone.fit.estimate.converged:
                for found, transition in zip(crude, alone.table_effects(alpha), strict=True):
                    found += [term for term in transition.terms if term.term.name == name]
    pairs = zip(effects.transitions, crude, strict=True)
    note = "A crude effect is from the same model and rows, without the other covariates."
    return effects._replace(
        transitions=[transition._replace(crude=found) for transition, found in pairs],
        notes=[*effects.notes, note],
    )
