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
    sets, counts = CoxRiskSets(spells, events), weights[spells.row]
    if transform == "km":
        falls = 1 - sets.at_events(weights[events.row]) / sets.at_risk(counts)
        return sets.times, 1 - np.append(1.0, np.cumprod(falls)[:-1])
    if transform == "rank":  # among all exits, with ties at their mean rank
        order = np.argsort(spells.stop)
        ranks, stop = np.append(0.0, np.cumsum(counts[order])), spells.stop[order]
        low, high = (np.searchsorted(stop, sets.times * (1 + d)) for d in (-1e-11, 1e-11))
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
    """Each row's predicted ``frailty`` is an offset, so a constant effect does not seem to fade.

    An effect in ``tv()`` is taken as constant, so its residuals show its whole course.
    """
    stratum, offset = transition.stratum_of(matrix), transition.offset_of(matrix)
    strata = None if stratum is None else (stratum[spells.row], stratum[events.row])
    size = len(transition.design.names) - len(transition.timing.columns)
    sets, x = CoxRiskSets(spells, events, strata), transition.whitened(matrix)[:size]
    level = units.weights.sum() / units.counts.sum()
    weights, known = units.weights / level, np.log(frailty) + (0.0 if offset is None else offset)
    at_risk, at_events = (
        RiskRows(own.path, np.empty((len(own.row), 0)), x[:, own.row], known[own.row])
        for own in (spells, events)
    )
    pool = Pool(sets, at_risk, at_events, np.empty((0, len(sets.times))))
    # Events of one cluster at one time are not independent, so Efron's rule takes them as one.
    distinct = np.unique(sets.slot * len(units.unit) + units.unit[events.row], return_index=True)[1]
    tied = np.bincount(sets.slot[distinct], units.copies[events.row[distinct]]).astype(int)
    efron = transition.baseline != Cox("breslow")
    cox = PartialLikelihood(pool, weights[spells.row], weights[events.row], tied if efron else None)
    unconstrained = Constraints(np.empty((0, size)), np.empty(0), ())
    top = maximize(cox.objective, np.zeros(size), unconstrained, maxiter=200, tolerance=TOLERANCE)
    sums, scale = cox.sums(top.x), _transformed(transform, spells, events, weights)
    g = np.interp(sets.times, *scale)
    g = g - np.average(g, weights=cox.mass)
    g /= np.abs(g).max() or 1.0

    # The score for the slopes of the coefficients in g, and its variance given the coefficients.
    curvatures = -np.einsum("ij,ik,kj->j", top.curved, top.at.hessian, top.curved)
    inverse = (top.curved / curvatures) @ top.curved.T
    cross = cox.information(sums, g)
    score = g @ (cox.observed - sums.expected)
    variance = scatter = cox.information(sums, g**2) - cross @ inverse @ cross
    if units.robust:
        parts = np.vstack(cox.residuals(sums, g)) - np.vstack(cox.residuals(sums)) @ inverse @ cross
        totals = units.uncorrected().totals(np.append(spells.row, events.row))
        totals = totals @ parts / level
        scatter = totals.T @ totals

    rotation = transition.whitening.rotation[:size, :size]
    lost = np.linalg.norm(rotation @ top.flat, axis=1) > 1e-4 * np.linalg.norm(rotation, axis=1)
    lost |= not top.converged
    raw = at_events.covariates - (sums.expected.T / cox.mass)[:, sets.slot]
    scaled = (rotation @ (top.x[:, None] + cox.mass.sum() * inverse @ raw)).T
    times, residuals = sets.times[sets.slot], np.where(lost, np.nan, scaled)
    order, scores = np.argsort(times, kind="stable"), Scores(score, variance, scatter, 1e-3)
    return CoxCheck(scores, lost, scale, events.row[order], times[order], residuals[order])


def tests_by_term(
    equation: Equation,
    coefficients: Floats,
    rotation: Floats,
    scores: Scores | None,
    lost: Mask,
    units: Units,
) -> dict[str, Test]:
    """Of each term of a transition and of them all, from the scores of its working covariates.

    A smooth term counts as one covariate, its fitted curve, as in ``cox.zph``.
    """
    columns_of = np.linalg.inv(rotation)  # each of the user's columns, in working ones
    design, named = equation.design, {}
    for term, columns in design.terms.items():
        if set(columns) & set(design.time_columns):
            continue
        axes = columns_of[:, columns]
        axes = axes @ coefficients[columns, None] if term in design.smooth_terms else axes
        named[f"{equation.name}.{term}"] = axes / np.abs(axes).max(axis=0), lost[columns].any()
    named[equation.name] = np.hstack([axes for axes, _ in named.values()]), lost.any()
    return {
        name: Test(np.nan, axes.shape[1], np.nan)
        if scores is None or bad
        else scores.test(units, axes)
        for name, (axes, bad) in named.items()
    }
