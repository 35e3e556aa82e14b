"""The results of Fine and Gray's model."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Literal

import pandas as pd

from semicompreg._util._types import Column, Frame, Times
from semicompreg.base._results import Results
from semicompreg.base._storage import saved_as
from semicompreg.direct.subdistribution._checks import constant_effects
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
        if not (thorough and self.df_model):
            return []
        return constant_effects(
            self._fitter,
            self._fit,
            measure="subdistribution hazard ratio",
            alternative="use PseudoRegression at the time that matters",
        )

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
