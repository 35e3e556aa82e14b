"""Times in whole months or years. The reference is the fit to the same lives before rounding."""

import pickle

import numpy as np
import pandas as pd
import pytest

import semicompreg as scr
from semicompreg.data.rounding._grid import find_grid
from semicompreg.data.rounding._rough_hazards import ClockedStays, RoughHazards, _Likelihood

RESPONSE = "Surv3(L, Y1, d1, Y2, d2)"
ROUND = {"up": np.ceil, "down": np.floor, "nearest": np.round}
WEIBULL = {"baseline": "weibull", "clock": "semi-markov"}
#: In months. A seventh of the subjects have an event in the first.
FAST = {"rates": (0.11, 0.04, 0.12), "end": 36}
STEEP = {"rates": (0.2, 0.08, 0.3), "shapes": (0.6, 0.7, 0.6), "end": 36}
LATE = {"rates": (0.02, 0.015, 0.2), "shapes": (1.4, 1.5, 1), "end": 10, "latest_entry": 10}


def lives(size, rates, end, shapes=(1, 1, 1), latest_entry=0, seed=0):
    """With a gamma frailty of variance 1."""
    rng = np.random.default_rng(seed)
    x, frailty = rng.binomial(1, 0.5, size), rng.exponential(size=size)
    onset, death, stay = (
        (rng.exponential(size=size) / (frailty * rate * np.exp(effect * x))) ** (1 / shape)
        for rate, shape, effect in zip(rates, shapes, (0.5, -0.3, 0.3), strict=True)
    )
    entry = rng.uniform(0, latest_entry, size)
    censoring = entry + np.minimum(end, rng.exponential(3 * end, size))
    ill = onset < np.minimum(death, censoring)
    death = np.where(onset < death, onset + stay, death)
    exit_ = np.minimum(death, censoring)
    times = {"L": entry, "Y1": np.where(ill, onset, exit_), "Y2": exit_}
    data = pd.DataFrame(times).assign(d1=1 * ill, d2=1 * (death <= censoring), x=x)
    return data.assign(z=rng.normal(size=size)).query("L < Y1").reset_index(drop=True)


def rounded(data, direction):
    whole = {c: data.L + ROUND[direction]((data[c] - data.L).round(9)) for c in ("Y1", "Y2")}
    return data.assign(**whole)


def model(data, terms="x", **options):
    return scr.IllnessDeath.from_formula(f"{RESPONSE} ~ {terms}", data, **WEIBULL | options)


def spells(data):
    data = data.assign(id=data.index)
    ends = np.where(data.d2, "dead", None)
    healthy = data.assign(start=data.L, stop=data.Y1, a="healthy", b=np.where(data.d1, "ill", ends))
    ill = data.assign(start=data.Y1, stop=data.Y2, a="ill", b=ends).query("d1 == 1")
    return pd.concat([healthy, ill], ignore_index=True)


def multistate(rows, **options):
    options = WEIBULL | {"id": "id", "frailty": "gamma"} | options
    return scr.MultiState.from_formula("Spell(start, stop, a, b) ~ x", rows, **options)


def assert_close(fit, reference, errors=1.0):
    """The effects and theta, to within so many standard errors."""
    names = [name for name in fit.params.index if name.endswith((".x", ".on", "log_theta"))]
    assert ((fit.params - reference.params) / reference.bse)[names].abs().max() < errors


def said(fit):
    return " ".join(str(fit.summary()).split())


@pytest.fixture(scope="module")
def exact():
    return lives(3000, **FAST)


@pytest.fixture(scope="module")
def reference(exact):
    return model(exact).fit()


@pytest.fixture(scope="module")
def months(exact):
    return rounded(exact.iloc[:600], "up")


@pytest.mark.parametrize("direction", ROUND)
def test_the_direction_is_found_and_the_fit_is_that_of_the_exact_times(exact, reference, direction):
    fit = model(rounded(exact, direction)).fit()
    assert_close(fit, reference)
    assert f"whole units of 1, taken as rounded {direction}" in said(fit).replace("to the ", "")
    risks = [own.predict({"x": 1}, times=[1, 6, 36]) for own in (fit, reference)]
    np.testing.assert_allclose(*risks, atol=0.006)


