"""What the tables and plots of a model of recurrent events call things."""

from collections.abc import Hashable
from dataclasses import replace

from semicompreg.continuous._hazard_wording import HazardWording
from semicompreg.data.frames._rows import counted
from semicompreg.likelihood._transition import Transition
from semicompreg.models.recurrent._fitter import RecurrentFitter
from semicompreg.models.recurrent.prediction._estimands import recurrent_estimand
from semicompreg.prediction._estimands import Estimand
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._effects import Measure

_RATE_RATIO = Measure("RR", "rate ratio", caution="A rate ratio is of events among the living.")
_NAMES: dict[Hashable, str] = {
    "event": "recurrent events",
    "death": "death",
    "while_alive_rate": "events for the time alive",
    "event_free": "alive without a further event",
}


class RecurrentWording(HazardWording):
    title = "Recurrent events and death"
    two_times = "the time since the last event", "the time since the origin"

    def __init__(self, fitter: RecurrentFitter) -> None:
        super().__init__(fitter)
        self._structure = fitter.structure

    @property
    def captions(self) -> Captions:
        captions = Captions.of(self._structure.graph, self.labels)
        names = _NAMES | {"events": self.labels.terms.get("event", _NAMES["event"])}
        return replace(captions, names=names, clock_zero="the last event")

    def estimand(self, which: str) -> Estimand:
        return recurrent_estimand(which)

    def facts(self) -> list[tuple[str, str]]:
        structure, distribution = self._structure, self.spec.distribution
        frailty = "none" if distribution is None else distribution.title
        if distribution is not None and structure.late_entries:
            frailty += f", at {structure.frailty_at}"
        return [
            ("Subjects", f"{self.spec.nobs:,}, in {counted(structure.size, 'row')}"),
            ("Late entry", f"{structure.late_entries:,}" if structure.late_entries else "none"),
            ("Frailty", frailty),
            ("Time of events", "gap time" if structure.gap_time else "since the origin"),
        ]

    def heading(self, transition: Transition) -> str:
        time = " ".join(filter(None, [f"{transition.exposure:,.6g}", self.labels.unit]))
        label = self.labels.terms.get(transition.name)
        name = transition.name if label is None else f"{transition.name} ({label})"
        return f"{name}: {counted(transition.events, transition.name)} in a time at risk of {time}"

    def measure(self, transition: Transition) -> Measure | None:
        if transition.name == "event" and not transition.is_accelerated:
            return _RATE_RATIO
        return super().measure(transition)

    def ratio_label(self, name: str) -> str:
        usual = super().ratio_label(name)
        return "RR" if (name, usual) == ("event", "HR") else usual

    def describe_frailty_parameters(self) -> str:
        return "The loading is the power of the frailty in the hazard of death"

    def choices(self) -> list[str]:
        margin = self._clock_margins.get("event", float("inf"))
        if not margin < float("inf"):
            return super().choices()
        chosen, other = "Time since the origin", "gap time"
        if self._structure.gap_time:
            chosen, other = "Gap time", "time since the origin"
        judge = ", with smooth baselines" if self.spec.has_jumps else ""
        return [f"{chosen} was chosen, as its AIC is {margin:,.1f} below that of {other}{judge}."]

    def wrong_clock(self, transition: int, resets: bool) -> tuple[str, str]:
        return (
            f"The rate of events depends on {self.two_times[resets]}, which its clock leaves out",
            "That can bias theta and the effects. Compare with the other clock, and with "
            "frailty=None on the Markov clock, whose rate ratios need neither.",
        )
