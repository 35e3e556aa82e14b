"""Saying which effects rest on one cluster, so that no error can allow for the clusters."""

import pandas as pd

from semicompreg._util._exceptions import DataWarning, warn
from semicompreg.fitting._covariance import Covariance
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._equation import Equation


def with_lone_strata(spec: Specification[Equation], covariance: Covariance) -> Covariance:
    """Note each stratum's Cox baseline for which the clusters show no scatter."""
    if covariance.clusters is None or spec.sample is None:
        return covariance
    cluster = covariance.clusters[spec.sample.unit_of_row]
    lone = []
    for k, (equation, matrix) in enumerate(
        zip(spec.transitions, spec.sample.matrices, strict=False)
    ):
        if equation.has_jumps and equation.design.strata:
            counts = pd.Series(cluster).groupby(matrix[:, -1]).nunique()
            lone += [(k, int(stratum)) for stratum in counts.index[counts == 1]]
    return covariance._replace(lone_strata=tuple(lone))


def report_lone_clusters(
    spec: Specification[Equation], estimate: Estimate, covariance: Covariance
) -> list[str]:
    """Warn, and return a note for the summary."""
    lone = {spec.coordinates.names[j] for j in covariance.alone} - estimate.limits.keys()
    terms = [
        spec.full_name(name, term)
        for name, term, parameters in spec.terms()
        if lone.intersection(parameters)
    ]
    if not terms:
        return []
    note = (
        f"A level of {', '.join(terms)} is seen in only one cluster, so its effect cannot be told "
        "from that cluster's own. Its standard error takes the cluster's members as independent."
    )
    warn(note, DataWarning)
    return [note]
