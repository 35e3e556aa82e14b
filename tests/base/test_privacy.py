"""What a saved file holds of the people in it."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic.utils.stateful_transforms import stateful_transform
from helpers import (
    LY,
    SPELL,
    Y,
    as_spells,
    cohort,
    constant_rates,
    expected_warnings,
    fit,
    model,
    text,
    weibull_model,
)
from make_saved_fits import ROW, SAVED

import semicompreg as sc
from semicompreg.fitting import _jump_influence
from semicompreg.fitting._joined_jumps import JumpEvents, edges_of_joined
from semicompreg.fitting._spread_steps import spread_steps
from semicompreg.hazards._cox import Steps

PERSON = {"x": 0.5, "z": 1}


def contents(result, **options):
    result.save(file := io.BytesIO(), **options)
    return file.getvalue()


def loaded(file, **context):
    return sc.load(io.BytesIO(file), context)


def count_in(file, values):
    """How many of these numbers the file has exactly, in an array or by themselves."""
    forms = [np.unique(values).astype(order) for order in ("<f8", ">f8")]
    return sum(
        any(form[j : j + 1].tobytes() in file for form in forms) for j in range(len(forms[0]))
    )


def personal_values(data):
    values = data[["L", "Y1", "Y2", "x"]].to_numpy().ravel()
    return np.append(values[values != 0], (data.Y2 - data.Y1)[data.d1 == 1])


def array_lengths(value):
    if isinstance(value, dict) and value.get("@") == "array":
        yield from value["shape"]
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from array_lengths(item)


def with_gaps(data):
    return data.assign(x=data.x.mask(data.index % 9 == 0))


KINDS = {
    "clusters of one": lambda d: model(d, baseline="cox", frailty=None).fit(
        cov_type="cluster", cov_kwds={"groups": "id"}
    ),
    "few clusters": lambda d: model(d, baseline="cox").fit(
        cov_type="cluster", cov_kwds={"groups": "site"}
    ),
    "strata and tv": lambda d: fit(d, "tv(x) + strata(z)", baseline="cox", frailty=None),
    "shared baseline": lambda d: fit(
        d, baseline={"h1": "cox", "h2": "cox", "h3": "h2"}, clock="markov", frailty=None
    ),
    "weibull": lambda d: fit(d, "x + strata(z)"),
    "mode": lambda d: model(d, baseline="cox", frailty=None).fit_map(),
    "regularized": lambda d: model(d, baseline="cox", frailty=None).fit_regularized(alpha=0.01),
    "pooled": lambda d: sc.pool([fit(d, baseline="cox", frailty=None)] * 2),
    "imputed": lambda d: sc.fit_imputed(
        sc.IllnessDeath, f"{LY} ~ x + z", with_gaps(d), 2, iterations=1, rng=0, frailty=None
    ),
    "spells": lambda d: constant_rates(
        f"{SPELL} ~ x + z", as_spells(d.drop(columns="id")), id="id", baseline="cox"
    ).fit(),
    "additive": lambda d: sc.AdditiveIllnessDeath.from_formula(
        f"{LY} ~ x + z", d, baseline=sc.Piecewise([3]), frailty=None
    ).fit(),
    "discrete": lambda d: sc.LongitudinalBivariate.from_formula(
        f"{LY} ~ x + z", d, partition=[0, 2, 4, 6]
    ).fit(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_no_kind_of_results_keeps_a_persons_time_covariate_or_label(kind):
    names = [f"patient-{j}" for j in range(211)]
    data = cohort(211).assign(id=names, site=lambda d: d.index % 23)
    with expected_warnings():
        result = KINDS[kind](data)
    whole, bare = contents(result), contents(result, remove_data=True)
    assert count_in(whole, personal_values(data)) > 200
    assert count_in(bare, personal_values(data)) == 0
    assert b"patient" not in bare
    assert not {211, 23} & set(array_lengths(loaded(bare).__reduce__()[1]))
    before, after = (each.predict(PERSON, [4]) for each in (result, loaded(bare)))
    np.testing.assert_allclose(after, before, atol=0.03)
    assert text(loaded(bare)).count("h") > 0 and loaded(bare).params.equals(result.params)


@pytest.mark.parametrize(
    ("jump", "person", "count", "edges"),
    [
        (range(12), range(12), [1] * 12, [0, 5, 12]),
        ([0] * 5 + [1] * 4 + [2] * 3, range(12), [1] * 12, [0, 1, 3]),
        (range(12), [0] * 7 + [1, 2, 3, 4, 5], [1] * 12, [0, 12]),
        (range(8), range(8), [1] * 7 + [9], [0, 7, 8]),
        (range(3), range(3), [5, 2, 3], [0, 1, 3]),
        (range(12), [0, 1, 2, 3] * 3, [1] * 12, None),
    ],
)
def test_each_step_stands_for_five_different_people(jump, person, count, edges):
    found = edges_of_joined(JumpEvents(*map(np.array, (jump, person, count))))
    assert (found if found is None else found.tolist()) == edges


@pytest.mark.parametrize(
    ("options", "errors"),
    [
        ({"frailty": None}, {}),
        ({}, {}),
        ({}, {"cov_type": "HC0"}),
        ({"frailty": None}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}),
        ({"baseline": {"h1": "cox", "h2": "gompertz", "h3": "cox"}}, {"cov_type": "HC0"}),
    ],
)
def test_joined_steps_move_a_risk_by_a_fraction_of_its_error(options, errors):
    data = cohort(600).assign(site=lambda d: d.index % 40)
    result = model(data, **{"baseline": "cox"} | options).fit(**errors)
    bare = loaded(contents(result, remove_data=True))
    assert len(bare._estimate.steps[0, 0].times) == 10 * (data.d1.sum() // 5)
    before, after = (each.get_prediction(PERSON, [2, 4, 6]) for each in (result, bare))
    assert (np.abs(after.predicted - before.predicted) / before.se).max(axis=None) < 0.4
    np.testing.assert_allclose(after.se, before.se, rtol=0.06)


def test_the_parts_of_a_run_depend_only_on_its_total_its_mean_and_its_rough_width():
    first, second = (
        spread_steps(Steps(np.array(times), np.full(5, 0.1)), np.array([0, 5]), 0.0, 10.0)
        for times in ([3.13, 4.07, 5.0, 5.93, 6.87], [3.01, 4.4, 4.9, 5.99, 6.7])
    )
    np.testing.assert_allclose(first.steps, second.steps)
    assert first.steps.sizes.sum() == pytest.approx(0.5)
    assert first.steps.times.mean() == pytest.approx(5)


def test_tied_events_keep_their_time_and_runs_keep_to_the_unit_of_time():
    steps = Steps(np.array([1, 2, 3, 5, 6, 7, 9]) / 12, np.array([9, 2, 3, 1, 2, 2, 8]) / 100)
    spread = spread_steps(steps, np.array([0, 1, 3, 6, 7]), 0.0, 1.0)
    months = 12 * spread.steps.times
    np.testing.assert_allclose(months, months.round())
    assert (np.diff(months) > 0.5).all()
    np.testing.assert_allclose(months[[0, -1]], [1, 9])
    totals = np.add.reduceat(spread.steps.sizes, spread.edges[:-1])
    np.testing.assert_allclose(totals, [0.09, 0.05, 0.05, 0.08])


@pytest.fixture(scope="module")
def small():
    result = fit(cohort(200, late=False), "x", Y, baseline="cox", frailty=None)
    return result, loaded(contents(result, remove_data=True))


def test_in_a_sparse_stretch_a_risk_is_near_that_with_the_rows_or_is_withheld(small):
    result, bare = small
    request = {"exog": {"x": [-1, 0, 1]}, "times": np.arange(4.25, 8, 0.25), "start": 4}
    before = result.get_prediction(**request).summary_frame()
    with pytest.warns(sc.ExtrapolationWarning, match="Without its rows"):
        after = bare.get_prediction(**request).summary_frame()
        values = bare.predict(**request)
    given = after.predicted.notna()
    assert 0.2 < given.mean() < 1 and after.se.notna().equals(given)
    assert values.notna().to_numpy().ravel().tolist() == given.tolist()
    assert (np.abs(after.predicted - before.predicted) <= 0.6 * before.se + 0.01)[given].all()


def test_pooled_and_regularised_fits_withhold_a_risk_too(small):
    result, _ = small
    for derived in (sc.pool([result, result]), result.model.fit_regularized(0.001)):
        with pytest.warns(sc.ExtrapolationWarning, match="Without its rows"):
            risks = loaded(contents(derived, remove_data=True)).predict({"x": 1}, 6.5, start=6)
        assert risks.healthy.isna().all()


def test_scores_and_quantiles_use_the_whole_curve_of_a_fit_without_rows(small):
    other = cohort(400, seed=5, late=False)
    before, after = (each.assess(other, times=[6], start=4).brier for each in small)
    np.testing.assert_allclose(after, before, rtol=0.03)
    before, after = (each.survival_quantiles({"x": 1}, 0.25, start=4) for each in small)
    assert (np.abs(after.duration - before.duration) < 0.3).all()


def test_removing_the_data_twice_changes_nothing():
    result = fit(cohort(200), baseline="cox", frailty=None)
    once = contents(result, remove_data=True)
    assert contents(loaded(once), remove_data=True) == contents(loaded(once))


@pytest.mark.parametrize("name", ["cox-terms", "changing-weights", "smooth-shared"])
def test_saving_an_old_file_again_takes_out_its_single_people(name):
    old = sc.load(SAVED / f"format2-{name}.bare.pickle")
    times = np.concatenate([steps.times for steps in old._estimate.steps.values()])
    file = contents(old, remove_data=True)
    # The three knots of tv() and the median onset are part of the model.
    assert count_in(file, times) <= (4 if name == "cox-terms" else 0)
    assert b"on_jumps" not in file
    new = loaded(contents(sc.load(SAVED / f"format2-{name}.pickle"), remove_data=True))
    first, second = (each.get_prediction(ROW, [4]) for each in (loaded(file), new))
    np.testing.assert_allclose(first.predicted, second.predicted, atol=1e-6)
    np.testing.assert_allclose(first.se, second.se, rtol=0.02)


def test_a_stratum_of_a_few_people_is_left_out_with_its_label():
    data = cohort(300, late=False)
    few = data.index[(data.d1 == 1) & (data.d2 == 1)][:3]
    data["family"] = np.where(data.index.isin(few), "the Smallfamily", np.where(data.z, "a", "b"))
    result = fit(data, "x + strata(family)", Y, baseline="cox", frailty=None)
    with pytest.warns(sc.DataWarning, match="2 Cox baselines with fewer than 5 events"):
        file = contents(result, remove_data=True)
    assert b"Smallfamily" not in file
    assert loaded(file).predict({"x": 0, "family": "a"}, [3]).notna().all(axis=None)
    with pytest.raises(sc.DataError, match="withheld"):
        loaded(file).predict({"x": 0, "family": "the Smallfamily"}, [3])


def test_a_baseline_that_is_left_out_is_not_taken_for_no_hazard():
    data = cohort(300, late=False)
    data.loc[data.index[data.d1 + data.d2 == 2][4:], "d2"] = 0
    result = fit(data, "1", Y, baseline="cox", frailty=None)
    with pytest.warns(sc.DataWarning, match="first h3"):
        bare = loaded(contents(result, remove_data=True))
    with pytest.warns(sc.ExtrapolationWarning, match="h3 has no baseline"):
        found = bare.get_prediction({}, [8])
    assert found.predicted.isna().iloc[0].tolist() == [False, True, False, True]


def in_strata(size, count):
    return cohort(size, late=False).assign(
        site=lambda d: d.index % count, team=lambda d: d.index // 7
    )


@pytest.mark.parametrize("remove_data", [False, True])
def test_the_size_of_a_file_is_linear_in_the_data(remove_data):
    sizes = []
    for count in (10, 40):
        result = fit(
            in_strata(60 * count, count), "x + strata(site)", Y, baseline="cox", frailty=None
        )
        result.get_prediction({"x": 0, "site": 1}, [3])
        with expected_warnings():
            sizes.append(len(contents(result, remove_data=remove_data)))
    assert sizes[1] < 4.4 * sizes[0]


@pytest.mark.parametrize("right", ["x + strata(site)", "x + strata(site) | x | x"])
def test_many_linked_strata_keep_the_errors_of_each_person(right, monkeypatch):
    result = model(in_strata(600, 4), right, Y, baseline="cox").fit(
        cov_type="cluster", cov_kwds={"groups": "team"}
    )
    people = {"x": [0, 0], "site": [0, 3]}
    whole = loaded(contents(result, remove_data=True))
    monkeypatch.setattr(_jump_influence, "_MOST_SAVED_BANDS", 20)
    thinned = loaded(contents(result, remove_data=True))
    np.testing.assert_allclose(*(each.get_prediction(people, 3).se for each in (thinned, whole)))
    means = [each.get_prediction(people, 3, average=True).se for each in (whole, result)]
    np.testing.assert_allclose(*means, rtol=0.1)
    with pytest.warns(sc.DataWarning, match="covariance of different strata"):
        assert thinned.get_prediction(people, 3, average=True).se.isna().all(axis=None)


def readers_of(data):
    names, columns, few = data.name.tolist(), data.to_dict("list"), data.head(8)

    class Scaler:
        def __init__(self):
            self.training = data

        def __call__(self, x):
            return x - self.training.x.mean()

    return {
        "helper(x)": lambda x: x - data.x.mean(),
        "helper(x + 0)": lambda x: x - len(names),
        "helper(x + 1)": lambda x, few=few: x - few.x.mean(),
        "helper(x + 2)": Scaler(),
        "I(x - len(helper['x']))": columns,
    }


NAMED = cohort(200).assign(name=[f"PATIENT{j}" for j in range(200)])


@pytest.mark.parametrize(("term", "helper"), readers_of(NAMED).items(), ids=list(readers_of(NAMED)))
def test_a_file_has_no_column_that_came_with_a_function_or_a_constant(term, helper):
    built = weibull_model(f"{LY} ~ {term}", NAMED, eval_env={"helper": helper})
    result = built.fit()
    assert not any(
        b"PATIENT" in file for file in (contents(result), *map(pickle.dumps, (result, built)))
    )
    with pytest.raises(sc.DataError, match=r"context=.*helper"):
        loaded(contents(result)).predict(PERSON, 3)
    for twin in (loaded(contents(result), helper=helper), copy.deepcopy(result)):
        pd.testing.assert_frame_equal(twin.predict(PERSON, 3), result.predict(PERSON, 3))


def test_a_lookup_that_the_formula_names_is_saved():
    lookup = pd.Series(np.linspace(0, 1, 50))
    result = fit(NAMED.assign(area=np.arange(200) % 50), "area.map(lookup)")
    assert len(lookup) > 30
    before, after = (each.predict({"area": 7}, 3) for each in (result, loaded(contents(result))))
    pd.testing.assert_frame_equal(before, after)


def test_what_a_users_transform_learnt_goes_with_the_rows():
    @stateful_transform
    def ranked(values, _state=None):
        known = _state.setdefault("sorted", np.sort(np.asarray(values)))
        return np.searchsorted(known, values) / len(known)

    result = fit(NAMED, "ranked(x)")
    file = contents(result, remove_data=True)
    assert count_in(file, NAMED.x) == 0
    with pytest.raises(sc.DataError, match="learnt could hold rows"):
        loaded(file, ranked=ranked).predict(PERSON, 3)


@pytest.mark.parametrize("strata", ["g", "g, z"])
def test_a_stratified_fit_keeps_its_effect_curves(data, strata):
    result = fit(data, f"x + strata({strata})", baseline="exponential", frailty=None)
    bare = loaded(contents(result, remove_data=True))
    pd.testing.assert_frame_equal(bare.effect_curve("x"), result.effect_curve("x"))
