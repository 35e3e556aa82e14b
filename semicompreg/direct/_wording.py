"""What the tables and plots of the regressions on a risk have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, TypeVar

from semicompreg.direct._fitter import DirectFitter
from semicompreg.likelihood._equation import Equation
from semicompreg.prediction._estimands import Estimand, estimand_named
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._effects import Measure
from semicompreg.summaries._wording import Wording

E = TypeVar("E", bound=Equation)


class DirectWording(Wording[E]):
    def __init__(self, fitter: DirectFitter[Any]) -> None:
        super().__init__(fitter)
        self._graph = fitter.graph
        self._options = fitter.options

    @property
    def captions(self) -> Captions:
        return replace(Captions.of(self._graph, self.labels), resets=())

    def estimand(self, which: str) -> Estimand:
        return estimand_named(self._options["which"])

    def caption(self, transition: E) -> str:
        return self.labels.terms.get(transition.name, self.captions.name(self._options["event"]))

    @abstractmethod
    def measure(self, transition: E) -> Measure: ...

    def ratio_label(self, name: str) -> str:
        return self.measure(self.spec.transitions[0]).short

    def _start_fact(self) -> list[tuple[str, str]]:
        start = self._options["start"]
        return [("From time", f"{start:g}")] if start else []
