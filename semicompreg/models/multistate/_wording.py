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
        self._fitter = fitter
        self.counted = "events" if fitter.structure.has_paths else "pairs of visits"
        if fitter.graph.is_plain_survival:
            one_event = len(fitter.graph.pairs) == 1
            self.title = "Survival model" if one_event else "Competing risks model"

    def facts(self) -> list[tuple[str, str]]:
        structure, distribution = self._fitter.structure, self.spec.distribution
        if not structure.has_paths:
            size = "Subjects", f"{self.spec.nobs:,}, in {counted(structure.size, 'pair')} of visits"
        elif structure.size:
            size = "Subjects", f"{self.spec.nobs:,}, in {counted(structure.size, 'row')}"
        else:
            size = "Events", f"{self.spec.nobs:,}"
        frailty = "none"
        if distribution is not None:
            frailty = f"{distribution.title}, at {structure.frailty_at}"
        if all(structure.resets):
            clock = "in the state"
        elif any(structure.resets):
            clock = "mixed"
        else:
            clock = "since the origin"
        return [size, ("States", str(len(structure.states))), ("Frailty", frailty), ("Time", clock)]

    def heading(self, transition: Transition) -> str:
        if not self._fitter.structure.has_paths:
            pairs = counted(transition.events, "pair")
            return f"From {self.caption(transition)}: {pairs} of visits in these states"
        events = counted(transition.events, "event")
        time = " ".join(filter(None, [f"{transition.exposure:,.6g}", self.labels.unit]))
        opening = "Hazard of" if self._fitter.graph.is_plain_survival else "From"
        return f"{opening} {self.caption(transition)}: {events} in a time at risk of {time}"

    def bands(self, name: str) -> list[str] | None:
        return band_labels(self._fitter.cells[name].edges) if self._fitter.has_only_rates else None

    def legend(self, level: str, theta: float) -> list[str]:
        notes = super().legend(level, theta)
        structure = self._fitter.structure
        if not isinstance(structure, VisitStructure):
            return notes

        def listed(states: list[int]) -> str:
            return ", ".join(self.labels.state(structure.states[j]) for j in states)

        note = "States are seen at visits, and moves between them may go unseen."
        if exact := listed(structure.exact):
            note += f" The time of entry is exact for: {exact}."
        sets = [f"{label!r} stands for one of: {listed(among)}." for label, among in structure.sets]
        return [*notes, note, *sets]

    def other_clock(self, transition: int, resets: bool) -> str:
        name = self.spec.transitions[transition].name
        other = "markov" if resets else "semi-markov"
        return f"Try {other!r} for {name} in clock=, with a baseline that can change in time."

    def size(self) -> str:
        return super().size() if self._fitter.structure.size else "The data are counts of events."

    @property
    def diagram_states(self) -> list[Hashable]:
        return self._fitter.structure.states

    @property
    def captions(self) -> Captions:
        return Captions.of(self._fitter.structure.graph, self.labels)
