"""The blocks of a likelihood in which some baselines are unspecified."""

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.likelihood._engine import Block, Layout, independent
from semicompreg.likelihood.cox._frail import FrailJumpBlock
from semicompreg.likelihood.cox._jumps import JumpMembers
from semicompreg.likelihood.cox._partial import PartialBlock


def with_jumps(members: JumpMembers, groups: tuple[Ints, Floats] | None) -> Layout:
    """A layout with one block for all the Cox baselines.

    With a frailty it has the other transitions too. Without one, they have their usual blocks.
    """

    def layout(keep: Mask | None) -> list[tuple[float, Block]]:
        kept = members if keep is None else members.of_units(keep)
        if members.frailty is not None:
            return [(1.0, FrailJumpBlock(kept))]
        blocks: list[tuple[float, Block]] = [(1.0, PartialBlock(kept))]
        if len(members.unspecified) == len(members.intensities):
            return blocks
        others = members.observed.without(members.unspecified, events=True)
        return blocks + independent(members.intensities, None, others, groups=groups)(keep)

    return layout
