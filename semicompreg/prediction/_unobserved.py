"""Which predictions from Cox baselines rest on times at which no one was at risk.

A step function says nothing of such a *gap*. So the prediction is made a second time, with an
ordinary hazard in each gap. An answer that this moves materially is no estimate, and becomes NaN.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.hazards._base import Hazard
from semicompreg.hazards._cox import Stepped, Steps, StepsKey, count_reached
from semicompreg.hazards._follow_up import NEVER
from semicompreg.hazards._knots import NOISE
from semicompreg.likelihood._transition import Transition
from semicompreg.prediction._prediction import room

#: A change is material beyond this share of the answer's range, or this share of the answer itself.
_ABSOLUTE, _RELATIVE = 0.01, 0.1
#: Where so few are at risk that a gap's cumulative hazard is less than the standard error of the
#: next jumps, the gap adds little to the error. That goes for cumulative hazards up to this.
_LOST_IN_NOISE = 0.25
#: The number of jumps after a gap that show the hazard near it.
_NEARBY = 20
_NO_STEPS = Steps(np.empty(0), np.empty(0))


class Gap(NamedTuple):
    key: StepsKey
    start: float
    stop: float
    #: The ordinary hazard that is tried in it, and the length of its first piece.
    rate: float
    piece: float
    description: str

    def as_steps(self) -> Steps:
        """The trial hazard as jumps, each at the start of a piece. Pieces grow geometrically."""
        length = self.stop - self.start
        count = np.ceil(np.log(max(length / self.piece, 1.0)) / np.log(1.3))
        offsets = np.append(0.0, np.minimum(self.piece * 1.3 ** np.arange(count + 1), length))
        first = self.start * 10 * NOISE + 1e-6 * self.piece
        return Steps(self.start + first + offsets[:-1], self.rate * np.diff(offsets))


def find_gaps(
    transitions: Sequence[Transition],
    steps: Mapping[StepsKey, Steps],
    used: Mapping[StepsKey, tuple[float, float]],
) -> list[Gap]:
    """The gaps within the times at which each baseline is ``used``, the largest hazard first."""
    numbers = {k for k, _ in used}
    typical = {k: _typical_rate(transitions[k], k, steps) for k in numbers}
    gaps = []
    for key, (lower, upper) in used.items():
        k, stratum = key
        transition = transitions[k]
        estimate = steps.get(key, _NO_STEPS)
        followed = transition.follow_up.get(stratum, NEVER)
        mean = max(typical[k], estimate.sizes.sum() / (followed.length or np.inf))
        piece = (transition.window.last - transition.window.first) / 500
        name = transition.describe_stratum(stratum)
        for start, stop in followed.gaps(lower, upper):
            reached = count_reached(estimate.times, np.array([start]))[0]
            times, sizes = (column[reached : reached + _NEARBY] for column in estimate)
            rate = mean
            if len(sizes) == _NEARBY and times[-1] > stop:
                # A hazard may be far above its mean there, as it is just after surgery.
                rate = max(mean, sizes.sum() / (times[-1] - stop))
            if rate * (stop - start) <= min(float(np.linalg.norm(sizes)), _LOST_IN_NOISE):
                continue
            if not len(followed.stops):
                description = f"{name} has no baseline, as too few or none were at risk of it"
            elif start >= followed.stops[-1]:
                description = f"no one was at risk of {name} after {followed.stops[-1]:g}"
                rate = 2 * rate  # many hazards are at their highest when follow-up ends
            else:
                description = f"no one was at risk of {name} from {start:g} to {stop:g}"
            gaps.append(Gap(key, start, stop, rate=rate, piece=piece, description=description))
    return sorted(gaps, key=lambda gap: gap.rate * (gap.start - gap.stop))


def _typical_rate(transition: Transition, number: int, steps: Mapping[StepsKey, Steps]) -> float:
    """The mean baseline hazard of all its strata; or, if it has no steps, the crude rate."""
    total = sum(estimate.sizes.sum() for key, estimate in steps.items() if key[0] == number)
    length = sum(followed.length for followed in transition.follow_up.values())
    return float(total / length) if total and length else transition.rate


def with_gaps_filled(
    estimated: Mapping[StepsKey, Steps], gaps: Sequence[Gap]
) -> dict[StepsKey, Hazard]:
    """The Cox baselines, with the jumps of each gap's trial hazard added."""
    parts = {key: [steps] for key, steps in estimated.items()}
    for gap in gaps:
        parts.setdefault(gap.key, []).append(gap.as_steps())
    filled: dict[StepsKey, Hazard] = {}
    for key, pieces in parts.items():
        times, sizes = (np.concatenate(column) for column in zip(*pieces, strict=True))
        order = np.argsort(times)
        order = order[sizes[order] > 0]
        filled[key] = Stepped(Steps(times[order], sizes[order]))
    return filled


def excess_change(
    values: Floats, moved: Floats, ceiling: Floats, after_the_data: Floats, nobs: int
) -> Floats:
    """By how much each change is more than immaterial, as rows x times x quantities.

    ``ceiling`` and ``after_the_data`` are for each time. Less than one subject's share is never
    material. Once the whole study has ended, any change is.
    """
    bound = ceiling[:, None]
    scale = np.where(np.isfinite(bound), bound, np.maximum(values, 1.0))
    allowed = np.minimum(_ABSOLUTE * scale, _RELATIVE * room(values, bound))
    change = np.abs(moved - values)
    excess = change - np.maximum(allowed, scale / nobs)
    return np.where(after_the_data[:, None] & (change > 1e-9 * scale), np.inf, excess)


def describe_gaps(gaps: Sequence[Gap]) -> str:
    reasons = "; ".join(gap.description for gap in gaps[:3])
    return (
        f"Some predictions are NaN, because a Cox baseline says nothing where it has no data: "
        f"{reasons}. Choose times= and start= within the follow-up, or fit with baseline='smooth' "
        "to extrapolate."
    )
