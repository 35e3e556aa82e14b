"""Every LaTeX output compiles with pdfLaTeX and no package, whatever its labels hold."""

import os
import re
import shutil
import subprocess

import pytest
from helpers import SPELL, as_spells, cohort, constant_rates, expected_warnings, fit, model

import semicompreg as sc
from semicompreg.reporting._latex import latex, with_definitions

LABELS = {
    "x": "HbA₁c, PaO₂, 10⁹/l, CD4⁺, Ω-3, kg/m², µg",
    "z": "β₂-agonist ≥ 5 mg ± 1, ΔFEV₁ < 80% & T > 38 °C",
    "g": "Sjögren, Ménière, Dvořák, Ștefan, Łódź",
    ("g", "a"): "Stage Ⅲ, ½ dose",
    ("g", "b"): '*"a_b" $1 #2 {3} ~^\\ [4]',
    ("g", "c"): "≤ 65 → ≠ 0, 10⁻³ ‰",
}
#: The default fonts have none of these.
FOREIGN = "肝硬化, диабет, ♀, 🙂, Dąbrowa"


def compiled(folder, body, preamble=""):
    """pdfLaTeX's log of a document with this body. It fails the test if there is an error."""
    if shutil.which("pdflatex") is None:
        report = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        report("pdflatex is absent. On Debian, install texlive-latex-base")
    source = (
        f"\\documentclass{{article}}{preamble}\n\\begin{{document}}\n{body}\n\\end{{document}}\n"
    )
    (folder / "tables.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "tables.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, timeout=120, check=False)
    log = (folder / "tables.log").read_text(errors="replace")
    assert run.returncode == 0, log[-2000:]
    assert "Missing character" not in log
    return log


def every_output():
    """The LaTeX of each kind of table, from each kind of fit."""
    data, plain = cohort(300, theta=0), {"frailty": None, "baseline": "exponential"}
    built = model(data, "x + z + g", **plain)
    usual = fit(cohort(300), "x + z + g")
    timed = fit(data, "tv(x) + g | z | z", frailty=None, baseline={"h3": "h2"})
    banded = constant_rates(
        f"{SPELL} ~ x + z + g", as_spells(data), id="id", baseline=sc.Piecewise([4])
    ).fit()
    others = [sc.pool([built.fit(), built.fit()]), built.fit_map()]
    chosen = built.fit_regularized(alpha=0.01)
    for result in usual, timed, banded, *others, chosen:
        result.set_labels({"ill": "CD4⁺ < 200"}, "years ≥ 0", LABELS)
    sources = [result.summary().as_latex() for result in (usual, timed, banded, *others, chosen)]
    sources += [usual.summary2().as_latex(), usual.summary().tables[1].as_latex_tabular()]
    sources += [result.effects_table().to_latex() for result in (usual, timed, banded, *others)]
    sources += [sc.effects_table({"Ω₁": usual, "50%": timed}, pvalues=True).to_latex()]
    fits = {"Model α_1": banded, "≥ 2": banded}  # noqa: RUF001
    return [*sources, sc.compare_fits(fits).to_latex()]


def overhang(log):
    """The most points by which a line juts out. An article has 133 pt of paper to its right."""
    return max(map(float, re.findall(r"Overfull \\hbox \(([\d.]+)pt", log)), default=0)


def test_every_output_compiles_and_fits_on_the_page(tmp_path):
    assert overhang(compiled(tmp_path, "\n\\clearpage\n".join(every_output()))) < 100


def test_a_table_of_effects_stays_within_the_text(tmp_path):
    formula = "Surv3(rtime / 365.25, recur, dtime / 365.25, death) ~ rx + sex + node4"
    with expected_warnings():
        result = sc.IllnessDeath.from_formula(
            formula, sc.datasets.load_colon(), baseline="cox", frailty=None
        ).fit()
    choices = [[], ["pvalues"], ["counts"], ["counts", "pvalues"], ["counts", "crude"]]
    tables = [
        result.effects_table(labels=labels, **dict.fromkeys(options, True)).to_latex()
        for labels in ({}, {"node4": "More than four positive lymph nodes"})
        for options in choices
    ]
    floats = [f"\\begin{{table}}\n{table}\\end{{table}}\\clearpage" for table in tables]
    assert overhang(compiled(tmp_path, "\n".join(floats))) == 0


@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}"])
def test_any_character_compiles(tmp_path, preamble):
    blocks = range(0x500), range(0x1D00, 0x2700), range(0x3370, 0x33E0), range(0xFF00, 0xFF60)
    lines = [latex(f"a{chr(code)}b") for block in blocks for code in block]
    with pytest.warns(sc.DataWarning):
        body = with_definitions("\n".join(lines))
    compiled(tmp_path, body, preamble)


def test_characters_that_pdflatex_cannot_set_are_kept_and_named(tmp_path):
    result = fit(cohort(200, theta=0), "x", frailty=None).set_labels(terms={"x": FOREIGN})
    sources = []
    for export in result.effects_table().to_latex, result.summary().as_latex:
        with pytest.warns(sc.DataWarning, match="cannot set 肝 硬 化.*LuaLaTeX"):
            sources.append(export())
    assert all("{肝}{809D}" in source for source in sources)
    assert overhang(compiled(tmp_path, "\n".join(sources))) < 100


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("HbA₁c", r"HbA\textsubscript{1}c"),
        ("10⁻¹²/l", r"10\textsuperscript{$-$12}/l"),
        ("\N{OHM SIGN}-3, \N{MICRO SIGN}g", r"$\Omega$-3, $\mu$g"),
        ("Me\N{COMBINING ACUTE ACCENT}nière, Dvořák", r"Ménière, Dvo\v{r}ák"),
        ("ER--, 37 ℃", r"ER-{}-, 37 $^\circ$C"),
    ],
)
def test_clinical_notation_keeps_its_meaning(text, expected):
    assert latex(text) == expected


def test_a_comparison_takes_pandas_options(tmp_path):
    table = sc.compare_fits({"a_b": fit(cohort(200, theta=0), "x", frailty=None)})
    table.to_latex(tmp_path / "table.tex", caption="Effects")
    source = (tmp_path / "table.tex").read_text()
    assert r"\caption{Effects}" in source and r"a\_b" in source and r"\textless{}0.001" in source
