"""The subjects who share a frailty, and sums over their paths."""

from functools import cached_property

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.likelihood._paths import Link, Paths
from semicompreg.likelihood._terms import Siblings


class Runs:
    """Consecutive items that have one owner. Those of one length make a stack of matrices."""

    def __init__(self, owner: Ints, owners: int) -> None:
        self._owners = owners
        lengths = np.bincount(owner, minlength=owners)
        starts = np.cumsum(lengths) - lengths
        #: For each length: the owners, and their items as owners x length.
        self._stacks = []
        for length in np.unique(lengths[lengths > 0]):
            chosen = np.flatnonzero(lengths == length)
            self._stacks.append((chosen, starts[chosen, None] + np.arange(length)))

    def products(self, first: Floats, second: Floats) -> Floats:
        """Each owner's ``first @ second.T`` over its items, with the owners on the first axis."""
        products = np.zeros((self._owners, len(first), len(second)))
        for owners, items in self._stacks:
            left = first.take(items, axis=1).transpose(1, 0, 2)
            products[owners] = left @ second.take(items, axis=1).transpose(1, 2, 0)
        return products


class Members:
    """The subjects of one set of paths, and their groups, which are numbered within the block.

    A member's likelihood enters that of its group raised to its ``power``.
    """

    def __init__(self, paths: Paths, group: Ints, power: Floats, groups: int) -> None:
        self.paths = paths
        self.siblings = Siblings(paths.unit)
        self.groups = groups
        self.group = group[self.siblings.units]
        self.power = power[self.siblings.units]
        self.to_group = Link(self.group)
        self.of_path = Link(group[paths.unit])

    @property
    def are_alone(self) -> bool:
        """Whether each group is one subject, who counts once."""
        return self.to_group.starts is None and bool((self.power == 1).all())

    @cached_property
    def paths_of_members(self) -> Runs:
        return Runs(np.searchsorted(self.siblings.units, self.paths.unit), len(self.group))

    @cached_property
    def members_of_groups(self) -> Runs:
        return Runs(self.group, self.groups)

    def by_group(self, values: Floats) -> Floats:
        """Each group's sum of its members' values times their powers, along the last axis."""
        rows = (values * self.power).reshape(-1, len(self.power))
        return self.to_group.totals(rows, self.groups).reshape(*values.shape[:-1], self.groups)
