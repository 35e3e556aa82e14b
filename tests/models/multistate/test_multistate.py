import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    BASELINES,
    FRAILTIES,
    LY,
    SPELL,
    as_spells,
    cohort,
    constant_rates,
    differences,
    expected_warnings,
    fit,
    plausible,
    read,
    text,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

from semicompreg import (
    DataError,
    DataWarning,
    MultiState,
    Piecewise,
    Spell,
    TieWarning,
    aalen_johansen,
    spells_from_dates,
    spells_from_wide,
)

THREE = [("healthy", "ill"), ("healthy", "dead"), ("ill", "dead")]
EBMT = {
    "tx": ["rec", "ae", "rel", "dead"],
    "rec": ["recae", "rel", "dead"],
    "ae": ["recae", "rel", "dead"],
    "recae": ["rel", "dead"],
}
# Table 3 of Weissbach et al.: events, exposure, rate and error after stroke, and then without.
TABLE_3 = np.array(
    [
        [13, 1199, 0.0108, 0.0030, 157, 116077, 0.0014, 0.0001],
        [66, 5156, 0.0128, 0.0016, 369, 245986, 0.0015, 0.0001],
        [174, 10369, 0.0168, 0.0013, 800, 318543, 0.0025, 0.0001],
        [387, 14839, 0.0261, 0.0013, 1856, 350043, 0.0053, 0.0001],
        [815, 21737, 0.0375, 0.0013, 4112, 360343, 0.0114, 0.0002],
        [1300, 23318, 0.0558, 0.0015, 7212, 291776, 0.0247, 0.0003],
        [1584, 18496, 0.0856, 0.0022, 9151, 188161, 0.0486, 0.0005],
        [1138, 10101, 0.1127, 0.0033, 7087, 87106, 0.0814, 0.0010],
        [489, 3544, 0.1380, 0.0062, 3745, 28899, 0.1296, 0.0021],
        [122, 716, 0.1705, 0.0154, 963, 5816, 0.1656, 0.0053],
        [8, 97, 0.0827, 0.0292, 92, 657, 0.1400, 0.0146],
        [0, 2, 0, 0, 4, 27, 0.1509, 0.0755],
        [0, 0, np.nan, np.nan, 0, 0, np.nan, np.nan],
    ]
)


def build(rows, right="1", **options):
    return constant_rates(f"{SPELL} ~ {right}", rows, **{"id": "id", **options})


def recovering(n=300, seed=0):
    """Between the states 1 and 2 any number of times, until 3. x changes at every move."""
    rng, rows = np.random.default_rng(seed), []
    for who in range(n):
        time, state, u = rng.uniform(0, 2), rng.integers(1, 3), rng.gamma(2, 0.5)
        while state != 3 and time < 8:
            x = rng.normal()
            waits = rng.exponential(1 / (u * np.array([0.5 * np.exp(0.4 * x), 0.1 * state])))
            stop, target = min(time + waits.min(), 8), [3 - state, 3][waits.argmin()]
            rows.append((who, time, stop, state, target if stop < 8 else np.nan, x))
            time, state = stop, target
    return pd.DataFrame(rows, columns=["id", "start", "stop", "from_state", "to_state", "x"])


def counts(source, target, events, exposure, **bands):
    return pd.DataFrame(
        {"from_state": source, "to_state": target, "events": events, "exposure": exposure, **bands}
    )


def test_the_papers_tables_1_and_2():
    mortality = MultiState.from_counts(
        counts("alive", "dead", [43_472], 180_163 + 9 * 202_407)
    ).fit()
    assert mortality.intensities().iloc[0][["rate", "se"]].tolist() == pytest.approx(
        [0.0217, 0.000104], rel=3e-3
    )
    table = counts(["stroke", "healthy"], "dementia", [8105, 41_775], [115_566, 1_997_092])
    result = MultiState.from_counts(table).fit()
    np.testing.assert_allclose(
        result.intensities()[["rate", "se"]], [[0.0701, 0.00078], [0.0209, 0.000102]], rtol=4e-3
    )
    row = result.contrast("stroke_to_dementia", ("healthy", "dementia")).loc["overall"]
    assert row[["difference", "difference_lower", "difference_upper"]].round(3).tolist() == [
        0.049,
        0.048,
        0.051,
    ]
    assert row.difference_se == pytest.approx(0.000785, abs=1e-6)


