"""A fit to a Dask frame is the fit to the same rows in memory."""

import io
import warnings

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
    expected_warnings,
    text,
    weibull_model,
)

import semicompreg as sc
from semicompreg._util._notes import without_labels
from semicompreg.continuous.partitioned import _building

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def awkward():
    """Sorted, so that a partition lacks a level or an event. It has ties, gaps and early cases."""
    data = cohort(900, seed=3, prevalent=True)
    data[["L", "Y1", "Y2"]] = np.ceil(data[["L", "Y1", "Y2"]] * 50) / 50
    data = data.sort_values(["d1", "g", "x"]).reset_index(drop=True)
    data = data.assign(site=data.index * 7 % 40, k=1 + data.index % 3, v=data.x + data.z)
    data.loc[[3, 400, 850], "x"] = np.nan
    data.loc[[20, 21], "z"] = np.nan
    return data.assign(v=data.v.where(data.d1 == 1))


DATA = awkward()


def split(data, parts=4):
    return dd.from_pandas(data, npartitions=parts, sort=False)


def both(formula, data, kind=sc.IllnessDeath, fitting=None, parts=4, **options):
    """The two fits, and the warnings of each."""
    found = []
    for rows in (data, split(data, parts)):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            fit = kind.from_formula(formula, rows, eval_env=1, **options).fit(**fitting or {})
        found.append((fit, {own.category for own in said}))
    (memory, expected), (spread, given) = found
    assert given == expected
    return memory, spread


def notes(fit):
    return sorted(str(without_labels(note)) for note in fit._fit.spec.notes)


def doubled(x):
    return 2 * x


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("x + g + z", {}),
        ("center(x) * C(g, Treatment('c')) | bs(x, df=4) | doubled(z) + v", {"frailty": None}),
        ("standardize(x) + g", {"engine": "patsy", "baseline": "bspline", "clock": "markov"}),
        ("tv(z) + strata(g) | offset(x / 4) | center(onset())", {"frailty": None}),
        ("s(x) | z | z", {"baseline": {"h1": "smooth"}, "frailty": None}),
        (
            "x",
            {"baseline": {"h2": "piecewise", "h3": "h2"}, "clock": "markov", "freq_weights": "k"},
        ),
        ("x", {"groups": "site", "frailty_at": "entry"}),
        ("x", {"weights": "k", "baseline": "royston-parmar", "frailty": None}),
    ],
)
@pytest.mark.slow
def test_illness_and_death(right, options):
    memory, spread = both(f"{LY} ~ {right}", DATA, **options)
    assert list(spread.params.index) == list(memory.params.index)
    assert_same_fit(spread, memory, 1e-4 if "s(x)" in right else 1e-6)
    assert spread.model.baselines == memory.model.baselines
    assert notes(spread) == notes(memory)


@pytest.mark.slow
def test_the_summary_tests_and_profiles_are_those_in_memory():
    memory, spread = both(f"{LY} ~ x + g", DATA, baseline="exponential", frailty="lognormal")
    tables = [text(own).partition("* Left out")[0] for own in (spread, memory)]
    assert tables[0] == tables[1]
    assert spread.profile_conf_int("h1.x") == pytest.approx(memory.profile_conf_int("h1.x"), 1e-5)
    np.testing.assert_allclose(spread.bsejhj, memory.bsejhj, rtol=1e-6)
    pd.testing.assert_frame_equal(spread.effect_curve("x"), memory.effect_curve("x"), rtol=1e-5)
    tests = [
        own.compare_lr_test(own.model.fit_constrained("h1.x = h2.x")) for own in (spread, memory)
    ]
    assert tests[0] == pytest.approx(tests[1], 1e-6)


@pytest.mark.parametrize("options", [{}, {"groups": "pair", "frailty_at": "entry"}])
@pytest.mark.slow
def test_a_cluster_may_span_partitions(options):
    data = DATA.assign(pair=DATA.index % 200, clinic=[f"c{j % 25}" for j in DATA.index])
    fitting = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
    memory, spread = both(f"{LY} ~ x", data, fitting=fitting, **options)
    assert_same_fit(spread, memory)
    assert spread.n_groups == 25


def test_a_cluster_is_one_whatever_labels_share_its_partitions():
    data = DATA.assign(clinic=np.where(DATA.index < 50, 2**60 + DATA.index % 2, DATA.index % 25))
    fitting = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
    memory, spread = both(f"{LY} ~ x", data, fitting=fitting, frailty=None)
    assert_same_fit(spread, memory)
    assert spread.n_groups == 27