def test_rounded_times_taken_as_exact_inflate_theta(exact, reference):
    with pytest.warns(scr.TieWarning):
        assert model(rounded(exact, "up"), rounding="exact").fit().theta > reference.theta + 0.25


@pytest.mark.parametrize("baseline", ["cox", "smooth"])
def test_other_baselines(exact, baseline):
    fits = [model(data, baseline=baseline).fit() for data in (rounded(exact, "up"), exact)]
    assert_close(*fits)


@pytest.mark.slow
@pytest.mark.parametrize("design", [STEEP, LATE, {"rates": (0.02, 0.01, 0.5), "end": 40}])
def test_theta_has_no_bias_with_steep_hazards_late_entry_or_short_stays(design):
    cohorts = [lives(3000, seed=seed, **design) for seed in range(8)]
    shifts = [model(rounded(own, "up")).fit().theta - model(own).fit().theta for own in cohorts]
    assert abs(np.mean(shifts)) < 0.08


def test_any_age_at_entry_plus_whole_months_stored_as_years():
    data, times = lives(4000, **LATE), ["L", "Y1", "Y2"]
    stored = rounded(data, "down")
    stored[times], data[times] = (stored[times] / 12).round(3), data[times] / 12
    fit = model(stored).fit()
    assert "Times since entry are in whole units of 0.083" in said(fit)
    assert_close(fit, model(data).fit())


@pytest.mark.parametrize("decimals", [2, 3, 4, 6])
@pytest.mark.parametrize("per_year", [4, 12])
def test_the_unit_is_found_in_years_saved_with_few_decimals(per_year, decimals):
    whole = np.ceil(np.random.default_rng(0).exponential(40, 1000))
    grid = find_grid(np.round(whole / per_year, decimals), entry=np.zeros(1000), noise=1e-12)
    assert grid.unit == pytest.approx(1 / per_year, rel=2e-4)


def test_stays_that_were_each_rounded_up(exact, reference):
    data = rounded(exact, "up")
    fit = model(
        data.assign(Y2=data.Y2.mask(data.d1 + data.d2 == 2, data.Y1 + np.ceil(exact.Y2 - exact.Y1)))
    ).fit()
    assert "So was each time between two events" in said(fit)
    assert_close(fit, reference)


def test_ages_in_completed_years_at_entry_too():
    data = lives(6000, **LATE).query("L > 1")
    fit = model(data.assign(**{c: np.floor(data[c]) for c in ("L", "Y1", "Y2")})).fit()
    assert "Entry was put in the middle of its unit" in said(fit)
    assert_close(fit, model(data).fit())


def test_neither_the_order_of_rows_nor_a_new_column_changes_the_fit(months):
    shuffled = months.sample(frac=1, random_state=1).reset_index(drop=True)
    fit = model(months, "x + z").fit()
    for data in (shuffled, shuffled.assign(noise=np.arange(len(months)))):
        np.testing.assert_allclose(model(data, "x + z").fit().params, fit.params, atol=1e-7)


def test_nested_fits_have_the_same_times_and_others_are_refused(months):
    full, small = model(months, "x + z").fit(), model(months, "z").fit()
    np.testing.assert_array_equal(full.model.endog, small.model.endog)
    wald = full.wald_test("h1.x = 0, h2.x = 0, h3.x = 0", scalar=True).statistic
    assert full.compare_lr_test(small)[0] == pytest.approx(wald, rel=0.1)
    with pytest.raises(ValueError, match="placed differently"):
        full.compare_lr_test(model(months.drop(columns="x"), "z").fit())


@pytest.mark.parametrize("per_month", [None, 30.4375])
def test_continuous_times_and_days_are_left_alone(exact, per_month):
    data = exact
    if per_month:
        data = exact.assign(Y1=np.ceil(exact.Y1 * per_month), Y2=np.ceil(exact.Y2 * per_month))
        data = data.query("d1 == 0 or Y1 < Y2")
    np.testing.assert_array_equal(model(data).endog, model(data, rounding="exact").endog)


