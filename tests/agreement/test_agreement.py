"""A seeded slice of the agreement test, and proof that its cases and its checks can be trusted."""

import warnings
from dataclasses import replace
from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pytest

import semicompreg as sc

from . import counts, direct, gate, routes, run
from .cover import Case, Refusal, Table, cover, holds
from .ledger import CRASH, IDENTITY, MISS, REFUSAL, Ledger
from .lives import END, live
from .options import TABLES, cases, class_of
from .risks import RiskStudy
from .run import large_study, run_case, small_study
from .truth import process_of


def case_with(model, **chosen):
    """Every other option has its first value."""
    first = {option: values[0] for option, values in TABLES[model].options.items()}
    return Case(class_of(model), first | {"covariates": "fixed"} | chosen)


SLICE = [
    case_with(
        "IllnessDeath",
        baseline="weibull",
        frailty="gamma",
        clock="semi-markov",
        entry="origin",
        prevalent="dated",
        weights="sampling",
        clusters="few",
    ),
    case_with("IllnessDeath", baseline="cox", frailty="gamma", entry="origin", term="s"),
    case_with("IllnessDeath", baseline="cox", frailty="gamma", onset="unknown"),
    case_with(
        "IllnessDeath", baseline="gompertz", frailty="gamma", term="onset", covariates="changing"
    ),
    case_with("IllnessDeath", frailty="gamma", groups=3, richer="nested", entry="origin"),
    case_with("DropoutIllnessDeath", entry="entry", onset="visits", covariates=None),
    case_with("AdditiveIllnessDeath", frailty="gamma", entry="entry", weights="frequency"),
    case_with(
        "MultiState",
        baseline="piecewise",
        frailty="gamma",
        entry="entry",
        covariates="changing",
        clusters="copies",
        no_move="Censored",
    ),
    case_with("Panel", visits="alive", states="recovery", entry="entry", weights="frequency"),
    case_with(
        "LongitudinalBivariate",
        link="cloglog",
        rule="conservative",
        entry="origin",
        onset="unknown",
        weights="sampling",
        clusters="few",
    ),
]
SLICE += [
    case_with(
        "IllnessDeath",
        frailty="gamma",
        baseline="smooth",
        clock="semi-markov",
        auto_clock=True,
        rounded=True,
    ),
    case_with(
        "IllnessDeath",
        frailty="gamma",
        baseline="weibull",
        entry="origin",
        term="offset",
        auto_clock=True,
    ),
    case_with("IllnessDeathAccelerated", baseline="lognormal", frailty="gamma", cure=True),
    # With Gompertz hazards and a frailty, 5,000 subjects cannot tell the clocks apart.
    case_with("MultiState", frailty="gamma", baseline="weibull", clock="mixed", auto_clock=True),
]
WITH_OWN_CHECKS = [
    case_with("Lifetimes", table="in the fit", discount=0.035),
    case_with("IllnessDeathCounterfactual", frailty="gamma", clock="semi-markov", entry="entry"),
    case_with("LifeTables", response="Spell", entry="origin", unit="differences"),
    case_with("RecurrentEvents", loadings=True, late=True, gaps=True, weights="sampling"),
    case_with("FirstTables", response="Spell", entry="origin", clusters="few"),
    case_with("FineGray", entry="origin", weights="sampling", censoring="by covariate"),
    case_with("FineGray", response="Surv", start="later", clusters="few"),
    case_with("PseudoRegression", which="time_in_state", weights="frequency"),
    case_with("TreatmentEffect", wrong="outcome", onset="unknown", weights="frequency"),
]


def _marked(case):
    """The quick suite has the first case, and those without a frailty."""
    slow = case["frailty"] and case is not SLICE[0]
    return pytest.param(case, marks=pytest.mark.slow if slow else (), id=case.model)


@pytest.mark.parametrize("case", [_marked(case) for case in SLICE])
def test_every_output_agrees(case):
    ledger = run_case(case, size=5_000)
    assert not ledger.failures, "\n".join(map(str, ledger.failures))
    assert ledger.comparisons > 300


@pytest.mark.slow
def test_tied_visits_do_not_lead_a_generalised_gamma_to_its_bound():
    """With the onsets put midway between visits, these data have their maximum at Q = -8."""
    options = {"baseline": "gengamma", "covariates": None, "term": "offset", "cure": True}
    case = case_with("IllnessDeathAccelerated", onset="visits", clock="semi-markov", **options)
    ledger = Ledger()
    assert large_study(case, ledger).fit.params["h1.Q"] == pytest.approx(0.6, abs=0.35)
    assert not ledger.failures


@pytest.mark.parametrize("case", WITH_OWN_CHECKS, ids=lambda case: case.model)
def test_every_output_of_the_other_methods_agrees(case):
    ledger = run_case(case, size=4_000)
    assert not ledger.failures, "\n".join(map(str, ledger.failures))
    assert ledger.comparisons > 10


