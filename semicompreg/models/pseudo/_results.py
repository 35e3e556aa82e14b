"""The results of a regression on pseudo-values."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from semicompreg._util._types import Column, Floats, Frame, Times
from semicompreg.base._results import Results
from semicompreg.base._storage import saved_as
from semicompreg.direct._checks import test_added
from semicompreg.inference._checks import Finding
from semicompreg.inference._score_tests import Test
from semicompreg.models.pseudo._fitter import PseudoFitter
from semicompreg.models.pseudo._wording import PseudoWording
from semicompreg.nonparametric._quantities import Occupied
from semicompreg.prediction._request import USUAL_QUANTITY

if TYPE_CHECKING:
    from semicompreg.models.pseudo._model import PseudoRegression  # noqa: F401


@saved_as("PseudoRegressionResults")
class PseudoRegressionResults(Results["PseudoRegression", Occupied]):
    """A fitted regression on pseudo-values. ``params`` has ``at_5`` and the terms' own names.

    It has Wald tests, and no likelihood. ``check`` tests the link, and whether each effect is the
    same at all the times.
    """

    _wording_type = PseudoWording

    @property
    def _fitter(self) -> PseudoFitter:
        return self.model._fitter

    def _findings(self, thorough: bool) -> list[Finding]:
        fitter = self._fitter
        if not (thorough and self.df_model):
            return []
        block, working = fitter.block, fitter.working(self._estimate.params)
        first, second = block.factors(working)
        second = second * self._fit.spec.rows.unit_weights.repeat(block.count)
        scores = block.summed(first[:, None] * block.design)
        own = (block.design.T * second) @ block.design

        def test(columns: Floats) -> Test:
            added = block.summed(first[:, None] * columns)
            return test_added(
                self._fitter, self._fit, scores, added, own, (columns.T * second) @ block.design
            )

        effects = block.design[:, block.count :] @ working[block.count :]
        findings = [
            Finding(
                check="link",
                subject=fitter.equation.name,
                test=test(effects[:, None] ** 2),
                problem="The effects do not add up on the scale of this link",
                cure="Try another link, a spline of a measurement, or an interaction.",
            )
        ]
        if block.count == 1:
            return findings
        trend = np.tile(np.linspace(-1, 1, block.count), block.size)[:, None]
        centred = (fitter.matrix - fitter.equation.whitening.centre).repeat(block.count, axis=0)
        return findings + [
            Finding(
                check="constant effect",
                subject=term,
                test=test(trend * centred[:, columns] / centred[:, columns].std(axis=0)),
                problem=f"The effect of {term} differs between the times",
                cure="It is then an average over them. Fit each time on its own.",
            )
            for term, columns in fitter.equation.design.terms.items()
        ]

    def effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each effect on its natural scale, with its interval and the ``measure`` that it is."""
        equation = self._fitter.equation
        measure = self._wording.measure(equation)
        assert measure is not None
        table = self._fit.table(alpha).loc[equation.coefficient_names]
        natural = table[["estimate", "ci_lower", "ci_upper"]].apply(measure.natural)
        return natural.assign(pvalue=table.pvalue, measure=measure.name)

    def predict(
        self,
        exog: Frame = None,
        times: Times | None = None,
        which: str = USUAL_QUANTITY,
        start: float = 0,
        state: Hashable = None,
        *,
        average: bool = False,
        agg_weights: Column | None = None,
        wide: bool = False,
    ) -> pd.DataFrame:
        """The modelled quantity, at some of the model's times or by default at all.

        The other arguments are those of a Fine-Gray fit's ``predict``. An answer that the link puts
        out of range is NaN.
        """
        request = {"times": times, "which": which, "start": start, "state": state}
        return self._predict(exog, average, agg_weights, wide, **request)
