"""What the tables of a regression on pseudo-values call things."""

from dataclasses import replace

from semicompreg.data.frames._rows import counted
from semicompreg.direct._wording import DirectWording
from semicompreg.models.pseudo._equation import MeanEquation
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._effects import Measure


class PseudoWording(DirectWording[MeanEquation]):
    title = "Regression on pseudo-values"

    @property
    def captions(self) -> Captions:
        return replace(super().captions, shape="dots")

    def caption(self, transition: MeanEquation) -> str:
        event, which = self._options["event"], self._options["which"]
        name = " or ".join(map(self.captions.name, event if isinstance(event, tuple) else [event]))
        quantities = {
            "cumulative_incidence": f"cumulative incidence of {name}",
            "state_probabilities": f"probability of the state {name}",
            "time_in_state": f"time in the state {name}",
            "survival": "survival",
            "event_free_survival": "event-free survival",
        }
        return self.labels.terms.get(transition.name, quantities[which])

    def measure(self, transition: MeanEquation) -> Measure:
        which, link = self._options["which"], transition.link_name
        if which == "time_in_state":
            unit = f", {self.labels.unit}" if self.labels.unit else ""
            if link == "log":
                return Measure("Ratio", "ratio of mean times")
            return Measure("Difference", f"difference in mean time{unit}", per=1)
        is_risk = which == "cumulative_incidence"
        if link == "logit":
            return Measure("OR", "odds ratio")
        if link == "log":
            return Measure("RR", "risk ratio" if is_risk else "ratio of probabilities")
        if link == "identity":
            name = "risk difference" if is_risk else "difference in probability"
            return Measure("Difference", name, per=1)
        if is_risk:
            return Measure("SHR", "subdistribution hazard ratio")
        return Measure("Ratio", "ratio of -log(1 - probability)")

    def facts(self) -> list[tuple[str, str]]:
        times = self._options["times"]
        listed = ", ".join(f"{time:g}" for time in times)
        if len(times) > 4:
            listed = f"{len(times)}, from {times[0]:g} to {times[-1]:g}"
        return [
            ("Subjects", f"{self.spec.nobs:,}"),
            ("Times" if len(times) > 1 else "Time", listed),
            *self._start_fact(),
            ("Link", self._options["link"]),
        ]

    def size(self) -> str:
        times = ", ".join(f"{time:g}" for time in self._options["times"])
        return f"{super().size()} The effects are on pseudo-values at time {times}."

    def heading(self, transition: MeanEquation) -> str:
        return f"The {self.caption(transition)}: {counted(transition.events, 'event')}"

    def legend(self, level: str, theta: float) -> list[str]:
        equation = self.spec.transitions[0]
        if not equation.coefficient_names:
            return []
        measure = self.measure(equation)
        value = "coef itself" if measure.per else "exp(coef)"
        shared = ", taken to be the same at each time" if len(equation.times) > 1 else ""
        return [
            f"{measure.short} is the {measure.name}: {value}{shared}. {self.interval_columns} are "
            f"its {level} {self.interval_kind} interval.",
            "The last rows give the link of the quantity, with every covariate at 0.",
        ]
