"""What pooled, Bayesian and regularised results share. Each is built on one or more usual fits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self

from semicompreg._util._exceptions import WarnOnce
from semicompreg.base._storage import File, duplicate, load_as, reduce, write
from semicompreg.reporting._labels import LabelMap

if TYPE_CHECKING:
    from semicompreg.base._model import AnyModel
    from semicompreg.base._results import AnyResults


class DerivedResults(ABC):
    """A member of the usual fit has the same arguments here, or is refused by name."""

    #: How a refusal begins, as in "A Bayesian fit", and how it ends unless a reason is listed.
    _called: ClassVar[str]
    _instead: ClassVar[str]
    #: For members that cannot be right in this kind of results: the rest of the sentence.
    _reasons: ClassVar[Mapping[str, str]] = {}

    _usual_fits: "Sequence[AnyResults]"

    @property
    def _point(self) -> "AnyResults":
        """The first usual fit. Where it is the only one, it has these results' parameters."""
        return self._usual_fits[0]

    @property
    def model(self) -> "AnyModel":
        """The model that was fitted. For pooled results it is that of the first imputation."""
        return self._point.model

    @abstractmethod
    def _drop_rows(self) -> None:
        """Remove the data from the usual fits, and anything else that tells of single people."""

    def _fit_with(self, name: str) -> Any:
        """The first usual fit. It raises if this model's results have no member ``name``."""
        fit = self._point
        if not hasattr(type(fit), name):
            raise ValueError(f"A fit of {type(fit.model).__name__} has no {name}.")
        return fit

    if not TYPE_CHECKING:  # a type checker would take it to allow any name

        def __getattr__(self, name: str) -> NoReturn:
            if name in self._reasons:
                raise AttributeError(f"{self._called} has no {name}, {self._reasons[name]}")
            fits = vars(self).get("_usual_fits")
            if fits and not name.startswith("_") and name in dir(fits[0]):
                raise AttributeError(f"{self._called} has no {name}. {self._instead}")
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def set_labels(
        self, states: LabelMap | None = None, time: str | None = None, terms: LabelMap | None = None
    ) -> Self:
        """Name things for summaries, tables and plots, as in a usual fit."""
        for fit in self._usual_fits:
            fit.set_labels(states, time, terms)
        return self

    def remove_data(self) -> None:
        """Drop every row of data, any imputed values, and all else that tells of single people."""
        # Whoever holds one of the usual fits keeps it whole.
        self._usual_fits = [fit._copy() for fit in self._usual_fits]
        with WarnOnce():
            self._drop_rows()

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write it for ``semicompreg.load``, with its rows of data or without."""
        saved = object.__new__(type(self))
        vars(saved).update(vars(self))
        if remove_data:
            saved.remove_data()
        write(saved, fname)

    @classmethod
    def load(cls, fname: File, context: Mapping[str, object] | None = None) -> Self:
        """Read saved results of this kind, as ``semicompreg.load`` does."""
        return load_as(cls, fname, context)

    def _supply(self, context: Mapping[str, object]) -> None:
        for fit in self._usual_fits:
            fit._supply(context)

    __reduce__ = reduce
    __copy__ = __deepcopy__ = duplicate