def test_a_regression_that_leaves_out_the_censored_is_caught(monkeypatch):
    study = RiskStudy.of(case_with("PseudoRegression", censoring="by covariate"), 20_000)
    right = sc.PseudoRegression.from_formula
    assert not failures_of(direct.against_the_truth, study)
    monkeypatch.setattr(
        sc.PseudoRegression,
        "from_formula",
        lambda formula, data, **options: right(formula, data[data.d2 == 1], **options),
    )
    assert kinds_of(failures_of(direct.against_the_truth, study)) == {MISS}


@pytest.mark.parametrize("model", TABLES)
def test_what_cannot_be_fitted_is_refused_by_name(model):
    for case in cases(model):
        if case.refusal:
            ledger = run_case(case)
            assert (ledger.failures, ledger.refusals) == ([], ["refusal"]), str(case)


def _stands_for(case, pair):
    """A value that is refused by itself needs one case, and not one for each partner."""
    return all(case[option] == pair[option] for option in case.refusal.when)


@pytest.mark.parametrize("model", TABLES)
def test_every_pair_of_values_is_fitted_or_refused(model):
    table = TABLES[model]
    fitted = [case.chosen for case in cases(model) if not case.refusal]
    refused = [case for case in cases(model) if case.refusal]
    assert not any(holds(bar, case.chosen) for case in cases(model) for bar in table.meaningless)
    for options in combinations(table.options, 2):
        for values in product(*(table.options[option] for option in options)):
            pair = dict(zip(options, values, strict=True))
            assert (
                any(pair.items() <= chosen.items() for chosen in fitted)
                or any(holds(c.refusal.when, pair) and _stands_for(c, pair) for c in refused)
                or any(holds(bar, pair) for bar in table.meaningless)
            ), pair


def test_a_pair_that_no_case_can_hold_must_be_listed():
    options = {"a": [0, 1], "b": [0, 1], "c": [0, 1]}
    with pytest.raises(ValueError, match="meaningless"):
        cover("model", Table(options, ({"a": 0, "c": 0}, {"b": 0, "c": 1})))


def test_the_generator_gives_the_textbook_survival():
    """A Weibull hazard with gamma frailty, whose survival is (1 + theta H)^(-1 / theta)."""
    process = process_of(case_with("IllnessDeath", baseline="weibull", frailty="gamma"))
    rng, size, params = np.random.default_rng(1), 100_000, process.params
    people = dict.fromkeys(["x", "dose", "first_dose"], np.zeros(size))
    lives = live(process, people | {"u": rng.gamma(2, 0.5, size)}, rng)
    for time in (2.0, END):
        total = sum(
            np.exp(params[f"{h}.log_kappa"]) * time ** np.exp(params[f"{h}.log_alpha"])
            for h in ("h1", "h2")
        )
        assert np.mean(lives.at(time) == 0) == pytest.approx((1 + total / 2) ** -2, abs=0.006)


def failures_of(check, study):
    ledger = Ledger()
    with ledger.check(check.__name__):
        check(study, ledger)
    assert not any(failure.kind == CRASH for failure in ledger.failures)
    return ledger.failures


def kinds_of(failures):
    return {failure.kind for failure in failures}


@pytest.fixture(scope="module")
def study():
    case = case_with("IllnessDeath")
    return large_study(case, Ledger())


def test_a_hazard_that_is_a_tenth_too_high_is_caught(study):
    first, *others = study.process.moves
    moves = [replace(first, baseline=lambda t: 1.1 * first.baseline(t)), *others]
    wrong = replace(study, process=replace(study.process, moves=moves))
    for check in (counts.predictions, counts.hazards, counts.averages, counts.aalen_johansen):
        assert kinds_of(failures_of(check, wrong)) == {MISS}, check.__name__
    params = study.process.params | {"h1.log_rate": np.log(1.1 * first.baseline(0))}
    assert not failures_of(counts.parameters, study)
    assert failures_of(
        counts.parameters, replace(study, process=replace(study.process, params=params))
    )


def test_a_fit_that_ignores_clusters_or_weights_is_caught():
    for chosen, check in [
        ({"clusters": "few"}, routes.covariance),
        ({"clusters": "few"}, routes.jackknife),
        ({"clusters": "few"}, routes.student),
        ({"weights": "frequency"}, routes.repeated_rows),
        ({"weights": "sampling"}, routes.scaled_weights),
    ]:
        right = small_study(case_with("IllnessDeath", **chosen))
        careless = routes.refit(right, right.cohort, case_with("IllnessDeath"))
        failures = failures_of(check, replace(right, fit=careless))
        assert kinds_of(failures) == {IDENTITY}, check.__name__


