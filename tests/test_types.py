"""What an editor, or mypy, knows about a user's script."""

import inspect
import re
import subprocess
import sys
from typing import get_args, get_type_hints

import pytest
from helpers import ROOT

import semicompreg as scr

SCRIPT = """
import semicompreg as scr

data = scr.datasets.load_colon()
fit = scr.IllnessDeath.from_formula("", data, clock="markov", baseline={"h1": scr.BSpline(2)}).fit()
states = scr.MultiState.from_formula("", data, id="id", transitions=[("a", "b")]).fit()
excess = scr.AdditiveIllnessDeath.from_formula("", data).fit(method="em")
steps = scr.LongitudinalBivariate.from_formula("", data, partition=[0, 1.5], penalty="aic").fit()
lost = scr.DropoutIllnessDeath.from_formula("", data, lost_after=2)
reveal_type(fit)  # IllnessDeathResults
reveal_type(states)  # MultiStateResults
reveal_type(states.model)  # MultiState
reveal_type(excess)  # AdditiveIllnessDeathResults
reveal_type(steps)  # LongitudinalBivariateResults
reveal_type(lost.fit())  # IllnessDeathResults
reveal_type(lost.search_splines().fit)  # IllnessDeathResults
reveal_type(scr.MultiState.from_counts(data).fit())  # MultiStateResults
reveal_type(fit.get_prediction(times=5, which="survival", onset=2))  # Prediction
reveal_type(fit.bootstrap())  # BootstrapResults
reveal_type(fit.test_frailty().pvalue)  # float
reveal_type(fit.aic)  # float
scr.IllnessDeath.from_formula("", data, clock="reset")  # error
scr.IllnessDeath.from_formula("", data, frailties="gamma")  # error
scr.LongitudinalBivariate.from_formula("", data)  # error
lost.fit(method="em")  # error
states.predict(times=5, which="risk")  # error
steps.get_prediction(times=5, which="hazard")  # error
steps.predict(onset=2)  # error
"""


@pytest.mark.slow
def test_mypy_follows_a_users_script(tmp_path):
    pytest.importorskip("mypy")
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    found = {int(line): "error" for line in re.findall(r"script.py:(\d+): error", output)}
    revealed = re.findall(r'script.py:(\d+): note: Revealed type is "(?:\w+\.)*(\w+)"', output)
    lines = enumerate(SCRIPT.splitlines(), start=1)
    expected = {number: line.split("# ")[1] for number, line in lines if "# " in line}
    assert {int(line): name for line, name in revealed} | found == expected, output


@pytest.mark.parametrize(
    "results", [scr.IllnessDeathResults, scr.MultiStateResults, scr.LongitudinalBivariateResults]
)
def test_the_help_of_predict_offers_what_the_model_predicts(results):
    every, own = (
        set(get_args(get_type_hints(kind.predict)["which"]))
        for kind in (scr.IllnessDeathResults, results)
    )
    assert (every | own) & set(re.findall(r'"(\w+)"', inspect.getdoc(results.predict))) == own