@pytest.mark.parametrize("kind", [float, str, "category"])
def test_a_label_is_one_whatever_type_each_partition_gives_it(kind):
    """As when the files of a folder were written by different programs."""
    first, second = DATA.iloc[::2], DATA.iloc[1::2].astype({"site": kind})
    parts = [dask.delayed(own.astype({"site": object})) for own in (first, second)]
    mixed = dd.from_delayed(parts, DATA.astype({"site": object})[:0], verify_meta=False)
    options = {"groups": "site", "frailty_at": "entry", "baseline": "exponential"}
    fitting = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    for given in (options, options | {"groups": None, "frailty": None}):
        with expected_warnings():
            models = [weibull_model(f"{LY} ~ z", d, **given) for d in (mixed, DATA)]
            assert_same_fit(*(own.fit(**fitting) for own in models))


def test_a_gap_costs_its_row_in_every_partition_if_it_does_in_one():
    """Only the dead may have had an unseen illness here, and the first partitions have none."""
    data = cohort(600).sort_values(["d2", "d1"], ignore_index=True)
    data = data.assign(Y1=data.Y1.mask(data.d2 > data.d1, (data.L + data.Y2) / 2))
    data["x"] = data.x.mask(data.index % 3 == 0)
    memory, spread = both(f"{LY} ~ 1 | 1 | x", data, baseline="exponential", frailty=None)
    assert spread.nobs == memory.nobs == 400
    assert_same_fit(spread, memory)


@pytest.mark.parametrize(
    "formula",
    [
        f"{LY} ~ x.fillna(x.mean())",
        f"{LY} ~ I(center(k) * x.fillna(x.mean()))",
        f"{LY} ~ I(site.map(site.value_counts()) > 11)",
        "Surv3(L, Y1, d1 == d1.max(), Y2, d2) ~ 1",
    ],
)
def test_an_expression_that_looks_at_other_rows_is_refused_however_few_show_it(formula):
    parts = dd.concat([split(own, 1) for _, own in DATA.groupby("d1")])
    with pytest.raises(sc.DataError, match="depends on the other rows"):
        weibull_model(formula, parts)


def test_unseen_onsets():
    memory, spread = both(f"{VISITS} ~ x", at_visits(cohort(300)), clock="markov", parts=2)
    assert_same_fit(spread, memory)
    assert notes(spread) == notes(memory)


def test_large_data_start_from_a_sample_and_take_few_passes(monkeypatch):
    monkeypatch.setattr(_building, "PILOT_ROWS", 3000)
    memory, spread = both(f"{LY} ~ x + g", cohort(9000))
    assert len(spread._fit.spec.pilot.rows) < 3500
    np.testing.assert_array_less(np.abs(spread.params - memory.params), 1e-4 * memory.bse)
    np.testing.assert_allclose(spread.bse, memory.bse, rtol=1e-4)
    assert spread.test_frailty().statistic == pytest.approx(
        memory.test_frailty().statistic, abs=0.01
    )


def spells():
    """In order of time, so that a subject's rows are in different partitions."""
    rows = as_spells(DATA.query("L < Y1 and (Y1 < Y2 or d1 == 0)")).sort_values("start")
    rows = rows.assign(id=[f"p{own}" + " " * (j % 2) for j, own in enumerate(rows.id)])
    return rows.assign(to_state=rows.to_state.astype(object).fillna("censored"))


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("1", {"baseline": sc.Piecewise([2, 5])}),
        ("1", {"weights": "k", "baseline": "exponential"}),
        ("x + g", {"baseline": "weibull", "frailty": "gamma", "clock": "semi-markov"}),
        ("z", {"weights": "start", "baseline": {("ill", "dead"): "gompertz"}}),
    ],
)
def test_a_subjects_spells_may_span_partitions(right, options):
    memory, spread = both(f"{SPELL} ~ {right}", spells(), sc.MultiState, id="id", **options)
    assert spread.model.transitions == memory.model.transitions
    assert_same_fit(spread, memory)
    assert notes(spread) == notes(memory)
    if right == "1":
        pd.testing.assert_frame_equal(spread.intensities(), memory.intensities())


def test_a_partition_with_one_kind_of_event_reads_it_as_the_others_do():
    data = DATA.assign(event=np.where(DATA.d1 == 1, 1, 2 * DATA.d2)).query("L < Y1")
    memory, spread = both("Surv(L, Y1, event) ~ z", data.sort_values("event"), sc.MultiState)
    assert spread.model.states == memory.model.states
    assert_same_fit(spread, memory)


@pytest.fixture(scope="module")
def pair():
    with dask.config.set(scheduler="synchronous"):
        return both(f"{LY} ~ z + g", DATA, freq_weights="k")


def test_predictions_for_a_dask_frame_are_a_dask_frame(pair):
    rows = DATA.dropna(subset="z")
    for fit, exog in ((pair[0], split(rows)), (pair[1], split(rows)), (pair[1], None)):
        found = fit.predict(exog, [3, 6], "survival")
        expected = pair[0].predict(None if exog is None else rows, [3, 6], "survival")
        assert isinstance(found, dd.DataFrame) and list(found.columns) == ["time", "alive"]
        pd.testing.assert_frame_equal(
            found.compute().set_index("time", append=True), expected, rtol=1e-5
        )


