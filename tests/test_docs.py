"""The README, the links and the docstrings are right. Building the site runs the manual's pages."""

import doctest
import re
import subprocess
import sys

import pytest
from helpers import ROOT, expected_warnings

import semicompreg

README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/questions/*.md"))]


def test_the_readme_shows_what_its_example_prints(capsys):
    code, shown = re.search(
        r"```python\n(.*?)```\n\n```text\n(.*?)```", README.read_text(), re.S
    ).groups()
    with expected_warnings():
        exec(code, {})
    printed = capsys.readouterr().out
    assert "Converged" in shown
    assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed


def test_every_public_name_is_in_the_api():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs" / "api.rst").read_text(), re.M)
    public = {*semicompreg.__all__} - {"__version__", "datasets"}
    public |= {f"datasets.{name}" for name in semicompreg.datasets.__all__}
    assert sorted(listed) == sorted([*public, "sklearn.IllnessDeathEstimator"])


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize("name", [n for n in semicompreg.__all__ if n[0].isupper()])
def test_public_classes_are_documented(name):
    public = getattr(semicompreg, name)
    assert public.__doc__
    for test in doctest.DocTestFinder(recurse=False).find(public, name, globs={}):
        assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.slow
def test_quickstart_prints_both_fits_and_no_warning():
    command = [sys.executable, "-W", "default", ROOT / "docs" / "quickstart.py"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    assert len(re.findall(r"Converged: +yes", done.stdout)) == 2


@pytest.mark.slow
def test_benchmark_runs_without_r():
    command = [
        sys.executable,
        "-m",
        "benchmarks.timings.illness_death",
        "--n",
        "1000",
        "--repeats",
        "1",
    ]
    assert "no comparison" in subprocess.check_output(
        command, text=True, env={"PATH": ""}, cwd=ROOT
    )


@pytest.mark.slow
def test_the_studies_run_and_resume(tmp_path):
    command = [sys.executable, "-m", "benchmarks.studies.papers", "--only", "additive-0.8"]
    command += ["--jobs", "1", "--folder", tmp_path, "--page", tmp_path / "page.md", "--share"]
    for share, lines in (("0.002", 3), ("0.003", 4)):
        subprocess.run([*command, share], cwd=ROOT, check=True, capture_output=True)
        assert len((tmp_path / "additive-0.8.jsonl").read_text().splitlines()) == lines
