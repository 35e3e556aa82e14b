"""The likelihood, fit and results of the longitudinal bivariate model."""

import pickle
from decimal import Decimal, localcontext
from itertools import product

import discrete
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from discrete import EDGES, TRUTH, build, simulate
from helpers import (
    ENGINES,
    assert_derivatives,
    assert_same_fit,
    cohort,
    differences,
    expected_warnings,
    plausible,
    text,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

from semicompreg import BoundaryWarning, DataError, PSpline, compare_fits
from semicompreg.models.longitudinal.likelihood._cell import pair
from semicompreg.models.longitudinal.likelihood._links import LINKS

RULES = ["nearest", "conservative", "anticonservative"]


@pytest.fixture(scope="module")
def people():
    return cohort(2500, seed=3, prevalent=True)


@pytest.fixture(scope="module")
def plain(people):
    return build(people).fit()


@pytest.fixture(scope="module")
def smooth(people):
    return build(people, baseline=PSpline(5), penalty=[1, 5, 20]).fit()


@pytest.mark.parametrize(
    ("link", "rules"),
    [*product(["logit"], product(RULES, RULES)), *product(list(LINKS)[1:], [RULES[:2]])],
)
def test_likelihood_agrees_with_the_definitions(people, link, rules):
    data = people.head(120)
    built = build(data, link=link, rule=rules)
    params = plausible(built)
    params[params.index.str.match(r"p\d.interval")] -= link == "log"
    expected = data.apply(lambda row: discrete.loglike(params, link, rules, row), axis=1)
    found = pd.Series(built.loglikeobs(params), built.row_labels).reindex(data.index, fill_value=0)
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("at_one", [False, True])
def test_derivatives(people, link, at_one):
    built = build(people.head(200), link=link, baseline={"p1": PSpline(4)})
    params = plausible(built)
    params[params.index.str.match(r"p\d.(interval|spline)")] -= link == "log"
    params[params.index.str.startswith("local")] *= not at_one
    assert_derivatives(built, params)


def exact_log_cell(predictors, ill, died):
    a, b, odds = (x.exp() for x in predictors)
    a, b = a / (1 + a), b / (1 + b)
    s = 1 + (a + b) * (odds - 1)
    both = 2 * odds * a * b / (s + (s * s - 4 * odds * (odds - 1) * a * b).sqrt())
    return [[1 - a - b + both, b - both], [a - both, both]][ill][died].ln()


@settings(max_examples=150)
@given(st.floats(-30, 30), st.floats(-30, 30), st.floats(-25, 25), st.booleans(), st.booleans())
def test_cells_keep_their_digits_at_extremes(one, two, log_odds, ill, died):
    chances = [LINKS["logit"].chance(np.array([x])) for x in (one, two)]
    with np.errstate(all="ignore"):
        term = pair(*chances, np.array([log_odds]), np.array([ill]), np.array([died]))
    with localcontext(prec=120):
        at, step = np.array([Decimal(x) for x in (one, two, log_odds)]), Decimal("1e-20")
        moves = np.eye(3, dtype=int).astype(object) * step

        def f(move):
            return exact_log_cell(at + move, ill, died)

        assert term.value[0] == pytest.approx(float(f(0)), abs=1e-9)
        for i, move in enumerate(moves):
            slope = float((f(move) - f(0)) / step)
            assert term.first[i][0] == pytest.approx(slope, rel=1e-7, abs=1e-9)
        for (i, j), second in term.second.items():
            bend = float((f(moves[i] + moves[j]) - f(moves[i]) - f(moves[j]) + f(0)) / step**2)
            assert second[0] == pytest.approx(bend, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("engine", ENGINES)
def test_without_local_dependence_it_is_two_logistic_regressions(people, engine):
    built = build(people, "x + g | ill * x * z | z", local_dependence=False, engine=engine)
    result, rows = built.fit(), built.person_interval_frame()
    peers = {
        "p1": smf.logit("illness ~ 0 + C(interval) + x + g", rows[rows.ill == 0]).fit(disp=0),
        "p2": smf.logit("death ~ 0 + C(interval) + ill * x * z", rows).fit(disp=0),
    }
    assert result.llf == pytest.approx(sum(peer.llf for peer in peers.values()), abs=1e-7)
    assert result.person_intervals == len(rows) and "held at 1" in text(result)
    for part, peer in peers.items():
        names = (
            part
            + "."
            + peer.params.index.str.replace(r"C\(interval\)\[(\d)\]", r"interval_\1", regex=True)
        )
        np.testing.assert_allclose(result.params[names], peer.params, atol=1e-6)
        np.testing.assert_allclose(result.bse[names], peer.bse, rtol=1e-5)


def test_saturated_fit_has_each_table_s_own_odds_ratio(people):
    built = build(people, "1")
    result, cells = built.fit(), built.interval_tables()
    odds = cells.neither * cells.both / (cells.illness_only * cells.death_only)
    trends = result.baseline_trends()
    # The ill share the baseline of death, which the table's own margin therefore misses a little.
    np.testing.assert_allclose(trends.estimate["local"], odds, rtol=0.05)
    woolf = np.sqrt((1 / cells.iloc[:, :4]).sum(axis=1))
    width = np.log(trends.ci_upper / trends.estimate)["local"]
    np.testing.assert_allclose(width, 1.96 * woolf, rtol=0.05)


def test_known_parameters_are_recovered_with_a_time_varying_covariate():
    data, long = simulate(20_000, seed=1)
    options = {"id": "id", "time_varying": long, "baseline": {"local": "constant"}}
    result = build(data, "x + w | x + ill * w | x", range(7), **options).fit()
    truth = pd.Series(TRUTH)
    assert (result.bse[truth.index] < 0.09).all()
    assert (np.abs((result.params - truth) / result.bse).dropna() < 3).all()


def test_penalised_maximum_edf_and_sandwich_follow_the_paper(smooth):
    built, params = smooth.model, smooth.params
    penalty = np.zeros((len(params), len(params)))
    for part, weight in smooth.penalty.items():
        rows = np.diff(
            np.eye(len(params))[params.index.str.startswith(f"{part}.spline")], 2, axis=0
        )
        penalty += 2 * weight * rows.T @ rows
    scores = built.score_obs(params) - penalty @ params.to_numpy() / smooth.nobs
    bread = np.linalg.inv(penalty - built.hessian(params))
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(smooth.cov_params(), bread @ scores.T @ scores @ bread, atol=1e-9)
    assert smooth.edf == pytest.approx(-np.trace(built.hessian(params) @ bread))
    assert smooth.llf == pytest.approx(built.loglike(params))
    assert smooth.aic == pytest.approx(2 * smooth.edf - 2 * smooth.llf)
    np.testing.assert_allclose(built.fit(cov_type="nonrobust").bsejhj, smooth.bse)


@pytest.mark.parametrize("penalty", [1e8, 1e15])
def test_a_huge_penalty_gives_straight_lines(people, penalty):
    result = build(people, penalty=penalty).fit()
    assert result.converged and not result.at_boundary
    assert result.edf == pytest.approx(6 + 5, abs=1e-3)
    np.testing.assert_allclose(np.diff(result.params.filter(like="p1.int"), 2), 0, atol=1e-5)


def test_aic_search_keeps_its_table_and_returns_its_best(people):
    data = people.head(800)
    result = build(data, baseline={"local": "constant"}, penalty="aic").fit()
    table = result.penalty_table
    assert table.converged.all() and table.aic.is_monotonic_increasing and len(table) > 15
    assert result.aic == pytest.approx(table.aic[0]) and result.penalty["local"] == 0
    for row in (0, len(table) - 1):
        again = build(data, baseline={"local": "constant"}, penalty=table.iloc[row, :3]).fit()
        assert (again.llf, again.edf) == pytest.approx((table.llf[row], table.edf[row]))
    loaded = pickle.loads(pickle.dumps(result))
    loaded.remove_data()
    pd.testing.assert_frame_equal(loaded.penalty_table, table)
    assert loaded.edf == result.edf and "chosen by AIC" in text(loaded)


def test_an_empty_cell_is_named_and_spoils_no_other_error(people):
    data = people.query("not (d1 == 1 and d2 == 1 and Y1 > 3 and Y2 <= 4.5)")
    with pytest.warns(BoundaryWarning, match=r"falls ill and dies in \(3, 4.5\].*penalty.*coarser"):
        result = build(data).fit()
    assert result.converged and result.at_boundary == ["local.interval_3"]
    rest = result.params.index != "local.interval_3"
    information = -result.model.hessian(result.params)[rest][:, rest]
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose(result.bse[rest], errors, rtol=1e-6)
    trend = result.baseline_trends().loc["local"]
    assert trend.estimate.iloc[2] == 0 and trend.ci_upper.isna().sum() == 1
    assert np.isfinite(result.test_local_dependence().statistic)
    assert result.get_prediction(data.head(2), [6]).se.notna().all(axis=None)
    assert not build(data, penalty=1).fit().at_boundary


def test_an_interval_without_illness_has_no_odds_ratio(people):
    with pytest.warns(BoundaryWarning, match="local.interval_5 is not determined"):
        result = build(people.query("d1 == 0 or Y1 <= 6")).fit()
    assert result.at_boundary == ["p1.interval_5", "local.interval_5"]


def test_log_link_stays_a_probability():
    data = cohort(300, seed=4).assign(d2=lambda d: d.d2 | (d.Y2 > 6), Y2=lambda d: d.Y2.clip(0, 9))
    data["Y1"] = data.Y1.clip(0, 9)
    built = build(data, "z | x | 1", link={"p2": "log"}, baseline={"local": "constant"})
    with pytest.warns(BoundaryWarning, match="p2 <= 1 binds"):
        result = built.fit()
    rows = built.person_interval_frame()
    design = pd.get_dummies(rows.interval, prefix="p2.interval", dtype=float)
    design = design.assign(**{"p2.x": rows.x, "p2.ill": rows.ill})
    design = design.reindex(columns=result.params.index, fill_value=0).to_numpy(float)
    assert result.converged and (design @ result.params).max() <= 0
    rival = optimize.minimize(
        lambda p: np.nan_to_num(-built.loglike(p), nan=1e9),
        result.params - 0.2 * result.params.index.str.startswith("p2.int"),
        jac=lambda p: np.nan_to_num(-built.score(p)),
        constraints=optimize.LinearConstraint(design, ub=-1e-7),
        method="SLSQP",
    )
    assert -rival.fun == pytest.approx(result.llf, abs=1e-3)
    with pytest.raises(DataError, match="probability above 1"):
        built.predict({**result.params, "p2.x": 0.1}, {"x": 1, "z": 0})
    with pytest.raises(ValueError, match="not odds ratios"):
        result.odds_ratios()
    assert result.ratios().measure["p2.x"] == "risk ratio" and " RR " in text(result)


def test_odds_ratios_of_combinations(people):
    result = build(people, "x | ill * z * g + np.exp(x / 3) | z").fit()
    table = result.odds_ratios({"ill": [0, 1], "z": [0, 1], "g": ["a", "b"]})
    test = result.t_test("p2.ill + p2.g[T.b] + p2.ill:g[T.b] = 0")
    expected = np.exp([test.effect[0], *test.conf_int()[0]])
    np.testing.assert_allclose(table.loc[1, 0, "b"][:3], expected)
    assert len(table) == 8 and table.odds_ratio.iloc[0] == 1
    other = result.odds_ratios({"ill": 0, "z": 0, "g": "a"}, {"ill": 1, "g": "b"})
    assert other.odds_ratio.item() == pytest.approx(1 / expected[0])
    assert result.odds_ratios().odds_ratio["local.z"] == pytest.approx(
        np.exp(result.params["local.z"])
    )
    with pytest.raises(DataError, match="depend on g"):
        result.odds_ratios({"ill": [0, 1], "z": 0})


def test_under_constraints_dependence_is_tested_by_wald(plain):
    held = plain.model.fit_constrained("p1.x = p2.x")
    wald = held.wald_test("p2.ill = 0, p2.ill:x = 0").statistic
    assert held.test_global_dependence().statistic == pytest.approx(wald)
    with pytest.raises(ValueError, match="With constraints"):
        held.test_global_dependence("lr")


def test_tests_of_dependence(people, plain, smooth):
    local = plain.compare_lr_test(build(people, local_dependence=False).fit())
    assert plain.test_local_dependence() == pytest.approx(local) and local.df == 6
    assert plain.test_global_dependence().df == 2
    wald = plain.wald_test("p2.ill = 0, p2.ill:x = 0").statistic
    assert plain.test_global_dependence("wald").statistic == pytest.approx(wald)
    assert plain.test_global_dependence().statistic == pytest.approx(wald, rel=0.1)
    null = build(people, baseline=PSpline(5), penalty=[1, 5, 0], local_dependence=False).fit()
    test = smooth.test_local_dependence()
    assert test.statistic == pytest.approx(2 * (smooth.llf - null.llf))
    assert test.df == pytest.approx(smooth.edf - null.edf)
    with pytest.raises(ValueError, match="does not go with a penalty"):
        smooth.profile_conf_int("p1.x")
    with pytest.raises(ValueError, match="different data"):
        plain.compare_lr_test(build(people, "1", rule="anticonservative").fit())
    with pytest.raises(ValueError, match=r"does not contain p1\.z"):
        plain.compare_lr_test(build(people, "z | 1 | 1").fit())
    np.testing.assert_allclose(
        plain.profile_conf_int("p1.x"), plain.conf_int().loc["p1.x"], atol=2e-3
    )


@pytest.mark.parametrize(("start", "state"), [(0, "healthy"), (3, "healthy"), (1.5, "ill")])
def test_predictions_multiply_the_tables(people, plain, start, state):
    row, states = people.iloc[5], np.eye(4)[int(state == "ill")]
    for k in range(EDGES.index(start), 4):
        ((stay, die), (sicken, both)), after = discrete.chances(plain.params, "logit", k, row)
        moves = np.eye(4)
        moves[:2] = [stay, sicken, die, both], [0, 1 - after, 0, after]
        states = states @ moves
    request = {"exog": people.iloc[[5]], "times": [6], "start": start, "state": state}
    found = plain.get_prediction(**request)
    np.testing.assert_allclose(found.predicted.iloc[0], states, atol=1e-12)
    slopes = differences(lambda p: plain.model.predict(p, **request).iloc[0], plain.params)
    np.testing.assert_allclose(found.se.iloc[0] ** 2, np.diag(plain.cov_params(slopes)), atol=1e-10)


def test_predictions_for_the_fit_s_rows(people, plain):
    rows = people.loc[plain.model.row_labels]
    pd.testing.assert_frame_equal(plain.predict(), plain.predict(rows))
    contrast = plain.compare_scenarios({"x": 1}, {}, times=[6], which="cumulative_incidence")
    mean = plain.predict(rows.assign(x=1), [6]).mean()
    assert contrast.scenario[6, "illness"] == pytest.approx(mean.ill + mean.dead_after_illness)
    for request in ({"times": [2]}, {"times": [12]}, {"times": [3], "start": 1}):
        with pytest.raises(ValueError, match="partition's points"):
            plain.predict(rows, **request)
    trend = plain.baseline_trends({"x": 1, "z": 0}).estimate["p1"].iloc[0]
    assert trend == pytest.approx(special.expit(plain.params[["p1.x", "p1.interval_1"]].sum()))


def test_sensitivity_refits_each_partition_and_rule(people, smooth):
    with expected_warnings():
        table, fits = smooth.sensitivity({"fine": EDGES, "coarse": [0, 3, 6, 9]})
    assert len(fits) == 8 and table.shape == (8, 24)
    options = {"baseline": PSpline(5), "penalty": [1, 5, 20], "rule": "conservative"}
    direct = build(people, partition=[0, 3, 6, 9], **options).fit()
    assert_same_fit(fits["coarse", "conservative"], direct)
    shown = table["coarse", "conservative", "estimate"]
    assert shown["p2", "ill"] == f"{np.exp(direct.params['p2.ill']):.2f}"


def test_tables_plots_and_bootstrap(plain, smooth):
    assert compare_fits([plain, smooth]).loc[("fit", "parameters")].iloc[3] == f"{smooth.edf:.4g}"
    assert "p1.interval_2 (1.5, 3]" in text(plain) and "Penalties: p1 1, p2 5" in text(smooth)
    assert set(smooth.tidy().kind) == {"baseline", "coefficient"}
    figure = plain.plot_baselines(label="free")
    assert smooth.plot_baselines(label="smooth", ax=figure.axes) is figure
    drawn = figure.axes[1].lines[1].get_ydata()
    np.testing.assert_allclose(drawn, smooth.baseline_trends().estimate["p2"])
    assert len(smooth.plot_forest().axes[0].get_yticks()) == 5
    errors = smooth.bootstrap(40, rng=0).bse
    np.testing.assert_allclose(errors, smooth.bse, rtol=0.4)
