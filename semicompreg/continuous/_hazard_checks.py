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
from semicompreg.inference._lives import Multiplying
from semicompreg.inference._misfit import MOST_PATHS, baseline_tests, clock_tests, drift_scores
from semicompreg.inference._schoenfeld import ProportionalHazardsTest, cox_check, tests_by_term
from semicompreg.inference._score_tests import Scores, Test
from semicompreg.likelihood._assembly import intensities_of
from semicompreg.likelihood.cox._jumps import JumpMembers
from semicompreg.likelihood.cox._partial import PartialBlock
from semicompreg.nonparametric._by_group import States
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
        lives, (predictor, compound) = (
            HazardSimulator(fitter).lives(params),
            HazardSimulator(fitter).subjects(params),
        )
    people, histories = sample.people, totals_by_transition(lives, predictor.curves_of(slice(None)))
    copies = people.counts / people.unit_counts[people.unit_of_row]
    return compound.means(*histories, people.unit_of_row, copies)[:, sample.person_of_row]


def test_drift(fitter: HazardFitter, fit: Fit, transform: str) -> ProportionalHazardsTest:
    sample, units = fit.spec.rows, fit.units
    plain, transitions = fitter.observed, fitter.spec.transitions
    frailty = np.ones((len(transitions), len(sample.rows)))
    excess = any(transition.excess_names for transition in transitions)
    if (fit.theta or fit.spec.coordinates.frailty_parameters) and any(
        t.ratio_names for t in transitions
    ):
        frailty = _frailties(fitter, fit.estimate.params)
    matrices, spells, events = fitter.matrices, plain.spells, plain.events
    checks = {
        k: cox_check(t, matrices[k], spells[k], events[k], units, frailty[k], transform)
        for k, t in enumerate(transitions)
        if t.design.names
    }
    scores: dict[int, Scores] = {k: own.scores for k, own in checks.items()}
    special = excess or any(t.design.smooth_terms or t.timing.terms for t in transitions)
    inside = bool(fit.spec.distribution or special or fitter.structure.has_unseen(sample))
    if inside:
        units, scales = fit.score_units, {k: own.scale for k, own in checks.items()}
        scores = drift_scores(
            fitter.for_score_tests(fit.estimate), plain, units, fit.estimate.binding, scales
        )
    tests: dict[str, Test] = {}
    residuals = {}
    for k, own in checks.items():
        t = transitions[k]
        lost = np.isin(t.coefficient_names, fit.at_boundary) if inside else own.lost
        beta = fit.picking(t.coefficient_names) @ fit.estimate.params
        tests |= tests_by_term(t, beta, t.whitening.rotation, scores.get(k), lost, units)
        labels = [sample.index[own.rows].to_flat_index(), own.times]
        index = pd.MultiIndex.from_arrays(labels, names=["row", "time"])
        residuals[t.name] = pd.DataFrame(own.residuals, index, t.coefficient_names[: len(own.lost)])
    table = pd.DataFrame(list(tests.values()), list(tests))
    rows = {transitions[k].name: own.rows for k, own in checks.items()}
    return ProportionalHazardsTest(table, residuals, rows)


def misfits(
    fitter: HazardFitter, fit: Fit, wording: HazardWording, baselines: bool
) -> list[Finding]:
    """Tests of the clocks, and if asked of the baselines."""
    findings = []
    clocks = {
        k: own
        for k, own in fitter.structure.clocks.items()
        if not any(k in ks for ks in fit.spec.roles.onset.values())
        and not fitter.spec.transitions[k].design.onsets
    }
    if not (clocks or baselines):
        return []
    fitted = fitter.for_score_tests(fit.estimate, MOST_PATHS)
    arguments = fitted, fitter.observed, fit.score_units, fit.estimate.binding
    for k, test in clock_tests(*arguments, clocks).items():
        name = fitter.spec.transitions[k].name
        findings.append(Finding("clock", name, test, *wording.wrong_clock(k, clocks[k])))
    for k, test in baseline_tests(*arguments).items() if baselines else ():
        name, words = fitter.spec.transitions[k].name, wording.rigid_baseline(k, fit.theta)
        findings.append(Finding("baseline", name, test, *words))
    return findings


