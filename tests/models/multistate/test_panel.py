"""States seen at visits, against an ODE solver, the other models' likelihoods, and bad data."""

import io

import numpy as np
import pandas as pd
import pytest
from hard_cases import fixed_batches
from helpers import constant_rates, expected_warnings, read, weibull_model
from scipy import integrate, linalg, special

import semicompreg as sc

MOVES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
NAMES = [f"{a}_to_{b}" for a, b in MOVES]
RATES = dict(zip(NAMES, [0.2, 0.08, 0.2, 0.3, 0.15, 0.15, 0.3], strict=True))
TRUTH = {f"{name}.log_rate": np.log(rate) for name, rate in RATES.items()} | {"1_to_2.x": 0.5}
THREE = [(1, 2), (1, 4), (2, 4)]
SETS = {99: [1, 2, 3], 23: [2, 3]}


def cohort(n, moves=MOVES, exact=(4,), rng=0, truth=TRUTH, **options):
    names = [f"{a}_to_{b}" for a, b in moves]
    return sc.simulate_multistate(
        n,
        {key: value for key, value in truth.items() if key.split(".")[0] in [*names, "log_theta"]},
        moves,
        lambda rng, size: {"x": rng.binomial(1, 0.5, size)},
        **{"follow_up": 6, "visits": lambda rng, size: rng.uniform(0, 6, (size, 3))} | options,
        exact=exact,
        rng=rng,
    )


def blurred(data, seed=0):
    chance = np.random.default_rng(seed).random(len(data)) * data.duplicated("id")
    state = data.state.mask((chance > 0.8) & (data.state < 4), 99)
    return data.assign(state=state.mask(chance.between(0.5, 0.8) & data.state.isin([2, 3]), 23))


def model_of(data, right="1", **options):
    options = {"id": "id", "transitions": MOVES, "exact": [4]} | options
    return constant_rates(f"Panel(time, state) ~ {right}", data, **options)


