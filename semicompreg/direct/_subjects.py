"""The subjects of a regression on a risk: each has one set of covariates, and stays in states."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._states import EVENT_FREE, StateGraph
from semicompreg._util._exceptions import DataError, DataWarning, collecting, warn
from semicompreg._util._notes import NoteKind, is_of_kind
from semicompreg._util._types import Floats, Frame, Ints, Mask, Saved
from semicompreg.assessment._censoring import as_numbers
from semicompreg.data.frames._rows import count_rows, listed
from semicompreg.data.frames._status import means_censoring
from semicompreg.data.frames._text import Names
from semicompreg.data.responses._histories import Histories
from semicompreg.data.responses._response import Response
from semicompreg.data.responses._spell import Spell
from semicompreg.data.responses._surv import Surv
from semicompreg.data.responses._surv3 import Surv3
from semicompreg.data.samples._groups import Groups
from semicompreg.data.samples._inputs import Formula, Inputs, read_inputs
from semicompreg.data.samples._notes import left_out
from semicompreg.data.samples._roles import (
    Roles,
    find_roles,
    history_roles,
    outcome_variables,
    variables_of,
    varying_within,
)
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._observed import By, Observed, grouping_of, groups_of
from semicompreg.nonparametric._reading import observed_in, sample_of


class FollowedSubjects(NamedTuple):
    """A sample with one design, and the states that its rows are in."""

    sample: Sample
    graph: StateGraph

    def observed(self, units: Units | None = None, by: By = None) -> Observed:
        sample = self.sample
        units = Units.of_rows(sample) if units is None else units
        return observed_in(sample, self.graph, units, grouping_of(sample, by))

    def only(self, keep: Mask, reason: str, warns: bool) -> "FollowedSubjects":
        """The subjects that ``keep`` marks, with a note on the rest."""
        if keep.all():
            return self
        sample = self.sample
        kept = keep[sample.unit_of_row]
        note = left_out(count_rows(~kept, sample.index), f" {reason}.")
        if not kept.any():
            raise DataError(f"No rows remain. {note}")
        if warns:
            warn(note, DataWarning)
        rows = np.flatnonzero(kept)
        groups = sample.groups
        if groups is not None:
            groups = Groups((np.cumsum(keep) - 1)[groups.codes[rows]], groups.labels[keep])
        counts = None if sample.freq_weights is None else sample.freq_weights[rows]
        fewer = sample.take(rows, sample.histories.take(rows), groups=groups)
        return self._replace(
            sample=replace(fewer, freq_weights=counts, notes=[*sample.notes, note])
        )

    def covariates(self) -> list[Floats]:
        """Each subject's variables as numbers, on which censoring may depend."""
        design, frame, _ = self.sample.parts[0]
        frame = frame.iloc[self.sample.first_rows]
        return as_numbers(frame, list(design.variables), self.sample.unit_counts)

    def codes_of(self, by: By) -> Ints:
        """The number of each subject's combination of these columns."""
        codes = np.zeros(len(self.sample.rows), dtype=np.intp)
        for code, (_, rows) in enumerate(groups_of(grouping_of(self.sample, by))):
            codes[rows] = code
        return codes if by is None and self.is_one_row_each else codes[self.sample.first_rows]

    @property
    def is_one_row_each(self) -> bool:
        return len(self.sample.rows) == len(self.sample.unit_labels)

    def roles(self, arguments: Sequence[str] | None) -> Roles:
        frames, seen = [self.sample.parts[0].frame], self.sample.histories
        if isinstance(seen, Histories):
            return history_roles(frames, seen, arguments, after=[])
        named = set()
        if arguments is not None:
            start, stop, _, target = arguments
            named = outcome_variables([start, stop, target], [1], variables_of(frames))
        outcomes = [seen.exit, seen.target] if self.is_one_row_each else []
        return find_roles(frames, {}, outcomes, named, seen.entry)


def read_subjects(
    endog: Response | Formula, exog: Frame, options: Saved, allowed_specials: Sequence[str] = ()
) -> tuple[FollowedSubjects, Inputs]:
    """``options`` has the model's keywords that choose, join and weight the rows."""
    inputs = read_inputs(endog, exog, (Surv3, Spell, Surv), ["risk"], options["engine"])
    (side,) = inputs.covariates
    for special in side.specials:
        if special not in allowed_specials:
            raise DataError(
                f"{special}() does not go with this regression on the risk. It is for a model of "
                "the hazards."
            )
    with collecting() as warnings:
        sample, graph = sample_of(inputs, options)
    # Whether prevalent cases are kept is for the model to say.
    for message, category in warnings:
        if not is_of_kind(message, NoteKind.PREVALENT_KEPT):
            warn(message, category)
    notes = [note for note in sample.notes if not is_of_kind(note, NoteKind.PREVALENT_KEPT)]
    sample = replace(sample, parts=sample.parts[:1], notes=notes)
    if sample.parts[0].design.smooth_terms:
        raise DataError(
            "s() does not go with a regression on the risk, since its penalty is chosen by a "
            "likelihood. Use a spline without one, such as cr(x, df=3, constraints='center')."
        )
    subjects = FollowedSubjects(sample, graph)
    if not subjects.is_one_row_each:
        sample.unit_weights  # noqa: B018 (refuses weights that change)
        if varying := varying_within(sample.recorded, sample.subject_of_row):
            raise DataError(
                f"{', '.join(varying)} changes along a subject's rows, but a risk is that of "
                "people with given covariates at the start. Use the values at that time, or a "
                "model of the hazards."
            )
    return subjects, inputs


def as_recoded(
    event: Hashable, subjects: FollowedSubjects, inputs: Inputs, censored: object
) -> Hashable:
    """The event as a state. ``Surv`` calls a lone event "event", whatever its code."""
    if list(subjects.graph.states) != [EVENT_FREE, "event"] or pd.api.types.is_list_like(event):
        return event
    no_event = {"0", EVENT_FREE, *map(str, listed(censored))}
    codes = [code for code in inputs.response._states if str(code) not in no_event]
    codes = [code for code in codes if not means_censoring(code)]
    is_indicator = not any(str(code).isdigit() for code in codes)
    return "event" if Names(codes).positions(event) or (is_indicator and event == 1) else event


def choose_event(event: Hashable, choices: Sequence[Hashable], cure: str = "") -> Hashable:
    """The one of the choices that is meant. By default it is the only one, or the illness."""
    if event is None and (len(choices) == 1 or "illness" in choices):
        return choices[0] if len(choices) == 1 else "illness"
    positions = [] if event is None else Names(choices).positions(event)
    if len(positions) != 1:
        names = ", ".join(map(repr, choices))
        raise ValueError(f"event must be one of {names}; got {event!r}.{cure}")
    return choices[positions[0]]


def note_on_censoring(groups: Ints, what: str) -> list[str]:
    count = int(groups.max()) + 1
    if count == 1:
        return [f"{what} take censoring to be the same for everyone."]
    return [f"{what} are found within {count:,} groups of subjects who are censored alike."]
