"""The parameters come in named blocks, of which some belong to no transition."""

import numpy as np
from helpers import LY, cohort, weibull_model

from semicompreg.likelihood._blocks import FRAILTY_BLOCK, THETA_BLOCK, FreeParameter
from semicompreg.likelihood._coordinates import Coordinates


def test_a_block_of_no_transition_has_its_place_its_start_and_its_bounds():
    usual = weibull_model(f"{LY} ~ x", cohort(200), loadings=True)._fitter.spec.coordinates
    cure = [FreeParameter("cure.Intercept", start=-1.0), FreeParameter("cure.x", lower=0.0)]
    wider = Coordinates(usual.transitions, usual.frailty, usual.frailty_parameters, {"cure": cure})
    names = {block: wider.names[where] for block, where in wider.blocks.items()}
    assert list(names) == ["h1", "h2", "h3", "cure", FRAILTY_BLOCK, THETA_BLOCK]
    assert names["cure"] == ["cure.Intercept", "cure.x"]
    assert names[FRAILTY_BLOCK] == ["h2.loading", "h3.loading"]
    assert names[THETA_BLOCK] == ["log_theta"]

    first = wider.blocks["cure"].start
    assert wider.start().tolist() == np.insert(usual.start(), first, [-1.0, 0.0]).tolist()
    working = np.random.default_rng(0).uniform(0.1, 0.5, len(usual.names))
    with_cure = np.insert(working, first, [2.0, 3.0])
    params = wider.to_user(with_cure).value
    np.testing.assert_allclose(params, np.insert(usual.to_user(working).value, first, [2.0, 3.0]))
    np.testing.assert_allclose(wider.to_working(params), with_cure)

    rows, limits, bounded = wider.constraints()
    assert bounded == ("cure.x", *usual.constraints()[2])
    assert rows[0] @ with_cure == 3.0 and limits[0] == 0.0
