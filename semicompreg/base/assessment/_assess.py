"""From a fit and some data to their ``Assessment``."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from semicompreg._exceptions import DataError, DataWarning, collecting, quietly, read_flag, warn
from semicompreg._types import Floats, Frame, Ints, Saved, Times
from semicompreg.base._method import Method
from semicompreg.base.assessment._assessment import Assessment
from semicompreg.base.assessment._outcomes import Event, Outcomes, Start, follow, read_event
from semicompreg.base.assessment._scorer import Scorer
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._table import in_pandas
from semicompreg.data.responses._histories import Histories
from semicompreg.data.samples._sample import Sample
from semicompreg.likelihood._equation import Equation
from semicompreg.nonparametric._from_formula import observe_sample
from semicompreg.nonparametric._observed import By, Observed
from semicompreg.prediction._request import read_grid, read_request, read_time
from semicompreg.reporting._captions import Captions

if TYPE_CHECKING:
    from semicompreg.base._results import AnyResults

#: With fewer at risk at an early exit, the weights for late entry are unsteady.
_FEW = 10


class Predicts(Protocol):
    def predict(self, exog: Frame, times: Times, **request: Any) -> pd.DataFrame: ...


class Target(NamedTuple):
    """What the user asked to have scored."""

    times: Times
    event: Hashable
    start: Start
    state: Hashable
    ever: bool
    by: By


@dataclass(frozen=True)
class Task:
    """The subjects to predict for, and what to ask of a fit."""

    outcomes: Outcomes
    event: Event
    #: The times as they were asked for, and all the times since the start that are scored.
    times: Floats
    grid: Floats
    request: Saved
    #: The parts of the request that differ by subject.
    own: Saved

    @classmethod
    def of(cls, method: Method[Equation], sample: Sample, seen: Observed, target: Target) -> "Task":
        setup, relative = method.setup, isinstance(target.start, str) and target.start == "entry"
        if setup.roles.outcome:
            raise ValueError(
                f"{setup.roles.outcome[0]} is part of the outcome, so its predictions cannot be "
                "scored."
            )
        if target.times is None:
            raise TypeError("times= is required: the times at which to score the predictions.")
        given = {"times": target.times, "start": 0 if relative else target.start}
        asked = read_request(given, setup.time_unit)
        origin = read_time(asked.start, "start")
        times = read_grid(asked.times, origin, unlimited=False)
        if times.min() == origin or len(np.unique(times)) < len(times):
            raise ValueError(f"times must differ, and be after start={origin:g}.")
        event = read_event(seen, target.event, read_flag("ever", target.ever))
        state = method.first_state(target.state)
        start: Start = "entry" if relative else origin
        spans = times - origin
        outcomes = follow(seen, event, start, state, spans.max(), not setup.roles.varying)
        _refuse_unseen(sample, event, outcomes)
        grid = np.union1d(spans, method.times_to_score(outcomes.origin, spans.max()))
        which = "cumulative_incidence" if event.ever else "state_probabilities"
        request: Saved = {"which": which, "state": state}
        request |= {"relative": True} if relative else {"start": origin}
        own = {"start": outcomes.origin} if relative else {}
        entered = any(seen.states[to] == state for _, to in seen.transitions.values())
        own |= {"onset": outcomes.since} if entered and method.remembers else {}
        return cls(outcomes, event, times, grid, request, own)

    def risks(self, fit: Predicts, exog: Frame, rows: Ints | slice) -> Floats:
        """Times x subjects, for these of the subjects, whose covariates ``exog`` has."""
        own = {name: values[rows] for name, values in self.own.items()}
        frame = fit.predict(exog, self.request.get("start", 0.0) + self.grid, **self.request | own)
        risks = frame[self.event.states].to_numpy().sum(axis=1).reshape(-1, len(self.grid)).T
        return np.broadcast_to(risks, (len(self.grid), len(self.outcomes.rows[rows])))

    def scored(self, risks: Floats, captions: Captions) -> Assessment:
        origin, followed = self.request.get("start", 0.0), self.outcomes.followed
        if np.isnan(risks).any():
            raise ValueError(
                "Some predictions rest on a parameter that is not determined. See the fit's "
                "summary."
            )
        asked = np.searchsorted(self.grid, self.times - origin)
        scorer = Scorer(self.outcomes, self.grid, asked, np.ascontiguousarray(risks))
        later = (
            "Give a later start=, or start='entry' to count each subject's time from their entry."
        )
        if followed.entry.min() > 0.02 * self.grid.min():
            raise DataError(
                f"No one is followed before time {origin + followed.entry.min():.4g}. {later}"
            )
        if (fewest := scorer.horizons.fewest_at_risk) < _FEW:
            warn(
                f"Only {fewest:.0f} subjects are followed at an event soon after the start, so the "
                f"weights for late entry are unsteady. {later}",
                DataWarning,
            )
        captions = replace(captions, relative="relative" in self.request, resets=())
        name = "ever reaching " * self.event.ever + str(captions.name(self.event.name))
        found = Assessment._of(scorer, self.times, captions, name)
        if found.brier.isna().any():
            among = ", in some group of by=" * bool(followed.stratum.any())
            raise DataError(
                f"No one is still followed at time {found.index[found.brier.isna()][0]:g}{among}. "
                "Give earlier times=."
            )
        return found


def _refuse_unseen(sample: Sample, event: Event, outcomes: Outcomes) -> None:
    """Who was healthy at a later start, and who fell ill, would be told from later visits."""
    people = sample.people
    if not isinstance(people.histories, Histories):
        return
    known = event.name == "death" and not outcomes.followed.has_late_entry
    unknown = people.histories.vague & ~people.histories.prevalent
    if known and np.array_equal(outcomes.origin, people.histories.entry[outcomes.rows]):
        return
    refuse_rows(
        unknown,
        people.index,
        "Scores need exact times, but whether or when the illness began is unseen",
        "Only event='death' with start='entry' can be scored on such data.",
    )


def assess(fit: "AnyResults", data: Frame, target: Target, options: Saved) -> Assessment:
    method, setup, captions = fit._method, fit._method.setup, fit._wording.captions
    if data is None:
        if options:
            raise TypeError(f"{min(options)}= describes new data, so it needs data=.")
        with quietly():
            seen = fit._observed(target.by)
        task = Task.of(method, setup.rows, seen, target)
        exog = method.variables_at(task.outcomes.rows, task.outcomes.origin)
        return task.scored(task.risks(fit, exog, slice(None)), captions)
    if setup.source.response.startswith("Panel("):
        fit._observed(None)  # refuses, as it does for the fit's own rows
    if captions.of_illness and setup.roles.varying and options.keys() & {"id", "time_varying"}:
        raise TypeError(
            "New data take no id= or time_varying= here. A prediction holds each covariate as it "
            f"is at the start, so give {', '.join(setup.roles.varying)} as at that time in a "
            "column of the data."
        )
    if setup.weighted and "weights" not in options:
        warn(
            "The fit has sampling weights, and the new data are scored without any. Give weights= "
            "if they are a weighted sample too, or weights=None if they are not.",
            DataWarning,
        )
    by = [target.by] if isinstance(target.by, str) else target.by or []
    formula = f"{setup.source.response} ~ {' + '.join(f'`{name}`' for name in by) or 1}"
    if not captions.of_illness:
        options = {"transitions": list(captions.routes.values()), **options}
        sources = {source for source, _ in captions.routes.values()}
        if options.get("id") is None and len(sources) > 1:
            raise TypeError("New spells need id=, to say whose each row is.")
    variables = [str(name) for t in setup.transitions for name in t.design.variables]
    frame = in_pandas(data, [formula, *variables, *options.values()])
    with collecting() as said:
        sample, seen = observe_sample({"formula": formula, "data": frame, "options": options})
    for message, category in said:
        if not message.startswith(("Illness came before entry", "This method needs exact")):
            warn(message, category)
    task = Task.of(method, sample, seen, target)
    exog = frame.iloc[sample.table.in_frame(sample.rows[task.outcomes.rows])]
    return task.scored(task.risks(fit, exog, slice(None)), captions)
