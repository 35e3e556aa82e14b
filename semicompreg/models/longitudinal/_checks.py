"""Score tests inside the model in discrete time, for terms that change with the interval."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import legvander

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.samples._units import Units
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._problem import Problem
from semicompreg.inference._checks import Finding
from semicompreg.inference._schoenfeld import tests_by_term
from semicompreg.inference._score_tests import Scores, efficient_scores
from semicompreg.likelihood._engine import Likelihood
from semicompreg.models.longitudinal._fitter import DiscreteFitter
from semicompreg.models.longitudinal.likelihood._blocks import PartPredictor, layout

#: From a part's number, working covariates, intervals and illness status, to further columns.
AddedColumns = Callable[[int, Floats, Ints, Mask], Floats]
_FEWEST_EVENTS = 20


@blockwise()
def discrete_findings(fitter: DiscreteFitter, estimate: Estimate, units: Units) -> list[Finding]:
    coordinates, rows, share = fitter.coordinates, fitter.sample.intervals, fitter.share
    linear, parts, unseen = fitter.linear, coordinates.parts, fitter.unseen
    size, count = len(rows.subject), len(linear[0].basis)
    rank = np.linspace(-1, 1, count)
    before = np.cumsum(rows.ill) - rows.ill
    ill_for = np.log1p(before - before[rows.opens][rows.subject])
    testable = [
        j
        for j, part in enumerate(parts)
        if part.events >= _FEWEST_EVENTS and part.baseline.names and not estimate.binding
    ]

    def scores(columns: AddedColumns) -> dict[int, Scores]:
        """Each person-interval becomes a record of its own."""
        wide: list[PartPredictor] = []
        owner: list[int] = []
        for j, own in enumerate(linear):
            ill = np.repeat([False, True][: 1 + (j == 1)], size)
            record, interval = np.resize(rows.record, len(ill)), np.resize(rows.interval, len(ill))
            x = own.covariates[record + ill * len(linear[0].covariates)]
            extra = columns(j, x, interval, ill) if j in testable else x[:, :0]
            start = len(owner)
            owner += [-1] * (own.where.stop - own.where.start) + [j] * extra.shape[1]
            wide.append(PartPredictor(slice(start, len(owner)), own.basis, np.hstack([x, extra])))
        embed = np.eye(len(owner))[:, np.array(owner) < 0]
        blocks = layout(rows._replace(record=np.arange(size)), unseen, wide, coordinates)
        problem = Problem(coordinates, Likelihood(blocks), units.weights)
        problem = problem.penalised(None if share is None else share @ embed.T)
        added = {j: np.flatnonzero(np.array(owner) == j) for j in set(owner) - {-1}}
        point = embed @ coordinates.to_working(estimate.params)
        free = embed @ estimate.free_directions
        return efficient_scores(problem.likelihood, point, units.weights, units, free, added)

    def curves(j: int, x: Floats, interval: Ints, ill: Mask) -> Floats:
        first = coordinates.slices[j].start
        own = slice(first, first + len(parts[j].baseline.names))
        rigid = own.stop - first < count and (share is None or not share[:, own].any())
        return legvander(rank, min(count - 1, 3) * rigid)[interval, 1:]

    def durations(j: int, x: Floats, interval: Ints, ill: Mask) -> Floats:
        return (np.resize(ill_for, len(x)) * ill)[:, None][:, : int(j == 1)]

    def drifts(j: int, x: Floats, interval: Ints, ill: Mask) -> Floats:
        seen = (ill == np.resize(rows.ill, len(x))) * np.resize(units.weights[rows.subject], len(x))
        return (x - seen @ np.nan_to_num(x) / seen.sum()) * rank[interval, None]

    findings = []
    for j, own in scores(durations).items():
        fault = "Death after illness depends on how long ago the illness began"
        cure = "The effect of ill is then an average. Try IllnessDeath with clock='semi-markov'."
        test = own.test(units, cautious=True)
        findings.append(Finding("clock", parts[j].name, test, fault, cure))
    for j, own in scores(curves).items():
        name, fault = parts[j].name, f"The baseline of {parts[j].title} is too rigid"
        cure = f"Try baseline={{{name!r}: 'unstructured'}} or a larger PSpline."
        findings.append(Finding("baseline", name, own.test(units, cautious=True), fault, cure))
    for j, own in scores(drifts).items():
        part = parts[j]
        lost = np.isin(part.coefficient_names, list(estimate.limits))
        beta = estimate.params[coordinates.slices[j]][len(part.baseline.names) :]
        tests = tests_by_term(part, beta, part.whitening.rotation, own, lost, units)
        cure = "Its estimate is then an average. Fit early and late parts of the partition apart."
        for term in part.design.terms:
            name = f"{part.name}.{term}"
            fault = f"The effect of {term} in {part.name} changes with time"
            findings.append(Finding("constant effect", name, tests[name], fault, cure))
    return findings
