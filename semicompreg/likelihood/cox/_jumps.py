"""What the likelihoods with unspecified baselines have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask, Quadratic
from semicompreg.frailties._base import Frailty
from semicompreg.hazards._cox import Steps, StepsKey
from semicompreg.likelihood._intensity import Intensity, RelativeRisk
from semicompreg.likelihood._paths import Link, Paths


@dataclass(frozen=True)
class JumpMembers:
    """Subjects with one path each, and the units that they belong to."""

    observed: Paths
    #: The histories before entry that the likelihood is conditioned on.
    given: Paths | None
    intensities: Sequence[Intensity]
    frailty: Frailty | None
    #: For each subject: its unit, and how many members of that unit it stands for.
    unit: Ints
    copies: Floats
    #: For each unit: its weight, and the frequency within that.
    weights: Floats
    counts: Floats

    @property
    def unspecified(self) -> dict[int, RelativeRisk]:
        """The transitions that have Cox baselines."""
        return {
            k: intensity
            for k, intensity in enumerate(self.intensities)
            if isinstance(intensity, RelativeRisk)
        }

    @property
    def pools(self) -> dict[int, dict[int, RelativeRisk]]:
        """The transitions that share each Cox baseline, by the transition that it belongs to."""
        pools: dict[int, dict[int, RelativeRisk]] = {}
        for k, risk in self.unspecified.items():
            owner = k if risk.jumps.source is None else risk.jumps.source
            pools.setdefault(owner, {})[k] = risk
        return pools

    def of_units(self, keep: Mask) -> "JumpMembers":
        if keep.all():
            return self
        kept = keep[self.unit]
        given = self.given and self.given.of_units(kept)
        return replace(self, observed=self.observed.of_units(kept), given=given)


class JumpTally(NamedTuple):
    """The events of all the unspecified baselines: each one's unit, members and jump."""

    unit: Ints
    copies: Floats
    jump: Ints

    @classmethod
    def joined(cls, tallies: Sequence["JumpTally"]) -> "JumpTally":
        return cls._make(np.concatenate(column) for column in zip(*tallies, strict=True))


class JumpInfluence(NamedTuple):
    """How the logarithms of the jumps, of all transitions in turn, respond to the data."""

    #: Jumps x parameters: how the best jumps move with the other parameters.
    slopes: Floats
    #: The variance of each, were it alone unknown.
    variances: Floats
    events: JumpTally
    #: From combinations as columns, to their covariances with each log jump. These hold the other
    #: parameters fixed, as does the next.
    covariance: Callable[[Floats], Floats]
    #: From the combinations and those covariances, to each one's derivative in each unit's weight.
    by_unit: Callable[[Floats, Floats], Floats]
    #: The transposed map: from changes in the units' weights as columns, to those in each log jump.
    by_jump: Callable[[Floats], Floats]


class JumpBlock(ABC):
    """A block of all the units, since the jumps tie them together.

    The best jumps depend on the weights, so it holds those, and ``total`` takes only a multiple of
    them. Its value leaves out the sum of d log d - d over the event times, so that without a
    frailty it is the partial likelihood. A unit's score allows for its effect on the jumps.
    """

    def __init__(self, weights: Floats) -> None:
        self.weights = weights
        self.units = Link(np.arange(len(weights)))

    @abstractmethod
    def under(self, weights: Floats) -> "JumpBlock":
        """The same block under other weights. Units of weight 0 are left out."""

    @property
    def ties(self) -> Ints | None:
        """A label for each unit, if those that share one move each other's baselines."""
        return None

    def total(self, params: Floats, weights: Floats, rough: bool = False) -> Quadratic:
        return self.whole(params, rough).times(float(weights.sum() / self.weights.sum()))

    @abstractmethod
    def whole(self, params: Floats, rough: bool) -> Quadratic:
        """The log-likelihood at the best jumps and the block's weights, with its derivatives."""

    @abstractmethod
    def by_unit(self, params: Floats) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def steps(self, params: Floats) -> dict[StepsKey, Steps]:
        """The best baselines at these parameters."""

    @abstractmethod
    def influence(self, params: Floats) -> JumpInfluence: ...


class MemberBlock(JumpBlock):
    """The block of a model of hazards, whose subjects have paths."""

    def __init__(self, members: JumpMembers) -> None:
        super().__init__(members.weights)
        self.members = members

    def under(self, weights: Floats) -> "MemberBlock":
        return type(self)(replace(self.members, weights=weights).of_units(weights > 0))
