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

#: From a part's position, working covariates, intervals and illness status, to further columns.
AddedColumns = Callable[[int, Floats, Ints, Mask], Floats]
_FEWEST_EVENTS = 20
#: The position of the part for death, which alone has rows for the ill.
_DEATH = 1


@blockwise()
def discrete_findings(fitter: DiscreteFitter, estimate: Estimate, units: Units) -> list[Finding]:
    """The tests of the time since illness, of the baselines, and of constant effects."""
    return [
        *_clock_findings(fitter, estimate, units),
        *_baseline_findings(fitter, estimate, units),
        *_constant_effect_findings(fitter, estimate, units),
    ]


def _clock_findings(fitter: DiscreteFitter, estimate: Estimate, units: Units) -> list[Finding]:
    """Test whether death depends on the number of intervals spent ill."""
    rows = fitter.sample.intervals
    ill_before = np.cumsum(rows.ill) - rows.ill
    log_duration = np.log1p(ill_before - ill_before[rows.opens][rows.subject])

    def duration(j: int, covariates: Floats, interval: Ints, ill: Mask) -> Floats:
        if j != _DEATH:
            return np.empty((len(covariates), 0))
        return (np.resize(log_duration, len(covariates)) * ill)[:, None]

    return [
        Finding(
            check="clock",
            subject=fitter.coordinates.parts[j].name,
            test=scores.test(units, cautious=True),
            problem="Death after illness depends on how long ago the illness began",
            cure="The effect of ill is then an average. Try IllnessDeath with clock='semi-markov'.",
        )
        for j, scores in _scores(fitter, estimate, units, duration).items()
    ]


def _baseline_findings(fitter: DiscreteFitter, estimate: Estimate, units: Units) -> list[Finding]:
    """Test a cubic in the interval, for each baseline that is neither saturated nor penalised."""
    parts = fitter.coordinates.parts
    penalty = fitter.share
    rank = _interval_ranks(fitter)

    def polynomial(j: int, covariates: Floats, interval: Ints, ill: Mask) -> Floats:
        first = fitter.coordinates.slices[j].start
        size = len(parts[j].baseline.names)
        penalised = penalty is not None and penalty[:, first : first + size].any()
        if size >= len(rank) or penalised:
            return np.empty((len(interval), 0))
        return legvander(rank, min(len(rank) - 1, 3))[interval, 1:]

    return [
        Finding(
            check="baseline",
            subject=parts[j].name,
            test=scores.test(units, cautious=True),
            problem=f"The baseline of {parts[j].title} is too rigid",
            cure=f"Try baseline={{{parts[j].name!r}: 'unstructured'}} or a larger PSpline.",
        )
        for j, scores in _scores(fitter, estimate, units, polynomial).items()
    ]


def _constant_effect_findings(
    fitter: DiscreteFitter, estimate: Estimate, units: Units
) -> list[Finding]:
    """Test each term's product with the rank of the interval."""
    rows = fitter.sample.intervals
    rank = _interval_ranks(fitter)

    def products(j: int, covariates: Floats, interval: Ints, ill: Mask) -> Floats:
        # Death has each row in both states. Only the state that was observed enters the mean.
        observed = ill == np.resize(rows.ill, len(covariates))
        weights = observed * np.resize(units.weights[rows.subject], len(covariates))
        mean = weights @ np.nan_to_num(covariates) / weights.sum()
        return (covariates - mean) * rank[interval, None]

    cure = "Its estimate is then an average. Fit early and late parts of the partition apart."
    findings = []
    for j, scores in _scores(fitter, estimate, units, products).items():
        part = fitter.coordinates.parts[j]
        params = estimate.params[fitter.coordinates.slices[j]]
        coefficients = params[len(part.baseline.names) :]
        lost = np.isin(part.coefficient_names, list(estimate.limits))
        tests = tests_by_term(
            part, coefficients, part.whitening.rotation, scores=scores, lost=lost, units=units
        )
        for term in part.design.terms:
            name = f"{part.name}.{term}"
            problem = f"The effect of {term} in {part.name} changes with time"
            findings.append(
                Finding(
                    check="constant effect",
                    subject=name,
                    test=tests[name],
                    problem=problem,
                    cure=cure,
                )
            )
    return findings


def _interval_ranks(fitter: DiscreteFitter) -> Floats:
    """The ranks of the intervals, scaled to run from -1 to 1."""
    return np.linspace(-1, 1, len(fitter.linear[0].basis))


def _scores(
    fitter: DiscreteFitter, estimate: Estimate, units: Units, added_columns: AddedColumns
) -> dict[int, Scores]:
    """The efficient scores of the added columns, by the position of each part that has any.

    These columns change with the interval, so each person-interval becomes a record of its own.
    """
    coordinates = fitter.coordinates
    rows = fitter.sample.intervals
    size = len(rows.subject)
    records = len(fitter.linear[0].covariates)
    widened = []
    # For each parameter of the wider model: the part that it was added to, or -1 for the fit's.
    added_to: list[int] = []
    for j, (part, predictor) in enumerate(zip(coordinates.parts, fitter.linear, strict=True)):
        ill = np.repeat([False, True] if j == _DEATH else [False], size)
        record = np.resize(rows.record, len(ill))
        interval = np.resize(rows.interval, len(ill))
        covariates = predictor.covariates[record + ill * records]
        if part.events >= _FEWEST_EVENTS and part.baseline.names and not estimate.binding:
            extra = added_columns(j, covariates, interval, ill)
        else:
            extra = np.empty((len(ill), 0))
        start = len(added_to)
        added_to += [-1] * (predictor.where.stop - predictor.where.start)
        added_to += [j] * extra.shape[1]
        where = slice(start, len(added_to))
        widened.append(PartPredictor(where, predictor.basis, np.hstack([covariates, extra])))
    embed = np.eye(len(added_to))[:, np.array(added_to) < 0]
    blocks = layout(rows._replace(record=np.arange(size)), fitter.unseen, widened, coordinates)
    problem = Problem(coordinates, Likelihood(blocks), units.weights)
    penalty = fitter.share
    problem = problem.penalised(None if penalty is None else penalty @ embed.T)
    return efficient_scores(
        problem.likelihood,
        point=embed @ coordinates.to_working(estimate.params),
        weights=units.weights,
        units=units,
        free=embed @ estimate.free_directions,
        added={j: np.flatnonzero(np.array(added_to) == j) for j in set(added_to) - {-1}},
    )
