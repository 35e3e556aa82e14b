"""Drawn fits keep to the constraints of the fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import Y, expected_warnings

import semicompreg as sc


@pytest.fixture(scope="module")
def data():
    """The hazards rise from 0, so z cannot take anything from them."""
    truth = {f"h{k}.log_kappa": -3.0 for k in (1, 2, 3)}
    truth |= {f"h{k}.log_alpha": 0.5 for k in (1, 2, 3)} | {f"h{k}.z": 0.3 for k in (1, 2, 3)}

    def covariates(rng, size):
        return {"z": rng.integers(2, size=size)}

    return sc.simulate_illness_death(
        400, truth, covariates, baseline="weibull", frailty=None, end=8, rng=0
    )


def test_no_draw_has_a_negative_hazard(data):
    with expected_warnings():
        fit = sc.IllnessDeath.from_formula(
            f"{Y} ~ 1", data, additive="z", baseline="weibull", frailty=None, clock="markov"
        ).fit()
    drawn = fit.draw(300, rng=0)
    added = pd.DataFrame([twin.params for twin in drawn]).filter(like="add.z")
    free = added.columns.difference(fit.at_boundary)
    assert (added[free] < 1e-5).any(axis=None)  # some have stopped at the constraint
    for position in added.min(axis=1).nsmallest(30).index:
        assert drawn[position].predict({"z": [0, 1]}, [5]).notna().all(axis=None)
    risk = fit.estimate(lambda twin: twin.predict({"z": 1}, [5]), method="draws", nrep=60)
    np.testing.assert_allclose(risk.se, fit.get_prediction({"z": 1}, [5]).se.iloc[0], rtol=0.35)
