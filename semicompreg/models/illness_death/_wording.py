"""What the tables and plots of an illness-death model call things."""

from dataclasses import replace
from typing import cast

from semicompreg._states import H1
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._hazard_wording import HazardWording
from semicompreg.fitting._failure import far_origin
from semicompreg.likelihood._transition import Transition
from semicompreg.models.illness_death._structure import IllnessDeathStructure
from semicompreg.reporting._captions import Captions


class IllnessDeathWording(HazardWording):
    two_times = "the time since illness", "the time or age at which the illness began"

    def __init__(self, fitter: HazardFitter) -> None:
        super().__init__(fitter)
        self._structure = cast(IllnessDeathStructure, fitter.structure)
        self._grouping = fitter.grouping
        self.title = self._structure.title

    def facts(self) -> list[tuple[str, str]]:
        facts = [("Subjects", f"{self.spec.nobs:,}")]
        if self._grouping:
            facts.append(("Groups", f"{self._grouping[0]:,}"))
        late = self._structure.late_entries
        facts.append(("Late entry", f"{late:,} subjects" if late else "none"))
        facts.append(("Frailty", self._describe_frailty()))
        if self._structure.markov:
            facts.append(("Time in h3", "since the origin (Markov)"))
        else:
            facts.append(("Time in h3", f"since {self.captions.name('illness')} (semi-Markov)"))
        return facts

    def _describe_frailty(self) -> str:
        distribution = self.spec.distribution
        text = "none" if distribution is None else distribution.title
        if parameters := self.spec.coordinates.frailty_parameters:
            of_subjects = parameters[0].distribution
            text += f"; subjects' {of_subjects.title}" if of_subjects else ", with loadings"
        if distribution is not None and self._structure.late_entries:
            text += ", at the origin" if self._structure.from_origin else ", at entry"
        return text

    def other_clock(self, transition: int, resets: bool) -> str:
        if not self._structure.has_losses:
            return super().other_clock(transition, resets)
        one_clock = "This model has only that clock; IllnessDeath has clock='semi-markov'."
        if not self._structure.status_known_at_exit:
            return one_clock
        return (
            "If illness is seen only at visits, first try unseen_illness=True, since missed "
            f"illness gives the same sign. {one_clock}"
        )

    def caption(self, transition: Transition) -> str:
        if transition.is_of_odds:
            return self.labels.terms.get(transition.name, "odds of cure")
        return super().caption(transition)

    def heading(self, transition: Transition) -> str:
        if transition.is_of_odds:
            never = f"{transition.events:,.0f} of {transition.at_risk:,.0f} were not seen ill"
            return f"cure: the odds of being unable to fall ill. {never}"
        return super().heading(transition)

    def frailty_notes(self) -> list[str]:
        return far_origin(self.spec.transitions[H1], self._structure.frailty_at)

    @property
    def captions(self) -> Captions:
        captions = Captions.of(self._structure.graph, self.labels)
        if not self._structure.has_losses:
            return captions
        losses = {"h4": ("healthy", "lost"), "h5": ("lost", "dead")}
        return replace(captions, routes={**captions.routes, **losses})
