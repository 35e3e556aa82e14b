"""What the tables and plots of an illness-death model call things."""

from dataclasses import replace
from typing import cast

from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._hazard_wording import HazardWording
from semicompreg.fitting._failure import far_origin
from semicompreg.models.illness_death._structure import IllnessDeathStructure
from semicompreg.reporting._captions import Captions


class IllnessDeathWording(HazardWording):
    two_times = "the time since illness", "the time or age at which the illness began"

    def __init__(self, fitter: HazardFitter) -> None:
        super().__init__(fitter)
        self._structure = cast(IllnessDeathStructure, fitter.structure)
        self.title, self._grouping = self._structure.title, fitter.grouping

    def facts(self) -> list[tuple[str, str]]:
        distribution, late = self.spec.distribution, self._structure.late_entries
        frailty = "none" if distribution is None else distribution.title
        for own in self.spec.coordinates.frailty_parameters[:1]:
            frailty += (
                f"; subjects' {own.distribution.title}" if own.distribution else ", with loadings"
            )
        if distribution is not None and late:
            frailty += ", at the origin" if self._structure.from_origin else ", at entry"
        clock = f"since {self.captions.name('illness')} (semi-Markov)"
        return [
            ("Subjects", f"{self.spec.nobs:,}"),
            *([("Groups", f"{self._grouping[0]:,}")] if self._grouping else []),
            ("Late entry", f"{late:,} subjects" if late else "none"),
            ("Frailty", frailty),
            ("Time in h3", "since the origin (Markov)" if self._structure.markov else clock),
        ]

    def other_clock(self, transition: int, resets: bool) -> str:
        if self._structure.has_losses:
            unseen = (
                "If illness is seen only at visits, first try unseen_illness=True, since missed "
                "illness gives the same sign. "
            ) * self._structure.status_known_at_exit
            return f"{unseen}This model has only that clock; IllnessDeath has clock='semi-markov'."
        return super().other_clock(transition, resets)

    def frailty_notes(self) -> list[str]:
        return far_origin(self.spec.transitions[0], self._structure.frailty_at)

    @property
    def captions(self) -> Captions:
        captions = Captions.of(self._structure.graph, self.labels)
        if not self._structure.has_losses:
            return captions
        losses = {"h4": ("healthy", "lost"), "h5": ("lost", "dead")}
        return replace(captions, routes={**captions.routes, **losses})
