"""intensities() and contrast() with strata, covariates and shared baselines."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import SPELL, as_spells, cohort, constant_rates, expected_warnings

import semicompreg as sc

CUT = 4.0
PAIR = "ill_to_dead", "healthy_to_dead"


@pytest.fixture(scope="module")
def spells():
    return as_spells(cohort(700, theta=0).assign(age=lambda d: 60 + 8 * d.x))


def fitted(spells, right, baseline=None, **options):
    baseline = baseline or sc.Piecewise([CUT])
    formula = f"{SPELL} ~ {right}"
    return constant_rates(formula, spells, id="id", baseline=baseline, **options).fit()


def counted(rows, name):
    """The events and the exposure of a transition, before the cut and after it."""
    source, target = name.split("_to_")
    rows = rows[rows.from_state == source]
    moved, early = rows.to_state == target, rows.stop.clip(upper=CUT) - rows.start.clip(upper=CUT)
    events = [(moved & (rows.stop <= CUT)).sum(), (moved & (rows.stop > CUT)).sum()]
    return np.array(events), np.array([early.sum(), (rows.stop - rows.start - early).sum()])


def test_each_stratum_has_its_own_counts_and_rates(spells):
    result = fitted(spells, "strata(g)")
    table, contrast = result.intensities(), result.contrast(*PAIR)
    assert table.index.names == ["transition", "stratum", "band"] and len(table) == 18
    for (name, stratum), rows in table.groupby(level=[0, 1]):
        events, exposure = counted(spells[spells.g == stratum], name)
        np.testing.assert_allclose(rows[["events", "exposure"]].T, [events, exposure])
        np.testing.assert_allclose(rows.rate, events / exposure, rtol=1e-6)
        np.testing.assert_allclose(rows.se, np.sqrt(events) / exposure, rtol=1e-5)
    alone = fitted(spells[spells.g == "b"], "1").contrast(*PAIR)
    np.testing.assert_allclose(contrast.loc["b"], alone, rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(result.contrast(*PAIR, exog={"g": "b"}), contrast.loc["b"])


def test_a_stratum_without_events_in_a_band_has_the_exact_upper_limit(spells):
    late = (spells.g == "a") & (spells.stop > CUT) & (spells.to_state == "ill")
    rows = spells[~spells.id.isin(spells.id[late])]
    with expected_warnings():
        table = fitted(rows, "strata(g)").intensities()
    row = table.xs(("healthy_to_ill", "a")).iloc[1]
    assert (row.events, row.rate) == (0, 0)
    assert row.ci_upper == pytest.approx(-np.log(0.025) / row.exposure)


def test_without_their_rows_strata_keep_their_rates_and_lose_their_counts(spells):
    result = fitted(spells, "strata(z)")
    result.save(file := io.BytesIO(), remove_data=True)
    table = sc.load(io.BytesIO(file.getvalue())).intensities()
    pd.testing.assert_frame_equal(table, result.intensities().drop(columns=["events", "exposure"]))


@pytest.mark.parametrize(
    ("right", "options"),
    [("z", {}), ("offset(x / 4)", {}), ("tv(z, cuts=[3])", {}), ("1", {"frailty": "gamma"})],
)
def test_a_rate_that_is_not_crude_has_no_counts_beside_it(spells, right, options):
    with expected_warnings():
        table = fitted(spells, right, **options).intensities()
    assert (
        list(table) == ["start", "stop", "rate", "se", "ci_lower", "ci_upper"] and len(table) == 6
    )


def test_only_the_transitions_with_crude_rates_have_counts(spells):
    names = ["healthy_to_ill", "healthy_to_dead", "ill_to_dead"]
    table = fitted(spells, "z | 1 | strata(z)", transitions=names).intensities()
    crude = table.dropna()
    assert list(crude.index.unique("transition")) == names[1:]
    np.testing.assert_allclose(crude.rate, crude.events / crude.exposure, rtol=1e-6)


def test_rates_and_contrasts_are_for_the_person_named(spells):
    result, person = fitted(spells, "age + g + offset(z)"), {"age": 70, "g": "b", "z": 1}
    hazards = result.get_prediction(person, [2, 6], "hazard")
    table = result.intensities(exog=person)
    for name in hazards.predicted:
        np.testing.assert_allclose(table.rate[name], hazards.predicted[name])
        np.testing.assert_allclose(table.se[name], hazards.se[name], rtol=1e-4)
    ratios = result.contrast(*PAIR, exog=person).ratio.iloc[2:]
    np.testing.assert_allclose(ratios, hazards.predicted[PAIR[0]] / hazards.predicted[PAIR[1]])
    for call in result.intensities, lambda: result.contrast(*PAIR):
        with pytest.warns(sc.ExtrapolationWarning, match="at age = 0.*exog="):
            call()


def test_a_shared_baseline_has_rates_too(spells):
    baseline = {"healthy_to_dead": sc.Piecewise([CUT]), "ill_to_dead": "healthy_to_dead"}
    result = fitted(spells, "1", baseline | {"healthy_to_ill": "exponential"})
    table, ratio = result.intensities(), np.exp(result.params["ill_to_dead.log_ratio"])
    np.testing.assert_allclose(table.rate[PAIR[0]], ratio * table.rate[PAIR[1]])
    assert list(table.dropna().index.unique("transition")) == ["healthy_to_ill"]
    np.testing.assert_allclose(result.contrast(*PAIR).ratio.iloc[1:], ratio)


def test_refusals(spells):
    names = ["healthy_to_ill", "healthy_to_dead", "ill_to_dead"]
    with pytest.raises(ValueError, match=r"same strata.*exog="):
        fitted(spells, "1 | 1 | strata(z)", transitions=names).contrast(*PAIR)
    with pytest.raises(ValueError, match=r"exog= does not go with them"):
        fitted(spells, "tv(z, cuts=[3])").intensities(exog={"z": 1})
