"""The score test that each term's ratio is the same at all times."""

import numpy as np

from semicompreg.direct._checks import test_added
from semicompreg.direct.subdistribution._block import RiskSums
from semicompreg.direct.subdistribution._fitter import SubdistributionFitter
from semicompreg.fitting._fit import Fit
from semicompreg.inference._checks import Finding


def constant_effects(
    fitter: SubdistributionFitter, fit: Fit, *, measure: str, alternative: str
) -> list[Finding]:
    block, equation = fitter.block, fitter.equation
    sums = RiskSums(block, fitter.working(fit.estimate.params))
    # An effect is tested against the share of the events that have happened.
    place = np.unique(block.sets.plain.times, return_inverse=True)[1]
    events = np.bincount(place, block.events)
    emphasis = ((np.cumsum(events) - events / 2) / events.sum() - 0.5)[place]
    back = np.linalg.inv(equation.whitening.rotation)
    added, cross = sums.scores(emphasis).T @ back, back.T @ sums.information(emphasis)
    scores, information = sums.scores().T, sums.information()
    return [
        Finding(
            check="constant effect",
            subject=term,
            test=test_added(fitter, fit, scores, added[:, columns], information, cross[columns]),
            problem=f"The {measure} of {term} changes with time",
            cure="It is then an average that depends on the follow-up. Put a factor in "
            f"strata(), or {alternative}.",
        )
        for term, columns in equation.design.terms.items()
    ]
