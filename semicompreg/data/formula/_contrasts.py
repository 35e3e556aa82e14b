"""The contrasts of formulaic and patsy, each in the form that the other engine takes."""

from collections.abc import Hashable
from types import SimpleNamespace
from typing import Any

import numpy as np
import patsy
from formulaic.transforms import contrasts as coding

from semicompreg.data.frames._text import Names

#: For some of patsy's contrasts, formulaic's that gives the same coding by default.
_EQUIVALENTS = {
    patsy.Sum: coding.SumContrasts,
    patsy.Helmert: coding.HelmertContrasts,
    patsy.Diff: coding.DiffContrasts,
}


def for_formulaic(contrast: Any, levels: list[Hashable]) -> tuple[object, list[Hashable]]:
    """The contrast, and the order of levels that it needs."""
    contrast = _with_known_level(contrast, levels)
    if isinstance(contrast, patsy.Treatment):
        chosen = levels[0] if contrast.reference is None else contrast.reference
        contrast = coding.TreatmentContrasts(chosen)
    if type(contrast) is coding.TreatmentContrasts:
        return coding.TreatmentContrasts(_level(contrast.base, levels)), levels
    if isinstance(contrast, patsy.Sum) and contrast.omit is not None:
        omitted = _level(contrast.omit, levels)  # formulaic always omits the last
        return coding.SumContrasts(), sorted(levels, key=lambda level: level == omitted)
    if isinstance(contrast, patsy.Poly):
        return coding.PolyContrasts(scores=contrast.scores), levels
    if isinstance(contrast, patsy.ContrastMatrix):
        names = [suffix.strip("[]") for suffix in contrast.column_suffixes]
        return coding.CustomContrasts(contrast.matrix, names=names), levels
    if type(contrast) in _EQUIVALENTS:
        return _EQUIVALENTS[type(contrast)](), levels
    return contrast, levels


def for_patsy(contrast: object, levels: list[Hashable]) -> object:
    contrast = _with_known_level(contrast, levels)
    if not isinstance(contrast, coding.Contrasts):
        return contrast
    if type(contrast) is coding.TreatmentContrasts:
        return patsy.Treatment(_level(contrast.base, levels))
    if isinstance(contrast, coding.PolyContrasts):
        return patsy.Poly(contrast.scores)
    for in_patsy, in_formulaic in _EQUIVALENTS.items():
        if type(contrast) is in_formulaic and vars(contrast) == vars(in_formulaic()):
            return in_patsy()

    def matrix(reduced: bool) -> patsy.ContrastMatrix:
        frame = contrast.get_coding_matrix(levels, reduced_rank=reduced)
        return patsy.ContrastMatrix(np.asarray(frame), [f"[{name}]" for name in frame.columns])

    return SimpleNamespace(
        code_with_intercept=lambda _: matrix(reduced=False),
        code_without_intercept=lambda _: matrix(reduced=True),
    )


def _with_known_level(contrast: object, levels: list[Hashable]) -> object:
    """An instance of the contrast, in which a level is spelt as it is among the levels."""
    contrast = contrast() if callable(contrast) else contrast
    for field in ("base", "reference", "omit"):
        level = getattr(contrast, field, None)
        if type(level) in (str, bytes, np.str_):
            respelt = object.__new__(type(contrast))  # patsy's objects refuse to be copied
            vars(respelt).update(vars(contrast), **{field: Names(levels).as_given(level)})
            return respelt
    return contrast


def _level(chosen: Hashable, levels: list[Hashable]) -> Hashable:
    """The level that a contrast names. A number is a position only where it can be no level."""
    if chosen is coding.TreatmentContrasts().base:
        return levels[0]
    if isinstance(chosen, int) and all(isinstance(level, str) for level in levels):
        return levels[chosen]
    if chosen not in levels:
        raise ValueError(f"{chosen!r} is not among the levels {levels}.")
    return chosen
