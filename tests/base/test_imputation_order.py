"""Imputations beside variables that come after entry, and of variables that describe clusters.

Each pooled fit is compared with the fit to the same data before the gaps were made.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import Y, text

import semicompreg as sc

PLAIN = {"frailty": None, "baseline": "exponential"}
SPELLS = "Spell(start, stop, source, target)"
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "hospital"}}


def followed(rng, ill_at, rate_after=0.2, **columns):
    """For ten years, with a rate of 0.05 for death without the illness."""
    dead_at = rng.exponential(20, len(ill_at))
    ill = ill_at < np.minimum(dead_at, 10)
    dead_at = np.where(ill, ill_at + rng.exponential(size=len(ill)) / rate_after, dead_at)
    end = np.minimum(dead_at, 10)
    times = {"Y1": np.where(ill, ill_at, end), "d1": ill * 1, "Y2": end, "d2": (dead_at < 10) * 1}
    return pd.DataFrame({"id": np.arange(len(ill)), **times, **columns})


def errors(kind, formula, data, lacking, imputing=(), m=2, **options):
    """The pooled estimates less those from the whole data, when these rows lack x."""
    imputing = dict(imputing)
    whole = kind.from_formula(formula, data, **options).fit(**imputing.get("fit_options", {}))
    gaps = data.assign(x=data.x.mask(lacking))
    pooled = sc.fit_imputed(kind, formula, gaps, m, rng=1, iterations=8, **imputing, **options)
    return pooled.params - whole.params


def with_stages(rng, size, of_the_healthy):
    """The stage at relapse rises with x, and both raise the hazard of death after it."""
    x = rng.normal(size=size)
    stage = 1.0 + (2 * x + rng.logistic(size=size) > 0)
    ill_at = rng.exponential(12 * np.exp(-0.7 * x))
    data = followed(rng, ill_at, 0.05 * np.exp(0.8 * x + 0.5 * stage), x=x)
    return data.assign(stage=np.where(data.d1, stage, of_the_healthy))


@pytest.mark.parametrize("of_the_healthy", [0, pytest.param(np.nan, marks=pytest.mark.slow)])
def test_a_covariate_of_the_ill_is_no_predictor_from_entry(of_the_healthy):
    rng = np.random.default_rng(0)
    data, lacking = with_stages(rng, 3000, of_the_healthy), rng.random(3000) < 0.5
    found = errors(sc.IllnessDeath, f"{Y} ~ x | 1 | x + stage", data, lacking, **PLAIN)
    assert abs(found["h1.x"]) < 0.07
    assert abs(found["h3.x"]) < 0.12 and abs(found["h3.stage"]) < 0.18


@pytest.mark.slow
@pytest.mark.parametrize("while_healthy", [0, np.nan])
def test_the_same_in_spells(while_healthy):
    rng = np.random.default_rng(0)
    people, lacking = with_stages(rng, 3000, 0), rng.random(3000) < 0.5
    times, events = {"ill": "Y1", "dead": "Y2"}, {"ill": "d1", "dead": "d2"}
    spells = sc.spells_from_wide(people, times, events, id="id")
    spells["stage"] = spells.stage.where(spells.from_state == "ill", while_healthy)
    healthy = spells.from_state.iloc[0]
    options = {"id": "id", "transitions": [(healthy, "ill"), (healthy, "dead"), ("ill", "dead")]}
    formula = "Spell(start, stop, from_state, to_state) ~ x | 1 | x + stage"
    found = errors(sc.MultiState, formula, spells, lacking[spells.id], **options)
    assert abs(found[f"{healthy}_to_ill.x"]) < 0.07 and abs(found["ill_to_dead.stage"]) < 0.18


@pytest.mark.slow
def test_the_same_in_discrete_time():
    rng = np.random.default_rng(0)
    data, lacking = with_stages(rng, 3000, 0), rng.random(3000) < 0.5
    options = {"partition": [0, 2, 4, 6, 8, 10], "local_dependence": False}
    formula = f"{Y} ~ x | ill + ill:x + ill:stage | 1"
    assert abs(errors(sc.LongitudinalBivariate, formula, data, lacking, **options)["p1.x"]) < 0.08


@pytest.mark.parametrize("from_illness", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_an_auxiliary_column_may_predict_the_outcome_or_follow_from_it(from_illness):
    rng = np.random.default_rng(1)
    x = rng.normal(size=3000)
    marker = 0.8 * x + rng.normal(0, 0.6, 3000)
    data = followed(rng, rng.exponential(12 * np.exp(-0.8 * marker)), x=x)
    data["marker"] = marker + from_illness * data.d1
    lacking, imputing = rng.random(3000) < 0.6, {"auxiliary": "marker"}
    found = errors(sc.IllnessDeath, f"{Y} ~ x | 1 | 1", data, lacking, imputing, **PLAIN)
    assert abs(found["h1.x"]) < 0.07


def confounded(rng, size, every=None):
    """Those with a high x are treated sooner, at any time or at visits. Treatment does nothing."""
    x = rng.normal(size=size)
    treated_at = rng.exponential(5 * np.exp(-1.2 * x))
    if every:
        treated_at = every * np.ceil(treated_at / every)
    data = followed(rng, rng.exponential(16 * np.exp(-0.8 * x)), x=x)
    records = [data[["id"]].assign(time=t, treated=z) for z, t in enumerate([0, treated_at])]
    return data.assign(treated_at=treated_at), pd.concat(records)


@pytest.mark.slow
def test_a_treatment_that_starts_later_is_not_left_confounded():
    rng = np.random.default_rng(2)
    people, lacking = confounded(rng, 2000)[0], rng.random(2000) < 0.5
    people = people.assign(source="well", target=np.where(people.d1, "ill", None), stop=people.Y1)
    treated = people.treated_at < people.stop
    before = people.assign(start=0.0, stop=people.stop.mask(treated, people.treated_at), treated=0)
    before["target"] = before.target.mask(treated)
    after = people[treated].assign(start=people.treated_at, treated=1)
    spells = pd.concat([before, after], ignore_index=True)
    found = errors(sc.MultiState, f"{SPELLS} ~ x + treated", spells, lacking[spells.id], id="id")
    assert abs(found["well_to_ill.treated"]) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_the_same_from_a_table_of_records(discrete):
    rng = np.random.default_rng(2)
    people, records = confounded(rng, 4000, every=2 if discrete else None)
    kind, options = sc.IllnessDeath, PLAIN
    if discrete:
        kind = sc.LongitudinalBivariate
        options = {"partition": [0, 2, 4, 6, 8, 10], "local_dependence": False}
    formula, lacking = f"{Y} ~ x + treated | 1 | 1", rng.random(4000) < 0.5
    found = errors(kind, formula, people, lacking, id="id", time_varying=records, **options)
    assert abs(found.filter(like="treated").item()) < 0.15


def in_hospitals(rng, count, size, spread):
    """x describes the hospital. Hospitals differ in other ways too, by a frailty with this sd."""
    hospital = np.repeat(np.arange(count), size)
    x = rng.normal(size=count)[hospital]
    frailty = rng.gamma(spread**-2, spread**2, count)[hospital]
    ill_at = rng.exponential(10 * np.exp(-0.4 * x) / frailty)
    return followed(rng, ill_at, x=x, hospital=hospital)


@pytest.mark.parametrize(
    "options",
    [
        {"frailty": None, "fit_options": CLUSTERED},
        pytest.param({"groups": "hospital"}, marks=pytest.mark.slow),
    ],
)
def test_a_covariate_of_clusters_is_imputed_once_for_each(options):
    data = in_hospitals(np.random.default_rng(3), 20, 10, 0.4)
    gaps = data.assign(x=data.x.mask((data.hospital < 4) | (data.index == 199)))
    options = {"rng": 1, "iterations": 5, "baseline": "exponential", **options}
    pooled = sc.fit_imputed(sc.IllnessDeath, f"{Y} ~ x | 1 | 1", gaps, 2, **options)
    imputed = pooled.imputed["x"]
    assert (imputed.groupby(data.hospital).nunique() == 1).all(axis=None)
    assert imputed[0].nunique() == 5 and (imputed.loc[199] == data.x[198]).all()
    assert "once for each of 4 clusters and otherwise copied" in text(pooled)


@pytest.mark.slow
def test_what_else_makes_a_cluster_unusual_is_not_put_down_to_its_missing_value():
    data = in_hospitals(np.random.default_rng(6), 150, 30, 0.9)
    lacking, imputing = data.hospital % 3 > 0, {"fit_options": CLUSTERED}
    found = errors(sc.IllnessDeath, f"{Y} ~ x | 1 | 1", data, lacking, imputing, m=4, **PLAIN)
    assert abs(found["h1.x"]) < 0.1


def test_too_few_known_clusters_are_refused():
    data = in_hospitals(np.random.default_rng(3), 8, 20, 0.4)
    gaps = data.assign(x=data.x.mask(data.hospital < 4))
    with pytest.raises(sc.DataError, match="x is known for only 4 clusters"):
        sc.fit_imputed(sc.IllnessDeath, f"{Y} ~ x", gaps, fit_options=CLUSTERED, **PLAIN)
