"""Odds ratios and baseline trends in discrete time."""

from collections.abc import Mapping
from itertools import product

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, check_alpha, suggest
from semicompreg._util._types import Floats, Frame
from semicompreg.data.frames._rows import band_labels
from semicompreg.data.frames._table import Table
from semicompreg.data.frames._text import Names
from semicompreg.fitting._fit import Fit
from semicompreg.models.longitudinal._fitter import DiscreteFitter
from semicompreg.models.longitudinal._predictions import DiscretePredictions
from semicompreg.models.longitudinal.likelihood._submodel import Submodel
from semicompreg.prediction._population import one_row


def odds_ratio_table(
    fit: Fit, part: Submodel, exog: Frame, reference: Mapping[str, object], alpha: float
) -> pd.DataFrame:
    """One part's ratios for each combination in ``exog``, against the ``reference``."""
    frame = _combinations(exog)
    contrasts = _contrasts(part, frame, reference)
    effect, error = fit.combinations(contrasts @ fit.picking(part.coefficient_names))
    margin = fit.reference.critical(alpha) * error
    with np.errstate(all="ignore"):
        ratios = np.exp([effect, effect - margin, effect + margin])
        table = np.column_stack([*ratios, fit.reference.pvalue(effect / error)])
    index = frame.set_index(list(frame.columns)).index
    return pd.DataFrame(table, index, ["odds_ratio", "ci_lower", "ci_upper", "pvalue"])


def trend_table(fitter: DiscreteFitter, fit: Fit, exog: Frame, alpha: float) -> pd.DataFrame:
    """Each part's probability or odds ratio in each interval, for one row of covariates."""
    check_alpha(alpha)
    edges = fitter.plan.partition
    matrices = one_row(fitter.spec, exog, DiscretePredictions(fitter).code)
    frames = {}
    for part, matrix in zip(fitter.spec.transitions, matrices, strict=True):
        rows = np.hstack([part.baseline.basis, np.tile(matrix[0], (len(edges) - 1, 1))])
        names = part.baseline_names + part.coefficient_names
        value, error = fit.combinations(rows @ fit.picking(names))
        margin = fit.reference.critical(alpha) * error
        upper = value + margin
        if part.link_name == "log":
            upper = upper.clip(max=0)
        linear = np.array([value, value - margin, upper])
        with np.errstate(all="ignore"):
            natural = np.exp(linear) if part.name == "local" else part.link.chance(linear).yes
        columns = ["start", "stop", "estimate", "ci_lower", "ci_upper"]
        table = np.column_stack([edges[:-1], edges[1:], *natural])
        frames[part.name] = pd.DataFrame(table, band_labels(edges), columns)
    return pd.concat(frames, names=["part", "interval"])


def _combinations(exog: Frame) -> pd.DataFrame:
    """The rows of a frame, or every combination of the values in a dict."""
    if isinstance(exog, Mapping):
        values = [list(value) if np.ndim(value) else [value] for value in exog.values()]
        return pd.DataFrame(product(*values), columns=list(exog))
    table = Table(exog)
    return pd.DataFrame({name: table[name].array for name in table.columns})


def _contrasts(part: Submodel, frame: pd.DataFrame, reference: Mapping[str, object]) -> Floats:
    """Each row's design less the reference's. It is refused if that depends on other variables."""
    design = part.design
    known = Names(design.variables)
    frame = frame.rename(columns=known.as_given)
    reference = {str(known.as_given(name)): value for name, value in reference.items()}
    given = set(frame.columns)
    for name in [*frame.columns, *reference]:
        if name not in design.variables:
            hint = suggest(str(name), design.variables)
            raise DataError(f"{part.title} does not use {name!r}.{hint}")
    for name in reference:
        if name not in given:
            raise DataError(f"reference sets {name}, so the combinations must too.")
    for term, variables in design.term_variables().items():
        if variables & given and variables - given:
            raise DataError(
                f"Through {term}, these odds ratios depend on "
                f"{', '.join(sorted(variables - given))}. Give its value too."
            )
    rows = pd.concat([frame, frame.iloc[:1].assign(**reference)], ignore_index=True)
    others = {name: value for name, value in part.typical.items() if name not in given}
    matrix = design.apply(rows.assign(**others))
    return matrix[:-1] - matrix[-1]
