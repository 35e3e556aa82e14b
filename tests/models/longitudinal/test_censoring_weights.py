"""The default rule: whole intervals after entry, weighted for the censoring inside each."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import expected_warnings
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ValueWarning

import semicompreg as sc

EDGES = [0, 2, 4, 6]
WHO = pd.DataFrame({"x": [0, 1]})


def lives(n, seed):
    rng = np.random.default_rng(seed)
    x = rng.binomial(1, 0.5, n)
    ill, dead, stay = (rng.exponential(size=n) / rate for rate in (0.1 * 1.6**x, 0.08, 0.3))
    onset, death = np.where(ill < dead, ill, np.inf), np.where(ill < dead, ill + stay, dead)
    wait, again = rng.exponential(size=(2, n))
    return pd.DataFrame({"x": x, "onset": onset, "death": death, "wait": wait, "again": again})


def seen(whole, end, entry=0.0):
    exit_ = np.minimum(whole.death, end)
    events = {"d1": 1 * (whole.onset < exit_), "Y2": exit_, "d2": 1 * (whole.death <= end)}
    data = whole.assign(L=entry, Y1=np.minimum(whole.onset, exit_), **events)
    return data[data.L < data.Y1]


def build(data, right="x | ill * x | 1", partition=EDGES, baseline="unstructured", **options):
    formula = f"Surv3(L, Y1, d1, Y2, d2) ~ {right}"
    with expected_warnings():
        return sc.LongitudinalBivariate.from_formula(
            formula, data, partition=partition, baseline=baseline, **options
        )


LARGE, SMALL = lives(20_000, 1), lives(700, 2)
DATA = seen(SMALL, SMALL.wait / (0.05 + 0.2 * SMALL.x))
ENDS = {
    "at a few times": lambda d: np.array([1.2, 3.2, 5.2, 9])[d.index % 4],
    "by covariate": lambda d: d.wait / (0.02 + 0.3 * d.x),
    "by state": lambda d: np.where(20 * d.wait < d.onset, 20 * d.wait, d.onset + d.again / 0.6),
    "one group ends early": lambda d: np.where(d.x == 1, 5.0, 9.0),
}


@pytest.fixture(scope="module")
def fit():
    return build(DATA).fit()


@pytest.fixture(scope="module")
def uncensored():
    return build(seen(LARGE, 9)).fit().predict(WHO, 6)


@pytest.mark.parametrize("end", ENDS)
def test_censoring_inside_intervals_leaves_the_risks_as_they_were(end, uncensored):
    found = build(seen(LARGE, ENDS[end](LARGE))).fit().predict(WHO, 6)
    np.testing.assert_allclose(found, uncensored, atol=0.014)


def test_entry_inside_intervals_leaves_the_risks_and_the_scores_as_they_were():
    result = build(seen(LARGE, 9, (LARGE.index % 50) / 10 * (LARGE.index % 3 > 0))).fit()
    right = np.exp(-6 * (0.08 + 0.1 * 1.6**WHO.x))
    np.testing.assert_allclose(result.predict(WHO, 6).healthy, right, atol=0.014)
    observed = result.assess(times=6).observed.iloc[0]
    assert observed == pytest.approx((LARGE.onset < 6).mean(), abs=0.012)


def test_the_weights_are_those_worked_out_by_hand():
    rows = [
        (0.5, 0, 0.5, 1),  # dies before anyone is censored
        (1.0, 0, 1.0, 0),  # censored, as 1 of 4 who are healthy
        (1.0, 0, 1.0, 1),  # dies at that time, which comes first
        (1.5, 0, 1.5, 1),
        (0.2, 1, 1.2, 0),  # censored, as 1 of 2 who are newly ill
        (0.3, 1, 3.0, 1),
        *[(4.0, 0, 4.0, 0)] * 2,
    ]
    data = pd.DataFrame(rows, columns=["Y1", "d1", "Y2", "d2"]).assign(L=0.0)
    frame = build(data, "1", [0, 2, 4]).person_interval_frame()
    first = frame[frame.interval == 1].censoring_weight
    assert first.to_dict() == pytest.approx({0: 0.75, 2: 0.75, 3: 1, 5: 1.5, 6: 1, 7: 1})


def test_an_unseen_illness_has_each_interval_weighted_given_the_earlier_ones():
    early = (DATA.index % 3 == 0) & (DATA.Y1 > 1)
    data = DATA.assign(Y1=DATA.Y1.mask(early, 1.0), d1=DATA.d1.mask(early, 0))
    model = build(data, baseline="constant")
    params = model.fit().params.to_numpy() + 0.1
    weights = model.person_interval_frame().pivot(columns="interval", values="censoring_weight")
    weights, before, total = weights.reindex(data.index).fillna(0), 0.0, 0.0
    for k in (1, 2, 3):
        end = data.Y2.clip(upper=2 * k)
        cut = data.assign(Y1=data.Y1.clip(upper=end), d1=data.d1 * (end >= data.Y1), Y2=end)
        cut["d2"] *= end == data.Y2
        plain = build(cut, baseline="constant", rule="anticonservative") if k > 1 else None
        if plain is None:  # someone has to be ill at the start of an interval
            plain = build(pd.concat([cut, data]), baseline="constant", rule="anticonservative")
        so_far = plain.loglikeobs(params)[: len(data)]
        total, before = total + weights[k] * (so_far - before), so_far
    np.testing.assert_allclose(model.loglikeobs(params), total, atol=1e-9)
    slope = approx_fprime(params, model.loglike, centered=True)
    np.testing.assert_allclose(model.score(params), slope, atol=1e-4)
    np.testing.assert_allclose(model.score_obs(params).sum(axis=0), slope, atol=1e-4)
    bend = approx_fprime(params, model.score, centered=True)
    np.testing.assert_allclose(model.hessian(params), bend, atol=1e-4)


def test_without_censoring_inside_an_interval_it_is_a_likelihood():
    data = seen(SMALL, 2 * np.ceil(3 * SMALL.wait)).astype({"Y1": "float32", "Y2": "float32"})
    full, small, paper = (
        build(data).fit(),
        build(data, "1").fit(),
        build(data, rule="nearest").fit(),
    )
    assert full.cov_type == "nonrobust" and full.aic == pytest.approx(paper.aic)
    assert full.compare_lr_test(small) == pytest.approx(tuple(paper.compare_lr_test(small)))


def test_what_needs_a_likelihood_is_refused_also_after_saving(fit):
    files = {bare: io.BytesIO() for bare in (False, True)}
    for bare, file in files.items():
        fit.save(file, remove_data=bare)
    loaded = [sc.load(io.BytesIO(file.getvalue())) for file in files.values()]
    assert loaded[0].model.loglike(fit.params) == pytest.approx(fit.llf)
    for own in (fit, *loaded):
        assert own.cov_type == "HC0" and "Pseudo-log-lik" in str(own.summary())
        with pytest.warns(ValueWarning, match="censoring weights"):
            assert np.isnan(own.aic)
    for call in (
        lambda: fit.compare_lr_test(build(DATA, "1").fit()),
        lambda: fit.profile_conf_int("p1.x"),
        lambda: fit.covjac,
        fit.model.fit_map,
        fit.model.fit_regularized,
    ):
        with pytest.raises(ValueError, match="censoring weights of rule='weighted'"):
            call()


def test_frequencies_order_and_units_change_nothing():
    times = 1 + DATA.index % 3
    counted = build(DATA.assign(times=times), freq_weights="times").fit()
    repeated = DATA.loc[DATA.index.repeat(times)].sample(frac=1, random_state=0)
    repeated[["Y1", "Y2"]] *= 365.25
    other = build(repeated, partition=365.25 * np.array(EDGES)).fit()
    sampled = build(DATA.assign(w=times / 7), weights="w").fit()
    np.testing.assert_allclose(counted.params, other.params, atol=1e-6)
    np.testing.assert_allclose(counted.bse, other.bse, atol=1e-6)
    np.testing.assert_allclose(counted.params, sampled.params, atol=0.1)


def test_an_interval_whose_end_no_one_reaches_has_no_estimate():
    with pytest.warns(sc.BoundaryWarning, match=r"no one is at risk in \(4, 6\]"):
        result = build(seen(SMALL, 5)).fit()
    assert "deaths in (4, 6]" in " ".join(str(result.summary()).split())
    with expected_warnings():
        assert result.predict({"x": 0}, [4, 6]).healthy.isna().tolist() == [False, True]


def test_replicas_are_censored_as_the_data_were(fit):
    new = fit.simulate(rng=1)
    stayed = (DATA.d2 == 0) & (new.d2 == 0)
    np.testing.assert_allclose(new.Y2[stayed], DATA.Y2[stayed].clip(upper=6))
    for kind in ("resample", "parametric"):
        spread = fit.bootstrap(40, kind=kind, rng=1, n_jobs=1).bse
        assert spread["p1.x"] == pytest.approx(fit.bse["p1.x"], rel=0.3)


@pytest.mark.parametrize("options", [{"baseline": "smooth"}, {"penalty": "aic"}])
def test_penalties_can_be_chosen(options):
    result = build(DATA, partition=range(7), **options).fit()
    assert result.converged and result.cov_type == "HC0" and not result.check().table.empty
    assert result.test_global_dependence().pvalue < 1e-4


def test_the_test_of_dependence_is_near_walds():
    result = build(seen(LARGE, LARGE.wait / 0.4)[:8000], baseline="constant").fit()
    wald = result.test_local_dependence("wald").statistic
    assert result.test_local_dependence().statistic == pytest.approx(np.ravel(wald)[0], rel=0.15)


@pytest.mark.slow
def test_imputed_fits_have_weights_of_their_own():
    data = seen(LARGE, ENDS["by covariate"](LARGE))[:5000]
    lacking = data.assign(x=data.x.mask(data.index % 3 == 0))
    formula = "Surv3(L, Y1, d1, Y2, d2) ~ x | ill * x | 1"
    pooled = sc.fit_imputed(sc.LongitudinalBivariate, formula, lacking, partition=EDGES, m=5, rng=1)
    whole = build(data).fit()
    assert pooled.params["p1.x"] == pytest.approx(whole.params["p1.x"], abs=0.1)
    np.testing.assert_allclose(pooled.predict(WHO, 6), whole.predict(WHO, 6), atol=0.03)