class TestTheDefaultBaseline:
    @staticmethod
    def build(data, right="x", **options):
        options = {"id": "id", "transitions": MOVES, "exact": [4]} | options
        return sc.MultiState.from_formula(f"Panel(time, state) ~ {right}", data, **options)

    def test_age_does_not_confound_it(self):
        """The exposure is commoner in the old, and has no effect."""
        rng, n = np.random.default_rng(0), 4000
        entry = rng.uniform(0, 25, n)
        death = 10 * np.log(np.exp(entry / 10) + rng.exponential(size=n) / 0.15)
        people = pd.DataFrame({"id": range(n), "x": 1 * (rng.random(n) < entry / 25)})
        ends = np.minimum(death, entry + 4)
        visits = [people.assign(time=entry + k, state=1)[entry + k < ends] for k in (0, 2)]
        data = pd.concat([*visits, people.assign(time=ends, state=np.where(ends == death, 4, 1))])
        assert model_of(data, "x", transitions=[(1, 4)]).fit().tvalues["1_to_4.x"] > 5
        true, default = (
            self.build(data, transitions=[(1, 4)], baseline=form).fit().tvalues["1_to_4.x"]
            for form in ("gompertz", None)
        )
        assert default == pytest.approx(true, abs=0.5)

    def test_a_small_cohort_on_the_age_scale_is_gompertz_unless_its_rate_has_a_step(self):
        def baseline(n, death_after):
            rng = np.random.default_rng(0)
            entry = rng.uniform(60, 85, n)
            death, people = death_after(entry, rng), pd.DataFrame({"id": range(n), "state": 1})
            ends = np.minimum(death, entry + 4)
            last = people.assign(time=ends, state=np.where(ends == death, 4, 1))
            data = pd.concat([people.assign(time=entry), last])
            return self.build(data, "1", transitions=[(1, 4)]).baselines["1_to_4"]

        def ageing(entry, rng):
            return 10 * np.log(np.exp(entry / 10) + rng.exponential(size=len(entry)) / 2e-4)

        def from_75(entry, rng):
            late = np.maximum(entry, 75) + rng.exponential(5, len(entry))
            return np.minimum(late, entry + rng.exponential(50, len(entry)))

        assert baseline(200, ageing) == sc.Gompertz()
        assert isinstance(baseline(3000, from_75), sc.Piecewise)

    def test_its_cuts_are_at_the_waves_whatever_the_unit_or_the_frequencies(self):
        data = cohort(400, visits=2)
        forms = self.build(data).baselines
        assert forms["1_to_2"] == sc.Piecewise([2, 4])
        days = self.build(data.assign(time=365.25 * data.time)).baselines
        assert days["1_to_2"].cuts == pytest.approx([730.5, 1461])
        twice = pd.concat([data, data.assign(id=data.id + 1000)])
        counted = self.build(data.assign(count=2), freq_weights="count")
        assert self.build(twice).baselines == counted.baselines

    def test_few_moves_in_a_transition_or_a_stratum_give_a_constant_rate(self):
        assert set(self.build(cohort(25, visits=2)).baselines.values()) == {sc.Exponential()}
        data = cohort(400, visits=2).assign(site=lambda d: d.id < 12)
        assert self.build(data, "strata(site)").baselines["1_to_2"] == sc.Exponential()

    def test_it_follows_the_deaths_just_after_a_transplant(self):
        data = read("cav").rename(columns={"PTNUM": "id", "years": "time"})
        with expected_warnings():
            dead = self.build(data, "1").fit().predict({}, 0.3, state=1)[4].item()
        assert dead == pytest.approx(((data.state == 4) & (data.time < 0.3)).sum() / 622, abs=0.02)

    def test_a_dict_leaves_it_to_the_other_transitions(self):
        forms = self.build(cohort(400, visits=2), baseline={(1, 4): "weibull"}).baselines
        assert (forms["1_to_4"], forms["1_to_2"]) == (sc.Weibull(), sc.Piecewise([2, 4]))


@pytest.fixture(scope="module")
def data():
    return cohort(500)


@pytest.fixture(scope="module")
def fit(data):
    return model_of(data, "x").fit()


def by_solver(data, rate, exact, u=1.0):
    """Each subject's likelihood, from Kolmogorov's equations."""

    def generator(time, x):
        q = np.zeros((5, 5))
        for (a, b), name in zip(MOVES, NAMES, strict=True):
            q[a, b] = u * rate(name, time, x)
        return q - np.diag(q.sum(axis=1))

    found = []
    for _, rows in data.groupby("id"):
        (_, now, state, x), *later = rows[["id", "time", "state", "x"]].itertuples(index=False)
        p = np.eye(5)[state]
        for _, time, state, next_x in later:
            span, accuracy = (now + 1e-30, time), {"rtol": 1e-10, "atol": 1e-13}
            p = integrate.solve_ivp(
                lambda t, p, x=x: p @ generator(t, x), span, p, "DOP853", **accuracy
            ).y[:, -1]
            p = p @ generator(time, x) if state in exact else p
            p, now, x = p * np.isin(range(5), SETS.get(state, [state])), time, next_x
        found.append(p.sum())
    return np.array(found)


def nudged(model, seed=0):
    names, rng = model.exog_names, np.random.default_rng(seed)
    levels = [-1.7 * any(word in name for word in ("rate", "kappa", "spline")) for name in names]
    return pd.Series(levels + rng.normal(0, 0.15, len(names)), names)