def unlike_groups(fitter: HazardFitter, fit: Fit) -> list[Finding]:
    """A group may be high in one transition and low in another, which its frailty cannot show.

    The residuals are at each group's own frailty, so their variance is below the expected count,
    and the test is cautious.
    """
    sample, people = fit.spec.rows, fit.spec.rows.people
    if not (fit.spec.distribution and sample.has_groups) or fitter.structure.has_unseen(sample):
        return []
    residuals, size = martingale_residuals(fitter, fit.estimate.params), len(people.unit_labels)
    findings = []
    for transition, events in zip(fitter.spec.transitions, fitter.observed.events, strict=True):
        seen = np.bincount(sample.unit_of_row[events.row], sample.counts[events.row], size)
        excess = np.bincount(people.unit_of_row, people.counts * residuals[transition.name])
        squares = excess**2 / (seen - excess + 1)
        worst, test = squares.argmax(), Test(squares.sum(), size, chi2.sf(squares.sum(), size))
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
    table = test_drift(fitter, fit, "km").table if fit.spec.n_coefficients else pd.DataFrame()
    added = {name for t in fitter.spec.transitions for name in t.excess_names}
    timed = {t.name: t.design.timed for t in fitter.spec.transitions}
    for transition, term, names in fit.spec.terms():
        name, excess = f"{transition}.{term}", names[0] in added
        if name not in table.index:  # the change with time itself
            continue
        findings.append(
            Finding(
                "constant effect" if excess else "proportional hazards",
                name,
                Test(*table.loc[name]),
                f"The effect of {term} in {transition} changes with time",
                _cure_for_drift(term, names[0], excess, term in timed[transition]),
            )
        )
    return findings


def _cure_for_drift(term: str, first: str, excess: bool, timed: bool) -> str:
    look = f"Look at plot_schoenfeld({first!r})"
    if timed:
        return f"Its tv() does not follow that. {look}, and give it knots= or more cuts=."
    cure = "fit early and late times apart" if excess else f"write tv({term}) in that transition"
    return f"Its estimate is then an average. {look}, and {cure}."


@blockwise()
def martingale_residuals(fitter: HazardFitter, params: Floats) -> pd.DataFrame:
    spec, sample, paths = fitter.spec, fitter.spec.rows, fitter.observed
    fitter.structure.warn_if_imputed(sample)
    person = sample.person_of_row
    frailty, working = _frailties(fitter, params), fitter.working(params)
    stepped = {key: Stepped(own) for key, own in fitter.steps(working).items()}
    predictor = RowHazards.of(fitter).predictor(working, CovariateRows(fitter.matrices), stepped)
    given, size, columns = (
        fitter.action.frailty_given(spec.distribution, predictor),
        person[-1] + 1,
        {},
    )
    given = Multiplying(None, 0.0) if isinstance(given, Compound) else given
    efron_corrections = _spared_by_efron(fitter, working)
    for k, transition in enumerate(spec.transitions):
        (_, row, start, stop), events = paths.spells[k], paths.events[k].row
        curve = predictor.curves[k].take(predictor.inverse[row])
        doses = np.einsum("ij,ji->i", curve.coefficients, curve.cumulative(start, stop))
        expected = np.bincount(
            person[row], given.expected(doses, stop - start, frailty[k, row]), size
        )
        columns[transition.name] = (
            np.bincount(person[events], efron_corrections.get(k, 0 * events) + 1.0, size) - expected
        )
    return pd.DataFrame(columns, sample.people.index)


