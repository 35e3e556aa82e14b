"""What the tables of the model in discrete time call things."""

from dataclasses import replace
from typing import Self

import numpy as np

from semicompreg._states import StateGraph
from semicompreg.data.frames._rows import band_labels, counted
from semicompreg.models.longitudinal._fitter import DiscreteFitter
from semicompreg.models.longitudinal.likelihood._submodel import Submodel
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._effects import Measure
from semicompreg.reporting._labels import Labels
from semicompreg.summaries._wording import Wording


class LongitudinalWording(Wording[Submodel]):
    title = "Longitudinal bivariate model"

    def __init__(self, fitter: DiscreteFitter) -> None:
        super().__init__(fitter)
        self._fitter = fitter

    def labelled(self, labels: Labels) -> Self:
        """The wording with these labels. The covariate that marks the ill takes their state's."""
        ill = {self._fitter.plan.ill_name: labels.states["ill"]} if "ill" in labels.states else {}
        return super().labelled(replace(labels, terms={**ill, **labels.terms}))

    @property
    def captions(self) -> Captions:
        captions = Captions.of(StateGraph.of_illness_and_death(), self.labels)
        return replace(captions, routes={}, shape="dots")

    def caption(self, transition: Submodel) -> str:
        events = {"p1": self.captions.name("illness"), "p2": self.captions.name("death")}
        default = events.get(transition.name, transition.route)
        return self.labels.terms.get(transition.name, default)

    def measure(self, transition: Submodel) -> Measure:
        if transition.name == "local":
            return Measure("ROR", "ratio of odds ratios")
        return Measure(transition.link.label, transition.link.measure)

    def facts(self) -> list[tuple[str, str]]:
        edges = self._fitter.plan.partition
        entry, censoring = self._fitter.plan.rule
        links = dict.fromkeys(part.link_name for part in self.spec.transitions[:2])
        return [
            ("Subjects", f"{self.spec.nobs:,}"),
            ("Person-intervals", f"{self._fitter.cells.sum():,.0f}"),
            ("Intervals", f"{len(edges) - 1}, from {edges[0]:g} to {edges[-1]:g}"),
            ("Rule", entry if entry == censoring else f"{entry} entry, {censoring} censoring"),
            ("Link", ", ".join(links)),
        ]

    def heading(self, transition: Submodel) -> str:
        counts = f"{counted(transition.events, 'event')} in {transition.at_risk:,.0f}"
        return f"{transition.name}: {self.caption(transition)}. {counts} person-intervals"

    def ratio_label(self, name: str) -> str:
        if name == "local":
            return "ROR"
        illness, death = self.spec.transitions[:2]
        return str(death.link.label if name == "p2" else illness.link.label)

    def row_suffixes(self, transition: Submodel) -> list[str]:
        unstructured = transition.baseline.title == "unstructured"
        return band_labels(self._fitter.plan.partition) if unstructured else []

    def legend(self, level: str, theta: float) -> list[str]:
        fitter = self._fitter
        local = self.spec.transitions[2]
        links = dict.fromkeys(part.link for part in self.spec.transitions[:2])
        meanings = [f"{link.label} is the {link.measure} for one interval" for link in links]
        if local.ratio_names:
            meanings.append("ROR is the ratio of the two events' odds ratios")
        notes = [
            f"{'; '.join(meanings)}. {self.interval_columns} are the {level} "
            f"{self.interval_kind} interval."
        ]
        if any(penalty.names and not penalty.is_prior for penalty in fitter.penalties[:3]):
            notes.append("A part's last rows give its baseline, with every covariate at 0.")
        if not local.baseline.names:
            notes.append("The odds ratio of the two events is held at 1.")
        if self.spec.censoring_weights:
            notes.append(
                "Intervals are weighted for the censoring inside them, by state and covariates, so "
                "there is no AIC or BIC. The counts are unweighted."
            )
        if fitter.penalised:
            pairs = zip(self.spec.routes, fitter.smoothing.values, strict=False)
            listed = ", ".join(f"{name} {penalty:.3g}" for name, penalty in pairs)
            chosen = ", chosen by AIC" if fitter.plan.penalties is None else ""
            notes.append(
                f"Penalties{chosen}: {listed}. The log-likelihood leaves them out, and the number "
                "of parameters is the effective one."
            )
        lengths = np.diff(fitter.plan.partition)
        if np.ptp(lengths) > 0.01 * lengths.min():
            notes.append("The intervals differ in length, and each baseline is for a whole one.")
        return notes
