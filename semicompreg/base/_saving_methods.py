"""Saving a fit and removing its rows, as methods of a usual fit."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Protocol, Self

from semicompreg._util._types import Floats, Saved
from semicompreg.base._storage import File, write
from semicompreg.fitter._fitter import Fitter
from semicompreg.fitting._covariance import Covariance
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._fit import Fit
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._equation import Equation
from semicompreg.summaries._presentation import Presentation
from semicompreg.summaries._report import Shown
from semicompreg.uncertainty._forecaster import Forecaster
from semicompreg.uncertainty._without_rows import jump_errors_to_keep, steps_to_keep


class _Saved(Protocol):
    model: Any
    _estimate: Estimate
    _covariance: Covariance
    _kept: Saved
    _cache: Saved

    @property
    def _fit(self) -> Fit: ...

    @property
    def _fitter(self) -> Fitter[Equation]: ...

    @property
    def _forecaster(self) -> Forecaster: ...

    @property
    def _sandwich(self) -> Floats: ...

    def _shown(self, alpha: float, tested: bool = False) -> Shown: ...

    def _presentation(self) -> Presentation: ...

    def _advice(self) -> list[str]: ...

    def _copy(self) -> Self: ...

    def remove_data(self) -> None: ...


def remove_data(self: _Saved) -> None:
    """Drop every row of data, and all else that is at the resolution of one person.

    A Cox baseline then pools its events in runs of at least five, each spread over its span.
    Summaries, tests and predictions for new rows keep working, but a prediction that rests on
    very few events is NaN. Other fits of the same model keep their data.
    """
    if self._fitter.can_read_rows:
        # First keep what only the rows can give.
        self._shown(0.05, tested=True)
        self._sandwich  # noqa: B018 (computes it, and so caches it)
    drop_rows(self)


def drop_rows(self: _Saved, with_errors: bool = True) -> None:
    """Remove the rows, and keep what summaries and predictions need of them.

    ``with_errors`` is false for a fit that has no standard errors, and gives no advice.
    """
    spec, steps = self._fit.spec, self._estimate.steps
    if not self._fitter.holds_rows and (not steps or self._kept.get("steps are joined")):
        return
    if with_errors:
        self._advice()
    kept = dict(self._kept)
    if spec.has_data:
        kept["usual"] = self._presentation().to_keep
    runs, hidden = self._fitter.runs_to_keep(steps)
    bare = self.model._without_data(runs.keys(), hidden)
    if _strata(bare._fitter.spec) != _strata(spec):
        kept["usual"] = None  # it would list the labels that were withheld
    kept.pop("jump errors", None)
    spread = steps_to_keep(steps, runs, bare._fitter.spec)
    if runs and with_errors:
        kept["jump errors"] = jump_errors_to_keep(self._forecaster, runs, spread, bare._fitter.spec)
    if steps:
        kept["steps are joined"] = True
        kept["misplaced"] = {key: (new.edges, new.misplaced) for key, new in spread.items()}
    self.model = bare
    self._estimate = replace(self._estimate, steps={key: new.steps for key, new in spread.items()})
    self._covariance = self._covariance._replace(clusters=None, moves=None)
    self._kept = kept
    self._cache = {}


def save(self: _Saved, fname: File, remove_data: bool = False) -> None:
    """Write the fit to a path or a binary file, in a form that later versions can load.

    With ``remove_data`` the file is that of a copy on which ``remove_data()`` was called. It
    then leaves out your own functions and large constants too; ``load(context=)`` brings them
    back. A fit to a Dask frame is always saved in that way. If saving fails, any earlier file
    at that path stays whole.
    """
    saved = self._copy()
    if remove_data or self._fit.spec.whole is not None:
        saved.remove_data()
    write(saved, fname)


def _strata(spec: Specification[Equation]) -> list[list[Hashable]]:
    return [list(transition.design.strata) for transition in spec.transitions]
