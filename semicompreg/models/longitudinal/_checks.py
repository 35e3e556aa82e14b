"""Score tests inside the model in discrete time, for terms that change with the interval."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander

from semicompreg._machine import blockwise
from semicompreg._types import Floats, Ints, Mask
from semicompreg.data.samples._units import Units
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._problem import Problem
from semicompreg.inference._checks import Finding
from semicompreg.inference._schoenfeld import tests_by_term
from semicompreg.inference._score_tests import Scores, efficient_scores
from semicompreg.likelihood._engine import Likelihood
from semicompreg.models.longitudinal._partition import PersonIntervals
from semicompreg.models.longitudinal.likelihood._blocks import Linear, layout, predictors
from semicompreg.models.longitudinal.likelihood._submodel import LinearCoordinates

#: From a part's number, working covariates, intervals and illness status, to further columns.
Columns = Callable[[int, Floats, Ints, Mask], Floats]
_FEWEST_EVENTS = 20


@blockwise()
def discrete_findings(
    coordinates: LinearCoordinates,
    matrices: list[Floats],
    rows: PersonIntervals,
    unseen: Floats,
    share: Floats | None,
    estimate: Estimate,
    units: Units,
) -> list[Finding]:
    """``share`` has the rows of one subject's share of the penalty."""
    linear, parts = predictors(coordinates, matrices), coordinates.parts
    size, count = len(rows.subject), len(linear[0].basis)
    rank = np.linspace(-1, 1, count)
    first = np.flatnonzero(np.diff(rows.subject, prepend=-1))
    before = np.cumsum(rows.ill) - rows.ill
    ill_for = np.log1p(before - before[first][rows.subject])
    testable = [
        j
        for j, part in enumerate(parts)
        if part.events >= _FEWEST_EVENTS and part.baseline.names and not estimate.binding
    ]

    def scores(columns: Columns) -> dict[int, Scores]:
        """Each person-interval becomes a record of its own."""
        wide: list[Linear] = []
        owner: list[int] = []
        for j, own in enumerate(linear):
            ill = np.repeat([False, True][: 1 + (j == 1)], size)
            record, interval = (
                np.resize(values, len(ill)) for values in (rows.record, rows.interval)
            )
            x = own.covariates[record + ill * len(matrices[0])]
            extra = columns(j, x, interval, ill) if j in testable else x[:, :0]
            start = len(owner)
            owner += [-1] * (own.where.stop - own.where.start) + [j] * extra.shape[1]
            wide.append(Linear(slice(start, len(owner)), own.basis, np.hstack([x, extra])))
        embed = np.eye(len(owner))[:, np.array(owner) < 0]
        blocks = layout(rows._replace(record=np.arange(size)), unseen, wide, coordinates)
        problem = Problem(coordinates, Likelihood(blocks), units.weights)
        problem = problem.penalised(None if share is None else share @ embed.T)
        added = {j: np.flatnonzero(np.array(owner) == j) for j in set(owner) - {-1}}
        point, free = (
            embed @ coordinates.to_working(estimate.params),
            embed @ estimate.free_directions,
        )
        return efficient_scores(problem.likelihood, point, units.weights, units, free, added)

    def curves(j: int, x: Floats, interval: Ints, ill: Mask) -> Floats:
        first = coordinates.slices[j].start
        own = slice(first, first + len(parts[j].baseline.names))
        rigid = own.stop - first < count and (share is None or not share[:, own].any())
        return legvander(rank, min(count - 1, 3) * rigid)[interval, 1:]

    durations = scores(
        lambda j, x, k, ill: (np.resize(ill_for, len(x)) * ill)[:, None][:, : int(j == 1)]
    )
    findings = [
        Finding(
            "clock",
            parts[j].name,
            own.test(units, cautious=True),
            "Death after illness depends on how long ago the illness began",
            "The effect of ill is then an average. Try IllnessDeath with clock='semi-markov'.",
        )
        for j, own in durations.items()
    ]
    findings += [
        Finding(
            "baseline",
            parts[j].name,
            own.test(units, cautious=True),
            f"The baseline of {parts[j].title} is too rigid",
            f"Try baseline={{{parts[j].name!r}: 'unstructured'}} or a larger PSpline.",
        )
        for j, own in scores(curves).items()
    ]

    def drifts(j: int, x: Floats, interval: Ints, ill: Mask) -> Floats:
        seen = (ill == np.resize(rows.ill, len(x))) * np.resize(units.weights[rows.subject], len(x))
        return (x - seen @ np.nan_to_num(x) / seen.sum()) * rank[interval, None]

    for j, own in scores(drifts).items():
        name, terms, rotation = parts[j].name, parts[j].design.terms, parts[j].whitening.rotation
        lost = np.isin(parts[j].coefficient_names, list(estimate.limits))
        beta = estimate.params[coordinates.slices[j]][len(parts[j].baseline.names) :]
        tests = tests_by_term(parts[j], beta, rotation, own, lost, units)
        findings += [
            Finding(
                "constant effect",
                f"{name}.{term}",
                tests[f"{name}.{term}"],
                f"The effect of {term} in {name} changes with time",
                "Its estimate is then an average. Fit early and late parts of the partition apart.",
            )
            for term in terms
        ]
    return findings
