"""The results of Fine and Gray's model."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from semicompreg._util._types import Column, Frame, Times
from semicompreg.base._results import Results
from semicompreg.base._storage import saved_as
from semicompreg.direct._checks import test_added
from semicompreg.direct.subdistribution._block import RiskSums
from semicompreg.inference._checks import Finding
from semicompreg.models.fine_gray._fitter import FineGrayFitter
from semicompreg.models.fine_gray._wording import FineGrayWording
from semicompreg.prediction._request import USUAL_QUANTITY

if TYPE_CHECKING:
    from semicompreg.models.fine_gray._model import FineGray  # noqa: F401


@saved_as("FineGrayResults")
class FineGrayResults(Results["FineGray", Literal["cumulative_incidence"]]):
    """A fitted Fine-Gray model. ``params`` has the terms' own names.

    Its ``llf`` is no likelihood, so it has Wald tests and no AIC or likelihood-ratio test.
    ``check`` tests whether the subdistribution hazards are proportional.
    """

    _wording_type = FineGrayWording

    @property
    def _fitter(self) -> FineGrayFitter:
        return self.model._fitter

    def _findings(self, thorough: bool) -> list[Finding]:
        fitter = self._fitter
        if not (thorough and self.df_model):
            return []
        block, equation = fitter.block, fitter.equation
        sums = RiskSums(block, fitter.working(self._estimate.params))
        # An effect is tested against the share of the events that have happened.
        place = np.unique(block.sets.plain.times, return_inverse=True)[1]
        events = np.bincount(place, block.events)
        emphasis = ((np.cumsum(events) - events / 2) / events.sum() - 0.5)[place]
        back = np.linalg.inv(equation.whitening.rotation)
        added, cross = sums.scores(emphasis).T @ back, back.T @ sums.information(emphasis)
        scores, own = sums.scores().T, sums.information()
        return [
            Finding(
                check="constant effect",
                subject=term,
                test=test_added(fitter, self._fit, scores, added[:, columns], own, cross[columns]),
                problem=f"The subdistribution hazard ratio of {term} changes with time",
                cure="It is then an average that depends on the follow-up. Put a factor in "
                "strata(), or use PseudoRegression at the time that matters.",
            )
            for term, columns in equation.design.terms.items()
        ]

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each ``subdistribution_hazard_ratio``, with its Wald interval and p-value."""
        return self._fit.ratios(alpha, "subdistribution_hazard_ratio")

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
        """The cumulative incidence of the event, from the model's start.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The rows to predict for; by default the subjects of the fit.
        times : float or array_like
            Times since the origin. After the end of follow-up the answer is NaN.
        which, start, state
            Leave these out. Only the model's own quantity, start and state can be given.
        average : bool
            Give the mean over the rows: a standardised risk.
        agg_weights : str or array_like, optional
            Weights for that mean. The fit's own rows have the fit's weights by default.
        wide : bool
            Give a row for each row of `exog`, and a column for each time.

        Returns
        -------
        DataFrame
            Indexed by (row, time), or by time for a mean, with a column named for the event.
        """
        request = {"times": times, "which": which, "start": start, "state": state}
        return self._predict(exog, average, agg_weights, wide, **request)
