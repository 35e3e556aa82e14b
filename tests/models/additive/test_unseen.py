"""An illness status that is unknown after Y1, in the additive and the discrete model."""

import pickle
from itertools import product

import discrete
import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_derivatives,
    assert_same_fit,
    cohort,
    expected_warnings,
    fit,
    plausible,
    text,
)
from numpy.polynomial.legendre import leggauss
from test_excess import CUT, build, truth
from test_excess import cohort as additive_cohort

from semicompreg import BoundaryWarning, Piecewise


def until(data, seed=0, share=0.5, grid=None):
    """Some subjects are no longer asked about the illness, from a time unrelated to it."""
    rng = np.random.default_rng(seed)
    last = data.L + rng.uniform(0, 2 * (data.Y2 - data.L).median(), len(data))
    last = last if grid is None else np.append(grid, np.inf)[np.searchsorted(grid, last)]
    early = (rng.random(len(data)) < share) & (last < data.Y1)
    return data.assign(Y1=data.Y1.mask(early, last), d1=(data.d1 == 1) & ~early)


@pytest.mark.parametrize(("clock", "frailty_at"), [("markov", "origin"), ("semi-markov", "entry")])
def test_additive_likelihood_integrates_over_the_onset(clock, frailty_at):
    data = until(additive_cohort(200, late=True))
    built = build(data, clock=clock, frailty_at=frailty_at)
    values = pd.Series(built.loglikeobs(truth(built)), built.row_labels)
    frailties = pd.Series(built._fitter.posterior_frailty(truth(built))[0], built.row_labels)
    unseen = data.query("not d1 and Y1 < Y2 and Y2 > @CUT + 0.1").groupby("d2").head(2)
    assert len(unseen) == 4
    nodes, weights = leggauss(25)
    for label, row in unseen.iterrows():
        edges = np.unique(np.clip([row.Y1, CUT, row.Y2 - CUT, row.Y2], row.Y1, row.Y2))
        half = np.diff(edges)[:, None] / 2
        onsets = np.append(row.Y2, edges[:-1, None] + half * (nodes + 1))
        # The likelihood of exact times has its own test against quadrature.
        courses = data.loc[[label] * len(onsets)].assign(Y1=onsets, d1=onsets < row.Y2)
        exact = build(pd.concat([courses, data]), clock=clock, frailty_at=frailty_at)
        mass = np.append(1, half * weights) * np.exp(exact.loglikeobs(truth(exact))[: len(onsets)])
        means = exact._fitter.posterior_frailty(truth(exact))[0][: len(onsets)]
        assert values[label] == pytest.approx(np.log(mass.sum()), abs=1e-8)
        assert frailties[label] == pytest.approx(np.average(means, weights=mass), rel=1e-8)


@pytest.mark.parametrize("frailty", [None, "gamma"])
def test_additive_derivatives(frailty):
    built = build(until(additive_cohort(80, late=True)), frailty=frailty, frailty_mean=None)
    assert_derivatives(built, truth(built))


@pytest.mark.parametrize("clock", ["markov", "semi-markov"])
def test_without_terms_the_additive_model_is_the_multiplicative_one(clock):
    data, options = until(additive_cohort(400)), {"frailty": None, "clock": clock}
    added = build(data, "1", **options).fit()
    multiplied = fit(data, "1", baseline=Piecewise([CUT]), **options)
    assert added.llf == pytest.approx(multiplied.llf, abs=1e-7)
    np.testing.assert_allclose(added.params, np.exp(multiplied.params), rtol=1e-5)
    np.testing.assert_allclose(added.bse / added.params, multiplied.bse, rtol=1e-4)


def test_em_and_newton_agree():
    built = build(until(additive_cohort(700, seed=2)))
    newton, em = built.fit(), built.fit(method="em")
    assert em.converged and em.mle_retvals["em"]["cycles"] > 0
    np.testing.assert_allclose((em.params - newton.params) / newton.bse, 0, atol=2e-3)
    np.testing.assert_allclose(em.bse, newton.bse, rtol=2e-3)


def test_a_rate_of_zero_on_a_possible_course_is_a_boundary():
    data = until(additive_cohort(500)).query("not d1 or Y1 > @CUT").query("d1 or Y1 > 0.3")
    with pytest.warns(BoundaryWarning, match="h1.rate_1"):
        result = build(data, "1", frailty=None, baseline={"h1": Piecewise([CUT])}).fit()
    assert result.converged and result.bse.drop(result.at_boundary, errors="ignore").gt(0).all()