FORMS = {
    "exponential": ("exponential", lambda p, t: np.exp(p["log_rate"]), 1e-8),
    "piecewise": (sc.Piecewise([2.5]), lambda p, t: np.exp(p[f"log_rate_{1 + (t > 2.5)}"]), 1e-6),
    "gompertz": ("gompertz", lambda p, t: np.exp(p["log_rate"] + p["slope"] * t), 1e-5),
    "weibull": (
        "weibull",
        lambda p, t: np.exp(p["log_kappa"] + p["log_alpha"]) * t ** np.expm1(p["log_alpha"]),
        2e-5,
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("exact", [[4], []])
def test_the_likelihood_is_that_of_the_forward_equations(form, exact):
    baseline, hazard, accuracy = FORMS[form]
    data = blurred(cohort(300, exact=exact))
    data["x"] += np.random.default_rng(0).normal(0, 0.3, len(data))
    model = model_of(data, "x", baseline=baseline, exact=exact, censored=SETS)
    params = nudged(model)
    by_move = {
        name: params.filter(like=name).rename(lambda key: key[7:]).to_dict() for name in NAMES
    }
    right = by_solver(
        data[data.id < 8],
        lambda name, t, x: hazard(by_move[name], t) * np.exp(by_move[name]["x"] * x),
        exact,
    )
    assert model.loglikeobs(params)[:8] == pytest.approx(np.log(right), abs=accuracy)


@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
def test_the_frailty_is_integrated_over_all_of_a_subjects_visits(frailty):
    data = cohort(60)
    model = model_of(data, frailty=frailty)
    params = nudged(model).mask(lambda values: values.index == "log_theta", np.log(0.5))
    if frailty == "gamma":
        nodes, weights = special.roots_genlaguerre(60, 1)
        nodes = nodes / 2
    else:
        nodes, weights = special.roots_hermitenorm(60)
        nodes = np.exp(np.sqrt(0.5) * nodes)
    q = np.zeros((5, 5))
    q[tuple(zip(*MOVES, strict=True))] = np.exp(params.iloc[:-1])
    q = nodes[:, None, None] * (q - np.diag(q.sum(axis=1)))
    for j, rows in data[data.id < 5].groupby("id"):
        given, states = weights / weights.sum(), rows.state.to_numpy()
        for a, b, gap in zip(states, states[1:], np.diff(rows.time), strict=False):
            p = linalg.expm(q * gap)
            given = given * (p @ q if b == 4 else p)[:, a, b]
        assert model.loglikeobs(params)[j] == pytest.approx(np.log(given.sum()), abs=1e-6)


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("x", {}),
        ("x", {"baseline": "weibull", "weights": "w"}),
        ("tv(x)", {"baseline": dict.fromkeys(NAMES, sc.BSpline([3.0])) | {"2_to_4": "1_to_4"}}),
        ("x", {"frailty": "gamma", "baseline": sc.Piecewise([2.5])}),
        ("strata(x)", {"exact": [3, 4], "transitions": [*THREE, (2, 3), (3, 4)]}),
    ],
)
@fixed_batches
def test_the_derivatives_match_differences(right, options):
    data = blurred(cohort(150, options.get("transitions", MOVES), options.get("exact", [4])))
    if 3 in options.get("exact", []):
        data = cohort(150, options["transitions"], options["exact"])
    sets = {code: states for code, states in SETS.items() if (data.state == code).any()}
    model = model_of(data.assign(w=1 + data.id % 3), right, censored=sets, **options)
    params = nudged(model).to_numpy()
    step = 1e-5 * np.random.default_rng(1).normal(size=len(params))
    score, hessian = model.score(params), model.hessian(params)
    rise = model.loglike(params + step) - model.loglike(params - step)
    assert score @ step == pytest.approx(rise / 2, rel=1e-5)
    bend = (model.score(params + step) - model.score(params - step)) / 2
    assert hessian @ step == pytest.approx(bend, rel=1e-4, abs=1e-9)
    assert model.score_obs(params).sum(axis=0) == pytest.approx(score)