def test_a_refusal_counts_only_if_it_comes_and_names_the_clash():
    clash = case_with("LongitudinalBivariate", baseline="constant", penalty=20.0)
    for case in (
        replace(clash, refusal=Refusal({}, ("penalty", "link"))),
        replace(case_with("IllnessDeath"), refusal=Refusal({}, ())),
    ):
        assert kinds_of(run_case(case).failures) == {REFUSAL}


def test_draws_and_functions_with_wrong_errors_are_caught(study):
    fit = study.fit
    wider = SimpleNamespace(
        params=fit.params,
        bse=1.5 * fit.bse,
        cov_params=fit.cov_params,
        model=fit.model,
        draw=fit.draw,
        estimate=fit.estimate,
        t_test=fit.t_test,
    )
    assert failures_of(counts.draws, replace(study, fit=wider))
    assert failures_of(routes.function_of_the_fit, replace(study, fit=wider))


def miss(ledger):
    ledger.near("an estimate", 5.0, 0.0, 4.5)


def ledger_after(*checks):
    ledger = Ledger()
    for check in checks:
        with ledger.check("a check"):
            check(ledger)
    return ledger


@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(lambda ledger: int("one"), id="crash"),
        pytest.param(lambda ledger: ledger.same("a sum", 1.0, 1.1), id="identity"),
        pytest.param(lambda ledger: ledger.require(False, "no convergence"), id="requirement"),
        pytest.param(lambda ledger: ledger.refuses(list, ["clock"]), id="no refusal"),
        pytest.param(lambda ledger: ledger.near("both", [9, np.nan], [0, 0], 1), id="no value"),
        pytest.param(lambda ledger: ledger.near("a value", 1, 0, np.nan), id="no error"),
    ],
)
def test_a_fault_is_never_repeated_even_beside_a_miss(fault, monkeypatch):
    monkeypatch.setattr(gate, "run_case", lambda case: ledger_after(miss, fault))
    monkeypatch.setattr(gate, "repeat_case", lambda case: pytest.fail("it was repeated"))
    verdict = gate.judge(SLICE[0], "now")
    assert len(verdict.failures) == 2 and not verdict.repeated_after


@pytest.mark.parametrize(("again", "failed"), [([], 0), ([miss], 1)])
def test_a_miss_is_repeated_once_and_the_table_says_so(again, failed, monkeypatch):
    monkeypatch.setattr(gate, "run_case", lambda case: ledger_after(miss))
    monkeypatch.setattr(gate, "repeat_case", lambda case: ledger_after(*again))
    verdicts = {("Panel", 0): gate.judge(SLICE[0], "now"), ("Panel", 1): None}
    row = gate.tally(verdicts, "now").loc["all"]
    assert row[["cases", "not run", "repeated", "failed"]].tolist() == [2, 1, 1, failed]


@pytest.mark.parametrize(
    ("category", "kind"), [(sc.BoundaryWarning, MISS), (RuntimeWarning, IDENTITY)]
)
def test_chance_can_explain_only_a_warning_of_a_boundary(category, kind, monkeypatch):
    def warn(case):
        warnings.warn("planted", category, stacklevel=1)
        return {}

    monkeypatch.setattr(run, "fit_options", warn)
    ledger = Ledger()
    large_study(case_with("IllnessDeath"), ledger, size=300)
    assert kinds_of(ledger.failures) == {kind}


def test_verdicts_of_other_code_count_only_on_request_and_if_they_are_passes(tmp_path):
    passed = gate.Verdict("then", 9, 0, failures=[], repeated_after=[], seconds={"fit": 2.0})
    failed = replace(passed, failures=["wrong"])
    then = gate.Checkpoints(tmp_path, "then")
    then.write(SLICE[0], passed)
    then.write(SLICE[1], failed)
    now = replace(then, digest="now")
    for checkpoints, right in [
        (then, [passed, failed, None]),
        (now, [None, None, None]),
        (replace(now, keep_passed=True), [passed, None, None]),
    ]:
        assert [checkpoints.read(case) for case in SLICE[:3]] == right
    assert gate.tally({("Panel", 0): passed}, "now").loc["all", "by other code"] == 1


def test_a_tenth_of_the_run_has_a_tenth_of_each_table():
    order = [table for table, _ in gate.every_case()]
    for table in TABLES:
        assert order.count(table) == len(cases(table))
        assert abs(order[: len(order) // 10].count(table) - len(cases(table)) / 10) <= 1


@pytest.mark.slow
def test_free_curves_seen_at_visits_reach_the_higher_of_two_peaks():
    case = case_with(
        "Panel",
        baseline="royston-parmar",
        term="steps",
        weights="sampling",
        censoring="by follow-up",
        engine="patsy",
        visits="deaths",
        states="recovery",
    )
    fit = small_study(case).fit
    # The path of a penalty comes from another side, and Newton's method alone stops 2.2 lower.
    by_path = fit.model.fit_regularized(0, exempt="z").params
    assert fit.llf == pytest.approx(fit.model.loglike(by_path), abs=1e-3)
