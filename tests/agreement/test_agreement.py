"""A seeded slice of the agreement test, and proof that its cases and its checks can be trusted."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest

from . import counts, routes
from .cover import Case, Refusal, Table, cover, holds
from .ledger import Ledger
from .lives import END, live
from .options import TABLES, cases, class_of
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
# The model is not told the clock. With "rounding too", its times are rounded up to months.
SLICE += [
    case_with(model, frailty="gamma", **chosen, **{"left to the data": left})
    for model, left, chosen in [
        ("IllnessDeath", "rounding too", {"baseline": "smooth", "clock": "semi-markov"}),
        ("IllnessDeath", "clock", {"baseline": "weibull", "entry": "origin", "term": "offset"}),
        ("MultiState", "clock", {"baseline": "gompertz", "clock": "mixed"}),
    ]
]


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.slow] * bool(j and case["frailty"]), id=case.model)
        for j, case in enumerate(SLICE)
    ],
)
def test_every_output_agrees(case):
    ledger = run_case(case, size=5_000)
    assert not ledger.failures, "\n".join(ledger.failures)
    assert ledger.comparisons > 300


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
    ledger = Ledger(study.case)
    with ledger.check(check.__name__):
        check(study, ledger)
    assert not any("Error: " in failure for failure in ledger.failures)
    return ledger.failures


@pytest.fixture(scope="module")
def study():
    case = case_with("IllnessDeath")
    return large_study(case, Ledger(case))


def test_a_hazard_that_is_a_tenth_too_high_is_caught(study):
    first, *others = study.process.moves
    moves = [replace(first, baseline=lambda t: 1.1 * first.baseline(t)), *others]
    wrong = replace(study, process=replace(study.process, moves=moves))
    for check in (counts.predictions, counts.hazards, counts.averages, counts.aalen_johansen):
        assert failures_of(check, wrong), check.__name__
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
        assert failures_of(check, replace(right, fit=careless)), check.__name__


def test_a_refusal_counts_only_if_it_comes_and_names_the_clash():
    clash = case_with("LongitudinalBivariate", baseline="constant", penalty=20.0)
    assert run_case(replace(clash, refusal=Refusal({}, ("penalty", "link")))).failures
    assert run_case(replace(case_with("IllnessDeath"), refusal=Refusal({}, ()))).failures
    ledger = Ledger(case_with("IllnessDeath"))
    with ledger.check("an error that is not listed"):
        raise ValueError("The test is not valid with sampling weights.")
    assert ledger.failures