@pytest.mark.parametrize(
    ("link", "rule"),
    [*product(["logit"], ["nearest", "conservative", "anticonservative"]), ("log", "nearest")],
)
def test_discrete_likelihood_sums_over_the_intervals_of_onset(link, rule):
    data, edges = until(cohort(100, seed=3, late=False)), np.array(discrete.EDGES)
    built = discrete.build(data, link=link, rule=rule)
    params = plausible(built)
    params[params.index.str.match(r"p\d.interval")] -= link == "log"

    def total(row):
        def value(**course):
            return np.exp(discrete.loglike(params, link, [rule] * 2, pd.Series({**row, **course})))

        start, stop = edges[:-1], np.minimum(edges[1:], row.Y2)
        needed = {"nearest": (start + edges[1:]) / 2, "conservative": edges[1:]}.get(rule, start)
        unseen = (stop > np.maximum(start, row.Y1)) & (not row.d1)
        unseen &= (needed <= row.Y2) | (row.d2 == 1)
        shares = (stop - np.maximum(start, row.Y1))[unseen] / (stop - start)[unseen]
        return np.log(value() + shares @ [value(Y1=t + 1e-6, d1=True) for t in start[unseen]])

    found = pd.Series(built.loglikeobs(params), built.row_labels).reindex(data.index, fill_value=0)
    np.testing.assert_allclose(found, data.apply(total, axis=1), atol=1e-10)
    assert_derivatives(built, params)


def test_discrete_fit_recovers_the_truth_and_shows_what_is_unknown():
    data, long = discrete.simulate(12_000, seed=1)
    data = until(data, share=0.7, grid=np.arange(7.0))
    options = {"baseline": {"local": "constant"}, "id": "id", "time_varying": long}
    built = discrete.build(data, "x + w | x + ill * w | x", range(7), **options)
    result, true = built.fit(), pd.Series(discrete.TRUTH)
    assert ((result.params - true) / result.bse).dropna().abs().max() < 3

    unseen, frame = data.query("not d1 and Y1 < Y2"), built.person_interval_frame()
    assert f"not known to the end in {len(unseen):,} rows" in text(result)
    assert frame.illness.isna().sum() == (np.ceil(unseen.Y2) - unseen.Y1).sum()
    assert frame.ill.isna().sum() == frame.illness.isna().sum() - len(unseen)


@pytest.mark.parametrize(
    ("first", "rule"), [(0, "conservative"), (0, "anticonservative"), (3, "nearest")]
)
def test_losing_sight_of_the_illness_does_not_bias_the_discrete_fit(first, rule):
    rng, n = np.random.default_rng(0), 12_000
    onset, death, sojourn = rng.exponential([[7], [10], [2.5]], (3, n))
    death = np.where(onset < death, onset + sojourn, death)
    end = np.minimum(death, 6)
    data = pd.DataFrame({"L": 0, "Y1": np.minimum(onset, end), "d1": onset < end, "Y2": end})
    data["d2"] = death < 6
    whole, partial = (
        discrete.build(own, "1", range(first, 7), baseline="constant", rule=rule).fit()
        for own in (data, until(data, share=0.7))
    )
    assert ((partial.params - whole.params) / partial.bse).abs().max() < 2
    assert ("unknown when their first interval begins" in text(partial)) == (first > 0)


@pytest.mark.parametrize("kind", ["additive", "discrete"])
def test_saving_weights_and_the_bootstrap(kind):
    data = until(additive_cohort(400)).assign(n=lambda d: 1 + d.index % 2)

    def run(frame, **options):
        with expected_warnings():
            if kind == "additive":
                return build(frame, frailty=None, **options).fit()
            return discrete.build(
                frame, "x", [0, 0.3, 0.6, 1], baseline="constant", **options
            ).fit()

    result = run(data, freq_weights="n")
    assert_same_fit(result, run(data.loc[data.index.repeat(data.n)]))
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.model.loglike(loaded.params) == pytest.approx(result.llf)
    assert result.bootstrap(3, rng=0).n_failed == 0
    with pytest.raises(ValueError, match="ends early"):
        result.bootstrap(3, kind="parametric")
