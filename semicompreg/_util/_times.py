"""Comparing times that arithmetic may have moved in their last digits."""

from typing import TypeVar

from semicompreg._util._types import Floats

T = TypeVar("T", float, Floats)

_LAST_DIGITS = 1e-12


def just_after(time: T) -> T:
    """The latest time that still counts as this one."""
    return time * (1 + _LAST_DIGITS)


def just_before(time: T) -> T:
    """The earliest time that still counts as this one."""
    return time * (1 - _LAST_DIGITS)