@pytest.mark.parametrize(
    ("baseline", "frailty", "frailty_at"),
    [
        ("weibull", None, "origin"),
        ("exponential", "gamma", "origin"),
        ("gompertz", "gamma", "entry"),
    ],
)
@pytest.mark.slow
@fixed_batches
def test_three_states_are_the_illness_death_model(baseline, frailty, frailty_at):
    truth = {f"h{k}.log_kappa": level for k, level in ((1, -2), (2, -3), (3, -1.5))}
    truth |= {f"h{k}.log_alpha": 0.2 for k in "123"} | {"log_theta": 0.3, "h1.x": 0.5}
    wide = sc.simulate_illness_death(
        250,
        truth,
        lambda rng, size: {"x": rng.normal(size=size)},
        clock="markov",
        entry=lambda rng, size: rng.uniform(0, 2, size),
        follow_up=7,
        visits=2,
        rng=3,
    )
    ends = np.select([wide.d2 == 1, wide.d1 == 1], [4, 2], 99)
    seen = [(wide.L, 1), (wide.last_healthy, 1), (wide.first_ill, 2), (wide.Y2, ends)]
    long = pd.concat([wide[["id", "x"]].assign(time=time, state=state) for time, state in seen])
    long = long.dropna().drop_duplicates(["id", "time"])
    options = {"baseline": baseline, "frailty": frailty, "frailty_at": frailty_at}
    formula = "Surv3Interval(L, last_healthy, first_ill, d1, Y2, d2) ~ x"
    right = weibull_model(formula, wide, clock="markov", **options).fit()
    got = model_of(long, "x", transitions=THREE, censored=99, **options).fit()
    assert not right.at_boundary
    assert got.llf == pytest.approx(right.llf, abs=2e-4)
    assert got.params.to_numpy() == pytest.approx(right.params.to_numpy(), abs=2e-4)
    assert got.bse.to_numpy() == pytest.approx(right.bse.to_numpy(), rel=5e-4)
    frailties = got.predict_frailty().to_numpy()
    assert frailties == pytest.approx(right.predict_frailty().to_numpy(), rel=1e-3)


def test_with_every_entry_exact_it_is_the_model_of_spells():
    spells = cohort(300, exact=None, visits=None)
    ends = spells.assign(time=spells.stop, state=spells.to_state.fillna(spells.from_state))
    firsts = spells.assign(time=spells.start, state=spells.from_state).drop_duplicates("id")
    got = model_of(pd.concat([ends, firsts]), "x", exact=[1, 2, 3, 4], baseline="weibull").fit()
    formula, options = "Spell(start, stop, from_state, to_state) ~ x", {"transitions": MOVES}
    right = constant_rates(formula, spells, id="id", baseline="weibull", **options).fit()
    pd.testing.assert_frame_equal(got.tidy(), right.tidy(), rtol=1e-4, atol=1e-6)
    assert got.observed_pairs().equals(right.observed_pairs())


def test_order_labels_units_and_arrays_change_nothing(data, fit):
    words = {1: "well", 2: "mild", 3: "severe", 4: "dead"}
    other = data.sample(frac=1, random_state=0).assign(time=lambda d: 365 * d.time)
    moves = [(words[a], words[b]) for a, b in MOVES]
    response = sc.Panel(other.time, other.state.map(words))
    options = {"id": other.id, "transitions": moves, "exact": "dead", "baseline": "exponential"}
    got = sc.MultiState(response, other[["x"]], **options).fit()
    assert got.model.states == list(words.values())
    assert got.hazard_ratios().to_numpy() == pytest.approx(fit.hazard_ratios().to_numpy(), rel=1e-5)
    assert got.llf == pytest.approx(fit.llf - (data.state == 4).sum() * np.log(365))


def test_a_visit_that_says_nothing_changes_nothing(data, fit):
    between = data[data.duplicated("id", keep="last")].assign(time=lambda d: d.time + 1e-5)
    for state, options in ((99, {"censored": 99}), (np.nan, {})):
        extra = between.assign(state=state).iloc[::20]
        got = model_of(pd.concat([data, extra], ignore_index=True), "x", **options)
        assert got.loglike(fit.params) == pytest.approx(fit.llf)


