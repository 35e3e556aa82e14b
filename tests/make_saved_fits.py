"""Writes the fits of the current format to tests/data/saved. Existing files are never replaced."""

import json
import warnings

import numpy as np
import pandas as pd
from helpers import (
    DATA,
    LY,
    SPELL,
    VISITS,
    Y,
    as_spells,
    at_visits,
    cohort,
    constant_rates,
    weibull_dropout,
    weibull_model,
)
from recurrences import RECURRENT, recurrences

from semicompreg import (
    AdditiveIllnessDeath,
    BSpline,
    FineGray,
    GhoshLin,
    IllnessDeath,
    LifeTable,
    LongitudinalBivariate,
    Piecewise,
    PseudoRegression,
    PSpline,
    RecurrentEvents,
    RoystonParmar,
    datasets,
    fit_imputed,
    load,
)
from semicompreg.base._storage import FORMAT

SAVED = DATA / "saved"
ROW = {"g": "b", "x": 0.5, "z": 1}


def sample():
    data = cohort(150, seed=2, prevalent=True).assign(site=lambda d: d.index % 25, n=2)
    data.loc[3, "x"] = np.nan
    return data


def fits():
    data, formula = sample(), f"{LY} ~ g + center(x) | np.exp(x / 4) | C(z)"
    baseline = {"h1": BSpline(1, 2), "h2": Piecewise(1), "h3": RoystonParmar(1)}
    yield "formulaic", weibull_model(formula, data, baseline=baseline).fit()
    model = weibull_model(
        formula, data, engine="patsy", clock="markov", frailty="lognormal", freq_weights="n"
    )
    yield "patsy", model.fit(cov_type="cluster", cov_kwds={"groups": "site"})
    visits = at_visits(data)
    model = weibull_dropout(
        f"{VISITS} ~ x",
        visits,
        lost_after=0.8,
        additive="z",
        groups="site",
        baseline="exponential",
        unseen_illness=False,
        frailty_at="origin",
    )
    yield "dropout", model.fit()
    rows = as_spells(data.query("L < Y1"))
    options = {"id": "id", "baseline": Piecewise([2]), "frailty": "gamma", "frailty_at": "entry"}
    yield "multistate", constant_rates(f"{SPELL} ~ x", rows, **options).fit()
    options = {"partition": [0, 1, 2, 3, 4], "baseline": PSpline(4), "penalty": "aic"}
    options["rule"] = "nearest"
    formula = f"{LY} ~ g | ill * x | 1"
    yield "longitudinal", LongitudinalBivariate.from_formula(formula, data, **options).fit()
    options = {"baseline": Piecewise([3]), "frailty_mean": None}
    yield "additive", AdditiveIllnessDeath.from_formula(f"{LY} ~ x + z", data, **options).fit()
    formula = f"{LY} ~ tv(x, knots=1) + strata(z) | x + offset(z / 4) | tv(z, cuts=[1]) + onset()"
    model = weibull_model(formula, data, baseline="cox", frailty=None)
    yield "cox-terms", model.fit(cov_type="cluster", cov_kwds={"groups": "site"})
    options = {"baseline": {"h1": "cox", "h2": "smooth", "h3": "h2"}, "clock": "markov"}
    model = weibull_model(f"{LY} ~ s(x) | z | z", data, **options)
    yield "smooth-shared", model.fit_constrained(shared="z")
    options = {"id": "id", "baseline": "cox", "weights": 1 + rows.index % 3}
    yield "changing-weights", constant_rates(f"{SPELL} ~ x", rows, **options).fit()
    people = data.drop(columns="z").assign(id=data.index)
    long = {"id": [*data.index] * 2, "time": [0] * 150 + [2] * 150, "z": [*data.z, *data.z[::-1]]}
    options = {"id": "id", "time_varying": long, "baseline": "exponential"}
    yield "time-varying", weibull_model(f"{LY} ~ x + z", people, **options).fit()
    seen = [
        (data.L, "healthy"),
        (((data.Y1 + data.Y2) / 2).where((data.d1 == 1) & (data.Y1 > data.L)), "ill"),
        (data.Y2, np.select([data.d2 == 1, data.d1 == 1], ["dead", "ill"], "alive")),
    ]
    long = pd.concat([people.assign(time=t, state=s) for t, s in seen], ignore_index=True)
    options = {"transitions": {"healthy": ["ill", "dead"], "ill": "dead"}, "censored": "alive"}
    model = constant_rates("Panel(time, state) ~ x", long, id="id", exact="dead", **options)
    yield "panel", model.fit()
    options = {"groups": "site", "frailty_at": "entry", "baseline": "exponential"}
    model = weibull_model(f"{LY} ~ x", data, subject_frailty="gamma", **options)
    yield "nested", model.fit_constrained("log_theta = -2")
    model = weibull_model(f"{LY} ~ x", data, loadings=True, **options)
    yield "loadings", model.fit_constrained("log_theta = -2")


