"""With under 50 clusters or groups, errors are corrected and refer to Student's t."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import Y, cohort, model, text
from scipy import stats

import semicompreg as sc

BY_SITE = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
PLAIN = {"baseline": "weibull", "clock": "semi-markov", "frailty": None}
PERSON = {"x": 0.5, "z": 1}


def in_sites(count, n=480, theta=0.0):
    """Sites of unequal size, each of which has one value of ``arm``."""
    site = (count * np.linspace(0, 1, n, endpoint=False) ** 1.3).astype(int)
    return cohort(n, 4, theta, late=False).assign(site=site, arm=site % 2)


def jackknife(estimate, data):
    sites = data.site.unique()
    moves = np.array([estimate(data[data.site != site]) for site in sites]) - estimate(data)
    return np.sqrt((1 - 1 / len(sites)) * (moves**2).sum(axis=0))


@pytest.mark.parametrize(
    ("baseline", "frailty"), [("weibull", None), ("cox", None), ("cox", "gamma"), ("smooth", None)]
)
def test_errors_are_those_of_refits_without_each_cluster(baseline, frailty):
    data, names = in_sites(8, theta=1.0 if frailty else 0.0), ["h1.x", "h1.arm", "h2.arm"]
    options, person = PLAIN | {"baseline": baseline, "frailty": frailty}, {"x": 0.5, "arm": 1}

    def estimate(rows):
        own = model(rows, "x + arm", Y, **options).fit()
        return np.append(own.params[names], own.predict(person, [4]).healthy)

    found = model(data, "x + arm", Y, **options).fit(**BY_SITE)
    errors = np.append(found.bse[names], found.get_prediction(person, [4]).se.healthy)
    assert errors == pytest.approx(jackknife(estimate, data), rel=0.12)
    file = io.BytesIO()
    found.save(file, remove_data=True)
    bare = sc.load(io.BytesIO(file.getvalue()))
    assert bare._covariance.moves is None
    assert bare.get_prediction(person, [4]).se.healthy.item() == pytest.approx(errors[-1], rel=0.1)
    assert "leaving out each in turn, and tests and intervals use Student's t on 7" in text(bare)


@pytest.mark.slow
def test_six_unequal_clusters_cover():
    rng, site = np.random.default_rng(0), np.repeat(range(6), (20, 30, 60, 100, 150, 240))

    def covers():
        time = rng.exponential(10 / rng.gamma(5, 0.2, 6)[site])
        data = pd.DataFrame({"t": time.clip(max=8), "d": time < 8, "x": site % 2, "site": site})
        built = sc.MultiState.from_formula("Surv(t, d) ~ x", data, baseline="exponential")
        return built.fit(**BY_SITE).pvalues.iloc[-1] > 0.05

    assert 0.9 < np.mean([covers() for _ in range(200)]) < 0.99


def test_the_correction_ends_at_fifty_and_can_be_left_out():
    few, many = (model(in_sites(count), response=Y, **PLAIN) for count in (49, 50))
    assert few.fit(**BY_SITE).use_t
    assert not few.fit(**BY_SITE, use_t=False).use_t
    assert not many.fit(**BY_SITE).use_t
    assert "jackknife" not in text(many.fit(**BY_SITE))
    plain = few.fit(cov_type="cluster", cov_kwds={"groups": "site", "use_correction": False})
    assert not plain.use_t
    assert (plain.bse < few.fit(**BY_SITE).bse).all()


def test_joint_tests_are_hotellings_and_pooling_keeps_the_degrees_of_freedom():
    found = model(in_sites(6), response=Y, **PLAIN).fit(**BY_SITE)
    names, rows = ["h1.x", "h2.x", "h3.x"], "h1.x = 0, h2.x = 0, h3.x = 0"
    effects = found.params[names]
    square = effects @ np.linalg.solve(found.cov_params().loc[names, names], effects)
    right = stats.f.sf(square * (6 - 3) / (3 * 5), 3, 3)
    assert found.wald_test(rows, scalar=True).pvalue == pytest.approx(right)
    pooled = sc.pool([found, found])
    assert (pooled.df <= 5).all()
    assert pooled.wald_test(rows, scalar=True).pvalue >= right


def test_an_effect_that_one_cluster_determines_is_reported():
    data = in_sites(6).assign(treated=lambda d: d.site == 2)
    built = model(data, "x + treated | x | x", Y, **PLAIN)
    with pytest.warns(sc.DataWarning, match="h1.treated is seen in only one cluster"):
        found = built.fit(**BY_SITE)
    name = found.params.filter(like="treated").index[0]
    assert found.bse[name] > 0.8 * built.fit().bse[name]


@pytest.mark.parametrize("baseline", ["weibull", "cox", "smooth"])
def test_a_frailty_of_few_groups_widens_every_error(baseline):
    options = PLAIN | {"baseline": baseline, "frailty": "gamma", "groups": "site"}
    built = model(in_sites(8), response=Y, **options)
    found, plain = built.fit(), built.fit(cov_kwds={"use_correction": False})
    factor = np.sqrt(8 / 6)
    margin = found.conf_int(cols=["h1.x"])[1].item() - found.params["h1.x"]
    assert margin == pytest.approx(stats.t.isf(0.025, 6) * factor * plain.bse["h1.x"])
    wide, narrow = (own.get_prediction(PERSON, [4]).se.to_numpy() for own in (found, plain))
    assert wide == pytest.approx(factor * narrow)
    assert "variances are multiplied by 8 / 6" in text(found)


def test_likelihood_ratios_and_sandwiches_allow_for_few_groups():
    data, options = in_sites(8), PLAIN | {"frailty": "gamma", "groups": "site"}
    built = model(data, "x + arm | x | x", Y, **options)
    test = built.fit().compare_lr_test(model(data, "x", Y, **options).fit())
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic, 1, 6))
    pd.testing.assert_series_equal(built.fit(cov_type="HC0").bse, built.fit(**BY_SITE).bse)


def test_estimates_without_a_model_leave_out_each_cluster():
    data = in_sites(8)

    def estimate(rows):
        return sc.aalen_johansen(f"{Y} ~ arm", rows, times=[3]).predicted.to_numpy()

    found = sc.aalen_johansen(f"{Y} ~ arm", data, times=[3], cluster="site")
    assert found.se.to_numpy() == pytest.approx(jackknife(estimate, data), rel=0.06)
    assert np.all(found._reference.df == 3)  # each arm has four sites


def test_a_bootstrap_of_few_clusters_takes_wider_percentiles():
    replicates = model(in_sites(6), response=Y, **PLAIN).fit(**BY_SITE).bootstrap(50, rng=0)
    level = stats.norm.sf(stats.t.isf(0.1, 5) * np.sqrt(6 / 5))
    right = replicates.draws["h1.x"].quantile(level, interpolation="lower")
    assert replicates.conf_int(0.2).loc["h1.x", 0] == right


@pytest.mark.parametrize("fitting", [BY_SITE, {}, {"cov_type": "HC0"}])
def test_a_dask_frame_gives_the_same(fitting):
    frames, data = pytest.importorskip("dask.dataframe"), in_sites(8)
    options = PLAIN if fitting is BY_SITE else PLAIN | {"frailty": "gamma", "groups": "site"}
    found, right = (
        model(rows, response=Y, **options).fit(**fitting)
        for rows in (frames.from_pandas(data, 3), data)
    )
    assert found.df_resid_inference == right.df_resid_inference
    pd.testing.assert_series_equal(found.bse, right.bse, rtol=1e-3)
