"""Fitting each transition's knots, and the scaling of its covariates, to the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from semicompreg._util._exceptions import DataError
from semicompreg.continuous._accelerated import check_terms
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._structure import Structure
from semicompreg.data.formula._joined_design import AnyDesign
from semicompreg.data.formula._rank import describe_dependence
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._limits import check_parameters
from semicompreg.hazards._base import Baseline, Baselines, read_baselines, read_sources
from semicompreg.hazards._exponential import Exponential
from semicompreg.hazards._smooth import Smooth
from semicompreg.likelihood._paths import Paths
from semicompreg.likelihood._tally import Tally
from semicompreg.likelihood._transition import Transition


def read_forms(structure: Structure, baseline: Baselines) -> dict[str, Baseline]:
    forms = read_baselines(baseline, list(structure.transitions), structure.default_baseline)
    forms |= structure.fixed_baselines
    return {name: form._for_frailty(structure.frailty) for name, form in forms.items()}


def baseline_forms(transitions: Sequence[Transition]) -> dict[str, Baseline | str]:
    """The ``baseline=`` that gives these transitions' baselines. One that is shared is a name."""
    return {t.name: t.source[1] if t.source else t.baseline for t in transitions}


def tally(sample: Sample, structure: Structure, paths: Paths) -> list[Tally]:
    counts, person = sample.counts, sample.person_of_row
    seen = zip(structure.transitions, sample.parts, paths.spells, paths.events, strict=True)
    return [
        Tally.of(
            part,
            spells,
            events,
            counts=counts,
            person=person,
            unseen=structure.unseen_at_risk(sample, name),
        )
        for name, part, spells, events in seen
    ]


def place_transitions(
    structure: Structure,
    action: FrailtyAction,
    baseline: Baselines,
    designs: Sequence[AnyDesign],
    tallies: Sequence[Tally],
) -> list[Transition]:
    routes = structure.transitions
    forms = read_forms(structure, baseline)
    sources = read_sources(baseline, list(routes))
    seen = dict(zip(routes, tallies, strict=True))
    pools = {name: sources.get(name, name) for name in routes}
    placed = {}
    for (name, route), design in zip(routes.items(), designs, strict=True):
        sharing = [seen[other] for other in routes if other != name and pools[other] == pools[name]]
        form = forms[name]
        check_terms(form, design, is_shared=bool(sharing))
        if form == Smooth() and not len(seen[name].times) and structure.allows_empty_cells:
            form = Exponential()
        banded = form._name == "exponential" or isinstance(getattr(form, "cuts", 0), tuple)
        banded = banded and structure.allows_empty_cells and name not in sources
        if not len(seen[name].times) and (design.width or not banded):
            raise DataError(structure.without_events(f"{name} ({route})", seen[name].at_risk))
        placed[name] = action.transition_type.place(
            name, route, form, design, seen[name], banded, sharing
        )
    transitions = [_borrowing(transition, placed, sources) for transition in placed.values()]
    check_parameters(transitions)
    _refuse_dependent_at_risk(transitions)
    return transitions


def _borrowing(
    transition: Transition, placed: dict[str, Transition], sources: dict[str, str]
) -> Transition:
    """The transition with the baseline of its source, if it has one."""
    if transition.name not in sources:
        return transition
    source = placed[sources[transition.name]]
    if transition.design.n_added or source.design.n_added or transition.strata or source.strata:
        raise ValueError(
            f"The baseline of {transition.name} is proportional to that of {source.name}, which "
            "does not go with strata() or additive= in either. Give each a baseline of its own."
        )
    place = list(placed).index(source.name), source.name
    return replace(transition, baseline=source.baseline, window=source.window, source=place)


def _refuse_dependent_at_risk(transitions: list[Transition]) -> None:
    """Refuse a column that is constant or collinear among those at risk of one transition.

    A column of the first transition is let through. It marks people who never get that far, so
    it is a level without events, which the fit reports as a boundary.
    """
    for transition in transitions[1:]:
        names = transition.design.names
        checked = np.array([name not in transitions[0].design.names for name in names], dtype=bool)
        problem = describe_dependence(transition.whitening, transition.coefficient_names, checked)
        if problem:
            raise DataError(
                f"{problem} among the {transition.at_risk:,.0f} subjects at risk of "
                f"{transition.title}. Remove the term from that part of the formula."
            )
