"""Checks of a fitted model of hazards against its data."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy.stats import chi2

from semicompreg._compatibility import Feature
from semicompreg._states import StateGraph
from semicompreg._util._exceptions import quietly, suggest
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Ints
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._hazard_jobs import RowHazards
from semicompreg.continuous._hazard_simulator import HazardSimulator
from semicompreg.continuous._hazard_wording import HazardWording
from semicompreg.data.samples._units import Units
from semicompreg.fitting._fit import Fit
from semicompreg.frailties._compound import Compound
from semicompreg.hazards._cox import Cox, Stepped
from semicompreg.inference._checks import Finding
from semicompreg.inference._fitted_occupation import fitted_occupation, totals_by_transition
from semicompreg.inference._lives import MultiplicativeFrailty
from semicompreg.inference._misfit import MOST_PATHS, baseline_tests, clock_tests, drift_scores
from semicompreg.inference._schoenfeld import ProportionalHazardsTest, cox_check, tests_by_term
from semicompreg.inference._score_tests import Scores, Test
from semicompreg.likelihood._assembly import intensities_of
from semicompreg.likelihood.cox._jumps import JumpMembers
from semicompreg.likelihood.cox._partial import PartialBlock
from semicompreg.nonparametric._by_group import States, starting_points
from semicompreg.nonparametric._observed import Observed, certainly
from semicompreg.prediction._prediction import Prediction
from semicompreg.prediction._predictor import CovariateRows
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._check_plots import Residuals
from semicompreg.summaries._presentation import Presentation


def _frailties(fitter: HazardFitter, params: Floats) -> Floats:
    """Transitions x rows: the mean of the frailty in each hazard, given the data."""
    sample = fitter.spec.rows
    if not fitter.spec.coordinates.frailty_parameters:
        mean = fitter.posterior_frailty(params)[0][sample.unit_of_row]
        return np.broadcast_to(mean, (len(fitter.spec.transitions), len(mean)))
    with quietly():
        simulator = HazardSimulator(fitter)
        lives = simulator.lives(params)
        predictor, compound = simulator.subjects(params)
    people = sample.people
    histories = totals_by_transition(lives, predictor.curves_of(slice(None)))
    if not sample.has_groups:
        size = len(sample.unit_counts)
        return compound.means(*histories, np.arange(size), np.ones(size))[:, sample.unit_of_row]
    copies = people.counts / people.unit_counts[people.unit_of_row]
    return compound.means(*histories, people.unit_of_row, copies)[:, sample.person_of_row]


def test_drift(fitter: HazardFitter, fit: Fit, transform: str) -> ProportionalHazardsTest:
    sample, units = fit.spec.rows, fit.units
    plain, transitions = fitter.observed, fitter.spec.transitions
    frailty = np.ones((len(transitions), len(sample.rows)))
    excess = any(transition.excess_names for transition in transitions)
    has_frailty = fit.theta or fit.spec.coordinates.frailty_parameters
    if has_frailty and any(t.ratio_names for t in transitions):
        frailty = _frailties(fitter, fit.estimate.params)
    matrices, spells, events = fitter.matrices, plain.spells, plain.events
    checks = {
        k: cox_check(
            t,
            matrices[k],
            spells[k],
            events[k],
            units=units,
            frailty=frailty[k],
            transform=transform,
        )
        for k, t in enumerate(transitions)
        if t.design.names and not t.is_accelerated
    }
    scores: dict[int, Scores] = {k: check.scores for k, check in checks.items()}
    special = excess or any(t.design.smooth_terms or t.timing.terms for t in transitions)
    special = special or fit.spec.expected is not None
    inside = bool(fit.spec.distribution or special or fitter.structure.has_unseen(sample))
    if inside:
        units = fit.score_units
        scales = {k: check.scale for k, check in checks.items()}
        scores = drift_scores(
            fitter.for_score_tests(fit.estimate), plain, units, fit.estimate.binding, scales
        )
    tests: dict[str, Test] = {}
    residuals = {}
    for k, check in checks.items():
        t = transitions[k]
        lost = np.isin(t.coefficient_names, fit.at_boundary) if inside else check.lost
        beta = fit.picking(t.coefficient_names) @ fit.estimate.params
        tests |= tests_by_term(t, beta, t.whitening.rotation, scores.get(k), lost, units)
        if fit.spec.is_excess_hazard(t.name):  # its residuals are those of all deaths
            continue
        labels = [sample.index[check.rows].to_flat_index(), check.times]
        index = pd.MultiIndex.from_arrays(labels, names=["row", "time"])
        residuals[t.name] = pd.DataFrame(
            check.residuals, index, t.coefficient_names[: len(check.lost)]
        )
    table = pd.DataFrame(list(tests.values()), list(tests))
    rows = {transitions[k].name: check.rows for k, check in checks.items()}
    return ProportionalHazardsTest(table, residuals, rows)


def misfits(
    fitter: HazardFitter, fit: Fit, wording: HazardWording, baselines: bool
) -> list[Finding]:
    """Tests of the clocks, and if asked of the baselines."""
    findings = []
    clocks = {
        k: resets
        for k, resets in fitter.structure.clocks.items()
        if not any(k in ks for ks in fit.spec.roles.onset.values())
        and not fitter.spec.transitions[k].design.onsets
    }
    if not (clocks or baselines):
        return []
    fitted = fitter.for_score_tests(fit.estimate, MOST_PATHS)
    plain, units, binding = fitter.observed, fit.score_units, fit.estimate.binding
    for k, test in clock_tests(fitted, plain, units, binding, clocks).items():
        problem, cure = wording.wrong_clock(k, clocks[k])
        findings.append(Finding("clock", fitter.spec.transitions[k].name, test, problem, cure))
    if baselines:
        for k, test in baseline_tests(fitted, plain, units, binding).items():
            name = fitter.spec.transitions[k].name
            problem, cure = wording.rigid_baseline(k, fit.theta)
            findings.append(Finding("baseline", name, test, problem, cure))
    return findings


def unlike_groups(fitter: HazardFitter, fit: Fit) -> list[Finding]:
    """A group may be high in one transition and low in another, which its frailty cannot show.

    The residuals are at each group's own frailty, so their variance is below the expected count,
    and the test is cautious.
    """
    sample, people = fit.spec.rows, fit.spec.rows.people
    has_residuals = Feature.CURE not in fit.spec.features
    if not (
        fit.spec.distribution and sample.has_groups and has_residuals
    ) or fitter.structure.has_unseen(sample):
        return []
    if fit.spec.expected:
        return []
    residuals = martingale_residuals(fitter, fit.estimate.params)
    size = len(people.unit_labels)
    findings = []
    for transition, events in zip(fitter.spec.transitions, fitter.observed.events, strict=True):
        seen = np.bincount(sample.unit_of_row[events.row], sample.counts[events.row], size)
        excess = np.bincount(people.unit_of_row, people.counts * residuals[transition.name])
        squares = excess**2 / (seen - excess + 1)
        worst = squares.argmax()
        test = Test(squares.sum(), size, chi2.sf(squares.sum(), size))
        problem = f"The groups differ in {transition.title} in a way that their frailty does not"
        cure = (
            f"Group {people.unit_labels[worst]} has {seen[worst]:.0f} events where "
            f"{seen[worst] - excess[worst]:.1f} are expected. The effects and the groups' risks "
            "can be far off. Give the group as a factor in the formula, without groups=."
        )
        findings.append(Finding("groups", transition.name, test, f"{problem} capture", cure))
    return findings


def changing_effects(fitter: HazardFitter, fit: Fit) -> list[Finding]:
    findings = []
    has_ratios = any(t.design.names and not t.is_accelerated for t in fitter.spec.transitions)
    can_test = has_ratios and Feature.CURE not in fit.spec.features
    table = test_drift(fitter, fit, "km").table if can_test else pd.DataFrame()
    added = {name for t in fitter.spec.transitions for name in t.excess_names}
    timed = {t.name: t.design.timed for t in fitter.spec.transitions}
    for transition, term, names in fit.spec.terms():
        name = f"{transition}.{term}"
        excess = names[0] in added
        if name not in table.index:  # the change with time itself
            continue
        findings.append(
            Finding(
                "constant effect" if excess else "proportional hazards",
                name,
                Test(*table.loc[name]),
                f"The effect of {term} in {transition} changes with time",
                _cure_for_drift(term, names[0], excess, term in timed[transition], fit),
            )
        )
    return findings


def _cure_for_drift(term: str, first: str, excess: bool, timed: bool, fit: Fit) -> str:
    if fit.spec.expected:  # it has no residuals to look at
        cure = "Give its tv() knots= or more cuts=" if timed else f"Write tv({term})"
        return f"Its estimate is then an average. {cure} in that transition."
    look = f"Look at plot_schoenfeld({first!r})"
    if timed:
        return f"Its tv() does not follow that. {look}, and give it knots= or more cuts=."
    cure = "fit early and late times apart" if excess else f"write tv({term}) in that transition"
    return f"Its estimate is then an average. {look}, and {cure}."


@blockwise()
def martingale_residuals(fitter: HazardFitter, params: Floats) -> pd.DataFrame:
    spec, sample, paths = fitter.spec, fitter.spec.rows, fitter.observed
    spec.check_allows(Feature.RESIDUALS)
    fitter.structure.warn_if_imputed(sample)
    person = sample.person_of_row
    frailty = _frailties(fitter, params)
    working = fitter.working(params)
    stepped = {key: Stepped(steps) for key, steps in fitter.steps(working).items()}
    predictor = RowHazards.of(fitter).predictor(working, CovariateRows(fitter.matrices), stepped)
    given = fitter.action.frailty_given(spec.distribution, predictor)
    if isinstance(given, Compound):
        given = MultiplicativeFrailty(None, 0.0)
    size = person[-1] + 1
    columns = {}
    efron_corrections = _spared_by_efron(fitter, working)
    for k, transition in enumerate(spec.transitions):
        _, row, start, stop = paths.spells[k]
        events = paths.events[k].row
        curve = predictor.curves[k].take(predictor.inverse[row])
        cumulative = np.einsum("ij,ji->i", curve.coefficients, curve.cumulative(start, stop))
        expected = np.bincount(
            person[row], given.expected(cumulative, stop - start, frailty[k, row]), size
        )
        corrections = efron_corrections.get(k, np.zeros(len(events)))
        columns[transition.name] = np.bincount(person[events], corrections + 1.0, size) - expected
    return pd.DataFrame(columns, sample.people.index)


def _spared_by_efron(fitter: HazardFitter, working: Floats) -> dict[int, Floats]:
    """By transition, the part of its own jump that each tied event was not at risk of."""
    sample, paths, transitions = fitter.spec.rows, fitter.observed, fitter.spec.transitions
    if not any(t.baseline == Cox("efron") for t in transitions):
        return {}
    size = len(sample.rows)
    members = JumpMembers(
        observed=paths,
        given=None,
        intensities=intensities_of(transitions, fitter.matrices),
        frailty=None,
        unit=np.arange(size),
        copies=np.ones(size),
        weights=sample.total_weights,
        counts=sample.counts,
    )
    corrections: dict[int, Floats] = {}
    for k, values in PartialBlock(members).efron_corrections(working).items():
        event_paths = {j: paths.events[j].path for j in members.pools[k]}
        # The values are in the order of the paths, over all the transitions that share a baseline.
        order = np.argsort(np.concatenate(list(event_paths.values())), kind="stable")
        ends = np.cumsum([len(path) for path in event_paths.values()])
        corrections |= zip(event_paths, np.split(values[np.argsort(order)], ends[:-1]), strict=True)
    return corrections


def occupations(
    fitter: HazardFitter,
    fit: Fit,
    state: Hashable,
    start: float,
    steps: Floats | None,
    times: Floats,
    by: pd.DataFrame,
) -> tuple[Prediction, list[pd.DataFrame]]:
    """The Aalen-Johansen estimate at ``steps``, and the model's version of it at ``times``.

    There is one of those for each group of the columns ``by``, which have a row for each person.
    """
    fit.check_allows(Feature.PLOT_FIT)
    params, units = fit.estimate.params, fit.units
    lives = HazardSimulator(fitter).lives(params)
    initial = certainly(fitter.structure.state_or_mix(state), len(lives.names))
    stays = lives.stays
    pairs = [(lives.shown[arrow.source], lives.shown[arrow.target]) for arrow in lives.arrows]
    seen = Observed(
        stays=stays,
        since=stays.start,
        graph=StateGraph.of(lives.names, pairs),
        by=by.iloc[fit.spec.rows.person_of_row],
        units=units,
        person=units.unit,
        captions=Captions(),
    )
    observed = States(seen, steps, start, initial).estimates()
    predictor, frailty = HazardSimulator(fitter).subjects(params)
    members = units.counts / fit.spec.rows.unit_counts[units.likelihood_unit]
    curves = predictor.curves_of(slice(None))
    fitted = [
        fitted_occupation(
            lives,
            curves,
            frailty,
            units=units,
            members=members,
            initial=first,
            start=start,
            times=times,
            stay_weights=1.0 * rows[lives.row],
        )
        for rows, first in starting_points(seen, start, initial)
    ]
    return observed, [pd.DataFrame(group, times, observed.predicted.columns) for group in fitted]


def drifts(
    test: ProportionalHazardsTest,
    shown: Presentation,
    names: Sequence[str] | None,
    alpha: float,
) -> list[Residuals]:
    """The residuals of these coefficients, or of these transitions; by default of all."""
    fit, captions, labelled = shown.fit, shown.wording.captions, shown.parameter_labels
    fit.check_allows(Feature.RESIDUALS)
    known = {name: key for key, frame in test.residuals.items() for name in frame}
    chosen = list(known) if names is None else []
    for wanted in names or []:
        matching = [name for name, key in known.items() if wanted in (name, key)]
        if not matching:
            raise ValueError(f"There is no coefficient {wanted!r}.{suggest(wanted, known)}")
        chosen += matching
    term_of = {name: f"{t}.{term}" for t, term, columns in fit.spec.terms() for name in columns}
    ratios = [name for t in fit.spec.transitions for name in t.ratio_names]
    units = fit.units
    panels = []
    for name in chosen:
        transition = known[name]
        residuals = test.residuals[transition][name].droplevel("row")
        rows = test._rows[transition]
        times, values = residuals.index.to_numpy(), residuals.to_numpy()
        trend = None
        if np.isfinite(values).all():
            smooth, error = _trend(times, values, rows, units)
            mean = float(np.average(values, weights=units.weights[rows]))
            trend = smooth, units.reference.critical(alpha) * error, mean
        # The test of an excess risk is not about the ratio that is drawn.
        pvalue = test.table.pvalue[term_of[name]] if name in ratios else np.nan
        title = f"{captions.name(transition)}\n{labelled.get(name, name[len(transition) + 1 :])}"
        panels.append(
            Residuals(
                title=title,
                clock=captions.clock(transition),
                times=times,
                values=values,
                trend=trend,
                pvalue=pvalue,
            )
        )
    return panels


def _trend(times: Floats, values: Floats, rows: Ints, units: Units) -> tuple[Floats, Floats]:
    """A cubic in the rank of time, and its standard error."""
    weights = units.weights[rows]
    rank = pd.Series(np.cumsum(weights) - weights / 2).groupby(times).transform("mean").to_numpy()
    degree = min(3, len(np.unique(times)) - 1)
    root = np.sqrt(weights)[:, None]
    basis = np.linalg.qr(np.vander(2 * rank / weights.sum() - 1, degree + 1) * root)[0] / root
    trend = basis @ (basis.T @ (values * weights))
    if units.robust:
        parts = units.totals(rows) @ (basis * (values - trend)[:, None])
        return trend, np.sqrt(np.einsum("ij,jk,ik->i", basis, parts.T @ parts, basis))
    variance = weights @ (values - trend) ** 2 / max(weights.sum() - degree - 1, 1)
    return trend, np.sqrt(variance * (basis**2).sum(axis=1))
