"""The score test of proportional hazards, from a Cox model of one transition."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.samples._units import Units
from semicompreg.fitting._problem import TOLERANCE
from semicompreg.hazards._cox import Cox
from semicompreg.inference._score_tests import Scores, Test
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._paths import Events, Spells
from semicompreg.likelihood._transition import Transition
from semicompreg.likelihood.cox._partial import PartialLikelihood
from semicompreg.likelihood.cox._risk_sets import CoxRiskSets
from semicompreg.likelihood.cox._risks import Pool, RiskRows
from semicompreg.optimize._constraints import Constraints
from semicompreg.optimize._newton import maximize
from semicompreg.reporting._notebook import as_html

Transform = Literal["km", "rank", "identity", "log"]


@dataclass(frozen=True, repr=False)
class ProportionalHazardsTest:
    """Tests of whether each effect drifts with time.

    Attributes
    ----------
    table : DataFrame
        ``statistic``, ``df`` and ``pvalue`` for each term (``h1.rx``) and for all of a
        transition's terms together (``h1``).
    residuals : dict of DataFrame
        For each transition, the scaled Schoenfeld residuals plus the Cox estimate: a row for each
        event, indexed by (row, time), whose local mean estimates the coefficient at that time.
    """

    table: pd.DataFrame
    residuals: dict[str, pd.DataFrame]
    #: The row of the sample that each residual is from.
    _rows: dict[str, Ints]

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return as_html("Tests of whether each effect changes with time", self.table, whole=True)


def _transformed(
    transform: str, spells: Spells, events: Events, weights: Floats
) -> tuple[Floats, Floats]:
    """The distinct event times of all strata together, and the function of time at each."""
    sets = CoxRiskSets(spells, events)
    counts = weights[spells.row]
    if transform == "km":
        surviving = 1 - sets.at_events(weights[events.row]) / sets.at_risk(counts)
        return sets.times, 1 - np.append(1.0, np.cumprod(surviving)[:-1])
    if transform == "rank":  # among all exits, with ties at their mean rank
        order = np.argsort(spells.stop)
        ranks = np.append(0.0, np.cumsum(counts[order]))
        stop = spells.stop[order]
        low, high = (np.searchsorted(stop, sets.times * (1 + margin)) for margin in (-1e-11, 1e-11))
        return sets.times, (ranks[low] + ranks[high]) / 2
    return sets.times, np.log(sets.times) if transform == "log" else sets.times


class CoxCheck(NamedTuple):
    """What a Cox model of one transition says of its effects over time."""

    scores: Scores
    #: The columns of the design that have no finite estimate.
    lost: Mask
    #: The distinct event times, and the function of time at each.
    scale: tuple[Floats, Floats]
    #: The events in order of time: their rows, their times, and the scaled residuals.
    rows: Ints
    times: Floats
    residuals: Floats


@blockwise()
def cox_check(
    transition: Transition,
    matrix: Floats,
    spells: Spells,
    events: Events,
    units: Units,
    frailty: Floats,
    transform: str,
) -> CoxCheck:
    """Fit a Cox model to one transition, and score the drift of each effect with time.

    Each row's predicted ``frailty`` is an offset, so a constant effect does not seem to fade.

    An effect in ``tv()`` is taken as constant, so its residuals show its whole course.
    """
    stratum, offset = transition.stratum_of(matrix), transition.offset_of(matrix)
    strata = None if stratum is None else (stratum[spells.row], stratum[events.row])
    size = len(transition.design.names) - len(transition.timing.columns)
    sets = CoxRiskSets(spells, events, strata)
    covariates = transition.whitened(matrix)[:size]
    mean_weight = units.weights.sum() / units.counts.sum()
    weights = units.weights / mean_weight
    known = np.log(frailty) + (0.0 if offset is None else offset)

    def risk_rows(records: Spells | Events) -> RiskRows:
        rows = records.row
        return RiskRows(records.path, np.empty((len(rows), 0)), covariates[:, rows], known[rows])

    at_risk, at_events = risk_rows(spells), risk_rows(events)
    pool = Pool(sets, at_risk, at_events, np.empty((0, len(sets.times))))
    # Events of one cluster at one time are not independent, so Efron's rule takes them as one.
    distinct = np.unique(sets.slot * len(units.unit) + units.unit[events.row], return_index=True)[1]
    tied = np.bincount(sets.slot[distinct], units.copies[events.row[distinct]]).astype(int)
    efron = transition.baseline != Cox("breslow")
    cox = PartialLikelihood(pool, weights[spells.row], weights[events.row], tied if efron else None)
    unconstrained = Constraints(np.empty((0, size)), np.empty(0), ())
    maximum = maximize(
        cox.objective, np.zeros(size), unconstrained, maxiter=200, tolerance=TOLERANCE
    )
    sums = cox.sums(maximum.x)
    scale = _transformed(transform, spells, events, weights)
    g = np.interp(sets.times, *scale)
    g = g - np.average(g, weights=cox.mass)
    g /= np.abs(g).max() or 1.0

    # The score for the slopes of the coefficients in g, and its variance given the coefficients.
    curvatures = -np.einsum("ij,ik,kj->j", maximum.curved, maximum.at.hessian, maximum.curved)
    inverse = (maximum.curved / curvatures) @ maximum.curved.T
    cross = cox.information(sums, g)
    score = g @ (cox.observed - sums.expected)
    variance = scatter = cox.information(sums, g**2) - cross @ inverse @ cross
    if units.robust:
        parts = np.vstack(cox.residuals(sums, g)) - np.vstack(cox.residuals(sums)) @ inverse @ cross
        totals = units.uncorrected().totals(np.append(spells.row, events.row))
        totals = totals @ parts / mean_weight
        scatter = totals.T @ totals

    rotation = transition.whitening.rotation[:size, :size]
    lost = np.linalg.norm(rotation @ maximum.flat, axis=1) > 1e-4 * np.linalg.norm(rotation, axis=1)
    lost |= not maximum.converged
    raw = at_events.covariates - (sums.expected.T / cox.mass)[:, sets.slot]
    scaled = (rotation @ (maximum.x[:, None] + cox.mass.sum() * inverse @ raw)).T
    times = sets.times[sets.slot]
    residuals = np.where(lost, np.nan, scaled)
    order = np.argsort(times, kind="stable")
    return CoxCheck(
        scores=Scores(score, variance, scatter, size=1e-3),
        lost=lost,
        scale=scale,
        rows=events.row[order],
        times=times[order],
        residuals=residuals[order],
    )


def tests_by_term(
    equation: Equation,
    coefficients: Floats,
    rotation: Floats,
    scores: Scores | None,
    lost: Mask,
    units: Units,
) -> dict[str, Test]:
    """Tests of each term of a transition and of all together, from its working covariates' scores.

    A smooth term counts as one covariate, its fitted curve, as in ``cox.zph``.
    """
    columns_of = np.linalg.inv(rotation)  # each of the user's columns, in working ones
    design = equation.design
    # For each test: the combinations that it is of, and whether any has no finite estimate.
    hypotheses = {}
    for term, columns in design.terms.items():
        if set(columns) & set(design.time_columns):
            continue
        axes = columns_of[:, columns]
        if term in design.smooth_terms:
            axes = axes @ coefficients[columns, None]
        hypotheses[f"{equation.name}.{term}"] = axes / np.abs(axes).max(axis=0), lost[columns].any()
    hypotheses[equation.name] = np.hstack([axes for axes, _ in hypotheses.values()]), lost.any()
    tests = {}
    for name, (axes, is_lost) in hypotheses.items():
        if scores is None or is_lost:
            tests[name] = Test(statistic=np.nan, df=axes.shape[1], pvalue=np.nan)
        else:
            tests[name] = scores.test(units, axes)
    return tests