def test_the_papers_table_3():
    bands = {"start": np.arange(50, 115, 5), "stop": [*range(55, 115, 5), 113]}
    table = pd.concat(
        counts(s, "dementia", *TABLE_3[:, j : j + 2].T, **bands)
        for s, j in (("stroke", 0), ("healthy", 4))
    )
    result = MultiState.from_counts(table.sample(frac=1, random_state=0)).fit()
    found = result.intensities()
    for name, j in (("stroke_to_dementia", 2), ("healthy_to_dementia", 6)):
        # The paper's rates come from exposures that it prints rounded to a year.
        slack = 6e-5 + TABLE_3[:, j : j + 2] * 0.5 / np.maximum(TABLE_3[:, [j - 1]] - 0.5, 1)
        gap = np.abs(found.loc[name, ["rate", "se"]].to_numpy() - TABLE_3[:, j : j + 2])
        assert (gap[:-1] <= slack[:-1]).all() and np.isnan(found.loc[name].rate.iloc[-1])
    empty = found.loc["stroke_to_dementia", "(105, 110]"]
    assert stats.poisson.pmf(0, empty.ci_upper * empty.exposure) == pytest.approx(0.025)
    assert np.isnan(result.params["stroke_to_dementia.log_rate_13"]) and result.df_modelwc == 24
    ratios = result.contrast("stroke_to_dementia", "healthy_to_dementia").ratio
    assert ratios["(80, 85]"].round(1) == 1.8 and ratios["overall"] > 3 and ratios["adjusted"] < 2
    loaded = pickle.loads(pickle.dumps(result))
    assert str(loaded.summary()) == str(result.summary()) and "no exposure" in text(loaded)
    assert loaded.model.loglike(loaded.params) == pytest.approx(result.llf)
    assert loaded.test_constant_intensities().df == 22
    assert loaded.predict(times=[100, 112], start=90, state="healthy").healthy.isna().tolist() == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("baseline", "law", "clock", "where"),
    [
        (b, FRAILTIES[j % 4], ["markov", "semi-markov"][j % 2], ["origin", "entry"][j // 3])
        for j, b in enumerate(BASELINES)
    ]
    + [("weibull", "gamma", "markov", "entry")],
)
def test_three_states_are_the_illness_death_model(baseline, law, clock, where):
    data = cohort(prevalent=where == "entry")
    options = {"baseline": baseline, "frailty": law, "clock": clock, "frailty_at": where}
    with expected_warnings():
        expected = fit(data, "x + z | x | z", **options)
        rows = as_spells(data).sample(frac=1, random_state=0)
        result = build(rows, "x + z | x | z", transitions=THREE, entered="entered", **options).fit()
    assert result.llf == pytest.approx(expected.llf, abs=1e-6) and result.nobs == 400
    np.testing.assert_allclose(result.params, expected.params, atol=1e-5)
    np.testing.assert_allclose(result.bsejhj, expected.bsejhj, rtol=1e-4)
    request = {"exog": {"x": 0.5, "z": 1}, "times": [3, 7], "start": 1}
    for which in ("state_probabilities", "time_in_state"):
        found, known = (r.predict(**request, which=which) for r in (result, expected))
        slack = 1e-6 if clock == "markov" else 2e-4
        np.testing.assert_allclose(found[["healthy", "ill"]], known[["healthy", "ill"]], atol=slack)
    ever = result.predict(**request, which="cumulative_incidence").ill
    np.testing.assert_allclose(
        ever, expected.predict(**request, which="cumulative_incidence").illness, atol=2e-5
    )


def test_companions_agree_with_the_illness_death_model(data):
    result = build(as_spells(data), "x + z", baseline="weibull").fit()
    expected = fit(data, frailty=None, clock="markov")
    found = result.aalen_johansen([3, 6], start=1)
    known = aalen_johansen(LY, data, times=[3, 6], start=1)
    np.testing.assert_allclose(found.se[["healthy", "ill"]], known.se[["healthy", "ill"]])
    tests = [r.test_proportional_hazards().table.statistic.to_numpy() for r in (result, expected)]
    np.testing.assert_allclose(*tests)
    errors = [r.get_prediction(times=5, start=1, average=True).se.ill for r in (result, expected)]
    np.testing.assert_allclose(*errors, rtol=1e-4)


@given(
    st.integers(0, 99),
    st.sampled_from(BASELINES),
    st.sampled_from(FRAILTIES),
    st.sampled_from(["markov", "semi-markov"]),
)
def test_splitting_a_spell_changes_nothing(seed, baseline, law, clock):
    rows = recovering(60, seed).assign(entered=0.0)
    cut = rows.start + np.random.default_rng(seed).uniform(0.1, 0.9, len(rows)) * (
        rows.stop - rows.start
    )
    halves = pd.concat([rows.assign(start=cut), rows.assign(stop=cut, to_state=rows.from_state)])
    with expected_warnings():
        whole, split = (
            build(
                r,
                "x",
                baseline=baseline,
                frailty=law,
                clock=clock,
                entered="entered",
                frailty_at="entry",
            )
            for r in (rows, halves)
        )
    params = plausible(whole)
    np.testing.assert_allclose(split.loglikeobs(params), whole.loglikeobs(params), rtol=1e-8)
    np.testing.assert_allclose(split.score_obs(params), whole.score_obs(params), atol=1e-7)


def test_recovery_with_a_frailty_and_a_changing_covariate():
    built = build(recovering(1500), "x", frailty="gamma", frailty_at="entry")
    result = built.fit()
    truth = pd.Series(
        {
            "1_to_2.x": 0.4,
            "2_to_1.x": 0.4,
            "2_to_3.x": 0,
            "2_to_3.log_rate": np.log(0.2),
            "log_theta": np.log(0.5),
        }
    )
    assert (abs(result.params - truth) / result.bse).max() < 3
    assert (
        built.score_obs(result.params).shape == (1500, 9) and len(result.predict_frailty()) == 1500
    )
    np.testing.assert_allclose(
        built.hessian(result.params), differences(built.score, result.params), atol=1e-5
    )


def test_closed_form_is_the_maximum_of_the_likelihood():
    rows = recovering().assign(w=lambda d: 1 + d.id % 3)
    for options in ({}, {"weights": "w"}, {"freq_weights": "w"}):
        built = build(rows, baseline=Piecewise([2, 5]), **options)
        result = built.fit(cov_type="nonrobust")
        assert built.loglike(result.params) == pytest.approx(result.llf)
        np.testing.assert_allclose(built.score(result.params), 0, atol=1e-8)
        np.testing.assert_allclose(
            np.linalg.inv(-built.hessian(result.params)), result.cov_params(), atol=1e-12
        )
    constant = build(rows, freq_weights="w").fit()
    assert result.test_constant_intensities() == pytest.approx(result.compare_lr_test(constant))
    assert result.nobs == 600
    adjusted = build(rows, "x", baseline=Piecewise([2, 5])).fit()
    assert adjusted.test_constant_intensities("1_to_2").df == 2


def test_each_stratum_keeps_a_rate_in_the_test_of_constant_intensities():
    rows = as_spells(cohort())
    banded = build(rows, "strata(z)", baseline=Piecewise([4])).fit()
    constant = build(rows, "strata(z)").fit()
    assert banded.test_constant_intensities().df == 6
    assert banded.test_constant_intensities() == pytest.approx(banded.compare_lr_test(constant))
    with pytest.raises(ValueError, match="constant already"):
        constant.test_constant_intensities()


def test_weighted_rates_are_not_refitted_from_the_unweighted_counts():
    result = build(recovering().assign(w=lambda d: 1 + d.id % 3), weights="w").fit()
    result.remove_data()
    with pytest.raises(ValueError, match="needs the rows of data"):
        result.model.fit()


def test_rates_are_per_a_positive_time():
    with pytest.raises(ValueError, match="per must be above 0"):
        build(recovering()).fit().intensities(per=-1)


def test_nested_models_may_list_their_transitions_in_any_order():
    rows, names = as_spells(cohort()), ["healthy_to_ill", "healthy_to_dead", "ill_to_dead"]
    full = build(rows, "x + z | x | z", transitions=names).fit()
    other = {"transitions": [names[0], names[2], names[1]]}
    assert full.compare_lr_test(build(rows, "x | z | x", **other).fit()).df == 1
    with pytest.raises(ValueError, match=r"does not contain ill_to_dead\.x"):
        full.compare_lr_test(build(rows, "x | x | 1", **other).fit())


def test_probabilities_are_the_matrix_exponential():
    result = build(recovering(), baseline=Piecewise([4])).fit()
    rates = result.intensities().rate

    def generator(band):
        matrix = np.zeros((3, 3))
        for name in result.model.transitions:
            matrix[int(name[0]) - 1, int(name[-1]) - 1] = rates[name].iloc[band]
        return matrix - np.diag(matrix.sum(axis=1))

    def transition(t):
        return linalg.expm(generator(0) * (min(t, 4) - 1)) @ linalg.expm(
            generator(1) * max(t - 4, 0)
        )

    np.testing.assert_allclose(result.transition_matrix(start=1, stop=7), transition(7), atol=1e-12)
    years = result.get_prediction(times=7, start=1, state=2, which="time_in_state")
    np.testing.assert_allclose(
        years.predicted.iloc[0], integrate.quad_vec(transition, 1, 7, points=[4])[0][1], rtol=1e-9
    )
    assert (years.se > 0).all(axis=None)
    with pytest.raises(ValueError, match=r"as state=. It is one of \[1, 2, 3\]"):
        result.predict(times=3)


@pytest.mark.filterwarnings("ignore:Some records were ignored")
def test_ebmt_agrees_with_poisson_regression():
    names = {"rec": "rec", "ae": "ae", "recae": "recae", "rel": "rel", "dead": "srv"}
    wide = read("ebmt4")
    rows = spells_from_wide(
        wide,
        names,
        {s: f"{c}.s" for s, c in names.items()},
        initial="tx",
        transitions=EBMT,
        id="id",
    )
    built = build(rows, "proph + agecl", transitions=EBMT)
    result = built.fit()
    assert result.nobs == 2279 and (rows.to_state == "rel").sum() == wide["rel.s"].sum()
    rows[["start", "stop"]] = built.endog[:, :2]
    for source, target in (("tx", "ae"), ("recae", "dead"), ("ae", "rel")):
        stays = rows[rows.from_state == source].assign(
            event=lambda d, t=target: (d.to_state == t) * 1
        )
        poisson = sm.Poisson.from_formula(
            "event ~ proph + agecl", stays, exposure=stays.stop - stays.start
        ).fit(disp=0)
        mine = result.params.index.str.startswith(f"{source}_to_{target}.")
        np.testing.assert_allclose(result.params[mine], poisson.params, atol=1e-6)
        np.testing.assert_allclose(result.bse[mine], poisson.bse, rtol=1e-5)


def history(*rows):
    """Subject 'odd', among others who are in order."""
    usual = [(j, 0, 2 + j, "a", "b") for j in range(3)] + [
        (j, 2 + j, 9, "b", "end") for j in range(3)
    ]
    frame = pd.DataFrame(
        [*usual, *(("odd", *row) for row in rows)],
        columns=["id", "start", "stop", "from_state", "to_state"],
    )
    return frame.assign(id=frame.id.astype(str))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(0, 3, "a", "b"), (2, 5, "b", None)], "Spells overlap"),
        ([(0, 3, "a", None), (3, 5, "b", None)], "begins in another state"),
        ([(0, 3, "b", "end"), (3, 5, "end", None)], "row after 'end'"),
        ([(0, 3, "b", "end"), (3, 5, "a", "b")], "row after 'end'"),
        ([(0, 3, "b", "a")], "not allowed, such as b_to_a"),
    ],
)
def test_histories_that_cannot_be_name_their_subjects(rows, message):
    with pytest.raises(DataError, match=f"{message}.* for 1 subject \\('odd'\\)"):
        build(history(*rows), transitions=["a_to_b", "b_to_end"])


