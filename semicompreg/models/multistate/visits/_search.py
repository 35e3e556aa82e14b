"""The search for the maximum, where the moves between visits are not seen."""

import numpy as np

from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import Search
from semicompreg.optimize._newton import Maximum

#: A direction of the working parameters is weakly determined if its information is below this.
_WEAK = 10.0


class VisitSearch(Search):
    def _may_have_other_maxima(self, best: Maximum, problem: Problem) -> bool:
        """Free curves can explain the same visits by different routes at different times.

        Each explanation may have its own peak, unless the data determine the curves well.
        """
        has_free_curve = any(
            len(transition.form.names) > 2
            and not transition.form.stepwise
            and transition.form.roughness is None
            for transition in problem.coordinates.transitions
        )
        if has_free_curve:
            information = -best.curved.T @ best.at.hessian @ best.curved
            if np.linalg.eigvalsh(information).min(initial=np.inf) < _WEAK:
                return True
        return super()._may_have_other_maxima(best, problem)