def derived_fits():
    """The results that are not those of ``fit``."""
    data, formula = sample(), f"{LY} ~ x + z"
    model = weibull_model(formula, data, baseline="exponential")
    yield "mode", model.fit_map()
    yield "draws", model.fit_mcmc(rng=0, chains=2, draws=20, n_jobs=1)
    yield "regularized", model.fit_regularized(n_alphas=5)
    yield "pooled", fit_imputed(IllnessDeath, formula, data, 2, rng=0, baseline="exponential")


def other_fits():
    """The fits whose predictions or likelihood differ in kind from those of ``fits``."""
    data, formula = cohort(200, seed=2, late=False), f"{Y} ~ x + z"
    options = {"baseline": {"h1": "lognormal", "h2": "weibull", "h3": "gengamma"}, "cure": "1"}
    yield "cure", weibull_model(formula, data, frailty=None, **options).fit()
    rates = datasets.load_us_life_table().query("sex == 'F' and 1985 < year < 2005")
    table = LifeTable(rates.drop(columns="sex"), year="year")
    people = data.assign(age=50 + data.index % 20, year=1990)
    yield "excess", weibull_model(formula, people, expected=table).fit()
    yield "fine-gray", FineGray.from_formula(formula, data).fit()
    yield "pseudo", PseudoRegression.from_formula(formula, data, times=[2, 4]).fit()
    rows, formula = recurrences(100), f"{RECURRENT} ~ x + z"
    yield "recurrent", RecurrentEvents.from_formula(formula, rows, id="id", loadings=True).fit()
    options = {"id": "id", "baseline": "cox", "frailty": None}
    yield "recurrent-rates", RecurrentEvents.from_formula(formula, rows, **options).fit()
    yield "ghosh-lin", GhoshLin.from_formula(formula, rows, id="id").fit()


def describe_other(result):
    risks = result.get_prediction(ROW | {"age": 60, "year": 1995}, [4]).summary_frame()
    return {
        "params": result.params.to_dict(),
        "bse": result.bse.to_dict(),
        "risks": risks.stack().tolist(),
    }


def describe_derived(result):
    return {"params": result.params.to_dict(), "risks": result.predict(ROW, [4]).stack().tolist()}


def describe(result):
    """What a loaded fit must reproduce."""
    criteria = () if result._fit.spec.weighted else ("aic", "bic")
    return {
        "params": result.params.to_dict(),
        "bse": result.bse.to_dict(),
        "bsejhj": result.bsejhj.to_dict(),
        "terms": result.wald_test_terms().table.statistic.to_dict(),
        "risks": result.get_prediction(ROW, [4]).summary_frame().stack().tolist(),
        "totals": {key: getattr(result, key) for key in ("llf", *criteria, "nobs", "theta")},
    }


def write(folder, results, description):
    folder.mkdir(exist_ok=True)
    for name, result in results:
        stem = folder / f"format{FORMAT}-{name}"
        if not stem.with_suffix(".json").exists():
            result.save(f"{stem}.bare.pickle", remove_data=True)
            result.save(f"{stem}.pickle")
            # Pooling the jumps of a Cox baseline moves the risks.
            bare = {"bare risks": description(load(f"{stem}.bare.pickle"))["risks"]}
            stem.with_suffix(".json").write_text(json.dumps(description(result) | bare, indent=1))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        write(SAVED, fits(), describe)
        write(SAVED / "derived", derived_fits(), describe_derived)
        write(SAVED / "other", other_fits(), describe_other)
