import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import expected_warnings, fit, read

PLOTS = ["hazards", "state_probabilities", "fit", "forest", "schoenfeld", "profile"]


@pytest.fixture(scope="module")
def awkward():
    """On the age scale, with theta = 0, an infinite coefficient and a label that looks like TeX."""
    data = read("mgus2_age")
    rare = (data.d1 == 0) & (data.index % 20 == 0)
    with expected_warnings():
        return fit(data.assign(g=np.where(rare, r"b$\x$", "a")), "male + g")


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("which", ["plain", "awkward"])
def test_draws_with_labels_alone_and_on_given_axes(name, which, request):
    plot = getattr(request.getfixturevalue(which), f"plot_{name}")
    figure = plot()
    figure.canvas.draw()
    assert all(axis.get_xlabel() and axis.get_ylabel() and axis.has_data() for axis in figure.axes)
    own, axis = plt.subplots()
    assert plot(ax=axis) is own and own.axes == [axis] and axis.has_data()


def test_hazard_lines_are_the_fitted_baselines(plain):
    kappa, alpha = np.exp(plain.params[["h3.log_kappa", "h3.log_alpha"]])
    times, values = plain.plot_hazards().axes[2].lines[0].get_data()
    np.testing.assert_allclose(values, alpha * kappa * times ** (alpha - 1))
    _, scaled = plain.plot_hazards({"x": 2, "z": 0}).axes[2].lines[0].get_data()
    np.testing.assert_allclose(scaled, values * np.exp(2 * plain.params["h3.x"]))
    with pytest.raises(ValueError, match="3 Axes"):
        plain.plot_hazards(ax=plt.subplots(2)[1])


def test_forest_points_are_the_hazard_ratios(plain):
    points = [bars.lines[0].get_xdata() for bars in plain.plot_forest().axes[0].containers]
    np.testing.assert_allclose(
        np.concatenate(points).astype(float), plain.hazard_ratios().hazard_ratio
    )


def test_profile_crosses_the_line_at_the_limits(plain):
    theta, loss = plain.plot_profile().axes[0].lines[0].get_data()
    np.testing.assert_allclose(
        np.interp(plain.profile_conf_int("theta"), theta, loss), -1.92, atol=0.01
    )


def test_choice_of_residual_panels(rich):
    assert len(rich.plot_schoenfeld(["h2", "h1.x"]).axes) == 6
    with pytest.raises(ValueError, match="no coefficient"):
        rich.plot_schoenfeld("h4")


@pytest.mark.slow
def test_matplotlib_is_optional(plain, monkeypatch):
    code = "import sys, semicompreg; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plain.plot_forest()
