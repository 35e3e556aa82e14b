"""A missing value costs what it covers, and no more. Codes for censoring are not states."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    LY,
    SPELL,
    VISITS,
    as_spells,
    assert_same_fit,
    at_visits,
    cohort,
    constant_rates,
    expected_warnings,
    fit,
    model,
    text,
    weibull_dropout,
)

import semicompreg as scr
from semicompreg import DataError, DataWarning, MultiState


def yearly(n=1500, seed=0):
    """A row for each year of life, at a constant rate of 0.2."""
    life = np.random.default_rng(seed).exponential(5, n)
    rows = pd.DataFrame({"id": np.repeat(range(n), 8), "start": np.tile(np.arange(8.0), n)})
    rows = rows.assign(life=life[rows.id]).query("start < life").reset_index(drop=True)
    dies = rows.life <= rows.start + 1
    return rows.assign(
        stop=np.minimum(rows.start + 1, rows.life),
        from_state="alive",
        to_state=np.where(dies, "dead", None),
        x=np.random.default_rng(seed + 1).normal(size=len(rows)),
    )


def spells(rows, right="x", **options):
    return constant_rates(f"{SPELL} ~ {right}", rows, id="id", **options)


@pytest.mark.parametrize("column", ["x", "start", "stop", "from_state", "id"])
def test_a_gap_in_one_spell_costs_that_spell(column):
    rows = yearly()
    gap = rows.index % 13 == 0
    result = (
        spells(rows.assign(**{column: rows[column].mask(gap)})).fit() if column != "id" else None
    )
    with expected_warnings():
        result = result or spells(rows.assign(id=rows.id.mask(gap))).fit()
        assert_same_fit(result, spells(rows[~gap]).fit())
    assert np.exp(result.params.iloc[0]) == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("how", ["covariate", "transform", "time", "absent"])
def test_with_a_frailty_follow_up_ends_at_the_gap(how):
    rows = yearly(400).assign(v=lambda d: np.exp(d.x))
    gap = (rows.start == 2) & (rows.id % 9 == 0)
    holed = {
        "covariate": rows.assign(v=rows.v.mask(gap)),
        "transform": rows.assign(v=rows.v.mask(gap, -1.0)),
        "time": rows.assign(stop=rows.stop.mask(gap)),
        "absent": rows[~gap],
    }[how]
    with expected_warnings():
        built = spells(holed, "np.log(v)", frailty="gamma")
    assert built.row_labels.equals(rows.index[(rows.start < 2) | (rows.id % 9 > 0)])


def test_the_clock_runs_on_through_a_lost_spell():
    rows = as_spells(cohort(late=False))
    long = (rows.from_state == "ill") & (rows.stop > rows.start + 1) & (rows.id % 4 == 0)
    early = rows[long].assign(stop=lambda d: d.start + 1, to_state="ill", x=np.nan)
    late = rows.assign(start=rows.start + long)
    options = {"baseline": "weibull", "clock": "semi-markov"}
    with expected_warnings():
        expected = spells(late, **options).fit()
    result = spells(pd.concat([late, early], ignore_index=True), **options).fit()
    assert_same_fit(result, expected)


def test_a_covariate_of_one_state_is_needed_only_there():
    rows = as_spells(cohort(late=False))
    options = {"transitions": ["healthy_to_ill", "healthy_to_dead", "ill_to_dead"]}
    expected = spells(rows, "z | z | x", **options).fit()
    rows["x"] = rows.x.where(rows.from_state == "ill")
    result = spells(rows, "z | z | x", missing="raise", **options).fit()
    assert_same_fit(result, expected)
    with pytest.raises(DataError, match=r"x, which ill_to_dead .* needs, is missing"):
        result.predict(times=[1])


@pytest.mark.parametrize(
    ("kind", "right", "options"),
    [
        (scr.IllnessDeath, "z | z | np.log(v) + g", {}),
        (scr.IllnessDeath, "z", {"additive": "1 | 1 | v", "frailty": None}),
        (scr.AdditiveIllnessDeath, "z | z | v", {"frailty": None, "baseline": "exponential"}),
    ],
)
def test_a_covariate_of_the_ill_is_needed_only_for_them(data, kind, right, options):
    data["v"] = 1 + np.abs(data.x)
    holed = data.assign(v=data.v.where(data.d1 == 1), g=data.g.where(data.d1 == 1))
    data["v"] = holed.v.fillna(holed.v.mean())
    result, expected = (
        kind.from_formula(f"{LY} ~ {right}", own, missing="raise", **options).fit()
        for own in (holed, data)
    )
    assert_same_fit(result, expected, 1e-5)
    assert result.check().table.pvalue.notna().any()
    with pytest.raises(DataError, match=r"v.* is missing"):
        result.simulate()


def test_a_code_that_a_transform_cannot_take_matters_only_where_it_is_needed(data):
    data["v"] = np.exp(data.x) * data.d1
    assert_same_fit(fit(data, "1 | 1 | np.log(v)"), fit(data, "1 | 1 | x"))


def test_the_ill_who_lack_a_covariate_are_followed_to_their_illness(data):
    holed = data.assign(x=data.x.mask(data.index % 3 == 0))
    result, whole = (fit(own, "z | z | x", frailty=None) for own in (holed, data))
    pd.testing.assert_series_equal(result.params[:6], whole.params[:6], rtol=1e-6)
    complete = fit(holed.dropna(), "z | z | x", frailty=None)
    pd.testing.assert_series_equal(result.params[6:], complete.params[6:], rtol=1e-6)
    assert "Left out the time after the illness" in text(result)
    with pytest.raises(DataError, match="x is missing"):
        model(holed, "z | z | x", missing="raise")


def test_with_unseen_onsets_all_who_lack_it_go_alike(data):
    data = at_visits(data).assign(x=lambda d: d.x.mask(d.index % 20 == 0))
    assert model(data, "1 | 1 | x", VISITS).nobs == 380


def test_a_prevalent_case_needs_no_covariates_of_the_healthy_unless_for_the_frailty():
    data = cohort(prevalent=True)
    holed = data.assign(x=data.x.mask(data.Y1 < data.L))
    discrete = {"partition": [0, 2, 4, 6, 9], "baseline": "constant"}
    with expected_warnings():
        assert_same_fit(*(fit(own, "x | x | z", frailty_at="entry") for own in (holed, data)))
        assert model(holed, "x | x | z").nobs == holed.x.count()
        assert_same_fit(
            *(
                scr.LongitudinalBivariate.from_formula(f"{LY} ~ x | z | 1", own, **discrete).fit()
                for own in (holed, data)
            )
        )


def test_in_discrete_time_follow_up_ends_where_a_transform_fails(data):
    data = data.assign(id=data.index, L=0.0)
    long = pd.concat([data[["id"]].assign(time=t, v=np.exp(data.x) + t) for t in (0, 4)])
    failing = (long.time == 4) & (long.id % 5 == 0)
    options = {"partition": [0, 2, 4, 6], "baseline": "constant", "id": "id"}
    frame = scr.LongitudinalBivariate.from_formula(
        f"{LY} ~ np.log(v)", data, time_varying=long.assign(v=long.v.mask(failing, -1)), **options
    ).person_interval_frame()
    assert frame.id.nunique() == 400 and frame.stop[frame.id % 5 == 0].max() == 4


def test_an_empty_last_visit_means_healthy_at_entry(data):
    data = at_visits(data)
    first = (data.d1 == 1) & (data.a == data.L)
    result = fit(data.assign(a=data.a.mask(first)), "z", VISITS, frailty=None)
    assert first.sum() > 40 and "count as healthy at entry" in text(result)
    assert_same_fit(result, fit(data, "z", VISITS, frailty=None))


def test_large_losses_warn_and_explain_later_errors(data):
    assert model(data.assign(x=data.x.mask(data.index < 40))).nobs == 360
    with pytest.warns(DataWarning, match=r"x in 41 rows.*10% of the subjects.*subset="):
        model(data.assign(x=data.x.mask(data.index < 41)))
    with pytest.warns(DataWarning, match="illness has no time in 6 rows"):
        model(data.assign(Y1=data.Y1.mask((data.d1 == 1) & (data.index < 25))))
    for lost, problem in ((data.z == 1, "z is constant"), (data.d1 == 1, "has no events")):
        with expected_warnings(), pytest.raises(DataError, match=f"{problem}.*Left out.*x in"):
            model(data.assign(x=data.x.mask(lost)))


@pytest.mark.parametrize("word", ["Censored", "cens", "right-censored", "End of study", "None"])
def test_words_for_censoring(word):
    rows = yearly(200)
    result = spells(rows.fillna({"to_state": word})).fit()
    assert_same_fit(result, spells(rows).fit())
    assert result.model.states == ["alive", "dead"] and "read as censoring" in text(result)


def test_codes_for_censoring_and_a_state_of_that_name():
    rows = yearly(200).drop_duplicates("id", keep="last").assign(start=0.0)
    expected = spells(rows).fit().llf
    coded = rows.assign(from_state=1, to_state=rows.to_state.map({"dead": 2}).fillna(0))
    assert spells(coded, censored=0).fit().llf == pytest.approx(expected)
    words = coded.assign(to_state=coded.to_state.map({2: "2", 0: "cens"}))
    assert spells(words).states == [1, 2] and spells(words).fit().llf == pytest.approx(expected)
    two = coded.assign(to_state=coded.to_state.mask((coded.to_state == 0) & (coded.x > 0), 9))
    assert spells(two, censored=[0, 9], transitions=[(1, 2)]).states == [1, 2]
    named = spells(
        rows.fillna({"to_state": "censored"}), transitions={"alive": ["dead", "censored"]}
    )
    assert named.transitions == ["alive_to_dead", "alive_to_censored"]
    with pytest.warns(DataWarning, match="censored= has no effect"):
        spells(rows, censored="gone")
    with pytest.raises(ValueError, match="censored=, and also a target"):
        spells(coded, censored=0, transitions=[(1, 2), (1, 0)])
    counts = {"from_state": "a", "to_state": ["b", "censored"], "events": [5, 9], "exposure": 50}
    assert MultiState.from_counts(pd.DataFrame(counts)).transitions == ["a_to_b"]


def test_the_drop_out_model_can_allow_for_unseen_illness():
    rates = {f"h{k + 1}.log_rate": np.log(r) for k, r in enumerate([0.1, 0.05, 0.4, 0.04, 0.1])}
    options = {"baseline": "exponential", "frailty": None}
    data = scr.simulate_dropout(
        4000, rates, end=10, visits=3, unseen_illness=True, rng=0, **options
    )
    formula = "Surv3Interval(last_healthy, first_ill, d1, Y2, d2) ~ 1"
    paper, whole = (
        weibull_dropout(formula, data, lost="lost", unseen_illness=own, **options).fit()
        for own in (False, True)
    )
    assert (np.abs(whole.params - pd.Series(rates)) < 3 * whole.bse).all()
    assert paper.params.iloc[0] < rates["h1.log_rate"] - 0.3
    assert "unseen_illness=True" in text(paper) and "unseen_illness" not in text(whole)
    again = whole.simulate(1, visits=3)
    assert again.d1.mean() == pytest.approx(data.d1.mean(), abs=0.025)


def test_doubtful_codes_for_censoring_are_pointed_out():
    rows = pd.DataFrame({"t": np.arange(1.0, 31), "end": [0, 1, 2] * 10})
    formula = "Spell(0, t, 'waiting', end) ~ 1"
    with pytest.raises(DataError, match=r"end has 0 in 10 rows.*censored=\[0\]"):
        constant_rates(formula, rows)
    assert len(constant_rates(formula, rows, censored=0).transitions) == 2
    named = constant_rates(formula, rows, transitions={"waiting": [0, 1, 2]})
    assert len(named.transitions) == 3
    blank = rows.assign(end=rows.end.mask(rows.t < 3))
    assert "is empty in 2 rows" in text(constant_rates(formula, blank, censored=0).fit())


def test_na_among_numbers_held_as_text_is_an_empty_cell_of_time_varying(data):
    data = data.assign(id=range(len(data)))
    first = pd.DataFrame({"id": data.id, "time": 0.0, "v": data.z.round(2).astype(str)})
    long = pd.concat([first, first[::4].assign(time=2.0, v="NA")])
    options = {"id": "id", "time_varying": long, "frailty": None}
    found = model(data, "v", **options)
    assert found.nobs == len(data)
    assert "100 empty cells" in " ".join(text(found.fit()).split())
    options = {"id": "id", "partition": range(0, 13, 3)}
    with expected_warnings():
        gaps, whole = (
            scr.LongitudinalBivariate.from_formula(f"{LY} ~ v", data, time_varying=own, **options)
            for own in (long, first)
        )
    assert gaps.nobs == whole.nobs
