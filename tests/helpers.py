"""Data and shorthands for the tests."""

import os
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from semicompreg import (
    BoundaryWarning,
    DataWarning,
    DropoutIllnessDeath,
    IllnessDeath,
    MultiState,
    spells_from_wide,
)

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"

Y = "Surv3(Y1, d1, Y2, d2)"
LY = "Surv3(L, Y1, d1, Y2, d2)"
VISITS = "Surv3Interval(L, a, b, d1, Y2, d2)"
SPELL = "Spell(start, stop, from_state, to_state)"
TIMES = ["L", "Y1", "Y2"]
BASELINES = ["exponential", "weibull", "gompertz", "piecewise", "bspline", "royston-parmar"]
FRAILTIES = [None, "gamma", "inverse-gaussian", "lognormal"]
ENGINES = ["formulaic", "patsy"]

#: The simplest models, for tests of something other than the baseline and the clock. They fit in
#: a tenth of the default's time, and their parameters can be set beside a known truth.
WEIBULL = {"baseline": "weibull", "clock": "semi-markov"}
CONSTANT = {"baseline": "exponential", "clock": "markov"}
weibull_model = partial(IllnessDeath.from_formula, **WEIBULL)
weibull_from_arrays = partial(IllnessDeath, **WEIBULL)
#: As a dict it is taken as it is, also with a frailty on the Markov clock.
ALL_COX = dict.fromkeys(["h1", "h2", "h3"], "cox")
weibull_dropout = partial(DropoutIllnessDeath.from_formula, baseline="weibull")
constant_rates = partial(MultiState.from_formula, **CONSTANT)


def read(name):
    for folder in (DATA, SHARED):
        if (folder / f"{name}.csv").exists():
            return pd.read_csv(folder / f"{name}.csv")
    report = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    report(f"{name}.csv cannot be bundled, and ../shared/data is absent")


def cohort(n=400, seed=0, theta=1.0, late=True, prevalent=False):
    """Weibull hazards and gamma frailty, with a number x, a binary z and a factor g."""
    rng = np.random.default_rng(seed)
    size = 4 * n
    u = rng.gamma(1 / theta, theta, size) if theta else np.ones(size)
    x, z, g = rng.normal(size=size), rng.binomial(1, 0.5, size), rng.choice(list("abc"), size)
    risks = [0.5 * x - 0.4 * z + 0.5 * (g == "b"), 0.3 * x + 0.3 * z, -0.3 * x + 0.4 * (g == "c")]
    ill_at, dead_at, sojourn = (
        scale * (rng.exponential(size=size) / (u * np.exp(risk))) ** (1 / shape)
        for scale, shape, risk in zip((5, 7, 3), (1.4, 1.6, 1.1), risks, strict=True)
    )
    entry = rng.uniform(0, 3, size) * late
    death = np.where(ill_at < dead_at, ill_at + sojourn, dead_at)
    end = np.minimum(death, entry + rng.uniform(4, 14, size))
    ill = ill_at < np.minimum(dead_at, end)
    columns = {"L": entry, "Y1": np.where(ill, ill_at, end), "d1": ill * 1, "Y2": end}
    data = pd.DataFrame({**columns, "d2": (death == end) * 1, "x": x, "z": z, "g": g})
    return data.query("Y2 > L" if prevalent else "Y1 > L").head(n).reset_index(drop=True)


def at_visits(data, gap=1.5, seed=0):
    """The cohort as seen at visits: healthy at a, and diagnosed at b or never."""
    spacing = gap * np.random.default_rng(seed).uniform(0.7, 1.3, len(data))
    last = np.maximum(data.L + (np.ceil((data.Y1 - data.L) / spacing) - 1) * spacing, 0)
    diagnosed = (data.d1 == 1) & ((last + spacing <= data.Y2) | (data.Y1 < data.L))
    first = np.where(data.Y1 < data.L, np.minimum(last + spacing, data.L), last + spacing)
    return data.assign(a=last, b=np.where(diagnosed, first, np.nan), d1=diagnosed * 1)


def as_spells(data):
    return spells_from_wide(
        data, {"ill": "Y1", "dead": "Y2"}, {"ill": "d1", "dead": "d2"}, entry="L"
    )


def plausible(built, seed=1):
    """Parameters that are near the data but not the maximum, with additive effects above 0."""
    working = np.append(built._fitter.spec.coordinates.start(), [0.6] * (built.frailty is not None))
    working += np.random.default_rng(seed).uniform(-0.15, 0.15, len(working))
    params = pd.Series(built._fitter.spec.coordinates.to_user(working).value, built.exog_names)
    return params.mask(params.index.str.contains("add."), params.abs())


@contextmanager
def expected_warnings():
    """For tests that are about something other than ties, prevalent cases or boundaries."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", BoundaryWarning)
        yield


def weibull_elsewhere(options):
    """A dict of baselines, with Weibull's for the transitions that it leaves out."""
    if not isinstance(options.get("baseline"), dict):
        return options
    return options | {
        "baseline": dict.fromkeys(["h1", "h2", "h3"], "weibull") | options["baseline"]
    }


def model(data, right="x + z", response=LY, **options):
    return weibull_model(f"{response} ~ {right}", data, eval_env=1, **weibull_elsewhere(options))


def fit(data, right="x + z", response=LY, **options):
    return weibull_model(
        f"{response} ~ {right}", data, eval_env=1, **weibull_elsewhere(options)
    ).fit()


def text(results):
    """The summary on one line."""
    return " ".join(str(results.summary()).split())


def assert_same_fit(first, second, tolerance=1e-6):
    assert first.converged and second.converged
    assert first.nobs == second.nobs
    np.testing.assert_allclose(first.llf, second.llf, rtol=tolerance * 1e-3)
    np.testing.assert_allclose(first.params, second.params, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(first.bse, second.bse, rtol=10 * tolerance)


def differences(function, point, step=1e-4):
    """The derivative of each output in each input, by the five-point rule; inputs last."""
    point = np.asarray(point, dtype=float)
    slopes = []
    for move in np.eye(len(point)) * step:
        f = [np.asarray(function(point + k * move)) for k in (-2, -1, 1, 2)]
        slopes.append((f[0] - 8 * f[1] + 8 * f[2] - f[3]) / (12 * move.max()))
    return np.stack(slopes, axis=-1)


def assert_derivatives(built, params):
    scores = differences(built.loglikeobs, params)
    np.testing.assert_allclose(built.score_obs(params), scores, atol=1e-7)
    np.testing.assert_allclose(built.score(params), scores.sum(axis=0), atol=1e-6)
    np.testing.assert_allclose(built.hessian(params), differences(built.score, params), atol=1e-6)
