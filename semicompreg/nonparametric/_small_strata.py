"""What a robust variance of a stratified score lacks, where the strata are small.

A residual is measured from its risk set's mean, of which it is a part. So among Y at risk the
residuals' squares have only 1 - 1 / Y of the score's variance. In matched pairs that is half,
however many pairs there are. Nothing is lacking where a whole stratum lies in one cluster.
The allowance is for equal risks, so it is a little too large where the effects are strong.
"""

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._risk_sets import RiskSets

#: A stratum in which so many are at risk together lacks little, and keeps the usual variance.
_LARGE = 50


def lacking_terms(
    residuals: Floats, stratum: Ints, units: Units, sets: RiskSets, at_risk: Floats
) -> Floats:
    """Further independent terms, as rows, whose products make up the variance.

    The ``residuals``, without weights, the ``stratum`` and the ``units`` are those of the spells
    of ``sets``. ``at_risk`` is the number of subjects at each of its event times.
    """
    count = int(stratum.max(initial=0)) + 1
    is_small = np.bincount(sets.stratum, at_risk > _LARGE - 1e-6, count) == 0
    rows = np.flatnonzero(is_small[stratum])
    if not len(rows) or not np.ptp(stratum):
        return residuals[:0]
    # An event's part in the variance is proportional to the share that is kept of it.
    kept = 1 - 1 / np.maximum(at_risk, 2)
    parts = sets.at_events(units.counts) * kept * (at_risk > 1 + 1e-6)
    found = np.bincount(sets.stratum, parts * kept, count)
    lacking = np.bincount(sets.stratum, parts * (1 - kept), count) / np.where(found > 0, found, 1)

    _, firsts, cell = np.unique(
        units.unit[rows] * count + stratum[rows], return_index=True, return_inverse=True
    )
    totals = np.zeros((len(firsts), residuals.shape[1]))
    np.add.at(totals, cell, residuals[rows] * units.weights[rows, None])
    of_cell, copies = stratum[rows[firsts]], units.copies[rows[firsts]]
    has_several_units = np.bincount(of_cell, copies, count) > 1
    return totals * np.sqrt((lacking * has_several_units)[of_cell] / copies)[:, None]