@pytest.mark.parametrize("direction", ["up", "down"])
def test_spells_agree_with_histories_also_if_they_are_cut(exact, direction):
    data = rounded(exact.iloc[:1000], direction)
    rows = spells(data)
    across = rows.query("start < 3 < stop")
    cut = pd.concat(
        [rows.drop(across.index), across.assign(stop=3, b=None), across.assign(start=3)]
    )
    wanted = model(data, rounding=direction).fit()
    for table in (rows, cut):
        fit = multistate(table, rounding=direction).fit()
        assert fit.llf == pytest.approx(wanted.llf, abs=0.01)
        assert fit.theta == pytest.approx(wanted.theta, abs=1e-3)


@pytest.mark.parametrize("direction", ["up", "down"])
def test_a_covariate_that_changes(exact, direction):
    starts = np.random.default_rng(1).uniform(1, 12, len(exact))

    def fit(data, times, rounding):
        table = pd.DataFrame({"id": data.index, "time": times, "on": 1})
        table = pd.concat([table.assign(time=0.0, on=0), table])
        options = {"id": "id", "time_varying": table, "rounding": rounding}
        return model(data.assign(id=data.index), "x + on", **options).fit()

    whole = rounded(exact, direction)
    assert_close(fit(whole, ROUND[direction](starts), direction), fit(exact, starts, "exact"))
    with pytest.raises(ValueError, match="time_varying inside a unit"):
        fit(whole, starts, direction)


def test_the_additive_model(exact):
    def fit(data):
        options = {"frailty": None, "baseline": "exponential", "clock": "markov"}
        return scr.AdditiveIllnessDeath.from_formula(f"{RESPONSE} ~ x", data, **options).fit()

    found, wanted = fit(rounded(exact, "down")), fit(exact)
    assert ((found.params - wanted.params) / wanted.bse).abs().max() < 0.4


def test_losses_are_placed_too(exact):
    leaves = np.random.default_rng(2).exponential(20, len(exact))
    lost = leaves < exact.Y1
    data = exact.assign(Y1=np.minimum(exact.Y1, leaves), d1=exact.d1 * ~lost, lost=lost)

    def fit(data):
        options = {"lost": "lost", "frailty": None, "baseline": "exponential"}
        return scr.DropoutIllnessDeath.from_formula(f"{RESPONSE} ~ x", data, **options).fit()

    found, wanted = fit(rounded(data, "up")), fit(data)
    assert ((found.params - wanted.params) / wanted.bse).abs().max() < 0.4


def test_deaths_in_months_between_visits():
    data = lives(2000, rates=(0.015, 0.012, 0.04), end=72)

    def fit(gap, exit_, rounding):
        last = gap * np.floor(data.Y1 / gap)
        seen = data.assign(a=last, b=last + gap, d1=data.d1 * (last + gap <= data.Y2), Y2=exit_)
        options = WEIBULL | {"rounding": rounding}
        formula = "Surv3Interval(a, b, d1, Y2, d2) ~ x"
        return scr.IllnessDeath.from_formula(formula, seen, **options).fit()

    wanted = fit(12, data.Y2, "exact")
    for direction in ("up", "down"):
        found = fit(12, ROUND[direction](data.Y2), direction)
        assert ((found.params - wanted.params) / wanted.bse).abs().max() < 1
    with pytest.raises(ValueError, match="visits that are under 6 units apart"):
        fit(2, np.ceil(data.Y2), "up")


def test_scores_are_those_of_the_exact_times_also_for_new_data_and_after_saving(exact, reference):
    data = rounded(exact, "down")
    fit = pickle.loads(pickle.dumps(model(data).fit()))
    wanted = reference.assess(times=[2, 12]).observed
    for scores in (fit.assess(times=[2, 12]), fit.assess(data, times=[2, 12])):
        np.testing.assert_allclose(scores.observed, wanted, atol=0.002)


