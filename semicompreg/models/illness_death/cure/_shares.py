"""The odds ratios of cure, and the share who are cured at given covariates."""

import numpy as np
import pandas as pd
from scipy.special import expit

from semicompreg._util._types import Frame
from semicompreg.data.formula._new_data import code_rows
from semicompreg.fitting._fit import Fit
from semicompreg.models.illness_death.cure import CURE
from semicompreg.summaries._ratios import combination_table


def cured_shares(fit: Fit, exog: Frame, alpha: float) -> pd.DataFrame:
    if "cure" not in fit.spec.routes:
        raise ValueError("This needs a fit with cure=.")
    equation = fit.spec.transitions[CURE]
    if exog is None and equation.design.variables:
        raise ValueError(f"Give exog=, with {', '.join(equation.design.variables)}.")
    (matrix,), index = code_rows({} if exog is None else exog, {"cure": equation.design}, True, {})
    picking = fit.picking(equation.baseline_names + equation.coefficient_names)
    rows = np.column_stack([np.ones(len(matrix)), matrix]) @ picking
    log_odds = combination_table(fit, rows, alpha)[["estimate", "ci_lower", "ci_upper"]]
    return expit(log_odds).set_axis(index).rename(columns={"estimate": "cured"})
