"""Groups that lie in few of the clusters, that enter late, or that have no label."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import semicompreg as sc

DEATH = "Surv(time, dead) ~ arm"


@pytest.fixture(scope="module")
def trial():
    """Arm 1 has 4 of the 80 clusters. Everyone is followed to time 1."""
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(80), 10)
    life = rng.exponential(np.exp(rng.normal(0, 0.5, 80))[site])
    return pd.DataFrame(
        {"site": site, "arm": 1 * (site < 4), "time": life.clip(0, 1), "dead": life < 1}
    )


def test_a_curve_in_few_clusters_has_the_error_and_interval_of_their_means(trial):
    means = 1 - trial.groupby(["arm", "site"]).dead.mean()
    options = {"times": 1, "cluster": "site", "which": "survival"}
    few = sc.aalen_johansen(DEATH, trial, **options).summary_frame().loc[1].iloc[0]
    # The jackknife leaves out each of the 80 clusters.
    assert few.se == pytest.approx(means[1].sem() * np.sqrt(4 / 3 * 79 / 80))
    margin = np.log(np.log(few.ci_lower) / np.log(few.predicted))
    assert margin / (few.se / few.predicted / -np.log(few.predicted)) == pytest.approx(
        stats.t.isf(0.025, 3)
    )

    contrast = sc.compare_groups(DEATH, trial, **options).iloc[0]
    share = (few.se / contrast.difference_se) ** 2
    statistic = abs(contrast.difference / contrast.difference_se)
    assert contrast.pvalue == pytest.approx(2 * stats.t.sf(statistic, 3 / share**2))


def test_a_rate_in_few_clusters_has_their_jackknife(trial):
    totals = trial[trial.arm == 1].groupby("site")[["dead", "time"]].sum()
    rate = totals.dead.sum() / totals.time.sum()
    without = (totals.dead.sum() - totals.dead) / (totals.time.sum() - totals.time)
    error = np.sqrt(3 / 4 * ((without - rate) ** 2).sum())
    found = sc.rates(DEATH, trial, cluster="site", per=1).loc[1]
    right = rate * np.exp(np.array([-1, 1]) * stats.t.isf(0.025, 3) * error / rate)
    assert_allclose(found[["ci_lower", "ci_upper"]], right)


@pytest.mark.parametrize("baseline", ["weibull", "cox"])
def test_a_level_in_one_of_many_clusters_has_the_error_of_its_members(trial, baseline):
    data = trial.assign(lone=1 * (trial.site == 7))
    model = sc.MultiState.from_formula("Surv(time, dead) ~ lone", data, baseline=baseline)
    with pytest.warns(sc.DataWarning, match="seen in only one cluster"):
        clustered = model.fit(cluster="site")
    name = clustered.params.filter(like="lone").index[0]
    assert clustered.bse[name] == pytest.approx(model.fit(cov_type="HC0").bse[name], rel=0.1)


@pytest.fixture(scope="module")
def ages():
    """One hazard for all, but arm 1 enters twenty years later."""
    rng = np.random.default_rng(1)
    arm = np.arange(600) % 2
    entry = 50 + 20 * arm + rng.uniform(0, 5, 600).clip(2) - 2
    time = entry + rng.exponential(30, 600)
    return pd.DataFrame({"arm": arm, "entry": entry, "time": time.clip(0, 95), "dead": time < 95})


def test_groups_that_are_first_seen_at_different_times_need_a_common_start(ages):
    formula, options = "Surv(entry, time, dead) ~ arm", {"times": 85, "which": "survival"}
    with pytest.raises(sc.DataError, match="Set start= beyond 70"):
        sc.compare_groups(formula, ages, **options)
    with pytest.warns(sc.DataWarning, match="Set start= beyond 70"):
        sc.aalen_johansen(formula, ages, **options)
    assert sc.compare_groups(formula, ages, start=70, **options).pvalue.item() > 0.05


def test_a_plot_by_age_begins_at_the_first_entry_and_can_be_drawn_over(ages):
    curves = sc.aalen_johansen("Surv(entry, time, dead) ~ 1", ages, which="survival")
    (axis,) = curves.plot().axes
    assert axis.lines[0].get_xdata().min() == 50
    assert str((ages.entry == 50).sum()) in [text.get_text() for text in axis.texts]
    curves.plot(ax=axis, at_risk=False, label="again")
    assert len(axis.lines) == 2


def test_a_group_without_a_label_is_called_missing(trial):
    data = trial.assign(ward=np.where(trial.site < 40, "east", None))
    fit = sc.MultiState.from_formula("Surv(time, dead) ~ 1", data, baseline="exponential").fit()
    figure = fit.aalen_johansen(by="ward", which="survival").plot()
    assert [line.get_label() for line in figure.axes[0].lines] == ["east", "ward = missing"]


def test_a_level_with_one_event_in_many_clusters_keeps_the_plain_sandwich(trial):
    rare = ~trial.dead & (trial.index % 5 == 0)
    rare[trial.index[trial.dead][0]] = True
    data = trial.assign(rare=1 * rare)
    model = sc.MultiState.from_formula("Surv(time, dead) ~ rare", data, baseline="weibull")
    plain = model.fit(cov_type="cluster", cov_kwds={"groups": "site", "use_correction": False})
    assert_allclose(model.fit(cluster="site").bse, plain.bse, rtol=0.01)
