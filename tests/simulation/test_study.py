"""The study runner, alone and on several workers."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import weibull_model
from scipy import stats

import semicompreg as scr


def normal(rng):
    return rng.normal(0.5, 1, 16)


def z_interval(data):
    return pd.DataFrame(
        [[data.mean(), 0.25, *stats.norm.interval(0.95, data.mean(), 0.25)]],
        ["mu"],
        ["estimate", "se", "ci_lower", "ci_upper"],
    )


def real_study(**options):
    truth = {f"h{k}.log_rate": -1.0 for k in "123"}
    model = {"baseline": "exponential", "frailty": None}
    return scr.run_study(
        lambda rng: scr.simulate_illness_death(100, truth, end=4, rng=rng, **model),
        lambda data: weibull_model("Surv3(Y1, d1, Y2, d2) ~ 1", data, **model).fit(),
        truth,
        8,
        rng=1,
        **options,
    )


@pytest.mark.slow
def test_the_table_of_a_normal_mean_is_known():
    row = scr.run_study(normal, z_interval, {"mu": 0.5}, 1500, rng=0).table.loc["mu"]
    power = stats.norm.sf(1.96 - 2)
    known = {
        "bias": (0, 0.25),
        "empirical_se": (0.25, 0.25 / np.sqrt(2)),
        "coverage": (0.95, np.sqrt(0.95 * 0.05)),
        "power": (power, np.sqrt(power * (1 - power))),
    }
    for name, (value, spread) in known.items():
        assert row[f"{name}_mcse"] == pytest.approx(spread / np.sqrt(1500), rel=0.15)
        assert row[name] == pytest.approx(value, abs=3 * row[f"{name}_mcse"])
    assert (row.mean_se, row.converged, row.boundary) == (0.25, 1, 0)


def test_failures_and_boundaries_are_counted_and_bugs_are_raised():
    def shaky(data):
        if data[0] > 1.5:
            raise scr.DataError("No events.")
        return z_interval(data) * (np.nan if data[0] < 0 else 1)

    study = scr.run_study(normal, {"plain": z_interval, "shaky": shaky}, {"mu": 0.5}, 300, rng=0)
    row = study.table.loc["shaky", "mu"]
    assert (
        row.converged
        == pytest.approx(1 - len(study.failures) / 300)
        == pytest.approx(0.84, abs=0.06)
    )
    assert row.boundary == pytest.approx(0.31 / 0.84, abs=0.08)
    assert set(study.failures) == {"No events."} and f"{len(study.failures)} fits failed" in repr(
        study
    )
    with pytest.raises(ZeroDivisionError):
        scr.run_study(normal, lambda data: 1 / 0, {"mu": 0}, 2)
    with pytest.raises(ValueError, match="truth has nu"):
        scr.run_study(normal, z_interval, {"nu": 0}, 2)


def test_a_study_resumes_from_its_checkpoint(tmp_path):
    calls, path = [], tmp_path / "study.jsonl"

    def study(nrep, **options):
        return scr.run_study(
            normal,
            lambda d: calls.append(1) or z_interval(d),
            {"mu": 0.5},
            nrep,
            **{"rng": 0, **options},
        )

    study(6, checkpoint=path)
    path.write_text(path.read_text()[:-9])
    resumed = study(10, checkpoint=path)
    assert len(calls) == 6 + 5
    pd.testing.assert_frame_equal(resumed.replicates, study(10).replicates, check_exact=True)
    with pytest.raises(ValueError, match="no checkpoint of this study"):
        study(10, checkpoint=path, rng=1)


@pytest.mark.slow
def test_workers_change_nothing_and_progress_shows(capsys):
    alone = real_study(progress=True)
    assert "8/8" in capsys.readouterr().err
    pd.testing.assert_frame_equal(
        real_study(n_jobs=2).replicates, alone.replicates, check_exact=True
    )


@pytest.mark.slow
def test_a_dask_cluster_changes_nothing():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Dask's own, about its ports and dependencies
        from distributed import Client, LocalCluster

        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            with joblib.parallel_config(backend="dask"):
                spread = real_study(n_jobs=2)
            assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    pd.testing.assert_frame_equal(spread.replicates, real_study().replicates, check_exact=True)


def two_arms(rng, effect=0.0):
    truth = {"h1.log_rate": -1, "h2.log_rate": -2, "h3.log_rate": -1, "h1.arm": effect}
    return scr.simulate_illness_death(
        100,
        truth,
        lambda rng, size: {"arm": np.arange(size) % 2},
        baseline="exponential",
        frailty=None,
        end=3,
        rng=rng,
    )


def logrank(data):
    return scr.logrank_test("Surv3(Y1, d1, Y2, d2) ~ arm", data)


def test_the_power_of_a_test():
    study = scr.run_study(lambda rng: two_arms(rng, 1.5), logrank, {"h1": 0, "h3": 0}, 8, rng=1)
    pvalues = study.replicates.pvalue.unstack()
    assert study.table.power.to_dict() == (pvalues < 0.05).mean().to_dict()
    assert study.table.power["h1"] == 1 and study.table.power["h3"] < 0.5
    assert study.table[["mean", "coverage", "boundary"]].isna().all(axis=None)


def test_a_pooled_fit_can_be_studied():
    def pooled(data):
        formula, options = "Surv3(Y1, d1, Y2, d2) ~ arm | 1 | 1", {"baseline": "exponential"}
        return scr.pool([weibull_model(formula, data, **options).fit()] * 2)

    assert scr.run_study(two_arms, pooled, {"h1.arm": 0}, 2, rng=1).table.converged.item() == 1


@pytest.mark.parametrize(
    ("result", "error"),
    [(lambda data: logrank(data)[["statistic"]], ValueError), (lambda data: 0.03, TypeError)],
)
def test_other_results_are_refused_in_words(result, error):
    with pytest.raises(error, match="for a test the column pvalue"):
        scr.run_study(two_arms, result, {"h1": 0}, 2, rng=1)
