"""What the tables and the advice of a model in continuous time call things."""

from collections.abc import Hashable

import numpy as np

from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.likelihood._transition import Transition
from semicompreg.reporting._effects import Measure
from semicompreg.summaries._wording import Wording


class HazardWording(Wording[Transition]):
    flexible_baseline = "'smooth'"
    #: How advice tells the user to choose between this fit and another.
    compare = "compare the AIC"
    #: What the Markov clock leaves out, and what the other does.
    two_times = "the time in its state", "the time at which its state was entered"

    def __init__(self, fitter: HazardFitter) -> None:
        super().__init__(fitter)
        self._default_baseline = fitter.structure.default_baseline
        self._clock_margins = fitter.structure.clock_margins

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
            judge = " of a model with smooth baselines" if self.spec.has_jumps else ""
            notes.append(f"The clock is the one with the lower AIC{judge}: {'; '.join(chosen)}.")
        if forced:
            notes.append(f"Only one clock could be fitted to these rows: {'; '.join(forced)}.")
        if failed:
            notes.append(f"The clocks could not be compared, so {', '.join(failed)} is Markov.")
        return notes

    def measure(self, transition: Transition) -> Measure | None:
        usual = super().measure(transition)
        if usual is None or not self.spec.is_excess_hazard(transition.name):
            return usual
        return usual._replace(short=f"E{usual.short}", name=f"excess {usual.name}")

    def ratio_label(self, name: str) -> str:
        usual = super().ratio_label(name)
        return f"E{usual}" if self.spec.is_excess_hazard(name) else usual

    def legend(self, level: str, theta: float) -> list[str]:
        notes = super().legend(level, theta)
        if self.spec.expected is None:
            return notes
        deaths = " and ".join(self.spec.expected.deaths)
        note = f"In {deaths}, the hazard is the life table's plus the excess that is modelled."
        if any(t.ratio_names and self.spec.is_excess_hazard(t.name) for t in self.spec.transitions):
            note += " The ratios there are of that excess alone."
        return [*notes, note]

    @property
    def diagram_states(self) -> list[Hashable]:
        """The boxes of a diagram: the states at the ends of the transitions."""
        routes = self.captions.routes.values()
        return list(dict.fromkeys(state for route in routes for state in route))

    def _shows_baseline(self, transition: Transition) -> bool:
        return not transition.has_jumps and transition.hazard.roughness is None

    def wrong_clock(self, transition: int, resets: bool) -> tuple[str, str]:
        """Words for a transition that depends on the time its clock leaves out, and what to try."""
        left_out = self.two_times[resets]
        tested = self.spec.transitions[transition]
        cure = self.other_clock(transition, resets)
        if np.isfinite(self._clock_margins.get(tested.name, np.nan)):
            cure = (
                "The other clock fits worse, so both times may matter. Add onset() to that "
                "transition's covariates."
            )
        return (
            f"{tested.title} depends on {left_out}, which its clock leaves out",
            f"That can bias its effects. {cure}",
        )

    def other_clock(self, transition: int, resets: bool) -> str:
        other = "markov" if resets else "semi-markov"
        stepped = self.spec.transitions[transition].has_jumps
        judge = "check that fit" if stepped else self.compare
        return (
            f"Try clock={other!r} and {judge}. If both times matter, add onset() to that "
            "transition's covariates."
        )

    def rigid_baseline(self, transition: int, theta: float) -> tuple[str, str]:
        """Words for a baseline that does not fit, and what to try."""
        tested = self.spec.transitions[transition]
        blame = "theta may be making up for it, which also moves the effects. " if theta else ""
        if tested.source is not None:
            return self._not_proportional(tested, self.spec.transitions[tested.source[0]], blame)
        others = {t.baseline._name for t in self.spec.transitions if t is not tested}
        if len(tested.hazard.breaks):
            cure = "Give it more knots or cuts in baseline="
        elif others == {self._default_baseline}:
            # A dict gives the default to each transition that it leaves out.
            cure = f"Try baseline={{{tested.name!r}: {self.flexible_baseline}}}"
        else:
            cure = f"Give {tested.name} {self.flexible_baseline} in baseline=, keep the others,"
        return f"The baseline of {tested.title} is too rigid", f"{blame}{cure} and {self.compare}."

    def _not_proportional(
        self, transition: Transition, source: Transition, blame: str
    ) -> tuple[str, str]:
        """Words for a baseline that is no multiple of the one that it shares, and what to try."""
        problem = f"The hazard of {transition.title} is not proportional to that of {source.title}"
        if not source.has_jumps and source.hazard.roughness is None:
            problem += ", or the shape that they share is too rigid"
        cure = f"Their ratio is then an average. Give {transition.name} a baseline of its own."
        return problem, blame + cure
