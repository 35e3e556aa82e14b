import gc

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from helpers import cohort, fit, read
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=15,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
matplotlib.use("agg")


@pytest.fixture(autouse=True, scope="session")
def quick_process():
    """The workers have a core each, and no collection of garbage need look at the modules."""
    gc.freeze()
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def data():
    return cohort()


@pytest.fixture(scope="session")
def plain():
    """The fit of x + z to ``data``, which many forms of the same data must reproduce."""
    return fit(cohort())


@pytest.fixture(scope="session")
def rich():
    return fit(cohort(700), "g + x * z")


@pytest.fixture(scope="session")
def mgus2():
    data = read("mgus2_age")
    return data.assign(late=pd.cut(data.L, [0, 65, 75, 200]), w=1 + data.male)