def test_a_gap_in_a_covariate_costs_its_own_pair_and_those_that_lean_on_it():
    rows = [(0, 0, 1, 0), (0, 1, 1, np.nan), (0, 2, 99, 0), (0, 3, 2, 1), (0, 4, 4, np.nan)]
    subject = pd.DataFrame(rows, columns=["id", "time", "state", "x"]).assign(id=-1)
    data = pd.concat([subject, cohort(200)], ignore_index=True)
    model = model_of(data, "x", censored=99)
    assert model.row_labels[:3].tolist() == [0, 3, 5]
    frail = model_of(data, "x", censored=99, frailty="gamma")
    assert frail.row_labels[:2].tolist() == [0, 5]
    with pytest.raises(sc.DataError, match="x is missing in 1 row"):
        model_of(data, "x", censored=99, missing="raise")


def with_subject(data, *visits):
    subject = pd.DataFrame(visits, columns=["time", "state"]).assign(id=777, x=0)
    return pd.concat([data, subject], ignore_index=True)


@pytest.mark.parametrize(
    ("visits", "words"),
    [
        ([(0, 1), (1, 4), (2, 1)], "visit after 4"),
        ([(0, 1), (1, 4), (2, 4)], "visit after 4"),
        ([(0, 1), (1, 2), (1, 2)], "same time"),
        ([(0, 2), (1, 1)], "cannot join, such as 2 at 0 and 1 at 1"),
        ([(0, 2), (1, 99), (2, 1)], "cannot join"),
        ([(0, 1), (0, 4)], "entered at time 0"),
    ],
)
def test_an_impossible_history_is_refused_with_its_subject(visits, words):
    data = with_subject(blurred(cohort(50, THREE)).replace({"state": {23: 2}}), *visits)
    with pytest.raises(sc.DataError, match=rf"{words}.* 1 subject \(777\)"):
        model_of(data, transitions=THREE, censored=99)


def test_a_death_on_the_day_of_a_visit_comes_after_it(data, fit):
    model = model_of(with_subject(data, (1, 4), (1, 2)), "x")
    assert model.loglikeobs(fit.params)[-1] == pytest.approx(fit.params["2_to_4.log_rate"])


def test_what_is_left_out_is_noted(data):
    data = with_subject(data, (0, 99), (1, 1))
    text = " ".join(str(model_of(data, censored=99).fit().summary()).split())
    assert "1 visit of 1 subject (777) before" in text
    assert "1 subject (777) with only one visit" in text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"exact": None}, r"exact=\[4\]"),
        ({"exact": [5]}, "none of the states"),
        ({"transitions": None}, "needs transitions="),
        ({"transitions": THREE}, "has 3, which transitions= does not name"),
        ({"id": None}, "needs id="),
        ({"censored": {2: [1, 2]}}, "also a state"),
        ({"clock": "semi-markov"}, "does not go with Panel"),
        ({"tie_shift": 0.1}, "does not go with Panel"),
        ({"baseline": "cox"}, "Cox baseline"),
        ({"weights": "time"}, "constant within"),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_bad_options_are_refused(data, options, words):
    with pytest.raises(ValueError, match=words):
        model_of(data, **options)


def test_methods_that_need_the_times_of_moves_are_refused(fit, data):
    for call in (
        fit.check,
        fit.aalen_johansen,
        fit.nelson_aalen,
        fit.test_proportional_hazards,
        lambda: fit.resid_martingale,
        lambda: fit.assess(times=3, event=4, state=1),
        lambda: fit.assess(data, times=3, event=4, state=1, id="id"),
    ):
        with pytest.raises(ValueError, match="Panel"):
            call()


