"""The range and the reference that an effect is drawn with by default."""

import numpy as np
import pytest
from helpers import cohort, fit

DRAWS = {
    "normal": lambda rng, n: rng.normal(60, 10, n),
    "skewed": lambda rng, n: rng.lognormal(0, 1.3, n),
    "very skewed": lambda rng, n: rng.lognormal(0, 3, n),
    "skewed to the left": lambda rng, n: 1000 - rng.lognormal(0, 1.5, n),
    "at a limit of detection": lambda rng, n: rng.lognormal(0, 2, n).clip(0.15),
}


@pytest.mark.parametrize("kind", DRAWS)
def test_the_curve_spans_the_central_95_per_cent_and_is_against_the_median(kind):
    values = DRAWS[kind](np.random.default_rng(1), 1500)
    result = fit(cohort(1500, theta=0).assign(v=values), "np.log(v) | 1 | 1", frailty=None)
    curve = result.effect_curve("v")
    drawn = curve.index.get_level_values("v")
    assert (values < drawn.min()).mean() <= 0.036 and (values > drawn.max()).mean() <= 0.036
    assert drawn.min() >= np.quantile(values, 0.024) and drawn.max() <= np.quantile(values, 0.976)
    assert (values < curve.reference.iloc[0]).mean() == pytest.approx(0.5, abs=0.051)
    assert curve.reference.iloc[0] in drawn