def _spared_by_efron(fitter: HazardFitter, working: Floats) -> dict[int, Floats]:
    """For each event: those that are tied are at risk of only a part of their own jump."""
    sample, paths, transitions = fitter.spec.rows, fitter.observed, fitter.spec.transitions
    if not any(t.baseline == Cox("efron") for t in transitions):
        return {}
    size = len(sample.rows)
    rows = np.arange(size), np.ones(size), sample.total_weights, sample.counts
    members = JumpMembers(paths, None, intensities_of(transitions, fitter.matrices), None, *rows)
    found: dict[int, Floats] = {}
    for k, values in PartialBlock(members).efron_corrections(working).items():
        own = {j: paths.events[j].path for j in members.pools[k]}
        values = values[np.argsort(np.argsort(np.concatenate(list(own.values())), kind="stable"))]
        found |= zip(
            own, np.split(values, np.cumsum([len(e) for e in own.values()])[:-1]), strict=True
        )
    return found


def occupations(
    fitter: HazardFitter,
    fit: Fit,
    state: Hashable,
    start: float,
    steps: Floats | None,
    times: Floats,
) -> tuple[Prediction, pd.DataFrame]:
    """The Aalen-Johansen estimate at ``steps``, and the model's version of it at ``times``."""
    fit.check_allows(Feature.PLOT_FIT)
    params, units = fit.estimate.params, fit.units
    lives = HazardSimulator(fitter).lives(params)
    initial = certainly(fitter.structure.state_or_mix(state), len(lives.names))
    stays, nobody = lives.stays, pd.DataFrame(index=range(len(units.weights)))
    pairs = [(lives.shown[arrow.source], lives.shown[arrow.target]) for arrow in lives.arrows]
    seen = Observed(
        stays=stays,
        since=stays.start,
        graph=StateGraph.of(lives.names, pairs),
        by=nobody,
        units=units,
        person=units.unit,
        captions=Captions(),
    )
    observed = States(seen, steps, start, initial).estimates()
    if initial is None:
        initial = States(seen, start, start, None).estimates().predicted.to_numpy()[0]
    predictor, frailty = HazardSimulator(fitter).subjects(params)
    members = units.counts / fit.spec.rows.unit_counts[units.likelihood_unit]
    curves = predictor.curves_of(slice(None))
    twin = fitted_occupation(lives, curves, frailty, units, members, initial, start, times)
    return observed, pd.DataFrame(twin, times, observed.predicted.columns)


def drifts(
    test: ProportionalHazardsTest,
    shown: Presentation,
    names: Sequence[str] | None,
    alpha: float,
) -> list[Residuals]:
    """The residuals of these coefficients, or of these transitions; by default of all."""
    fit, captions, labelled = shown.fit, shown.wording.captions, shown.parameter_labels
    known = {name: key for key, frame in test.residuals.items() for name in frame}
    chosen = list(known) if names is None else []
    for wanted in names or []:
        matching = [name for name, key in known.items() if wanted in (name, key)]
        if not matching:
            raise ValueError(f"There is no coefficient {wanted!r}.{suggest(wanted, known)}")
        chosen += matching
    term_of = {name: f"{t}.{term}" for t, term, own in fit.spec.terms() for name in own}
    ratios = [name for t in fit.spec.transitions for name in t.ratio_names]
    found, units = [], fit.units
    for name in chosen:
        residuals = test.residuals[known[name]][name].droplevel("row")
        rows = test._rows[known[name]]
        times, values, trend = residuals.index.to_numpy(), residuals.to_numpy(), None
        if np.isfinite(values).all():
            smooth, error = _trend(times, values, rows, units)
            mean = float(np.average(values, weights=units.weights[rows]))
            trend = smooth, units.reference.critical(alpha) * error, mean
        # The test of an excess risk is not about the ratio that is drawn.
        p, transition = test.table.pvalue[term_of[name]] if name in ratios else np.nan, known[name]
        title = f"{captions.name(transition)}\n{labelled.get(name, name[len(transition) + 1 :])}"
        found.append(Residuals(title, captions.clock(transition), times, values, trend, p))
    return found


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
