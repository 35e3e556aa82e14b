"""What a model of hazards may keep without its rows: nothing at the resolution of one person."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from math import ceil, floor

import numpy as np

from semicompreg._util._exceptions import DataWarning, warn
from semicompreg._util._types import Floats, Ints
from semicompreg.data.formula._design import Design
from semicompreg.data.frames._rows import counted
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._joined_jumps import FEWEST, JumpEvents, edges_of_joined
from semicompreg.hazards._cox import Steps, StepsKey, count_reached
from semicompreg.hazards._follow_up import FollowUp
from semicompreg.hazards._timing import Timing
from semicompreg.likelihood._paths import Paths
from semicompreg.likelihood._transition import Transition


def _people(sample: Sample) -> Ints:
    """The person of each row, and not their group."""
    return sample.person_of_row if sample.has_groups else sample.subject_of_row


def _by_baseline(
    transitions: Sequence[Transition], sample: Sample, rows: Sequence[Ints]
) -> dict[StepsKey, list[tuple[int, Ints]]]:
    """For each Cox baseline: each transition that has it, with the positions in its ``rows``."""
    by_baseline: dict[StepsKey, list[tuple[int, Ints]]] = {}
    for k, (transition, matrix) in enumerate(zip(transitions, sample.matrices, strict=True)):
        if transition.has_jumps:
            strata = transition.strata_of_rows(matrix)[rows[k]]
            order = np.argsort(strata, kind="stable")
            codes, firsts = np.unique(strata[order], return_index=True)
            for code, chosen in zip(codes.tolist(), np.split(order, firsts[1:]), strict=False):
                by_baseline.setdefault((transition.owner(k), code), []).append((k, chosen))
    return by_baseline


def events_of_jumps(
    transitions: Sequence[Transition], steps: Mapping[StepsKey, Steps], sample: Sample, paths: Paths
) -> dict[StepsKey, JumpEvents]:
    """For each Cox baseline: the jump, the person and the frequency of each of its events."""
    people, counts, events = _people(sample), sample.counts, paths.events
    by_baseline = {}
    for key, parts in _by_baseline(transitions, sample, [e.row for e in events]).items():
        rows = np.concatenate([events[k].row[chosen] for k, chosen in parts])
        times = np.concatenate([events[k].time[chosen] for k, chosen in parts])
        jump = np.maximum(count_reached(steps[key].times, times) - 1, 0)
        by_baseline[key] = JumpEvents(jump, people[rows], counts[rows])
    return by_baseline


def with_few_at_risk(
    transitions: Sequence[Transition], sample: Sample, paths: Paths
) -> set[StepsKey]:
    """The Cox baselines with so few people at risk that their follow-up could identify them."""
    people, counts, spells = _people(sample), sample.counts, paths.spells
    thin = set()
    for key, parts in _by_baseline(transitions, sample, [s.row for s in spells]).items():
        rows = np.concatenate([spells[k].row[chosen] for k, chosen in parts])
        once = np.unique(people[rows], return_index=True)[1]
        if counts[rows[once]].sum() < FEWEST:
            thin.add(key)
    return thin


def choose_runs(
    transitions: Sequence[Transition], events: Mapping[StepsKey, JumpEvents]
) -> dict[StepsKey, Ints]:
    """The runs of jumps that become one step each. It warns of the baselines that have none."""
    runs = {key: edges_of_joined(jumps) for key, jumps in sorted(events.items())}
    lost = [key for key, edges in runs.items() if edges is None]
    if lost:
        first = transitions[lost[0][0]].describe_stratum(lost[0][1])
        warn(
            f"Without the rows, {counted(len(lost), 'Cox baseline')} with fewer than {FEWEST} "
            f"events would show single people, and cannot be kept: first {first}. Predictions "
            "that need one are NaN. To keep them, merge strata or use baseline='smooth'.",
            DataWarning,
        )
    return {key: edges for key, edges in runs.items() if edges is not None}


def _round_step(span: float) -> float:
    """A round number that is about a fiftieth of the span, and no more."""
    power = 10.0 ** np.floor(np.log10(span / 50))
    return float(power * max(factor for factor in (1, 2, 5) if factor * power <= span / 49.9))


def rounded(time: float, span: float, direction: Callable[[float], int] = round) -> float:
    """The time on a round grid that is fine beside both the span and the time itself."""
    if time == 0:
        return 0.0
    step = _round_step(min(span, time))
    return float(f"{direction(round(time / step, 9)) * step:.12g}")


def _rounded_follow_up(followed: FollowUp) -> FollowUp:
    if not len(followed.starts):
        return followed
    span = followed.stops[-1] - followed.starts[0]
    starts, stops = (np.array([rounded(time, span) for time in times]) for times in followed)
    return FollowUp.covering(starts[stops > starts], stops[stops > starts])


def coarsened(
    transitions: Sequence[Transition], kept: Collection[StepsKey], hidden: Collection[StepsKey]
) -> list[Transition]:
    """The transitions with their follow-up rounded, or left out for ``hidden`` Cox baselines.

    A Cox stratum none of whose baselines is ``kept`` may be one person, so it loses its label.
    """
    named = {transitions[k].strata[code] for k, code in kept if transitions[k].strata}
    coarse = []
    for k, transition in enumerate(transitions):
        first, last, _ = transition.window
        span = last - first or last or 1.0
        followed = {
            stratum: _rounded_follow_up(times)
            for stratum, times in transition.follow_up.items()
            if (transition.owner(k), stratum) not in hidden
        }
        terms = [
            term._replace(ends=_rounded_in(term.ends, span)) for term in transition.timing.terms
        ]
        transition = replace(
            transition,
            window=transition.window._replace(
                first=rounded(first, span, floor), last=rounded(last, span, ceil)
            ),
            followed=followed,
            timing=Timing(terms),
        )
        if transition.has_jumps and not named.issuperset(transition.strata):
            transition = _withholding_labels(transition, named)
        coarse.append(transition)
    return coarse


def _rounded_in(ends: Floats, span: float) -> Floats:
    """The times of the first and last events, rounded inwards, as nothing is known outside."""
    return np.sort([rounded(ends[0], span, ceil), rounded(ends[1], span, floor)])


def _withholding_labels(transition: Transition, named: Collection[Hashable]) -> Transition:
    design = transition.design
    assert isinstance(design, Design)
    labels = [
        label if label in named else f"(withheld {j + 1})"
        for j, label in enumerate(transition.strata)
    ]
    factor = design.parsed().aside["strata"][0]
    design = replace(design, levels=design.levels | {factor: labels})
    return replace(transition, design=design, strata=labels)
