"""What a fitter and the rows in a Dask frame's partitions need of each other."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeVar

from semicompreg.continuous._hazard_jobs import HasHazards
from semicompreg.continuous._structure import Structure
from semicompreg.data.partitions._store import Store
from semicompreg.data.samples._inputs import Source
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._covariance import Estimator
from semicompreg.fitting._problem import Problem

T = TypeVar("T")


class Prepared(NamedTuple):
    """A model's rows, before its baselines are placed on them."""

    sample: Sample
    structure: Structure
    source: Source
    #: The text of the response's arguments.
    arguments: Sequence[str]


class BareFitter(HasHazards, Protocol):
    """A fitter without rows, which can be sent to a worker."""

    def in_partition(self, sample: Sample) -> Self: ...


class PartitionedRows(Protocol):
    """The rows of a fit to a Dask frame. ``Remote`` has these members, and describes them."""

    @property
    def has_unseen(self) -> bool: ...

    @property
    def is_closed(self) -> bool: ...

    def each(self, fitter: Any, function: Callable[[Any], T], title: str) -> list[T]: ...

    def afresh(self, columns: Sequence[object]) -> Store[Prepared]: ...

    def few(self, columns: Sequence[object]) -> Prepared: ...

    def problem(self, fitter: Any) -> Problem: ...

    def empty_levels(self, fitter: Any, k: int) -> str | None: ...

    def estimator(self, fitter: Any, cov_type: str | None, cov_kwds: object) -> Estimator: ...
