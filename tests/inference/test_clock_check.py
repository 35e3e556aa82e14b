"""check() tells a wrong clock from a baseline of the wrong shape."""

import numpy as np
import pandas as pd
import pytest
from helpers import Y, fit, text

SHARED = {"h1": "cox", "h2": "cox", "h3": "h2"}


def rising_mortality(clock, n=3000):
    """h1 and h2 are constant, and h3 rises in a straight line on this clock."""
    rng = np.random.default_rng(3)
    onset, death = rng.exponential(2.5, n), rng.exponential(6, n)
    rest = rng.exponential(16, n)
    after = np.sqrt(onset**2 + rest) if clock == "markov" else onset + np.sqrt(rest)
    death = np.where(onset < death, after, death)
    end = np.minimum(death, 9)
    return pd.DataFrame(
        {"Y1": np.minimum(onset, end), "d1": onset < end, "Y2": end, "d2": death < 9}
    ).assign(x=rng.normal(size=n))


def test_baselines_that_are_not_proportional_are_named_and_the_clock_is_not():
    result = fit(rising_mortality("markov"), "x", Y, baseline=SHARED, frailty=None, clock="markov")
    (advice,) = result.check().advice
    assert advice.startswith("The hazard of h3 (ill to dead) is not proportional to that of h2")
    assert "is not proportional" in text(result) and "semi-markov" not in text(result)


def test_proportional_baselines_pass():
    rng = np.random.default_rng(0)
    data = rising_mortality("markov").query("d1 == False or Y1 < 9")
    death = data.Y1 + rng.exponential(2, len(data))
    data = data.assign(
        Y2=data.Y2.mask(data.d1, death.clip(upper=9)), d2=np.where(data.d1, death < 9, data.d2)
    )
    found = fit(data, "x", Y, baseline=SHARED, frailty=None, clock="markov").check()
    assert found.advice == [] and found.table.pvalue["baseline", "h3"] > 0.01


@pytest.mark.parametrize("truth", ["markov", "semi-markov"])
@pytest.mark.parametrize("clock", ["markov", "semi-markov"])
def test_under_a_rigid_baseline_only_a_wrong_clock_is_blamed(truth, clock):
    result = fit(rising_mortality(truth), "x", Y, baseline="exponential", frailty=None, clock=clock)
    pvalues = result.check().table.pvalue
    if truth == clock:
        assert pvalues["clock", "h3"] > 0.01 and pvalues["baseline", "h3"] < 1e-20
    else:
        assert pvalues["clock", "h3"] < 1e-10
