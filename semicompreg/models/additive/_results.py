"""The results of the additive illness-death model."""

from typing import Literal

import numpy as np
import pandas as pd

from semicompreg._states import H1, H2
from semicompreg._util._types import Seed
from semicompreg.base._storage import saved_as
from semicompreg.models.additive._structure import refuse_visits
from semicompreg.models.additive._wording import AdditiveWording
from semicompreg.models.illness_death._results import IllnessDeathResults


@saved_as("AdditiveIllnessDeathResults")
class AdditiveIllnessDeathResults(IllnessDeathResults):
    """A fitted additive model, with the members of ``IllnessDeathResults`` that apply to it.

    Its frailty is in events per unit of time, in ``predict_frailty`` and in ``predict(frailty=)``.
    Where it vanishes, ``theta`` is infinite, or NaN if the mean was estimated.
    """

    _wording_type = AdditiveWording

    @property
    def frailty_mean(self) -> float:
        """As fixed or as estimated; 0 without frailty, or where it vanishes."""
        return self._fitter.typical_frailty(self._estimate.params)

    def simulate(self, rng: Seed = None, *, visits: None = None) -> pd.DataFrame:  # type: ignore[override]
        """As for ``IllnessDeathResults``, but every onset is exact."""
        refuse_visits(visits)
        return self._simulate(rng)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Not defined in this model, so it raises."""
        raise ValueError("This model's effects are differences, not ratios. Use excess_risks().")

    def kendall_tau(
        self, alpha: float = 0.05, method: Literal["wald", "profile"] | None = None
    ) -> pd.Series:
        """Not defined in this model, so it raises."""
        raise ValueError("With an additive frailty, Kendall's tau is no function of theta alone.")

    def combined_excess_risks(self, per: float = 1000, alpha: float = 0.05) -> pd.DataFrame:
        """Each covariate's effect on leaving the healthy state: that on h1 plus that on h2.

        The arguments and the columns are those of ``excess_risks``.
        """
        columns = self.excess_risks(per, alpha).columns
        exits = [self._fit.spec.transitions[k] for k in (H1, H2)]
        names = list(
            dict.fromkeys(name for transition in exits for name in transition.design.names)
        )
        if not names:
            raise ValueError("Neither h1 nor h2 has covariates.")
        sample = self._fit.spec.sample
        if sample is not None and self.model.formula is None:  # each array names its columns x1, x2
            first, second = sample.parts[H1].frame, sample.parts[H2].frame
            for name in first.columns.intersection(second.columns):
                if not np.array_equal(first[name].dropna(), second[name].dropna()):
                    raise ValueError(
                        f"{name} has other values in h1 than in h2, so its effects cannot be "
                        "added. Give exog as data frames whose columns have their own names."
                    )
        contrasts = []
        for name in names:
            effects = [
                f"{transition.name}.{name}"
                for transition in exits
                if name in transition.design.names
            ]
            contrasts.append(self._fit.picking(effects).sum(axis=0))
        test = self.t_test(np.array(contrasts))
        risks = per * np.column_stack([test.effect, test.sd, test.conf_int(alpha)])
        return pd.DataFrame(np.column_stack([risks, np.atleast_1d(test.pvalue)]), names, columns)