@pytest.mark.parametrize(
    ("options", "name"),
    [({"freq_weights": "n"}, "freq_weights"), ({"tie_shift": 0.1}, "tie_shift")],
)
def test_what_cannot_be_done_is_refused_or_warned_of(months, options, name):
    data = months.query("d1 == 0 or Y1 < Y2").assign(n=2)
    with pytest.raises(ValueError, match=f"rounding='up' does not go with {name}"):
        model(data, rounding="up", **options)
    with pytest.warns(scr.DataWarning, match=f"taken as exact.*{name}"):
        model(data, **options)
    model(data, rounding="exact", **options)


def test_a_dask_frame_is_refused_or_warned_of(months):
    dask = pytest.importorskip("dask.dataframe")
    frame = dask.from_pandas(months.query("d1 == 0 or Y1 < Y2"), npartitions=2)
    with pytest.raises(ValueError, match="rounding='up' does not go with a Dask frame"):
        model(frame, rounding="up")
    with pytest.warns(scr.DataWarning, match="taken as exact.*Dask"):
        model(frame)


def test_a_direction_that_cannot_be_is_refused(exact):
    with pytest.raises(ValueError, match="rounding must be"):
        model(exact, rounding="floor")
    with pytest.raises(scr.DataError, match="show none"):
        model(exact, rounding="down")
    with pytest.raises(scr.DataError, match="no event at time 0"):
        model(rounded(exact, "down"), rounding="up")
    visits = pd.DataFrame({"id": [1, 1], "time": [0, 1], "state": ["a", "b"]})
    with pytest.raises(ValueError, match=r"rounding='up'.*Panel"):
        scr.MultiState.from_formula(
            "Panel(time, state) ~ 1",
            visits,
            id="id",
            transitions=[("a", "b")],
            exact=[],
            rounding="up",
        )


def test_doubts_are_warned_of():
    with pytest.warns(scr.DataWarning, match="do not settle"):
        model(rounded(lives(60, **FAST), "down"))
    with pytest.warns(scr.DataWarning, match="in the same unit as the one before"):
        model(rounded(lives(600, rates=(0.05, 0.02, 3), end=36), "up"))


def test_the_derivatives_of_the_model_that_places_times():
    rng = np.random.default_rng(0)
    first, second = rng.uniform(0, 5, (2, 40))
    state = np.tile([0, 1], 40)
    kind = np.where(state, rng.choice([-1, 1], 80), 0)
    stops = np.column_stack([first, first + second]).ravel()
    stays = ClockedStays(np.arange(80) // 2, np.roll(stops, 1) * state, stops, state, kind, state)
    hazards = RoughHazards(np.array([0, 1]), 11.0, resets=False)
    likelihood, point = _Likelihood(hazards, stays), hazards._point + rng.normal(0, 0.1, 11)

    def at(point):
        hazards._move_to(point.copy())
        return likelihood.derivatives()

    _, score, information = at(point)
    for j, step in enumerate(1e-5 * np.eye(11)):
        above, below = at(point + step), at(point - step)
        assert (above[0] - below[0]) / 2e-5 == pytest.approx(score[j], rel=1e-3)
        np.testing.assert_allclose((below[1] - above[1]) / 2e-5, information[j], 1e-3, 1e-3)


def test_heavy_censoring_in_the_first_unit_is_no_planned_end():
    rng = np.random.default_rng(3)
    event, censoring = rng.exponential(1, 4000), rng.exponential(1.5, 4000)
    data = pd.DataFrame({"time": np.ceil(np.minimum(event, censoring)), "dead": event < censoring})
    fit = scr.MultiState.from_formula("Surv(time, dead) ~ 1", data, baseline="exponential").fit()
    assert fit.predict(times=1, which="survival").squeeze() == pytest.approx(np.exp(-1), abs=0.02)


@pytest.mark.parametrize("direction", ["up", "down"])
def test_rows_of_no_weight_take_no_part_in_placing_the_times(exact, direction):
    data = rounded(exact[:600], direction).assign(w=lambda d: d.index % 3 * 0.7)
    for build, rows in (model, data), (multistate, spells(data)):
        fits = [
            build(kept, weights="w", rounding=direction).fit() for kept in (rows, rows[rows.w > 0])
        ]
        np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-8)