def test_standardised_risks(pair):
    for ask in (
        lambda fit: fit.get_prediction(times=[3, 6], average=True).summary_frame(),
        lambda fit: fit.predict(times=5, average=True, agg_weights="site"),
        lambda fit: fit.compare_scenarios({"z": 1}, {"z": 0}, times=5, start=1),
    ):
        pd.testing.assert_frame_equal(ask(pair[1]), ask(pair[0]), rtol=1e-4)


def test_a_saved_fit_holds_no_rows(pair):
    file = io.BytesIO()
    pair[1].save(file)
    loaded = sc.load(io.BytesIO(file.getvalue()))
    square = 8 * len(loaded.params) ** 2  # a covariance, of which it keeps a few
    assert len(file.getvalue()) < 20_000 + 8 * square and text(loaded) == text(pair[1])
    pd.testing.assert_frame_equal(
        *(own.predict({"z": 1, "g": "a"}, 4) for own in (loaded, pair[1]))
    )


@pytest.mark.parametrize(
    "call", ["bootstrap", "simulate", "check", "plot_fit", "aalen_johansen", "predict_frailty"]
)
def test_what_needs_the_rows_is_refused_by_name(pair, call):
    with pytest.raises(ValueError, match=f"{call} needs the rows.*Dask"):
        getattr(pair[1], call)()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"{LY} ~ x", {"baseline": "cox"}, "baseline='cox' does not go with a Dask"),
        (f"{LY} ~ x", {"additive": "z"}, "additive= does not go"),
        (f"{LY} ~ x", {"interval_method": "weighted"}, "'weighted' does not go"),
        (f"{LY} ~ x", {"weights": DATA.k}, "weights= must be the name"),
        (f"{LY} ~ x", {"subset": DATA.k > 1}, "subset= does not go"),
        (f"{LY} ~ I(x - x.mean())", {}, "depends on the other rows"),
        ("Surv3(L - L.min(), Y1, d1, Y2, d2) ~ x", {}, "depends on the other rows"),
        (f"{LY} ~ x + I(2 * x)", {}, "collinear in the 89. rows"),
        (f"{LY} ~ sight", {}, "Did you mean 'site'"),
        (f"{LY} ~ x", {"missing": "raise"}, "x is missing in 3 rows"),
        ("Surv3(L, Y1, d1, Y2, k) ~ x", {}, "something else in 600 rows"),
    ],
)
@pytest.mark.filterwarnings("ignore::semicompreg.DataWarning")
def test_what_cannot_be_partitioned_and_bad_data_are_refused(formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        weibull_model(formula, split(DATA), **options)


def test_the_other_models_say_what_to_do():
    with pytest.raises(TypeError, match=r"compute\(\)"):
        sc.AdditiveIllnessDeath.from_formula(f"{LY} ~ x", split(DATA))


def test_partitions_with_no_row_of_use_and_a_level_without_events():
    data = cohort(600).sort_values("x").reset_index(drop=True)
    data.loc[:199, "z"] = np.nan
    data = data.assign(g=data.g.mask((data.d1 == 0) & (data.index % 9 == 0), "rare"))
    memory, spread = both(f"{LY} ~ g + z | z | z", data, frailty=None, parts=6)
    assert notes(spread) == notes(memory)
    assert "no events where g is 'rare'" in text(spread)


def test_parquet_on_the_local_scheduler_shows_its_progress(tmp_path, capsys):
    data = cohort(400).sort_values("g")
    for j, (_, part) in enumerate(data.groupby("g")):
        part.astype({"g": "category"}).assign(unread=b"\xff").to_parquet(tmp_path / f"{j}.parquet")
    with dask.config.set(scheduler="threads"):
        model = weibull_model(f"{LY} ~ g", dd.read_parquet(tmp_path), frailty=None)
        found = model.fit(progress=True)
    assert_same_fit(found, weibull_model(f"{LY} ~ g", data, frailty=None).fit())
    assert "partitions" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_worker_is_killed_during_the_fit(tmp_path):
    from distributed import Client, LocalCluster

    data, options = (
        cohort(800).assign(site=lambda d: d.index % 90),
        {"groups": "site", "frailty_at": "entry"},
    )
    split(data, 6).to_parquet(tmp_path)
    expected = weibull_model(f"{LY} ~ x + g", data, **options).fit()
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        dask.config.set(scheduler=None),
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        model = weibull_model(f"{LY} ~ x + g", dd.read_parquet(tmp_path), **options)
        holders = [address for address, keys in client.has_what().items() if keys]
        killed = []

        def kill_once(params):
            if not killed:
                killed.append(
                    next(w for w in cluster.workers.values() if w.worker_address in holders)
                )
                killed[0].process.process.kill()

        found = model.fit(callback=kill_once)
        assert killed and not set(holders) <= set(client.nthreads())
    assert_same_fit(found, expected)
