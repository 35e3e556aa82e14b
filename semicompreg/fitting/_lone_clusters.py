"""Saying which effects rest on one cluster, so that no error can allow for the clusters."""

from semicompreg._util._exceptions import DataWarning, warn
from semicompreg.fitting._covariance import Covariance
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._equation import Equation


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
