"""The subjects counted by their course: the states that they were seen in, one after another."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import read_flag
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.samples._sample import Sample
from semicompreg.nonparametric._observed import groups_of
from semicompreg.nonparametric._outcomes import mean_and_sd

TOTAL, OTHER = "total", "other courses"
#: Where subjects can return to a state, there is no limit to the number of courses or to their
#: length. So only the commonest are shown, and only those of no more states than this or than the
#: model has.
MOST_COURSES = 12
MOST_STATES = 6


def course_table(
    sample: Sample, states: Sequence[Hashable], by: pd.DataFrame, ages: bool
) -> pd.DataFrame:
    """What ``outcome_table`` returns. ``by`` has a row for each spell, alike in a subject."""
    ages = read_flag("ages", ages)
    seen = sample.histories
    order = np.lexsort((seen.entry, sample.subject_of_row))
    opens = np.diff(sample.subject_of_row[order], prepend=-1) != 0
    first, last = order[opens], order[np.roll(opens, -1)]
    counts, weights = sample.counts[first], sample.total_weights[first]

    courses, too_long = _courses(
        subject=np.cumsum(opens) - 1,
        source=seen.source[order],
        target=seen.target[order],
        longest=max(MOST_STATES, len(states)),
    )
    outcomes = _outcomes(courses, too_long, counts, states)
    everyone = np.ones(len(first), dtype=bool)
    groups: list[tuple[str, Hashable, Mask]] = [("All", "", everyone)]
    for name in by:
        groups += [(name, level, members) for level, members in groups_of(by[[name]].iloc[first])]

    def cells(counted: Mask, among: Mask, times: Floats) -> list[float]:
        count = int(counts[counted].sum())
        percentage = 100 * weights[counted].sum() / weights[among].sum()
        if not ages:
            return [count, percentage]
        return [count, percentage, *mean_and_sd(times[counted], weights[counted], count).values()]

    entry, exit = seen.entry[first], seen.exit[last]
    rows = []
    for _, _, members in groups:
        row = cells(members, among=everyone, times=entry)
        for has_outcome in outcomes.values():
            row += cells(members & has_outcome, among=members, times=exit)
        rows.append(row)
    statistics = ["n", "%", "mean", "sd"] if ages else ["n", "%"]
    index = pd.MultiIndex.from_tuples([group[:2] for group in groups], names=["variable", "level"])
    return pd.DataFrame(rows, index, pd.MultiIndex.from_product([[TOTAL, *outcomes], statistics]))


def _courses(subject: Ints, source: Ints, target: Ints, longest: int) -> tuple[Ints, Mask]:
    """Each subject's first ``longest`` states, padded with -1, and whether they had more.

    The spells are in order of subject and time.
    """
    state = np.column_stack([source, np.where(target < 0, source, target)]).ravel()
    who = np.repeat(subject, 2)
    is_new = (np.diff(who, prepend=-1) != 0) | (np.diff(state, prepend=-1) != 0)
    state, who = state[is_new], who[is_new]
    place = np.arange(len(who)) - np.searchsorted(who, who)
    fits = place < longest
    courses = np.full((who[-1] + 1, min(place.max() + 1, longest)), -1)
    courses[who[fits], place[fits]] = state[fits]
    return courses, np.bincount(who) > longest


def _outcomes(
    courses: Ints, too_long: Mask, counts: Floats, states: Sequence[Hashable]
) -> dict[str, Mask]:
    """Who took each course that is shown, in the order of the states, and then who took another."""
    distinct, course = np.unique(courses, axis=0, return_inverse=True)
    course = course.ravel()
    subjects = np.bincount(course[~too_long], counts[~too_long], len(distinct))
    commonest = np.argsort(-subjects, kind="stable")[:MOST_COURSES]
    shown = np.sort(commonest[subjects[commonest] > 0])
    labels = [[states[state] for state in row if state >= 0] for row in distinct[shown]]
    names = [" to ".join(map(str, course_labels)) for course_labels in labels]
    if len({*names, TOTAL, OTHER}) < len(names) + 2:
        # A state may be called "total" or "mild to moderate". Quotes keep the columns apart.
        names = [" to ".join(map(repr, course_labels)) for course_labels in labels]
    outcomes = {name: (course == j) & ~too_long for name, j in zip(names, shown, strict=True)}
    others = too_long | ~np.isin(course, shown)
    if others.any():
        outcomes[OTHER] = others
    return outcomes
