"""What a model's tables and plots call things. Each model fills in its own."""

from abc import ABC, abstractmethod
from typing import Generic, Self, TypeVar

import numpy as np

from semicompreg.base._hazard_method import HazardMethod
from semicompreg.base._method import Method
from semicompreg.data.frames._rows import counted
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._transition import Transition
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._effects import Measure
from semicompreg.reporting._labels import Labels

E = TypeVar("E", bound=Equation)


class Wording(ABC, Generic[E]):
    title: str
    labels = Labels()
    #: What a transition's ``events`` are.
    counted = "events"

    def __init__(self, method: Method[E]) -> None:
        self.setup = method.setup

    def labelled(self, labels: Labels) -> Self:
        self.labels = labels
        return self

    @property
    @abstractmethod
    def captions(self) -> Captions:
        """The names of the transitions and of what is predicted."""

    def caption(self, transition: E) -> str:
        return self.captions.name(transition.name)

    def measure(self, transition: E) -> Measure | None:
        """What its effects are ratios of; None if they are excess risks."""
        return Measure("HR", "hazard ratio")

    def size(self) -> str:
        """A sentence on how much data there is."""
        return f"The data have {counted(self.setup.nobs, 'subject')}."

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
        return "HR"

    def bands(self, name: str) -> list[str] | None:
        """For a transition whose parameters should be shown as rates: their bands."""
        return None

    def row_suffixes(self, transition: E) -> list[str]:
        """What is added to the names of a baseline's parameters."""
        bands = self.bands(transition.name) or []
        return bands if len(bands) > 1 else []

    def frailty_heading(self) -> str:
        law = self.setup.law
        assert law is not None
        return f"Frailty: {law.title}. theta is the {law.meaning}"

    def describe_companions(self) -> str:
        if (law := self.setup.coordinates.companions[0].law) is None:
            return "A loading is the power of the frailty in that hazard"
        return f"That is the groups' frailty. The subjects' own is {law.title}"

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
        if any(transition.ratio_names for transition in self.setup.transitions):
            given = ", between people of equal frailty" if theta else ""
            notes.append(
                f"HR is the hazard ratio, exp(coef){given}. The last two columns are its "
                f"{level} confidence interval."
            )
        if self.setup.n_coefficients and any(map(self._shows_baseline, self.setup.transitions)):
            notes.append(
                "A transition's last rows give its baseline hazard, with every covariate at 0."
            )
        if any(t.ratio_names and t.excess_names for t in self.setup.transitions):
            notes.append("An HR multiplies the baseline hazard, and not the additive effects.")
        return notes


class HazardWording(Wording[Transition]):
    flexible_baseline = "'smooth'"
    #: What the Markov clock leaves out, and what the other does.
    two_times = "the time in its state", "the time at which its state was entered"

    def __init__(self, method: HazardMethod) -> None:
        super().__init__(method)
        self._default_baseline = method.structure.default_baseline
        self._clock_margins = method.structure.clock_margins

    def choices(self) -> list[str]:
        """How the clocks were chosen."""
        chosen, forced, failed = [], [], []
        for name, margin in self._clock_margins.items():
            clock = "semi-Markov" if name in self.captions.resets else "Markov"
            if np.isfinite(margin):
                chosen.append(f"{name} is {clock}, by {margin:,.1f}")
            elif np.isinf(margin):
                forced.append(f"{name} is {clock}")
            else:
                failed.append(name)
        notes = []
        if chosen:
            judge = " of a model with smooth baselines" if self.setup.has_jumps else ""
            notes.append(f"The clock is the one with the lower AIC{judge}: {'; '.join(chosen)}.")
        if forced:
            notes.append(f"Only one clock could be fitted to these rows: {'; '.join(forced)}.")
        if failed:
            notes.append(f"The clocks could not be compared, so {', '.join(failed)} is Markov.")
        return notes

    def _shows_baseline(self, transition: Transition) -> bool:
        return not transition.has_jumps and transition.hazard.roughness is None

    def wrong_clock(self, transition: int, resets: bool) -> tuple[str, str]:
        """That it depends on the time that its clock leaves out, and what to try."""
        left_out = self.two_times[resets]
        own = self.setup.transitions[transition]
        cure = self.other_clock(transition, resets)
        if np.isfinite(self._clock_margins.get(own.name, np.nan)):
            cure = (
                "The other clock fits worse, so both times may matter. Add onset() to that "
                "transition's covariates."
            )
        return (
            f"{own.title} depends on {left_out}, which its clock leaves out",
            f"That can bias its effects. {cure}",
        )

    def other_clock(self, transition: int, resets: bool) -> str:
        other = "markov" if resets else "semi-markov"
        stepped = self.setup.transitions[transition].has_jumps
        judge = "check that fit" if stepped else "compare the AIC"
        return (
            f"Try clock={other!r} and {judge}. If both times matter, add onset() to that "
            "transition's covariates."
        )

    def rigid_baseline(self, transition: int, theta: float) -> tuple[str, str]:
        own = self.setup.transitions[transition]
        blame = "theta may be making up for it, which also moves the effects. " * bool(theta)
        if own.source is not None:
            return self._not_proportional(own, self.setup.transitions[own.source[0]], blame)
        flexible = len(own.hazard.breaks) > 0
        cure = f"Try baseline={{{own.name!r}: {self.flexible_baseline}}}"
        # A dict gives the default to each transition that it leaves out.
        others = {t.baseline._name for t in self.setup.transitions if t is not own}
        if others != {self._default_baseline}:
            cure = f"Give {own.name} {self.flexible_baseline} in baseline=, keep the others,"
        cure = "Give it more knots or cuts in baseline=" if flexible else cure
        return f"The baseline of {own.title} is too rigid", f"{blame}{cure} and compare the AIC."

    def _not_proportional(
        self, transition: Transition, source: Transition, blame: str
    ) -> tuple[str, str]:
        """That a baseline is no multiple of the one that it shares, and what to try."""
        problem = f"The hazard of {transition.title} is not proportional to that of {source.title}"
        if not source.has_jumps and source.hazard.roughness is None:
            problem += ", or the shape that they share is too rigid"
        cure = f"Their ratio is then an average. Give {transition.name} a baseline of its own."
        return problem, blame + cure
