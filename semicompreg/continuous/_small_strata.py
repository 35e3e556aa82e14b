"""The sandwich of Cox baselines in small strata, such as matched sets."""

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.data.samples._units import Units
from semicompreg.fitting._covariance import Covariance
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._paths import Paths
from semicompreg.likelihood._transition import Transition
from semicompreg.nonparametric._risk_sets import RiskSets
from semicompreg.nonparametric._small_strata import lacking_terms


def completed_sandwich(
    spec: Specification[Transition], paths: Paths, covariance: Covariance, influences: Floats
) -> Covariance:
    """The covariance with what it lacks. ``influences`` is units x parameters, with the weights."""
    sample = spec.rows
    units = Units.of_rows(sample, covariance.clusters)
    matrix = covariance.matrix.copy()
    for k, transition in enumerate(spec.transitions):
        if not (transition.has_jumps and transition.strata and transition.design.names):
            continue
        spells, where = paths.spells[k], spec.coordinates.slices[k]
        stratum = transition.strata_of_rows(sample.matrices[k])[spells.row]
        has_event = np.isin(spells.row, paths.events[k].row)
        sets = RiskSets(spells.start, spells.stop, has_event, strata=stratum)
        of_spells = units.take(spells.row)
        # A unit's influence is shared among its spells.
        unit = of_spells.likelihood_unit
        terms = lacking_terms(
            influences[unit, where] / np.bincount(unit, of_spells.weights)[unit, None],
            stratum,
            of_spells,
            sets,
            at_risk=sets.at_risk(of_spells.counts),
        )
        matrix[where, where] += terms.T @ terms
    return covariance._replace(matrix=matrix)
