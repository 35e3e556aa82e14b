"""What a model's tables and plots call things. Each model fills in its own."""

from abc import ABC, abstractmethod
from typing import Generic, Self, TypeVar

from semicompreg.data.frames._rows import counted
from semicompreg.fitter._fitter import Fitter
from semicompreg.likelihood._equation import Equation
from semicompreg.prediction._estimands import Estimand, estimand_named
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._effects import Measure
from semicompreg.reporting._labels import Labels

E = TypeVar("E", bound=Equation)


class Wording(ABC, Generic[E]):
    title: str
    #: What a transition's ``events`` are.
    counted = "events"
    #: What the legend calls the intervals, and the columns of the summary that hold them.
    interval_kind = "confidence"
    interval_columns = "The last two columns"

    def __init__(self, fitter: Fitter[E]) -> None:
        self.spec = fitter.spec
        self.labels = Labels(known_unit=self.spec.known_unit)

    def labelled(self, labels: Labels) -> Self:
        self.labels = labels.in_unit(self.spec.known_unit)
        return self

    @property
    @abstractmethod
    def captions(self) -> Captions:
        """The names of the transitions and of what is predicted."""

    def estimand(self, which: str) -> Estimand:
        """What a prediction gives when it is asked for ``which``."""
        return estimand_named(which)

    def caption(self, transition: E) -> str:
        return self.captions.name(transition.name)

    def measure(self, transition: E) -> Measure | None:
        """What its effects are ratios of; None if they are excess risks."""
        if transition.is_of_odds:
            return Measure("OR", "odds ratio")
        if transition.is_accelerated:
            return Measure("TR", "time ratio", caution="A time ratio above 1 means a later event.")
        return Measure("HR", "hazard ratio")

    def size(self) -> str:
        """A sentence on how much data there is."""
        return f"The data have {counted(self.spec.nobs, 'subject')}."

    @abstractmethod
    def facts(self) -> list[tuple[str, str]]:
        """Lines for the head of the summary."""

    def heading(self, transition: E) -> str:
        """The start of its table's title."""
        events = counted(transition.events, "event")
        at_risk = f"{transition.at_risk:,.0f} at risk"
        return f"{transition.name}: {self.caption(transition)}. {events} among {at_risk}"

    def ratio_label(self, name: str) -> str:
        """The heading for one transition's effects on their natural scale."""
        (transition,) = (t for t in self.spec.transitions if t.name == name)
        return "OR" if transition.is_of_odds else "TR" if transition.is_accelerated else "HR"

    def bands(self, name: str) -> list[str] | None:
        """For a transition whose parameters should be shown as rates: their bands."""
        return None

    def row_suffixes(self, transition: E) -> list[str]:
        """What is added to the names of a baseline's parameters."""
        bands = self.bands(transition.name) or []
        return bands if len(bands) > 1 else []

    def frailty_heading(self) -> str:
        distribution = self.spec.distribution
        assert distribution is not None
        return f"Frailty: {distribution.title}. theta is the {distribution.meaning}"

    def describe_frailty_parameters(self) -> str:
        if (distribution := self.spec.coordinates.frailty_parameters[0].distribution) is None:
            return "A loading is the power of the frailty in that hazard"
        return f"That is the groups' frailty. The subjects' own is {distribution.title}"

    def choices(self) -> list[str]:
        """Notes on what the data chose."""
        return []

    def frailty_notes(self) -> list[str]:
        """What the summary adds when theta is above 0."""
        return []

    def _shows_baseline(self, transition: E) -> bool:
        return True

    def legend(self, level: str, theta: float) -> list[str]:
        """Notes that explain the tables."""
        notes = []
        given = ", between people of equal frailty" if theta else ""
        with_ratios = [t for t in self.spec.transitions if t.ratio_names and not t.is_of_odds]
        for measure in dict.fromkeys(filter(None, map(self.measure, with_ratios))):
            sentences = [
                f"{measure.short} is the {measure.name}, exp(coef){given}.",
                measure.caution,
            ]
            sentences.append(
                f"{self.interval_columns} are its {level} {self.interval_kind} interval."
            )
            notes.append(" ".join(filter(None, sentences)))
        if any(transition.is_of_odds for transition in self.spec.transitions):
            notes.append(
                "OR is the odds ratio of cure, exp(coef). h1 is the hazard of those who are not "
                "cured. The cured die by h2, and a frailty has no bearing on who they are."
            )
        if self.spec.n_coefficients and any(map(self._shows_baseline, self.spec.transitions)):
            notes.append(
                "A transition's last rows give its baseline hazard, with every covariate at 0."
            )
        if any(t.ratio_names and t.excess_names for t in self.spec.transitions):
            notes.append("An HR multiplies the baseline hazard, and not the additive effects.")
        return notes
