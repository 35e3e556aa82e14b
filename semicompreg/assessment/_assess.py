"""From a fit and some data to their ``Assessment``."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import (
    DataError,
    DataWarning,
    collecting,
    quietly,
    read_flag,
    warn,
)
from semicompreg._util._notes import (
    NoteKind,
    is_of_kind,
)
from semicompreg._util._types import Floats, Frame, Ints, Saved, Times
from semicompreg.assessment._assessment import Assessment
from semicompreg.assessment._censoring import FEW, Censoring, as_numbers, read_censoring
from semicompreg.assessment._outcomes import (
    Event,
    Outcomes,
    Start,
    follow,
    follow_while_known,
    read_event,
)
from semicompreg.assessment._scorer import Scorer
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.data.frames._rows import counted
from semicompreg.data.frames._table import in_pandas
from semicompreg.fitter._predictions import AnyPredictions
from semicompreg.nonparametric._from_formula import observe_sample
from semicompreg.nonparametric._observed import By, Observed, grouping_of
from semicompreg.prediction._request import read_grid, read_request, read_time
from semicompreg.reporting._captions import Captions

#: The share of a cohort that others may stand for, though they are censored differently.
_UNREPRESENTED = 0.05
MAX_TIMES = 1000

#: The most times of entry into the study that are told apart.
_ENTRY_BANDS = 30


class Predicts(Protocol):
    @property
    def predict(self) -> Callable[..., pd.DataFrame]: ...


class Target(NamedTuple):
    """What the user asked to have scored."""

    times: Times
    event: Hashable
    start: Start
    state: Hashable
    ever: bool
    by: By
    censoring: Censoring


@dataclass(frozen=True)
class ScoringTask:
    """The subjects to predict for, and what to ask of a fit."""

    outcomes: Outcomes
    event: Event
    #: The times as they were asked for, and all the times since the start that are scored.
    times: Floats
    grid: Floats
    request: Saved
    #: The parts of the request that differ by subject.
    by_subject: Saved
    #: The columns of a prediction whose sum is the risk.
    columns: list[Hashable]
    censoring: Censoring
    #: The names of the model's variables.
    variables: list[str]

    @classmethod
    def of(cls, predictions: AnyPredictions, seen: Observed, target: Target) -> "ScoringTask":
        """Check what was asked, and follow each subject from the start to their outcome."""
        spec = predictions.fitter.spec
        relative = isinstance(target.start, str) and target.start == "entry"
        if spec.roles.outcome:
            raise ValueError(
                f"{spec.roles.outcome[0]} is part of the outcome, so its predictions cannot be "
                "scored."
            )
        if target.times is None:
            raise TypeError("times= is required: the times at which to score the predictions.")
        if (count := np.asarray(target.times).size) > MAX_TIMES:
            raise ValueError(
                f"times has {count:,} values, and scores take at most "
                f"{MAX_TIMES:,}. For their mean over time, see integrated_brier."
            )
        given = {"times": target.times, "start": 0 if relative else target.start}
        asked = read_request(given, spec.time_unit)
        origin = read_time(asked.start, "start")
        times = read_grid(asked.times, origin, unlimited=False)
        if times.min() == origin or len(np.unique(times)) < len(times):
            raise ValueError(f"times must differ, and be after start={origin:g}.")
        start: Start = "entry" if relative else origin
        event = read_event(
            seen, *predictions.to_score(target.event, read_flag("ever", target.ever), start)
        )
        state = predictions.first_state(target.state)
        spans = times - origin
        follow_stays = partial(
            follow,
            event=event,
            start=start,
            state=state,
            last=spans.max(),
            fixed=not spec.roles.varying,
        )
        hazards = [transition for transition in spec.transitions if not transition.is_of_odds]
        has_losses = seen.graph.is_illness_and_death and len(hazards) > len(seen.transitions)
        outcomes = follow_while_known(follow_stays, seen, event, has_losses)
        grid = _times_to_score(predictions, outcomes.origin, spans)
        # The risk of illness does not depend on h3, which may be unknown where its two parts are.
        named = event.name in seen.graph.events
        which = "cumulative_incidence" if event.ever or named else "state_probabilities"
        request: Saved = {"which": which, "state": state}
        request |= {"relative": True} if relative else {"start": origin}
        by_subject = {"start": outcomes.origin} if relative else {}
        entered = any(seen.states[to] == state for _, to in seen.transitions.values())
        if entered and predictions.remembers:
            by_subject["onset"] = outcomes.since
        if predictions.needs_entry and not relative:
            by_subject["entry"] = _entries(seen, state, outcomes)
        columns = [event.name] if named else event.states
        censoring = read_censoring(target.censoring)
        variables = [str(name) for t in spec.transitions for name in t.design.variables]
        return cls(
            outcomes=outcomes,
            event=event,
            times=times,
            grid=grid,
            request=request,
            by_subject=by_subject,
            columns=columns,
            censoring=censoring,
            variables=variables,
        )

    def risks(self, fit: Predicts, exog: Frame, rows: Ints | slice) -> Floats:
        """Times x subjects: the predicted risks of these ``rows``, with covariates ``exog``."""
        by_subject = {name: values[rows] for name, values in self.by_subject.items()}
        frame = fit.predict(
            exog, self.request.get("start", 0.0) + self.grid, **self.request | by_subject
        )
        risks = frame[self.columns].to_numpy().sum(axis=1).reshape(-1, len(self.grid)).T
        return np.broadcast_to(risks, (len(self.grid), len(self.outcomes.rows[rows])))

    def scored(self, risks: Floats, exog: Frame, captions: Captions) -> Assessment:
        """The scores of these risks. ``exog`` has the covariates of all the subjects."""
        origin = self.request.get("start", 0.0)
        followed = self.outcomes.followed
        if (unknown := np.isnan(risks)).any():
            raise DataError(
                f"The fit gives no risk for {counted(unknown.any(axis=0).sum(), 'subject')}, first "
                f"at time {origin + self.grid[unknown.any(axis=1)][0]:.4g}, and scores without "
                "them would mislead. A Cox baseline says nothing where its own stratum or "
                "transition had no one at risk: give earlier times=, or fit a smooth baseline. "
                "Otherwise a parameter is not determined, and the fit's summary says which."
            )
        asked = np.searchsorted(self.grid, self.times - origin)
        scorer = Scorer(self.outcomes, self.grid, asked, np.ascontiguousarray(risks))
        if self.censoring == "covariates":
            covariates = as_numbers(exog, self.variables, self.outcomes.units.counts)
            scorer = replace(
                scorer, covariates=(*covariates, self.outcomes.origin), predictions=(scorer.risks,)
            )
        later = (
            "Give a later start=, or start='entry' to count each subject's time from their entry."
        )
        if followed.entry.min() > 0.02 * self.grid.min():
            raise DataError(
                f"No one is followed before time {origin + followed.entry.min():.4g}. {later}"
            )
        fewest = min(weighting.horizons.fewest_at_risk for weighting in scorer.weightings)
        if fewest < FEW:
            warn(
                f"Only {fewest:.0f} subjects are followed at an event soon after the start, so the "
                f"weights for late entry are unsteady. {later}",
                DataWarning,
            )
        captions = replace(captions, relative="relative" in self.request, resets=())
        name = str(captions.name(self.event.name))
        if self.event.ever:
            name = f"ever reaching {name}"
        assessment = Assessment._of(scorer, self.times, captions, name)
        if assessment.brier.isna().any():
            among = ", in some group of by=" if followed.stratum.any() else ""
            time = assessment.index[assessment.brier.isna()][0]
            raise DataError(
                f"No one is still followed at time {time:g}{among}. Give earlier times=."
            )
        for horizons, share in scorer.weightings:
            if share > _UNREPRESENTED:
                warn(
                    "For some values of the covariates, hardly anyone is still followed at time "
                    f"{origin + horizons.times[-1]:g}. Other subjects stand for about {share:.0%} "
                    "of the cohort, which can bias the scores. Give earlier times=.",
                    DataWarning,
                )
                break
        return assessment


def _entries(seen: Observed, state: Hashable, outcomes: Outcomes) -> Floats:
    """The time from which each subject's survival to the landmark tells of their frailty.

    Each distinct time is a computation of its own, so many are replaced by the means of bands.
    """
    entries = outcomes.enrolled
    if len(np.unique(entries)) > _ENTRY_BANDS:
        cuts = np.quantile(entries, np.arange(1, _ENTRY_BANDS) / _ENTRY_BANDS)
        band = np.searchsorted(cuts, entries)
        entries = pd.Series(entries).groupby(band).transform("mean").to_numpy()
        entries = np.minimum(entries, outcomes.origin)  # against rounding
    position = list(seen.states).index(state)
    if not seen.graph.sources(position):
        return entries
    if seen.graph.has_one_way_in(position):
        # Whether the state was entered before the study must not change with the band.
        was_there = outcomes.since < outcomes.enrolled
        return np.where(was_there, outcomes.enrolled, np.minimum(entries, outcomes.since))
    # A prediction cannot be told the way to this state, so only the present stay counts.
    return np.maximum(outcomes.enrolled, outcomes.since)


def _times_to_score(predictions: AnyPredictions, origins: Floats, spans: Floats) -> Floats:
    """The spans, and enough times within each for its integrated score, however short it is."""
    grid = spans
    covered = np.inf
    for span in np.sort(spans)[::-1]:
        if span < covered / 2:
            grid = np.union1d(grid, predictions.times_to_score(origins, span))
            covered = span
    return grid


def listed(by: By) -> list[object]:
    """The names or arrays that ``by=`` holds."""
    return list(by) if isinstance(by, list | tuple) else [by]


def assess(
    fit: Predicts,
    data: Frame,
    target: Target,
    options: Saved,
    *,
    predictions: AnyPredictions,
    captions: Captions,
    observe: Callable[[By], Observed],
) -> Assessment:
    """The scores of a fit on ``data``, or on its own rows if that is None.

    ``observe`` gives the fit's own rows, in the groups that its argument names.
    """
    fitter = predictions.fitter
    spec = fitter.spec
    if data is None:
        if options:
            raise TypeError(f"{min(options)}= describes new data, so it needs data=.")
        with quietly():
            seen = observe(target.by)
        task = ScoringTask.of(predictions, seen, target)
        exog = predictions.variables_at(task.outcomes.rows, task.outcomes.origin)
        return task.scored(task.risks(fit, exog, slice(None)), exog, captions)
    if isinstance(fitter, HazardFitter) and not fitter.structure.has_paths:
        observe(None)  # refuses, as it does for the fit's own rows
    graph = fitter.graph
    changing = spec.roles.varying and options.keys() & {"id", "time_varying"}
    if graph.is_illness_and_death and changing:
        raise TypeError(
            "New data take no id= or time_varying= here. A prediction holds each covariate as it "
            f"is at the start, so give {', '.join(spec.roles.varying)} as at that time in a "
            "column of the data."
        )
    if spec.weighted and "weights" not in options:
        warn(
            "The fit has sampling weights, and the new data are scored without any. Give weights= "
            "if they are a weighted sample too, or weights=None if they are not.",
            DataWarning,
        )
    formula = f"{spec.source.response} ~ 1"
    if not graph.is_illness_and_death:
        options = {"transitions": list(graph.ends.values()), **options}
        if options.get("id") is None and len(graph.living) > 1:
            raise TypeError("New spells need id=, to say whose each row is.")
    if isinstance(fitter, HazardFitter) and fitter.structure.rounded:
        options = {"rounding": "auto", **options}
    variables = [str(name) for t in spec.transitions for name in t.design.variables]
    if spec.expected is not None:
        variables += spec.expected.table.columns
    frame = in_pandas(data, [formula, *variables, *listed(target.by), *options.values()])
    with collecting() as warnings:
        sample, seen = observe_sample({"formula": formula, "data": frame, "options": options})
    for message, category in warnings:
        # A fit keeps prevalent cases, but scores do not.
        if not is_of_kind(message, NoteKind.PREVALENT_KEPT):
            warn(message, category)
    seen = replace(seen, by=grouping_of(sample, target.by))
    task = ScoringTask.of(predictions, seen, target)
    exog = frame.iloc[sample.table.in_frame(sample.rows[task.outcomes.rows])]
    return task.scored(task.risks(fit, exog, slice(None)), exog, captions)