def test_a_transition_that_the_visits_cannot_identify_is_named():
    data = cohort(300, THREE, rng=1)
    with pytest.warns(sc.BoundaryWarning, match=r"cannot identify 2_to_1.*leave it out"):
        fit = model_of(data, transitions=[*THREE, (2, 1)]).fit()
    assert fit.llf == pytest.approx(model_of(data, transitions=THREE).fit().llf, abs=1e-6)
    brief = [(1, 3), (3, 2), (1, 4), (2, 4)]
    with pytest.warns(sc.BoundaryWarning, match=r"cannot identify 3_to_2.*too short"):
        through = model_of(data, transitions=brief).fit()
    assert through.llf == pytest.approx(fit.llf, abs=1e-5)


@pytest.mark.filterwarnings("ignore::semicompreg.ExtrapolationWarning")
def test_stays_and_life_expectancy_have_their_closed_forms(data):
    fit, q = model_of(data).fit(), np.zeros((4, 4))
    q[tuple(np.transpose(MOVES) - 1)] = fit.intensities().rate
    stays = fit.mean_stays()
    assert stays.iloc[:, 0].to_numpy() == pytest.approx(1 / q.sum(axis=1)[:3], rel=1e-4)
    slope = (
        np.where([name[0] == "1" for name in NAMES], fit.intensities().rate, 0) / q[0].sum() ** 2
    )
    assert stays.se[1] == pytest.approx(np.sqrt(slope @ fit.cov_params() @ slope), rel=1e-3)
    years = np.linalg.inv(np.diag(q.sum(axis=1)) - q + np.diag([0, 0, 0, 1]))[0, :3]
    got = fit.predict(which="life_expectancy", state=1).to_numpy()[0]
    assert got == pytest.approx([*years, years.sum()], rel=1e-3)


def test_observed_pairs_are_counted(data, fit):
    right = pd.crosstab(data.groupby("id").state.shift(), data.state)
    assert np.array_equal(fit.observed_pairs(), right)


def test_prevalence_shows_a_wrong_baseline():
    truth = {"1_to_2.log_rate": -3.5, "1_to_4.log_rate": -3, "2_to_4.log_rate": -1.5}
    truth |= {"1_to_2.slope": 0.5, "1_to_4.slope": 0, "2_to_4.slope": 0}
    data = cohort(1500, THREE, truth=truth, baseline="gompertz", visits=1.0)
    outside = {}
    for baseline in ("exponential", "gompertz"):
        fit = model_of(data, transitions=THREE, baseline=baseline).fit()
        table = fit.prevalence([2, 3.5, 6], alpha=0.001, nrep=20)
        outside[baseline] = (~table.observed_share.between(table.lower, table.upper)).sum()
    assert outside["gompertz"] == 0 < outside["exponential"]
    assert (
        table.observed[2.0].tolist()[:2] == data[data.time == 2].state.value_counts().tolist()[:2]
    )
    assert [axes.get_title("left") or axes.get_title() for axes in fit.plot_fit().axes] == list(
        "124"
    )


def test_replicas_keep_the_visits_and_refit_to_the_estimates():
    data = blurred(cohort(1500, rng=2))
    fit = model_of(data, "x", censored=SETS).fit()
    new = fit.simulate(rng=1)
    both = new.merge(data, on=["id", "time"])
    survivors = set(data.id) - set(data.id[data.state == 4]) - set(new.id[new.state == 4])
    assert both.id.isin(survivors).sum() == data.id.isin(survivors).sum() > 1000
    for replica in (new, fit.simulate(rng=1, visits=1.5)):
        sets = {code: states for code, states in SETS.items() if (replica.state == code).any()}
        twin = model_of(replica, "x", censored=sets).fit()
        assert np.abs((twin.params - fit.params) / twin.bse).max() < 3.5
    assert set(replica.time[replica.state != 4]) == {0, 1.5, 3, 4.5, 6}


BOOTSTRAPS = [{}, {"kind": "parametric"}, {"kind": "parametric", "visits": 1.5}]


