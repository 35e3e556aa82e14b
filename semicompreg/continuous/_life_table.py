"""What the life table of ``expected=`` changes in a model of hazards."""

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._excess import with_population_deaths
from semicompreg.likelihood._paths import PathSets
from semicompreg.likelihood._transition import Transition


def under_life_table(
    paths: PathSets, spec: Specification[Transition], rows: Ints, subject: Ints
) -> PathSets:
    """The paths with the deaths that the model's life table explains, if it has one.

    They are those of these ``rows`` of the people, which belong to the paths' units ``subject``.
    """
    people = spec.rows.people
    if people.matched is None:
        return paths
    rates = people.matched.rates.take(rows)
    entry, exit_ = people.histories.entry[rows], people.histories.exit[rows]
    cumulative = np.bincount(subject, rates.cumulative(entry, exit_))
    last_exit = np.zeros(len(cumulative))
    np.maximum.at(last_exit, subject, exit_)
    is_last = exit_ == last_exit[subject]
    rate = np.zeros(len(cumulative))
    rate[subject[is_last]] = rates.rate(exit_)[is_last]
    unit = paths.observed.unit
    deaths = [k for k, t in enumerate(spec.transitions) if spec.is_excess_hazard(t.name)]
    observed = with_population_deaths(paths.observed, deaths, rate[unit], cumulative[unit])
    return paths._replace(observed=observed)


def draw_population_deaths(
    sample: Sample, rows: Ints, entry: Floats, rng: np.random.Generator
) -> Floats:
    """When the life table alone would end the lives of these rows; never, if there is none."""
    if sample.matched is None:
        return np.full(len(rows), np.inf)
    return sample.matched.rates.take(rows).time_of(entry, rng.exponential(size=len(rows)))


def why_tables_differ(
    full: Specification[Transition], restricted: Specification[Transition]
) -> str | None:
    """Why two models' life tables keep one from being a special case of the other."""
    if full.expected is None and restricted.expected is None:
        return None
    if full.expected is None or restricted.expected is None:
        return "only one of them has a life table. Compare their AIC"
    return None if full.expected.is_same(restricted.expected) else "their life tables differ"
