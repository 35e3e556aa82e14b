"""The results of Ghosh and Lin's model."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_alpha, quietly
from semicompreg._util._types import Column, Frame, Times
from semicompreg.base._results import Results
from semicompreg.base._storage import saved_as
from semicompreg.data.frames._rows import counted
from semicompreg.direct.subdistribution._checks import constant_effects
from semicompreg.inference._checks import Finding
from semicompreg.models.ghosh_lin._fitter import GhoshLinFitter
from semicompreg.models.ghosh_lin._wording import GhoshLinWording
from semicompreg.prediction._request import USUAL_QUANTITY
from semicompreg.reporting._numbers import number, p_value
from semicompreg.reporting._tables import ParameterTable

if TYPE_CHECKING:
    from semicompreg.models.ghosh_lin._model import GhoshLin  # noqa: F401


@saved_as("GhoshLinResults")
class GhoshLinResults(Results["GhoshLin", Literal["events"]]):
    """A fitted Ghosh-Lin model. ``params`` has the terms' own names.

    Its ``llf`` is no likelihood, so it has Wald tests and no AIC or likelihood-ratio test.
    ``check`` tests whether the means are proportional. The summary also has each term's hazard
    ratio of death.
    """

    _wording_type = GhoshLinWording

    @property
    def _fitter(self) -> GhoshLinFitter:
        return self.model._fitter

    def _findings(self, thorough: bool) -> list[Finding]:
        if not (thorough and self.df_model):
            return []
        return constant_effects(
            self._fitter,
            self._fit,
            measure="ratio of means",
            alternative="use compare_groups() at the time that matters",
        )

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each ``ratio_of_means``, with its Wald interval and p-value."""
        return self._fit.ratios(alpha, "ratio_of_means")

    def death_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each term's ``hazard_ratio`` of death, with its Wald interval and p-value.

        They are from Cox's model with the same subjects, terms, strata, weights and clusters, with
        Breslow's rule for ties and a sandwich. One that the deaths do not determine is NaN.
        """
        return self._death_table(alpha)[["hazard_ratio", "ci_lower", "ci_upper", "pvalue"]]

    def _of_deaths(self) -> list[list[float]]:
        """The coefficients of death and their errors. They are kept, and so outlive the rows."""
        if "death" not in self._kept:
            numbers = np.full((2, len(self.params)), np.nan)
            if self.df_model and self._fitter.options["_deaths"]:
                with quietly():
                    fit = self._refitted(self._fitter.of_deaths())
                if fit.converged:
                    numbers = np.array([fit.params.where(fit.bse > 0), fit.bse])
            self._kept["death"] = numbers.tolist()
        return list(self._kept["death"])

    def _death_table(self, alpha: float) -> pd.DataFrame:
        check_alpha(alpha)
        coef, se = np.array(self._of_deaths())
        reference = self._fit.reference
        margin = reference.critical(alpha) * se
        with np.errstate(all="ignore"):
            columns = {
                "coef": coef,
                "se": se,
                "statistic": coef / se,
                "pvalue": reference.pvalue(coef / se),
                "hazard_ratio": np.exp(coef),
                "ci_lower": np.exp(coef - margin),
                "ci_upper": np.exp(coef + margin),
            }
        return pd.DataFrame(columns, self.params.index)

    def _advice(self) -> list[str]:
        self._of_deaths()  # This is also asked for before the rows are removed.
        return super()._advice()

    def _further_tables(
        self, tables: Sequence[ParameterTable], alpha: float, float_format: str | None
    ) -> Sequence[ParameterTable]:
        (first,), deaths = tables, self._fitter.options["_deaths"]
        if not (deaths and len(first.numbers)):
            return []
        header = [*first.numbers.columns[:4], "HR", *first.numbers.columns[5:]]
        numbers = self._death_table(alpha).set_axis(header, axis=1).set_axis(first.numbers.index)
        if float_format is None:
            text = numbers.map(number)
            text[header[:2]] = numbers[header[:2]].map(number, decimals=4)
            text[header[2]] = numbers[header[2]].map("{:.2f}".format).replace("nan", "NaN")
            text["p"] = numbers["p"].map(p_value)
        else:
            text = numbers.map(lambda value: float_format % value)
        title = f"Hazard ratios of death, by Cox's model: {counted(deaths, 'death')}"
        return [ParameterTable(title, numbers, text)]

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
        """The mean number of events from the model's start, where death ends them.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The rows to predict for; by default the subjects of the fit.
        times : float or array_like
            Times since the origin. After the end of follow-up the answer is NaN.
        which, start, state
            Leave these out. Only the model's own quantity, start and state can be given.
        average : bool
            Give the mean over the rows: a standardised count.
        agg_weights : str or array_like, optional
            Weights for that mean. The fit's own rows have the fit's weights by default.
        wide : bool
            Give a row for each row of `exog`, and a column for each time.

        Returns
        -------
        DataFrame
            Indexed by (row, time), or by time for a mean, with the column ``events``.
        """
        request = {"times": times, "which": which, "start": start, "state": state}
        return self._predict(exog, average, agg_weights, wide, **request)
