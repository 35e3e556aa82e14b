"""Covariates that change in time, from a long table."""

import io
from functools import partial
from itertools import pairwise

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
    plausible,
    text,
    weibull_model,
)
from scipy import integrate, linalg

import semicompreg as sc


def measured(data, seed=0, gap=1.7):
    """A value of w at the origin, and at times that are each subject's own."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.3, 2 * gap, (len(data), 8)), axis=1)
    times[:, 0] = 0
    columns = {"id": np.repeat(data.id, 8), "time": times.ravel()}
    return pd.DataFrame(columns).assign(w=rng.normal(size=times.size)).reset_index(drop=True)


DATA = cohort(500).assign(id=lambda d: d.index + 100)
LONG = measured(DATA)
varying = partial(model, id="id", time_varying=LONG)


def cut_by_hand(data, long):
    spells = as_spells(data.drop(columns="id")).assign(id=lambda d: d.id + 100)
    periods = long.assign(until=long.groupby("id").time.shift(-1).fillna(np.inf))
    both = spells.merge(periods, on="id").query("time < stop and until > start")
    both["to_state"] = both.to_state.where(both.until >= both.stop)
    return both.assign(
        start=np.maximum(both.start, both.time), stop=np.minimum(both.stop, both.until)
    )


@pytest.fixture(scope="module")
def found():
    return varying(DATA, "x + w").fit()


@pytest.mark.parametrize("baseline", ["weibull", "cox"])
@pytest.mark.parametrize("clock", ["markov", "semi-markov"])
@pytest.mark.parametrize("frailty", [None, "gamma"])
def test_it_is_the_fit_to_spells_that_were_cut_by_hand(baseline, clock, frailty):
    options = {"baseline": baseline, "clock": clock, "frailty": frailty, "frailty_at": "entry"}
    own = varying(DATA, "x + w", **options).fit(cov_type="HC0")
    routes = [("healthy", "ill"), ("healthy", "dead"), ("ill", "dead")]
    twin = constant_rates(
        f"{SPELL} ~ x + w", cut_by_hand(DATA, LONG), id="id", transitions=routes, **options
    ).fit(cov_type="HC0")
    assert_same_fit(own, twin, 1e-5)
    np.testing.assert_allclose(own.predict_frailty(), twin.predict_frailty(), rtol=1e-4)
    np.testing.assert_allclose(own.resid_martingale.sum(), twin.resid_martingale.sum(), atol=1e-4)
    tests = (each.test_proportional_hazards().table.statistic for each in (own, twin))
    np.testing.assert_allclose(*tests, rtol=1e-3, atol=1e-5)


def by_quadrature(row, long, params, markov):
    """Weibull hazards, and a gamma frailty at the origin."""
    own, theta = long[long.id == row.id], np.exp(params["log_theta"])
    edges = np.append(own.time, np.inf)

    def shape(k):
        risks = np.exp(params[f"{k}.log_kappa"] + params[f"{k}.w"] * own.w.to_numpy())
        return risks, np.exp(params[f"{k}.log_alpha"])

    def hazard(k, t, zero=0.0):
        risks, alpha = shape(k)
        return risks[np.searchsorted(edges, t) - 1] * alpha * (t - zero) ** (alpha - 1)

    def total(k, start, stop, zero=0.0):
        risks, alpha = shape(k)
        return risks @ np.diff((np.clip(edges, start, stop) - zero) ** alpha)

    def course(onset, end, ill, dead):
        zero = 0.0 if markov else onset
        dose = total("h1", 0, onset) + total("h2", 0, onset) + ill * total("h3", onset, end, zero)
        last = (hazard("h3", end, zero) if ill else hazard("h2", end)) if dead else 1.0
        rates = (hazard("h1", onset) if ill else 1.0) * last * (1 + theta * ill * dead)
        return rates * (1 + theta * dose) ** (-1 / theta - ill - dead)

    def over(low, high, end, dead):
        points = [low, *edges[(edges > low) & (edges < high)], high]
        return sum(
            integrate.quad(course, a, b, (end, 1, dead), epsabs=0, epsrel=1e-9)[0]
            for a, b in pairwise(points)
        )

    seen = over(row.a, row.b if row.d1 else row.Y2, row.Y2, row.d2)
    seen += 0 if row.d1 else course(row.Y2, row.Y2, 0, row.d2)
    prevalent = row.d1 and row.b <= row.L
    return np.log(
        seen / (over(row.a, row.b, row.L, 0) if prevalent else course(row.L, row.L, 0, 0))
    )


@pytest.mark.parametrize("clock", ["markov", "semi-markov"])
@pytest.mark.slow
def test_an_unseen_onset_and_the_time_before_entry_have_the_values_of_their_time(clock):
    data = at_visits(cohort(60, prevalent=True), gap=2.5).assign(id=lambda d: d.index)
    long = measured(data, gap=1.0)
    with expected_warnings():
        built = model(data, "w", VISITS, id="id", time_varying=long, clock=clock)
    params = plausible(built)
    params["h3.log_alpha"], params["h3.w"] = np.log(0.7), 0.8
    assert (data.b <= data.L).sum() > 3
    expected = [by_quadrature(row, long, params, clock == "markov") for row in data.itertuples()]
    np.testing.assert_allclose(built.loglikeobs(params), expected, atol=2e-6)


@pytest.mark.parametrize(
    "options", [{}, {"groups": "g2", "frailty_at": "entry"}, {"additive": "z"}, {"weights": "k"}]
)
def test_a_value_that_never_changes_gives_the_plain_fit(options):
    data = DATA.assign(g2=DATA.index // 4, k=1 + DATA.index % 3)
    long = LONG.assign(w=LONG.id.map(data.set_index("id").x))
    with expected_warnings():
        own = model(data, "w", id="id", time_varying=long, **options).fit()
        assert_same_fit(own, fit(data, "x", **options))


def test_counts_and_descriptions_are_of_subjects(found):
    plain = fit(DATA, "x")
    assert found.nobs == len(DATA) and found.model.row_labels.equals(DATA.index)
    assert found.resid_martingale.index.equals(DATA.index)
    assert f"{len(DATA)} at risk" in text(found) and "w may change in time" in text(found)
    pd.testing.assert_frame_equal(found.outcome_table("z"), plain.outcome_table("z"))
    curves = (own.aalen_johansen([3, 6], by="z").summary_frame() for own in (found, plain))
    pd.testing.assert_frame_equal(*curves)
    assert found.compare_lr_test(plain).statistic == pytest.approx(2 * (found.llf - plain.llf))
    with pytest.raises(sc.DataError, match="w changes in time"):
        found.aalen_johansen([3], by="w")
    with pytest.raises(ValueError, match="w changes in time"):
        found.predict(times=5)


def test_a_saved_fit_keeps_its_periods(found):
    file = io.BytesIO()
    found.save(file)
    loaded = sc.load(io.BytesIO(file.getvalue()))
    assert loaded.model.loglike(found.params) == pytest.approx(found.llf)
    pd.testing.assert_frame_equal(loaded.simulate(1), found.simulate(1))
    assert list(found.simulate(1).id) == list(DATA.id) and "w" not in found.simulate(1)


def test_a_replica_follows_the_changing_values():
    """The first value is noise, and the second is the x that has an effect."""
    data = cohort(3000).query("Y2 > 1.5").assign(id=lambda d: d.index)
    first = pd.DataFrame({"id": data.id, "time": 0.0, "w": data.x.to_numpy()[::-1]})
    long = pd.concat([first, first.assign(time=1.5, w=data.x)])
    real = model(data, "w", id="id", time_varying=long).fit()
    again = model(real.simulate(0), "w", id="id", time_varying=long).fit()
    assert real.tvalues["h1.w"] > 10
    np.testing.assert_array_less(np.abs(again.params - real.params), 3.5 * again.bse)


def test_a_path_is_a_product_of_matrix_exponentials():
    own = varying(DATA, "w", baseline="exponential", frailty=None).fit()

    def generator(w):
        a, b, c = (np.exp(own.params[f"h{k}.log_rate"] + w * own.params[f"h{k}.w"]) for k in "123")
        return np.array([[-a - b, a, b, 0], [0, -c, 0, c], [0] * 4, [0] * 4])

    moves = linalg.expm(2 * generator(4)) @ linalg.expm(3 * generator(-3))
    ask = partial(own.predict, {}, 6, start=1, path={"w": {0: 4, 3: -3}})
    np.testing.assert_allclose(ask().iloc[0], moves[0], atol=1e-5)
    np.testing.assert_allclose(ask(state="ill").iloc[0], moves[1], atol=1e-5)
    assert ask(which="cumulative_incidence").illness.iloc[0] == pytest.approx(
        moves[0, 1] + moves[0, 3], abs=1e-5
    )
    with pytest.raises(ValueError, match="path= gives probabilities"):
        ask(which="hazard")


@pytest.mark.parametrize("which", ["cumulative_incidence", "life_expectancy", "time_in_state"])
@pytest.mark.parametrize("history", [{"start": 2}, {"start": 3, "state": "ill", "onset": 1}])
@pytest.mark.slow
def test_a_path_that_stays_level_is_the_plain_prediction(found, which, history):
    along = found.get_prediction({"x": 1}, [5, 8], which, path={"w": {0: 1, 4: 1}}, **history)
    plain = found.get_prediction({"x": 1, "w": 1}, [5, 8], which, **history)
    pd.testing.assert_frame_equal(along.predicted, plain.predicted, atol=3e-4, rtol=0)
    pd.testing.assert_frame_equal(along.se, plain.se, atol=1e-6, rtol=0.01)


def test_a_subject_enters_once_the_values_are_known():
    late = LONG[(LONG.time > 0) | (LONG.id % 20 > 0)]
    first = DATA.id.map(late.groupby("id").time.min())
    by_hand = DATA.assign(L=np.maximum(DATA.L, first)).query("L < Y2")
    with pytest.warns(sc.DataWarning) as said:
        own = model(DATA, "w", id="id", time_varying=late).fit()
    assert "not yet known at entry" in str(said[0].message) and "carried back" in text(own)
    with expected_warnings():
        assert_same_fit(own, model(by_hand, "w", id="id", time_varying=late).fit())
    with pytest.raises(sc.DataError, match="not yet known at entry"):
        model(DATA, "w", id="id", time_varying=late, missing="raise")


def test_a_value_recorded_at_an_event_does_not_explain_it():
    at_events = [DATA[["id", end]].set_axis(["id", "time"], axis=1) for end in ("Y1", "Y2")]
    noisy = pd.concat([LONG, at_events[1].assign(w=50.0)])
    assert_same_fit(model(DATA, "w", id="id", time_varying=noisy).fit(), varying(DATA, "w").fit())
    noisy = pd.concat([LONG, at_events[0].assign(w=50.0)])
    fits = (model(DATA, "w | w | 1", id="id", time_varying=own).fit() for own in (noisy, LONG))
    assert_same_fit(*fits)


def test_a_covariate_of_the_ill_may_be_first_recorded_at_the_diagnosis():
    data = DATA.copy()
    tied = data.query("d1 == 1 and d2 == 1").index[:5]
    data.loc[tied, "Y1"] = data.Y2
    ill = data.query("d1 == 1")
    long = pd.DataFrame({"id": ill.id, "time": ill.Y1, "stage": ill.x})
    with pytest.warns(sc.TieWarning):
        own = model(data, "z | z | stage", id="id", time_varying=long).fit()
        assert_same_fit(own, fit(data, "z | z | x"))
    with pytest.raises(sc.DataError, match="stage, which h3"):
        own.simulate(0)
    with pytest.raises(sc.DataError, match="may have begun unseen"):
        model(at_visits(DATA), "z | z | stage", VISITS, id="id", time_varying=long)


def test_a_value_recorded_at_a_tied_death_does_not_explain_it():
    data = DATA.copy()
    tied = data.query("d1 == 1 and d2 == 1").index[:30]
    data.loc[tied, "Y1"] = data.Y2
    noisy = pd.concat([LONG, pd.DataFrame({"id": data.id[tied], "time": data.Y2[tied], "w": 9.0})])
    with pytest.warns(sc.TieWarning):
        assert_same_fit(*(model(data, "w", id="id", time_varying=t).fit() for t in (noisy, LONG)))


def test_a_replica_meets_the_records_from_after_a_death():
    """Once w is 1 it all but forbids any event, and it is for everyone from time 4."""
    data = cohort(2000, late=False).assign(id=lambda d: d.index)
    first = pd.DataFrame({"id": data.id, "time": 0.0, "w": 0})
    long = pd.concat([first, first.assign(time=4.0, w=1)])
    built = model(data, "w", id="id", time_varying=long, frailty=None)
    drawn = built.fit_constrained("h1.w = -30, h2.w = -30, h3.w = -30").simulate(0)
    assert drawn.d2.sum() > 300 and drawn.query("d2 == 1").Y2.max() <= 4


def test_times_that_do_not_match_the_response_are_noticed():
    ill = DATA.query("d1 == 1")
    long = pd.concat([LONG, pd.DataFrame({"id": ill.id, "time": ill.Y1, "w": 3.0})])
    build = partial(model, DATA, "w", id="id")
    single = build(time_varying=long.astype({"time": "float32"})).fit()
    assert_same_fit(single, build(time_varying=long).fit(), 1e-4)
    with pytest.warns(sc.DataWarning, match="before an event, and so"):
        build(time_varying=long.round(5))
    with pytest.warns(sc.DataWarning, match="origin and the unit"):
        build(time_varying=LONG.assign(time=LONG.time * 365))
    later = pd.DataFrame({"id": ill.id, "time": ill.Y1 + 0.1 * (ill.z == 1), "w": ill.x})
    with pytest.warns(sc.DataWarning, match="first recorded after the onset"):
        model(DATA, "1 | 1 | w", id="id", time_varying=later)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("x", {}, "uses no column of time_varying"),
        ("w", {"id": None}, "needs id="),
        ("w", {"id": "z"}, "id is repeated"),
        ("w", {"time": "day"}, "no column 'day'"),
        ("x", {"time_varying": LONG.assign(x=1.0)}, "x is in both"),
        ("np.sqrt(w + 2)", {}, "has no value during follow-up"),
        ("x", {"time_varying": None, "id": "z"}, "id is repeated"),
    ],
)
def test_bad_input_is_refused(right, options, message):
    with pytest.raises(ValueError, match=message):
        weibull_model(f"{LY} ~ {right}", DATA, **{"id": "id", "time_varying": LONG} | options)
