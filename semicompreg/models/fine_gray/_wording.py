"""What the tables of Fine and Gray's model call things."""

from semicompreg.data.frames._rows import counted
from semicompreg.direct._wording import DirectWording
from semicompreg.direct.subdistribution._fitter import Subdistribution
from semicompreg.reporting._effects import Measure


class FineGrayWording(DirectWording[Subdistribution]):
    title = "Fine-Gray model"

    def measure(self, transition: Subdistribution) -> Measure:
        return Measure("SHR", "subdistribution hazard ratio")

    def facts(self) -> list[tuple[str, str]]:
        late = self._options["_late"]
        return [
            ("Subjects", f"{self.spec.nobs:,}"),
            ("Competing events", f"{self._options['_competing']:,.0f}"),
            ("Late entry", counted(late, "subject") if late else "none"),
            *self._start_fact(),
        ]

    def heading(self, transition: Subdistribution) -> str:
        events = counted(transition.events, "event")
        return f"Cumulative incidence of {self.caption(transition)}: {events}"

    def legend(self, level: str, theta: float) -> list[str]:
        notes = []
        equation = self.spec.transitions[0]
        if equation.ratio_names:
            notes.append(
                "SHR is the subdistribution hazard ratio, exp(coef). Above 1, the cumulative "
                "incidence is higher. It is a ratio neither of rates nor of risks. "
                f"{self.interval_columns} are its {level} {self.interval_kind} interval."
            )
        first = equation.window.first
        if first - self._options["start"] > 0.02 * (equation.window.last - first):
            notes.append(
                f"No one is followed before {first:.4g}, so the risks are those of people who are "
                "free of any event then."
            )
        return notes