@pytest.mark.parametrize("options", BOOTSTRAPS)
def test_the_bootstraps_run(options):
    fit = model_of(cohort(400, THREE), transitions=THREE).fit()
    assert (fit.bootstrap(3, rng=1, **options).bse > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", BOOTSTRAPS)
def test_the_bootstraps_agree_with_the_information(options):
    """To within 3.5 Monte Carlo errors, which is 14% in a standard error."""
    nrep = 300
    fit = model_of(cohort(1000, THREE), transitions=THREE).fit()
    right = fit.bse
    if "visits" in options:  # Other visits bring other information.
        right = model_of(fit.simulate(rng=2, visits=1.5), transitions=THREE).fit().bse
    replicates = fit.bootstrap(nrep, rng=1, **options)
    assert np.abs(np.log(replicates.bse / right)).max(skipna=False) < 3.5 / np.sqrt(2 * nrep)


def test_the_generator_carries_covariates_from_their_visits():
    def doses(rng, size):
        return {"dose": np.tile([0, 1], (size, 1))}

    options = {
        "changes": [3],
        "time_varying": doses,
        "entry": lambda rng, size: rng.choice([0, 4], size),
    }
    truth = TRUTH | {"1_to_4.dose": 1.0}
    data = cohort(3000, THREE, truth=truth, visits=1.0, **options)
    assert (data.dose == (data.time >= 3)).all()
    fit = model_of(data, "x | dose | 1", transitions=THREE).fit()
    assert np.abs((fit.params - pd.Series(truth)[fit.params.index]) / fit.bse).max() < 3


def test_a_saved_fit_keeps_its_visits():
    fit = model_of(
        blurred(cohort(200, THREE)).replace({"state": {23: 2}}), transitions=THREE, censored=99
    ).fit()
    file = io.BytesIO()
    fit.save(file)
    back = sc.load(io.BytesIO(file.getvalue()))
    assert str(back.summary()) == str(fit.summary())
    assert back.model.loglike(fit.params) == pytest.approx(fit.llf)
    pd.testing.assert_frame_equal(back.simulate(rng=1), fit.simulate(rng=1))


def test_an_exact_state_that_can_recur_unseen_is_refused(data):
    with pytest.raises(ValueError, match="3 is in exact=, but it can be left unseen"):
        model_of(data, exact=[3, 4])


def test_a_word_among_numbered_states_leaves_them_numbers(data, fit):
    last = data[data.state < 4].drop_duplicates("id", keep="last").query("time > 0")
    mixed = pd.concat([data.astype({"state": float}), last.assign(state="alive")])
    found = model_of(mixed.astype({"state": str}), "x", censored="alive").fit()
    assert found.model.states == [1, 2, 3, 4]
    assert found.llf == pytest.approx(fit.llf)
    assert "only repeat a visit" in str(found.summary())


def test_a_death_without_a_date_warns(data):
    undated = data.assign(time=data.time.mask(data.index == data.index[data.state == 4][0]))
    with pytest.warns(sc.DataWarning, match="1 row .* final or exact"):
        model_of(undated)


def test_cohorts_are_drawn_without_bias_after_a_pair_is_left_out():
    whole = cohort(3000, THREE, visits=1)
    lost = np.random.default_rng(0).random(len(whole)) < 0.3
    with pytest.warns(sc.DataWarning):
        fit = model_of(whole.assign(x=whole.x.mask(lost)), "x", transitions=THREE).fit()
    dead = fit.prevalence([6], nrep=10).loc[6, 4]
    assert dead.expected == pytest.approx(dead.observed, rel=0.04)
    assert (fit.simulate(0).state == 4).sum() == pytest.approx(dead.observed, rel=0.1)


def test_tables_count_pairs_of_visits_and_prevalence_warns_of_changing_covariates(data, fit):
    assert "Pairs of visits" in str(fit.effects_table())
    changing = model_of(data.assign(x=np.arange(len(data)) % 2), "x").fit()
    with pytest.warns(sc.DataWarning, match="x changes between visits"):
        changing.prevalence(nrep=2)
