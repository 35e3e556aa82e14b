"""What a fit takes over from the choice of its penalties and its clock changes no result."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import LY, VISITS, assert_same_fit, at_visits, cohort, expected_warnings
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg import IllnessDeath
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.fitting import _problem, _search
from semicompreg.likelihood._blocks import THETA


def built(data, response=LY, **options):
    return IllnessDeath.from_formula(f"{response} ~ x + z", data, **options)


@pytest.mark.parametrize(("n", "theta"), [(500, 1.0), (9000, 1.0), (9000, 0.0)])
def test_the_fit_is_that_of_a_search_from_nothing_under_the_same_penalties(n, theta):
    model = built(cohort(n, theta=theta))
    fit, fitter = model.fit(), model._fitter
    assert fitter.survey is not None
    fitter.survey, fitter.smoothing = None, fitter.smoothing._replace(start=None)
    assert_same_fit(fit, model.fit(tol=1e-10), tolerance=1e-5)


@pytest.mark.parametrize(("n", "response"), [(9000, LY), (300, VISITS)])
@pytest.mark.slow
def test_the_margin_of_the_clock_is_the_difference_of_the_fits(n, response):
    data = at_visits(cohort(n)) if response == VISITS else cohort(n)
    markov, reset = (built(data, response, clock=c).fit().aic for c in ("markov", "semi-markov"))
    margin = built(data, response)._fitter.structure.clock_margins["h3"]
    assert margin == pytest.approx(abs(markov - reset), abs=0.05)


def test_a_scan_of_very_large_data_holds_theta_at_each_value(monkeypatch):
    monkeypatch.setattr(_search, "PILOT", 150)
    monkeypatch.setattr(_search, "VAGUE", 0.0)
    problem = built(cohort(9000), baseline="weibull", clock="semi-markov")._fitter.problem
    found = _search.Search(problem, maxiter=200).run()
    values = [point.x[THETA] for point in found.scan if point.x[THETA] != found.best.x[THETA]]
    assert len(values) >= 2 and np.isin(values, _search.SCAN).all()
    fixed = np.eye(len(found.best.x))[[THETA]]
    for point in found.scan:
        exact = problem.maximize_from(point.x, 50, fixed=fixed).at.value
        assert abs(point.at.value - exact) < 0.05 + (found.best.at.value - exact) / 10


def test_the_profile_of_theta_follows_a_second_ridge_back_into_the_interval():
    data = cohort(60, seed=37, theta=1.0)
    with expected_warnings():
        fit = IllnessDeath.from_formula(f"{LY} ~ x + z + g", data, clock="semi-markov").fit()
    # On the ridge that the estimate lies on, the limit would be 0.60.
    assert fit.profile_conf_int("log_theta")[1] == pytest.approx(1.274, abs=0.01)


def test_a_limit_that_the_profile_does_not_reach_gives_a_warning(monkeypatch):
    fit = built(cohort(400), baseline="weibull", clock="semi-markov").fit()
    maximize = _problem.maximize
    monkeypatch.setattr(
        _problem, "maximize", lambda *a, **k: replace(maximize(*a, **k), converged=False)
    )
    with pytest.warns(ConvergenceWarning, match="profile likelihood of theta"):
        assert not np.isfinite(fit.profile_conf_int("log_theta")).any()


def test_penalties_are_not_taken_from_a_coarse_rule_that_is_far_off(monkeypatch):
    data, options = at_visits(cohort(150)), {"clock": "markov", "frailty": None}
    monkeypatch.setattr(HazardFitter, "_coarse", lambda fitter: None)
    right = built(data, VISITS, **options)._fitter.smoothing.values
    # The likelihood of other outcomes stands in for a rule that has a false peak.
    other = built(data.assign(d2=1), VISITS, **options)._fitter.unpenalised
    monkeypatch.setattr(HazardFitter, "_coarse", lambda fitter: other)
    np.testing.assert_array_equal(built(data, VISITS, **options)._fitter.smoothing.values, right)