def test_rare_transitions_gaps_and_missing_values():
    assert build(history((0, 4, "b", "a"))).fit().intensities().loc["b_to_a"].events.item() == 1
    listed = build(history(), transitions=["a_to_b", "b_to_end", ("a", "end")]).fit()
    assert listed.intensities().loc["a_to_end"].rate.item() == 0
    with pytest.warns(DataWarning, match="gap for 1 subject"):
        built = build(history((0, 1, "a", None), (5, 6, "a", None)))
    assert built.fit().intensities().loc["a_to_b"].exposure.item() == 11
    with pytest.warns(DataWarning, match="stop in 1 row.*12% of the rows"):
        assert build(history((0, 1, "a", "b"), (1, np.nan, "b", None))).nobs == 4
    with pytest.raises(DataError, match="entered="):
        build(history((4, 6, "b", None)), clock="semi-markov")
    with pytest.raises(DataError, match="frailty_at='entry'"):
        build(history((4, 6, "b", None)), frailty="gamma", frailty_at="origin")
    with pytest.raises(ValueError, match="needs transitions="):
        build(history().assign(x=range(6)), "x | 1")


@pytest.mark.parametrize(
    ("rows", "stops"),
    [
        ([(0, 4, "a", "b"), (4, 4, "b", "end")], [3.5, 4]),
        ([(0, 0, "a", "b"), (0, 4, "b", None)], [0.5, 4]),
        ([(3, 3, "b", "end"), (3, 3, "a", "b")], [4, 3.5]),
        ([(4, 4, "c", "end"), (4, 4, "b", "c"), (0, 4, "a", "b")], [4, 3.75, 3.5]),
        ([(0, 0, "a", "b"), (0, 1, "b", "c"), (1, 1, "c", "end")], [0.25, 0.5, 1]),
    ],
)
def test_moves_at_one_time_follow_the_tie_rule(rows, stops):
    with pytest.warns(TieWarning, match="1 subject") as caught:
        assert build(history(*rows)).endog[6:, 1].tolist() == stops
    assert len(caught) == 1
    with pytest.raises(DataError, match="tie_shift=0"):
        build(history(*rows), tie_shift=0)


