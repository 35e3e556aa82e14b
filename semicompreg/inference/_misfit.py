"""Three ways in which a model of hazards is often wrong, each as a score test inside it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from semicompreg._util._types import Floats
from semicompreg.data.samples._units import Units
from semicompreg.hazards._base import nonnegative_hazard
from semicompreg.inference._score_tests import AddedTerm, Fitted, Scores, Test, scores_of_terms
from semicompreg.likelihood._paths import Paths
from semicompreg.likelihood._transition import Transition

#: A function of time is taken in this many steps, which costs about 1% of a test's information.
_STEPS = 10
#: The most bands in which a baseline is set free while a clock is tested.
_MOST_BANDS = 25
#: That costs much more, so it is done only for a clock whose p-value is below this.
_DOUBTFUL = 0.05
#: The summary's tests use at most about this many paths, so that they stay cheap.
MOST_PATHS = 100_000
#: A transition with fewer events is not tested, since the chi-square tail would be far off.
_FEWEST_EVENTS = 20


class EventBands(NamedTuple):
    """Bands of time with about equally many events, and the median event of each."""

    cuts: Floats
    middles: Floats

    @classmethod
    def of(cls, times: Floats, counts: Floats, number: int = _STEPS) -> "EventBands":
        distinct, position = np.unique(times, return_inverse=True)
        shares = np.cumsum(np.bincount(position, counts)) / counts.sum()
        marks = np.searchsorted(shares, np.arange(1, number) / number - 1e-12)
        # A cut lies between two events, so that no event is drawn to one side of it.
        gaps = np.flatnonzero(np.diff(distinct) > 1e-9 * distinct[1:])
        marks = np.unique(gaps[np.searchsorted(gaps, marks[marks <= gaps.max(initial=-1)])])
        ends = np.concatenate([[0.0], shares[marks], [1.0]])
        middles = distinct[np.searchsorted(shares, (ends[1:] + ends[:-1]) / 2 - 1e-12)]
        return cls((distinct[marks] + distinct[marks + 1]) / 2, middles)

    @property
    def ranks(self) -> Floats:
        """The bands' mid-ranks, scaled to lie between -1 and 1."""
        return (2 * np.arange(len(self.middles)) + 1) / len(self.middles) - 1


def _event_bands(plain: Paths, k: int, counts: Floats) -> EventBands:
    return EventBands.of(plain.events[k].time, counts[plain.events[k].row])


def _testable(fit: Fitted, binding: Sequence[str], fewest: int = _FEWEST_EVENTS) -> list[int]:
    """The transitions that have enough events, and no binding constraint on their hazard.

    Where a constraint binds, the score is not 0 even in a true model.
    """
    return [
        k
        for k, transition in enumerate(fit.transitions)
        if not transition.is_of_odds
        and transition.events >= fewest
        and nonnegative_hazard(transition.name) not in binding
    ]


def _cautious_tests(fit: Fitted, terms: Mapping[int, AddedTerm], units: Units) -> dict[int, Test]:
    by_transition = scores_of_terms(fit, terms, units)
    return {k: scores.test(units, cautious=True) for k, scores in by_transition.items()}


def _has_set_shape(transition: Transition) -> bool:
    """Whether its baseline cannot follow its events, being parametric or another's multiple."""
    if transition.source is not None:
        return True
    return not transition.hazard.has_jumps and transition.hazard.roughness is None


def baseline_tests(
    fit: Fitted, plain: Paths, units: Units, binding: Sequence[str]
) -> dict[int, Test]:
    """Score tests of a cubic in the rank of time, added to each baseline of a set shape.

    ``plain`` has the events seen.
    """
    terms = {}
    for k in _testable(fit, binding):
        steps = _event_bands(plain, k, units.counts)
        if len(steps.cuts) and _has_set_shape(fit.transitions[k]):
            basis = legvander(steps.ranks, min(len(steps.cuts), 3))[:, 1:]
            terms[k] = _step_term(basis, steps.cuts)
    return _cautious_tests(fit, terms, units)


def clock_tests(
    fit: Fitted, plain: Paths, units: Units, binding: Sequence[str], resets: Mapping[int, bool]
) -> dict[int, Test]:
    """Score tests of the time that each clock omits: when the state was entered, or how long ago.

    ``resets`` has the transitions to test, and whether their time is that in the state.
    The two times go together, so a baseline of the wrong shape would pass for a wrong clock. A
    clock that looks wrong is therefore tested again with such a baseline set free in bands of its
    own time, and the weaker of the two results counts.
    """
    terms = {}
    for k in set(resets) & set(_testable(fit, binding)):
        events = plain.events[k]
        since = fit.entered(k, plain, events.path, events.row)
        steps = EventBands.of(since if resets[k] else events.time - since, units.counts[events.row])
        if len(steps.cuts):
            terms[k] = _entry_time_term(steps) if resets[k] else _duration_term(steps)
    tests = _cautious_tests(fit, terms, units)
    doubtful = {
        k: terms[k]._replace(bands=_baseline_cuts(plain, k, units.counts))
        for k, test in tests.items()
        if test.pvalue < _DOUBTFUL and _has_set_shape(fit.transitions[k])
    }
    for k, second in _cautious_tests(fit, doubtful, units).items():
        if second.pvalue > tests[k].pvalue:
            tests[k] = second
    return tests


def _baseline_cuts(plain: Paths, k: int, counts: Floats) -> Floats:
    """The cuts of bands in which to free a baseline. More events call for narrower ones."""
    events = plain.events[k]
    number = int(np.clip(np.sqrt(counts[events.row].sum()) / 2, 3, _MOST_BANDS))
    return EventBands.of(events.time, counts[events.row], number).cuts


def _step_term(basis: Floats, cuts: Floats) -> AddedTerm:
    """Functions of time alone, whose values are steps x functions."""
    return AddedTerm(lambda covariates, step, since: basis[step], cuts)


def _entry_time_term(steps: EventBands) -> AddedTerm:
    return AddedTerm(
        lambda covariates, step, since: np.interp(since, steps.middles, steps.ranks)[:, None]
    )


def _duration_term(steps: EventBands) -> AddedTerm:
    return AddedTerm(
        lambda covariates, step, since: steps.ranks[step, None], steps.cuts, since_entering=True
    )


def drift_scores(
    fit: Fitted,
    plain: Paths,
    units: Units,
    binding: Sequence[str],
    scales: Mapping[int, tuple[Floats, Floats]],
) -> dict[int, Scores]:
    """The scores of each working covariate times g(t). ``scales`` has the event times and g."""
    terms = {}
    for k in set(scales) & set(_testable(fit, binding, fewest=2)):
        steps = _event_bands(plain, k, units.counts)
        g = np.interp(steps.middles, *scales[k])
        if np.ptp(g):
            # About the events' mean, so that the term leaves the baseline as it is.
            transition = fit.transitions[k]
            rows = plain.events[k].row
            n_added = transition.design.n_added
            covariates = transition.whitened(fit.matrices[k][rows])
            centre = np.average(covariates, axis=1, weights=units.weights[rows])
            centre[len(centre) - n_added :] = 0.0
            terms[k] = _drift_term(centre, n_added, steps.cuts, g=(g - g.mean()) / np.ptp(g))
    return scores_of_terms(fit, terms, units)


def _drift_term(centre: Floats, n_added: int, cuts: Floats, g: Floats) -> AddedTerm:
    return AddedTerm(
        lambda covariates, step, since: (covariates - centre) * g[step, None], cuts, n_added=n_added
    )
