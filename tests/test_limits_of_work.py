"""Requests for absurd amounts of work are refused at once, in a process with little memory."""

import json
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")

#: Each call, and what its error must say.
CALLS = {
    "fit.bootstrap(10**9)": "nrep must be a whole number from 2 to 100000",
    "fit.assess(times=3).summary_frame(nrep=10**9)": "nrep must be",
    "fit.assess(times=np.linspace(1, 3, 10**6))": "scores take at most 1,000",
    "sc.run_study(cohort, None, {'x': 0}, nrep=10**9)": "nrep must be",
    "model.fit_regularized(n_alphas=10**9)": "n_alphas must be",
    "model.fit_regularized(np.arange(10**6))": "1,000,000 fits, and the limit is 10,000",
    "model.fit_regularized(fusion=np.arange(10**4))": "500,000 fits",
    "model.fit_regularized(criterion='cv', folds=10**9)": "folds must be",
    "sc.cross_validate(sc.IllnessDeath, formula, data, times=3, folds=10**9)": "folds must be",
    "sc.fit_imputed(sc.IllnessDeath, formula, data, m=10**9)": "m must be",
    "sc.fit_imputed(sc.IllnessDeath, formula, data, iterations=10**9)": "iterations must be",
    "model.fit_mcmc(draws=10**9)": "draws must be",
    "model.fit_mcmc(tune=10**9)": "tune must be",
    "model.fit_mcmc(chains=10**9)": "chains must be",
    "model.fit_mcmc(draws=10**6, chains=100)": "draws times chains",
    "sc.simulate_illness_death(10**9, {}, end=1)": "n must be",
    "sc.simulate_longitudinal(10**7, {}, partition=np.arange(400))": "399 rows or periods each",
    "two_states(200, visits=1e-6, exact=[])": "visits=1e-06 gives each of 200 subjects",
    "two_states(200, visits=1e-300, exact=[])": "the limit is 20,000,000",
    "two_states(200, changes=np.arange(1, 10**6))": "changes has 999,999 times",
    "panel.simulate(visits=1e-6)": "visits=1e-06 gives",
}
PROGRAM = """
import json, resource, sys
import numpy as np
from helpers import LY, cohort, constant_rates, weibull_model
import semicompreg as sc

def two_states(n, **options):
    return sc.simulate_multistate(n, {"a_to_b.log_rate": -1}, [("a", "b")], end=5, **options)

data, formula = cohort(100, late=False), f"{LY} ~ x"
model = weibull_model(formula, data, baseline="exponential", frailty=None)
fit = model.fit()
visits = two_states(50, visits=1, exact=[], rng=1)
options = {"id": "id", "transitions": [("a", "b")], "exact": []}
panel = constant_rates("Panel(time, state) ~ 1", visits, **options).fit()

with open("/proc/self/statm") as file:
    cap = int(file.read().split()[0]) * resource.getpagesize() + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
said = {}
for call in json.loads(sys.argv[1]):
    try:
        said[call] = repr(eval(call))
    except (ValueError, MemoryError) as error:
        said[call] = repr(error)
print(json.dumps(said))
"""


@pytest.mark.slow
def test_they_are_refused_within_half_a_gigabyte():
    program = f"import sys; sys.path[:] = {sys.path!r}{PROGRAM}"
    command = [sys.executable, "-c", program, json.dumps(list(CALLS))]
    said = json.loads(subprocess.check_output(command, text=True, timeout=120))
    assert {call: said[call] for call, words in CALLS.items() if words not in said[call]} == {}


def test_too_many_processes_are_refused(plain, monkeypatch):
    monkeypatch.setattr(
        "semicompreg._util._replicates._run_batches", lambda *_: pytest.fail("They were started.")
    )
    with pytest.raises(ValueError, match="n_jobs must be at most 1,000"):
        plain.bootstrap(2, n_jobs=10**6)
