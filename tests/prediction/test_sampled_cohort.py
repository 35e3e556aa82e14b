"""The error of a mean over the fit's own subjects includes their sampling."""

import numpy as np
import pandas as pd
import pytest
from helpers import SPELL, Y, as_spells, cohort, model

import semicompreg as sc
from semicompreg.uncertainty._posterior_draws import PosteriorDraws

PLAIN = {"baseline": "weibull", "clock": "semi-markov", "frailty": None}
MEAN = {"times": [4], "average": True}
ARMS = {"z": 1}, {"z": 0}


@pytest.fixture(scope="module")
def people():
    """A covariate that tells much of the outcome, and sites that differ in it."""
    rng, data = np.random.default_rng(1), cohort(300, 2, theta=0, late=False)
    data["x"] = np.log(data.Y1) + rng.normal(0, 0.5, 300)
    rank = (data.x + rng.normal(0, 0.5, 300)).rank().astype(int) - 1
    return data.assign(site=rank // 25, pair=rank // 2, w=rng.integers(1, 4, 300))


def build(kind, data, **options):
    if kind == "discrete":
        options |= {"partition": [0, 2, 4, 6], "rule": "nearest"}
        return sc.LongitudinalBivariate.from_formula(f"{Y} ~ x + z", data, **options)
    return model(data, response=Y, **PLAIN | {"baseline": kind} | options)


def healthy(fit, *exog):
    return fit.get_prediction(*exog, **MEAN).se.healthy.item()


@pytest.mark.parametrize("kind", ["weibull", "smooth", "cox", "discrete"])
def test_the_variance_of_the_risks_over_n_is_added(people, kind):
    fit = build(kind, people).fit()
    added = fit.predict(times=[4]).healthy.var(ddof=0) / len(people)
    assert healthy(fit) ** 2 == pytest.approx(healthy(fit, people) ** 2 + added)
    assert healthy(sc.pool([fit, fit])) == pytest.approx(healthy(fit))


def test_a_subject_with_several_rows_counts_once(people):
    spells = as_spells(people)
    fit = sc.MultiState.from_formula(f"{SPELL} ~ x", spells, id="id", **PLAIN).fit()
    added = fit.predict(people, [4]).healthy.var(ddof=0) / len(people)
    assert healthy(fit) ** 2 == pytest.approx(healthy(fit, people) ** 2 + added)


def test_a_frame_in_a_contrast_is_fixed(people):
    fit = build("weibull", people).fit()
    found = fit.compare_scenarios({}, people, times=[4]).difference_se.loc[4, "healthy"]
    assert found**2 == pytest.approx(fit.predict(times=[4]).healthy.var(ddof=0) / len(people))


@pytest.mark.parametrize("kind", ["weibull", "cox", "discrete"])
@pytest.mark.slow
def test_a_sandwich_is_that_of_refits_with_each_clusters_weight_changed(people, kind):
    def answers(weights):
        own = build(kind, people, weights=weights).fit()
        table = own.compare_scenarios(*ARMS, times=[4]).loc[4, "healthy"]
        return np.array([own.predict(**MEAN).healthy.item(), table.difference, np.log(table.ratio)])

    centre = answers(people.w)
    moves = [answers(people.w * (1 + 1e-3 * (people.site == j))) - centre for j in range(12)]
    plain = {"groups": "site", "use_correction": False}
    fit = build(kind, people, weights="w").fit(cov_type="cluster", cov_kwds=plain)
    table = fit.compare_scenarios(*ARMS, times=[4]).loc[4, "healthy"]
    found = healthy(fit), table.difference_se, np.log(table.ratio_upper / table.ratio) / 1.96
    assert found == pytest.approx(np.linalg.norm(moves, axis=0) / 1e-3, rel=0.01)


@pytest.mark.parametrize("kind", ["weibull", "cox"])
def test_with_few_clusters_it_is_that_of_leaving_each_out(people, kind):
    fit = build(kind, people).fit(cov_type="cluster", cov_kwds={"groups": "site"})
    rest = [build(kind, people[people.site != j]).fit().predict(**MEAN).healthy for j in range(12)]
    moves = np.ravel(rest) - fit.predict(**MEAN).healthy.item()
    assert healthy(fit) == pytest.approx(np.sqrt(11 / 12 * moves @ moves), rel=0.05)


@pytest.mark.parametrize("kind", ["weibull", "cox"])
def test_frequencies_are_repeated_rows(people, kind):
    repeated = people.loc[people.index.repeat(people.w)].reset_index(drop=True)
    models = build(kind, people, freq_weights="w"), build(kind, repeated)
    found, right = (healthy(own.fit(cov_type="HC0")) for own in models)
    assert found == pytest.approx(right, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["resample", "parametric"])
def test_a_bootstrap_averages_over_each_resample(people, kind):
    fit = build("weibull", people).fit(cov_type="HC0" if kind == "resample" else None)
    replicates = fit.bootstrap(80, kind=kind, rng=0)
    found = replicates.predict(**MEAN)
    assert found.se.iloc[0] == pytest.approx(healthy(fit), rel=0.15)
    assert found.se.iloc[0] > 1.15 * healthy(fit, people)


@pytest.mark.slow
def test_a_posterior_includes_it(people):
    fit = build("weibull", people).fit()
    mode = fit.model.fit_map()
    assert healthy(mode) == pytest.approx(healthy(fit), rel=0.05)

    still = PosteriorDraws(fit, draws=np.tile(fit.params, (80, 1)), nrep=80)
    spread = still.at_draws(lambda drawn: drawn.predict(**MEAN).healthy).std()
    assert spread == pytest.approx(np.sqrt(healthy(fit) ** 2 - healthy(fit, people) ** 2), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "groups"),
    [({}, None), ({"weights": "w"}, None), ({}, "pair"), ({"freq_weights": "w"}, "site")],
)
def test_a_dask_frame_gives_the_same(people, options, groups):
    frames = pytest.importorskip("dask.dataframe")
    fitting = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if groups else {}
    found, right = (
        build("weibull", rows, **options).fit(**fitting)
        for rows in (frames.from_pandas(people, 3), people)
    )
    assert healthy(found) == pytest.approx(healthy(right), rel=1e-3)
    tables = (own.compare_scenarios(*ARMS, times=[4], agg_weights="w") for own in (found, right))
    pd.testing.assert_frame_equal(*map(pd.DataFrame, tables), rtol=1e-3)
