"""What the tables and plots of a multi-state model call things."""

from collections.abc import Hashable

from semicompreg.continuous._hazard_wording import HazardWording
from semicompreg.data.frames._rows import band_labels, counted
from semicompreg.likelihood._transition import Transition
from semicompreg.models.multistate._fitter import MultiStateFitter
from semicompreg.models.multistate.visits._structure import VisitStructure
from semicompreg.reporting._captions import Captions


class MultiStateWording(HazardWording):
    title = "Multi-state model"

    def __init__(self, fitter: MultiStateFitter) -> None:
        super().__init__(fitter)
        self._fitter, self._resets = fitter, fitter.structure.resets
        self.counted = "events" if fitter.structure.has_paths else "pairs of visits"

    def facts(self) -> list[tuple[str, str]]:
        own, distribution, resets = self._fitter.structure, self.spec.distribution, self._resets
        size = "Events", f"{self.spec.nobs:,}"
        if not own.has_paths:
            size = "Subjects", f"{self.spec.nobs:,}, in {counted(own.size, 'pair')} of visits"
        elif own.size:
            size = "Subjects", f"{self.spec.nobs:,}, in {counted(own.size, 'row')}"
        frailty = "none" if distribution is None else f"{distribution.title}, at {own.frailty_at}"
        clock = "in the state" if all(resets) else "mixed" if any(resets) else "since the origin"
        return [size, ("States", str(len(own.states))), ("Frailty", frailty), ("Time", clock)]

    def heading(self, transition: Transition) -> str:
        if not self._fitter.structure.has_paths:
            pairs = counted(transition.events, "pair")
            return f"From {self.caption(transition)}: {pairs} of visits in these states"
        events = counted(transition.events, "event")
        time = " ".join(filter(None, [f"{transition.exposure:,.6g}", self.labels.unit]))
        return f"From {self.caption(transition)}: {events} in a time at risk of {time}"

    def bands(self, name: str) -> list[str] | None:
        return band_labels(self._fitter.cells[name].edges) if self._fitter.has_only_rates else None

    def legend(self, level: str, theta: float) -> list[str]:
        notes, own = super().legend(level, theta), self._fitter.structure
        if not isinstance(own, VisitStructure):
            return notes
        exact = ", ".join(self.labels.state(own.states[j]) for j in own.exact)
        notes.append(
            "States are seen at visits, and moves between them may go unseen."
            + f" The time of entry is exact for: {exact}." * bool(exact)
        )
        return notes + [
            f"{label!r} stands for one of: "
            f"{', '.join(self.labels.state(own.states[j]) for j in among)}."
            for label, among in own.sets
        ]

    def other_clock(self, transition: int, resets: bool) -> str:
        name, other = self.spec.transitions[transition].name, "markov" if resets else "semi-markov"
        return f"Try {other!r} for {name} in clock=, with a baseline that can change in time."

    def size(self) -> str:
        return super().size() if self._fitter.structure.size else "The data are counts of events."

    @property
    def diagram_states(self) -> list[Hashable]:
        return self._fitter.structure.states

    @property
    def captions(self) -> Captions:
        return Captions.of(self._fitter.structure.graph, self.labels)
