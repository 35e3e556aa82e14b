"""A factor whose effect differs between strata."""

import numpy as np
import pytest
from helpers import ENGINES, cohort, constant_rates

import semicompreg as sc

DATA = cohort(300, late=False).assign(arm=lambda d: np.where(d.z, "new", "control"))


def cox(right, data=DATA, **options):
    formula = f"Surv(Y2, d2) ~ {right}"
    return constant_rates(formula, data, baseline="cox", **options).fit()


@pytest.fixture(scope="module")
def apart():
    return [cox("z", rows).params.item() for _, rows in DATA.groupby("g")]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("term", ["arm:C(g)", "g:arm", "g:C(z)"])
def test_each_stratum_has_the_effect_of_its_own_fit(term, engine, apart):
    result = cox(f"{term} + strata(g)", engine=engine)
    np.testing.assert_allclose(result.params, apart, atol=1e-6)
    person = {"arm": "new", "z": 1, "g": "b"}
    alone = cox("z", DATA[DATA.g == "b"])
    np.testing.assert_allclose(result.predict(person, 4), alone.predict(person, 4), atol=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_beside_the_main_effect_they_are_differences(engine, apart):
    first, *others = cox("arm + arm:g + strata(g)", engine=engine).params
    np.testing.assert_allclose([first, *np.add(first, others)], apart, atol=1e-6)


def test_a_column_that_the_strata_and_another_explain_is_refused():
    with pytest.raises(sc.DataError, match="x, shifted are collinear within each stratum"):
        cox("x + shifted + strata(g)", DATA.assign(shifted=DATA.x + (DATA.g == "a")))
