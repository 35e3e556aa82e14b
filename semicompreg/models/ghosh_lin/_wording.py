"""What the tables of Ghosh and Lin's model call things."""

from semicompreg.data.frames._rows import counted
from semicompreg.direct._wording import DirectWording
from semicompreg.direct.subdistribution._fitter import Subdistribution
from semicompreg.prediction._estimands import CumulativeHazard, Estimand
from semicompreg.reporting._effects import Measure


class _MeanCount(CumulativeHazard):
    title = "Mean number of events"


class GhoshLinWording(DirectWording[Subdistribution]):
    title = "Ghosh-Lin model"

    def estimand(self, which: str) -> Estimand:
        return _MeanCount()

    def measure(self, transition: Subdistribution) -> Measure:
        return Measure("MR", "ratio of means", caution="Earlier deaths lower a mean too.")

    def size(self) -> str:
        deaths = counted(self._options["_deaths"], "death")
        return f"The data have {counted(self.spec.nobs, 'subject')} and {deaths}."

    def facts(self) -> list[tuple[str, str]]:
        late = self._options["_late"]
        return [
            ("Subjects", f"{self.spec.nobs:,}"),
            ("Deaths", f"{self._options['_deaths']:,.0f}"),
            ("Late entry", counted(late, "subject") if late else "none"),
            *self._start_fact(),
        ]

    def heading(self, transition: Subdistribution) -> str:
        return f"Mean number of {self.caption(transition)}: {counted(transition.events, 'event')}"

    def legend(self, level: str, theta: float) -> list[str]:
        notes = []
        equation = self.spec.transitions[0]
        if equation.ratio_names:
            notes.append(
                "MR is the ratio of means, exp(coef): of the numbers of events by any time, in "
                f"the living and the dead together. {self.interval_columns} are its {level} "
                f"{self.interval_kind} interval. Earlier deaths lower a mean too, so read it "
                "beside the term's effect on death."
            )
        first = equation.window.first
        if first - self._options["start"] > 0.02 * (equation.window.last - first):
            notes.append(
                f"No one is followed before {first:.4g}, so the events are counted from then, in "
                "people who are alive then."
            )
        return notes
