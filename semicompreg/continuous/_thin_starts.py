"""Cox baselines beside a frailty, where a state begins empty.

On the Markov clock the first jumps out of a later state each rest on very few people, and those are
the frailest. The maximum-likelihood theta is then far too small, even with thousands of subjects.
Smooth baselines do not have that fault. All the transitions need them: with Cox's kept in the
others, about a quarter of theta is still lost.
"""

from collections.abc import Sequence

from semicompreg.continuous._structure import Structure
from semicompreg.fitting._pitfalls import EVENTS_IN_A_UNIT
from semicompreg.hazards._base import Baseline, Baselines, make_baseline
from semicompreg.hazards._cox import Cox
from semicompreg.likelihood._tally import Tally


def thinly_begun(structure: Structure, tallies: Sequence[Tally], units: float) -> list[str]:
    """The transitions in which a Cox baseline would bias theta."""
    events = sum(tally.counts.sum() for tally in tallies)
    if not structure.frailty or events > EVENTS_IN_A_UNIT * units:
        return []
    names = list(structure.transitions)
    earliest = min(tally.first for tally in tallies)
    return [
        names[k]
        for k, resets in structure.clocks.items()
        if not resets and tallies[k].first > earliest
    ]


def smooth_where_thin(
    baseline: Baselines, structure: Structure, tallies: Sequence[Tally], units: float
) -> tuple[Baselines, list[str]]:
    """The baselines to fit, and a note of any change. A dict is taken as it is."""
    if not isinstance(baseline, str | Baseline) or not isinstance(make_baseline(baseline), Cox):
        return baseline, []
    thin = thinly_begun(structure, tallies, units)
    if not thin:
        return baseline, []
    return "smooth", [
        "Cox's baselines were replaced by smooth ones, since on the Markov clock in "
        f"{', '.join(thin)} they would bias theta towards 0."
    ]