def test_arrays_and_storage():
    rows = recovering()
    response = Spell(*rows[["start", "stop", "from_state", "to_state"]].to_numpy().T)
    result = MultiState(
        response, rows.x.to_numpy(), id=rows.id.to_numpy(), baseline=Piecewise([4])
    ).fit()
    assert result.llf == pytest.approx(build(rows, "x", baseline=Piecewise([4])).fit().llf)
    expected = result.intensities()
    assert pickle.loads(pickle.dumps(result)).model.fit().llf == pytest.approx(result.llf)
    result.remove_data()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).intensities(), expected)


def test_spells_from_dates_keep_the_worst_state_within_the_window():
    people = pd.DataFrame(
        {
            "born": "1940-01-01",
            "stroke": ["2006-01-01", "2001-01-01", "2009-01-01", None, None],
            "dementia": ["2008-01-01", None, "2007-01-01", "2020-01-01", None],
            "died": ["2010-01-01", None, None, None, "2002-01-01"],
        }
    )
    dates = {"stroke": "stroke", "dementia": "dementia", "dead": "died"}
    ignored = pytest.warns(DataWarning, match="stroke in a state from which it is not a move")
    with ignored, pytest.warns(DataWarning, match=r"1 row \(index 4\)"):
        rows = spells_from_dates(people, "born", dates, ("2004-01-01", "2014-01-01"))
    found = (
        rows.astype(object)
        .assign(start=rows.start.round(1), stop=rows.stop.round(1))
        .iloc[:, :5]
        .fillna("-")
    )
    assert found.to_numpy().tolist() == [
        [0, 64, 66, "healthy", "stroke"],
        [0, 66, 68, "stroke", "dementia"],
        [0, 68, 70, "dementia", "dead"],
        [1, 64, 74, "stroke", "-"],
        [2, 64, 67, "healthy", "dementia"],
        [2, 67, 74, "dementia", "-"],
        [3, 64, 74, "healthy", "-"],
    ]
    assert rows.entered[3].round() == 61
    with pytest.raises(DataError, match="day and month"):
        spells_from_dates(
            people.assign(born="01/02/1940"), "born", dates, ("2004-01-01", "2014-01-01")
        )


@pytest.mark.parametrize(
    "name", ["intensities", "states", "hazards", "forest", "fit", "state_probabilities"]
)
def test_plots(data, name):
    result = build(
        as_spells(data),
        "x",
        baseline={"healthy_to_ill": Piecewise([2, 5]), ("ill", "dead"): "weibull"},
    ).fit()
    figure = getattr(result, f"plot_{name}")()
    figure.canvas.draw()
    if name == "states":
        ill, died = data.d1 == 1, data.d2 == 1
        counts = [f"{moved.sum():,}" for moved in (ill, died & ~ill, died & ill)]
        labels = [label.get_text() for label in figure.axes[0].texts if label.get_text()]
        assert labels == ["healthy", "ill", "dead", *counts]
    else:
        assert all(axes.has_data() for axes in figure.axes if axes.axison)
