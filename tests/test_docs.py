"""Every example in the manual runs, and prints what the page shows."""

import doctest
import re
import subprocess
import sys

import pytest
from helpers import ROOT, expected_warnings

import semicompreg

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCKS = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_page(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in BLOCKS.findall(page.read_text()):
        with expected_warnings():
            exec(code, namespace)
        printed = capsys.readouterr().out
        if shown:
            assert printed.split() == shown.split()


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


def test_quickstart_prints_both_fits_and_no_warning():
    command = [sys.executable, "-W", "default", ROOT / "docs" / "quickstart.py"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    assert len(re.findall(r"Converged: +yes", done.stdout)) == 2


def test_benchmark_runs_without_r():
    script = ROOT / "benchmarks" / "illness_death.py"
    command = [sys.executable, script, "--n", "1000", "--repeats", "1"]
    assert "no comparison" in subprocess.check_output(command, text=True, env={"PATH": ""})


def test_the_studies_run_and_resume(tmp_path):
    command = [sys.executable, ROOT / "benchmarks" / "studies.py", "--only", "additive-0.8"]
    command += ["--jobs", "1", "--folder", tmp_path, "--page", tmp_path / "page.md", "--share"]
    for share, lines in (("0.002", 3), ("0.003", 4)):
        subprocess.run([*command, share], check=True, capture_output=True)
        assert len((tmp_path / "additive-0.8.jsonl").read_text().splitlines()) == lines
