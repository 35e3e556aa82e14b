"""Penalties on roughness, and priors, as one more block of the likelihood."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from semicompreg._util._types import Floats, Ints, Mask, Objective, Quadratic
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Block, Likelihood
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._paths import Link


class Penalty(NamedTuple):
    """Its value times the sum of the squares of ``rows @ working`` is taken from the likelihood."""

    #: Such as "h1.baseline" or "h1.s(age)", and the parameters of that curve.
    name: str
    names: list[str]
    #: Linearly independent.
    rows: Floats
    #: None where the marginal likelihood chooses it.
    given: float | None = None
    #: Whether intervals take it for a prior, and so allow for the bias that it causes.
    is_prior: bool = True
    #: The power of the roughness's standard deviation that multiplies the marginal likelihood.
    #: Above 0 it keeps the chosen value finite.
    prior_power: float = 0.0


def penalty_on(
    name: str, names: list[str], rows: Floats, coordinates: Coordinates, given: float | None = None
) -> Penalty:
    """The penalty whose rows act on the named parameters, which are linear in the working ones."""
    origin = np.ones(len(coordinates.names))
    columns = [coordinates.names.index(parameter) for parameter in names]
    jacobian = coordinates.to_user(origin).jacobian[:, columns]
    return Penalty(name, names, rows=rows @ jacobian.T, given=given)


def penalties_of_terms(equation: Equation, coordinates: Coordinates) -> list[Penalty]:
    """A penalty for each smooth term of the equation's design."""
    design = equation.design
    penalties = []
    for term, penalised in design.smooth_terms.items():
        columns = design.terms[term]
        names = [equation.coefficient_names[j] for j in columns]
        rows = np.eye(len(columns))[np.isin(columns, penalised)]
        penalties.append(penalty_on(f"{equation.name}.{term}", names, rows, coordinates))
    return penalties


def share_of(penalties: Sequence[Penalty], values: Floats, units: float) -> Floats | None:
    """The rows of one unit's share of all the penalties at these values; None if that is 0."""
    rows = [
        np.sqrt(value / units) * penalty.rows
        for penalty, value in zip(penalties, values, strict=True)
        if value
    ]
    return np.vstack(rows) if rows else None


class _SharedOut:
    """A block in which every unit carries the same term."""

    def __init__(self, units: Ints, term: Objective) -> None:
        self.units = Link(units)
        self._size = len(units)
        self._term = term

    def total(self, params: Floats, weights: Floats) -> Quadratic:
        return self._term(params).times(float(weights.sum()))

    def by_unit(self, params: Floats) -> tuple[Floats, Floats]:
        value, gradient = self._term(params)[:2]
        return np.full(self._size, value), np.repeat(gradient[:, None], self._size, axis=1)


def with_term(likelihood: Likelihood, term: Objective, units: int) -> Likelihood:
    """The likelihood plus the term for each unit of weight.

    Since every unit carries it, so do subsamples, resamples and scores.
    """

    def blocks(keep: Mask | None) -> list[tuple[float, Block]]:
        kept = np.arange(units) if keep is None else np.flatnonzero(keep)
        return [(1.0, _SharedOut(kept, term))]

    return likelihood.extended(blocks)


def with_penalty(likelihood: Likelihood, share: Floats | None, units: int) -> Likelihood:
    return (
        likelihood if share is None else with_term(likelihood, partial(penalty_term, share), units)
    )


def penalty_term(share: Floats, params: Floats) -> Quadratic:
    """Minus the sum of the squares of ``share @ params``."""
    rows = share[:, : len(params)]
    rough = rows @ params
    return Quadratic(-rough @ rough, -2 * rough @ rows, -2 * rows.T @ rows)
