"""The likelihood where a product over subjects stands inside the expectation over the frailty.

A group's likelihood is E[prod_i (sum_j w_j u^m_j exp(-u A_j))^c_i], with c_i the member's
frequency, or minus it for a divisor. Multiplied out it has too many paths, so the expectation is
taken by a trapezoid rule in log u.
"""

from collections.abc import Sequence

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.frailties._base import Frailty
from semicompreg.likelihood._actions import Action, multiplying
from semicompreg.likelihood._engine import Block, Layout
from semicompreg.likelihood._frailty_integral import FrailtyIntegral
from semicompreg.likelihood._intensity import Intensity
from semicompreg.likelihood._members import Members
from semicompreg.likelihood._paths import Paths

#: Paths in a block, each of which is needed at some 50 values of the frailty.
_BLOCK = 4000


def shared(
    intensities: Sequence[Intensity],
    frailty: Frailty,
    observed: Paths,
    given: Paths | None,
    divisor: Paths | None,
    groups: tuple[Ints, Floats],
    action: Action = multiplying,
) -> Layout:
    """The layout in which the members of each group share a frailty.

    ``groups`` has each subject's group, in order, and its frequency.
    """
    group = groups[0]

    def blocks(sets: list[tuple[float, Paths]]) -> list[Block]:
        subjects = sets[0][1].unit
        cuts = np.unique(np.searchsorted(group, group[subjects[::_BLOCK]]))
        made: list[Block] = []
        for first, last in zip(cuts, [*cuts[1:], len(group)], strict=False):
            in_range = [(sign, paths.of_unit_range(first, last)) for sign, paths in sets]
            parts = [(sign, paths) for sign, paths in in_range if len(paths.unit)]
            made.append(_of_groups(parts, intensities, frailty, groups, action))
        return made

    def layout(keep: Mask | None) -> list[tuple[float, Block]]:
        def kept(paths: Paths) -> Paths:
            return paths if keep is None else paths.of_units(keep[group])

        numerator = [(1.0, kept(observed))]
        if divisor is not None:
            numerator.append((-1.0, kept(divisor)))
        signed = [(1.0, block) for block in blocks(numerator)]
        if given is not None:
            signed += [(-1.0, block) for block in blocks([(1.0, kept(given))])]
        return signed

    return layout


def _of_groups(
    sets: list[tuple[float, Paths]],
    intensities: Sequence[Intensity],
    frailty: Frailty,
    groups: tuple[Ints, Floats],
    action: Action,
) -> Block:
    """The block of the groups that have these paths. Each set comes with its sign."""
    group, frequency = groups
    _, first_set = sets[0]
    present = np.unique(group[first_set.unit])
    local = np.searchsorted(present, group)
    members = [
        Members(paths, group=local, power=sign * frequency, groups=len(present))
        for sign, paths in sets
    ]
    return FrailtyIntegral(present, frailty, action(members, intensities))
